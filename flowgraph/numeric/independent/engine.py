"""The measures of a set of states, or of a weight from 0 to 1, over independent subsystems.

The probability of being inside is the expected value of the decision diagram (`diagram`). Times inside and entries are
integrals of it (`accrual`), and in the long run averages (`limit_cycles`). A first passage is asked only for a set that
is never left. Then P(T <= t) is the probability of being inside at t, and

    E[T^k] = integral of k t^(k-1) P(T > t) dt,        E[exp(-sT)] = s * integral of exp(-st) P(T <= t) dt.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import compress
from math import ceil, log
from typing import TypeAlias

import numpy as np

from flowgraph.numeric.arithmetic.approx import EPS, Approx, chosen, lift, probability
from flowgraph.numeric.engines.engine import Engine, Process
from flowgraph.numeric.engines.questions import Curve, Query, Subject, Watch
from flowgraph.numeric.engines.states import StateSet
from flowgraph.numeric.independent.accrual import GROWTH, Accrual, Inseparable, Snapshots, integrate_to_infinity
from flowgraph.numeric.independent.alike import UnitFamily
from flowgraph.numeric.independent.crossings import ClassMove, Crossings
from flowgraph.numeric.independent.diagram import DecisionDiagram
from flowgraph.numeric.independent.limit_cycles import is_met_in_cycles, long_run, periods_that_matter
from flowgraph.numeric.independent.units import StoppedUnit, Unit
from flowgraph.numeric.status import Method, NumericError, note

_APART = Method("independent subsystems")
_VARIANCE_AIM = 1e-9  # of the second moment, from which the square of the mean is taken
_FIRST_STRETCH = 16  # times 1/discount, which leaves 1e-7 of the weight to the later stretches
_MOST_DECADES = 12  # that the first panels span; splitting finds anything earlier

_Weight: TypeAlias = Callable[[np.ndarray], np.ndarray]  # of each time
_Accrued: TypeAlias = Callable[[Accrual, float, np.ndarray], Approx]  # an integral from a start to each of some ends


@dataclass(eq=False)
class IndependentProcess(Process):
    """The subsystems that one question involves, with its diagram. So a query's subject says nothing more.

    The diagram's kinds are the members of the `families`, in turn. Where those hold arrays, only probabilities can be
    had. `together` builds the joint process and its subject, for the entries that cannot be had apart.
    """

    diagram: DecisionDiagram
    families: Sequence[UnitFamily]
    together: Callable[[], tuple[Process, Subject]] | None = None

    def engine(self, query: Query) -> Engine:
        note(_APART)
        return IndependentEngine(self, query)

    def rehearse(self, query: Query) -> None:
        for family in self.families:
            family.rehearse(query)

    @cached_property
    def units(self) -> list[Unit]:
        return [unit for family in self.families for unit in family.units]

    def probabilities(self, times: np.ndarray | None) -> list[Approx]:
        """Return each kind's probabilities of its classes at the times, or with None its shares in the long run."""
        found = [own for family in self.families for own in family.probabilities(times)]
        points = max(own.shape[1] for own in found)
        return [own if own.shape[1] == points else own.expanded((own.shape[0], points)) for own in found]

    def snapshots(self, time: float | None) -> Snapshots:
        """Return the probabilities at a time, or with None at times that stand for the long run."""
        note(_APART)
        if time is None and not self.is_steady:
            accrual, period = long_run(self.diagram, self.units)
            if period is not None:
                return accrual.over_cycle(period)
        return Snapshots(self.probabilities(None if time is None else np.array([time])))

    @cached_property
    def is_steady(self) -> bool:
        """Whether the shares are sure to multiply, since at most one copy may be periodic."""
        may_be = [family.may_be_periodic for family in self.families]
        kinds = np.flatnonzero(np.repeat(may_be, [len(family) for family in self.families]))
        return sum(self.diagram.copies[kind] for kind in kinds.tolist()) < 2

    @cached_property
    def crossings(self) -> Crossings:
        moves = [move for kind, unit in enumerate(self.units) for move in unit.class_moves(kind)]
        return Crossings(self.diagram, [unit.size for unit in self.units], moves)


class IndependentEngine(Engine):
    """It has no table of its own, and the subsystems choose their own engines."""

    method = "independent"

    def __init__(self, process: IndependentProcess, query: Query) -> None:
        self._process, self._query, self._diagram = process, query, process.diagram

    @property
    def _units(self) -> list[Unit]:
        return self._process.units

    def _or_together(self, measure: Callable[[Engine], Approx], apart: Callable[[], Approx]) -> Approx:
        try:
            return apart()
        except Inseparable:
            if self._process.together is None:
                raise
        process, subject = self._process.together()
        return measure(process.engine(self._query._replace(subject=subject)))

    def _entries(self, accrual: Accrual, start: float, ends: np.ndarray) -> Approx:
        return accrual.entries(self._process.crossings, start, ends)

    # Transient

    def curve(self, curve: Curve, times: np.ndarray, states: StateSet = ()) -> Approx:
        if curve is Curve.TIME_INSIDE:
            return self._discounted(self._query.discount, times.max()).time_inside(0.0, times)
        if curve is Curve.COUNT:
            return self._count(times)
        probabilities = self._process.probabilities(times)
        if curve is Curve.PDF:
            # A move that enters a set which is never left cannot be undone, and so is made at most once.
            return self._entry_rate(probabilities, lambda move: self._units[move.kind].density(move, times))
        return self._diagram.expectation(probabilities, opposite=curve in (Curve.OUTSIDE, Curve.SURVIVAL))

    def _count(self, times: np.ndarray) -> Approx:
        """Return the entries after time 0, which is all that a measure needs of the count."""

        def together(engine: Engine) -> Approx:
            return engine.curve(Curve.COUNT, times) - engine.curve(Curve.COUNT, np.zeros(1))

        accrual = self._discounted(self._query.discount, times.max())
        return self._or_together(together, lambda: self._entries(accrual, 0.0, times))

    def _entry_rate(self, probabilities: Sequence[Approx], rate_of: Callable[[ClassMove], Approx]) -> Approx:
        """Return the rate of entries at the times of these probabilities, given that of each move in one copy."""
        crossings, nothing = self._process.crossings, lift(np.zeros(probabilities[0].shape[1]))
        critical = crossings.critical(probabilities)
        return sum((critical[row] * rate_of(move) for row, move in enumerate(crossings.entering)), nothing)

    def initial_density(self) -> None:
        """The curve serves at time 0 too."""

    def risk(self, times: np.ndarray, age: float) -> Approx:
        if any(isinstance(unit, StoppedUnit) for unit in self._units):
            raise Inseparable("an occurrence at time 0 leaves open what follows")
        if age == np.inf:
            return lift(np.zeros(times.shape))
        probabilities = [unit.probabilities(np.append(age, age + times)) for unit in self._units]
        inside, outside = (self._diagram.expectation(probabilities, opposite=side) for side in (False, True))
        gained, lost = inside[1:] - inside[0], outside[0] - outside[1:]
        return chosen(gained.error < lost.error, gained, lost)

    def _discounted(self, rate: complex, horizon: float) -> Accrual:
        return self._weighted(lambda times: np.exp(-rate * times), horizon, 1 / abs(rate) if rate else np.inf)

    def _weighted(self, weight: _Weight, horizon: float, scale: float = np.inf) -> Accrual:
        """The first panels grow in proportion to the time, from the shortest scale of the laws or of the weight."""
        shortest = max(min(self._scales[0], scale), horizon / 10**_MOST_DECADES)
        steps = ceil(log(horizon / shortest, GROWTH)) if horizon > shortest else 0
        return Accrual(self._diagram, self._units, weight, (shortest * float(GROWTH) ** np.arange(steps)).tolist())

    @cached_property
    def _scales(self) -> list[float]:
        return sorted(scale for unit in self._units for scale in unit.scales) or [1.0]

    @cached_property
    def _longest(self) -> float:
        return max(self._scales[-1], *(unit.settling_time for unit in self._units))

    # Long run

    def share(self, states: StateSet = (), *, opposite: bool = False) -> Approx:
        accrual, period = (None, None) if self._process.is_steady else long_run(self._diagram, self._units)
        if accrual is None or period is None:
            found = self._diagram.expectation(self._process.probabilities(None), opposite=opposite)
            return found if found.shape[0] > 1 else found[0]
        return accrual.time_inside(0.0, np.array([period]), opposite=opposite)[0] / period

    def frequency(self) -> Approx:
        return self._or_together(lambda engine: engine.frequency(), self._frequency)

    def _frequency(self) -> Approx:
        accrual, period = long_run(self._diagram, self._units)
        if period is not None:
            return self._entries(accrual, 0.0, np.array([period]))[0] / period
        steady = accrual.probabilities(np.zeros(1))
        return self._entry_rate(steady, lambda move: self._units[move.kind].frequency(move))[0]

    # Whole future

    def total(self, watch: Watch, states: StateSet = ()) -> Approx:
        if watch is Watch.INSIDE:
            return self._total(self._lasts, self.share, Accrual.time_inside)
        return self._or_together(
            lambda engine: engine.total(watch), lambda: self._total(self._is_reentered, self._frequency, self._entries)
        )

    def _total(self, may_go_on: Callable[[], bool], rate: Callable[[], Approx], accrued: _Accrued) -> Approx:
        """Return a total. It is infinite if the classes that last allow that, unless cycles keep them apart."""
        if not self._query.discount and may_go_on():
            if not periods_that_matter(self._diagram, self._units) or not (found := rate()).is_zero():
                return lift(np.inf)
            if accrued is Accrual.time_inside and is_met_in_cycles(self._diagram, self._units):
                return lift(np.inf)
            if found.error > 0:
                raise Inseparable("it cannot be told whether their cycles let this go on for ever")
        return self._discounted_total(self._query.discount, accrued)

    def _lasts(self, *, opposite: bool = False) -> bool:
        """Return whether the classes that last can make up a state inside, or with `opposite` one outside."""
        return bool(self._diagram.polynomial([unit.lasting_classes() for unit in self._units], opposite=opposite)[0])

    def _is_reentered(self) -> bool:
        """Return whether a move that repeats can be critical among the classes that last."""
        crossings = self._process.crossings
        is_critical = crossings.polynomial([unit.lasting_classes() for unit in self._units])[:, 0]
        return any(self._units[move.kind].repeats(move) for move in compress(crossings.entering, is_critical))

    def _discounted_total(self, rate: complex, accrued: _Accrued) -> Approx:
        def between(start: float, end: float) -> Approx:
            return accrued(self._discounted(rate, end), start, np.array([end]))[0]

        def room(time: float, total: float) -> float:
            has_faded = rate.real > 0 and np.exp(-rate.real * time) / rate.real <= EPS * total
            return 1.0 if has_faded or time >= self._longest else np.inf

        return integrate_to_infinity(between, _FIRST_STRETCH / rate.real if rate.real > 0 else self._scales[-1], room)

    # First passage

    def reach(self) -> Approx:
        return probability(self.share(), self.share(opposite=True))

    def moment(self, order: int, *, central: bool = False) -> Approx:
        if self._lasts(opposite=True):
            return lift(np.inf)
        raw = self._moment(order)
        if not central or np.isinf(raw.value):
            return raw
        note(Method("the variance as a difference of moments", absolute=_VARIANCE_AIM * float(raw.value)))
        variance = raw - self._moment(1) ** 2
        return Approx(np.maximum(variance.value, 0), variance.error)

    def partial_moment(self, order: int) -> Approx:
        def room(time: float, _: float) -> float:
            return 1.0 if time >= self._longest else np.inf

        apart = partial(self._endless, self._entries, lambda times: times**order, order, room)
        return self._or_together(lambda engine: engine.partial_moment(order), apart)

    def _moment(self, order: int) -> Approx:
        def room(time: float, _: float) -> float:  # a falling survival bounds the rest
            return float(np.maximum(GROWTH * self._longest / time, 1) ** order)

        time_outside = partial(Accrual.time_inside, opposite=True, is_monotone=True)
        return self._endless(time_outside, lambda times: order * times ** (order - 1), order, room)

    def _endless(self, accrued: _Accrued, weight: _Weight, order: int, room: Callable[[float, float], float]) -> Approx:
        """Return a moment from its integrals over stretches of time."""

        def between(start: float, end: float) -> Approx:
            return accrued(self._weighted(weight, end), start, np.array([end]))[0]

        return integrate_to_infinity(between, float(np.median(self._scales)), room, order)

    def passage(self, s: Approx) -> Approx:
        rate = s.value.item()
        if rate == 0:
            return self.reach()
        is_damped = rate.real > 0
        if not is_damped and self._lasts(opposite=True):
            raise NumericError("over independent subsystems, a passage that may never end needs s > 0")
        accrued = partial(Accrual.time_inside, opposite=not is_damped, is_monotone=True)
        transform = s * self._discounted_total(rate, accrued)
        return transform if is_damped else 1 - transform

    def latest(self) -> float | None:
        at_start = [unit.probabilities(np.zeros(1)) for unit in self._units]
        if not self._diagram.polynomial([~own.is_zero() for own in at_start], opposite=True)[0]:
            return 0.0
        return None if self.breaks() else np.inf

    def breaks(self) -> Sequence[float]:
        return sorted({time for unit in self._units for time in unit.breaks})
