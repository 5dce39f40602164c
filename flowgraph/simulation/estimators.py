"""From an expression's measures to the statistics that their estimators in `flowgraph.measures` ask of the runs."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import cast

import sympy as sp

from flowgraph.errors import SolveError
from flowgraph.expressions import Bound, Measure, Question, Spread, as_amount, contains, symbols_in, walk
from flowgraph.measures import MEASURES, Argument, Meaning
from flowgraph.numeric.engines.questions import Watch
from flowgraph.simulation import statistics
from flowgraph.simulation.simulable import Simulable, number_of
from flowgraph.simulation.statistics import Amount, AmountStatistic, NamedSubject, RunQuery, Statistic, TotalReward
from flowgraph.solver import Solver


@dataclass
class RunStatistics:
    """Each method returns a symbol for a statistic of one subject, and notes in `queries` what it stands for.

    An estimator is any SymPy arithmetic on these symbols, and the delta method gives its error. The arguments are
    floats. `flowgraph.simulation.statistics` defines T, N and the rewards.
    """

    _system: Simulable
    _measure: str
    _subject: NamedSubject
    _until: NamedSubject | None
    _symbols: Iterator[sp.Symbol]
    queries: dict[sp.Symbol, RunQuery[Statistic]] = field(default_factory=dict)

    def expectation(self, *, power: float = 0.0, discount: float = 0.0, by: float = math.inf) -> sp.Expr:
        """Return E[T^power exp(-discount T); T <= by]. With no arguments, this is the probability of an occurrence."""
        return self._symbol(statistics.PassageExpectation(power, discount, by))

    def moment(self, order: float) -> sp.Expr:
        """Return E[T^order], which is infinite if the subject may never occur."""
        return self._symbol(statistics.PassageMoment(order))

    def variance(self) -> sp.Expr:
        return self._symbol(statistics.PassageVariance())

    def density(self, t: float) -> sp.Expr:
        return self._symbol(statistics.PassageDensity(t))

    def quantile(self, p: float) -> sp.Expr:
        return self._symbol(statistics.PassageQuantile(p))

    def risk(self, t: float, age: float = 0.0) -> sp.Expr:
        """Return the probability of an occurrence in (age, age + t]."""
        # An occurrence at time 0 does not count. Where there can be none, a run may end at the first.
        if not age and not self._system.may_take_no_time:
            return self.expectation(by=t)
        return self._symbol(statistics.IntervalRisk(t, age))

    def occupancy(self, t: float) -> sp.Expr:
        """Return the probability of being in the subject's states at t, or the mean of its reward then."""
        return self._symbol(statistics.Occupancy(t))

    def total(self, reward: Watch, t: float, discount: float = 0.0) -> sp.Expr:
        """Return the expected reward up to t: occurrences for `Watch.EVERY`, or the time inside for `Watch.INSIDE`."""
        return self._symbol(statistics.TotalReward(self._check_reward(reward), t, discount))

    def rate(self, reward: Watch) -> sp.Expr:
        """Return the reward per unit time in the long run."""
        return self._symbol(statistics.RewardRate(self._check_reward(reward)))

    def variance_rate(self) -> sp.Expr:
        """Return the variance of the number of occurrences per unit time in the long run."""
        return self._symbol(statistics.VarianceRate())

    def _check_reward(self, reward: Watch) -> Watch:
        if reward not in (Watch.EVERY, Watch.INSIDE):
            raise SolveError(f"the estimator of {self._measure} adds up {reward}, which is no reward over time")
        return reward

    def _symbol(self, statistic: Statistic) -> sp.Symbol:
        symbol = next(self._symbols)
        self.queries[symbol] = RunQuery(self._measure, self._subject, statistic, self._until)
        return symbol


def measures_in(expr: sp.Expr) -> list[Measure | Spread]:
    """Return an expression's measures and spreads in a reproducible order, or refuse what runs cannot estimate."""
    for measure in (node for node in walk(expr) if isinstance(node, Measure | Spread)):
        if isinstance(measure, Measure) and measure.kind.watch is Watch.NODE:
            raise SolveError(
                f"{measure.question.kind} belongs to the derived graph, so it cannot be simulated",
                hint="passage(EVENT) can",
            )
        if any(isinstance(symbol, Bound) for symbol in symbols_in(measure)):
            raise SolveError(
                "a measure under diff, limit, integral, coefficient or invert cannot be simulated",
                hint="simulate it at a few values instead",
            )
        if any(contains(part, Measure) for part in (measure.args[1], *measure.arguments)):
            raise SolveError(
                "a measure that depends on another cannot be simulated", hint="put in a number for the inner one"
            )
    found = [
        node for node in walk(expr, lambda node: not isinstance(node, Spread)) if isinstance(node, Measure | Spread)
    ]
    return sorted(found, key=lambda measure: (str(measure.args[0]), str(measure.args[1:])))


def setting_of(measure: Measure | Spread) -> tuple[frozenset[tuple[sp.Symbol, sp.Expr]], str | None]:
    """Return the other values for parameters at which the measure's runs are made, and the state that they are from."""
    own = [node for node in walk(measure) if isinstance(node, Measure)]
    settings = {(frozenset(node.bindings.items()), node.question.origin) for node in own}
    if len(settings) != 1 or len({node.question.until and node.question.until.key for node in own}) > 1:
        raise SolveError(
            f"the terms of {measure.label} must come from one run", hint="give all the same 'from' and 'until'"
        )
    return settings.pop()


def estimator_of(
    solver: Solver, system: Simulable, measure: Measure | Spread, symbols: Iterator[sp.Symbol]
) -> tuple[sp.Expr, dict[sp.Symbol, RunQuery[Statistic]]]:
    """Return the measure as a formula in statistics, and the query that each of its symbols stands for."""
    if isinstance(measure, Spread):
        return (symbol := next(symbols)), {symbol: _spread_query(solver, system, measure, symbols)}
    question, kind = measure.question, measure.kind
    if kind.estimator is None:
        raise SolveError(f"{question.kind} has no estimator, so it cannot be simulated", hint="use solve")
    numbers = [number_of(solver, value) for value in measure.arguments]
    arguments = [_check_argument(question.kind, argument, number) for argument, number in zip(kind.arguments, numbers)]
    subject = _subject(question, question.includes_start and kind.watch is Watch.FIRST and not kind.takes(Meaning.AGE))
    until = question.until and _subject(question.until, question.until.includes_start)
    runs = RunStatistics(system, question.kind, subject, until, symbols)
    return kind.estimator(runs, *arguments), runs.queries


def _spread_query(
    solver: Solver, system: Simulable, spread: Spread, symbols: Iterator[sp.Symbol]
) -> RunQuery[Statistic]:
    if (line := as_amount(spread.amount)) is None:
        raise SolveError(f"{spread.label} is no random amount at these arguments")
    numbers = [number_of(solver, value) for value in (line[0], *line[1].values(), *spread.arguments)]
    if any(number.imag or not math.isfinite(number.real) for number in numbers):
        raise SolveError(f"the {spread.kind} of {spread.label} needs finite real coefficients and arguments")
    constant, *others = (number.real for number in numbers)
    totals = [query for x in line[1] for query in estimator_of(solver, system, x, symbols)[1].values()]
    amount = Amount(spread.label, constant, tuple(zip(others, cast(list[RunQuery[TotalReward]], totals))))
    if spread.kind == "quantile":
        _check_argument(spread.kind, MEASURES[spread.kind].arguments[0], others[-1])
    statistic = AmountStatistic(spread.kind, amount, *others[len(totals) :])
    return RunQuery(spread.kind, NamedSubject(spread.label, (), ()), statistic, totals[0].until)


def _subject(question: Question, includes_start: bool) -> NamedSubject:
    level = question.condition if question.reward is None else question.reward
    is_reward = question.reward is not None or question.weights is not None
    return NamedSubject(
        question.subject, question.events, question.states, includes_start, level, question.weights, is_reward
    )


def _check_argument(measure: str, argument: Argument, number: complex) -> float:
    """Return the number, if it suits the argument's meaning. The reader has already checked an order."""
    value, meaning = number.real, argument.meaning
    if number.imag or math.isnan(value):
        raise SolveError(f"{measure} can be simulated for real arguments only")
    if meaning is Meaning.DISCOUNT and not 0 <= value < math.inf:
        raise SolveError(f"a discount must be 0 or more, and finite, but it is {value:g}")
    has_whole_future = MEASURES[measure].takes(Meaning.DISCOUNT)
    if meaning in (Meaning.TIME, Meaning.TRANSFORM) and math.isinf(value) and not has_whole_future:
        raise SolveError(f"{measure} needs a finite argument", hint="reach, prob and frequency give the limits")
    if meaning in (Meaning.TIME, Meaning.AGE) and value < 0 and not argument.may_be_negative:
        raise SolveError(f"a time must be 0 or more, but it is {value:g}")
    if meaning is Meaning.PROBABILITY and not 0 <= value <= 1:
        raise SolveError(f"a {measure}'s probability must be from 0 to 1, but it is {value:g}")
    return value
