"""The times at which a law has weight, as formulas."""

from typing import NamedTuple

import sympy as sp

from flowgraph.expressions import Law, as_line, depends, substitute, walk
from flowgraph.expressions.functions import NOT_ANALYTIC
from flowgraph.formulas.conditions import Conditions
from flowgraph.formulas.kernels import NoFormula


class TimeSpan(NamedTuple):
    """Times between which a law has weight throughout. An atom has equal ends."""

    low: sp.Expr
    high: sp.Expr


def spans_of(law: Law, conditions: Conditions, speed: sp.Expr | int = 1) -> list[TimeSpan]:
    """Return the finite times at which a clock of this law and speed can run out."""
    spans = (span for span in _mixed_support(law, conditions) if span.low != sp.oo)
    return [TimeSpan(low / speed, high if high == sp.oo else high / speed) for low, high in spans]


def _mixed_support(law: Law, conditions: Conditions) -> list[TimeSpan]:
    return [span for weight, part in law.components() if weight != 0 for span in _support(part, conditions)]


def _is_positive(time: sp.Expr, conditions: Conditions) -> bool:
    return bool(conditions.is_less(sp.S.Zero, time, assume=True))


def _support(law: Law, conditions: Conditions) -> list[TimeSpan]:
    if law.base:
        return _moved_support(law.base, law.offset, conditions)
    if law.is_from_scipy:
        return [TimeSpan(*map(sp.nsimplify, law.parameters[0].content.support()))]
    if not law.is_from_survival:
        return [TimeSpan(*law.support)]
    survival, t = law.parameters[0].opened()
    knots = [sp.S.Zero, *_knots(law, survival, t, conditions), sp.oo]
    if len(knots) == 2:
        return [TimeSpan(*knots)]
    levels = [conditions.settled(substitute(survival, {t: knot})) for knot in knots[:-1]]
    drops = [before - after for before, after in zip(levels, [*levels[1:], sp.S.Zero])]
    return [TimeSpan(low, high) for low, high, drop in zip(knots, knots[1:], drops) if _is_positive(drop, conditions)]


def _moved_support(base: Law, offset: sp.Expr, conditions: Conditions) -> list[TimeSpan]:
    """Return the spans of a law, moved by an offset and cut off at time 0."""
    spans = []
    for span in _mixed_support(base, conditions):
        first, last = (end if end == sp.oo else end + offset for end in span)
        if first in (0, sp.oo) or _is_positive(first, conditions):
            spans.append(TimeSpan(first, last))
        elif last == sp.oo or _is_positive(last, conditions):
            spans.append(TimeSpan(sp.S.Zero, last))
    return spans


def _knots(law: Law, survival: sp.Expr, t: sp.Symbol, conditions: Conditions) -> list[sp.Expr]:
    """Return in order the times at which a survival function changes its formula."""
    knots: list[sp.Expr] = []
    for node in (node for node in walk(survival) if isinstance(node, NOT_ANALYTIC) and depends(node, t)):
        branches = [part for part in walk(node, _is_extreme) if not _is_extreme(part)]
        lines = [line for branch in branches if (line := as_line(branch, t))]
        if len(lines) < len(branches):
            raise NoFormula(f"the support of {law.name or 'a survival function'} is not known")
        for knot in ((d - b) / (a - c) for k, (a, b) in enumerate(lines) for c, d in lines[:k] if a != c):
            if knot not in knots and _is_positive(knot, conditions):
                knots.insert(sum(bool(conditions.is_less(other, knot, assume=True)) for other in knots), knot)
    return knots


def _is_extreme(node: sp.Basic) -> bool:
    return isinstance(node, (sp.Min, sp.Max))


def may_be_infinite(law: Law) -> bool:
    """Whether the law is seen to leave some weight at infinity."""

    def is_defective(part: Law) -> bool:
        if part.base:
            return may_be_infinite(part.base)
        if not part.is_from_survival:
            return part.never_ends
        survival, t = part.parameters[0].opened()
        positive = {x: sp.Dummy(positive=True) for x in survival.free_symbols}
        last = substitute(survival, positive | {t: sp.oo})
        return last != 0 and last is not sp.nan

    return any(is_defective(part) for weight, part in law.components() if weight != 0)
