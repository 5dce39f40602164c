"""The commonest subsystems, which need no engine: the small chains of `ticking_chains`, and these two.

    a single life            P(still at the start at t) = sf(t)
    alternating renewal      share of state i = m_i / (m_1 + ... + m_n), where m_i is the mean of its sojourn

Their numbers may be arrays over the points, but not for what follows.

In time, an alternating renewal process with smooth densities is solved on uniform grids. Each sojourn is shared between
the two grid points around it, so that it keeps its mean. With f_i(z) the generating function of the resulting masses,
and S_i(z) that of their tails, that of the probabilities of state i on the grid is

    P_i(z) = f_1(z) ... f_(i-1)(z) S_i(z) / (1 - f_1(z) ... f_n(z)).

A damped FFT gives its coefficients, as (states, cells). They are the probabilities at the middles of the cells, with an
error in h^2, h^4, ..., whose first two terms Richardson's extrapolation removes. A density that is singular at 0 leaves
powers between those. The error is taken from the changes that the last two halvings of h made, which is a heuristic,
and holds for any such power.

See Barlow and Proschan, Statistical Theory of Reliability and Life Testing (1975), chapter 7, and Abate and Whitt,
"Numerical inversion of probability generating functions" (1992).
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple, TypeVar

import numpy as np

from flowgraph.numeric.arithmetic.approx import EPS, Approx, lift, stacked
from flowgraph.numeric.arithmetic.extrapolation import halving_limits, lagrange_weights
from flowgraph.numeric.arithmetic.quadrature import gauss
from flowgraph.numeric.engines.questions import Query, Task
from flowgraph.numeric.engines.transitions import Transition, TransitionTable
from flowgraph.numeric.independent.ticking_chains import SMALL_CHAINS, TickingChain
from flowgraph.numeric.laws.law import Distribution, Reals
from flowgraph.numeric.status import Method, note, note_step

_SINGLE_LIFE, _ALTERNATING = Method("the laws of single lives"), Method("alternating renewal")
_CLOSED_FORM = "a closed form"
PLAIN_STEPS = (_CLOSED_FORM, SMALL_CHAINS.name)  # how a plan names the forms that take arrays of values
_QUARTER, _EXPONENTIAL_WIDTH = 0.25, np.log(3)  # a law's width is that between its quartiles, here at a rate of 1

RENEWAL_GRIDS = Method("the renewal equation on grids in time", 1e-7, 1e-7)
_AIM = 1e-8  # relative; under the method's aim, since a system multiplies several such probabilities

_BAND = 4  # the times of one band, which share their grids, lie within this factor
_FEWEST_CELLS, _MOST_CELLS = 32, 2**15  # beyond the most, the engines are as quick
_STENCIL = 8  # cells through which a polynomial goes, for a time between their middles
_USED = 1 - _STENCIL / 2 / _FEWEST_CELLS  # the share of a grid that leaves room for the stencil
_REMOVED_POWERS = (2, 4)
_GRIDS = len(_REMOVED_POWERS) + 3  # for three extrapolations, and so two changes
_EARLIER_CHANGE = 1 / 32  # its weight; it guards against a last change that is small by chance
_GRIDS_KEPT = 64  # a quadrature over time comes back to the same bands

_NODES = 4  # of Gauss's rule in a cell
_HALVINGS = 40  # of the first cell towards 0, where a density may be singular
_PADDING, _ALIASING = 4, 1e-13  # the FFT's length in grids, and the damping over that length
_ROUNDING = 16 * EPS  # an allowance for the FFTs, the interpolation and the extrapolation

_Form = TypeVar("_Form")


class SmoothSojourn(NamedTuple):
    cdf: Callable[[np.ndarray], np.ndarray]
    width: Reals  # between the quartiles of its narrowest density


class RenewalGrids:
    """The probabilities in time of a ring of sojourns, the first of which begins at time 0."""

    def __init__(self, sojourns: Sequence[SmoothSojourn]) -> None:
        self._sojourns = sojourns
        # Coarser grids could agree on a blurred curve.
        self._longest_step = min(float(sojourn.width) for sojourn in sojourns)
        self._grid = lru_cache(_GRIDS_KEPT)(self._solve_grid)

    def probability(self, is_inside: np.ndarray, times: np.ndarray) -> Approx:
        """Return the probability of being in these states. Its error is infinite wherever it would miss the aim."""
        value, error = np.where(times == 0, float(is_inside[0]), 0.0), np.where(times == 0, 0.0, np.inf)
        in_reach = np.flatnonzero((times > 0) & (times < _MOST_CELLS * self._longest_step))
        spans = float(_BAND) ** np.ceil(np.log(times[in_reach] / _USED) / np.log(_BAND))
        for span in np.unique(spans).tolist():
            own = in_reach[spans == span]
            value[own], error[own] = self._on_finer_grids(is_inside, times[own], span)
        return Approx(value, error)

    def _on_finer_grids(self, is_inside: np.ndarray, times: np.ndarray, span: float) -> tuple[np.ndarray, np.ndarray]:
        value, error = np.zeros(times.shape), np.full(times.shape, np.inf)
        cells = _FEWEST_CELLS
        while span / cells > self._longest_step:
            cells *= 2
        if cells * 2 ** (_GRIDS - 1) > _MOST_CELLS:
            return value, error
        results = []
        while cells <= _MOST_CELLS and np.isinf(error).any():
            probabilities, noise = self._grid(span, cells)
            results.append(_between_middles(probabilities[is_inside].sum(axis=0), times / span * cells))
            if len(results) >= _GRIDS:
                earliest, earlier, best = halving_limits(results[-_GRIDS:], _REMOVED_POWERS)
                doubt = np.maximum(abs(best - earlier), _EARLIER_CHANGE * abs(earlier - earliest))
                doubt += noise[is_inside].sum()
                settles = np.isinf(error) & (doubt < _AIM * best)
                value[settles], error[settles] = best[settles], doubt[settles]
            cells *= 2
        return value, error

    def _solve_grid(self, span: float, cells: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the probabilities on one grid, and a bound on each state's noise."""
        length = _PADDING * cells
        damping = _ALIASING ** (np.arange(cells) / length)
        ended = np.array([_cell_means(sojourn.cdf, span / cells, cells) for sojourn in self._sojourns])
        masses = np.fft.rfft(np.diff(ended, prepend=0.0) * damping, length)
        tails = np.fft.rfft((1 - ended) * damping, length)
        passed = np.cumprod([np.ones(masses.shape[1]), *masses], axis=0)  # the first 0, 1, ..., n sojourns
        renewals = 1 / (1 - passed[-1])
        transforms = passed[:-1] * tails * renewals
        rounding = _ROUNDING * (abs(transforms) * (1 + abs(renewals))).mean(axis=1) / damping[-1]
        ever_entered = np.cumprod([1.0, *ended[:-1, -1]])  # bounds the later probabilities, which the FFT folds back
        return np.fft.irfft(transforms, length)[:, :cells] / damping, rounding + _ALIASING * ever_entered


def _cell_means(cdf: Callable[[np.ndarray], np.ndarray], step: float, cells: int) -> np.ndarray:
    nodes, weights = gauss(_NODES)
    pieces = 0.5 ** np.arange(1, _HALVINGS + 1)  # each is as wide as it is far from 0
    starts, widths = np.append(pieces, np.arange(1, cells)), np.append(pieces, np.ones(cells - 1))
    areas = weights @ cdf(step * (starts + widths * nodes[:, None])) * widths
    return np.append(areas[:_HALVINGS].sum(), areas[_HALVINGS:])


def _between_middles(at_middles: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Return the values at places that are counted in cells, from those at the middles of the cells around them."""
    firsts = np.clip(np.round(places).astype(int) - _STENCIL // 2, 0, len(at_middles) - _STENCIL)
    weights = lagrange_weights(range(_STENCIL), places - firsts - 0.5)
    return (weights * at_middles[firsts + np.arange(_STENCIL)[:, None]]).sum(axis=0)


class SingleLife(NamedTuple):
    """A subsystem in which one clock with a density runs from the start, and then nothing more happens."""

    law: Distribution
    speed: Reals
    start: int  # the class
    ends: np.ndarray  # the probability of ending in each class, as (classes, points)

    @classmethod
    def of(
        cls, table: TransitionTable[Reals], laws: Mapping[str, Distribution], classes: np.ndarray
    ) -> "SingleLife | None":
        start, *others = table.start
        is_own = table.source == start
        clocks = np.unique(table.clock[is_own])
        if others or table.initial_states or len(clocks) != 1 or np.isin(table.target[is_own], table.source).any():
            return None
        if not (clock := table.clocks[clocks[0]]) or laws[clock].atoms or not np.all(table.speeds[start][clock]):
            return None
        each = np.arange(classes.max() + 1)[:, None]
        ends = sum((arrow.weight * (each == classes[arrow.target]) for arrow in table.leaving[start]), 0.0 * each)
        return cls(laws[clock], table.speeds[start][clock], classes[start], ends)

    def _work(self, times: np.ndarray) -> Approx:
        note(_SINGLE_LIFE)
        return lift(times) * self.speed

    def probabilities(self, times: np.ndarray) -> Approx:
        work, is_start = self._work(times), np.arange(len(self.ends)) == self.start
        return lift(self.law.cdf(work)) * self.ends + lift(self.law.sf(work)) * is_start[:, None]

    def moves(self, target: int, times: np.ndarray) -> Approx:
        return lift(self.law.cdf(self._work(times))) * self.ends[target]

    def density(self, target: int, times: np.ndarray) -> Approx:
        return lift(self.law.pdf(self._work(times))) * self.speed * self.ends[target]

    def shares(self) -> Approx:
        note(_SINGLE_LIFE)
        return Approx(self.ends, EPS * self.ends)


class AlternatingRenewal(NamedTuple):
    """A ring of states, each with one arrow and a mean sojourn in closed form."""

    classes: list[int]  # in the order of the ring
    means: list[Approx]
    arrows: list[Transition[int, Reals]]

    @classmethod
    def of(
        cls, table: TransitionTable[Reals], laws: Mapping[str, Distribution], classes: np.ndarray
    ) -> "AlternatingRenewal | None":
        if any(len(arrows) != 1 for arrows in table.leaving):
            return None
        ring = [table.leaving[0][0]]
        while len(ring) <= len(classes) and ring[-1].target:
            ring.append(table.leaving[ring[-1].target][0])
        if len(ring) != len(classes) or not all(np.all(arrow.speed) for arrow in ring):
            return None
        means = []
        for arrow in ring:
            mean = _mean(laws[arrow.clock]) if arrow.clock else 1 / lift(arrow.weight).widened(EPS * arrow.weight)
            if mean is None or not np.all((mean.value > 0) & (mean.value < np.inf)):
                return None
            means.append(mean / arrow.speed)
        return cls([int(classes[arrow.source]) for arrow in ring], means, ring)

    def grids(self, laws: Mapping[str, Distribution]) -> RenewalGrids | None:
        """Return its solver in time, unless a law has jumps or kinks, or a Markov chain of phases is exact."""
        own = [laws[arrow.clock] for arrow in self.arrows if arrow.clock]
        is_rough = any(law.breaks() or any(part.may_kink for _, part in law.parts) for law in own)
        if is_rough or all(law.phases() for law in own):
            return None
        return RenewalGrids([_smooth_sojourn(arrow, laws) for arrow in self.arrows])

    def _cycle(self) -> Approx:
        note(_ALTERNATING)
        return sum(self.means, lift(0.0))

    def shares(self) -> Approx:
        sojourns = [lift(0.0)] * (max(self.classes) + 1)
        for own, mean in zip(self.classes, self.means):
            sojourns[own] = sojourns[own] + mean
        return stacked(sojourns, (1,)) / self._cycle()

    def frequency(self, source: int, target: int) -> Approx:
        moves = list(zip(self.classes, [*self.classes[1:], self.classes[0]]))
        return moves.count((source, target)) / self._cycle()


class PlainUnit:
    """A subsystem in those of the plain forms that it has. None of them knows of kept ages."""

    def __init__(self, table: TransitionTable, laws: Mapping[str, Distribution], classes: np.ndarray) -> None:
        self._table, self._laws, self._classes = table, laws, classes

    @cached_property
    def life(self) -> SingleLife | None:
        return SingleLife.of(self._table, self._laws, self._classes) if self._table.keep is None else None

    @cached_property
    def ring(self) -> AlternatingRenewal | None:
        return AlternatingRenewal.of(self._table, self._laws, self._classes) if self._table.keep is None else None

    @cached_property
    def chain(self) -> TickingChain | None:
        return TickingChain.of(self._table, self._laws, self._classes) if self._table.keep is None else None

    @property
    def may_be_periodic(self) -> bool:
        if self.ring:  # one sojourn with a density blurs the phase
            return all(arrow.clock and self._laws[arrow.clock].atoms for arrow in self.ring.arrows)
        return any(self._laws[clock].atoms for clock in self._table.running_clocks)

    def _form(self, horizon: float | None) -> SingleLife | AlternatingRenewal | TickingChain | None:
        """Return the form that gives the probabilities up to a time, or with None in the long run, and note it."""
        if self.life:
            return self._noted(self.life, _CLOSED_FORM, "has a single life")
        if horizon is None and self.ring:
            return self._noted(self.ring, _CLOSED_FORM, "renews in a ring of states")
        if self.chain and (not self.chain.is_periodic if horizon is None else self.chain.reaches(horizon)):
            return self._noted(self.chain, SMALL_CHAINS.name, "has few states, and only rates and fixed times")
        return None

    def _noted(self, form: _Form, method: str, reason: str) -> _Form:
        note_step(lambda: (method, f"a subsystem {reason}", self._table.states.count))
        return form

    def rehearse(self, query: Query) -> bool:
        """Note the form that serves for a query to the whole, and return whether there is one."""
        return self._form(None if query.task is Task.LONG_RUN else query.horizon) is not None

    def probabilities(self, times: np.ndarray | None) -> Approx | None:
        """Return the probabilities of the classes at the times, or with None in the long run, if a form gives them."""
        form = self._form(None if times is None else times.max(initial=0))
        if form is None:
            return None
        return clipped(
            form.shares() if times is None or isinstance(form, AlternatingRenewal) else form.probabilities(times)
        )


def clipped(probabilities: Approx) -> Approx:
    """Return probabilities in single words, from 0 to 1."""
    value = np.clip(probabilities.value, 0, 1)
    return Approx(value, probabilities.error + np.minimum(abs(probabilities.low), EPS * value) + np.zeros(value.shape))


def _smooth_sojourn(arrow: Transition[int, Reals], laws: Mapping[str, Distribution]) -> SmoothSojourn:
    if not arrow.clock:
        return SmoothSojourn(lambda times: -np.expm1(-arrow.weight * times), _EXPONENTIAL_WIDTH / arrow.weight)
    law = laws[arrow.clock]
    width = min(float(part.isf(_QUARTER) - part.ppf(_QUARTER)) for _, part in law.parts)
    return SmoothSojourn(lambda times: law.tail(times * arrow.speed, upper=False), width / arrow.speed)


def _mean(law: Distribution) -> Approx | None:
    total = sum((weight * time for weight, time in law.atoms), lift(0.0))
    for weight, part in law.parts:
        if (mean := part.moment(1) or part.closed_transform(lift(0.0), 1)) is None:
            return None
        total += weight * mean
    return total
