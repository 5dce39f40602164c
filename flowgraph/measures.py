"""The table of measures. The reader, the printers, formulas, engines, the simulator and reports all read it.

A new measure is one entry: see "Adding a measure" in docs/architecture.md.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum, auto

import sympy as sp

from flowgraph.numeric import measures as numbers
from flowgraph.numeric.arithmetic.approx import Approx
from flowgraph.numeric.engines.questions import Task, Watch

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


@dataclass(frozen=True)
class MeasureKind:
    """A measure. `watch` is its stopping rule and reward, and so says whether it is about an event or about states.

    `number(process, subject, *arguments)` puts queries to the engines. It is a top-level function that needs only
    `flowgraph.numeric`, since compiled modules carry it. `tasks` are the kinds of query that it may put.

    `formula(gains, *arguments)` builds on a `flowgraph.formulas.measures.MeasureFormulas`. Without one, the measure is
    printed as it stands.

    `estimator(runs, *arguments)` builds on a `flowgraph.simulation.estimators.RunStatistics`. Without one, the
    simulator refuses the measure.
    """

    watch: Watch
    number: Callable[..., Approx]
    arguments: tuple[Argument, ...] = ()
    tasks: tuple[Task, ...] = tuple(Task)
    formula: Callable[..., sp.Expr] | None = None
    estimator: Callable[..., sp.Expr] | None = None
    has_reward: bool = False  # its subject is an expression in the state
    long_run: Callable[..., Approx] | None = None  # `number` with no time, so that a module need carry no curves

    def number_for(self, arguments: Sequence[sp.Expr]) -> Callable[..., Approx]:
        return self.number if arguments else self.long_run or self.number

    def takes(self, meaning: Meaning) -> bool:
        return any(argument.meaning is meaning for argument in self.arguments)


T, S = Argument("t", Meaning.TIME), Argument("s", Meaning.TRANSFORM)
DISCOUNT = Argument("discount", Meaning.DISCOUNT, is_optional=True)
UNTIL = Argument("until", Meaning.UNTIL, is_optional=True)

MEASURES: dict[str, MeasureKind] = {
    # On a model with gains this is algebra alone, and `flowgraph.graph` and the node equations give it.
    "gain": MeasureKind(Watch.NODE, numbers.gain, tasks=(Task.RESOLVENT,)),
    "passage": MeasureKind(
        Watch.FIRST,
        numbers.passage,
        (S, UNTIL),
        tasks=(Task.RESOLVENT,),
        formula=lambda gains, s: gains.passage(s),
        estimator=lambda runs, s: runs.expectation(discount=s),
    ),
    "reach": MeasureKind(
        Watch.FIRST,
        numbers.reach,
        (UNTIL,),
        tasks=(Task.FIRST_PASSAGE,),
        formula=lambda gains: gains.reach(),
        estimator=lambda runs: runs.expectation(),
    ),
    "mean": MeasureKind(
        Watch.FIRST,
        numbers.mean,
        tasks=(Task.FIRST_PASSAGE,),
        formula=lambda gains: gains.moment(1),
        estimator=lambda runs: runs.moment(1),
    ),
    "variance": MeasureKind(
        Watch.FIRST,
        numbers.variance,
        tasks=(Task.FIRST_PASSAGE,),
        formula=lambda gains: gains.variance(),
        estimator=lambda runs: runs.variance(),
    ),
    "moment": MeasureKind(
        Watch.FIRST,
        numbers.moment,
        (Argument("k", Meaning.ORDER),),
        tasks=(Task.FIRST_PASSAGE,),
        formula=lambda gains, k: gains.moment(int(k)),
        estimator=lambda runs, k: runs.moment(k),
    ),
    "cdf": MeasureKind(
        Watch.FIRST,
        numbers.cdf,
        (Argument("t", Meaning.TIME, may_be_negative=True), UNTIL),
        tasks=(Task.TRANSIENT, Task.FIRST_PASSAGE),
        formula=lambda gains, t: gains.cdf(t),
        estimator=lambda runs, t: runs.expectation(by=t),
    ),
    "pdf": MeasureKind(
        Watch.FIRST,
        numbers.pdf,
        (T, UNTIL),
        tasks=(Task.TRANSIENT,),
        formula=lambda gains, t: gains.pdf(t),
        estimator=lambda runs, t: runs.density(t),
    ),
    "quantile": MeasureKind(
        Watch.FIRST,
        numbers.quantile,
        (Argument("p", Meaning.PROBABILITY),),
        tasks=(Task.TRANSIENT, Task.FIRST_PASSAGE),
        estimator=lambda runs, p: runs.quantile(p),
    ),
    "reliability": MeasureKind(
        Watch.FIRST,
        numbers.reliability,
        (T, Argument("age", Meaning.AGE)),
        tasks=(Task.TRANSIENT, Task.FIRST_PASSAGE, Task.INTERVAL),
        formula=lambda gains, t, age: gains.reliability(t, age),
        estimator=lambda runs, t, age: 1 - runs.risk(t, age),
    ),
    "prob": MeasureKind(
        Watch.STAY,
        numbers.prob,
        (Argument("t", Meaning.TIME, is_optional=True),),
        tasks=(Task.TRANSIENT, Task.LONG_RUN),
        formula=lambda gains, t=None: gains.share() if t is None else gains.prob(t),
        estimator=lambda runs, t=None: runs.rate(Watch.STAY) if t is None else runs.occupancy(t),
        long_run=numbers.long_run_prob,
    ),
    "time_in": MeasureKind(
        Watch.STAY,
        numbers.time_in,
        (T, DISCOUNT, UNTIL),
        tasks=(Task.TRANSIENT, Task.WHOLE_FUTURE),
        formula=lambda gains, t, discount=sp.S.Zero: gains.time_in(t, discount),
        estimator=lambda runs, t, discount=0.0: runs.total(Watch.STAY, t, discount),
    ),
    "average": MeasureKind(
        Watch.STAY,
        numbers.average,
        (Argument("t", Meaning.TIME, is_optional=True),),
        tasks=(Task.TRANSIENT, Task.LONG_RUN),
        formula=lambda gains, t=None: gains.share() if t is None else gains.prob(t),
        estimator=lambda runs, t=None: runs.rate(Watch.STAY) if t is None else runs.occupancy(t),
        has_reward=True,
        long_run=numbers.long_run_average,
    ),
    "total": MeasureKind(
        Watch.STAY,
        numbers.total,
        (T, DISCOUNT, UNTIL),
        tasks=(Task.TRANSIENT, Task.WHOLE_FUTURE, Task.LONG_RUN),
        formula=lambda gains, t, discount=sp.S.Zero: gains.time_in(t, discount),
        estimator=lambda runs, t, discount=0.0: runs.total(Watch.STAY, t, discount),
        has_reward=True,
    ),
    "count": MeasureKind(
        Watch.EVERY,
        numbers.count,
        (T, DISCOUNT, UNTIL),
        tasks=(Task.TRANSIENT, Task.WHOLE_FUTURE),
        formula=lambda gains, t, discount=sp.S.Zero: gains.count(t, discount),
        estimator=lambda runs, t, discount=0.0: runs.total(Watch.EVERY, t, discount),
    ),
    "frequency": MeasureKind(
        Watch.EVERY,
        numbers.frequency,
        tasks=(Task.LONG_RUN,),
        formula=lambda gains: gains.frequency(),
        estimator=lambda runs: runs.rate(Watch.EVERY),
    ),
    "dispersion": MeasureKind(
        Watch.EVERY,
        numbers.dispersion,
        tasks=(Task.LONG_RUN,),
        formula=lambda gains: gains.dispersion(),
        estimator=lambda runs: runs.variance_rate(),
    ),
}
