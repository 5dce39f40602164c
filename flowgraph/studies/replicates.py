"""Statistics of samples that come in independent replicates, each with its standard error.

Arrays have a row for each replicate, and NaN where a draw has no value. A statistic comes from all the rows together.
"""

import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_FINITE_VARIANCE = 0.5  # a tail that falls like x^(-1/k) has a variance just if k is below this


class Statistic(NamedTuple):
    value: float
    error: float


class SobolIndex(NamedTuple):
    """The share of the variance that knowing one parameter would remove, and that left if all others were known."""

    first: float
    total: float
    first_error: float
    total_error: float


def _by_sections(statistic: Callable[..., np.ndarray], samples: np.ndarray) -> Statistic:
    """Return a statistic, with its error from those of the rows (Asmussen and Glynn, Stochastic Simulation, III.5)."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", RuntimeWarning)  # a row may have no value at all
        whole, rows = float(statistic(samples)), statistic(samples, axis=1)[~np.isnan(samples).all(axis=1)]
        gaps = np.where(rows == whole, 0.0, rows - whole)
        error = np.sqrt(np.sum(gaps**2) / (len(rows) * (len(rows) - 1)))
    return Statistic(whole, 0.0 if math.isinf(whole) else math.inf if math.isnan(error) else float(error))


def mean(samples: np.ndarray) -> Statistic:
    return _by_sections(np.nanmean, samples)


def sd(samples: np.ndarray) -> Statistic:
    if not math.isfinite(centre := mean(samples).value):
        return Statistic(math.inf, 0.0)
    variance, error = mean((samples - centre) ** 2)
    return Statistic(math.sqrt(variance), error / (2 * math.sqrt(variance)) if variance else 0.0)


def quantile(samples: np.ndarray, level: float) -> Statistic:
    def of(values: np.ndarray, axis: int | None = None) -> np.ndarray:
        return np.nanquantile(values, level, axis=axis, method="inverted_cdf")  # no interpolation, so inf may occur

    return _by_sections(of, samples)


def has_heavy_tail(samples: np.ndarray) -> bool:
    """Whether the farthest values fall off too slowly for a variance, by more than a standard error.

    This is the estimator of Hill (1975), on the square root of the number of values.
    """
    values = samples[np.isfinite(samples)]
    count = math.isqrt(len(values))
    if count < 2:
        return False
    edge, *farthest = np.sort(abs(values - np.median(values)))[-count - 1 :]
    return bool(edge > 0 and np.mean(np.log(np.divide(farthest, edge))) > _FINITE_VARIANCE * (1 + count**-0.5))


def sobol_indices(first: np.ndarray, second: np.ndarray, mixed: np.ndarray) -> list[SobolIndex]:
    """Return the indices of each input, by the estimators of Saltelli and others (2010), with jackknife errors.

    `first` and `second` are a result at two independent sets of points. In `mixed[i]`, input i is from the second set.
    SciPy needs a power of 2 of points, so one that is left out gets the mean of the rest, which adds to no sum. That
    also serves for a point that lacks a value. If each parameter has a range, the indices are then those within them.
    """
    from scipy import stats

    is_known = np.isfinite(first) & np.isfinite(second) & np.isfinite(mixed).all(axis=0)
    rows = np.arange(len(first))
    found = []
    for left_out in (None, *rows):
        if not (kept := is_known & (rows != left_out)[:, None]).any():
            return []
        centre = np.mean([first[kept], second[kept]])
        a, b, ab = (np.where(kept, x, centre).reshape(*x.shape[:-2], 1, -1) for x in (first, second, mixed))
        with np.errstate(all="ignore"):
            indices = stats.sobol_indices(func={"f_A": a, "f_B": b, "f_AB": ab}, n=first.size)
        found.append([indices.first_order, indices.total_order])
    whole, *partial = np.array(found)
    errors = np.sqrt((len(partial) - 1) * np.var(partial, axis=0))
    return [SobolIndex(*map(float, numbers)) for numbers in zip(*whole, *errors)]
