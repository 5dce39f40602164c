"""Node elimination: its order, and the gain that it gives as a list of definitions, with nothing expanded.

Removing node k changes the gain of each branch that can pass through it:

    a[i, j] += a[i, k] a[k, j] / (1 - a[k, k])

This is Gaussian elimination on sparse rows, and the reduction of a graph in S. J. Mason, "Feedback theory: some
properties of signal flow graphs", Proceedings of the IRE 41 (1953). Whatever is used twice gets a name.

The order comes from a trial run on numbers, which also proves each pivot nonzero, and so finds a determinant that is
identically zero. The next node is the one with the least (branches in) * (branches out), which bounds the new branches
that it makes. That heuristic is from H. M. Markowitz, "The elimination form of the inverse and its application to
linear programming", Management Science 3 (1957).
"""

import heapq
from collections.abc import Collection, Hashable, Iterable, Iterator, Sequence
from itertools import count, islice
from typing import NamedTuple

import flint
import networkx as nx
from sympy import Add, Expr, Mul, S, Symbol

from flowgraph.errors import LimitError, SolveError
from flowgraph.graph.formula import Formula, needed_definitions
from flowgraph.graph.sampling import Number, Sample, samples
from flowgraph.graph.stages import Stage
from flowgraph.progress import progress
from flowgraph.trees import names_in, operands, unused_stem

MAX_UPDATES = 1_000_000  # each becomes a term of a shared formula
_LOOPS_NAMED, _NODES_NAMED = 6, 12  # in a message
_LONGEST_UNNAMED_PRODUCT = 8  # factors; a longer one would be copied at each step along a chain


class Pivot(NamedTuple):
    """One step: equation `row` is solved for unknown `column`, which then leaves the equations `targets`."""

    row: int
    column: int
    targets: list[int]
    width: int  # the other unknowns in that equation


def choose_pivots(stage: Stage) -> list[Pivot]:
    """Return pivots that are not identically zero and cause little fill, with the last in column 0.

    The node with the fewest pairs of branches in and out goes first (Markowitz's rule). If its self-loop has gain 1,
    another node's equation stands in. The cost is that of one sparse solve in machine words.
    """
    pivots = _first_success(stage)
    if pivots is None:
        raise _singular(stage)
    return pivots


def _first_success(stage: Stage) -> list[Pivot] | None:
    evaluated = False
    for sample in samples(stage.gains, steps=stage.exit):
        with flint.ctx.workprec(sample.precision):
            try:
                rows = [{j: sample.value(gain) for j, gain in row.items()} for row in stage.branches]
            except ZeroDivisionError:
                continue
            evaluated = True
            for i, row in enumerate(rows):
                row[i] = row.get(i, 0) - sample.value(S.One)
            if pivots := _trial(rows, sample):
                return pivots
    if not evaluated:
        names = ", ".join(map(str, stage.nodes[:_NODES_NAMED])) + (", ..." if stage.exit > _NODES_NAMED else "")
        raise SolveError(f"the gain of a branch out of {names} divides by zero")
    return None


class _MarkowitzQueue:
    """The nodes that are left, by their pairs of branches in and out. Node 0 is last, and ties go to the earliest."""

    def __init__(self, rows: list[dict[int, Number]], columns: list[set[int]]) -> None:
        self._rows, self._columns, self._clock = rows, columns, count()
        self._heap: list[tuple[bool, int, int, int]] = []
        self.latest: dict[int, int] = {}  # the stamp of each node's newest entry; older ones are skipped
        self.update(range(len(rows)))

    def update(self, nodes: Iterable[int]) -> None:
        for node in nodes:
            self.latest[node] = next(self._clock)
            pairs = (len(self._columns[node]) - 1) * (len(self._rows[node]) - 1)
            heapq.heappush(self._heap, (node == 0, pairs, self.latest[node], node))

    def __iter__(self) -> Iterator[int]:
        while self.latest:
            *_, stamp, node = heapq.heappop(self._heap)
            if self.latest.get(node) == stamp:
                del self.latest[node]
                yield node


def _trial(rows: list[dict[int, Number]], sample: Sample) -> list[Pivot] | None:
    """Return the pivots of an elimination on these numbers, or None if some column has none that is nonzero."""
    columns: list[set[int]] = [set() for _ in range(len(rows) + 1)]
    for i, row in enumerate(rows):
        for j in row:
            columns[j].add(i)
    queue, updates = _MarkowitzQueue(rows, columns), 0
    pivots: list[Pivot] = []
    with progress("ordering nodes", len(rows)) as report:
        for column in queue:
            candidates = sorted((i != column, len(rows[i]), i) for i in columns[column])
            chosen = next((i for *_, i in candidates if sample.is_nonzero(rows[i][column])), None)
            if chosen is None:
                return None
            row, rows[chosen] = rows[chosen], {}
            pivot, targets = row.pop(column), sorted(columns[column] - {chosen})
            if (updates := updates + len(targets) * len(row)) > MAX_UPDATES:
                raise LimitError(
                    f"a formula for this gain takes more than the limit of {MAX_UPDATES:,} operations",
                    hint="give every parameter a value, and ask for a number",
                )
            for target in (rows[i] for i in targets):
                ratio = target.pop(column) / pivot
                for j, entry in row.items():
                    target[j] = target.get(j, 0) - ratio * entry
            for j in row:
                columns[j].remove(chosen)
                columns[j].update(targets)
            queue.update(sorted({*targets, *row} & queue.latest.keys()))
            pivots.append(Pivot(chosen, column, targets, len(row)))
            report(len(pivots))
    return pivots


def _singular(stage: Stage) -> SolveError:
    """Name the loops of a strongly connected component whose own determinant is zero."""
    graph = nx.DiGraph((i, j, {"gain": gain}) for i, row in enumerate(stage.branches) for j, gain in row.items())
    components = (graph.subgraph(nodes).copy() for nodes in nx.strongly_connected_components(graph))
    culprit = next((part for part in components if _first_success(Stage.of(part, part)) is None), graph)
    loops = sorted(map(from_first, islice(nx.simple_cycles(culprit), _LOOPS_NAMED + 1)), key=lambda c: (len(c), c))
    names = [_describe([stage.nodes[i] for i in loop]) for loop in loops[:_LOOPS_NAMED]]
    listed = "; ".join(names) + ("; and more" if len(loops) > _LOOPS_NAMED else "")
    cause = f"the loop {listed} has gain 1" if len(loops) == 1 else f"these loops together return all signal: {listed}"
    return SolveError(
        f"the determinant is identically zero, so the gain does not exist: {cause}",
        hint="check the gains and signs of the branches on " + ("this loop" if len(loops) == 1 else "these loops"),
    )


def from_first(loop: list[int]) -> list[int]:
    """Rotate a loop so that it starts at its lowest node."""
    first = loop.index(min(loop))
    return loop[first:] + loop[:first]


def _describe(loop: Sequence[Hashable]) -> str:
    shown = loop if len(loop) <= _NODES_NAMED else [*loop[: _NODES_NAMED - 1], "...", loop[-1]]
    return " -> ".join(map(str, [*shown, loop[0]]))


class _Definitions:
    """Names t1, t2, ... for subexpressions, with underscores added until no name of the user's has that pattern."""

    def __init__(self, taken: set[str]) -> None:
        self._stem = unused_stem("t", taken - {"t"})
        self.symbols: dict[Expr, Symbol] = {}

    def abbreviate(self, expr: Expr, uses: int) -> Expr:
        """Return what stands for an expression that is about to be used so many times."""
        if not operands(expr) or (uses <= 1 and not expr.is_Add and len(expr.args) <= _LONGEST_UNNAMED_PRODUCT):
            return self.symbols.get(expr, expr)
        if expr not in self.symbols:
            self.symbols[expr] = Symbol(f"{self._stem}{len(self.symbols) + 1}")
        return self.symbols[expr]


def shared_gain(series: Sequence[tuple[Stage, list[Pivot]]], avoid: Collection[str]) -> Formula:
    """Return the product of the stages' gains. Its length is linear in the updates that the pivots cause."""
    definitions = _Definitions(names_in(gain for stage, _ in series for gain in stage.gains).union(avoid))
    factors = []
    with progress("solving stages", len(series)) as report:
        for stage, pivots in series:
            factors.append(_eliminate(stage, pivots, definitions))
            report(len(factors))
    expression = Mul(*factors)
    return Formula(expression, needed_definitions(expression, [(x, value) for value, x in definitions.symbols.items()]))


def _eliminate(stage: Stage, pivots: list[Pivot], definitions: _Definitions) -> Expr:
    # An entry stays a list of terms until it is used, so each sum is built once.
    rows = [{j: [gain] for j, gain in row.items()} for row in stage.branches]
    for i, row in enumerate(rows):
        row.setdefault(i, []).append(S.NegativeOne)
    with progress("eliminating nodes", len(pivots)) as report:
        for done, (chosen, column, targets, width) in enumerate(pivots[:-1]):
            row = rows[chosen]
            divisor = definitions.abbreviate(-Add(*row.pop(column)), len(targets))
            onward = {j: definitions.abbreviate(Add(*terms), len(targets)) for j, terms in row.items()}
            for i in targets:
                inward = definitions.abbreviate(Add(*rows[i].pop(column)), 1)
                ratio = definitions.abbreviate(inward / divisor, width)
                for j, gain in onward.items():
                    rows[i].setdefault(j, []).append(ratio * gain)
            report(done)
    last = rows[pivots[-1].row]
    return Add(*last.get(stage.exit, ())) / -Add(*last[0])
