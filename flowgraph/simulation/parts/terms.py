"""Expressions in the state, as functions of many runs' states at once.

The states are an array of shape (state symbols, runs), and a term gives one number for each run. The model's
arithmetic is exact, so sums and whole parts are cleared of rounding before anything is decided by them.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cache, reduce

import numpy as np
import sympy as sp

from flowgraph.errors import SolveError
from flowgraph.expressions import AllOf, AnyOf, Choice, Comparison, Negation, StateSymbol, state_symbols, substitute
from flowgraph.expressions.conditions import RELATIONS
from flowgraph.simulation.timing import snap_to_whole

Term = Callable[[np.ndarray], np.ndarray]

_CANCELLED = 2e-15  # of the sizes of a sum's terms; what rounding may leave of a sum that is 0


def _sum(*terms: np.ndarray) -> np.ndarray:
    total = reduce(np.add, terms)
    return np.where(abs(total) < _CANCELLED * reduce(np.add, map(abs, terms)), 0.0, total)


def _remainder(dividend: np.ndarray, divisor: np.ndarray) -> np.ndarray:
    return _sum(dividend, -divisor * np.floor(snap_to_whole(dividend / divisor)))


_OPERATIONS: dict[type, Callable[..., np.ndarray]] = {
    sp.Add: _sum,
    sp.Mul: lambda *factors: reduce(np.multiply, factors),
    sp.Pow: np.power,
    sp.Min: lambda *terms: reduce(np.minimum, terms),
    sp.Max: lambda *terms: reduce(np.maximum, terms),
    sp.Abs: np.abs,
    sp.exp: np.exp,
    sp.floor: lambda x: np.floor(snap_to_whole(x)),
    sp.ceiling: lambda x: np.ceil(snap_to_whole(x)),
    sp.Mod: _remainder,
    Negation: lambda condition: 1.0 - condition,
    AllOf: lambda *conditions: reduce(np.minimum, conditions),
    AnyOf: lambda *conditions: reduce(np.maximum, conditions),
    Choice: np.where,
}


class TermCompiler:
    """`rows` places each state symbol, and `number` gives the value of an expression that has none."""

    def __init__(self, rows: Mapping[StateSymbol, int], number: Callable[[sp.Expr], complex]) -> None:
        self._rows, self._number = rows, number
        self.term = cache(self._term)

    def constant(self, expr: sp.Expr) -> float:
        """Return the real value, or NaN. That is a fault only in a state that has a use for it."""
        if expr.has(sp.zoo, sp.nan):
            return math.nan
        value = self._number(expr)
        return math.nan if value.imag else value.real

    def _term(self, expr: sp.Expr) -> Term:
        if not state_symbols(expr):
            value = self.constant(expr)
            return lambda states: np.full(states.shape[1], value)
        if isinstance(expr, StateSymbol):
            return lambda states: states[self._rows[expr]]
        if isinstance(expr, Comparison):
            left, right, holds = self.term(expr.left), self.term(expr.right), RELATIONS[expr.relation]
            return lambda states: np.where(holds(_sum(left(states), -right(states)), 0), 1.0, 0.0)
        if type(expr) not in _OPERATIONS:
            return self._state_by_state(expr)
        operation, operands = _OPERATIONS[type(expr)], list(map(self.term, expr.args))
        return lambda states: operation(*(operand(states) for operand in operands))

    def _state_by_state(self, expr: sp.Expr) -> Term:
        """Return a term that works the expression out once for each state that it meets."""
        symbols = sorted(state_symbols(expr), key=str)
        rows = [self._rows[symbol] for symbol in symbols]

        @cache
        def value_at(point: Sequence[int]) -> float:
            try:
                return self.constant(substitute(expr, dict(zip(symbols, map(sp.Integer, point)))))
            except SolveError:
                return math.nan

        def term(states: np.ndarray) -> np.ndarray:
            points, which = np.unique(states[rows].astype(np.int64), axis=1, return_inverse=True)
            return np.array([value_at(tuple(point)) for point in points.T.tolist()])[which.ravel()]

        return term
