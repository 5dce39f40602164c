"""The curves of arrows and the boxes of labels, in points. They are built as TikZ builds them, so both pictures agree.

Source: the PGF manual, "To Path Library", for `bend`, `out`, `in` and `distance`.
"""

import cmath
import math
from collections.abc import Collection, Iterable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from flowgraph.display.figure import RING_GAP, FigureArrow, FigureState, Frame
from flowgraph.display.styled_text import Label, extent

LOOSENESS = 0.3915  # TikZ's distance from an end to its control point, as a share of the distance between the ends
START_LENGTH = 28  # points
LABEL_GAP = 3.5  # points round a label's text
_SPACING = 5  # points between the samples of a curve; no label is narrower
_MOST_SAMPLES = 1000  # a longer curve is far longer than any page


def towards(degrees: float) -> complex:
    return cmath.rect(1, math.radians(degrees))


def direction_of(vector: complex) -> float:
    return math.degrees(cmath.phase(vector))


class Box(NamedTuple):
    low: complex  # the lower left corner
    high: complex

    @classmethod
    def around(cls, points: np.ndarray, margin: float = 0) -> "Box":
        x, y = points.real, points.imag
        return cls(complex(x.min() - margin, y.min() - margin), complex(x.max() + margin, y.max() + margin))

    @property
    def centre(self) -> complex:
        return (self.low + self.high) / 2

    def widened(self, margin: float) -> "Box":
        return Box(self.low - (1 + 1j) * margin, self.high + (1 + 1j) * margin)

    def nearest(self, point: complex) -> complex:
        low, high = self
        return complex(min(max(point.real, low.real), high.real), min(max(point.imag, low.imag), high.imag))

    def overlaps(self, other: "Box") -> bool:
        gaps = other.low - self.high, self.low - other.high
        return all(gap.real < 0 and gap.imag < 0 for gap in gaps)

    def distances(self, points: np.ndarray) -> np.ndarray:
        """Return how far each point is from the box, which is 0 inside."""
        offsets, half = points - self.centre, (self.high - self.low) / 2
        return np.hypot(np.maximum(abs(offsets.real) - half.real, 0), np.maximum(abs(offsets.imag) - half.imag, 0))


class Bezier(NamedTuple):
    """A cubic Bézier curve."""

    start: complex
    first: complex
    second: complex
    end: complex

    @classmethod
    def straight(cls, start: complex, end: complex) -> "Bezier":
        return cls(start, (2 * start + end) / 3, (start + 2 * end) / 3, end)

    def split(self, t: float) -> tuple["Bezier", "Bezier"]:
        """Return the parts before and after t, by de Casteljau's construction."""
        a, b, c = (p + t * (q - p) for p, q in pairwise(self))
        d, e = a + t * (b - a), b + t * (c - b)
        point = d + t * (e - d)
        return Bezier(self.start, a, d, point), Bezier(point, e, c, self.end)

    def at(self, t: float) -> complex:
        return self.split(t)[0].end

    def heading(self, t: float) -> float:
        before, after = self.split(t)
        return direction_of(after.first - before.second)

    def samples(self) -> np.ndarray:
        reach = sum(abs(q - p) for p, q in pairwise(self))
        t = np.linspace(0, 1, 2 + min(int(reach / _SPACING), _MOST_SAMPLES))
        return (1 - t) ** 3 * self.start + 3 * t * (1 - t) * ((1 - t) * self.first + t * self.second) + t**3 * self.end


def half_size(state: FigureState) -> complex:
    return complex(*state.size) / 2 + (1 + 1j) * RING_GAP * state.is_final


def border(state: FigureState, unit: float, degrees: float) -> complex:
    """Return the point of a state's outline that lies in this direction from its centre."""
    ray, half = towards(degrees), half_size(state)
    x, y = abs(ray.real) / half.real, abs(ray.imag) / half.imag
    return state.position * unit + ray / (max(x, y) if state.shape == "square" else math.hypot(x, y))


def loop_shape(state: FigureState) -> tuple[int, int]:
    """Return the degrees between a self-loop's direction and its ends, and the points to its control points."""
    return (30, 56) if state.shape == "dot" else (20, 42)


def curve_of(arrow: FigureArrow, unit: float, bend: float | None = None) -> Bezier:
    """Return an arrow's curve from outline to outline, at its own bend or at this one."""
    bend, source, target = arrow.bend if bend is None else bend, arrow.source, arrow.target
    if source is None:
        end = border(target, unit, bend)
        return Bezier.straight(end + START_LENGTH * towards(bend), end)
    if arrow.is_loop:
        spread, distance = loop_shape(source)
        leaving, entering = bend + spread, bend - spread
    else:
        onward = direction_of(target.position - source.position)
        leaving, entering = onward + bend, onward + 180 - bend
    start, end = border(source, unit, leaving), border(target, unit, entering)
    if not (bend or arrow.is_loop):
        return Bezier.straight(start, end)
    reach = distance if arrow.is_loop else LOOSENESS * abs(end - start)
    return Bezier(start, start + reach * towards(leaving), end + reach * towards(entering), end)


def label_box(label: Label, point: complex, side: int) -> Box:
    """Return the box of a label that stands on one of the eight sides of a point, as with `above left` in TikZ."""
    half, ray = complex(*extent(label)) / 2 + (1 + 1j) * LABEL_GAP, towards(side)
    centre = point + complex(round(ray.real) * half.real, round(ray.imag) * half.imag)
    return Box(centre - half, centre + half)


def arrow_label_box(arrow: FigureArrow, unit: float) -> Box:
    return label_box(arrow.label, curve_of(arrow, unit).at(arrow.along), arrow.side)


def beside_dot(state: FigureState, unit: float, side: int, distance: float) -> complex:
    return border(state, unit, side) + distance * towards(side)


def dot_label_box(state: FigureState, unit: float) -> Box:
    return label_box(state.label, beside_dot(state, unit, state.side, state.distance), state.side)


def state_box(state: FigureState, unit: float) -> Box:
    return Box(state.position * unit - half_size(state), state.position * unit + half_size(state))


def title_box(frame: Frame, unit: float) -> Box:
    low, high = frame.corners
    corner, side = (complex(low.real, high.imag), 315) if frame.is_title_left else (high, 225)
    return label_box(frame.title, corner * unit, side)


def bounds_of(states: Collection[FigureState], arrows: Iterable[FigureArrow], unit: float) -> Box:
    """Return the box round these states and arrows, with their labels and frames."""
    boxes = [state_box(state, unit) for state in states]
    boxes += [dot_label_box(state, unit) for state in states if state.shape == "dot"]
    boxes += [Box(frame.corners[0] * unit, frame.corners[1] * unit) for state in states for frame in state.nest]
    for arrow in arrows:
        boxes += [Box.around(curve_of(arrow, unit).samples()), arrow_label_box(arrow, unit)]
    return Box.around(np.array(boxes))
