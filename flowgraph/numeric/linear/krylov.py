"""The solution of m' = Q m for a large, stiff Q, by projection on a shift-and-invert Krylov space.

Arnoldi's process on S = (I - gamma Q)^-1, started from m(0), gives k orthonormal rows V and the Hessenberg matrix
H = V S V^T. Then m(t) is close to V^T y(t), where

    gamma H y' = (H - I) y,    y(0) = (|m(0)|, 0, ..., 0).

That takes one sparse factorisation, and a k that does not grow with the stiffness of Q. Accuracy is relative to the
largest value, not to each. Integrals of the rewards are further components of m, with derivative `rewards @ m`.

    q (states, states)    rewards (rewards, states)    mass (states,)    times (times,), in rising order

See van den Eshof and Hochbruck, "Preconditioning Lanczos approximations to the matrix exponential", SIAM Journal on
Scientific Computing 27 (2006).
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from flowgraph.numeric.linear.pade import grid_solution, increments, interpolated
from flowgraph.numeric.linear.sparse_lu import Solve, factored
from flowgraph.numeric.status import NumericError

# All of these are heuristics.
LENGTH_PER_GAMMA = 24  # gamma is best a small fraction of the interval, and the choice is not critical
_VARIANT_FACTOR = 1.1  # changes gamma, so that runs which are compared do not share their error
_LARGE_CHAIN, _TOLERANCE, _LARGE_TOLERANCE = 1500, 1e-10, 2e-7  # relative; large chains cannot afford the tighter one
_MASS_SLACK = 300  # rough modes of the mass matter little to what follows, so it need not be as close as the rewards
_ROUNDING = 1e-15  # relative to the starting vector
_SOLVE_COST = 100  # of a sparse solve, in operations for each state
# Solving the small system costs k^3, so convergence is tested only now and then, and less often for a large basis.
CHECK_INTERVAL, _LATE_CHECK_INTERVAL, _LARGE_BASIS = 8, 20, 80
_LOOK_AHEAD = 8  # implicit Euler steps of length gamma, which show how large the rewards will be
# Floors for the unit of the integrals, against the first step's reward, the largest reward, and underflow
_FIRST_STEP_FLOOR, _REWARD_FLOOR, _TINY_REWARD, _TINY_UNIT = 1e-6, 1e-9, 1e-100, 1e-200

_LinearMap: TypeAlias = Callable[[np.ndarray], np.ndarray]
ShiftedSolver: TypeAlias = Callable[[float], Solve]  # from gamma to a solver for I - gamma Q, in place of a sparse LU


class Unsettled(NumericError):
    """The projection did not converge, or not with the work allowed."""

    def __init__(self) -> None:
        super().__init__("the equations in age do not settle over so long a time; simulate can estimate this")


class _Estimate(NamedTuple):
    rewards: np.ndarray  # (steps of the grid, rewards)
    mass: np.ndarray  # at the last time


class KrylovProjection:
    """Gives `rewards @ m(t)`, or with `summed` its integral. Raises `Unsettled` once `work` passes the allowance."""

    def __init__(
        self,
        q: sparse.csc_array,
        rewards: np.ndarray,
        *,
        summed: bool,
        variant: int = 0,
        allowance: float = np.inf,
        shifted: ShiftedSolver | None = None,
    ) -> None:
        self._size, self._rewards, self._summed, self._allowance = q.shape[0], rewards, summed, allowance
        self._tolerance = _TOLERANCE if self._size < _LARGE_CHAIN else _LARGE_TOLERANCE
        self._length_per_gamma = LENGTH_PER_GAMMA * _VARIANT_FACTOR**variant
        self._solver = cache(shifted or (lambda gamma: factored(sparse.eye_array(q.shape[0]) - gamma * q).solve))
        self.work = 0  # the operations so far

    def along(
        self, mass: np.ndarray, times: np.ndarray, *, needs_mass: bool, max_basis: int
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """Return the rewards at the times and the mass at the last, or None if the basis does not suffice.

        No time may lie in the early share of the interval (see `pade`). The mass is accurate only with `needs_mass`.
        """
        length, size, norm = float(times[-1]), self._size, float(np.linalg.norm(mass))
        gamma = 2.0 ** round(np.log2(length)) / self._length_per_gamma  # similar lengths share a factorisation
        unit = self._unit_of_integrals(mass, gamma) if self._summed else 1.0
        resolvent = self._resolvent(gamma, unit)
        width = size + self._summed * len(self._rewards)
        limit = min(width, max_basis)
        basis, hessenberg = np.zeros((limit + 1, width)), np.zeros((limit + 1, limit))
        basis[0, :size] = mass / norm
        previous = None
        for k in range(1, limit + 1):
            self._spend((_SOLVE_COST + 2 * k) * size)
            vector = resolvent(basis[k - 1])
            hessenberg[:k, k - 1] = orthogonalise(vector, basis[:k])
            hessenberg[k, k - 1] = remainder = np.linalg.norm(vector)
            is_invariant = remainder < _ROUNDING or k == width  # then the projection is exact
            if is_invariant or k % (CHECK_INTERVAL if k < _LARGE_BASIS else _LATE_CHECK_INTERVAL) == 0:
                h = hessenberg[:k, :k]
                path = grid_solution(increments(h - np.eye(k), gamma * h, length), norm * np.eye(k)[0], times)
                readout = unit * basis[:k, size:] if self._summed else basis[:k] @ self._rewards.T
                current = _Estimate(path.T @ readout, path[:, -1] @ basis[:k, :size])
                if is_invariant or (previous and self._has_settled(current, previous, norm, unit, needs_mass)):
                    return interpolated(current.rewards, times), current.mass
                previous = current
            basis[k] = vector / remainder
        return None

    def _spend(self, operations: int) -> None:
        self.work += operations
        if self.work > self._allowance:
            raise Unsettled

    def _has_settled(self, current: _Estimate, previous: _Estimate, norm: float, unit: float, needs_mass: bool) -> bool:
        def agree(a: np.ndarray, b: np.ndarray, relative: float, absolute: float) -> bool:
            return abs(a - b).max() <= relative * abs(a).max() + absolute

        if not agree(current.rewards, previous.rewards, self._tolerance, _ROUNDING * norm * unit):
            return False
        return not needs_mass or agree(current.mass, previous.mass, _MASS_SLACK * self._tolerance, _ROUNDING * norm)

    def _unit_of_integrals(self, mass: np.ndarray, gamma: float) -> float:
        """Return a unit in which the integrals are about as large as the mass, so that neither drowns the other."""
        solve = self._solver(gamma)
        first = later = solve(mass)
        for _ in range(_LOOK_AHEAD - 1):
            later = solve(later)
        first_reward, later_reward = abs(self._rewards @ first).max(), abs(self._rewards @ later).max()
        integral = _LOOK_AHEAD * gamma * max(later_reward, _FIRST_STEP_FLOOR * first_reward, _TINY_REWARD)
        floor = _REWARD_FLOOR * min(1.0, gamma * abs(self._rewards).max())
        return max(integral / np.linalg.norm(mass), floor, _TINY_UNIT)

    def _resolvent(self, gamma: float, unit: float) -> _LinearMap:
        """Return (I - gamma Q)^-1, for the mass followed by any integrals."""
        solve, size = self._solver(gamma), self._size

        def with_integrals(vector: np.ndarray) -> np.ndarray:
            moved = solve(vector[:size])
            return np.concatenate([moved, vector[size:] + gamma / unit * (self._rewards @ moved)])

        return with_integrals if self._summed else solve


def orthogonalise(vector: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Take the basis's directions out of the vector, in place, and return how much there was of each."""
    coefficients = np.zeros(len(basis))
    for _ in range(2):  # classical Gram-Schmidt needs a second pass to reach rounding
        overlap = basis @ vector
        coefficients += overlap
        vector -= overlap @ basis
    return coefficients
