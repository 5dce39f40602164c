"""Which arrows can be taken between two regenerations, where the clocks start at different times.

A history is a sequence of arrows, taken at the times t_1 < t_2 < ... The support of a clock that starts at t_i and is
last seen at t_k bounds t_k - t_i. Such bounds on differences can all be met if and only if each cycle of them adds up
to more than 0 (Cormen et al., Introduction to Algorithms, section 24.4). Those sums are the formula's conditions.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import chain, pairwise, product
from typing import NamedTuple

import networkx as nx
import sympy as sp

from flowgraph.expressions import Law
from flowgraph.formulas.conditions import Conditions
from flowgraph.formulas.kernels import NoFormula, Route
from flowgraph.formulas.supports import TimeSpan, spans_of
from flowgraph.formulas.timeline import Arrow, Table

_MAX_HISTORIES = 200  # each is an integral or more of the formula
_ANY_TIME = TimeSpan(sp.S.Zero, sp.oo)


class _ClockRun(NamedTuple):
    """One clock, from the arrow with which it starts to that at which it is last seen."""

    clock: str
    first: int
    last: int
    runs_out: bool
    speeds: frozenset[sp.Expr | int]


class _Bound(NamedTuple):
    """t_later - t_earlier < most, or equal to it where a fixed time runs out."""

    earlier: int
    later: int
    most: sp.Expr
    is_equal: bool = False


def possible_arrows(table: Table, laws: Mapping[str, Law], origin: int, conditions: Conditions) -> dict[Arrow, Route]:
    """Return each arrow that is possible in the cycle from `origin`, with the weights on one way to it.

    Histories are followed until they come back to a state. So if one does, no arrow can be shown to be impossible.
    """
    routes: dict[Arrow, Route] = {}
    histories: list[tuple[Arrow, ...]] = [()]
    tried, has_loop = list[Arrow](), False
    for before in histories:  # the list grows meanwhile
        visited = [origin, *(arrow.target for arrow in before)]
        for arrow in (arrow for arrow in table.leaving[visited[-1]] if arrow.speed != 0):
            tried.append(arrow)
            if _is_possible(list(_runs(table, history := (*before, arrow))), len(history), laws, conditions):
                routes.setdefault(arrow, frozenset(sp.S(taken.weight) for taken in history))
                has_loop |= bool(table.kept(arrow)) and arrow.target in visited
                histories += [history] if table.kept(arrow) and arrow.target not in visited else []
        if len(tried) > _MAX_HISTORIES:
            raise NoFormula("there are too many ways from one regeneration to the next")
    if has_loop and (doubtful := [arrow for arrow in tried if arrow not in routes]):
        raise NoFormula(f"it cannot be told whether {doubtful[0].clock} can run out")
    return routes


def _runs(table: Table, history: Sequence[Arrow]) -> Iterator[_ClockRun]:
    starts: dict[str, int] = {}
    for k, arrow in enumerate(history):
        starts = {clock: starts.get(clock, k) for clock in table.speeds[arrow.source]}
        for clock in [clock for clock in starts if k + 1 == len(history) or clock not in table.kept(arrow)]:
            first = starts.pop(clock)
            speeds = frozenset(table.speeds[taken.source][clock] for taken in history[first : k + 1])
            yield _ClockRun(clock, first, k + 1, clock == arrow.clock, speeds)


def _is_possible(runs: Sequence[_ClockRun], length: int, laws: Mapping[str, Law], conditions: Conditions) -> bool:
    """Whether each clock has a span of its law such that all the times fit together."""
    in_order = [_Bound(later, earlier, sp.S.Zero) for earlier, later in pairwise(range(length + 1))]
    choices = [list(_bounds(run, laws[run.clock], conditions)) for run in runs]
    return any(_can_be_met([*in_order, *chain(*choice)], conditions) for choice in product(*choices))


def _bounds(run: _ClockRun, law: Law, conditions: Conditions) -> Iterator[list[_Bound]]:
    """Yield the bounds that a clock sets, for each span of its law."""
    if run.speeds == {0} or _ANY_TIME in spans_of(law, conditions):
        yield []
        return
    if len(run.speeds) > 1:
        raise NoFormula(f"{run.clock} changes speed, and its law rules some times out")
    for low, high in spans_of(law, conditions, *run.speeds):
        is_equal = run.runs_out and low == high
        bounds = [] if high == sp.oo else [_Bound(run.first, run.last, high, is_equal)]
        yield [*bounds, _Bound(run.last, run.first, -low, is_equal)] if run.runs_out else bounds


def _can_be_met(bounds: Sequence[_Bound], conditions: Conditions) -> bool:
    for times in nx.simple_cycles(nx.DiGraph(bound[:2] for bound in bounds)):
        steps = ([bound for bound in bounds if bound[:2] == step] for step in pairwise([*times, times[0]]))
        for cycle in product(*steps):
            slack = sp.Add(*(bound.most for bound in cycle))
            if not all(bound.is_equal for bound in cycle) and not conditions.is_less(sp.S.Zero, slack, assume=True):
                return False
    return True
