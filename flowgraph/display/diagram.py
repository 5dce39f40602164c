"""A model's graph as a state diagram."""

import math
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import graphviz
import networkx as nx

from flowgraph.display.labels import EdgeData, Labels
from flowgraph.display.layout import Diagram, lay_out
from flowgraph.display.typeset import FONT_SIZE
from flowgraph.errors import UsageError, suggest

ENGINES = ("dot", "neato", "fdp", "sfdp", "circo", "twopi")
FORMATS = ("svg", "png", "pdf", "dot")

_FONT = {"fontname": "Times New Roman,Liberation Serif,serif", "fontsize": str(FONT_SIZE)}
_HIGHLIGHT = {"color": "#c0392b", "penwidth": "2.2"}  # the weight survives printing in grey
_SHADED = {"style": "filled", "fillcolor": "#f8d9a0"}  # light enough for black text, and grey in print
_WIDEST_SHARED = 85  # points; a wider label stretches only its own state
_LEAST_DIAMETER, _LABEL_CLEARANCE = 40, 12  # points
_POINTS_PER_INCH = 72


class Shading(NamedTuple):
    states: Collection[str] = ()
    meaning: str | None = None  # as the user named them


UNSHADED = Shading()


def draw(
    graph: nx.MultiDiGraph, *, highlight: Sequence[str] = (), engine: str = "dot", shading: Shading = UNSHADED
) -> graphviz.Digraph:
    """Return the diagram. `highlight` lists the states of a path, or of a loop with its first state repeated last.

    An arrow from nowhere marks the start, and a double ring an absorbing state. Where states have a
    `regenerative` attribute, the regeneration states are round and the others square.
    """
    diagram = blank_diagram(engine)
    route = [highlight] if isinstance(highlight, str) else list(highlight)
    _check_route(graph, route)
    labels = Labels(graph)
    add_states(diagram, graph, labels, engine, route=route, shaded=shading.states)
    if caption := labels.caption(shaded=shading.meaning):
        diagram.graph_attr["label"] = f"<{caption}>"
    return diagram


def blank_diagram(engine: str) -> Diagram:
    _check_choice("layout engine", engine, ENGINES)
    diagram = Diagram("flowgraph", engine=engine)
    diagram.graph_attr.update(_FONT | _spacing(engine), margin="0", pad="0.1")
    diagram.node_attr.update(_FONT)
    diagram.edge_attr.update(_FONT, arrowsize="0.75", len="1.7")
    return diagram


def add_states(
    diagram: graphviz.Digraph,
    graph: nx.MultiDiGraph,
    labels: Labels,
    engine: str,
    *,
    route: Sequence[str] = (),
    shaded: Collection[str] = (),
    frame: str = "",
) -> dict[str, str]:
    """Draw a graph, and return each state's node. `frame` names its box, if the picture has several graphs.

    Where the start is random, the graph's attribute `chances` has the chance of each first state.
    """
    extents = {state: labels.state_extent(state) for state in graph}
    diameter = _shared_diameter(extents.values())
    diagram.node_attr.update(shape="ellipse", margin="0.02", width=_inches(diameter), height=_inches(diameter))
    start = graph.graph.get("start")
    # dot ranks states from left to right by a search from the first one.
    ids = {state: f"{frame}n{i}" for i, state in enumerate(sorted(graph, key=lambda state: state != start))}
    for state, node in ids.items():
        style = _outline(extents[state], diameter, is_round=graph.nodes[state].get("regenerative") in (None, True))
        style |= (_HIGHLIGHT if state in route else {}) | (_SHADED if state in shaded else {})
        if graph.out_degree(state) == 0:
            style["peripheries"] = "2"
        diagram.node(node, f"<{labels.state(state)}>", **style)
    steps = set(pairwise(route))
    for source, target, edges, placing in _arrows(graph, engine, is_framed=bool(frame)):
        style = placing | _HIGHLIGHT if (source, target) in steps else placing
        diagram.edge(ids[source], ids[target], f"<{labels.arrow(source, target, edges)}>", **style)
    if start in ids:
        diagram.node(f"{frame}start", "", shape="none", width="0", height="0", margin="0")
        for state, chance in graph.graph.get("chances", {start: None}).items():
            label = None if chance is None else f"<{labels.arrow(state, state, [{'gain': chance}])}>"
            diagram.edge(f"{frame}start", ids[state], label, len="0.8", weight="10" if engine == "dot" else "1")
    return ids


def render(diagram: graphviz.Digraph, format: str) -> bytes:
    """Return the diagram as a picture, or for "dot" as its source."""
    _check_choice("format", format, FORMATS)
    return diagram.source.encode() if format == "dot" else lay_out(diagram, diagram.engine, format)


def _spacing(engine: str) -> dict[str, str]:
    if engine == "dot":
        return {"rankdir": "LR", "nodesep": "0.35", "ranksep": "0.45"}
    # `normalize` turns the picture so that the first arrow points to the right.
    # No `splines`: these engines take seconds to route them, and lay opposite arrows on top of each other.
    return {"layout": engine, "normalize": "true", "overlap": "scale", "sep": "+14", "nodesep": "0.5"}


def _shared_diameter(extents: Iterable[tuple[float, float]]) -> float:
    """Return one size for all states, which holds every label that is not very wide."""
    fitting = [(across, down) for across, down in extents if across <= _WIDEST_SHARED]
    return max([_LEAST_DIAMETER, *(math.hypot(*extent) + _LABEL_CLEARANCE for extent in fitting)])


def _outline(extent: tuple[float, float], diameter: float, is_round: bool) -> dict[str, str]:
    """Return how a state differs from the shared circle, so that its label stays clear of the rim."""
    if not is_round:
        return {"shape": "box", "margin": _inches(_LABEL_CLEARANCE / 2)}
    if extent[0] <= _WIDEST_SHARED:
        return {}
    across, down = (length + _LABEL_CLEARANCE for length in extent)
    height = max(diameter, math.sqrt(2) * down)  # the ellipse passes through the corners of the label's box
    return {"width": _inches(across / math.sqrt(1 - (down / height) ** 2)), "height": _inches(height)}


def _inches(points: float) -> str:
    return f"{points / _POINTS_PER_INCH:.2f}"


def _arrows(
    graph: nx.MultiDiGraph, engine: str, is_framed: bool
) -> Iterator[tuple[str, str, list[EdgeData], dict[str, str]]]:
    """Yield each arrow's ends, the branches that it stands for, and how to place it."""
    start = graph.graph.get("start")
    depth = nx.single_source_shortest_path_length(graph, start) if start in graph else {}
    for source, targets in graph.adjacency():
        for target, parallel in targets.items():
            edges = list(parallel.values())
            if source == target:  # nested loops would cross each other's labels, so one goes above and one below
                # dot keeps no room below a state, where a frame or the arrows of others would run into the loop.
                half = len(edges) if is_framed or len(graph) > 1 else (len(edges) + 1) // 2
                yield source, target, edges[:half], {}
                if edges[half:]:
                    yield source, target, edges[half:], {"tailport": "s", "headport": "s"}
            else:
                onward = engine == "dot" and depth.get(target, 0) > depth.get(source, 0)
                for edge in edges:  # heavy arrows stay straight, so feedback goes round them
                    yield source, target, [edge], {"weight": "4"} if onward else {}


def _check_choice(what: str, choice: str, choices: Sequence[str]) -> None:
    if choice not in choices:
        raise UsageError(f"unknown {what} '{choice}'", hint=f"choose from {', '.join(choices)}")


def _check_route(graph: nx.MultiDiGraph, route: list[str]) -> None:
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
