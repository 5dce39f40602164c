"""The loop that takes runs from move to move.

A step lets one clock run out, and then makes moves until no `now` arrow is left. Only then are sets of states judged.
A run is a path of a generalized semi-Markov process (Glynn, A GSMP formalism for discrete event systems, 1989).
"""

import math
import zlib
from collections.abc import Callable
from pathlib import Path

import numpy as np

from flowgraph.simulation.kernel.clocks import (
    choose,
    clear,
    drift_at_expiry,
    exists,
    refresh,
    tolerance,
    unlist,
)
from flowgraph.simulation.kernel.containers import ask, each, following, set_key, touch, winner
from flowgraph.simulation.kernel.favouring import favour_rare
from flowgraph.simulation.kernel.moves import add_followers, count_occurrence, make_move
from flowgraph.simulation.kernel.native import compiled, inlined, pointers, seldom
from flowgraph.simulation.kernel.records import CLOCKS, INSTANT, NONE, Arrays, Gather, Request, Stage, Status
from flowgraph.simulation.kernel.terms import add_to, propagate
from flowgraph.simulation.timing import WHOLE_ROUNDING

_WORK_PER_SIGNAL = 100_000  # copies looked at between two chances for Python to see Ctrl-C, which is some milliseconds


@inlined
def _pass_time(s: Arrays, then: float, then_low: float) -> None:
    head = s.head[0]
    if then > head.now or (then == head.now and then_low > head.now_low):
        length = (then - head.now) + (then_low - head.now_low)
        for link in each(s.control[0].integrals):
            total, discount = s.totals[s.links[link].index], s.links[link].amount
            worth = math.exp(-discount * head.now) * -math.expm1(-discount * length) / discount if discount else length
            total.amount += total.level * worth
        if s.control[0].journal_size:
            seldom()
            head.stay += length
        head.now, head.now_low, head.timeless = then, then_low, 0


@inlined
def _judge(s: Arrays) -> None:
    """Read the levels, and count the entries into sets of states."""
    for link in each(s.control[0].levels):
        k, level = s.links[link].index, s.values[s.links[link].other]
        if level != s.totals[k].level:
            tally = s.tallies[k]
            if not abs(level) < math.inf:
                ask(s, Request.LEVEL, k, level)
            is_entry = tally.gather == Gather.ENTRIES and level > s.totals[k].level
            if is_entry and (s.head[0].steps or tally.includes_start):
                count_occurrence(s, k)
            s.totals[k].level = level


@inlined
def _first_at_once(s: Arrays, state: np.record) -> tuple[int, int]:
    """Return the state's first `now` arrow that can be taken, and the copy longest there of those that can take it."""
    for k in each(state.immediate):
        arrow = s.links[k].index
        copy = following(s, state.members) if s.values[s.arrows[arrow].condition] else state.members
        while copy != state.members:
            if exists(s, arrow, copy):
                return k, copy
            copy = following(s, copy)
    return NONE, NONE


@inlined
def _next_expiry(s: Arrays) -> int:
    """Go on to the next time at which a clock runs out, and return its slot; or go to the limit, and return NONE."""
    head, slot = s.head[0], winner(s, CLOCKS)
    clock, then, then_low = s.clocks[slot], s.keys[slot].major, s.keys[slot].minor
    if then < head.limit and not clock.is_fixed:  # nothing is close enough to tie with a random time
        _pass_time(s, then, then_low)
        head.drift = 0.0
        return slot
    excess = (then - head.limit) + then_low
    is_fixed = clock.is_fixed and then < math.inf
    margin = tolerance(clock) + WHOLE_ROUNDING * head.limit if is_fixed else 0.0
    if excess >= -margin:
        then, then_low = head.limit, 0.0
    _pass_time(s, then, then_low)
    if excess > margin:
        return NONE
    head.drift = drift_at_expiry(clock) if is_fixed else 0.0
    return slot


@inlined
def _gather_ties(s: Arrays, slot: int) -> bool:
    """Whether other fixed lives end with this one. If so, all are marked as due, and `refresh` will rank them."""
    then, then_low, margin = s.keys[slot].major, s.keys[slot].minor, tolerance(s.clocks[slot])
    rival, count = slot, 0
    while s.keys[rival].major < math.inf and s.clocks[rival].is_fixed:
        if (s.keys[rival].major - then) + (s.keys[rival].minor - then_low) > max(margin, tolerance(s.clocks[rival])):
            break
        unlist(s, rival)
        if count:
            s.clocks[slot].stage = s.clocks[rival].stage = Stage.DUE.value
            touch(s, s.owners[slot])
            touch(s, s.owners[rival])
        rival, count = winner(s, CLOCKS), count + 1
    return count > 1


@inlined
def _lead(s: Arrays, copy: int, arrow: int, cause: int, slot: int) -> int:
    """Draw the arrow that leads a move, unless it is given, and return the number of arrows in the move."""
    control, head = s.control[0], s.head[0]
    if cause != NONE:
        arrow = favour_rare(s, s.causes[cause], copy, False, choose(s, s.causes[cause], copy, False))
    if head.chosen != NONE:
        seldom()
        arrow = head.chosen if s.arrows[head.chosen].source == s.positions[copy].state else arrow
        head.chosen = NONE
    if slot == NONE:
        head.at_once += 1
        if head.at_once > control.most_at_once:
            ask(s, Request.CYCLE, arrow, 0.0)
    else:
        head.steps, head.timeless, head.at_once = head.steps + 1, head.timeless + 1, 0
        if head.steps > control.most_steps:
            ask(s, Request.TOO_LONG, arrow, 0.0)
        clock = s.clocks[slot]
        life = clock.age + clock.left
        clear(clock)
        if s.arrows[arrow].keeps_own:
            seldom()
            clock.age = life
    head.events, head.is_unjudged = head.events + 1, True
    s.taken[0].mover, s.taken[0].arrow = copy, arrow
    return 1 if s.arrows[arrow].signal == NONE else add_followers(s)


@inlined
def _bring_up_to_date(s: Arrays) -> None:
    control = s.control[0]
    propagate(s)
    for k in range(control.touched):
        s.is_touched[s.touched[k]] = False
        refresh(s, s.touched[k])
    control.countdown, control.touched = control.countdown - control.touched, 0
    if control.countdown < 0:
        control.countdown = _WORK_PER_SIGNAL
        ask(s, Request.SIGNALS, 0, 0.0)


@inlined
def _resume(s: Arrays) -> int:
    """Return the number of arrows in a first move, which brings a new run's copies into their start states."""
    control, status = s.control[0], s.head[0].status
    if status == Status.NEW:
        for node in range(control.nodes):
            add_to(s, node, 0.0)
        for copy in range(control.copies):
            s.taken[copy].mover, s.taken[copy].arrow = copy, s.copies[copy].entrance
        return control.copies
    if status == Status.STALE:
        for copy in range(control.copies):
            touch(s, copy)
    return 0


@inlined
def _advance(s: Arrays) -> Status:
    """Take a run on until it ends, needs a draw by Python, or reaches its limit or its last event."""
    control, head = s.control[0], s.head[0]
    count = _resume(s)
    while True:
        if count == 1:  # for which the compiler drops the loops and the sorting
            make_move(s, 1)
        else:
            make_move(s, count)
        _bring_up_to_date(s)
        count, entry = 0, winner(s, INSTANT)
        rank, slot, arrow = s.keys[entry].major, NONE, NONE
        if rank < control.arrows:
            state = s.states[s.owners[entry]]
            link, copy = _first_at_once(s, state)
            if link == NONE or s.links[link].index != rank:
                set_key(s, INSTANT, entry, math.inf if link == NONE else float(s.links[link].index), 0.0)
                continue
            if head.events >= head.last_event:
                return Status.PAUSED
            arrow, cause = s.links[link].index, s.links[link].other
        else:
            if head.is_unjudged:
                head.is_unjudged = False
                _judge(s)
            if head.has_ended:
                return Status.ENDED
            if rank < math.inf:
                seldom()
                slot = entry - s.tournaments[INSTANT].first
                if s.clocks[slot].stage == Stage.UNDRAWN:
                    if s.clocks[slot].left != s.clocks[slot].left:
                        return Status.UNDRAWN
                    touch(s, s.owners[slot])
                    continue
            if head.events >= head.last_event:
                return Status.PAUSED
            if slot == NONE:
                slot = _next_expiry(s)
                if slot == NONE:
                    return Status.PAUSED
                if s.clocks[slot].is_fixed and _gather_ties(s, slot):
                    continue
            copy, cause = s.owners[slot], np.int64(s.clocks[slot].cause)
        count = _lead(s, copy, arrow, cause, slot)


def _entry_point() -> Callable[[Arrays, np.ndarray], int]:
    # numba's cache sees a change only in this file, or in a closure. So the closure holds a checksum of the others.
    folder = Path(__file__).parent
    checksum = zlib.crc32(
        b"".join(path.read_bytes() for path in [*sorted(folder.glob("*.py")), folder.parent / "timing.py"])
    )

    def advance(arrays: Arrays, runs: np.ndarray) -> int:
        """Take each of these runs as far as it may go, and leave the reason for its stop in its `status`."""
        for k in range(len(runs)):
            s = pointers(arrays, runs[k])
            s.control[0].run = runs[k]
            s.head[0].status = _advance(s).value
        return checksum

    return compiled(advance)


advance = _entry_point()
