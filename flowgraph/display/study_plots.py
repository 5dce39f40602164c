"""The picture of an uncertain result: how it is spread in each case, and which parameters spread it."""

from collections.abc import Collection, Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from flowgraph.display.plot import BAR, DASHES, FAILED, INK, PAGE_WIDTH, plain_label

_LEVELS = np.linspace(0.005, 0.995, 199)  # the tails beyond these would squeeze the rest
_HEIGHT = 2.7  # inches
_LOG_SPAN = 12  # the ratio of the ends, from which a log scale shows more
_MOST_BARS, _NAME_WIDTH = 8, 22


def spread_figure(
    result: str,
    by_case: Mapping[str, np.ndarray],
    limits: Collection[float],
    indices: Mapping[str, tuple[float, float]],
) -> Figure:
    """Return the distribution of a result's draws, with the limits required of it, and its first and total indices."""
    drawn = Figure((PAGE_WIDTH, _HEIGHT), layout="constrained")
    if len(indices) > 1:
        left, right = drawn.subplots(1, 2, width_ratios=[3, 2])
        _indices(right, dict(list(indices.items())[:_MOST_BARS]))
    else:
        left = drawn.subplots()
    _distributions(left, result, by_case, limits)
    for axes in drawn.axes:
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize="small")
    return drawn


def _distributions(axes: Axes, result: str, by_case: Mapping[str, np.ndarray], limits: Collection[float]) -> None:
    curves = {case: np.nanquantile(values, _LEVELS, method="inverted_cdf") for case, values in by_case.items()}
    lines = [axes.plot(x, _LEVELS, DASHES[k % len(DASHES)])[0] for k, x in enumerate(curves.values())]
    legend = dict(zip(curves, lines)) if len(curves) > 1 else {}
    for limit in limits:
        legend["required"] = axes.axvline(limit, color=FAILED, linewidth=1)
    shown = np.concatenate([*curves.values(), list(limits)])
    if 0 < _LOG_SPAN * shown.min() < shown.max():
        axes.set_xscale("log")
    else:
        axes.ticklabel_format(axis="x", useOffset=False, scilimits=(-3, 6))
        axes.locator_params(axis="x", nbins=5)
    if legend:
        axes.legend(legend.values(), map(plain_label, legend), fontsize="x-small", loc="best")
    axes.set(xlabel=plain_label(result), ylabel="probability of less", ylim=(0, 1))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.grid(color="#e6e6e6")


def _indices(axes: Axes, indices: Mapping[str, tuple[float, float]]) -> None:
    rows, (first, total) = np.arange(len(indices)), np.clip(list(indices.values()), 0, 1).T
    axes.barh(rows, total, height=0.6, color=BAR, label="total")
    axes.barh(rows, first, height=0.2, color=INK, label="first order")
    axes.set_yticks(rows, [plain_label(name, _NAME_WIDTH) for name in indices])
    axes.set(xlabel="share of the variance", ylim=(max(len(indices), _MOST_BARS / 2) + 0.5, -0.6))
    axes.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    axes.legend(fontsize="x-small", loc="lower right", ncols=2, frameon=False)
