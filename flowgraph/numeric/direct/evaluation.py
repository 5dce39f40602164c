"""A formula over arrays of its arguments. The entries that it leaves in doubt go to a fallback."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from flowgraph.numeric.direct.rounded import Rounded

TOLERANCE, NEGLIGIBLE = 1e-10, 1e-300  # the error that a result may have: relative to it, or at all
MODERATE = 1e15  # the size, and its reciprocal, up to which a formula of low degree needs no error bound
_CANCELLED = 1e-5  # a sum below this share of its terms has lost too many digits


def bounded(formula: Callable[..., Rounded], arguments: Sequence[Rounded]) -> tuple[np.ndarray, np.ndarray]:
    """Return the formula's values, with NaN for those in doubt, and their errors."""
    found = formula(*arguments)
    is_real = not any(np.iscomplexobj(x.value) for x in arguments) and not np.any(abs(found.value.imag) > found.error)
    value = found.value.real if is_real else found.value
    return np.where(found.holds & (found.error - TOLERANCE * abs(value) <= NEGLIGIBLE), value, np.nan), found.error


def with_bounds(formula: Callable[..., Rounded], *arrays: np.ndarray) -> np.ndarray:
    return bounded(formula, [Rounded(x) for x in arrays])[0]


def in_floats(formula: Callable[..., np.ndarray], *arrays: np.ndarray) -> np.ndarray:
    """Sums, products and quotients of positive numbers of moderate size can neither cancel nor overflow."""
    is_safe = (((x > 1 / MODERATE) & (x < MODERATE) & np.isreal(x)) | (x == 0) for x in arrays)
    values = formula(*(x if np.all(safe) else np.where(safe, x, np.nan) for x, safe in zip(arrays, is_safe)))
    return np.where(np.isfinite(values), values, np.nan)


def checked_sum(*terms: np.ndarray) -> np.ndarray:
    return np.where(np.abs(total := sum(terms)) >= _CANCELLED * sum(np.abs(x) for x in terms), total, np.nan)


def evaluated(method: Callable, formula: Callable, values: list[ArrayLike], fallback: Callable) -> np.ndarray | complex:
    """Return the formula's values by the method. Those that it leaves as NaN come from the fallback."""
    arrays = [np.asarray(value) * 1.0 for value in values]
    with np.errstate(all="ignore"):
        result = np.array(np.broadcast_to(method(formula, *arrays), np.broadcast_shapes(*map(np.shape, arrays))))
        if np.any(is_doubtful := np.isnan(result)):
            found = fallback(*(np.broadcast_to(x, result.shape)[is_doubtful] if x.ndim else x for x in arrays))
            result = result.astype(np.result_type(result, found))
            result[is_doubtful] = found
    return result if result.ndim else result.item()


def spread_over(result: np.ndarray | complex, *values: ArrayLike) -> np.ndarray:
    """Give the result the shape of all the values broadcast together."""
    shape = np.broadcast_shapes(np.shape(result), *{np.shape(value) for value in values})
    return (np.zeros(shape) + result)[()]
