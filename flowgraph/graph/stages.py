"""What a gain depends on: the part of a graph between two nodes, and its stages in series."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from functools import cache

import networkx as nx
from sympy import Add, Expr, S

from flowgraph.errors import UsageError, suggest
from flowgraph.graph.sampling import is_zero


def on_paths(graph: nx.DiGraph, source: Hashable, sink: Hashable) -> nx.DiGraph:
    """Return the part of a graph that lies on some walk from source to sink, in linear time.

    Parallel branches are summed, zero branches dropped, and nodes keep their order. With no path it is empty.

    >>> from sympy.abc import a, b
    >>> graph = nx.MultiDiGraph([(0, 1, {"gain": a}), (0, 1, {"gain": b}), (0, 2, {"gain": a})])
    >>> list(on_paths(graph, 0, 1).edges(data="gain"))
    [(0, 1, a + b)]
    """
    for node in (source, sink):
        if node not in graph:
            raise UsageError(f"the graph has no node '{node}'", hint=suggest(str(node), map(str, graph)))
    parallel: dict[tuple[Hashable, Hashable], list[Expr]] = {}
    for tail, head, gain in graph.edges(data="gain"):
        parallel.setdefault((tail, head), []).append(gain)
    vanishes = cache(is_zero)
    part = nx.empty_graph(graph, nx.DiGraph)
    for (tail, head), gains in parallel.items():
        if not vanishes(total := Add(*gains)):
            part.add_edge(tail, head, gain=total)
    between = (nx.descendants(part, source) | {source}) & (nx.ancestors(part, sink) | {sink})
    part.remove_nodes_from([node for node in graph if node not in between])
    return part


def derivative_graph(graph: nx.DiGraph, differentiate: Callable[[Expr], Expr]) -> nx.MultiDiGraph:
    """Return a graph whose gain from (a, 0) to (b, 1) is the derivative of the gain from a to b.

    It has two copies of the graph, joined by the derivatives of the branches, since R = (I - A)^-1 has the
    derivative R A' R. Apply it again for the gain from ((a, 0), 0) to ((b, 1), 1), the second derivative.

    >>> from sympy.abc import x
    >>> from flowgraph.graph import gain
    >>> slopes = derivative_graph(nx.MultiDiGraph([("a", "a", {"gain": x})]), lambda g: g.diff(x))
    >>> gain(slopes, ("a", 0), ("a", 1)).expression
    (1 - x)**(-2)
    """
    slope = cache(differentiate)
    layered = nx.empty_graph([(node, layer) for layer in (0, 1) for node in graph], nx.MultiDiGraph)
    for tail, head, gain in graph.edges(data="gain"):
        for layer in (0, 1):
            layered.add_edge((tail, layer), (head, layer), gain=gain)
        if slope(gain) != 0:
            layered.add_edge((tail, 0), (head, 1), gain=slope(gain))
    return layered


@dataclass(frozen=True)
class Stage:
    """A part of a graph with one way in, node 0, and one way out, numbered `exit`.

    `branches[i][j]` is the gain from node i to node j. With x[i] for the gain from node i to the exit,
    x[i] = sum(branches[i][j] * x[j]) and x[exit] = 1. The stage's gain is x[0].
    """

    nodes: list[Hashable]
    branches: list[dict[int, Expr]]

    @property
    def exit(self) -> int:
        return len(self.nodes)

    @property
    def gains(self) -> list[Expr]:
        return [gain for row in self.branches for gain in row.values()]

    @classmethod
    def of(cls, part: nx.DiGraph, nodes: Iterable[Hashable]) -> "Stage":
        """Number the given nodes in order. All branches to other nodes lead to the exit."""
        index = {node: i for i, node in enumerate(nodes)}
        branches = [{index.get(head, len(index)): edge["gain"] for head, edge in part[node].items()} for node in index]
        return cls(list(index), branches)


def stages(part: nx.DiGraph, source: Hashable, sink: Hashable) -> list[Stage]:
    """Cut a nonempty result of `on_paths` into stages whose gains multiply, in linear time.

    A cut falls between strongly connected components, wherever all that goes on enters a single node.
    """
    position = {node: i for i, node in enumerate(part)}
    # Tarjan's method finds a component after all that it leads to.
    components = list(nx.strongly_connected_components(part))[::-1]
    found: list[Stage] = []
    entry = source
    members: list[Hashable] = []
    ahead: set[Hashable] = set()
    for component in components:
        members += sorted(component, key=position.__getitem__)
        ahead.update(head for node in component for head in part[node])
        ahead -= component
        if len(ahead) <= 1:
            found.append(Stage.of(part, dict.fromkeys([entry, *members])))
            entry, members = next(iter(ahead), sink), []
    last = found[-1]
    last.branches[last.nodes.index(sink)][last.exit] = S.One
    return found
