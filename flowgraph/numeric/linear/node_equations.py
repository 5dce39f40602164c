"""The gain of a signal-flow graph as a number, from its node equations (I - A) x = e_source.

A, of shape (nodes, nodes), has the gain of the branch from i to j at [j, i]; the result is x[sink]. Gains may be arrays
that broadcast together, and each entry is then a graph of its own. A sparse LU in ordinary floats gives x, and
iterative refinement with residuals in two words corrects it. A residual r leaves the error y . r at the sink, where
(I - A)^T y = e_sink, and this also carries the errors of the gains to the result.

See Higham, Accuracy and Stability of Numerical Algorithms (2002), chapter 12.
"""

from collections.abc import Sequence
from typing import overload

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from flowgraph.numeric.arithmetic.approx import EPS, Approx, Number, Operand, Plain, lift, plain, stacked
from flowgraph.numeric.status import Method, note

SPARSE_SOLVE = Method("sparse solve of the node equations", 1e-10)
_PIVOT_THRESHOLD = 0.1  # the usual balance of fill against growth in threshold pivoting
_MAX_REFINEMENTS = 8  # a well-conditioned graph needs two
_TARGET = EPS**1.5  # relative; a word and a half leaves digits to spare for a later cancellation
_TRUSTED = 1e-6  # a heuristic: the relative error, or condition number times EPS, up to which y can be believed


@overload
def graph_gain(
    size: int, branches: Sequence[tuple[int, int, int]], gains: Sequence[Approx | complex], source: int, sink: int
) -> Approx: ...
@overload
def graph_gain(
    size: int, branches: Sequence[tuple[int, int, int]], gains: Sequence[Operand], source: int, sink: int
) -> Number: ...
def graph_gain(
    size: int, branches: Sequence[tuple[int, int, int]], gains: Sequence[Operand], source: int, sink: int
) -> Number:
    """Return the signal at the sink for a unit input at the source. A branch is (from, to, index into gains).

    The result is NaN where the graph's determinant is zero. With `Plain` gains it is not refined.
    """
    note(SPARSE_SOLVE)
    tails, heads, kinds = np.array(branches, int).reshape(-1, 3).T
    equations, table = _NodeEquations(size, tails, heads, source, sink), stacked(gains)
    is_plain = any(isinstance(gain, Plain) for gain in gains)
    shape = table.shape[1:]
    results = [equations.gain(table[(kinds, *index)], refine=not is_plain) for index in np.ndindex(shape)]
    result = Approx(*(part.reshape(shape)[()] for part in stacked(results).parts()))
    return plain(result) if is_plain else result


def turns_of(heads: np.ndarray) -> list[np.ndarray]:
    """Return the indices in sets in which no two have the same head, so that a set can be added in one step."""
    order = np.argsort(heads, kind="stable")
    rank = np.arange(len(heads)) - np.searchsorted(heads[order], heads[order])  # among those with the same head
    return np.split(order[np.argsort(rank, kind="stable")], np.cumsum(np.bincount(rank))[:-1])


class _NodeEquations:
    """The structure of a graph, to be solved for one set of gains after another."""

    def __init__(self, size: int, tails: np.ndarray, heads: np.ndarray, source: int, sink: int) -> None:
        self._size, self._tails, self._heads, self._source, self._sink = size, tails, heads, source, sink
        self._turns = turns_of(heads)

    def gain(self, gains: Approx, *, refine: bool) -> Approx:
        if not np.all(np.isfinite(gains.value)):
            return lift(np.nan)
        size, sink = self._size, self._sink
        links = sparse.csc_array((gains.value, (self._heads, self._tails)), shape=(size, size))
        matrix = sparse.eye_array(size, format="csc") - links
        at_source, at_sink = (np.eye(1, size, node, dtype=gains.value.dtype)[0] for node in (self._source, sink))
        try:
            factors = splu(matrix, diag_pivot_thresh=_PIVOT_THRESHOLD)
        except RuntimeError:  # the determinant is zero at these values
            return lift(np.nan)
        signals = lift(factors.solve(at_source))
        if not refine:
            return signals[sink]
        influence = abs(factors.solve(at_sink, trans="T"))
        error = np.inf
        for _ in range(_MAX_REFINEMENTS):
            residual = self._residual(gains, signals, at_source)
            correction = factors.solve(residual.value)
            corrected = signals + correction
            signals = Approx(corrected.value, 0.0, corrected.low)  # a trial solution is whatever it is, exactly
            error, previous = abs(correction[sink]) + influence @ (abs(residual.value) + residual.error), error
            has_stalled = error > previous / 2
            if error <= _TARGET * abs(signals.value[sink]) or has_stalled:
                break
        # If refining did not help and the matrix is ill-conditioned, the factors are too poor to bound the error.
        is_sound = (
            error <= _TRUSTED * abs(signals.value[sink])
            or influence @ abs(matrix) @ abs(signals.value) * EPS < _TRUSTED
        )
        return signals[sink].widened(error if is_sound else np.inf)

    def _residual(self, gains: Approx, signals: Approx, inputs: np.ndarray) -> Approx:
        """Return inputs - x + A x in two words."""
        total, arriving = lift(inputs) - signals, gains * signals[self._tails]
        for turn in self._turns:
            rows = self._heads[turn]
            total.value[rows], total.error[rows], total.low[rows] = (total[rows] + arriving[turn]).parts()
        return total
