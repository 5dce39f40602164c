"""What a module with no engine does at the edges of a model's range, such as a rate of 0 or an infinite time."""

import warnings
from collections.abc import Callable

import numpy as np

from flowgraph.numeric.direct.evaluation import NEGLIGIBLE
from flowgraph.numeric.direct.rounded import Rounded
from flowgraph.numeric.status import USUAL_AIM


def require(rule: str, holds: Callable[[float], bool], values: dict[str, np.ndarray]) -> None:
    for name, value in values.items():
        if wrong := [x for x in np.ravel(value).tolist() if x.imag or not holds(x.real)]:
            raise ValueError(f"{name} must be {rule}, but it is {wrong[0] * 1.0:g}")


def refuse(reason: str) -> None:
    raise ValueError(reason)


class _Overflowing(Rounded):
    """Here a hazard that overflows gives a survival of exactly 0."""

    def __array_ufunc__(self, function: np.ufunc, method: str, *operands: Rounded | complex) -> Rounded:
        result = super().__array_ufunc__(function, method, *operands)
        if function in (np.exp, np.expm1):
            return _Overflowing(result.value, np.where(self.value == -np.inf, 0, result.error))
        return result


def by_cases(name: str, cases: list[tuple[np.ndarray | bool, Callable]], *values: np.ndarray) -> np.ndarray:
    """Return each entry from the formula of the first case that it meets. Warn if one is in doubt."""
    shape = np.broadcast_shapes(*map(np.shape, values))
    result, is_left = np.zeros(shape), np.ones(shape, bool)
    for is_met, formula in cases:
        if np.any(here := is_left & is_met):
            found = formula(*(_Overflowing(np.broadcast_to(x, shape)[here] if x.ndim else x) for x in values))
            if isinstance(found, Rounded) and not np.all(found.error - USUAL_AIM * abs(found.value) <= NEGLIGIBLE):
                warnings.warn(f"{name} may be off by up to {np.max(found.error):.1e}", RuntimeWarning, stacklevel=5)
            result = result.astype(np.result_type(result, value := getattr(found, "value", found)))
            result[here], is_left = value, is_left & ~here
    return result
