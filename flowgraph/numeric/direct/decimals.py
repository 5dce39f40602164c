"""A formula at single points, with as many decimal digits as it takes, and its limit where it is 0/0.

The running bound of `rounded` says when the digits suffice. The limit is a heuristic: the point is moved off in two
directions, by two very small steps, and the values there must agree.
"""

import cmath
import decimal
import warnings
from collections.abc import Callable, Sequence
from decimal import Decimal

import numpy as np

from flowgraph.numeric.direct.evaluation import TOLERANCE
from flowgraph.numeric.direct.rounded import Rounded

_DIGITS, _SPARE_DIGITS = 40, 6  # those to begin with, and the last ones, which a function's rounding may reach
_STEPS = (50, 70, 400, 500)  # powers of 1/10; with the last two, a limit of 0 or inf leaves the range of floats


class Wide:
    """A complex number of two decimals. NumPy finds its functions by their names."""

    def __init__(self, real: "Wide | Decimal | complex", imag: Decimal | int = 0) -> None:
        self.real: Decimal = Decimal(str(real.real))
        self.imag: Decimal = Decimal(str(real.imag)) + imag

    def __add__(self, b: "Wide | Decimal") -> "Wide":
        return Wide(self.real + b.real, self.imag + b.imag)

    def __sub__(self, b: "Wide") -> "Wide":
        return self + b * -1

    def __mul__(self, b: "Wide | Decimal | int") -> "Wide":
        return Wide(self.real * b.real - self.imag * b.imag, self.real * b.imag + self.imag * b.real)

    def __truediv__(self, b: "Wide") -> "Wide":
        return self * Wide(b.real, -b.imag) * (1 / (b.real**2 + b.imag**2))

    def __abs__(self) -> Decimal:
        return (self.real**2 + self.imag**2).sqrt() if self.imag else abs(self.real)

    def sqrt(self) -> "Wide":
        larger = ((abs(self) + abs(self.real)) / 2).sqrt()
        parts = sorted([larger, abs(self.imag) / (2 * larger or 1)], reverse=self.real > 0)
        return Wide(parts[0], -parts[1] if self.imag < 0 else parts[1])

    def exp(self) -> "Wide":
        if not (size := self.real.exp()) or not abs(self.imag) < 10 ** decimal.getcontext().prec:
            return Wide(cmath.nan if size else 0)
        halvings = int(abs(self.imag) * 100).bit_length()  # Taylor's series turns by a small part of the angle
        turn, term, k = Wide(1), Wide(1), 0
        while 1 + abs(term.real + term.imag) > 1:
            turn += (term := term * Wide(0, self.imag / 2**halvings / (k := k + 1)))
        for _ in range(halvings):
            turn *= turn
        return turn * size


class Digits(Rounded):
    """One number with the digits of the present decimal context, and a running bound on its error."""

    value: Wide  # type: ignore[assignment]
    error: Decimal  # type: ignore[assignment]

    def __init__(self, value: Wide | Decimal | complex, propagated: Decimal | float = 0) -> None:
        unit = Decimal(10) ** (_SPARE_DIGITS - decimal.getcontext().prec)
        self.value, self.error = Wide(value), Decimal(propagated) + abs(Wide(value)) * unit

    def __array_ufunc__(self, function: np.ufunc, method: str, *operands: Rounded | complex) -> Rounded:
        if function is np.power:
            return self if operands[1] == 1 else self * self ** (operands[1] - 1)
        if function in (np.cos, np.sin):
            ahead, back = np.exp(1j * self), np.exp(-1j * self)
            return (ahead + back) / 2 if function is np.cos else (ahead - back) / 2j
        if function is np.negative:
            return self * -1
        return super().__array_ufunc__(function, method, *operands)


def _moved_off(number: type[Digits], formula: Callable, point: Sequence[complex], step: int) -> complex:
    """Return the value where each coordinate is moved by about 10^-step, or for a step of 0 not at all."""
    for digits in (factor * (_DIGITS + step) for factor in (1, 2, 4, 10)):
        with decimal.localcontext(decimal.Context(digits, traps=[], Emin=decimal.MIN_EMIN, Emax=decimal.MAX_EMAX)):
            sizes = [Wide(Decimal(step + k).sqrt().scaleb(-step) * bool(step)) for k in range(len(point))]
            moved = (Wide(np.sign(x)) / h if np.isinf(x) else Wide(x) + Wide(x or 1) * h for x, h in zip(point, sizes))
            found = formula(*map(number, moved))
            if float(found.error) == 0 or found.error < abs(found.value).scaleb(-_DIGITS // 2):
                real, imag = (float(x) * (abs(x) > found.error) for x in (found.value.real, found.value.imag))
                return complex(real, imag) if imag else real
    return cmath.nan


def precisely(name: str, number: type[Digits], formula: Callable, values: list) -> np.ndarray:
    """Return the formula's value or its limit at each point. Failing both, return what floats give, and warn."""

    def at(*point: complex) -> complex:
        value = previous = _moved_off(number, formula, point, 0)
        for step in _STEPS if cmath.isnan(value) else ():
            if cmath.isclose(previous, previous := _moved_off(number, formula, point, step), rel_tol=TOLERANCE):
                value = previous
                break
        if not cmath.isfinite(value):
            warnings.warn(f"{name} has no finite value that can be trusted here", RuntimeWarning, stacklevel=6)
        return np.asarray(formula(*map(Rounded, point)).value).item() if cmath.isnan(value) else value

    return np.array([at(*point) for point in np.broadcast(*values)]).reshape(np.broadcast(*values).shape)


def _log(x: Digits) -> Digits:
    """Newton's method doubles the digits of the angle at each step."""
    value = x.value
    direction = value / Wide(abs(value))
    angle = Decimal(cmath.phase(complex(direction.real, direction.imag + 0)))
    for _ in range(decimal.getcontext().prec.bit_length() if angle else 0):
        angle += (direction * Wide(0, -angle).exp()).imag
    return type(x)(Wide(abs(value).ln(), angle), x.error / max(abs(value) - x.error, Decimal(0)))


def _larger(a: Rounded, b: Rounded) -> Rounded:
    gap = a - b
    return (a + b + abs(gap)) / 2 if not abs(gap.value) > gap.error else a if gap.value.real > 0 else b


_IN_OTHER_TERMS: dict[np.ufunc, Callable[..., Rounded]] = {
    np.log: _log,
    np.log10: lambda x: _log(x) / _log(type(x)(10)),
    np.power: lambda a, b: np.exp(b * np.log(a)),
    np.tan: lambda x: np.sin(x) / np.cos(x),
    np.sinh: lambda x: (np.exp(x) - np.exp(-x)) / 2,
    np.cosh: lambda x: (np.exp(x) + np.exp(-x)) / 2,
    np.tanh: lambda x: np.sinh(x) / np.cosh(x),
    np.maximum: _larger,
    np.minimum: lambda a, b: -_larger(-a, -b),
}
LARGEST_PRODUCT = 64  # `Digits` multiplies a power out, up to this exponent


class ElementaryDigits(Digits):
    """Digits that also know pi, the logarithm, any power, and the functions that follow from those and exp."""

    def __init__(self, value: Wide | Decimal | complex, propagated: Decimal | float = 0) -> None:
        super().__init__(_log(Digits(-1)).value.imag if value is np.pi else value, propagated)

    def __array_ufunc__(self, function: np.ufunc, method: str, *operands: Rounded | complex) -> Rounded:
        is_product = function is np.power and isinstance(operands[1], int) and operands[1] <= LARGEST_PRODUCT
        if function in _IN_OTHER_TERMS and not is_product:
            return _IN_OTHER_TERMS[function](*(x if isinstance(x, Rounded) else type(self)(x) for x in operands))
        return super().__array_ufunc__(function, method, *operands)
