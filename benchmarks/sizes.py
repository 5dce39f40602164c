"""How time and memory grow from 1,000 to 10,000 states, from the file to a number."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

from scipy import sparse
from scipy.sparse.linalg import spsolve

import flowgraph
from benchmarks.families import Case
from benchmarks.harness import Bench, Measurement, require_close
from benchmarks.stopwatch import Stopwatch
from benchmarks.table import Row, figure, ratio

Branches = dict[tuple[int, int], float]
File = tuple[Path, dict[str, int], dict[str, float]]  # with the size and the values to set

_VALUES = {"birth_death": {"lambda": 1.0, "mu": 2.0, "s": 0.1}, "grid": {"p": 0.7, "q": 0.6}}


def _chain(n: int) -> Branches:
    failure, repair, s = _VALUES["birth_death"].values()
    branches = {}
    for i in range(n):
        up, down = (n - i) * failure, repair if i else 0
        branches[i, i + 1] = up / (s + up + down)
        if i:
            branches[i, i - 1] = down / (s + up + down)
    return branches


def _grid(k: int) -> Branches:
    p, q = _VALUES["grid"].values()
    branches = {}
    for node in range(k * k - 1):
        i, j = divmod(node, k)
        for row, column, gain in ((i, j + 1, p), (i, j - 1, 1 - p), (i + 1, j, q), (i - 1, j, 1 - q)):
            if 0 <= row < k and 0 <= column < k:
                branches[node, row * k + column] = gain / 2
    return branches


def _branches(case: Case) -> tuple[Branches, int]:
    """Return the branches in floats, and the last node, which is the sink."""
    return (_grid(case.size), case.size**2 - 1) if case.family == "grid" else (_chain(case.size), case.size)


def _expected(case: Case) -> float:
    branches, sink = _branches(case)
    gains = sparse.csc_array((list(branches.values()), tuple(zip(*branches))), shape=(sink + 1, sink + 1))
    return spsolve(sparse.eye_array(sink + 1, format="csc") - gains, [0.0] * sink + [1.0])[0]


def _as_loops(case: Case, _: Path) -> File:
    return case.path, {case.size_name: case.size}, _VALUES[case.family]


def _as_list(case: Case, folder: Path) -> File:
    """Write one line for each branch, as a file that another tool exported has."""
    branches, sink = _branches(case)
    lines = [f"x{start} -> x{stop} : {gain!r}" for (start, stop), gain in branches.items()]
    path = folder / f"{case.family}_{case.size}.sfg"
    path.write_text("\n".join([*lines, f"output T = gain(x0, x{sink})"]))
    return path, {}, {}


def load_and_solve(watch: Stopwatch, warm_up: File, file: File) -> float:
    for path, size, values in (warm_up, file):
        with watch:
            value = flowgraph.load(path, **size).value("T", **values)
    return value


def _row(work: str, large: Measurement, against: str, small: Measurement) -> Row:
    time, memory = ratio(large.seconds, small.seconds), ratio(large.memory, small.memory)
    growth = ratio(large.growth, small.growth)
    ratios = f"{time:.1f}× the time, {figure(memory)}× the memory ({figure(growth)}× net)"
    return Row(work, large, against, small, ratios)


def run(bench: Bench) -> Iterator[Row]:
    sizes = {"birth_death": (4, 9), "grid": (3, 4)} if bench.tiny else {"birth_death": (999, 9999), "grid": (32, 100)}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for family, pair in sizes.items():
            for style, file_of in (("loops", _as_loops), ("a line a branch", _as_list)):
                found = []
                for case in (Case(family, size) for size in pair):
                    measurement = bench.measure(load_and_solve, file_of(case.smallest, folder), file_of(case, folder))
                    require_close(str(case), measurement.answer, expected := _expected(case), 1e-8 * expected)
                    found.append((f"{_branches(case)[1] + 1:,} states", measurement))
                (few, small), (many, large) = found
                yield _row(f"numeric {family}, {many}, {style}", large, few, small)
