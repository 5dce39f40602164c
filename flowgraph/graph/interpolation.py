"""Cramer's rule by evaluation and interpolation, which suits wide graphs with few symbols.

A determinant of degree d_i in generator i is fixed by its values on a grid of prod(d_i + 1) points. One sparse
elimination finds them all at once, on arrays of shape (primes, points). Newton's interpolation gives the coefficients
modulo each prime, and the Chinese remainder theorem gives the integers. The grid and the primes are large enough for
the bounds on degrees and coefficients, so the result is certain.

Source: von zur Gathen and Gerhard, "Modern Computer Algebra", chapter 5.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from itertools import islice, product
from random import Random
from typing import TypeAlias

import flint
import numpy as np

from flowgraph.graph.minors import Rows
from flowgraph.graph.node_elimination import Pivot
from flowgraph.graph.ring import CALL_COST, Fraction, Polynomial, Ring
from flowgraph.progress import progress

Residues: TypeAlias = np.ndarray  # one line for each prime, one column for each point

_PRIME_BITS = 31  # so that a product fits in 64
_BATCH_RESIDUES = 2**14  # in one array, so that it stays in the processor's cache
_MAX_RESIDUES_HELD = 10**8  # 800 MB
_SPARE_BITS = 3  # the modulus must pass twice the largest coefficient, since coefficients have signs
# Heuristics for the cost: passes over an array for each pivot and each degree, and the operations of one pass.
_PIVOT_PASSES, _DEGREE_PASSES, _PASS_COST = 10, 4, 5


def cost(rows: Rows, pivots: list[Pivot], degrees: Sequence[int], bits: int) -> float:
    """Estimate the operations on machine words. They count as infinite if memory would not do."""
    points = math.prod(degree + 1 for degree in degrees)
    if points * (sum(map(len, rows)) + sum(pivot.width for pivot in pivots)) > _MAX_RESIDUES_HELD:
        return math.inf
    terms = sum(len(entry) for row in rows for entry in row.values())
    passes = sum(len(pivot.targets) * (pivot.width + 1) + _PIVOT_PASSES for pivot in pivots)
    passes += terms + _DEGREE_PASSES * sum(degrees)
    return passes * _PASS_COST * (CALL_COST + points * (bits // _PRIME_BITS + 1))


def solve(ring: Ring, rows: Rows, pivots: list[Pivot], degrees: Sequence[int], bits: int) -> Fraction:
    """Return x[0] as a fraction, not yet cancelled, where each row times (x[0], ..., x[n - 1], 1) is zero.

    No minor may pass the given degree in any generator, or have a coefficient above 2^bits.
    """
    shape = [degree + 1 for degree in degrees]
    primes = (n for n in range(2**_PRIME_BITS - 1, 2, -2) if flint.fmpz(n).is_prime())
    random = Random(0)
    coefficients, modulus = np.zeros((2, math.prod(shape)), dtype=object), 1
    with progress("finding the bits of the coefficients", bits) as report:
        while (missing := bits + _SPARE_BITS - modulus.bit_length()) > 0:
            batch = list(islice(primes, 1 + min(missing // _PRIME_BITS, _BATCH_RESIDUES // math.prod(shape))))
            grid = _Grid(batch, shape, random)
            with suppress(ZeroDivisionError):  # a pivot vanishes at some point by chance, so other primes must serve
                values = _eliminate(grid, rows, pivots)
                for prime, residues in zip(batch, np.stack([grid.interpolate(v) for v in values], axis=1)):
                    coefficients += (residues - coefficients) % prime * pow(modulus, -1, prime) % prime * modulus
                    modulus *= prime
            report(min(bits, modulus.bit_length()))
    signed = (coefficients + modulus // 2) % modulus - modulus // 2
    monomials = list(product(*map(range, shape)))
    numerator, denominator = (ring.context.from_dict({m: c for m, c in zip(monomials, line) if c}) for line in signed)
    return numerator, denominator


class _Grid:
    """Consecutive values of each generator from a random start, modulo each of some primes."""

    def __init__(self, primes: list[int], shape: list[int], random: Random) -> None:
        self._primes, self._shape = primes, shape
        self.moduli = np.array(primes, dtype=np.int64)[:, None]
        self._starts = [random.randrange(2 ** (_PRIME_BITS - 1)) for _ in shape]
        self._strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
        self._positions = np.arange(math.prod(shape), dtype=np.int64)

    def evaluate(self, polynomial: Polynomial) -> Residues:
        total = np.zeros((len(self._primes), len(self._positions)), dtype=np.int64)
        for monomial, coefficient in polynomial.terms():
            term = np.array([[int(coefficient % prime)] for prime in self._primes], dtype=np.int64)
            for axis, exponent in enumerate(monomial):
                if exponent:
                    term = term * self._powers(axis, int(exponent)) % self.moduli
            total += term
        return total % self.moduli

    def invert(self, values: Residues) -> Residues:
        """Return the inverses, from those of the products of pairs, at three multiplications for each value in all."""
        count = values.shape[1]
        if count == 1:
            if not values.all():
                raise ZeroDivisionError
            return np.array([[pow(v, -1, p)] for v, p in zip(values[:, 0].tolist(), self._primes)], dtype=np.int64)
        left, right = values[:, : (count + 1) // 2], values[:, count // 2 :]  # an odd count shares its middle
        inverse = self.invert(left * right % self.moduli)
        return np.hstack([inverse * right, (inverse * left)[:, count % 2 :]]) % self.moduli

    def interpolate(self, values: Residues) -> Residues:
        """Return the coefficients in lexicographic order, by Newton's differences along one axis after another."""
        moduli = self.moduli[:, :, None, None]
        for start, length, stride in zip(self._starts, self._shape, self._strides):
            table = values.reshape(len(self._primes), -1, length, stride)
            for k in range(1, length):
                inverse = self.invert(np.full_like(self.moduli, k))[:, :, None, None]
                table[:, :, k:] = (table[:, :, k:] - table[:, :, k - 1 : -1]) * inverse % moduli
            for k in reversed(range(length - 1)):
                table[:, :, k:-1] = (table[:, :, k:-1] - (start + k) * table[:, :, k + 1 :]) % moduli
            values = table.reshape(values.shape)
        return values

    def _powers(self, axis: int, exponent: int) -> Residues:
        """Return a power of one generator at each point."""
        along = self._starts[axis] + self._positions[: self._shape[axis]]
        power = np.ones_like(self.moduli)
        for bit in f"{exponent:b}":
            power = power * power % self.moduli * along ** int(bit) % self.moduli
        return power[:, self._positions // self._strides[axis] % self._shape[axis]]


def _eliminate(grid: _Grid, equations: Rows, pivots: list[Pivot]) -> tuple[Residues, Residues]:
    """Return x[0] times the determinant, and the determinant, up to a common sign."""
    moduli = grid.moduli
    distinct = {str(entry): entry for row in equations for entry in row.values()}
    values = {text: grid.evaluate(entry) for text, entry in distinct.items()}
    rows = {i: {j: values[str(entry)] for j, entry in row.items()} for i, row in enumerate(equations)}
    minor = np.ones_like(moduli)
    for chosen, column, targets, _ in pivots[:-1]:
        row = rows.pop(chosen)
        pivot = row.pop(column)
        minor, inverse = minor * pivot % moduli, grid.invert(pivot)
        for i in targets:
            target = rows[i]
            ratio = (moduli - target.pop(column)) * inverse % moduli
            for j, entry in row.items():
                target[j] = (target.get(j, 0) + ratio * entry) % moduli
    last = rows[pivots[-1].row]
    return -minor * last[len(equations)] % moduli, minor * last[0] % moduli
