"""Where a dynamic fault tree leaves open an order that may change its results.

Dependent failures that are due at one instant may come in any order. That matters only if two of them reach different
inputs of a priority gate or a restriction, or different spare gates that want one spare. The test looks at the
structure alone, so it may name an order that makes no difference.
"""

from collections.abc import Iterator
from functools import cache
from itertools import combinations

import networkx as nx

from flowgraph.convert.trees.galileo import DEPENDENCY, EVENT, MUTEX, PAND, POR, SEQ, SPARE, DynamicTree, Node

_HINT = "here they fail in the order of the parts, which gives a value between Storm's minimum and maximum"


def open_orders(tree: DynamicTree) -> list[str]:
    """Return a warning for each gate or spare at which the order may matter."""
    dependencies, events = tree.of_kind(DEPENDENCY), tree.of_kind(EVENT)
    effects = tree.graph.copy()
    effects.add_edges_from((own.inputs[0], event) for own in dependencies for event in own.inputs[1:])
    reach = cache(lambda event: {event, *nx.descendants(effects, event)})

    batches = [[event for event in events if event.values.get("prob", "0") != "0"]]
    for above in map(tree.above, events if dependencies else ()):
        batches.append([event for own in dependencies if own.inputs[0] in above for event in own.inputs[1:]])
    batches = [list(batch) for batch in dict.fromkeys(tuple(dict.fromkeys(own)) for own in batches) if len(batch) > 1]

    warnings: dict[Node, str] = {}
    for site, first, second in _rivals(tree):
        for batch in batches if site not in warnings else ():
            these, those = ([event for event in batch if own in reach(event)] for own in (first, second))
            if pair := next(((a, b) for a in these for b in those if a is not b), None):
                message = f"'{pair[0].name}' and '{pair[1].name}' can fail at one instant, in an order that the file "
                message += f"leaves open, and that may matter to '{site.name}'"
                warnings[site] = site.origin.place.describe("warning", message, _HINT)
                break
    return [*warnings.values(), *_races(tree)]


def _rivals(tree: DynamicTree) -> Iterator[tuple[Node, Node, Node]]:
    """Yield each node that tells which of two others failed first, with those two."""
    for node in tree.nodes:
        if node.kind in (PAND, POR, MUTEX):
            yield from ((node, *pair) for pair in combinations(node.inputs, 2))
        if node.kind == SEQ:  # a forbidden failure waits, but the order says which event of a gate that is
            yield from ((node, own, own) for own in node.inputs[1:] if own.kind != EVENT)
        if node.kind == SPARE:  # a spare that is claimed just before it fails has woken its module
            pairs = combinations(node.inputs, 2)
            yield from ((node, a, b) for a, b in pairs if tree.is_watched(b))
        for first, second in combinations(tree.users(node) if node in tree.graph else (), 2):
            pairs_before = ((a, b) for a in _before(node, first) for b in _before(node, second))
            yield from ((node, a, b) for a, b in pairs_before if a is not b)


def _before(spare: Node, gate: Node) -> list[Node]:
    return gate.inputs[: gate.inputs.index(spare)]


def _races(tree: DynamicTree) -> Iterator[str]:
    """Yield a warning for each spare that two gates may claim after one and the same failure."""
    for spare in tree.graph:
        for first, second in combinations(tree.users(spare), 2):
            pairs = ((a, b) for a in _before(spare, first) for b in _before(spare, second) if a is not b)
            if any(tree.below(a) & tree.below(b) for a, b in pairs):
                message = f"'{first.name}' and '{second.name}' can claim '{spare.name}' at one instant, "
                hint = "here the gate that is written first among the parts gets it"
                yield spare.origin.place.describe("warning", message + "in an order that the file leaves open", hint)
                break
