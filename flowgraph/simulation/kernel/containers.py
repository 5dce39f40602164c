"""The kernel's containers: tournaments, linked lists, and the requests that it leaves for Python.

A tournament is a priority queue with a fixed set of entries. Each node of its binary tree holds the entry with the
least key below it, so a change of key replays one path. An entry that does not wait has an infinite key.
In all of the kernel, `s` holds a pointer for each of the `Arrays`, to the row of the run at hand.
"""

import numpy as np

from flowgraph.simulation.kernel.native import call_python, inlined, seldom
from flowgraph.simulation.kernel.records import CLOCKS, Arrays, Request


@inlined
def each(span: np.record) -> range:
    return range(span.start, span.stop)


@inlined
def ask(s: Arrays, request: Request, index: int, number: float) -> float:
    """Return Python's answer to the request. For a fault, it raises an error instead."""
    control = s.control[0]
    control.request, control.index, control.number = request.value, index, number
    call_python(control.python)
    return control.number


@inlined
def _first(s: Arrays, tournament: int) -> int:
    return 0 if tournament == CLOCKS else s.tournaments[tournament].first


@inlined
def winner(s: Arrays, tournament: int) -> int:
    """Return the entry with the least key."""
    return np.int64(s.winners[2 * _first(s, tournament) + 1])  # type: ignore[return-value]


@inlined
def set_key(s: Arrays, tournament: int, entry: int, major: float, minor: float) -> None:
    first = _first(s, tournament)
    s.keys[entry].major, s.keys[entry].minor = major, minor
    node = s.tournaments[tournament].size + entry - first
    while node > 1:
        rival = np.int64(s.winners[2 * first + (node ^ 1)])
        key = s.keys[rival].major
        if key - major == 0:  # rare, since it is false for two infinite keys
            seldom()
            entry = rival if s.keys[rival].minor < s.keys[entry].minor else entry  # type: ignore[assignment]
        entry = rival if key < major else entry  # type: ignore[assignment]
        major = key if key < major else major
        node >>= 1
        s.winners[2 * first + node] = entry


@inlined
def following(s: Arrays, item: int) -> int:
    """Return the next item of a circular list. An empty list's head is followed by itself."""
    return np.int64(s.lists[item].next)  # type: ignore[return-value]


@inlined
def append(s: Arrays, head: int, item: int) -> None:
    last = s.lists[head].previous
    s.lists[item].previous, s.lists[item].next = last, head
    s.lists[last].next = s.lists[head].previous = item


@inlined
def remove(s: Arrays, item: int) -> None:
    before, after = s.lists[item].previous, s.lists[item].next
    s.lists[before].next, s.lists[after].previous = after, before


@inlined
def touch(s: Arrays, copy: int) -> None:
    """Note that the copy's clocks may have to start, stop or change speed."""
    if not s.is_touched[copy]:
        s.is_touched[copy] = True
        s.touched[s.control[0].touched] = copy
        s.control[0].touched += 1
