"""Mason's gain formula, from the forward paths and loops of a graph.

    T = sum(P_k Delta_k) / Delta        Delta = 1 - sum(L_i) + sum(L_i L_j) - ...

P_k is the gain of a forward path, and L_i that of a loop. The products run over loops that do not touch one another,
and the cofactor Delta_k is Delta without the loops that touch path k.

Source: S. J. Mason, "Feedback theory: further properties of signal flow graphs", Proceedings of the IRE 44 (1956).
"""

import math
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import networkx as nx
from sympy import Add, Expr, Mul, S

from flowgraph.errors import LimitError
from flowgraph.graph.node_elimination import choose_pivots, from_first
from flowgraph.graph.product import lowest_terms
from flowgraph.graph.ring import READABLE, Ring
from flowgraph.graph.stages import on_paths, stages
from flowgraph.progress import progress
from flowgraph.trees import fold, operands


class Limits(NamedTuple):
    paths: int
    loops: int
    sets: int  # of loops that do not touch
    cofactor_terms: int


EXPLAINABLE = Limits(paths=500, loops=500, sets=5000, cofactor_terms=20_000)


@dataclass(frozen=True)
class Route:
    """A forward path or a loop, with the product of its branch gains. A loop does not repeat its first node."""

    nodes: tuple[Hashable, ...]
    gain: Expr


@dataclass(frozen=True)
class Mason:
    """The steps of Mason's formula. Paths and loops go from short to long, and then in the order of the nodes."""

    source: Hashable
    sink: Hashable
    paths: list[Route]
    loops: list[Route]
    nontouching: list[tuple[int, ...]]  # indices into `loops`: the pairs, then the triples, and so on

    def loop_sets(self, path: Route | None = None) -> list[tuple[int, ...]]:
        """Return the single loops and the non-touching sets: all of them, or those that do not touch a path."""
        visited = set(path.nodes if path else ())
        clear = {i for i, loop in enumerate(self.loops) if visited.isdisjoint(loop.nodes)}
        return [(i,) for i in sorted(clear)] + [group for group in self.nontouching if clear.issuperset(group)]

    def loop_product(self, group: Iterable[int]) -> Expr:
        """Return the product of the gains of some loops."""
        return Mul(*(self.loops[i].gain for i in group))

    @cached_property
    def determinant(self) -> Expr:
        """Delta: 1, less the loop gains, plus the products of non-touching pairs, less those of triples, and so on."""
        return Add(*self._terms())

    @cached_property
    def cofactors(self) -> list[Expr]:
        """For each path, the determinant of the loops that it does not touch."""
        return [Add(*self._terms(path)) for path in self.paths]

    @cached_property
    def gain(self) -> Expr:
        """The sum of each path's gain times its cofactor, over the determinant, cleared of inner fractions."""
        above = [path.gain * cofactor for path, cofactor in zip(self.paths, self.cofactors)]
        return _readable_ratio(above, self._terms())

    @cached_property
    def _signed_products(self) -> dict[tuple[int, ...], Expr]:
        return {group: (-1) ** len(group) * self.loop_product(group) for group in self.loop_sets()}

    def _terms(self, path: Route | None = None) -> list[Expr]:
        return [S.One, *(self._signed_products[group] for group in self.loop_sets(path))]


def mason(graph: nx.DiGraph, source: Hashable, sink: Hashable) -> Mason:
    """Return the steps of Mason's formula for the gain from source to sink.

    Their number can grow exponentially, so more than 500 paths, 500 loops or 5,000 non-touching sets raise
    LimitError. A determinant that is identically zero raises SolveError.

    >>> from sympy.abc import G, H
    >>> steps = mason(nx.MultiDiGraph([("in", "out", {"gain": G}), ("out", "in", {"gain": -H})]), "in", "out")
    >>> steps.loops, steps.determinant, steps.gain
    ([Route(nodes=('in', 'out'), gain=-G*H)], G*H + 1, G/(G*H + 1))
    """
    part = on_paths(graph, source, sink)
    if not part:
        return Mason(source, sink, [], [], [])
    steps = list_steps(part, source, sink, EXPLAINABLE)
    for stage in stages(part, source, sink):
        choose_pivots(stage)  # raises if the determinant is zero
    return steps


def list_steps(part: nx.DiGraph, source: Hashable, sink: Hashable, limits: Limits) -> Mason:
    """List the paths and loops of a nonempty result of `on_paths`, without testing its determinant."""
    nodes = list(part)
    numbered = nx.convert_node_labels_to_integers(part)
    if _fewest_loops(numbered) > limits.loops:
        raise _too_many(limits.loops, "loops")
    loops = _shortest_first(map(from_first, nx.simple_cycles(numbered)), limits.loops, "loops")
    nontouching = _nontouching(loops, limits.sets)
    # Paths are found as loops through one more node, since a plain search can spend for ever in dead ends.
    numbered.add_edges_from([(nodes.index(sink), -1), (-1, nodes.index(source))])
    closed = (from_first(cycle)[1:] for cycle in nx.simple_cycles(numbered) if -1 in cycle)
    paths = _shortest_first(closed, limits.paths, "forward paths")

    def route(visited: list[int], back: Sequence[int] = ()) -> Route:
        gains = (numbered[tail][head]["gain"] for tail, head in pairwise([*visited, *back]))
        return Route(tuple(nodes[i] for i in visited), Mul(*gains))

    steps = Mason(source, sink, [route(p) for p in paths], [route(loop, loop[:1]) for loop in loops], nontouching)
    if sum(len(steps.loop_sets(path)) for path in steps.paths) > limits.cofactor_terms:
        raise _too_many(limits.cofactor_terms, "terms in its cofactors")
    return steps


def _too_many(limit: int, what: str) -> LimitError:
    return LimitError(
        f"Mason's formula for this gain has more than {limit:,} {what}, which is the limit",
        hint="`solve` finds the same gain without listing them",
    )


def _fewest_loops(graph: nx.DiGraph) -> int:
    """Bound the loops from below: a strongly connected component has at least branches - nodes + 1."""
    components = list(nx.strongly_connected_components(graph))
    inner = sum(head in component for component in components for tail in component for head in graph[tail])
    return inner - len(graph) + len(components)


def _shortest_first(routes: Iterable[list[int]], limit: int, what: str) -> list[list[int]]:
    found: list[list[int]] = []
    with progress(f"listing {what}", limit) as report:
        for route in routes:
            if len(found) == limit:
                raise _too_many(limit, what)
            found.append(route)
            report(len(found))
    return sorted(found, key=lambda route: (len(route), route))


def _nontouching(loops: list[list[int]], limit: int) -> list[tuple[int, ...]]:
    masks = [sum(1 << node for node in loop) for loop in loops]
    sets: list[tuple[tuple[int, ...], int]] = [((i,), mask) for i, mask in enumerate(masks)]
    for group, covered in sets:  # the list grows meanwhile
        sets += [((*group, i), covered | masks[i]) for i in range(group[-1] + 1, len(loops)) if not covered & masks[i]]
        if len(sets) - len(loops) > limit:
            raise _too_many(limit, "sets of non-touching loops")
    return [group for group, _ in sets[len(loops) :]]


def _readable_ratio(above: Sequence[Expr], below: Sequence[Expr]) -> Expr:
    """Return sum(above) / sum(below), with no fraction inside it and no factor that cancels.

    The terms keep their shape and signs, unless something cancels or lowest terms are shorter.

    >>> from sympy import S
    >>> from sympy.abc import K, a, s
    >>> _readable_ratio([K / (s * (s + a))], [S.One, K / (s * (s + a))])
    K/(K + s*(a + s))
    """
    scale = _common_denominator([*above, *below])
    numerator, denominator = (Add(*(Mul(term, *scale) for term in terms)) for terms in (above, below))
    ratio = numerator / denominator
    lowest = lowest_terms(ratio)
    if _written_length(ratio) <= _written_length(lowest) and _are_coprime_polynomials(numerator, denominator):
        return ratio
    return lowest


def _common_denominator(terms: Sequence[Expr]) -> list[Expr]:
    number = 1
    powers: Counter[Expr] = Counter()
    for factor in (factor for term in terms for factor in Mul.make_args(term)):
        if factor.is_Rational:
            number = math.lcm(number, factor.q)
        elif factor.is_Pow and factor.exp.is_Rational and factor.exp < 0:
            powers[factor.base] = max(powers[factor.base], -factor.exp)
    return [number, *(base**exponent for base, exponent in powers.items())]


def _are_coprime_polynomials(first: Expr, second: Expr) -> bool:
    try:
        ring = Ring([first, second], READABLE)
        (a, b), (c, d) = ring.fraction(first), ring.fraction(second)
    except LimitError:
        return False
    return b.is_one() and d.is_one() and a.gcd(c).is_one()


def _written_length(expr: Expr) -> int:
    """Count the numbers, generators and exponents that are written to state an expression."""

    def count(node: Expr, below: list[int]) -> int:
        if node.is_Mul:
            return sum(below) - (node.args[0] == -1)
        if node.is_Pow and below:
            return below[0] + (node.exp != -1)
        return sum(below) or 1

    return fold(expr, operands, count, {})
