"""Checks on a kernel: that its rows add up to 1, whether an event is certain, and which classes are closed.

Each answer records the conditions that it rests on. An edge exists as long as the weights on one of its routes are
positive. If the answer is the same without a weight, the formula needs no condition on it, and holds where it is 0.
"""

from collections.abc import Callable, Collection, Hashable, Mapping, Sequence

import networkx as nx
import sympy as sp
from sympy.core.function import AppliedUndef

from flowgraph.errors import SolveError
from flowgraph.expressions import Node, contains, s, to_text
from flowgraph.formulas.assumptions import Conditions, is_plainly_positive
from flowgraph.formulas.closed_forms import closed_forms
from flowgraph.formulas.integral_sums import merged_integrals
from flowgraph.formulas.kernels import Edge
from flowgraph.formulas.laurent_series import taylor_term
from flowgraph.graph import is_zero, lowest_terms
from flowgraph.language import Declarations
from flowgraph.numeric.laws.ranges import KERNEL_TOLERANCE

_HIT = ("hit",)


class KernelReachability:
    """Finds which nodes lead where.

    `leaving` has the edges of each node that can be reached. With `stop`, an occurrence ends the process.
    """

    def __init__(
        self, leaving: Mapping[str, Sequence[Edge]], start: Collection[str], conditions: Conditions, *, stop: bool
    ) -> None:
        self._leaving, self._start, self._conditions, self._stop = leaving, start, conditions, stop

    def reaching_event(self) -> set[str]:
        """Return the nodes from which the event can occur. It is certain if that is all of them."""

        def verdict(links: nx.DiGraph) -> Hashable:
            can_occur = frozenset(nx.ancestors(links, _HIT))
            reached = {node for first in self._start for node in (first, *nx.descendants(links, first))}
            return can_occur, reached - {_HIT} <= can_occur

        return nx.ancestors(self._needed_links(verdict), _HIT)

    def closed_classes(self) -> list[list[str]]:
        """Return the closed classes. The first node of each is recurrent wherever the conditions hold."""

        def verdict(links: nx.DiGraph) -> Hashable:
            return nx.number_attracting_components(links), frozenset(node for node in links if not links[node])

        recurrent = set().union(*nx.attracting_components(self._needed_links(verdict)))
        classes = ([node for node in self._leaving if node in c] for c in nx.attracting_components(self._links(())))
        return [sorted(nodes, key=lambda node: node not in recurrent) for nodes in classes]

    def recurrent(self) -> set[str]:
        """Return the nodes that the process may come to, and then keeps coming back to."""

        def verdict(links: nx.DiGraph) -> frozenset[str]:
            reached = {node for first in self._start for node in (first, *nx.descendants(links, first))}
            return frozenset(reached & set().union(*nx.attracting_components(links)))

        return set(verdict(self._needed_links(verdict)))

    def _links(self, without: Collection[sp.Expr]) -> nx.DiGraph:
        links = nx.empty_graph([*self._leaving, *([_HIT] if self._stop else [])], nx.DiGraph)
        for edge in (edge for edges in self._leaving.values() for edge in edges):
            if any(route.isdisjoint(without) for route in edge.routes):
                links.add_edge(edge.source, _HIT if self._stop and edge.is_hit else edge.target)
        return links

    def _needed_links(self, verdict: Callable[[nx.DiGraph], Hashable]) -> nx.DiGraph:
        """Return a part of the graph that has the same verdict as the whole, and require its weights to be positive."""
        routes = (route for edges in self._leaving.values() for edge in edges for route in edge.routes)
        weights = sorted({weight for route in routes for weight in route if not weight.is_number}, key=str)
        zeros = set(filter(self._conditions.vanishes, weights))
        doubtful = zeros | {weight for weight in weights if not is_plainly_positive(weight)}
        whole = verdict(self._links(()))
        spared = next((s for s in (doubtful, zeros) if not s or verdict(self._links(s)) == whole), set())
        for weight in weights:
            if weight not in spared:
                self._conditions.require_positive(weight)
        return self._links(spared)


def checked_row(edges: list[Edge], model: Declarations, conditions: Conditions) -> list[str]:
    """Require the gains to add up to 1 at s = 0. Return a note if that has to be taken for granted."""
    node, value = edges[0].source, taylor_term(sp.Add(*(edge.gain for edge in edges)), s, 0)
    general = sp.zoo if value is None else closed_forms(merged_integrals(value))
    total = conditions.value(general)
    if total.is_number and not (total.is_finite and abs(total.evalf(20) - 1) <= KERNEL_TOLERANCE):
        place = next(branch.place for branch in model.branches if branch.source == node)
        what = f"add up to {total.evalf(10):g}" if total.is_real else "have no real value"
        raise SolveError(
            f"state {node} has gains that {what} at s = 0, not 1, so the gains are no probability kernel", place
        )
    if not (general.is_number or contains(general, Node, AppliedUndef, sp.Min, sp.Max) or is_zero(general - 1)):
        conditions.require_equal(lowest_terms(general), sp.S.One)
    if total.is_number or contains(total, Node, AppliedUndef) or is_zero(total - 1):
        return []
    return [f"the formula takes the probabilities out of state {node} to add up to 1: {to_text(total)} = 1"]
