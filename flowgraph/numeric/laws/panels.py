"""Densities in time, held as a polynomial on each of a row of panels.

On a panel, p(t) = sum of p(t_n) L_n(t), where L_n are the Lagrange polynomials of its Gauss nodes t_n. The last
Legendre coefficients of that polynomial show how well it fits: see Trefethen, Approximation Theory and Approximation
Practice (2013). `edges` is (panels + 1,), and `values` is (panels, PANEL_NODES, densities).
"""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
from numpy.polynomial import legendre

from flowgraph.numeric.arithmetic.quadrature import gauss
from flowgraph.numeric.laws.law import Reals

PANEL_NODES = 14  # a smooth density then fits to rounding on a panel that spans a factor of 2 in time
_RADIANS_PER_PANEL = 9.0  # of exp(iwt), which so many Gauss nodes still integrate to rounding

# A fit's first edges double from below the least mark. Toward 0, where a density may be singular, they fall by 4.
_BELOW_MARKS = 2.0**-12
_DEEP_STEPS = 4.0 ** -np.arange(1, 18)
_DEEPER_STEPS = _DEEP_STEPS[:8]  # added in each round while the panel at 0 does not fit
_LEAST_START, _LEAST_EDGE = 1e-280, 1e-290  # so that those steps do not underflow

# A panel fits if its misfit is below either share, or if it is too narrow to halve.
_SHARE_OF_WHOLE = 1e-14
_SHARE_OF_PANEL = 1e-12  # the rounding of the coefficients leaves nearly this much
_SLIVER = 1e-13  # relative width
_MAX_FIT_ROUNDS = 60  # enough to halve any panel down to a sliver
_MAX_FIT_PANELS = 3000


def lagrange(count: int, points: np.ndarray, derivative: int = 0) -> np.ndarray:
    """Return the value at each point (rows) of the polynomial that is 1 at one Gauss node (columns), on [0, 1]."""
    coefficients = legendre.legder(_to_legendre(count), derivative, scl=2) if derivative else _to_legendre(count)
    return legendre.legvander(2 * points - 1, len(coefficients) - 1) @ coefficients


@cache
def _to_legendre(count: int) -> np.ndarray:
    """Return the matrix from a polynomial's values at the Gauss nodes to its Legendre coefficients."""
    nodes, weights = gauss(count)
    return (legendre.legvander(2 * nodes - 1, count - 1) * weights[:, None]).T * (2 * np.arange(count) + 1)[:, None]


def panel_rule(edges: np.ndarray, count: int = PANEL_NODES) -> tuple[np.ndarray, np.ndarray]:
    """Return the Gauss nodes and weights of each panel."""
    nodes, weights = gauss(count)
    widths = np.diff(edges)[:, None]
    return edges[:-1, None] + widths * nodes, widths * weights


def halve_panels(edges: np.ndarray) -> np.ndarray:
    return np.unique(np.concatenate([edges, (edges[1:] + edges[:-1]) / 2]))


class Panels:
    """Several densities: `values[panel, node, density]`."""

    def __init__(self, edges: np.ndarray, values: np.ndarray) -> None:
        self.edges, self.values = edges, values

    def moment(self, order: int, last: int = 0) -> np.ndarray:
        """Return the integral of t^order times each density, or only over the `last` panels."""
        times, weights = panel_rule(self.edges)
        return np.einsum("pn,pnk->k", (weights * times**order)[-last:], self.values[-last:])

    def rule(self, frequency: float, cutoff: float, columns: slice = slice(None)) -> tuple[np.ndarray, np.ndarray]:
        """Return times and weights that integrate exp(iwt) against each density, for w up to the frequency."""
        values = self.values[:, :, columns]
        times, weights = [np.zeros(0)], [np.zeros((0, values.shape[2]))]
        for left, right, own, nodes, widths in zip(self.edges, self.edges[1:], values, *panel_rule(self.edges)):
            if left >= cutoff or not own.any():
                continue
            end = min(right, cutoff)
            pieces = int((end - left) * frequency / _RADIANS_PER_PANEL) + 1
            if pieces > 1 or end < right:  # read the panel's polynomials at finer nodes
                nodes, widths = (x.ravel() for x in panel_rule(np.linspace(left, end, pieces + 1)))
                own = lagrange(PANEL_NODES, (nodes - left) / (right - left)) @ own
            times.append(nodes)
            weights.append(widths[:, None] * own)
        return np.concatenate(times), np.concatenate(weights)


def fit_density(density: Callable[[np.ndarray], np.ndarray], low: Reals, high: Reals, marks: Sequence[Reals]) -> Panels:
    """Return one density on [low, high], with panels halved until their polynomials fit it. It takes no arrays."""
    edges = _starting_edges(float(low), float(high), [float(mark) for mark in marks])
    for rounds_left in range(_MAX_FIT_ROUNDS, -1, -1):
        values = np.nan_to_num(density(panel_rule(edges)[0]), nan=0.0)
        is_rough = _misfits(edges, values)
        if not rounds_left or not is_rough.any() or len(edges) > _MAX_FIT_PANELS:
            break
        goes_deeper = is_rough[0] and low == 0 and edges[1] > _LEAST_EDGE
        middles = (edges[1:] + edges[:-1])[is_rough] / 2
        edges = np.unique(np.concatenate([edges, middles, edges[1] * _DEEPER_STEPS if goes_deeper else []]))
    return Panels(edges, values[:, :, None])


def _starting_edges(low: float, high: float, marks: Sequence[float]) -> np.ndarray:
    inside = [mark for mark in marks if low < mark < high]
    start = max(min([high, *inside]) * _BELOW_MARKS, _LEAST_START)
    doubling = np.geomspace(start, high, int(np.log2(high / start)) + 2)
    edges = np.array([low, high, *inside, *(start * _DEEP_STEPS), *doubling])
    return np.unique(edges[(edges >= low) & (edges <= high)])


def _misfits(edges: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return which panels to halve. The heuristic reads the last two coefficients, as either may vanish by symmetry."""
    widths = np.diff(edges)
    sizes = widths * (abs(values) @ gauss(PANEL_NODES)[1])
    misfit = widths * abs(values @ _to_legendre(PANEL_NODES)[-2:].T).sum(axis=1)
    is_off = (misfit > _SHARE_OF_WHOLE * sizes.sum()) & (misfit > _SHARE_OF_PANEL * sizes)
    return is_off & (widths > _SLIVER * edges[1:])
