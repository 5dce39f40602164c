"""One filtered Fourier series for a curve without its jumps, and the estimate of its error.

The terms are (F(s_k) - sum of w_j exp(-s_k t_j)) / s_k^m, for a measure with the transform F and the atoms w_j at t_j,
integrated m times. Cut off sharply after n terms, the series would show Gibbs's oscillations everywhere. Instead term k
is multiplied by erfc(c (k/n - 1/2)) / 2. That convolves the curve with a kernel whose envelope is Gaussian, so a kink
spoils only the times within a short distance, the blur, which shrinks like 1/n. Terms have the shape (n,), and times
and estimates (times,).

Fixed times b_1, b_2, ... can put a kink or a jump at any sum n_1 b_1 + n_2 b_2 + ... with whole n_i >= 0. The value at
a time within a blur of one comes from Lagrange's polynomial through values on the same side, a little further off.

See Gottlieb and Shu, "On the Gibbs phenomenon and its resolution", SIAM Review 39 (1997), for spectral filters, and
Boyd, "The erfc-log filter and the asymptotics of the Euler and Vandeven sequence accelerations" (1996), for a close
relative of this one.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from flowgraph.numeric.arithmetic.approx import EPS
from flowgraph.numeric.arithmetic.extrapolation import lagrange_weights
from flowgraph.numeric.laplace.bromwich import BromwichLine
from flowgraph.numeric.laplace.time_measure import SAME_INSTANT, Jumps, TimeMeasure

_STENCIL = np.array([1.0, 1.5, 2.0, 2.5, 3.0])  # distances from the kink, in blurs; more points would magnify noise
_MAX_KINKS = 100_000  # with more, even the longest series would leave no room between them
_SAME_KINK = 1e-12  # relative; what rounding leaves between equal sums

_STEEPNESS = 11.5  # erfc(11.5 / 2) / 2 is 2e-16, so the filter runs from 1 to 0 within rounding
_BLUR = 18.0  # in periods divided by terms; the envelope there is exp(-(18 pi / 11.5)^2), or 3e-11
_KINKS_PER_HORIZON = 1.5  # kinks are listed this far, so that the last times have room on their right

# Safety factors, which are heuristics. The first two multiply the change under a narrower filter.
_DIRECT_SAFETY, _ONE_SIDED_SAFETY = 2, 3
_ROUNDING_ULPS = 128  # of each term, from the transform and the FFT together
_STENCIL_GAIN = 100  # how much the extrapolation may magnify rounding


def _sums(breaks: Sequence[float], limit: float) -> np.ndarray | None:
    """Return all sums of whole multiples of the breaks up to the limit, or None if there are too many.

    The limit itself comes last, and counts as a kink, since nothing is known beyond it.
    """
    sums = np.zeros(1)
    for step in sorted(breaks, reverse=True):
        reach = step
        while reach <= limit:  # doubling: the multiples below 2n are those below n, and those plus n
            both = np.sort(np.concatenate([sums, sums[sums + reach <= limit] + reach]))
            is_new = np.concatenate([[True], np.diff(both) > _SAME_KINK * both[1:]])
            sums, reach = both[is_new], 2 * reach
            if len(sums) > _MAX_KINKS:
                return None
    return np.append(sums, limit)


class SeriesEstimate(NamedTuple):
    value: np.ndarray
    truncation: np.ndarray  # the error from cutting the series short
    rounding: np.ndarray


def erfc_filter(count: int) -> np.ndarray:
    return special.erfc(_STEEPNESS * (np.arange(count) / count - 0.5)) / 2


class FilteredSeries:
    """The curve of a measure, integrated `integrals` times and less the given jumps, up to a horizon."""

    def __init__(self, measure: TimeMeasure, integrals: int, jumps: Jumps | None, horizon: float) -> None:
        self._measure, self._integrals, self._jumps = measure, integrals, jumps
        # A density may jump at any break; a mass only where atoms are not taken out.
        self._may_jump = integrals == 0 or (integrals == 1 and (measure.has_unlisted_jumps or jumps is None))
        self._kinks = _sums(measure.breaks, _KINKS_PER_HORIZON * horizon)

    def _nearest_kinks(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each time's nearest kink, its side of that (1 after, -1 before), and the room to the next kink."""
        if self._kinks is None:  # any time may be a kink, with no room beside it
            return times, np.ones(len(times)), np.zeros(len(times))
        # Right on a jump, the value is that from the right. Right on a kink either will do, and the left is smoother.
        nudge = 1 + SAME_INSTANT if self._may_jump else 1 - _SAME_KINK
        after = np.searchsorted(self._kinks, times * nudge, side="right")
        left, right = self._kinks[after - 1], self._kinks[after]
        left_is_nearer = times - left < right - times
        return np.where(left_is_nearer, left, right), np.where(left_is_nearer, 1.0, -1.0), right - left

    def terms(self, line: BromwichLine, jumps: Jumps | None) -> tuple[np.ndarray, np.ndarray]:
        """Return the transform of the curve without these jumps, and the size of what was summed to get it."""
        whole = self._measure.transform(line)
        atoms = np.zeros(1)
        if jumps is not None and len(jumps[0]):
            instants, weights = jumps
            matters = instants <= line.cutoff
            atoms = line.transform(instants[matters], weights[matters])
        divisor = line.s**self._integrals
        # Delays go through the FFT, whose rounding is in proportion to the largest term.
        floor = abs(whole[0]) if len(self._measure.breaks) else 0.0
        return (whole - atoms) / divisor, (abs(whole) + abs(atoms) + floor) / abs(divisor)

    def estimate(self, line: BromwichLine, times: np.ndarray) -> SeriesEstimate:
        """Return the sum of the series, with its change under three quarters and half of the terms as the error."""
        terms, sizes = self.terms(line, self._jumps)
        filtered_size = linalg.norm(sizes * erfc_filter(line.count), check_finite=False)  # NumPy's can overflow
        rounding = _ROUNDING_ULPS * EPS * line.grown(filtered_size / line.period, times)
        counts = (line.count, 3 * line.count // 4, line.count // 2)
        widest_blur = _BLUR * line.period / counts[-1]

        kink, side, room = self._nearest_kinks(times)
        distance = abs(times - kink)
        is_near = distance < widest_blur
        may_be_at_jump = self._may_jump & (is_near | self._measure.may_jump)
        has_stencil = is_near & (room > (_STENCIL[-1] + 1) * widest_blur)  # which keeps a blur from the next kink too

        direct, slopes, one_sided = [], [], []
        for count in counts:
            blur = _BLUR * line.period / count
            stencil = kink[has_stencil] + side[has_stencil] * blur * _STENCIL[:, None]
            groups = times, times[may_be_at_jump] - blur, times[may_be_at_jump] + blur, stencil.ravel()
            at_times, before, after, at_stencil = _summed_at(line, terms[:count] * erfc_filter(count), groups)
            direct.append(at_times)
            slopes.append((after - before) / blur)
            weights = lagrange_weights(_STENCIL, distance[has_stencil] / blur)
            one_sided.append((weights * at_stencil.reshape(stencil.shape)).sum(axis=0))

        value, error = direct[0], _DIRECT_SAFETY * _largest_change(direct)
        # At a jump the value settles, on the midpoint, but the slope across it keeps growing.
        error[may_be_at_jump] += abs(slopes[0] - slopes[-1]) * widest_blur
        one_sided_error = _ONE_SIDED_SAFETY * _largest_change(one_sided) + _STENCIL_GAIN * rounding[has_stencil]
        value[has_stencil] = np.where(one_sided_error < error[has_stencil], one_sided[0], value[has_stencil])
        error[has_stencil] = np.minimum(one_sided_error, error[has_stencil])
        return SeriesEstimate(value, error, rounding)


def _summed_at(line: BromwichLine, terms: np.ndarray, groups: tuple[np.ndarray, ...]) -> list[np.ndarray]:
    """Return the series at each group of times, from a single FFT."""
    values = line.series(terms, np.concatenate(groups))
    return np.split(values, np.cumsum([len(group) for group in groups[:-1]]))


def _largest_change(values: list[np.ndarray]) -> np.ndarray:
    finest, middle, coarsest = values
    return np.maximum(abs(middle - finest), abs(coarsest - finest))
