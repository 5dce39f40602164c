"""Ranked values as a chart of horizontal bars."""

from collections.abc import Mapping
from itertools import islice

import numpy as np
from matplotlib.figure import Figure

from flowgraph.display.plot import BAR, INK, PAGE_WIDTH, plain_label
from flowgraph.errors import SolveError
from flowgraph.results import four_digits

_MOST_BARS = 15
_MARGIN, _LINE_HEIGHT, _GAP = 0.7, 0.14, 0.12  # inches, around the bars, for each line of a name, and between names
_NAME_WIDTH, _LABEL_WIDTH = 44, 100  # characters on one line
_ROOM_FOR_VALUES = 0.22  # of the axis, beyond the longest bar
_VISIBLE_ERROR = 0.005  # of the longest bar; a shorter whisker would be a blot


def bar_chart(bars: Mapping[str, tuple[complex, float]], label: str, most: int = _MOST_BARS) -> Figure:
    """Return the first of some named values from the top down, each with its error. `label` says what they are."""
    shown = dict(islice(bars.items(), most))
    if not shown:
        raise SolveError("there is no value to draw")
    names = [plain_label(name, _NAME_WIDTH) for name in shown]
    values, errors = np.real(list(shown.values())).T
    longest = max(abs(values[np.isfinite(values)]), default=0) or 1.0
    lengths, whiskers = np.clip(values, -longest, longest), np.where(errors > _VISIBLE_ERROR * longest, errors, 0)
    row_height = _GAP + _LINE_HEIGHT * max(name.count("\n") + 1 for name in names)

    drawn = Figure((PAGE_WIDTH, _MARGIN + row_height * len(names)), layout="constrained")
    axes = drawn.subplots()
    drawn_bars = axes.barh(
        range(len(names)), lengths, height=0.65, color=BAR, xerr=whiskers if whiskers.any() else None
    )
    axes.bar_label(drawn_bars, list(map(four_digits, values.tolist(), errors.tolist())), padding=3, fontsize="x-small")
    axes.set_yticks(range(len(names)), names)
    axes.axvline(0, color=INK, linewidth=0.8)
    axes.set_ylim(len(names) - 0.4, -0.6)
    axes.set_xmargin(_ROOM_FOR_VALUES)
    axes.ticklabel_format(axis="x", scilimits=(-3, 5))
    axes.xaxis.get_offset_text().set_fontsize("small")
    axes.tick_params(labelsize="small", left=False)
    axes.spines[["top", "right", "left"]].set_visible(False)
    more = f" (the first {len(shown)} of {len(bars):,})" * (len(bars) > len(shown))
    drawn.supxlabel(plain_label(label + more, _LABEL_WIDTH), fontsize="small")
    return drawn
