"""The places where a curve may not be smooth, and one-sided extrapolation towards them.

Fixed times b_1, b_2, ... can put a kink or a jump at any sum n_1 b_1 + n_2 b_2 + ... with whole n_i >= 0. A filtered
series is wrong within one blur of such a place, and accurate further off. So the value at a time close to one comes
from Lagrange's polynomial through values on the same side, a little further off. Times have the shape (times,).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from flowgraph.numeric.laplace.time_measure import SAME_INSTANT

STENCIL = np.array([1.0, 1.5, 2.0, 2.5, 3.0])  # distances from the kink, in blurs; more points would magnify noise
_MAX_KINKS = 100_000  # with more, even the longest series would leave no room between them
_SAME_KINK = 1e-12  # relative; what rounding leaves between equal sums


class Neighbourhood(NamedTuple):
    """Where each time lies among the kinks."""

    kink: np.ndarray  # the nearest
    side: np.ndarray  # 1 if the time is after it, and -1 if before
    room: np.ndarray  # the distance from it to the next kink on that side


class Kinks:
    """All sums of the breaks up to a limit, which itself counts as one, since nothing is known beyond it."""

    def __init__(self, breaks: Sequence[float], limit: float) -> None:
        sums = _sums(breaks, limit)
        self._places = None if sums is None else np.append(sums, limit)

    def around(self, times: np.ndarray, *, may_jump: bool) -> Neighbourhood:
        if self._places is None:  # any time may be a kink, with no room beside it
            return Neighbourhood(times, np.ones(len(times)), np.zeros(len(times)))
        # Right on a jump, the value is that from the right. Right on a kink either will do, and the left is smoother.
        nudge = 1 + SAME_INSTANT if may_jump else 1 - _SAME_KINK
        after = np.searchsorted(self._places, times * nudge, side="right")
        left, right = self._places[after - 1], self._places[after]
        left_is_nearer = times - left < right - times
        return Neighbourhood(np.where(left_is_nearer, left, right), np.where(left_is_nearer, 1.0, -1.0), right - left)


def from_stencil(values: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """Return the polynomials through values of shape (stencil, times), each at its distance from the kink, in blurs."""
    weights = [np.prod([(distances - b) / (a - b) for b in STENCIL if b != a], axis=0) for a in STENCIL]
    return np.sum(weights * values, axis=0)


def _sums(breaks: Sequence[float], limit: float) -> np.ndarray | None:
    """Return all sums of whole multiples of the breaks up to the limit, or None if there are too many."""
    sums = np.zeros(1)
    for step in sorted(breaks, reverse=True):
        reach = step
        while reach <= limit:  # doubling: the multiples below 2n are those below n, and those plus n
            both = np.sort(np.concatenate([sums, sums[sums + reach <= limit] + reach]))
            is_new = np.concatenate([[True], np.diff(both) > _SAME_KINK * both[1:]])
            sums, reach = both[is_new], 2 * reach
            if len(sums) > _MAX_KINKS:
                return None
    return sums
