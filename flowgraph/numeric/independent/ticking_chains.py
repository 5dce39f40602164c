"""Small Markov chains, which may also jump at fixed times, solved for many sets of rates at once.

These are the basic events of most fault trees: a fixed probability, a constant rate with or without repair, and a unit
that is tested at intervals. The states in which one fixed clock runs are a phase, with the generator Q. Its tick comes
after the time T, and takes the states to those of the next phase by the matrix D. The last phase has no clock, or
follows itself, and then

    p(k T + r) = p(0) (exp(Q T) D)^k exp(Q r).

Each exponential is the series of Q + L I, where L is the largest rate of leaving, for a short time, and then squared.
The long run comes from taking out one state after another (Grassmann, Taksar and Heyman 1985). Neither subtracts. As in
`linear.squaring`, each power is scaled to keep its mass. The last axis of every array is that of the points.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from flowgraph.numeric.arithmetic.approx import EPS, Approx
from flowgraph.numeric.engines.transitions import TransitionTable
from flowgraph.numeric.laws.law import Distribution, Reals
from flowgraph.numeric.linear.squaring import LEAST_NORMAL, error_of_powers
from flowgraph.numeric.status import Method, note

SMALL_CHAINS = Method("small Markov chains")
_MOST_STATES = 8  # the work grows with their cube, and an engine soon does better
_MODERATE = 1e18  # with all rates and times within this factor of 1, no product along a path overflows or underflows
_SHORT = 1 / 16  # jumps are expected in the time for which the series is summed
_TERMS = 8  # of the series beyond the longest path; the next is below 1e-16 of it
_SAME_TIME = 4 * EPS  # relative; a time this close to a tick is the tick's, so that three times 0.1 meets 0.3
_MOST_TICKS = 1e12  # which leaves a float four digits for the place in a period


class _Phase(NamedTuple):
    states: list[int]
    rates: np.ndarray  # (states, states, points)
    length: np.ndarray  # infinite if it has no clock
    tick: np.ndarray  # (states, the next phase's states, points)


class TickingChain(NamedTuple):
    phases: list[_Phase]
    start: np.ndarray  # (the first phase's states, points)
    members: np.ndarray  # of each class, as (classes, states)

    @classmethod
    def of(
        cls, table: TransitionTable[Reals], laws: Mapping[str, Distribution], classes: np.ndarray
    ) -> "TickingChain | None":
        own = [laws[clock] for clock in table.running_clocks]
        if len(table.states) > _MOST_STATES or any(law.parts or len(law.atoms) != 1 for law in own):
            return None
        lengths = {clock: np.real(laws[clock].atoms[0][1].value) for clock in table.running_clocks}
        if not (_is_moderate(table, lengths) and (clocks := _clocks_in_turn(table))):
            return None
        numbers = [*(arrow.weight for arrow in table.transitions), *table.start.values(), *lengths.values()]
        points = np.broadcast_shapes((1,), *map(np.shape, numbers))
        rates, ticks = np.zeros((2, len(table.states), len(table.states), *points))
        for arrow in table.transitions:
            if arrow.clock or arrow.source != arrow.target:
                (ticks if arrow.clock else rates)[arrow.source, arrow.target] += arrow.weight
        states = [[k for k, own in enumerate(table.speeds) if next(iter(own), None) == clock] for clock in clocks]
        phases = [
            _Phase(
                own,
                rates[np.ix_(own, own)],
                np.full(points, lengths.get(clock or "", np.inf)),
                ticks[np.ix_(own, after)],
            )
            for clock, own, after in zip(clocks, states, [*states[1:], states[-1]])
        ]
        start = np.array([np.full(points, table.start.get(state, 0), float) for state in states[0]])
        return cls(phases, start, np.arange(classes.max() + 1)[:, None] == classes)

    @property
    def is_periodic(self) -> bool:
        return bool(np.isfinite(self.phases[-1].length).any())

    def reaches(self, time: float) -> bool:
        """Whether a float still tells where in its period a time lies."""
        return bool(time < min(_MODERATE, _MOST_TICKS * self.phases[-1].length.min()))

    def probabilities(self, times: np.ndarray) -> Approx:
        note(SMALL_CHAINS)
        value, slope = (self.members @ own for own in self._masses(times))
        error = error_of_powers(value, self.members.shape[1]) + _SAME_TIME * times * abs(slope)
        if (value < LEAST_NORMAL).any() and all(np.all(own.tick % 1 == 0) for own in self.phases):
            # With rates of about one jump in all that time, only what is impossible is 0.
            mild = [own._replace(rates=(own.rates > 0) / np.where(times, times, 1)) for own in self.phases]
            error *= self.members @ self._replace(phases=mild, start=np.ceil(self.start))._masses(times)[0] > 0
        return Approx(value, error)

    def _masses(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the probability of each state, and its derivative."""
        (points,) = np.broadcast_shapes(times.shape, self.start.shape[1:])
        masses, slopes = np.zeros((2, self.members.shape[1], points))
        mass, left = np.broadcast_to(self.start, (len(self.start), points))[None], np.broadcast_to(times, points)
        for phase in self.phases:
            ticks, rest = np.divmod(left + _SAME_TIME * times, phase.length)
            is_within = (ticks == 0) | (phase is self.phases[-1])
            rest = np.where(ticks == 0, left, np.where(rest <= 2 * _SAME_TIME * times, 0, np.fmod(left, phase.length)))
            here = mass
            if ticks.any():
                step = _product(_exponential(phase.rates, phase.length), phase.tick)
                here = _after_steps(mass, step, ticks) if phase is self.phases[-1] else mass
                mass, left = _product(mass * ~is_within, step), np.maximum(left - phase.length, 0)
            found = _product(here, _exponential(phase.rates, rest))[0] * is_within
            masses[phase.states] = found
            slopes[phase.states] = _product(found[None], phase.rates)[0] - found * phase.rates.sum(axis=1)
            if is_within.all():
                break
        return masses, slopes

    def shares(self) -> Approx:
        """Return the share of time in each class, for a chain that is not periodic."""
        note(SMALL_CHAINS)
        mass = self.start[None]
        for phase in self.phases[:-1]:
            mass = _product(_product(mass, _exponential(phase.rates, phase.length)), phase.tick)
        value = self.members[:, self.phases[-1].states] @ _limit(self.phases[-1].rates, mass[0])
        return Approx(value, error_of_powers(value, self.members.shape[1]) * ((value > 0) | (len(self.phases) > 1)))


def _is_moderate(table: TransitionTable[Reals], lengths: Mapping[str, np.ndarray]) -> bool:
    sizes = [np.where(arrow.weight == 0, 1, arrow.weight) for arrow in table.transitions]
    return all(np.all((x > 1 / _MODERATE) & (x < _MODERATE)) for x in (*sizes, *lengths.values()))


def _clocks_in_turn(table: TransitionTable[Reals]) -> list[str | None]:
    """Return the clock of each phase, or none if the states do not fall into phases that follow each other."""
    if any(len(own) > 1 or any(np.any(speed != 1) for speed in own.values()) for own in table.speeds):
        return []
    clock_in = [next(iter(own), None) for own in table.speeds]
    following: dict[str | None, set[str | None]] = {None: {None}}
    for arrow in table.transitions:
        before, after = clock_in[arrow.source], clock_in[arrow.target]
        if arrow.clock:
            following.setdefault(before, set()).add(after)
        elif before != after or before in arrow.restart:
            return []
    clocks, due = list[str | None](), {clock_in[state] for state in table.start}
    while len(due) == 1 and due.isdisjoint(clocks):
        clocks += due
        due = following[clocks[-1]]
    return clocks if clocks and due == {clocks[-1]} else []


def _product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    total = left[:, 0, None] * right[0]
    for k in range(1, len(right)):
        total += left[:, k, None] * right[k]
    return total


def _scaled(matrix: np.ndarray) -> np.ndarray:
    return matrix / matrix.sum(axis=-2, keepdims=True)


def _exponential(rates: np.ndarray, times: np.ndarray) -> np.ndarray:
    identity, exits = np.eye(len(rates))[:, :, None], rates.sum(axis=1)
    if not (jumps := (exits.max(axis=0) * times).max()):
        return identity
    squarings = max(int(np.ceil(np.log2(jumps / _SHORT))), 0)
    short, power = (rates + identity * (exits.max(axis=0) - exits)) * np.ldexp(times, -squarings), identity
    for order in range(len(rates) - 1 + _TERMS, 0, -1):
        power = identity + _product(short / order, power)
    for _ in range(squarings):
        power = _product(power := _scaled(power), power)
    return _scaled(power)


def _after_steps(mass: np.ndarray, step: np.ndarray, counts: np.ndarray) -> np.ndarray:
    while counts.any():
        counts, is_odd = np.divmod(counts, 2)
        mass, step = np.where(is_odd, _product(mass, step), mass), _scaled(_product(step, step))
    return mass


def _limit(rates: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Return the long-run share of each state. One state of each closed class is left when the others are taken out."""
    size, rates, arrived = len(rates), rates.copy(), np.broadcast_to(start, rates.shape[1:]).copy()
    time_in = np.zeros(rates.shape)  # each state that is taken out, for a unit of time in each that is still there
    for k in range(size):
        rates[k, k] = 0
        is_out = (exits := rates[k].sum(axis=0)) > 0
        onward, time_in[:, k] = (own * is_out / np.where(is_out, exits, 1) for own in (rates[k], rates[:, k]))
        rates, arrived = rates + rates[:, k, None] * onward, arrived + arrived[k] * onward
        rates[k], rates[:, k], arrived[k] = 0, rates[:, k] * ~is_out, arrived[k] * ~is_out
    times = np.broadcast_to(np.eye(size)[:, :, None], rates.shape).copy()  # for a unit of time in each that is left
    for k in reversed(range(size)):
        times[:, k] += (times * time_in[:, k]).sum(axis=1)
    return _product(arrived[None], _scaled(times))[0]
