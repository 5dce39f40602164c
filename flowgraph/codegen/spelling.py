"""A formula in elementary terms: its laws spelled out, and its integrals taken over time alone."""

from collections.abc import Collection, Iterator

import sympy as sp

from flowgraph.expressions import (
    LEBESGUE,
    Integral,
    Law,
    LawValue,
    as_line,
    as_transform,
    depends,
    integral,
    rewrite,
    walk,
)
from flowgraph.formulas.kernels import NoFormula

_SMALLEST = 1e-250  # a constant of a more extreme size is left as it is


class Expm1(sp.Function):
    """exp(x) - 1."""

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return sp.exp(self.args[0])


class Erfc(sp.Function):
    """1 - erf(x). SymPy's own would turn erfc(-x) into 2 - erfc(x), which cancels."""

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return -2 * sp.exp(-(self.args[0] ** 2)) / sp.sqrt(sp.pi)


class Started(sp.Function):
    """1 from time 0 on, and 0 before."""

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return sp.S.Zero


class GammaCdf(sp.Function):
    """The regularised incomplete gamma function P(shape, x)."""

    def fdiff(self, argindex: int = 2) -> sp.Expr:
        shape, x = self.args
        return x ** (shape - 1) * sp.exp(-x) / sp.gamma(shape) if argindex == 2 else super().fdiff(argindex)


class GammaSf(sp.Function):
    """1 - P(shape, x)."""

    def fdiff(self, argindex: int = 2) -> sp.Expr:
        return -GammaCdf(*self.args).fdiff(argindex)


def spelled_out(expr: sp.Expr) -> sp.Expr:
    """Return the formula without laws. It holds where the times at which they are read are positive."""

    def rule(node: sp.Basic) -> sp.Basic:
        if isinstance(node, LawValue):
            if node.kind == "hazard":
                return rule(LawValue("pdf", node.law, node.time)) / rule(LawValue("sf", node.law, node.time))
            parts = ((weight, _value(node.kind, law, node.time)) for weight, law in node.law.components())
            return sp.Add(*(weight * without_complements(value) for weight, value in parts))  # before their 1s add up
        if isinstance(node, Integral) and node.law != LEBESGUE:
            return sp.Add(*(weight * _against(law, node) for weight, law in node.law.components()))
        return node

    return rewrite(expr, rule)


def _value(kind: str, law: Law, t: sp.Expr) -> sp.Expr:
    if (family := law.entry) is None:
        raise NoFormula("a law has no family")
    form = law.gamma_form
    if kind == "pdf":
        value = family.pdf(t, *law.parameters)
    elif form and form.shape != 1:
        value = (GammaSf if kind == "sf" else GammaCdf)(form.shape, form.rate * t)
    elif law.atom is not None:
        value = (1 + sp.sign(law.atom - t if kind == "sf" else t - law.atom)) / 2  # a tie is left in doubt
    else:
        value = family.sf(t, *law.parameters)
        value = 1 - value if kind == "cdf" and value is not None else value
    if value is None:
        raise NoFormula(f"a law has no closed {kind}")
    return value


def _against(law: Law, node: Integral) -> sp.Expr:
    body, t = node.opened()
    if law.atom is not None:
        raise NoFormula("an atom may or may not lie in an integral's range")
    rate, order = as_transform(node) or (None, None)
    if rate == 0 and law.entry and (moment := law.entry.moment(order, *law.parameters)) is not None:
        return moment
    low = sp.S.Zero if node.low == -sp.oo else node.low
    if (pieces := law.pieces(t)) is None:
        return integral(body * _value("pdf", law, t), t, LEBESGUE, low, node.high)
    terms = []
    for begin, end, survival in zip(pieces.knots, pieces.knots[1:], pieces.formulas):
        within = (sp.Min(sp.Max(limit, begin), end) for limit in (low, node.high))
        terms.append(integral(-body * survival.diff(t), t, LEBESGUE, *within))
    return sp.Add(*terms)


def landmarks(expr: sp.Expr) -> list[sp.Expr]:
    """Return the times near which the formula's integrands have peaks or kinks. Refuse those with other features."""
    integrals = [node for node in walk(expr) if isinstance(node, Integral)]
    return list(dict.fromkeys(mark for node in integrals for mark in _landmarks(node)))


def _landmarks(node: Integral) -> Iterator[sp.Expr]:
    body, t = node.opened()
    yield from () if node.law == LEBESGUE else _centres(node.law)
    for part in walk(body, lambda part: not isinstance(part, LawValue)):
        if part.is_Atom or part.is_Add or part.is_Mul or not depends(part, t):
            continue
        if isinstance(part, LawValue) and not depends(part.law, t) and (line := as_line(part.time, t)):
            yield from ((centre - line[1]) / line[0] for centre in _centres(part.law))
        elif isinstance(part, sp.exp) and (line := as_line(part.args[0], t)) and not part.has(sp.I):
            yield -1 / line[0]
        elif not (part.is_Pow and not depends(part.exp, t) and (part.base == t or part.exp.is_positive)):
            raise NoFormula("an integrand may have features anywhere")


def _centres(law: Law) -> Iterator[sp.Expr]:
    for _, part in law.components():
        if pieces := part.pieces(sp.Dummy()):
            yield from pieces.knots
        elif part.entry and (mean := part.entry.moment(1, *part.parameters)) is not None:
            yield mean
        else:
            raise NoFormula("a law has no known centre")


def without_complements(expr: sp.Expr) -> sp.Expr:
    """Write a - a exp(x) with expm1, and a ± a erf(x) and 2 a - a erfc(x) with erfc, so that they keep their digits."""

    def rule(node: sp.Basic) -> sp.Basic:
        if not node.is_Add:
            return Erfc(node.args[0]) if isinstance(node, sp.erfc) else node
        terms = set(node.args)
        for term in node.args:
            for factor in sp.Mul.make_args(term):
                for constant, merged in _complements(factor):
                    if (weight := term / factor) * constant in terms and term in terms:
                        terms = terms - {term, weight * constant} | {weight * merged}
        return sp.Add(*terms) if len(terms) < len(node.args) else node

    return rewrite(expr, rule)


def _complements(value: sp.Expr) -> list[tuple[int, sp.Expr]]:
    """Return the constants that make one function with the value, each with that sum."""
    if isinstance(value, sp.exp):
        return [(-1, Expm1(value.args[0]))]
    if isinstance(value, sp.erf):
        return [(-1, -Erfc(value.args[0])), (1, Erfc(-value.args[0]))]
    return [(-2, -Erfc(-value.args[0]))] if isinstance(value, Erfc) else []


def with_rounded_constants(expr: sp.Expr) -> sp.Expr:
    """Write each product's constant factors as one float, for a formula that is never evaluated with more digits."""

    def rule(node: sp.Basic) -> sp.Basic:
        if not isinstance(node, sp.Expr):
            return node
        constants, others = sp.sift(sp.Mul.make_args(node), lambda factor: bool(factor.is_number), binary=True)
        size = sp.Mul(*constants)
        if size.is_Rational or not (size.is_real and _SMALLEST < abs(size) < 1 / _SMALLEST) or not others:
            return node
        return sp.Mul(sp.Rational(repr(float(size.evalf(30)))), *others)

    return rewrite(expr, rule)


def sign_of(expr: sp.Expr, positives: Collection[sp.Expr]) -> int | None:
    """Return 1 or -1 if the form of the expression shows its sign, given that these are positive."""
    if expr in positives or -expr in positives:
        return 1 if expr in positives else -1
    if expr.is_number:
        return 1 if expr.is_positive else -1 if expr.is_negative else None
    if isinstance(expr, Integral):
        return sign_of(expr.body, {*positives, expr.variable})
    if expr.func in (sp.exp, Erfc, GammaCdf, GammaSf):
        return 1
    signs = [sign_of(arg, positives) for arg in (expr.args[:1] if expr.is_Pow else expr.args)]
    if not signs or None in signs:
        return None
    if expr.is_Mul:
        return -1 if signs.count(-1) % 2 else 1
    if expr.is_Add or expr.func in (sp.Min, sp.Max, Expm1):
        return signs[0] if len(set(signs)) == 1 else None
    if expr.is_Pow and expr.exp.is_Integer:
        return signs[0] if expr.exp % 2 else 1
    return 1 if signs == [1] and expr.func in (sp.Pow, sp.gamma) else None
