"""Finding early that a variable grows without end.

A path from a state u to u + d, where d changes only variables, may repeat: from u + d to u + 2d, and so on. This is the
pumping of Karp and Miller (1969), but conditions here need not be monotone, so the repeats are tried, many at once. If
they alone make more states than the limit, the exploration can stop.
"""

from collections.abc import Iterator

import numpy as np

from flowgraph.errors import FlowgraphError, ModelError
from flowgraph.systems.index import StateIndex
from flowgraph.systems.instants import Instants
from flowgraph.systems.layout import SystemLayout
from flowgraph.systems.limits import MOST_STATES, TooLarge
from flowgraph.systems.tabulation import TooManyOutcomes
from flowgraph.systems.weights import Terms

_LONGEST_PATH = 64  # moves
_PATHS_TRIED = 6  # for each variable, from the shortest
_TRIED_AT_ONCE = 2**14  # states
_MOST_NEW_TERMS = 3000  # past this, trying every repeat would take minutes, so the rest is only sampled: a heuristic


class GrowthWatch:
    def __init__(self, layout: SystemLayout, instants: Instants, terms: Terms, first: np.ndarray) -> None:
        self._layout, self._instants, self._terms = layout, instants, terms
        self._columns = list(layout.variables.values())
        self._first = first
        self._farthest = dict.fromkeys(layout.variables, 0)

    def growing(self, states: np.ndarray) -> dict[str, int]:
        """Return the variables that are farther from their start than at the last check, each with such a state."""
        distances = {name: abs(states[c] - self._first[c]) for name, c in self._layout.variables.items()}
        return {name: int(own.argmax()) for name, own in distances.items() if own.max() > self._farthest[name]}

    def check(self, index: StateIndex, newest: slice, parents: np.ndarray) -> None:
        """Raise a fault if a path to one of the newest states can be repeated past the limit."""
        states, taken = index.states(newest), set(self._instants.mover.taken)
        for name, row in self.growing(states).items():
            column = self._layout.variables[name]
            self._farthest[name] = abs(states[column, row] - self._first[column])
            for path in self._paths(index, newest.start + row, parents, column):
                if self._repeats(path):
                    raise self._fault(name, int(path[column, -1] - path[column, 0]))
        self._instants.mover.taken = taken  # not every state that was tried can be reached

    def _paths(self, index: StateIndex, last: int, parents: np.ndarray, column: int) -> Iterator[np.ndarray]:
        """Yield the paths to a state along which, in all, this variable changes and nothing but variables does."""
        numbers = [last]
        while len(numbers) <= _LONGEST_PATH and parents[numbers[0]] >= 0:
            numbers.insert(0, int(parents[numbers[0]]))
        states = index.states(numbers)
        is_changed = states != states[:, -1:]
        fits = is_changed[column] & ~np.delete(is_changed, self._columns, axis=0).any(axis=0)
        changed = is_changed.sum(axis=0)
        for first in sorted(np.flatnonzero(fits), key=lambda first: (changed[first], -first))[:_PATHS_TRIED]:
            yield states[:, first:]

    def _repeats(self, path: np.ndarray) -> bool:
        length, known_terms, done = path.shape[1] - 1, len(self._terms), 1
        while done * length <= MOST_STATES:
            more = min(7 * done, _TRIED_AT_ONCE // length)
            is_sampled = len(self._terms) > known_terms + _MOST_NEW_TERMS
            if not self._can_take(path, np.array([2 * done]) if is_sampled else np.arange(done, done + more)):
                return False
            done += done if is_sampled else more
        return True

    def _can_take(self, path: np.ndarray, repeats: np.ndarray) -> bool:
        shifts = (path[:, -1] - path[:, 0])[:, None, None] * repeats[:, None]
        sources, targets = ((ends[:, None] + shifts).reshape(len(path), -1) for ends in (path[:, :-1], path[:, 1:]))
        try:
            branches, _ = self._instants.leaving(sources)
        except (FlowgraphError, TooLarge, TooManyOutcomes):  # if that state can be reached, exploring will tell
            return False
        arrives = (branches.state == targets[:, branches.origin]).all(axis=0)
        return bool(np.bincount(branches.origin[arrives], minlength=sources.shape[1]).all())

    def _fault(self, name: str, change: int) -> ModelError:
        bound = f"{name} < LIMIT" if change > 0 else f"{name} > 0"
        return ModelError(
            f"the variable {name} {'grows' if change > 0 else 'falls'} without end, "
            f"or at least through more than {MOST_STATES:,} states",
            self._layout.system.variables[name].place,
            f"bound it on the arrows that set it, as in: when {bound}; simulate needs no bound",
        )
