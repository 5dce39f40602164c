"""The minimal cut sets of a fault tree, held in a zero-suppressed decision diagram, so that they need not be listed.

A cut set is a set of basic events that brings about the top while all other events stay away. With f0 and f1 for a
function f without and with its first event x, its minimal sets are

    min(f) = min(f0)  and  {x} + each set of min(f1) that holds no set of min(f0).

That needs no monotone f, and gives what dropping the negated events from its prime implicants would leave. A module
counts as one event, which stands for any of its own sets. See Rauzy, "New algorithms for fault trees analysis" (1993),
and Minato, "Zero-suppressed BDDs for set manipulation in combinatorial problems" (1993).
"""

import heapq
import sys
from collections.abc import Iterator, Sequence
from itertools import count
from math import inf
from typing import NamedTuple, TypeAlias

import sympy as sp

from flowgraph.errors import SolveError, SolveLimitError
from flowgraph.numeric.independent.crossings import ClassMove, Crossings
from flowgraph.numeric.independent.diagram import DecisionDiagram, DiagramModule
from flowgraph.numeric.status import OverLimit
from flowgraph.systems.circuit import CircuitNode, VariableNode, node_of, operands_of
from flowgraph.systems.diagram_building import NoValue, build_diagrams
from flowgraph.systems.fault_tree import FaultTree
from flowgraph.trees import fold

_NO_SET, _EMPTY_SET = 0, 1  # the two ends
_MOST_STEPS = 15_000_000  # results that are kept while the sets of one module are found: half a minute, and 2 GB
_NODE_BITS = 32  # of a node's number within a key; tuples would take twice the memory
_CALLS_ABOVE = 1000  # Python's usual limit, which is left to the callers of the recursion

_Stack: TypeAlias = "tuple[int, _Stack] | None"  # its top and the rest, which several stacks can share


class _Node(NamedTuple):
    """The sets of `lacking`, and those of `having` with the variable added."""

    variable: int
    lacking: int
    having: int


class MinimalSets:
    """`by_order` has the number of sets of each size. `drops_negations` says whether the tree negates an event."""

    def __init__(self, tree: FaultTree) -> None:
        self._events = len(tree.events)
        try:
            modules, _ = build_diagrams(_circuit_of(tree), self._events)
        except NoValue:
            raise SolveError(
                "the condition has no value for some of its events", hint="it may divide by zero"
            ) from None
        self._nodes = [_Node(-1, end, end) for end in (_NO_SET, _EMPTY_SET)]
        self._roots: list[int] = []  # of each module
        is_turned = [False] * self._events  # a module that holds while no event does stands for its opposite
        for module in modules:
            layers = [(own, onward[:, ::-1] if is_turned[own] else onward) for own, onward in module.layers]
            module = DiagramModule(module.ends, module.root, layers)
            is_turned.append(len(self._roots) + 1 < len(modules) and _holds_at_first(module))
            self._roots.append(self._add(*_minimal(module, (1, 0) if is_turned[-1] else (0, 1))))
        self.by_order = self._count()
        self.drops_negations = tree.negates_events or (tree.has_formulas and _may_fall(modules, self._events))

    def _add(self, nodes: Sequence[tuple[int, int, int]], root: int) -> int:
        """Keep those of a module's nodes that its root leads to, and return the root's new number."""
        kept, waiting = {_NO_SET, _EMPTY_SET}, [root]
        while waiting:
            if (node := waiting.pop()) not in kept:
                kept.add(node)
                waiting += nodes[node][1:]
        numbers = {_NO_SET: _NO_SET, _EMPTY_SET: _EMPTY_SET}
        for node in sorted(kept)[2:]:
            variable, lacking, having = nodes[node]
            numbers[node] = len(self._nodes)
            self._nodes.append(_Node(variable, numbers[lacking], numbers[having]))
        return numbers[root]

    def _within(self, variable: int) -> int | None:
        """Return the root of the module that a variable stands for, or None for an event."""
        return None if variable < self._events else self._roots[variable - self._events]

    def _count(self) -> dict[int, int]:
        """The generating function of the sizes is taken at a power of 2 so large that its digits are the counts."""

        def at(x: int) -> int:
            values = [0, 1]
            for variable, lacking, having in self._nodes[2:]:
                module = self._within(variable)
                values.append(values[lacking] + values[having] * (x if module is None else values[module]))
            return values[self._roots[-1]]

        base = 2 ** at(1).bit_length()
        rest, counts = at(base), []
        while rest:
            rest, digit = divmod(rest, base)
            counts.append(digit)
        return {order: number for order, number in enumerate(counts) if number}

    def _least(self, costs: Sequence[int]) -> list[float]:
        """Return for each node the least cost of one of its sets."""
        least = [inf, 0]
        for variable, lacking, having in self._nodes[2:]:
            module = self._within(variable)
            least.append(min(least[lacking], least[having] + (costs[variable] if module is None else least[module])))
        return least

    def cheapest_first(self, costs: Sequence[int], most_order: float = inf) -> Iterator[tuple[float, list[int]]]:
        """Yield the sets of up to so many events, each with a cost below which neither it nor any later one lies.

        A set costs the sum of its events' costs. Each turn completes the most promising beginning, and puts aside the
        branches that it passes. Costs are whole numbers, so that rounding cannot part billions of equal sets.
        """
        least, fewest, turns = self._least(costs), self._least([1] * self._events), count()
        most_order = min(most_order, self._events)

        def with_node(own: _Beginning, node: int) -> _Beginning:
            nodes = own.nodes if node == _EMPTY_SET else (node, own.nodes)
            return _Beginning(own.cost + least[node], own.order + fewest[node], next(turns), nodes, own.events)

        def branches(own: _Beginning, node: int, later: _Stack) -> list[_Beginning]:
            variable, lacking, having = self._nodes[node]
            own = own._replace(cost=own.cost - least[node], order=own.order - fewest[node], nodes=later)
            within = with_node(own, having)
            if (module := self._within(variable)) is None:
                cost, order = within.cost + costs[variable], within.order + 1
                within = within._replace(cost=cost, order=order, events=(variable, own.events))
            return [with_node(own, lacking), within if module is None else with_node(within, module)]

        aside = [own for own in [with_node(_Beginning(0, 0, 0), self._roots[-1])] if own.order <= most_order]
        while aside:
            own = first = heapq.heappop(aside)
            while own.nodes:
                own, *others = sorted(branch for branch in branches(own, *own.nodes) if branch.order <= most_order)
                for other in others:
                    heapq.heappush(aside, other)
            yield first.cost, sorted(_listed(own.events))


class _Beginning(NamedTuple):
    """Some `events`, to which a set of each of the `nodes` is still to be added, with the least `cost` and `order`."""

    cost: float
    order: float
    turn: int
    nodes: _Stack = None
    events: _Stack = None


def _listed(stack: _Stack) -> Iterator[int]:
    while stack:
        item, stack = stack
        yield item


def _circuit_of(tree: FaultTree) -> CircuitNode:
    """Return the circuit whose variables are the tree's events."""
    numbers = {event: number for number, event in enumerate(tree.events)}

    def node(expr: sp.Expr, operands: list[CircuitNode | None]) -> CircuitNode | None:
        if expr in tree.tests:
            event, is_negation = tree.tests[expr]
            return VariableNode(variable=numbers[event], values=(1, 0) if is_negation else (0, 1))
        if expr.is_Symbol:
            hint = f"compare it with a number first, as in '{expr} > 0'"
            raise SolveError(f"{expr} stands in arithmetic across parts, where it makes no basic event", hint=hint)
        return node_of(expr, operands) if any(operands) else None

    top = fold(tree.condition, lambda expr: () if expr in tree.tests else operands_of(expr), node, {})
    assert top, "the condition reads the state"
    return top


def _may_fall(modules: Sequence[DiagramModule], events: int) -> bool:
    """Whether a further event can end the top event."""
    try:
        return Crossings(DecisionDiagram([(0, 1)] * events, modules, [0, 1]), [2], [ClassMove(0, 0, 1)]).can_leave
    except OverLimit:
        return True


def _holds_at_first(module: DiagramModule) -> bool:
    node = module.root
    for _, nodes, onward in reversed(list(module)):
        node = onward[node - nodes.start, 0] if node >= nodes.start else node
    return bool(node)


def _minimal(module: DiagramModule, at_ends: tuple[int, int]) -> tuple[list[tuple[int, int, int]], int]:
    """Return nodes, each after those that it leads to, and the one that has the module's minimal sets."""
    depth, lacking, having = [0, 0], [0, 0], [0, 0]  # of each node; an earlier variable is deeper
    made: dict[int, int] = {}
    known: dict[int, int] = {}

    def node(own: int, without: int, within: int) -> int:
        if within == _NO_SET:
            return without
        if (found := made.setdefault((own << _NODE_BITS | without) << _NODE_BITS | within, len(depth))) == len(depth):
            depth.append(own)
            lacking.append(without)
            having.append(within)
        return found

    def free_of(sets: int, others: int) -> int:
        """Return those of the sets that hold none of the others."""
        own = depth[sets]
        while depth[others] > own:
            others = lacking[others]
        if others == _NO_SET or sets == _NO_SET:
            return sets
        if others in (_EMPTY_SET, sets):
            return _NO_SET
        if (found := known.get(key := sets << _NODE_BITS | others)) is None:
            within = having[sets]
            if depth[others] == own:
                within, others = free_of(within, having[others]), lacking[others]
            found = known[key] = node(own, free_of(lacking[sets], others), free_of(within, others))
        return found

    if len(module.layers) > sys.getrecursionlimit() // 2:  # it goes one call deeper for each layer
        sys.setrecursionlimit(2 * len(module.layers) + _CALLS_ABOVE)
    minimal, variables = list(at_ends), [-1]
    for variable, _, onward in module:
        variables.append(variable)
        own = len(variables) - 1
        minimal += [node(own, minimal[low], free_of(minimal[high], minimal[low])) for low, high in onward.tolist()]
        if len(known) > _MOST_STEPS:
            raise SolveLimitError("the cut sets are too many and too varied to count")
    return list(zip(map(variables.__getitem__, depth), lacking, having)), minimal[module.root]
