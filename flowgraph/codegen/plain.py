"""Formulas that plain floats evaluate safely, with no running bound on the error.

Sums, products, quotients and roots of positive numbers keep their relative accuracy. So a formula in lowest terms can
lose digits only where it subtracts, and a test on each such sum tells when. How strict that test must be follows from
how often one such sum feeds another, as in a sum of exponentials whose weights divide by differences of rates.
"""

import math
from collections.abc import Collection
from functools import cache

import sympy as sp

from flowgraph.codegen.closed import ClosedForm
from flowgraph.codegen.spelling import Expm1, Started, sign_of
from flowgraph.expressions import contains, rewrite, size_of, walk
from flowgraph.graph import lowest_terms
from flowgraph.numeric.direct.evaluation import CANCELLED, MODERATE
from flowgraph.numeric.status import USUAL_AIM

_DECADES = 290  # of a float's range, on each side of 1
_LARGEST_EXPANDED = 200  # subexpressions; a larger formula is better left in the form of its derivation
_LARGEST_CURVE = 60  # subexpressions; a longer sum of exponentials tells a reader less than exp(Q t) does
_LEAST_SHARES = (sp.Rational(1, 1000), sp.Rational(1, 100))  # for a curve; with a larger one, most entries are in doubt
_LARGEST_EXPONENT = 745  # beyond it, exp(-x) is 0 in floats
_UNIT = 2.0**-53  # the relative error of one rounding


class CheckedSum(sp.Function):
    """`(least, *terms)`: the sum of the terms, unless it is below that share of their sizes."""


def is_rational_function(expr: sp.Expr) -> bool:
    return all(
        x.is_Symbol or x.is_Rational or x.is_Add or x.is_Mul or (x.is_Pow and x.exp.is_Integer) for x in walk(expr)
    )


def plain_form(form: ClosedForm, symbols: Collection[sp.Symbol]) -> ClosedForm | None:
    """Return a rational form that is safe wherever each symbol is 0, or positive and moderate."""
    parts = [form.value, *form.positives]
    if not all(is_rational_function(x) and (sign_of(x, symbols) or size_of(x) <= _LARGEST_EXPANDED) for x in parts):
        return None
    value, *positives = parts = [_in_factors(part, symbols, sp.Rational(repr(CANCELLED))) for part in parts]
    return ClosedForm(value, positives) if max(map(_decades, parts)) < _DECADES else None


def plain_curve(form: ClosedForm, symbols: Collection[sp.Symbol]) -> ClosedForm | None:
    """Return the same for a short sum of exponentials in time. Their rates may have square roots, but must be real."""
    whole = rewrite(
        sp.Tuple(form.value, *form.positives),
        lambda node: sp.S.One if isinstance(node, Started) and sign_of(node.args[0], symbols) == 1 else node,
    )
    if size_of(whole) > _LARGEST_CURVE or not all(map(_is_in_exponentials, walk(whole))):
        return None
    known = {*symbols, *(node.base for node in walk(whole) if _is_root(node))}  # a negative one gives NaN
    for least in _LEAST_SHARES:
        value, *positives = parts = [_checked(part, known, least) for part in whole]
        if max(map(_decades, parts)) < _DECADES and _roundings(value) * _UNIT < USUAL_AIM:
            return ClosedForm(sp.factor_terms(value, radical=True), positives)
    return None


def _is_root(node: sp.Basic) -> bool:
    return bool(node.is_Pow and node.exp.is_Rational and node.exp.q == 2)


def _is_in_exponentials(node: sp.Basic) -> bool:
    if node.is_Pow:  # an exponential that is about to underflow has few digits, which a division would bring to light
        return bool((node.exp.is_Integer or _is_root(node)) and not contains(node.base, sp.exp))
    return bool(node.is_Symbol or node.is_Rational) or node.func in (sp.Tuple, sp.Add, sp.Mul, sp.Abs, sp.exp, Expm1)


def _checked(expr: sp.Expr, positives: Collection[sp.Expr], least: sp.Expr) -> sp.Expr:
    if is_rational_function(expr):
        return _in_factors(expr, expr.free_symbols, least)
    if expr.is_Add and sign_of(expr, positives) is None:
        if (quotient := _by_conjugate(expr, positives)) is not None:
            return _checked(quotient, positives, least)
        return CheckedSum(least, *(_checked(term, positives, least) for term in expr.as_ordered_terms()))
    return expr.func(*(_checked(arg, positives, least) for arg in expr.args))


def _by_conjugate(total: sp.Expr, positives: Collection[sp.Expr]) -> sp.Expr | None:
    """Write p - sqrt(q) as (p^2 - q) / (p + sqrt(q)), as for the slow rate of a stiff chain."""
    rational, (root, *others) = sp.sift(total.args, is_rational_function, binary=True)
    p = sp.Add(*rational)
    if others or not is_rational_function(root**2) or not sign_of(p - root, positives):
        return None
    return lowest_terms(p**2 - root**2) / (p - root)


def _in_factors(expr: sp.Expr, symbols: Collection[sp.Symbol], least: sp.Expr) -> sp.Expr:
    """Return a rational function with at most one checked sum in each factor."""
    if sign_of(expr, symbols):
        return expr
    factors = []
    for base, exponent in (factor.as_base_exp() for factor in sp.Mul.make_args(lowest_terms(expr))):
        if base != 0 and not sign_of(base, symbols):
            taken, added = sp.sift(sp.Add.make_args(sp.expand(base)), lambda x: x.as_coeff_Mul()[0].p < 0, binary=True)
            base = CheckedSum(least, sp.Add(*added), sp.Add(*taken)) if taken and added else sp.Add(*added, *taken)
        factors.append(base**exponent)
    return sp.Mul(*factors)


def _roundings(expr: sp.Expr) -> float:
    """Return a first-order bound on the relative error, in roundings (Higham 2002, sections 3.1 and 4.2)."""
    if expr.is_Atom:
        return 0 if expr.is_Integer else 1
    if expr.is_Pow:
        return abs(float(expr.exp)) * _roundings(expr.base) + 1
    if isinstance(expr, CheckedSum):
        return (max(map(_roundings, expr.args[1:])) + len(expr.args)) / float(expr.args[0])
    if expr.is_Add or expr.is_Mul:
        return (max if expr.is_Add else sum)(map(_roundings, expr.args)) + len(expr.args) - 1
    return _roundings(expr.args[0]) * (1 if isinstance(expr, sp.Abs) else _LARGEST_EXPONENT) + 1


def _decades(expr: sp.Expr) -> float:
    """Return a bound on |log10| of the value, and of all that is worked out on the way."""

    @cache
    def of(node: sp.Expr) -> float:
        if node.is_Atom:
            return math.log10(MODERATE if node.is_Symbol else max(abs(node.p), node.q))
        if node.is_Pow:
            return of(node.base) * abs(float(node.exp))
        return sum(map(of, node.args)) if node.is_Mul else max(map(of, node.args)) + math.log10(len(node.args))

    return of(expr)
