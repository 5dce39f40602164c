"""The user's A(x, y) and B(x, y): calling them on arrays, checking what they return, and finding where they jump.

For each y, both must rise with x from 0, and A + B must tend to 1 (Flehinger's assumptions 9a and 9b). For x of shape
(n,), their values come as one array of shape (2, n), with A in row 0 and B in row 1.

The search for jumps is a heuristic, along some lines in the plane of x and y: rows hold y fixed, and columns x. On five
equally spaced points, the fourth difference f0 - 4 f1 + 6 f2 - 4 f3 + f4 shrinks as h^4 where f is smooth, but keeps
its size across a jump. So intervals are halved while it is large, and what remains at the width of a float is a jump.
Points and values have shape (intervals, 5). A jump that no line crosses is missed, unless the user names its time.
"""

from collections.abc import Callable, Sequence
from typing import SupportsFloat

import numpy as np
from numpy.typing import ArrayLike, NDArray

from flowgraph.errors import ModelError, SolveError, UsageError
from flowgraph.numeric.arithmetic.times import common_division

Array = NDArray[np.float64]
RemovalFunction = Callable[[float, float], ArrayLike] | Callable[[Array, Array], ArrayLike]  # A or B, of x and y

NOISE = 1e-7  # what quadrature inside A and B may leave, and so the least jump that can be told from it
NUDGE = 1e-11  # the relative distance at which the two sides of a jump are read
EARLY_AGE = 1e-3  # of the median life; a search for the end of a life starts there

_TRIAL_TIMES = (0.3, 1.1, 7.0)  # any unequal times serve to see whether a function takes arrays
_SAME_RELATIVE, _SAME_ABSOLUTE = 1e-9, 1e-12  # NumPy and `math` may round differently
_MOST_DOUBLINGS = 300  # of the age, which spans 90 decades
_WELL_BELOW = 100  # a difference this many times smaller than the noise counts as none
_HOPELESS = 1e15  # median lives; an A + B that has stopped rising by then will not reach 1
_ENTRY_TIMES = np.geomspace(1e-3, 1e4, 1000)  # in median lives; where a dependence on y is looked for
_GOLDEN_RATIO = (5**0.5 - 1) / 2  # its multiples, modulo 1, spread evenly and meet no round number

_MARGIN = 1e-9  # kept from x = y and y = 0, where a density may be infinite
# Each tuple is one run of successive failures, by their quantiles. So every y tried is one that can occur.
_RUNS = ((0.013,), (0.11, 0.17), (0.29, 0.41, 0.53), (0.47,), (0.67, 0.71, 0.83, 0.79), (0.83,), (0.97, 0.93))
_MOST_INTERVALS = 5000  # rough at once; more means noise, which halving would double for ever
_MOST_PERIODS = 2000  # in the shortest fixed time; a finer grid would pass the budget
_AT_ONCE = 1e-200  # of the median life; even a Weibull law of shape 0.05 has next to no mass before it
_RAREST_RUN = 1e-5  # of the probability of a first failure; rarer runs of failures are not followed
_EARLIEST_ENTRY = 1e-5  # of the median life
_LEAST_PROBABILITY = 1e-3  # the slack for faults grows as a run gets rarer, but only down to this probability
_ROW_INTERVALS, _COLUMN_INTERVALS = 39, 13  # to begin with; a row spans many decades of age
_PAST_THE_END = 1.01  # times the longest life, so that a jump that ends it lies inside the row
_COLUMN_MARGIN = 1e3 * _MARGIN  # of the column's length, at both ends
_COLUMN_NOISE = 10 * NOISE  # errors of quadrature vary more with y than with x
_FLOAT_NOISE = 1e-14  # of a value or a time, after some operations on floats
_SHIFT = 1e-5  # of y or of the age: how far a jump is followed to see its direction
_LEAST_SHIFT = 100  # nudges, so that a shifted reading is well clear of a jump that stayed behind
# The columns lie just past the latest entry, within a life of it, and some lives on. The factors avoid round times.
_JUST_PAST, _LIVES_PAST = 1.013, (0.37, 2.9)


class UserFunction:
    """A or B. It is called on whole arrays if it takes them, and else point by point."""

    def __init__(self, name: str, function: RemovalFunction) -> None:
        if not callable(function):
            raise UsageError(f"{name} must be a function of x and y, not {type(function).__name__}")
        self.name = name
        self._function: Callable[..., ArrayLike] = function  # which arguments it takes is found by trial
        x = np.array(_TRIAL_TIMES)
        self._takes_two_arrays = self._is_elementwise(x, np.zeros_like(x))
        self.is_vectorised = self._takes_two_arrays or self._is_elementwise(x, 0.0)

    def __call__(self, x: Array, y: Array | float) -> Array:
        with np.errstate(all="ignore"):  # numpy.where computes both of its branches
            if self._takes_two_arrays:
                return np.asarray(self._numbers(x, y + np.zeros_like(x)))
            if self.is_vectorised and np.ndim(y) == 0:
                return np.asarray(self._numbers(x, y))
            return np.array([self._numbers(*point) for point in zip(x.tolist(), (y + np.zeros_like(x)).tolist())])

    def _is_elementwise(self, x: Array, y: Array | float) -> bool:
        with np.errstate(all="ignore"):
            try:
                together = self._numbers(x, y)
            except ModelError:
                return False
            try:
                apart = [self._numbers(point, 0.0) for point in x.tolist()]
            except ModelError:
                return True
        return np.allclose(together, np.array(apart), rtol=_SAME_RELATIVE, atol=_SAME_ABSOLUTE, equal_nan=True)

    def _numbers(self, x: Array | float, y: Array | float) -> Array | float:
        try:
            given = self._function(x, y)
        except Exception as error:
            raise ModelError(f"{self._call(x, y)} raised {type(error).__name__}: {error}") from error
        if isinstance(given, float) and isinstance(x, float):
            return given
        values = np.asarray(given)
        if values.dtype.kind == "O" and isinstance(given, SupportsFloat):
            values = np.asarray(float(given))
        if values.dtype.kind not in "fiub" or values.size != np.size(x):
            raise ModelError(f"{self._call(x, y)} returned {given!r:.60}, which is not a probability")
        return values.astype(float).reshape(np.shape(x))

    def _call(self, x: Array | float, y: Array | float) -> str:
        return f"{self.name}({', '.join('array' if np.ndim(v) else f'{v:.6g}' for v in (x, y))})"


class Removal:
    """The law of a component's removal: preventive by A, after a failure by B."""

    def __init__(self, A: RemovalFunction, B: RemovalFunction) -> None:
        self.functions = UserFunction("A", A), UserFunction("B", B)
        self.is_vectorised = all(function.is_vectorised for function in self.functions)

    def at(self, x: Array, y: float, slack: float = NOISE) -> Array:
        """Return A and B as two rows, for rising x beyond y. Faults below the slack pass as rounding."""
        values = np.array([function(x, y) for function in self.functions])
        rising = np.maximum.accumulate(np.maximum(values, 0), axis=1)
        if not ((rising - values).max() <= slack and rising[:, -1].sum() <= 1 + slack):
            raise _fault(values, rising, x, y, slack)
        return rising

    def reach(self, y: float, least: float, slack: float = NOISE) -> tuple[float, float]:
        """Return the median age at removal and the age by which it is all but sure, each within a factor of 2."""
        ages = least * 2.0 ** np.arange(1, _MOST_DOUBLINGS)
        median, before, removed = 0.0, 0.0, 0.0
        for age in ages.tolist():
            before, removed = removed, float(self.at(np.array([y + age]), y, slack).sum())
            median = median or (age if removed >= 0.5 else 0.0)
            has_settled = removed - before <= slack / _WELL_BELOW
            if 1 - removed <= (slack if has_settled else slack / _WELL_BELOW):
                return median, age
            if removed < before - slack:  # the call raises the fault, with its place
                self.at(y + np.array([age / 2, age]), y, slack / 2)
            if removed > slack and removed == before and age > _HOPELESS * (median or _HOPELESS):
                break
        raise ModelError(
            f"A(x, {y:.6g}) + B(x, {y:.6g}) tends to {removed:.9g} as x grows, not to 1",
            hint="every component must be removed in the end (Flehinger's assumption 9b)",
        )

    def depends_on_age_alone(self, scale: float) -> bool:
        """Return whether A and B depend only on x - y, so that failures regenerate, by a trial at 2,000 points.

        That spares following the time between preventive removals, which is very long if they are rare.
        """
        _, reach = self.reach(0.0, EARLY_AGE * scale)
        y = scale * _ENTRY_TIMES
        spread = np.arange(1, len(y) + 1) * _GOLDEN_RATIO % 1
        try:
            return all(
                np.abs(function(y + age, y) - function((y + age) - y, 0.0)).max() <= NOISE / _WELL_BELOW
                for age in (2 * scale * spread, reach * spread)
                for function in self.functions
            )
        except ModelError:  # they need not be defined for a y that cannot occur
            return False


def _fault(values: Array, rising: Array, x: Array, y: float, slack: float) -> ModelError:
    for name, row, highest in zip("AB", values, rising):
        if (outside := np.flatnonzero(~((row >= -slack) & (row <= 1 + slack)))).size:
            return ModelError(f"{name}({x[outside[0]]:.6g}, {y:.6g}) is {row[outside[0]]:.9g}, not a probability")
        if (fallen := np.flatnonzero(highest - row > slack)).size:
            at = fallen[0]
            return ModelError(
                f"{name}(x, {y:.6g}) falls from {highest[at]:.9g} to {row[at]:.9g} at x = {x[at]:.6g}",
                hint=f"{name} is the probability of a removal by x, not a density or a survival",
            )
    at = np.argmax(rising.sum(axis=0) > 1 + slack)
    return ModelError(
        f"A + B is {rising[:, at].sum():.9g} at x = {x[at]:.6g}, y = {y:.6g}, which is more than 1",
        hint="a component is removed once: A and B each count only the removals that come first",
    )


def common_period(removal: Removal, scale: float, named: Sequence[float]) -> float | None:
    """Return the longest period that divides the named times and those found, or None if there are none."""
    if (at_once := removal.at(np.array([_AT_ONCE * scale]), 0.0).sum()) > NOISE:
        raise ModelError(
            f"A(x, 0) + B(x, 0) is already {at_once:.6g} just after x = 0",
            hint="no component is removed as it enters (Flehinger's assumption 9a); the arguments are x, then y",
        )
    times = list(named)
    first = _scan_row(removal, 0.0, scale, 1.0, times)
    latest = 0.0
    for run in _RUNS:
        (x, failed), probability = first, 1.0
        for quantile in run:
            probability *= failed[-1] * (1 - quantile)
            if probability < _RAREST_RUN * first[1][-1] or not probability:
                break
            # Too near 0, a jump at a fixed x cannot be told from one at a fixed age.
            at = max(np.searchsorted(failed, quantile * failed[-1]), np.searchsorted(x, _EARLIEST_ENTRY * scale))
            y = float(x[at])
            y = next((time for time in times if abs(time - y) <= _MARGIN * y), y)
            x, failed = _scan_row(removal, y, scale, max(probability, _LEAST_PROBABILITY), times)
            latest = max(latest, y)
    if latest:
        for x_fixed in (_JUST_PAST * latest, *(latest + lives * scale for lives in _LIVES_PAST)):
            _scan_column(removal, x_fixed, latest, times)
    return _period(sorted(times)) if times else None


def _scan_row(removal: Removal, y: float, scale: float, probability: float, times: list[float]) -> tuple[Array, Array]:
    """Add the times of the jumps in x at this y. Return the points tried, and B there."""
    slack, nearest = NOISE / probability, _MARGIN * (scale + y)
    _, reach = removal.reach(y, EARLY_AGE * scale, slack)
    edges = y + np.geomspace(nearest, _PAST_THE_END * reach, _ROW_INTERVALS + 1)
    totals = removal.at(edges, y, slack)[:, -1]
    for function, total in zip(removal.functions, totals):
        x, values, jumps = _scan(function, lambda x: (x, y), edges, max(NOISE * total, _FLOAT_NOISE))
        times += [_fixed_time(function, at, y, times, along_x=True) for at in jumps]
    return x, np.maximum.accumulate(values)


def _scan_column(removal: Removal, x: float, latest: float, times: list[float]) -> None:
    """Add the times of the jumps in y at this x."""
    edges = latest * np.linspace(_COLUMN_MARGIN, 1 - _COLUMN_MARGIN, _COLUMN_INTERVALS + 1)
    for function in removal.functions:
        _, _, jumps = _scan(function, lambda y: (np.full_like(y, x), y), edges, _COLUMN_NOISE)
        times += [_fixed_time(function, x, at, times, along_x=False) for at in jumps]


def _scan(
    function: UserFunction, line: Callable[[Array], tuple[Array, Array | float]], edges: Array, least: float
) -> tuple[Array, Array, list[float]]:
    """Halve intervals until the function is smooth on them. Return the points, its values and its jumps."""
    points = np.linspace(edges[:-1], edges[1:], 5, axis=1)
    values = function(*line(points.ravel())).reshape(points.shape)
    tried, found, jumps = [points.ravel()], [values.ravel()], []
    while True:
        is_rough = np.abs(np.diff(values, 4)[:, 0]) > least
        is_point = points[:, 4] - points[:, 0] <= _FLOAT_NOISE * points[:, 4]
        jumps += points[is_rough & is_point & (np.ptp(values, axis=1) > least), 4].tolist()
        points, values = points[is_rough & ~is_point], values[is_rough & ~is_point]
        if not len(points):
            order = np.argsort(np.concatenate(tried))
            return np.concatenate(tried)[order], np.concatenate(found)[order], jumps
        if len(points) > _MOST_INTERVALS:
            raise SolveError(
                f"{function.name} has too many jumps, or is too noisy, to be followed",
                hint=f"between its fixed times it must be smooth to {NOISE:g}",
            )
        between = (points[:, :-1] + points[:, 1:]) / 2
        tried.append(between.ravel())
        found.append(function(*line(tried[-1])))
        points, values = _halves(points, between), _halves(values, found[-1].reshape(between.shape))


def _halves(known: Array, between: Array) -> Array:
    """Interleave five known entries with the four between them, and cut each row into two rows of five."""
    merged = np.empty((len(known), 9))
    merged[:, ::2], merged[:, 1::2] = known, between
    return np.concatenate([merged[:, :5], merged[:, 4:]])


def _fixed_time(function: UserFunction, x: float, y: float, times: Sequence[float], *, along_x: bool) -> float:
    """Return whichever of x, y and x - y stays the same along the jump through this point."""
    if along_x and (y == 0 or y in times):
        return x
    nudge = NUDGE * x
    shift = min(max(_SHIFT * min(y, x - y), _LEAST_SHIFT * nudge), y / 2)

    def size(dx: float, dy: float) -> float:
        sides = np.array([-nudge, nudge])
        return float(np.ptp(function(x + dx + sides, y + dy - sides)))

    directions = [(x, 0, -shift) if along_x else (y, shift, 0), (x - y, -shift, -shift)]
    for time, dx, dy in directions:
        if size(dx, dy) > size(0, 0) / 2:
            return time
    raise SolveError(
        f"{function.name} jumps at x = {x:.9g}, y = {y:.9g}, and the jump moves with y",
        hint="jumps must lie at fixed values of x, of y or of x - y",
    )


def _period(times: Sequence[float]) -> float:
    parts, left_out = common_division(times, NUDGE / 2, _MOST_PERIODS)
    if left_out:
        raise SolveError(
            f"the fixed times {times[0]:.12g} and {left_out[0]:.12g} have no common step that is long enough",
            hint="round them to fewer digits, or state the policy with clocks",
        )
    return float(f"{times[0]:.13g}") / parts  # a time found by halving is right to 13 digits
