"""Conditions that stay true once they are, as that of a fault tree without repairs and negations does."""

import sympy as sp

from flowgraph.expressions import AllOf, AnyOf, Comparison, Group, StateSymbol
from flowgraph.language.declarations import PartSystem
from flowgraph.systems.circuit import operands_of
from flowgraph.trees import fold


def lasting_counts(system: PartSystem) -> set[StateSymbol]:
    """Return the counts of the states that no arrow leaves."""
    left = {system.parts[arrow.part].count(arrow.source) for arrow in system.arrows if arrow.part}
    return {part.count(state) for part in system.parts.values() for state in part.states} - left


def is_increasing(expr: sp.Expr) -> bool:
    """Whether an expression cannot fall unless an operand does. Counts and conditions are never negative."""
    if isinstance(expr, Comparison):
        is_rising = expr.relation in (">", ">=") or (expr.relation == "!=" and expr.right == 0)
        return is_rising and expr.right.is_Number
    return isinstance(expr, AllOf | AnyOf | Group | sp.Add) or bool(expr.is_Number and expr >= 0)


def is_permanent(condition: sp.Expr, system: PartSystem) -> bool:
    """Whether the way in which the condition is written shows that it never ceases to hold."""
    lasting = lasting_counts(system)
    return fold(condition, operands_of, lambda expr, below: expr in lasting or (is_increasing(expr) and all(below)), {})
