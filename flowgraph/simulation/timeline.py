"""Statistics at given times, each the mean over independent runs of what a run shows then.

    occupancy = mean of the level at X(t),   total = mean of R(t),   risk = mean of 1[N(age + t) > N(age)]

This is the method of independent replications (Law, Simulation Modeling and Analysis, chapter 9).
"""

import math
from collections.abc import Sequence

import numpy as np

from flowgraph.errors import SolveError
from flowgraph.numeric.engines.questions import Watch
from flowgraph.simulation.averages import Averages, Columns
from flowgraph.simulation.experiment import TRIAL_RUNS, Experiment, Reading, mean_reading, reward_columns
from flowgraph.simulation.refusals import TooLong
from flowgraph.simulation.simulable import Simulable
from flowgraph.simulation.statistics import IntervalRisk, Occupancy, RunQuery, Tally, TimelineStatistic, TotalReward
from flowgraph.simulation.timing import FOREVER

TimelineQuery = RunQuery[TimelineStatistic]

_TRIAL_RUNS = TRIAL_RUNS // 4  # all runs last the same time, so a few show how many events they have
_NEGLIGIBLE_EXPONENT = 40.0  # a discount of exp(-40), or 4e-18, leaves less than a float's last digit
_ENDLESS = math.sqrt(FOREVER)  # only a run that rests for ever where it earns has a total of this size


def interval_of(query: TimelineQuery) -> tuple[float, float]:
    """Return the first and the last time at which the runs are read for the query."""
    statistic = query.statistic
    if isinstance(statistic, IntervalRisk):
        return statistic.age, statistic.age + statistic.length
    if isinstance(statistic, TotalReward) and statistic.discount:
        return 0.0, min(statistic.time, _NEGLIGIBLE_EXPONENT / statistic.discount)
    return 0.0, statistic.time


def _tally(query: TimelineQuery) -> Tally:
    """Return what the runs must add up for the query."""
    statistic = query.statistic
    if isinstance(statistic, TotalReward):
        return Tally(query.subject, statistic.reward, statistic.discount)
    return Tally(query.subject, None if isinstance(statistic, Occupancy) else Watch.EVERY)


class TimelineExperiment(Experiment[TimelineStatistic]):
    """Runs that pause to be read at each of the queries' times. All or none of these ask for the whole future."""

    def __init__(self, system: Simulable, queries: Sequence[TimelineQuery], rng: np.random.Generator) -> None:
        super().__init__(system, queries, rng)
        try:
            self.events_per_run = self.batch(system, rng, _TRIAL_RUNS, is_trial=True)[1] / _TRIAL_RUNS
        except TooLong as error:
            error.hint = "the time is too far off to simulate; prob(STATES) and frequency(EVENT) give the long run"
            if queries[0].is_whole_future:
                error.hint = "the whole future may be infinite, which runs cannot show; give a time, or use solve"
            raise

    def batch(
        self, system: Simulable, rng: np.random.Generator, size: int, *, is_trial: bool = False
    ) -> tuple[Columns, int]:
        tallies = list(dict.fromkeys(map(_tally, self._queries)))
        runs = system.runs(rng, size, tallies, self._queries[0], is_trial)
        columns: Columns = {}
        totals = {}
        for time in sorted({end for query in self._queries for end in interval_of(query)}):
            runs.advance(min(time / system.unit, FOREVER))
            totals[time] = runs.totals
            for query in (query for query in self._queries if interval_of(query)[1] == time):
                if (tally := _tally(query)).reward is None:
                    columns |= reward_columns(query, runs.level(query.subject))
                    continue
                amounts = totals[time][tallies.index(tally)]
                if tally.reward is Watch.EVERY:
                    amounts = amounts - totals[interval_of(query)[0]][tallies.index(tally)]
                if time == math.inf:
                    columns |= {(query, sign): sign * amounts > _ENDLESS for sign in (1, -1)}
                    amounts = np.where(abs(amounts) > _ENDLESS, 0.0, amounts)
                columns |= reward_columns(query, amounts > 0 if isinstance(query.statistic, IntervalRisk) else amounts)
        return columns, runs.events

    def read(self, system: Simulable, query: TimelineQuery, averages: Averages) -> Reading | float:
        tally, (_, time) = _tally(query), interval_of(query)
        is_timed = tally.reward is Watch.INSIDE
        if time == math.inf:
            signs = [sign for sign in (1, -1) if averages[query, sign].value]
            if len(signs) > 1:
                raise SolveError(f"the {query.measure} has no value: some runs gain without end, and others lose")
            if signs:
                return signs[0] * math.inf
            system.check_finite(query, averages.runs)
            if is_timed:
                system.check_tails(query, 1)
        if is_timed:
            full_size = time / system.unit if time < math.inf else 1.0
            return mean_reading(system, query, averages, full_size).scaled(system.unit)
        return mean_reading(system, query, averages)
