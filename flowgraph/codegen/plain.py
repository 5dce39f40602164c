"""Formulas that plain floats evaluate safely, with no running bound on the error.

Sums, products and quotients of positive numbers keep their relative accuracy. So a formula in lowest terms can
lose digits only where it subtracts, and a test on each such sum tells when.
"""

import math
from collections.abc import Collection
from functools import cache

import sympy as sp

from flowgraph.codegen.closed import ClosedForm
from flowgraph.codegen.spelling import sign_of
from flowgraph.expressions import size_of, walk
from flowgraph.graph import lowest_terms
from flowgraph.numeric.direct.evaluation import MODERATE

_DECADES = 290  # of a float's range, on each side of 1
_LARGEST_EXPANDED = 200  # subexpressions; a larger formula is better left in the form of its derivation


class CheckedSum(sp.Function):
    """The sum of its arguments, unless that is so far below their sizes that it has lost too many digits."""


def _is_rational_function(expr: sp.Expr) -> bool:
    return all(
        x.is_Symbol or x.is_Rational or x.is_Add or x.is_Mul or (x.is_Pow and x.exp.is_Integer) for x in walk(expr)
    )


def plain_form(form: ClosedForm, symbols: Collection[sp.Symbol]) -> ClosedForm | None:
    """Return a rational form that is safe wherever each symbol is 0, or positive and moderate."""
    parts = [form.value, *form.positives]
    if not all(_is_rational_function(x) and (sign_of(x, symbols) or size_of(x) <= _LARGEST_EXPANDED) for x in parts):
        return None
    value, *positives = parts = [_in_factors(part, symbols) for part in parts]
    return ClosedForm(value, positives) if max(map(_decades, parts)) < _DECADES else None


def _in_factors(expr: sp.Expr, symbols: Collection[sp.Symbol]) -> sp.Expr:
    """Return a rational function with at most one checked sum in each factor."""
    if sign_of(expr, symbols):
        return expr
    factors = []
    for base, exponent in (factor.as_base_exp() for factor in sp.Mul.make_args(lowest_terms(expr))):
        if base != 0 and not sign_of(base, symbols):
            taken, added = sp.sift(sp.Add.make_args(sp.expand(base)), lambda x: x.as_coeff_Mul()[0].p < 0, binary=True)
            base = CheckedSum(sp.Add(*added), sp.Add(*taken)) if taken and added else sp.Add(*added, *taken)
        factors.append(base**exponent)
    return sp.Mul(*factors)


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
