"""The states of a system in a picture: whether they are few enough, what each says, and which ones are shaded."""

from collections.abc import Collection, Iterator

import networkx as nx
import sympy as sp

from flowgraph.display.typeset import Line, Run, name
from flowgraph.errors import LimitError, SolveLimitError
from flowgraph.expressions import StateSymbol
from flowgraph.expressions.conditions import AnyOf, Comparison
from flowgraph.language import Declarations
from flowgraph.language.declarations import PartSystem
from flowgraph.systems.exploration import ExploredSystem, explore

# Past these, nobody can read the graph of the whole, and Graphviz may take minutes.
MOST_STATES = 200
MOST_ARROWS = 800


def explored_for_picture(model: Declarations, system: PartSystem) -> ExploredSystem:
    hint = "draw its parts, or a smaller case by setting its parameters"
    try:
        whole = explore(system, model.laws, model.valued, most_states=MOST_STATES)
    except SolveLimitError:
        raise LimitError(f"the whole has too many states to draw; the limit is {MOST_STATES}", hint=hint) from None
    if (arrows := len(whole.table.source)) > MOST_ARROWS:
        raise LimitError(f"the whole has {arrows:,} arrows, and a picture goes up to {MOST_ARROWS}", hint=hint)
    return whole


def owner_of(node: str, states: Collection[str]) -> str:
    """Return the state that a node is, or that it is a phase of, as "up (life 2)" is of "up"."""
    while node not in states and " (" in node:
        node = node.rpartition(" (")[0]
    return node


def describe_states(graph: nx.MultiDiGraph, system: PartSystem, whole: ExploredSystem) -> None:
    """Give each node a line for each occupied state of a part and for each variable, and notes of the rest."""
    numbers = {state: number for number, state in enumerate(whole.table.states)}
    values = {symbol: whole.values(symbol) for symbol in _shown_symbols(system)}
    for node, data in graph.nodes(data=True):
        number = numbers[owner_of(node, numbers)]
        data["lines"] = list(_lines(system, {symbol: int(column[number]) for symbol, column in values.items()}))
        if node.endswith(")"):  # what tells it from other states with these counts: a queue, or phases
            details = node.partition(" (")[2][:-1].replace(") (", "; ")
            data["notes"] = [[Run(detail)] for detail in details.split("; ")]
    if len(start := whole.table.start) > 1:
        chances = {whole.table.states.name(state): sp.S(chance) for state, chance in start.items()}
        if all(state in graph for state in chances):
            graph.graph["chances"] = chances


def _shown_symbols(system: PartSystem) -> Iterator[StateSymbol]:
    yield from (part.count(state) for part in system.parts.values() for state in part.states)
    yield from (variable.symbol for variable in system.variables.values())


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
    found = set()
    for test in condition.args if isinstance(condition, AnyOf) else [condition]:
        if not (isinstance(test, Comparison) and (test.relation, test.right) in (("!=", 0), (">", 0), (">=", 1))):
            return None
        found.update(sp.Add.make_args(test.left))
    return {symbol.name for symbol in found} if found <= counts else None
