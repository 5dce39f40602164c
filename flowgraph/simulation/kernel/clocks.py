"""The clocks of a run: their speeds, their lives, and which one runs out next.

A clock has its `age` and the life `left` to it at the time `since`, and so is due at since + left / speed. A life that
is still to be drawn is NaN. A time is the unrounded sum of two floats, so a short wait keeps its digits after a long
one. Only fixed lives tie, and only within the rounding of the fixed times that led up to them.
"""

import math

import numpy as np

from flowgraph.simulation.kernel.containers import ask, each, set_key
from flowgraph.simulation.kernel.native import inlined, prefetch, seldom
from flowgraph.simulation.kernel.records import (
    ABSENT,
    CLOCKS,
    HELD,
    INSTANT,
    NONE,
    UNIFORM,
    Arrays,
    Request,
    Stage,
)
from flowgraph.simulation.timing import SAME_INSTANT, SHARE_ROUNDING

_DRIFT = 2.0**-50  # relative; the rounding of a fixed time that is not whole in the unit, and of its speed
_TRIES = 8  # new lives, of which one may outlast a given age; they cost about as much as one draw by NumPy


@inlined
def variate(s: Arrays, index: int) -> float:
    law = s.laws[index]
    if law.next == law.stop:
        ask(s, Request.VARIATES, index, 0.0)
    law.next += 1
    prefetch(s.variates, law.next)  # among hundreds of laws, its next draw would wait for memory
    return s.variates[law.next - 1]


@inlined
def exists(s: Arrays, index: int, copy: int) -> bool:
    """Whether the arrow's condition holds, and the copy has the unit that it needs."""
    arrow = s.arrows[index]
    if s.values[arrow.condition] == 0:
        return False
    return not arrow.needs or s.keys[arrow.seat + s.copies[copy].number].minor == HELD


@inlined
def choose(s: Arrays, cause: np.record, copy: int, may_decline: bool) -> int:
    """Return one of the cause's arrows, by their weights. Followers may all decline, and then it is NONE."""
    first, stop = cause.arrows.start, cause.arrows.stop
    if cause.is_constant:
        if stop - first > 1:
            share, place = variate(s, UNIFORM), first
            for k in range(first, stop - 1):
                place += s.links[k].amount <= share
            return s.links[place].index
        return s.links[first].index
    total, last, rivals = 0.0, NONE, 0
    for k in each(cause.arrows):
        if exists(s, s.links[k].index, copy):
            last = s.links[k].index
            weight = s.values[s.arrows[last].weight]
            if not weight >= 0:
                ask(s, Request.PROBABILITY, last, weight)
            total, rivals = total + weight, rivals + 1
    if not (cause.is_rate or (total <= 1 + SHARE_ROUNDING and (may_decline or total >= 1 - SHARE_ROUNDING))):
        ask(s, Request.SHARES, last, total)
    if rivals == 0 or (rivals == 1 and not may_decline):
        return last
    share = variate(s, UNIFORM) * (1.0 if may_decline else total)
    for k in range(first, stop):
        if exists(s, s.links[k].index, copy):
            share -= s.values[s.arrows[s.links[k].index].weight]
            if share < 0:
                return s.links[k].index
    return NONE if may_decline else last


@inlined
def _speed(s: Arrays, cause: np.record, copy: int) -> tuple[float, int]:
    """Return the speed of the cause's clock, which for rates is their sum, and the first of its arrows that exists."""
    if cause.is_constant:
        return cause.speed, s.links[cause.arrows.start].index
    total, fastest, slowest, first, slowest_arrow = 0.0, ABSENT, math.inf, NONE, NONE
    for k in each(cause.arrows):
        arrow = s.links[k].index
        if exists(s, arrow, copy):
            speed = s.values[s.arrows[arrow].speed]
            if not 0 <= speed < math.inf:
                ask(s, Request.SPEED, arrow, speed)
            total, fastest, first = total + speed, max(fastest, speed), arrow if first == NONE else first
            if speed < slowest:
                slowest, slowest_arrow = speed, arrow
    if cause.is_rate and first != NONE:
        return total, first
    if slowest < fastest * (1 - SHARE_ROUNDING):
        ask(s, Request.TWO_SPEEDS, slowest_arrow, slowest)
    return fastest, first


@inlined
def tolerance(clock: np.record) -> float:
    """Return how far rounding may have moved the time at which a fixed life runs out."""
    return clock.drift + SAME_INSTANT * (clock.age + clock.left) / clock.speed


@inlined
def unlist(s: Arrays, slot: int) -> None:
    """Take the clock out of the tournament in which it waits."""
    stage = s.clocks[slot].stage
    if stage != Stage.IDLE:
        tournament = CLOCKS if stage == Stage.SCHEDULED or stage == Stage.STALE else INSTANT
        set_key(s, tournament, s.tournaments[tournament].first + slot, math.inf, 0.0)
        s.clocks[slot].stage = Stage.IDLE.value


@inlined
def clear(clock: np.record) -> None:
    """Make the clock start anew when it next runs."""
    clock.speed, clock.age, clock.left = ABSENT, 0.0, math.nan


@inlined
def pause(s: Arrays, clock: np.record) -> None:
    """Bring the clock's age up to now, and make it go on from there when it next runs."""
    if clock.speed > 0:
        spent = ((s.head[0].now - clock.since) + (s.head[0].now_low - clock.since_low)) * clock.speed
        spent = clock.left if clock.stage == Stage.DUE or spent > clock.left else spent
        clock.age, clock.left = clock.age + spent, clock.left - spent
    clock.speed = ABSENT


@inlined
def _draw(s: Arrays, clock: np.record) -> None:
    """Draw the life that is left, by rejection if the clock has an age. If that fails, it is left to Python."""
    law: int = np.int64(clock.law)  # type: ignore[assignment]
    is_used = s.laws[law].has_memory and (clock.age > 0 or clock.stage >= Stage.UNDRAWN)
    age = clock.age if is_used else 0.0
    clock.started, clock.drift = s.head[0].now, s.head[0].drift
    life, tries = variate(s, law), 1
    while is_used and not (life > age or -life > age * (1 + SAME_INSTANT)):
        seldom()
        if tries == _TRIES:
            return
        life, tries = variate(s, law), tries + 1
    clock.left, clock.is_fixed = abs(life) - age, life <= 0


@inlined
def mark_due(s: Arrays, slot: int, arrow: int) -> None:
    """Put a clock among those that run out at this instant: after the `now` arrows, and in written order."""
    entered = s.positions[s.owners[slot]].entered
    set_key(s, INSTANT, s.tournaments[INSTANT].first + slot, float(s.control[0].arrows + 1 + arrow), float(entered))
    s.clocks[slot].stage = Stage.DUE.value


@inlined
def _exactly_after(head: np.record, wait: float) -> tuple[float, float]:
    """Return the time after the wait as two floats. Knuth's two-sum gives what the first rounds off."""
    due = head.now + wait
    added = due - head.now
    low = (head.now - (due - added)) + (wait - added) + head.now_low
    return due + low, low - ((due + low) - due)


@inlined
def _run(s: Arrays, slot: int, speed: float, pace: float, arrow: int) -> None:
    """Let a paused clock go on at this speed, of which `pace` is the inverse."""
    clock, head = s.clocks[slot], s.head[0]
    if clock.left != clock.left:
        _draw(s, clock)
    clock.speed, clock.since, clock.since_low = speed, head.now, head.now_low
    if clock.is_fixed:
        wait = clock.left / speed
        due, low = _exactly_after(head, wait)
    else:  # the last digit of a random life does not matter, so it takes fewer steps
        wait = clock.left * pace
        due = head.now + (wait + head.now_low)
        low = (wait + head.now_low) - (due - head.now)
    if clock.stage > Stage.SCHEDULED or wait == 0 or low != low:
        seldom()
        unlist(s, slot)
        if speed > 0 and not wait > 0:
            mark_due(s, slot, arrow if wait == 0 else NONE)
            clock.stage = Stage.DUE.value if wait == 0 else Stage.UNDRAWN.value
            return
        if low != low:
            due, low = math.inf, 0.0
    set_key(s, CLOCKS, slot, due, low)
    clock.stage = Stage.SCHEDULED.value


@inlined
def refresh(s: Arrays, copy: int) -> None:
    """Give the clocks of the copy's state their speeds. One that runs on both sides of a move keeps its age."""
    for k in each(s.states[s.positions[copy].state].causes):
        slot = s.copies[copy].slots + s.causes[k].slot
        clock = s.clocks[slot]
        clock.cause = k
        speed, arrow = _speed(s, s.causes[k], copy)
        if speed == ABSENT:
            if clock.speed != ABSENT:
                clear(clock)
            unlist(s, slot)
        elif speed != clock.speed or clock.stage != Stage.SCHEDULED:
            pause(s, clock)
            _run(s, slot, speed, s.causes[k].pace if s.causes[k].is_constant else 1 / speed, arrow)


@inlined
def drift_at_expiry(clock: np.record) -> float:
    """Return how far rounding may have moved the expiry, against the last random time before it."""
    wait = (clock.age + clock.left) / clock.speed
    return clock.drift + (0.0 if wait == np.rint(wait) else _DRIFT * wait)
