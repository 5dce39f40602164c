"""The equations of a large chain, A x = r and y A = b with A = D - W, solved with a bound on each entry's error.

W holds the weights between nodes, which may be probabilities or rates, and D each node's total, exits included. Every
node leads to an exit, so A is an M-matrix, and A^-1 has no negative entry.

A small or narrow chain is eliminated without subtraction. Any other is solved by BiCGSTAB, with an incomplete
elimination as its preconditioner and with iterative refinement. Where that is slow, groups of nodes are aggregated,
then the elimination is made more complete, and at last exact if that can be afforded.

A small residual proves nothing by itself, since A^-1 may be huge. But for a positive scale s, and any v that is
checked to satisfy A v >= D s / 2,

    |residual| <= c D s    implies    |error| <= A^-1 |residual| <= 2 c v.

The scale is the solution itself, down to a floor. So entries above the floor get their relative accuracy, and the floor
is lowered for as long as a result needs the smaller ones.

    weights  (nodes, nodes)   sparse, with no diagonal; row i holds the weights out of node i
    vectors  (nodes,)

See van der Vorst, "Bi-CGSTAB", SIAM Journal on Scientific and Statistical Computing 13 (1992), and Berman and Plemmons,
Nonnegative Matrices in the Mathematical Sciences (1979), chapter 6.
"""

from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, bicgstab

from flowgraph.numeric.arithmetic.approx import EPS, UNDERFLOW, two_product, two_sum
from flowgraph.numeric.linear.aggregation import CoarseChain, busiest, groups_of
from flowgraph.numeric.linear.connectivity import row_blocks, sources_of, without_links
from flowgraph.numeric.linear.reduction import Reduction, first_factors, work_allowance
from flowgraph.numeric.status import Method, NumericError, OverLimit, note

_OTHER_TERMS = 4  # of a row, beside its links: b, and the products of the words of D and x

SPARSE_ELIMINATION, ITERATION = Method("sparse elimination"), Method("iteration with an error bound")

# Heuristics for speed. None of them bears on whether a bound holds.
_THRESHOLDS = (0.1, 5e-3, 2e-4, 1e-6, 0.0)  # of the preconditioners, in the order of trying
_ITERATIONS, _MOST_ROUNDS = 60, 30  # in one round of refinement, and the rounds for one target
_BEST_GAIN = 1e-11  # a round in single words cannot shrink the residual by much more
_GOOD_GAIN, _LEAST_GAIN = 1e-3, 0.5  # a round that does less calls for a stronger preconditioner, or is the last
_FIRST_FLOOR, _FLOOR_STEP = 1e-6, 1e-9  # relative to the largest entry, and to the floor before
_MOST_STEPS = 0.25 / EPS  # until an exit; beyond, rounding hides the exits from an iteration
_SUPERSOLUTION_MISFIT = 1 / 4  # safely within the 1 / 2 that is needed
_LOWEST_FLOOR = 1e-270  # below it, second words underflow

_ROUNDING_PER_NODE = 2 * EPS  # a solution is a ratio of sums of products with one weight from each node


class TwoWords(NamedTuple):
    """The vector high + low, where low lies below the last digit of high."""

    high: np.ndarray
    low: np.ndarray

    def plus(self, change: np.ndarray) -> "TwoWords":
        high, lost = two_sum(self.high, change)
        return TwoWords(*two_sum(high, lost + self.low))


def accurate_product(links: sparse.csr_array, x: np.ndarray) -> TwoWords:
    """Return links @ x, with no error but a remainder of the order of the rounding squared.

    See Rump, Ogita and Oishi, "Accurate floating-point summation part I: faithful rounding", SIAM Journal on Scientific
    Computing 31 (2008), for the splitting of a sum at a power of 2.

    >>> [word.tolist() for word in accurate_product(sparse.csr_array([[1.0, 1.0]]), np.array([1, 1e-20]))]
    [[1.0], [1e-20]]
    """
    high, low = np.zeros((2, links.shape[0]))
    for rows in row_blocks(links):
        bounds = links.indptr[rows.start : rows.stop + 1]
        entries, counts = slice(bounds[0], bounds[-1]), np.diff(bounds)
        owners = np.repeat(np.arange(len(counts)), counts)
        terms, lost = two_product(links.data[entries], x[links.indices[entries]])
        # Rounded to the last digit of a power of 2 well above their sum, the terms of a row add up exactly.
        power = np.ldexp(4.0, np.frexp(np.bincount(owners, abs(terms), len(counts)))[1])[owners]
        leading = (power + terms) - power
        high[rows] = np.bincount(owners, leading, len(counts))
        low[rows] = np.bincount(owners, (terms - leading) + lost, len(counts))
    return TwoWords(*two_sum(high, low))


class IllConditioned(NumericError):
    def __init__(self, size: int) -> None:
        super().__init__(
            f"the equations of {size:,} states cannot be solved with a known error, since the process passes too "
            "rarely between some groups of them"
        )


class SparseEquations:
    """The matrix A, with factors that serve any number of right-hand sides.

    >>> queue = sparse.diags_array([np.full(4999, 2.0), np.ones(4999)], offsets=[-1, 1], format="csr")
    >>> until_empty = Solution(SparseEquations(queue, 2 * np.eye(1, 5000)[0]).backward, np.ones(5000))
    >>> print(f"{until_empty.value[9]:.9f}", until_empty.error[9] < 1e-9)
    10.000000000 True
    """

    def __init__(self, weights: sparse.csr_array, exits: np.ndarray, *, may_aggregate: bool = True) -> None:
        self.weights, self.exits, self.size = weights, exits, len(exits)
        self._untried, self._may_aggregate = list(_THRESHOLDS), may_aggregate
        self.coarse: CoarseChain | None = None
        self.factors = first_factors(weights, exits, self._untried.pop(0))

    def strengthen(self) -> bool:
        """Turn to a stronger preconditioner, and return whether one could be afforded."""
        if self.factors.is_exact:
            return False
        if self._may_aggregate:
            self._may_aggregate, self.coarse = False, self._coarse_chain()
            if self.coarse and self.coarse.solve(self.totals.high).max() < _MOST_STEPS:
                return True
            if self.coarse:
                self._untried = [threshold for threshold in self._untried if not threshold]
        if not self._untried:
            return False
        try:
            self.factors = Reduction(self.weights, self.exits, self._untried.pop(0), work_allowance(self.weights))
        except OverLimit:
            self._untried.clear()
            return False
        return True

    def _coarse_chain(self) -> CoarseChain | None:
        """Return the groups' chain. All groups are solved at once, each left alone and cut at a much visited node."""
        weights, nothing = self.weights, np.zeros(self.size)
        groups = groups_of(weights, self.totals.high)
        alone, _ = without_links(weights, groups[sources_of(weights)] != groups[weights.indices])
        is_cut = np.zeros(self.size, bool)
        is_cut[busiest(alone, nothing, np.ones(self.size), groups)] = True
        onward, returning = without_links(alone, is_cut[alone.indices])
        cycles = SparseEquations(onward, returning + (np.diff(alone.indptr) == 0), may_aggregate=False)
        with suppress(IllConditioned):
            return CoarseChain(weights, self.exits, groups, Solution(cycles.forward, 1.0 * is_cut, EPS).value)
        return None

    @cached_property
    def totals(self) -> TwoWords:
        return accurate_product(self.weights, np.ones(self.size)).plus(self.exits)

    @property
    def backward(self) -> "Side":
        """A x = r, for the reward until an exit from each node."""
        return Side(self, self.weights, is_forward=False)

    @property
    def forward(self) -> "Side":
        """y A = b, for the visits to each node. Where the weights are rates, those are the times spent there."""
        return Side(self, self._transposed, is_forward=True)

    @cached_property
    def _transposed(self) -> sparse.csr_array:
        return self.weights.T.tocsr()


class Side:
    """The equations (D - N) x = b, where the `links` N are W or its transpose."""

    def __init__(self, equations: SparseEquations, links: sparse.csr_array, *, is_forward: bool) -> None:
        self.equations, self.links, self._is_forward = equations, links, is_forward

    def by_factors(self, b: np.ndarray) -> np.ndarray:
        factors = self.equations.factors
        return factors.visits(b) if self._is_forward else factors.solve(b)

    def _product(self, x: np.ndarray) -> np.ndarray:
        return self.equations.totals.high * x - self.links @ x

    def _precondition(self, b: np.ndarray) -> np.ndarray:
        """Return a rough solution, from the factors and any coarse correction."""
        if (coarse := self.equations.coarse) is None:
            return self.by_factors(b)
        slow = coarse.visits(b) if self._is_forward else coarse.solve(b)
        return slow + self.by_factors(b - self._product(slow))

    def first_guess(self, b: np.ndarray) -> TwoWords:
        return TwoWords(self.by_factors(b), np.zeros(len(b)))

    def supersolution(self, scale: np.ndarray) -> np.ndarray | None:
        """Return a bound on the solution for b = D scale, or None if none can be proven."""
        b = self.equations.totals.high * scale
        v, misfit = self.refine(b, self.first_guess(b), scale, _SUPERSOLUTION_MISFIT)
        return 2 * v.high if misfit <= 1 / 2 else None

    def residual(self, b: np.ndarray, x: TwoWords) -> np.ndarray:
        """Return b - (D - N) x to about 30 digits, since the flows into and out of a node may nearly cancel."""
        totals, arriving = self.equations.totals, accurate_product(self.links, x.high).plus(b)
        leaving, lost = two_product(totals.high, x.high)
        small_terms = arriving.low + self.links @ x.low - lost - totals.low * x.high - totals.high * x.low
        return (arriving.high - leaving) + small_terms

    def _residual_rounding(self, x: TwoWords) -> np.ndarray:
        """Return a bound on the error of a small `residual`, from the number of terms in each row and total."""
        count, size = np.diff(self.links.indptr) + np.diff(self.equations.weights.indptr) + _OTHER_TERMS, abs(x.high)
        return (2 * EPS * count) ** 2 * (self.links @ size + self.equations.totals.high * size) + count * UNDERFLOW

    def correction(self, remainder: np.ndarray, unit: np.ndarray, gain: float) -> np.ndarray:
        """Return the solution for this residual, from one run of BiCGSTAB on the equations divided by `unit`."""
        norm = np.linalg.norm(remainder / unit)
        if not 0 < norm < np.inf:
            return np.zeros(len(unit))
        operator = LinearOperator(
            self.links.shape, lambda z: self._product(self._precondition(z * unit)) / unit, dtype=float
        )
        scaled, _ = bicgstab(operator, remainder / unit / norm, rtol=max(gain, _BEST_GAIN), maxiter=_ITERATIONS)
        return self._precondition(scaled * unit) * norm

    def refine(self, b: np.ndarray, x: TwoWords, scale: np.ndarray, target: float) -> tuple[TwoWords, float]:
        """Return x improved until |residual| <= c D scale with c at the target, or as far as it goes, and c.

        Exact factors need no residual, and give c = 0.
        """
        equations = self.equations
        if equations.factors.is_exact:
            return self.first_guess(b), 0.0
        unit = equations.totals.high * scale
        remainder = self.residual(b, x)
        misfit = abs(remainder / unit).max()
        for _ in range(_MOST_ROUNDS):
            if equations.factors.is_exact:
                return self.first_guess(b), 0.0
            if misfit <= target:
                break
            trial = x.plus(self.correction(remainder, unit, target / np.linalg.norm(remainder / unit)))
            trial_remainder = self.residual(b, trial)
            gain = abs(trial_remainder / unit).max() / misfit
            if gain < 1:
                x, remainder, misfit = trial, trial_remainder, misfit * gain
            is_good = misfit <= target or gain <= _GOOD_GAIN
            if not (is_good or equations.strengthen() or gain <= _LEAST_GAIN):
                break
        return x, float(((abs(remainder) + self._residual_rounding(x)) / unit).max())


class Solution:
    """The solution for a b that is nowhere negative: a `value` for each node, and a bound on its `error`.

    The iteration aims at this relative `accuracy` above the floor. The error allows for rounded weights too.
    """

    def __init__(self, side: Side, b: np.ndarray, accuracy: float = 1e-10) -> None:
        self._side, self._b, self._accuracy = side, b, accuracy
        self.value, self.error = np.zeros((2, len(b)))
        self._is_final = not b.any()
        if self._is_final:
            return
        self._x, self._floor = side.first_guess(b), 0.0
        if not side.equations.factors.is_exact:
            self._x, _ = side.refine(b, self._x, np.full(len(b), self._x.high.max()), _FIRST_FLOOR)
            self._floor = _FIRST_FLOOR * abs(self._x.high).max()
        if not self._settle():
            raise IllConditioned(len(b))

    def deepen(self) -> bool:
        """Lower the floor, so that smaller entries get their digits. Return whether that could be done."""
        if self._is_final:
            return False
        self._floor *= _FLOOR_STEP
        is_deeper = self._settle()
        self._is_final |= not is_deeper
        return is_deeper

    def _settle(self) -> bool:
        """Find the value and its error at the present floor, or else leave both as they were."""
        side, equations = self._side, self._side.equations
        found = None if equations.factors.is_exact else self._iterate()
        if equations.factors.is_exact:  # perhaps only since the iteration asked for it
            value, self._is_final = side.by_factors(self._b), True
            lost_to_underflow = np.full(equations.size, equations.size * UNDERFLOW * max(1.0, value.max()))
            found = value, side.by_factors(lost_to_underflow)
        if found is None or not np.isfinite(found).all():
            return False
        note(SPARSE_ELIMINATION if equations.factors.is_exact else ITERATION)
        self.value = np.maximum(found[0], 0)
        self.error = found[1] + _ROUNDING_PER_NODE * equations.size * self.value
        return True

    def _iterate(self) -> tuple[np.ndarray, np.ndarray] | None:
        scale = np.maximum(abs(self._x.high), self._floor)
        if (bound := self._side.supersolution(scale)) is None:
            return None
        amplification = (bound / scale).max()
        self._x, misfit = self._side.refine(self._b, self._x, scale, self._accuracy / amplification)
        has_failed = misfit * amplification > _GOOD_GAIN  # a lower floor would fare no better
        self._is_final = has_failed or self._floor < max(self._x.high.min(), _LOWEST_FLOOR)
        return self._x.high, misfit * bound
