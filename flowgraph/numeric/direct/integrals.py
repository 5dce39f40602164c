"""Integrals over time, for whole arrays of upper limits and of parameters.

With u = log t, the integral of f(t) dt is that of g(u) = t f(t) du, in which powers of t and long tails are smooth. The
adaptive quadrature leaves a series for g on each panel. The integral of that series gives every upper limit, so many
cost little more than one.

A row is one set of parameters. The panels of all rows stand in one list, and arrays are [panel] or [panel, node].
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from flowgraph.numeric.arithmetic.quadrature import (
    NODES,
    TO_ANTIDERIVATIVE,
    WEIGHTS,
    PanelEnds,
    PanelSums,
    refine_panels,
    truncation,
)
from flowgraph.numeric.direct.rounded import ROUNDING, Rounded

_AIM = 1e-14  # for a panel's error, relative to its mass or to the least integral that is asked for
_NO_MASS = 1e-290  # below it, floats start to lose digits
_FARTHEST = 690.0  # in u; floats end soon after
_TAIL_LENGTH = 1e3  # a heuristic: what lies beyond is at most this times g at that end
_DISTANCES = np.array([0, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 96, 256])  # of the first edges from a mark
_MOST_ROUNDS, _MOST_PANELS = 24, 2000  # the rounds reach the spacing of floats; the panels are those of one row
_ROWS_AT_ONCE = 128  # more would leave the processor's cache

Integrand = Callable[..., Rounded]  # of the time, and then the parameters


class _Decaying(Rounded):
    """In an integrand, what underflows is taken as 0, however large the power of t that it meets."""

    underflow = 0.0


class _Panels(NamedTuple):
    row: np.ndarray
    left: np.ndarray
    width: np.ndarray
    g: np.ndarray  # [panel, node]
    error: np.ndarray


def integral(
    integrand: Integrand,
    parameters: Sequence[Rounded],
    low: Rounded | float,
    high: Rounded | float,
    marks: Sequence[Rounded | float],
) -> Rounded:
    """Return the integral from low to high, which are times. It has kinks or peaks only near the marks."""
    (start, start_error), (end, end_error) = _logarithm(low), _logarithm(high)
    centres = [_logarithm(mark)[0] for mark in marks]
    rows = np.broadcast_shapes(*map(np.shape, [start, *centres, *(x.value for x in parameters)]))
    shape, count = np.broadcast_shapes(rows, end.shape), int(np.prod(rows))
    if 0 in shape:
        return Rounded(np.zeros(shape))

    def by_row(x: np.ndarray) -> np.ndarray:
        return np.broadcast_to(x, rows).ravel()

    entries = np.argsort(np.broadcast_to(np.arange(count).reshape(rows), shape), axis=None, kind="stable")
    ends = np.broadcast_to(end, shape).ravel()[entries].reshape(count, -1)  # [row, limit]
    starts, known = by_row(start), [(by_row(x.value), by_row(x.error)) for x in parameters]
    edges = np.column_stack([*map(by_row, centres), np.fmax.reduce(ends, axis=1)])
    found = np.empty((3, *ends.shape))
    for first in range(0, count, _ROWS_AT_ONCE):
        some = slice(first, first + _ROWS_AT_ONCE)
        own = [(value[some], error[some]) for value, error in known]
        found[:, some] = _up_to(ends[some], _fit_panels(integrand, own, starts[some], ends[some], edges[some]))
    value, error, height = found.reshape(3, -1)[:, np.argsort(entries)].reshape(3, *shape)
    return Rounded(value, np.where(end >= start, error + height * (start_error + end_error), np.nan))


def _logarithm(time: Rounded | float) -> tuple[np.ndarray, np.ndarray]:
    """Return u and its error."""
    value, error = (time.value, time.error) if isinstance(time, Rounded) else (np.array(time, float), 0.0)
    u = np.clip(np.log(np.where(np.isreal(value), value.real, np.nan)), -_FARTHEST, _FARTHEST)
    return u, np.where(abs(u) < _FARTHEST, error / abs(value) + ROUNDING * abs(u), 0.0)


def _fit_panels(
    integrand: Integrand,
    parameters: Sequence[tuple[np.ndarray, np.ndarray]],
    starts: np.ndarray,
    ends: np.ndarray,
    marks: np.ndarray,
) -> _Panels:
    """Return panels that cover each row's range, in order."""
    starts = np.nan_to_num(starts)
    least, most = np.fmin.reduce(ends, axis=1), np.fmax(np.fmax.reduce(ends, axis=1), starts + _DISTANCES[1])
    around = (np.round(marks, 12)[:, :, None] + np.append(_DISTANCES, -_DISTANCES)).reshape(len(starts), -1)
    edges = np.sort(np.clip(np.column_stack([starts, least, most, around]), starts[:, None], most[:, None]))
    first_rows, column = np.nonzero(np.diff(edges) > 0)
    left, right = edges[first_rows, column], edges[first_rows, column + 1]
    is_always_counted = left < least[first_rows]

    def rule(panels: PanelEnds) -> PanelSums:
        """Return the sums with g as their value. That is NaN where it was lost, as far out in a density's inf * 0."""
        row, width = first_rows[panels.owner], panels.right - panels.left
        u = panels.left[:, None] + width[:, None] * NODES
        t = _Decaying(np.exp(u), np.exp(u) * ROUNDING * abs(u))
        found = t * integrand(t, *(_Decaying(value[row, None], error[row, None]) for value, error in parameters))
        is_lost = ~(np.isfinite(found.error) & np.isreal(found.value))
        g, noise = np.where(is_lost, 0, found.value.real), np.where(is_lost, 0, found.error) @ WEIGHTS * 2 * width
        mass = abs(g) @ WEIGHTS * width
        error = np.where(is_lost.any(axis=1), abs(g).max(axis=1), truncation(g)) * width
        excess = (error - noise - _AIM * mass) * (np.bincount(row)[row] <= _MOST_PANELS)
        return PanelSums(np.where(is_lost, np.nan, g), mass, error + noise, excess)

    def negligible(masses: np.ndarray) -> np.ndarray:
        return _AIM * np.bincount(first_rows, masses * is_always_counted)[first_rows] + _NO_MASS

    (owner, left, right), (g, mass, error, _) = refine_panels(rule, left, right, negligible, _MOST_ROUNDS)
    row, is_lost = first_rows[owner], np.isnan(g)
    g[is_lost] = 0
    error += _TAIL_LENGTH * (abs(g[:, 0]) * (left <= -_FARTHEST) + abs(g[:, -1]) * (right >= _FARTHEST))
    # A lost sample counts as 0 only where its panel has no other mass, and its row has some values.
    error[is_lost.any(axis=1) & (mass > negligible(np.bincount(owner, mass))[owner])] = np.inf
    error[np.bincount(row, ~is_lost.all(axis=1))[row] == 0] = np.inf
    order = np.lexsort([right, left, row])
    return _Panels(row[order], left[order], (right - left)[order], g[order], error[order])


def _up_to(ends: np.ndarray, panels: _Panels) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the integrals up to the ends [row, limit], their errors, and a bound on g at the limits."""
    row, left, width, g, error = panels
    rows = np.arange(len(ends))[:, None]
    first = np.searchsorted(row, rows)
    place = np.arange(len(row)) - first[row, 0]
    totals = np.zeros((2, len(ends), place.max() + 2))  # of the masses and the errors before each panel of a row
    totals[:, row, place + 1] = g @ WEIGHTS * width, error
    totals = totals.cumsum(axis=2)
    # NumPy orders complex numbers by their real parts first.
    k = np.maximum(np.searchsorted(row + 1j * left, rows + 1j * np.nan_to_num(ends)) - 1, first)
    series = (g @ TO_ANTIDERIVATIVE * width[:, None]).T
    inside = chebyshev.chebval(2 * (ends - left[k]) / width[k] - 1, series.take(k, axis=1), tensor=False)
    height = abs(g).max(axis=1)
    return totals[0, rows, place[k]] + inside, totals[1, rows, place[k] + 1], height[k] + height[first]
