"""The description of a figure, from which both Graphviz's DOT and TikZ are written.

`figure_of` says what is drawn. `display/layout.py` then says where, by filling in the fields that follow a blank line.
Points are complex numbers, with y upwards. Positions are in the units of `place`, and sizes in points.
"""

import math
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import cycle, pairwise
from typing import Literal, NamedTuple

import networkx as nx

from flowgraph.display.diagram import ENGINES, check_choice
from flowgraph.display.diagram_labels import Labels, arrow_of, heading, name_lines, prose
from flowgraph.display.styled_text import NOTE_SIZE, Label, LabelRow, Run, extent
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

    @property
    def coloured(self) -> list[tuple[Highlight, str]]:
        return list(zip(self.highlights, cycle(COLOURS)))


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
    labels = Labels(graph)
    states = {node: _state(graph, node, look) for node in graph}
    starts = {x: p for x, p in graph.graph.get("starts", {graph.graph.get("start"): None}).items() if x in graph}
    arrows = list(_arrows(graph, states, labels, look))
    is_of_signals = all("gain" in edge for *_, edge in graph.edges(data=True)) and "indices" not in graph.graph
    for node, probability in () if is_of_signals and look.style == "dots" else starts.items():  # as in the books
        label = [] if probability is None else labels.arrow(PartArrow(node, node, gain=probability))
        arrows.append(FigureArrow(identifier("start", node), None, states[node], label))
    for node, state in states.items():
        state.label = labels.state(node)
    _set_sizes(states.values())
    caption = [paragraph for paragraph in _caption(statements(labels), labels, look) if paragraph.rows]
    title = list(map(LabelRow, prose(graph.graph.get("title"))))
    return Figure([*states.values()], arrows, caption, title, look.style, look.engine, [states[x] for x in starts])


def _state(graph: nx.MultiDiGraph, node: str, look: Look) -> FigureState:
    """Return a state without its label, which depends on those of the arrows."""
    data, is_dot = graph.nodes[node], look.style == "dots"
    return FigureState(
        node,
        [],
        shape="dot" if is_dot else "square" if data.get("regenerative") is False else "round",
        is_final=not (is_dot or graph.out_degree(node)),
        is_shaded=node in look.shading.states,
        colours=[colour for route, colour in look.coloured if node in route.states],
        frame=data.get("frame"),
        place=data.get("place"),
        given=data.get("position"),
    )


def _arrows(
    graph: nx.MultiDiGraph, states: Mapping[str, FigureState], labels: Labels, look: Look
) -> Iterator[FigureArrow]:
    for source, targets in graph.adjacency():
        for target, parallel in targets.items():
            colours = [colour for route, colour in look.coloured if (source, target) in pairwise(route.states)]
            for number, edge in enumerate(parallel.values(), 1):
                arrow = arrow_of(source, target, edge)
                key = identifier("arrow", source, target) + (f"--{number}" if number > 1 else "")
                label = labels.arrow(arrow)
                yield FigureArrow(key, states[source], states[target], label, colours, arrow.place, arrow.bend)


def _caption(statements: Label, labels: Labels, look: Look) -> Iterator[Paragraph]:
    yield Paragraph(statements, is_centred=False)
    yield Paragraph(labels.legend(), is_centred=False)
    yield Paragraph(labels.keys(look.shading.meaning, has_shapes=look.style != "dots"))
    if len(look.highlights) > 1 or any(route.name for route in look.highlights):
        yield from (Paragraph(_key(route), colour=colour) for route, colour in look.coloured)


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
    return [LabelRow([*([*name(route.name), Run(": ")] if route.name else []), *stops], NOTE_SIZE)]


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
