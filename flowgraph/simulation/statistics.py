"""The statistics that runs can estimate. They are plain data, so that they can go to a worker.

T is the time of the subject's first occurrence, N(t) its occurrences in (0, t], and X(t) the state. The reward R(t) is
N(t) for `Watch.EVERY`, and for `Watch.INSIDE` the integral of the subject's level, which is 1 in a set of states.
Times are in the model's own unit.
"""

import math
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import sympy as sp

from flowgraph.numeric.engines.questions import Watch


class NamedSubject(NamedTuple):
    """What a measure is about: named events, or else a set of states and the entries into it, or a reward."""

    text: str
    events: tuple[str, ...]
    states: tuple[str, ...]
    includes_start: bool = False  # being in the states at time 0 is an occurrence too
    level: sp.Expr | None = None  # in a system of parts: the condition or the reward
    weights: tuple[tuple[str, sp.Expr], ...] | None = None  # in a flat model: the states' rewards
    is_reward: bool = False  # so its level may be other than 0 or 1


class Tally(NamedTuple):
    """What runs add up: the subject's occurrences for `Watch.EVERY`, or its level over time for `Watch.INSIDE`."""

    subject: NamedSubject
    reward: Watch | None  # with none, its level is only there to be read
    discount: float = 0.0


@dataclass(frozen=True)
class PassageExpectation:
    """E[T^power exp(-discount T); T <= by]. A run with no occurrence adds nothing."""

    power: float
    discount: float
    by: float


@dataclass(frozen=True)
class PassageMoment:
    """E[T^order], which is infinite if the subject may never occur."""

    order: float


@dataclass(frozen=True)
class PassageVariance:
    """Var T, which is estimated directly, since a difference of two moments cancels where T varies little."""

    order = 2.0


@dataclass(frozen=True)
class PassageDensity:
    """The density of T."""

    time: float


@dataclass(frozen=True)
class PassageQuantile:
    """The least t with P(T <= t) >= p."""

    p: float


@dataclass(frozen=True)
class Occupancy:
    """The mean level at X(time): for a set of states, the probability of being there."""

    time: float


@dataclass(frozen=True)
class TotalReward:
    """E[R(time)], in which what is earned at u counts exp(-discount u). The time may be infinite."""

    reward: Watch
    time: float
    discount: float = 0.0


@dataclass(frozen=True)
class IntervalRisk:
    """P(N(age + length) > N(age)). At an infinite age it is the average over all ages."""

    length: float
    age: float


@dataclass(frozen=True)
class RewardRate:
    """The limit of E[R(t)] / t."""

    reward: Watch


@dataclass(frozen=True)
class VarianceRate:
    """The limit of Var N(t) / t."""


class Amount(NamedTuple):
    """A random amount: a constant, plus coefficients times the rewards R(time) of one run."""

    text: str
    constant: float
    terms: tuple[tuple[float, "RunQuery[TotalReward]"], ...]


@dataclass(frozen=True)
class AmountStatistic:
    """The mean, variance, cdf or quantile of an amount. The last two have an argument."""

    kind: str
    amount: Amount
    argument: float = 0.0


PassageStatistic = PassageExpectation | PassageMoment | PassageVariance | PassageDensity | PassageQuantile
TimelineStatistic = Occupancy | TotalReward | IntervalRisk
LongRunStatistic = RewardRate | VarianceRate | IntervalRisk
Statistic = PassageStatistic | TimelineStatistic | LongRunStatistic | AmountStatistic

StatisticT = TypeVar("StatisticT", bound=Statistic, covariant=True)


@dataclass(frozen=True)
class RunQuery(Generic[StatisticT]):
    """A statistic of a subject. `measure` names what it is wanted for, and serves only in messages."""

    measure: str
    subject: NamedSubject
    statistic: StatisticT
    until: NamedSubject | None = None  # nothing counts after the move on which this first occurs

    @property
    def is_whole_future(self) -> bool:
        return isinstance(self.statistic, TotalReward) and self.statistic.time == math.inf
