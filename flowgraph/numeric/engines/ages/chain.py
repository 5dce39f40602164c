"""A clock model on grids in age, as one linear system dm/dt = Q m with Q = ageing() + matrix(steps).

Ageing is the Kronecker sum of the axes' matrices from `galerkin`, and `blocks` gives the steps. The columns of Q add
up to 0.

    m  (size,)
    Q  (size, size)   sparse
"""

from dataclasses import replace
from fractions import Fraction
from functools import cache, cached_property, lru_cache
from math import prod

import numpy as np
from scipy import sparse

from flowgraph.numeric.engines.ages.augmented_states import TIMER, Axis
from flowgraph.numeric.engines.ages.blocks import AgeBlocks, Entries
from flowgraph.numeric.engines.ages.exploration import FEW_AGES, AugmentedStates, TooManyAges
from flowgraph.numeric.engines.ages.galerkin import AgeMatrices, discretized
from flowgraph.numeric.engines.ages.mesh import Resolution, age_edges, shared_edges, timer_edges
from flowgraph.numeric.engines.ages.sweeps import CellSweep, by_iteration
from flowgraph.numeric.laws.law import Density
from flowgraph.numeric.linear.krylov import ShiftedSolver, Unsettled
from flowgraph.numeric.linear.sparse_lu import Solve, factored
from flowgraph.numeric.status import NumericError

TOO_RARE = "the result depends on a chance that is too small for the grids in age"

MAX_COST = 6e7  # about the number of entries in the factors; it keeps the memory under 2 GB
_MOST_DELAY_NODES = 6  # a pure delay is carried best by more cells rather than by a higher degree
_GRIDS_KEPT = 32  # a few ages, at each level of refinement
_HORIZON_SLACK = 1e-12  # a deadline that meets the horizon but for rounding still counts
_CELLS_PER_ROW = 4  # a heuristic: a row of the LU factors has a few cells' worth of entries
# With many ages there are no factors. These put the iterations on the same scales, and are measured.
_COST_PER_UNKNOWN = 40  # for the matrix and the vectors of GMRES
_WORK_PER_UNKNOWN = 30  # in one step
# The residual at which the iterations stop. It falls with the level, so that its effect shows in the error estimate.
_TOLERANCE, _TOLERANCE_PER_LEVEL = 1e-7, 0.2


def _fill(shape: list[int], nodes: int) -> float:
    """Return about the number of entries that a block adds to the factors, or what takes as much memory."""
    return float(prod(shape)) * (_COST_PER_UNKNOWN if len(shape) > FEW_AGES else _CELLS_PER_ROW * nodes ** len(shape))


@lru_cache(maxsize=_GRIDS_KEPT)
def _shared_matrices(
    parts: tuple[tuple[str, Density], ...], edges: tuple[float, ...], nodes: int, last: str
) -> AgeMatrices:
    """The measures of one model have the same grids, and so have the points of a sweep that changes only rates."""
    return discretized(dict(parts), np.array(edges), nodes, last)


class AgeChain(AgeBlocks):
    """`hurry` hurries each fixed clock of varying speed by a different small amount."""

    def __init__(self, space: AugmentedStates, resolution: Resolution, hurry: float = 0.0) -> None:
        if space.has_many_ages:
            resolution = replace(resolution, level=resolution.level - 1, is_lean=True)
        self.resolution = resolution
        axes = [axis for augmented in space.all for axis in augmented.axes]
        self._longest = max((axis.length for axis in axes), default=Fraction(0)) or Fraction(1)
        unsteady = sorted({axis.unsteady for axis in axes if axis.unsteady and axis.members})
        self._pace = {clock: 1 + hurry * k for k, clock in enumerate(unsteady, 1)}
        self.work, self.allowance = 0.0, np.inf  # the operations spent on it so far, and the most for one pass
        self.factoring = 0.0  # the operations of its costliest factorisation
        super().__init__(space, cache(self._make_matrices))
        self.cost = sum(_fill(shape, resolution.nodes) for shape in self.shapes)

    def check_cost(self) -> None:
        if self.cost > MAX_COST:
            widest, _ = max(zip(self.space.all, self.shapes), key=lambda pair: prod(pair[1]))
            raise TooManyAges(self.space.table.states.written(widest.state), widest.axes)

    def _make_matrices(self, axis: Axis) -> AgeMatrices:
        resolution, (laws, deadlines) = self.resolution, axis.grid
        if not (axis.parts or axis.unsteady) and axis.length > resolution.horizon * (1 + _HORIZON_SLACK):
            return AgeMatrices(1, 1, sparse.coo_array((1, 1)), {})  # a timer that cannot run out in time
        edges = shared_edges(laws, timer_edges(deadlines, self._longest, resolution), resolution)
        ends = {TIMER: float(axis.length)} if axis.members else {}
        ends |= {clock: age_edges(part, resolution)[-1] for clock, part in axis.parts}
        last = min(ends, key=ends.__getitem__)
        nodes = resolution.nodes if laws else min(resolution.nodes, _MOST_DELAY_NODES)
        edges = edges[edges <= ends[last]] / self._pace.get(axis.unsteady, 1)
        return _shared_matrices(tuple(axis.parts), tuple(edges), nodes, last)

    def solver(self, matrix: sparse.csc_array, nodes: np.ndarray, shift: complex = 0.0) -> Solve:
        """Return a solver for shift I - Q among these nodes. The matrix may lack steps, or differ in a few rows."""
        owners = self.spread(np.arange(len(self.sizes)))[nodes]
        is_swept = np.array([len(shape) > FEW_AGES for shape in self.shapes])[owners]
        if not is_swept.any():
            return self._factored(matrix)
        blocks: list[tuple[np.ndarray, Solve]] = [
            (np.flatnonzero(owners == number), self._sweep(number, shift)) for number in np.unique(owners[is_swept])
        ]
        if len(others := np.flatnonzero(~is_swept)):
            blocks.append((others, self._factored(sparse.csc_array(matrix[:, others][others]))))
        tolerance = _TOLERANCE * _TOLERANCE_PER_LEVEL**self.resolution.level
        return by_iteration(matrix, blocks, tolerance, lambda: self._spend(_WORK_PER_UNKNOWN * len(nodes)))

    def shifted_solver(self, q: sparse.csc_array) -> ShiftedSolver | None:
        """Return what a Krylov projection needs, unless its own sparse LU will do."""

        def for_step(gamma: float) -> Solve:
            solve = self.solver(
                sparse.csc_array(sparse.eye_array(self.size) / gamma - q), np.arange(self.size), 1 / gamma
            )
            return lambda mass: solve(mass / gamma)

        return for_step if self.space.has_many_ages else None

    def _sweep(self, number: int, shift: complex) -> CellSweep:
        state, axes, _ = self.space.all[number]
        speeds = self.space.table.speeds[state]
        return CellSweep(
            [(self._matrices(axis), speeds.get(axis.unsteady, 1)) for axis in axes], shift + self._rates[state]
        )

    def _spend(self, operations: float) -> None:
        self.work += operations
        if self.work > self.allowance:
            raise Unsettled

    @cached_property
    def _rates(self) -> list[float]:
        """The total rate of the exponential arrows out of each state."""
        return [sum(arrow.weight for arrow in arrows if arrow.clock is None) for arrows in self.space.table.leaving]

    def _factored(self, matrix: sparse.csc_array) -> Solve:
        """Solve by a sparse LU, and note what it took."""
        try:
            factors = factored(matrix)
        except RuntimeError:  # the matrix is singular
            raise NumericError(TOO_RARE) from None
        self.factoring = max(self.factoring, factors.nnz**2 / matrix.shape[0])
        return factors.solve

    def ageing(self) -> sparse.csc_array:
        """Return the rates of growing older and of leaving an augmented state, which all steps then make up for."""
        blocks = [self._ageing_block(number, k) for number, shape in enumerate(self.shapes) for k in range(len(shape))]
        every, leaving = (
            np.arange(self.size),
            self.spread([self._rates[augmented.state] for augmented in self.space.all]),
        )
        return self._assembled([*blocks, (every, every, -leaving)])

    def _ageing_block(self, number: int, k: int) -> Entries:
        """Return the term of an augmented state's Kronecker sum in which axis k moves."""
        state, axes, _ = self.space.all[number]
        inner, stride = self._matrices(axes[k]).inner, self._stride(number, k)
        speed = self.space.table.speeds[state].get(axes[k].unsteady, 1)
        others = [np.arange(size) * self._stride(number, j) for j, size in enumerate(self.shapes[number]) if j != k]
        identities = [(nodes, nodes, np.ones(len(nodes))) for nodes in others]
        return self._joined([*identities, (inner.col * stride, inner.row * stride, inner.data * speed)], number, number)
