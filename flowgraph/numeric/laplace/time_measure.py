"""What the inversion is told about a measure M on the times from 0 on.

Its Laplace-Stieltjes transform, the integral of exp(-s t) M(dt), is all that is needed in principle. The rest says
where a Fourier series would converge slowly, or would seem to have converged too soon.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import TypeAlias

import numpy as np

from flowgraph.numeric.laplace.bromwich import BromwichLine

SAME_INSTANT = 1e-14  # relative; a time this close to an atom's differs from it only by rounding
_KEPT_LINES = 32  # bands of times, and curves of the same measure, come back to the same lines

Jumps: TypeAlias = tuple[np.ndarray, np.ndarray]  # the times of the atoms in rising order, and their weights


@dataclass
class TimeMeasure:
    """A measure on the time axis, known by its Laplace-Stieltjes transform."""

    transform: Callable[[BromwichLine], np.ndarray]
    # Its atoms up to a time, if they can be listed
    jumps: Callable[[float], Jumps | None] = lambda cutoff: None
    breaks: Sequence[float] = ()  # every kink and jump is at a sum of these
    # The highest angular frequency at which it may still oscillate at a time
    bandwidth: Callable[[float], float] = lambda horizon: 0.0
    fades_after: float = 0.0  # from this time on, no oscillation starts or grows
    scale: float = 1.0  # its shortest time scale
    is_atomic: bool = False  # it has no density
    may_jump: bool = False  # elsewhere than `jumps` says
    may_jump_at_breaks: bool = False  # by more than `jumps` says, but only at 0 and at the sums of the breaks
    max_terms: int = 2**20  # the most points of a line that the transform can be afforded at
    shift: float = 0.0  # its curve grows no faster than exp(shift * t), or if that is negative, dies out as fast
    accuracy: float = 1e-13  # of the transform, relative

    def __post_init__(self) -> None:
        self.transform = lru_cache(maxsize=_KEPT_LINES)(self.transform)

    @property
    def has_unlisted_jumps(self) -> bool:
        return self.may_jump or self.may_jump_at_breaks


def curve_of_jumps(jumps: Jumps | None, integrals: int, times: np.ndarray) -> np.ndarray:
    """Return the atoms' share of the density (0), of the mass up to each time (1), or of the integral of that (2)."""
    if jumps is None or not integrals:
        return np.zeros(len(times))
    instants, weights = jumps
    levels = np.concatenate([[0], np.cumsum(weights)])
    passed = np.searchsorted(instants, times * (1 + SAME_INSTANT), side="right")
    if integrals == 1:
        return levels[passed]
    starts = np.concatenate([[0], instants])
    areas = np.concatenate([[0], np.cumsum(levels[:-1] * np.diff(starts))])
    return areas[passed] + levels[passed] * (times - starts[passed])


def dying_steps(jumps: Jumps, times: np.ndarray) -> tuple[Jumps, np.ndarray]:
    """Return the atoms with one more at time 0 that makes their mass end at 0, and that mass up to each time.

    It is summed from the far end, so that it keeps its digits as it dies out.
    """
    instants, weights = jumps
    levels = np.append(-np.cumsum(weights[::-1])[::-1], 0)
    passed = np.searchsorted(instants, times * (1 + SAME_INSTANT), side="right")
    return (np.append(0.0, instants), np.append(levels[0], weights)), levels[passed]
