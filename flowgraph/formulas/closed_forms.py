"""Closed forms of integrals against laws, by rules on the laws' declared traits.

An integrand is expanded into an exponential polynomial, a sum of terms c t^k exp(-x t). Each is integrated by one of

    integral of t^k exp(-x t) dF(t)   = (-1)^k F*^(k)(x), the family's transform or moment;
    integral of t^k exp(-x t) F(t) dt = k!/x^(k+1) * sum over j <= k of x^j/j! * integral of t^j exp(-x t) dF(t);
    an elementary antiderivative, where the density is itself an exponential polynomial on each piece;
    integral from 0 to T of h(t) S(t)^r dt = (1 - S(T)^r)/r, or -log S(T) for r = 0, with the hazard h and survival S.

What fits no rule stays an integral. SymPy's general integrator is never called, so nothing here can hang.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple

import sympy as sp

from flowgraph.expressions import (
    LEBESGUE,
    Integral,
    Law,
    LawValue,
    as_line,
    contains,
    depends,
    integral,
    rewrite,
    s,
    split_factors,
    substitute,
    transform,
    walk,
)
from flowgraph.expressions.derivative import differentiate
from flowgraph.expressions.family import Pieces
from flowgraph.graph import lowest_terms

_MAX_TERMS = 400  # a longer expansion is of no use as a formula, and products grow quickly
_MAX_POWER = 20  # the highest power of a sum that is multiplied out


class Term(NamedTuple):
    """The function t^power * exp(-rate * t) * rest, where `rest` holds the factors that have no such form."""

    rate: sp.Expr = sp.S.Zero
    power: int = 0
    rest: sp.Expr = sp.S.One

    def at(self, t: sp.Expr) -> sp.Expr:
        return t**self.power * sp.exp(-self.rate * t) * self.rest


def exponential_polynomial(expr: sp.Expr, t: sp.Symbol) -> dict[Term, sp.Expr]:
    """Return the coefficient of each term of the expanded expression.

    >>> t, a = sp.symbols("t a")
    >>> exponential_polynomial(sp.exp(-a*t) * (1 + a*t), t)
    {Term(rate=a, power=0, rest=1): 1, Term(rate=a, power=1, rest=1): a}
    """
    tidy = {term: lowest_terms(coefficient) for term, coefficient in _expand(expr, t).items()}
    return {term: tidy[term] for term in sorted(tidy, key=sp.default_sort_key) if tidy[term] != 0}


def _expand(expr: sp.Expr, t: sp.Symbol) -> dict[Term, sp.Expr]:
    if not depends(expr, t):
        return {Term(): expr}
    if expr == t:
        return {Term(power=1): sp.S.One}
    if isinstance(expr, sp.exp) and (line := as_line(expr.args[0], t)):
        return {Term(sp.expand_mul(-line[0])): sp.exp(line[1])}
    total: dict[Term, sp.Expr] = defaultdict(lambda: sp.S.Zero)
    if expr.is_Add:
        for addend in expr.args:
            for term, coefficient in _expand(addend, t).items():
                total[term] += coefficient
        return total
    is_repeat = expr.is_Pow and expr.exp.is_Integer and 0 < expr.exp <= _MAX_POWER
    if not (expr.is_Mul or is_repeat):
        return {Term(rest=expr): sp.S.One}
    total = {Term(): sp.S.One}
    for factor in [expr.base] * int(expr.exp) if is_repeat else expr.args:
        earlier, total = total, defaultdict(lambda: sp.S.Zero)
        for b, second in _expand(factor, t).items():
            for a, first in earlier.items():
                total[Term(a.rate + b.rate, a.power + b.power, a.rest * b.rest)] += first * second
        if len(total) > _MAX_TERMS:
            return {Term(rest=expr): sp.S.One}
    return total


def closed_forms(expr: sp.Expr) -> sp.Expr:
    """Return an expression with the integrals and the laws' functions that have a closed form worked out."""
    if not contains(expr, Integral, LawValue):
        return expr
    expr = rewrite(expr, lambda node: _closed_integral(node) if isinstance(node, Integral) else node)
    outside = walk(expr, _is_outer)
    return substitute(expr, {node: _law_value(node) for node in outside if isinstance(node, LawValue)})


def _is_outer(node: sp.Basic) -> bool:
    return not isinstance(node, Integral)


def constant_outside(body: sp.Expr, t: sp.Symbol, *where: sp.Basic) -> sp.Expr:
    """Return an integral with the factors that are free of its variable before it."""
    constant, rest = split_factors(body, t)
    return constant * integral(rest, t, *where)


def _law_value(node: LawValue) -> sp.Expr:
    law, t = node.law, node.time
    if t.is_extended_negative:
        return sp.Integer(node.kind == "sf")
    if law.is_mixture and node.kind != "hazard":
        parts = [(weight, _law_value(LawValue(node.kind, part, t))) for weight, part in law.components()]
        return node if any(contains(value, LawValue) for _, value in parts) else sp.Add(*(w * v for w, v in parts))
    if t == sp.oo and node.kind != "hazard":
        return sp.Integer(node.kind == "cdf")
    if t == 0 and law.is_opaque and node.kind in ("sf", "cdf"):
        return sp.Integer(node.kind == "sf")
    if t.could_extract_minus_sign() or t.is_Add:  # it may be negative, where the formulas do not hold
        return node
    if law.is_from_survival and node.kind in ("sf", "cdf"):
        survival = substitute(law.parameters[0].body, {law.parameters[0].variable: t})
        return survival if node.kind == "sf" else 1 - survival
    survival, density = law.closed_form("sf", t), law.closed_form("pdf", t)
    if node.kind == "pdf" or survival is None:
        return density if node.kind == "pdf" and density is not None else node
    if node.kind == "hazard":
        return node if density is None else density / survival
    return 1 - survival if node.kind == "cdf" else survival


@lru_cache(maxsize=512)
def _closed_integral(node: Integral) -> sp.Expr:
    body, t = node.opened()
    return _integrate(body, t, node.law, node.low, node.high)


def _integrate(body: sp.Expr, t: sp.Symbol, law: Law, low: sp.Expr, high: sp.Expr) -> sp.Expr:
    """Return the integral of the body over (low, high] against the law, worked out if every term has a rule."""
    if body == 0 or low == high:
        return sp.S.Zero
    if law.is_mixture:
        return sp.Add(*(weight * _integrate(body, t, part, low, high) for weight, part in law.components()))
    if law.atom is not None:
        return _at_atom(body, t, law, low, high)
    is_whole = (low, high) == (-sp.oo, sp.oo)
    if law.has_density:
        if law != LEBESGUE and low == -sp.oo:
            low = sp.S.Zero
        if low.is_nonnegative and (pieces := _split_at_knots(body, t, low, high)):
            return sp.Add(*(_integrate(piece, t, law, first, last) for piece, first, last in pieces))
        is_whole = is_whole or (law != LEBESGUE and (low, high) == (0, sp.oo))
    if is_whole and isinstance(body, Integral) and (swapped := _other_order(body, t, law)) is not None:
        return swapped
    terms = exponential_polynomial(_with_laws_spelled_out(body, t, _is_gamma), t)
    values = [_closed_term(term, t, law, low, high, is_whole) for term in terms]
    if (total := _weighted_sum(terms.values(), values)) is not None:
        return total
    body = _with_laws_spelled_out(body, t, lambda law: law.is_exponential)
    return constant_outside(body, t, law, *((-sp.oo, sp.oo) if is_whole else (low, high)))


def _other_order(inner: Integral, t: sp.Symbol, law: Law) -> sp.Expr | None:
    """Return the mean of an integral from 0 up to a random time t, as one integral with that time's survival."""
    if law == LEBESGUE or (inner.low, inner.high) != (0, t) or depends(inner.body, t) or depends(inner.law, t):
        return None
    body = substitute(inner.body, {inner.variable: t}) * LawValue("sf", law, t)
    return _integrate(body, t, inner.law, sp.S.Zero if inner.law == LEBESGUE else -sp.oo, sp.oo)


def _weighted_sum(weights: Iterable[sp.Expr], values: Sequence[sp.Expr | None]) -> sp.Expr | None:
    """Return the weighted sum of the values, or None if any of them has no closed form."""
    if any(value is None for value in values):
        return None
    return sp.Add(*(weight * value for weight, value in zip(weights, values)))


def _is_gamma(law: Law) -> bool:
    """Whether a law is a mixture of gamma laws, whose functions are exponential polynomials for whole shapes."""
    return all(part.gamma_form for _, part in law.components())


def _with_laws_spelled_out(body: sp.Expr, t: sp.Symbol, is_chosen: Callable[[Law], bool]) -> sp.Expr:
    nodes = (node for node in walk(body) if isinstance(node, LawValue) and node.kind != "hazard")
    return substitute(body, {node: _law_value(node) for node in nodes if is_chosen(node.law) and depends(node, t)})


def _at_atom(body: sp.Expr, t: sp.Symbol, law: Law, low: sp.Expr, high: sp.Expr) -> sp.Expr:
    time = law.atom
    if time == sp.oo:
        return sp.S.Zero
    is_after_low = low == -sp.oo or (low == 0 and time != 0)  # a symbolic time is taken to be positive
    up_to_low = 0 if is_after_low else _law_value(LawValue("cdf", law, low))
    up_to_high = 1 if high == sp.oo else _law_value(LawValue("cdf", law, high))
    return substitute(body, {t: time}) * (up_to_high - up_to_low)


def _split_at_knots(body: sp.Expr, t: sp.Symbol, low: sp.Expr, high: sp.Expr) -> list[tuple[sp.Expr, sp.Expr, sp.Expr]]:
    """Return (body, low, high) for each part of the range in which a piecewise law in the body has one formula."""
    for node in walk(body, _is_outer):
        if not (isinstance(node, LawValue) and node.time == t and node.kind in ("sf", "cdf")) or depends(node.law, t):
            continue
        law = node.law
        if law.is_mixture and any(part.pieces(t) for _, part in law.components()):
            parts = sp.Add(*(weight * LawValue(node.kind, part, t) for weight, part in law.components()))
            return [(substitute(body, {node: parts}), low, high)]
        if pieces := law.pieces(t):
            survivals = [sp.S.One, *pieces.formulas, sp.S.Zero]
            cuts = [low, *(sp.Min(knot if low == 0 else sp.Max(knot, low), high) for knot in pieces.knots), high]
            values = [{LawValue("sf", law, t): sf, LawValue("cdf", law, t): 1 - sf} for sf in survivals]
            return [(substitute(body, value), first, last) for value, first, last in zip(values, cuts, cuts[1:])]
    return []


def _closed_term(term: Term, t: sp.Symbol, law: Law, low: sp.Expr, high: sp.Expr, is_whole: bool) -> sp.Expr | None:
    if law == LEBESGUE:
        return _against_time(term, t, low, high)
    if term.rest == 1 and is_whole:
        value = _transform(law, term.rate, term.power)
        if not (isinstance(value, Integral) and law.pieces(t)):  # the pieces may give what the family does not declare
            return value
    if (pieces := law.pieces(t)) and (value := _against_pieces(term, t, pieces, low, high)) is not None:
        return value
    if law.gamma_form and (value := _against_density(term, law.gamma_form.pdf(t), t, low, high)) is not None:
        return value
    return _probability_between(law, low, high) if term == Term() else None


def _against_density(term: Term, density: sp.Expr, t: sp.Symbol, low: sp.Expr, high: sp.Expr) -> sp.Expr | None:
    product = exponential_polynomial(term.at(t) * density, t)
    return _weighted_sum(product.values(), [_against_time(part, t, low, high) for part in product])


def _against_pieces(term: Term, t: sp.Symbol, pieces: Pieces, low: sp.Expr, high: sp.Expr) -> sp.Expr | None:
    def clipped(end: sp.Expr, first: sp.Expr, last: sp.Expr) -> sp.Expr:
        return first if end == 0 else last if end == sp.oo else sp.Min(sp.Max(end, first), last)

    constants, values = [], []
    for survival, first, last in zip(pieces.formulas, pieces.knots, pieces.knots[1:]):
        constant, shape = split_factors(-differentiate(survival, t), t)
        ends = clipped(low, first, last), clipped(high, first, last)
        constants.append(constant)
        values.append(_against_time(term, t, *ends) if shape == 1 else _against_density(term, shape, t, *ends))
    return _weighted_sum(constants, values)


def _probability_between(law: Law, low: sp.Expr, high: sp.Expr) -> sp.Expr:
    if low in (-sp.oo, 0):  # a general law is taken to have no atom at time 0
        return LawValue("cdf", law, high)
    above_low, above_high = (sp.S.Zero if end == sp.oo else LawValue("sf", law, end) for end in (low, high))
    return above_low - above_high


def _transform(law: Law, x: sp.Expr, order: int) -> sp.Expr:
    """Return the mean of t^order exp(-x t). It stays an integral where it has no closed form, or surely diverges."""
    if law.is_mixture:
        return sp.Add(*(weight * _transform(part, x, order) for weight, part in law.components()))
    abscissa, value = law.closed_form("abscissa"), None
    if abscissa is None or not (x - abscissa).is_nonpositive:
        value = law.closed_form("moment", order) if x == 0 else law.closed_form("transform", x, order)
    return transform(law, x, order) if value is None else value


def _against_time(term: Term, t: sp.Symbol, low: sp.Expr, high: sp.Expr) -> sp.Expr | None:
    """Return the ordinary integral of a term, whose rest may be one function of a law."""
    x, k, rest = term
    if rest == 1:
        if low == -sp.oo or (high == sp.oo and (x == 0 or x.is_negative)):
            return None
        return _antiderivative(x, k, high) - _antiderivative(x, k, low)
    if (x, k) == (0, 0) and (value := _of_hazard(rest, t, low, high)) is not None:
        return value
    if not (isinstance(rest, LawValue) and rest.time == t and (low, high) == (0, sp.oo)) or depends(rest.law, t):
        return None
    if rest.kind == "pdf":
        return _transform(rest.law, x, k)
    if rest.kind == "hazard" or (x == 0 and rest.kind == "cdf"):
        return None
    if x == 0:
        return _transform(rest.law, x, k + 1) / (k + 1)
    if rest.law.is_opaque and rest.kind == "sf" and not depends(x, s):
        return None  # a mean sojourn remains an integral of the survival, since (1 - F*(x))/x cancels
    below = sp.Add(*(x**j / sp.factorial(j) * _transform(rest.law, x, j) for j in range(k + 1)))
    return sp.factorial(k) / x ** (k + 1) * (below if rest.kind == "cdf" else 1 - below)


def _of_hazard(body: sp.Expr, t: sp.Symbol, low: sp.Expr, high: sp.Expr) -> sp.Expr | None:
    """Return the integral of a law's hazard times a power of its survival, if that is what the body is."""
    hazard = next((f for f in sp.Mul.make_args(body) if isinstance(f, LawValue) and f.kind == "hazard"), None)
    if hazard is None or hazard.time != t or depends(hazard.law, t) or hazard.law.atoms_at() or low != 0:
        return None
    survival = LawValue("sf", hazard.law, high)
    if body == hazard:
        return None if high == sp.oo else -sp.log(survival)
    base, power = (body / hazard).as_base_exp()
    if base != LawValue("sf", hazard.law, t) or depends(power, t) or power.is_nonpositive:
        return None
    return 1 / power if high == sp.oo else (1 - survival**power) / power


def _antiderivative(x: sp.Expr, k: int, t: sp.Expr) -> sp.Expr:
    """Return an antiderivative of t^k exp(-x t)."""
    if x == 0:
        return t ** (k + 1) / (k + 1)
    if t == sp.oo:
        return sp.S.Zero
    return -sp.exp(-x * t) * lowest_terms(sp.Add(*(sp.ff(k, j) * t ** (k - j) / x ** (j + 1) for j in range(k + 1))))
