"""The work of a clock model's formula, judged from its kernel before any integral is worked out.

Writing the kernel down takes a tenth of a second. Working its integrals out takes about 50 ms for each term, once the
mixtures and the pieces of the laws are multiplied out, and again for each further moment.
"""

from collections.abc import Mapping
from math import prod

import sympy as sp

from flowgraph.expressions import LEBESGUE, Integral, Law, LawValue, Measure, Node, contains, walk
from flowgraph.formulas.closed_forms import closed_forms
from flowgraph.formulas.derivation import derive
from flowgraph.measures import Meaning
from flowgraph.numeric.engines.transitions import TransitionTable

_MOST_TERMS = 120  # over all the moments; a heuristic, from random models, for a few seconds
_NESTING = 3  # an integral inside another gives about this many terms: at its two ends, and beyond a knot
_OF_SECOND_MOMENTS = ("variance", "dispersion")


def is_worth_deriving(node: Measure, table: TransitionTable[sp.Expr], laws: Mapping[str, Law]) -> bool:
    """Whether the kernel has few terms, and no integral that stays inside another, which array code cannot take."""
    kernel = derive(table, laws)
    gains = sp.Tuple(*(edge.gain for edge in kernel.edges), *kernel.events.values())
    orders = (int(x) for argument, x in zip(node.kind.arguments, node.arguments) if argument.meaning is Meaning.ORDER)
    highest = next(orders, 2 if node.question.kind in _OF_SECOND_MOMENTS else 1)
    if sum(map(_terms, gains)) * (highest + 1) > _MOST_TERMS:
        return False
    inner = {x for outer in _integrals(gains) for x in _integrals(outer.opened()[0])}
    return not any(contains(closed_forms(x), Integral) for x in inner)


def _integrals(expr: sp.Basic) -> list[Integral]:
    return [node for node in walk(expr, lambda node: not isinstance(node, Integral)) if isinstance(node, Integral)]


def _terms(expr: sp.Basic) -> int:
    if isinstance(expr, LawValue):
        return _pieces(expr.law)
    if isinstance(expr, Integral):
        return _terms(expr.body) * _pieces(expr.law) * (_NESTING if contains(expr.body, Integral) else 1)
    if expr.is_Add and contains(expr, Node, sp.exp):
        return sum(map(_terms, expr.args))
    return prod(map(_terms, expr.args)) if expr.is_Mul else 1


def _pieces(law: Law) -> int:
    if law == LEBESGUE:
        return 1
    return sum(2 if part.atom is None and part.pieces(sp.Dummy()) else 1 for _, part in law.components())
