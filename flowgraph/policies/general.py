"""Flehinger's general model: each result is worked out on finer grids until it settles.

The grids have the steps h = period/2^k, so that each meets every fixed time. Between nodes, a value comes from Newton's
divided differences, on nodes that no fixed time separates. Across grids, Richardson's extrapolation removes the error
in h^2, and the epsilon algorithm any other powers (P. Wynn, "On a device for computing the e_m(S_n) transformation",
1956). The error that is stated is

    change of the extrapolated limit + error of interpolation + allowance for unresolved peaks + noise of A and B

It is a heuristic estimate, not a bound. Times may have any shapes that broadcast, and results have that shape.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import count
from typing import Never

import numpy as np
from numpy.typing import ArrayLike

from flowgraph.errors import LimitError, UsageError
from flowgraph.numeric.arithmetic.extrapolation import halving_limits
from flowgraph.policies.cycle import (
    MOST_CELLS,
    PreventiveCycle,
    TooMuchWork,
    counts,
    dispersion,
    limiting_reliability,
    rate,
    reliabilities,
)
from flowgraph.policies.removal import NOISE, Array, Removal, RemovalFunction, common_period
from flowgraph.results import Result

_METHOD = "Flehinger's equations on a grid, extrapolated in the step"
_SMALLEST = 1e-4  # of a result's unit; below it the tolerance is absolute
_TOLERANCE = 1e-5  # relative; a hundred times the noise that A and B may have
_ARRAY_EVALUATIONS, _SCALAR_EVALUATIONS = 10**7, 10**6  # on one grid; either takes seconds

Reading = Callable[[PreventiveCycle], tuple[float, float]]  # a value on one grid, and the error of interpolating it
Settled = tuple[float, float, bool]  # the limit, its error, and whether that meets the tolerance

_STENCIL_MARGIN = 14  # cells beyond the horizon: two stencils reach past it, one in the age and one in t
_SHORTEST_SCALE = 2.0**-60  # where the search for the median life begins; below it in any usual unit of time
_FEWEST_GRIDS = 4  # fewer may agree by chance
_INTERPOLATION_FALL = 8  # the most that an error of interpolation is believed to fall on one halving
_ERROR_FLOOR = 1e-10  # of a result's unit; covers the probabilities that the cycle drops as negligible
_BUDGETS_KEPT = 1.5  # grids are kept for later questions up to this many budgets of work, which bounds the memory
_NEXT_GRID_COST = 2.5  # a halved step takes 2 to 4 times the work, so a grid that would fail is seldom begun
_INNER_ERROR_GROWTH = 2  # about how much the outer interpolation can magnify the errors of the inner ones

_STENCIL = 6  # nodes; the error of interpolation then falls much faster than that of the grid
_ON_NODE = 1e-13  # relative; the rounding of a time divided by the step

# The errors are heuristics, since the order of convergence is not known beforehand.
_TERMS_SAFETY = 2  # on the last two terms of Newton's series, which stand for all the rest
_STEEP_START_SAFETY = 4  # further, in the first cell of a period
_TAIL_OF_CHANGES = 3  # times the last change: the sum of all that follow, if each is 3/4 of the one before
_FAST_FALL = 6  # changes that fall by this twice in a row fall faster than h^2, which gives 4
_TRUSTED_FALL = 5  # what is then believed of that fall
_FARTHEST_LIMIT = 2  # in last changes of the plain values; a limit that lies further off is not believed


class GeneralPolicy:
    """The measures of one component position. Times may be arrays. Make one with `general_policy`."""

    def __init__(self, removal: Removal, fixed_times: list[float], tolerance: float, budget: int) -> None:
        self._removal, self._tolerance, self._budget = removal, tolerance, budget
        self._scale, _ = removal.reach(0.0, _SHORTEST_SCALE)
        self.period = common_period(removal, self._scale, fixed_times)
        """The longest time of which all fixed times are multiples, or None if there are none."""
        self._failures_regenerate = removal.depends_on_age_alone(self._scale)
        self._cycles: dict[float, PreventiveCycle] = {}

    def __repr__(self) -> str:
        times = f"fixed times at multiples of {self.period:.12g}" if self.period else "no fixed times"
        return f"<Flehinger's general model, {times}>"

    def failures(self, t: ArrayLike) -> Result:
        """Return Uf(t), the expected number of failures in (0, t]."""
        return self._counts(t, of_failures=True)

    def preventive_removals(self, t: ArrayLike) -> Result:
        """Return Up(t), the expected number of preventive removals in (0, t]."""
        return self._counts(t, of_failures=False)

    def reliability(self, t: ArrayLike, age: ArrayLike = 0.0) -> Result:
        """Return R(t; age), the probability of no failure in (age, age + t].

        An infinite age gives the long-run average over the start of the interval, so over the phase of any period.
        """

        def at(t: float, age: float) -> Settled:
            value, error, is_accurate = self._settle(partial(_read_reliability, t=t, age=age), age + t, t)
            return min(max(value, 0.0), 1.0), error, is_accurate

        return _each(at, _times("t", t), _times("age", age, may_be_infinite=True))

    def failure_rate(self) -> Result:
        """Return the failures per unit time in the long run."""
        return self._long_run(partial(rate, of_failures=True))

    def preventive_rate(self) -> Result:
        """Return the preventive removals per unit time in the long run."""
        return self._long_run(partial(rate, of_failures=False))

    def failure_dispersion(self) -> Result:
        """Return the variance of the number of failures per unit time in the long run."""
        return self._long_run(partial(dispersion, of_failures=True))

    def preventive_dispersion(self) -> Result:
        """Return the variance of the number of preventive removals per unit time in the long run."""
        return self._long_run(partial(dispersion, of_failures=False))

    def _long_run(self, measure: Callable[[PreventiveCycle], float]) -> Result:
        value, error, is_accurate = self._settle(lambda cycle: (measure(cycle), 0.0), math.inf, 0.0, 1 / self._scale)
        return Result(max(value, 0.0), error, _METHOD, is_accurate)

    def _counts(self, t: ArrayLike, *, of_failures: bool) -> Result:
        curve = cache(partial(counts, of_failures=of_failures))

        def read(cycle: PreventiveCycle, t: float) -> tuple[float, float]:
            stencil = _Stencil.around(t, cycle)
            size = 2 ** max(stencil.nodes).bit_length()  # rounded up, so that the times of a curve share it
            return stencil.read(curve(cycle, size)[stencil.nodes])

        def at(t: float) -> Settled:
            value, error, is_accurate = self._settle(partial(read, t=t), t, t) if t else (0.0, 0.0, True)
            return max(value, 0.0), error, is_accurate

        return _each(at, _times("t", t))

    def _settle(self, read: Reading, horizon: float, t: float, unit: float = 1.0) -> Settled:
        """Return the limit of a measure of an interval of length t, which needs the cycle up to the horizon."""
        values: list[float] = []
        value, error, interpolation_before = math.nan, math.inf, math.inf
        for cycle in self._grids(horizon, t):
            latest, interpolation = read(cycle)
            values.append(latest)
            limit, change = _limit_of_grids(values)
            size = abs(limit) + _SMALLEST * unit
            # A peak within one cell may be rounded alike on several grids, so that its error does not show.
            hidden = cycle.unresolved * cycle.step / self._scale * (size + unit)
            between_nodes = max(interpolation, interpolation_before / _INTERPOLATION_FALL)
            bound = change + between_nodes + hidden + NOISE * size + _ERROR_FLOOR * unit
            interpolation_before = interpolation
            if bound < error or abs(limit - value) > error:
                value, error = limit, float(bound)
            if len(values) >= _FEWEST_GRIDS and error <= self._tolerance * size:
                return value, error, True
        if error < math.inf:
            return value, error, False
        raise LimitError(
            f"{'the long run' if horizon == math.inf else f'the time {horizon:g}'} is out of reach with "
            f"{self._budget:,} evaluations of A and B on a grid",
            hint="the time is very long, preventive removals are very rare (Flehinger's assumption 9c), or "
            "the fixed times have a very short common step; raise max_evaluations, or state the policy with clocks",
        )

    def _grids(self, horizon: float, t: float) -> Iterator[PreventiveCycle]:
        """Yield the cycle on grids of half the step each time, as far as the budget goes."""
        whole = self.period or self._scale
        coarsest = min(self._scale, horizon or math.inf) / 2
        for level in count(max(0, math.ceil(math.log2(whole / coarsest)))):
            step = whole / 2**level
            if (horizon if 0 < horizon < math.inf else t + self._scale) / step > MOST_CELLS:
                return
            cells = math.ceil(min(horizon / step + _STENCIL_MARGIN, MOST_CELLS))
            cycle = self._cycles.get(step)
            if cycle is None or not (cycle.is_complete or cycle.horizon >= cells):
                if sum(kept.work for kept in self._cycles.values()) > _BUDGETS_KEPT * self._budget:
                    self._cycles.clear()
                per_period = 2**level if self.period else 0
                try:
                    cycle = PreventiveCycle(
                        self._removal, step, per_period, cells, self._budget, ends_at_failure=self._failures_regenerate
                    )
                except TooMuchWork:
                    return
                self._cycles[step] = cycle
            if horizon == math.inf and not cycle.is_complete:
                return
            yield cycle
            if cycle.work > self._budget / _NEXT_GRID_COST and (cycle.horizon <= 2 * cells or horizon == math.inf):
                return


def _read_reliability(cycle: PreventiveCycle, t: float, age: float) -> tuple[float, float]:
    """Return R(t; age) from the nodes of one grid, and the error of interpolating it."""
    if age == math.inf:
        stencil = _Stencil.around(t, cycle)
        return stencil.read(limiting_reliability(cycle, max(stencil.nodes) + 1)[stencil.nodes])

    # R has a break wherever x, t or x + t is a fixed time. Interpolating in the two nearest to one avoids all three.
    times, period = (age, t, age + t), cycle.per_period * cycle.step
    farthest = np.argmax([abs(math.remainder(time, period)) if period else time for time in times])
    outer, inner = (_Stencil.around(time, cycle) for axis, time in enumerate(times) if axis != farthest)
    i, j = np.meshgrid(outer.nodes, inner.nodes, indexing="ij")
    ages, lengths = np.maximum([(j - i, i), (i, j - i), (i, j)][farthest], 0)
    distinct, rows = np.unique(ages, return_inverse=True)
    table = reliabilities(cycle, distinct.tolist(), int(lengths.max()) + 1)[rows.reshape(i.shape), lengths]
    values, errors = np.transpose([inner.read(row) for row in table])
    value, error = outer.read(values)
    return value, error + _INNER_ERROR_GROWTH * errors.max()


def _each(estimate: Callable[..., Settled], *times: Array) -> Result:
    """Return the estimates at each point of the times, broadcast together."""
    try:
        points = np.stack(np.broadcast_arrays(*times), axis=-1)
    except ValueError:
        raise UsageError(f"t and age have shapes {times[0].shape} and {times[1].shape}, which do not fit") from None
    flat = points.reshape(-1, len(times))
    found = np.empty((len(flat), 3))
    for index in np.argsort(-flat.sum(axis=1)):  # the grids of the latest time serve the others
        found[index] = estimate(*flat[index].tolist())
    value, error = (part.reshape(points.shape[:-1]) if points.ndim > 1 else part.item() for part in found.T[:2])
    return Result(value, error, _METHOD, bool(found[:, 2].all()))


def _times(name: str, given: ArrayLike, *, may_be_infinite: bool = False) -> Array:
    try:
        times = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        raise UsageError(f"{name} must be a time or an array of times, not {given!r:.60}") from None
    if (wrong := times[~((times >= 0) & (may_be_infinite | np.isfinite(times)))]).size:
        raise UsageError(f"{name} must be {'' if may_be_infinite else 'finite and '}at least 0, not {wrong[0]:g}")
    return times


def general_policy(
    A: RemovalFunction,
    B: RemovalFunction,
    /,
    *,
    fixed_times: ArrayLike = (),
    tolerance: float = _TOLERANCE,
    max_evaluations: float | None = None,
    **unknown: Never,
) -> GeneralPolicy:
    """Return the measures of a position whose components are removed preventively by A and after failure by B.

    A(x, y) and B(x, y) are the probabilities of that removal by x for a component that entered at y < x, both counted
    from the last preventive removal. docs/policies.md describes the options.

    >>> worn = lambda x, y: 1 - math.exp(-0.1 * min(x - y, 5))
    >>> policy = general_policy(lambda x, y: (x - y >= 5) * math.exp(-0.5), worn)
    >>> policy.period, round(policy.failures(12).value, 5)
    (5.0, 1.2)
    """
    removal = Removal(A, B)
    most_evaluations = _ARRAY_EVALUATIONS if removal.is_vectorised else _SCALAR_EVALUATIONS
    budget = most_evaluations if max_evaluations is None else max_evaluations
    if unknown:
        hint = "the options are fixed_times, tolerance, max_evaluations"
        raise UsageError(f"unknown option '{min(unknown)}'", hint=hint)
    if not (isinstance(tolerance, float) and 2 * NOISE <= tolerance < 1):
        raise UsageError(f"tolerance must be at least {2 * NOISE:g} and below 1, not {tolerance!r}")
    if not (isinstance(budget, int | float) and 1 <= budget < math.inf):
        raise UsageError(f"max_evaluations must be a positive number, not {budget!r}")
    named = [time for time in _times("fixed_times", fixed_times).ravel().tolist() if time]
    return GeneralPolicy(removal, named, tolerance, int(budget))


@dataclass(frozen=True)
class _Stencil:
    """Nodes near a time with no fixed time among them, so that what is smooth there can be interpolated."""

    nodes: list[int]  # the nearest first
    position: float  # in steps
    is_beside_start: bool = False  # of a period, where a density may be infinite

    @classmethod
    def around(cls, time: float, cycle: PreventiveCycle) -> "_Stencil":
        position, per_period = time / cycle.step, cycle.per_period
        if abs(position - round(position)) <= _ON_NODE * position:
            return cls([round(position)], round(position))
        cell = math.floor(position)
        start = cell - cell % per_period if per_period else 0
        stop = start + per_period if per_period else cell + _STENCIL
        first = max(start, min(cell - _STENCIL // 2 + 1, stop - _STENCIL))
        nodes = sorted(range(first, min(first + _STENCIL, stop)), key=lambda node: abs(node - position))
        return cls(nodes, position, cell == start)

    def read(self, values: Array) -> tuple[float, float]:
        """Return the interpolated value, and its error judged by the last terms of Newton's series."""
        if self.position in self.nodes:
            return float(values[0]), 0.0
        nodes, differences, factor, terms = np.array(self.nodes), values, 1.0, []
        for order, node in enumerate(self.nodes, 1):
            terms.append(factor * differences[0])
            differences = np.diff(differences) / (nodes[order:] - nodes[:-order])
            factor *= self.position - node
        error = _TERMS_SAFETY * np.abs(terms[-2:]).sum() if len(terms) > 2 else math.inf
        if self.is_beside_start and len(terms) > 2:
            # A power below 1 rises more steeply than any polynomial, and the terms shrink with the distance.
            error *= _STEEP_START_SAFETY / (self.position % 1)
        return float(sum(terms)), float(error)


def _limit_of_grids(values: Sequence[float]) -> tuple[float, float]:
    """Return the limit of values whose step halves each time, and its error.

    The error of smooth laws goes as the square of the step. An infinite density adds powers that are not known,
    which Wynn's epsilon algorithm removes. The sequence that has settled best gives the answer.
    """
    plain = np.array(values)
    squares_removed = halving_limits(plain, powers=[2])
    sequences = [plain, squares_removed, *_epsilon_columns(plain), *_epsilon_columns(squares_removed)]
    best = values[-1], math.inf
    for sequence in sequences:
        if len(sequence) >= 3 and np.isfinite(sequence[-3:]).all():
            *earliest, earlier, last = np.abs(np.diff(sequence[-4:]))
            # One small change may be luck, so the one before it counts too, unless the fall has been steady.
            is_falling_fast = bool(earliest) and earlier < earliest[0] / _FAST_FALL and last < earlier / _FAST_FALL
            error = max(_TAIL_OF_CHANGES * last, earlier / _TRUSTED_FALL if is_falling_fast else earlier)
            # The epsilon algorithm also settles on a sequence that has not begun to converge, but far from it.
            is_near = abs(sequence[-1] - plain[-1]) <= _FARTHEST_LIMIT * abs(plain[-1] - plain[-2])
            if is_near and error < best[1]:
                best = float(sequence[-1]), float(error)
    return best


def _epsilon_columns(sequence: Array) -> list[Array]:
    """Return the even columns of Wynn's table, which are the accelerated sequences."""
    columns = [np.zeros(len(sequence) + 1), sequence]
    with np.errstate(all="ignore"):
        while len(columns[-1]) > 1:
            columns.append(columns[-2][1:-1] + 1 / np.diff(columns[-1]))
    return columns[3::2]
