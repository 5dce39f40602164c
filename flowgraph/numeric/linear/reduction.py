"""Elimination without subtraction for large chains, many nodes at a time, either exact or as a preconditioner.

The matrix is A = D - W, where W holds the weights between nodes and D each node's total, exits included. A set F of
nodes with no link among them is removed in one step, which leaves a chain on the others, C:

    W' = W_CC + W_CF D_F^-1 W_FC,    exits' = exits_C + W_CF D_F^-1 exits_F.

Loops are left out and each total is summed anew, as in `gth`, so small results keep their digits. Steps are repeated
until a small dense core is left. A narrow chain stays sparse on the way, but a wide one fills in. There, a link that
carries less than a `threshold` of its node's total is made an exit. The factors are then those of a chain that leaks
more. Their inverse is not negative and nowhere above A^-1, and it serves to precondition an iteration.

    weights  (nodes, nodes)   sparse, with no diagonal; row i holds the weights out of node i
    exits    (nodes,)

See Saad, "ILUM: a multi-elimination ILU preconditioner for general sparse matrices", SIAM Journal on Scientific
Computing 17 (1996), and Luby, "A simple parallel algorithm for the maximal independent set problem" (1986).
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import sparse

from flowgraph.numeric.linear.connectivity import row_blocks, sources_of, without_links
from flowgraph.numeric.linear.gth import dense_inverse
from flowgraph.numeric.status import OverLimit

# Heuristics for speed
_SMALL_CORE = 200  # nodes, whose dense inverse costs less than further steps
_LARGEST_CORE, _DENSE_SHARE = 3000, 0.03  # a larger core goes dense too, once this share of its links exists
_MOST_ELIMINATED, _NARROW_BAND = 3000, 24  # nodes in all, or between the ends of any link, for exact factors at once
_WORK_PER_LINK, _LEAST_WORK = 20, 1e8  # links that the steps may handle; 1e8 take some 15 seconds
_PASSES = 3  # of the search for unlinked nodes; later ones find few
_FILL_SPREAD = 2  # a node waits if its removal makes more than so many times the median number of links


class _Removal(NamedTuple):
    """The removal of the nodes F. Both sets are numbered among the nodes that were left before it."""

    removed: np.ndarray
    kept: np.ndarray
    pivots: np.ndarray  # D_F
    leaving: sparse.csr_array  # D_F^-1 W_FC
    entering: sparse.csr_array  # W_CF


class Reduction:
    """The factors of A. `OverLimit` is raised once the steps have handled more links in all than the `allowance`.

    >>> ring = sparse.csr_array(np.roll(np.eye(1000), 1, axis=1))
    >>> one_in_1e20 = Reduction(ring, 1e-20 * np.eye(1000)[0])
    >>> f"{one_in_1e20.solve(np.ones(1000))[0]:.12g}"  # the mean number of steps until the exit
    '1e+23'
    """

    def __init__(
        self, weights: sparse.csr_array, exits: np.ndarray, threshold: float = 0.0, allowance: float = np.inf
    ) -> None:
        self._steps: list[_Removal] = []
        self.is_exact = True
        random = np.random.default_rng(0)
        while not _suits_dense(weights):
            allowance -= weights.nnz
            if allowance < 0:
                raise OverLimit("the elimination fills in too many links")
            totals = weights.sum(axis=1) + exits
            if threshold:
                is_weak = weights.data < np.repeat(threshold * totals, np.diff(weights.indptr))
                weights, lost = without_links(weights, is_weak)
                exits, self.is_exact = exits + lost, self.is_exact and not is_weak.any()
            weights, exits = self._remove(_unlinked_nodes(weights, random), weights, exits, totals)
        self._core = dense_inverse(weights.toarray(), exits[:, None]) if len(exits) else np.zeros((0, 0))

    def _remove(
        self, is_removed: np.ndarray, weights: sparse.csr_array, exits: np.ndarray, totals: np.ndarray
    ) -> tuple[sparse.csr_array, np.ndarray]:
        removed, kept = np.flatnonzero(is_removed), np.flatnonzero(~is_removed)
        pivots = totals[removed]
        leaving = weights[removed][:, kept]
        leaving.data /= np.repeat(pivots, np.diff(leaving.indptr))
        staying = weights[kept]
        entering, staying = staying[:, removed], staying[:, kept]
        self._steps.append(_Removal(removed, kept, pivots, leaving, entering))
        blocks = []
        for rows in row_blocks(entering):
            block = staying[rows] + entering[rows] @ leaving
            block.data[block.indices == sources_of(block) + rows.start] = 0
            block.eliminate_zeros()
            blocks.append(block)
        del staying
        reduced = sparse.vstack(blocks, format="csr") if blocks else sparse.csr_array((0, 0))
        return reduced, exits[kept] + entering @ (exits[removed] / pivots)

    def solve(self, rewards: np.ndarray) -> np.ndarray:
        """Return the x with A x = rewards."""
        earned = []
        for step in self._steps:
            earned.append(rewards[step.removed] / step.pivots)
            rewards = rewards[step.kept] + step.entering @ earned[-1]
        x = self._core @ rewards
        for step in reversed(self._steps):
            x = _interleave(step, earned.pop() + step.leaving @ x, x)
        return x

    def visits(self, start: np.ndarray) -> np.ndarray:
        """Return the y with y A = start."""
        started = []
        for step in self._steps:
            started.append(start[step.removed])
            start = start[step.kept] + step.leaving.T @ started[-1]
        y = start @ self._core
        for step in reversed(self._steps):
            y = _interleave(step, (started.pop() + step.entering.T @ y) / step.pivots, y)
        return y


def work_allowance(weights: sparse.csr_array) -> float:
    return max(_LEAST_WORK, _WORK_PER_LINK * weights.nnz)


def first_factors(weights: sparse.csr_array, exits: np.ndarray, threshold: float) -> Reduction:
    """Return exact factors if the chain is small or narrow, and otherwise incomplete ones."""
    if len(exits) <= _MOST_ELIMINATED:
        return Reduction(weights, exits)
    if abs(sources_of(weights) - weights.indices).max(initial=0) <= _NARROW_BAND:
        with suppress(OverLimit):
            return Reduction(weights, exits, allowance=work_allowance(weights))
    return Reduction(weights, exits, threshold)


def _interleave(step: _Removal, at_removed: np.ndarray, at_kept: np.ndarray) -> np.ndarray:
    values = np.empty(len(at_removed) + len(at_kept))
    values[step.removed], values[step.kept] = at_removed, at_kept
    return values


def _suits_dense(weights: sparse.csr_array) -> bool:
    size = weights.shape[0]
    return size <= _SMALL_CORE or (size <= _LARGEST_CORE and weights.nnz > _DENSE_SHARE * size**2)


def _unlinked_nodes(weights: sparse.csr_array, random: np.random.Generator) -> np.ndarray:
    """Return a set of nodes with no link among them. Of two neighbours, the one that makes less fill goes first."""
    size = weights.shape[0]
    sources, targets = sources_of(weights), weights.indices
    fill = np.diff(weights.indptr) * np.bincount(targets, minlength=size)
    rank = (fill + random.random(size)).astype(np.float32)  # ties in order would leave one winner in a long row
    is_chosen, is_free = np.zeros(size, bool), fill <= _FILL_SPREAD * np.median(fill) + 1
    for _ in range(_PASSES):
        is_open = is_free[sources] & is_free[targets]
        sources, targets = sources[is_open], targets[is_open]
        wins = is_free.copy()
        wins[np.where(rank[sources] > rank[targets], sources, targets)] = False
        is_chosen |= wins
        is_free &= ~wins
        is_free[targets[wins[sources]]] = is_free[sources[wins[targets]]] = False
    return is_chosen
