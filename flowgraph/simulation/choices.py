"""The arrows that may lead a paused run's next move, and how to make the run take one of them.

A clock can run out next if its law allows an end before any other clock must have ended. A chosen move comes when the
next move would have come by chance, or else at a time that the laws allow. The other clocks' lives are drawn again,
given that they outlast it. So a run of chosen moves is always one that the model can have, however unlikely.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from flowgraph.simulation.kernel.records import CLOCKS, HELD, INSTANT, NONE
from flowgraph.simulation.layout import weight_of
from flowgraph.simulation.runs import Runs
from flowgraph.simulation.timing import FOREVER, SAME_INSTANT

Window = tuple[float, float]  # of waits from now on; an atom has two equal ends


class Lead(NamedTuple):
    """An arrow of a copy that may come next. A timed one has its clock's slot, and the waits that are open to it."""

    copy: int
    arrow: int
    slot: int = NONE
    windows: tuple[Window, ...] = ()


def leads(run: Runs) -> list[Lead]:
    """Return what may lead the next move of the first of the runs. What is due at this instant leaves no other."""
    arrays, entry = run.arrays, _winner(run, INSTANT)
    rank, owner = arrays.keys["major"][0, entry], int(arrays.owners[entry])
    if rank < len(run.layout.arrows):
        return _immediate(run, owner, int(rank))
    if rank < math.inf:
        slot = entry - int(arrays.tournaments["first"][INSTANT])
        return [Lead(owner, arrow) for arrow in _on_clock(run, slot)]
    ages, speeds = run.ages()[0], arrays.clocks["speed"][0]
    windows = {int(k): _windows(run, int(k), ages[k]) for k in np.flatnonzero(speeds > 0)}
    latest = {slot: max((high for _, high in own), default=math.inf) for slot, own in windows.items()}
    deadline = min(latest.values(), default=math.inf)
    lives = ((ages[k] / speeds[k] + deadline) for k in latest if latest[k] == deadline < math.inf)
    margin = SAME_INSTANT * max(lives, default=0.0)
    last = [slot for slot in windows if latest[slot] <= deadline + margin < math.inf]
    # A fixed time at the deadline must come first in written order, and cannot come if a random life ends before it.
    first_tied = min((_rank(run, k) if (latest[k],) * 2 in windows[k] else (-1, -1) for k in last), default=(-1, -1))
    found = []
    for slot, own in windows.items():
        may_tie = bool(last) and _rank(run, slot) <= first_tied
        open_ = tuple(
            (low, high if low == high else min(high, deadline - margin))
            for low, high in own
            if low < min(deadline - margin, FOREVER) or (may_tie and low == high <= deadline + margin)
        )
        found += [Lead(int(arrays.owners[slot]), arrow, slot, open_) for arrow in _on_clock(run, slot) if open_]
    return found


def steer(run: Runs, lead: Lead) -> None:
    """Set the run's clocks so that its next move is this one."""
    run.head["chosen"] = lead.arrow
    if lead.slot == NONE:
        return
    clocks, ages = run.arrays.clocks[0], run.ages()[0]
    keys, head = run.arrays.keys[0, : len(clocks)], run.head[0]
    waits = (keys["major"] - head["now"]) + (keys["minor"] - head["now_low"])
    by_chance = waits[first := _winner(run, CLOCKS)]
    if first == lead.slot and by_chance < FOREVER and (waits > by_chance * (1 + SAME_INSTANT)).sum() == len(waits) - 1:
        return
    low, high = min(lead.windows, key=lambda window: max(window[0] - by_chance, by_chance - window[1]))
    wait = by_chance if low < by_chance < min(high, FOREVER) else _within(run, lead.slot, low, high)
    left = np.full(len(clocks), np.nan)
    for slot in np.flatnonzero((waits <= wait * (1 + SAME_INSTANT)) & (np.arange(len(waits)) != lead.slot)):
        law, spent = run.tables.laws[clocks["law"][slot]], wait * clocks["speed"][slot]
        if law is None:
            life = run.rng.standard_exponential() / run.layout.unit
        else:
            life = law.draw_beyond(run.rng, np.array([ages[slot] + spent]))[0]
        if not math.isnan(life):  # or else it ties, and comes second
            left[slot], clocks["is_fixed"][slot] = spent + abs(life), life <= 0
    left[lead.slot], clocks["is_fixed"][lead.slot] = wait * clocks["speed"][lead.slot], low == high
    run.set_lives(~np.isnan(left)[None], left[~np.isnan(left)])


def _within(run: Runs, slot: int, low: float, high: float) -> float:
    """Return a random wait in a window: anywhere if it is bounded, and else within about one life of its start."""
    clock = run.arrays.clocks[0, slot]
    law = run.tables.laws[clock["law"]]
    length = high - low if high < FOREVER else (law.typical if law else 1 / run.layout.unit) / clock["speed"]
    return low + length * run.rng.random()


def _winner(run: Runs, tournament: int) -> int:
    return int(run.arrays.winners[0, 2 * run.arrays.tournaments["first"][tournament] + 1])


def _windows(run: Runs, slot: int, age: float) -> list[Window]:
    """Return the waits after which a running clock may run out."""
    clock = run.arrays.clocks[0, slot]
    law, speed = run.tables.laws[clock["law"]], float(clock["speed"])
    lives = [(0.0, math.inf)] if law is None else law.supports
    windows = [(max(low - age, 0.0) / speed, (high - age) / speed) for low, high in lives if high > age]
    return windows or [(0.0, 0.0)]  # rounding may take an age to its end just before the clock runs out


def _rank(run: Runs, slot: int) -> tuple[int, int]:
    """Return the clock's place among tied ones."""
    copy = run.arrays.owners[slot]
    first = next(arrow for arrow in _arrows_of(run, run.arrays.clocks["cause"][0, slot]) if _exists(run, arrow, copy))
    return first, int(run.arrays.positions["entered"][0, copy])


def _arrows_of(run: Runs, cause: int) -> list[int]:
    return run.arrays.links["index"][slice(*run.arrays.causes["arrows"][cause].item())].tolist()


def _exists(run: Runs, arrow: int, copy: int) -> bool:
    row = run.arrays.arrows[arrow]
    has_unit = not row["needs"] or run.arrays.keys["minor"][0, row["seat"] + run.arrays.copies["number"][copy]] == HELD
    return bool(has_unit and run.value(run.layout.arrows[arrow].condition)[0])


def _possible(run: Runs, cause: int, copy: int) -> Iterator[int]:
    """Yield the cause's arrows that exist and have a weight."""
    for arrow in _arrows_of(run, cause):
        if _exists(run, arrow, copy) and run.value(weight_of(run.layout.arrows[arrow]))[0] > 0:
            yield arrow


def _on_clock(run: Runs, slot: int) -> Iterator[int]:
    return _possible(run, run.arrays.clocks["cause"][0, slot], int(run.arrays.owners[slot]))


def _immediate(run: Runs, state: int, arrow: int) -> list[Lead]:
    """Return the `now` arrow that is due, or those that share with it, for the copy that is longest in the state."""
    arrays, positions = run.arrays, run.arrays.positions[0]
    copies = (copy for copy in np.flatnonzero(positions["state"] == state).tolist() if _exists(run, arrow, copy))
    copy = min(copies, key=positions["entered"].__getitem__)
    links = arrays.links[slice(*arrays.states["immediate"][state].item())]
    cause = int(links["other"][links["index"] == arrow][0])
    return [Lead(copy, own) for own in ([arrow] if cause == NONE else _possible(run, cause, copy))]
