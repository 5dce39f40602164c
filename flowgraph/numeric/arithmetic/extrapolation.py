"""Richardson's extrapolation, and with it the derivatives and limits of functions that are known only as numbers.

If A(h) = A + c_1 h^p_1 + c_2 h^p_2 + ..., then column k of the table

    T[i, 0] = A(h_i),    T[i, k] = T[i, k-1] + (T[i, k-1] - T[i-1, k-1]) / (r[i, k] - 1)

is free of the first k error terms. Here r[i, k] is the factor by which term k shrinks from row i - 1 to row i of column
k - 1. If each step is r times shorter than the last, that is r^p_k. For other steps it is found by putting the terms
through the same table (Brezinski's E-algorithm).

For a derivative or a limit, an entry's error is taken as its distance from its neighbours, and the best entry wins.
That is an estimate, not a bound. Points may be arrays of any shape, and each entry is then judged on its own. The steps
go by the size of the point. The point 0 has none, so there the function's own scale is searched for.

See Richardson and Gaunt, "The deferred approach to the limit" (1927), and Ridders, "Accurate computation of F'(x) and
F'(x) F''(x)", Advances in Engineering Software 4 (1982).
"""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import reduce
from itertools import count, pairwise, tee
from math import comb, prod
from typing import TypeAlias, TypeVar

import numpy as np

from flowgraph.numeric.arithmetic.approx import Approx, Operand, chosen, lift
from flowgraph.numeric.status import Method, NumericError, note

EXTRAPOLATION = Method("Richardson extrapolation", 1e-6, 1e-12)

# All that follow are heuristics.
# r. A large ratio covers many scales with few values, each of which may be a whole solve. With a whole number, all the
# steps could be multiples of a function's period at once.
_SHRINK = 2 + 5**0.5
_COLUMNS = 6  # later ones gain less than they magnify rounding
_CONTRADICTION = 2  # two estimates contradict each other if they differ by this many times their errors
_USEFUL, _ENOUGH = 1e-3, 1e-9  # relative errors: stop at the first once progress ends, and at the second in any case
_NOISE_GAIN = 100  # progress has ended if the error is within this many times the noise of a quotient

_FIRST_DIFFERENCE = 1 / 32  # of the point's size
_DIFFERENCES, _DIFFERENCES_AT_ZERO = 8, 12
# The search for a scale goes in long strides, between these steps. Where the function is smooth, the gap between
# successive slopes shrinks by the stride, and here it must shrink by its square root.
_STRIDE, _SHORTEST_STEP, _LONGEST_STEP = 64.0, 1e-30, 1e20
_STRAIGHT = 0.1  # relative; slopes that agree this well were taken within the function's scale
_SIGNIFICANT = 4  # a kink, or a change, counts if it is this many times its error
# A derivative is lost in noise if its relative error is above the first, and its elasticity below the second.
_NOISY, _INSENSITIVE = 1e-7, 1e-4
_STRETCHES, _STRETCHED_DIFFERENCES = (1e3, 1e6, 1e9, 1e12), 5  # steps to try then, in units of the point

_FIRST_APPROACH, _APPROACHES = 1 / 128, 24  # of the point's size; the last is 1e-16 of it, which two words can hold
_APPROACHES_TO_TIME = 12  # the last is 1e-9 of it, which every engine still tells from a tie
_APPROACHES_TO_ZERO = 44  # floats are dense at 0, and these go down to 1e-28
_DISTANT_STARTS = (1e4, 1e10, 1e16)  # tried in turn if the function is lost in its noise that close to 0
_FAR, _FAR_APPROACHES = 1e15, 5  # where infinity is approached from
# Out there every float is a whole number of a short period, so a periodic function looks constant. It is sought nearer,
# at points with irrational spacing.
_SWING_SCALES, _SWING_POINTS = (1e8, 1e11), 1 + np.sqrt([2, 3, 5, 7, 11, 13, 17]) / 1000
_LASTING = 0.1  # a swing that keeps this share of its size from the one scale to the other does not die out
# The ratio of successive changes is 1 / r as assumed. Above the first it is slower; from the second on it may diverge.
_SLOW_PACE, _DIVERGENT_PACE = 0.3, 0.95

_RealFunction: TypeAlias = Callable[[Approx], Operand]
_Value = TypeVar("_Value", Approx, np.ndarray)


def richardson_rows(
    values: Iterable[_Value], steps: Iterable[float], powers: Sequence[float]
) -> Iterator[list[_Value]]:
    """Yield the row of the table for each value, as it comes.

    >>> steps = [3, 2, 1]
    >>> *_, last = richardson_rows([np.array(7 + h + h**2) for h in steps], steps, powers=[1, 2])
    >>> np.round(last, 12).tolist()
    [9.0, 5.0, 7.0]
    """
    previous: list[tuple[_Value, np.ndarray]] = []
    for value, step in zip(values, steps):
        row = [(value, step ** np.array(powers, float))]  # each entry with the error terms that it has left
        for k, (earlier, earlier_terms) in enumerate(previous[: len(powers)]):
            entry, terms = row[k]
            divisor = earlier_terms[k] / terms[k] - 1
            row.append((entry + (entry - earlier) / divisor, terms + (terms - earlier_terms) / divisor))
        previous = row
        yield [entry for entry, _ in row]


def halving_limits(values: Iterable[np.ndarray], powers: Sequence[float]) -> np.ndarray:
    """Return the column that is free of all the powers, for values whose step halves each time."""
    rows = richardson_rows(values, (0.5**k for k in count()), powers)
    return np.array([row[-1] for row in rows if len(row) > len(powers)])


def lagrange_weights(nodes: Collection[float], points: np.ndarray) -> np.ndarray:
    """Return the weight of the value at each node in the polynomial through them all, as (nodes, *points.shape)."""
    return np.array([prod((points - other) / (node - other) for other in nodes if other != node) for node in nodes])


def _best_of_rows(values: Iterable[Approx], order: int) -> Iterator[Approx]:
    """Yield the best entry of each row of the table, for errors that go in powers of h^order."""
    previous: list[Approx] = []
    for row in richardson_rows(values, (_SHRINK**-k for k in count()), [order * (k + 1) for k in range(_COLUMNS)]):
        best = row[0].widened(np.inf)
        for k in range(1, len(previous)):  # two rows must agree
            change = np.maximum(abs(row[k].value - previous[k].value), abs(row[k].value - row[k - 1].value))
            best = chosen(row[k].error + change < best.error, row[k].widened(change), best)
        previous = row
        yield best


def _better(best: Approx, estimate: Approx) -> Approx:
    """Return the one with the smaller error, unless the later estimate shows the earlier to be a false plateau."""
    contradicts = abs(estimate.value - best.value) > _CONTRADICTION * (estimate.error + best.error)
    return chosen((estimate.error < best.error) | contradicts, estimate, best)


def _best_limit(values: Iterable[Approx], order: int) -> Approx:
    """Return the limit of values whose errors go in powers of h^order."""
    return reduce(_better, _best_of_rows(values, order), Approx(np.float64(np.nan), np.inf))


def _best_slope(quotients: Iterable[Approx], order: int) -> Approx:
    """Return the limit of difference quotients. The rest are left uncomputed once noise allows no progress.

    A quotient that is further from the limit than the one before shows a ripple, which the longer steps averaged out.
    """
    best = earlier = Approx(np.float64(np.nan), np.inf)
    for_table, own = tee(quotients)
    for estimate, quotient in zip(_best_of_rows(for_table, order), own):
        previous, best = best, _better(best, estimate)
        gap = abs(quotient.value - best.value) - _SIGNIFICANT * quotient.error
        best, earlier = best.widened(np.where(gap > abs(earlier.value - best.value), gap, 0.0)[()]), quotient
        has_stalled = (best.error == previous.error) & (best.error < _NOISE_GAIN * quotient.error)
        if np.all((has_stalled & (best.error < _USEFUL * abs(best.value))) | (best.error <= _ENOUGH * abs(best.value))):
            break
    return best


def _size_of(x: Approx) -> np.ndarray:
    return np.where(x.value == 0, 1.0, abs(x.value))


def _are_alike(a: Approx, b: Approx) -> np.ndarray:
    return abs(a.value - b.value) <= _STRAIGHT * abs(a.value) + _SIGNIFICANT * (a.error + b.error)


class _Differences:
    """The difference quotients of f at x, over shrinking steps to the right (side 1) and to the left (side -1)."""

    def __init__(self, f: _RealFunction, x: Approx, order: int) -> None:
        self._f, self.x, self.centre, self._order = f, x, lift(f(x)), order
        self._first_step = _size_of(x) * _FIRST_DIFFERENCE
        self._count = _DIFFERENCES_AT_ZERO if np.any(x.value == 0) else _DIFFERENCES
        self._known: dict[tuple[int, int], Approx] = {}
        if np.any(x.value == 0):
            self._first_step = np.where(x.value == 0, self._step_within_scale(), self._first_step)

    def over(self, step: np.ndarray) -> Approx:
        n = self._order
        values = [self.centre, *(lift(self._f(self.x + lift(step) * k)) for k in range(1, n + 1))]
        difference = sum((value * ((-1) ** (n - k) * comb(n, k)) for k, value in enumerate(values)), lift(0))
        return difference / lift(step) ** n

    def _strides(self) -> list[tuple[float, Approx]]:
        """Return shrinking steps with their slopes, from one that rises above the noise to one that is lost in it."""
        found: list[tuple[float, Approx]] = []
        step = _FIRST_DIFFERENCE
        while step > _SHORTEST_STEP:
            with suppress(NumericError):  # a step may leave the function's domain
                found.append((step, slope := self.over(np.asarray(step))))
                if np.all(slope.is_zero() & (slope.error > 0)):
                    break
            step /= _STRIDE
        with suppress(NumericError):
            while found and (step := found[0][0] * _STRIDE) < _LONGEST_STEP:
                slope = found[0][1]
                is_noisy = (slope.error > _ENOUGH / _STRIDE * abs(slope.value)) & (slope.value != 0)
                if not np.any(is_noisy & (len(found) < 2 or _are_alike(slope, found[1][1]))):
                    break
                found.insert(0, (step, self.over(np.asarray(step))))
        return found

    def _step_within_scale(self) -> np.ndarray:
        """Return the longest step below which the slopes settle steadily. A feature of any scale interrupts that."""
        strides = self._strides()
        best, last_gap = np.asarray(strides[0][0] if strides else _FIRST_DIFFERENCE), np.asarray(np.inf)
        for (step, slope), (shorter, later) in pairwise(strides):
            gap = later - slope
            is_unsteady = abs(gap.value) - _SIGNIFICANT * gap.error > last_gap / np.sqrt(_STRIDE)
            best = np.where(is_unsteady, step, best)
            best = np.where((best == step) & ~_are_alike(slope, later), shorter * _SHRINK, best)
            last_gap = abs(gap.value) + gap.error
        return best

    def slope(self, side: int, k: int) -> Approx:
        if (side, k) not in self._known:
            self._known[side, k] = self.over(side * self._first_step / _SHRINK**k)
        return self._known[side, k]

    def one_sided(self, side: int) -> Approx:
        return _best_slope((self.slope(side, k) for k in range(self._count)), 1)

    def central(self) -> Approx:
        """Return the mean of the two slopes, with half of any gap between them as further error."""
        means = ((self.slope(1, k) + self.slope(-1, k)) * 0.5 for k in range(self._count))
        mean = _best_slope(means, 2)
        half_gaps = ((self.slope(1, k) - self.slope(-1, k)) * 0.5 for k in range(len(self._known) // 2))
        kink = _best_limit(half_gaps, 1)
        is_kink = abs(kink.value) > _SIGNIFICANT * kink.error
        return mean.widened(np.where(is_kink, abs(kink.value) + kink.error, 0.0)[()])


def derivative_at(f: _RealFunction, point: Operand, order: int = 1) -> Approx:
    """Return f's derivative. At a kink the error covers both slopes; at the edge of f's domain it is one-sided."""
    note(EXTRAPOLATION)
    differences = _Differences(f, lift(point), order)
    for side in (1, -1):
        try:
            differences.slope(side, 0)
        except NumericError:  # this side is outside f's domain
            return differences.one_sided(-side)
    return _retry_with_longer_steps(differences.central(), differences)


def transform_derivative(f: _RealFunction, point: Operand, order: int, moment: Callable[[], Approx]) -> Approx:
    """Return a derivative of the transform of a time T. At 0 it comes from the `moment` E[T^order; T < inf]."""
    is_zero = lift(point).value == 0
    if np.any(is_zero):
        with suppress(NumericError):
            if np.all(np.isfinite((at_zero := moment()).value)):
                elsewhere = lift(0.0) if np.all(is_zero) else derivative_at(f, point, order)
                return chosen(is_zero, at_zero * (-1) ** order, elsewhere)
    return derivative_at(f, point, order)


def _retry_with_longer_steps(slope: Approx, differences: _Differences) -> Approx:
    """Return the slope from longer steps, away from 0, where those in proportion to a tiny point are lost in noise."""
    x = differences.x.value
    for stretch in _STRETCHES:
        is_insensitive = abs(slope.value * x) < _INSENSITIVE * abs(differences.centre.value)
        is_noisy = (slope.error > _NOISY * abs(slope.value)) & is_insensitive
        if not np.any(is_noisy & (abs(x) * stretch < 1)):
            break
        quotients = (differences.over(x * stretch / _SHRINK**k) for k in range(_STRETCHED_DIFFERENCES))
        try:
            other = _best_slope(quotients, 1)
        except NumericError:
            break
        agrees = abs(other.value - slope.value) <= _CONTRADICTION * slope.error
        slope = chosen((other.error < slope.error) & agrees, other, slope)
    return slope


def limit_at(f: _RealFunction, point: Operand, *sizes: Operand) -> Approx:
    """Return f's limit from the right, or at an infinite point.

    `sizes` are those of the times that f moves with its argument, in units of that. A step far below them is lost, or
    counts as a tie with a fixed time, and f would then give its value at a jump in place of the limit.
    """
    note(EXTRAPOLATION)
    x = lift(point)
    if np.all(np.isinf(x.value)):
        _refuse_lasting_swing(f, np.sign(x.value))
        return _limit_along(f, [lift(np.sign(x.value) * _FAR * _SHRINK**k) for k in range(_FAR_APPROACHES)])
    size = reduce(np.maximum, (np.nan_to_num(abs(lift(own).value), posinf=0.0) for own in sizes), np.float64(0))
    if np.any(size):
        first = np.where(size > 0, size, _size_of(x)) * _FIRST_APPROACH
        return _limit_along(f, [x + first / _SHRINK**k for k in range(_APPROACHES_TO_TIME)])
    if np.any(x.value):
        return _limit_along(f, [x + _size_of(x) * _FIRST_APPROACH / _SHRINK**k for k in range(_APPROACHES)])
    best = _limit_along(f, [x + _FIRST_APPROACH / _SHRINK**k for k in range(_APPROACHES_TO_ZERO)])
    with suppress(NumericError):
        for start in _DISTANT_STARTS:
            if not np.any(np.isfinite(best.error) & (best.error > _NOISY * abs(best.value)) & ~best.is_zero()):
                break
            other = _limit_along(f, [x + start / _SHRINK**k for k in range(_APPROACHES)])
            best = chosen((other.error < best.error) & (abs(other.value - best.value) <= best.error), other, best)
    return best


def _refuse_lasting_swing(f: _RealFunction, direction: np.ndarray) -> None:
    """Raise an error if f keeps swinging. The heuristic: one that settles is nearly monotone over a stretch far out."""

    def swing(scale: float) -> np.ndarray:
        values = [lift(f(lift(direction * scale * point))) for point in _SWING_POINTS]
        steps = [after - before for before, after in pairwise(values)]
        clear = np.array([np.real(step.value) * (abs(step.value) > _SIGNIFICANT * step.error) for step in steps])
        return np.minimum(clear.max(axis=0), -clear.min(axis=0))

    far = swing(_SWING_SCALES[1])
    if np.any(far > 0) and np.any((far > 0) & (far > _LASTING * swing(_SWING_SCALES[0]))):
        raise NumericError("there is no limit, since the function keeps swinging; prob(STATES) gives an average")


def _limit_along(f: _RealFunction, places: list[Approx]) -> Approx:
    values = [lift(f(place)) for place in places]
    return _best_limit(values, 1).widened(_slow_remainder(values))


def _slow_remainder(values: list[Approx]) -> np.ndarray:
    """Where the changes shrink more slowly than the table assumes, return twice the geometric sum of those to come."""
    earlier, later = (abs((values[k] - values[k - 1]).value) for k in (-2, -1))
    pace = np.where(later > _SIGNIFICANT * values[-1].error, later / earlier, 0.0)
    remainder = np.where(pace > _SLOW_PACE, 2 * later * pace / (1 - pace), 0.0)
    return np.where(pace >= _DIVERGENT_PACE, np.inf, remainder)[()]
