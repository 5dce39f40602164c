"""The SymPy nodes for what the language has and SymPy lacks: a law's functions, integrals, calculus and measures.

None of them evaluates itself, so building an expression never starts slow work.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import sympy as sp
from sympy.core.symbol import Str
from sympy.printing.printer import Printer

from flowgraph.expressions.guarded import LONGEST_SPELLED, written_size
from flowgraph.expressions.laws import LEBESGUE, Law
from flowgraph.expressions.traversal import Binder, Node, as_line, contains, digest_of, outer_parts, substitute
from flowgraph.measures import MEASURES, RATE, Meaning, MeasureKind
from flowgraph.numeric.engines.questions import Subject, Watch
from flowgraph.trees import walk

s, z = sp.Symbol("s"), sp.Symbol("z")


class Foreign(sp.Atom):
    """Carries a plain Python object inside an expression; `key` is its identity."""

    __slots__ = ("content", "key")

    def __new__(cls, key: str, content: object) -> "Foreign":
        self = super().__new__(cls)
        self.key, self.content = key, content
        return self

    def __getnewargs__(self) -> tuple[str, object]:
        return self.key, self.content

    def _hashable_content(self) -> tuple[str]:
        return (self.key,)

    def _sympystr(self, printer: Printer) -> str:
        return self.key


class LawValue(Node):
    """`LawValue(kind, law, t)`, where kind is cdf, sf, pdf or hazard."""

    def __new__(cls, kind: str | Str, law: Law, time: sp.Expr) -> "LawValue":
        return super().__new__(cls, Str(str(kind)), law, time)

    kind = property(lambda self: self.args[0].name)
    law = property(lambda self: self.args[1])
    time = property(lambda self: self.args[2])


class Integral(Binder):
    """`(body, t, law, low, high)`: the integral over (low, high] against the law; low is -oo for all times."""

    law = property(lambda self: self.args[2])
    low = property(lambda self: self.args[3])
    high = property(lambda self: self.args[4])
    is_whole = property(lambda self: self.args[3:] == (-sp.oo, sp.oo))


class Survival(Binder):
    """`(body, t)`: a survival function."""


class AtPoint(Binder):
    """A binder `(body, x, point)`."""

    point = property(lambda self: self.args[2])


class Diff(AtPoint):
    """The derivative of the body at the point."""


Node._eval_derivative = lambda node, x: Diff.over(node, x, x)  # so SymPy's `diff` leaves it as a node


class Limit(AtPoint):
    """The limit of the body at the point, from the right."""


class Invert(AtPoint):
    """The inverse Laplace transform of the body, at the time `point`."""


class Coefficient(AtPoint):
    """The coefficient of the power `point` in the body's series at 0, which may start with negative powers."""

    def as_series(self) -> tuple[sp.Expr, sp.Dummy]:
        """Return the function that is expanded at 0, and its variable."""
        return self.opened()


class InvertZ(Coefficient):
    """The inverse z-transform of the body at the step `point`: a coefficient of its series in 1/z."""

    def as_series(self) -> tuple[sp.Expr, sp.Dummy]:
        body, x = self.opened()
        return substitute(body, {x: 1 / x}), x


def _fingerprint(expr: sp.Expr) -> str:
    """Return a short expression's text, by which measures are ordered, and a digest, which also covers its groups."""
    return f"{expr if written_size(expr) <= LONGEST_SPELLED else ''} {digest_of(expr)}"


@dataclass(frozen=True)
class Question:
    """What a measure asks of the model. `gain(a, b)` has `origin` a and `states` (b,)."""

    kind: str
    subject: str  # as the user wrote it
    events: tuple[str, ...]  # named events; with none, the subject is `states`
    states: tuple[str, ...]
    origin: str | None
    origin_text: str | None
    symbols: tuple[sp.Symbol, ...]  # all that the model's branches use
    includes_start: bool = False  # the subject is `inside(STATES)`
    condition: sp.Expr | None = None  # in a system of parts, this stands in place of `states`
    reward: sp.Expr | None = None  # in a system of parts: a function of the state, with no parameter in it
    weights: tuple[tuple[str, sp.Expr], ...] | None = None  # in a flat model: the reward of each state that has one
    until: "Question | None" = None  # its subject is the event that ends what is counted

    @property
    def key(self) -> str:
        """What tells it from other questions to the same model, however it was written."""
        key = repr((self.kind, self.events, self.states, self.origin)) + " inside" * self.includes_start
        key += "".join(f" {_fingerprint(part)}" for part in (self.condition, self.reward) if part is not None)
        key += "" if self.weights is None else f" {self.weights}"
        return f"{key} until {self.until.key}" if self.until else key

    @property
    def is_first_passage(self) -> bool:
        """Whether it is about the first occurrence from time 0 on, and not about the first in an interval."""
        kind = MEASURES[self.kind]
        return kind.watch is Watch.FIRST and not kind.takes(Meaning.AGE)

    @property
    def asked_about(self) -> Subject:
        last = self.until
        until = Subject(last.events, last.states, includes_start=last.includes_start) if last else None
        includes_start = self.includes_start and self.is_first_passage  # other measures take no notice of time 0
        return Subject(self.events, self.states, self.origin, includes_start, self.weights or (), until)


class Measure(Node):
    """`(question, values, *arguments)`, where values stand for the question's symbols, in order."""

    question = property(lambda self: self.args[0].content)
    arguments = property(lambda self: self.args[2:])

    @property
    def kind(self) -> MeasureKind:
        return MEASURES[self.question.kind]

    @property
    def is_whole_future(self) -> bool:
        return self.kind.takes(Meaning.DISCOUNT) and self.arguments[0] == sp.oo

    @property
    def is_in_time(self) -> bool:
        """Whether it is a curve or a transform, and so depends on more of the laws than their moments."""
        if self.is_whole_future and self.arguments[1:] in ((), (0,)):
            return False
        return any(argument.meaning is not Meaning.ORDER for argument in self.kind.arguments[: len(self.arguments)])

    @classmethod
    def asking(cls, question: Question, arguments: Sequence[sp.Expr]) -> "Measure":
        return cls(Foreign(question.key, question), sp.Tuple(*question.symbols), *arguments)

    def about(self, kind: str, *arguments: sp.Expr | int) -> "Measure":
        """Return another kind of measure of the same subject, at the same values. An age that is left out is 0."""
        ages = [0 for argument in MEASURES[kind].arguments[len(arguments) :] if argument.meaning is Meaning.AGE]
        question = replace(self.question, kind=kind)
        return Measure(Foreign(question.key, question), self.args[1], *map(sp.S, (*arguments, *ages)))

    def in_other_measures(self) -> sp.Expr:
        """Return the measure's expression in others, or itself if it has none."""
        return self.kind.expression(self.about, *self.arguments) if self.kind.expression else self

    def given(self, meaning: Meaning) -> sp.Expr | None:
        """Return the argument with this meaning, if there is one."""
        pairs = zip(self.kind.arguments, self.arguments)
        return next((value for argument, value in pairs if argument.meaning is meaning), None)

    @property
    def has_age(self) -> bool:
        return self.given(Meaning.AGE) not in (None, 0)

    @property
    def is_long_run_probability(self) -> bool:
        kind = self.kind
        return kind.watch is Watch.INSIDE and kind.mean_of == RATE and not (kind.has_reward or self.arguments)

    @property
    def is_curve(self) -> bool:
        return self.given(Meaning.TIME) is not None and not self.is_whole_future

    @property
    def bindings(self) -> dict[sp.Symbol, sp.Expr]:
        """The model's symbols that stand for something else in this measure."""
        return {symbol: value for symbol, value in zip(self.question.symbols, self.args[1]) if symbol != value}


class Spread(Node):
    """`(kind, label, amount, *arguments)`: the quantile, cdf or variance of a random amount, which only runs can show.

    The amount is linear in totals, times in states and counts, which here stand for what one run gives them.
    """

    kind = property(lambda self: self.args[0].name)
    label = property(lambda self: self.args[1].name)  # the amount as it was written
    amount = property(lambda self: self.args[2])
    arguments = property(lambda self: self.args[3:])

    @classmethod
    def of(cls, kind: str, label: str, amount: sp.Expr, *arguments: sp.Expr) -> "Spread":
        return cls(Str(kind), Str(label), amount, *arguments)


def as_amount(expr: sp.Expr) -> tuple[sp.Expr, dict[Measure, sp.Expr]] | None:
    """Return the constant and the coefficients, if the expression is linear in measures that each run adds up."""
    measures = [node for node in outer_parts(expr) if isinstance(node, Measure) and node.kind.takes(Meaning.DISCOUNT)]
    symbols = {node: sp.Dummy() for node in sorted(measures, key=lambda x: (x.args[0].key, str(x.args[1:])))}
    rest, coefficients = substitute(expr, symbols), {}
    for node, symbol in symbols.items():
        if (line := as_line(rest, symbol)) is None or line[0].has(*symbols.values()):
            return None
        coefficients[node], rest = line
    is_plain = not any(contains(part, Measure) for part in (rest, *coefficients.values()))
    return (rest, coefficients) if coefficients and is_plain else None


def integral(body: sp.Expr, time: sp.Symbol, law: Law, low: sp.Expr = -sp.oo, high: sp.Expr = sp.oo) -> sp.Expr:
    """Return the integral of the body against a law."""
    return sp.S.Zero if body == 0 or low == high else Integral.over(body, time, law, sp.S(low), sp.S(high))


def transform(law: Law, argument: sp.Expr, order: int = 0) -> sp.Expr:
    """Return the integral of t^order exp(-argument t) against the law: for order 0, its transform."""
    t = sp.Dummy("t")
    return sp.S.One if argument == 0 and order == 0 else integral(t**order * sp.exp(-argument * t), t, law)


def as_transform(node: Integral) -> tuple[sp.Expr, int] | None:
    """Return the argument and order if the integral is a `transform`."""
    if node.law == LEBESGUE or not node.is_whole:
        return None
    t, argument, order = node.variable, sp.S.Zero, 0
    for factor in sp.Mul.make_args(node.body):
        base, exponent = factor.as_base_exp()
        if base == t and exponent.is_Integer and exponent > 0:
            order += int(exponent)
        elif base == sp.E and (line := as_line(exponent, t)) and line[1] == 0:
            argument -= line[0]
        else:
            return None
    return argument, order


def nesting(expr: sp.Basic) -> int:
    """Return how many integrals and inversions lie inside one another. The work of a value is exponential in that.

    An inverse is found for all the times of an integral at once, so it adds nothing to that integral.
    """

    def outermost(part: sp.Basic) -> list[Binder]:
        found = walk(part, lambda node: not isinstance(node, (Integral, Invert)))
        return [node for node in found if isinstance(node, (Integral, Invert))]

    def own(node: Binder) -> int:
        is_integral = isinstance(node, Integral)
        inside = (own(part) + (0 if is_integral and isinstance(part, Invert) else 1) for part in outermost(node.body))
        return max(inside, default=1)

    return max(map(own, outermost(expr)), default=0)


def as_integral(node: LawValue) -> sp.Expr:
    """Return a law's function in terms of integrals against the law."""
    u, t = sp.Dummy("u"), sp.Dummy("t")
    survival = integral(sp.S.One, u, node.law, node.time)
    if node.kind in ("sf", "cdf"):
        return survival if node.kind == "sf" else integral(sp.S.One, u, node.law, -sp.oo, node.time)
    density = -Diff.over(integral(sp.S.One, u, node.law, t), t, node.time)
    return density if node.kind == "pdf" else density / survival
