"""Sums of integrals that have no closed form, written as few and as short as they can be.

Integrals against one law over one range are joined, so that their integrands may cancel. The other rules integrate by
parts. If S is the probability that a sojourn still lasts, and the integrals of a sum make up t^k (-dS), they add up to

    k * integral of t^(k-1) S(t) dt,  or for k = 0 to the drop of S, which is 1 for a whole race.
"""

from collections import defaultdict
from functools import lru_cache
from typing import NamedTuple

import sympy as sp

from flowgraph.expressions import (
    LEBESGUE,
    Integral,
    Law,
    LawValue,
    Node,
    as_transform,
    contains,
    depends,
    integral,
    outer_parts,
    rewrite,
    signs_outside,
    size_of,
    substitute,
    walk,
)
from flowgraph.formulas.closed_forms import constant_outside, exponential_polynomial
from flowgraph.formulas.possible_arrows import may_be_infinite
from flowgraph.formulas.tidying import MAX_SIZE, factor_out, in_survivals, written_length
from flowgraph.graph import lowest_terms

_CANCELLING = 0.6  # integrals with unlike factors are joined if the integrand is then this much shorter than its parts


class _Multiple(NamedTuple):
    """A term of a sum that is a multiple of one integral."""

    factor: sp.Expr
    node: Integral

    def integrand(self, t: sp.Symbol) -> sp.Expr:
        return self.factor * substitute(self.node.body, {self.node.variable: t})


@lru_cache(maxsize=512)
def with_integrals_joined(expr: sp.Expr) -> sp.Expr:
    """Return an expression with the integrals of each sum joined, and each integrand shortened."""
    return rewrite(expr, _join_in_node) if contains(expr, Integral) and size_of(expr) <= MAX_SIZE else expr


@lru_cache(maxsize=4096)
def _join_in_node(node: sp.Basic) -> sp.Basic:
    if isinstance(node, Integral) and not as_transform(node):
        body, t = node.opened()
        return constant_outside(rewrite(body, _over_one_line), t, *node.args[2:])
    return merged_integrals(node) if node.is_Add else node


@lru_cache(maxsize=512)
def merged_integrals(expr: sp.Expr) -> sp.Expr:
    """Return one sum with its integrals joined. It is left as it is written if no rule fits."""
    multiples, others = _split(expr)
    if not multiples:
        return expr
    opened = sp.Add(*(factor * node for factor, node in multiples), *others)
    by_range = sp.sift(multiples, lambda multiple: multiple.node.args[2:]).values()
    shorter = _cut_by_parts(by_parts(sp.Add(*map(_join, by_range), *others)))
    return expr if shorter == opened else shorter


def shortest_integrand(body: sp.Expr, t: sp.Symbol) -> sp.Expr:
    """Return a function of time with its like terms collected, if that is shorter."""
    outer = walk(body, lambda node: not isinstance(node, Integral))
    cdfs = (node for node in outer if isinstance(node, LawValue) and node.kind == "cdf")
    by_survival = substitute(body, {node: 1 - LawValue("sf", node.law, node.time) for node in cdfs})
    forms = [
        sp.Add(*(c * term.at(t) for term, c in exponential_polynomial(form, t).items())) for form in (body, by_survival)
    ]
    factored = (in_survivals(signs_outside(lowest_terms(form))) for form in (body, by_survival))
    return min(*forms, body, *map(factor_out, forms), *factored, key=sp.count_ops)


def by_parts(expr: sp.Expr) -> sp.Expr:
    """Return a sum in which the integrals of a race, one against each law, are written in survival functions."""
    t = sp.Dummy("t")
    multiples, others = _split(expr)
    laws = {multiple.node.law for multiple in multiples} - {LEBESGUE}
    for first in multiples if len(laws) > 1 else ():
        order, rest = _power_of_time(first.integrand(t), t)
        survival, (_, low, high) = rest * LawValue("sf", first.node.law, t), first.node.args[2:]
        has_decay = any(isinstance(x, sp.exp) and depends(x, t) for x in outer_parts(rest))
        if has_decay or not _may_end_a_race(first.node, order):
            continue
        if len(drops := _drops(survival, first.node.law, t)) < 2:
            continue
        own = [m for m in multiples if m.node.law in drops and (m.node.low, m.node.high) == (low, high)]
        is_race = len(own) == len({m.node.law for m in own}) == len(drops)
        if is_race and all(lowest_terms(m.integrand(t) - t**order * drops[m.node.law]) == 0 for m in own):
            if order:
                total = order * constant_outside(t ** (order - 1) * survival, t, LEBESGUE, 0)
            else:
                total = _at_start(survival, t) - (0 if high == sp.oo else substitute(survival, {t: high}))
            return by_parts(sp.Add(total, *(m.factor * m.node for m in multiples if m not in own), *others))
    return expr


def holds_integral(expr: sp.Expr) -> bool:
    """Whether an expression has an integral that is written as one, and not as a law's mean or transform."""
    return any(isinstance(node, Integral) and not as_transform(node) for node in outer_parts(expr))


def _split(expr: sp.Expr) -> tuple[list[_Multiple], list[sp.Expr]]:
    """Return the terms that are multiples of one integral, and the others. Brackets around integrals are opened."""
    multiples, others = [], []
    for term in sp.Add.make_args(expr):
        holders = [factor for factor in sp.Mul.make_args(term) if holds_integral(factor)]
        if len(holders) == 1 and isinstance(holders[0], Integral):
            multiples.append(_Multiple(term / holders[0], holders[0]))
        elif len(holders) == 1 and holders[0].is_Add:
            inner, rest = _split(holders[0])
            multiples += [_Multiple(term / holders[0] * factor, node) for factor, node in inner]
            others += [term / holders[0] * sp.Add(*rest)]
        else:
            others.append(term)
    return multiples, others


def _join(group: list[_Multiple]) -> sp.Expr:
    """Return integrals over one range as one, if they have the same factor or if something cancels."""
    apart, t = sp.Add(*(factor * node for factor, node in group)), sp.Dummy(group[0].node.variable.label)
    if len(group) == 1:
        return apart
    is_alike = len({factor.as_coeff_Mul()[1] for factor, _ in group}) == 1
    common = group[0].factor.as_coeff_Mul()[1] if is_alike else sp.S.One
    scaled = [_Multiple(factor.as_coeff_Mul()[0], node) for factor, node in group] if is_alike else group
    short = common * shortest_integrand(sp.Add(*(multiple.integrand(t) for multiple in scaled)), t)
    cancels = written_length(short) <= _CANCELLING * sum(written_length(m.integrand(t)) for m in group)
    return constant_outside(short, t, *group[0].node.args[2:]) if is_alike or cancels else apart


@lru_cache(maxsize=512)
def _over_one_line(node: sp.Basic) -> sp.Basic:
    """Return a sum such as 1 - (b + a*x)/(a + b) as a*(1 - x)/(a + b), if that is shorter."""
    factors = (factor for term in node.args for factor in sp.Mul.make_args(term)) if node.is_Add else ()
    if not any(factor.is_Pow and factor.exp.is_negative for factor in factors) or contains(node, Node):
        return node
    return min(node, signs_outside(lowest_terms(node)), key=written_length)


def _power_of_time(body: sp.Expr, t: sp.Symbol) -> tuple[int, sp.Expr]:
    """Return the k for which t^k is a factor, and the other factors."""
    powers = (factor.as_base_exp() for factor in sp.Mul.make_args(body))
    order = next((int(k) for base, k in powers if base == t and k.is_Integer and k > 0), 0)
    return order, body / t**order


def _may_end_a_race(node: Integral, order: int) -> bool:
    if node.law == LEBESGUE:
        return False
    return not may_be_infinite(node.law) if node.is_whole else order == 0 and node.low == 0


def _drops(survival: sp.Expr, own: Law, t: sp.Symbol) -> dict[Law, sp.Expr]:
    """Return h for each law F, where -dS is the sum of h dF. It is empty unless S changes by such laws alone.

    The laws must differ, and have no atoms that could tie. A general law is taken to tie with no other.
    """
    outer = outer_parts(survival)
    slopes = {node: _slope(node, t) for node in outer if isinstance(node, Node) and depends(node, t)}
    names = {node: sp.Dummy() for node in slopes}
    plain, back = substitute(survival, names), {name: node for node, name in names.items()}
    if depends(plain, t) or None in slopes.values() or any(node.law.atoms_at() for node in slopes):
        return {}
    if sum(node.law == own for node in slopes) > 1 or not plain.is_polynomial(*back):
        return {}
    drops: dict[Law, sp.Expr] = defaultdict(lambda: sp.S.Zero)
    for node, slope in slopes.items():
        drops[node.law] -= slope * substitute(plain.diff(names[node]), back)
    return drops if all(sp.degree(plain, name) == 1 for name in back) else {}


def _slope(node: Node, t: sp.Symbol) -> sp.Expr | None:
    """Return the derivative of a function of time with respect to its own law."""
    if isinstance(node, LawValue) and node.time == t and not depends(node.law, t):
        return {"sf": sp.S.NegativeOne, "cdf": sp.S.One}.get(node.kind)
    is_running = isinstance(node, Integral) and node.law != LEBESGUE and (node.low, node.high) == (0, t)
    if is_running and not depends(sp.Tuple(node.body, node.law), t):
        return substitute(node.body, {node.variable: t})
    return None


def _at_start(survival: sp.Expr, t: sp.Symbol) -> sp.Expr:
    nodes = (node for node in outer_parts(survival) if isinstance(node, Node) and depends(node, t))
    return substitute(survival, {x: sp.Integer(isinstance(x, LawValue) and x.kind == "sf") for x in nodes})


def _cut_by_parts(expr: sp.Expr) -> sp.Expr:
    """Return a sum with t^k dF(t) as k t^(k-1) F.sf(t) dt over parts of time, if the end terms then cancel."""
    t = sp.Dummy("t")
    multiples, others = _split(expr)
    pieces: dict[tuple[Law, int], list[_Multiple]] = defaultdict(list)
    for factor, node in multiples:
        order, rest = _power_of_time(node.body, node.variable)
        if order and rest == 1 and node.law != LEBESGUE and not (node.high == sp.oo and may_be_infinite(node.law)):
            pieces[node.law, order].append(_Multiple(factor, node))
    for (law, order), own in pieces.items():
        ends = [(sign * f, end) for f, node in own for sign, end in ((1, node.low), (-1, node.high))]
        edges = [(f * end**order, LawValue("sf", law, end)) for f, end in ends if end not in (0, sp.oo, -sp.oo)]
        beyond = [term for term in others if any(sf in sp.Mul.make_args(term) for _, sf in edges)]
        if beyond and lowest_terms(sp.Add(*beyond, *(f * sf for f, sf in edges))) == 0:
            body = t ** (order - 1) * LawValue("sf", law, t)
            parts = (order * f * integral(body, t, LEBESGUE, 0 if x.low == -sp.oo else x.low, x.high) for f, x in own)
            rest = [m.factor * m.node for m in multiples if m not in own] + [x for x in others if x not in beyond]
            return _cut_by_parts(sp.Add(*parts, *rest))
    return expr
