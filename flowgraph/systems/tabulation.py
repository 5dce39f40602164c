"""Python objects as numbers in a column, and plain functions applied to such columns, once for each distinct row."""

from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import cache
from typing import Generic, TypeAlias, TypeVar

import numpy as np

Item = TypeVar("Item", bound=Hashable)
Whole: TypeAlias = np.ndarray | int  # a whole number for each row, or one for all

EMPTY = 0  # the number of the empty bag

_FEW_ROWS = 24  # below this, a dict is quicker than the calls to NumPy
_DENSE_SPAN = 4  # possible keys for each row; up to this many, marking them is quicker than sorting
_LARGEST = 2**62  # leaves room for a sum in 64 bits


class Catalogue(Generic[Item]):
    """Gives each distinct item a number, so that a column can hold it.

    >>> names = Catalogue("none")
    >>> names.number("life"), names.number("none"), names[1]
    (1, 0, 'life')
    """

    def __init__(self, first: Item) -> None:
        self.items, self._numbers = [first], {first: 0}

    def __len__(self) -> int:
        return len(self.items)

    def __getitem__(self, number: int) -> Item:
        return self.items[number]

    def number(self, item: Item) -> int:
        number = self._numbers.setdefault(item, len(self.items))
        if number == len(self.items):
            self.items.append(item)
        return number


class Bags(Generic[Item]):
    """Gives each distinct multiset a number, so that a column can hold a product of formulas, or some events.

    >>> bags = Bags()
    >>> bags.members(bags.sum_of([(bags.of("failure"), 2), (bags.of("shock"), 1)]))
    [('failure', 2), ('shock', 1)]
    """

    def __init__(self) -> None:
        self._members: Catalogue[Item | None] = Catalogue(None)
        self._bags: Catalogue[tuple[tuple[int, int], ...]] = Catalogue(())
        self._pair = cache(lambda a, b: self.sum_of([(a, 1), (b, 1)]))

    def __len__(self) -> int:
        return len(self._bags)

    def of(self, member: Item | None, times: int = 1) -> int:
        is_empty = member is None or not times
        return EMPTY if is_empty else self._bags.number(((self._members.number(member), times),))

    def members(self, bag: int) -> list[tuple[Item, int]]:
        return [(member, times) for k, times in self._bags[bag] if (member := self._members[k]) is not None]

    def sum_of(self, bags: Iterable[tuple[int, int]]) -> int:
        """Return the bag that holds each of these so many times."""
        total: Counter[int] = Counter()
        for bag, repeats in bags:
            for member, times in self._bags[bag] if repeats else ():
                total[member] += times * repeats
        return self._bags.number(tuple(sorted(total.items())))

    def add(self, a: np.ndarray, b: Whole) -> np.ndarray:
        """Return the sum of two bags, row by row."""
        if not np.any(b):
            return a
        other = np.broadcast_to(b, a.shape)
        return tabulate(self._pair, a, other) if a.any() else other.copy()


def group_rows(*columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return one row of each kind, and for every row the place of its kind among those."""
    size = len(columns[0])
    key, span = np.zeros(size, np.int64), 1
    for column in columns if size else ():
        low = int(column.min())
        if (width := int(column.max()) - low + 1) == 1:
            continue
        if span * width > _LARGEST or column.dtype == object:
            key, column = (np.unique(values, return_inverse=True)[1] for values in (key, column))
            span, low, width = size, 0, size
        key, span = key * width + (column - np.int64(low)), span * width
    if span > _DENSE_SPAN * size:
        _, examples, kinds = np.unique(key, return_index=True, return_inverse=True)
        return examples, kinds
    example_of = np.full(span, -1)
    example_of[key] = np.arange(size)
    is_met = example_of >= 0
    return example_of[is_met], (np.cumsum(is_met) - 1)[key]


def distinct(*columns: np.ndarray) -> tuple[list[tuple[int, ...]], np.ndarray]:
    """Return the distinct rows, and for every row its place among them."""
    if len(columns[0]) < _FEW_ROWS:
        places: dict[tuple[int, ...], int] = {}
        kinds = [places.setdefault(row, len(places)) for row in zip(*(column.tolist() for column in columns))]
        return list(places), np.array(kinds, np.intp)
    examples, kind_of = group_rows(*columns)
    return list(zip(*(column[examples].tolist() for column in columns))), kind_of


def tabulate(function: Callable[..., int | tuple[int, ...]], *columns: np.ndarray) -> np.ndarray:
    """Return the function's value for each row.

    >>> tabulate(max, np.array([1, 5, 1]), np.array([2, 3, 2])).tolist()
    [2, 5, 2]
    """
    rows, kinds = distinct(*columns)
    return np.array([function(*row) for row in rows], np.int64)[kinds]


def tabulate_outcomes(
    function: Callable[..., Sequence[tuple[int, ...]]], width: int, *columns: np.ndarray, most: int
) -> tuple[np.ndarray, np.ndarray]:
    """For a function that lists outcomes of `width` numbers, return each outcome's row, and the outcomes as columns.

    >>> rows, (halves,) = tabulate_outcomes(lambda n: [(k,) for k in range(n)], 1, np.array([2, 0, 1]), most=9)
    >>> rows.tolist(), halves.tolist()
    ([0, 0, 2], [0, 1, 0])
    """
    keys, kinds = distinct(*columns)
    outcomes: list[tuple[int, ...]] = []
    ends = []
    for key in keys:
        outcomes += function(*key)
        ends.append(len(outcomes))
        if len(outcomes) > most:
            raise TooManyOutcomes
    counts = np.diff(np.array(ends, np.intp), prepend=0)[kinds]
    if counts.sum() > most:
        raise TooManyOutcomes
    rows = np.repeat(np.arange(len(kinds)), counts)
    places = np.arange(len(rows)) + (np.array(ends, np.intp)[kinds] - np.cumsum(counts))[rows]
    return rows, np.array(outcomes, np.int64).reshape(-1, width)[places].T


class TooManyOutcomes(Exception):
    """These rows branch into more than fit in memory at once."""


def magnitude(values: Whole) -> int:
    return abs(values) if isinstance(values, int) else int(np.abs(values).max(initial=0))


def exact_product(a: Whole, b: Whole) -> Whole:
    """Return the product, in Python's own whole numbers where 64 bits might not hold it."""
    if isinstance(a, int) and (a == 1 or isinstance(b, int)):
        return b if a == 1 else a * b
    if max(magnitude(a), 1) * max(magnitude(b), 1) < _LARGEST >> 8:
        return a * b
    return np.asarray(a, object) * np.asarray(b, object)


def smallest_type(count: int) -> np.dtype:
    """Return the narrowest signed type that holds the numbers up to this one."""
    return np.min_scalar_type(-count - 1)
