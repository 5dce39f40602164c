"""What the experiments ask of a model, whether its states are listed or it is a system of parts.

Times are in the model's `unit`, and the last axis of each array is that of the runs.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
import sympy as sp

from flowgraph.errors import SolveError
from flowgraph.numeric.engines.questions import Watch
from flowgraph.simulation.statistics import (
    IntervalRisk,
    NamedSubject,
    PassageExpectation,
    PassageQuantile,
    RunQuery,
    Statistic,
    TotalReward,
)
from flowgraph.solver import Solver


class TooLong(SolveError):
    """A run has taken all the steps that it may."""


class Tally(NamedTuple):
    """What runs add up: the subject's occurrences for `Watch.EVERY`, or its level over time for `Watch.INSIDE`."""

    subject: NamedSubject
    reward: Watch
    discount: float = 0.0


class TallyRuns(Protocol):
    """Many runs, which take their steps together."""

    events: int

    def advance(self, until: float | np.ndarray) -> None:
        """Take each run through all its events up to and at this time."""

    @property
    def totals(self) -> np.ndarray:
        """Each tally so far."""

    def level(self, subject: NamedSubject) -> np.ndarray:
        """Return the subject's reward in each run's state. For a set of states that is 1 or 0."""


class PassageRuns(TallyRuns, Protocol):
    """Runs that end at the first occurrence of a subject."""

    @property
    def times(self) -> np.ndarray:
        """The time of the occurrence, which is infinite where there has been none."""

    def hazard(self, measure: str) -> np.ndarray:
        """Return numbers whose mean is the density of that time at this instant."""


class Simulable(Protocol):
    unit: float
    is_random: bool
    may_take_no_time: bool  # so that something may happen at time 0
    event_cost: float  # the work for one event, where that in a flat model is 1
    most_runs: int  # that may be held at once
    has_several_classes: bool  # it is known to have more than one closed class

    def known_value(self, query: RunQuery[Statistic]) -> float | None:
        """Return the value if it needs no runs."""

    def runs(
        self, rng: np.random.Generator, size: int, tallies: Sequence[Tally], query: RunQuery[Statistic], is_trial: bool
    ) -> TallyRuns:
        """Return new runs that end at the query's `until`. For the whole future, they may end once nothing can earn."""

    def passages(self, rng: np.random.Generator, size: int, query: RunQuery[Statistic], is_trial: bool) -> PassageRuns:
        """Return new runs that end at the query's subject, or at its `until`."""

    def settling_time(self, rng: np.random.Generator) -> tuple[float, float]:
        """Return the time in which it forgets its start, and a run's number of events in such a time."""

    def check_finite(self, query: RunQuery[Statistic], runs: int) -> None:
        """Refuse a moment or a whole future that was finite in all these runs, but may be infinite in others."""

    def check_tails(self, query: RunQuery[Statistic], order: float) -> None:
        """Refuse a moment whose estimate may have an infinite variance."""


def number_of(solver: Solver, expr: sp.Expr) -> complex:
    valued = solver.model.valued(expr)
    return complex(valued if valued.is_Number else solver.evaluator.number(expr).value)


def trivial_value(statistic: Statistic, occurs_at_start: bool, may_take_no_time: bool) -> float | None:
    """Return the value of a statistic if the time to the subject is 0, or the statistic covers no time."""
    if occurs_at_start:
        return float(isinstance(statistic, PassageExpectation) and not statistic.power and statistic.by >= 0)
    match statistic:
        case PassageQuantile(0.0) | IntervalRisk(length=0.0) | TotalReward(time=0.0):
            return 0.0
        case PassageExpectation(by=by) if by < 0 or (by == 0 and not may_take_no_time):
            return 0.0
    return None


def too_long(steps: int, state: str, time: float) -> TooLong:
    return TooLong(f"a run has not ended after {steps:,} events; it is in state {state} at time {time:.3g}")


def may_be_infinite(query: RunQuery[Statistic], runs: int, reason: str) -> SolveError:
    return SolveError(
        f"the {query.measure} may be infinite: that of {query.subject.text} was finite in all {runs:,} runs, "
        f"but {reason}",
        hint="raise --runs, or use solve",
    )


def tail_too_long(query: RunQuery[Statistic], what: str) -> SolveError:
    return SolveError(
        f"{what} has too long a tail for runs to show the {query.measure}", hint="use solve, or simulate a quantile"
    )


def no_density(measure: str, clock: str, brings: str) -> SolveError:
    return SolveError(
        f"the {measure} cannot be simulated, since the clock {clock} {brings} the event and has a fixed time",
        hint="a difference of two values of the cdf can be",
    )
