"""Linear systems of a chain with three or more ages at once, whose LU factors would be nearly dense.

Within one augmented state, with the leaving rate q and the matrix G_k that ages axis k, the system for a shift s is

    (s + q - G_1 ⊕ G_2 ⊕ ... ⊕ G_d) x = b.

Mass only grows older, so this is solved exactly by one sweep through the cells, in fronts of equal total index. In a
cell, the eigenvectors of each axis's block make it diagonal. One such sweep for each state with many ages, and one
sparse LU for all other states together, make a block Gauss-Seidel step. That preconditions GMRES, which then has only
the arrows between those blocks to deal with. The symmetry of equal parts is not used, since for three of them it would
only halve the work.

    b, x      (nodes of the augmented state,)
    a front   (cells in it, nodes of axis 1, ..., nodes of axis d)

See Lynch, Rice and Thomas, "Direct solution of partial difference equations by tensor product methods" (1964), and
Saad and Schultz, "GMRES: a generalized minimal residual algorithm for solving nonsymmetric linear systems" (1986).
"""

from collections.abc import Callable, Sequence
from functools import reduce
from itertools import pairwise
from math import prod
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag
from scipy.sparse.linalg import LinearOperator, gmres

from flowgraph.numeric.engines.ages.grid import AgeMatrices
from flowgraph.numeric.linear.sparse_lu import Solve
from flowgraph.numeric.status import NumericError

_RESTART, _MOST_RESTARTS = 60, 8  # a step follows about one arrow, and the ages mix within some tens of those


class NoConvergence(NumericError):
    def __init__(self) -> None:
        super().__init__("the equations in three or more ages do not settle; simulate can estimate this")


class _AxisCells:
    """One axis's matrix, taken apart into the modes of each cell and the flow from one cell to the next."""

    def __init__(self, matrices: AgeMatrices, speed: float) -> None:
        self.nodes, self.count = matrices.nodes, matrices.size // matrices.nodes
        inner, cells = speed * matrices.inner.toarray(), np.arange(self.count)
        within = inner.reshape(self.count, self.nodes, self.count, self.nodes)[cells, :, cells]
        self.eigenvalues, self.to_modes = np.linalg.eig(within.astype(complex))  # for rows of mass
        self.to_nodes = np.linalg.inv(self.to_modes)
        self.onward = sparse.csr_array((inner - block_diag(*within)).T)


class _Front(NamedTuple):
    rows: slice  # in the order of the sweep
    inflow: sparse.csr_array  # from earlier fronts
    to_modes: list[np.ndarray]  # for each axis, (cells, nodes, nodes)
    to_nodes: list[np.ndarray]
    lifetimes: np.ndarray  # the inverse of each mode's rate of decay


class CellSweep:
    """Solves the system of one augmented state. `axes` has the matrices and the speed of each, and `loss` is s + q."""

    def __init__(self, axes: Sequence[tuple[AgeMatrices, float]], loss: complex) -> None:
        self._axes = [_AxisCells(matrices, speed) for matrices, speed in axes]
        count = len(axes)
        cells = np.indices([axis.count for axis in self._axes]).reshape(count, -1)
        shape = [length for axis in self._axes for length in (axis.count, axis.nodes)]
        by_cell = np.arange(prod(shape)).reshape(shape).transpose([*range(0, 2 * count, 2), *range(1, 2 * count, 2)])
        totals = cells.sum(axis=0)
        self._order = by_cell.reshape(len(totals), -1)[np.argsort(totals, kind="stable")].ravel()
        onward = reduce(lambda earlier, later: sparse.kronsum(later, earlier), (axis.onward for axis in self._axes))
        inflow = sparse.csr_array(onward)[self._order][:, self._order]
        ends = np.cumsum(np.append(0, np.bincount(totals))) * prod(axis.nodes for axis in self._axes)
        self._fronts = [
            self._front(cells[:, totals == total], slice(*rows), inflow, loss)
            for total, rows in enumerate(pairwise(ends))
        ]

    def _front(self, cells: np.ndarray, rows: slice, inflow: sparse.csr_array, loss: complex) -> _Front:
        decay = np.full((cells.shape[1], 1), loss, complex)
        for axis, own in zip(self._axes, cells):
            decay = (decay[:, :, None] - axis.eigenvalues[own, None]).reshape(len(own), -1)
        return _Front(
            rows,
            inflow[rows],
            [axis.to_modes[own] for axis, own in zip(self._axes, cells)],
            [axis.to_nodes[own] for axis, own in zip(self._axes, cells)],
            1 / np.where(decay == 0, 1, decay).ravel(),  # a state in which everything stands still is left to GMRES
        )

    def __call__(self, right: np.ndarray) -> np.ndarray:
        swept = right[self._order]  # solved in place
        for front in self._fronts:
            modes = _transform(swept[front.rows] + front.inflow @ swept, front.to_modes)
            mass = _transform(modes * front.lifetimes, front.to_nodes)
            swept[front.rows] = mass if np.iscomplexobj(swept) else mass.real
        solution = np.empty_like(swept)
        solution[self._order] = swept
        return solution


def _transform(front: np.ndarray, matrices: list[np.ndarray]) -> np.ndarray:
    """Return the front times a matrix along each axis. Each product moves its axis to the end."""
    for matrix in matrices:
        front = front.reshape(*matrix.shape[:2], -1).transpose(0, 2, 1) @ matrix
    return front.ravel()


def iterative_solver(
    matrix: sparse.sparray, blocks: Sequence[tuple[np.ndarray, Solve]], tolerance: float, on_step: Callable[[], None]
) -> Solve:
    """Return a solver for the matrix, given the rows of each diagonal block and a solver for that block alone."""
    by_rows = sparse.csr_array(matrix)
    is_solved = np.zeros(matrix.shape[0])
    couplings = []  # of each block to those before it
    for rows, _ in blocks:
        couplings.append(by_rows[rows] @ sparse.diags_array(is_solved))
        is_solved[rows] = 1

    def gauss_seidel(right: np.ndarray) -> np.ndarray:
        on_step()
        solution = np.zeros(len(right), by_rows.dtype)
        for (rows, solve_block), coupling in zip(blocks, couplings):
            solution[rows] = solve_block(right[rows] - coupling @ solution)
        return solution

    # Preconditioned from the right, the residual is the mass that the solution fails to account for.
    system = LinearOperator(matrix.shape, lambda right: by_rows @ gauss_seidel(right), dtype=by_rows.dtype)

    def solve(right: np.ndarray) -> np.ndarray:
        found, failed = gmres(system, right, rtol=tolerance, restart=_RESTART, maxiter=_MOST_RESTARTS)
        if failed:
            raise NoConvergence
        return gauss_seidel(found)

    return solve
