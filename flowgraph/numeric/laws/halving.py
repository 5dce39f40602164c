"""Gauss-Lobatto panels in the logarithm of time, halved until their halves agree with them.

With u = log t, the integral of g(t) dt over a panel is that of t g(t) du, so every time scale is treated alike. The
difference between a panel's rule and the sum over its two halves estimates the error: a heuristic, as in all adaptive
quadrature. See Gander and Gautschi, "Adaptive quadrature - revisited", BIT 40 (2000).

Panels run along the first axis, and the axes after it are the parameters': `left` and `right` are (panels, *shape),
and the integrand is sampled at (nodes, panels, *shape). A panel is halved for all the parameters if one needs it.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from flowgraph.numeric.arithmetic.approx import EPS
from flowgraph.numeric.arithmetic.quadrature import lobatto
from flowgraph.numeric.laws.law import Reals

Sampler: TypeAlias = Callable[[np.ndarray], np.ndarray]  # from times t to t * g(t)
Scales: TypeAlias = Callable[[np.ndarray], np.ndarray]  # from the panels' sizes to what each must be accurate against

_NODES = 11  # exact to degree 19, so that a smooth panel reaches rounding in a halving or two
_FEW_NODES, _MANY_PANELS = 4, 1000  # so many panels are nearly all narrow, and a short rule settles those
_SLIVER = 1e-13  # the relative width below which the nodes are too few floats apart to halve a panel

_MAX_SAMPLES = 4e7  # in one round; 320 MB for each array of them

# Heuristic factors from the last change to the stated error
_SETTLED_SAFETY = 3
_UNSETTLED_SAFETY = 10


class HalvingEffort(NamedTuple):
    """The limits on work, and how far inside a panel its end nodes lie, so that each sees its own side of a jump."""

    rounds: int
    open_panels: int
    inset: float
    samples_at_once: bool = False  # a curve costs about as much at many times as at few


FULL_EFFORT = HalvingEffort(60, 4000, 8 * EPS)  # more than enough rounds to halve the widest panel down to a sliver
COSTLY_EFFORT = HalvingEffort(10, 500, 1e-12, True)  # a curve takes a time within 1e-14 of a jump to be on it


class PanelSums(NamedTuple):
    """For each panel: the integral, its error, and the integral of the magnitude."""

    value: np.ndarray
    error: np.ndarray
    size: np.ndarray


def _rule(
    sample: Sampler, left: np.ndarray, right: np.ndarray, count: int, inset: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the integral over each panel, and that of the magnitude."""
    nodes, weights = lobatto(count)
    width = np.log1p((right - left) / left)
    times = np.clip(left * np.exp(np.multiply.outer(nodes, width)), left * (1 + inset), right * (1 - inset))
    values = np.where(width > 0, sample(times), 0.0)
    return np.tensordot(weights, values, 1) * width, np.tensordot(weights, abs(values), 1) * width


def _rules(
    sample: Sampler, spans: list[tuple[np.ndarray, np.ndarray]], count: int, effort: HalvingEffort
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return `_rule` for several sets of panels."""
    if not effort.samples_at_once:
        return [_rule(sample, left, right, count, effort.inset) for left, right in spans]
    left, right = (np.concatenate(ends) for ends in zip(*spans))
    values, sizes = _rule(sample, left, right, count, effort.inset)
    return list(zip(np.split(values, len(spans)), np.split(sizes, len(spans))))


def halved_until_settled(
    sample: Sampler,
    left: np.ndarray,
    right: np.ndarray,
    tolerance: Reals,
    scales: Scales | None = None,
    effort: HalvingEffort = FULL_EFFORT,
) -> PanelSums:
    """Integrate over each panel, to a tolerance relative to the size of them all, or to the given scales."""
    count = _FEW_NODES if scales and len(left) > _MANY_PANELS else _NODES
    coarse: np.ndarray | None = None
    value, error, size = np.zeros(left.shape, complex), np.zeros(left.shape), np.zeros(left.shape)
    owners = np.arange(len(left))  # the first panel that each open one is part of
    for rounds_left in range(effort.rounds, -1, -1):
        middle = np.clip(np.sqrt(left) * np.sqrt(right), left, right)
        spans = [(left, middle), (middle, right), *([(left, right)] if coarse is None else [])]
        (first, first_size), (second, second_size), *whole = _rules(sample, spans, count, effort)
        coarse = whole[0][0] if coarse is None else coarse
        fine, own_size = first + second, first_size + second_size
        change = abs(fine - coarse)

        sizes = size.copy()
        np.add.at(sizes, owners, own_size)
        is_rough = change > tolerance * (scales(sizes)[owners] if scales else sizes.sum(axis=0))
        is_sliver = right - left < _SLIVER * right  # a rough one may hide a singular end, so all of it is in doubt
        change = np.where(is_sliver & is_rough, np.maximum(_UNSETTLED_SAFETY * change, own_size), change)
        is_open = np.any(is_rough & ~is_sliver, axis=tuple(range(1, change.ndim)))

        open_panels = np.count_nonzero(is_open)
        samples = open_panels * change[0].size * 2 * count
        is_stuck = not rounds_left or open_panels > effort.open_panels or samples > _MAX_SAMPLES
        done = ~is_open | is_stuck
        np.add.at(value, owners[done], fine[done])
        np.add.at(error, owners[done], change[done] * (_UNSETTLED_SAFETY if is_stuck else _SETTLED_SAFETY))
        np.add.at(size, owners[done], own_size[done])
        if done.all():
            break

        left, right = np.concatenate([left[~done], middle[~done]]), np.concatenate([middle[~done], right[~done]])
        coarse, owners = np.concatenate([first[~done], second[~done]]), np.tile(owners[~done], 2)
        if count < _NODES:
            count, coarse = _NODES, None
    return PanelSums(value if np.any(value.imag) else value.real, error, size)
