"""What the experiments for one statistic of a rare subject share.

Ordinary runs do not earn anything themselves. Their paths are cut into excursions wherever they are at home, and a
random sample of these is followed by splitting. A trial finds the home, and the least weight that is worth following.
"""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from flowgraph.errors import SolveError
from flowgraph.numeric.engines.questions import Watch
from flowgraph.simulation.averages import Averages, Columns
from flowgraph.simulation.experiment import Experiment, Reading, TooRare, mean_reading
from flowgraph.simulation.rare.distance import Distances, distances_of
from flowgraph.simulation.rare.forcing import draw_lives, is_instant, waits
from flowgraph.simulation.rare.levels import Levels
from flowgraph.simulation.rare.splitting import Harvest, Particles, Splitting, Stride
from flowgraph.simulation.runs import Runs
from flowgraph.simulation.settling import not_settling
from flowgraph.simulation.simulable import Simulable
from flowgraph.simulation.statistics import (
    Occupancy,
    RewardRate,
    RunQuery,
    Statistic,
    Tally,
    TotalReward,
)
from flowgraph.simulation.timing import FOREVER

_FEWEST_EFFECTIVE_RUNS = 50  # the sums of weights are skewed, so they need more than a count does to be near normal
_SIZES = (32, 500)  # of a batch; the most keeps a level's runs in the cache, and the least lets a level be crossed
_LEVELS_IN_MEMORY = 4  # a batch is so many times smaller than one of plain runs
PICKS = 8  # of each ordinary run's moves, at which an excursion may begin
_SLACK = 10  # how much more a run may yet earn than any has in one step
_MOST_TRIAL_WORK = 4e8  # events of a flat model, which is about 20 seconds
_LONGER_THAN_TRIAL = 5
_RARE_WEIGHT = 1e-3  # in a mixture; a rarer case is seldom drawn by any of a level's runs

IsHome = Callable[[Runs], np.ndarray]


class RareExperiment(Experiment[Statistic]):
    """The first amount that a subclass scores is that of the subject."""

    _amounts = 1
    _trial_slack: float = _SLACK
    _edges: Sequence[float] = (FOREVER,)
    _gap: int  # the moves for each one that is picked

    def __init__(self, system: Simulable, queries: Sequence[RunQuery[Statistic]], rng: np.random.Generator) -> None:
        super().__init__(system, queries, rng)
        self._query = queries[0]
        self._plan(system, rng)
        size = self.batch_size(system)
        samples, _ = self._starts(self._runs(system, rng, size, is_trial=True), lambda runs: ~is_instant(runs))
        if not len(samples.roots):
            raise not_settling()
        _refuse_rare_jumps(samples.runs, self._distances(samples.runs))
        stays = np.minimum(waits(samples.runs).min(axis=1), self._edges[-1] - samples.runs.head["now"])
        times = samples.weights * np.where(stays < math.sqrt(FOREVER), stays, 0.0)
        self._levels = Levels(self._distances(samples.runs), samples.runs, times if times.any() else samples.weights)

        def lightest(harvest: Harvest) -> float:
            return harvest.telling_weight / self._trial_slack

        harvest, _ = self._split(system, self._runs(system, rng, size, is_trial=True), lightest, _MOST_TRIAL_WORK)
        if not harvest.sizes[0].any():
            raise TooRare("it finds no way there")
        self._lightest = harvest.telling_weight / _SLACK
        self.events_per_run = harvest.work / size

    @abstractmethod
    def _plan(self, system: Simulable, rng: np.random.Generator) -> None:
        """Set the edges and the gap, by trial runs."""

    @abstractmethod
    def _starts(self, runs: Runs, is_home: IsHome) -> tuple[Particles, Columns]:
        """Take new ordinary runs to their end. Return the starts of the excursions, and what else the runs report."""

    @abstractmethod
    def _score(self, system: Simulable, step: Stride) -> tuple[np.ndarray, np.ndarray]:
        """See `Scoring`."""

    def batch_size(self, system: Simulable) -> int:
        return int(np.clip(system.most_runs // _LEVELS_IN_MEMORY, *_SIZES))

    def _runs(self, system: Simulable, rng: np.random.Generator, size: int, *, is_trial: bool = False) -> Runs:
        statistic, subject = self._query.statistic, self._query.subject
        reward = statistic.reward if isinstance(statistic, TotalReward | RewardRate) else Watch.EVERY
        discount = statistic.discount if isinstance(statistic, TotalReward) else 0.0
        tally = Tally(subject, None if isinstance(statistic, Occupancy) else reward, discount)
        runs = system.runs(rng, size, [tally], self._query, is_trial)
        draw_lives(runs)
        return runs

    def _distances(self, runs: Runs) -> Distances:
        return distances_of(runs.layout, self._query.subject, self._query.until)

    def _split(
        self, system: Simulable, runs: Runs, lightest: Callable[[Harvest], float], most_work: float
    ) -> tuple[Harvest, Columns]:
        distances, size = self._distances(runs), len(runs.head)
        starts, columns = self._starts(runs, lambda some: self._levels.standing(distances, some).is_home)
        score = partial(self._score, system)
        splitting = Splitting(distances, self._levels, self._edges, score, size, lightest, most_work)
        harvest = splitting.follow(starts, self._amounts)
        harvest.moves, harvest.work = harvest.moves + runs.events, harvest.work + runs.events * system.event_cost
        return harvest, columns

    def batch(self, system: Simulable, rng: np.random.Generator, size: int) -> tuple[Columns, int]:
        most_work = _LONGER_THAN_TRIAL * _MOST_TRIAL_WORK
        harvest, columns = self._split(system, self._runs(system, rng, size), lambda _: self._lightest, most_work)
        columns |= {self._query: harvest.sums[0], (self._query, "size"): harvest.sizes[0]}
        columns |= dict(enumerate(harvest.sums[1:], 1))
        return columns | {"work": np.full(size, harvest.work / size)}, harvest.moves

    @abstractmethod
    def read(self, system: Simulable, query: RunQuery[Statistic], averages: Averages) -> Reading: ...

    def effective_runs(self, averages: Averages) -> float:
        """Return how many runs make up the amount that rests on the fewest."""
        return min(map(averages.effective_runs, [(self._query, "size"), *range(1, self._amounts)]))

    def _reading(self, system: Simulable, averages: Averages) -> Reading:
        if (effective := self.effective_runs(averages)) < _FEWEST_EFFECTIVE_RUNS:
            raise TooRare(f"only {round(effective)} of its {averages.runs:,} runs bear on it")
        return mean_reading(system, self._query, averages)

    def _pick(self, runs: Runs, blocks: np.ndarray) -> None:
        """Have each run pause after a random one of the moves in its block."""
        runs.head["last_event"] = blocks * self._gap + runs.rng.integers(1, self._gap + 1, len(blocks))


def _refuse_rare_jumps(runs: Runs, distances: Distances) -> None:
    """Refuse a law whose survival has a jump that is seldom taken or seldom passed, since neither can be forced."""
    for law in (runs.tables.laws[k] for k in np.unique(runs.tables.slot_laws[has_age(runs, distances)])):
        if law and law.has_atoms and law.least_weight < _RARE_WEIGHT:
            raise SolveError(f"{law.name} mixes a fixed time with a rare case, which needs an arrow of its own")


def particles_of(runs: Runs, chosen: np.ndarray, is_home: IsHome | None, weight: float, phase: int = 0) -> Particles:
    """Return copies of the chosen runs that have not ended, and that are at home if that is asked."""
    roots = np.flatnonzero(chosen & ~runs.head["has_ended"])
    if is_home and len(roots):
        roots = roots[is_home(runs.take(roots))]
    return Particles(runs.take(roots), np.full(len(roots), float(weight)), roots, np.full(len(roots), phase))


def joined(groups: Sequence[Particles]) -> Particles:
    runs, *columns = zip(*groups)
    return Particles(runs[0].joined(runs[1:]), *map(np.concatenate, columns))


def has_age(runs: Runs, distances: Distances) -> np.ndarray:
    """Whether each slot's clock has memory, and bears on the subject."""
    return runs.arrays.laws["has_memory"][runs.tables.slot_laws] & distances.copy_matters[runs.tables.slot_owners]
