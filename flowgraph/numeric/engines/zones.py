"""Zones: the times that the running clocks may have left, as far as their laws' supports tell.

A zone is a difference-bound matrix D, of shape (variables, variables), with x_i - x_j <= D[i][j]. Variable 0 is the
constant 0, and each other is the time that a clock has left. A move has a probability above 0 just if it is open to an
inner point of the zone, so a bound that is only touched counts for nothing, unless two clocks are sure to tie. These
are the state classes of Berthomieu and Diaz, "Modeling and verification of time dependent systems using time Petri
nets" (1991).

A clock has one variable for each of its speeds. Where one changes speed beside another clock, the true set is a general
polyhedron, and the zone only encloses it. Times are whole numbers of ticks, which keeps ties exact and zones finite.
"""

from collections.abc import Collection, Iterator, Mapping
from fractions import Fraction
from functools import cache
from itertools import product
from math import ceil, inf, lcm
from typing import NamedTuple, TypeAlias

from flowgraph.numeric.arithmetic.times import exact_time
from flowgraph.numeric.engines.transitions import Transition, TransitionTable
from flowgraph.numeric.laws.law import Distribution

Support: TypeAlias = tuple[float, float]  # the ends of a density's range, or an atom's time twice
Draws: TypeAlias = tuple[tuple[str, Support], ...]  # the clocks that start, each with the piece that it draws
_Variable: TypeAlias = tuple[str, float]  # a clock, and the speed at which its time left is reckoned

_ZERO: _Variable = ("", 0.0)
_UNBOUNDED: Support = (0.0, inf)

# A stopwatch is a clock that always runs, with so many ticks left at time 0 that only an endless wait uses them up.
_STOPWATCH, _STOPWATCH_TICKS = "the stopwatch", 10**200


class ArrowTaken(NamedTuple):
    """An arrow that is taken, or None at the start, and the clocks that start with it."""

    arrow: Transition[int, float] | None
    draws: Draws


class Zone(NamedTuple):
    variables: tuple[_Variable, ...] = (_ZERO,)
    bounds: tuple[tuple[float, ...], ...] = ((0,),)

    @property
    def has_time_left(self) -> bool:
        """Whether time can pass before a clock runs out."""
        return all(row[0] > 0 for row in self.bounds[1:])


def supports(law: Distribution) -> list[Support]:
    """Return the support of each atom, and then of each density."""
    atoms = [(float(time.value), float(time.value)) for _, time in law.atoms]
    return atoms + [(float(part.low), float(part.high)) for _, part in law.parts]


class Zones:
    """The zones of one table. `is_exact` turns false once a zone may hold more than can happen."""

    def __init__(self, table: TransitionTable[float], laws: Mapping[str, Distribution]) -> None:
        self._table, self.is_exact = table, True
        self._supports = {clock: supports(laws[clock]) for clock in table.running_clocks}
        # A clock that may run out at any time is like a rate, and needs no variable.
        self.bounded = {clock for clock, pieces in self._supports.items() if set(pieces) != {_UNBOUNDED}}
        ends = [
            exact_time(end / speed)
            for clock in self.bounded
            for (_, speed), piece in product(self._variables(clock), self._supports[clock])
            for end in piece
            if end < inf
        ]
        self._ticks = lcm(*(end.denominator for end in ends))  # in a unit of time
        self._elapsed = cache(self._elapse)

    def on_entry(self, zone: Zone, state: int, arrow: Transition[int, float] | None = None) -> Iterator[Zone]:
        """Yield the zone in which an arrow, or else the start, enters a state, for each draw of the new clocks."""
        kept = self._table.kept(arrow) if arrow else ()
        new = [clock for clock in self._table.speeds[state] if clock in self.bounded and clock not in kept]
        every_draw = product(*([(clock, piece) for piece in self._supports[clock]] for clock in new))
        return filter(None, (self.after(zone, ArrowTaken(arrow, draws)) for draws in every_draw))

    def after(self, zone: Zone, move: ArrowTaken) -> Zone | None:
        """Return the zone just after a move, or None if the move has no probability."""
        if move.arrow:
            elapsed = self._elapsed(zone, move.arrow.source, move.arrow.clock)
            if elapsed is None:
                return None
            kept, fired = self._table.kept(move.arrow), move.arrow.clock
            zone = _restricted(elapsed, [_STOPWATCH, *(clock for clock in kept if clock != fired)])
            if fired and fired in kept and fired in self.bounded:  # it recurs, and at most its hazard says when
                zone = self._started(zone, fired, _UNBOUNDED)
                self.is_exact &= all(high == inf > low for low, high in self._supports[fired])
        for clock, support in move.draws:
            if clock in self.bounded:
                zone = self._started(zone, clock, support)
        return _restricted(zone, [_STOPWATCH, *self.bounded])

    def stopwatch(self) -> Zone:
        """Return the zone at time 0, with a variable that tells the time."""
        return _extended(Zone(), (_STOPWATCH, 1.0), _STOPWATCH_TICKS, _STOPWATCH_TICKS)

    def untimed(self, zone: Zone) -> Zone:
        return _restricted(zone, self.bounded)

    def latest(self, zone: Zone) -> float:
        """Return the latest time in a zone that has the stopwatch."""
        ticks = _STOPWATCH_TICKS + zone.bounds[0][zone.variables.index((_STOPWATCH, 1.0))]
        return ticks / self._ticks if 2 * ticks < _STOPWATCH_TICKS else inf

    def _variables(self, clock: str) -> list[_Variable]:
        return [(clock, speed) for speed in sorted(self._table.speeds_of[clock]) if speed] or [(clock, 1.0)]

    def _started(self, zone: Zone, clock: str, support: Support) -> Zone:
        for variable in self._variables(clock):
            low, high = (int(exact_time(end / variable[1]) * self._ticks) if end < inf else inf for end in support)
            if low < inf:
                zone = _extended(zone, variable, low, high)
        return zone

    def _elapse(self, zone: Zone, state: int, clock: str | None) -> Zone | None:
        """Return the zone at the instant at which this clock, or else a rate, is the first to act in the state."""
        speeds = {**self._table.speeds[state], _STOPWATCH: 1.0}
        if clock and not speeds[clock]:
            return None
        if clock not in self.bounded:
            zone, winner = _extended(zone, ("", 1.0), 0, inf), len(zone.variables)
        elif (clock, speeds[clock]) in zone.variables:
            winner = zone.variables.index((clock, speeds[clock]))
        else:
            return None  # it drew an infinite time
        bounds, order = [list(row) for row in zone.bounds], list(speeds)
        for rival, (name, speed) in enumerate(zone.variables):
            if name and rival != winner and speeds[name] == speed:
                is_tied = zone.bounds[rival][winner] == zone.bounds[winner][rival] == 0
                wins_tie = is_tied and clock is not None and order.index(clock) < order.index(name)
                if zone.bounds[rival][winner] <= 0 and not wins_tie:
                    return None
                bounds[winner][rival] = min(bounds[winner][rival], 0)
        _close(bounds)
        paces = [Fraction(speeds[name]) / Fraction(speed) if name else speed for name, speed in zone.variables]
        if len({name for name, _ in zone.variables if name}) > 1 and any(pace != 1 for pace in paces[1:]):
            self.is_exact = False
        return Zone(zone.variables, _advanced(zone.variables, bounds, winner, [Fraction(pace) for pace in paces]))


def _advanced(
    variables: tuple[_Variable, ...], before: list[list[float]], winner: int, paces: list[Fraction]
) -> tuple[tuple[float, ...], ...]:
    """Return the bounds once each x_i has fallen by paces[i] times the winner's time."""
    longest, shortest = before[winner][0], -before[0][winner]

    def shifted(bound: float, gain: Fraction) -> float:
        return bound + _scaled(longest if gain > 0 else shortest, gain) if gain else bound

    indices = range(len(before))
    bounds = [[shifted(before[i][j], paces[j] - paces[i]) for j in indices] for i in indices]
    for i in indices[1:]:
        bounds[i][0] = min(bounds[i][0], shifted(before[i][winner], 1 - paces[i]))
        bounds[0][i] = min(bounds[0][i], shifted(before[winner][i], paces[i] - 1), 0)
    for i, j in product(indices[1:], repeat=2):
        if i != j and variables[i][0] == variables[j][0]:  # the same work, at two speeds
            ratio = exact_time(variables[j][1]) / exact_time(variables[i][1])
            bounds[i][0] = min(bounds[i][0], _scaled(bounds[j][0], ratio))
            bounds[0][i] = min(bounds[0][i], _scaled(bounds[0][j], ratio))
            bounds[i][j] = min(bounds[i][j], _scaled(bounds[j][0] if ratio > 1 else bounds[0][j], abs(ratio - 1)))
    _close(bounds)
    return tuple(map(tuple, bounds))


def _scaled(bound: float, factor: Fraction) -> float:
    """Multiply, and round up to a tick."""
    return ceil(bound * factor) if bound < inf else inf


def _close(bounds: list[list[float]]) -> None:
    """Tighten each bound to the least sum along a path, by the method of Floyd and Warshall."""
    for k, through in enumerate(bounds):
        for row in bounds:
            if (first := row[k]) < inf:
                row[:] = [min(direct, first + second) for direct, second in zip(row, through)]


def _extended(zone: Zone, variable: _Variable, low: float, high: float) -> Zone:
    """Add a variable that is independent of the others."""
    rows = [(*row, row[0] - low) for row in zone.bounds]
    return Zone((*zone.variables, variable), (*rows, (*(high + bound for bound in zone.bounds[0]), 0)))


def _restricted(zone: Zone, clocks: Collection[str]) -> Zone:
    """Keep the variables of these clocks, in a standard order."""
    kept = [k for k, variable in enumerate(zone.variables) if variable == _ZERO or variable[0] in clocks]
    kept.sort(key=zone.variables.__getitem__)
    return Zone(tuple(zone.variables[k] for k in kept), tuple(tuple(zone.bounds[i][j] for j in kept) for i in kept))
