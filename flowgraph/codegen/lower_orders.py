"""The formulas of a curve at those values of the parameters where its transform has a lower order.

The inverse of 1/(s (tau s + 1)) is 1 - exp(-t/tau), which near tau = t = 0 takes every value from 0 to 1. That of
1/(s (m s^2 + b s + 1)) swings without end if b goes to 0 faster than m. So no limit of the formula serves where a pole
leaves for infinity. The parameters go into the transform first, and that is inverted anew.
"""

from collections.abc import Iterator
from typing import TypeAlias

import sympy as sp

from flowgraph.codegen.closed import ClosedForm, closed_form
from flowgraph.expressions import Invert, Measure, as_line, outer_parts, substitute, symbols_in
from flowgraph.graph import lowest_terms
from flowgraph.language import Declarations

_MOST_CASES = 32  # each takes a derivation, and lines of code
_S = sp.Dummy("s")

Zeros: TypeAlias = tuple[sp.Expr, ...]  # expressions in the parameters that are all 0
_Ratios: TypeAlias = dict[Invert, tuple[sp.Expr, sp.Expr]]  # each transform's numerator and denominator


def lower_orders(expr: sp.Expr, model: Declarations) -> dict[Zeros, ClosedForm | None] | None:
    """Return the formula for each case, the more special first, with None where a denominator is 0 altogether.

    Return None if the cases are too many, or if one has no formula.
    """
    ratios: _Ratios = {}
    for node in (node for node in outer_parts(expr) if isinstance(node, Invert)):
        body, s = node.opened()
        ratios[node] = sp.fraction(sp.together(lowest_terms(substitute(body, {s: _S}))))
    cases: dict[Zeros, ClosedForm | None] = {}
    pending: list[tuple[Zeros, _Ratios]] = [((), ratios)]
    for zeros, before in pending:  # the list grows meanwhile
        for zero, root in _leading_factors(before):
            if any({*zeros, zero} == set(known) for known in cases):
                continue
            after = {node: tuple(part.xreplace(root) for part in parts) for node, parts in before.items()}
            if any(lowest_terms(bottom) == 0 for _, bottom in after.values()):
                cases[(*zeros, zero)] = None
                continue
            curves = {node: Invert.over(top / bottom, _S, node.point) for node, (top, bottom) in after.items()}
            closed = closed_form(substitute(expr, curves), model)
            if closed is None or not closed[1].is_complete or len(cases) >= _MOST_CASES:
                return None
            cases[(*zeros, zero)] = closed[0]
            pending.append(((*zeros, zero), after))
    return dict(sorted(cases.items(), key=lambda case: -len(case[0])))


def _leading_factors(ratios: _Ratios) -> Iterator[tuple[sp.Expr, dict[sp.Symbol, sp.Expr]]]:
    """Yield the factors of the denominators' leading coefficients, each with a substitution that makes it 0."""
    for _, bottom in ratios.values():
        leading = sp.Poly(bottom, _S).LC()
        for factor, _ in sp.factor_list(leading)[1] if leading.is_polynomial() else ():
            lines = ((x, as_line(factor, x)) for x in sorted(symbols_in(factor), key=str))
            roots = [{x: -line[1] / line[0]} for x, line in lines if line and line[0].is_number]
            yield from ((factor, root) for root in roots[:1])


def time_symbols(expr: sp.Expr) -> set[sp.Symbol]:
    """Return the symbols that stand only in the times of the curves."""
    times, others = set[sp.Symbol](), set[sp.Symbol]()
    for node in outer_parts(expr):
        if isinstance(node, Invert) or (isinstance(node, Measure) and node.is_in_time):
            times |= symbols_in(node.args[2])
            others |= symbols_in(sp.Tuple(*node.args[:2]))
    return times - others
