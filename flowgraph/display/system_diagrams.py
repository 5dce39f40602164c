"""Pictures of a system: as it is stated, and what the graph of the whole says on its states.

The first has a small diagram for each part, above the resources, variables, rules and groups.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import pairwise
from typing import TypeVar

import graphviz
import networkx as nx
import sympy as sp

from flowgraph.display.diagram import GAP, UNSHADED, Shading, add_states, blank_diagram, boxed, nest_of
from flowgraph.display.diagram_labels import Labels, heading, name_lines
from flowgraph.display.typeset import Line, Run, TypesetFormula, comma_list, name
from flowgraph.errors import LimitError, SolveLimitError, UsageError
from flowgraph.expressions import StateSymbol
from flowgraph.expressions.conditions import AnyOf, Comparison, Group, without_names
from flowgraph.language import Declarations
from flowgraph.language.declarations import BlockUse, PartArrow, PartSystem, Resource, StateVariable, SystemPart
from flowgraph.language.names import name_within
from flowgraph.systems.exploration import ExploredSystem, explore
from flowgraph.systems.limits import ExplorationLimits

Item = TypeVar("Item")

_MOST_ALIKE = 2  # of the parts or rules that one loop makes; where there are more, the first stands for all
_MOST_STATEMENTS = 30  # of one kind
_MOST_NAMED = 4  # of the parts that one stands for; more would widen its frame
_MOST_IN_ONE_COLUMN = 3  # frames
_FRAME_ASPECT = 3  # a frame is about this much wider than high, so that a grid of them comes out square
_FRAME = {"style": "rounded", "color": "#888888", "labeljust": "l", "labelloc": "t", "margin": "12"}
# Past these, nobody can read the graph of the whole, and Graphviz may take minutes.
_MOST_STATES = 200
_MOST_ARROWS = 800


def draw_parts(
    system: PartSystem,
    title: str | None,
    uses: Mapping[str, BlockUse],
    *,
    engine: str = "dot",
    shading: Shading = UNSHADED,
) -> graphviz.Digraph:
    """Return the picture, which needs no state of the whole. Shaded states are named as in "pump.failed"."""
    diagram = blank_diagram(engine)
    if engine != "dot":
        raise UsageError(f"{engine} cannot lay out parts in their frames", hint="use dot, or draw the whole")
    kinds = list(_representatives(system.parts.values(), lambda part: _outline(part, shading)))
    nests = {part: nest_of(use, uses) for use in uses.values() for part in use.parts}
    owners = [nests[part.name][-1].name if part.name in nests else None for part, _ in kinds]
    graphs = [_graph(part, owner) for (part, _), owner in zip(kinds, owners)]
    together = nx.compose_all([nx.MultiDiGraph(), *graphs])
    together.graph["title"] = title
    labels = Labels(together)
    frames = [_Frame(f"p{k}", _heading(*kind, owners[k]), graphs[k], labels, shading) for k, kind in enumerate(kinds)]
    _arrange(diagram, frames, {frame: nests.get(part.name, []) for frame, (part, _) in zip(frames, kinds)})
    if caption := labels.caption(list(_statements(system, labels)), shading.meaning):
        diagram.graph_attr["label"] = f"<{caption}>"
    return diagram


class _Frame:
    """The diagram of one part, in a box with its name."""

    def __init__(self, key: str, title: str, graph: nx.MultiDiGraph, labels: Labels, shading: Shading) -> None:
        self.cluster = graphviz.Digraph(f"cluster_{key}", graph_attr=_FRAME | {"label": f"<{title}>"})
        nodes = add_states(self.cluster, graph, labels, "dot", shaded=shading.states, frame=key)
        self.first, self.nodes = f"{key}start", list(nodes.values())
        for state in nx.nodes_with_selfloops(graph):  # dot leaves no room for the label of a loop at the frame's edge
            if set(graph.successors(state)) <= {state, graph.graph["start"]}:
                self.nodes.append(spacer := f"{nodes[state]}end")
                self.cluster.node(spacer, "", shape="none", width="0", height="0", margin="0")
                self.cluster.edge(nodes[state], spacer, style="invis")


def _arrange(diagram: graphviz.Digraph, frames: list[_Frame], uses_around: Mapping[_Frame, list[BlockUse]]) -> None:
    """Put the frames in rows, in written order. Graphviz's own packing would drop the labels of their arrows."""
    columns = 1 if len(frames) <= _MOST_IN_ONE_COLUMN else math.ceil(math.sqrt(len(frames) / _FRAME_ASPECT))
    rows = [frames[at : at + columns] for at in range(0, len(frames), columns)]
    for row in reversed(rows):  # dot stacks them from the bottom
        for frame in row:
            key = f"{frame.cluster.name}_gap"
            with boxed(diagram, uses_around[frame]) as box, box.subgraph(name=key, graph_attr=GAP) as gap:
                gap.subgraph(frame.cluster)
        for left, right in pairwise(row):
            for node in left.nodes:
                diagram.edge(node, right.first, style="invis", weight="1" if node == left.nodes[-1] else "0")


def _representatives(items: Iterable[Item], kind_of: Callable[[Item], Hashable]) -> Iterator[tuple[Item, list[Item]]]:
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


def _graph(part: SystemPart, owner: str | None) -> nx.MultiDiGraph:
    """Return a part's diagram. Its frame and its box tell whose clocks, events and resources it names."""

    def short(text: str | None) -> str | None:
        return text and name_within(owner, name_within(part.name if part.block else None, text))

    nodes = {state: part.count(state).name for state in part.states}
    graph = nx.MultiDiGraph(start=nodes[part.start])
    graph.add_nodes_from((nodes[state], {"lines": name_lines(state), "label": x}) for state, x in part.states.items())
    for arrow in part.arrows:
        source, target = nodes[arrow.source], nodes[arrow.target]
        shown = replace(arrow, clock=short(arrow.clock), event=short(arrow.event), needs=short(arrow.needs))
        follows = tuple(name_within(owner, event) for event in arrow.follows)
        graph.add_edge(source, target, arrow=replace(shown, source=source, target=target, follows=follows))
    return graph


def _heading(part: SystemPart, others: list[SystemPart], owner: str | None) -> str:
    copies = [] if part.copies == 1 else [Run(f" × {part.copies:,}")]
    block = [Run(" = "), Run(part.block)] if part.block else []
    names = [name(other.name) for other in others]
    if len(names) > _MOST_NAMED:
        names[1:-1] = [[Run("…")]]
    note = [Run(f"and {len(others):,} more written alike: "), *comma_list(names)] if others else []
    return heading([*name(name_within(owner, part.name)), *copies, *block], note)


def _statements(system: PartSystem, labels: Labels) -> Iterator[tuple[str, list[Line]]]:
    """Yield what belongs to no part, each as its keyword and its clauses."""

    def rule(kind: tuple[PartArrow, list[PartArrow]]) -> list[Line]:
        first, others = kind
        return [*labels.rule(first), *([[Run(f"(and {len(others):,} more written alike)")]] if others else [])]

    def group(group_name: str) -> list[Line]:
        own = system.groups[group_name]
        try:
            return [
                [*name(group_name), Run(": "), *TypesetFormula(own.condition if isinstance(own, Group) else own).line]
            ]
        except LimitError:
            return [[*name(group_name), Run(": too long to show")]]

    yield from _first_statements("resource", list(system.resources.values()), _resource)
    if system.variables:
        yield "var", [comma_list(map(_variable, system.variables.values()))]
    rules = list(_representatives(system.rules, lambda arrow: arrow.place or id(arrow)))
    yield from _first_statements("rule", rules, rule)
    yield from _first_statements("group", list(system.groups), group)


def _variable(variable: StateVariable) -> Line:
    within = " in {}..{}".format(*variable.bounds) if variable.bounds else ""
    return [*name(variable.name), Run(f" = {variable.start}{within}")]


def _first_statements(
    keyword: str, items: list[Item], clauses: Callable[[Item], list[Line]]
) -> Iterator[tuple[str, list[Line]]]:
    yield from ((keyword, clauses(item)) for item in items[:_MOST_STATEMENTS])
    if len(items) > _MOST_STATEMENTS:
        yield keyword, [[Run(f"… and {len(items) - _MOST_STATEMENTS:,} more")]]


def _resource(resource: Resource) -> list[Line]:
    return [[*name(resource.name), Run(f" = {resource.units:,}{' by priority' * resource.by_priority}")]]


def explored_for_picture(model: Declarations) -> ExploredSystem:
    hint = "draw its parts, or a smaller case by setting its parameters"
    try:
        whole = explore(model, ExplorationLimits(states=_MOST_STATES))
    except SolveLimitError:
        raise LimitError(f"the whole has too many states to draw; the limit is {_MOST_STATES}", hint=hint) from None
    if (arrows := len(whole.table.source)) > _MOST_ARROWS:
        raise LimitError(f"the whole has {arrows:,} arrows, and a picture goes up to {_MOST_ARROWS}", hint=hint)
    return whole


def owner_of(node: str, states: Collection[str]) -> str:
    """Return the state that a node is, or that it is a phase of, as "up (life 2)" is of "up"."""
    while node not in states and " (" in node:
        node = node.rpartition(" (")[0]
    return node


def describe_states(graph: nx.MultiDiGraph, system: PartSystem, whole: ExploredSystem) -> None:
    """Give each node a line for each occupied state of a part and for each variable, and notes of the rest."""
    numbers = {state: number for number, state in enumerate(whole.table.states)}
    values = {symbol: whole.values(symbol) for symbol in system.state_symbols()}
    for node, data in graph.nodes(data=True):
        number = numbers[owner_of(node, numbers)]
        data["lines"] = list(_lines(system, {symbol: int(column[number]) for symbol, column in values.items()}))
        if node.endswith(")"):  # what tells it from other states with these counts: a queue, or phases
            details = node.partition(" (")[2][:-1].replace(") (", "; ")
            data["notes"] = [[Run(detail)] for detail in details.split("; ")]
    if len(start := whole.table.start) > 1:
        probabilities = {whole.table.states.name(state): sp.S(probability) for state, probability in start.items()}
        if all(state in graph for state in probabilities):
            graph.graph["start_probabilities"] = probabilities


def _lines(system: PartSystem, values: dict[StateSymbol, int]) -> Iterator[Line]:
    for part in system.parts.values():
        owner = [*name(part.name), Run(": ")] if len(system.parts) > 1 else []
        for state in part.states:
            if count := values[part.count(state)]:
                yield [*owner, *([Run(f"{count} ")] if part.copies > 1 else []), *name(state)]
    for variable in system.variables.values():
        yield [*name(variable.name), Run(f" = {values[variable.symbol]}")]


def part_states_in(condition: sp.Expr, system: PartSystem) -> set[str] | None:
    """Return the states of parts if the condition only says that some copy is in one of them, and else None."""
    counts = {part.count(state) for part in system.parts.values() for state in part.states}
    found, condition = set(), without_names(condition)
    for test in condition.args if isinstance(condition, AnyOf) else [condition]:
        if not (isinstance(test, Comparison) and (test.relation, test.right) in (("!=", 0), (">", 0), (">=", 1))):
            return None
        found.update(sp.Add.make_args(test.left))
    return {symbol.name for symbol in found} if found <= counts else None
