"""Numbers on a grid as a Matplotlib figure: curves, or a heat map."""

import io
import textwrap
import warnings
from collections.abc import Mapping
from typing import NamedTuple

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from flowgraph.display.grids import Grid, coordinate, one_line
from flowgraph.language.names import printable

_WIDE_SPAN = 1000  # the ratio of the largest value to the smallest, from which a log scale shows more
_FAILED, _GAP = "#c0392b", "#d9d9d9"
_DASHES = ("-", "--", "-.", ":")  # curves stay apart when printed in grey
_MOST_CURVES = 8  # that can be told apart on one pair of axes
_MOST_MARKERS = 25  # on one curve; more would hide it
_WIDTH = 6.8  # inches, the text width of a page
_CURVES_MARGIN, _CURVES_HEIGHT = 1.6, 2.4  # inches
_STACKING_POWER = 0.85  # panels get lower as there are more of them
_MAPS_MARGIN, _MAP_HEIGHT = 0.6, 4.0  # inches
_DPI = 160  # sharp at the width of a page
_ACROSS, _UPRIGHT, _IN_LEGEND = 70, 45, 36  # characters on one line of a label
_BOTTOM, _TOP = 0.03, 0.97  # of the axes' height, where the points that have no finite value are marked
# Heuristics for the scales.
_EVEN_STEPS = 1e-6  # the relative spread of the steps in log x, below which they were meant to be equal
_LOG_AXIS_SPAN = 20  # the ratio of the ends, from which uneven steps get a log axis too
_SHARED_SPAN = 5  # curves share axes if each fills at least a fifth of their height


class _Axis(NamedTuple):
    label: str
    positions: np.ndarray
    is_log: bool


def figure(grid: Grid, title: str | None = None, descriptions: Mapping[str, str] | None = None) -> Figure:
    """Return curves for one name or for two of which one has few values, and else heat maps.

    Complex values are drawn as magnitude and phase.
    """
    names, panels = list(grid.over), _panels(grid.values)
    if len(names) == 2 and len(grid.over[names[0]]) < min(len(grid.over[names[1]]), _MOST_CURVES + 1):
        names, panels = names[::-1], {label: values.T for label, values in panels.items()}
    axes = [_axis(name, grid.over[name], (descriptions or {}).get(name)) for name in names]
    if len(names) == 1:
        is_complex = any(map(np.iscomplexobj, grid.values.values()))
        together = len(panels) > 1 and not is_complex and _are_alike(list(panels.values()))
        drawn = _curves(axes[0], {"value": panels} if together else {k: {"": v} for k, v in panels.items()})
    elif len(grid.over[names[1]]) <= _MOST_CURVES:
        labels = [f"{names[1]} = {coordinate(x)}" for x in grid.over[names[1]].tolist()]
        drawn = _curves(axes[0], {label: dict(zip(labels, values.T)) for label, values in panels.items()})
    else:
        drawn = _heat_maps(axes[0], axes[1], panels)
    if title:
        drawn.suptitle(_plain(title, _ACROSS), fontsize="medium")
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


def _plain(text: str, width: int = _IN_LEGEND) -> str:
    """Return a label in a few lines, which Matplotlib will not read as mathematics."""
    return textwrap.fill(one_line(printable(text)), width, max_lines=3, placeholder=" …").replace("$", r"\$")


def _panels(values: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    panels = {}
    for text, array in values.items():
        if np.iscomplexobj(array):
            phase, known = np.angle(array, deg=True), np.isfinite(array)
            along = int(np.argmax(array.shape))
            unwrapped = np.unwrap(np.where(known, phase, 0), period=360, axis=along)
            is_curve = array.size <= _MOST_CURVES * array.shape[along]
            panels[f"|{text}|"] = np.abs(array)
            panels[f"phase of {text} (degrees)"] = np.where(known, unwrapped if is_curve else phase, np.nan)
        else:
            panels[text] = array
    return panels


def _axis(name: str, values: np.ndarray, description: str | None) -> _Axis:
    label = f"{name} ({description})" if description else name
    if np.iscomplexobj(values):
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
    drawn = Figure((_WIDTH, _CURVES_MARGIN + _CURVES_HEIGHT * len(panels) ** _STACKING_POWER), layout="constrained")
    order = np.argsort(x.positions)
    positions = x.positions[order]
    for axes, (label, curves) in zip(drawn.subplots(len(panels), sharex=True, squeeze=False).flat, panels.items()):
        legend: dict[str, Line2D] = {}
        for k, (name, values) in enumerate(curves.items()):
            known = np.pad(np.isfinite(values[order]), 1)
            marked = known[1:-1] & ((len(order) <= _MOST_MARKERS) | ~(known[:-2] | known[2:]))
            (line,) = axes.plot(
                positions, values[order], _DASHES[k % len(_DASHES)], marker="o", ms=4, markevery=list(marked)
            )
            legend |= {name: line} if name else {}
        table = np.array(list(curves.values()))[:, order]
        for name, where, height, marker in (
            ("failed", np.isnan(table), _BOTTOM, "x"),
            ("infinite", table == np.inf, _TOP, "^"),
            ("minus infinity", table == -np.inf, _BOTTOM, "v"),
        ):
            if len(places := positions[where.any(axis=0)]):
                edge = axes.get_xaxis_transform()
                (legend[name],) = axes.plot(places, [height] * len(places), marker, color=_FAILED, ms=5, transform=edge)
        if legend:
            axes.legend(legend.values(), map(_plain, legend), fontsize="small")
        if _spans_decades(table) and (x.is_log or np.all(np.diff(positions) == 1)):
            axes.set_yscale("log")
        else:
            axes.ticklabel_format(axis="y", useOffset=False)
        axes.set_ylabel(_plain(label))
        axes.grid(color="#e6e6e6")
        axes.spines[["top", "right"]].set_visible(False)
    _label(axes, "x", x)
    return drawn


def _heat_maps(x: _Axis, y: _Axis, panels: Mapping[str, np.ndarray]) -> Figure:
    drawn = Figure((_WIDTH, _MAPS_MARGIN + _MAP_HEIGHT * len(panels)), layout="constrained")
    (across, columns), (up, rows) = _cells(x), _cells(y)
    colours = mpl.colormaps["viridis"].with_extremes(bad=_GAP)
    for axes, (label, values) in zip(drawn.subplots(len(panels), squeeze=False).flat, panels.items()):
        shown = np.ma.masked_invalid(values[np.ix_(columns, rows)].T)
        norm = "log" if _spans_decades(values) else "linear"
        mesh = axes.pcolormesh(across, up, shown, cmap=colours, norm=norm, rasterized=True)
        drawn.colorbar(mesh, label=_plain(label))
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
    axes.set(**{f"{direction}label": _plain(axis.label, _ACROSS if direction == "x" else _UPRIGHT)})
    if axis.is_log:
        axes.set(**{f"{direction}scale": "log"})
    elif np.all(axis.positions == np.round(axis.positions)):
        getattr(axes, f"{direction}axis").set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))
