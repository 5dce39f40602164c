"""A system of parts as the experiments see it, and the trial runs that find its settling time."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from flowgraph.language.declarations import Trigger
from flowgraph.numeric.engines.questions import Watch
from flowgraph.simulation.experiment import TRIAL_RUNS
from flowgraph.simulation.parts.layout import Layout
from flowgraph.simulation.parts.plant import Taken
from flowgraph.simulation.parts.runs import PartPassages, PartRuns
from flowgraph.simulation.settling import (
    FASTEST,
    UNSEEN_EXPIRIES,
    TrialStretch,
    has_settled,
    settling_time,
)
from flowgraph.simulation.simulable import Tally, may_be_infinite, tail_too_long, trivial_value
from flowgraph.simulation.statistics import NamedSubject, Occupancy, RewardRate, RunQuery, Statistic, TotalReward
from flowgraph.simulation.timing import POWER_ROUNDING

_SLOTS_PER_BATCH = 1_000_000  # about 60 MB
_EVENT_COST = 8.0  # events of a flat model, as measured for small systems
_SLOTS_PER_COST = 25  # the search for the next clock adds one such event for so many clocks

_SAMPLES = 8  # of each run in each stretch; over all runs, they give a time in a state to a few per cent
_MISSED_MOVES = 8  # a move that should have come this often, and never did, has ceased: noise explains 3 in 10,000


class PartsModel:
    """A `Simulable` with no list of states. Only a run that comes to rest can show that something never happens."""

    has_several_classes = False

    def __init__(self, layout: Layout) -> None:
        self._layout, self.unit = layout, layout.unit
        self.is_random = any(clock.is_random for clock in layout.clocks) or any(
            arrow.trigger is Trigger.RATE or arrow.probability != 1 for arrow in layout.arrows
        )
        self.may_take_no_time = bool(layout.immediate) or any(clock.may_take_no_time for clock in layout.clocks)
        slots = len(layout.clock_of_slot)
        self.event_cost = _EVENT_COST + slots / _SLOTS_PER_COST + len(layout.varying)
        self.most_runs = max(_SLOTS_PER_BATCH // (slots + len(layout.terms) + len(layout.first_values)), TRIAL_RUNS)

    def known_value(self, query: RunQuery[Statistic]) -> float | None:
        subject = query.subject
        occurs_at_start = subject.includes_start and bool(self._level_at_start(subject))
        if (value := trivial_value(query.statistic, occurs_at_start, self.may_take_no_time)) is not None:
            return value
        match query.statistic:
            case Occupancy() | RewardRate(Watch.INSIDE) if subject.level is not None and subject.level.is_Number:
                return float(subject.level)
            case Occupancy(0.0):
                return self._level_at_start(subject)
        return None

    def _level_at_start(self, subject: NamedSubject) -> float | None:
        """Return the subject's level at time 0, unless something random happens at that instant."""
        layout = self._layout
        at_once = (arrow for arrow in layout.arrows if arrow.trigger in (Trigger.NOW, Trigger.ON))
        is_random = layout.immediate and any(arrow.probability != 1 for arrow in at_once)
        if is_random or any(clock.may_take_no_time for clock in layout.clocks):
            return None
        return float(PartRuns(layout, np.random.default_rng(0), 1).level(subject)[0])

    def runs(
        self, rng: np.random.Generator, size: int, tallies: Sequence[Tally], query: RunQuery[Statistic], is_trial: bool
    ) -> PartRuns:
        return PartRuns(self._layout, rng, size, tallies, [query.until] if query.until else [], is_trial=is_trial)

    def passages(self, rng: np.random.Generator, size: int, query: RunQuery[Statistic], is_trial: bool) -> PartPassages:
        ends = [query.subject, query.until] if query.until else [query.subject]
        return PartPassages(self._layout, rng, size, [Tally(query.subject, Watch.EVERY)], ends, is_trial=is_trial)

    def settling_time(self, rng: np.random.Generator) -> tuple[float, float]:
        return settling_time(PartsTrial(self._layout, rng))

    def check_finite(self, query: RunQuery[Statistic], runs: int) -> None:
        if isinstance(query.statistic, TotalReward) and query.statistic.reward is Watch.EVERY:
            return
        for clock in self._layout.clocks:
            if 0 < clock.defect < 1:
                raise may_be_infinite(query, runs, f"the clock {clock.name} may never run out")

    def check_tails(self, query: RunQuery[Statistic], order: float) -> None:
        """Refuse the moment if any clock has a long tail, since it may be the only way out of some state."""
        for clock in self._layout.clocks:
            if clock.tail_power <= 2 * order + POWER_ROUNDING:
                raise tail_too_long(query, f"the clock {clock.name}")


class PartsTrial:
    """A `SettlingTrial`. Its counts and times are sums over all runs, from time 0.

    With no list of the whole's states, there is one chain for each part, on the states of one copy, and one for each
    variable, on the values that it took. The times in states come from samples at random instants.
    """

    def __init__(self, layout: Layout, rng: np.random.Generator) -> None:
        self._layout, self._rng, self._time = layout, rng, 0.0
        self._runs = PartRuns(layout, rng, TRIAL_RUNS, is_trial=True)
        self._runs.observer = self._observe
        self._plant, arrows = self._runs.plant, len(layout.arrows)
        self._events, self._taken, self._times = np.zeros(TRIAL_RUNS), np.zeros(arrows), np.zeros(len(layout.states))
        # The integrals of each arrow's weight: as it stands, and over the copies for which its condition holds
        self._weights, self._exposures = np.zeros(arrows), np.zeros(arrows)
        self._rows = list(layout.variable_rows.values())
        self._last = self._plant.values[self._rows]
        self._first = self._last[:, 0].copy()
        self._changes: list[Counter[tuple[float, float]]] = [Counter() for _ in self._rows]
        self._holding: list[dict[float, float]] = [{} for _ in self._rows]
        rates = self._plant.terms[layout.weight[layout.is_rate], 0] * layout.unit
        self.scales: Sequence[float] = [
            *(clock.typical for clock in layout.clocks),
            *1 / rates[(rates > 0) & np.isfinite(rates)],
        ]

    def _observe(self, taken: Taken) -> None:
        runs = taken.cells // self._layout.copies
        self._events[runs] += 1
        self._taken += np.bincount(taken.arrows, minlength=len(self._taken))
        for row, last, changes in zip(self._rows, self._last, self._changes):
            values = self._plant.values[row]
            (changed,) = (values != last).nonzero()
            changes.update(zip(last[changed].tolist(), values[changed].tolist()))
            last[changed] = values[changed]

    def advance(self, time: float) -> TrialStretch:
        began, clocks = self._time, self._plant.clocks
        self._events, self._time, span = np.zeros(TRIAL_RUNS), time, (time - began) / _SAMPLES
        self._earlier_arrows, self._earlier_times = (self._taken.copy(), self._exposures.copy()), self._times.copy()
        self._earlier_variables = [(own.copy(), held.copy()) for own, held in zip(self._changes, self._holding)]
        for sample in range(_SAMPLES):
            self._runs.advance(began + span * (sample + self._rng.random(TRIAL_RUNS)))
            self._sample(span)
        self._runs.advance(time)
        is_ticking = np.isfinite(clocks.due).reshape(TRIAL_RUNS, -1)
        has_memory = self._layout.has_memory[self._layout.clock_of_slot]
        is_old = (clocks.drawn_at <= began).reshape(TRIAL_RUNS, -1) & has_memory
        return TrialStretch(self._events, ~is_ticking.any(axis=1), bool((is_ticking & is_old).any()))

    def _sample(self, span: float) -> None:
        layout, values, terms = self._layout, self._plant.values, self._plant.terms
        self._times += values[: len(layout.states)].sum(axis=1) * span
        weights = np.nan_to_num(terms[layout.weight[:-1]], posinf=0.0).clip(0)
        self._weights += weights.sum(axis=1) * span
        self._exposures += (weights * terms[layout.condition[:-1]] * values[layout.source]).sum(axis=1) * span
        for row, holding in zip(self._rows, self._holding):
            for value, runs in zip(*np.unique(values[row], return_counts=True)):
                holding[value] = holding.get(value, 0.0) + runs * span

    def is_forgotten(self, time: float) -> bool:
        layout, shortest = self._layout, time / FASTEST
        expected = self._expected_moves(time)
        if (layout.sets & (expected > 0) & (self._taken == 0)).any():
            return False  # nothing shows how long what it sets would last
        times = self._times[layout.source]
        rates = np.where(times > 0, expected / np.maximum(times, shortest), self._unvisited_rates(time)) * time
        taken, exposures = self._earlier_arrows
        is_waited_for = times > self._earlier_times[layout.source]
        is_blocked = is_waited_for & (self._exposures == exposures) & (self._taken == taken)
        rates[is_blocked | _has_ceased(taken, self._taken, exposures, self._exposures)] = 0.0
        starts = (start for start in layout.starts if layout.first_values[start])
        if not all(has_settled(layout.source, layout.target, rates, len(layout.states), start) for start in starts):
            return False
        return all(self._variable_has_settled(index, time) for index in range(len(self._rows)))

    def _variable_has_settled(self, index: int, time: float) -> bool:
        first, changes, holding = self._first[index], self._changes[index], self._holding[index]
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
                clock = layout.clocks[layout.clock_index[arrow.clock]]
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
                clock = layout.clocks[layout.clock_index[arrow.clock]]
                rates[k] *= (1 - clock.defect) / max(clock.typical, time / FASTEST)
            else:
                causes = sum(n for other, n in zip(layout.arrows, self._taken) if other.event in arrow.follows)
                rates[k] *= causes / (time * TRIAL_RUNS)
        return rates


def _has_ceased(
    earlier_moves: np.ndarray, moves: np.ndarray, earlier_times: np.ndarray, times: np.ndarray
) -> np.ndarray:
    """Whether each move has stopped although runs still wait for it, as in a deadlock. All four count from time 0."""
    was_due = earlier_moves * (times - earlier_times) > _MISSED_MOVES * earlier_times
    return was_due & (moves == earlier_moves) & (earlier_times > 0)
