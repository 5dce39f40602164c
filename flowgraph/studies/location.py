"""Where exactly a best point lies, and how well that is known.

At a smooth minimum, one Newton step, x - H^-1 g, improves the point. The gradient g, of shape (names,), and the Hessian
H, of shape (names, names), come from central differences (Fornberg, "Generation of finite difference formulas on
arbitrarily spaced grids", 1988). The point's error is |H^-1| times that of g. Elsewhere, the error is the distance over
which the objective stays level within its own error. Kinks are followed by the simplex of Nelder and Mead (1965).
"""

import math
from collections.abc import Sequence
from itertools import combinations

import numpy as np
from scipy.optimize import minimize

from flowgraph.numeric.arithmetic.extrapolation import halving_limits
from flowgraph.studies.landscape import Landscape, Trial

# Central differences on the points -3..3: the slope to sixth and to fourth order, and the curvature.
_SLOPE = np.array([-1, 9, -45, 0, 45, -9, 1]) / 60
_ROUGH_SLOPE = np.array([0, 1, -8, 0, 8, -1, 0]) / 12
_CURVATURE = np.array([2, -27, 270, -490, 270, -27, 2]) / 180
_HALF_DECADES = 31  # steps from `_SHORTEST_STEP` up to a name's own size
_SHORTEST_STEP = 1e-15  # relative; a few roundings of a float
_WAY_TO_BOUND = (0, 0.5, 0.9)  # the places tried, as shares of the distance from the bound
_RESTARTS = 4  # a simplex collapses on a kink, and a fresh one goes further
_SIMPLEX_SIZE = 0.02  # of each name's size; the point is near the best already
_EVALUATIONS_PER_NAME = 150  # for one simplex

# Heuristics for the Newton step.
_REACHES_IN_SCALE = 1e4  # a smooth minimum is level over about this small a part of its scale
_ROOM_IN_STEPS = 4  # the differences reach three steps out, and must stay within the bounds and the scale
_ABOVE_NOISE = 10  # a curvature counts only if it is this many times the noise
_LEAST_EIGENVALUE = 1e-6  # of the Hessian scaled to a unit diagonal; below it the minimum is a valley
_KINK = 0.1  # the relative difference between curvatures of second and sixth order that shows a kink


def onto_bounds(landscape: Landscape, best: Trial) -> Trial:
    """Return the point with each name moved to a bound if the way there is no worse, within the errors."""
    found = best
    for axis, span in enumerate(landscape.spans):
        x = found.point[axis]
        for bound in () if x in span[:2] else (span.high, span.low):
            way = (bound + share * (x - bound) for share in _WAY_TO_BOUND)
            trials = (landscape.along(found, axis, round(y) if span.is_whole else y) for y in way)
            if not any(map(best.beats, trials)):
                found = landscape.along(found, axis, bound)
                break
    return found


def along_kinks(landscape: Landscape, best: Trial, axes: Sequence[int]) -> Trial:
    """Return the best point of Nelder and Mead's simplex, which can follow a crease that stops a smooth method."""
    sizes = np.array([landscape.spans[axis].size_at(best.point[axis]) for axis in axes])
    low, high = np.array([span[:2] for span in landscape.spans]).T

    def cost(step: np.ndarray, start: Trial) -> float:
        nonlocal best
        point = np.array(start.point)
        point[list(axes)] += step * sizes
        trial = landscape.at(np.clip(point, low, high))
        best = trial if trial.beats(best) else best
        return trial.cost if trial.is_feasible else np.finfo(float).max

    for _ in range(_RESTARTS if math.isfinite(best.cost) else 0):
        start, simplex = best, _SIMPLEX_SIZE * np.eye(len(axes) + 1, len(axes), k=-1)
        options = {
            "initial_simplex": simplex,
            "xatol": math.inf,
            "fatol": best.error,
            "maxfev": _EVALUATIONS_PER_NAME * len(axes),
        }
        minimize(cost, simplex[0], (start,), "Nelder-Mead", options=options)
        if best is start:
            break
    return best


def level_reach(landscape: Landscape, best: Trial, axis: int) -> float:
    """Return how far one name can move before the point is surely worse, to within a factor of about 3."""
    span, x, reach = landscape.spans[axis], best.point[axis], 0.0
    for bound in (bound for bound in span[:2] if bound != x):
        shortest = 1.0 if span.is_whole else min(_SHORTEST_STEP * (abs(x) or span.smallest), abs(bound - x))
        steps = np.geomspace(shortest, abs(bound - x), _HALF_DECADES)
        steps = np.unique(np.round(steps)) if span.is_whole else steps
        level, worse = -1, len(steps)
        while worse - level > 1:
            k = (level + worse) // 2
            trial = landscape.along(best, axis, x + math.copysign(steps[k], bound - x))
            level, worse = (level, k) if best.beats(trial) else (k, worse)
        if level >= 0 or not span.is_whole:
            reach = max(reach, float(steps[min(worse, len(steps) - 1)]) - span.is_whole * (worse < len(steps)))
    return reach


def newton_step(landscape: Landscape, best: Trial, reaches: dict[int, float]) -> tuple[Trial, dict[int, float]] | None:
    """Return the point after a Newton step in the axes of `reaches`, with its errors, or None if it is not smooth.

    Values alone place a minimum to the square root of their error. A slope from points further apart does better.
    """
    axes, centre, steps = list(reaches), np.array(best.point), _difference_steps(landscape, best, reaches)
    lines = [_trials_around(landscape, best, [k * step for k in range(-3, 4)]) for step in steps]
    table = np.array([_rises(best, line) for line in lines])
    noise = max(trial.error for line in lines for trial in line)
    noise += np.abs(table).max() * (np.spacing(np.abs(centre[axes])) / steps.sum(axis=1)).max()  # of the points
    hessian = np.diag(table @ _CURVATURE)
    for i, j in combinations(range(len(axes)), 2):
        hessian[i, j] = hessian[j, i] = _mixed_derivative(landscape, best, steps[i], steps[j])
    is_kinked = np.any(np.abs(table @ _CURVATURE - table[:, 2] - table[:, 4]) > _KINK * np.diag(hessian))
    if is_kinked or not _is_clearly_convex(hessian, noise):
        return None
    inverse = np.linalg.inv(hessian)
    move = -inverse @ (table @ _SLOPE)
    if np.abs(move).max() > 1:
        return None
    slope_errors = np.abs(table @ (_SLOPE - _ROUGH_SLOPE)) + noise * np.abs(_SLOPE).sum()
    errors = (np.abs(inverse) @ slope_errors + np.abs(move).max() ** 2) @ steps + np.spacing(np.abs(centre))
    found = landscape.at(centre + move @ steps)
    return None if best.beats(found) else (found, {axis: float(errors[axis]) for axis in axes})


def _difference_steps(landscape: Landscape, best: Trial, reaches: dict[int, float]) -> np.ndarray:
    """Return the step of the central differences along each axis of `reaches`, as (axes, names)."""
    steps = np.zeros((len(reaches), len(best.point)))
    for row, (axis, reach) in enumerate(reaches.items()):
        span, x = landscape.spans[axis], best.point[axis]
        # Where 0 is inside the span, a place near it says nothing of the objective's scale.
        size = min(max(abs(x), _REACHES_IN_SCALE * reach * (span.low < 0 < span.high)), span.width)
        steps[row, axis] = min((reach * size**2) ** (1 / 3), x - span.low, span.high - x) / _ROOM_IN_STEPS
    return steps


def _trials_around(landscape: Landscape, best: Trial, offsets: Sequence[np.ndarray]) -> list[Trial]:
    return landscape.at_each([tuple((offset + best.point).tolist()) for offset in offsets])


def _rises(best: Trial, trials: Sequence[Trial]) -> np.ndarray:
    return np.array([math.nan if math.isinf(trial.cost) else trial.cost - best.cost for trial in trials])


def _mixed_derivative(landscape: Landscape, best: Trial, first: np.ndarray, second: np.ndarray) -> float:
    """Return the derivative along both steps, in their units, from the corners at two steps and at one."""

    def from_corners(k: int) -> np.ndarray:
        corners = _trials_around(landscape, best, [k * (a * first + b * second) for a in (1, -1) for b in (1, -1)])
        return _rises(best, corners) @ [1, -1, -1, 1] / (2 * k) ** 2

    return halving_limits([from_corners(2), from_corners(1)], powers=[2])[0]


def _is_clearly_convex(hessian: np.ndarray, noise: float) -> bool:
    """Return whether the curvature stands above the noise in every direction."""
    if not np.isfinite(hessian).all() or np.any(np.diag(hessian) <= _ABOVE_NOISE * noise):
        return False
    scales = np.sqrt(np.diag(hessian))
    least = np.linalg.eigvalsh(hessian / np.outer(scales, scales))[0]
    return least > _LEAST_EIGENVALUE + _ABOVE_NOISE * noise / scales.min() ** 2
