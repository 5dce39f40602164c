"""A number with its error and its method, the plan that leads to one, and how they print."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, TypeAlias, cast

if TYPE_CHECKING:
    import numpy as np

Value: TypeAlias = "float | complex | np.ndarray"  # an array where one of the values given is an array
Json: TypeAlias = "str | float | Sequence[Json] | Mapping[str, Json] | None"

_MOST_DIGITS = 15  # all that a float is sure to hold
_SMALLEST_ROUNDED = 1e-300  # below it, a power of ten may underflow
_ROUNDING_SLACK = 1e-9  # keeps an error of 3.0000000000000004 from being rounded up to 4
_NEARLY_ONE = 0.9
_PLAIN_RANGE, _GROUPED = (1e-3, 1e9), 1e4  # where a number reads best without an exponent, and from where with commas


@dataclass(frozen=True)
class PlanStep:
    """One choice on the way to a result: a `method`, the `reason` for it, and the number of `states` that it takes."""

    method: str
    reason: str
    states: int | None = None

    def __str__(self) -> str:
        size = "" if self.states is None else f", on {self.states:,} state{'s' * (self.states != 1)}"
        return self.method + size + f", since {self.reason}" * bool(self.reason)


@dataclass(frozen=True)
class Plan:
    """How a result would be found. `parts` has the steps for each measure, integral or the like that it holds."""

    parts: Mapping[str, tuple[PlanStep, ...]]

    @property
    def route(self) -> tuple[PlanStep, ...]:
        """The distinct steps of all the parts."""
        return tuple(dict.fromkeys(step for steps in self.parts.values() for step in steps))

    def __str__(self) -> str:
        return "\n".join(f"{part}:" + "".join(f"\n    {step}" for step in steps) for part, steps in self.parts.items())

    def as_json(self) -> dict[str, Json]:
        return {part: [asdict(step) for step in steps] for part, steps in self.parts.items()}


@dataclass(frozen=True)
class Result:
    """`error` estimates the absolute error. `is_accurate` says whether it meets the aim of the `method`.

    `route` holds the choices that led to the methods of its measures.
    """

    value: Value
    error: "float | np.ndarray"
    method: str
    is_accurate: bool = True
    route: tuple[PlanStep, ...] = field(default=(), repr=False, compare=False)

    def __float__(self) -> float:
        return float(cast(float, self.value))

    def scalars(self) -> tuple[complex, float]:
        """Return the value and the error of a result that is one number, not an array."""
        if getattr(self.value, "ndim", 0):
            raise TypeError("this result is an array, not one number")
        return cast(complex, self.value), cast(float, self.error)

    def __str__(self) -> str:
        if getattr(self.value, "ndim", 0):
            return f"{self.value} ± {cast('np.ndarray', self.error).max():.1g}"
        value, error = self.scalars()
        digits = earned_digits(value, error)
        return f"{digits} ± {_rounded_up(error):.1g}" if error else digits

    def as_json(self) -> dict[str, Json]:
        value, error = self.scalars()
        return {"value": json_number(value), "error": json_number(error), "method": self.method}


def _rounded_up(error: float) -> float:
    if not _SMALLEST_ROUNDED < error < math.inf:
        return error
    unit = 10.0 ** math.floor(math.log10(error))
    return math.ceil(error / unit - _ROUNDING_SLACK) * unit


def earned_digits(value: complex, error: float) -> str:
    """Return the value down to the first digit that its error touches.

    >>> earned_digits(290.76233052351, 3e-6), earned_digits(0.75, 1e-17), earned_digits(3e-14, 1e-12)
    ('290.762331', '0.75', '0')
    """
    if isinstance(value, complex):
        real, imaginary = earned_digits(value.real, error), earned_digits(abs(value.imag), error)
        return f"{real} {'-' if value.imag < 0 else '+'} {imaginary}j"
    if not math.isfinite(value):
        return str(value)
    if abs(value) <= error:
        return "0"
    earned = math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 1 if error else _MOST_DIGITS
    return f"{value:.{min(earned, _MOST_DIGITS)}g}"


def four_digits(value: complex, error: float = 0.0) -> str:
    """Return a value as a reader wants it: to four digits, or fewer if its error leaves fewer.

    >>> four_digits(0.000111366635), four_digits(257684.2), four_digits(0.02505, 0.003), four_digits(2.5)
    ('1.114e-04', '257,700', '0.025', '2.5')

    The leading nines of an availability do not count, since its last digits would then say nothing.

    >>> four_digits(0.99998765432)
    '0.99998765'
    """
    if isinstance(value, complex):
        real, imaginary = four_digits(value.real, error), four_digits(abs(value.imag), error)
        return f"{real} {'-' if value.imag < 0 else '+'} {imaginary}j"
    if not math.isfinite(value) or abs(value) <= error:
        return earned_digits(value, error)
    size = 1 - value if _NEARLY_ONE < value < 1 else abs(value)
    rounded = float(earned_digits(value, max(error, 10.0 ** (math.floor(math.log10(size)) - 3))))
    if not _PLAIN_RANGE[0] <= abs(rounded) < _PLAIN_RANGE[1]:
        mantissa, _, exponent = f"{rounded:.3e}".partition("e")
        return f"{mantissa.rstrip('0').rstrip('.')}e{exponent}"
    return f"{rounded:,.15g}" if abs(rounded) >= _GROUPED else f"{rounded:.15g}"


def json_number(value: complex) -> float | str:
    """JSON has no infinity and no complex number: the first becomes "inf", and the second text such as "1+2j"."""
    if isinstance(value, complex):
        return str(value).strip("()")
    return float(value) if math.isfinite(value) else str(float(value))
