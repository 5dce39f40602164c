"""Estimates of whole expressions: the experiments that they need, and the arithmetic over the readings.

The measures' estimators make an expression a function f of means m over n runs, whose covariance in one run is C:

    estimate = f(m),   variance = f'(m) C f'(m) / n, added up over the independent experiments

This is the delta method (Asmussen and Glynn, Stochastic Simulation, chapter III).
"""

import math
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from functools import cache, partial, reduce
from numbers import Integral
from operator import add

import numpy as np
import sympy as sp

from flowgraph.errors import FlowgraphError, SolveError, UsageError
from flowgraph.expressions import Spread, as_amount, contains, substitute
from flowgraph.simulation.averages import Averages
from flowgraph.simulation.batches import MOST_WORK, Recipe, Stream, averages_of, share_of, to_precision, usual_runs
from flowgraph.simulation.estimates import Estimate
from flowgraph.simulation.estimators import estimator_of, measures_in, setting_of
from flowgraph.simulation.experiment import Experiment, Reading
from flowgraph.simulation.long_run import LongRunExperiment
from flowgraph.simulation.passage import PassageExperiment
from flowgraph.simulation.rare.estimation import RareQuery, Splitter, is_all_but_certain
from flowgraph.simulation.refusals import TooLong
from flowgraph.simulation.samples import AmountSample
from flowgraph.simulation.spreads import SpreadExperiment
from flowgraph.simulation.statistics import (
    AmountStatistic,
    IntervalRisk,
    PassageStatistic,
    RunQuery,
    Statistic,
    TimelineStatistic,
)
from flowgraph.simulation.timeline import TimelineExperiment
from flowgraph.solver import Solver

_NUDGE = 1 / 16  # of a statistic's standard error, for the slope of the expression in it
_SMALLEST_NUDGE = 1e-9  # relative, so that rounding leaves the slope about seven digits
_RESOLVED = 1e-12  # relative; a smaller change in the expression is much altered by rounding
_WORK_TO_START = 5  # events; about what it costs to start a run and to read it
_HARMLESS_SHARE = 1 / 3  # of the error; a part this small adds only 5% to it, in a sum of squares

_Sharing = tuple[Recipe, type[Experiment], Hashable]  # queries that agree in this share their runs
_Outcome = tuple[Averages, dict[sp.Symbol, Reading]]  # only the readings of one experiment are correlated


@dataclass
class _Findings:
    """An expression as a formula in statistics, and what is known of these so far."""

    formula: sp.Expr
    values: dict[sp.Symbol, float]
    outcomes: list[_Outcome] = field(default_factory=list)
    split: list[str] = field(default_factory=list)  # the subjects that were found to be rare

    def add(self, averages: Averages, found: Mapping[sp.Symbol, Reading | float]) -> None:
        """Take in an experiment's results, in place of any earlier ones for the same statistics."""
        self.outcomes = [
            (earlier, {symbol: x for symbol, x in readings.items() if symbol not in found})
            for earlier, readings in self.outcomes
            if not readings or readings.keys() - found.keys()
        ]
        self.values |= {symbol: x.quantity.value if isinstance(x, Reading) else x for symbol, x in found.items()}
        self.outcomes.append((averages, {symbol: x for symbol, x in found.items() if isinstance(x, Reading)}))


def experiment_for(statistic: Statistic) -> type[Experiment]:
    if isinstance(statistic, AmountStatistic):
        return SpreadExperiment
    if isinstance(statistic, PassageStatistic):
        return PassageExperiment
    if isinstance(statistic, IntervalRisk) and statistic.age == math.inf:
        return LongRunExperiment
    return TimelineExperiment if isinstance(statistic, TimelineStatistic) else LongRunExperiment


def _ending(query: RunQuery[Statistic]) -> Hashable:
    """Return what ends the query's runs."""
    ends_at = query.subject._replace(text="") if isinstance(query.statistic, PassageStatistic) else None
    return ends_at, query.until and query.until._replace(text=""), query.is_whole_future


def simulate(
    solver: Solver,
    texts: Sequence[str],
    *,
    runs: int | None = None,
    precision: float | str | None = None,
    seed: int = 0,
    executor: Executor | None = None,
    keeps_values: bool = False,
) -> list[Estimate]:
    """Return an estimate of each expression, which depends neither on the other expressions nor on the workers.

    With a `precision`, `runs` is the most that may be made. An estimate has the `samples` of its spreads' amounts.
    With `keeps_values`, so has that of a plain amount, and at least one expression must have some.
    """
    if runs is not None and not (isinstance(runs, Integral) and runs >= 2):
        raise UsageError(f"the number of runs must be a whole number from 2 up, not {runs!r}")
    require_seed(seed)
    share = None if precision is None else share_of(precision)
    simulation = _Simulation(solver, Stream(seed), executor)
    estimates = []
    expressions = [solver.query(text).expression for text in texts]
    for text, expr in zip(texts, _with_samples(texts, expressions) if keeps_values else expressions):
        try:
            with solver.blaming(text), np.errstate(all="ignore"):
                attempt = partial(simulation.estimate, expr, text)
                if share is None:
                    estimates.append(attempt(runs))
                else:
                    estimates.append(to_precision(attempt, share, runs, lambda: simulation.work_per_run))
        except FlowgraphError as error:
            estimates.append(Estimate(fault=error))
    return estimates


def sample(solver: Solver, text: str, *, runs: int | None, seed: int, executor: Executor | None) -> AmountSample:
    """Return the values of the one random amount in an expression."""
    (estimate,) = simulate(solver, [text], runs=runs, seed=seed, executor=executor, keeps_values=True)
    if len(samples := estimate.or_raise().samples) > 1:
        raise UsageError(f"{text} has several amounts", hint="simulate(...).samples has them all")
    return samples[0]


def _with_samples(texts: Sequence[str], expressions: Sequence[sp.Expr]) -> list[sp.Expr]:
    """Return the expressions with each plain amount as the mean of its spread, for which the runs' values are kept."""
    kept = [Spread.of("mean", " ".join(text.split()), x) if as_amount(x) else x for text, x in zip(texts, expressions)]
    if not any(contains(expr, Spread) for expr in kept):
        hint = "give a total, a time_in or a count, or the quantile, cdf or variance of one"
        raise UsageError(f"there is no amount in {', '.join(texts)} of which each run has a value", hint=hint)
    return kept


def require_seed(seed: int) -> None:
    if not (isinstance(seed, Integral) and seed >= 0):
        raise UsageError(f"the seed must be a whole number from 0 up, not {seed!r}")


def require_clocks(solver: Solver) -> None:
    if not solver.model.has_clocks:
        raise SolveError(
            "only a model with clocks can be simulated, and this one has gains",
            hint="a gain gives no times to draw; state the model with 'rate' and 'after' arrows",
        )


class _Simulation:
    def __init__(self, solver: Solver, stream: Stream, executor: Executor | None) -> None:
        self._solver, self._stream, self._executor = solver, stream, executor
        self.work_per_run = 0.0  # of the latest estimate, in events of a flat model
        self._recipe, self._splitter = cache(partial(Recipe, solver)), Splitter(executor)

    def estimate(self, expr: sp.Expr, text: str, runs: int | None) -> Estimate:
        require_clocks(self._solver)
        self.work_per_run = 0.0
        symbols = sp.numbered_symbols("simulated_statistic_", cls=sp.Dummy)
        estimators: dict[sp.Expr, sp.Expr] = {}
        values: dict[sp.Symbol, float] = {}
        groups: dict[_Sharing, dict[sp.Symbol, RunQuery[Statistic]]] = defaultdict(dict)
        for measure in measures_in(expr):
            bindings, origin = setting_of(measure)
            recipe = self._recipe(bindings, origin or self._solver.model.start or "")
            estimators[measure], queries = estimator_of(self._solver, recipe.system, measure, symbols)
            for symbol, query in queries.items():
                if isinstance(measure, Spread) or (known := recipe.system.known_value(query)) is None:
                    groups[recipe, experiment_for(query.statistic), _ending(query)][symbol] = query
                else:
                    values[symbol] = known
        findings, samples = _Findings(substitute(expr, estimators), values), []

        rare: dict[sp.Symbol, RareQuery] = {}
        for index, ((recipe, kind, _), queries) in enumerate(groups.items()):
            stream = self._stream.branch(index)
            asked = {x: RareQuery(recipe, queries[x], stream.branch(k)) for k, x in enumerate(queries, 1)}
            try:
                experiment = kind(recipe.system, list(queries.values()), stream.generator())
                experiment, averages = self._run(recipe, experiment, runs, stream, text)
            except TooLong as error:
                for symbol in queries:
                    self._split(findings, symbol, asked[symbol]._replace(is_endless=True), runs, error)
                continue
            self.work_per_run += (averages.events / averages.runs + _WORK_TO_START) * recipe.system.event_cost
            findings.add(averages, {x: experiment.read(recipe.system, query, averages) for x, query in queries.items()})
            for symbol, reading in findings.outcomes[-1][1].items():
                if reading.is_rare or is_all_but_certain(queries[symbol], reading, averages):
                    rare[symbol] = asked[symbol]._replace(is_opposite=not reading.is_rare)
            if isinstance(experiment, SpreadExperiment):
                samples += experiment.samples(averages, {query.statistic: values[x] for x, query in queries.items()})
                self.work_per_run = max(self.work_per_run, MOST_WORK / experiment.most_runs)

        # As each rare statistic is mended, the error falls, and so another may come to matter.
        while rare and (pending := [x for x in self._error(findings)[1] if x[0] in rare]):
            symbol, reading = pending[0]
            self._split(findings, symbol, rare.pop(symbol), runs, reading.doubt)
        return replace(self._combine(findings, text), samples=tuple(samples))

    def _split(
        self, findings: _Findings, symbol: sp.Symbol, asked: RareQuery, runs: int | None, fault: SolveError | None
    ) -> None:
        """Estimate the statistic by splitting. If that fails, the plain runs' reading stands, or else their `fault`."""
        if not (found := self._splitter.estimate(asked, runs, fault)):
            return
        averages, reading = found
        self.work_per_run += averages["work"].value
        findings.add(averages, {symbol: reading})
        findings.split.append(f"not {asked.query.subject.text}" if asked.is_opposite else asked.query.subject.text)
        if asked.is_opposite:
            findings.formula = substitute(findings.formula, {symbol: 1 - symbol})

    def _run(
        self, recipe: Recipe, experiment: Experiment, runs: int | None, stream: Stream, text: str
    ) -> tuple[Experiment, Averages]:
        """Return the experiment, or the last of its replacements, with its averages."""
        runs = runs or usual_runs(recipe.system, experiment)
        while True:
            stream = stream.branch(0)
            averages = averages_of(recipe, experiment, runs, stream.branch(1), self._executor, f"simulating {text}")
            if (better := experiment.replacement(averages)) is None:
                return experiment, averages
            experiment = better

    def _at(self, formula: sp.Expr, values: dict[sp.Symbol, float]) -> float:
        if formula in values:
            return float(values[formula])
        number = complex(self._solver.evaluator.number(formula, values).value)
        return math.nan if number.imag else number.real

    def _slope(self, formula: sp.Expr, values: dict[sp.Symbol, float], symbol: sp.Symbol, error: float) -> float:
        if not error:
            return 0.0
        step = max(error * _NUDGE, abs(values[symbol]) * _SMALLEST_NUDGE)
        middle = self._at(formula, values)
        low, high = (self._at(formula, values | {symbol: values[symbol] + k * step}) for k in (-1, 1))
        if abs(high - low) < _RESOLVED * abs(middle) and step < _RESOLVED:  # as for 1 minus a tiny probability
            return self._slope(formula, values, symbol, _RESOLVED / _NUDGE * 2)
        sides = [rise / step for rise in (middle - low, high - middle) if math.isfinite(rise)]
        return sum(sides) / len(sides) if sides else math.nan

    def _error(self, findings: _Findings) -> tuple[float, list[tuple[sp.Symbol, Reading]]]:
        """Return the formula's standard error by the delta method, and the readings that add much to it."""
        is_finite = math.isfinite(self._at(findings.formula, findings.values))
        errors, shares = [], []
        for averages, readings in findings.outcomes:
            terms = []
            for symbol, reading in readings.items():
                own_error = math.hypot(averages.error(reading.quantity), reading.unseen)
                slope = self._slope(findings.formula, findings.values, symbol, own_error)
                shares.append((abs(slope) * own_error, symbol, reading))
                if is_finite:
                    terms.append(reading.quantity * slope)
                    errors.append(reading.unseen * slope)
            errors += [averages.error(reduce(add, terms))] if terms else []
        error = math.hypot(*errors)
        return error, [(symbol, reading) for share, symbol, reading in shares if not share <= _HARMLESS_SHARE * error]

    def _combine(self, findings: _Findings, text: str) -> Estimate:
        value, (error, weighty) = self._at(findings.formula, findings.values), self._error(findings)
        for _, reading in weighty:  # a rare event spoils only an error to which it adds much
            if reading.doubt:
                raise reading.doubt
        if math.isnan(value) or not math.isfinite(error):
            raise SolveError(f"{text} has no real value that runs can show", hint="it may divide by zero, or diverge")
        runs = min((averages.runs for averages, _ in findings.outcomes), default=0)
        method = f"simulation of {runs:,} runs" if runs else "no runs needed"
        if findings.split:
            method += f", with splitting, since {' and '.join(dict.fromkeys(findings.split))} is rare"
        return Estimate(value, error, method, runs, sum(averages.events for averages, _ in findings.outcomes))
