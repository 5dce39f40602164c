"""What a system of independent subsystems accrues over time: its time inside a set, and its entries into it.

With a weight w, such as a discount, these are the integrals of w(u) E[f(u)] du and of w(u) g_m(u) dN_m(u), summed over
the moves m. `diagram` gives E[f], and `crossings` gives g.

The adaptive quadrature cuts a panel until it is within the tolerance or the curves' own errors. A peak can fall between
the nodes, so the rule must also reproduce each subsystem's own time in each class. And where two subsystems step
between the same nodes, the system may be inside only in between, so such a panel is cut too. All open panels are
sampled in one call, because a curve costs little more at many times than at one. Samples are (..., panels, nodes).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from flowgraph.numeric.arithmetic.approx import EPS, UNDERFLOW, Approx, lift, stacked
from flowgraph.numeric.arithmetic.quadrature import (
    NODES,
    TO_SERIES,
    WEIGHTS,
    PanelEnds,
    PanelSums,
    add_by_owner,
    refine_panels,
    truncation,
)
from flowgraph.numeric.independent.crossings import Crossings
from flowgraph.numeric.independent.diagram import DecisionDiagram
from flowgraph.numeric.independent.units import SubsystemCurves
from flowgraph.numeric.status import Method, NumericError, note

_OVER_TIME = Method("quadrature over time")
_TOLERANCE = 1e-11  # of each panel, relative to the integral that it is part of
_INSIDE = 1e-12  # relative to the time; the curves tell times apart that differ by a tenth of this
_ROUNDING = 32 * EPS  # of a rule's nodes, weights and sum
_NARROWEST = 1e-9  # relative to the time; the first inner node must stay well clear of the end beside it
_MOST_ROUNDS = 13  # which narrow a panel to 1e-8 of its width
_MOST_CUT = 1000  # panels in one round
_MISSED_SHARE = 1e-6  # of a subsystem's time in a class: a rule that is further off has missed something
_BLURRED = 1e-3  # of a probability's range on a panel; a step between two nodes leaves about 100 times this unresolved
_NOISE_MARGIN = 3  # errors are estimates, so only a multiple of one is a sure sign
_LEAST_JUMP = 1e-9  # relative; less than this is what a smooth curve gains across an edge
_JUMP_MARGIN = 10  # a jump is taken for real beyond this many times its error
_TO_SLOPES = chebyshev.chebval(2 * NODES - 1, chebyshev.chebder(TO_SERIES.T, scl=2))  # from samples, on [0, 1]

# An integral with no end
GROWTH = 4  # of the time, from one stretch to the next
_MOST_STRETCHES = 100  # 60 decades
_NEGLIGIBLE = 1e-11  # of the integral
_NO_DECAY = 1 - 1e-6  # stretches whose integrals keep this ratio add up to infinity
_STEADY, _STEADY_STRETCHES = 1e-3, 4  # ratios that agree this well, so many times in a row, are those of a power of t
_LEVEL = 0.99  # of a level curve's ratio: a curve that falls no faster may only be waiting for a rare event


class Inseparable(NumericError):
    """The subsystems' own results do not settle the measure."""

    def __init__(self, reason: str) -> None:
        super().__init__(f"the subsystems cannot be solved apart, since {reason}; simulate can estimate it")


class Snapshots(NamedTuple):
    """Each kind's probabilities at some times. `mean` averages a function of them over its last axis, that of time."""

    probabilities: list[Approx]
    mean: Callable[[Approx], Approx] = lambda values: values[..., 0]


class _PanelResults(NamedTuple):
    """The integral over each panel, with its errors. Cutting reduces `truncation` and `missed`, but not `noise`."""

    value: np.ndarray
    truncation: np.ndarray
    noise: np.ndarray
    missed: np.ndarray


class _TimePanels:
    """Panels of time. The curves are read at `origin` plus these times, which sets what they can tell apart."""

    def __init__(self, lefts: np.ndarray, rights: np.ndarray, origin: float) -> None:
        self.widths = rights - lefts
        self.times = lefts[:, None] + self.widths[:, None] * NODES
        self.times[:, 0] += _INSIDE * (origin + lefts)
        self.times[:, -1] -= _INSIDE * (origin + rights)
        self.just_after = rights + _INSIDE * (origin + rights)

    def by_panel(self, flat: Approx) -> Approx:
        """Return values at flattened times, of which each panel has equally many, as samples."""
        shape = (*flat.shape[:-1], len(self.widths), flat.shape[-1] // len(self.widths))
        return Approx(flat.value.reshape(shape), np.broadcast_to(flat.error, flat.shape).reshape(shape))

    def integral(self, samples: Approx) -> _PanelResults:
        noise = (samples.error + _ROUNDING * abs(samples.value)) @ WEIGHTS
        parts = samples.value @ WEIGHTS, truncation(samples.value), noise, np.zeros(noise.shape)
        return _PanelResults(*(part * self.widths for part in parts))

    def missed_time(self, probabilities: Approx, at_ends: Approx) -> np.ndarray:
        """Return how much the rule misses of the time in the classes, which `at_ends` has as (classes, panels, 2)."""
        found, exact = self.integral(probabilities), at_ends[..., 1] - at_ends[..., 0]
        gap = abs(found.value - exact.value)
        is_missed = gap > _NOISE_MARGIN * (found.noise + exact.error) + _MISSED_SHARE * exact.value
        return (gap * (is_missed & (gap > found.truncation))).sum(axis=0)

    def stieltjes(self, factors: Approx, counts: Approx) -> _PanelResults:
        """Return the integrals of factors against counts inside each panel, summed over the first axis.

        By parts, an error in the counts weighs as much as the factor varies.
        """
        grown = counts.value - counts.value[..., :1]
        value = (factors.value * (grown @ _TO_SLOPES)) @ WEIGHTS
        variation, growth = abs(np.diff(factors.value)).sum(axis=-1), abs(grown[..., -1])
        left_out = truncation(factors.value) * growth + truncation(grown) * variation
        noise = factors.error.max(axis=-1) * growth + counts.error.max(axis=-1) * variation + _ROUNDING * abs(value)
        return _PanelResults(*(part.sum(axis=0) for part in (value, left_out, noise, np.zeros(value.shape))))


def _integrals_up_to(
    rule: Callable[[_TimePanels], _PanelResults], start: float, ends: np.ndarray, edges: Sequence[float], origin: float
) -> Approx:
    """Return the integral from the start to each of the ends."""
    goals, places = np.unique(ends, return_inverse=True)
    cuts = _cuts(np.union1d([start], goals), np.array(edges, float), origin)
    next_goal = goals.searchsorted(cuts[1:])

    def up_to_goals(owner: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.cumsum(add_by_owner(np.zeros(len(goals)), owner, values))

    note(_OVER_TIME)
    if len(cuts) == 1:
        return Approx(np.zeros(ends.shape), np.zeros(ends.shape))
    panels, sums = _refined(rule, cuts, origin, lambda sizes: _TOLERANCE * up_to_goals(next_goal, sizes)[next_goal])
    error = sums.error + 2 * _INSIDE * sums.size
    return Approx(*(up_to_goals(next_goal[panels.owner], part)[places] for part in (sums.value, error)))


def _refined(
    rule: Callable[[_TimePanels], _PanelResults],
    cuts: np.ndarray,
    origin: float,
    negligible: Callable[[np.ndarray], np.ndarray],
) -> tuple[PanelEnds, PanelSums]:
    def sums_on(panels: PanelEnds) -> PanelSums:
        _, left, right = panels
        found = rule(_TimePanels(left, right, origin))
        excess = np.where(found.missed > 0, np.inf, found.truncation - _NOISE_MARGIN * found.noise)
        excess[right - left <= _NARROWEST * (origin + right)] = 0
        return PanelSums(found.value, abs(found.value), found.truncation + found.noise + found.missed, excess)

    return refine_panels(sums_on, cuts[:-1], cuts[1:], negligible, _MOST_ROUNDS, _MOST_CUT)


def _cuts(needed: np.ndarray, edges: np.ndarray, origin: float) -> np.ndarray:
    """Return the needed times, and those edges between them that stand apart from their neighbours."""
    edges = np.unique(edges[(needed[0] < edges) & (edges < needed[-1])])
    after = needed.searchsorted(edges)
    gaps = np.minimum.reduce([needed[after] - edges, edges - needed[after - 1], np.diff(edges, prepend=-np.inf)])
    return np.union1d(needed, edges[gaps > _INSIDE * (origin + edges)])


def integrate_to_infinity(
    between: Callable[[float, float], Approx], first: float, room: Callable[[float, float], float], order: int = 1
) -> Approx:
    """Return an integral over all time, from those over ever longer stretches, until they have died away.

    `room(t, total)` bounds how many times the integral of the stretch before t may still lie ahead, given the total so
    far and the model's scales of time. It is 1 once t has passed them all. That a steady power of t then goes on for
    ever is a heuristic. The integrand is t^(order - 1) times a curve that may yet be level.
    """
    total, end = between(0.0, first), first
    before, ratios = float(abs(total.value)), [0.0]
    for _ in range(_MOST_STRETCHES):
        piece, end = between(end, GROWTH * end), GROWTH * end
        size, total = float(abs(piece.value)), total + piece
        if not np.isfinite(size + piece.error):
            raise NumericError("an integral over all time does not converge within the range of floating-point numbers")
        further = room(end, float(abs(total.value)))
        if size <= piece.error and further == 1:  # nothing more can be seen
            return total.widened((size + piece.error) * (_stretches_ahead(ratios[-1]) if ratios[-1] < _NO_DECAY else 1))
        ratios.append(size / before if before else float(size > 0))
        before, recent = size, ratios[-_STEADY_STRETCHES:]
        if ratios[-1] < _NO_DECAY:
            ahead = (size + piece.error) * further * _stretches_ahead(ratios[-1])
            if ahead <= _NEGLIGIBLE * abs(total.value):
                return total.widened(ahead)
        elif further == 1 and np.ptp(recent) < _STEADY * ratios[-1] and ratios[-1] < _LEVEL * GROWTH**order:
            return lift(np.inf)
    if ratios[-1] >= _LEVEL * GROWTH**order or further > 1:
        raise NumericError("the subsystems take too long to settle for an integral over all time")
    if ratios[-1] >= _NO_DECAY:
        return lift(np.inf)
    rest = piece * (ratios[-1] / (1 - ratios[-1]))
    return (total + rest).widened(abs(rest.value))


def _stretches_ahead(ratio: float) -> float:
    """Return the rest of a geometric series in units of its last term, but at least 1."""
    return max(ratio / (1 - ratio), 1)


@dataclass(frozen=True)
class Accrual:
    """The integrals over time of one diagram, with one weight.

    `marks` are further edges for the first panels. The subsystems read their curves at times from `origin` on.
    """

    diagram: DecisionDiagram
    subsystems: Sequence[SubsystemCurves]
    weight: Callable[[np.ndarray], np.ndarray] = np.ones_like
    marks: Sequence[float] = ()
    origin: float = 0.0

    def probabilities(self, times: np.ndarray) -> list[Approx]:
        return [subsystem.probabilities(times) for subsystem in self.subsystems]

    def time_inside(
        self, start: float, ends: np.ndarray, *, opposite: bool = False, is_monotone: bool = False
    ) -> Approx:
        def rule(panels: _TimePanels) -> _PanelResults:
            probabilities = self.probabilities(panels.times.ravel())
            inside = self.diagram.expectation(probabilities, opposite=opposite)
            found = panels.integral(panels.by_panel(self._times_weight(inside, panels.times.ravel())))
            return found if is_monotone else found._replace(missed=self._missed_time(panels, probabilities))

        return _integrals_up_to(rule, start, ends, self._edges(ends), self.origin)

    def over_cycle(self, period: float) -> "Snapshots":
        """Return the probabilities at times that resolve each of them over one period."""

        def rule(panels: _TimePanels) -> _PanelResults:
            probabilities = self.probabilities(panels.times.ravel())
            classes = stacked([own[k] for own in probabilities for k in range(own.shape[0])])
            found = panels.integral(panels.by_panel(classes))
            sizes = np.maximum(found.value.sum(axis=1, keepdims=True), UNDERFLOW)  # so that a rare class counts too
            summed = _PanelResults(*((part / sizes).sum(axis=0) for part in found))
            return summed._replace(missed=self._missed_time(panels, probabilities))

        def mean(values: Approx) -> Approx:
            found = panels.integral(panels.by_panel(values))
            error = found.truncation + found.noise + 2 * _INSIDE * abs(found.value)
            return Approx(found.value.sum(axis=-1) / period, error.sum(axis=-1) / period)

        note(_OVER_TIME)
        cuts = _cuts(np.array([0, period]), np.array(self._edges(np.array([period])), float), self.origin)
        ends, _ = _refined(rule, cuts, self.origin, lambda sizes: np.full(len(sizes), _TOLERANCE * sizes.sum()))
        panels = _TimePanels(ends.left, ends.right, self.origin)
        return Snapshots(self.probabilities(panels.times.ravel()), mean)

    def entries(self, crossings: Crossings, start: float, ends: np.ndarray) -> Approx:
        if not crossings.entering:
            return Approx(np.zeros(ends.shape))
        found = _integrals_up_to(partial(self._entries, crossings), start, ends, self._edges(ends), self.origin)
        return found.widened(self._end_errors(crossings, start, ends))

    def _counts(self, crossings: Crossings, times: np.ndarray) -> Approx:
        return stacked([self.subsystems[move.kind].moves(move, times) for move in crossings.entering])

    def _entries(self, crossings: Crossings, panels: _TimePanels) -> _PanelResults:
        """Return the entries inside each panel, and those at the instant of its end."""
        size, times = panels.times.size, np.append(panels.times, panels.just_after)
        probabilities = self.probabilities(times)
        critical, counts = self._times_weight(crossings.critical(probabilities), times), self._counts(crossings, times)
        inner, inner_counts = panels.by_panel(critical[:, :size]), panels.by_panel(counts[:, :size])
        found = panels.stieltjes(inner, inner_counts)
        before, after = inner[..., -1], critical[:, size:]
        jumps = counts[:, size:] - inner_counts[..., -1]
        self._refuse_ties(crossings, _real_jumps(jumps, counts[:, size:]), _real_jumps(after - before, after))
        noise = abs(jumps.value) * before.error + jumps.error * abs(after.value - before.value)
        return _PanelResults(
            found.value + (before.value * jumps.value).sum(axis=0),
            found.truncation,
            found.noise + noise.sum(axis=0),
            self._missed_time(panels, [own[:, :size] for own in probabilities]),
        )

    def _end_errors(self, crossings: Crossings, start: float, ends: np.ndarray) -> np.ndarray:
        """Return what the counts' errors at the two ends add, in an integration by parts."""
        times = np.append(start, ends)
        critical = self._times_weight(crossings.critical(self.probabilities(times)), times)
        errors = (critical.value * self._counts(crossings, times).error).sum(axis=0)
        return (errors[0] + errors[1:]) * (ends > start)

    def _refuse_ties(self, crossings: Crossings, may_move: np.ndarray, others_change: np.ndarray) -> None:
        """Refuse an instant at which one copy may move into the set while another moves, since their order counts."""
        kinds = np.array([move.kind for move in crossings.entering])
        moving = sum(self.diagram.copies[kind] * may_move[kinds == kind].any(axis=0) for kind in set(kinds.tolist()))
        if np.any(moving > 1) or np.any(may_move & others_change):
            raise Inseparable("two of them can move at the same instant, and the entries then depend on their order")

    def _times_weight(self, values: Approx, times: np.ndarray) -> Approx:
        weights = self.weight(times)
        return Approx(values.value * weights, values.error * abs(weights))

    def _edges(self, ends: np.ndarray) -> list[float]:
        return [*self.marks, *(edge for subsystem in self.subsystems for edge in subsystem.edges(float(ends.max())))]

    def _missed_time(self, panels: _TimePanels, probabilities: Sequence[Approx]) -> np.ndarray:
        ends, missed = panels.times[:, [0, -1]], np.zeros(len(panels.widths))
        for kind, subsystem in enumerate(self.subsystems):
            if (spent := subsystem.times_in_classes(ends.ravel())) is not None:
                samples = panels.by_panel(probabilities[kind][1:])
                missed += self.diagram.copies[kind] * panels.missed_time(samples, panels.by_panel(spent))
        blurred = sum(
            self.diagram.copies[kind] * _is_blurred(panels.by_panel(own)) for kind, own in enumerate(probabilities)
        )
        return missed * abs(self.weight(ends)).max(axis=1) + UNDERFLOW * (blurred > 1)  # any amount has a panel cut


def _is_blurred(probabilities: Approx) -> np.ndarray:
    """Return the panels on which a subsystem changes too abruptly for the nodes to tell when."""
    allowed = _BLURRED * np.ptp(probabilities.value, axis=-1) + _JUMP_MARGIN * probabilities.error.max(axis=-1)
    return (truncation(probabilities.value) > allowed + _ROUNDING * probabilities.value.max(axis=-1)).any(axis=0)


def _real_jumps(jumps: Approx, sizes: Approx) -> np.ndarray:
    return abs(jumps.value) > _JUMP_MARGIN * jumps.error + _LEAST_JUMP * abs(sizes.value)
