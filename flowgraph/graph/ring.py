"""SymPy expressions as fractions of FLINT polynomials, and back.

Whatever is not a sum, a product or a whole power is a generator, and is never expanded. Powers of one thing share
a generator, so that exp(-2*s) is the square of exp(-s), and x that of sqrt(x).
"""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cache, cmp_to_key, reduce
from typing import TypeAlias

import flint
import sympy
from sympy import Add, Basic, Expr, Mul, Rational, S
from sympy.core.function import AppliedUndef

from flowgraph.errors import LimitError
from flowgraph.graph.sampling import exact
from flowgraph.trees import fold, operands

Polynomial: TypeAlias = flint.fmpz_mpoly
Fraction: TypeAlias = tuple[Polynomial, Polynomial]

MAX_GENERATORS = 1000  # each term of a polynomial stores an exponent for every one
CALL_COST = 1000  # one call into FLINT, in operations on machine words
_HIGHEST_POWER = 256  # a higher one, such as a long delay z^-48000, is a generator of its own
_CANONICAL_ORDER = cmp_to_key(Basic.compare)
_TERM_BYTES = 16  # beside a byte for each exponent and the digits of the coefficient
_UNCHECKED_TERMS = 100  # a product this small is quicker made than judged


def too_large(limit: str) -> LimitError:
    return LimitError(
        f"in lowest terms, this formula could pass the limit of {limit}",
        hint='ask for --form shared, or form="shared", which expands nothing',
    )


@dataclass(frozen=True)
class Budget:
    """How large one polynomial may grow, and how many operations on machine words one determinant may take."""

    terms: int
    megabytes: int
    operations: float

    def allows(self, terms: int, bits: int, generators: int) -> bool:
        return terms <= self.terms and terms * (generators + bits // 8 + _TERM_BYTES) <= self.megabytes * 10**6

    def check(self, terms: int, bits: int, generators: int) -> None:
        """Refuse a polynomial before it is made, since FLINT aborts the process when memory runs out."""
        if not self.allows(terms, bits, generators):
            raise too_large(f"{self.terms:,} terms" if terms > self.terms else f"{self.megabytes} MB for a polynomial")


# What is expanded unasked, and what is expanded when lowest terms are asked for.
READABLE = Budget(terms=50_000, megabytes=20, operations=5e9)
FEASIBLE = Budget(terms=2_000_000, megabytes=200, operations=5e11)


def monomial_count(degrees: Iterable[int], lowest: int, highest: int) -> int:
    """Bound the monomials with at most these degrees in each generator, and a total degree in the given range."""
    used = [int(degree) for degree in degrees if degree > 0]
    too_low = math.comb(lowest - 1 + len(used), len(used)) if lowest > 0 else 0
    return min(math.prod(degree + 1 for degree in used), math.comb(highest + len(used), len(used)) - too_low)


def lowest_degree(polynomial: Polynomial) -> int:
    return int(sum(polynomial.monomial(len(polynomial) - 1)))


def norm(polynomial: Polynomial) -> int:
    """Return the sum of the sizes of the coefficients. That of a product is at most the product of the norms."""
    return int(sum(map(abs, polynomial.coeffs())))


def _operands(expr: Expr) -> Sequence[Expr]:
    return () if expr.is_Pow and expr.exp.is_Integer and abs(expr.exp.p) > _HIGHEST_POWER else operands(expr)


def _as_power(leaf: Expr) -> tuple[tuple[Expr, Expr], Rational]:
    """Return (base, exponent) and the rational k for which the leaf is base^(k * exponent)."""
    if not (leaf.is_Pow or isinstance(leaf, sympy.exp)):
        return (leaf, S.One), S.One
    multiple, exponent = leaf.exp.as_coeff_Mul(rational=True)
    return (leaf.base, exponent), multiple


def _generator_powers(leaves: Iterable[Expr]) -> dict[Expr, tuple[Expr, int]]:
    """Write each leaf as a whole power of a generator."""
    families: dict[tuple[Expr, Expr], dict[Expr, Rational]] = {}
    for leaf in leaves:
        family, multiple = _as_power(leaf)
        families.setdefault(family, {})[leaf] = multiple
    powers = {}
    for (base, exponent), members in families.items():
        unit = Rational(math.gcd(*(k.p for k in members.values())), math.lcm(*(k.q for k in members.values())))
        related = all(abs(k / unit) <= _HIGHEST_POWER for k in members.values())
        for leaf, multiple in members.items():
            step = unit if related else abs(multiple)
            if exponent != 1 or base is S.Exp1:  # exp(-s) is not read as a fraction
                step *= sympy.sign(min(members.values()))
            powers[leaf] = (leaf if step == multiple else base ** (step * exponent), int(multiple / step))
    return powers


class Ring:
    """The polynomials with whole coefficients in the generators of some expressions."""

    def __init__(self, expressions: Iterable[Expr], budget: Budget) -> None:
        self.budget = budget
        nodes: dict[Expr, None] = {}
        for expr in expressions:  # a fold goes from left to right, which fixes the order of the generators
            fold(expr, _operands, lambda *_: None, nodes)
        self.sums = {node for node in nodes if node.is_Add}
        leaves = [node for node in nodes if not (_operands(node) or node.is_Rational or node.is_Float)]
        if len(leaves) > MAX_GENERATORS:
            raise too_large(f"{MAX_GENERATORS:,} different symbols and functions")
        self._powers = _generator_powers(leaves)
        self.generators = list(dict.fromkeys(generator for generator, _ in self._powers.values()))
        self.context = flint.fmpz_mpoly_ctx.get(("v", max(1, len(self.generators))), "deglex")
        self._variables = dict(zip(self.generators, self.context.gens()))
        self._fractions: dict[Expr, Fraction] = {}
        self.zero, self.one = self.context.constant(0), self.context.constant(1)

    def fraction(self, expr: Expr) -> Fraction:
        """Return a numerator and a denominator with no common factor. Raises ZeroDivisionError and LimitError."""
        return fold(expr, _operands, self._combine, self._fractions)

    def times(self, left: Polynomial, right: Polynomial) -> Polynomial:
        """Multiply, if the budget allows."""
        terms = len(left) * len(right)
        if min(len(left), len(right)) > 1 and terms > _UNCHECKED_TERMS:
            if terms > self.budget.operations:
                raise too_large(f"{self.budget.operations:,.0f} operations")
            degrees = map(sum, zip(left.degrees(), right.degrees()))
            lowest, highest = lowest_degree(left) + lowest_degree(right), left.total_degree() + right.total_degree()
            terms = min(terms, monomial_count(degrees, lowest, int(highest)))
            self.budget.check(terms, (norm(left) * norm(right)).bit_length(), len(self.generators))
        return left * right

    def power(self, base: Polynomial, exponent: int) -> Polynomial:
        """Raise to a power, if the budget allows."""
        if base.is_zero() or exponent == 1:
            return base
        degrees = (exponent * degree for degree in base.degrees())
        dense = monomial_count(degrees, exponent * lowest_degree(base), exponent * int(base.total_degree()))
        terms = min(dense, math.comb(len(base) + exponent - 1, exponent))
        self.budget.check(terms, exponent * (norm(base) - 1).bit_length(), len(self.generators))
        return base**exponent

    def reduce_roots(self, polynomial: Polynomial) -> Polynomial:
        """Return a polynomial reduced by I^2 = -1, and by the like for roots of whole numbers."""
        for generator, variable in self._variables.items():
            if generator is S.ImaginaryUnit:
                polynomial %= variable**2 + 1
            elif generator.is_Pow and generator.base.is_Integer and generator.exp.is_Rational and generator.exp.p == 1:
                polynomial %= variable**generator.exp.q - generator.base.p
        return polynomial

    def _combine(self, expr: Expr, below: list[Fraction]) -> Fraction:
        if expr.is_Rational or expr.is_Float:
            return self.one * exact(expr).p, self.one * exact(expr).q
        if expr.is_Add or expr.is_Mul:
            # In pairs, so that a long sum is not copied once for each term.
            join = self._add if expr.is_Add else self._multiply
            while len(below) > 1:
                below = [reduce(join, below[i : i + 2]) for i in range(0, len(below), 2)]
            return below[0]
        if below:
            (top, bottom), exponent = below[0], expr.exp.p
        else:
            generator, exponent = self._powers[expr]
            top, bottom = self._variables[generator], self.one
        if exponent < 0:
            if top.is_zero():
                raise ZeroDivisionError
            top, bottom = (bottom, top) if top.leading_coefficient() > 0 else (-bottom, -top)
        return self.power(top, abs(exponent)), self.power(bottom, abs(exponent))

    def _add(self, left: Fraction, right: Fraction) -> Fraction:
        (a, b), (c, d) = left, right
        if b.is_one() and d.is_one():
            return a + c, b
        common = b.gcd(d)
        top = self.times(a, d / common) + self.times(c, b / common)
        cancelled = top.gcd(common)
        return top / cancelled, self.times(b / common, d / cancelled)

    def _multiply(self, left: Fraction, right: Fraction) -> Fraction:
        (a, b), (c, d) = left, right
        if b.is_one() and d.is_one():
            return self.times(a, c), b
        first, second = a.gcd(d), c.gcd(b)
        return self.times(a / first, c / second), self.times(b / second, d / first)

    def expression(self, polynomial: Polynomial) -> Expr:
        """Return a polynomial as a SymPy expression, in time nearly linear in its terms."""
        terms = [
            (int(coefficient), [(i, int(k)) for i, k in enumerate(monomial) if k])
            for monomial, coefficient in zip(polynomial.monoms(), polynomial.coeffs())
        ]
        powers = {(i, k): self.generators[i] ** k for i, k in {pair for _, pairs in terms for pair in pairs}}
        if not all(self.generators[i].is_Symbol or isinstance(self.generators[i], AppliedUndef) for i, _ in powers):
            return Add(*(Mul(coefficient, *map(powers.get, pairs)) for coefficient, pairs in terms))
        # Nothing can combine, so SymPy's slow search for like terms is skipped, and only its order is kept.
        rank = {pair: i for i, pair in enumerate(sorted(powers, key=lambda pair: _CANONICAL_ORDER(powers[pair])))}
        constant, ranked = [], []
        for coefficient, pairs in terms:
            if not pairs:
                constant.append(sympy.Integer(coefficient))
                continue
            pairs.sort(key=rank.__getitem__)
            factors = [sympy.Integer(coefficient)] * (coefficient != 1) + [powers[pair] for pair in pairs]
            guess = (len(factors), coefficient == 1, coefficient != -1, coefficient, [rank[pair] for pair in pairs])
            ranked.append((guess, Mul._from_args(factors, is_commutative=True)))
        # A cheap key comes close to that order, which leaves few of SymPy's comparisons to make.
        nearly_sorted = [term for _, term in sorted(ranked, key=lambda item: item[0])]
        return Add._from_args(constant + sorted(nearly_sorted, key=_CANONICAL_ORDER), is_commutative=True)

    def text(self, polynomial: Polynomial, printer: Callable[[Expr], str]) -> str:
        """Print a polynomial from its terms. `printer` sees only the powers of the generators."""

        @cache
        def written(index: str, exponent: str | None) -> str:
            power = self.generators[int(index)] ** int(exponent or 1)
            return f"({printer(power)})" if power.is_Add or power.is_Mul or power.is_Number else printer(power)

        return re.sub(r"v(\d+)(?:\^(\d+))?", lambda match: written(*match.groups()), str(polynomial))
