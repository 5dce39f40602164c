"""The minimal cut sets of a condition: how many there are of each order, and the most probable.

The search ranks sets by a product with a factor for each event, which is no less than the set's probability. For
independent events the factor is the event's probability, or its highest over a cycle of tests. For k events of one
subsystem it is the k-th root of that, since their joint probability is at most the least of theirs. The search ends
when no set that is left can beat those that were found.
"""

import heapq
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice, pairwise
from math import inf
from numbers import Integral, Real
from typing import TYPE_CHECKING

import numpy as np
import sympy as sp

from flowgraph.display.grids import one_line, text_table
from flowgraph.errors import FlowgraphError, SolveError, UsageError
from flowgraph.numeric.arithmetic.approx import EPS, UNDERFLOW, Approx, stacked
from flowgraph.pictures import set_of_states
from flowgraph.results import Json, Result
from flowgraph.solver import Solver
from flowgraph.studies.basic_events import TreeEvents, time_of, tree_of
from flowgraph.studies.ranking import Ranking, cell, json_of, numbers_of
from flowgraph.systems.fault_tree import FaultTree
from flowgraph.systems.minimal_sets import MinimalSets

if TYPE_CHECKING:
    from matplotlib.figure import Figure

USUAL_TOP = 10
_MOST_LISTED = 1_000_000  # a spreadsheet has no more rows
_MOST_PASSED_OVER = 100_000  # sets that are looked at beyond those asked for: some seconds of work
_COST_UNIT = 2.0**-40  # of -log(probability), so that costs are whole numbers
_EQUAL = 1e-9  # relative; probabilities this close count as tied, which is well above what rounding the costs does
_NEGATIONS = "the condition negates some events; a cut set lists only those that must occur while no other does"


@dataclass(frozen=True)
class CutSet:
    """Basic events that bring the top event about together, and the `probability` that they all hold."""

    members: tuple[str, ...]
    probability: Result | None


@dataclass(frozen=True, repr=False)
class CutSets(Ranking):
    """The `count` of a condition's minimal cut sets, their numbers `by_order`, and the most probable `sets` in turn."""

    condition: str
    by_order: dict[int, int]
    sets: list[CutSet]
    notes: list[str]

    @property
    def count(self) -> int:
        return sum(self.by_order.values())

    def __str__(self) -> str:
        tables = [
            [["order", "sets"], *([str(order), f"{number:,}"] for order, number in self.by_order.items())],
            [["probability", "members"], *([cell(own.probability), _listing(own)] for own in self.sets)],
        ]
        heading = f"{self.condition} has {self.count:,} minimal cut set{'s' * (self.count != 1)}"
        notes = ["\n".join(f"note: {note}" for note in self.notes)] * bool(self.notes)
        return "\n\n".join([heading, *(text_table(rows) for rows in tables if len(rows) > 1), *notes])

    def _rows(self) -> Iterator[list[str | float]]:
        yield ["rank", "order", "probability", "probability error", "members"]
        for rank, own in enumerate(self.sets, 1):
            yield [rank, len(own.members), *numbers_of(own.probability), _listing(own)]

    def as_json(self) -> dict[str, Json]:
        return {
            "count": self.count,
            "by_order": {str(order): number for order, number in self.by_order.items()},
            "sets": [{"members": list(own.members), **json_of("probability", own.probability)} for own in self.sets],
            "notes": self.notes,
        }

    def figure(self) -> "Figure":
        from flowgraph.display.bars import bar_chart

        bars = {_listing(own): own.probability.scalars() for own in self.sets if own.probability}
        return bar_chart(bars, f"probability of the cut set of {self.condition}")


def _listing(cut_set: CutSet) -> str:
    return " and ".join(cut_set.members) or "(no event)"


def cut_sets(
    solver: Solver, text: str, at: float | str | None = None, order: int | None = None, top: int = USUAL_TOP
) -> CutSets:
    """Return the cut sets of up to `order` events, with the `top` most probable `at` a time, or in the long run."""
    for name, number in (("order", order or 0), ("top", top)):
        if not (isinstance(number, Integral) and 0 <= number <= _MOST_LISTED):
            raise UsageError(f"{name} must be a whole number from 0 to {_MOST_LISTED:,}, not {number!r}")
    if solver.model.system is None:
        hint = "state each unit as a part, and the gates as groups"
        raise SolveError("cut sets are of a system of parts, and this model has none", hint=hint)
    if not (at is None or isinstance(at, str | Real)):
        raise UsageError(f"the time must be a number or an expression, not {at!r}")
    time = time_of(solver, solver.query(at).expression if isinstance(at, str) else sp.S(at))
    condition, name = set_of_states(solver, text, "find the cut sets of").condition, one_line(text)
    if (tree := tree_of(solver, condition)) is None:
        raise SolveError(f"{name} does not depend on the state of any part, so it has no cut sets")

    sets, most_order = MinimalSets(tree), inf if order is None else order
    by_order = {size: number for size, number in sets.by_order.items() if size <= most_order}
    notes = [_NEGATIONS] * sets.drops_negations
    if left_out := sum(sets.by_order.values()) - sum(by_order.values()):
        notes.append(f"that leaves out {left_out:,} of an order above {order}")
    if not (top and by_order):
        return CutSets(name, by_order, [], notes)
    try:
        search = _Search(TreeEvents(solver, tree, time, needs_diagram=False), tree, max(by_order))
    except FlowgraphError as error:
        if isinstance(error, UsageError):
            raise
        notes.append(f"the shortest sets are listed, with no probabilities: {error.message}")
        shortest = islice(sets.cheapest_first([1] * len(tree.events), most_order), top)
        return CutSets(name, by_order, [CutSet(_names(tree, members), None) for _, members in shortest], notes)
    listed = [CutSet(_names(tree, members), found) for members, found in search.most_probable(sets, most_order, top)]
    if not search.is_complete:
        notes.append(f"these are the most probable of {top + _MOST_PASSED_OVER:,} sets, and another may beat them")
    if time is None and (certain := search.certain_event()) is not None:
        notes.append(f"in the long run {tree.events[certain].name} is certain; --at gives a mission time")
    return CutSets(name, by_order, listed, notes)


def _names(tree: FaultTree, members: Sequence[int]) -> tuple[str, ...]:
    return tuple(tree.events[member].name for member in members)


class _Search:
    def __init__(self, events: TreeEvents, tree: FaultTree, highest_order: int) -> None:
        self._events, self._outcomes, self.is_complete = events, [events.outcomes[own] for own in tree.events], True
        diagram = events.diagram
        with events.computing():
            weights = diagram.value_with_error(lambda p: np.vstack(diagram.weights(p)), events.probabilities, 1)
        sizes = {variable: len(holds) for variable, holds in self._outcomes}
        firsts = np.cumsum([0, *(sizes[variable] for variable in range(len(diagram.inputs)))])
        self._weights = [np.array([weights.value[a:b], weights.error[a:b]]) for a, b in pairwise(firsts)]
        self._highest = np.array([self._joint([event]).value.max() for event in range(len(tree.events))])
        sharing = Counter(variable for variable, _ in self._outcomes)
        roots = np.array([min(sharing[variable], highest_order) or 1 for variable, _ in self._outcomes])
        self._costs = (-np.log(np.clip(self._highest, UNDERFLOW, 1)) / roots / _COST_UNIT).astype(np.int64).tolist()

    def _joint(self, members: Sequence[int]) -> Approx:
        """Return the probability that all these events hold, at each time."""
        together: dict[int, np.ndarray] = {}
        for variable, holds in map(self._outcomes.__getitem__, members):
            together[variable] = together.get(variable, True) & holds
        value = raised = np.ones(self._weights[0].shape[-1])
        for variable, holds in together.items():
            own, error = self._weights[variable][:, holds].sum(axis=1)
            value, raised = value * own, raised * (own + error)
        return Approx(value, raised - value + EPS * len(members) * raised)

    def certain_event(self) -> int | None:
        return next(iter(np.flatnonzero(self._highest >= 1 - _EQUAL).tolist()), None)

    def most_probable(self, sets: MinimalSets, most_order: float, top: int) -> list[tuple[list[int], Result | None]]:
        best: list[tuple[float, int, list[int], Approx]] = []  # a heap, with the least probable first
        for turn, (cost, members) in enumerate(sets.cheapest_first(self._costs, most_order)):
            if len(best) == top and np.exp(-cost * _COST_UNIT) <= best[0][0] * (1 + _EQUAL) + UNDERFLOW:
                break
            if turn == top + _MOST_PASSED_OVER:
                self.is_complete = False
                break
            found = self._events.mean(self._joint(members))
            rank = float(f"{found.value:.9e}")  # so that rounding parts no ties
            (heapq.heappush if len(best) < top else heapq.heappushpop)(best, (rank, -turn, members, found))
        best.sort(key=lambda entry: (-entry[0], len(entry[2]), entry[2]))
        return list(zip((entry[2] for entry in best), self._events.results(stacked([entry[3] for entry in best]))))
