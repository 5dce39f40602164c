"""The decisions that a formula rests on. Each is taken at the model's own values, and recorded as a condition.

Whether an arrow is possible, which of two fixed times comes first, and whether two rates differ are all questions about
the sign of an expression. Where a parameter has no value, the case that the caller prefers is taken, and recorded too.
"""

from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cache
from typing import NamedTuple, NoReturn, TypeAlias, TypeVar

import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.core.relational import Relational

from flowgraph.errors import LimitError
from flowgraph.expressions import (
    Bound,
    Integral,
    Law,
    LawValue,
    Node,
    as_line,
    contains,
    depends,
    rewrite,
    s,
    substitute,
    symbols_in,
    walk,
)
from flowgraph.expressions.printing import to_text
from flowgraph.formulas.closed_forms import closed_forms
from flowgraph.formulas.kernels import NoFormula
from flowgraph.graph import Formula, is_zero, lowest_terms

Derived = TypeVar("Derived")
Replacements: TypeAlias = Mapping[sp.Symbol, sp.Expr]

_SIGN_DIGITS = 30  # SymPy raises its working precision by itself where terms cancel


class SpecialCase(Exception):
    """The general formula fails at the model's values. It must be derived anew with these `replacements`."""

    def __init__(self, replacements: dict[sp.Symbol, sp.Expr]) -> None:
        self.replacements = replacements


def derive_at_values(
    derive: Callable[[Replacements], Derived], values: Replacements
) -> tuple[Derived, list[Relational]]:
    """Return `derive(values)`, with more values for each special case that it meets, and the equations for those.

    Each special case does away with a symbol. One that does not is raised again.
    """
    equalities: list[Relational] = []
    while True:
        try:
            return derive(values), equalities
        except SpecialCase as case:
            if case.replacements.keys() <= values.keys():
                raise
            values = {x: substitute(value, case.replacements) for x, value in values.items()} | case.replacements
            equalities += [sp.Eq(x, value, evaluate=False) for x, value in case.replacements.items()]


class _End(NamedTuple):
    """One end of the range of an expression. A lower end has side 1, and an upper end has side -1."""

    side: int
    at: sp.Expr
    is_strict: bool

    def implies(self, other: "_End") -> bool:
        gap = self.side * (self.at - other.at)
        return bool(gap > 0) or (gap == 0 and self.is_strict >= other.is_strict)


class Conditions:
    """Decides signs, and records them. `valued` puts in the model's values. The `probabilities` are symbols up to 1.

    >>> T = sp.Symbol("T")
    >>> conditions = Conditions(lambda expr: expr.subs(T, 3))
    >>> conditions.is_less(T, sp.S(12)), conditions.is_less(sp.S(4), T), conditions.relations()
    (True, False, [T <= 4])
    """

    def __init__(self, valued: Callable[[sp.Expr], sp.Expr], probabilities: Collection[sp.Symbol] = ()) -> None:
        self._valued, self._probabilities = cache(valued), probabilities
        self._points: dict[sp.Symbol, sp.Expr] = {}  # of the variables of the derivatives that are being taken
        self._ends: dict[sp.Expr, dict[int, _End]] = {}
        self._others: list[Relational] = []
        self._permanent: set[Relational] = set()  # those with != that count even if their divisor cancels

    def relations(self, formula: Formula | None = None) -> list[Relational]:
        """Return all that was decided, with only the closest bounds on each expression.

        A divisor that has cancelled out of the `formula` needs no condition, since measures are continuous in rates.
        """
        found = [r for r in self._others if r.rel_op != "!=" or not self._is_apart(r.lhs - r.rhs)]
        if formula and (temporary := [r for r in found if r.rel_op == "!=" and r not in self._permanent]):
            with suppress(LimitError):  # the formula is too large to tell
                bases = {node.base for node in walk(formula.inline()) if node.is_Pow and not node.exp.is_positive}
                gone = [r for r in temporary if not any(_may_vanish(x, r.lhs - r.rhs) for x in bases)]
                found = [r for r in found if r not in gone]
        for core, ends in self._ends.items():
            if len(ends) == 2 and ends[1].at == ends[-1].at:
                found.append(_relation(core, ends[1].at, "=="))
                continue
            for side, at, is_strict in ends.values():
                found.append(_relation(core, at, (">" if side > 0 else "<") + ("" if is_strict else "=")))
        return list(dict.fromkeys(found))

    @contextmanager
    def near(self, variable: sp.Symbol, point: sp.Expr) -> Iterator[None]:
        """Decide for all values of a bound variable that are near a point, as a derivative needs."""
        self._points[variable] = self._at_points(point)
        try:
            yield
        finally:
            del self._points[variable]

    @contextmanager
    def attempt(self) -> Iterator[None]:
        """Forget the decisions of a derivation that ends with no formula."""
        ends, others = {core: dict(own) for core, own in self._ends.items()}, list(self._others)
        try:
            yield
        except NoFormula:
            self._ends, self._others = ends, others
            raise

    def value(self, expr: sp.Expr) -> sp.Expr:
        return closed_forms(self._valued(self._at_points(sp.S(expr))))

    def vanishes(self, expr: sp.Expr) -> bool:
        """Whether the expression is 0 at the model's values. This records nothing."""
        value = self.value(expr)
        return value == 0 or (value.is_number and not value.is_Number and is_zero(value))

    def is_less(self, first: sp.Expr, second: sp.Expr, *, assume: bool | None = None) -> bool | None:
        """Whether one time is less than another. If the values do not say, `assume` does; None leaves it open."""
        if first == second or sp.oo in (first, second):
            return first != second and second == sp.oo
        gap = second - first
        sign = self._sign(gap)
        if sign == 0 and _is_bound(gap):
            self.pin(gap)
        answer = self._infer_positive(gap) if sign is None else sign > 0
        if answer is None and assume is not None and _is_bound(self._at_points(gap)):
            raise NoFormula(f"the order of {to_text(first)} and {to_text(second)} may change")
        answer = assume if answer is None else answer
        if answer is not None:
            self._bound(gap if answer else -gap, is_strict=answer)
        return answer

    def require_positive(self, expr: sp.Expr) -> None:
        """Record that a rate, a probability or a time is not 0. If it is, the formula is a special case."""
        if self.vanishes(expr):
            self.pin(expr)
        for factor in _factors(expr):
            symbols = symbols_in(factor)
            is_opaque = contains(factor, Node, AppliedUndef)
            positive = {x for x in symbols if self._sign(x) in (1, None)}
            if is_opaque or (positive == symbols and is_plainly_positive(factor)):
                for x in sorted(positive, key=str):
                    self._bound(x, is_strict=True)
            else:
                self._bound(-factor if self._sign(factor) == -1 else factor, is_strict=True)

    def require_nonzero(self, expr: sp.Expr, *, is_permanent: bool = True) -> None:
        """Record that a divisor, such as the difference of two rates, is not 0."""
        for factor in _factors(expr):
            if is_plainly_positive(factor) or is_plainly_positive(-factor):
                self.require_positive(factor if is_plainly_positive(factor) else -factor)
            elif self.vanishes(factor):
                self.pin(factor)
            elif self._has_one_sign(factor):
                for x in sorted(symbols_in(factor), key=str):
                    self._bound(x, is_strict=True)
            elif not _is_bound(known := self._at_points(factor)) and not known.is_number:
                self._others.append(relation := _relation(*_side_core_and_bound(known)[1:], "!="))
                self._permanent |= {relation} if is_permanent else set()

    def _has_one_sign(self, expr: sp.Expr) -> bool:
        """Whether positive values keep an expression from 0, since its one probability is at most 1."""
        probabilities = symbols_in(expr).intersection(self._probabilities)
        if len(probabilities) != 1 or any(self._sign(x) in (0, -1) for x in symbols_in(expr)):
            return False
        (p,) = probabilities
        cases = [lowest_terms(substitute(expr, {p: value})) for value in (p / (1 + p), sp.S.One)]
        return any(all(is_plainly_positive(sign * case) for case in cases) for sign in (1, -1))

    def require_finite(self, expr: sp.Expr) -> None:
        if not expr.is_number and not _is_bound(known := self._at_points(expr)):
            self._others.append(sp.Lt(known, sp.oo, evaluate=False))

    def require_equal(self, expr: sp.Expr, value: sp.Expr) -> None:
        if expr != value and not _is_bound(known := self._at_points(expr)):
            self._others.append(sp.Eq(known, value, evaluate=False))

    def pin(self, zero: sp.Expr) -> NoReturn:
        """Raise the special case in which this expression is 0, as it is at the model's values."""
        zero = next(filter(self.vanishes, _factors(zero)), zero)
        for x in sorted(symbols_in(zero), key=str, reverse=True):
            if not _is_bound(zero) and (line := as_line(zero, x)) and line[0].is_number and line[0] != 0:
                raise SpecialCase({x: -line[1] / line[0]})
        self.pin_values(zero)

    def pin_values(self, expr: sp.Basic) -> NoReturn:
        """Raise the special case in which the symbols of this expression have their values."""
        values = {x: value for x in sorted(symbols_in(expr), key=str) if (value := self.value(x)).is_number}
        if _is_bound(expr) or not values:
            raise NoFormula("its formula changes at these very values")
        zeros = {x: value for x, value in values.items() if value == 0 or value.is_infinite}
        raise SpecialCase(zeros or values)

    def decide_extremes(self, expr: sp.Expr, keep: frozenset[sp.Basic] = frozenset()) -> sp.Expr:
        """Return an expression with each minimum, maximum and step of a fixed time decided, but for those to `keep`."""

        def decide(node: sp.Basic) -> sp.Basic:
            if isinstance(node, Integral):
                return self._within_range(node)
            if node in keep or not _is_choice(node) or _is_bound(self._at_points(node)) or depends(node, s):
                return node
            if isinstance(node, LawValue):
                is_before = self.is_less(node.time, node.law.atom)
                return node if is_before is None else sp.Integer(is_before == (node.kind == "sf"))
            best, *others = node.args
            for other in others:
                comes_first = self._comes_first(other, best)
                if comes_first is None:
                    return node
                best = other if comes_first == isinstance(node, sp.Min) else best
            return best

        return rewrite(expr, decide) if any(map(_is_choice, walk(expr))) else expr

    def _within_range(self, node: Integral) -> sp.Expr:
        """Return an integral without each min(t, c) and max(t, c) in which c is an end of the range of t."""
        (body, t), ends = node.opened(), (node.low, node.high)
        if node.low == -sp.oo or _is_bound(sp.Tuple(*ends)):
            return node
        values = {}
        for extreme in (part for part in walk(body) if isinstance(part, (sp.Min, sp.Max))):
            for end in (end for end in ends if set(extreme.args) == {t, end}):
                values[extreme] = t if isinstance(extreme, sp.Min) == (end == node.high) else end
        if not values or not (node.high == sp.oo or self._comes_first(*ends)):
            return node
        return node.over(substitute(body, values), t, *node.args[2:])

    def check_divisors(self, result: sp.Expr, *sources: sp.Expr, are_permanent: bool = False) -> None:
        """Require that nothing vanishes by which a closed form divides, and its sources did not.

        If they `are_permanent`, the conditions stay even where the final formula shows no such divisor.
        """
        new = divisors(result).difference(*map(divisors, sources))
        laws = (node for source in sources if new for node in walk(source) if isinstance(node, Law) and node.entry)
        widths = {sign * (law.support[1] - law.support[0]) for law in laws for sign in (1, -1)}  # a law sees to these
        for divisor in sorted(new - widths, key=sp.default_sort_key):
            self.require_nonzero(divisor, is_permanent=are_permanent)

    def _comes_first(self, first: sp.Expr, second: sp.Expr) -> bool | None:
        """Whether one time is before another. Either answer serves for equal times, so the condition is not strict."""
        gap = second - first
        sign = self._sign(gap)
        if sign == 0 and _is_bound(gap):
            self.pin(gap)
        answer = sign > 0 if sign else self._infer_positive(gap, or_zero=True)
        if answer is None and sign is None:
            return None
        self._bound(gap if answer else -gap, is_strict=False)
        return bool(answer)

    def _at_points(self, expr: sp.Expr) -> sp.Expr:
        return substitute(expr, self._points)

    def _sign(self, expr: sp.Expr) -> int | None:
        value = self.value(expr)
        if not value.is_number or value is sp.nan:
            return None
        if self.vanishes(expr):
            return 0
        rounded = value.evalf(_SIGN_DIGITS)
        return int(sp.sign(rounded)) if rounded.is_extended_real else None

    def _infer_positive(self, gap: sp.Expr, *, or_zero: bool = False) -> bool | None:
        """Whether an expression with no value is positive, by its form or by what was assumed before."""
        if is_plainly_positive(gap) or is_plainly_positive(-gap):
            return is_plainly_positive(gap)
        if gap.is_number:
            return None
        side, core, at = _side_core_and_bound(self._at_points(gap))
        for end in self._ends.get(core, {}).values():
            if end.implies(_End(end.side, at, end.side == side and not or_zero)):
                return end.side == side
        return None

    def _is_apart(self, gap: sp.Expr) -> bool:
        """Whether the bounds keep an expression from 0."""
        return bool(self._infer_positive(gap) or self._infer_positive(-gap))

    def _bound(self, positive: sp.Expr, *, is_strict: bool) -> None:
        positive = self._at_points(positive)
        if symbols_in(positive) and not _is_bound(positive):
            side, core, at = _side_core_and_bound(positive)
            new, ends = _End(side, at, is_strict), self._ends.setdefault(core, {})
            if side not in ends or new.implies(ends[side]):
                ends[side] = new


def worth_stating(conditions: list[Relational]) -> list[Relational]:
    """Return the conditions without those that hold for all positive, finite values of the parameters."""
    orders = (relation for relation in conditions if relation.rel_op not in ("==", "!="))
    obvious = {order for order in orders if order.gts == sp.oo or is_plainly_positive(order.gts - order.lts)}
    return [relation for relation in conditions if relation not in obvious]


def is_plainly_positive(expr: sp.Expr) -> bool:
    """Whether the form of an expression shows it to be positive for all positive values of its symbols.

    >>> x = sp.Symbol("x")
    >>> is_plainly_positive(1 - sp.exp(-x)), is_plainly_positive(1 - x)
    (True, False)
    """
    if expr.is_Symbol or contains(expr, Node, AppliedUndef):
        return bool(expr.is_Symbol)
    expr = substitute(expr, {x: sp.Dummy(positive=True) for x in symbols_in(expr)})
    if expr.is_positive is not None:
        return bool(expr.is_positive)
    decays = (node for node in walk(expr) if isinstance(node, sp.exp) and node.args[0].is_negative)
    below_1 = {node: 1 / (1 + sp.Dummy(positive=True)) for node in decays}
    return bool(lowest_terms(substitute(expr, below_1)).is_positive)


def divisors(expr: sp.Expr) -> set[sp.Expr]:
    """Return the expressions in the parameters alone by which a formula divides. The variable s is no parameter."""
    bases = {node.base for node in walk(expr) if node.is_Pow and node.exp.is_negative and not node.base.is_number}
    return {base for base in bases if not contains(base, Node, AppliedUndef, Bound) and not depends(base, s)}


def _may_vanish(divisor: sp.Expr, zero: sp.Expr) -> bool:
    """Whether a divisor may be 0 wherever another expression is."""
    if not symbols_in(zero) <= symbols_in(divisor):
        return False
    if divisor.is_polynomial() and zero.is_polynomial() and not contains(sp.Tuple(divisor, zero), Node, sp.Function):
        return not sp.gcd(divisor, zero).is_number
    return not is_plainly_positive(divisor)


def _is_bound(expr: sp.Basic) -> bool:
    """Whether the expression holds the variable of an integral, a limit or a derivative around it."""
    return any(isinstance(x, (sp.Dummy, Bound)) for x in symbols_in(expr))


def _is_choice(node: sp.Basic) -> bool:
    is_step = isinstance(node, LawValue) and node.kind in ("sf", "cdf") and node.law.atom is not None
    return is_step or isinstance(node, (sp.Min, sp.Max))


def _factors(expr: sp.Expr) -> list[sp.Expr]:
    factors = (factor.base if factor.is_Pow else factor for factor in sp.Mul.make_args(expr))
    return [factor for factor in factors if symbols_in(factor) and not isinstance(factor, sp.exp)]


def _side_core_and_bound(expr: sp.Expr) -> tuple[int, sp.Expr, sp.Expr]:
    """Return (side, core, at), where the expression is a positive number times side * (core - at)."""
    constant, rest = sp.expand_mul(expr).as_coeff_Add()
    scale, core = rest.as_content_primitive()
    side = -1 if core.could_extract_minus_sign() else 1
    return side, side * core, -side * constant / scale


def _relation(core: sp.Expr, at: sp.Expr, operator: str) -> Relational:
    """Return the relation with no minus on either side."""
    below, above = sp.sift(sp.Add.make_args(core), lambda term: term.could_extract_minus_sign(), binary=True)
    left, right = sp.Add(*above), -sp.Add(*below)
    left, right = (left - at, right) if below and at < 0 else (left, right + at)
    return sp.Rel(left, right, operator, evaluate=False)


class Notes:
    """What one or several formulas take for granted, and what they leave as it stands, with each reason given once.

    >>> notes = Notes()
    >>> for text in ("mean(c)", "mean(a)", "mean(b)"):
    ...     notes.leave(text, "it is so")
    >>> notes.lines()
    ['mean(a), mean(b) and mean(c) stay as they are, since it is so']
    """

    def __init__(self) -> None:
        self.assumptions: list[str] = []
        self._left: list[tuple[str, str]] = []  # each text with its reason

    def leave(self, text: str, reason: str) -> None:
        self._left.append((text, reason))

    def include(self, other: "Notes") -> None:
        self.assumptions += other.assumptions
        self._left += other._left

    def lines(self) -> list[str]:
        lines = list(dict.fromkeys(self.assumptions))
        for reason in dict.fromkeys(reason for _, reason in self._left):
            *first, last = sorted({text for text, own in self._left if own == reason})
            subject = f"{', '.join(first)} and {last} stay as they are" if first else f"{last} stays as it is"
            lines.append(f"{subject}, since {reason}")
        return lines
