"""The states found so far, each packed into a key of a few machine words.

Every column has a field of bits, which widens when a value falls outside it. Keys are looked up in a few sorted runs of
falling length, as in a log-structured merge tree, so that adding a thin level does not copy all that came before.
"""

from typing import NamedTuple

import numpy as np

_WORD_BITS = 63
_RUN_RATIO = 8  # each sorted run is at least this many times as long as the next
_REPACKED_AT_ONCE = 2**16  # states


class _Packing:
    """Column c holds `low[c]` plus the `bits[c]` bits at `shift[c]` in word `word[c]`."""

    def __init__(self, low: np.ndarray, high: np.ndarray) -> None:
        bits = [int(span).bit_length() for span in high - low]
        word, shift, used = [], [], [0]
        for size in bits:
            if used[-1] + size > _WORD_BITS:
                used.append(0)
            word.append(len(used) - 1)
            shift.append(used[-1] if size else 0)
            used[-1] += size
        self.words, self._word, self._shift = len(used), np.array(word, int), np.array(shift, np.int64)
        self._mask = (1 << np.array(bits, np.int64)) - 1
        self.low, self.high = low, low + self._mask
        self._strides = (np.arange(self.words)[:, None] == self._word) * (1 << self._shift)

    def pack(self, states: np.ndarray) -> np.ndarray:
        """Return the keys, as (states, words). The sums wrap around, but their true values fit."""
        return np.einsum("wc,cn->nw", self._strides, states, order="C") - self._strides @ self.low

    def unpack(self, keys: np.ndarray) -> np.ndarray:
        return ((keys.T[self._word] >> self._shift[:, None]) & self._mask[:, None]) + self.low[:, None]


class _Run(NamedTuple):
    keys: np.ndarray  # in rising order
    numbers: np.ndarray


def _comparable(keys: np.ndarray) -> np.ndarray:
    """Return keys of several words as single items, which NumPy can sort and search."""
    return keys[:, 0] if keys.shape[1] == 1 else np.ascontiguousarray(keys).view(f"V{keys.shape[1] * 8}")[:, 0]


def _run_of(keys: np.ndarray, numbers: np.ndarray) -> _Run:
    order = np.argsort(keys, kind="stable")  # which merges runs that are already sorted in linear time
    return _Run(keys[order], numbers[order])


class StateIndex:
    """Numbers the distinct states in the order of their batches.

    >>> index = StateIndex(2)
    >>> index.add(np.array([[0, 7, 0], [1, -3, 1]]))[0].tolist(), index.states(slice(None)).T.tolist()
    ([1, 0, 1], [[7, -3], [0, 1]])
    """

    def __init__(self, width: int) -> None:
        self._packing = _Packing(np.zeros(width, np.int64), np.zeros(width, np.int64))
        self._keys = np.zeros((0, 1), np.int64)  # by number, with room to spare
        self._runs: list[_Run] = []
        self._size = 0

    def __len__(self) -> int:
        return self._size

    @property
    def words(self) -> int:
        return self._packing.words

    def states(self, numbers: slice | np.ndarray | list[int]) -> np.ndarray:
        return self._packing.unpack(self._keys[: self._size][numbers])

    def add(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each state's number, and for each number that is new a place where its state stands in the batch."""
        self._make_room(states.min(axis=1), states.max(axis=1))
        packed = self._packing.pack(states)
        order = np.argsort(_comparable(packed))
        in_order = _comparable(packed)[order]
        is_first = np.concatenate([[True], in_order[1:] != in_order[:-1]])
        keys = in_order[is_first]
        numbers, unknown = np.empty(len(keys), np.int32), np.arange(len(keys))
        for run in self._runs:
            sought = keys[unknown]
            places = run.keys.searchsorted(sought)
            numbers[unknown] = run.numbers.take(places, mode="clip")
            unknown = unknown[run.keys.take(places, mode="clip") != sought]
        numbers[unknown] = np.arange(self._size, self._size + len(unknown))
        examples = order[is_first][unknown]
        if len(unknown):
            self._store(packed[examples], _Run(keys[unknown], numbers[unknown]))
        found = np.empty(len(order), np.int32)
        found[order] = numbers[is_first.cumsum() - 1]
        return found, examples

    def close(self) -> None:
        """Free what only adding needs."""
        self._runs, self._keys = [], self._keys[: self._size].copy()

    def _store(self, packed: np.ndarray, run: _Run) -> None:
        end = self._size + len(packed)
        if end > len(self._keys):
            self._keys = np.concatenate([self._keys[: self._size], np.empty((end, self.words), np.int64)])
        self._keys[self._size : end], self._size = packed, end
        while self._runs and len(self._runs[-1].keys) < _RUN_RATIO * len(run.keys):
            run = _run_of(*map(np.concatenate, zip(self._runs.pop(), run)))
        self._runs.append(run)

    def _make_room(self, low: np.ndarray, high: np.ndarray) -> None:
        old = self._packing
        if not self._size:
            self._packing = _Packing(low, high)
            self._keys = np.zeros((0, self.words), np.int64)
        elif ((low < old.low) | (high > old.high)).any():
            # A field that grows downwards at least doubles, as one that grows upwards does by its next bit.
            low = np.where(low < old.low, np.minimum(low, 2 * old.low - old.high - 1), old.low)
            self._packing = _Packing(low, np.maximum(high, old.high))
            pieces = np.array_split(self._keys[: self._size], self._size // _REPACKED_AT_ONCE + 1)
            self._keys = np.concatenate([self._packing.pack(old.unpack(piece)) for piece in pieces])
            self._runs = [_run_of(_comparable(self._keys), np.arange(self._size, dtype=np.int32))]
