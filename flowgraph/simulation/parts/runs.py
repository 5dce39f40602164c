"""Many runs of a system of parts, which take their steps together.

A step lets one clock run out, and then makes moves until no `now` arrow is left. Only then are sets of states judged.
A run is a path of a generalized semi-Markov process (Glynn, A GSMP formalism for discrete event systems, 1989).
"""

import copy
from collections.abc import Callable, Sequence

import numpy as np

from flowgraph.numeric.engines.questions import Watch
from flowgraph.simulation.parts.layout import RATES, Layout
from flowgraph.simulation.parts.plant import Plant, Taken
from flowgraph.simulation.simulable import Tally, no_density, too_long
from flowgraph.simulation.statistics import NamedSubject
from flowgraph.simulation.timing import SAME_INSTANT, discounted_length

MOST_TRIAL_STEPS = 40_000  # about ten seconds, so that a hopeless case is refused early
MOST_STEPS = 800_000  # 20 times that, since the longest of many runs is far longer than that of a trial
MOST_AT_ONCE = 10_000  # moves in one instant, besides those of each copy; more are taken for a cycle
_AT_ONCE_PER_COPY = 4


class PartRuns:
    """Runs that add up the tallies as they go, and end at the first occurrence of any of `ends`."""

    def __init__(
        self,
        layout: Layout,
        rng: np.random.Generator,
        size: int,
        tallies: Sequence[Tally] = (),
        ends: Sequence[NamedSubject] = (),
        *,
        is_trial: bool = False,
    ) -> None:
        self._layout, self._rng, self._tallies, self._ends = layout, rng, tallies, ends
        self.plant = Plant(layout, rng, size)
        subjects = dict.fromkeys([*(tally.subject for tally in tallies), *ends])
        self._is_hit = {x: np.array([a.event in x.events for a in layout.arrows], bool) for x in subjects if x.events}
        self._terms = {subject: layout.level(subject) for subject in subjects if not subject.events}
        self._levels = {subject: np.zeros(size) for subject in subjects}  # in each run, when they were last judged
        self._totals, self._has_ended = np.zeros((len(tallies), size)), np.zeros(size, bool)
        self._most_steps, self._steps = MOST_TRIAL_STEPS if is_trial else MOST_STEPS, 0
        self._most_at_once = MOST_AT_ONCE + _AT_ONCE_PER_COPY * layout.copies
        self._timeless_steps = np.zeros(size, int)
        self.events = 0
        self.observer: Callable[[Taken], None] | None = None  # is told of each move
        self._complete(np.arange(size), self.plant.next_at_once(np.arange(size)), is_start=True)

    @property
    def totals(self) -> np.ndarray:
        return self._totals.copy()

    def level(self, subject: NamedSubject) -> np.ndarray:
        levels = self._layout.level(subject)(self.plant.values)
        return self._check_levels(subject, levels, np.arange(len(levels)))

    def advance(self, until: float | np.ndarray) -> None:
        """Take each run through all its events up to and at this time."""
        plant = self.plant
        limits, runs = np.broadcast_to(until, plant.now.shape), np.flatnonzero(~self._has_ended)
        while len(runs):
            then, slots = plant.next_expiry(runs)
            now, limit = plant.now[runs], limits[runs]
            goes_on = then <= limit * (1 + SAME_INSTANT)
            then = np.where(goes_on, then, np.maximum(now, limit))
            for total, (subject, reward, discount) in zip(self._totals, self._tallies):
                if reward is Watch.INSIDE:
                    length = discounted_length(now, then - now, discount * self._layout.unit)
                    total[runs] += self._levels[subject][runs] * length
            plant.now[runs] = then
            self._timeless_steps[runs] = (self._timeless_steps[runs] + 1) * ((then == now) & goes_on)
            runs = runs[goes_on]
            if len(runs):
                leaders = plant.expire(slots[goes_on])
                self._check_progress(runs, leaders)
                self._complete(runs, leaders)
                runs = runs[~self._has_ended[runs]]

    def _complete(self, runs: np.ndarray, leaders: Taken, *, is_start: bool = False) -> None:
        """Make these moves and all that follow at once, and then judge the sets of states."""
        plant, copies, moves = self.plant, self._layout.copies, 0
        is_counted = ~self._has_ended[runs]
        while len(leaders.cells):
            if (moves := moves + 1) > self._most_at_once:
                what = f"a cycle of 'now' arrows is not left in {self._most_at_once:,} moves"
                hint = "give one of them a condition that ends it, or a time"
                raise plant.fault(leaders.cells[0] // copies, leaders.arrows[0], what, hint)
            taken = plant.move(leaders)
            self.events += len(leaders.cells)
            if self.observer:
                self.observer(taken)
            hits = [(subject, taken.cells[is_hit[taken.arrows]] // copies) for subject, is_hit in self._is_hit.items()]
            self._note([(subject, hit[~self._has_ended[hit]]) for subject, hit in hits])
            leaders = plant.next_at_once(leaders.cells // copies)

        entries, states = [], plant.values.take(runs, axis=1)
        for subject, term in self._terms.items():
            levels = self._check_levels(subject, term(states), runs)
            if not subject.is_reward and (subject.includes_start or not is_start):
                entries.append((subject, runs[(levels > self._levels[subject][runs]) & is_counted]))
            self._levels[subject][runs] = levels
        self._note(entries)

    def _note(self, occurrences: Sequence[tuple[NamedSubject, np.ndarray]]) -> None:
        """Count each subject's occurrences in these runs, which may be listed more than once."""
        for subject, runs in occurrences:
            for total, tally in zip(self._totals, self._tallies):
                if tally.reward is Watch.EVERY and tally.subject == subject:
                    np.add.at(total, runs, np.exp(-tally.discount * self._layout.unit * self.plant.now[runs]))
            if subject in self._ends:
                self._has_ended[runs] = True

    def _check_levels(self, subject: NamedSubject, levels: np.ndarray, runs: np.ndarray) -> np.ndarray:
        if not np.isfinite(levels).all():
            raise self.plant.fault(runs[np.isfinite(levels).argmin()], None, f"{subject.text} has no finite value")
        return levels.copy()

    def _check_progress(self, runs: np.ndarray, leaders: Taken) -> None:
        stuck = self._timeless_steps[runs].argmax()
        if self._timeless_steps[runs[stuck]] > self._most_at_once:
            hint = "give one of its clocks a time above 0"
            raise self.plant.fault(runs[stuck], leaders.arrows[stuck], "a cycle takes no time, and is not left", hint)
        self._steps += 1
        if self._steps > self._most_steps:
            slowest = runs[self.plant.now[runs].argmin()]
            state = self._layout.state_name(self.plant.values[:, slowest])
            raise too_long(self._most_steps, state, self.plant.now[slowest] * self._layout.unit)


class PartPassages(PartRuns):
    """Runs whose one tally counts the subject at which they end."""

    @property
    def times(self) -> np.ndarray:
        return np.where(self._totals[0] > 0, self.plant.now, np.inf)

    def hazard(self, measure: str) -> np.ndarray:
        """Return each run's total hazard if a clock, drawn by its share of that, would now bring the event; else 0."""
        layout, clocks = self._layout, self.plant.clocks
        for clock in layout.clocks:
            if clock.has_atoms:
                raise no_density(measure, clock.name, "may bring")
        hazards = np.zeros(len(clocks.speed))
        (ticking,) = ((clocks.speed > 0) & ~self._has_ended.repeat(clocks.per_run)).nonzero()
        kinds = layout.clock_of_slot[ticking % max(clocks.per_run, 1)]
        for kind in np.unique(kinds):
            slots = ticking[kinds == kind]
            own = layout.unit if kind == RATES else layout.clocks[kind].hazard(clocks.ages(slots))
            hazards[slots] = own * clocks.speed[slots]
        by_run = hazards.reshape(len(self._has_ended), -1)
        total = by_run.sum(axis=1)
        (runs,) = total.nonzero()
        reach = by_run[runs].cumsum(axis=1)
        chosen = (reach <= self._rng.random((len(runs), 1)) * reach[:, -1:]).sum(axis=1)
        trial = copy.deepcopy(self, {id(layout): layout, id(self._rng): self._rng})
        trial._complete(runs, trial.plant.expire(runs * clocks.per_run + chosen))
        return total * (trial._totals[0] > 0)
