"""Which arrows can be taken between two regenerations, given the supports of the laws.

The clocks of a cycle start together, so a state can be occupied from its earliest entry until the first time by which
one of its clocks has surely run out. An arrow is possible if its clock has weight in that span. A tie of fixed times
goes to the clock whose arrow is written first.
"""

from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import sympy as sp

from flowgraph.expressions import Law
from flowgraph.formulas.conditions import Conditions
from flowgraph.formulas.kernels import Route
from flowgraph.formulas.supports import TimeSpan, may_be_infinite, spans_of
from flowgraph.numeric.engines.transitions import Transition, TransitionTable

Table: TypeAlias = TransitionTable[sp.Expr]
Arrow: TypeAlias = Transition[int, sp.Expr]


class _Entry(NamedTuple):
    time: sp.Expr
    route: Route


class Timeline:
    """`routes` has each arrow that is possible in the cycle from `origin`, with the weights on one way to it."""

    def __init__(self, table: Table, laws: Mapping[str, Law], origin: int, conditions: Conditions) -> None:
        self._table, self._laws, self._origin, self._conditions = table, laws, origin, conditions
        self.routes: dict[Arrow, Route] = {}
        entries, pending = {origin: _Entry(sp.S.Zero, frozenset())}, [origin]
        for state in pending:  # the list grows whenever an earlier way into a state is found
            self._check_ties(state)
            for arrow in table.leaving[state]:
                for time in self._first_times(arrow, entries[state].time):
                    route = entries[state].route | {sp.S(arrow.weight)}
                    self.routes.setdefault(arrow, route)
                    known = entries.get(arrow.target)
                    if table.kept(arrow) and (known is None or self._is_less(time, known.time)):
                        entries[arrow.target] = _Entry(time, route)
                        pending.append(arrow.target)
        self.states = list(entries)

    def _is_less(self, first: sp.Expr, second: sp.Expr) -> bool:
        return bool(self._conditions.is_less(first, second, assume=True))

    def _spans(self, state: int, clock: str) -> list[TimeSpan]:
        return spans_of(self._laws[clock], self._conditions, self._table.speeds[state][clock])

    def _first_times(self, arrow: Arrow, entry: sp.Expr) -> list[sp.Expr]:
        """Return the earliest time at which the arrow can be taken, for each span of its clock that allows it."""
        state = arrow.source
        if arrow.clock is None:
            return [entry] if self._others_last(arrow, entry, is_atom=False) else []
        times = []
        for low, high in self._spans(state, arrow.clock):
            is_atom = low == high
            if (is_atom and state == self._origin) or self._is_less(entry, high):
                time = low if is_atom or entry == 0 or self._is_less(entry, low) else entry
                times += [time] if self._others_last(arrow, time, is_atom=is_atom) else []
        return times

    def _others_last(self, arrow: Arrow, time: sp.Expr, *, is_atom: bool) -> bool:
        """Whether the other clocks of the state can all still be running at this time."""
        clocks = list(self._table.speeds[arrow.source])
        later = clocks[clocks.index(arrow.clock) :] if is_atom and arrow.clock else []

        def lasts(clock: str) -> bool:
            spans = self._spans(arrow.source, clock)
            if may_be_infinite(self._laws[clock]) or any(span.high == sp.oo for span in spans):
                return True
            return (clock in later and (time, time) in spans) or any(self._is_less(time, span.high) for span in spans)

        return all(lasts(clock) for clock in clocks if clock != arrow.clock)

    def _check_ties(self, state: int) -> None:
        """Fixed times that are equal at the model's values must become one expression."""
        earlier: list[sp.Expr] = []
        for clock in self._table.speeds[state]:
            times = [span.low for span in self._spans(state, clock) if span.low == span.high]
            for gap in (time - other for time in times for other in earlier if time != other):
                self._conditions.require_nonzero(gap)
            earlier += times
