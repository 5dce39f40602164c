"""The table of measures. The reader, the printers, formulas, engines, the simulator and reports all read it.

A primitive has a number, a formula and an estimator of its own, and declares the traits from which a route is chosen.
Any other measure is an expression in the primitives. No other code knows a measure by its name, so a new one is one
entry: see "Adding a measure" in docs/architecture.md.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import NamedTuple

import sympy as sp

from flowgraph.numeric import measures as numbers
from flowgraph.numeric.arithmetic.approx import Approx
from flowgraph.numeric.engines.questions import Watch

MAX_MOMENT = 20  # the work for a formula grows with the square of the order, and a number overflows soon after


class Meaning(Enum):
    """What a measure's argument stands for."""

    TIME = auto()
    AGE = auto()  # a time that is given by name, is 0 if left out, and may be infinite
    PROBABILITY = auto()
    ORDER = auto()  # a whole number from 1 to MAX_MOMENT, which must be known when the model is read
    TRANSFORM = auto()  # the variable s, which is not written
    DISCOUNT = auto()  # a rate that is given by name, and is no argument of the node if left out
    UNTIL = auto()  # an event that is given by name. It goes into the `Question`, so it is listed last


@dataclass(frozen=True)
class Argument:
    name: str
    meaning: Meaning
    is_optional: bool = False
    may_be_negative: bool = False  # of a time

    @property
    def is_positional(self) -> bool:
        return not self.is_keyword and self.meaning is not Meaning.TRANSFORM

    @property
    def is_keyword(self) -> bool:
        return self.meaning in (Meaning.AGE, Meaning.DISCOUNT, Meaning.UNTIL)


class Earning(Enum):
    """When a reward is earned."""

    SUBJECT = auto()  # in the subject's states, or at its occurrences
    BEFORE = auto()  # at the rate 1, until its first occurrence
    AFTER = auto()  # at the rate 1, from then on


class MeanReward(NamedTuple):
    """The mean rate of a reward at a time, or its mean total up to then. With no time, it is the limit of that."""

    earning: Earning = Earning.SUBJECT
    is_total: bool = False


@dataclass(frozen=True)
class MeasureKind:
    """A measure. `watch` is its stopping rule and reward, and so says whether it is about an event or about states.

    `expression(of, *arguments)` writes it in other measures of the same subject, where `of("cdf", t)` is one of them.
    A measure with no `number` is read as that expression. The remaining fields are for primitives.

    `number(process, subject, *arguments)` puts queries to the engines. It is a top-level function that needs only
    `flowgraph.numeric`, since compiled modules carry it. `formula(gains, *arguments)` builds on `MeasureFormulas`, and
    without one the measure is printed as it stands. `estimator(runs, *arguments)` builds on `RunStatistics`, and
    without one the simulator refuses the measure.
    """

    watch: Watch
    arguments: tuple[Argument, ...] = ()
    expression: Callable[..., sp.Expr] | None = None
    number: Callable[..., Approx] | None = None
    formula: Callable[..., sp.Expr] | None = None
    estimator: Callable[..., sp.Expr] | None = None

    mean_of: MeanReward | None = None  # a mean is linear, so it has a product form, and a small chain's rates give it
    is_additive: bool = False  # over the events of independent subsystems
    of_states: str | None = None  # if its subject is a reward: the same measure of a set of states
    order: int = 1  # of the highest moment of the sojourns that it needs, unless an argument says
    is_reserved: bool = True  # otherwise a call that does not fit it is an undeclared function, as in released models

    @property
    def has_reward(self) -> bool:
        return self.of_states is not None

    def takes(self, meaning: Meaning) -> bool:
        return any(argument.meaning is meaning for argument in self.arguments)


T, S, K = Argument("t", Meaning.TIME), Argument("s", Meaning.TRANSFORM), Argument("k", Meaning.ORDER)
OPTIONAL_T = Argument("t", Meaning.TIME, is_optional=True)
DISCOUNT = Argument("discount", Meaning.DISCOUNT, is_optional=True)
UNTIL = Argument("until", Meaning.UNTIL, is_optional=True)
RATE, TOTAL = MeanReward(), MeanReward(is_total=True)

MEASURES: dict[str, MeasureKind] = {
    # On a model with gains this is algebra alone, and `flowgraph.graph` and the node equations give it.
    "gain": MeasureKind(Watch.NODE, number=numbers.gain),
    # The time to the first occurrence
    "passage": MeasureKind(
        Watch.FIRST,
        (S, UNTIL),
        number=numbers.passage,
        formula=lambda gains, s: gains.passage(s),
        estimator=lambda runs, s: runs.expectation(discount=s),
    ),
    "reach": MeasureKind(
        Watch.FIRST,
        (UNTIL,),
        number=numbers.reach,
        formula=lambda gains: gains.reach(),
        estimator=lambda runs: runs.expectation(),
        mean_of=MeanReward(Earning.AFTER),
    ),
    "mean": MeasureKind(
        Watch.FIRST,
        number=numbers.mean,
        formula=lambda gains: gains.moment(1),
        estimator=lambda runs: runs.moment(1),
        mean_of=MeanReward(Earning.BEFORE, is_total=True),
    ),
    "variance": MeasureKind(
        Watch.FIRST,
        expression=lambda of: of("moment", 2) - of("partial_moment", 1) ** 2,  # the mean could make it inf - inf
        number=numbers.variance,
        formula=lambda gains: gains.variance(),
        estimator=lambda runs: runs.variance(),
        order=2,
    ),
    "moment": MeasureKind(
        Watch.FIRST,
        (K,),
        number=numbers.moment,
        formula=lambda gains, k: gains.moment(int(k)),
        estimator=lambda runs, k: runs.moment(k),
        mean_of=MeanReward(Earning.BEFORE, is_total=True),
    ),
    "partial_moment": MeasureKind(
        Watch.FIRST,
        (K, UNTIL),
        number=numbers.partial_moment,
        formula=lambda gains, k: gains.partial_moment(int(k)),
        estimator=lambda runs, k: runs.expectation(power=k),
        mean_of=TOTAL,
        is_reserved=False,
    ),
    "cdf": MeasureKind(
        Watch.FIRST,
        (Argument("t", Meaning.TIME, may_be_negative=True), UNTIL),
        number=numbers.cdf,
        formula=lambda gains, t: gains.cdf(t),
        estimator=lambda runs, t: runs.expectation(by=t),
        mean_of=MeanReward(Earning.AFTER),
    ),
    "pdf": MeasureKind(
        Watch.FIRST,
        (T, UNTIL),
        number=numbers.pdf,
        formula=lambda gains, t: gains.pdf(t),
        estimator=lambda runs, t: runs.density(t),
        mean_of=RATE,
    ),
    "quantile": MeasureKind(
        Watch.FIRST,
        (Argument("p", Meaning.PROBABILITY),),
        number=numbers.quantile,
        estimator=lambda runs, p: runs.quantile(p),
    ),
    "reliability": MeasureKind(
        Watch.FIRST,
        (T, Argument("age", Meaning.AGE)),
        number=numbers.reliability,
        formula=lambda gains, t, age: gains.reliability(t, age),
        estimator=lambda runs, t, age: 1 - runs.risk(t, age),
        mean_of=MeanReward(Earning.BEFORE),
    ),
    # The time in states, and rewards for it
    "prob": MeasureKind(
        Watch.INSIDE,
        (OPTIONAL_T,),
        number=numbers.prob,
        formula=lambda gains, t=None: gains.share() if t is None else gains.prob(t),
        estimator=lambda runs, t=None: runs.rate(Watch.INSIDE) if t is None else runs.occupancy(t),
        mean_of=RATE,
    ),
    "time_in": MeasureKind(
        Watch.INSIDE,
        (T, DISCOUNT, UNTIL),
        number=numbers.time_in,
        formula=lambda gains, t, discount=sp.S.Zero: gains.time_in(t, discount),
        estimator=lambda runs, t, discount=0.0: runs.total(Watch.INSIDE, t, discount),
        mean_of=TOTAL,
    ),
    # The occurrences
    "count": MeasureKind(
        Watch.EVERY,
        (T, DISCOUNT, UNTIL),
        number=numbers.count,
        formula=lambda gains, t, discount=sp.S.Zero: gains.count(t, discount),
        estimator=lambda runs, t, discount=0.0: runs.total(Watch.EVERY, t, discount),
        mean_of=TOTAL,
        is_additive=True,
    ),
    "frequency": MeasureKind(
        Watch.EVERY,
        number=numbers.frequency,
        formula=lambda gains: gains.frequency(),
        estimator=lambda runs: runs.rate(Watch.EVERY),
        mean_of=RATE,
        is_additive=True,
    ),
    "dispersion": MeasureKind(
        Watch.EVERY,
        number=numbers.dispersion,
        formula=lambda gains: gains.dispersion(),
        estimator=lambda runs: runs.variance_rate(),
        is_additive=True,
        order=2,
    ),
    # Expressions in the primitives. `1 - cdf` is the reliability, but for an occurrence at time 0, which it counts.
    "hazard": MeasureKind(Watch.FIRST, (T,), lambda of, t: of("pdf", t) / (1 - of("cdf", t)), is_reserved=False),
    "sojourn": MeasureKind(Watch.INSIDE, (), lambda of: of("prob") / of("frequency"), is_reserved=False),
    "conditional_mean": MeasureKind(
        Watch.FIRST, (UNTIL,), lambda of: of("partial_moment", 1) / of("reach"), is_reserved=False
    ),
}
MEASURES["average"] = replace(MEASURES["prob"], number=numbers.average, of_states="prob")
MEASURES["total"] = replace(MEASURES["time_in"], number=numbers.total, of_states="time_in")
