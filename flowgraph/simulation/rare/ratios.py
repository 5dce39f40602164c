"""Rare statistics that no single run lasts long enough to show, as ratios of means over one excursion.

    long-run rate = reward / length,   mean time = length / P(the subject occurs)

These are the ratios of regenerative simulation. They hold also where the clocks' ages at home differ, once the ordinary
runs have settled (recurrent multilevel splitting, by Bisewski, Crommelin and Mandjes). The runs settle for a number of
moves, not for a time, since a rare stay may be very long. The test of that is a heuristic.
"""

import math
from dataclasses import replace

import numpy as np

from flowgraph.errors import SolveError
from flowgraph.numeric.engines.questions import Watch
from flowgraph.simulation.averages import Averages, Columns
from flowgraph.simulation.experiment import TRIAL_RUNS, Reading
from flowgraph.simulation.rare.distance import Distances
from flowgraph.simulation.rare.experiment import PICKS, IsHome, RareExperiment, has_age, joined, particles_of
from flowgraph.simulation.rare.splitting import Particles, Stride
from flowgraph.simulation.runs import Runs
from flowgraph.simulation.settling import not_settling
from flowgraph.simulation.simulable import Simulable
from flowgraph.simulation.statistics import (
    PassageExpectation,
    PassageMoment,
    RewardRate,
    RunQuery,
    Statistic,
)
from flowgraph.simulation.timing import FOREVER

_TRIAL_SLACK = 1e9  # the trial looks much further, for a stay that is as long as it is unlikely

# Settling
_FIRST_MOVES, _MOST_MOVES = 16, 2**14  # in a stretch
_NOISE = 4.0  # standard errors
_OLD_RUNS = 1 / 32  # the share of the runs in which a clock may outlast a stretch
_WARM_UP, _MEASURED = 3, 2  # stretches; the correlation over one is below 1/4, so that over three is below 2%


class RareRatio(RareExperiment):
    """A long-run rate, the mean time to the subject, or the probability that it comes before another rare end.

    The second amount is the time, or for that probability the ends of all kinds.
    """

    _amounts = 2
    _trial_slack = _TRIAL_SLACK

    def _plan(self, system: Simulable, rng: np.random.Generator) -> None:
        """Double a stretch of moves until the runs' clocks, states and variables no longer tell of its beginning."""
        self._is_race = isinstance(self._query.statistic, PassageExpectation)
        if not self._is_race:
            system.check_tails(self._query, 1)
        runs = self._runs(system, rng, TRIAL_RUNS, is_trial=True)
        distances, moves = self._distances(runs), _FIRST_MOVES
        is_aging, before = has_age(runs, distances), _features(runs, distances)
        while moves <= _MOST_MOVES:
            began = runs.arrays.head["now"].copy()
            self._go_on(runs, 2 * moves + rng.integers(moves // 2, size=TRIAL_RUNS))  # at random, in case of a period
            clocks, after = runs.arrays.clocks, _features(runs, distances)
            is_old = (is_aging & (clocks["speed"] > 0) & (clocks["started"] <= began)).any(axis=1)
            is_alive = ~self._has_stopped(runs)
            if is_old[is_alive].mean() <= _OLD_RUNS and _are_unrelated(before[:, is_alive], after[:, is_alive]):
                self._gap = _MEASURED * moves // PICKS
                return
            before, moves = after, 2 * moves
        raise not_settling()

    def _go_on(self, runs: Runs, moves: np.ndarray) -> None:
        runs.head["last_event"] = moves
        runs.advance(FOREVER)
        self._has_stopped(runs)

    def _has_stopped(self, runs: Runs) -> np.ndarray:
        """Whether each run has ended or come to rest. Only a probability can allow for that, unless it is a hit."""
        has_stopped = runs.head["has_ended"] | (runs.head["now"] >= FOREVER)
        if not self._is_race and (has_stopped & ~(runs.head["has_ended"] & (runs.totals[0] > 0))).any():
            raise SolveError("a run can fall into states that it never leaves")
        return has_stopped

    def _starts(self, runs: Runs, is_home: IsHome) -> tuple[Particles, Columns]:
        first, everyone = PICKS * _WARM_UP // _MEASURED, np.ones(len(runs.head), bool)
        self._go_on(runs, everyone * first * self._gap)
        so_far = runs.totals[0] if self._is_race else runs.head["now"].copy()
        columns: Columns = {"warm-up": so_far, "goes on": ~self._has_stopped(runs)}
        groups = []
        for block in range(first, first + PICKS):
            self._pick(runs, everyone * block)
            self._go_on(runs, runs.head["last_event"])
            groups.append(particles_of(runs, ~self._has_stopped(runs), is_home, 1))
        return joined(groups), columns

    def _score(self, system: Simulable, step: Stride) -> tuple[np.ndarray, np.ndarray]:
        has_stopped = self._has_stopped(step.runs)
        return np.array([step.runs.totals[0], has_stopped if self._is_race else step.lengths]), has_stopped

    def read(self, system: Simulable, query: RunQuery[Statistic], averages: Averages) -> Reading:
        reading, length = self._reading(system, averages), averages[1]
        if isinstance(query.statistic, PassageMoment):
            system.check_finite(query, averages.runs)
            time = (averages["warm-up"] + averages["goes on"] * length / reading.quantity) * system.unit
            return replace(reading, quantity=time, unseen=time.value * reading.unseen / reading.quantity.value)
        rate = replace(reading, quantity=reading.quantity / length, unseen=reading.unseen / length.value)
        if self._is_race:
            return replace(rate, quantity=averages["warm-up"] + averages["goes on"] * rate.quantity)
        return rate if query.statistic == RewardRate(Watch.INSIDE) else rate.scaled(1 / system.unit)


def _features(runs: Runs, distances: Distances) -> np.ndarray:
    """Return the copies in each state, the variables and the ages that matter, in the shape (features, runs)."""
    states, size = runs.arrays.positions["state"][:, distances.copy_matters], len(runs.head)
    counts = np.bincount((states * size + np.arange(size)[:, None]).ravel(), minlength=len(runs.layout.states) * size)
    ages = runs.ages().T[has_age(runs, distances)]
    return np.vstack([counts.reshape(-1, size), *map(runs.value, distances.variables), ages])


def _are_unrelated(before: np.ndarray, after: np.ndarray) -> bool:
    """Whether two samples of the same runs agree in their means and show no correlation, as far as noise tells."""
    changes = after - before
    products = (before - before.mean(axis=1, keepdims=True)) * (after - after.mean(axis=1, keepdims=True))
    means = np.array([changes.mean(axis=1), products.mean(axis=1).clip(0)])
    errors = np.array([changes.std(axis=1), products.std(axis=1)]) / math.sqrt(before.shape[1])
    return bool((abs(means) <= _NOISE * errors).all())
