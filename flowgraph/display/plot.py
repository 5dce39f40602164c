"""Numbers on a grid as a Matplotlib figure: curves, a heat map, or cases side by side."""

import io
import textwrap
import warnings
from collections.abc import Collection, Mapping
from typing import NamedTuple

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator, MultipleLocator

from flowgraph.display.grids import Grid, coordinate, one_line
from flowgraph.language.names import printable
from flowgraph.results import four_digits

_WIDE_SPAN = 1000  # the ratio of the largest value to the smallest, from which a log scale shows more
FAILED, INK, BAR, _GAP = "#c0392b", "#1f2328", "#8fb8de", "#d9d9d9"
DASHES = ("-", "--", "-.", ":")  # curves stay apart when printed in grey
_HEADS = ("o", "s", "^", "D")  # and so do stems
_STEMS_WIDTH, _MOST_LARGE_HEADS = 0.5, 70  # the share of a step in which several stems stand side by side
_DECIBELS, _DEGREES = "(dB)", "(degrees)"
_DECIMALS = 10  # of those two, so that the rounding in an all-pass filter's flat response is not drawn
_PHASE_STEPS, _MOST_TICKS = np.array([5, 15, 30, 45, 90, 180, 360]), 7  # degrees between ticks
_EDGES, _LAYERS, _BAND = (0.05, 0.95), ("", ", 5% quantile", ", 95% quantile"), "5% to 95%"
_BAND_OPACITY = 0.18  # light enough for several to overlap
_CASES_MARGIN, _CASE_HEIGHT = 0.6, 0.25  # inches, of a panel and of each case in it
_MOST_CURVES = 8  # that can be told apart on one pair of axes
_MOST_MARKERS = 25  # on one curve; more would hide it
PAGE_WIDTH = 6.8  # inches, the text width of a page
_CURVES_MARGIN, _CURVES_HEIGHT = 1.6, 2.4  # inches
_STACKING_POWER = 0.85  # panels get lower as there are more of them
_MAPS_MARGIN, _MAP_HEIGHT = 0.6, 4.0  # inches
_DPI = 160  # sharp at the width of a page
_ACROSS, _UPRIGHT, _IN_LEGEND, _OF_CASE = 70, 45, 36, 28  # characters on one line of a label
_BOTTOM, _TOP = 0.03, 0.97  # of the axes' height, where the points that have no finite value are marked
# Heuristics for the scales.
_EVEN_STEPS = 1e-6  # the relative spread of the steps in log x, below which they were meant to be equal
_LOG_AXIS_SPAN = 20  # the ratio of the ends, from which uneven steps get a log axis too
_NOTCHES, _NOTCH_DEPTH = 0.05, 40  # a zero is cut off so many dB below all but this share of the points
_SHARED_SPAN = 5  # curves share axes if each fills at least a fifth of their height


class _Axis(NamedTuple):
    label: str
    positions: np.ndarray
    is_log: bool
    is_step: bool = False


def figure(
    grid: Grid, title: str | None = None, descriptions: Mapping[str, str] | None = None, steps: Collection[str] = ()
) -> Figure:
    """Return curves for one name or for two of which one has few values, and else heat maps.

    Complex values are drawn as magnitude in dB and phase in degrees, and curves over one of the `steps` as stems.
    Cases are dots, or against a second name curves. A band of uncertainty is shaded.
    """
    names, panels = list(grid.over), _panels(grid)
    of_cases = [values.dtype.kind == "U" for values in grid.over.values()]
    sizes = [len(values) for values in grid.over.values()]
    if len(names) == 2 and not of_cases[1] and (of_cases[0] or sizes[0] < min(sizes[1], _MOST_CURVES + 1)):
        names, panels = names[::-1], {label: values.swapaxes(0, 1) for label, values in panels.items()}

    def axis(name: str) -> _Axis:
        return _axis(name, grid.over[name], (descriptions or {}).get(name))._replace(is_step=name in steps)

    if of_cases == [True]:
        drawn = _side_by_side(grid.over[names[0]].tolist(), panels)
    elif len(names) == 1:
        is_complex = any(map(np.iscomplexobj, grid.values.values()))
        together = len(panels) > 1 and not is_complex and _are_alike(list(panels.values()))
        drawn = _curves(axis(names[0]), {"value": panels} if together else {k: {"": v} for k, v in panels.items()})
    elif any(of_cases) or len(grid.over[names[1]]) <= _MOST_CURVES:
        labels = [f"{names[1]} = " * (not any(of_cases)) + coordinate(x) for x in grid.over[names[1]].tolist()]
        drawn = _curves(axis(names[0]), {k: dict(zip(labels, v.swapaxes(0, 1))) for k, v in panels.items()})
    else:
        layers = [(f"{k}{part}", v[..., n]) for k, v in panels.items() for n, part in enumerate(_LAYERS[: v.shape[-1]])]
        drawn = _heat_maps(axis(names[0]), axis(names[1]), dict(layers))
    if title:
        drawn.suptitle(plain_label(title, _ACROSS), fontsize="medium")
    return drawn


def picture(drawn: Figure, format: str) -> bytes:
    """Return the figure as an SVG, PNG or PDF file, the same on every run."""
    undated = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}.get(format)
    file = io.BytesIO()
    with mpl.rc_context({"svg.hashsalt": "flowgraph", "svg.fonttype": "none"}), warnings.catch_warnings():
        if format == "svg":  # its text is set by the viewer, which has more fonts
            warnings.filterwarnings("ignore", "Glyph .* missing")
        drawn.savefig(file, format=format, dpi=_DPI, metadata=undated)
    return file.getvalue()


def plain_label(text: str, width: int = _IN_LEGEND) -> str:
    """Return a label in a few lines, which Matplotlib will not read as mathematics."""
    return textwrap.fill(one_line(printable(text)), width, max_lines=3, placeholder=" …").replace("$", r"\$")


def _panels(grid: Grid) -> dict[str, np.ndarray]:
    """Return real arrays with one more axis. It holds the value, and then any band's lower and upper edge."""
    panels = {}
    for text, array in grid.values.items():
        if np.iscomplexobj(array):
            phase, known = np.angle(array, deg=True), np.isfinite(array)
            along = int(np.argmax(array.shape))
            unwrapped = np.unwrap(np.where(known, phase, 0), period=360, axis=along)
            shown = unwrapped if array.size <= _MOST_CURVES * array.shape[along] else phase
            with np.errstate(divide="ignore"):
                panels[f"|{text}| {_DECIBELS}"] = np.round(20 * np.log10(np.abs(array)), _DECIMALS)
            panels[f"phase of {text} {_DEGREES}"] = np.where(known, shown.round(_DECIMALS), np.nan)
        else:
            panels[text] = array
    edges = {text: [band.quantiles[p] for p in _EDGES] for text, band in grid.bands.items()}
    return {label: np.stack([array, *edges.get(label, ())], axis=-1) for label, array in panels.items()}


def _axis(name: str, values: np.ndarray, description: str | None) -> _Axis:
    label = f"{name} ({description})" if description else name
    if np.iscomplexobj(values) and np.allclose(abs(values), 1) and values.real.any():
        label, values = f"angle of {label} (radians)", np.unwrap(np.angle(values))
    elif np.iscomplexobj(values) and not values.real.any():
        label, values = f"angular frequency ω, where {name} = jω", values.imag
    elif np.iscomplexobj(values):
        upright = np.ptp(values.imag) >= np.ptp(values.real)
        label, values = f"{'Im' if upright else 'Re'} {label}", values.imag if upright else values.real
    distinct = np.unique(values[np.isfinite(values)])
    if len(distinct) < 3 or distinct[0] <= 0:
        return _Axis(label, values, False)
    linear, log = (np.std(steps) / np.mean(steps) for steps in (np.diff(distinct), np.diff(np.log(distinct))))
    is_wide = distinct[-1] >= _LOG_AXIS_SPAN * distinct[0]
    return _Axis(label, values, bool(log < linear and (log < _EVEN_STEPS or is_wide)))


def _are_alike(arrays: list[np.ndarray]) -> bool:
    """Whether each curve would still show its shape on axes that hold them all."""
    finite = [array[np.isfinite(array)] for array in arrays]
    if len(arrays) > _MOST_CURVES or not all(part.size for part in finite):
        return False
    least = min(np.ptp(part) or np.inf for part in finite)
    return bool(np.ptp(np.concatenate(finite)) <= _SHARED_SPAN * least < np.inf)


def _spans_decades(values: np.ndarray) -> bool:
    finite = values[np.isfinite(values)]
    return bool(finite.size and finite.min() > 0 and finite.max() > _WIDE_SPAN * finite.min())


def _curves(x: _Axis, panels: Mapping[str, Mapping[str, np.ndarray]]) -> Figure:
    drawn = Figure((PAGE_WIDTH, _CURVES_MARGIN + _CURVES_HEIGHT * len(panels) ** _STACKING_POWER), layout="constrained")
    order = np.argsort(x.positions)
    positions = x.positions[order]
    for axes, (label, curves) in zip(drawn.subplots(len(panels), sharex=True, squeeze=False).flat, panels.items()):
        legend: dict[str, Line2D | Patch] = {}
        table, *edges = np.moveaxis(np.array(list(curves.values())), -1, 0)[:, :, order]
        for k, (name, values) in enumerate(zip(curves, table)):
            if x.is_step:
                line = _stems(axes, positions + _STEMS_WIDTH * (k - (len(curves) - 1) / 2) / len(curves), values, k)
            else:
                line = _line(axes, positions, values, k)
            legend |= {name: line} if name else {}
            if edges:
                axes.fill_between(
                    positions, edges[0][k], edges[1][k], color=line.get_color(), alpha=_BAND_OPACITY, lw=0
                )
        legend |= (
            {_BAND: Patch(color="#606060" if legend else line.get_color(), alpha=_BAND_OPACITY, lw=0)} if edges else {}
        )
        for name, where, height, marker in (
            ("failed", np.isnan(table), _BOTTOM, "x"),
            ("infinite", table == np.inf, _TOP, "^"),
            ("minus infinity", table == -np.inf, _BOTTOM, "v"),
        ):
            if len(places := positions[where.any(axis=0)]):
                edge = axes.get_xaxis_transform()
                (legend[name],) = axes.plot(places, [height] * len(places), marker, color=FAILED, ms=5, transform=edge)
        if legend:
            axes.legend(legend.values(), map(plain_label, legend), fontsize="small")
        _scale(axes, label, table, x)
        axes.set_ylabel(plain_label(label))
        axes.grid(color="#e6e6e6")
        axes.spines[["top", "right"]].set_visible(False)
    _label(axes, "x", x)
    return drawn


def _side_by_side(cases: list[str], panels: Mapping[str, np.ndarray]) -> Figure:
    """Return a dot for each case, with its value beside it and a line across any band."""
    height = len(panels) * (_CASES_MARGIN + _CASE_HEIGHT * len(cases))
    drawn, rows = Figure((PAGE_WIDTH, height + _CASES_MARGIN / 2), layout="constrained"), np.arange(len(cases))
    for axes, (label, numbers) in zip(drawn.subplots(len(panels), squeeze=False).flat, panels.items()):
        values, *edges = np.where(np.isfinite(numbers), numbers, np.nan).T
        axes.plot(values, rows, "o", ms=7, zorder=3, clip_on=False)
        if edges:
            axes.errorbar(edges[0], rows, xerr=[0 * rows, edges[1] - edges[0]], fmt="none", color=INK, lw=1, capsize=3)
        beside = axes.secondary_yaxis("right")
        beside.set_yticks(rows, ["failed" if np.isnan(x) else four_digits(x) for x in numbers[:, 0]])
        beside.tick_params(length=0)
        beside.spines["right"].set_visible(False)
        if _spans_decades(numbers):
            axes.set_xscale("log")
        else:
            axes.ticklabel_format(axis="x", useOffset=False)
            axes.locator_params(axis="x", nbins=6)
        axes.grid(color="#e6e6e6")
        axes.set_yticks(rows, [plain_label(case, _OF_CASE) for case in cases])
        axes.set(
            xlabel=plain_label(label + f"; the lines span {_BAND}" * bool(edges), _ACROSS),
            ylim=(len(cases) - 0.5, -0.5),
        )
        axes.spines[["top", "right"]].set_visible(False)
    return drawn


def _line(axes: Axes, positions: np.ndarray, values: np.ndarray, rank: int) -> Line2D:
    known = np.pad(np.isfinite(values), 1)
    marked = known[1:-1] & ((len(values) <= _MOST_MARKERS) | ~(known[:-2] | known[2:]))
    return axes.plot(positions, values, DASHES[rank % len(DASHES)], marker="o", ms=4, markevery=list(marked))[0]


def _stems(axes: Axes, positions: np.ndarray, values: np.ndarray, rank: int) -> Line2D:
    (heads,) = axes.plot(positions, values, _HEADS[rank % len(_HEADS)], ms=4 if len(values) <= _MOST_LARGE_HEADS else 2)
    axes.vlines(positions, 0, values, color=heads.get_color(), linewidth=1)
    axes.axhline(0, color="#808080", linewidth=0.6, zorder=1.9)
    return heads


def _scale(axes: Axes, label: str, values: np.ndarray, x: _Axis) -> None:
    """Give the vertical axis the scale and the ticks that suit its values."""
    finite = values[np.isfinite(values)]
    axes.ticklabel_format(axis="y", useOffset=False)
    if label.endswith(_DEGREES):
        step = np.ptp(finite) / _MOST_TICKS if finite.size else 0
        if 1 < step <= _PHASE_STEPS[-1]:
            axes.yaxis.set_major_locator(MultipleLocator(_PHASE_STEPS[np.searchsorted(_PHASE_STEPS, step)]))
    elif label.endswith(_DECIBELS) and finite.size:
        axes.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 4, 5, 10]))
        if finite.min() < (floor := np.quantile(finite, _NOTCHES) - _NOTCH_DEPTH):
            axes.set_ylim(floor, finite.max() + (finite.max() - floor) * axes.margins()[1])
    elif x.is_step:  # a sequence that grows, as the counts of paths do, may well start with zeros
        if _spans_decades(finite[finite != 0]) and finite.max() in values[:, -2:]:
            axes.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(finite[finite != 0].min())))
            axes.autoscale_view(scalex=False)
    elif _spans_decades(values) and (x.is_log or np.all(np.diff(np.sort(x.positions)) == 1)):
        axes.set_yscale("log")


def _heat_maps(x: _Axis, y: _Axis, panels: Mapping[str, np.ndarray]) -> Figure:
    drawn = Figure((PAGE_WIDTH, _MAPS_MARGIN + _MAP_HEIGHT * len(panels)), layout="constrained")
    (across, columns), (up, rows) = _cells(x), _cells(y)
    colours = mpl.colormaps["viridis"].with_extremes(bad=_GAP)
    for axes, (label, values) in zip(drawn.subplots(len(panels), squeeze=False).flat, panels.items()):
        shown = np.ma.masked_invalid(values[np.ix_(columns, rows)].T)
        norm = "log" if _spans_decades(values) and not label.endswith((_DECIBELS, _DEGREES)) else "linear"
        mesh = axes.pcolormesh(across, up, shown, cmap=colours, norm=norm, rasterized=True)
        drawn.colorbar(mesh, label=plain_label(label))
        if np.ma.is_masked(shown):
            gap = "failed or infinite" if np.isinf(values).any() else "failed"
            axes.legend([Patch(color=_GAP)], [gap], fontsize="small", loc="upper right")
        _label(axes, "x", x)
        _label(axes, "y", y)
    return drawn


def _cells(axis: _Axis) -> tuple[np.ndarray, np.ndarray]:
    """Return the edges of the cells in rising order, and the index of each cell's value."""
    centres, indices = np.unique(axis.positions, return_index=True)
    centres, indices = centres[np.isfinite(centres)], indices[np.isfinite(centres)]
    padded = np.pad(np.log(centres) if axis.is_log else centres, 1, "reflect", reflect_type="odd")
    edges = (padded[1:] + padded[:-1]) / 2
    return np.exp(edges) if axis.is_log else edges, indices


def _label(axes: Axes, direction: str, axis: _Axis) -> None:
    axes.set(**{f"{direction}label": plain_label(axis.label, _ACROSS if direction == "x" else _UPRIGHT)})
    if axis.is_log:
        axes.set(**{f"{direction}scale": "log"})
    elif np.all(axis.positions == np.round(axis.positions)):
        getattr(axes, f"{direction}axis").set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))
