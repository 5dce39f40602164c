"""Dynamic fault trees, from a file in Galileo's format to the unreliability at time 1 and the MTTF, against Storm.

The three families are our own. Given a folder of .dft files, the group runs those instead.
"""

import math
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import flowgraph
from benchmarks.harness import Bench, BenchmarkError
from benchmarks.stopwatch import Stopwatch
from benchmarks.table import Row, faster
from flowgraph.convert import convert

STORM_ACCURACY = 1e-5  # relative; Storm aims for 1e-6


def _events(names: list[str], rate: float, dormancy: float = 1) -> list[str]:
    return [f"{name} lambda={rate} dorm={dormancy}" for name in names]


def pool(size: int) -> list[str]:
    """Half of some units must work, and they share two warm spares."""
    units = [f"unit{k}" for k in range(size)]
    lines = [f"top vot{size // 2 + 1} " + " ".join(f"{unit}_place" for unit in units)]
    lines += [f"{unit}_place wsp {unit} spare1 spare2" for unit in units]
    return [*lines, *_events(units, 0.3), *_events(["spare1", "spare2"], 0.3, 0.2)]


def stations(size: int) -> list[str]:
    """Two of some stations fail. Each has a cold spare, a switch that may fail too early, and a supply."""
    lines = ["top vot2 " + " ".join(f"station{k}" for k in range(size))]
    for k in range(size):
        lines += [
            f"station{k} or pumps{k} stuck{k}",
            f"pumps{k} csp main{k} spare{k}",
            f"stuck{k} pand switch{k} main{k}",
        ]
        lines += [f"loss{k} fdep supply{k} main{k} spare{k}", *_events([f"spare{k}"], 0.4, 0)]
        lines += [*_events([f"main{k}"], 0.5 + k / 100), *_events([f"switch{k}", f"supply{k}"], 0.05)]
    return lines


def barriers(size: int) -> list[str]:
    """Three barriers of some alike layers each fail in order, or a common cause strikes."""
    layers = {name: [f"{name}{k}" for k in range(size)] for name in "abc"}
    lines = ["top or breach shock", "breach pand a b c", *_events(["shock"], 0.01)]
    return lines + [line for name, own in layers.items() for line in (f"{name} and {' '.join(own)}", *_events(own, 2))]


def _written(folder: str, name: str, lines: list[str]) -> Path:
    path = Path(folder, f"{name}.dft")
    path.write_text("".join(f"{line};\n" for line in ("toplevel top", *lines)))
    return path


def by_flowgraph(watch: Stopwatch, warm_up: Path, tree: Path) -> list[float]:
    for path in (warm_up, tree):
        with watch:
            model = flowgraph.loads(convert(path, warn=lambda message: None))
            values = [model.value("unreliability(1)"), model.value("MTTF")]
    return values


def by_storm(watch: Stopwatch, warm_up: Path, tree: Path, uses_symmetry: bool) -> list[float]:
    import stormpy
    from stormpy import dft

    environment = dft.DftEnvironment()
    environment.model_builder_environment.use_symmetry_reduction = uses_symmetry
    for path in (warm_up, tree):
        with watch, warnings.catch_warnings(action="ignore"):
            asked = stormpy.parse_properties('Pmax=? [F<=1 "failed"]; Tmin=? [F "failed"]')
            prepared = dft.prepare_for_analysis(dft.load_dft_galileo_file(path))
            values = dft.analyze_dft(prepared, asked, environment=environment)
    return values


def _row(bench: Bench, warm_up: Path, tree: Path) -> Row:
    own = bench.measure(by_flowgraph, warm_up, tree)
    if not bench.has("stormpy"):
        return faster(tree.name, own, "stormpy", None)
    # Storm 2.0's reduction by symmetry changes the values of some trees. Its answer without that decides.
    for uses_symmetry, peer in ((True, "stormpy"), (False, "stormpy, without symmetries")):
        storm = bench.measure(by_storm, warm_up, tree, uses_symmetry)
        if all(math.isclose(*pair, rel_tol=STORM_ACCURACY) for pair in zip(own.answer, storm.answer)):
            return faster(tree.name, own, peer, storm)
    raise BenchmarkError(f"the answers differ for {tree.name}: {own.answer} against {storm.answer}")


def run(bench: Bench) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        sizes = {pool: 3, stations: 2, barriers: 2} if bench.tiny else {pool: 10, stations: 6, barriers: 5}
        own = [_written(folder, f"{family.__name__}_{size}", family(size)) for family, size in sizes.items()]
        warm_up = _written(folder, "warm_up", stations(4))
        for tree in sorted(bench.galileo.glob("*.dft")) if bench.galileo else own:
            yield _row(bench, warm_up, tree)
