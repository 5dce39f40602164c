"""How long a cycle lasts in which a clock recurs, that is, holds its age when it runs out.

The clock's survival then says nothing of the cycle's end. So the subordinated chain is followed once, with steps that
adapt, until the chance that the cycle still lasts is negligible. The steps become edges of the mesh.
"""

from collections.abc import Mapping, Sequence
from fractions import Fraction

import numpy as np

from flowgraph.numeric.arithmetic.approx import EPS
from flowgraph.numeric.engines.regenerative.fixed_times import Firings
from flowgraph.numeric.engines.regenerative.galerkin import GalerkinStepper
from flowgraph.numeric.engines.regenerative.mesh import CycleCourse, RunningClock, fixed_times_of, sure_end
from flowgraph.numeric.engines.regenerative.subordinated import ClockFactors, SubordinatedChain
from flowgraph.numeric.laws.law import Distribution
from flowgraph.numeric.laws.panels import panel_rule
from flowgraph.numeric.status import NumericError

_STEEPEST_FALL = np.exp(-7.0)  # of the chance across one step; the panels' polynomials follow that to rounding
_HAZARD_GROWTH, _FEW_FIRINGS = 4.0, 0.1  # a hazard may grow by this factor in a step, unless so few firings come of it
_FIRST_STEP = 1 / 8  # of the shortest median
_NARROWEST = 1e-12  # relative; a narrower step has no distinct nodes
_MOST_TRIALS = 1200  # enough for a chance that falls to the end of floats
_LARGEST_LEFT = 1e-9  # of the chance that a cycle outlasts what can be followed
_BESIDE = 8 * EPS  # relative; a law is read this far from an edge, at which it may jump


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
