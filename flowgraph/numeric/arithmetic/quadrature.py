"""Gauss's rule, and the adaptive quadrature on which every integral is built.

On each panel, the integrand is interpolated by a Chebyshev series at the Gauss-Lobatto nodes. The integral of that
series is Lobatto's rule, and its last coefficients estimate what it leaves out. A panel is cut in four until they are
negligible. As in all adaptive quadrature, that is a heuristic: a narrow peak can fall between the nodes.

A caller samples its integrand, and says what error is negligible. Samples have the nodes on their last axis.

See Davis and Rabinowitz, Methods of Numerical Integration, 2nd edition (1984), section 2.7, and Trefethen,
Approximation Theory and Approximation Practice (2013).
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, legendre

_DEGREE = 19  # a smooth integrand then reaches rounding on a panel that spans a factor of 2 or 3 in time
_LOBATTO = np.concatenate([[-1], legendre.Legendre.basis(_DEGREE).deriv().roots(), [1]])
_POINTS = _LOBATTO * (1 - 1e-13)  # they see a panel's ends, but not a jump right at an end
NODES = (_POINTS + 1) / 2
# These take samples on [0, 1] to Chebyshev series in 2x - 1, and to the integral.
TO_SERIES = np.linalg.inv(chebyshev.chebvander(_POINTS, _DEGREE)).T
TO_ANTIDERIVATIVE = chebyshev.chebint(TO_SERIES, lbnd=-1, scl=1 / 2, axis=1)
WEIGHTS = TO_ANTIDERIVATIVE.sum(axis=1)
PARTS = 4  # into which a panel is cut; halves would take twice the rounds, each of which calls the integrand


class PanelEnds(NamedTuple):
    """The ends of panels, which run along the first axis. Any further axes hold integrals that are all cut alike."""

    owner: np.ndarray  # the number of the first panel that each is part of
    left: np.ndarray
    right: np.ndarray


class PanelSums(NamedTuple):
    value: np.ndarray  # the integral, or whatever else the caller keeps of a panel
    size: np.ndarray  # the integral of the magnitude
    error: np.ndarray
    excess: np.ndarray  # the part of the error that cutting would reduce


@cache
def gauss(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes and weights of the Gauss-Legendre rule on [0, 1], which is exact up to degree 2 * count - 1."""
    nodes, weights = legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def truncation(samples: np.ndarray) -> np.ndarray:
    """Return about how far a function is from the series through its samples. One coefficient may vanish by chance."""
    return abs(np.tensordot(TO_SERIES[:, -3:], samples, (0, -1))).sum(axis=0)


def add_by_owner(totals: np.ndarray, owner: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the totals of the first panels, with each value added to that of its owner."""
    totals = totals.astype(values.dtype)
    np.add.at(totals, owner, values)
    return totals


def refine_panels(
    rule: Callable[[PanelEnds], PanelSums],
    left: np.ndarray,
    right: np.ndarray,
    negligible: Callable[[np.ndarray], np.ndarray],
    rounds: int,
    most_cut: float = np.inf,
    spaced: Callable[[np.ndarray, np.ndarray, int], np.ndarray] = np.linspace,
) -> tuple[PanelEnds, PanelSums]:
    """Cut panels until their excess is negligible, and return all the pieces, in no order, with their sums.

    `negligible` takes the sizes of the first panels, and gives the excess that a piece of each may keep. The cutting
    also ends after so many `rounds`, or once a round would cut more than `most_cut` panels. The errors then stay large.
    """
    panels, finished, sizes = PanelEnds(np.arange(len(left)), left, right), [], np.zeros(left.shape)
    for rounds_left in range(rounds, -1, -1):
        sums = rule(panels)
        is_rough = sums.excess > negligible(add_by_owner(sizes, panels.owner, sums.size))[panels.owner]
        is_cut = is_rough.any(axis=tuple(range(1, left.ndim)))
        is_cut &= rounds_left > 0 and is_cut.sum() <= most_cut
        finished.append([part[~is_cut] for part in (*panels, *sums)])
        if not is_cut.any():
            break
        sizes = add_by_owner(sizes, panels.owner[~is_cut], sums.size[~is_cut])
        edges = spaced(panels.left[is_cut], panels.right[is_cut], PARTS + 1)
        panels = PanelEnds(np.tile(panels.owner[is_cut], PARTS), np.concatenate(edges[:-1]), np.concatenate(edges[1:]))
    joined = [np.concatenate(parts) for parts in zip(*finished)]
    return PanelEnds(*joined[:3]), PanelSums(*joined[3:])
