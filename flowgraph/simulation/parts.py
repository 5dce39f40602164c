"""A system of parts as the experiments see it, and the trial runs that find its settling time."""

import math
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from functools import cache, cached_property
from operator import attrgetter

import numpy as np

from flowgraph.language.declarations import Trigger
from flowgraph.numeric.engines.questions import Watch
from flowgraph.simulation.experiment import TRIAL_RUNS
from flowgraph.simulation.kernel.records import NONE
from flowgraph.simulation.layout import Layout, weight_of
from flowgraph.simulation.refusals import TooLong, may_be_infinite, tail_too_long
from flowgraph.simulation.runs import Runs, tables_of
from flowgraph.simulation.settling import (
    FASTEST,
    UNSEEN_EXPIRIES,
    TrialStretch,
    has_settled,
    settling_time,
)
from flowgraph.simulation.simulable import trivial_value
from flowgraph.simulation.statistics import (
    IntervalRisk,
    NamedSubject,
    Occupancy,
    PassageStatistic,
    RewardRate,
    RunQuery,
    Statistic,
    Tally,
    TotalReward,
)
from flowgraph.simulation.timing import POWER_ROUNDING

_BATCH_BYTES = 2**24  # of the runs' states; a large plant thus has enough batches to share among workers
_FEWEST_IN_BATCH = 16
_EVENT_COST = 2.0  # events of a flat model, as measured

_SAMPLES = 8  # of each run in each stretch; over all runs, they give a time in a state to a few per cent
_MISSED_MOVES = 8  # a move that should have come this often, and never did, has ceased: noise explains 3 in 10,000


class PartsModel:
    """A `Simulable` with no list of states. Only a run that comes to rest can show that something never happens."""

    has_several_classes = False

    def __init__(self, layout: Layout) -> None:
        self.layout, self.unit, self.event_cost = layout, layout.unit, _EVENT_COST
        self.is_random = any(clock.is_random for clock in layout.clocks.values()) or any(
            arrow.trigger is Trigger.RATE or arrow.probability != 1 for arrow in layout.arrows
        )
        self._has_now = any(arrow.trigger is Trigger.NOW for arrow in layout.arrows)
        self._has_zero_times = any(clock.may_take_no_time for clock in layout.clocks.values())
        self.may_take_no_time = self._has_now or self._has_zero_times

    @cached_property
    def most_runs(self) -> int:
        size = sum(row.nbytes for row in tables_of(self.layout, (), ()).start.values())
        return max(_BATCH_BYTES // size, _FEWEST_IN_BATCH)

    def known_value(self, query: RunQuery[Statistic]) -> float | None:
        subject = query.subject
        occurs_at_start = subject.includes_start and bool(self._level_at_start(subject))
        if (value := trivial_value(query.statistic, occurs_at_start, self.may_take_no_time)) is not None:
            if self.may_take_no_time and isinstance(query.statistic, IntervalRisk):
                self._look_for_cycles(query.statistic.age)
            return value
        match query.statistic:
            case Occupancy() | RewardRate(Watch.INSIDE) if subject.level is not None and subject.level.is_Number:
                return float(subject.level)
            case Occupancy(0.0):
                return self._level_at_start(subject)
        return None

    def _level_at_start(self, subject: NamedSubject) -> float | None:
        """Return the subject's level at time 0, unless something random happens at that instant."""
        at_once = (arrow for arrow in self.layout.arrows if arrow.trigger in (Trigger.NOW, Trigger.ON))
        if self._has_zero_times or (self._has_now and any(arrow.probability != 1 for arrow in at_once)):
            return None
        runs = Runs(self.layout, np.random.default_rng(0), 1, [Tally(subject, None)])
        runs.advance(0.0)
        return float(runs.level(subject)[0])

    def _look_for_cycles(self, time: float) -> None:
        """Raise the fault, if trial runs get into a cycle that takes no time before they reach this time."""
        runs = Runs(self.layout, np.random.default_rng(0), TRIAL_RUNS, is_trial=True)
        with suppress(TooLong):
            if time < math.inf:
                runs.advance(time / self.unit)
            else:
                self.settling_time(runs.rng)

    def ends(self, query: RunQuery[Statistic], tallies: Sequence[Tally]) -> list[NamedSubject]:
        """Return the subjects at whose first occurrence the query's runs end."""
        ends = [query.subject] if isinstance(query.statistic, PassageStatistic) else []
        return [*ends, query.until] if query.until else ends

    def runs(
        self, rng: np.random.Generator, size: int, tallies: Sequence[Tally], query: RunQuery[Statistic], is_trial: bool
    ) -> Runs:
        return Runs(self.layout, rng, size, tallies, self.ends(query, tallies), is_trial=is_trial)

    def hazard(self, runs: Runs, query: RunQuery[Statistic]) -> np.ndarray:
        return runs.hazard(query.measure)

    def settling_time(self, rng: np.random.Generator) -> tuple[float, float]:
        return settling_time(PartsTrial(self.layout, rng))

    def check_finite(self, query: RunQuery[Statistic], runs: int) -> None:
        if isinstance(query.statistic, TotalReward) and query.statistic.reward is Watch.EVERY:
            return
        for clock in self.layout.clocks.values():
            if 0 < clock.defect < 1:
                raise may_be_infinite(query, runs, f"the clock {clock.name} may never run out")

    def check_tails(self, query: RunQuery[Statistic], order: float) -> None:
        """Refuse the moment if any clock has a long tail, since it may be the only way out of some state."""
        for clock in self.layout.clocks.values():
            if clock.tail_power <= 2 * order + POWER_ROUNDING:
                raise tail_too_long(query, f"the clock {clock.name}")


class PartsTrial:
    """A `SettlingTrial`. Its counts and times are sums over all runs, from time 0.

    With no list of the whole's states, there is one chain for each part, on the states of one copy, and one for each
    variable, on the values that it took. The times in states come from samples at random instants.
    """

    def __init__(self, layout: Layout, rng: np.random.Generator) -> None:
        self._layout, self._rng, self._time = layout, rng, 0.0
        self._runs, arrows = Runs(layout, rng, TRIAL_RUNS, observer=self._observe, is_trial=True), len(layout.arrows)
        self._taken, self._times = np.zeros(arrows), np.zeros(len(layout.states))
        # The integrals of each arrow's weight: as it stands, and over the copies for which its condition holds
        self._weights, self._exposures = np.zeros(arrows), np.zeros(arrows)
        self._variables = list(layout.system.variables.values())
        self._changes: list[Counter[tuple[float, float]]] = [Counter() for _ in self._variables]
        self._holding: list[dict[float, float]] = [{} for _ in self._variables]
        self._runs.advance(0.0)
        rates = (self._runs.value(arrow.rate)[0] for arrow in layout.arrows if arrow.trigger is Trigger.RATE)
        self.scales: Sequence[float] = [
            *(clock.typical for clock in layout.clocks.values()),
            *(1 / (rate * layout.unit) for rate in rates if 0 < rate < math.inf),
        ]

    def _observe(self, notes: np.ndarray) -> None:
        self._taken += np.bincount(notes["arrow"][notes["variable"] == NONE], minlength=len(self._taken))
        changed = notes[["variable", "before", "after"]][notes["before"] != notes["after"]]
        for (variable, before, after), times in Counter(changed.tolist()).items():
            self._changes[variable][before, after] += times

    def advance(self, time: float) -> TrialStretch:
        began, events = self._time, self._runs.head["events"].copy()
        self._time, span = time, (time - began) / _SAMPLES
        self._earlier_arrows, self._earlier_times = (self._taken.copy(), self._exposures.copy()), self._times.copy()
        self._earlier_variables = [(own.copy(), held.copy()) for own, held in zip(self._changes, self._holding)]
        for sample in range(_SAMPLES):
            self._runs.advance(began + span * (sample + self._rng.random(TRIAL_RUNS)))
            self._sample(span)
        self._runs.advance(time)
        return stretch_of(self._runs, began, events)

    def _sample(self, span: float) -> None:
        layout, value = self._layout, cache(self._runs.value)
        cells = self._runs.arrays.positions["state"] * TRIAL_RUNS + np.arange(TRIAL_RUNS)[:, None]
        counts = np.bincount(cells.ravel(), minlength=len(layout.states) * TRIAL_RUNS).reshape(-1, TRIAL_RUNS)
        self._times += counts.sum(axis=1) * span
        weights, conditions = (
            np.reshape([value(term(arrow)) for arrow in layout.arrows], (-1, TRIAL_RUNS))
            for term in (weight_of, attrgetter("condition"))
        )
        weights = np.nan_to_num(weights, posinf=0.0).clip(0)
        self._weights += weights.sum(axis=1) * span
        self._exposures += (weights * conditions * counts[layout.source]).sum(axis=1) * span
        for variable, holding in zip(self._variables, self._holding):
            for held, runs in zip(*np.unique(value(variable.symbol), return_counts=True)):
                holding[held] = holding.get(held, 0.0) + runs * span

    def is_forgotten(self, time: float) -> bool:
        layout, shortest = self._layout, time / FASTEST
        expected = self._expected_moves(time)
        if (
            np.array([bool(arrow.updates) for arrow in layout.arrows], bool) & (expected > 0) & (self._taken == 0)
        ).any():
            return False  # nothing shows how long what it sets would last
        times = self._times[layout.source]
        rates = np.where(times > 0, expected / np.maximum(times, shortest), self._unvisited_rates(time)) * time
        taken, exposures = self._earlier_arrows
        is_waited_for = times > self._earlier_times[layout.source]
        is_blocked = is_waited_for & (self._exposures == exposures) & (self._taken == taken)
        rates[is_blocked | _has_ceased(taken, self._taken, exposures, self._exposures)] = 0.0
        starts = (start for owner, start in layout.starts.items() if layout.sizes[owner])
        if not all(has_settled(layout.source, layout.target, rates, len(layout.states), start) for start in starts):
            return False
        return all(self._variable_has_settled(index, time) for index in range(len(self._variables)))

    def _variable_has_settled(self, index: int, time: float) -> bool:
        first, changes, holding = self._variables[index].start, self._changes[index], self._holding[index]
        if not changes:
            return True
        values, ends = np.unique([(first, first), *changes], return_inverse=True)
        sources, targets = ends.reshape(-1, 2)[1:].T
        (earlier_moves, earlier_times), (moves, times) = (
            np.array([(seen[change], held.get(change[0], time / FASTEST)) for change in changes]).T
            for seen, held in (self._earlier_variables[index], (changes, holding))
        )
        rates = np.where(_has_ceased(earlier_moves, moves, earlier_times, times), 0.0, moves / times * time)
        return has_settled(sources, targets, rates, len(values), int(np.searchsorted(values, first)))

    def _expected_moves(self, time: float) -> np.ndarray:
        """Return how often each arrow was taken, or for one that never was, how often it might have been."""
        layout, expected = self._layout, self._taken.copy()
        unseen = [(k, layout.arrows[k]) for k in np.flatnonzero((self._taken == 0) & (self._exposures > 0))]
        for k, arrow in unseen:
            if arrow.trigger is Trigger.RATE:
                expected[k] = min(self._exposures[k] * layout.unit, UNSEEN_EXPIRIES)
            elif arrow.trigger is Trigger.AFTER:
                clock = layout.clocks[arrow.clock or ""]
                may_be_blocked = clock.shortest or clock.defect
                expected[k] = 0.0 if may_be_blocked else min(self._exposures[k] / clock.typical, UNSEEN_EXPIRIES)
        for k, arrow in unseen:
            if arrow.trigger is Trigger.ON:
                causes = sum(n for other, n in zip(layout.arrows, expected) if other.event in arrow.follows)
                expected[k] = min(self._exposures[k] * causes / (time * TRIAL_RUNS), UNSEEN_EXPIRIES)
        return expected

    def _unvisited_rates(self, time: float) -> np.ndarray:
        """Return a rate for each arrow, in case no sample met its state."""
        layout, rates = self._layout, self._weights / (time * TRIAL_RUNS)
        is_left = np.bincount(layout.source, self._taken, len(layout.states)) > 0
        for k, arrow in enumerate(layout.arrows):
            if self._taken[k] or (arrow.trigger is Trigger.NOW and not is_left[layout.source[k]]):
                rates[k] = max(self._taken[k], 1) * FASTEST / time
            elif arrow.trigger is Trigger.RATE:
                rates[k] *= layout.unit
            elif arrow.trigger is Trigger.AFTER:
                clock = layout.clocks[arrow.clock or ""]
                rates[k] *= (1 - clock.defect) / max(clock.typical, time / FASTEST)
            else:
                causes = sum(n for other, n in zip(layout.arrows, self._taken) if other.event in arrow.follows)
                rates[k] *= causes / (time * TRIAL_RUNS)
        return rates


def stretch_of(runs: Runs, began: float, earlier_events: np.ndarray) -> TrialStretch:
    """Return what the runs did since a time at which they had had so many events."""
    clocks = runs.arrays.clocks
    is_ticking = (clocks["speed"] > 0) & np.isfinite(clocks["left"])
    is_old = (clocks["started"] <= began) & runs.arrays.laws["has_memory"][clocks["law"]]
    return TrialStretch(
        runs.head["events"] - earlier_events, ~is_ticking.any(axis=1), bool((is_ticking & is_old).any())
    )


def _has_ceased(
    earlier_moves: np.ndarray, moves: np.ndarray, earlier_times: np.ndarray, times: np.ndarray
) -> np.ndarray:
    """Whether each move has stopped although runs still wait for it, as in a deadlock. All four count from time 0."""
    was_due = earlier_moves * (times - earlier_times) > _MISSED_MOVES * earlier_times
    return was_due & (moves == earlier_moves) & (earlier_times > 0)
