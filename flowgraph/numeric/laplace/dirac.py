"""Dirac sums: the transforms w_1 exp(-s t_1) + w_2 exp(-s t_2) + ... of measures that consist of atoms.

As s grows along the real axis, every density's transform vanishes and such a sum is all that is left of a gain. So a
gain evaluated in this arithmetic gives its atoms. Times are exact fractions, so that equal sums of delays merge, and
weights are scalars. A product is a convolution. Atoms after a cutoff are dropped, which makes the binomial and
exponential series in the delayed part finite.
"""

from collections import defaultdict
from collections.abc import Callable
from fractions import Fraction

import numpy as np

from flowgraph.numeric.arithmetic.approx import Expansion, Operand, value_of
from flowgraph.numeric.status import NumericError

# Outside its delays, s is taken to be this number. So a weight that should vanish like s^-1 comes out negligible, and
# one that grows like s unbounded, unless the model's rates are extreme. This is a heuristic.
LARGE_S = 1e45
UNBOUNDED_WEIGHT = 1e15
NEGLIGIBLE_WEIGHT = 1e-26
_NEGLIGIBLE_TERM = 1e-60  # of a series, which may yet be multiplied by LARGE_S
_MAX_ATOMS = 3000  # a product takes the square of this many steps in Python


class NoDiracSum(NumericError):
    """The atoms cannot be listed."""


class DiracSum(Expansion):
    """The sum of weight * exp(-s * time), for the times up to a cutoff."""

    def __init__(self, weights: dict[Fraction, float], cutoff: float) -> None:
        self.weights = {time: weight for time, weight in weights.items() if time <= cutoff and weight != 0}
        self.cutoff = cutoff
        if len(self.weights) > _MAX_ATOMS:
            raise NoDiracSum("there are too many delays")

    def like(self, other: Expansion | Operand) -> "DiracSum":
        """Return a number as an atom at time 0 with this cutoff, and a Dirac sum as it is."""
        if isinstance(other, DiracSum):
            return other
        assert not isinstance(other, Expansion)
        return DiracSum({Fraction(0): float(np.real(value_of(other)))}, self.cutoff)

    def atoms(self) -> dict[Fraction, float]:
        """Return the weight at each time, if this is the transform of a measure on the times from 0 on."""
        if not all(abs(weight) < UNBOUNDED_WEIGHT and time >= 0 for time, weight in self.weights.items()):
            raise NoDiracSum("a gain grows with s")
        return {time: weight for time, weight in self.weights.items() if abs(weight) > NEGLIGIBLE_WEIGHT}

    @property
    def _weight_at_zero(self) -> float:
        return self.weights.get(Fraction(0), 0.0)

    def __add__(self, other: "DiracSum | Operand") -> "DiracSum":
        total = dict(self.weights)
        for time, weight in self.like(other).weights.items():
            total[time] = total.get(time, 0.0) + weight
        return DiracSum(total, self.cutoff)

    def __mul__(self, other: "DiracSum | Operand") -> "DiracSum":
        total: dict[Fraction, float] = defaultdict(float)
        for shift, factor in self.like(other).weights.items():
            for time, weight in self.weights.items():
                total[time + shift] += weight * factor
        return DiracSum(total, self.cutoff)

    def __truediv__(self, other: "DiracSum | Operand") -> "DiracSum":
        return self * (1 / self.like(other))

    def __rtruediv__(self, other: Operand) -> "DiracSum":
        return self.power(-1) * other

    def power(self, exponent: Operand) -> "DiracSum":
        """Return (w + D)^y = w^y (1 + D / w)^y by the binomial series, where D is the delayed part."""
        y, undelayed = float(value_of(exponent)), self._weight_at_zero
        if not undelayed:
            raise NoDiracSum("a gain looks ahead in time")
        return (self * (1 / undelayed))._series_in_delayed_part(lambda k: (y - k + 1) / k) * np.float64(undelayed) ** y

    def exp(self) -> "DiracSum":
        return self._series_in_delayed_part(lambda k: 1 / k) * np.exp(self._weight_at_zero)

    def log(self) -> "DiracSum":
        raise NoDiracSum("a gain takes the logarithm of a delay")

    def _series_in_delayed_part(self, ratio: Callable[[int], float]) -> "DiracSum":
        """Return the sum of c_k D^k, where D is the delayed part, c_0 is 1 and c_k / c_(k-1) is ratio(k)."""
        delayed = DiracSum({time: weight for time, weight in self.weights.items() if time}, self.cutoff)
        total = term = self.like(1)
        for k in range(1, _MAX_ATOMS):
            term = term * delayed * ratio(k)
            if not any(abs(weight) > _NEGLIGIBLE_TERM for weight in term.weights.values()):
                return total
            total += term
        raise NoDiracSum("there are too many delays")
