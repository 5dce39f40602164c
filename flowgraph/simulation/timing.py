"""Clocks as things to draw times from, in a unit of time that keeps fixed times exact."""

import math
from collections.abc import Collection

import numpy as np

from flowgraph.numeric.arithmetic.times import common_division
from flowgraph.numeric.laws.law import Density, Distribution

SAME_INSTANT = 2.0**-42  # fixed lives whose ends differ by less than this share of them are tied
FOREVER = 1e280  # stands for an infinite time, and leaves room to multiply it
POWER_ROUNDING = 1e-6  # a tail's power is measured, so one that is on the limit may come out just above it
SHARE_ROUNDING = 1e-12  # what a sum of probabilities, or two ways to work out one speed, may be off by
_TINY = 1e-300  # keeps a random life above 0
WHOLE_ROUNDING = 4e-15  # relative; the rounding of a time, of the unit and of their quotient, with a margin
_DEFECT_ROUNDING = 1e-15  # a smaller probability of never running out is what rounding leaves of 0
_FAR_DECADE = (1e30, 1e31)  # in typical lives; only a tail that is a power is still above 0 there
_FINEST_DIVISION = 10**7  # of the shortest time; with more parts, unrelated times would seem to have a common unit
_SAME_RATIO = 1e-15  # relative; the rounding of two times and of their quotient

# The life that is left at an age
_NEAR_UNDERFLOW = 1e-200  # below this survival, the hazard takes over
_TOLERANCE = 1e-6  # on the cumulative hazard that a draw spends; no number of runs could show so small a bias
_NEWTON_STEPS = 12  # far out the hazard changes little within one life, so a few would do
_SLIVER = 1e-7  # of an age; over a shorter span the density is constant, and a difference of the cdf loses its digits
_BISECTIONS = 40  # they give an age to nine digits, from the whole range of floats


def common_unit(durations: Collection[float]) -> float:
    """Return a time that divides as many of these as it can. Floats add whole numbers without rounding.

    >>> common_unit([1.5, 2.5, 4.0])
    0.5
    """
    proper = sorted({time for time in durations if 0 < time < math.inf})
    parts, _ = common_division(proper, _SAME_RATIO, _FINEST_DIVISION)
    return proper[0] / parts if proper else 1.0


def snap_to_whole(times: np.ndarray) -> np.ndarray:
    """Return the times, with those that are whole but for rounding made whole."""
    whole = np.rint(times)
    return np.where(np.isclose(times, whole, rtol=WHOLE_ROUNDING, atol=0), whole, times)


def fixed_times(law: Distribution) -> list[float]:
    return [float(time.value) for _, time in law.atoms]


def constant_rate(law: Distribution) -> float | None:
    """Return the rate of a law that has no memory."""
    if not law.parts:
        return 0.0 if min(fixed_times(law)) == math.inf else None
    stages = law.parts[0][1].stages() if len(law.parts) == 1 and not law.atoms else None
    return stages[1] if stages and stages[0] == 1 else None


class Clock:
    """A law to draw from. Its times are in the given unit."""

    def __init__(self, name: str, law: Distribution, unit: float) -> None:
        self.name, self._law, self._unit = name, law, unit
        self._atoms = snap_to_whole(np.array(fixed_times(law)) / unit)
        self._parts = [part for _, part in law.parts]
        self._weights = np.array([float(weight.value) for weight, _ in (*law.atoms, *law.parts)])
        self._thresholds = np.cumsum(self._weights / self._weights.sum())[:-1]
        self.has_atoms, self.has_density = bool(np.isfinite(self._atoms).any()), bool(self._parts)
        self.is_random = bool(self._parts) or len(self._atoms) > 1
        self.least_weight = float(self._weights[self._weights > 0].min())  # in a mixture
        self.may_take_no_time = bool((self._atoms == 0).any())
        ends = [*((atom, atom) for atom in self._atoms), *((x.low / unit, x.high / unit) for x in self._parts)]
        self.supports = [(float(low), float(high)) for low, high in ends]  # an atom has two equal ends
        self.shortest, self.longest = min(low for low, _ in self.supports), max(high for _, high in self.supports)
        endless = float(law.tail(np.float64(FOREVER)))
        self.defect = endless if endless > _DEFECT_ROUNDING else 0.0  # the probability that it never runs out
        middles = [*self._atoms, *(float(part.isf(0.5)) / unit for part in self._parts)]
        self.typical = float(max((time for time in middles if time < FOREVER), default=1.0))

    @property
    def tail_power(self) -> float:
        """The power of the time by which the survival falls far out. Moments from this order up are infinite."""
        near, far = self._law.tail(np.array(_FAR_DECADE) * self.typical * self._unit)
        return math.log10(near / far) if far and not self.defect else math.inf

    def draw(self, rng: np.random.Generator, size: int) -> np.ndarray:
        """Return new lives. A fixed time has a minus sign, since only those can tie."""
        if not len(self._thresholds):
            return self._component(0, rng, size)
        chosen, lives = np.searchsorted(self._thresholds, rng.random(size)), np.empty(size)
        for component in range(len(self._thresholds) + 1):
            own = np.flatnonzero(chosen == component)
            lives[own] = self._component(component, rng, len(own))
        return lives

    def _component(self, index: int, rng: np.random.Generator, size: int) -> np.ndarray:
        if index < len(self._atoms):
            return np.full(size, -self._atoms[index])
        lives = self._parts[index - len(self._atoms)].sample(rng, size) / self._unit
        if self.defect:
            lives[lives > FOREVER] = np.inf
        return np.maximum(lives, _TINY)

    def draw_beyond(self, rng: np.random.Generator, ages: np.ndarray) -> np.ndarray:
        """Return what is left of lives that outlast these ages, signed as by `draw`. It is NaN where none can."""
        lives = np.full(len(ages), np.nan)
        with np.errstate(all="ignore"):
            log_tails = [np.log(atom > ages * (1 + SAME_INSTANT), dtype=float) for atom in self._atoms]
            log_tails += [-part.cumulative_hazard(ages * self._unit) for part in self._parts]
            log_shares = np.array(log_tails) + np.log(self._weights)[:, None]
            shares = np.exp(log_shares - log_shares.max(axis=0)).cumsum(axis=0)
            chosen = np.where(shares[-1] > 0, (shares <= rng.random(len(ages)) * shares[-1]).sum(axis=0), -1)
            for index, atom in enumerate(self._atoms):
                lives[chosen == index] = ages[chosen == index] - atom
            for index, part in enumerate(self._parts, len(self._atoms)):
                own = np.flatnonzero(chosen == index)
                left = life_left(part, ages[own] * self._unit, rng.standard_exponential(len(own))) / self._unit
                lives[own] = np.maximum(np.where(left > FOREVER, np.inf, left), _TINY)
        return lives

    def draw_within(
        self, rng: np.random.Generator, ages: np.ndarray, spans: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the probability that a life of each age ends within its span, atoms aside, and a rest that does."""
        first, width = ages * self._unit, spans * self._unit
        last, is_sliver = first + width, width < _SLIVER * first
        total, left = np.zeros(len(ages)), np.zeros(len(ages))
        for weight, part in zip(self._weights[len(self._atoms) :], self._parts):
            below, above = part.cdf(first), part.sf(first)
            is_early = below < above  # the smaller side has the more digits
            mass = np.where(is_early, part.cdf(last) - below, above - part.sf(last)).clip(0)
            mass[is_sliver] = part.pdf(first[is_sliver]) * width[is_sliver]
            total += weight * mass
            is_drawn, spent = rng.random(len(ages)) * total < weight * mass, rng.random(len(ages)) * mass
            early, late = is_drawn & is_early, is_drawn & ~is_early
            left[early] = part.ppf((below + spent)[early]) - first[early]
            left[late] = part.isf((above - spent)[late]) - first[late]
        left[is_sliver] = rng.random(is_sliver.sum()) * width[is_sliver]
        return total / self._law.tail(first), (left / self._unit).clip(_TINY, spans)

    def ages_at(self, survivals: np.ndarray) -> np.ndarray:
        """Return the ages that these shares of the lives outlast, by bisection on their logarithms."""
        low, high = np.full(len(survivals), _TINY), np.full(len(survivals), FOREVER)
        for _ in range(_BISECTIONS):
            middle = np.sqrt(low) * np.sqrt(high)
            is_later = self._law.tail(middle * self._unit) > survivals
            low, high = np.where(is_later, middle, low), np.where(is_later, high, middle)
        return high

    def hazard(self, ages: np.ndarray) -> np.ndarray:
        times = ages * self._unit
        hazard = self._law.density(times) / self._law.tail(times)
        if len(self._weights) == len(self._parts) == 1 and not np.isfinite(hazard).all():  # far out, both underflow
            hazard = self._parts[0].hazard(times)
        return hazard * self._unit


def life_left(part: Density, ages: np.ndarray, variates: np.ndarray) -> np.ndarray:
    """Return the life x that is left at each age a, or NaN where the law's own functions are too rough to give it.

    For an exponential variate E with mean 1, it solves S(a + x) = S(a) exp(-E). Where S underflows, the integral of
    the hazard over (a, a + x) is set to E instead.
    """
    survival = part.sf(ages)
    target = survival * np.exp(-variates)
    ends = part.isf(target)
    is_endless = part.sf(np.finfo(float).max) >= target
    is_right = (survival > _NEAR_UNDERFLOW) & (is_endless | (abs(np.log(part.sf(ends) / target)) < _TOLERANCE))
    left = np.where(is_endless, np.inf, ends - ages)
    if not is_right.all():
        left[~is_right] = _by_hazard(part, ages[~is_right], variates[~is_right])
    return left


def _by_hazard(part: Density, ages: np.ndarray, variates: np.ndarray) -> np.ndarray:
    left = variates / part.hazard(ages)
    for _ in range(_NEWTON_STEPS):
        excess = part.integrated_hazard(ages, left) - variates
        if (abs(excess) < _TOLERANCE).all():
            break
        left = left - excess / part.hazard(ages + left)
    return np.where(abs(excess) < _TOLERANCE, left, np.nan)
