"""The states of a transition table. They are numbers, and get their names on demand."""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from copy import copy
from hashlib import blake2b
from typing import SupportsFloat, TypeAlias, TypeVar

import numpy as np

END_NAME = "the end"

Item = TypeVar("Item", bound=Hashable)


class Numbering(list[Item]):
    """Distinct items, in the order in which they were met. A loop over it that numbers more is a breadth-first search.

    >>> found = Numbering([1])
    >>> [found.number(2 * item % 5) for item in found], found
    ([1, 2, 3, 0], [1, 2, 4, 3])
    """

    def __init__(self, first: Iterable[Item] = ()) -> None:
        super().__init__(dict.fromkeys(first))
        self._numbers = {item: number for number, item in enumerate(self)}

    def number(self, item: Item) -> int:
        """Return an item's place. One that is new goes last."""
        if (number := self._numbers.setdefault(item, len(self))) == len(self):
            self.append(item)
        return number


class StateVector:
    """A number for each written state, in the table's order: 1 or 0 for a set of states, or else a reward.

    Vectors with the same numbers are equal, so they can be the keys of what has been solved.

    >>> StateVector([False, True]) == StateVector([0, 1]), StateVector([0, 2.5])
    (True, StateVector([0.0, 2.5]))
    """

    def __init__(self, values: Sequence[float] | np.ndarray) -> None:
        self.values = np.asarray(values, float) + 0.0  # a copy, with no negative zero
        self.values.flags.writeable = False
        self._digest = blake2b(self.values.data).digest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, StateVector) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def __repr__(self) -> str:
        return f"StateVector({self.values.tolist()})"


StateSet: TypeAlias = tuple[str, ...] | StateVector
Reward: TypeAlias = tuple[tuple[str, SupportsFloat], ...] | StateVector  # a state that is not named earns 0


class StateSpace:
    """Each state belongs to one that the user wrote. One of those becomes several where a clock is split into phases.

    >>> states = StateSpace(["up", "down"]).refined([0, 0, 1], [" (life 1)", " (life 2)", ""])
    >>> list(states), states.among(["up"]).tolist()
    (['up (life 1)', 'up (life 2)', 'down'], [True, True, False])
    """

    def __init__(self, written: Sequence[str]) -> None:
        self._written = written
        self._numbers: dict[str, int] = {}  # filled on demand, since a system makes its names only when asked
        self.owners = np.arange(len(written))  # each one's place among the user's states; the end comes after them all
        self._suffixes: Sequence[str] = ()

    def __len__(self) -> int:
        return len(self.owners)

    def __iter__(self) -> Iterator[str]:
        return map(self.name, range(len(self)))

    def name(self, state: int) -> str:
        return self.written(state) + (self._suffixes[state] if self._suffixes else "")

    def written(self, state: int) -> str:
        """Return the name of the user's state that this one belongs to."""
        return END_NAME if self.owners[state] == len(self._written) else self._written[self.owners[state]]

    def number(self, name: str) -> int:
        """Return the place of one of the user's states among them all."""
        if not self._numbers:
            self._numbers.update((name, number) for number, name in enumerate(self._written))
        return self._numbers[name]

    @property
    def count(self) -> int:
        """The number of states, without the end of a first passage."""
        return int(np.count_nonzero(self.owners != len(self._written)))

    @property
    def has_phases(self) -> bool:
        return any(self._suffixes)

    def among(self, members: Iterable[str] | StateVector) -> np.ndarray:
        """Return which states belong to these states of the user's."""
        return self.weights(members) != 0

    def weights(self, members: Iterable[str] | StateVector) -> np.ndarray:
        """Return each state's number in the vector, or 1 if its owner is named. The end has 0."""
        values = self.by_written(members if isinstance(members, StateVector) else tuple((name, 1) for name in members))
        return np.append(values, 0.0)[self.owners]

    def by_written(self, reward: Reward) -> np.ndarray:
        """Return the reward of each of the user's states."""
        if isinstance(reward, StateVector):
            return reward.values
        values = np.zeros(len(self._written))
        values[[self.number(name) for name, _ in reward]] = [float(value) for _, value in reward]
        return values

    def with_end(self) -> "StateSpace":
        """Return these states and a new last one, which belongs to none of the user's."""
        states = copy(self)
        states.owners = np.append(self.owners, len(self._written))
        states._suffixes = [*self._suffixes, ""] if self._suffixes else ()
        return states

    def refined(self, parents: Sequence[int], suffixes: Sequence[str]) -> "StateSpace":
        """Return new states, each of which is a phase of one of these."""
        states = copy(self)
        if self._suffixes:
            suffixes = [self._suffixes[parent] + suffix for parent, suffix in zip(parents, suffixes)]
        states.owners, states._suffixes = self.owners[list(parents)], suffixes
        return states
