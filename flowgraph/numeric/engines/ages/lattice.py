"""Curves with kinks, from ever shorter ticks and Richardson's extrapolation.

Fixed times and the ends of the laws' ranges are multiples of a common step, and a curve has its kinks and jumps only at
multiples of that step. Time is cut into spans that divide it, and each span into n ticks (see `ticks`). Every lattice
then meets the kinks in the same way, so that

    r(n) = r + c_1 n^-p_1 + c_2 n^-p_2 + ...

The powers are 1, 2, 3, ..., and others between them if a law begins with a fractional power (Navot, "An extension of
the Euler-Maclaurin summation formula to functions with a branch singularity", 1961). The last few lattices give r. Its
error is taken from the results with one term less and with one lattice less, which is a heuristic. A fixed time that
would make the step too short is left out of it, and is spread over the ticks around it.

    times, a result  (times,)
"""

from collections.abc import Iterator, Mapping, Sequence
from fractions import Fraction
from functools import cache
from itertools import combinations
from math import ceil, factorial, floor, lcm, log2, prod
from typing import NamedTuple

import numpy as np

from flowgraph.numeric.arithmetic.approx import EPS, Approx
from flowgraph.numeric.arithmetic.extrapolation import richardson_rows
from flowgraph.numeric.arithmetic.times import common_step, exact_time
from flowgraph.numeric.engines.ages.augmented_states import AugmentedStates, Axis, has_one_speed
from flowgraph.numeric.engines.ages.chain import stopping_rule
from flowgraph.numeric.engines.ages.ticks import AxisNodes, Rounding, TickChain, follow_ticks
from flowgraph.numeric.engines.questions import Curve, Watch
from flowgraph.numeric.engines.states import StateSet
from flowgraph.numeric.laws.law import Density

# Ticks to a span. They grow slowly, since with two ages the work goes as their cube.
_DIVISIONS = (1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 20, 24, 32, 40, 48, 64, 80, 96, 128, 160, 192, 256)
_FEWEST_LATTICES, _MOST_TERMS = 4, 8
_SPANS_TO_HORIZON = 4  # at least
_AMPLE_LATTICES = 6  # with room for fewer, a longer step that misses some fixed times does better
_MOST_SHORTENING = 2  # of the spans, for which such a step still meets a fixed time
_STENCIL = 8  # ticks through which a polynomial goes, for a time between two of them
_NARROW = 0.4  # a law whose quartiles are closer than this share of its median acts much like a fixed time
_LONGEST_SPEED_PERIOD = 12  # a longer one would make the ticks too short

# Work is counted in nodes times ticks, each of which takes about 8 ns.
_MOST_WORK, _MOST_NODES = 5e8, 2e6  # for one lattice
_COSTLY_WORK = 5e7  # for the first estimate; the next few then take seconds
_TICK_OVERHEAD, _ASSEMBLY_TICKS = 1500, 100  # the nodes that a tick costs by itself, and the ticks that building P does

_LAST_CHANGE, _EARLIER_CHANGE = 2, 0.1  # the weights of the estimate, for the same reasons as in `refinement`
_BLUR_CHANGE = 10  # the extrapolation magnifies what a spread timer blurs
_ROUNDING_PER_TICK = 2 * EPS

# The power with which a law begins is read at this share of the way to its median.
_NEAR_START, _POWER_DIGITS = 1e-7, 2


class CurveQuestion(NamedTuple):
    """A curve to follow. With an `age`, it is the cdf of the first occurrence after that time."""

    curve: Curve
    states: StateSet = ()
    age: float | None = None


class _Plan(NamedTuple):
    span: Fraction  # the laws and the rates change little over it
    spans: int  # from the age to just beyond the last time
    spans_per_step: int
    roundings: tuple[Rounding, ...]
    works: list[float]  # of each lattice that is within the limits


def has_kinks(space: AugmentedStates) -> bool:
    """Return whether an age on a grid would have to move a kink, a jump or a steep front along."""
    axes = {axis for augmented in space.all for axis in augmented.axes}
    return any(axis.unsteady or _ends_sharply(axis) or any(_is_narrow(part) for _, part in axis.parts) for axis in axes)


def can_tick(space: AugmentedStates) -> bool:
    """Return whether each clock that recurs has one speed and a bounded hazard, as it fires at most once in a tick."""
    table = space.table
    parts = {pair for augmented in space.all for axis in augmented.axes for pair in axis.parts}
    return all(
        has_one_speed(table, clock) and _starting_power(part) >= 1
        for clock, part in parts
        if clock in table.recurring_clocks
    )


def _ends_sharply(axis: Axis) -> bool:
    return bool(axis.members) or any(part.breaks() for _, part in axis.parts)


def _is_narrow(part: Density) -> bool:
    return _width(part) < _NARROW * float(part.ppf(0.5))


class Lattices:
    """The curves of a `space` with nothing scheduled. `breaks` are its fixed times and range ends, at each speed."""

    def __init__(self, space: AugmentedStates, breaks: Sequence[float], fastest_rate: float) -> None:
        self._space, self._breaks = space, breaks
        axes = {axis for augmented in space.all for axis in augmented.axes}
        top_speeds = {axis: max(speeds.get(axis.unsteady, 1) for speeds in space.table.speeds) or 1 for axis in axes}
        widths = [_width(part) / top_speeds[axis] for axis in axes for _, part in axis.parts]
        self._widest_span = min(
            [*(width for width in widths if width > 0), 1 / fastest_rate if fastest_rate else np.inf]
        )
        starting_powers = {pair: _starting_power(pair[1]) for axis in axes for pair in axis.parts}
        self._powers = _error_powers(starting_powers, space.table.recurring_clocks)
        # A fixed clock whose speed varies can end between two ticks, or tie with another timer.
        is_uneven = any(axis.unsteady and axis.members for axis in axes)
        self._roundings = (Rounding.UP, Rounding.DOWN) if is_uneven else (Rounding.UP,)
        self._is_steady = not any(axis.unsteady for axis in axes)
        parts = [part for axis in axes for _, part in axis.parts]
        self._range_ends = {exact_time(float(time)) for part in parts for time in part.breaks()}
        self._period = lcm(*(_speed_period(space, axis.unsteady) for axis in axes if _ends_sharply(axis)))
        self._path = cache(self._make_path)

    def estimates(self, question: CurveQuestion, times: np.ndarray) -> Iterator[tuple[float, Approx]]:
        """Yield the work and the result of each lattice from the fourth on, within the limits of memory and work."""
        age, plan = exact_time(question.age or 0.0), self._best_plan(question, times)
        if len(plan.works) < _FEWEST_LATTICES:
            return
        places = [exact_time(time) / plan.span for time in times]
        results: dict[Rounding, list[np.ndarray]] = {rounding: [] for rounding in plan.roundings}
        for count, (n, work) in enumerate(zip(_DIVISIONS, plan.works), 1):
            tick, ticks = plan.span / (n * self._period), plan.spans * n * self._period
            for rounding, found in results.items():
                path = self._path(question, tick, ticks, rounding)[: -1 : self._period]
                value, slope = _between_ticks(path, plan.spans_per_step * n, [place * n for place in places])
                found.append(slope / float(plan.span / n) if question.curve is Curve.PDF else value)
            if count >= _FEWEST_LATTICES:
                noise = _ROUNDING_PER_TICK * float(age / tick + ticks)
                yield work, self._limit_of_roundings(results, noise)

    def is_costly(self, question: CurveQuestion, times: np.ndarray) -> bool:
        """Return whether even the first estimate takes long, as where the fixed times are short beside the laws."""
        works = self._best_plan(question, times).works
        return len(works) >= _FEWEST_LATTICES and works[_FEWEST_LATTICES - 1] > _COSTLY_WORK

    def _best_plan(self, question: CurveQuestion, times: np.ndarray) -> _Plan:
        age, last = exact_time(question.age or 0.0), exact_time(times.max())
        plan = self._plan(age, last, meets_timers=True)
        if len(plan.works) < _AMPLE_LATTICES and self._is_steady:
            plan = max(plan, self._plan(age, last, meets_timers=False), key=lambda plan: len(plan.works))
        return plan

    def _limit_of_roundings(self, results: Mapping[Rounding, list[np.ndarray]], noise: float) -> Approx:
        """Return the limit for the first rounding, with an error that covers what a second one changes."""
        first, *others = results.values()
        limit = self._limit(np.array(first), noise)
        if Rounding.DOWN in results:
            return limit.widened(_LAST_CHANGE * abs(self._limit(np.array(*others), noise).value - limit.value))
        # Both spreads have the same low moments, so they differ on the same lattice only where they blur something.
        return limit.widened(sum(_BLUR_CHANGE * abs(other[-1] - first[-1]) for other in others))

    def _plan(self, age: Fraction, last: Fraction, *, meets_timers: bool) -> _Plan:
        """Return the spans and their work. Without `meets_timers`, they miss fixed times that would shorten them."""
        horizon = float(age + last)
        widest = Fraction(min(self._widest_span, horizon / _SPANS_TO_HORIZON))
        in_reach = [exact_time(time) for time in self._breaks if time <= horizon + widest]
        step = common_step([age, *(time for time in in_reach if meets_timers or time in self._range_ends)])
        for time in in_reach:
            if (finer := common_step([step, time])) * _MOST_SHORTENING >= min(step or widest, widest):
                step = finer
        step = step or Fraction(2) ** (floor(log2(horizon)) + 1)
        spans_per_step = ceil(step / widest)
        span = step / spans_per_step
        spans = floor(last / span) + 1
        counts = [n * self._period for n in _DIVISIONS]
        roundings = self._roundings if meets_timers else (Rounding.SPREAD, Rounding.SPREAD_WIDELY)
        works = [len(roundings) * self._work(span / n, int(age / span + spans) * n) for n in counts]
        return _Plan(span, spans, min(spans_per_step, spans), roundings, [work for work in works if work <= _MOST_WORK])

    def _work(self, tick: Fraction, ticks: int) -> float:
        nodes = AxisNodes(self._space, tick, ticks, Rounding.UP)
        size = sum(prod(map(nodes.count, augmented.axes)) for augmented in self._space.all)
        if size > _MOST_NODES or ticks > _MOST_WORK:
            return np.inf
        return (size + _TICK_OVERHEAD) * (ticks + _ASSEMBLY_TICKS)

    def _make_path(self, question: CurveQuestion, tick: Fraction, ticks: int, rounding: Rounding) -> np.ndarray:
        """Return the curve at each tick, or for a density its integral."""
        curve, waiting = question.curve, int(exact_time(question.age or 0.0) / tick)
        chain = TickChain(self._space, AxisNodes(self._space, tick, waiting + ticks, rounding))
        survives, scores = stopping_rule(stop=curve.watch is Watch.FIRST)
        if question.age is None:
            mass, at_once = chain.initial_mass(survives), sum(s.weight * scores(s.hits) for s in self._space.first)
        else:
            mass, at_once = chain.initial_mass(), 0.0
            mass = follow_ticks(chain.tick(lambda hits: 1, lambda hits: 0), mass, np.zeros(chain.size), waiting)[1]
        one_tick = chain.tick(survives, scores)
        if curve is Curve.SURVIVAL:
            return follow_ticks(one_tick, mass, np.ones(chain.size), ticks)[0]
        if curve.watch is not Watch.INSIDE:
            return np.cumsum(np.append(at_once, follow_ticks(one_tick, mass, one_tick.scores, ticks - 1)[0]))
        weights = chain.by_node(self._space.table.states.weights(question.states))
        path = follow_ticks(one_tick, mass, 1 - weights if curve is Curve.OUTSIDE else weights, ticks)[0]
        return np.cumsum(np.append(0, path[:-1])) * float(tick) if curve is Curve.TIME_INSIDE else path

    def _limit(self, results: np.ndarray, noise: float) -> Approx:
        """Return, at each time, the best of the extrapolations with one term, two terms and so on."""
        divisions = _DIVISIONS[: len(results)]
        ticks = [1 / n for n in divisions]
        *_, earliest, earlier, last = richardson_rows(results, ticks, self._powers)
        *_, weights = richardson_rows(np.eye(len(ticks)), ticks, self._powers)  # of each result in the last row
        values, errors = last[1 : len(earlier)], []
        for terms, value in enumerate(values, 1):
            change = np.maximum(abs(value - earlier[terms]), abs(value - last[terms - 1]))
            earlier_change = abs(earlier[terms] - earliest[min(terms, len(earliest) - 1)])
            rounding = abs(weights[terms]).sum() * noise * abs(value)
            errors.append(_LAST_CHANGE * change + _EARLIER_CHANGE * earlier_change + rounding)
        best = np.argmin(errors, axis=0)
        # A way of more arrows than a span has ticks does not show yet. It can be missed only if nothing else changes.
        is_still = np.ptp(results, axis=0) <= noise * abs(results[-1])
        return Approx(np.choose(best, values), np.choose(best, errors) + is_still * (1 / factorial(divisions[-1] + 1)))


def _between_ticks(path: np.ndarray, step: int, places: list[Fraction]) -> tuple[np.ndarray, np.ndarray]:
    """Return the path and its slope at these numbers of ticks.

    Each polynomial goes through ticks of one common step only, and leaves out its end, where the path may jump.
    """
    starts = np.array([place // step * step for place in places])
    ends, at = np.minimum(starts + step, len(path)), np.array(places, float)
    points = np.minimum(ends - starts, _STENCIL)
    first = np.clip(np.floor(at).astype(int) - (points - 1) // 2, starts, ends - points)
    differences = path.take(first[:, None] + np.arange(_STENCIL), mode="clip")
    # Newton's forward formula is the sum of the k-th differences times the binomial coefficients C(x, k).
    x, binomial, binomial_slope = at - first, np.ones(len(at)), np.zeros(len(at))
    value, slope = np.zeros(len(at)), np.zeros(len(at))
    for k in range(_STENCIL):
        difference = differences[:, 0] * (k < points)
        value, slope = value + difference * binomial, slope + difference * binomial_slope
        binomial, binomial_slope = binomial * (x - k) / (k + 1), (binomial_slope * (x - k) + binomial) / (k + 1)
        differences = np.diff(differences, axis=1)
    return value, slope


def _speed_period(space: AugmentedStates, clock: str) -> int:
    """Return the period, in ticks, of the ripple that a clock's changes of speed put on a path.

    To do the work w in the time t, at the speeds a and b, it must spend (w - b t) / (a - b) at the first. The path is
    read only where that is a whole number of ticks.
    """
    speeds = sorted({exact_time(speed) for speed in space.table.speeds_of.get(clock, ())})
    period = lcm(*(int((faster - slower) / common_step(speeds)) for slower, faster in combinations(speeds, 2)))
    return period if period <= _LONGEST_SPEED_PERIOD else 1


def _width(part: Density) -> float:
    """Return the distance between the quartiles, or from the start of the support to the median if that is less."""
    lower, median, upper = part.ppf(np.array([0.25, 0.5, 0.75]))
    return float(min(upper - lower, median - part.low))


def _starting_power(part: Density) -> float:
    """Return the a for which the distribution function begins like x^a. One that is flatter than any gives inf."""
    near = _NEAR_START * float(part.ppf(0.5) - part.low)
    early, later = float(part.cdf(part.low + near)), float(part.cdf(part.low + 2 * near))
    power = round(log2(later / early), _POWER_DIGITS) if later > early > 0 else 0
    return power or np.inf


def _error_powers(starting_powers: Mapping[tuple[str, Density], float], recurring: Sequence[str]) -> tuple[float, ...]:
    """Return the first powers of the tick in the error. Two clocks can also run out within their first tick."""
    fractional = [power for power in starting_powers.values() if power < _MOST_TERMS and power % 1]
    pairs = combinations(starting_powers.items(), 2)
    races = [a + b for ((one, _), a), ((other, _), b) in pairs if one != other and a + b < _MOST_TERMS]
    races += [2 * power for (clock, _), power in starting_powers.items() if clock in recurring and power < _MOST_TERMS]
    leading = {1.0, *(1 + k * power for power in fractional for k in (1, 2)), *races}
    powers = {round(power + k, _POWER_DIGITS) for power in leading for k in range(_MOST_TERMS)}
    return tuple(sorted(powers)[:_MOST_TERMS])
