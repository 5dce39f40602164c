"""Choosing the shortest of a few ways to write a formula."""

from collections import Counter
from collections.abc import Callable
from functools import lru_cache

import sympy as sp

from flowgraph.expressions import Integral, LawValue, Node, as_transform, rewrite, signs_outside, size_of, walk
from flowgraph.graph import lowest_terms

MAX_SIZE = 1500  # subexpressions; nobody reads a longer formula, and its lowest terms are slow to find
_MAX_TERMS_TO_GROUP = 24  # each grouping that is tried costs four more reductions to lowest terms
_NODE_LENGTH = 3  # a heuristic: a transform or a mean reads about as long as three symbols
_COMPLEMENTS = {"sf": "cdf", "cdf": "sf"}


@lru_cache(maxsize=256)
def tidy(expr: sp.Expr, only_if: float = 1.0) -> sp.Expr:
    """Return lowest terms, or those grouped by one transform or mean, if that is `only_if` times as long or less.

    >>> a, b = sp.symbols("a b")
    >>> tidy(1/(a + b) + b/(a*(a + b)))
    1/a
    """
    if size_of(expr) > MAX_SIZE:
        return expr
    lowest = signs_outside(lowest_terms(expr))
    best = min([lowest, *_grouped(lowest)], key=written_length)
    return best if written_length(best) <= only_if * written_length(expr) else expr


def nested(expr: sp.Expr) -> sp.Expr:
    """Take common factors out of the terms of a sum, the commonest first, as Horner's rule does.

    >>> a, b, c, d = sp.symbols("a b c d")
    >>> nested(a*b + a*c/d + 1)
    a*(b + c/d) + 1
    """
    terms = sorted(sp.Add.make_args(expr), key=sp.default_sort_key)
    counts = Counter(factor for term in terms for factor in sp.Mul.make_args(term) if not factor.is_number)
    if not counts or max(counts.values()) == 1:
        return expr
    common = counts.most_common(1)[0][0]
    having, others = sp.sift(terms, lambda term: common in sp.Mul.make_args(term), binary=True)
    return common * nested(sp.Add(*(term / common for term in having))) + nested(sp.Add(*others))


def without_leading_minus(expr: sp.Expr) -> sp.Expr:
    """Take the sign of a product into a difference among its factors, and there write -(g - 1) as 1 - g.

    >>> a, b, c, g = sp.symbols("a b c g")
    >>> without_leading_minus(-1 / c * (a * (g - 1) - b))
    (a*(1 - g) + b)/c
    """
    turned = _sign_taken_in(expr, lambda term: term.as_coeff_Mul()[0].is_negative)
    if turned is expr:
        return expr
    factors = (sp.Add.make_args(factor) for factor in sp.Mul.make_args(turned))
    return sp.Mul(*(sp.Add(*(_sign_taken_in(term, lambda x: x == -1) for term in terms)) for terms in factors))


def _sign_taken_in(product: sp.Expr, is_wanted: Callable[[sp.Expr], bool]) -> sp.Expr:
    """Negate a negative product, and with it the first of its factors that is a sum with a wanted term."""
    coefficient, factors = product.as_coeff_mul()
    for k, factor in enumerate(factors if coefficient.is_negative else ()):
        if factor.is_Add and any(map(is_wanted, factor.args)):
            return sp.Mul(-coefficient, -factor, *factors[:k], *factors[k + 1 :])
    return product


def in_survivals(expr: sp.Expr) -> sp.Expr:
    """Write 1 - F.sf(t) as F.cdf(t), and the reverse, and F.sf(t) + F.cdf(t) as 1."""

    def shorter(node: sp.Basic) -> sp.Basic:
        if node.is_Add:
            factors = (factor for term in node.args for factor in sp.Mul.make_args(term))
            for value in [f for f in factors if isinstance(f, LawValue) and f.kind in _COMPLEMENTS]:
                other = LawValue(_COMPLEMENTS[value.kind], value.law, value.time)
                turned = sp.Add(*(_replaced(term, value, other) for term in sp.Add.make_args(node)))
                node = turned if len(sp.Add.make_args(turned)) < len(sp.Add.make_args(node)) else node
        return node

    return rewrite(expr, shorter) if size_of(expr) <= MAX_SIZE else expr


def _replaced(term: sp.Expr, value: sp.Expr, complement: sp.Expr) -> sp.Expr:
    return term / value - term / value * complement if value in sp.Mul.make_args(term) else term


@lru_cache(maxsize=4096)
def written_length(expr: sp.Basic) -> int:
    """Count the symbols and numbers in an expression."""
    if isinstance(expr, Integral) and not as_transform(expr):
        return _NODE_LENGTH + written_length(expr.body)
    if isinstance(expr, Node):
        return _NODE_LENGTH
    return 1 if expr.is_Atom else sum(map(written_length, expr.args))


def _grouped(expr: sp.Expr) -> list[sp.Expr]:
    """Split the longest sum of the numerator into the terms that hold a given node, and the others."""
    longest = max(sp.Mul.make_args(expr), key=lambda factor: len(factor.args) if factor.is_Add else 0)
    if not longest.is_Add or len(longest.args) > _MAX_TERMS_TO_GROUP:
        return []
    rest, forms = expr / longest, []
    nodes = (node for node in walk(longest, lambda node: not isinstance(node, Node)) if isinstance(node, Node))
    for node in sorted(set(nodes), key=sp.default_sort_key):
        parts = [sp.Add(*terms) for terms in sp.sift(longest.args, lambda term, node=node: term.has(node), binary=True)]
        forms += [sp.Add(*(lowest_terms(part * rest) for part in parts)), sp.Add(*map(lowest_terms, parts)) * rest]
    return forms
