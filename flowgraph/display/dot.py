"""A figure in Graphviz's DOT: for an engine to lay out, or with every point given."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import pairwise

import graphviz
import networkx as nx

from flowgraph.display.diagram import Diagram
from flowgraph.display.figure import SHADE, Figure, FigureArrow, FigureState, Frame, Paragraph
from flowgraph.display.geometry import Bezier, arrow_label_box, curve_of, dot_label_box, title_box, towards
from flowgraph.display.styled_text import FONT_SIZE, Label, LabelRow, markup

_FONT = {"fontname": "Times New Roman,Liberation Serif,serif", "fontsize": str(FONT_SIZE)}
_HEAVY = "2.2"  # the weight of a highlight survives printing in grey
_FRAME = {"labeljust": "l", "labelloc": "t", "margin": "12"}
_OF_PART, _OF_USE = {"style": "rounded", "color": "#888888"}, {"style": "rounded,dashed", "color": "#555555"}
_GAP = {"style": "invis", "label": "", "margin": "5"}  # an unseen box round each frame keeps it from the next
_NOWHERE = {"shape": "none", "width": "0", "height": "0", "margin": "0"}
_HEAD_SIZE, _HEAD_LENGTH = "0.75", 8  # the second is in points
_POINTS_PER_INCH = 72
_MOST_IN_ONE_COLUMN = 3  # frames
_FRAME_ASPECT = 3  # a frame is about this much wider than high, so that a grid of them comes out square


def blank_diagram(engine: str) -> Diagram:
    diagram = Diagram("flowgraph", engine=engine)
    diagram.graph_attr.update(_FONT, margin="0", pad="0.1")
    diagram.node_attr.update(_FONT)
    diagram.edge_attr.update(_FONT, arrowsize=_HEAD_SIZE)
    return diagram


def pinned_diagram(figure: Figure) -> Diagram:
    """Return a figure that has its geometry. The layout `nop2`, which is `neato -n2`, only draws it."""
    diagram, unit, nodes = _captioned(figure, "neato"), figure.unit, _node_names(figure)
    diagram.graph_attr["layout"] = "nop2"
    for state, node in nodes.items():
        with _within(diagram, state.nest, unit) as box:
            beside = {"xlp": point_text(dot_label_box(state, unit).centre)} if state.shape == "dot" else {}
            box.node(node, pos=point_text(state.position * unit), fixedsize="true", **_looks(state), **beside)
    for arrow in figure.arrows:
        curve, target = curve_of(arrow, unit), nodes[arrow.target]
        if arrow.source is None:
            diagram.node(f"to_{target}", "", pos=point_text(curve.start), **_NOWHERE)
        spline = _spline(curve, head_at=arrow.along if figure.style == "dots" and arrow.source else 1)
        beside = {"lp": point_text(arrow_label_box(arrow, unit).centre)} if arrow.label else {}
        source = nodes[arrow.source] if arrow.source else f"to_{target}"
        diagram.edge(source, target, pos=spline, **_line_looks([arrow]), **beside)
    return diagram


def _spline(curve: Bezier, head_at: float) -> str:
    """Return an edge's `pos`: any part after the arrowhead, and then the tip of that with the part before it."""
    tip = curve.at(head_at) + (head_at < 1) * _HEAD_LENGTH / 2 * towards(curve.heading(head_at))
    early, late = 0.0, head_at
    for _ in range(12):  # bisection, for where the arrowhead begins
        middle = (early + late) / 2
        early, late = (middle, late) if abs(curve.at(middle) - tip) > _HEAD_LENGTH else (early, middle)
    before, after = (" ".join(map(point_text, piece)) for piece in (curve.split(early)[0], curve.split(head_at)[1]))
    return f"{after};" * (head_at < 1) + f"e,{point_text(tip)} {before}"


def automatic_diagram(figure: Figure) -> Diagram:
    """Return a figure for its engine to lay out."""
    engine, nodes = figure.engine, _node_names(figure)
    diagram = _captioned(figure, engine)
    diagram.edge_attr["len"] = "1.7"
    if engine == "dot":
        diagram.graph_attr.update(rankdir="LR", nodesep="0.35", ranksep="0.45")
    else:
        # `normalize` turns the picture so that the first arrow points to the right.
        # No `splines`: these engines take seconds to route them, and lay opposite arrows on top of each other.
        diagram.graph_attr.update(layout=engine, normalize="true", overlap="scale", sep="+14", nodesep="0.5")
    parts = [frame for frame in figure.frames if frame.is_part]
    if parts:
        _add_parts(diagram, figure, parts, nodes)
        return diagram
    for state, node in nodes.items():
        with _within(diagram, state.nest) as box:
            box.node(node, **_looks(state))
    _add_arrows(diagram, figure, figure.arrows, nodes, "start")
    return diagram


def columns_for(frames: int) -> int:
    return 1 if frames <= _MOST_IN_ONE_COLUMN else math.ceil(math.sqrt(frames / _FRAME_ASPECT))


def _add_parts(diagram: Diagram, figure: Figure, parts: Sequence[Frame], nodes: dict[FigureState, str]) -> None:
    """Put the parts in rows, in written order. Graphviz's own packing would drop the labels of their arrows."""
    columns, held = columns_for(len(parts)), dict[Frame, list[str]]()
    for row in reversed([parts[at : at + columns] for at in range(0, len(parts), columns)]):  # dot stacks upwards
        for part in row:
            states = [state for state in nodes if state.frame is part]
            arrows = [arrow for arrow in figure.arrows if arrow.target.frame is part]
            held[part] = [f"to_{nodes[states[0]]}", *(nodes[state] for state in states)]
            with _within(diagram, part.nest) as box:
                for state in states:
                    box.node(nodes[state], **_looks(state))
                _add_arrows(box, figure, arrows, nodes, held[part][0])
                for state in dict.fromkeys(arrow.target for arrow in arrows if arrow.is_loop):
                    # dot leaves no room for the label of a loop at the frame's edge.
                    if {arrow.target for arrow in arrows if arrow.source is state} <= {state, states[0]}:
                        held[part].append(spacer := f"{nodes[state]}end")
                        box.node(spacer, "", **_NOWHERE)
                        box.edge(nodes[state], spacer, style="invis")
        for left, right in pairwise(held[part] for part in row):
            for node in left[1:]:
                diagram.edge(node, right[0], style="invis", weight="1" if node == left[-1] else "0")


def _add_arrows(
    box: graphviz.Digraph, figure: Figure, arrows: Sequence[FigureArrow], nodes: dict[FigureState, str], start: str
) -> None:
    links = nx.DiGraph((arrow.source, arrow.target) for arrow in arrows if arrow.source)
    first = next((state for state in figure.starts if state in links), None)
    depth = nx.single_source_shortest_path_length(links, first) if first and figure.engine == "dot" else {}
    loops = defaultdict(list)
    for arrow in arrows:
        if arrow.is_loop:
            loops[nodes[arrow.target]].append(arrow)
        elif arrow.source:  # heavy arrows stay straight, so feedback goes round them
            weight = {"weight": "4"} if depth.get(arrow.target, 0) > depth.get(arrow.source, 0) else {}
            box.edge(nodes[arrow.source], nodes[arrow.target], **_line_looks([arrow]), **weight)
        else:
            box.node(start, "", **_NOWHERE)
            weight = {"len": "0.8", "weight": "10" if figure.engine == "dot" else "1"}
            box.edge(start, nodes[arrow.target], **_line_looks([arrow]), **weight)
    for node, own in loops.items():
        # Nested loops would cross each other's labels, so one line stands for several. dot keeps no room below a
        # state, where a frame or the arrows of others would run into a second.
        half = len(own) if len(nodes) > 1 or figure.frames else (len(own) + 1) // 2
        box.edge(node, node, **_line_looks(own[:half]))
        if own[half:]:
            box.edge(node, node, **_line_looks(own[half:]), tailport="s", headport="s")


def _node_names(figure: Figure) -> dict[FigureState, str]:
    """Return the states with the first ones first, since dot ranks them from left to right by a search."""
    return {state: f"n{k}" for k, state in enumerate(dict.fromkeys([*figure.starts, *figure.states]))}


def _captioned(figure: Figure, engine: str) -> Diagram:
    return captioned_diagram([*figure.caption, *([Paragraph(figure.title)] if figure.title else [])], engine)


def captioned_diagram(paragraphs: Sequence[Paragraph], engine: str) -> Diagram:
    diagram = blank_diagram(engine)
    if paragraphs:
        diagram.graph_attr["label"] = f"<{_table(map(_paragraph, paragraphs))}>"
    return diagram


@contextmanager
def _within(diagram: graphviz.Digraph, nest: Sequence[Frame], unit: float = 0) -> Iterator[graphviz.Digraph]:
    """Yield the innermost frame to draw in, which is pinned if there is a unit. Graphviz joins subgraphs by name."""
    with ExitStack() as stack:
        for frame in nest:
            looks = _FRAME | (_OF_PART if frame.is_part else _OF_USE) | {"id": frame.id}
            looks["label"] = f"<{rows_markup(frame.title, 'left', padding=1)}>"
            if unit:
                looks["bb"] = ",".join(point_text(corner * unit) for corner in frame.corners)
                looks["lp"] = point_text(title_box(frame, unit).centre)
            else:
                diagram = stack.enter_context(diagram.subgraph(name=f"cluster_{frame.id}_gap", graph_attr=_GAP))
            diagram = stack.enter_context(diagram.subgraph(name=f"cluster_{frame.id}", graph_attr=looks))
        yield diagram


def _looks(state: FigureState) -> dict[str, str]:
    across, down = (f"{length / _POINTS_PER_INCH:.3f}" for length in state.size)
    looks = {"id": state.id, "width": across, "height": down}
    if state.shape == "dot":
        fill = SHADE if state.is_shaded else state.colours[0] if state.colours else "black"
        looks |= {
            "shape": "circle",
            "style": "filled",
            "fillcolor": fill,
            "label": "",
            "xlabel": f"<{rows_markup(state.label)}>",
        }
    else:
        looks |= {"shape": "box" if state.shape == "square" else "ellipse", "margin": "0.02"}
        looks |= {"label": f"<{rows_markup(state.label)}>"} | (
            {"style": "filled", "fillcolor": SHADE} if state.is_shaded else {}
        )
    return looks | ({"peripheries": "2"} if state.is_final else {}) | _stressed(state.colours[:1])


def _line_looks(arrows: Sequence[FigureArrow]) -> dict[str, str]:
    """Return how to draw a line that stands for one or more arrows."""
    cells = [_cell(rows_markup(arrow.label), padding=3) for arrow in arrows if arrow.label]
    return {"id": arrows[0].id} | ({"label": f"<{_table(cells)}>"} if cells else {}) | _stressed(arrows[0].colours)


def _stressed(colours: Sequence[str]) -> dict[str, str]:
    return {"color": ":".join(colours), "penwidth": _HEAVY} if colours else {}


def _paragraph(paragraph: Paragraph) -> str:
    text = rows_markup(paragraph.rows) if paragraph.is_centred else rows_markup(paragraph.rows, "left", padding=2)
    return _cell(f'<font color="{paragraph.colour}">{text}</font>', 1) if paragraph.colour else _cell(text, padding=5)


def rows_markup(label: Label, align: str = "center", padding: int = 0) -> str:
    def row(own: LabelRow) -> str:
        if own.denominator is None:
            return _cell(markup(own.line, own.size), padding, align)
        return _cell(markup(own.line), padding=2) + "<hr/>" + _cell(markup(own.denominator), padding=2)

    return _table(map(row, label))


def _cell(content: str, padding: int = 0, align: str = "center") -> str:
    return f'<tr><td cellpadding="{padding}" align="{align}">{content}</td></tr>'


def _table(cells: Iterable[str]) -> str:
    return f'<table border="0" cellspacing="0" color="black">{"".join(cells) or _cell(" ")}</table>'


def point_text(point: complex) -> str:
    return f"{point.real:.2f},{point.imag:.2f}"
