"""What a computation reports beside its numbers: faults, its methods and their reasons, and a missed aim."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple, TypeAlias

import numpy as np

from flowgraph.numeric.arithmetic.approx import Approx, Operand, lift

USUAL_AIM = 1e-8  # the relative error that a result promises, unless its method says otherwise
_NEAR_ZERO = 1e-300  # an error this small meets any aim, since floats soon underflow
NOT_TRULY_INFINITE = "it may divide by zero or take its logarithm, within the error of a part, or else it overflows"
_NEGLIGIBLE = 1e-25  # a 0 with no more error than this is taken as what two words leave of an exact cancellation


class NumericError(ValueError):
    """A number cannot be had. `state` or `law` names what is at fault, where that is known."""

    def __init__(self, message: str, *, state: str | None = None, law: str | None = None) -> None:
        super().__init__(message)
        self.state, self.law = state, law

    def __reduce__(self) -> tuple[type, tuple[str], dict[str, str | None]]:
        # Subclasses take other arguments, and only matter to the routines that catch them.
        return NumericError, (str(self),), {"state": self.state, "law": self.law}


class OverLimit(NumericError):
    """The work would pass a stated limit."""


class NotUniform(NumericError):
    """The entries of a parameter array need different treatment, and must be taken one at a time."""


class Method(NamedTuple):
    """A method, and the error that it aims to stay under: `relative` times the value, or `absolute`."""

    name: str
    relative: float = USUAL_AIM
    absolute: float = 0.0


_METHODS: ContextVar[list[Method] | None] = ContextVar("methods", default=None)


def note(method: Method) -> None:
    methods = _METHODS.get()
    if methods is not None and method not in methods:
        methods.append(method)


@contextmanager
def computing() -> Iterator[list[Method]]:
    """Collect the methods that are used. Overflow is silent, since results are checked instead."""
    methods: list[Method] = []
    token = _METHODS.set(methods)
    try:
        with np.errstate(all="ignore"):
            yield methods
    finally:
        _METHODS.reset(token)


_Step: TypeAlias = tuple[str, str, int | None]  # a method, the reason for it, and the number of states that it is given
_ROUTE: ContextVar[list[_Step] | None] = ContextVar("route", default=None)


def note_step(step: Callable[[], _Step]) -> None:
    """Note a choice of method. It is put into words only if the route is being kept."""
    if (route := _ROUTE.get()) is not None and (found := step()) not in route:
        route.append(found)


@contextmanager
def keeping_route() -> Iterator[list[_Step]]:
    route: list[_Step] = []
    token = _ROUTE.set(route)
    try:
        yield route
    finally:
        _ROUTE.reset(token)


def allowed_error(value: np.ndarray, methods: list[Method]) -> np.ndarray:
    """Return the largest error that meets the aim of the least accurate method."""
    relative = max((method.relative for method in methods), default=USUAL_AIM)
    absolute = max((method.absolute for method in methods), default=0.0)
    return np.maximum(relative * np.abs(value), max(absolute, _NEAR_ZERO))


def real_if_close(result: Approx) -> Approx:
    """Drop an imaginary part that is only rounding."""
    if result.value.dtype.kind == "c" and np.all(abs(result.value.imag) <= result.error):
        return Approx(result.value.real, result.error, np.real(result.low))
    return result


def checked_result(name: str, compute: Callable[..., Operand], arguments: Sequence[Operand]) -> np.ndarray | complex:
    """Return `compute(*arguments)` as a float or an array, with a warning if it misses its accuracy."""
    with computing() as methods:
        values = [lift(argument) for argument in arguments]
        result = real_if_close(lift(compute(*values)))
        if np.size(result.value) and np.all(np.isnan(result.value)):
            raise NumericError(f"{name} has no value here")
        if np.any(np.isinf(result.value) & ~result.is_infinite()):
            message = f"{name} may not be infinite: {NOT_TRULY_INFINITE}"
            warnings.warn(message, RuntimeWarning, stacklevel=3)
        if np.any(np.isnan(result.value)):
            warnings.warn(f"{name} has no value at some of the points", RuntimeWarning, stacklevel=3)
        is_poor = np.isfinite(result.value) & ~(result.error <= allowed_error(result.value, methods))
        if np.any(is_poor & ((result.value != 0) | ~(result.error <= _NEGLIGIBLE))):
            worst = np.max(np.broadcast_to(result.error, result.shape)[is_poor])
            warnings.warn(f"{name} may be off by up to {worst:.1e}", RuntimeWarning, stacklevel=3)
    shape = np.broadcast_shapes(result.shape, *(value.shape for value in values))
    return np.broadcast_to(result.value, shape).copy() if shape else result.value.item()
