"""What the numerical routines should know about an integrand before they meet it."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import combinations, product
from math import prod
from typing import TypeAlias

import sympy as sp

from flowgraph.expressions import (
    LEBESGUE,
    Bound,
    Comparison,
    Integral,
    Invert,
    Law,
    LawValue,
    Measure,
    Node,
    as_line,
    contains,
    depends,
    outer_parts,
    s,
    substitute,
    symbols_in,
    walk,
)
from flowgraph.formulas.inverse import is_rational
from flowgraph.graph import lowest_terms
from flowgraph.language import Declarations
from flowgraph.measures import Meaning

Mark: TypeAlias = sp.Expr | tuple[Law, sp.Expr, sp.Expr]  # a time, or a law that is read at slope * t + offset
_MAX_DEGREE = 60  # the work of an inverse grows with its square
_MAX_TERMS = 64  # of a product of sums with delays, once it is multiplied out


def marks_in(body: sp.Expr, t: sp.Symbol) -> list[Mark]:
    """Return the laws whose features show in the integrand, and the times of its kinks."""
    outside = symbols_in(body) - {t}
    marks = dict.fromkeys(mark for node in walk(body) for mark in _marks(node, t))
    return [mark for mark in marks if _symbols_of(mark) <= outside]  # others move with an inner variable


def _symbols_of(mark: Mark) -> set[sp.Symbol]:
    return set().union(*map(symbols_in, mark if isinstance(mark, tuple) else [mark]))


def _marks(node: sp.Basic, t: sp.Symbol) -> Iterator[Mark]:
    def moving(expr: sp.Expr) -> list[tuple[sp.Expr, sp.Expr]]:
        """Return the slope and offset of an expression that moves linearly with t, and nothing for any other."""
        line = as_line(expr, t)
        return [line] if line and line[0] != 0 else []

    if isinstance(node, LawValue):
        yield from ((node.law, *line) for line in moving(node.time))
        if isinstance(node.time, Bound):  # an inner integral that runs up to t has a kink there too
            yield node.law, sp.S.One, sp.S.Zero
    elif isinstance(node, Integral) and node.law != LEBESGUE:
        yield from ((node.law, *line) for end in (node.low, node.high) for line in moving(end))
    elif isinstance(node, (sp.Abs, sp.sign, sp.Min, sp.Max, sp.Pow, Comparison)):
        roots = (-offset / slope for expr in _kinks_where_zero(node) for slope, offset in moving(expr))
        yield from (root for root in roots if root != 0 and not (node.is_Pow and root.could_extract_minus_sign()))


def _kinks_where_zero(node: sp.Expr) -> list[sp.Expr]:
    """Return the expressions at whose zeros an abs, a min, a max, a power or a comparison may turn."""
    if isinstance(node, (sp.Min, sp.Max)):
        return [a - b for a, b in combinations(node.args, 2)]
    return [node.left - node.right] if isinstance(node, Comparison) else [node.args[0]]


def fixed_times(curves: Sequence[sp.Expr], t: sp.Symbol, model: Declarations) -> list[sp.Expr]:
    """Return the fixed times and delays of the model, at whose sums these curves in t may jump."""
    clocks = {branch.clock for branch in model.arrows}
    parts = [part for branch in model.branches if branch.gain is not None for part in walk(branch.gain)]
    laws = [law for name, law in model.laws.items() if name in clocks] + [x for x in parts if isinstance(x, Law)]
    times = [time for law in laws for time in law.atoms_at()]
    times += [-line[0] for part in parts if isinstance(part, sp.exp) and (line := as_line(part.args[0], s))]
    measures = [curve for curve in curves if isinstance(curve, Measure) and t in curve.arguments]
    return list(dict.fromkeys(substitute(time, curve.bindings) for curve in measures for time in times))


def weight_of(body: sp.Expr, t: sp.Symbol, curves: Sequence[sp.Expr]) -> sp.Expr | None:
    """Return the integrand with a constant for each curve, if all are measures in time, which grow slowly at most."""
    if not all(isinstance(curve, Measure) and t in curve.arguments for curve in curves):
        return None
    # Each constant differs, and is no simple number, so that no difference of curves cancels.
    return substitute(body, {curve: 1 / (sp.pi + k) for k, curve in enumerate(curves)})


def as_residual(expr: sp.Basic) -> tuple[sp.Expr, Integral, Law] | None:
    """Recognise factor * integral(f(t) * F.sf(t), t, x, b) / F.sf(x), and return the factor, the integral and F."""
    for node in expr.args if expr.is_Mul else ():
        if isinstance(node, Integral) and node.law == LEBESGUE and not contains(node, Measure):
            body, t = node.opened()
            for part in sp.Mul.make_args(body):
                is_survival = isinstance(part, LawValue) and part.kind == "sf" and part.time == t
                if is_survival and 1 / (divisor := LawValue("sf", part.law, node.low)) in expr.args:
                    return expr / node * divisor, node, part.law
    return None


def within_steps(
    body: sp.Expr, t: sp.Symbol, law: Law, low: sp.Expr, high: sp.Expr
) -> tuple[sp.Expr, sp.Expr, sp.Expr]:
    """Turn a factor that is a step at a fixed time into a limit, so that one integrand serves every such time."""
    if law.atoms_at() or law == LEBESGUE:
        return body, low, high
    rest = []
    for factor in sp.Mul.make_args(body):
        is_step = (
            isinstance(factor, LawValue)
            and factor.law.atom is not None
            and factor.time == t
            and not depends(factor.law, t)
        )
        if is_step and factor.kind == "sf" and high == sp.oo:
            high = factor.law.atom
        elif is_step and factor.kind == "cdf" and low == -sp.oo:
            low = factor.law.atom
        else:
            rest.append(factor)
    return sp.Mul(*rest), low, high


def transform_terms(body: sp.Expr, t: sp.Symbol, s: sp.Symbol) -> list[tuple[sp.Expr, sp.Expr, bool]] | None:
    """Write the integrand as a sum of (a function of s) * (a function of t), each with exp(-s t) or without.

    Return None where it is not of that form.
    """
    factors = list(sp.Mul.make_args(body))
    of_s, of_t, exponent = sp.S.One, sp.S.One, sp.S.Zero
    for k, factor in enumerate(factors):
        if not depends(factor, s):
            of_t *= factor
        elif not depends(factor, t):
            of_s *= factor
        elif isinstance(factor, sp.exp) and (line := as_line(factor.args[0], s)):
            exponent, of_t = exponent + line[0], of_t * sp.exp(line[1])
        elif factor.is_Add:
            others = sp.Mul(*factors[:k], *factors[k + 1 :])
            parts = [transform_terms(term * others, t, s) for term in factor.args]
            return None if None in parts else [term for part in parts for term in part or ()]
        else:
            return None
    line = as_line(exponent, t)
    return [(of_s * sp.exp(line[1] * s), of_t, line[0] == -1)] if line and line[0] in (0, -1) else None


def transform_at(node: Integral, x: sp.Symbol) -> tuple[sp.Expr, sp.Dummy, sp.Expr] | None:
    """Return an integral as a function of a new s, that s, and u, if x enters it only through factors exp(-u(x) t)."""
    (body, t), new = node.opened(), sp.Dummy("s")
    varying, others = sp.sift(sp.Mul.make_args(body), lambda factor: depends(factor, x), binary=True)
    if not all(isinstance(factor, sp.exp) for factor in varying) or any(depends(part, x) for part in node.args[2:]):
        return None
    line = as_line(sp.Add(*(factor.args[0] for factor in varying)), t)
    if line is None or depends(line[1], x):
        return None
    return Integral.over(sp.Mul(*others, sp.exp(line[1]), sp.exp(-new * t)), t, *node.args[2:]), new, -line[0]


def delayed_ratios(expr: sp.Expr, s: sp.Symbol) -> list[tuple[sp.Expr, list[sp.Expr], list[sp.Expr]]]:
    """Return each delay with the coefficients of N and D, highest power first; or nothing if it is no such sum.

    >>> s = sp.Symbol("s")
    >>> delayed_ratios(sp.exp(-2 * s) / (s + 3), s)
    [(2, [1], [1, 3])]
    """
    ratios = []
    for delay, ratio in ({} if contains(expr, Node) else _by_delay(expr, s)).items():
        top, bottom = sp.fraction(sp.together(lowest_terms(ratio)))
        if max(sp.degree(top, s), sp.degree(bottom, s)) > _MAX_DEGREE:
            return []
        ratios.append((delay, sp.Poly(top, s).all_coeffs(), sp.Poly(bottom, s).all_coeffs()))
    return ratios


def _by_delay(expr: sp.Expr, s: sp.Symbol) -> dict[sp.Expr, sp.Expr]:
    """Return the rational function that each delay multiplies, or nothing."""
    if not depends(expr, s) or is_rational(expr, s):
        return {sp.S.Zero: expr}
    if isinstance(expr, sp.exp):
        line = as_line(expr.args[0], s)
        return {-line[0]: sp.exp(line[1])} if line else {}
    if expr.is_Pow and expr.exp.is_Integer and 0 < expr.exp < _MAX_TERMS:
        parts = [_by_delay(expr.base, s)] * int(expr.exp)
    else:
        parts = [_by_delay(part, s) for part in expr.args] if expr.is_Add or expr.is_Mul else []
    if not parts or not all(parts) or (not expr.is_Add and prod(map(len, parts)) > _MAX_TERMS):
        return {}
    total: dict[sp.Expr, sp.Expr] = defaultdict(lambda: sp.S.Zero)
    if expr.is_Add:
        for delay, ratio in (item for part in parts for item in part.items()):
            total[delay] += ratio
    else:
        for choice in product(*(part.items() for part in parts)):
            delays, factors = zip(*choice)
            total[sp.Add(*delays)] += sp.Mul(*factors)
    return total


def moved_times(body: sp.Expr, x: sp.Symbol, point: sp.Expr) -> list[sp.Expr]:
    """Return the times in the body that move in step with x, as they are at the point and in units of x.

    A parameter at which a measure is taken counts too, since it may be a fixed time.
    """
    times: list[sp.Expr] = []
    for node in (node for node in outer_parts(body) if isinstance(node, Measure | Invert | LawValue)):
        if isinstance(node, Measure):
            times += [*filter(None, map(node.given, (Meaning.TIME, Meaning.AGE))), *node.bindings.values()]
        else:
            times.append(node.point if isinstance(node, Invert) else node.time)
    lines = filter(None, (as_line(time, x) for time in times))
    return list(dict.fromkeys(size for slope, start in lines if slope != 0 and (size := point + start / slope) != 0))
