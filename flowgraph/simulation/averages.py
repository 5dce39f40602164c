"""Means of what the runs report, and first-order errors of the arithmetic on them (the delta method).

    standard error = sqrt(g S g / (n (n - 1)))

for n runs, slopes g of shape (columns,), and sums S of products of deviations, of shape (columns, columns).
"""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import numpy as np

Columns = dict[Hashable, np.ndarray]  # one number from each run, under each name


@dataclass(frozen=True)
class Linear:
    """A function of the means: its value, and its slope in each of them."""

    value: float
    slopes: np.ndarray

    def _lift(self, other: "Linear | float") -> "Linear":
        return other if isinstance(other, Linear) else Linear(other, np.zeros_like(self.slopes))

    def __add__(self, other: "Linear | float") -> "Linear":
        other = self._lift(other)
        return Linear(self.value + other.value, self.slopes + other.slopes)

    def __sub__(self, other: "Linear | float") -> "Linear":
        return self + other * -1.0

    def __mul__(self, other: "Linear | float") -> "Linear":
        other = self._lift(other)
        return Linear(self.value * other.value, self.slopes * other.value + other.slopes * self.value)

    def __truediv__(self, other: "Linear | float") -> "Linear":
        other = self._lift(other)
        ratio = self.value / other.value
        return Linear(ratio, (self.slopes - other.slopes * ratio) / other.value)


class Averages:
    """The means of the columns, and the sums of the products of their deviations."""

    def __init__(self, columns: Mapping[Hashable, np.ndarray], events: int) -> None:
        self._index = {name: k for k, name in enumerate(columns)}
        table = np.array(list(columns.values()), float)
        self.runs, self.events = table.shape[1], events
        offsets = table - table[:, :1]  # so that a constant column has exactly its own value as its mean
        shift = offsets.mean(axis=1)
        self._means = table[:, 0] + shift
        offsets -= shift[:, None]
        self._products = np.einsum("ik,jk->ij", offsets, offsets)  # BLAS rounds differently on more threads

    def merge(self, other: "Averages") -> "Averages":
        """Take in further runs and return self, by the update of Chan, Golub and LeVeque."""
        gap, share = other._means - self._means, other.runs / (self.runs + other.runs)
        self._products += other._products + np.outer(gap, gap) * (self.runs * share)
        self._means += gap * share
        self.runs += other.runs
        self.events += other.events
        return self

    def __getitem__(self, name: Hashable) -> Linear:
        slopes = np.zeros(len(self._means))
        slopes[self._index[name]] = 1
        return Linear(self._means[self._index[name]], slopes)

    def error(self, quantity: Linear) -> float:
        """Return the standard error."""
        largest = abs(quantity.slopes).max()
        if not largest:
            return 0.0
        used = np.flatnonzero(quantity.slopes)
        slopes = quantity.slopes[used] / largest
        spread = slopes @ self._products[np.ix_(used, used)] @ slopes
        return float(largest * math.sqrt(max(spread, 0.0) / (self.runs * (self.runs - 1))))

    def typical_size(self, name: Hashable) -> float:
        """Return the mean square of a column over its mean: for one that is mostly 0, the size of the other entries."""
        k = self._index[name]
        return float(self._means[k] + self._products[k, k] / self.runs / self._means[k]) if self._means[k] else 0.0

    def effective_runs(self, name: Hashable) -> float:
        """Return how many runs make up a column's mean: for one of 0s and 1s, the number of 1s."""
        size = self.typical_size(name)
        return float(self.runs * self._means[self._index[name]] / size) if size else 0.0
