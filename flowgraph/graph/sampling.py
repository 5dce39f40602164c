"""Zero tests by evaluation at a random point.

Independent generators get residues modulo a prime, which is exact. Elementary functions and radicals can be related,
as exp(-s) and exp(-2*s) are, so they are evaluated in ball arithmetic, where a ball without 0 proves a value nonzero.

Sources: J. T. Schwartz, "Fast probabilistic algorithms for verification of polynomial identities", Journal of the ACM
27 (1980), and F. Johansson, "Arb: efficient arbitrary-precision midpoint-radius interval arithmetic" (2017).
"""

import math
from collections.abc import Callable, Collection, Sequence
from random import Random
from typing import TypeAlias

import flint
import sympy
from sympy import Expr

from flowgraph.trees import fold, operands, walk_all

Number: TypeAlias = flint.nmod | flint.acb  # a residue, or a complex ball

_PRIME = 4_053_555_153_018_976_301
_FUNCTIONS: dict[type, Callable[..., Number]] = {
    getattr(sympy, name): getattr(flint.acb, name)
    for name in ("exp", "log", "sin", "cos", "tan", "sinh", "cosh", "tanh", "asin", "acos", "atan", "erf", "gamma")
} | {sympy.Abs: lambda value: flint.acb(abs(value)), sympy.Pow: pow}
_CONSTANTS: dict[Expr, Callable[[], Number]] = {
    sympy.I: lambda: flint.acb(0, 1),
    sympy.pi: flint.acb.pi,
    sympy.E: lambda: flint.acb(1).exp(),
}

_FIRST_PRECISION, _SECOND_PRECISION = 128, 1024  # bits; most values show as nonzero at the cheap first try
_HIGHEST_PRECISION = 16_384  # a heuristic: what cancels to this many bits counts as zero
_BITS_LOST_PER_STEP = 8  # an allowance for the widening of a ball
_SAMPLED_SIZES = (0.25, 0.75)  # clear of 0 and 1, where functions have their zeros and poles
_OFF_AXIS = -1 + 0.3j  # a direction with a negative real part that avoids the branch cuts


def exact(number: Expr) -> Expr:
    """Return a rational number as it is, and a float as the decimal that it prints as."""
    return sympy.Rational(str(number)) if number.is_Float else number


class Sample:
    """A random point modulo a 62-bit prime. A nonzero value of degree d vanishes there with probability d / 2^62."""

    precision = 53

    def __init__(self) -> None:
        self._random = Random(0)
        self._values: dict[Expr, Number] = {}

    def value(self, expr: Expr) -> Number:
        """Evaluate an expression. Raises ZeroDivisionError if it divides by zero."""
        return fold(expr, self._children, self._combine, self._values)

    def is_nonzero(self, value: Number) -> bool:
        return bool(value)

    def _children(self, expr: Expr) -> Sequence[Expr]:
        return operands(expr)

    def _combine(self, expr: Expr, below: list[Number]) -> Number:
        if expr.is_Rational or expr.is_Float:
            ratio = exact(expr)
            return self._integer(ratio.p) / self._integer(ratio.q)
        if expr.is_Add:
            return sum(below)
        if expr.is_Mul:
            return math.prod(below)
        if operands(expr):
            if expr.exp.p < 0 and not self.is_nonzero(below[0]):
                raise ZeroDivisionError
            return (below[0] if expr.exp.p > 0 else 1 / below[0]) ** abs(expr.exp.p)
        return self._generator(expr, below)

    def _integer(self, number: int) -> Number:
        return flint.nmod(number, _PRIME)

    def _generator(self, expr: Expr, below: list[Number]) -> Number:
        return self._integer(self._random.randrange(1, _PRIME))


class _BallSample(Sample):
    """A random point on the ray through `direction`, in ball arithmetic."""

    def __init__(self, precision: int, direction: complex = 1) -> None:
        super().__init__()
        self.precision, self._direction = precision, direction

    def is_nonzero(self, value: Number) -> bool:
        return value.is_finite() and not value.contains(0)

    def _children(self, expr: Expr) -> Sequence[Expr]:
        return operands(expr) or (expr.args if type(expr) in _FUNCTIONS else ())

    def _integer(self, number: int) -> Number:
        return flint.acb(number)

    def _generator(self, expr: Expr, below: list[Number]) -> Number:
        if expr in _CONSTANTS:
            return _CONSTANTS[expr]()
        if below and (value := _FUNCTIONS[type(expr)](*below)).is_finite():
            return value
        return flint.acb(self._random.uniform(*_SAMPLED_SIZES) * self._direction)


def samples(expressions: Collection[Expr], steps: int = 0) -> list[Sample]:
    """Return the points to try in turn. What is nonzero at none of them counts as identically zero.

    `steps` is the length of the computation to come, since each step can cost a ball a few bits.
    Compute with a sample's values under `flint.ctx.workprec(sample.precision)`.
    """
    leaves = (node for node in walk_all(expressions, operands) if not operands(node))
    if not any(type(leaf) in _FUNCTIONS or leaf in _CONSTANTS for leaf in leaves):
        return [Sample()]
    precisions = _FIRST_PRECISION, _SECOND_PRECISION, _HIGHEST_PRECISION + _BITS_LOST_PER_STEP * steps
    # The last point tells apart what agrees only for positive values, such as sqrt(x^2) and x.
    return [*map(_BallSample, precisions), _BallSample(_SECOND_PRECISION, _OFF_AXIS)]


def is_zero(expr: Expr) -> bool:
    """Tell whether an expression is identically zero, in time linear in its distinct subtrees.

    >>> from sympy.abc import x
    >>> is_zero((x + 1) ** 2 - x**2 - 2 * x - 1), is_zero((sympy.sqrt(x) + 1) * (sympy.sqrt(x) - 1) - x)
    (True, False)
    """
    if expr.is_Atom:
        return bool(expr.is_Number and expr.is_zero)
    vanished = False
    for sample in samples([expr]):
        try:
            with flint.ctx.workprec(sample.precision):
                if sample.is_nonzero(sample.value(expr)):
                    return False
            vanished = True
        except ZeroDivisionError:
            continue
    return vanished
