"""Pictures of simulated runs: the histogram of an amount, and the states of one run over time."""

import math
from collections.abc import Mapping, Sequence
from itertools import cycle

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator, PercentFormatter

from flowgraph.display.plot import BAR, PAGE_WIDTH, plain_label

Steps = Sequence[tuple[float, str]]  # the times at which a part enters each state, from time 0 on

_HISTOGRAM_HEIGHT = 3.0  # inches
_ATOM, _MEAN = "#1f4e79", "#333333"
_MARKS = ("#c0392b", "#d68910", "#1e8449", "#7d3c98")
_BINS = (10, 80)  # the fewest and the most; between them, Rice's rule
_ATOM_SHARE, _FEWEST_IN_ATOM = 0.01, 3  # one value that so many runs have is drawn as a stem
_DIGITS = 10  # of the range, to which values are rounded, so that rounding does not split an atom
_FAR_SHARE, _FAR_STRETCH = 0.001, 0.5  # this share of the runs is left out at an end, if it widens the axis so much
_ACROSS = 80  # characters on one line of a label

_LANE_HEIGHT, _VARIABLE_HEIGHT, _MARGIN, _LEGEND_ROW = 0.26, 0.8, 0.9, 0.22  # inches
_MOST_LANES, _MOST_VARIABLES, _MOST_IN_LEGEND, _LEGEND_COLUMNS = 60, 8, 18, 5
_AT_START, _OTHER = "#e4e8ec", "#555555"
_THINNEST = 0.6  # points; the edge of a bar, so that the shortest stay still shows


def histograms(samples: Sequence[tuple[str, np.ndarray, Mapping[str, float]]]) -> Figure:
    """Return a histogram for each amount, given its name, its values, and the places to mark with their labels."""
    drawn = Figure((PAGE_WIDTH, _HISTOGRAM_HEIGHT * len(samples)), layout="constrained")
    for axes, (name, values, marks) in zip(drawn.subplots(len(samples), squeeze=False).flat, samples):
        finite = values[np.isfinite(values)]
        shown = _without_far_ends(finite) if len(finite) else finite
        if len(shown):
            _bars(axes, shown, len(values))
        if len(finite) == len(values):
            axes.axvline(values.mean(), color=_MEAN, linewidth=1, label=f"mean {values.mean():.6g}")
        for (label, place), colour in zip(sorted(marks.items(), key=lambda mark: mark[1]), cycle(_MARKS)):
            if math.isfinite(place):
                axes.axvline(place, color=colour, linestyle="--", linewidth=1.2, label=label)
        hidden = f", of which {len(values) - len(shown):,} lie beyond the axis" * (len(shown) < len(values))
        axes.set_title(f"{len(values):,} runs{hidden}", fontsize="small", loc="right")
        axes.set(xlabel=plain_label(name, _ACROSS), ylabel="share of the runs")
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        axes.ticklabel_format(axis="x", useOffset=False)
        axes.spines[["top", "right"]].set_visible(False)
        if axes.get_legend_handles_labels()[0]:
            axes.legend(fontsize="small", loc="best")
    return drawn


def _without_far_ends(values: np.ndarray) -> np.ndarray:
    low, high = np.quantile(values, [_FAR_SHARE, 1 - _FAR_SHARE], method="inverted_cdf")
    reach = _FAR_STRETCH * (high - low) or math.inf
    return values[(low - reach <= values) & (values <= high + reach)]


def _bars(axes: Axes, values: np.ndarray, runs: int) -> None:
    """Draw a bar for each few whole numbers; or else bins, with a stem for each value that many runs share."""
    bins = int(np.clip(2 * len(values) ** (1 / 3), *_BINS))
    if (values % 1 == 0).all():
        width = math.ceil((np.ptp(values) + 1) / bins)
        edges = np.arange(values.min() - 0.5, values.max() + width, width)
        axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    else:
        scale = abs(values).max()
        rounded = (values / scale).round(_DIGITS) * scale
        places, counts = np.unique(rounded, return_counts=True)
        is_atom = counts >= max(_ATOM_SHARE * runs, _FEWEST_IN_ATOM)
        if is_atom.any():
            axes.vlines(places[is_atom], 0, counts[is_atom] / runs, color=_ATOM, zorder=3)
            axes.plot(places[is_atom], counts[is_atom] / runs, "o", color=_ATOM, ms=4, label="exactly this value")
        values = rounded[~np.isin(rounded, places[is_atom])]
        edges = np.histogram_bin_edges(values, bins)
    if len(values):
        shares = np.histogram(values, edges)[0] / runs
        axes.bar(edges[:-1], shares, np.diff(edges), align="edge", color=BAR, edgecolor="white", linewidth=0.3)
    axes.use_sticky_edges = False
    axes.set_ylim(bottom=0)


def state_chart(
    lanes: Mapping[str, Steps], variables: Mapping[str, Sequence[tuple[float, float]]], end: float, title: str
) -> Figure:
    """Return a lane for each part, coloured by its state, and below them a curve for each variable that changes."""
    shown = lanes if len(lanes) <= _MOST_LANES else _first_to_move(lanes)
    curves = dict([(name, steps) for name, steps in variables.items() if len(steps) > 1][:_MOST_VARIABLES])
    changing = sum(len(steps) > 1 for steps in variables.values())
    title += f"; the first {len(shown)} of {len(lanes):,} parts to move" * (len(shown) < len(lanes))
    title += f"; {len(curves)} of {changing} variables" * (len(curves) < changing)
    is_alone = len(shown) == 1
    colours = {} if is_alone else _colours(shown)
    rows = len({state for steps in shown.values() for _, state in steps}) if is_alone else len(shown)
    heights = [_LANE_HEIGHT * (min(rows, _MOST_LANES) + 1)] * bool(shown) + [_VARIABLE_HEIGHT] * len(curves)
    legend_rows = math.ceil(min(len(colours), _MOST_IN_LEGEND + 1) / _LEGEND_COLUMNS)
    drawn = Figure((PAGE_WIDTH, sum(heights) + _MARGIN + _LEGEND_ROW * legend_rows), layout="constrained")
    panels = drawn.subplots(len(heights) or 1, sharex=True, squeeze=False, height_ratios=heights or None)[:, 0]
    if is_alone:
        _path(panels[0], next(iter(shown.values())), end)
    elif shown:
        _lanes(panels[0], shown, colours, end)
        named = {state: colour for state, colour in colours.items() if colour != _OTHER}
        named |= {"other states": _OTHER} if len(named) < len(colours) else {}
        patches = [Patch(color=colour) for colour in named.values()]
        where = "outside lower center"
        drawn.legend(
            patches, map(plain_label, named), loc=where, ncols=_LEGEND_COLUMNS, fontsize="small", frameon=False
        )
    for axes, (name, steps) in zip(panels[bool(shown) :], curves.items()):
        axes.step(*zip(*steps, (end, steps[-1][1])), where="post", color=_ATOM, linewidth=1)
        axes.set_ylabel(plain_label(name), rotation=0, ha="right", va="center", fontsize="small")
        axes.yaxis.set_major_locator(MaxNLocator(3, integer=True))
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize="small")
    panels[-1].set(xlabel="time", xlim=(0, end or 1))
    drawn.suptitle(plain_label(title, _ACROSS), fontsize="medium")
    return drawn


def _first_to_move(lanes: Mapping[str, Steps]) -> dict[str, Steps]:
    first = set(sorted(lanes, key=lambda name: lanes[name][1][0] if len(lanes[name]) > 1 else math.inf)[:_MOST_LANES])
    return {name: steps for name, steps in lanes.items() if name in first}


def _colours(lanes: Mapping[str, Steps]) -> dict[str, str]:
    """Return a colour for each name of a state. The most usual start is pale, so that the others stand out."""
    starts = [steps[0][1] for steps in lanes.values()]
    pale = sorted(set(starts), key=lambda state: (-starts.count(state), starts.index(state)))[:1]
    others = dict.fromkeys(state for steps in lanes.values() for _, state in steps if state not in pale)
    pairs = mpl.colormaps["tab20"]  # of a strong and a light shade; red comes first, green last, and grey not at all
    palette = [mpl.colors.to_hex(pairs(2 * hue + shade)) for shade in (0, 1) for hue in (3, 0, 1, 4, 5, 9, 6, 8, 2)]
    return dict.fromkeys(pale, _AT_START) | dict.fromkeys(others, _OTHER) | dict(zip(others, palette))


def _lanes(axes: Axes, lanes: Mapping[str, Steps], colours: Mapping[str, str], end: float) -> None:
    for row, steps in enumerate(lanes.values()):
        stays = [(state, start, stop - start) for (start, state), (stop, _) in zip(steps, [*steps[1:], (end, "")])]
        stays = sorted((stay for stay in stays if stay[2]), key=lambda stay: -stay[2])  # the short ones lie on top
        spans, own = [stay[1:] for stay in stays], [colours[stay[0]] for stay in stays]
        axes.broken_barh(spans, (row - 0.36, 0.72), facecolors=own, edgecolors=own, linewidth=_THINNEST)
    axes.set_yticks(range(len(lanes)), map(plain_label, lanes))
    axes.set_ylim(len(lanes) - 0.4, -0.6)


def _path(axes: Axes, steps: Steps, end: float) -> None:
    """Draw a lone part's path, with a row for each state that it visits."""
    rows = {state: row for row, state in enumerate(dict.fromkeys(state for _, state in steps))}
    times, heights = [*(time for time, _ in steps), end], [rows[state] for _, state in (*steps, steps[-1])]
    axes.step(times, heights, where="post", color=BAR, linewidth=0.7)
    axes.hlines(heights[:-1], times[:-1], times[1:], color=_ATOM, linewidth=3)
    labelled = list(rows)[:: math.ceil(len(rows) / _MOST_LANES)]
    axes.set_yticks([rows[state] for state in labelled], map(plain_label, labelled))
    axes.set_ylim(len(rows) - 0.4, -0.6)
