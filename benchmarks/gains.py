"""Exact gains, against stormpy, SymPy's solve_den and mason-solver."""

from collections.abc import Iterator
from fractions import Fraction
from functools import cache

from sympy.core.cache import clear_cache

from benchmarks import peers
from benchmarks.command import solve_command
from benchmarks.exact import Point, expression_at, problem_of, solved_at, text_at
from benchmarks.families import Case
from benchmarks.harness import Bench, Measurement, Work, require_equal
from benchmarks.stopwatch import Stopwatch
from benchmarks.table import Row, faster
from flowgraph.expressions.printing import to_text
from flowgraph.files import read_text
from flowgraph.language import Source
from flowgraph.solver import Solver

_PEERS: dict[str, tuple[str, Work]] = {
    "stormpy": ("stormpy", peers.storm),
    "solve_den": ("sympy", peers.solve_den),
    "solve_den by charpoly": ("sympy", peers.solve_den_by_charpoly),
    "mason-solver": ("mason", peers.mason_solver),
}
_TINY = {"grid": 2, "birth_death": 3, "complete": 3, "ladder": 3}


def lowest_terms(watch: Stopwatch, case: Case) -> str:
    """Time the way to FLINT's polynomials, as Storm's result is in its own polynomials too."""
    for each in (case.smallest, case):
        clear_cache()
        solver = Solver(Source(read_text(each.path), str(each.path)), {each.size_name: each.size})
        with watch:
            formula, _ = solver.formula(solver.query("T").expression, "lowest")
    return formula.text(to_text)


def sympy_expression(watch: Stopwatch, case: Case, points: list[Point]) -> list[Fraction]:
    for each in (case.smallest, case):
        clear_cache()
        model = each.load()
        with watch:
            gain = model.gain(*each.ends)
    return [expression_at(gain, point) for point in points]


def run(bench: Bench) -> Iterator[Row]:
    problem = cache(problem_of)

    def sized(family: str, size: int) -> Case:
        return Case(family, _TINY[family] if bench.tiny else size)

    def checked(who: str, case: Case, measurement: Measurement) -> Measurement:
        values, points = measurement.answer, problem(case).points
        if isinstance(values, str):
            values = [text_at(values, point) for point in points]
        require_equal(f"{case} by {who}", values, [solved_at(problem(case), point) for point in points])
        return measurement

    @cache
    def peer(name: str, case: Case) -> Measurement | None:
        module, work = _PEERS[name]
        if not bench.has(module):
            return None
        return checked(name, case, bench.measure(work, problem(case.smallest), problem(case)))

    def lowest(case: Case) -> tuple[str, Measurement]:
        return f"{case}, lowest terms", checked("flowgraph", case, bench.measure(lowest_terms, case))

    def as_sympy(case: Case) -> tuple[str, Measurement]:
        measurement = bench.measure(sympy_expression, case, problem(case).points)
        return f"{case}, as a SymPy expression", checked("flowgraph", case, measurement)

    grid, chain = sized("grid", 5), sized("birth_death", 25)
    for case in (grid, sized("birth_death", 50)):
        yield faster(*lowest(case), "stormpy", peer("stormpy", case))
    work, own = as_sympy(chain)
    yield faster(work, own, "solve_den", peer("solve_den", chain))
    yield faster(work, own, "solve_den by charpoly", peer("solve_den by charpoly", chain))

    case = sized("birth_death", 200)
    own = checked("the command", case, bench.measure(solve_command, case))
    yield faster(f"{case}, the whole solve command", own, f"solve_den, {chain}", peer("solve_den", chain))

    for case in (sized("complete", 8), sized("grid", 8)):
        yield faster(*lowest(case), f"stormpy, {grid}", peer("stormpy", grid))
    for case in (sized("ladder", 10), sized("complete", 4)):
        yield faster(*as_sympy(case), "mason-solver", peer("mason-solver", case))
