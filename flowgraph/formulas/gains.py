"""`gain(a, b)` and its derivatives, each as the gain of one graph."""

from collections.abc import Callable, Collection, Hashable
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

import networkx as nx
import sympy as sp

from flowgraph.errors import LimitError, SolveError
from flowgraph.expressions import Diff, Measure, Node, contains, depends, s, substitute
from flowgraph.expressions.derivative import differentiate
from flowgraph.formulas.assumptions import Conditions
from flowgraph.formulas.elimination import solve_in_steps
from flowgraph.formulas.graphs import flow_graph
from flowgraph.formulas.kernels import NoFormula
from flowgraph.formulas.laurent_series import is_undefined
from flowgraph.formulas.naming import Names
from flowgraph.graph import Formula, derivative_graph, gain, is_zero, on_paths
from flowgraph.language import Declarations
from flowgraph.numeric.engines.questions import Watch

BY_HAND = 24  # branches; a paper would write a graph of this size out in its branch gains
_WORTH_KEEPING_GAINS = 1.2  # a formula stays in its branch gains unless that is this much longer
_MOST_NAMED_BRANCHES = 100  # branches; the order of elimination by states is found by a plain search

Solve = Callable[[nx.MultiDiGraph, Hashable, Hashable], Formula]


class Transfer(NamedTuple):
    """The gain of a graph between two nodes, taken at `values`."""

    graph: nx.MultiDiGraph
    source: Hashable
    sink: Hashable
    values: dict[sp.Symbol, sp.Expr]

    def map_gains(self, change: Callable[[sp.Expr], sp.Expr]) -> "Transfer":
        """Return the transfer with each distinct branch gain changed."""
        changed = {value: change(value) for value in gains_of(self.graph)}
        graph = nx.empty_graph(self.graph, nx.MultiDiGraph)
        graph.add_edges_from((u, v, {"gain": changed[value]}) for u, v, value in self.graph.edges(data="gain"))
        return self._replace(graph=graph)

    def valued(self) -> "Transfer":
        return self.map_gains(lambda value: substitute(value, self.values))._replace(values={}) if self.values else self


def gains_of(graph: nx.MultiDiGraph) -> set[sp.Expr]:
    return {value for _, _, value in graph.edges(data="gain")}


def is_gain(expr: sp.Basic) -> bool:
    """Whether the expression is a gain, or a derivative of one."""
    while isinstance(expr, Diff):
        expr = expr.body
    return isinstance(expr, Measure) and expr.kind.watch is Watch.NODE


_gain_graph = lru_cache(maxsize=2)(flow_graph)


def transfer_of(expr: sp.Expr, model: Declarations, conditions: Conditions | None = None) -> Transfer:
    """Return the graph and the nodes whose gain is this `gain(a, b)`, or this derivative of one."""
    if isinstance(expr, Diff):
        body, x = expr.opened()
        graph, source, sink, _ = transfer_of(body, model).valued()
        slopes = derivative_graph(graph, lambda value: differentiate(value, x))
        return Transfer(slopes, (source, 0), (sink, 1), {x: expr.point})
    question, values = expr.question, expr.bindings
    if not model.has_clocks:
        return Transfer(_gain_graph(model), question.origin, question.states[0], values)
    point = {s: values.pop(s)} if s in values else {}
    graph = flow_graph(model, values, origin=question.origin, conditions=conditions)
    if "abstract" in graph.graph:
        raise NoFormula(graph.graph["abstract"])
    for state in (question.origin, *question.states):
        if state not in graph:
            hint = f"the nodes are {', '.join(list(graph)[:12])}; passage({question.subject}) works for any state"
            raise SolveError(f"{state} is no regeneration state, so it is no node of the signal-flow graph", hint=hint)
    return Transfer(graph, question.origin, question.states[0], point)


def solve_gain(graph: nx.MultiDiGraph, source: Hashable, sink: Hashable, form: str, avoid: Collection[str]) -> Formula:
    """Return a gain. The papers write a small one in its branch gains, which clearing fractions would take apart."""
    formula = gain(graph, source, sink, form, avoid=avoid)
    is_small = form == "auto" and graph.number_of_edges() <= BY_HAND and not formula.definitions
    if is_small and any(contains(value, Node) for value in gains_of(graph)):
        names = {value: sp.Dummy() for value in gains_of(graph) if not value.is_Number}
        named = Transfer(graph, source, sink, {}).map_gains(lambda value: names.get(value, value))
        steps = substitute(gain(*named[:3]).inline(), {name: value for value, name in names.items()})
        if sp.count_ops(steps) <= _WORTH_KEEPING_GAINS * sp.count_ops(formula.expression):
            return Formula(steps)
    return formula


def in_named_branches(graph: nx.MultiDiGraph, source: str, sink: str, names: Names) -> sp.Expr | None:
    """Return a gain in the transforms q_i_j(s) of its branches, or None if the graph does not suit that."""
    part = on_paths(graph, source, sink)
    if not (0 < part.number_of_edges() <= _MOST_NAMED_BRANCHES and any(depends(x, s) for x in gains_of(graph))):
        return None
    rows = {i: {j: names.define("q", i, part[i][j]["gain"], j) for j in part[i]} for i in part}
    value = solve_in_steps(rows, {node: sp.Integer(node == sink) for node in part}, {source: sp.S.One}, names, sink)
    definitions = names.needed_for(value)
    divisors = (name for name, _ in definitions if name.name.startswith("D_"))
    with suppress(LimitError):  # these steps have no pivoting, so a loop with the gain 1 may stop them
        wholes = [Formula(x, definitions).inline() for x in (value, *divisors)]
        if not any(map(is_undefined, wholes)) and not any(map(is_zero, wholes[1:])):
            return value
    return None


def gain_at_values(
    transfer: Transfer, closed: Callable[[sp.Expr], sp.Expr], solve: Solve, model: Declarations
) -> Formula:
    """Return the gain at the values of the transfer. `closed` works out the integrals in each branch."""
    valued = transfer.valued().map_gains(closed)
    if not any(is_undefined(value) or value.is_infinite for value in gains_of(valued.graph)):
        try:
            return solve(*valued[:3])
        except SolveError:
            if not transfer.values:
                raise
    # A branch or the determinant fails at these values, but the gain may not: 1/s in a closed loop at s = 0.
    value = substitute(solve(*transfer.map_gains(closed)[:3]).inline(), transfer.values)
    if is_undefined(value):
        _refuse_undefined_branch(model, transfer.values)
        solve(*valued[:3])
        raise SolveError("division by zero: the gain is infinite at these values")
    return Formula(value)


def _refuse_undefined_branch(model: Declarations, values: dict[sp.Symbol, sp.Expr]) -> None:
    for branch in model.branches:
        if branch.gain is not None and is_undefined(substitute(branch.gain, values)):
            used = ", ".join(f"{x} = {value}" for x, value in values.items() if branch.gain.has(x))
            raise SolveError(f"division by zero in this gain, at {used}", branch.place, "give other values with --set")
