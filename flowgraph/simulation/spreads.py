"""The spread of a random amount X over runs, from the values that all runs give it.

    cdf = share of the runs with X <= x,   variance = sample variance,   quantile = the value of rank ceil(n p)

A quantile lies between two of the sorted values with a probability that the binomial law gives, whatever the law of X
(Law, Simulation Modeling and Analysis, chapter 9). So its error also holds for a count, and for an amount with an atom,
such as a down time that is often 0.
"""

import math
from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property

import numpy as np
from scipy import special

from flowgraph.errors import SolveError
from flowgraph.numeric.engines.questions import Watch
from flowgraph.simulation.averages import Averages, Columns, Linear
from flowgraph.simulation.experiment import FEWEST_EFFECTIVE_RUNS, UNSEEN_RUNS, Experiment, Reading, too_rare
from flowgraph.simulation.samples import AmountSample
from flowgraph.simulation.simulable import Simulable
from flowgraph.simulation.statistics import Amount, AmountStatistic, RunQuery, Statistic
from flowgraph.simulation.timeline import TimelineExperiment

SpreadQuery = RunQuery[AmountStatistic]

_ROUNDING = 1e-12  # relative; what a sum of many stays may be off by, so that amounts this close count as equal
_REACHES = (1.96, 4.0)  # standard errors: those of the 95% interval, and those beyond which noise all but never goes


class KeptRuns(Averages):
    """The value of each column in each run. A `Linear` has a slope for each run here: that run's influence on it."""

    def __init__(self, columns: Mapping[Hashable, np.ndarray], events: int) -> None:
        self._batches, self.events = [columns], events
        self.runs = len(next(iter(columns.values())))

    def merge(self, other: Averages) -> "KeptRuns":
        assert isinstance(other, KeptRuns)
        self._batches += other._batches
        self.runs, self.events = self.runs + other.runs, self.events + other.events
        return self

    @cached_property
    def values(self) -> Columns:
        return {name: np.concatenate([batch[name] for batch in self._batches]) for name in self._batches[0]}

    def error(self, quantity: Linear) -> float:
        return float((quantity.slopes - quantity.slopes[0]).std(ddof=1)) / math.sqrt(self.runs)


class SpreadExperiment(Experiment[AmountStatistic]):
    """The runs of a `TimelineExperiment`, of which each reports its amounts."""

    summary = KeptRuns
    most_runs = 10_000_000  # which take about 500 MB while they are sorted and read

    def __init__(self, system: Simulable, queries: Sequence[SpreadQuery], rng: np.random.Generator) -> None:
        super().__init__(system, queries, rng)
        self._amounts = list(dict.fromkeys(query.statistic.amount for query in queries))
        totals = dict.fromkeys(total for amount in self._amounts for _, total in amount.terms)
        # The first query decides where runs may end early, which only one of the whole future does.
        self._timeline = TimelineExperiment(system, sorted(totals, key=lambda x: not x.is_whole_future), rng)
        self.events_per_run = self._timeline.events_per_run

    def batch(self, system: Simulable, rng: np.random.Generator, size: int) -> tuple[Columns, int]:
        columns, events = self._timeline.batch(system, rng, size)
        return {amount: _values_of(amount, columns, system.unit) for amount in self._amounts}, events

    def read(self, system: Simulable, query: SpreadQuery, averages: Averages) -> Reading | float:
        assert isinstance(averages, KeptRuns)
        amount, kind, argument = query.statistic.amount, query.statistic.kind, query.statistic.argument
        values = averages.values[amount]
        if np.isnan(values).any():
            raise SolveError(f"{amount.text} has no value in some runs, which gain and lose without end")
        if kind == "cdf":
            is_below = values <= argument + _ROUNDING * _size(values)
            return Reading(Linear(is_below.mean(), is_below * 1.0), system.is_random * UNSEEN_RUNS / len(values))
        if kind == "quantile":
            return _quantile(query, values, argument) if system.is_random else float(values[0])
        if not np.isfinite(values).all():
            raise SolveError(f"{amount.text} is infinite in some runs", hint="give it a time, or ask for a quantile")
        for total in (total for _, total in amount.terms if total.is_whole_future and not total.statistic.discount):
            system.check_finite(total, len(values))
            if total.statistic.reward is Watch.INSIDE:
                system.check_tails(total, 2 if kind == "variance" else 1)
        if not system.is_random:
            return 0.0 if kind == "variance" else float(values[0])
        return _moment(query, values)

    def samples(self, averages: Averages, found: Mapping[Statistic, float]) -> list[AmountSample]:
        """Return each amount's values, marked with what was found of its quantiles and its cdf."""
        assert isinstance(averages, KeptRuns)
        marks: dict[Amount, dict[str, float]] = {amount: {} for amount in self._amounts}
        for statistic, value in found.items():
            match statistic:
                case AmountStatistic("quantile", amount, p):
                    marks[amount][f"{100 * p:.10g}% quantile {value:.6g}"] = value
                case AmountStatistic("cdf", amount, limit):
                    marks[amount][f"{100 * value:.4g}% at or below {limit:.6g}"] = limit
        return [AmountSample(amount.text, averages.values[amount], own) for amount, own in marks.items()]


def _values_of(amount: Amount, columns: Columns, unit: float) -> np.ndarray:
    terms = []
    for coefficient, total in amount.terms:
        values = columns[total] * (unit if total.statistic.reward is Watch.INSIDE else 1.0)
        for sign in (1, -1) if total.is_whole_future else ():
            values = np.where(columns.get((total, sign), False), sign * math.inf, values)
        terms.append(coefficient * values if coefficient else np.zeros(len(values)))
    values = amount.constant + np.sum(terms, axis=0)
    return np.where(abs(values) < _ROUNDING * np.abs(terms).sum(axis=0), 0.0, values)


def _size(values: np.ndarray) -> float:
    return float(abs(values[np.isfinite(values)]).max(initial=0.0))


def _moment(query: SpreadQuery, values: np.ndarray) -> Reading:
    """Return the mean or the variance. Either rests on the runs that differ from the others."""
    runs, mean = len(values), float(values.mean())
    squares = np.where(abs(values - mean) > _ROUNDING * _size(values), values - mean, 0.0) ** 2
    column = squares * runs / (runs - 1) if query.statistic.kind == "variance" else values
    typical = float((column**2).sum() / abs(column).sum()) if column.any() else 0.0
    effective = abs(column).sum() / typical if typical else 0.0
    doubt = too_rare(query, effective, runs) if round(effective) < FEWEST_EFFECTIVE_RUNS else None
    return Reading(Linear(float(column.mean()), column), UNSEEN_RUNS * (typical or 1.0) / runs, doubt)


def _quantile(query: SpreadQuery, values: np.ndarray, p: float) -> Reading | float:
    runs, ordered = len(values), np.sort(values)
    if p in (0, 1):
        raise SolveError(f"runs cannot show the quantile for p = {p:g}, which is the end of the amount's range")
    if round(beyond := min(p, 1 - p) * runs) < FEWEST_EFFECTIVE_RUNS:
        raise too_rare(query, beyond, runs)
    value = float(ordered[math.ceil(runs * p * (1 - _ROUNDING)) - 1])
    error, rounding = 0.0, _ROUNDING * _size(values)
    for reach in _REACHES:
        ranks = [math.ceil(special.bdtrik(special.ndtr(side * reach), runs, p)) for side in (-1, 1)]
        between = ordered[max(ranks[0] - 1, 0) : ranks[1] + 1]
        if between[0] == between[-1] or between[-1] - between[0] <= rounding:
            continue
        error = max(error, (value - between[0]) / reach, (between[-1] - value) / reach)
    if not error and math.isinf(between[0]) == math.isinf(between[-1]):
        return value if math.isinf(value) else Reading(Linear(value, np.zeros(runs)))
    if not np.isfinite(between).all():
        raise SolveError(f"the quantile of {query.subject.text} for p = {p:g} may be infinite", hint="raise --runs")
    if (np.diff(between) <= rounding).any():  # at an atom, the estimate does not follow the cdf smoothly
        return Reading(Linear(value, np.zeros(runs)), unseen=error)
    is_above = values > value  # by Bahadur's representation, this gives the correlation with other statistics
    return Reading(Linear(value, is_above * (error * math.sqrt(runs) / is_above.std(ddof=1))))
