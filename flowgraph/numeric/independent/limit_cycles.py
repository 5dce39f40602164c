"""Independent subsystems in the long run.

Their probabilities multiply at each time. Their averages over time do so only if no more than one subsystem is
periodic, since two periodic ones keep their phases. The product is then averaged over the common period of their limit
cycles. Each cycle is read from the subsystem's curves at a late time. That they repeat there proves nothing, since an
early cycle may repeat for long. So the time must also lie beyond the waits that change the phase, and the cycle must
spend its time in the states as the long run does, which comes from other equations.

A subsystem of period P that comes round to the same phase only after q common periods of all the others is met at q
equally spaced phases. Taking its average instead is then off by at most V / q, where V is the variation of its
probabilities over a cycle (Koksma's inequality; see Kuipers and Niederreiter, Uniform Distribution of Sequences, 1974,
chapter 2).
"""

from collections.abc import Callable, Sequence
from fractions import Fraction
from math import ceil

import numpy as np

from flowgraph.numeric.arithmetic.approx import Approx, lift
from flowgraph.numeric.arithmetic.times import common_period
from flowgraph.numeric.independent.accrual import Accrual, Inseparable
from flowgraph.numeric.independent.crossings import ClassMove
from flowgraph.numeric.independent.diagram import DecisionDiagram
from flowgraph.numeric.independent.units import SubsystemCurves, Unit
from flowgraph.numeric.status import Method, note

_LIMIT_CYCLES = Method("limit cycles", 1e-5)
_PROBES = (np.arange(12) + 0.382) / 12  # phases, set off from the simple fractions at which a probability may jump
_LATER = 4  # each try starts this many times as late as the one before
_MOST_TRIES = 8
_SETTLED = 1e-9  # relative; about the accuracy of the curves
_UNSETTLED = 1e-3  # relative; a cycle that still changes by this much is no limit cycle
_MOST_CYCLES = 1000  # in the common period, each with some panels of quadrature


class Steady(SubsystemCurves):
    """A subsystem at its long-run averages, which may be off by `doubt` for each class."""

    def __init__(self, unit: Unit, doubt: np.ndarray | float = 0.0) -> None:
        self._unit, self._shares, self.is_exact = unit, unit.shares().widened(doubt), not np.any(doubt)

    def probabilities(self, times: np.ndarray) -> Approx:
        return self._shares.expanded((self._unit.size, len(times)))

    def moves(self, move: ClassMove, times: np.ndarray) -> Approx:
        if not self.is_exact:
            raise Inseparable("their periods have no short common multiple")
        return self._unit.frequency(move) * times


class LimitCycle(SubsystemCurves):
    """A periodic subsystem, with time counted from `origin`, which is a late multiple of its period."""

    def __init__(self, unit: Unit, period: Fraction) -> None:
        note(_LIMIT_CYCLES)
        self._unit, self.period, self._shares = unit, period, unit.shares()
        cycles = 2 * ceil(max([float(period), *unit.breaks, unit.last_change_of_phase / 2]) / period)
        for _ in range(_MOST_TRIES):
            self.origin, (self._drift, noise) = float(2 * cycles * period), self._drift_from(cycles)
            if np.all(self._drift <= noise + _SETTLED * self._shares.value):
                return
            cycles *= _LATER
        if np.any(self._drift > noise + _UNSETTLED * self._shares.value):
            raise Inseparable("one with fixed times does not settle into a cycle")

    def _drift_from(self, cycles: int) -> tuple[np.ndarray, np.ndarray]:
        """Return how far a cycle is from the next, from one half as late and from the shares, and the noise in that."""
        period = float(self.period)
        starts = np.array([2 * cycles, 2 * cycles + 1, cycles])
        probabilities = self._unit.probabilities((starts[:, None] + _PROBES).ravel() * period)
        values = probabilities.value.reshape(-1, len(starts), len(_PROBES))
        drift, noise = np.ptp(values, axis=1).max(axis=1), 2 * probabilities.error.max(axis=1)
        drift += self._unit.unsettled(*starts[:2] * period)
        return drift[:, None], noise[:, None]

    def _periodic(self, curve: Callable[[np.ndarray], Approx], times: np.ndarray, growth: Approx) -> Approx:
        """Return a curve as it goes on from one late cycle. It grows by `growth` in each unit of time."""
        cycles, phases = np.divmod(times, float(self.period))
        late, places = np.unique(self.origin + phases, return_inverse=True)
        return curve(late)[..., places] + growth * (cycles * float(self.period))

    def probabilities(self, times: np.ndarray) -> Approx:
        return self._periodic(self._unit.probabilities, times, lift(0.0)).widened(self._drift)

    def times_in_classes(self, times: np.ndarray) -> Approx | None:
        def curve(late: np.ndarray) -> Approx:
            return self._unit.times_in_classes(late) or self._shares[1:] * late

        return self._periodic(curve, times, self._shares[1:]).widened(self._drift[1:] * float(self.period))

    def moves(self, move: ClassMove, times: np.ndarray) -> Approx:
        rate, period = self._unit.frequency(move), float(self.period)
        first, last = self._unit.moves(move, self.origin + (_PROBES[0] + np.arange(2)) * period).value
        counts = self._periodic(lambda late: self._unit.moves(move, late), times, rate)
        return counts.widened(abs(last - first - rate.value * period))

    def edges(self, horizon: float) -> Sequence[float]:
        phases = self._unit.ticks.instants(np.inf, self.period)
        return np.add.outer(np.arange(ceil(horizon / self.period)) * float(self.period), phases).ravel().tolist()

    def as_steady(self, phases: int) -> Steady:
        """Return its averages, in place of those over so many equally spaced phases."""
        edges = np.append(self.edges(float(self.period)), float(self.period))
        probabilities = self.probabilities((edges[:-1, None] + np.diff(edges)[:, None] * _PROBES).ravel()).value
        variation = abs(probabilities - np.roll(probabilities, 1, axis=1)).sum(axis=1, keepdims=True)
        # A heuristic: the probes may miss a short peak after each tick, which adds up to 2 to the variation.
        return Steady(self._unit, (variation + 2 * len(edges)) / float(phases))


def periods_that_matter(diagram: DecisionDiagram, units: Sequence[Unit]) -> dict[int, Fraction]:
    """Return the period of each periodic kind of subsystem, or none if there are no two copies to keep their phases."""
    if diagram.copies.total() < 2:
        return {}
    periods = {kind: unit.period for kind, unit in enumerate(units) if unit.period}
    return periods if sum(diagram.copies[kind] for kind in periods) > 1 else {}


def long_run(diagram: DecisionDiagram, units: Sequence[Unit]) -> tuple[Accrual, float | None]:
    """Return the diagram on the units' curves in the long run, and their period, which is None if all are steady."""
    if not (periods := periods_that_matter(diagram, units)):
        return Accrual(diagram, [Steady(unit) for unit in units]), None
    cycles = {kind: LimitCycle(units[kind], period) for kind, period in periods.items()}
    subsystems = [cycles.get(kind) or Steady(unit) for kind, unit in enumerate(units)]
    while (common := common_period(list(periods.values()))) > _MOST_CYCLES * min(periods.values()):
        phases = {
            kind: int(common / common_period([period for other, period in periods.items() if other != kind]))
            for kind in periods
            if diagram.copies[kind] == 1
        }
        if max(phases.values(), default=0) < 1 / _UNSETTLED:
            raise Inseparable("their periods have no short common multiple")
        kind = max(phases, key=phases.__getitem__)
        subsystems[kind] = cycles.pop(kind).as_steady(phases[kind])
        del periods[kind]
    return Accrual(diagram, subsystems, origin=max(cycle.origin for cycle in cycles.values())), float(common)


def is_met_in_cycles(diagram: DecisionDiagram, units: Sequence[Unit]) -> bool:
    """Return whether the long run is surely inside at one of some phases, however small the probability of that is."""
    accrual, period = long_run(diagram, units)
    return bool(diagram.polynomial([~own.is_zero() for own in accrual.probabilities(_PROBES * (period or 0))]).any())
