"""Which laws a formula spells out, and which it keeps by name.

Exponential, fixed and uniform laws, and gamma laws of few phases, make integrals elementary, so spelling them out
makes a formula simpler. Any other law keeps its name, as in a textbook: `life.sf(T)`, `life.mean`. The choice is made
for a whole law, so that one quantity is written in one way.
"""

from functools import lru_cache, partial

import sympy as sp

from flowgraph.expressions import (
    LEBESGUE,
    Diff,
    Integral,
    Law,
    LawValue,
    Measure,
    Node,
    contains,
    depends,
    rewrite,
    size_of,
    substitute,
    symbols_in,
    walk,
)
from flowgraph.formulas.closed_forms import closed_forms
from flowgraph.formulas.tidying import written_length
from flowgraph.language import Declarations

_MAX_PHASES = 3  # each phase adds a term to every integral over a range
_MOST_TO_TURN = 120  # subexpressions; a longer polynomial is slow to expand, and stays long


def with_laws_by_name(expr: sp.Expr, model: Declarations | None = None) -> sp.Expr:
    """Return `closed_forms`, but for the laws that are better known by name: any name, or that in a `model`."""
    if not contains(expr, Integral, LawValue):
        return expr
    laws = {node for node in walk(expr, lambda node: not isinstance(node, Law)) if isinstance(node, Law)}
    hidden = {
        law: Law.opaque(law.name, *sorted(symbols_in(law), key=str))
        for law in laws
        if law != LEBESGUE and law.has_density and not _is_elementary(law) and _is_declared(law, model)
    }
    closed = closed_forms(substitute(expr, hidden))
    return substitute(closed, {stand_in: law for law, stand_in in hidden.items()})


def readable(expr: sp.Expr, model: Declarations) -> sp.Expr:
    """Make a formula parse back: a changed law loses its name, and a measure's own values are not spelt out."""
    changes = {}
    has_derivative = contains(expr, Diff)
    for node in walk(expr):
        if isinstance(node, Law) and node.is_general:
            changes[node] = node if has_derivative else Law.general(node.name)
        elif isinstance(node, Law) and node.name and not _is_declared(node, model):
            changes[node] = Law("", node.family, *(readable(part, model) for part in node.parameters))
        elif isinstance(node, Measure):
            values = [x if model.valued(x) == value else value for x, value in zip(node.question.symbols, node.args[1])]
            changes[node] = Measure(node.args[0], sp.Tuple(*values), *node.arguments)
    expr, chances = substitute(expr, changes), chances_of(model) & symbols_in(expr)
    for p in sorted(chances, key=str):
        expr = rewrite(expr, partial(_in_complement, p))
    return expr


@lru_cache(maxsize=2)
def chances_of(model: Declarations) -> frozenset[sp.Symbol]:
    """Return the parameters that are the chance of an arrow, and so lie between 0 and 1."""
    written = {arrow.probability for arrow in model.arrows}
    return frozenset(x for chance in written for x in (chance, 1 - chance) if x.is_Symbol)


def _in_complement(p: sp.Symbol, node: sp.Basic) -> sp.Basic:
    """Write a polynomial in a chance p in powers of 1 - p if that is shorter, as the chance of "at least one" is."""
    sums = [part for part in sp.Mul.make_args(node) if part.is_Add and depends(part, p)] if node.is_Mul else [node]
    if not (node.is_Add or node.is_Mul) or not sums or size_of(written := sp.Mul(*sums)) > _MOST_TO_TURN:
        return node
    if contains(written, Node, sp.Function) or not written.is_polynomial(p) or sp.degree(written, p) < 2:
        return node
    coefficients = sp.Poly(substitute(written, {p: 1 - p}), p).all_coeffs()[::-1]
    sign = -1 if node.is_Mul and coefficients[0].could_extract_minus_sign() else 1
    turned = sp.Add(*(sign * c * (1 - p) ** k for k, c in enumerate(coefficients)))
    if written_length(turned) >= written_length(written) and not (sign < 0 and turned == -written):
        return node
    return sp.Mul(sign, turned, *(part for part in sp.Mul.make_args(node) if part not in sums))


def _is_declared(law: Law, model: Declarations | None) -> bool:
    """Whether the law's name means this very law, to one who reads the formula with the model."""
    return bool(law.name) and (model is None or model.valued(law) == model.valued(model.laws[law.name]))


def _is_elementary(law: Law) -> bool:
    def is_simple(part: Law) -> bool:
        if form := part.gamma_form:
            return not (form.shape.is_Integer and form.shape > _MAX_PHASES)
        return part.pieces(sp.Dummy()) is not None

    return all(is_simple(part) for _, part in law.components())
