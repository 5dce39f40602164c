"""The bends of arrows and the places of labels, once the states have their positions.

Each arrow, and then each label, takes the cheapest of a few candidates, given what is drawn so far. Further passes let
the earlier ones answer the later. This is the usual local search for labelling maps.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple, TypeVar

import numpy as np

from flowgraph.display.figure import NAME_DISTANCES, Figure, FigureArrow, FigureState, Frame
from flowgraph.display.geometry import (
    LABEL_GAP,
    Bezier,
    Box,
    beside_dot,
    curve_of,
    direction_of,
    half_size,
    label_box,
    state_box,
    title_box,
    towards,
)
from flowgraph.display.styled_text import extent

Choice = TypeVar("Choice")

# Costs. A clash is what no figure should have. A bend costs more than a few crossings, so a lattice stays straight.
CLASH = 100
_TANGLE = 8  # of a bent arrow with another of the same state, which a flatter curve avoids
_BENT, _CROSSING, _AMBIGUOUS, _INSIDE_BEND = 12, 3, 6, 8
_BENDS = (0, 15, 20, 30, 45, 60, 75, 90)  # degrees
_FAN = 40  # degrees between the arrows that join the same two states
_DIRECTIONS = (90, 270, 0, 180, 45, 135, 315, 225)  # of self-loops and of the names of dots, the best first
_START_DIRECTIONS = (180, 135, 225, 90, 270, 45, 315, 0)
_ALONG = (0.5, 0.4, 0.6, 0.3, 0.7, 0.2, 0.8)
_CLEARANCE = 7  # points between a line and what it passes
_LONGEST_CROSSING = 7  # samples; lines that stay close for longer seem to merge
_FRAME_MARGIN = 8  # points
_PASSES = 3
_MOST_REVISED = 150  # arrows; a larger figure gets one pass


class _Near(NamedTuple):
    """What is drawn around one thing: the samples of lines with the `id` of their owners, states and labels."""

    points: np.ndarray
    lines: np.ndarray
    states: list[FigureState]
    boxes: list[Box]


class _Spot(NamedTuple):
    """Where a label may stand: on this side of a point, which is this far along its arrow or from its dot."""

    point: complex
    side: int
    offset: float


def route(figure: Figure, islands: Sequence[Sequence[FigureState]], bends: Mapping[FigureArrow, float]) -> float:
    """Set the bends, the labels' places and the frames at the figure's unit, and return what their faults cost.

    An arrow keeps the bend that is proposed for it, or else stays straight, if nothing is in its way.
    """
    router = _Router(figure, islands)
    router.bend_arrows(_fanned(figure.arrows, bends))
    router.place_labels()
    return sum(router.costs.values())


def _fanned(arrows: Iterable[FigureArrow], proposed: Mapping[FigureArrow, float]) -> dict[FigureArrow, float]:
    """Return the proposed bends, but even ones between the same two states. There, arrows keep to their left."""
    groups: dict[frozenset[FigureState], list[FigureArrow]] = defaultdict(list)
    for arrow in arrows:
        if arrow.source and not arrow.is_loop:
            groups[frozenset((arrow.source, arrow.target))].append(arrow)
    bends = {arrow: bend for arrow, bend in proposed.items() if abs(bend) >= _BENDS[1]}
    for group in (group for group in groups.values() if group[1:] and all(arrow.given is None for arrow in group)):
        first, step = group[0].source, min(_FAN, 2 * _BENDS[-1] / len(group))
        fan = {
            arrow: round(((len(group) - 1) / 2 - k) * step * (1 if arrow.source is first else -1))
            for k, arrow in enumerate(sorted(group, key=lambda arrow: arrow.source is not first))
        }
        is_mirrored = sum(bend * proposed.get(arrow, 0) for arrow, bend in fan.items()) < 0
        bends |= {arrow: -bend if is_mirrored else bend for arrow, bend in fan.items()}
    return bends


class _Router:
    def __init__(self, figure: Figure, islands: Sequence[Sequence[FigureState]]) -> None:
        self._figure, self._unit = figure, figure.unit
        self._things: list[FigureArrow | FigureState] = [*figure.arrows, *figure.states]
        self._arrows_at: dict[FigureState | None, set[int]] = defaultdict(set)
        for arrow in figure.arrows:
            for end in (arrow.source, arrow.target):
                self._arrows_at[end].add(id(arrow))
        self._centres = np.array([state.position * self._unit for state in figure.states])
        self._radii = np.array([abs(half_size(state)) for state in figure.states])
        middles = (Box.around(np.array([state.position for state in island])).centre for island in islands)
        self._middles = {state: middle * self._unit for island, middle in zip(islands, middles) for state in island}
        self._lines: dict[Hashable, tuple[np.ndarray, Box]] = {}
        self._labels: dict[Hashable, Box] = {}
        self._passes = _PASSES if len(figure.arrows) <= _MOST_REVISED else 1
        self.costs: dict[Hashable, float] = {}

    def bend_arrows(self, proposed: Mapping[FigureArrow, float]) -> None:
        def turn(arrow: FigureArrow) -> tuple[bool, bool, bool, float]:
            length = abs(arrow.target.position - (arrow.source or arrow.target).position)
            return arrow.given is None, arrow.source is None, arrow.is_loop, length

        for _ in range(self._passes):
            for arrow in sorted(self._figure.arrows, key=turn):
                self._lines.pop(arrow, None)
                self._bend(arrow, dict(self._bends_of(arrow, proposed.get(arrow, 0))))

    def _bend(self, arrow: FigureArrow, prices: Mapping[float, float]) -> None:
        lines = {bend: curve_of(arrow, self._unit, bend).samples() for bend in prices}
        near = self._near(Box.around(np.concatenate([*lines.values()]), _CLEARANCE + max(extent(arrow.label))))
        arrow.bend, cost = _cheapest(prices, lambda bend: self._line_cost(arrow, bend, lines[bend], near))
        self.costs[arrow, "line"] = CLASH * (cost >= CLASH)
        curve = curve_of(arrow, self._unit)
        filling = [Bezier.straight(curve.start, curve.at(0.5)).samples()] * arrow.is_loop  # no label goes inside
        self._draw(arrow, np.concatenate([lines[arrow.bend], *filling]))

    def _bends_of(self, arrow: FigureArrow, proposed: float) -> Iterator[tuple[float, float]]:
        """Yield the candidates with what they cost in themselves. The outside of the figure is the better side."""
        point = ((arrow.source or arrow.target).position + arrow.target.position) / 2 * self._unit
        if arrow.given is not None:
            yield arrow.given, 0
        elif arrow.source is None:
            yield from ((direction, k) for k, direction in enumerate(_START_DIRECTIONS))
        elif arrow.is_loop:
            yield from ((x, k / 2 + 2 * self._is_inwards(arrow.target, point, x)) for k, x in enumerate(_DIRECTIONS))
        else:
            onward = direction_of(arrow.target.position - arrow.source.position)
            for size, sign in product(_BENDS, (1, -1)):
                is_inwards = self._is_inwards(arrow.target, point, onward + sign * 90)
                yield (
                    sign * size,
                    (1 if proposed else _BENT) + abs(sign * size - proposed) / 10 + 2 * is_inwards + (sign < 0) / 2,
                )
            yield proposed, 0

    def _line_cost(self, arrow: FigureArrow, bend: float, line: np.ndarray, near: _Near) -> float:
        others = [state for state in near.states if state not in (arrow.source, arrow.target)]
        cost: float = CLASH * sum(self._touches(state, line, _CLEARANCE) for state in others)
        # Lines meet at a dot, so what is near the ends is not judged.
        ends = [state.position * self._unit for state in (arrow.source, arrow.target) if state and state.shape == "dot"]
        for end in ends:
            line = line[abs(line - end) > 3 * _CLEARANCE]
        reached = Box.around(line, _CLEARANCE).distances(near.points) == 0 if len(line) else []
        points, lines = near.points[reached], near.lines[reached]
        gaps = abs(line[:, None] - points)
        is_short = arrow.is_loop or arrow.source is None
        for other in np.unique(lines[(gaps < _CLEARANCE).any(axis=0)]):
            apart = gaps[:, lines == other].min(axis=1)
            together = (apart < _CLEARANCE).sum()
            is_sibling = any(other in self._arrows_at[end] for end in (arrow.source, arrow.target) if end)
            if together > max(_LONGEST_CROSSING, len(line) / 3) or together == len(line):
                cost += CLASH
            elif is_short:
                cost += 2 * _BENT
            elif apart.min() < _CLEARANCE / 2:
                cost += _TANGLE if bend and is_sibling else _CROSSING
        if is_short and arrow.label:
            tip = curve_of(arrow, self._unit, bend).at(0.5 * arrow.is_loop)
            cost += self._label_cost(label_box(arrow.label, tip, _side(bend)), near, arrow) / 4
        return cost

    def place_labels(self) -> None:
        """Place the labels from the innermost frames outwards, since each frame holds those of its own arrows."""
        figure = self._figure
        things = [x for x in self._things if x.label and (isinstance(x, FigureArrow) or x.shape == "dot")]
        for depth in range(max((len(state.nest) for state in figure.states), default=0), -1, -1):
            for _ in range(self._passes):
                for thing in (thing for thing in things if len(_nest_of(thing)) == depth):
                    self._labels.pop(thing, None)
                    self._place_label(thing)
            for frame in (frame for frame in figure.frames if len(frame.nest) == depth):
                self._enclose(frame)

    def _place_label(self, thing: FigureArrow | FigureState) -> None:
        prices = dict(self._spots_on(thing) if isinstance(thing, FigureArrow) else self._spots_around(thing))
        boxes = {spot: label_box(thing.label, spot.point, spot.side) for spot in prices}
        near = self._near(Box.around(np.array([*boxes.values()]), _CLEARANCE))
        spot, self.costs[thing] = _cheapest(prices, lambda spot: self._label_cost(boxes[spot], near, thing))
        thing.side, self._labels[thing] = spot.side, boxes[spot]
        if isinstance(thing, FigureArrow):
            thing.along = spot.offset
        else:
            thing.distance = spot.offset

    def _spots_on(self, arrow: FigureArrow) -> Iterator[tuple[_Spot, float]]:
        """Yield the candidates for an arrow's label, with what they cost in themselves."""
        curve = curve_of(arrow, self._unit)
        if arrow.source is None or arrow.is_loop:
            along = 0.5 * arrow.is_loop
            yield from ((_Spot(curve.at(along), _side(arrow.bend + x), along), abs(x) / 20) for x in (0, 45, -45))
            return
        for along, sign in product(_ALONG, (1, -1)):
            point, normal = curve.at(along), curve.heading(along) + sign * 90
            price = 10 * abs(along - 0.5) + _INSIDE_BEND * (sign * arrow.bend < 0)
            price += self._is_inwards(arrow.target, point, normal)
            price += 0.4 * (towards(normal - 60).real < 0)  # above is better than below, and right than left
            yield _Spot(point, 45 + 90 * int(normal % 360 // 90), along), price + 0.5  # touching with a corner
            yield _Spot(point, _side(normal), along), price

    def _spots_around(self, state: FigureState) -> Iterator[tuple[_Spot, float]]:
        """Yield the candidates for a dot's name. The side away from its arrows is the best."""
        ends = ((arrow.source or arrow.target, arrow.target) for arrow in self._figure.arrows)
        steps = [a.position + b.position - 2 * state.position for a, b in ends if state in (a, b) and a is not b]
        pull = sum(step / abs(step) for step in steps) / max(len(steps), 1)
        for (k, side), distance in product(enumerate(_DIRECTIONS), NAME_DISTANCES):
            price = k / 4 + (pull / towards(side)).real + 1 + self._is_inwards(state, state.position * self._unit, side)
            spot = _Spot(beside_dot(state, self._unit, side, distance), side, distance)
            yield spot, price + distance - NAME_DISTANCES[0]

    def _is_inwards(self, state: FigureState, point: complex, direction: float) -> bool:
        """Whether a direction leads from a point towards the middle of this state's island."""
        return ((point - self._middles[state]) / towards(direction)).real < -1

    def _label_cost(self, box: Box, near: _Near, owner: FigureArrow | FigureState) -> float:
        """Return the cost of what a label covers, and of what is so near that the label may seem to belong there."""
        text = box.widened(-LABEL_GAP)
        gaps, is_foreign = text.distances(near.points), (near.lines != id(owner)) & isinstance(owner, FigureArrow)
        is_covered = gaps < np.where(is_foreign, LABEL_GAP, LABEL_GAP / 2)
        clashes = len(set(near.lines[is_covered])) + sum(map(box.overlaps, near.boxes))
        clashes += sum(self._touches(x, text.nearest(x.position * self._unit), LABEL_GAP / 2) for x in near.states)
        rivals = len(set(near.lines[is_foreign & (gaps < 2 * _CLEARANCE)]))
        return (
            CLASH * clashes
            + is_covered.sum()
            + _AMBIGUOUS * (rivals + sum(map(box.widened(LABEL_GAP).overlaps, near.boxes)))
        )

    def _touches(self, state: FigureState, points: np.ndarray | complex, gap: float) -> bool:
        offsets, half = points - state.position * self._unit, half_size(state) + (1 + 1j) * gap
        x, y = abs(offsets.real) / half.real, abs(offsets.imag) / half.imag
        return bool(np.any((np.maximum(x, y) if state.shape == "square" else np.hypot(x, y)) < 1))

    def _enclose(self, frame: Frame) -> None:
        """Draw a frame round all that is in it, with its title in a top corner that no arrow crosses."""
        figure, unit = self._figure, self._unit
        inner = [x for x in figure.frames if x is not frame and frame in x.nest]
        held = [thing for thing in self._things if frame in _nest_of(thing)]
        boxes = [
            *(self._lines[x][1] for x in (*inner, *held) if x in self._lines),
            *filter(None, map(self._labels.get, held)),
        ]
        boxes += [state_box(state, unit) for state in held if isinstance(state, FigureState)]
        low, high = Box.around(np.array(boxes), _FRAME_MARGIN)
        title = complex(*extent(frame.title)) + (1 + 1j) * 2 * LABEL_GAP
        box = Box(low, complex(max(high.real, low.real + title.real), high.imag + title.imag - _FRAME_MARGIN / 2))
        frame.corners = box.low / unit, box.high / unit
        strangers = [state_box(state, unit) for state in figure.states if frame not in state.nest]
        strangers += [self._lines[x][1] for x in figure.frames if x in self._lines and x not in inner]
        self.costs[frame] = CLASH * sum(map(box.widened(_FRAME_MARGIN).overlaps, strangers))
        near, crossings = self._near(box), {}
        for is_left in (True, False):
            crossings[is_left] = (
                title_box(replace(frame, is_title_left=is_left), unit).distances(near.points) == 0
            ).any()
        frame.is_title_left = min(crossings, key=crossings.__getitem__)
        self.costs[frame] += CLASH * all(crossings.values())
        corners = [box.low, complex(box.high.real, box.low.imag), box.high, complex(box.low.real, box.high.imag)]
        self._draw(
            frame, np.concatenate([Bezier.straight(*side).samples() for side in zip(corners, corners[1:] + corners)])
        )
        self._labels[frame] = title_box(frame, unit)

    def _draw(self, thing: Hashable, line: np.ndarray) -> None:
        self._lines[thing] = line, Box.around(line)

    def _near(self, box: Box) -> _Near:
        found = [(id(thing), line) for thing, (line, bounds) in self._lines.items() if box.overlaps(bounds)]
        points = np.concatenate([np.zeros(0, complex), *(line for _, line in found)])
        lines = np.repeat([k for k, _ in found], [len(line) for _, line in found]) if found else np.zeros(0, int)
        is_in = box.distances(points) < 2 * _CLEARANCE
        states = [
            self._figure.states[k] for k in np.flatnonzero(box.distances(self._centres) < self._radii + _CLEARANCE)
        ]
        return _Near(points[is_in], lines[is_in], states, list(filter(box.overlaps, self._labels.values())))


def _cheapest(prices: Mapping[Choice, float], cost_of: Callable[[Choice], float]) -> tuple[Choice, float]:
    """Return the choice with the least sum of its price and its cost, and that sum. Most costs need not be found."""
    best, least = next(iter(prices)), math.inf
    for choice in sorted(prices, key=prices.__getitem__):
        if prices[choice] < least and (total := prices[choice] + cost_of(choice)) < least:
            best, least = choice, total
    return best, least


def _side(degrees: float) -> int:
    return round(degrees / 45) * 45 % 360


def _nest_of(thing: FigureArrow | FigureState) -> list[Frame]:
    """Return the frames that hold a state, or the whole of an arrow."""
    if isinstance(thing, FigureState):
        return thing.nest
    return [frame for frame in thing.target.nest if frame in (thing.source or thing.target).nest]
