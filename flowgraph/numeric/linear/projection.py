"""A reward of a large, stiff Markov chain at late times, with an estimate of its error.

The mass follows m' = Q m. With S = (I - gamma Q)^-1, the smoothed mass u = S m follows the same equation, and

    m = u - gamma u',    the integral of m = the integral of u - gamma (u(t) - u(0)).

Arnoldi's process on S, started from u(0), gives a small system for u, as in `krylov`. Its size does not grow with the
stiffness. Here each product with S is a solve by `equations`, and each state is measured against its own entry of
u(0), so that a reward in rare states keeps its relative accuracy.

The error is a heuristic estimate: the changes as the basis grows, and what the solves' proven errors can add.

    rates                 (states, states)   sparse, with no diagonal; row i holds the rates out of state i
    leaks, reward, mass   (states,)          none is negative
    times                 (times,)           above 0, in rising order

See van den Eshof and Hochbruck, "Preconditioning Lanczos approximations to the matrix exponential", SIAM Journal on
Scientific Computing 27 (2006).
"""

from collections import deque
from itertools import cycle, islice

import numpy as np
import scipy  # which loads scipy.interpolate on first use
from scipy import sparse

from flowgraph.numeric.arithmetic.approx import EPS, Approx, chosen
from flowgraph.numeric.linear.equations import IllConditioned, Side, Solution, SparseEquations
from flowgraph.numeric.linear.krylov import LENGTH_PER_GAMMA, orthogonalise
from flowgraph.numeric.linear.pade import EARLY_SHARE, grid_solution, increments, spline_through
from flowgraph.numeric.status import Method

PROJECTION = Method("a Krylov projection", 1e-7)

# All of these are heuristics.
_MAX_BASIS, _CHECK_INTERVAL = 90, 3
# Successive results take their grids this far past the last time, so that they do not share their rounding.
_OVERSHOOTS = (1.04, 1.07, 1.1)
_TOLERANCE, _SAFETY = 1e-9, 3  # one result on each grid must agree to this, relative; the error is a multiple of that
_SOLVE_ACCURACY = 1e-12  # relative to each state's scale
_LEAST_SCALE = 1e-250
GOOD_ENOUGH = 1e-8  # relative; a result within this is not tried in another way


def projected(
    rates: sparse.csr_array, leaks: np.ndarray, reward: np.ndarray, mass: np.ndarray, times: np.ndarray, *, summed: bool
) -> Approx:
    """Return `reward @ m(t)`, or with `summed` its integral from 0. The error is infinite where nothing settled.

    >>> decay = projected(sparse.csr_array((1, 1)), np.ones(1), np.ones(1), np.ones(1), np.ones(1), summed=False)
    >>> bool(abs(decay.value[0] - np.exp(-1)) < decay.error[0] < 1e-9)
    True
    """
    value, error = np.zeros((2, len(times)))
    is_left = np.full(len(times), reward.any())
    while is_left.any():
        is_own = is_left & (times >= EARLY_SHARE * times[is_left][-1])
        try:
            part = _over_one_span(rates, leaks, reward, mass, times[is_own], summed)
            value[is_own], error[is_own] = part.value, part.error
        except IllConditioned:
            error[is_own] = np.inf
        is_left &= ~is_own
    return Approx(value, error)


def _over_one_span(
    rates: sparse.csr_array, leaks: np.ndarray, reward: np.ndarray, mass: np.ndarray, times: np.ndarray, summed: bool
) -> Approx:
    """Measure the states against their own mass. Where that spans too much to settle, measure them all alike."""
    gamma = times[-1] / LENGTH_PER_GAMMA
    side = SparseEquations(rates, leaks + 1 / gamma).forward
    smoothed = Solution(side, mass / gamma, _SOLVE_ACCURACY)
    while smoothed.error @ reward > _TOLERANCE * (smoothed.value @ reward) and smoothed.deepen():
        pass
    floor = max(smoothed.value @ reward / reward.sum(), _LEAST_SCALE)
    result = _Arnoldi(side, gamma, smoothed.value, np.maximum(smoothed.value, floor)).followed(reward, times, summed)
    if np.all(result.error <= GOOD_ENOUGH * result.value):
        return result
    alike = _Arnoldi(side, gamma, smoothed.value, np.ones(len(mass))).followed(reward, times, summed)
    return chosen(alike.error < result.error, alike, result)


class _Arnoldi:
    """The basis of the Krylov space. Its vectors are masses divided by the scale."""

    def __init__(self, side: Side, gamma: float, first: np.ndarray, scale: np.ndarray) -> None:
        self._side, self._gamma, self._scale = side, gamma, scale
        self._norm = float(np.linalg.norm(first / scale))
        self._basis, self._hessenberg = np.zeros((_MAX_BASIS + 1, len(first))), np.zeros((_MAX_BASIS + 1, _MAX_BASIS))
        self._basis[0] = first / scale / self._norm

    def followed(self, reward: np.ndarray, times: np.ndarray, summed: bool) -> Approx:
        basis, scale, side = self._basis, self._scale, self._side
        unsettled = Approx(np.zeros(len(times)), np.full(len(times), np.inf))
        if (supersolution := side.supersolution(scale)) is None:
            return unsettled
        target = _SOLVE_ACCURACY / (supersolution / scale).max()
        readout, peaks, recent = [], [], deque[np.ndarray](maxlen=len(_OVERSHOOTS))
        lengths = cycle(times[-1] * overshoot for overshoot in _OVERSHOOTS)
        for k in range(1, _MAX_BASIS + 1):
            readout.append(basis[k - 1] * scale @ reward)
            peaks.append(abs(basis[k - 1]).max())
            b = basis[k - 1] * scale / self._gamma
            solved, misfit = side.refined(b, side.first_guess(b), peaks[-1] * scale, target)
            if not misfit <= target:
                break
            vector = solved.high / scale
            self._hessenberg[:k, k - 1] = orthogonalise(vector, basis[:k])
            self._hessenberg[k, k - 1] = remainder = np.linalg.norm(vector)
            is_invariant = remainder <= EPS  # then the projection is exact
            if is_invariant or k % _CHECK_INTERVAL == 0:
                for length in islice(lengths, len(_OVERSHOOTS) if is_invariant else 1):
                    values, extent = self._small_solution(np.array(readout), np.array(peaks), times, length, summed)
                    recent.append(values)
                change = np.ptp(recent, axis=0) if len(recent) == len(_OVERSHOOTS) else np.inf
                exposed = abs(values) + extent * (scale @ reward) * (times if summed else 1)
                of_solves = _SOLVE_ACCURACY * LENGTH_PER_GAMMA * exposed
                estimate = Approx(values, _SAFETY * change + of_solves)
                if np.all(change <= _TOLERANCE * abs(values) + of_solves):
                    return estimate
                if is_invariant:
                    return chosen(np.isfinite(estimate.error), estimate, unsettled)
            basis[k] = vector / remainder
        return unsettled

    def _small_solution(
        self, readout: np.ndarray, peaks: np.ndarray, times: np.ndarray, length: float, summed: bool
    ) -> tuple[np.ndarray, float]:
        """Return the results, and how large u can get in units of the scale.

        The unknowns are the coordinates of u, and then the integral of its reward.
        """
        k, gamma = len(readout), self._gamma
        h, unit = self._hessenberg[:k, :k], abs(readout).max() or 1.0
        slopes = np.pad(np.vstack([h - np.eye(k), readout / unit / gamma]), ((0, 0), (0, 1)))
        factors = scipy.linalg.block_diag(gamma * h, 1.0)
        start = self._norm * np.eye(k + 1)[0]
        path = grid_solution(increments(slopes, factors, length), start, np.append(times, length))
        if not np.isfinite(path).all():
            return np.full(len(times), np.nan), np.nan
        smooth, extent = spline_through(readout @ path[:k], length), max(1.0, (peaks @ abs(path[:k])).max())
        if not summed:
            return smooth(times) - gamma * smooth(times, 1), extent
        integral = unit * gamma * spline_through(path[k], length)(times)
        return integral - gamma * (smooth(times) - self._norm * readout[0]), extent
