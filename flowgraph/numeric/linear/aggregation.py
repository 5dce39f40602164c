"""The coarse structure of a large chain: its much visited nodes, and the groups that only weak links leave.

Incomplete factors of A = D - W leak far more than such a group does, so they miss how slowly it empties. A coarse
correction puts that back. With p the distribution within each group when it is left alone, the groups form a chain,

    W'_IJ = the sum of p_i W_ij over i in I and j in J,

which is solved without subtraction. The incomplete factors then serve for what remains. This only preconditions an
iteration, so a poor choice of groups costs time but no accuracy.

    weights  (nodes, nodes)   sparse, with no diagonal; row i holds the weights out of node i
    vectors  (nodes,)

See Simon and Ando, "Aggregation of variables in dynamic systems", Econometrica 29 (1961), and Stewart, Introduction to
the Numerical Solution of Markov Chains (1994), chapter 6.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from flowgraph.numeric.arithmetic.approx import EPS
from flowgraph.numeric.linear.connectivity import closed_classes_of, sources_of, weight_matrix, without_links
from flowgraph.numeric.linear.reduction import first_factors

# Heuristics
_WEAK = 1e-3  # a link with a smaller share of its node's total
_COARSE_THRESHOLD = 1e-4  # of the factors of the groups' chain, if that is large

_ROUGH_THRESHOLD, _SWEEPS = 0.15, 20
_DISCOUNT = 1e-10  # for each step: far above rounding, and slow enough for the chain to settle
_LEAST_LATE = 1e-9  # of a node's earlier times, which count where the sweeps have converged and left no later ones


def groups_of(weights: sparse.csr_array, totals: np.ndarray) -> np.ndarray:
    """Return each node's group: a set that only weak links leave, or the one to which its likeliest path leads.

    >>> weights = sparse.csr_array([[0, 1, 1e-9, 0], [1, 0, 0, 0], [0, 0, 0, 1], [1e-9, 0, 1, 0]])
    >>> len(set(groups_of(weights, weights.sum(axis=1))))
    2
    """
    strong, _ = without_links(weights, weights.data < _WEAK * totals[sources_of(weights)])
    classes = closed_classes_of(strong)
    if not classes.max():
        return np.zeros(len(totals), int)
    strong.data = EPS - np.log(np.minimum(strong.data / totals[sources_of(strong)], 1))
    nearest = csgraph.dijkstra(strong.T, indices=np.flatnonzero(classes >= 0), min_only=True, return_predecessors=True)
    return classes[nearest[2]]


class CoarseChain:
    """The chain of the groups. `shape` is in proportion to p within each of them."""

    def __init__(self, weights: sparse.csr_array, exits: np.ndarray, groups: np.ndarray, shape: np.ndarray) -> None:
        self._groups, self._shares = groups, shape / np.bincount(groups, shape)[groups]
        sources = sources_of(weights)
        flows = weight_matrix(
            groups.max() + 1, groups[sources], groups[weights.indices], self._shares[sources] * weights.data
        )
        # A way out may lie where p is 0. A leak at the level of rounding keeps such a group from being a trap.
        leaks = np.bincount(groups, self._shares * (exits + EPS * weights.sum(axis=1)))
        self._factors = first_factors(flows, leaks, _COARSE_THRESHOLD)

    def solve(self, rewards: np.ndarray) -> np.ndarray:
        """Return the part of A^-1 rewards that is constant in each group."""
        return self._factors.solve(np.bincount(self._groups, self._shares * rewards))[self._groups]

    def visits(self, start: np.ndarray) -> np.ndarray:
        """Return the part of start A^-1 that follows p in each group."""
        return self._factors.visits(np.bincount(self._groups, start))[self._groups] * self._shares


def busiest(weights: sparse.csr_array, exits: np.ndarray, start: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """Return a much visited node of each class. Classes are numbered from 0, and a node in none has -1.

    The choice is a heuristic, which makes the cycles from those nodes short. It never bears on whether a bound holds.
    """
    visits, most = _rough_visits(weights, exits, start, classes.max() + 1), np.full(classes.max() + 2, -np.inf)
    np.maximum.at(most, classes, visits)
    candidates = np.flatnonzero((visits == most[classes]) & (classes >= 0))
    return candidates[np.unique(classes[candidates], return_index=True)[1]]


def _rough_visits(weights: sparse.csr_array, exits: np.ndarray, start: np.ndarray, class_count: int) -> np.ndarray:
    """Return about start (D - W)^-1 D, with a small discount added to D, from a few sweeps with rough factors.

    Those cannot tell how weakly linked groups share the visits, so the groups' own chain decides that.
    """
    moving = weights.sum(axis=1)
    exits = np.where(moving + exits > 0, exits, 1.0)
    leaks = exits + _DISCOUNT * (moving + exits)
    factors, totals = first_factors(weights, leaks, _ROUGH_THRESHOLD), moving + leaks
    if factors.is_exact:
        return factors.visits(start) * totals

    def late_times(first: np.ndarray) -> np.ndarray:
        """Return what the last sweep adds, which is the most settled part."""
        times = latest = factors.visits(first)
        for _ in range(_SWEEPS):
            latest = factors.visits(first - totals * times + weights.T @ times)
            times = times + latest
        return np.maximum(latest, _LEAST_LATE * times)

    groups = groups_of(weights, totals)
    if groups.max() < class_count:
        return late_times(start) * totals
    return CoarseChain(weights, exits, groups, late_times(np.ones(len(start)))).visits(start) * totals
