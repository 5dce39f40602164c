"""Conditions and choices.

A condition is an ordinary expression whose value is 0 or 1. Each node here decides itself once numbers are put in.
"""

import operator
from collections.abc import Callable

import sympy as sp
from sympy.core.symbol import Str

from flowgraph.expressions.names import StateSymbol
from flowgraph.expressions.traversal import Named, Node, rewrite, symbols_in

RELATIONS: dict[str, Callable[..., bool]] = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}


def state_symbols(expr: sp.Basic) -> set[StateSymbol]:
    return {symbol for symbol in symbols_in(expr) if isinstance(symbol, StateSymbol)}


class Condition(Node):
    """A node whose value is 1 where it holds, and 0 elsewhere."""


class Comparison(Condition):
    """`Comparison(relation, left, right)`, where the relation is a key of `RELATIONS`."""

    def __new__(cls, relation: str | Str, left: sp.Expr, right: sp.Expr) -> sp.Expr:
        order = _order(left, right)
        if order is None:
            return super().__new__(cls, Str(str(relation)), left, right)
        return sp.S.One if RELATIONS[str(relation)](order, 0) else sp.S.Zero

    relation = property(lambda self: self.args[0].name)
    left = property(lambda self: self.args[1])
    right = property(lambda self: self.args[2])


def _order(left: sp.Expr, right: sp.Expr) -> int | None:
    """Return the sign of left - right, if both are real numbers and it can be told."""
    if not (left.is_number and right.is_number and left.is_extended_real and right.is_extended_real):
        return None
    if left == right or (gap := left - right).is_zero:
        return 0
    return 1 if gap.is_extended_positive else -1 if gap.is_extended_negative else None


def as_condition(expr: sp.Expr) -> sp.Expr:
    """Return 1 where the expression is not 0, and 0 elsewhere."""
    if expr.is_Rational:
        return sp.S.One if expr else sp.S.Zero
    return expr if isinstance(expr, Condition) else Comparison("!=", expr, sp.S.Zero)


class Negation(Condition):
    """`Negation(condition)`."""

    def __new__(cls, operand: sp.Expr) -> sp.Expr:
        condition = as_condition(operand)
        if condition.is_Number:
            return 1 - condition
        return condition.args[0] if isinstance(condition, Negation) else super().__new__(cls, condition)


class Junction(Condition):
    """Two or more conditions, of which one with the value `decisive` settles the whole."""

    decisive: int
    word: str

    def __new__(cls, *operands: sp.Expr) -> sp.Expr:
        conditions: list[sp.Expr] = []
        for condition in map(as_condition, operands):
            if condition == cls.decisive:
                return condition
            if not condition.is_Number:
                conditions += condition.args if isinstance(condition, cls) else [condition]
        distinct = list(dict.fromkeys(conditions))
        if len(distinct) > 1:
            return super().__new__(cls, *distinct)
        return distinct[0] if distinct else sp.Integer(1 - cls.decisive)


class AllOf(Junction):
    decisive, word = 0, "and"


class AnyOf(Junction):
    decisive, word = 1, "or"


class Group(Condition, Named):
    """A condition under its name, such as a gate of a fault tree."""

    condition = property(lambda self: self.content)


def without_names(expr: sp.Expr) -> sp.Expr:
    """Return the expression with each group's condition in its place."""
    return rewrite(expr, lambda node: node.condition if isinstance(node, Group) else node)


class Choice(Node):
    """`Choice(condition, then, otherwise)`. The side that is not chosen need have no value."""

    def __new__(cls, test: sp.Expr, then: sp.Expr, otherwise: sp.Expr) -> sp.Expr:
        condition = as_condition(test)
        if condition.is_Number or then == otherwise:
            return otherwise if condition == 0 else then
        return super().__new__(cls, condition, then, otherwise)

    condition = property(lambda self: self.args[0])
    then = property(lambda self: self.args[1])
    otherwise = property(lambda self: self.args[2])


def as_arithmetic(node: Negation | Junction | Choice) -> sp.Expr:
    """Return the node as sums and products of its operands. For a choice, both sides must then have a value."""
    if isinstance(node, Choice):
        return node.condition * node.then + Negation(node.condition) * node.otherwise
    if isinstance(node, AllOf):
        return sp.Mul(*node.args)
    return 1 - node.args[0] if isinstance(node, Negation) else 1 - sp.Mul(*(1 - operand for operand in node.args))
