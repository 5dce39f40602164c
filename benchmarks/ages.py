"""Time and memory for the models in which a clock keeps its age, checked against simulation."""

from collections.abc import Iterator

import flowgraph
from benchmarks import GALLERY
from benchmarks.harness import Bench, require_close
from benchmarks.stopwatch import Stopwatch
from benchmarks.table import Row

_POLICY = ("Uf(20)", "Up(20)", "R(4, 7)", "cost")
_MODELS = {
    "flehinger_block": _POLICY,
    "flehinger_age": _POLICY,
    "flehinger_checkout": _POLICY,
    "flehinger_marginal": _POLICY,
    "flehinger_system": ("Uf(20)", "Up(20)", "R(4, 7)", "failure_rate"),
    "gopalan_busy_times": ("cost(50)",),
    "rejuvenation": ("U_300", "U"),
    "pumps": ("U", "MTTF", "prob(down, 1000)"),
}
_AIM, _AIM_WITH_THREE_AGES = 1e-5, 1e-4  # relative


def solve(watch: Stopwatch, name: str, expressions: tuple[str, ...]) -> list[flowgraph.Result]:
    flowgraph.load(GALLERY / "flehinger_block.sfg", T=1).result("Uf(1)")
    model = flowgraph.load(GALLERY / f"{name}.sfg")
    with watch:
        return [model.result(expression) for expression in expressions]


def run(bench: Bench) -> Iterator[Row]:
    models, runs = ({"flehinger_block": ("Uf(8)",)}, 2000) if bench.tiny else (_MODELS, 100_000)
    for name, expressions in models.items():
        accuracy = _AIM_WITH_THREE_AGES if name == "pumps" else _AIM
        own = bench.measure(solve, name, expressions)
        model = flowgraph.load(GALLERY / f"{name}.sfg")
        for expression, result in zip(expressions, own.answer):
            estimate = model.simulate(expression, runs=runs)
            tolerance = 4 * estimate.error + accuracy * abs(result.value)
            require_close(f"{expression} of {name}", result.value, estimate.value, tolerance)
        error = max(result.error / abs(result.value) for result in own.answer)
        work = f"{name}: {', '.join(expressions)}; relative error {error:.0e}"
        yield Row(work, own)
