"""The entries into the set of a decision diagram.

Unless two subsystems move at the same instant, the expected entries by the time t are

    sum over moves m of the integral of g_m(u) dN_m(u),

where N_m counts one copy's moves from a class c to a class d, and g_m is the expected number of copies that are
critical for that move: the others are such that the system is outside with this copy in c, and inside with it in d.
That is Birnbaum's importance, and needs no monotone structure. It comes without a difference from following the
diagram's nodes in pairs, one for before the move and one for after. A move within a module enters the set by making
the module true while that is critical, or by making it false while that is. The result g is (moves, points).

See Birnbaum, "On the importance of different components in a multicomponent system" (1969).
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from flowgraph.numeric.arithmetic.approx import Approx
from flowgraph.numeric.independent.diagram import DecisionDiagram, DiagramModule, multinomial, outcomes_of, step_back
from flowgraph.numeric.status import OverLimit

_MOST_ARCS = 20_000_000  # between the pairs of one module: some hundreds of MB

_Change: TypeAlias = tuple[int, int]  # of one copy's class, or of a module's outcome


class ClassMove(NamedTuple):
    kind: int
    source: int
    target: int


def class_moves(kind: int, classes: np.ndarray, sources: np.ndarray, targets: np.ndarray) -> list[ClassMove]:
    """Return the changes of class that these arrows make."""
    pairs = sorted(set(zip(classes[sources].tolist(), classes[targets].tolist())))
    return [ClassMove(kind, source, target) for source, target in pairs if source != target]


def with_one_more(copies: int, classes: int) -> np.ndarray:
    """Return the outcome for each class of one copy and each outcome of the others, as (classes, outcomes)."""
    if copies == 1:
        return np.arange(classes)[:, None]
    numbers = {tuple(counts): number for number, counts in enumerate(outcomes_of(copies, classes).tolist())}
    others = outcomes_of(copies - 1, classes)
    return np.array(
        [[numbers[tuple(counts)] for counts in (others + one).tolist()] for one in np.eye(classes, dtype=int)]
    )


class _Pairs:
    """The pairs of a module's nodes that follow from some changes. They make a `diagram` too.

    `changes` has for each variable the outcomes before and after each change. `at_change` then has the pairs that it
    leads to, as (nodes, outcomes of the other copies), and `ends` the two ends of each final pair.
    """

    def __init__(self, module: DiagramModule, changes: Mapping[int, Mapping[_Change, np.ndarray]]) -> None:
        self._size, layers, arcs = module.bounds[-1], [], 0
        waiting, at_change = np.zeros(1, np.int64), dict[tuple[int, _Change], np.ndarray]()
        for variable, nodes, onward in reversed(list(module)):
            is_due = waiting >= self._key(nodes.start, 0)
            due = np.unique(waiting[is_due])
            arcs += (len(due) + len(changes[variable]) * len(onward)) * onward.shape[1]
            if arcs > _MOST_ARCS:
                raise OverLimit("the ways to enter this set are too many to list; simulate can estimate it")
            following = (  # a node of a later layer waits for its partner
                np.where(own[:, None] >= nodes.start, onward[np.maximum(own - nodes.start, 0)], own[:, None])
                for own in self._nodes(due)
            )
            layers.append((variable, due, self._key(*following)))
            own = {
                (variable, change): self._key(onward[:, before], onward[:, after])
                for change, (before, after) in changes[variable].items()
            }
            at_change |= own
            waiting = np.concatenate([waiting[~is_due], *(np.unique(keys) for keys in (layers[-1][2], *own.values()))])
        last = np.unique(waiting)
        keys = np.concatenate([last, *(due for _, due, _ in reversed(layers))])
        self.ends = self._nodes(last)
        self.diagram = DiagramModule(len(last), 0, [(own, keys.searchsorted(to)) for own, _, to in reversed(layers)])
        self.at_change = {change: keys.searchsorted(to) for change, to in at_change.items()}

    def _key(self, before: np.ndarray | int, after: np.ndarray | int) -> np.ndarray:
        """Return numbers for pairs, which are in the order of their earlier nodes. Equal nodes stay so, and give 0."""
        keys = 2 * (np.maximum(before, after) * self._size + np.minimum(before, after)) + (after > before)
        return np.where(before == after, 0, keys)

    def _nodes(self, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        high, low = keys // 2 // self._size, keys // 2 % self._size
        has_risen: np.ndarray = keys % 2 == 1
        return np.where(has_risen, low, high), np.where(has_risen, high, low)


class Crossings:
    """The moves of single subsystems that can take the system into the set, which are listed in `entering`.

    `classes` is the number of classes for each kind of subsystem.
    """

    def __init__(self, diagram: DecisionDiagram, classes: Sequence[int], moves: Sequence[ClassMove]) -> None:
        self._diagram = diagram
        both_ways: dict[int, set[_Change]] = defaultdict(set)
        for kind, source, target in moves:
            both_ways[kind] |= {(source, target), (target, source)}
        changes = {
            variable: {change: with_one_more(copies, classes[kind])[list(change)] for change in both_ways[kind]}
            for variable, (kind, copies) in enumerate(diagram.inputs)
        }
        for number in range(len(diagram.modules)):
            changes[len(diagram.inputs) + number] = {change: np.array(change)[:, None] for change in ((0, 1), (1, 0))}
        self._pairs = [_Pairs(module, changes) for module in diagram.modules]
        possible = self._critical([np.ones((size, 1), bool) for size in classes])
        self.entering = sorted(move for move in moves if np.any(possible[move]))
        self.can_leave = any(np.any(possible[ClassMove(kind, target, source)]) for kind, source, target in moves)

    def critical(self, probabilities: Sequence[Approx]) -> Approx:
        """Return g for each of the entering moves."""
        width = self._diagram.width + max(pairs.diagram.bounds[-1] for pairs in self._pairs)
        return self._diagram.value_with_error(self.polynomial, probabilities, width)

    def polynomial(self, probabilities: list[np.ndarray]) -> np.ndarray:
        """Return g with no error, or given which classes are possible, whether it is above 0."""
        critical, points = self._critical(probabilities), probabilities[0].shape[1]
        return np.array([critical[move] for move in self.entering], probabilities[0].dtype).reshape(-1, points)

    def _critical(self, probabilities: list[np.ndarray]) -> dict[ClassMove, np.ndarray]:
        """Return g for each move and for its reverse, going from the whole down to the smallest modules."""
        diagram, points, dtype = self._diagram, probabilities[0].shape[1], probabilities[0].dtype
        weights, first = diagram.weights(probabilities), len(diagram.inputs)
        of_kinds: dict[ClassMove, np.ndarray] = defaultdict(lambda: np.zeros(points, dtype))
        of_modules: dict[tuple[int, _Change], np.ndarray] = defaultdict(lambda: np.zeros(points, dtype))
        whole = first + len(diagram.modules) - 1
        of_modules[whole, (0, 1)] = np.ones(points, dtype)
        for own, module, pairs in reversed(list(zip(range(first, whole + 1), diagram.modules, self._pairs))):
            before, after = (diagram.values[ends] if own == whole else ends for ends in pairs.ends)
            rises, reached = pairs.diagram.values((after > before)[:, None], weights), module.reached(weights)
            nodes, local = {variable: nodes for variable, nodes, _ in module}, {}
            for (variable, change), targets in pairs.at_change.items():
                kind, copies = diagram.inputs[variable] if variable < first else (0, 1)
                others = multinomial(copies - 1, probabilities[kind]) if copies > 1 else np.ones((1, points), dtype)
                each = (reached[nodes[variable]] * step_back(targets, others, rises)[:, 0]).sum(axis=0)
                local[variable, change] = (copies * each).astype(dtype)
            for (variable, change), rising in local.items():
                found = rising * of_modules[own, (0, 1)] + local[variable, change[::-1]] * of_modules[own, (1, 0)]
                if variable < first:
                    of_kinds[ClassMove(diagram.inputs[variable][0], *change)] += found
                else:
                    of_modules[variable, change] = found
        return of_kinds
