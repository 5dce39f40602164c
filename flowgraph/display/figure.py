"""The description of a figure, from which both Graphviz's DOT and TikZ are written.

`figure_of` says what is drawn. `display/layout.py` then says where, by filling in the fields that follow a blank line.
Points are complex numbers, with y upwards. Positions are in the units of `place`, and sizes in points.
"""

import math
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import cycle, pairwise
from typing import Literal, NamedTuple

import networkx as nx

from flowgraph.display.diagram import ENGINES, check_choice
from flowgraph.display.diagram_labels import Labels, arrow_of, heading, name_lines, prose
from flowgraph.display.styled_text import NOTE_SIZE, Label, Row, Run, extent
from flowgraph.display.typeset import name
from flowgraph.errors import Place, UsageError, suggest
from flowgraph.language.declarations import BlockUse, Declarations, PartArrow, Position
from flowgraph.language.figures import coincidences
from flowgraph.language.names import name_within

STYLES = ("circles", "dots")
# Dark enough for text on white, and far apart for the colour-blind too.
COLOURS = ("#c0392b", "#0072b2", "#009e73", "#d98a00", "#8e44ad", "#56b4e9", "#cc79a7", "#7f5539")
SHADE = "#f8d9a0"  # light enough for black text, and grey in print
RING_GAP = 4  # points between the two rings of an absorbing state
DOT_DIAMETER = 6  # points
NAME_DISTANCES = (2, 10, 20)  # points from a dot to its label: the usual one, and those for a narrow gap between arrows

_WIDEST_SHARED = 85  # points; a wider label stretches only its own state
_LEAST_DIAMETER, _LABEL_CLEARANCE = 40, 12  # points
_WITH_BOXES = ("dot", "fdp")


@dataclass(eq=False)
class Frame:
    """The box round a used block or a part."""

    id: str
    title: Label
    within: "Frame | None" = None
    is_part: bool = False

    corners: tuple[complex, complex] = (0, 0)  # the lower left and the upper right
    is_title_left: bool = True

    @property
    def nest(self) -> list["Frame"]:
        """The frames around it, from the outermost, and then itself."""
        return [*(self.within.nest if self.within else ()), self]


@dataclass(eq=False)
class FigureState:
    name: str
    label: Label
    shape: Literal["round", "square", "dot"] = "round"
    size: tuple[float, float] = (0, 0)
    is_final: bool = False
    is_shaded: bool = False
    colours: Sequence[str] = ()  # of the highlighted routes through it
    frame: Frame | None = None
    place: Place | None = None  # where the source first names it
    given: Position | None = None  # by a `place`, with the place of that in the source

    position: complex = 0
    side: int = 90  # of a dot, the direction in which its label stands
    distance: float = NAME_DISTANCES[0]

    @property
    def id(self) -> str:
        return identifier("state", self.name)

    @property
    def nest(self) -> list[Frame]:
        return self.frame.nest if self.frame else []


@dataclass(eq=False)
class FigureArrow:
    """An arrow. One with no source marks the start."""

    id: str
    source: FigureState | None
    target: FigureState
    label: Label
    colours: Sequence[str] = ()
    place: Place | None = None
    given: float | None = None  # by a `bend`

    bend: float = 0  # in degrees to the left; for a self-loop or a start, its direction from the state
    along: float = 0.5  # how far along it the label stands, and between dots the arrowhead too
    side: int = 90  # the direction from there to the label

    @property
    def is_loop(self) -> bool:
        return self.source is self.target


class Paragraph(NamedTuple):
    """A piece of the caption."""

    rows: Label
    is_centred: bool = True
    colour: str | None = None


@dataclass(eq=False)
class Figure:
    states: list[FigureState]
    arrows: list[FigureArrow]
    caption: list[Paragraph] = field(default_factory=list)
    title: Label = field(default_factory=list)
    style: str = "circles"
    engine: str = "dot"
    starts: list[FigureState] = field(default_factory=list)

    unit: float = 0  # points to one unit of `place`

    @property
    def frames(self) -> list[Frame]:
        """Each after the one that it stands in."""
        return list(dict.fromkeys(frame for state in self.states for frame in state.nest))

    @property
    def is_automatic(self) -> bool:
        """Whether nothing is asked of the layout, so that Graphviz can both find it and draw it."""
        is_given = any(state.given for state in self.states) or any(x.given is not None for x in self.arrows)
        return self.style == "circles" and not is_given


class Shading(NamedTuple):
    states: Collection[str] = ()
    meaning: str | None = None  # as the user named them


class Highlight(NamedTuple):
    """The states of a path, or of a loop with its first state repeated last."""

    states: Sequence[str]
    name: str | None = None


class Look(NamedTuple):
    """How a graph is to be drawn."""

    highlights: Sequence[Highlight] = ()
    shading: Shading = Shading()
    style: str = "circles"
    engine: str = "dot"


def identifier(kind: str, *names: str) -> str:
    """Return an id that depends on nothing but these names.

    >>> identifier("state", "spare_ready"), identifier("arrow", "x[1]", "y")
    ('state--spare_ready', 'arrow--x-5b1-5d--y')
    """
    escaped = (re.sub(r"\W", lambda c: "-" + c[0].encode(errors="replace").hex("-"), x, flags=re.ASCII) for x in names)
    return "--".join([kind, *escaped])


def figure_of(graph: nx.MultiDiGraph, look: Look, statements: Callable[[Labels], Label] = lambda _: []) -> Figure:
    """Return the figure of a graph, with some statements above its legend.

    An arrow from nowhere marks the start, and a double ring an absorbing state. Where states have a `regenerative`
    attribute, the regeneration states are round and the others square. A state may have a `frame`, a `position` and
    a `place`. Where there are several first states, the graph's attribute `starts` has each with its probability.
    """
    check_choice("layout engine", look.engine, ENGINES)
    check_choice("style", look.style, STYLES)
    for highlight in look.highlights:
        _check_route(graph, highlight.states)
    labels, routes = Labels(graph), list(zip(look.highlights, cycle(COLOURS)))
    states = {
        node: FigureState(
            node,
            [],
            is_final=look.style != "dots" and not graph.out_degree(node),
            is_shaded=node in look.shading.states,
            colours=[colour for route, colour in routes if node in route.states],
            frame=data.get("frame"),
            place=data.get("place"),
            given=data.get("position"),
        )
        for node, data in graph.nodes(data=True)
    }
    arrows, parallels = [], Counter[tuple[str, str]]()
    for source, target, edge in graph.edges(data=True):
        arrow = arrow_of(source, target, edge)
        parallels[source, target] += 1
        key = identifier("arrow", source, target, *[str(n) for n in [parallels[source, target]] if n > 1])
        colours = [colour for route, colour in routes if (source, target) in pairwise(route.states)]
        arrows.append(
            FigureArrow(key, states[source], states[target], labels.arrow(arrow), colours, arrow.place, arrow.bend)
        )
    starts = {x: p for x, p in graph.graph.get("starts", {graph.graph.get("start"): None}).items() if x in graph}
    has_inputs = all("gain" in edge for *_, edge in graph.edges(data=True)) and "indices" not in graph.graph
    for node, probability in () if look.style == "dots" and has_inputs else starts.items():
        label = [] if probability is None else labels.arrow(PartArrow(node, node, gain=probability))
        arrows.append(FigureArrow(identifier("start", node), None, states[node], label))
    for node, state in states.items():
        state.label = labels.state(node)
        state.shape = (
            "dot" if look.style == "dots" else "square" if graph.nodes[node].get("regenerative") is False else "round"
        )
    _set_sizes(states.values())

    caption = [Paragraph(statements(labels), is_centred=False), Paragraph(labels.legend(), is_centred=False)]
    caption.append(Paragraph(labels.keys(look.shading.meaning, has_shapes=look.style != "dots")))
    if len(routes) > 1 or any(route.name for route, _ in routes):
        caption += [Paragraph(_key(route), colour=colour) for route, colour in routes]
    title = list(map(Row, prose(graph.graph.get("title"))))
    shown = [paragraph for paragraph in caption if paragraph.rows]
    return Figure([*states.values()], arrows, shown, title, look.style, look.engine, [states[x] for x in starts])


def frames_of(uses: Mapping[str, BlockUse]) -> dict[str, Frame]:
    """Return the frame of each used block."""
    frames: dict[str, Frame] = {}
    for use in uses.values():
        title = heading([*name(name_within(use.within, use.name)), Run(" = "), Run(use.block)])
        frames[use.name] = Frame(identifier("use", use.name), title, frames.get(use.within or ""))
    return frames


def mark_uses(graph: nx.MultiDiGraph, uses: Mapping[str, BlockUse], engine: str) -> None:
    """Have each state of a used block drawn in its box, under its short name, if the engine can keep boxes apart."""
    for use, frame in zip(uses.values(), frames_of(uses).values()) if engine in _WITH_BOXES else ():
        for state in (state for state in use.states if state in graph):
            graph.add_node(state, frame=frame, lines=name_lines(name_within(use.name, state)))


def mark_places(graph: nx.MultiDiGraph, model: Declarations) -> None:
    """Give the states their positions, and the places at which the source first names them."""
    for fault in coincidences(model):
        raise fault
    for state, data in graph.nodes(data=True):
        mention = model.mentions.get(state)
        data.update(position=model.positions.get(state), place=mention and mention.place)


def _key(route: Highlight) -> Label:
    """Return the line of the caption that tells what a colour stands for."""
    stops = [run for state in route.states for run in (Run(" → "), *name(state))][1:]
    return [Row([*([*name(route.name), Run(": ")] if route.name else []), *stops], NOTE_SIZE)]


def _set_sizes(states: Iterable[FigureState]) -> None:
    """Give the states one size, which holds every label that is not very wide, and stretch the others."""
    extents = {state: extent(state.label) for state in states}
    rounds = (size for state, size in extents.items() if state.shape == "round")
    fitting = (math.hypot(*size) + _LABEL_CLEARANCE for size in rounds if size[0] <= _WIDEST_SHARED)
    diameter = max([_LEAST_DIAMETER, *fitting])
    for state, size in extents.items():
        across, down = (length + _LABEL_CLEARANCE for length in size)
        if state.shape == "dot":
            state.size = DOT_DIAMETER, DOT_DIAMETER
        elif state.shape == "square":
            state.size = max(across, diameter), max(down, diameter)
        elif size[0] <= _WIDEST_SHARED:
            state.size = diameter, diameter
        else:
            height = max(diameter, math.sqrt(2) * down)  # the ellipse passes through the corners of the label's box
            state.size = across / math.sqrt(1 - (down / height) ** 2), height


def _check_route(graph: nx.MultiDiGraph, route: Sequence[str]) -> None:
    for state in route:
        if state not in graph:
            raise UsageError(f"cannot highlight '{state}': there is no such state", hint=suggest(str(state), graph))
    for source, target in pairwise(route):
        if not graph.has_edge(source, target):
            onward = ", ".join(graph.successors(source))
            hint = f"from '{source}' the branches lead to {onward}" if onward else f"'{source}' is absorbing"
            raise UsageError(f"cannot highlight: there is no branch from '{source}' to '{target}'", hint=hint)
    visited = route[1:] if route[:1] == route[-1:] else route
    if repeated := [state for state in visited if visited.count(state) > 1]:
        hint = "a path visits each state once, and a loop repeats only its first state, at the end"
        raise UsageError(f"cannot highlight: '{repeated[0]}' is visited twice", hint=hint)
