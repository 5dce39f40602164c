"""Moments, totals and long-run measures of an age chain, by the sparse solves that serve a Markov chain.

With T the part of Q before an occurrence, a the first mass and e the rates of occurring, the time to the first
occurrence has the transform e (sI - T)^-1 a and the moments k! 1 (-T)^-k a. See Neuts, Matrix-Geometric Solutions in
Stochastic Models (1981).

In a closed class, Q p = 0 and 1 p = 1. With C_k the rates of the steps times the k-th power of their occurrences, the
frequency is r = 1 C_1 p. The variance per unit time is 1 C_2 p + 2 (1 C_1 d), where Q d = r p - C_1 p and 1 d = 0.

Vectors have one entry for each node that takes part. Rates between nodes are signed, so what can be reached is decided
on the graph of augmented states.
"""

from functools import cached_property, lru_cache
from hashlib import blake2b
from math import factorial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from flowgraph.numeric.arithmetic.approx import Values
from flowgraph.numeric.engines.ages.augmented_states import TIMER, AugmentedState, AugmentedStates, Step, links_of
from flowgraph.numeric.engines.ages.chain import TOO_RARE, AgeChain
from flowgraph.numeric.engines.ages.supports import refuse_infinite_sojourns
from flowgraph.numeric.linear.connectivity import reachable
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
        space, steps = chain.space, chain.space.steps
        sources, targets = links_of([step for step in steps if not step.hits])
        starts = np.array([step.target for step in space.first if not step.hits], int)
        is_alive, is_met = space.can_occur(), reachable(len(space.all), sources, targets, starts)
        self._solver = chain.solver
        self.is_certain = bool(is_alive[is_met].all())
        self.is_possible = bool(np.any(is_alive & is_met)) or any(step.hits for step in chain.space.first)
        self._alive = alive = np.flatnonzero(chain.spread(is_alive & is_met))
        self._q = _part(chain.generator(lambda hits: not hits), alive)
        self._ending = chain.matrix(steps, bool).sum(axis=0)[alive]
        self._mass = chain.initial_mass(lambda hits: not hits)[alive]
        self._at_once = sum(step.weight for step in chain.space.first if step.hits)

    def transform(self, s: np.ndarray | float) -> Values:
        system = sparse.csc_array(s * sparse.eye_array(len(self._mass)) - self._q)
        solve = self._solver(system, self._alive, complex(s))
        return self._at_once + self._ending @ solve(self._mass.astype(system.dtype))

    def moments(self, order: int) -> np.ndarray:
        """Return the moments from order 1 up."""
        solve, mass, found = self._solver(-self._q, self._alive), self._mass, []
        for k in range(1, order + 1):
            mass = solve(mass)
            found.append(factorial(k) * mass.sum())
        return np.array(found)

    def partial_moment(self, order: int) -> float:
        """Return E[T^order; T < inf]."""
        solve, mass = self._solver(-self._q, self._alive), self._mass
        for _ in range(order + 1):
            mass = solve(mass)
        return factorial(order) * float(self._ending @ mass)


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
    """The stationary mass of each closed class, weighted by the probability of ending in it."""

    def __init__(self, chain: AgeChain) -> None:
        refuse_infinite_sojourns(chain.space)
        self.chain, classes = chain, chain.space.closed_classes()
        if chain.space.rules.rigid:
            _refuse_locked_timers(chain, classes)
        q, class_of_node = chain.generator(), chain.spread(classes)
        self._closed = np.flatnonzero(class_of_node >= 0)
        self._owner = class_of_node[self._closed]
        self._weights = self._class_probabilities(q, np.flatnonzero(class_of_node < 0)) if classes.max() else np.ones(1)
        # In each class one balance equation is redundant, and gives way to the total mass.
        self._firsts = np.unique(self._owner, return_index=True)[1]
        size = len(self._closed)
        is_first = np.isin(np.arange(size), self._firsts)
        totals = sparse.csc_array((np.ones(size), (self._firsts[self._owner], np.arange(size))), shape=(size, size))
        # Iterations see that equation only if it is on the scale of the rates.
        scale = 1 / chain.resolution.shortest if chain.space.has_many_ages else _SMALL
        self._system = totals * scale - sparse.diags_array(1.0 * ~is_first) @ _part(q, self._closed)
        self._within = self._cached_solution(scale * is_first)

    def _class_probabilities(self, q: sparse.csc_array, transient: np.ndarray) -> np.ndarray:
        """Return the probability of ending in each closed class."""
        arrived = self.chain.initial_mass()
        arrived = arrived + q[:, transient] @ self.chain.solver(-_part(q, transient), transient)(arrived[transient])
        probabilities = np.bincount(self._owner, arrived[self._closed])
        if not abs(probabilities.sum() - 1) < _MOST_LOST:
            raise NumericError(TOO_RARE)
        return probabilities

    def _cached_solution(self, right: np.ndarray) -> np.ndarray:
        """Return the stationary mass within each class. It does not depend on the event, so all measures share it."""
        chain, known = self.chain, _solution_of(_digest(self._system))
        if not known:
            spent, within = chain.work, self._solve(right)
            known.append(_Solution(within, chain.work - spent, chain.factoring))
        else:  # the work counts again, so that the refinement stops at the same level
            chain.work, chain.factoring = chain.work + known[0].work, max(chain.factoring, known[0].factoring)
        return known[0].masses

    @cached_property
    def _solve(self) -> Solve:
        return self.chain.solver(self._system, self._closed)

    @cached_property
    def mass(self) -> np.ndarray:
        mass = np.zeros(self.chain.size)
        mass[self._closed] = self._within * self._weights[self._owner]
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
        return float(self._weights @ np.bincount(self._owner, squares @ self._within + 2 * (counting @ deviation)))


def _cuts_timer_short(step: Step, states: list[AugmentedState]) -> bool:
    """Whether a timer ends in this step without having run out."""
    going_on = {old for old, axis in zip(step.kept_axes, states[step.target].axes) if axis.members}
    timers = [k for k, axis in enumerate(states[step.source].axes) if axis.members]
    return any(step.fired != (k, TIMER) and k not in going_on for k in timers)


def _refuse_locked_timers(chain: AgeChain, classes: np.ndarray) -> None:
    """Refuse two timers that both run for ever: they keep the distance that they began with, which a grid forgets."""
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
    """The total over the whole future of the time in the table's states by their `weights`, or else of the occurrences.

    With T the part of Q among the states that lead to a reward, and r the rates of earning, it is r (-T)^-1 a. It is
    infinite if a recurrent state earns. Occurrences at time 0 do not count.
    """

    def __init__(self, space: AugmentedStates, weights: np.ndarray | None) -> None:
        self._weights, count = weights, len(space.all)
        if weights is None:
            self.earns = np.isin(np.arange(count), [step.source for step in space.steps if step.hits])
        else:
            self.earns = weights[[augmented.state for augmented in space.all]] > 0
        sources, targets = links_of(space.steps)
        self.recurs = bool(np.any(self.earns & (space.closed_classes() >= 0)))
        self._matters = reachable(count, targets, sources, np.flatnonzero(self.earns))

    def total(self, chain: AgeChain) -> float:
        steps, nodes = chain.space.steps, np.flatnonzero(chain.spread(self._matters))
        rates = chain.matrix(steps, float).sum(axis=0) if self._weights is None else chain.by_node(self._weights)
        solve = chain.solver(-_part(chain.generator(), nodes), nodes)
        return float(rates[nodes] @ solve(chain.initial_mass()[nodes]))
