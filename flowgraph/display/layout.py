"""Where all the pieces of a figure go: the states, the size of a unit, and then the arrows and labels."""

import json
import math
from collections.abc import Sequence
from statistics import median

import numpy as np

from flowgraph.display.diagram import lay_out
from flowgraph.display.dot import automatic_diagram, columns_for
from flowgraph.display.figure import Figure, FigureArrow, FigureState
from flowgraph.display.geometry import LOOSENESS, Box, bounds_of, half_size
from flowgraph.display.placing import is_fixed, islands_of, place_island
from flowgraph.display.routing import route
from flowgraph.display.styled_text import FONT_SIZE, extent

_SHORTEST_ARROW = {"circles": 46, "dots": 66}  # points
_BESIDE_LABEL = 22  # points of an arrow that its label leaves free
_GROWTH = (1, 1.15, 1.3, 1.5, 1.75, 2)  # the unit grows by these factors if that mends enough
_PRICE_OF_GROWTH = 5  # of a doubling, for each arrow, in the costs of `display/routing.py`
_UNIT_STEP = FONT_SIZE / 2  # for round numbers in TikZ
_MOST_GROWN = 60  # arrows; a larger figure takes too long to try again and again
_LARGEST_UNIT = 1200  # points
_FARTHEST_NEIGHBOUR = 3  # units; if no two states are closer, as with places in pixels, the unit shrinks
_GRID = 0.1  # units, to which Graphviz's positions are rounded
_ISLAND_GAP = 18  # points


def arranged(figure: Figure) -> Figure:
    """Fill in the figure's geometry, and return it. If no state has a `place`, the positions are Graphviz's."""
    if not figure.states:
        return figure
    bends: dict[FigureArrow, float] = {}
    if any(state.given for state in figure.states):
        islands = sorted(islands_of(figure), key=lambda island: not is_fixed(island))
        for island in islands:
            place_island(figure, island)
        _stack(islands, [Box.around(np.array([x.position for x in island]), 10) for island in islands], 1)
        least = _least_unit(figure)
    else:
        islands, (unit, proposed) = [figure.states], _ask_graphviz(figure)
        least, bends = (
            (max(unit, _least_unit(figure)), proposed) if figure.style == "circles" else (_least_unit(figure), {})
        )

    costs: dict[float, float] = {}
    for growth in _GROWTH if len(figure.arrows) <= _MOST_GROWN else _GROWTH[1:2]:
        if (price := _PRICE_OF_GROWTH * len(figure.arrows) * (growth - 1)) < min(costs.values(), default=math.inf):
            step = min(_UNIT_STEP, least)
            figure.unit = step * math.ceil(least * growth / step)
            costs[figure.unit] = price + route(figure, islands, bends)
    if figure.unit != (best := min(costs, key=costs.__getitem__)):
        figure.unit = best
        route(figure, islands, bends)
    if len(islands) > 1:
        _close_up(figure, islands)
        route(figure, islands, bends)
    return figure


def _least_unit(figure: Figure) -> float:
    """Return the points to a unit at which no states touch, and the arrows are long enough for their labels."""
    shortest = _SHORTEST_ARROW[figure.style]
    points = np.array([state.position for state in figure.states])
    halves = np.array([half_size(state) for state in figure.states])
    nearest = min((abs(points[:k] - points[k]).min() for k in range(1, len(points))), default=1)
    needs = [(2 * min(halves.real) + shortest) * min(1, _FARTHEST_NEIGHBOUR / nearest)]
    for k in range(1, len(points)):
        steps, room = points[:k] - points[k], halves[:k] + halves[k] + (1 + 1j) * _BESIDE_LABEL
        needs.append(1 / np.hypot(steps.real / room.real, steps.imag / room.imag).min(initial=np.inf).clip(1e-9))
    for arrow in figure.arrows:
        if arrow.source and (step := arrow.target.position - arrow.source.position):
            (across, down), half = extent(arrow.label), half_size(arrow.source) + half_size(arrow.target)
            # Beside a slanting arrow, a label touches it only with a corner.
            beside = across if not step.imag else down if not step.real else 0
            ends = math.hypot(half.real * step.real, half.imag * step.imag) / abs(step)
            needs.append((ends + max(beside + _BESIDE_LABEL, shortest * min(abs(step), 1))) / abs(step))
    return min(max(needs), _LARGEST_UNIT)


def _ask_graphviz(figure: Figure) -> tuple[float, dict[FigureArrow, float]]:
    """Take the positions of the states from Graphviz. Return its unit, and the even bend nearest to each spline."""
    drawn = json.loads(lay_out(automatic_diagram(figure), figure.engine, "json0"), strict=False)
    spots = {item.get("id"): item.get("pos", "") for item in (*drawn["objects"], *drawn.get("edges", ()))}
    points = {state: _points(spots[state.id])[0] for state in figure.states}
    links = {x: (points[x.source], points[x.target]) for x in figure.arrows if x.source and not x.is_loop}
    nearest = {
        state: min((abs(point - x) for x in points.values() if x != point), default=0)
        for state, point in points.items()
    }
    unit = median(nearest.values()) or 1
    origin = points[(figure.starts or figure.states)[0]]
    for state, point in points.items():
        state.position = _rounded((point - origin) / unit, _GRID)
    bends: dict[FigureArrow, float] = {}
    for arrow, (start, end) in links.items():
        aside = max(((_points(spots[arrow.id]) - start) / (end - start)).imag, key=abs)
        bends[arrow] = 5 * round(math.degrees(math.asin(np.clip(aside / LOOSENESS, -0.9, 0.9))) / 5)
    return unit, bends


def _points(text: str) -> np.ndarray:
    return np.array([complex(*map(float, word.split(",")[-2:])) for word in text.split()])


def _rounded(point: complex, step: float) -> complex:
    return complex(round(point.real / step), round(point.imag / step)) * step


def _close_up(figure: Figure, islands: Sequence[Sequence[FigureState]]) -> None:
    """Move the islands together, now that their sizes are known."""
    boxes = []
    for island in islands:
        # The frame of a used block may span several parts, so it counts only with the room that it adds to each.
        own = island[0].frame if island[0].frame and island[0].frame.is_part else None
        if own and len({state.frame for state in island}) == 1:
            low, high = (corner * figure.unit for corner in own.corners)
            titles = [extent(frame.title)[1] + _ISLAND_GAP for frame in own.nest[:-1]]
            box = Box(low - 1j * _ISLAND_GAP * len(titles), high + 1j * sum(titles))
        else:
            members = set(island)
            box = bounds_of(island, (arrow for arrow in figure.arrows if arrow.target in members), figure.unit)
        boxes.append(Box(*(corner / figure.unit for corner in box.widened(_ISLAND_GAP / 2))))
    _stack(islands, boxes, columns_for(len(islands)) if all(len(x.nest) <= 1 for x in figure.states) else 1)


def _stack(islands: Sequence[Sequence[FigureState]], boxes: Sequence[Box], columns: int) -> None:
    """Move the islands into rows below the first, which stays. Each has one of these boxes, in units."""
    left = x = boxes[0].low.real
    top = bottom = boxes[0].high.imag
    for k, (island, box) in enumerate(zip(islands, boxes)):
        if k and k % columns == 0:
            x, top = left, bottom
        shift = _rounded(complex(x - box.low.real, top - box.high.imag), _GRID / 2)
        for state in island:
            state.position += shift
        x, bottom = (box.high + shift).real, min(bottom, (box.low + shift).imag)
