"""Expressions in the state, worked out exactly for many states at once.

A batch of states is an array (columns, states). Whole-number arithmetic and conditions run on the arrays. Anything
else, such as a division by a variable or a formula with parameters, is left to SymPy, once for each distinct value of
the whole numbers in it.
"""

from collections.abc import Callable, Mapping
from functools import cache, reduce
from math import lcm
from operator import add
from typing import TypeAlias

import numpy as np
import sympy as sp

from flowgraph.expressions import StateSymbol, state_symbols, substitute, walk
from flowgraph.expressions.conditions import (
    RELATIONS,
    AllOf,
    Choice,
    Comparison,
    Condition,
    Group,
    Junction,
    Negation,
    without_names,
)
from flowgraph.systems.tabulation import Whole, distinct, exact_product

OnStates: TypeAlias = Callable[[np.ndarray], np.ndarray]
_OnStates: TypeAlias = Callable[[np.ndarray], Whole]
_Operation: TypeAlias = Callable[..., Whole]
ByValues: TypeAlias = Callable[[np.ndarray], tuple[list[sp.Expr], np.ndarray]]

_FOLDED: dict[type, _Operation] = {sp.Add: add, sp.Mul: exact_product, sp.Min: np.minimum, sp.Max: np.maximum}
_APPLIED: dict[type, _Operation] = {sp.Abs: np.abs, sp.sign: np.sign, Choice: np.where}
_HIGHEST_POWER = 8  # a power is a repeated product here


class NotWhole(Exception):
    """In this `state`, an expression has this `value`, which is no whole number."""

    def __init__(self, state: np.ndarray, value: sp.Expr) -> None:
        self.state, self.value = state, value


def over_denominator(expr: sp.Expr) -> tuple[sp.Expr, int]:
    """Return a sum with whole coefficients, and the number to divide it by."""
    terms = sp.Add.make_args(expr)
    denominator = lcm(*(term.as_coeff_Mul(rational=True)[0].q for term in terms))
    return (expr if denominator == 1 else sp.Add(*(denominator * term for term in terms))), denominator


class StateFunctions:
    """Turns expressions into functions of a batch of states. `readers` gives the values of each symbol in a batch."""

    def __init__(self, readers: Mapping[StateSymbol, OnStates]) -> None:
        self._readers = readers
        self._on_arrays = cache(self._compile)

    def holds(self, condition: sp.Expr) -> OnStates:
        """Return the function that says where a condition holds. Later operands are spared where an earlier decides."""
        if isinstance(condition, Group):
            return self.holds(condition.condition)
        if isinstance(condition, Junction) and not self._on_arrays(condition):
            operands = [self.holds(operand) for operand in condition.args]
            return lambda states: _short_circuit(operands, bool(condition.decisive), states)
        if test := self._test(condition):
            return lambda states: _for_each(test(states), states)
        number = self.whole(condition)
        return lambda states: number(states) != 0

    def whole(self, expr: sp.Expr) -> OnStates:
        """Return the function for an expression that must be a whole number. It raises `NotWhole` where it is none."""
        numerator, denominator = over_denominator(expr)
        on_arrays, by_values = self._on_arrays(numerator), self.by_values(expr)

        def whole(states: np.ndarray) -> np.ndarray:
            if on_arrays:
                numbers = _for_each(on_arrays(states), states)
                if denominator == 1 or not (numbers % denominator).any():
                    return numbers if denominator == 1 else numbers // denominator
            values, kinds = by_values(states)
            for kind, value in enumerate(values):
                if not value.is_Integer:
                    raise NotWhole(states[:, np.argmax(kinds == kind)], value)
            return np.array([int(value) for value in values] or np.zeros(0, int))[kinds]

        return whole

    def real(self, expr: sp.Expr) -> OnStates:
        """Return the function that gives an expression as floats, with nan where it has no real value."""
        numerator, denominator = over_denominator(expr)
        on_arrays, by_values = self._on_arrays(numerator), self.by_values(expr)

        def real(states: np.ndarray) -> np.ndarray:
            if on_arrays:
                return _for_each(on_arrays(states), states).astype(float) / float(denominator)
            values, kinds = by_values(states)
            return np.array([float(x) if x.is_number and x.is_real else np.nan for x in values])[kinds]

        return real

    def by_values(self, expr: sp.Expr) -> ByValues:
        """Return the function that gives the distinct values of any expression, and each state's place among them."""
        expr = without_names(expr)
        leaves = {
            node: function
            for node in walk(expr, lambda node: not self._on_arrays(node))
            if (function := self._on_arrays(node)) and state_symbols(node)
        }

        @cache
        def value(*numbers: int) -> sp.Expr:
            try:
                return substitute(expr, dict(zip(leaves, map(sp.Integer, numbers))))
            except (ZeroDivisionError, ValueError, TypeError):  # how SymPy refuses mod(x, 0) or max(1/0, x)
                return sp.nan

        def by_values(states: np.ndarray) -> tuple[list[sp.Expr], np.ndarray]:
            if not leaves:
                return [expr][: states.shape[1]], np.zeros(states.shape[1], np.intp)
            rows, kinds = distinct(*(_for_each(function(states), states) for function in leaves.values()))
            return [value(*row) for row in rows], kinds

        return by_values

    def split_whole_factor(self, expr: sp.Expr) -> tuple[OnStates | None, sp.Expr]:
        """Split a product into a whole number from the state, if it has one, and the rest."""
        wholes, rest = [], []
        for factor in sp.Mul.make_args(expr):
            numerator, denominator = over_denominator(factor)
            if state_symbols(factor) and self._on_arrays(numerator):
                wholes.append(numerator)
                rest.append(sp.Rational(1, denominator))
            else:
                rest.append(factor)
        return (self.whole(sp.Mul(*wholes)) if wholes else None), sp.Mul(*rest)

    def _compile(self, node: sp.Basic) -> _OnStates | None:
        """Return the function on arrays for an expression that is a whole number in every state, or else None."""
        if node.is_Integer:
            number = int(node)
            return lambda states: number
        if isinstance(node, StateSymbol):
            return self._readers[node]
        if isinstance(node, Condition):
            test = self._test(node)
            return None if test is None else lambda states: test(states) * 1
        if isinstance(node, (sp.floor, sp.ceiling)):
            return self._rounding(node)
        operands = [function for argument in node.args if (function := self._on_arrays(argument))]
        if not operands or len(operands) < len(node.args):
            return None
        if node.is_Pow and node.exp.is_Integer and 0 < node.exp <= _HIGHEST_POWER:
            return _fold(exact_product, operands[:1] * int(node.exp))
        if isinstance(node, sp.Mod) and node.args[1].is_Integer and node.args[1] != 0:
            return _fold(np.mod, operands)
        if node.func in _APPLIED:
            return lambda states: _APPLIED[node.func](*(operand(states) for operand in operands))
        return _fold(_FOLDED[node.func], operands) if node.func in _FOLDED else None

    def _rounding(self, node: sp.Expr) -> _OnStates | None:
        scaled, denominator = over_denominator(node.args[0])
        numerator, sign = self._on_arrays(scaled), 1 if isinstance(node, sp.floor) else -1
        return None if numerator is None else lambda states: sign * (sign * numerator(states) // denominator)

    def _test(self, node: sp.Basic) -> _OnStates | None:
        """Return the function that gives a condition's truth values, if it runs on arrays."""
        if isinstance(node, Group):
            return self._test(node.condition)
        if isinstance(node, Comparison):
            left, right = self._on_arrays(node.left), self._on_arrays(node.right)
            if not (left and right):
                left, right = self._on_arrays(over_denominator(node.left - node.right)[0]), lambda states: 0
            relation = RELATIONS[node.relation]
            return None if left is None else lambda states: relation(left(states), right(states))
        if not isinstance(node, (Negation, Junction)):
            return None
        operands = [test for argument in node.args if (test := self._test(argument))]
        if len(operands) < len(node.args):
            return None
        if isinstance(node, Negation):
            return lambda states: np.logical_not(operands[0](states))
        return _fold(np.logical_and if isinstance(node, AllOf) else np.logical_or, operands)


def _fold(combine: _Operation, operands: list[_OnStates]) -> _OnStates:
    return lambda states: reduce(combine, [operand(states) for operand in operands])


def _for_each(values: Whole, states: np.ndarray) -> np.ndarray:
    return values if isinstance(values, np.ndarray) and values.ndim else np.full(states.shape[1], values)


def _short_circuit(operands: list[OnStates], decisive: bool, states: np.ndarray) -> np.ndarray:
    holds = np.full(states.shape[1], not decisive)
    for operand in operands:
        undecided = np.flatnonzero(holds != decisive)
        holds[undecided] = operand(states[:, undecided])
    return holds
