"""One move of a run: an arrow, with the `on` arrows that follow its event and theirs.

All are chosen by the state before the move, so a copy takes at most one.
"""

import math

import numpy as np

from flowgraph.numeric.arithmetic.approx import LARGEST_EXACT_INTEGER
from flowgraph.simulation.kernel.clocks import choose, clear, pause, unlist
from flowgraph.simulation.kernel.containers import append, ask, each, following, remove, set_key, touch, winner
from flowgraph.simulation.kernel.favouring import favour_rare
from flowgraph.simulation.kernel.native import inlined, seldom
from flowgraph.simulation.kernel.records import ABSENT, HELD, NONE, QUEUES, Action, Arrays, Request
from flowgraph.simulation.kernel.terms import add_to, evaluate, snapped, wake


@inlined
def _sort(s: Arrays, first: int, stop: int) -> None:
    """Put these arrows in written order, and the copy that is longest in its state first, by Shell's method."""
    gap = stop - first
    while gap > 1:
        gap = gap // 3 + 1
        for last in range(first + gap, stop):
            k = last
            while k - gap >= first:
                a, b = s.taken[k - gap], s.taken[k]
                if a.arrow < b.arrow or (
                    a.arrow == b.arrow and s.positions[a.mover].entered <= s.positions[b.mover].entered
                ):
                    break
                a.mover, a.arrow, b.mover, b.arrow = b.mover, b.arrow, a.mover, a.arrow
                k -= gap


@inlined
def add_followers(s: Arrays) -> int:
    """Add the followers of the first arrow taken, wave by wave, and return the number of arrows."""
    touch(s, s.taken[0].mover)  # so far, the touched copies are those that move
    count, wave_end, k = 1, 1, 0
    while k < count:
        topic = s.arrows[s.taken[k].arrow].signal
        item = topic if topic == NONE else following(s, topic)
        while item != topic:
            subscription = s.subscriptions[item - s.control[0].copies]
            members, cause = s.states[subscription.state].members, s.causes[subscription.cause]
            copy = following(s, members)
            while copy != members:
                arrow = NONE if s.is_touched[copy] else favour_rare(s, cause, copy, True, choose(s, cause, copy, True))
                if arrow != NONE:
                    s.taken[count].mover, s.taken[count].arrow = copy, arrow
                    count += 1
                    touch(s, copy)
                copy = following(s, copy)
            item = following(s, item)
        k += 1
        if k == wave_end:
            _sort(s, wave_end, count)
            wave_end = count
    return count


@inlined
def _note(s: Arrays, taken: np.record, variable: int, before: float, after: float) -> None:
    """Write an arrow, or what it sets, in the journal, if one is kept."""
    control, head = s.control[0], s.head[0]
    if control.journal_size:
        seldom()
        if control.noted == control.journal_size:
            ask(s, Request.JOURNAL, 0, 0.0)
        note = s.journal[control.noted]
        note.run, note.move, note.time, note.stay = control.run, head.events, head.now, head.stay
        note.copy, note.arrow, note.variable, note.before, note.after = (
            taken.mover,
            taken.arrow,
            variable,
            before,
            after,
        )
        control.noted, head.stay = control.noted + 1, 0.0


@inlined
def count_occurrence(s: Arrays, tally: int) -> None:
    discount = s.tallies[tally].discount
    s.totals[tally].amount += math.exp(-discount * s.head[0].now) if discount else 1.0
    if s.tallies[tally].ends:
        s.head[0].has_ended = True


@inlined
def _act_on_clocks(s: Arrays, taken: np.record) -> None:
    for k in each(s.arrows[taken.arrow].actions):
        action, slot = s.links[k], s.copies[taken.mover].slots + s.links[k].index
        clock = s.clocks[slot]
        if action.amount == Action.KEEP.value:
            seldom()
            factor = evaluate(s, action.other)
            if not 0 <= factor < math.inf:
                ask(s, Request.FACTOR, taken.arrow, factor)
            pause(s, clock)
            clock.age, clock.left = clock.age * factor, clock.left if factor == 1 else math.nan
        elif action.amount == Action.RESTART.value or clock.speed != ABSENT:
            clear(clock)
        unlist(s, slot)


@inlined
def _set_variables(s: Arrays, taken: np.record) -> None:
    """Give the variables their latest values, which only their own later `set`s in this move see."""
    for k in each(s.arrows[taken.arrow].sets):
        variable, value = s.variables[s.links[k].index], snapped(evaluate(s, s.links[k].other))
        if not (
            value == np.rint(value) and abs(value) < LARGEST_EXACT_INTEGER and variable.low <= value <= variable.high
        ):
            ask(s, Request.VARIABLE, k, value)
        _note(s, taken, s.links[k].index, s.values[variable.latest], value)
        s.values[variable.latest] = value


@inlined
def _change_state(s: Arrays, copy: int, arrow: np.record) -> None:
    """Change the lists, counters and queues. A state listens to its topics only while a copy is in it."""
    source, target, first = s.states[arrow.source], s.states[arrow.target], s.control[0].copies
    if source.members != NONE:
        remove(s, copy)
        if following(s, source.members) == source.members:
            for k in each(source.subscriptions):
                remove(s, first + k)
    if target.members != NONE:
        if following(s, target.members) == target.members:
            for k in each(target.subscriptions):
                append(s, s.subscriptions[k].topic, first + k)
        append(s, target.members, copy)
        wake(s, arrow.target)
    for k in each(arrow.effects):
        add_to(s, s.links[k].index, s.links[k].amount)
    for k in each(arrow.claims):
        claim, ticket = s.links[k], float(s.head[0].tickets)
        resource, seat = s.resources[claim.index], claim.other + s.copies[copy].number
        if not claim.amount and s.keys[seat].minor == HELD:
            s.keys[seat].minor = 0.0
            add_to(s, resource.busy, -1.0)
        else:  # the seats are in the written order of the parts
            rank = float(claim.other) if resource.by_priority else ticket
            set_key(s, QUEUES + claim.index, seat, rank if claim.amount else math.inf, ticket)


@inlined
def _serve(s: Arrays, index: int) -> None:
    """Hand out the free units of a resource."""
    resource = s.resources[index]
    while s.values[resource.busy] < resource.units:
        seat = winner(s, QUEUES + index)
        if s.keys[seat].major == math.inf:
            break
        set_key(s, QUEUES + index, seat, math.inf, HELD)
        add_to(s, resource.busy, 1.0)
        touch(s, s.owners[seat])
        wake(s, s.positions[s.owners[seat]].state)


@inlined
def make_move(s: Arrays, count: int) -> None:
    """Take the first `count` arrows of `taken`. The nodes and the clocks are then still to be brought up to date."""
    is_counted, are_bare = not s.head[0].has_ended, True
    for k in range(count):
        arrow = s.arrows[s.taken[k].arrow]
        _note(s, s.taken[k], NONE, 0.0, 0.0)
        if not arrow.is_bare:
            are_bare = False
            _act_on_clocks(s, s.taken[k])
            _set_variables(s, s.taken[k])
            if is_counted:
                for hit in each(arrow.hits):
                    count_occurrence(s, s.links[hit].index)
    _sort(s, 0, count)
    for k in range(count):
        copy, arrow = s.taken[k].mover, s.arrows[s.taken[k].arrow]
        s.head[0].tickets += 1
        touch(s, copy)
        if arrow.source != arrow.target:
            s.positions[copy].state, s.positions[copy].entered = arrow.target, s.head[0].tickets
            if not are_bare:
                _change_state(s, copy, arrow)
    if are_bare:
        return
    for k in range(count):
        arrow = s.arrows[s.taken[k].arrow]
        for assignment in each(arrow.sets):
            variable = s.variables[s.links[assignment].index]
            add_to(s, variable.node, s.values[variable.latest] - s.values[variable.node])
            s.values[variable.node] = s.values[variable.latest]
        for claim in each(arrow.claims):
            _serve(s, s.links[claim].index)
