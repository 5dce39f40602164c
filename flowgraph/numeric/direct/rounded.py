"""Floats with a running bound on their error.

    sum       e(a + b) = e(a) + e(b)
    product   e(a b)   = (|a| + e(a)) e(b) + |b| e(a)
    quotient  e(a / b) = (e(a) + |a / b| e(b)) / (|b| - e(b))

Any other function is evaluated again at both ends of each operand's range. Each result adds its own rounding, and so
does each input, since `solve` reads 0.1 as one tenth. See Higham, Accuracy and Stability of Numerical Algorithms
(2002), section 3.3. An overflow or a 0/0 leaves an error that is inf or NaN. Everything broadcasts.
"""

from collections.abc import Callable

import numpy as np

ROUNDING = 2.0**-52  # what an operation may lose, relative to its result


class Rounded(np.lib.mixins.NDArrayOperatorsMixin):
    """An array of values, each with a running bound on its error."""

    underflow = 5e-324  # the least that an operation may lose
    holds: np.ndarray | bool = True  # where the formula that gave the values is valid

    def __init__(self, value: np.ndarray | complex, propagated: np.ndarray | float = 0.0) -> None:
        self.value = np.asarray(value * 1.0)[()]
        self.error = propagated + self.underflow + ROUNDING * abs(self.value)

    def __array_ufunc__(self, function: np.ufunc, _: str, *operands: "Rounded | complex") -> "Rounded":
        a, *others = (x if isinstance(x, Rounded) else type(self)(x) for x in operands)
        b = others[0] if others else a
        result = function(a.value, *(x.value for x in others))
        if function is np.multiply:
            return type(self)(result, (abs(a.value) + a.error) * b.error + abs(b.value) * a.error)
        if function is np.divide:
            return type(self)(result, (a.error + abs(result) * b.error) / np.maximum(abs(b.value) - b.error, 0))
        if function in (np.add, np.subtract, np.negative, np.absolute):
            return type(self)(result, a.error + b.error if others else a.error)
        changes = [function(a.value + step, *(x.value for x in others)) - result for step in (a.error, -a.error)]
        if others and not isinstance(operands[1], int):  # a whole exponent is exact
            changes += [function(a.value, b.value + step) - result for step in (b.error, -b.error)]
        return type(self)(result, sum(map(abs, changes)))


def principal(x: Rounded) -> Rounded:
    """Return x as a complex number if it is negative anywhere, so that it has a root and a logarithm."""
    return x + 0j if np.any(x.value.real < 0) else x


def provided(result: Rounded, *positives: Rounded) -> Rounded:
    """Mark the result as valid only where these are surely positive."""
    for x in positives:
        result.holds = result.holds & (x.value.real > x.error) & (x.value.imag == 0)
    return result


def started(t: Rounded) -> Rounded:
    return type(t)((t.value.real >= 0) * 1.0)


def called(function: Callable[..., np.ndarray], *arguments: Rounded) -> Rounded:
    """Return the value of a function of the user's, which takes bare arrays and is taken to be right to an ulp."""
    values = [x.value for x in arguments]
    floats = [x if hasattr(x, "dtype") else complex(x.real, x.imag) if x.imag else float(x.real) for x in values]
    value = np.asarray(function(*map(np.asarray, floats)))[()]
    return type(arguments[0])(value * 1.0, ROUNDING * abs(value))
