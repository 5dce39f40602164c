"""A system as it is stated: a small diagram for each part, above its resources, variables, rules and groups."""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator
from itertools import pairwise
from typing import TypeVar

import graphviz
import networkx as nx

from flowgraph.display.diagram import UNSHADED, Shading, add_states, blank_diagram
from flowgraph.display.labels import EdgeData, Labels, heading, name_lines
from flowgraph.display.typeset import Line, Run, TypesetFormula, joined, name
from flowgraph.errors import LimitError, UsageError
from flowgraph.language.declarations import PartArrow, PartSystem, Resource, StateVariable, SystemPart

Item = TypeVar("Item")

_MOST_ALIKE = 2  # of the parts or rules that one loop makes; where there are more, the first stands for all
_MOST_STATEMENTS = 30  # of one kind
_MOST_NAMED = 4
_MOST_IN_ONE_COLUMN = 3  # frames
_FRAME_ASPECT = 3  # a frame is about this much wider than high, so that a grid of them comes out square
_FRAME = {"style": "rounded", "color": "#888888", "labeljust": "l", "labelloc": "t", "margin": "12"}
_GAP = {"style": "invis", "label": "", "margin": "5"}  # an unseen box round each frame keeps it from the next


def draw_parts(
    system: PartSystem, title: str | None = None, *, engine: str = "dot", shading: Shading = UNSHADED
) -> graphviz.Digraph:
    """Return the picture, which needs no state of the whole. Shaded states are named as in "pump.failed"."""
    diagram = blank_diagram(engine)
    if engine != "dot":
        raise UsageError(f"{engine} cannot lay out parts in their frames", hint="use dot, or draw the whole")
    kinds = list(_folded(system.parts.values(), lambda part: _outline(part, shading)))
    graphs = [_graph(part) for part, _ in kinds]
    together = nx.compose_all([nx.MultiDiGraph(), *graphs])
    together.graph["title"] = title
    labels = Labels(together)
    frames = [_Frame(f"p{number}", *kind, graphs[number], labels, shading) for number, kind in enumerate(kinds)]
    _arrange(diagram, frames)
    if caption := labels.caption(list(_statements(system, labels)), shading.meaning):
        diagram.graph_attr["label"] = f"<{caption}>"
    return diagram


class _Frame:
    """The diagram of one part, in a box with its name."""

    def __init__(
        self,
        key: str,
        part: SystemPart,
        others: list[SystemPart],
        graph: nx.MultiDiGraph,
        labels: Labels,
        shading: Shading,
    ) -> None:
        self.cluster = graphviz.Digraph(f"cluster_{key}", graph_attr=_FRAME | {"label": f"<{_heading(part, others)}>"})
        nodes = add_states(self.cluster, graph, labels, "dot", shaded=shading.states, frame=key)
        self.first, self.nodes = f"{key}start", list(nodes.values())
        for state in nx.nodes_with_selfloops(graph):  # dot leaves no room for the label of a loop at the frame's edge
            if set(graph.successors(state)) <= {state, graph.graph["start"]}:
                self.nodes.append(spacer := f"{nodes[state]}end")
                self.cluster.node(spacer, "", shape="none", width="0", height="0", margin="0")
                self.cluster.edge(nodes[state], spacer, style="invis")


def _arrange(diagram: graphviz.Digraph, frames: list[_Frame]) -> None:
    """Put the frames in rows, in written order. Graphviz's own packing would drop the labels of their arrows."""
    columns = 1 if len(frames) <= _MOST_IN_ONE_COLUMN else math.ceil(math.sqrt(len(frames) / _FRAME_ASPECT))
    rows = [frames[at : at + columns] for at in range(0, len(frames), columns)]
    for row in reversed(rows):  # dot stacks them from the bottom
        for frame in row:
            with diagram.subgraph(name=f"{frame.cluster.name}_gap", graph_attr=_GAP) as gap:
                gap.subgraph(frame.cluster)
        for left, right in pairwise(row):
            for node in left.nodes:
                diagram.edge(node, right.first, style="invis", weight="1" if node == left.nodes[-1] else "0")


def _folded(items: Iterable[Item], kind_of: Callable[[Item], Hashable]) -> Iterator[tuple[Item, list[Item]]]:
    """Yield the items to show, in their order, each with the others that it stands for."""
    listed = [(item, kind_of(item)) for item in items]
    kinds: dict[Hashable, list[Item]] = defaultdict(list)
    for item, kind in listed:
        kinds[kind].append(item)
    for item, kind in listed:
        if len(kinds[kind]) <= _MOST_ALIKE:
            yield item, []
        elif item is kinds[kind][0]:
            yield item, kinds[kind][1:]


def _outline(part: SystemPart, shading: Shading) -> Hashable:
    """Return what parts share if the same lines of a loop state them, and their diagrams differ only in labels."""
    arrows = tuple((arrow.place, arrow.source, arrow.target) for arrow in part.arrows)
    states = tuple((state, part.count(state).name in shading.states) for state in part.states)
    return part.place, part.copies, part.start, states, arrows


def _graph(part: SystemPart) -> nx.MultiDiGraph:
    nodes = {state: part.count(state).name for state in part.states}
    graph = nx.MultiDiGraph(start=nodes[part.start])
    graph.add_nodes_from((nodes[state], {"lines": name_lines(state), "label": x}) for state, x in part.states.items())
    for arrow in part.arrows:
        graph.add_edge(nodes[arrow.source], nodes[arrow.target], **_edge(arrow))
    return graph


def _edge(arrow: PartArrow) -> EdgeData:
    return EdgeData(
        rate=arrow.rate,
        clock=arrow.clock,
        follows=arrow.follows,
        probability=arrow.probability,
        speed=arrow.speed,
        condition=arrow.condition,
        needs=arrow.needs,
        updates=arrow.updates,
        restart=arrow.restart,
        keep=arrow.keep,
        event=arrow.event,
    )


def _heading(part: SystemPart, others: list[SystemPart]) -> str:
    copies = [] if part.copies == 1 else [Run(f" × {part.copies:,}")]
    names = [name(other.name) for other in others]
    if len(names) > _MOST_NAMED:
        names[1:-1] = [[Run("…")]]
    note = [Run(f"and {len(others):,} more written alike: "), *joined(names)] if others else []
    return heading([*name(part.name), *copies], note)


def _statements(system: PartSystem, labels: Labels) -> Iterator[tuple[str, list[Line]]]:
    """Yield what belongs to no part, each as its keyword and its clauses."""

    def rule(kind: tuple[PartArrow, list[PartArrow]]) -> list[Line]:
        first, others = kind
        return [*labels.rule(_edge(first)), *([[Run(f"(and {len(others):,} more written alike)")]] if others else [])]

    def group(group_name: str) -> list[Line]:
        try:
            return [[*name(group_name), Run(": "), *TypesetFormula(system.groups[group_name]).line]]
        except LimitError:
            return [[*name(group_name), Run(": too long to show")]]

    yield from _listed("resource", list(system.resources.values()), _resource)
    if system.variables:
        yield "var", [joined(map(_variable, system.variables.values()))]
    yield from _listed("rule", list(_folded(system.rules, lambda arrow: arrow.place or id(arrow))), rule)
    yield from _listed("group", list(system.groups), group)


def _variable(variable: StateVariable) -> Line:
    within = " in {}..{}".format(*variable.bounds) if variable.bounds else ""
    return [*name(variable.name), Run(f" = {variable.start}{within}")]


def _listed(keyword: str, items: list[Item], clauses: Callable[[Item], list[Line]]) -> Iterator[tuple[str, list[Line]]]:
    yield from ((keyword, clauses(item)) for item in items[:_MOST_STATEMENTS])
    if len(items) > _MOST_STATEMENTS:
        yield keyword, [[Run(f"… and {len(items) - _MOST_STATEMENTS:,} more")]]


def _resource(resource: Resource) -> list[Line]:
    return [[*name(resource.name), Run(f" = {resource.units:,}{' by priority' * resource.by_priority}")]]
