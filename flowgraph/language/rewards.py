"""A reward as a sum of (coefficient in the parameters) * (function of the state alone).

Measures are linear in the reward, so costs stay symbols in formulas, and no engine sees a parameter in a reward.
"""

from collections import defaultdict
from collections.abc import Callable
from functools import reduce

import sympy as sp

from flowgraph.expressions import Choice, state_symbols
from flowgraph.language.conditions import is_pure

_HIGHEST_POWER = 4  # that is multiplied out, as for a fourth central moment
_MOST_TERMS = 64  # of a product that is multiplied out; each may cost a solution of the model

Terms = list[tuple[sp.Expr, sp.Expr]]  # coefficients, and functions of the state


def split_reward(reward: sp.Expr, fix_parameters: Callable[[sp.Expr], sp.Expr]) -> Terms:
    """Return the terms. `fix_parameters` puts in the parameters of a piece that cannot be split.

    >>> from flowgraph.expressions import StateSymbol
    >>> c, x = sp.Symbol("c"), StateSymbol("x")
    >>> split_reward(c*x**2 + 2*c*x, lambda piece: piece)
    [(c, x**2 + 2*x)]
    """

    def terms(expr: sp.Expr) -> Terms:
        if is_pure(expr):
            return [(sp.S.One, expr)]
        if not state_symbols(expr):
            return [(expr, sp.S.One)]
        if expr.is_Add:
            return _collect([term for part in expr.args for term in terms(part)])
        if isinstance(expr, Choice):
            return _choice(expr.condition, terms(expr.then), terms(expr.otherwise))
        is_low_power = expr.is_Pow and expr.exp.is_Integer and 0 < expr.exp <= _HIGHEST_POWER
        if expr.is_Mul or is_low_power:
            factors = [terms(factor) for factor in (expr.args if expr.is_Mul else [expr.base] * int(expr.exp))]
            sizes = sorted(map(len, factors))
            if sizes[-2] == 1 or sp.prod(sizes) <= _MOST_TERMS:
                return reduce(_product, factors)
        return [(sp.S.One, fix_parameters(expr))]

    return _collect(terms(reward))


def _product(first: Terms, second: Terms) -> Terms:
    return _collect([(a * b, f * g) for a, f in first for b, g in second])


def _choice(condition: sp.Expr, then: Terms, otherwise: Terms) -> Terms:
    zero = sp.S.Zero
    if is_pure(condition):
        return [(a, Choice(condition, f, zero)) for a, f in then] + [
            (a, Choice(condition, zero, f)) for a, f in otherwise
        ]
    return [(Choice(condition, a, zero), f) for a, f in then] + [(Choice(condition, zero, a), f) for a, f in otherwise]


def _collect(terms: Terms) -> Terms:
    """Join the terms whose coefficients differ only by a number."""
    functions = defaultdict(list)
    for coefficient, function in terms:
        number, rest = coefficient.as_coeff_Mul()
        functions[rest].append(number * function)
    sums = ((coefficient, sp.Add(*parts)) for coefficient, parts in functions.items())
    return [(coefficient, function) for coefficient, function in sums if function != 0]
