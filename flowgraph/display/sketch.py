"""A small picture of one path or loop, for a page. It is plain SVG, since a run of Graphviz for each would be slow."""

import html
from collections.abc import Iterable, Sequence
from itertools import groupby, pairwise

from flowgraph.display.figure import COLOURS, DOT_DIAMETER, Figure, FigureState
from flowgraph.display.geometry import Bezier, bounds_of, curve_of, dot_label_box, towards
from flowgraph.display.styled_text import FONT_SIZE

_SCALE = 0.75  # pixels to a point
_WIDEST, _TALLEST = 420, 150  # pixels
_FAINT = "#b6bec7"
_HEAD = (6, -5 + 4j, -5 - 4j)  # the corners of an arrowhead that points to the right
_HEAD_AT = 0.6  # off the middle, where arrows often cross


def sketch(figure: Figure, route: Sequence[str], title: str) -> str:
    """Return a figure of dots that has its geometry, faintly, with one route in colour."""
    low, high = bounds_of(figure.states, figure.arrows, figure.unit)
    size, steps = high - low, set(pairwise(route))
    scale = min(_SCALE, _WIDEST / size.real, _TALLEST / size.imag)
    faint, heavy = list[Bezier](), list[Bezier]()
    for arrow in figure.arrows:
        if arrow.source:
            (heavy if (arrow.source.name, arrow.target.name) in steps else faint).append(curve_of(arrow, figure.unit))
    states = (_state(state, figure.unit, COLOURS[0] if state.name in route else "#8c959f") for state in figure.states)
    return (
        f'<svg role="img" aria-label="{html.escape(title)}" width="{scale * size.real:.0f}" '
        f'viewBox="{low.real:.0f} {-high.imag:.0f} {size.real:.0f} {size.imag:.0f}" font-size="{FONT_SIZE}" '
        'font-family="serif" text-anchor="middle" style="vertical-align: middle; margin-left: 1rem; max-width: 100%">'
        f"{_arrows(faint, _FAINT, 1.2)}{_arrows(heavy, COLOURS[0], 2.6)}{''.join(states)}</svg>"
    )


def _arrows(curves: Sequence[Bezier], colour: str, weight: float) -> str:
    lines = "".join(f"M{_points(curve[:1])}C{_points(curve[1:])}" for curve in curves)
    corners = ([curve.at(_HEAD_AT) + corner * towards(curve.heading(_HEAD_AT)) for corner in _HEAD] for curve in curves)
    heads = "".join(f"M{_points(own)}Z" for own in corners)
    return (
        f'<path d="{lines}" fill="none" stroke="{colour}" stroke-width="{weight}"/><path d="{heads}" fill="{colour}"/>'
    )


def _state(state: FigureState, unit: float, colour: str) -> str:
    dot, name = state.position * unit, dot_label_box(state, unit).centre
    spans = []
    for is_index, runs in groupby(state.label[0].line, key=lambda run: run.is_script):
        text = "".join(
            f'<tspan font-style="italic">{x}</tspan>' if "i" in run.tags else x
            for run in runs
            for x in [html.escape(run.text)]
        )
        spans.append(f'<tspan baseline-shift="-0.2em" font-size="75%">{text}</tspan>' if is_index else text)
    return (
        f'<g fill="{colour}"><circle cx="{dot.real:.0f}" cy="{-dot.imag:.0f}" r="{DOT_DIAMETER / 2}"/>'
        f'<text x="{name.real:.0f}" y="{FONT_SIZE / 3 - name.imag:.0f}">{"".join(spans)}</text></g>'
    )


def _points(points: Iterable[complex]) -> str:
    return " ".join(f"{point.real:.0f},{-point.imag:.0f}" for point in points)
