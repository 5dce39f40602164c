"""The first panels on which a subordinated chain is integrated: edges 0 = t_0 < t_1 < ..., of shape (panels + 1,).

An edge lies at each break, which is a fixed time or an end of a density's range, so the coefficients are smooth on
every panel. The other edges are a heuristic: the laws' quantiles, and geometric rows after 0 and after each break,
which resolve a singular density or a fast transient. `cycles` halves all panels until the kernel settles. For geometric
meshes with this scheme, see Schötzau and Schwab, "Time discretization of parabolic problems by the hp-version of the
discontinuous Galerkin finite element method" (2000).

How long a cycle lasts in which a clock recurs, that is, holds its age when it runs out.

The clock's survival then says nothing of the cycle's end. So the subordinated chain is followed once, with steps that
adapt, until the chance that the cycle still lasts is negligible. The steps become edges of the mesh.
"""

from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from scipy import special

from flowgraph.numeric.arithmetic.approx import EPS
from flowgraph.numeric.arithmetic.times import exact_time
from flowgraph.numeric.engines.regenerative.stepping import (
    ROUNDED_UP,
    Firings,
    GalerkinStepper,
    RunningClock,
    fixed_times_of,
)
from flowgraph.numeric.engines.regenerative.subordinated import ClockFactors, SubordinatedChain
from flowgraph.numeric.laws.law import Density, Distribution
from flowgraph.numeric.laws.panels import fitted, panel_rule
from flowgraph.numeric.status import NumericError

LEAST_CHANCE = 1e-60  # a law is followed until its survival is this small, which serves even very rare failures
DEEPEST_CHANCE = 1e-290  # or to this, near the end of floats, where a way out of the cycle is rarer still
_LONGEST_EXTENSION = 1e6  # of a law's last time, which keeps a heavy tail from going on for hundreds of decades
_NEGLIGIBLE_START = 1e-18  # the mass of a density that may lie unresolved in the first panel: less than rounding

# Quantiles, as scores of the normal law: down to about rounding, and up to about the least chance.
_LOW_SCORES, _HIGH_SCORES = np.arange(0.0, 9, 1.5), np.arange(1.0, 17, 1.5)

# Edges double from well below the shortest time scale. Below that there is little mass, and they may be sparser.
_BELOW_SCALES, _MAIN_RATIO = 2.0**-10, 2.0
_DEEP_SPAN, _DEEP_RATIO = 2.0**-30, 4.0
_LEAST_EDGE = 1e-290  # halving such a panel does not underflow
_SINGULAR_WIDTH, _BREAK_RATIO = 1e-11, 3.0  # after a break; the relative width still holds distinct nodes
_SAME_EDGE = 1e-12  # relative: an edge this close to a break is dropped

_STEEPEST_FALL = np.exp(-7.0)  # of the chance across one step; the panels' polynomials follow that to rounding
_HAZARD_GROWTH, _FEW_FIRINGS = 4.0, 0.1  # a hazard may grow by this factor in a step, unless so few firings come of it
_FIRST_STEP = 1 / 8  # of the shortest median
_NARROWEST = 1e-12  # relative; a narrower step has no distinct nodes
_MOST_TRIALS = 1200  # enough for a chance that falls to the end of floats
_LARGEST_LEFT = 1e-9  # of the chance that a cycle outlasts what can be followed
_BESIDE = 8 * EPS  # relative; a law is read this far from an edge, at which it may jump


class CycleCourse(NamedTuple):
    """What following a cycle has shown: edges that suit it, a time by which it is all but over, and the chance left."""

    edges: Sequence[float] = ()
    end: float = np.inf
    chance: float = 1.0


def sure_end(chain: SubordinatedChain, least: float, cutoff: float) -> float:
    """Return the time by which, in each state, a clock that does not recur has a survival below `least`."""
    ends = {name: _last_time(chain.laws[name], least) for name in set().union(*chain.speeds) - chain.recurring}
    own = (min(ends.get(name, np.inf) / speed for name, speed in speeds.items()) for speeds in chain.speeds)
    return min(max(own), cutoff)


class CycleMesh:
    """`where` names a state for messages. The mesh ends where the survival is `least`, or at the `cutoff`."""

    def __init__(self, chain: SubordinatedChain, where: str, least: float, cutoff: float, course: CycleCourse) -> None:
        clocks = {clock for speeds in chain.speeds for clock in speeds.items()}
        horizon = min(sure_end(chain, least, cutoff), course.end)
        if not np.isfinite(horizon):
            raise NumericError(f"from {where}, the clocks may never run out; model that as a state of its own")
        tails = {(name, speed): float(chain.laws[name].tail(speed * horizon * ROUNDED_UP)) for name, speed in clocks}
        tails |= {clock: 1.0 for clock in clocks if clock[0] in chain.recurring}
        # A bound on the chance that the cycle outlasts the mesh
        outlasting = max(min(tails[clock] for clock in speeds.items()) for speeds in chain.speeds)
        self.cut_chance = max(least, min(outlasting, course.chance))
        self.fixed_times = fixed_times_of(chain, clocks, horizon)
        densities = [(part, speed) for name, speed in clocks for _, part in chain.laws[name].parts]
        range_ends = [float(time) / speed for part, speed in densities for time in part.breaks()]
        breaks = {float(exact_time(time)) for time in range_ends if time <= horizon * ROUNDED_UP}
        breaks.update(map(float, self.fixed_times))
        self.breaks = sorted(breaks - {0.0})
        # Whether the mesh ends in a law's tail, before the cycle is sure to be over
        self.is_cut_short = horizon not in breaks and float(exact_time(horizon)) not in breaks
        required = np.array(sorted(breaks | ({0.0, horizon} if self.is_cut_short else {0.0})))
        rate = _rate_bound(chain)
        self.edges = required if required[-1] == 0 else _filled(required, horizon, densities, rate, course.edges)


def _rate_bound(chain: SubordinatedChain) -> float:
    """Return a bound on the total rate out of any state."""
    return max((arrow.weight for arrow in chain.arrows if not arrow.clock), default=0.0) * len(chain.arrows)


def _filled(
    required: np.ndarray, horizon: float, densities: list[tuple[Density, float]], rate: float, steps: Sequence[float]
) -> np.ndarray:
    """Return the required edges, and more between them, among which are the `steps`."""
    marks = [times / speed for part, speed in densities for times in _landmarks(part)]
    marks += [np.array(steps), *_graded_from_zero(required, horizon, densities, rate)]
    maybe_singular = {float(time) / speed for part, speed in densities if not part.is_flat for time in part.breaks()}
    for edge in required[1:].tolist():
        transient = min(edge, 1 / rate) if rate else edge
        first = edge * _SINGULAR_WIDTH if edge in maybe_singular else transient
        marks.append(edge + _geometric(first, edge, _BREAK_RATIO))
    extra = np.unique(np.concatenate(marks))
    is_apart = abs(extra[:, None] - required).min(axis=1) > _SAME_EDGE * extra
    return np.unique(np.concatenate([required, extra[(extra > 0) & (extra < required[-1]) & is_apart]]))


def _landmarks(part: Density) -> list[np.ndarray]:
    """Return times that follow the shape of a density."""
    marks = []
    if part.may_kink:
        marks.append(fitted(part.pdf, part.low, min(part.high, part.marks[4]), part.marks).edges)
    if not part.is_flat:
        marks += [part.ppf(special.ndtr(-_LOW_SCORES)), part.isf(special.ndtr(-_HIGH_SCORES))]
    return marks


def _graded_from_zero(
    required: np.ndarray, horizon: float, densities: list[tuple[Density, float]], rate: float
) -> list[np.ndarray]:
    """Return geometric rows of edges, from where no density has any mass yet up to the last edge."""
    last = required[-1]
    medians = [float(part.ppf(0.5)) / speed for part, speed in densities]
    onset = 1.0  # the least ratio of the time at which a density's mass begins to its median
    for (part, speed), median in zip(densities, medians):
        if not part.is_flat:
            onset = min(onset, float(part.ppf(_NEGLIGIBLE_START)) / speed / median)
    scales = horizon, *medians, *required, 1 / rate if rate else last
    least = min(time for time in scales if time > 0) * _BELOW_SCALES
    deepest = max(min(least * _DEEP_SPAN, min([horizon, *medians]) * onset), _LEAST_EDGE)
    return [_geometric(deepest, least, _DEEP_RATIO), _geometric(least, last, _MAIN_RATIO)]


def _last_time(law: Distribution, least: float) -> float:
    ends = [min(part.high, part.isf(least), _LONGEST_EXTENSION * part.isf(LEAST_CHANCE)) for _, part in law.parts]
    return float(max([*(time.value for _, time in law.atoms), *ends]))


def _geometric(first: float, last: float, ratio: float) -> np.ndarray:
    return first * ratio ** np.arange(max(0, np.ceil((np.log(last) - np.log(first)) / np.log(ratio))))


def course_of(chain: SubordinatedChain, origins: Sequence[int], where: str, least: float, cutoff: float) -> CycleCourse:
    """Follow the cycles from these unknowns until their chance is below `least`, or other clocks have ended them."""
    limit = sure_end(chain, least, cutoff)
    clocks = {clock for speeds in chain.speeds for clock in speeds.items()}
    fixed_times = fixed_times_of(chain, clocks, min(limit, np.finfo(float).max / 2))
    parts = [(part, speed) for name, speed in clocks for _, part in chain.laws[name].parts]
    stops = {limit, *map(float, fixed_times), *(float(time) / speed for part, speed in parts for time in part.breaks())}
    medians = [float(part.ppf(0.5)) / speed for part, speed in parts]
    width = _FIRST_STEP * min(time for time in (*medians, *stops) if time > 0)

    march = _March(chain, origins, fixed_times)
    for _ in range(_MOST_TRIALS):
        now = march.edges[-1]
        if now >= limit:
            return CycleCourse(march.edges, np.inf, 1.0)
        if march.chance < least or width < _NARROWEST * now:
            break
        end = min(now + width, *(stop for stop in stops if stop > now))
        width = 2 * width if march.advance(end) else (end - now) / 2
    if not march.chance < _LARGEST_LEFT:
        raise NumericError(
            f"from {where}, the clock {min(chain.recurring)} may be kept for ever, or to the end of its law; "
            "restart it in time, or ask about an earlier time"
        )
    return CycleCourse(march.edges, march.edges[-1], march.chance)


class _March:
    def __init__(
        self,
        chain: SubordinatedChain,
        origins: Sequence[int],
        fixed_times: Mapping[Fraction, Mapping[RunningClock, float]],
    ) -> None:
        self._chain, self._fixed_times = chain, fixed_times
        self._instants = {float(time): time for time in fixed_times}
        rows, columns, _, mass = chain.equations(np.ones((1, 1)))
        self._stepper = GalerkinStepper(rows, columns, mass)
        self._speeds = chain.speeds[: len(chain.states)]
        self.edges: list[float] = []
        self._arrive(0.0, np.eye(chain.size)[:, list(origins)].sum(axis=1, keepdims=True))

    def _arrive(self, time: float, y: np.ndarray) -> None:
        if (instant := self._instants.get(time)) is not None:
            y = Firings(self._chain, instant, self._fixed_times[instant]).carry @ y
        factors = ClockFactors(self._chain, np.array(time * (1 + _BESIDE)))
        self._survivals = np.array([factors.survival(speeds, ()) for speeds in self._speeds])
        self.edges.append(time)
        self._y, self.chance = y, self._chances(y).sum()

    def _chances(self, y: np.ndarray) -> np.ndarray:
        return self._survivals * abs(y[: len(self._survivals), 0])

    def advance(self, end: float) -> bool:
        """Go on to this time, unless the step is too long."""
        now = self.edges[-1]
        occupied = (speeds for speeds, chance in zip(self._speeds, self._chances(self._y)) if chance)
        for name, speed in {clock for speeds in occupied for clock in speeds.items()}:
            ages = speed * np.array([now * (1 + _BESIDE), end * (1 - _BESIDE)])
            if name in self._chain.recurring and not _has_even_hazard(self._chain.laws[name], ages):
                return False
        coefficients = self._chain.equations(panel_rule(np.array([now, end]))[0])[2]
        y = self._stepper.step(self._y, end - now, coefficients[:, 0])[1]
        if not self._chances(y).sum() >= _STEEPEST_FALL * self.chance:
            return False
        self._arrive(end, y)
        return True


def _has_even_hazard(law: Distribution, ages: np.ndarray) -> bool:
    """Whether one panel can follow the firings between these two ages."""
    (before, after), (first, last) = law.survivors(ages)[1], law.hazard_rate(ages)
    return bool(after - before < _FEW_FIRINGS or (after < np.inf and last <= _HAZARD_GROWTH * first))
