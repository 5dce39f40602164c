"""Moments and long-run measures of an age chain, by the sparse solves that serve a Markov chain.

With T the part of Q before an occurrence, a the first mass and e the rates of occurring, the time to the first
occurrence has the transform e (sI - T)^-1 a and the moments k! 1 (-T)^-k a. See Neuts, Matrix-Geometric Solutions in
Stochastic Models (1981).

In a closed class, Q p = 0 and 1 p = 1. With C_k the rates of the steps times the k-th power of their occurrences, the
frequency is r = 1 C_1 p. The variance per unit time is 1 C_2 p + 2 (1 C_1 d), where Q d = r p - C_1 p and 1 d = 0.

Vectors have one entry for each node that takes part. Rates between nodes are signed, so what can be reached is decided
on the graph of augmented states.

The expected reward of the whole future on an age chain.

With T the part of Q among the states that lead to a reward, a the first mass and r the rates of earning, the total is

    r (-T)^-1 a.

It is infinite if a recurrent state earns, which is read from the graph of augmented states. Vectors have one entry for
each node that takes part. See Neuts, Matrix-Geometric Solutions in Stochastic Models (1981).
"""

from functools import cached_property, lru_cache
from hashlib import blake2b
from math import factorial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from flowgraph.numeric.arithmetic.approx import Values
from flowgraph.numeric.engines.ages.augmented_states import TIMER, AugmentedState, AugmentedStates, Step
from flowgraph.numeric.engines.ages.chain import TOO_RARE, AgeChain
from flowgraph.numeric.engines.ages.supports import can_occur, links_of
from flowgraph.numeric.linear.connectivity import closed_classes, reachable
from flowgraph.numeric.linear.sparse_lu import Solve
from flowgraph.numeric.status import NumericError

_SMALL = 2.0**-200  # keeps the dense rows of totals from being chosen as pivots before the end
_SOLUTIONS_KEPT = 8  # one for each level of refinement
_MOST_LOST = 0.5  # a grid that loses this much on the way to the closed classes cannot see the ways into them
_SAME_RATE = 1e-4  # relative; closed classes whose frequencies differ by more make the variance grow like t^2


def _part(matrix: sparse.csc_array, chosen: np.ndarray) -> sparse.csc_array:
    return sparse.csc_array(matrix[chosen][:, chosen])


class AgePassage:
    """The time to the first occurrence."""

    def __init__(self, chain: AgeChain) -> None:
        steps, count = chain.space.steps, len(chain.space.all)
        sources, targets = links_of([step for step in steps if not step.hits])
        is_alive = can_occur(count, steps)
        is_met = reachable(count, sources, targets, np.array([s.target for s in chain.space.first if not s.hits], int))
        self._solver = chain.solver
        self.is_certain = bool(is_alive[is_met].all())
        self.is_possible = bool(np.any(is_alive & is_met)) or any(step.hits for step in chain.space.first)
        self._alive = alive = np.flatnonzero(chain.spread(is_alive & is_met))
        self._q = _part(chain.ageing() + chain.matrix(steps, lambda hits: not hits), alive)
        self._ending = chain.matrix(steps, bool).sum(axis=0)[alive]
        self._mass = chain.initial_mass(lambda hits: not hits)[alive]
        self._at_once = sum(step.weight for step in chain.space.first if step.hits)

    def transform(self, s: np.ndarray | float) -> Values:
        if not len(self._mass):
            return self._at_once
        system = sparse.csc_array(s * sparse.eye_array(len(self._mass)) - self._q)
        return self._at_once + self._ending @ self._solver(system, self._alive, complex(s))(
            self._mass.astype(system.dtype)
        )

    def moments(self, order: int) -> np.ndarray:
        """Return the moments from order 1 up."""
        if not len(self._mass):
            return np.zeros(order)
        solve, mass, found = self._solver(-self._q, self._alive), self._mass, []
        for k in range(1, order + 1):
            mass = solve(mass)
            found.append(factorial(k) * mass.sum())
        return np.array(found)


class _Solution(NamedTuple):
    masses: np.ndarray
    work: float
    factoring: float


def _digest(matrix: sparse.csc_array) -> bytes:
    return blake2b(b"".join(part.tobytes() for part in (matrix.data, matrix.indices, matrix.indptr))).digest()


@lru_cache(maxsize=_SOLUTIONS_KEPT)
def _solution_of(digest: bytes) -> list[_Solution]:
    """Return the place for the solution of these equations, which is empty until they are solved."""
    return []


class AgeLongRun:
    """The stationary mass of each closed class, weighted by the chance of ending in it."""

    def __init__(self, chain: AgeChain) -> None:
        self.chain, steps = chain, chain.space.steps
        classes = closed_classes(len(chain.space.all), *links_of(steps))
        if chain.space.is_rigid:
            _refuse_locked_timers(chain, classes)
        q, owner = chain.ageing() + chain.matrix(steps), chain.spread(classes)
        arrived = chain.initial_mass(lambda hits: 1)
        transient = np.flatnonzero(owner < 0)
        if classes.max() and len(transient):
            arrived = arrived + q[:, transient] @ chain.solver(-_part(q, transient), transient)(arrived[transient])
        self._closed = np.flatnonzero(owner >= 0)
        self._owner = owner[self._closed]
        self.chances = np.bincount(self._owner, arrived[self._closed]) if classes.max() else np.ones(1)
        if not abs(self.chances.sum() - 1) < _MOST_LOST:
            raise NumericError(TOO_RARE)
        # In each class one balance equation is redundant, and gives way to the total mass.
        self._firsts = np.unique(self._owner, return_index=True)[1]
        size = len(self._closed)
        keep = sparse.diags_array(1.0 * ~np.isin(np.arange(size), self._firsts))
        totals = sparse.csc_array((np.ones(size), (self._firsts[self._owner], np.arange(size))), shape=(size, size))
        # Iterations see that equation only if it is on the scale of the rates.
        scale = 1 / chain.resolution.shortest if chain.space.has_many_ages else _SMALL
        self._system = totals * scale - keep @ _part(q, self._closed)
        # The occurrences that a measure counts are no part of these equations, so all its events share the solution.
        known = _solution_of(_digest(self._system))
        if not known:
            spent, within = chain.work, self._solve(scale * np.isin(np.arange(size), self._firsts))
            known.append(_Solution(within, chain.work - spent, chain.factoring))
        else:  # the refinement must go as it would have gone
            chain.work, chain.factoring = chain.work + known[0].work, max(chain.factoring, known[0].factoring)
        self._within = known[0].masses

    @cached_property
    def _solve(self) -> Solve:
        return self.chain.solver(self._system, self._closed)

    @cached_property
    def mass(self) -> np.ndarray:
        mass = np.zeros(self.chain.size)
        mass[self._closed] = self._within * self.chances[self._owner]
        return mass

    def frequency(self) -> float:
        return float(self.chain.matrix(self.chain.space.steps, lambda hits: hits).sum(axis=0) @ self.mass)

    def dispersion(self) -> float:
        steps = self.chain.space.steps
        counting = _part(self.chain.matrix(steps, lambda hits: hits), self._closed)
        squares = _part(self.chain.matrix(steps, lambda hits: hits**2), self._closed)
        flow = counting @ self._within
        rates = np.bincount(self._owner, flow)
        if np.ptp(rates) > _SAME_RATE * rates.max():
            return np.inf
        excess = rates[self._owner] * self._within - flow
        excess[self._firsts] = 0
        deviation = self._solve(-excess)
        return float(self.chances @ np.bincount(self._owner, squares @ self._within + 2 * (counting @ deviation)))


def _cuts_timer_short(step: Step, states: list[AugmentedState]) -> bool:
    """Whether a timer ends in this step without having run out."""
    going_on = {old for old, axis in zip(step.carried, states[step.target].axes) if axis.members}
    timers = [k for k, axis in enumerate(states[step.source].axes) if axis.members]
    return any(step.fired != (k, TIMER) and k not in going_on for k in timers)


def _refuse_locked_timers(chain: AgeChain, classes: np.ndarray) -> None:
    """Two timers that both run for ever keep the distance that they began with, which a grid forgets."""
    space = chain.space
    timers = np.array(
        [sum(bool(axis.members) and not axis.unsteady for axis in augmented.axes) for augmented in space.all]
    )
    is_locked = (classes >= 0) & ~np.isin(classes, classes[timers < 2])
    for step in space.steps:
        if _cuts_timer_short(step, space.all):
            is_locked &= classes != classes[step.source]
    if is_locked.any():
        state, axes, _ = space.all[is_locked.argmax()]
        name, clocks = space.table.states.written(state), " and ".join(c for axis in axes for c, _ in axis.members)
        message = (
            f"in state {name}, the fixed clocks {clocks} run for ever at a random distance; simulate can estimate this"
        )
        raise NumericError(message, state=name)


class AgeFuture:
    """The reward is the time in the table's states, by their `weights`, or without those the occurrences after 0."""

    def __init__(self, space: AugmentedStates, weights: np.ndarray | None) -> None:
        self._weights, count = weights, len(space.all)
        if weights is None:
            self.earns = np.isin(np.arange(count), [step.source for step in space.steps if step.hits])
        else:
            self.earns = weights[[augmented.state for augmented in space.all]] > 0
        sources, targets = links_of(space.steps)
        self.recurs = bool(np.any(self.earns & (closed_classes(count, sources, targets) >= 0)))
        self._matters = reachable(count, targets, sources, np.flatnonzero(self.earns))

    def total(self, chain: AgeChain) -> float:
        steps, nodes = chain.space.steps, np.flatnonzero(chain.spread(self._matters))
        rates = chain.matrix(steps, float).sum(axis=0) if self._weights is None else chain.by_node(self._weights)
        q = sparse.csc_array((chain.ageing() + chain.matrix(steps))[nodes][:, nodes])
        return float(rates[nodes] @ chain.solver(-q, nodes)(chain.initial_mass(lambda hits: 1)[nodes]))
