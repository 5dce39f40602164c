"""Which picture of a model is drawn, and which of its states are shaded or highlighted."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from itertools import compress, pairwise

import graphviz
import networkx as nx
import sympy as sp

from flowgraph.display.dot import automatic_diagram, pinned_diagram
from flowgraph.display.explain import Explanation
from flowgraph.display.fault_trees import TreeFigure
from flowgraph.display.figure import Figure, Highlight, Look, Shading, figure_of, mark_places, mark_uses
from flowgraph.display.layout import arranged
from flowgraph.display.sketch import sketch
from flowgraph.display.system_diagrams import (
    describe_states,
    explored_for_picture,
    figure_of_parts,
    owner_of,
    part_states_in,
)
from flowgraph.display.tikz import tikz
from flowgraph.display.typeset import name
from flowgraph.errors import ModelError, UsageError
from flowgraph.explaining import explanation, state_indices
from flowgraph.expressions import Measure, Question
from flowgraph.formulas.gains import is_gain
from flowgraph.formulas.graphs import flow_graph, written_graph
from flowgraph.formulas.tidying import factor_out
from flowgraph.language import Declarations
from flowgraph.solver import Solver
from flowgraph.structure import measures_of, state_named

_MOST_SKETCHED = 50  # arrows; in a small picture of more, nobody finds the route
_ROUTE_NAME = re.compile(r"([PL])[_']*(\d+)")  # explain marks the letter if the model has an L1 of its own


def figure(
    solver: Solver,
    highlight: Sequence[object] = (),
    engine: str = "dot",
    derived: bool = False,
    values: Mapping[sp.Symbol, sp.Expr] | None = None,
    *,
    whole: bool = False,
    shade: str | None = None,
    style: str = "circles",
    titled: bool = True,
) -> Figure:
    """Return what is drawn. For a system that is its parts, unless an option needs the states of the whole.

    `highlight` is one route or several. A route is its states in order, or the name that `explain` gives it.
    """
    model, system = solver.model, solver.model.system
    title = model.title if titled else None
    chosen = None if shade is None else set_of_states(solver, shade, "shade")
    if system and not (whole or derived or highlight):
        in_parts = part_states_in(chosen.condition, system) if chosen else set()
        if in_parts is not None:
            return figure_of_parts(model, system, title, Look((), Shading(in_parts, shade), style, engine))

    explored = explored_for_picture(model) if system else None
    graph = _derived_graph(model, values) if derived and model.has_clocks else _written_graph(model, values)
    routes = _routes(highlight, graph, model)
    named: dict[str, Highlight] = {}
    if names := [route for route in routes if isinstance(route, str)]:
        try:
            steps = explanation(solver, values=values)
        except UsageError:
            hint = "add an output such as gain(a, b), or list the states of the route"
            raise UsageError(
                f"cannot highlight '{names[0]}': the model has no one gain to explain", hint=hint
            ) from None
        named = {route: _route_named(route, steps) for route in names}
        graph = graph if _shows(graph, steps) else _graph_of_steps(steps)
    graph.graph.update(title=title, laws=model.laws)
    if system and explored:
        describe_states(graph, system, explored)
        states = dict.fromkeys(explored.table.states)
        members = set(compress(states, explored.holds(chosen.condition))) if chosen else set()
    else:
        states, members = model.states, set(chosen.states if chosen else ())
        mark_places(graph, model)
    mark_uses(graph, model.uses, engine)
    shading = Shading({node for node in graph if owner_of(node, states) in members}, shade)
    highlights = [
        named[x] if isinstance(x, str) else Highlight([state_named(graph, y, model) for y in x]) for x in routes
    ]
    return figure_of(graph, Look(highlights, shading, style, engine))


def diagram(solver: Solver, *, whole: bool = False, titled: bool = True) -> graphviz.Digraph:
    """Return the usual picture of a model."""
    return diagram_of(figure(solver, whole=whole, titled=titled))


def tikz_of(drawn: Figure | TreeFigure, *, standalone: bool = False) -> str:
    """Return a figure as TikZ."""
    if isinstance(drawn, TreeFigure):
        return drawn.tikz(standalone=standalone)
    return tikz(arranged(drawn), standalone=standalone)


def diagram_of(drawn: Figure | TreeFigure) -> graphviz.Digraph:
    """Return a figure for Graphviz, which lays it out unless the model or the style says how."""
    if isinstance(drawn, TreeFigure):
        return drawn.diagram()
    return automatic_diagram(drawn) if drawn.is_automatic else pinned_diagram(arranged(drawn))


def route_sketches(solver: Solver, steps: Explanation) -> dict[str, str]:
    """Return a small SVG picture for each path and loop of Mason's steps, or none if the graph is too large."""
    model = solver.model
    graph = _graph_of_steps(steps) if model.has_clocks else _written_graph(model, None)
    graph = graph if _shows(graph, steps) else _graph_of_steps(steps)
    if not (steps.routes and _shows(graph, steps)) or graph.number_of_edges() > _MOST_SKETCHED:
        return {}
    for *_, edge in graph.edges(data=True):
        edge["label"] = ""
    for state in graph:
        short = steps.states[state] if model.system and state in steps.states else state
        graph.add_node(state, lines=[name(short)], label=None)
    with suppress(ModelError):  # two states at one point; the diagram tells of it
        mark_places(graph, model)
    graph.graph.pop("indices", None)
    drawn = arranged(figure_of(graph, Look(style="dots")))
    return {route: sketch(drawn, list(map(str, states)), route) for route, states in steps.routes.items()}


def figure_of_steps(solver: Solver, steps: Explanation) -> Figure:
    """Return the graph on which Mason's steps are taken, which for a model of gains is most often the written one."""
    model = solver.model
    if not model.has_clocks and _shows(_written_graph(model, None), steps):
        return figure(solver, titled=False)
    graph = _graph_of_steps(steps)
    graph.graph["laws"] = model.laws
    for state, short in steps.states.items() if model.system else ():
        if state in graph:
            graph.add_node(state, lines=[name(short)])
    with suppress(ModelError):  # two states at one point; the diagram tells of it
        mark_places(graph, model)
    return figure_of(graph, Look())


def _graph_of_steps(steps: Explanation) -> nx.MultiDiGraph:
    """Return the graph on which Mason's steps are taken, if they list its branches."""
    graph = nx.MultiDiGraph(start=steps.source)
    graph.add_node(steps.source)
    graph.add_weighted_edges_from(
        ((tail, head, factor_out(gain)) for tail, head, _, gain in steps.branches), weight="gain"
    )
    graph.graph["indices"] = {state: x.removeprefix("S") for state, x in steps.states.items()} or state_indices(graph)
    graph.graph["indices"] = dict.fromkeys(graph, "f") | graph.graph["indices"]
    return graph


def _shows(graph: nx.MultiDiGraph, steps: Explanation) -> bool:
    """Whether a graph has every branch of the steps. It lacks those to an event, and those that skip states."""
    links = [*(branch[:2] for branch in steps.branches), *(x for own in steps.routes.values() for x in pairwise(own))]
    return all(graph.has_edge(*link) for link in links)


def _written_graph(model: Declarations, values: Mapping[sp.Symbol, sp.Expr] | None) -> nx.MultiDiGraph:
    """Return the graph, in which the edges of a flat model know their lines, labels and bends."""
    graph, parallel = written_graph(model, values), defaultdict(list)
    for branch in model.branches:
        parallel[branch.source, branch.target].append(branch)
    for (source, target), branches in parallel.items():
        for edge, branch in zip(graph[source][target].values(), branches):
            edge.update(written=branch.written, label=branch.label, bend=branch.bend)
    inputs = [state for state in graph if graph.out_degree(state) and not graph.in_degree(state)]
    has_only_gains = not model.has_clocks and all(map(is_gain, measures_of(model)))
    if has_only_gains and inputs and model.start not in inputs:  # it is the start only by being named first
        graph.graph["start"] = inputs[0]
    return graph


def _derived_graph(model: Declarations, values: Mapping[sp.Symbol, sp.Expr] | None) -> nx.MultiDiGraph:
    graph = flow_graph(model, values, named_laws=True)
    for *_, edge in graph.edges(data=True):
        edge["gain"] = factor_out(edge["gain"])
    graph.graph["indices"] = state_indices(graph)
    return graph


def _routes(highlight: object, graph: nx.MultiDiGraph, model: Declarations) -> list[str | Sequence[object]]:
    """Return each route as its name, or as its states. A state named L1 wins over the loop."""

    def is_stop(item: object) -> bool:
        with suppress(UsageError):
            return bool(state_named(graph, item, model))
        return not (isinstance(item, list | tuple) or _ROUTE_NAME.fullmatch(str(item)))

    if isinstance(highlight, str) or not isinstance(highlight, Iterable):
        return [[highlight] if is_stop(highlight) else str(highlight)]
    items = list(highlight)
    if any(map(is_stop, items)):
        return [items]
    return [route for item in items for route in _routes(item, graph, model)]


def _route_named(asked: str, steps: Explanation) -> Highlight:
    if (route := steps.routes.get(_ROUTE_NAME.sub(r"\1\2", asked))) is None:
        counts = {"path": ("P", len(steps.paths)), "loop": ("L", len(steps.loops))}
        known = [f"{x}1 to {x}{n}" if n > 1 else f"{x}1" if n else f"no {kind}" for kind, (x, n) in counts.items()]
        hint = f"from {steps.source} to {steps.sink}, explain lists {' and '.join(known)}"
        raise UsageError(f"cannot highlight '{asked}': there is no such state, path or loop", hint=hint)
    return Highlight(list(map(str, route)), asked)


def set_of_states(solver: Solver, text: str, verb: str) -> Question:
    """Read a group, a condition or a list of states, as a measure would. `verb` says what is to be done with it."""
    is_list = "," in text and not any(bracket in text for bracket in "({")
    states = "{" + text + "}" if is_list else text
    measure = solver.query(f"prob({states})").expression if text.strip() else None
    if not isinstance(measure, Measure) or any(time != sp.oo for time in measure.arguments):
        raise UsageError(f"cannot {verb} '{text}'", hint="name a state, a group, {a, b} or a condition")
    return measure.question
