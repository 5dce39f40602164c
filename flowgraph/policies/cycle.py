"""The time from one preventive removal to the next, and the measures that follow from it, on one grid.

Let M(x) be the expected number of failures by x within one cycle, and G(x) the probability that the cycle has ended by
x. Each failure at y brings in a new component, so that by Flehinger's Theorems 3.1 and 3.2

    M(x) = B(x, 0) + integral of B(x, y) dM(y) over (0, x]
    G(x) = A(x, 0) + integral of A(x, y) dM(y) over (0, x]

The first is a Volterra equation of the second kind. It is solved forwards in y by the midpoint rule, whose error goes
as the square of the step where A and B are smooth. Jumps lie on nodes, and are kept apart as atoms.

The preventive removals form a renewal process whose intervals have the law G. With * for convolution,

    H = 1 + G + G*G + ...        Uf = M * H        Up = G * H

For a cycle of length L in which N events are counted, the renewal-reward theorem gives the long run:

    rate r = E[N] / E[L]         dispersion = E[(N - r L)^2] / E[L]

Below, mu1 and mu2 are the moments of L, nu1 and nu2 those of N, and `mixed` is E[N L]. Arrays have time on their last
axis: entry k belongs to node k, at the time k*step, or to the cell from node k to k + 1.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft

from flowgraph.errors import ModelError
from flowgraph.policies.removal import NOISE, NUDGE, Array, Removal

_NEGLIGIBLE = 1e-11  # the probability left when a component, or the cycle, is followed no further
MOST_CELLS = 2**20  # keeps the eight rows of one grid to 64 MB
_ARRAY_CALL_COST, _SCALAR_CALL_COST = 200, 5  # the overhead of following one component, in evaluations
_CYCLE_OVER = 10 * _NEGLIGIBLE  # above what is dropped for one component, so that the cycle does end
_ROUNDING = 1e-16  # of the first component's probability of failure; fewer entries than that are not followed
_FIRST_WIDTH = 16  # cells over which the first component is followed; it doubles as needed
_PEAK_RATIO = 5  # a heuristic: two cells that hold so many times more than their neighbours hide a peak
_JUST_INSIDE = 1e-6  # of a cell
_WIDEST_SLACK = 0.5  # a wider one would let any value pass for a probability

_TRANSFORM_NOISE = 1e-14  # what the FFT leaves at a node that has no atom


@dataclass(frozen=True)
class Masses:
    """A measure with `atoms[k]` on node k, and `cells[k]` spread between it and the next, so that jumps stay sharp.

    Both are read as the coefficients of power series, so that convolution is their product, by the FFT.
    """

    atoms: Array
    cells: Array

    def resized(self, size: int) -> "Masses":
        return Masses(*(np.pad(part[:size], (0, max(size - len(part), 0))) for part in (self.atoms, self.cells)))

    def cumulative(self) -> Array:
        """Return the mass up to each node, its atom included."""
        return np.cumsum(self.atoms + _shift_by_one(self.cells))

    def convolved(self, other: "Masses") -> "Masses":
        cells = _product(self.atoms + _sum_within_cells(self.cells), other.cells) + _product(self.cells, other.atoms)
        return Masses(_product(self.atoms, other.atoms), cells)

    def renewals(self) -> "Masses":
        """Return the sum of all convolution powers, with the atom at 0 that is the zeroth."""
        atoms = _geometric_sum(self.atoms)
        return Masses(
            atoms, _product(_product(atoms, self.cells), _geometric_sum(self.atoms + _sum_within_cells(self.cells)))
        )


def _shift_by_one(series: Array) -> Array:
    return np.concatenate([[0.0], series[:-1]])


def _sum_within_cells(cells: Array) -> Array:
    # The sum of two times within cells falls half in each of two cells.
    return (cells + _shift_by_one(cells)) / 2


def _product(first: Array, second: Array) -> Array:
    length = fft.next_fast_len(len(first) + len(second), real=True)
    return fft.irfft(fft.rfft(first, length) * fft.rfft(second, length), length)[: len(first)]


def _geometric_sum(series: Array) -> Array:
    """Return the power series 1 / (1 - series), by Newton's iteration, which doubles the right terms at each step.

    See Kung, "On computing reciprocals of power series" (1974).
    """
    total = np.array([1 / (1 - series[0])])
    while len(total) < len(series):
        total = np.pad(total, (0, min(len(total), len(series) - len(total))))
        residual = _product(series[: len(total)], total) - total
        residual[0] += 1
        total = total + _product(total, residual)
    return total


class TooMuchWork(Exception):
    """This grid would take more evaluations or cells than allowed."""


@dataclass(frozen=True)
class Cohort:
    """When and how the components that enter on one node, or in one cell, are removed. Row 0 is A, and row 1 is B."""

    span: slice  # of the cells
    cells: Array
    nodes: slice  # the multiples of the period, where alone there are atoms
    atoms: Array

    def add_to(self, atoms: Array, cells: Array, weight: float) -> None:
        atoms[:, self.nodes] += weight * self.atoms
        cells[:, self.span] += weight * self.cells


class PreventiveCycle:
    """Equations (3.1) and (3.2) up to the horizon, with the entries within a cell taken at its middle.

    `per_period` cells make one period of the fixed times; it is 0 if there are none.
    If failures regenerate too, the cycle `ends_at_failure`, and so holds a single component.
    """

    def __init__(
        self, removal: Removal, step: float, per_period: int, horizon: int, budget: int, *, ends_at_failure: bool
    ) -> None:
        self.ends_at_failure = ends_at_failure
        self.step, self.per_period, self.horizon = step, per_period, horizon
        self._removal, self._budget, self._width = removal, budget, _FIRST_WIDTH
        self.work = 0
        self.is_complete = True  # nothing was cut off at the horizon
        self.on_node: dict[int, tuple[float, Cohort]] = {}  # with the expected number that enter there
        self.in_cell: dict[int, tuple[float, Cohort]] = {}
        self.unresolved = 0.0  # the share of removals that lie in peaks narrower than a cell

        # Rows 0 and 1 are dG and the failures. Rows 2 and 3 weigh the same by the failures that came before.
        self._atoms, self._cells = np.zeros((2, 4, horizon + 1))
        self._end = 1
        self._march()
        self._atoms, self._cells = self._atoms[:, : self._end].copy(), self._cells[:, : self._end].copy()
        self.unresolved /= self._atoms[:2].sum() + self._cells[:2].sum() or 1
        self.preventive, self.failures, self.length_by_failures, self.earlier_failures = map(
            Masses, self._atoms, self._cells
        )
        self.length = Masses(self._atoms[:2].sum(0), self._cells[:2].sum(0)) if ends_at_failure else self.preventive

    def _march(self) -> None:
        """Go through the nodes and cells in order. The failures in each are the components that enter there."""
        atoms, cells, running = self._atoms, self._cells, 1.0
        first = self._cohort(0.0, 0, 1.0)
        self._record(self.on_node, first, 1.0, 0.0)
        if self.ends_at_failure:
            return
        least = _ROUNDING * (first.cells[1].sum() + first.atoms[1].sum())
        for k in range(self.horizon):
            if k >= self._end or running <= _CYCLE_OVER:
                return
            if atoms[1, k] > least:
                cohort = self._cohort(k * self.step, k, running, is_atom=True)
                self._record(self.on_node, cohort, atoms[1, k], atoms[1, k] + atoms[3, k])
            running -= atoms[0, k]
            if cells[1, k] > least and running > _CYCLE_OVER:
                cohort = self._cell_cohort(k, running)
                again = cohort.cells[1, 0]  # the probability of a further failure in this same cell
                if again > 1 - NOISE:
                    raise ModelError(f"a component that enters at y = {(k + 0.5) * self.step:.6g} fails at once")
                entering = cells[1, k] / (1 - again)
                self._record(self.in_cell, cohort, entering, (entering + cells[3, k]) / (1 - again))
            running -= cells[0, k]
        self.is_complete = False

    def _record(self, cohorts: dict[int, tuple[float, Cohort]], cohort: Cohort, number: float, failures: float) -> None:
        """Add the removals of the `number` of components that enter, which follow so many `failures` in all."""
        cohorts[cohort.span.start] = number, cohort
        cohort.add_to(self._atoms[:2], self._cells[:2], number)
        cohort.add_to(self._atoms[2:], self._cells[2:], failures)
        self._end = max(self._end, cohort.span.stop + 1)
        cells = cohort.cells
        peaks = cells[:, 1:-2] + cells[:, 2:-1] - _PEAK_RATIO * (cells[:, :-3] + cells[:, 3:])
        if period := self.per_period:  # a jump at a fixed age moves a whole cell to another, which is exact
            peaks[:, period - 1 :: period] = peaks[:, (period - 2) % period :: period] = 0
        self.unresolved += number * peaks.max(initial=0.0)

    def _cell_cohort(self, k: int, running: float) -> Cohort:
        try:
            return self._cohort((k + 0.5) * self.step, k, running)
        except ModelError:
            # If the cycle surely ends within this cell, A and B need not be defined at its middle.
            cohort = self._cohort((k + _JUST_INSIDE) * self.step, k, running)
            if cohort.cells[:, 0].sum() < 1 - NOISE / running:
                raise
            return cohort

    def _follow(self, y: float, k: int, running: float, slack: float) -> tuple[Array, Array]:
        """Return A and B before and after each node, until the removal is all but sure or the horizon is reached."""
        width, left_before = self._width, 1.0
        while True:
            last = min(k + width, self.horizon)
            before, after = self._sides(y, k, last, slack)
            left = 1 - after.sum(axis=0)
            enough = _NEGLIGIBLE / running
            if left_before - left[-1] <= enough and left[-1] <= slack:  # A + B has settled just short of 1
                enough += left[-1]
            if left[-1] <= enough or last == self.horizon:
                break
            width, left_before = 2 * width, left[-1]
        if left[-1] <= enough:
            self._width = int(np.argmax(left <= enough)) + 1
            total = 1 - left[self._width - 1]
            before, after = before[:, : self._width] / total, after[:, : self._width] / total
        else:
            self._width, self.is_complete = last - k, False
        return before, after

    def _cohort(self, y: float, k: int, running: float, *, is_atom: bool = False) -> Cohort:
        """Return the removals of a component that enters at y, less closely if few cycles are still `running`."""
        slack = min(NOISE / running, _WIDEST_SLACK)
        before, after = self._follow(y, k, running, slack)
        start = np.zeros((2, 1))
        if is_atom:  # a failure at the very time of a block change is followed by that change
            start[0] = min(self._removal.at(np.array([y * (1 + NUDGE)]), y, slack)[0, 0], before[0, 0])
        before = np.where(after - before > NOISE * after[:, -1:], before, after)
        before, after = np.hstack([np.zeros((2, 1)), before]), np.hstack([start, after])
        stride = self.per_period or MOST_CELLS
        offset = -k % stride
        atoms = (after - before)[:, offset::stride].copy()
        nodes = slice(k + offset, k + self._width + 1, stride)
        self._width += 1
        return Cohort(slice(k, k + before.shape[1] - 1), before[:, 1:] - after[:, :-1], nodes, atoms)

    def _sides(self, y: float, k: int, last: int, slack: float) -> tuple[Array, Array]:
        """Return A and B just before and just after each of the nodes k + 1 to `last`."""
        self.work += last - k + (_ARRAY_CALL_COST if self._removal.is_vectorised else _SCALAR_CALL_COST)
        if self.work > self._budget:
            raise TooMuchWork
        nodes = np.arange(k + 1, last + 1)
        if not self.per_period:
            values = self._removal.at(nodes.astype(float) * self.step, y, slack)
            return values, values
        is_fixed = nodes % self.per_period == 0
        after = np.cumsum(1 + is_fixed) - 1
        before = after - is_fixed
        x: Array = np.empty(after[-1] + 1)
        x[before], x[after] = nodes * (1 - NUDGE * is_fixed), nodes * (1 + NUDGE * is_fixed)
        values = self._removal.at(x * self.step, y, slack)
        return values[:, before], values[:, after]


def counts(cycle: PreventiveCycle, size: int, *, of_failures: bool) -> Array:
    """Return Uf or Up at the first nodes, by Theorems 3.3 and 3.4."""
    per_cycle = cycle.failures if of_failures else cycle.preventive
    return per_cycle.resized(size).convolved(cycle.length.resized(size).renewals()).cumulative()


def rate(cycle: PreventiveCycle, *, of_failures: bool) -> float:
    """Return the limit of Uf(t)/t, by Theorem 4.3(b), or that of Up(t)/t."""
    return _moment(cycle, cycle.failures if of_failures else cycle.preventive, 0) / _moment(cycle, cycle.length, 1)


def dispersion(cycle: PreventiveCycle, *, of_failures: bool) -> float:
    """Return the limit of the count's variance over t, by Theorem 4.3(c), or by (f) of section 4."""
    mu1, mu2 = _moment(cycle, cycle.length, 1), _moment(cycle, cycle.length, 2)
    counted = cycle.failures if of_failures else cycle.preventive
    nu1 = _moment(cycle, counted, 0)
    if of_failures and not cycle.ends_at_failure:
        nu2, mixed = nu1 + 2 * _moment(cycle, cycle.earlier_failures, 0), _moment(cycle, cycle.length_by_failures, 1)
    else:  # at most one is counted, and it ends the cycle
        nu2, mixed = nu1, _moment(cycle, counted, 1)
    return (nu2 - 2 * nu1 / mu1 * mixed + (nu1 / mu1) ** 2 * mu2) / mu1


def reliabilities(cycle: PreventiveCycle, ages: Sequence[int], size: int) -> Array:
    """Return R(t; x) by Theorem 3.5: a row for each age x, and a column for each of the first nodes t."""
    starts = cycle.length.resized(max(ages) + 1).renewals()
    elapsed = np.arange(min(len(cycle.length.cells), max(ages) + 1))
    began = np.array(ages)[:, None] - elapsed
    on_node = np.where(began >= 0, starts.atoms[np.maximum(began, 0)], 0.0)
    in_cell = np.where(began >= 1, starts.cells[np.maximum(began - 1, 0)], 0.0)
    return _no_failure(cycle, on_node, in_cell, size)


def limiting_reliability(cycle: PreventiveCycle, size: int) -> Array:
    """Return the limit of R(t; x) by Theorem 4.4(b), in which cycles start at a constant rate."""
    in_cell = np.full((1, len(cycle.length.cells)), cycle.step / _moment(cycle, cycle.length, 1))
    return _no_failure(cycle, np.zeros_like(in_cell), in_cell, size)[0]


def _moment(cycle: PreventiveCycle, masses: Masses, order: int) -> float:
    nodes = np.arange(len(masses.atoms)) * cycle.step
    return float(masses.atoms @ nodes**order + masses.cells @ (nodes + cycle.step / 2) ** order)


def _no_failure(cycle: PreventiveCycle, on_node: Array, in_cell: Array, size: int) -> Array:
    """Return R for each row of weights. They give the expected starts of a cycle so many steps before x."""
    atoms, cells = np.zeros((2, 2, len(cycle.length.cells) + size + 1))
    cycle.on_node[0][1].add_to(atoms, cells, 1.0)
    preventive, failure = (Masses(*parts).resized(size) for parts in zip(atoms, cells))
    first_failure = failure.convolved(preventive.renewals())  # after a preventive removal

    # When, counted from x, the component that is in place at x is removed.
    reach = min(size, len(cycle.length.cells))
    due_atoms, due_cells = np.zeros((2, len(on_node), 2, reach))
    for k in range(on_node.shape[1]):
        if k and k in cycle.on_node:
            number, cohort = cycle.on_node[k]
            cohort.add_to(atoms, cells, number)
        now, later = slice(k, k + reach), slice(k + 1, k + reach + 1)
        if np.abs(on_node[:, k]).max() > _TRANSFORM_NOISE:
            due_atoms[:, :, 1:] += on_node[:, k, None, None] * atoms[:, k + 1 : k + reach]
            due_cells += on_node[:, k, None, None] * cells[:, now]
        both_ends = cells[:, now] + atoms[:, later]
        if k in cycle.in_cell:
            number, cohort = cycle.in_cell[k]
            cohort.add_to(atoms, cells, number)
        due_cells += in_cell[:, k, None, None] / 2 * (both_ends + cells[:, later] + atoms[:, later])

    rows = []
    for row_atoms, row_cells in zip(due_atoms, due_cells):
        preventive, failure = (Masses(*parts).resized(size) for parts in zip(row_atoms, row_cells))
        rows.append(1 - failure.cumulative() - preventive.convolved(first_failure).cumulative())
    return np.array(rows)
