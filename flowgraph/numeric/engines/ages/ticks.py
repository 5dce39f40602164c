"""A clock model in discrete time, with every clock's time rounded up to a whole number of ticks.

Ages lie on the same lattice as time, so they advance exactly, and nothing blurs a kink or a jump. In one tick of length
h all ages advance, then the exponential arrows are taken with the probability h q, and then each clock in turn runs out
with the probability 1 - S(x) / S(x - h). The timers come last. So m(t + h) = P m(t), where P is a product of sparse
stochastic matrices. The error is of first order in h, and `lattice` extrapolates it away.

A clock whose speed varies advances by a whole number of nodes, in proportion to its speed. The advance itself decides
whether it has run out, and then puts it at its last node. A timer whose length is no whole number of ticks may end at
the nodes around it, with the signed weights of Lagrange's interpolation.

    mass  (size,)      P  (size, size)      a path  (ticks + 1,)

See German, Performance Analysis of Communication Systems (2000), for a common step in time and age.
"""

from collections import defaultdict
from collections.abc import Callable
from enum import Enum, auto
from fractions import Fraction
from functools import cache
from math import ceil, floor
from typing import NamedTuple

import numpy as np
from scipy import sparse

from flowgraph.numeric.arithmetic.extrapolation import lagrange_weights
from flowgraph.numeric.arithmetic.times import common_step, exact_time
from flowgraph.numeric.engines.ages.augmented_states import TIMER, AugmentedStates, Axis, Step, has_one_speed
from flowgraph.numeric.engines.ages.chain import AgeBlocks, Entries
from flowgraph.numeric.engines.ages.grid import AgeMatrices
from flowgraph.numeric.laws.law import Density

_LAST_SURVIVAL = 1e-15  # an age ends here, as on the finest grids
# The nodes over which a timer's end is spread, counted from one beside it. More would reach across more kinks.
_NEAR_NODES, _FAR_NODES = (-2, -1, 0, 1, 2, 3), (-3, -1, 1, 3)


class Rounding(Enum):
    """What becomes of a fixed time that ends between two ticks."""

    UP = auto()
    DOWN = auto()  # if its speed varies; and timers that tie go in the reverse order
    SPREAD = auto()  # over the nearest nodes
    SPREAD_WIDELY = auto()  # over every other node, and never the nearest, which shows a kink or a jump close by


class Tick(NamedTuple):
    matrix: sparse.csr_array  # P
    scores: np.ndarray  # the expected occurrences within the tick, from each node


class AxisNodes:
    """How many nodes each axis needs, and how far apart they are. This is known before any array is made."""

    def __init__(self, space: AugmentedStates, tick: Fraction, ticks: int, rounding: Rounding) -> None:
        self.tick, self._ticks, self.rounding = tick, ticks, rounding
        speeds_of = space.table.speeds_of | {"": {1.0}}  # a steady axis counts time itself
        self._speeds = {clock: [exact_time(speed) for speed in own] for clock, own in speeds_of.items()}
        self.count = cache(self._count)

    def stride(self, axis: Axis, speed: float) -> int:
        """Return the nodes that an age advances in one tick."""
        return int(exact_time(speed) * self.tick / self.spacing(axis))

    def spacing(self, axis: Axis) -> Fraction:
        return self.tick * (common_step(self._speeds[axis.unsteady]) or 1)

    def end(self, axis: Axis, part: Density) -> int:
        """Return the node at which a clock has surely run out."""
        age = part.high if part.high < np.inf else part.isf(_LAST_SURVIVAL)
        return ceil(exact_time(float(min(age, np.finfo(float).max))) / self.spacing(axis))

    def timer_ends(self, axis: Axis) -> dict[int, float]:
        """Return the nodes at which the timer runs out, in rising order, each with its weight."""
        length = axis.length / self.spacing(axis)
        if length.denominator == 1 or self.rounding in (Rounding.UP, Rounding.DOWN):
            return {ceil(length): 1.0}
        is_near = self.rounding is Rounding.SPREAD
        offsets = _NEAR_NODES if is_near else _FAR_NODES
        middle = max(floor(length) if is_near else round(length), 1 - offsets[0])
        weights = lagrange_weights(offsets, np.array(float(length - middle)))
        return {middle + offset: weight for offset, weight in zip(offsets, weights.tolist())}

    def _count(self, axis: Axis) -> int:
        beyond_reach = self._ticks * self.stride(axis, float(max(self._speeds[axis.unsteady]))) + 1
        ends = [self.end(axis, part) for _, part in axis.parts]
        if axis.members:
            ends.append(max(self.timer_ends(axis)))
        return min(beyond_reach, *ends) + 1


class TickChain(AgeBlocks):
    def __init__(self, space: AugmentedStates, nodes: AxisNodes) -> None:
        self._nodes, self._rounds_down = nodes, nodes.rounding is Rounding.DOWN
        self._advance = cache(self._make_advance)
        super().__init__(space, cache(self._make_matrices))

    def _hazards(self, axis: Axis, part: Density, stride: int) -> np.ndarray:
        """Return the probability of running out in the next so many nodes, from each node."""
        nodes = np.arange(self._nodes.count(axis))
        spacing = float(self._nodes.spacing(axis))
        now, later = nodes * spacing, (nodes + stride) * spacing
        survival = part.sf(now)
        # Of the two differences, take the one that does not cancel.
        lost = np.where(survival > 1 / 2, part.cdf(later) - part.cdf(now), survival - part.sf(later))
        goes_on = (nodes + stride < self._nodes.end(axis, part)) & (survival > 0)
        probabilities = np.divide(lost, survival, out=np.ones(len(nodes)), where=goes_on)
        return probabilities if part.firings == 1 else -np.expm1(part.firings * np.log1p(-probabilities))

    def _ends_by_advance(self, axis: Axis) -> bool:
        """Return whether the advance in age itself decides if the clock has run out, as it does where the speed varies.

        A clock that recurs must keep its node, so beside one, a clock that only waits runs out as a steady one.
        """
        table = self.space.table
        return bool(axis.unsteady) and not (table.recurring_clocks and has_one_speed(table, axis.unsteady))

    def _make_matrices(self, axis: Axis) -> AgeMatrices:
        size = self._nodes.count(axis)
        at_last = 1.0 * (np.arange(size) == size - 1)
        hazards: dict[str, np.ndarray] = {}
        for clock, part in axis.parts:
            hazards[clock] = at_last if self._ends_by_advance(axis) else np.append(0, self._hazards(axis, part, 1)[:-1])
        if axis.members:
            hazards[TIMER], ends = np.zeros(size), self._nodes.timer_ends(axis)
            for node in (node for node in ends if node < size):
                hazards[TIMER][node] = ends[node] / (sum(ends[later] for later in ends if later >= node) or 1)
        firing = {clock: sparse.coo_array(sparse.diags_array(p).tocsr()) for clock, p in hazards.items()}
        return AgeMatrices(size, 1, sparse.coo_array((size, size)), firing)

    def _make_advance(self, axis: Axis, speed: float) -> Entries:
        """Return where one axis's nodes go in a tick, where they come from, and with what probabilities."""
        last, stride = self._nodes.count(axis) - 1, self._nodes.stride(axis, speed)
        nodes = np.arange(last + 1)
        later = np.minimum(nodes + stride, last)
        if axis.parts and stride and self._ends_by_advance(axis):
            ((_, part),) = axis.parts
            hazards = self._hazards(axis, part, stride)
            return np.append(later, np.full(last + 1, last)), np.tile(nodes, 2), np.append(1 - hazards, hazards)
        if axis.unsteady and axis.members and self._rounds_down and last >= axis.length / self._nodes.spacing(axis):
            later[later + stride > last] = last
        return later, nodes, np.ones(last + 1)

    def _ageing(self) -> sparse.csc_array:
        blocks = []
        for number, (state, axes, _) in enumerate(self.space.all):
            factors = []
            for k, axis in enumerate(axes):
                later, nodes, probabilities = self._advance(axis, self._speed(state, axis))
                factors.append((later * self._stride(number, k), nodes * self._stride(number, k), probabilities))
            blocks.append(self._kronecker(factors, number, number))
        return self._assemble(blocks)

    def _turns(self) -> list[list[Step]]:
        """Return the steps in the groups that take their turns within a tick, with probabilities for their weights."""
        by_rate: list[Step] = []
        by_density: dict[str, list[Step]] = defaultdict(list)
        by_timer: dict[str, list[Step]] = defaultdict(list)
        for step in self.space.steps:
            if step.fired is None:
                by_rate.append(step._replace(weight=step.weight * float(self._nodes.tick)))
                continue
            (k, clock), (state, axes, _) = step.fired, self.space.all[step.source]
            is_sharp = clock == TIMER and len(self._nodes.timer_ends(axes[k])) == 1
            group = (by_timer if is_sharp else by_density)[clock or axes[k].members[0][0]]
            group.append(step._replace(weight=step.weight / self._speed(state, axes[k])))
        timers = [by_timer[clock] for clock in sorted(by_timer, reverse=self._rounds_down)]
        # A timer goes by the name of its first clock, which another timer's step may end. So they get a second turn.
        return [by_rate, *by_density.values(), *timers, *timers[:-1]]

    def tick(self, survives: Callable[[int], float], scores: Callable[[int], float]) -> Tick:
        """Return one tick. For a number of occurrences, the functions give the share that goes on and the score."""
        matrix, total = self._ageing(), np.zeros(self.size)
        for steps in self._turns():
            total += self.matrix(steps, scores).sum(axis=0) @ matrix
            staying = sparse.diags_array(1 - self.matrix(steps).sum(axis=0), format="csc")
            matrix = (staying + self.matrix(steps, survives)) @ matrix
        return Tick(sparse.csr_array(matrix), total)


def follow_ticks(tick: Tick, mass: np.ndarray, reward: np.ndarray, ticks: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the path of `reward @ mass` from now over so many ticks, and the mass then."""
    path = [reward @ mass]
    for _ in range(ticks):
        mass = tick.matrix @ mass
        path.append(reward @ mass)
    return np.array(path), mass
