"""The language's functions and comparisons, in each of our arithmetics.

A `Plain` array goes straight to NumPy. An `Approx` x + low ± error gives f(x) + f'(x) low, within |f'(x)| error and
the few units in the last place (ulps) that the library's f may be off by. An `Expansion` brings its own exp, log and
power. All work entry by entry, on any shape.
"""

from collections.abc import Callable
from functools import reduce
from importlib import import_module
from typing import Protocol, TypeAlias, cast, overload

import numpy as np

from flowgraph.numeric.arithmetic.approx import (
    OVERFLOW,
    UNDERFLOW,
    Approx,
    Expansion,
    ExpansionT,
    Number,
    Operand,
    Plain,
    Quantity,
    Values,
    chosen,
    lift,
    plain,
    value_of,
    whole_power,
)
from flowgraph.numeric.status import NumericError

PI = Approx(np.float64(np.pi), 1e-32, np.float64(1.2246467991473532e-16))

# Allowances for the libraries' own errors, in ulps. They are estimates, not proven bounds.
_NUMPY_ULPS, _GAMMA_ULPS, _ERF_ULPS = 2, 8, 16
_INVERSE_ULPS = 4  # of the hyperbolic and inverse functions, which the libraries build from several others
_BINOMIAL_FACTORS = 20  # SciPy multiplies out fewer than these, and otherwise goes through the logarithm of gamma
_EXPM1_RANGE = 0.5  # within it, exp is taken as 1 + expm1, so that 1 - exp(x) keeps its digits
_ERFC_RANGE = 1.0  # beyond it, erf is taken as 1 - erfc, for the same reason
# Heuristics: a number this close to a whole one differs from it only by the rounding of two words.
_WHOLE_ARGUMENT, _WHOLE_EXPONENT = 1e-20, 1e-25
_MAX_WHOLE_EXPONENT = 1e6  # repeated squaring up to here takes at most 40 products

_ArrayFunction: TypeAlias = Callable[[np.ndarray], np.ndarray]

_TIE = 1e-20  # a heuristic: numbers this close, relative to their size, differ only by the rounding of two words
_SHORT_BITS = 40  # a heuristic: a float with no more bits than these, as 3 or 0.25, is meant exactly
_SIGNS = {"<": (-1,), "<=": (-1, 0), ">": (1,), ">=": (0, 1), "==": (0,), "!=": (-1, 1)}  # of left - right


class _LazySpecial:
    """SciPy's special functions, loaded on first use, so that reading a model and printing a formula need no SciPy."""

    def __getattr__(self, name: str) -> np.ufunc:
        setattr(self, name, function := getattr(import_module("scipy.special"), name))
        return function


special = _LazySpecial()


class Elementary(Protocol):
    """A function whose result is in the arithmetic of its argument."""

    @overload
    def __call__(self, x: Plain, /) -> Plain: ...  # type: ignore[overload-overlap]
    @overload
    def __call__(self, x: Approx | Values, /) -> Approx: ...
    @overload
    def __call__(self, x: ExpansionT, /) -> ExpansionT: ...


def _function(name: str, fast: _ArrayFunction, careful: Callable[[Approx], Approx]) -> Elementary:
    def apply(x: Operand) -> Quantity:
        if isinstance(x, Plain):
            return plain(fast(x))
        return getattr(x, name)() if hasattr(x, name) else careful(lift(x))

    return cast(Elementary, apply)


def _smooth(name: str, fast: _ArrayFunction, slope: _ArrayFunction, ulps: int = _NUMPY_ULPS) -> Elementary:
    return _function(name, fast, lambda x: x.through(fast(x.value), slope(x.value), ulps))


def _careful_exp(x: Approx) -> Approx:
    value = np.exp(x.value)
    direct = x.through(value, value)
    if np.any(is_extreme := (value == 0) | np.isinf(value)):
        least = np.where(np.isinf(x.value), np.divide(1.0, x.error), abs(x.value.real) - x.error)  # of the exponent
        bound = np.maximum(np.exp(-least), np.where(value == 0, UNDERFLOW, OVERFLOW))
        direct.error = np.where(is_extreme, np.where(x.is_infinite(), 0.0, bound), direct.error)[()]
    return chosen(abs(x.value) < _EXPM1_RANGE, 1 + x.through(np.expm1(x.value), value), direct)


def _careful_erf(x: Approx) -> Approx:
    slope = 2 / np.sqrt(np.pi) * np.exp(-(x.value**2))
    # erfc holds a factor exp(-x^2), which magnifies the rounding of x^2.
    tail = 1 - x.through(special.erfc(x.value), -slope, _ERF_ULPS + abs(x.value) ** 2)
    return chosen(x.value.real > _ERFC_RANGE, tail, x.through(special.erf(x.value), slope, _ERF_ULPS))


def _careful_floor(x: Approx) -> Approx:
    """Return the floor, with an error that reaches every whole number that it may be."""
    nearest = np.round(_real(x, "floor"))
    gap = x - nearest
    is_whole = gap.is_zero() & (x.error < _WHOLE_ARGUMENT * np.maximum(abs(nearest), 1))  # as in floor(0.3/0.1)
    is_doubtful = gap.is_zero() & ~is_whole
    error = np.where(np.isfinite(x.value + x.error), is_doubtful * (np.floor(x.error) + 1), x.error)
    return Approx(np.where(is_whole | (gap.value >= 0), nearest, nearest - 1)[()], error[()])


def _careful_sign(x: Approx) -> Approx:
    if np.any(x.value.imag):
        return chosen(x.is_zero(), Approx(np.float64(0), (x.error > 0) * 1.0), x / _magnitude(x))
    return Approx(np.where(x.is_zero(), 0.0, np.sign(x.value.real))[()], (x.is_zero() & (x.error > 0)) * 1.0)


def _off_cut(x: np.ndarray) -> np.ndarray:
    """Return x with real numbers beyond ±1 on the side of the cut of asin and acos that the formulas take."""
    return np.where(x.real > 1, np.conj(x + 0j), x + 0j)[()] if np.isrealobj(x) and np.any(abs(x) > 1) else x


def _careful_arc(x: Approx, function: _ArrayFunction, direction: int) -> Approx:
    point = _off_cut(x.value)
    doubt = x.error + abs(x.low)
    smooth = x.through(function(point), direction / np.cos(np.arcsin(point)), _INVERSE_ULPS)
    at_end = Approx(function(point), 2 * np.sqrt(2 * doubt) + _INVERSE_ULPS * np.spacing(abs(function(point))))
    return chosen(abs(1 - x.value**2) <= 4 * doubt, at_end, smooth)  # the slope is infinite at ±1


def _careful_angle(x: Approx) -> Approx:
    value = np.angle(x.value + 0.0)  # adding 0 clears the sign of a zero, so that a negative number has the angle pi
    doubt = x.error + abs(x.low)
    may_cross_cut = (x.value.real < 0) & (x.value.imag != 0) & (abs(x.value.imag) <= x.error)
    turn = np.where(doubt == 0, 0.0, np.where(x.is_zero() | may_cross_cut, 2 * np.pi, 2 * doubt / abs(x.value)))
    return Approx(value, (turn + _INVERSE_ULPS * np.spacing(abs(value)))[()])


def _magnitude(x: Approx) -> Approx:
    if x.value.dtype.kind == "c":
        return Approx(abs(x.value), x.error + _NUMPY_ULPS * np.spacing(abs(x.value)))
    return chosen(x.value < 0, -x, x)


def _real(x: Operand, name: str) -> np.ndarray:
    value = value_of(x)
    if np.any(value.imag):
        raise NumericError(f"{name} takes real numbers only")
    return value.real


exp = _function("exp", np.exp, _careful_exp)
log = _smooth("log", np.emath.log, lambda x: 1 / x)
sin = _smooth("sin", np.sin, np.cos)
cos = _smooth("cos", np.cos, lambda x: -np.sin(x))
tan = _smooth("tan", np.tan, lambda x: np.cos(x) ** -2)
gamma = _smooth("gamma", lambda x: special.gamma(x), lambda x: special.gamma(x) * special.psi(x), _GAMMA_ULPS)
erf = _function("erf", lambda x: special.erf(x), _careful_erf)
floor = _function("floor", np.floor, _careful_floor)
absolute = _function("absolute", np.abs, _magnitude)
sign = _function("sign", np.sign, _careful_sign)
ceil = _function("ceil", np.ceil, lambda x: -_careful_floor(-x))
log10 = _smooth("log10", np.emath.log10, lambda x: 1 / (x * np.log(10)), _INVERSE_ULPS)
sinh = _smooth("sinh", np.sinh, np.cosh, _INVERSE_ULPS)
cosh = _function("cosh", np.cosh, lambda x: 1 + 2 * sinh(x * 0.5) ** 2)  # so that cosh(x) - 1 keeps its digits
tanh = _smooth("tanh", np.tanh, lambda x: 1 - np.tanh(x) ** 2, _INVERSE_ULPS)
asin = _function("asin", lambda x: np.arcsin(_off_cut(x)), lambda x: _careful_arc(x, np.arcsin, 1))
acos = _function("acos", lambda x: np.arccos(_off_cut(x)), lambda x: _careful_arc(x, np.arccos, -1))
atan = _smooth("atan", np.arctan, lambda x: 1 / (1 + x**2), _INVERSE_ULPS)
factorial = _function("factorial", lambda x: special.gamma(x + 1), lambda x: gamma(x + 1))
real = _function("real", np.real, lambda x: Approx(np.real(x.value), x.error, np.real(x.low)))
imag = _function("imag", np.imag, lambda x: Approx(np.imag(x.value), x.error, np.imag(x.low)))
conjugate = _function("conjugate", np.conj, lambda x: Approx(np.conj(x.value), x.error, np.conj(x.low)))
angle = _function("angle", lambda x: np.angle(x + 0.0), _careful_angle)


def binomial(n: Operand, k: Operand) -> Number:
    top, bottom = _real(n, "binomial"), _real(k, "binomial")
    value = special.binom(top, bottom)
    if isinstance(n, Plain) or isinstance(k, Plain):
        return plain(value)
    n, k, psi = lift(n), lift(k), special.psi
    by_n, by_k = (np.nan_to_num(value * (psi(x + 1) - psi(top - bottom + 1))) for x in (top, bottom))
    propagated = abs(by_n) * (n.error + abs(n.low)) + abs(by_k) * (k.error + abs(k.low))
    is_product = (bottom == np.floor(bottom)) & (bottom < _BINOMIAL_FACTORS)
    ulps = _ERF_ULPS + 4 * np.where(is_product, abs(bottom), special.gammaln(abs(top) + abs(bottom) + 2))
    return Approx(value, propagated + ulps * np.spacing(abs(value)))


@overload
def power(base: Approx | complex, exponent: Approx | complex) -> Approx: ...
@overload
def power(base: Operand, exponent: Operand) -> Number: ...
@overload
def power(base: ExpansionT, exponent: ExpansionT | Operand) -> ExpansionT: ...
@overload
def power(base: Operand, exponent: ExpansionT) -> ExpansionT: ...
def power(base: Quantity, exponent: Quantity) -> Quantity:
    """Return the principal value of the power, which is complex for a fractional power of a negative number."""
    if isinstance(base, Plain) or isinstance(exponent, Plain):
        return plain(np.emath.power(value_of(cast(Operand, base)) * 1.0, value_of(cast(Operand, exponent))))
    if isinstance(exponent, Expansion):
        return exp(exponent * log(base))
    exponent = lift(exponent)
    whole = _as_whole(exponent)
    if isinstance(base, Expansion):
        return base.power(exponent) if whole is None else whole_power(base, whole)
    base = lift(base)
    if whole is not None and np.all(base.value != 0):
        return whole_power(base, whole)
    return _power_by_logarithm(base, exponent)


def _as_whole(exponent: Approx) -> int | None:
    y = exponent.value
    is_whole = y.ndim == 0 and abs(y) <= _MAX_WHOLE_EXPONENT and y == int(y.real)
    return int(y.real) if is_whole and abs(exponent.low) + exponent.error < _WHOLE_EXPONENT else None


def _power_by_logarithm(base: Approx, exponent: Approx) -> Approx:
    y = exponent.value
    direct = np.emath.power(base.value, y)
    careful = exp(exponent * log(base))
    if direct.dtype.kind != "c" or np.all(direct.imag == 0):
        careful = Approx(careful.value.real, careful.error, np.real(careful.low))
    has_no_logarithm = (base.value == 0) | np.isinf(base.value)
    # The error bounds whichever of the base and its reciprocal is near 0, and likewise for the power.
    error = np.where((base.error == 0) | (y == 0), 0.0, np.maximum(base.error ** abs(y), UNDERFLOW))
    return chosen(has_no_logarithm, Approx(direct, error), careful)


@overload
def sqrt(x: Approx | complex) -> Approx: ...
@overload
def sqrt(x: Operand) -> Number: ...
@overload
def sqrt(x: ExpansionT) -> ExpansionT: ...
def sqrt(x: Quantity) -> Number | Expansion:
    if isinstance(x, (Plain, Expansion)):
        return power(x, 0.5)
    x = lift(x)
    root = lift(np.emath.sqrt(x.value))
    refined = (root + x / root) * 0.5  # a step of Newton's method gives the second word
    return chosen(np.isfinite(x.value) & ~x.is_zero(), refined, root.widened(np.sqrt(2 * x.error)))


def _larger(a: Number, b: Number) -> Number:
    gap = a - b
    result = chosen(np.nan_to_num(_real(gap, "min or max"), nan=0.0) >= 0, a, b)
    if isinstance(gap, Approx) and isinstance(result, Approx):  # in a near tie, the other may be the larger
        return result.widened(np.where(gap.is_zero() & np.isfinite(gap.error), gap.error, 0.0)[()])
    return result


@overload
def maximum(*values: Approx | complex) -> Approx: ...
@overload
def maximum(*values: Operand) -> Number: ...
def maximum(*values: Operand) -> Number:
    numbers: list[Number] = [value if isinstance(value, Plain) else lift(value) for value in values]
    return reduce(_larger, numbers)


@overload
def minimum(*values: Approx | complex) -> Approx: ...
@overload
def minimum(*values: Operand) -> Number: ...
def minimum(*values: Operand) -> Operand:
    return -maximum(*(-value for value in values))


def called(function: Callable[..., Values], *arguments: Operand) -> Number:
    """Return the value of a function of the user's, which takes bare arrays and is taken to be right to an ulp."""
    value = lift(function(*(np.asarray(value_of(argument)) for argument in arguments)))
    return plain(value) if any(isinstance(x, Plain) for x in arguments) else value.widened(np.spacing(abs(value.value)))


def mod(value: Number, modulus: Operand) -> Operand:
    return value - modulus * floor(value / modulus)


def compared(relation: str, left: Operand, right: Operand) -> Number:
    """Return 1 where the relation holds and 0 elsewhere, with the error 1 where that cannot be decided."""
    if np.any(value_of(left).imag) or np.any(value_of(right).imag):
        raise NumericError("a condition compares real numbers only")
    a, b = lift(left), lift(right)
    gap = a - b
    is_tie = gap.is_zero() & (gap.error <= _TIE * np.maximum(abs(a.value), abs(b.value)))  # as for 0.1 + 0.2 and 0.3
    is_tie |= (a.value == b.value) & (_is_typed_float(a) | _is_typed_float(b) | (a.is_infinite() & b.is_infinite()))
    holds = np.isin(np.where(is_tie, 0, np.sign(gap.value.real)), _SIGNS[relation]) * 1.0
    value = np.where(np.isnan(gap.value) & ~is_tie, np.nan, holds)[()]
    if isinstance(left, Plain) or isinstance(right, Plain):
        return plain(value)
    return Approx(value, (gap.is_zero() & ~is_tie) * 1.0)


def _is_typed_float(x: Approx) -> np.ndarray:
    """Return where x is a bare float with a long mantissa, which like Python's 0.1 stands for the nearest decimal."""
    return (x.low == 0) & (x.error == 0) & (np.ldexp(np.frexp(x.value.real)[0], _SHORT_BITS) % 1 != 0)


def choice(condition: Operand, then: Operand, otherwise: Operand) -> Number:
    """Return one side, whether or not the other has a value. Where the condition is in doubt, the error covers both."""
    holds = value_of(condition)
    result = chosen(np.isnan(holds), np.nan, chosen(holds != 0, then, otherwise))
    if isinstance(condition, Plain) or isinstance(result, Plain):
        return plain(result)
    gap = lift(then) - lift(otherwise)
    return result.widened(np.where(lift(condition).error > 0, abs(gap.value) + gap.error, 0.0)[()])
