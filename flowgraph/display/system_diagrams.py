"""Pictures of a system: as it is stated, and what the graph of the whole says on its states.

The first has a small diagram for each part, above the resources, variables, rules and groups.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator
from dataclasses import replace
from typing import TypeVar

import networkx as nx
import sympy as sp

from flowgraph.display.diagram import ENGINES, check_choice
from flowgraph.display.diagram_labels import Labels, heading, name_lines, statement_rows
from flowgraph.display.figure import Figure, Frame, Look, figure_of, frames_of, identifier, mark_places
from flowgraph.display.styled_text import Label, Line, Run
from flowgraph.display.typeset import TypesetFormula, comma_list, name
from flowgraph.errors import LimitError, SolveLimitError, UsageError
from flowgraph.expressions import StateSymbol
from flowgraph.expressions.conditions import AnyOf, Comparison, Group, without_names
from flowgraph.language import Declarations
from flowgraph.language.declarations import PartArrow, PartSystem, Resource, StateVariable, SystemPart
from flowgraph.language.names import name_within
from flowgraph.systems.exploration import ExploredSystem, explore
from flowgraph.systems.limits import ExplorationLimits

Item = TypeVar("Item")

_MOST_ALIKE = 2  # of the parts or rules that one loop makes; where there are more, the first stands for all
_MOST_STATEMENTS = 30  # of one kind
_MOST_NAMED = 4  # of the parts that one stands for; more would widen its frame
# Past these, nobody can read the graph of the whole, and Graphviz may take minutes.
_MOST_STATES = 200
_MOST_ARROWS = 800


def figure_of_parts(model: Declarations, system: PartSystem, title: str | None, look: Look) -> Figure:
    """Return the figure, which needs no state of the whole. Shaded states are named as in "pump.failed"."""
    if look.engine != "dot":
        check_choice("layout engine", look.engine, ENGINES)
        raise UsageError(f"{look.engine} cannot lay out parts in their frames", hint="use dot, or draw the whole")
    owners, frames = {part: use.name for use in model.uses.values() for part in use.parts}, frames_of(model.uses)
    together = nx.MultiDiGraph(title=title, laws=model.laws, starts={})
    for part, others in _representatives(system.parts.values(), lambda part: _outline(part, model, look)):
        owner = owners.get(part.name)
        differ = any(_wording(other, owners.get(other.name)) != _wording(part, owner) for other in others)
        title_rows = _heading(part, others, owner, differ)
        frame = Frame(identifier("part", part.name), title_rows, frames.get(owner or ""), is_part=True)
        nodes = {state: part.count(state).name for state in part.states}
        for state, label in part.states.items():
            together.add_node(nodes[state], lines=name_lines(state), label=label, frame=frame)
        for arrow in _shortened(part, owner):
            source, target = nodes[arrow.source], nodes[arrow.target]
            together.add_edge(source, target, arrow=replace(arrow, source=source, target=target))
        together.graph["starts"][nodes[part.start]] = None
    mark_places(together, model)
    return figure_of(
        together, look, lambda labels: [x for own in _statements(system, labels) for x in statement_rows(*own)]
    )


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


def _outline(part: SystemPart, model: Declarations, look: Look) -> Hashable:
    """Return what parts share if the same lines of a loop state them, and their diagrams differ only in labels."""
    arrows = tuple((arrow.place, arrow.source, arrow.target) for arrow in part.arrows)
    states = tuple((state, part.count(state).name in look.shading.states) for state in part.states)
    positions = (model.positions.get(part.count(state).name) for state in part.states)
    return part.place, part.copies, part.start, states, arrows, tuple(x for x in positions if x and not x.origin)


def _shortened(part: SystemPart, owner: str | None) -> Iterator[PartArrow]:
    """Yield a part's arrows as they are shown. Its frame and its box tell whose clocks and events they name."""

    def short(text: str | None) -> str | None:
        return text and name_within(owner, name_within(part.name if part.block else None, text))

    for arrow in part.arrows:
        follows = tuple(name_within(owner, event) for event in arrow.follows)
        yield replace(
            arrow, clock=short(arrow.clock), event=short(arrow.event), needs=short(arrow.needs), follows=follows
        )


def _wording(part: SystemPart, owner: str | None) -> object:
    """Return all that a part's diagram says."""
    return part.states, [replace(arrow, part=None, written=None) for arrow in _shortened(part, owner)]


def _heading(part: SystemPart, others: list[SystemPart], owner: str | None, differ: bool) -> Label:
    copies = [] if part.copies == 1 else [Run(f" × {part.copies:,}")]
    block = [Run(" = "), Run(part.block)] if part.block else []
    names = [name(other.name) for other in others]
    if len(names) > _MOST_NAMED:
        names[1:-1] = [[Run("…")]]
    notes = [[Run(f"and {len(others):,} more written alike: "), *comma_list(names)]] if others else []
    notes += [[Run("the values shown are those of "), *name(part.name), Run("; the others' differ")]] if differ else []
    return heading([*name(name_within(owner, part.name)), *copies, *block], *notes)


def _statements(system: PartSystem, labels: Labels) -> Iterator[tuple[str, list[Line]]]:
    """Yield what belongs to no part, each as its keyword and its clauses."""

    def rule(kind: tuple[PartArrow, list[PartArrow]]) -> list[Line]:
        first, others = kind
        shown = labels.rule(first)
        differ = ", with other values" * any(replace(other, written=first.written) != first for other in others)
        return [*shown, *([[Run(f"(and {len(others):,} more written alike{differ})")]] if others else [])]

    def group(group_name: str) -> list[Line]:
        own = system.groups[group_name]
        try:
            formula = TypesetFormula.of(own.condition if isinstance(own, Group) else own)
            return [[*name(group_name), Run(": "), *formula.line]]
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
            graph.graph["starts"] = probabilities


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
