"""Large Markov chains, from a file in PRISM's language to the number, against Storm at its default settings.

The family `banks` is our own. Given a folder with cluster, kanban and tandem of the Quantitative Verification Benchmark
Set, each as NAME.prism and NAME.props, the group runs those instead.
"""

from collections.abc import Callable, Iterator, Mapping
from functools import cache
from pathlib import Path
from typing import NamedTuple

import flowgraph
from benchmarks import FAMILIES
from benchmarks.harness import Bench, BenchmarkError, Measurement, require_close
from benchmarks.stopwatch import Stopwatch
from benchmarks.table import Row, faster, figure, ratio

ACCURACY = 1e-8  # relative, of our own stated error
STORM_ACCURACY = 1e-4  # relative; by default Storm stops when its steps are small, which proves no error


class Family(NamedTuple):
    """`size` names the constant that sets the size, and `states` gives their number."""

    model: Path
    size: str
    states: Callable[[int], int]
    long_run: str
    constants: Mapping[str, float]

    def question(self, size: int, output: str, formula: str | None) -> "Question":
        return Question(self.model, (*self.constants.items(), (self.size, size)), output, formula)


class Question(NamedTuple):
    """`output` is a property's name, or else our expression, and `formula` then says the same to Storm."""

    model: Path
    constants: tuple[tuple[str, float], ...]
    output: str
    formula: str | None = None


_WARM_UP = Question(FAMILIES / "warm_up.sm", (), "availability")


def by_flowgraph(watch: Stopwatch, question: Question) -> tuple[float, float]:
    for model, constants, output, _ in (_WARM_UP, question):
        with watch:
            text = flowgraph.convert_file(model, properties=model.with_suffix(".props"))
            result = flowgraph.loads(text, **dict(constants)).result(output)
    return float(result.value), float(result.error)


def by_storm(watch: Stopwatch, question: Question) -> float:
    import stormpy

    for model, constants, output, formula in (_WARM_UP, question):
        with watch:
            program = stormpy.parse_prism_program(str(model), prism_compatibility=True)
            listed = stormpy.parse_properties(formula or model.with_suffix(".props").read_text(), program)
            asked = [each for each in listed if formula or each.get_name() == output]
            known = [f"{name}={value}" for name, value in constants if not formula or program.has_constant(name)]
            program, asked = stormpy.instantiate_constants(program, ",".join(known), asked)
            chain = stormpy.build_model(program, asked)
            value = stormpy.model_checking(chain, asked[0], only_initial_states=True).get_value(chain.initial_states[0])
    return float(value)


class _Rows:
    """Makes the rows, and measures a question once however many of them need it."""

    def __init__(self, bench: Bench) -> None:
        self._bench, self._own = bench, cache(self._measure)

    def _measure(self, question: Question) -> Measurement:
        own = self._bench.measure(by_flowgraph, question)
        value, error = own.answer
        if not error <= ACCURACY * abs(value):
            raise BenchmarkError(f"{question.output} of {question.model.stem} has the error {error:.0e} in {value}")
        return own

    def alone(self, family: Family, size: int, output: str, formula: str | None = None) -> Row:
        own = self._own(family.question(size, output, formula))
        work = f"{family.model.stem}, {family.size} = {size}, {family.states(size):,} states: {output}"
        return Row(f"{work}; relative error {own.answer[1] / own.answer[0]:.0e}", own)

    def against_storm(self, family: Family, size: int, output: str | None = None, formula: str | None = None) -> Row:
        output = output or family.long_run
        row = self.alone(family, size, output, formula)
        if not self._bench.has("stormpy"):
            return faster(row.work, row.own, "stormpy", None)
        storm, value = self._bench.measure(by_storm, family.question(size, output, formula)), row.own.answer[0]
        require_close(row.work, value, storm.answer, STORM_ACCURACY * value)
        return faster(row.work, row.own, f"stormpy, off by {abs(storm.answer / value - 1):.0e}", storm)

    def growth(self, family: Family, smaller: int, larger: int) -> Row:
        small, row = self.alone(family, smaller, family.long_run).own, self.alone(family, larger, family.long_run)
        states, memory = family.states(larger) / family.states(smaller), row.own.memory / small.memory
        net = figure(ratio(row.own.growth, small.growth))
        return row._replace(
            against=f"{family.states(smaller):,} states",
            other=small,
            ratio=f"{figure(states)}× the states, {figure(memory)}× the memory ({net}× net)",
        )


def _own_family(rows: _Rows, tiny: bool) -> Iterator[Row]:
    banks = Family(FAMILIES / "banks.sm", "n", lambda n: 2 * (n + 1) ** 3, "capacity", {})
    small, large = (8, 9) if tiny else (36, 79)
    yield rows.against_storm(banks, small)
    yield rows.against_storm(banks, small, "unreliability")
    yield rows.alone(banks, large, "unavailability")
    yield rows.growth(banks, small, large)


_KANBAN_STATES = {1: 160, 2: 4600, 3: 58_400, 4: 454_475, 5: 2_546_432}


def _benchmark_set(rows: _Rows, folder: Path, tiny: bool) -> Iterator[Row]:
    cluster = Family(
        folder / "cluster.prism", "N", lambda n: 36 * n**2 + 56 * n + 20, "premium_steady", {"T": 2000, "t": 20}
    )
    kanban = Family(folder / "kanban.prism", "t", _KANBAN_STATES.__getitem__, "throughput", {})
    tandem = Family(folder / "tandem.prism", "c", lambda c: (c + 1) * (2 * c + 1), "customers", {"T": 1000, "t": 0.2})

    def size(full: int) -> int:
        return 2 if tiny else full

    yield rows.against_storm(cluster, size(64))
    yield rows.against_storm(cluster, size(128))
    yield rows.against_storm(kanban, size(4))
    yield rows.against_storm(tandem, size(255))
    yield rows.against_storm(cluster, size(16), "mean(not minimum)", 'T=? [ F !"minimum" ]')
    yield rows.against_storm(cluster, size(64), "qos1")
    yield rows.alone(kanban, size(5), kanban.long_run)
    yield rows.growth(cluster, size(40), size(128))
    yield rows.growth(kanban, size(3), size(4))
    yield rows.growth(tandem, size(255), size(808))


def run(bench: Bench) -> Iterator[Row]:
    rows = _Rows(bench)
    return _benchmark_set(rows, bench.prism, bench.tiny) if bench.prism else _own_family(rows, bench.tiny)
