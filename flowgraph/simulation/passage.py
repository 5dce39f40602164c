"""Statistics of the time T to a first occurrence, from independent runs that end there.

    E[g(T)] = mean of g(T),   density at t = mean of the rate of occurrence at t, given the state and the ages

The density is thus estimated by conditional Monte Carlo (Asmussen and Glynn, Stochastic Simulation, chapter V).

A quantile takes fixed memory: trial runs place a grid about it, and all runs give the cdf F on that grid. Its error is

    estimate - quantile = (p - estimated F at the quantile) / density, to first order

by Bahadur's representation (A note on quantiles in large samples, 1966).

An array of times has one entry for each run, which is infinite where the subject did not occur.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from flowgraph.errors import SolveError
from flowgraph.numeric.engines.questions import Watch
from flowgraph.simulation.averages import Averages, Columns
from flowgraph.simulation.experiment import (
    FEWEST_EFFECTIVE_RUNS,
    TRIAL_RUNS,
    Experiment,
    Reading,
    mean_reading,
    too_rare,
)
from flowgraph.simulation.refusals import TooLong
from flowgraph.simulation.simulable import Simulable
from flowgraph.simulation.statistics import (
    PassageDensity,
    PassageExpectation,
    PassageMoment,
    PassageQuantile,
    PassageStatistic,
    PassageVariance,
    RunQuery,
    Statistic,
    Tally,
)
from flowgraph.simulation.timing import FOREVER

PassageQuery = RunQuery[PassageStatistic]

_NEGLIGIBLE_EXPONENT = 60.0  # exp(-60) is 1e-26, far below what any number of runs can resolve
_LEAST_EFFECTIVE_SHARE = 1 / 50  # a heuristic: a growing weight whose mean rests on fewer of the runs may have none

# Quantiles
_TRIAL_RUNS_BEYOND = 100  # trial runs on the rarer side of the quantile, which place it to a tenth of that side
_TRIAL_SIZES = (1024, 2**17)  # the least places a median to 2% in probability, and the most bounds the memory
_GRID_REACH = 8  # standard errors of the trial's rank on each side, which the quantile all but never leaves
_POINTS = 25  # two thirds of such a standard error apart, over which the cdf is nearly straight
_SLIVER = 1e-11  # more than the rounding in a sum of fixed times
_JUMP = 3 * _SLIVER  # the pair about a point is two slivers apart, and rounding may add to that
_REACH = 3.0  # standard errors of the cdf over which its slope is taken


def _reading_time(statistic: PassageStatistic) -> float:
    """Return the time at which the runs pause to be read, which is infinite if only their ends matter."""
    if isinstance(statistic, PassageDensity):
        return statistic.time
    return statistic.by if isinstance(statistic, PassageExpectation) else math.inf


def horizon_of(query: PassageQuery) -> float:
    """Return the time after which an occurrence makes no difference."""
    statistic = query.statistic
    if isinstance(statistic, PassageExpectation) and statistic.discount > 0:
        # A power moves the weight later, as the shape of a gamma law does.
        return min(statistic.by, _NEGLIGIBLE_EXPONENT * (1 + statistic.power) / statistic.discount)
    return _reading_time(statistic)


class PassageExperiment(Experiment[PassageStatistic]):
    """Runs that end at the first occurrence of the one subject of their queries."""

    def __init__(self, system: Simulable, queries: Sequence[PassageQuery], rng: np.random.Generator) -> None:
        super().__init__(system, queries, rng)
        levels = [query.statistic.p for query in queries if isinstance(query.statistic, PassageQuantile)]
        if 1 in levels:
            raise SolveError("runs cannot show the quantile for p = 1, which is the longest possible time")
        times, _, events = self._run(system, rng, TRIAL_RUNS // 2, is_trial=True)
        self.events_per_run = events / len(times)
        # Powers are taken about a typical time, so that they neither overflow nor cancel.
        self._centre = float(np.mean(times[np.isfinite(times)]) if np.isfinite(times).any() else 0.0) or 1.0
        if levels:
            size = int(np.clip(_TRIAL_RUNS_BEYOND / min(min(levels), 1 - max(levels)), *_TRIAL_SIZES))
            sizes = [min(system.most_runs, size - first) for first in range(0, size, system.most_runs)]
            times = np.concatenate([self._run(system, rng, size)[0] for size in sizes])
        self._grids = {p: _quantile_grid(p, times) for p in levels}

    def _run(
        self, system: Simulable, rng: np.random.Generator, size: int, *, is_trial: bool = False
    ) -> tuple[np.ndarray, Columns, int]:
        """Return the times of occurrence, the columns that are read on the way, and the number of events."""
        runs = system.runs(rng, size, [Tally(self._queries[0].subject, Watch.EVERY)], self._queries[0], is_trial)
        columns: Columns = {}
        for query in sorted(self._queries, key=horizon_of):
            try:
                runs.advance(min(horizon_of(query) / system.unit, FOREVER))
            except TooLong as error:
                error.hint = f"{self._queries[0].subject.text} is too rare to wait for, or may never occur; use solve"
                raise
            if isinstance(query.statistic, PassageDensity):
                columns[query] = system.hazard(runs, query) / system.unit
            elif _reading_time(query.statistic) < math.inf:
                columns[query] = np.isfinite(runs.times)
        return runs.times, columns, runs.events

    def batch(self, system: Simulable, rng: np.random.Generator, size: int) -> tuple[Columns, int]:
        times, columns, events = self._run(system, rng, size)
        occurs = np.isfinite(times)
        relative = np.where(occurs, times / self._centre, 0.0)
        columns["misses"] = ~occurs
        for query in self._queries:
            match query.statistic:
                case PassageExpectation(power, discount, by):
                    is_in_time = columns[query] if by < math.inf else occurs
                    weights = np.exp(-discount * system.unit * times) if discount else 1.0
                    if power:
                        weights = weights * relative**power
                    columns[query] = np.where(is_in_time, weights, 0.0)
                case PassageVariance():
                    columns |= {"offset": relative - 1, query: (relative - 1) ** 2}
                case PassageMoment(order):
                    columns[query] = relative**order
                case PassageQuantile(p):
                    columns |= {(query, k): times <= point for k, point in enumerate(self._grids[p])}
        return columns, events

    def read(self, system: Simulable, query: PassageQuery, averages: Averages) -> Reading | float:
        match query.statistic:
            case PassageMoment(order) | PassageVariance(order=order):
                return self._moment(system, query, order, averages)
            case PassageExpectation(power, discount):
                may_diverge = horizon_of(query) == math.inf and discount < 0
                if may_diverge and not averages.effective_runs(query) > _LEAST_EFFECTIVE_SHARE * averages.runs:
                    raise SolveError(f"at s = {discount:g}, a few long runs make up the transform, which may diverge")
                if horizon_of(query) == math.inf and power:
                    system.check_tails(query, power)
                return mean_reading(system, query, averages).scaled(self._scale(system, power))
            case PassageQuantile(p):
                found = _quantile_reading(query, p, self._grids[p], averages)
                return found.scaled(system.unit) if isinstance(found, Reading) else found
        return mean_reading(system, query, averages)

    def _scale(self, system: Simulable, power: float) -> float:
        """Return the factor that turns a power of the relative times into one of the model's times."""
        return np.float64(self._centre * system.unit) ** power

    def _moment(self, system: Simulable, query: PassageQuery, order: float, averages: Averages) -> Reading | float:
        if averages["misses"].value:
            return math.inf
        system.check_finite(query, averages.runs)
        system.check_tails(query, order)
        reading = mean_reading(system, query, averages)
        if isinstance(query.statistic, PassageVariance):
            bessel_correction = averages.runs / (averages.runs - 1)
            spread = (reading.quantity - averages["offset"] * averages["offset"]) * bessel_correction
            reading = replace(reading, quantity=spread, doubt=reading.doubt if spread.value else None)
        return reading.scaled(self._scale(system, order))


def _quantile_grid(p: float, times: np.ndarray) -> np.ndarray:
    """Return times that almost surely have the quantile between them, with a pair about each possible jump."""
    ordered = np.sort(times)
    spread = _GRID_REACH * math.sqrt(p * (1 - p) * len(times))
    ranks = np.rint(p * len(times) + np.linspace(-spread, spread, _POINTS)).clip(0, len(times) - 1)
    points = ordered[ranks.astype(int)]
    points = np.append(points[np.isfinite(points)], ordered[np.isfinite(ordered)][-1:] if np.isinf(points[-1]) else [])
    return np.unique([0.0, *(points * (1 - _SLIVER)), *(points * (1 + _SLIVER)), FOREVER])


def _quantile_reading(query: RunQuery[Statistic], p: float, grid: np.ndarray, averages: Averages) -> Reading | float:
    """Return the quantile from the cdf on the grid, in the unit of the runs."""
    runs = averages.runs
    if round(beyond := min(p, 1 - p) * runs) < FEWEST_EFFECTIVE_RUNS:
        raise too_rare(query, beyond, runs)
    below = [averages[query, k] for k in range(len(grid))]
    cdf = np.array([share.value for share in below])

    def time_at(level: float) -> float:
        k = int(np.searchsorted(cdf, level))
        if k in (0, len(grid)):
            return math.inf if k else 0.0
        is_jump = grid[k] - grid[k - 1] < _JUMP * grid[k]
        return grid[k - 1 : k + 1].mean() if is_jump else np.interp(level, cdf[k - 1 : k + 1], grid[k - 1 : k + 1])

    margin = _REACH * math.sqrt(p * (1 - p) / runs)
    low, middle, high = (time_at(p + side * margin) for side in (-1, 0, 1))
    if low == math.inf:
        return low
    if high > grid[-2]:
        raise SolveError(
            f"the quantile of {query.subject.text} for p = {p:g} lies too far in the tail to be estimated",
            hint="p may be too close to the probability that the event occurs at all; use solve",
        )
    nearest = below[int(np.argmin(abs(cdf - p)))]
    slope = max(high - middle, middle - low) / margin  # the steeper side, which allows for a gap in the times
    return Reading((nearest - nearest.value) * -slope + middle)
