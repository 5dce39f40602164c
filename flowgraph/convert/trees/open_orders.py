"""Where a dynamic fault tree leaves open an order that may change its results.

Dependent failures that are due at one instant may come in any order. That matters only if two of them reach different
inputs of a priority gate or a restriction, or different spare gates that want one spare. The test looks at the
structure alone, so it may name an order that makes no difference.
"""

from collections.abc import Iterator
from functools import cache
from itertools import combinations, pairwise

import networkx as nx

from flowgraph.convert.trees.galileo import DEPENDENCY, EVENT, MUTEX, PAND, POR, SEQ, SPARE, DynamicTree, TreeElement

_HINT = "here they fail in the order of the parts, which gives a value between Storm's minimum and maximum"


def open_orders(tree: DynamicTree) -> list[str]:
    """Return a warning for each gate or spare at which the order may matter."""
    events = tree.of_kind(EVENT)
    at_start = [event for event in events if event.values.get("prob", "0") != "0"]
    triggers = [(own.inputs[0], own.inputs[1:]) for own in tree.of_kind(DEPENDENCY)]
    may_wait = list(dict.fromkeys([*at_start, *(event for _, dependents in triggers for event in dependents)]))
    for first, second in (pair for own in tree.of_kind(SEQ) for pair in pairwise(own.inputs)):
        triggers.append((first, list(filter(tree.below(second).__contains__, may_wait))))  # a forbidden failure waits
    effects = tree.graph.copy()
    effects.add_edges_from((trigger, event) for trigger, dependents in triggers for event in dependents)
    reach = cache(lambda event: {event, *nx.descendants(effects, event)})

    due = [at_start]
    for above in map(tree.above, events if triggers else ()):
        due.append([event for trigger, dependents in triggers if trigger in above for event in dependents])
    batches = [batch for batch in dict.fromkeys(tuple(dict.fromkeys(own)) for own in due) if len(batch) > 1]

    warnings: dict[TreeElement, str] = {}
    for site, first, second in _rivals(tree):
        for batch in batches if site not in warnings else ():
            these, those = ([event for event in batch if own in reach(event)] for own in (first, second))
            if pair := next(((a, b) for a in these for b in those if a is not b), None):
                message = f"'{pair[0].name}' and '{pair[1].name}' can fail at one instant, in an order that the file "
                message += f"leaves open, and that may matter to '{site.name}'"
                warnings[site] = site.origin.place.describe("warning", message, _HINT)
                break
    return [*warnings.values(), *_races(tree)]


def _rivals(tree: DynamicTree) -> Iterator[tuple[TreeElement, TreeElement, TreeElement]]:
    """Yield each node that tells which of two others failed first, with those two."""
    for node in tree.nodes:
        if node.kind in (PAND, POR, MUTEX):
            yield from ((node, *pair) for pair in combinations(node.inputs, 2))
        if node.kind == SEQ:  # the order says which event of a gate has to wait
            yield from ((node, own, own) for own in node.inputs[1:] if own.kind != EVENT)
        if node.kind == SPARE:  # a spare that is claimed just before it fails has woken its module
            pairs = combinations(node.inputs, 2)
            yield from ((node, a, b) for a, b in pairs if tree.is_watched(b))
        for first, second in combinations(tree.users(node) if node in tree.graph else (), 2):
            pairs_before = ((a, b) for a in _before(node, first) for b in _before(node, second))
            yield from ((node, a, b) for a, b in pairs_before if a is not b)


def _before(spare: TreeElement, gate: TreeElement) -> list[TreeElement]:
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
