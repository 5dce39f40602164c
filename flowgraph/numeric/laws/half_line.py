"""The integral of f(t) p(t) dt between limits in [0, inf], where p is a density or 1, with its error.

With u = log t, the integral of g(t) dt is that of t g(t) du, so every time scale is treated alike. The first panels
have their edges at the marks: the laws' quantiles, atoms and kinks. From the outermost marks they grow quickly out to
the range of floats. The error adds up what the adaptive quadrature leaves, the integrand's own error, and rounding. A
peak that is narrow, and far from every mark, can fall between the nodes.

The limits, the marks and f's own parameters broadcast to one shape, which is that of the result. Edges are
(edges, *shape), sorted along the first axis, and the integrand is sampled at (nodes, panels, *shape).
"""

from collections.abc import Callable, Sequence
from contextvars import ContextVar
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from flowgraph.numeric.arithmetic.approx import EPS, Approx, Number, Operand, chosen, lift, plain, value_of
from flowgraph.numeric.arithmetic.quadrature import (
    NODES,
    PARTS,
    WEIGHTS,
    PanelEnds,
    PanelSums,
    add_by_owner,
    refine_panels,
    truncation,
)
from flowgraph.numeric.laws.law import Density, Reals
from flowgraph.numeric.status import Method, NumericError, note

Integrand: TypeAlias = Callable[[Number], Operand]
_Scales: TypeAlias = Callable[[np.ndarray], np.ndarray]  # from the panels' sizes to what each must be accurate against

QUADRATURE = Method("quadrature")
_ROUNDING = 16 * EPS  # of a rule's nodes, weights and sum
_TIME_ROUNDING = 8 * EPS  # of a node, which a narrow density magnifies
_SLIVER = 1e-13  # the relative width below which the nodes are too few floats apart to cut a panel
# Heuristic factors on a panel's error. It may hold a singular point between its nodes, and a sliver one beyond them.
_SAFETY, _SLIVER_SAFETY = 3, 30
_MAX_SAMPLES = 4e7  # in one round; 320 MB for each array of them

# The first panels
EARLIEST, _LATEST = 1e-300, 1e300  # these stand for 0 and inf
_TINY, _HUGE = 1e-290, 1e290  # an edge beyond these is such a stand-in, and a size below them has underflowed
_UNDERFLOWED = 1e-304  # an allowance for a panel on which the integrand has underflowed
_TAIL_STEPS = np.exp([1.0, 3, 8, 20, 50, 100, 300, 690])  # beyond the outermost marks; each about trebles the logarithm
_BESIDE_MARKS = (-0.02, -1e-4, 1e-4, 0.02)  # relative; a narrow feature may lie beside a mark
_MAX_CLOSE_MARKS = 20  # the marks that get those further edges: enough for three laws
_MIN_RUNNING = 8  # with more limits than this, running sums are cheaper than an integral for each

# Heuristics for the tails
_FAR = np.exp(100.0)  # beyond this factor from every mark, an integral that converges has next to nothing left
_FAR_SLACK = 0.01  # so that rounding cannot decide on which side of that the edge at the same factor falls
_REMOTE = 1e20  # beyond this factor from every mark, an integrand with no value is taken for 0 times inf, and so for 0
_DIVERGENT_SHARE = 1e-3  # an integral with this share of its size far out, or in doubt, is refused

# An integrand with errors of its own
_PROBES = 40  # about so many panels are probed with error bounds, which cost ten or more times as much as plain values
_BELOW_NOISE = 10  # cutting aims this many times below the integrand's own error, since it can do no better
_LOOSEST_TOLERANCE = 1e-6  # however noisy the integrand, its features must still be found
_CANCELLED_SHARE = 1e-3  # a sum below this share of its size has cancelled, and is judged by an absolute error
_CANCELLED_AIM = 1e-11  # that error, relative to the size

# A costly integrand, such as a measure in time
IS_COSTLY = ContextVar("is_costly", default=False)
_COSTLY_REACH = np.exp(30.0)  # it is followed only to this factor beyond the marks
_COSTLY_CUT = 100 / _COSTLY_REACH  # a heuristic allowance for the share that is so cut off


class _Effort(NamedTuple):
    tolerance: float  # relative to the integral of the magnitude
    rounds: int
    most_cut: int  # panels in one round
    inset: float  # relative; the end nodes lie this far inside a panel, so that each sees its own side of a jump


# The tolerance is a few hundred roundings, and the rounds cut the widest panel down to a sliver.
_FULL_EFFORT = _Effort(1e-13, 30, 4000, 8 * EPS)
# The tolerance is about the accuracy of the curves, which take a time within 1e-14 of a jump to be on it.
_COSTLY_EFFORT = _Effort(1e-9, 5, 500, 1e-12)


class Diverges(NumericError):
    def __init__(self, cause: str) -> None:
        super().__init__(f"an integral {cause}")
        self.cause = cause


def on_half_line(f: Integrand, part: Density | None, low: Reals, high: Reals, marks: Sequence[Reals]) -> Approx:
    """Return the integral between limits with 0 <= low <= high, against a density or else against time."""
    note(QUADRATURE)
    integrand_shape = np.broadcast_shapes(np.shape(value_of(f(plain(1.0)))), *map(np.shape, marks))
    shape = np.broadcast_shapes(integrand_shape, np.shape(low), np.shape(high))
    if not integrand_shape and np.prod(shape) > _MIN_RUNNING and (np.ndim(low) == 0 or np.ndim(high) == 0):
        return _running_integrals(f, part, low, high, marks)
    return _over_panels(_LogTimeIntegrand(f, part, marks, _first_edges(low, high, marks, shape)), np.isinf(high))


def _running_integrals(f: Integrand, part: Density | None, low: Reals, high: Reals, marks: Sequence[Reals]) -> Approx:
    """Return the integrals where one limit alone varies, as running sums between its neighbouring values."""
    upwards = np.ndim(low) == 0
    order = slice(None, None, 1 if upwards else -1)
    grid = _first_edges(np.min(low), np.max(high), marks, ())
    ends = np.clip(high if upwards else low, grid[0], grid[-1])
    edges = np.unique(np.concatenate([grid, ends.ravel()]))
    if len(edges) == 1:
        return lift(np.zeros(ends.shape))
    panels, index = len(edges) - 1, np.searchsorted(edges, ends)
    counts = index if upwards else panels - index  # of the panels in each sum
    fewest = counts[counts > 0].min(initial=panels)

    def least_sum_served(sizes: np.ndarray) -> np.ndarray:
        """Return, for each panel, the least of the running sums that it is part of."""
        running = np.cumsum(sizes[order])
        return np.maximum(running, running[fewest - 1])[order]

    def running_sums(x: np.ndarray) -> np.ndarray:
        return np.concatenate([[0], np.cumsum(x[order])])[counts]

    integrand = _LogTimeIntegrand(f, part, [*marks, np.median(edges)], edges)
    pieces = _over_panels(integrand, np.isinf(high).any(), apart=least_sum_served)
    rounding = EPS * np.sqrt(len(edges)) * running_sums(abs(pieces.value))
    return Approx(running_sums(pieces.value), running_sums(pieces.error) + rounding)


def _span(*times: Reals) -> tuple[np.ndarray, np.ndarray]:
    """Return the least and the greatest of the positive, finite times, or 1 where there is none."""
    known = np.array(np.broadcast_arrays(np.nan, *times), float)
    known[~((known > 0) & np.isfinite(known))] = np.nan
    return np.nan_to_num(np.fmin.reduce(known), nan=1.0), np.nan_to_num(np.fmax.reduce(known), nan=1.0)


def _first_edges(low: Reals, high: Reals, marks: Sequence[Reals], shape: tuple[int, ...]) -> np.ndarray:
    least, greatest = _span(*marks, low, high)
    edges = [low, high, least, *marks]
    edges.append(np.minimum(np.maximum(least, EARLIEST) * _LATEST, greatest))  # so that no panel's ratio overflows
    edges += [least / step for step in _TAIL_STEPS] + [greatest * step for step in _TAIL_STEPS]
    if IS_COSTLY.get():
        low = np.maximum(low, np.minimum(least / _COSTLY_REACH, high))
        high = np.minimum(high, greatest * _COSTLY_REACH)
    elif not shape:
        edges += [mark * (1 + gap) for mark in marks[:_MAX_CLOSE_MARKS] for gap in _BESIDE_MARKS]
    joined = np.array([np.broadcast_to(np.nan_to_num(edge, nan=0.0), shape) for edge in edges], float)
    return np.sort(np.clip(np.clip(joined, low, high), EARLIEST, _LATEST), axis=0)


class _LogTimeIntegrand:
    """The integrand in the logarithm of time, t p(t) f(t). Its features lie between `least` and `greatest`."""

    def __init__(self, f: Integrand, part: Density | None, marks: Sequence[Reals], edges: np.ndarray) -> None:
        self.f, self.part, self.edges = f, part, edges
        true_ends = [np.where((end > _TINY) & (end < _HUGE), end, np.nan) for end in (edges[0], edges[-1])]
        self.least, self.greatest = _span(*marks, *true_ends)

    def is_remote(self, t: np.ndarray) -> np.ndarray:
        return (t > self.greatest * _REMOTE) | (t < self.least / _REMOTE)

    def times_weight(self, t: np.ndarray, values: np.ndarray) -> np.ndarray:
        weight = t if self.part is None else t * self.part.pdf(t)
        product = weight * values
        if not np.all(np.isfinite(product)):
            product = np.where((weight == 0) | (self.is_remote(t) & np.isnan(product)), 0.0, product)
        return product

    def fast(self, t: np.ndarray) -> np.ndarray:
        return self.times_weight(t, value_of(self.f(plain(t))))

    def careful(self, t: np.ndarray) -> np.ndarray:
        values = lift(self.f(lift(t)))
        return self.times_weight(t, np.where(values.is_zero(), 0.0, values.value))

    def probe_errors(self, left: np.ndarray, right: np.ndarray, is_costly: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return the integrand's relative error, and what plain floats lose by cancellation, from a few panels."""
        spots = slice(None, None, max(1, len(left) // _PROBES))
        left, right = left[spots], right[spots]
        t, width = np.sqrt(left) * np.sqrt(right), np.minimum(np.log(right / left), 1)
        bounded = lift(self.f(lift(t)))
        has_underflowed = (bounded.value == 0) & self.is_remote(t)  # where a power of t would magnify its tiny error
        bounded = chosen((bounded.is_zero() & is_costly) | has_underflowed, 0.0, bounded)
        exact = self.times_weight(t, bounded.value)
        size = np.sum(width * abs(exact), axis=0)

        def share(x: Reals) -> np.ndarray:
            return np.nan_to_num(np.sum(width * abs(x), axis=0) / size)

        return share(self.times_weight(t, bounded.error)), share(0.0 if is_costly else self.fast(t) - exact)


def _over_panels(integrand: _LogTimeIntegrand, is_open: np.ndarray | np.bool_, apart: _Scales | None = None) -> Approx:
    """Return the integral over all the panels, or with `apart` over each of them. One that `is_open` has no end."""
    edges, least, greatest = integrand.edges, integrand.least, integrand.greatest
    is_used = np.any(edges[1:] > edges[:-1], axis=tuple(range(1, edges.ndim)))
    if not is_used.any():
        return lift(np.zeros(edges.shape[1:]))
    left, right = edges[:-1][is_used], edges[1:][is_used]
    if is_costly := IS_COSTLY.get():
        is_far = is_open & (right >= edges[-1])
    else:
        is_far = (left >= greatest * _FAR * (1 - _FAR_SLACK)) | (right <= least / _FAR * (1 + _FAR_SLACK))

    noise, loss = integrand.probe_errors(left, right, is_costly)
    needs_care = is_costly or np.any(loss > _FULL_EFFORT.tolerance)
    reachable = np.minimum(noise / _BELOW_NOISE, _LOOSEST_TOLERANCE)
    effort = _COSTLY_EFFORT if is_costly else _FULL_EFFORT
    tolerance = np.maximum(effort.tolerance, reachable)
    sample = integrand.careful if needs_care else integrand.fast

    def negligible(sizes: np.ndarray) -> np.ndarray:
        return np.broadcast_to(tolerance * (apart(sizes) if apart else sizes.sum(axis=0)), sizes.shape)

    rule = partial(_rule_in_log_time, sample, effort.inset)
    most_cut = min(effort.most_cut, _MAX_SAMPLES / (PARTS * len(NODES) * left[0].size))
    panels, pieces = refine_panels(rule, left, right, negligible, effort.rounds, most_cut, _spaced_in_log_time)
    sums = PanelSums(*(add_by_owner(np.zeros(left.shape), panels.owner, x) for x in pieces))
    value = sums.value if np.any(sums.value.imag) else sums.value.real

    far_share = _far_share(sums, is_far)
    if integrand.part is not None:
        early, median, late = integrand.part.marks[1:4]
        noise = noise + _TIME_ROUNDING * median / (late - early)
    # If a power tail has a share q beyond the factor _FAR, then at most about q^2 lies beyond the range of floats.
    relative = is_costly * _COSTLY_CUT + noise + (0 if needs_care else loss) + _ROUNDING + far_share**2
    error = sums.error + sums.size * relative + (sums.size < _TINY) * _UNDERFLOWED
    return Approx(value, error) if apart else Approx(value.sum(axis=0), error.sum(axis=0))


def _rule_in_log_time(sample: Callable[[np.ndarray], np.ndarray], inset: float, panels: PanelEnds) -> PanelSums:
    _, left, right = panels
    width = np.log1p((right - left) / left)
    times = np.clip(left * np.exp(np.multiply.outer(NODES, width)), left * (1 + inset), right * (1 - inset))
    values = np.where(width > 0, sample(times), 0.0)
    value, size = (np.tensordot(WEIGHTS, x, 1) * width for x in (values, abs(values)))
    error, is_sliver = truncation(np.moveaxis(values, 0, -1)) * width, width < _SLIVER
    return PanelSums(value, size, np.where(is_sliver, _SLIVER_SAFETY, _SAFETY) * error, np.where(is_sliver, 0.0, error))


def _spaced_in_log_time(left: np.ndarray, right: np.ndarray, count: int) -> np.ndarray:
    """Return what `numpy.geomspace` does, but with the digits that a narrow panel needs."""
    shares = np.linspace(0, 1, count)[:-1]
    return np.array([*np.minimum(left * np.exp(np.multiply.outer(shares, np.log(right / left))), right), right])


def _far_share(sums: PanelSums, is_far: np.ndarray) -> np.ndarray:
    """Return the share of the integral that lies far out. Refuse one that does not converge, and note cancellation."""
    total, far = sums.size.sum(axis=0), np.sum(sums.size * is_far, axis=0)
    if np.any(np.isinf(total) | (far + sums.error.sum(axis=0) > _DIVERGENT_SHARE * total + _TINY)):
        limit = f" in {2 * _COSTLY_EFFORT.rounds} halvings, the limit for a measure in time" if IS_COSTLY.get() else ""
        raise Diverges(f"diverges, or converges too slowly to be found{limit}")
    if np.any(np.isnan(total)):
        raise Diverges("has an integrand with no value at some times")
    if np.any(abs(sums.value.sum(axis=0)) < _CANCELLED_SHARE * total):
        note(Method(QUADRATURE.name, absolute=_CANCELLED_AIM * float(np.min(total))))
    return np.nan_to_num(far / total)
