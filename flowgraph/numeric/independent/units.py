"""One subsystem as the whole sees it: the probabilities of its classes of states, and its moves between them.

They come from the subsystem's own engines, unless its laws give them at once. Probabilities are (classes, times).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import suppress
from fractions import Fraction
from functools import cached_property

import numpy as np
from scipy.sparse import csgraph

from flowgraph.numeric.arithmetic.approx import Approx, lift, stacked
from flowgraph.numeric.engines.clock_process import ClockProcess
from flowgraph.numeric.engines.engine import clock_times
from flowgraph.numeric.engines.kept_ages import with_waits
from flowgraph.numeric.engines.questions import Curve, Query, Subject, Task, Watch
from flowgraph.numeric.engines.states import StateVector
from flowgraph.numeric.engines.transitions import TransitionTable
from flowgraph.numeric.independent.crossings import ClassMove, class_moves
from flowgraph.numeric.independent.periods import TickGraph
from flowgraph.numeric.independent.plain_units import (
    RENEWAL_GRIDS,
    AlternatingRenewal,
    PlainUnit,
    RenewalGrids,
    SingleLife,
    clipped,
)
from flowgraph.numeric.laws.law import Distribution
from flowgraph.numeric.linear.connectivity import closed_classes, link_matrix
from flowgraph.numeric.measures import cdf, count, frequency, mean, partial_moment, pdf, prob, reach, time_in, total
from flowgraph.numeric.status import NumericError, note, note_step

_LEAST_REST = 0.1  # a probability that is 1 less the others has lost a digit below this, and is then solved for itself
_IN_TAIL = 1e-6  # a heuristic for the probability beyond which a law has no further scale of its own
_LONG_WAIT = 20  # mean sojourns; an exponential time is longer with a probability of 2e-9
_SETTLING = 4  # times E[T^2] / E[T]; an exponential time is longer with a probability of 3e-4
_GOLDEN = (5**0.5 - 1) / 2


class SubsystemCurves(ABC):
    """How the probabilities of a subsystem's classes go on in time."""

    @abstractmethod
    def probabilities(self, times: np.ndarray) -> Approx: ...

    def edges(self, horizon: float) -> Sequence[float]:
        """Return times at which the probabilities may jump or kink."""
        return ()

    def times_in_classes(self, times: np.ndarray) -> Approx | None:
        """Return the integrals of the probabilities but the first, or None if no peak of theirs could be missed."""
        return None

    @abstractmethod
    def moves(self, move: ClassMove, times: np.ndarray) -> Approx:
        """Return the expected number of these moves by each time."""


class Unit(SubsystemCurves):
    """A subsystem from time 0 on. `classes` has the class of each of its states.

    `by_engines` rules out the closed forms of `plain_units`, for a user who has chosen a method.
    """

    def __init__(self, process: ClockProcess, classes: Sequence[int], *, by_engines: bool = False) -> None:
        self._process, self._classes = process, np.array(classes)
        self._by_engines = by_engines
        self.size = int(self._classes.max()) + 1
        self._subjects = [Subject(states=StateVector(self._classes == own)) for own in range(self.size)]

    @cached_property
    def _table(self) -> TransitionTable[float]:
        return self._process.table.keeping(self._process.table.weights != 0)

    def class_moves(self, kind: int) -> list[ClassMove]:
        return class_moves(kind, self._classes, self._table.source, self._table.target)

    def rehearse(self, query: Query) -> None:
        """Note how the subsystem would be solved for a query to the whole, or refuse it."""
        is_long_run = query.task is Task.LONG_RUN
        if self._plain and self._plain.rehearse(query):
            return
        if self._grids and not is_long_run:
            note_step(self._grid_step)
        else:
            self._process.rehearse(self._own_query(Task.LONG_RUN if is_long_run else Task.TRANSIENT, query.horizon))

    def _own_query(self, task: Task, horizon: float) -> Query:
        return Query(self._subjects[0], Watch.INSIDE, task, horizon)

    def _grid_step(self) -> tuple[str, str, int]:
        return RENEWAL_GRIDS.name, "a subsystem renews in a ring of states", self._table.states.count

    # In time

    def probabilities(self, times: np.ndarray) -> Approx:
        return (self._plain and self._plain.probabilities(times)) or self._solved_probabilities(times)

    def _solved_probabilities(self, times: np.ndarray) -> Approx:
        return self._with_first(self._probability, times)

    def _probability(self, own: int, times: np.ndarray) -> Approx:
        """Return the probability of one class. The engines take the times at which the grids miss their aim."""
        if not (self._ring and self._grids):
            return self._probability_by_engines(own, times)
        probability = self._grids.probability(np.array(self._ring.classes) == own, times)
        is_missed = np.isinf(probability.error)
        if np.any(~is_missed & (times > 0)):
            note(RENEWAL_GRIDS)
            note_step(self._grid_step)
        if is_missed.any():
            solved = self._probability_by_engines(own, times[is_missed])
            probability.value[is_missed], probability.error[is_missed] = solved.value, solved.error
        return probability

    def _probability_by_engines(self, own: int, times: np.ndarray) -> Approx:
        subject = self._subjects[own]
        engine = self._process.engine(Query(subject, Watch.INSIDE, Task.TRANSIENT, times.max()))
        return clipped(engine.curve(Curve.INSIDE, times, subject.states))

    def _with_first(self, probability: Callable[[int, np.ndarray], Approx], times: np.ndarray) -> Approx:
        """The first class holds the start, and is mostly the likely one. So what the others leave will often do."""
        others = [clipped(probability(own, times)) for own in range(1, self.size)]
        probabilities = stacked([1 - sum(others, lift(np.zeros(times.shape))), *others])
        if (is_small := probabilities.value[0] < _LEAST_REST).any():
            solved = probability(0, times[is_small])
            probabilities.value[0, is_small], probabilities.error[0, is_small] = solved.value, solved.error
        return clipped(probabilities)

    @cached_property
    def _plain(self) -> PlainUnit | None:
        return None if self._by_engines else PlainUnit(self._table, self._process.laws, self._classes)

    @property
    def _single_life(self) -> SingleLife | None:
        return self._plain.life if self._plain else None

    @property
    def _ring(self) -> AlternatingRenewal | None:
        return self._plain.ring if self._plain else None

    @cached_property
    def _grids(self) -> RenewalGrids | None:
        return self._ring.grids(self._process.laws) if self._ring and list(self._table.start) == [0] else None

    def times_in_classes(self, times: np.ndarray) -> Approx | None:
        if self._single_life or self.size == 1:
            return None
        return stacked([time_in(self._process, subject, lift(times)) for subject in self._subjects[1:]])

    def moves(self, move: ClassMove, times: np.ndarray) -> Approx:
        if life := self._single_life:
            return life.moves(move.target, times)
        table = self._table
        is_own = (self._classes[table.source] == move.source) & (self._classes[table.target] == move.target)
        if table.clock[is_own].any():
            return count(self._process, self._entry(move), lift(times))
        # Each arrow is taken at its rate while in its source. One solution for the time in the states serves all moves.
        rates = StateVector(np.bincount(table.source[is_own], table.weights[is_own], len(self._classes)))
        return total(self._process, Subject(reward=rates), lift(times))

    def density(self, move: ClassMove, times: np.ndarray) -> Approx:
        """Return the density of the time of a move that is made at most once."""
        if life := self._single_life:
            return life.density(move.target, times)
        return pdf(self._process, self._entry(move), lift(times))

    def _entry(self, move: ClassMove) -> Subject:
        return self._subjects[move.target]._replace(sources=self._subjects[move.source].states)

    # In the long run

    @cached_property
    def period(self) -> Fraction | None:
        """The period of its limit cycle, or None if its probabilities have a limit."""
        return self.ticks.period() if self.has_fixed_times else None

    def shares(self) -> Approx:
        """Return the share of time in each class, as (classes, 1)."""
        if found := self._plain and self._plain.probabilities(None):
            return found
        return self._with_first(lambda own, _: prob(self._process, self._subjects[own]).expanded((1,)), np.zeros(1))

    def frequency(self, move: ClassMove) -> Approx:
        if ring := self._ring:
            return ring.frequency(move.source, move.target)
        return frequency(self._process, self._entry(move))

    def lasting_classes(self) -> np.ndarray:
        """Return which classes have a share of time above 0, however small, as (classes, 1)."""
        shares = self.shares()
        return np.array([[self._recurs(shares[own, 0], time_in, self._subjects[own])] for own in range(self.size)])

    def repeats(self, move: ClassMove) -> bool:
        """Return whether the move has a frequency above 0, however small."""
        return self._recurs(self.frequency(move), count, self._entry(move))

    def _recurs(self, rate: Approx, accrued: Callable[..., Approx], subject: Subject) -> bool:
        """Where a rate's error leaves it open, the total decides, since the engines read that from the arrows."""
        if rate.is_zero() and rate.error > 0:
            return bool(np.isinf(accrued(self._process, subject, lift(np.array([np.inf]))).value))
        return bool(rate.value > 0)

    def unsettled(self, start: float, end: float) -> np.ndarray:
        """Return for each class about how much of the time between these two is not spread as it is in the long run.

        The states of a class get weights that are all different, so that time which has yet to move from one of them to
        another shows. The multiples of the golden ratio keep n weights at least 1 / (3 n) apart.
        """
        weights, gaps = 1 - _GOLDEN * np.arange(len(self._classes)) % 1, []
        for own in range(self.size):
            is_own = self._classes == own
            weighted = Subject(states=StateVector(is_own * weights[np.cumsum(is_own) - 1]))
            spent = time_in(self._process, weighted, lift(np.array([start, end])))
            gap = (spent[1] - spent[0]) / (end - start) - prob(self._process, weighted)
            gaps.append(max(abs(gap.value) - gap.error, 0) * 3 * is_own.sum())
        return np.array(gaps)

    # Its scales of time

    @property
    def has_fixed_times(self) -> bool:
        laws = self._process.laws
        return any(time.value < np.inf for clock in self._table.running_clocks for _, time in laws[clock].atoms)

    @cached_property
    def ticks(self) -> TickGraph:
        return TickGraph(with_waits(self._table), self._process.laws)

    def edges(self, horizon: float) -> Sequence[float]:
        return [*self.breaks, *(self.ticks.instants(horizon) if self.has_fixed_times else ())]

    @cached_property
    def breaks(self) -> list[float]:
        """The fixed times, and the ends of the other laws' ranges."""
        return clock_times(self._table, lambda clock: self._process.laws[clock].breaks())

    @cached_property
    def scales(self) -> list[float]:
        """Times that span those in which something happens."""
        rates = self._table.weights[self._table.clock == 0]
        waits = [1 / rates.max(), _LONG_WAIT / rates.min()] if len(rates) else []
        return [*waits, *clock_times(self._table, lambda clock: _marks(self._process.laws[clock]))]

    @cached_property
    def last_change_of_phase(self) -> float:
        """About the longest wait for a random arrow that starts a cycle of fixed times anew, or 0 if there is none."""
        table, laws = self._table, self._process.laws
        is_fixed = table.on_clocks(clock for clock in table.running_clocks if laws[clock].atoms)
        links = link_matrix(len(table.states), table.source[is_fixed], table.target[is_fixed])
        cycles = csgraph.connected_components(links, connection="strong")[1]
        on_cycle = is_fixed & (cycles[table.source] == cycles[table.target])
        periodic, waits = {table.clocks[clock] for clock in table.clock[on_cycle]}, [0.0]
        for arrow in table.transitions:
            if arrow.speed and periodic & (table.speeds[arrow.target].keys() - table.kept(arrow)):
                parts = laws[arrow.clock].parts if arrow.clock else ()
                waits += [float(part.isf(_IN_TAIL)) / arrow.speed for _, part in parts]
                waits += [] if arrow.clock else [_LONG_WAIT / arrow.weight]
        return max(waits)

    @cached_property
    def settling_time(self) -> float:
        """About the longest time that it takes to come to the states that it never leaves.

        A long row of states, or a rare way out of a loop, makes that far longer than any law or rate shows. The ratio
        E[T^2] / E[T] is that of the slowest way, even if few runs take it.
        """
        if self._single_life or (subject := self._settling) is None:
            return 0.0
        with suppress(NumericError):  # a heavy tail, which the integrals follow by themselves
            first, second = partial_moment(self._process, subject, lift(np.array([1, 2]))).value
            if first > 0 and second < np.inf:
                return _SETTLING * float(second / first)
        return 0.0

    @property
    def _settling(self) -> Subject | None:
        is_final = closed_classes(len(self._classes), self._table.source, self._table.target) >= 0
        return None if is_final.all() else Subject(states=StateVector(is_final), includes_start=True)


class StoppedUnit(Unit):
    """A subsystem up to the first occurrence of a subject. It is in class 0 before that, and then in class 1."""

    def __init__(self, process: ClockProcess, subject: Subject, *, by_engines: bool = False) -> None:
        super().__init__(process, [0] * len(process.table.states) + [1], by_engines=by_engines)
        self._subject = subject

    @cached_property
    def _table(self) -> TransitionTable[float]:
        table = self._process.table.about(self._subject, stop=True)
        return table.keeping(table.weights != 0)

    @cached_property
    def _plain(self) -> PlainUnit | None:
        """Of the plain forms, only a single life is sure to have no occurrence at time 0."""
        return plain if (plain := super()._plain) and plain.life else None

    def _own_query(self, task: Task, horizon: float) -> Query:
        return Query(self._subject, Watch.FIRST, Task.TRANSIENT, horizon)

    def _solved_probabilities(self, times: np.ndarray) -> Approx:
        occurred = cdf(self._process, self._subject, lift(times))  # whose two words keep the digits of the survival
        return clipped(stacked([1 - occurred, occurred]))

    def times_in_classes(self, times: np.ndarray) -> None:
        """Its probabilities are monotone."""

    def moves(self, move: ClassMove, times: np.ndarray) -> Approx:
        return self.probabilities(times)[1]

    def density(self, move: ClassMove, times: np.ndarray) -> Approx:
        return pdf(self._process, self._subject, lift(times))

    @cached_property
    def period(self) -> None:
        """Its probabilities are monotone."""

    def shares(self) -> Approx:
        if self._single_life:
            return super().shares()
        ever = reach(self._process, self._subject)
        if ever.value > 1 - _LEAST_REST and np.isfinite(mean(self._process, self._subject).value):
            ever = lift(1.0)
        return clipped(stacked([1 - ever, ever], (1,)))

    def lasting_classes(self) -> np.ndarray:
        shares = self.shares()
        return shares.value + shares.error > 0  # the engines give what is certain or impossible with no error

    @property
    def _settling(self) -> Subject:
        return self._subject


def _marks(law: Distribution) -> list[float | np.ndarray]:
    """Return a law's breaks, and some of its quantiles."""
    quantiles = (time for _, part in law.parts for time in (part.ppf(_IN_TAIL), part.ppf(0.5), part.isf(_IN_TAIL)))
    return [*law.breaks(), *quantiles]
