"""The probability of an occurrence in the interval (a, a + t], split on the last one there.

Let M_j count the occurrences that lead to node j, and F_j be the distribution of the first passage from j. Then

    risk(t) = sum_j integral over (a, a + t] of (1 - F_j(a + t - v)) dM_j(v).

In the long run, dM_j is its frequency times dv (the key renewal theorem). At a finite age, the atoms of M and F are
summed exactly. What remains is a Stieltjes sum by the trapezoidal rule, with Richardson's extrapolation, on a grid of
shape (cells + 1,) for each t. This is the last-renewal argument for the forward recurrence time, as in Cox, Renewal
Theory (1962). It needs every occurrence to be a regeneration.
"""

from itertools import pairwise

import numpy as np
from scipy import special

from flowgraph.numeric.arithmetic.approx import Approx, lift
from flowgraph.numeric.arithmetic.extrapolation import halving_limits
from flowgraph.numeric.engines.questions import Curve
from flowgraph.numeric.engines.semi_markov.embedded import EmbeddedChain
from flowgraph.numeric.engines.semi_markov.kernel import Kernel
from flowgraph.numeric.engines.semi_markov.long_run import long_run_frequency
from flowgraph.numeric.engines.semi_markov.transient import RenewalEquations
from flowgraph.numeric.laplace.inversion import curve as inverted
from flowgraph.numeric.laplace.time_measure import SAME_INSTANT, Jumps, TimeMeasure, curve_of_jumps
from flowgraph.numeric.status import NumericError

# Many times share the work, and get fewer cells each. Both counts can be halved twice.
_FEW_TIMES, _CELLS_FOR_FEW, _CELLS_FOR_MANY = 16, 8192, 3072
_END_DEPTH = 12  # the cells at the ends reach exp(-12) of the shortest time scale
_COSINE_DEPTH = 17  # a cosine grid's first cell is about exp(-17) of the interval; a logistic grid goes deeper


def interval_risk(kernel: Kernel, times: np.ndarray, age: float) -> Approx:
    """Return the probability of an occurrence within each of the times after the age."""
    chain = EmbeddedChain(kernel, 0)
    total = lift(np.zeros(len(times)))
    for node in np.unique(kernel.targets[chain.flows[chain.is_occurrence & chain.is_edge]]):
        first = RenewalEquations(kernel, Curve.CDF, start=np.eye(1, len(kernel.nodes), node)[0]).solution
        if age == np.inf:
            total += long_run_frequency(kernel, node) * (times - inverted(first, 2, times))
        else:
            count = RenewalEquations(kernel, Curve.COUNT, landing=node).solution
            total += _convolution(count, first, times, age)
    return total


def _convolution(count: TimeMeasure, first: TimeMeasure, times: np.ndarray, age: float) -> Approx:
    """Return the integral for one node, with the count M and the first passage F."""
    count_atoms = count.jumps((age + times.max()) * (1 + SAME_INSTANT))
    first_atoms = first.jumps(times.max() * (1 + SAME_INSTANT))
    if count_atoms is None or first_atoms is None:
        raise NumericError("there are too many fixed instants up to this age; age=inf gives the long-run average")
    grid = _grid(times, first.scale)
    sums = [_StieltjesSum(age, t, grid, count_atoms, first_atoms) for t in times]
    counts = _invert_together(count, [each.count_times for each in sums])
    firsts = _invert_together(first, [each.first_times for each in sums])
    results = [each.total(m, f, has_kinks=bool(len(count.breaks))) for each, m, f in zip(sums, counts, firsts)]
    value, error = np.array(results).T
    return Approx(value, error)


def _grid(times: np.ndarray, scale: float) -> np.ndarray:
    """Return points in [0, 1], dense at the ends, where F and M may be singular, and more so for many cycles."""
    even = np.linspace(0, 1, (_CELLS_FOR_FEW if len(times) <= _FEW_TIMES else _CELLS_FOR_MANY) + 1)
    depth = np.log(max(times.max() / scale, 1.0)) + _END_DEPTH
    grid = (1 - np.cos(np.pi * even)) / 2 if depth < _COSINE_DEPTH else special.expit(depth * (2 * even - 1))
    grid[[0, -1]] = 0, 1
    return grid


def _invert_together(measure: TimeMeasure, groups: list[np.ndarray]) -> list[Approx]:
    """Return the mass up to each time, for several arrays of times, from one inversion."""
    masses = inverted(measure, 1, np.concatenate(groups))
    return [masses[first:last] for first, last in pairwise(np.cumsum([0, *map(len, groups)]))]


class _StieltjesSum:
    """The integral over one interval. M and F are each needed on the grid, and then where the other has an atom."""

    def __init__(self, age: float, t: float, grid: np.ndarray, count_atoms: Jumps, first_atoms: Jumps) -> None:
        (instants, masses), (lags, probabilities) = count_atoms, first_atoms
        end = age + t
        is_inside = (instants > age * (1 + SAME_INSTANT)) & (instants <= end * (1 + SAME_INSTANT))
        is_early = lags <= t * (1 + SAME_INSTANT)
        remaining = end - instants[is_inside]
        self.count_times = np.concatenate([age + t * grid, np.maximum(end - lags[is_early], age)])
        self.first_times = np.concatenate([t * grid[::-1], np.where(remaining > SAME_INSTANT * end, remaining, 0)])
        self._count_atoms, self._first_atoms = count_atoms, first_atoms
        self._masses, self._probabilities = masses[is_inside], probabilities[is_early]
        self._end, self._cells = end, len(grid) - 1

    def total(self, m: Approx, f: Approx, *, has_kinks: bool) -> tuple[float, float]:
        """Return the integral and its error, from M at `count_times` and F at `first_times`."""
        on_grid, at_atoms = slice(self._cells + 1), slice(self._cells + 1, None)
        smooth_m = m.value - curve_of_jumps(self._count_atoms, 1, self.count_times)
        smooth_f = f.value - curve_of_jumps(self._first_atoms, 1, self.first_times)
        sums = [_trapezoidal(smooth_m[on_grid][::stride], smooth_f[on_grid][::stride]) for stride in (4, 2, 1)]
        coarse, fine = halving_limits(sums, powers=[2])

        # A lag that rounding put just before a jump of F belongs at it.
        lags = self.first_times[at_atoms] + SAME_INSTANT * self._end
        from_count_atoms = self._masses @ (1 - (smooth_f[at_atoms] + curve_of_jumps(self._first_atoms, 1, lags)))
        from_first_atoms = self._probabilities @ (smooth_m[at_atoms] - smooth_m[0])

        # A kink spoils the extrapolation, so the whole of its correction then counts as error.
        of_rule = abs(fine - coarse) + has_kinks * abs(fine - sums[-1])
        of_f = abs(np.gradient(m.value[on_grid])) @ f.error[on_grid] + self._masses @ f.error[at_atoms]
        of_m = abs(np.gradient(f.value[on_grid])) @ m.error[on_grid] + m.error[0] + m.error[self._cells]
        return fine + from_count_atoms - from_first_atoms, of_rule + of_f + of_m


def _trapezoidal(m: np.ndarray, f: np.ndarray) -> np.ndarray:
    """Return the integral of (1 - f) dm."""
    return np.diff(m) @ (1 - (f[:-1] + f[1:]) / 2)
