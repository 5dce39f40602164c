"""One move of weighted runs, in which the moves that are too unlikely to come by themselves are forced.

Given the lives of all other clocks, a clock of age a runs out first with the probability

    p = 1 - S(a + x) / S(a),   where x is the age that it gains before another clock runs out.

Where p is small, a copy of the run has that life drawn within x, and its weight multiplied by p. This is forcing (Lewis
and Böhm, 1984), for any law. The kernel favours rare arrows in the same way. A run has up to three children, which
share out the possible moves, so that each move is counted once and the mean of every weighted amount stays the same:

    plain: nothing rare happens;   hurried: a rare clock runs out;   steered: a likely clock, but a rare arrow.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from flowgraph.language.declarations import Trigger
from flowgraph.simulation.kernel.favouring import RARE_SHARE
from flowgraph.simulation.kernel.records import INSTANT
from flowgraph.simulation.layout import Layout
from flowgraph.simulation.runs import Runs


class Children(NamedTuple):
    runs: Runs
    parents: np.ndarray
    likelihoods: np.ndarray  # the factors on their parents' weights; 0 for a move that another child stands for


def draw_lives(runs: Runs) -> None:
    """Let the runs draw the lives that they lack, and make no move."""
    runs.head["last_event"] = runs.head["events"]
    runs.advance(runs.head["now"])


def is_instant(runs: Runs) -> np.ndarray:
    """Whether each run has a move to make before any time passes."""
    arrays = runs.arrays
    entries = arrays.winners[:, 2 * arrays.tournaments["first"][INSTANT] + 1]
    return arrays.keys["major"][np.arange(len(entries)), entries] < np.inf


def waits(runs: Runs) -> np.ndarray:
    """Return the time until each clock runs out, in the shape (runs, slots)."""
    head, clocks = runs.arrays.head, runs.arrays.clocks
    elapsed = (head["now"] - clocks["since"]) + (head["now_low"] - clocks["since_low"])
    return np.where(clocks["speed"] > 0, clocks["left"] / clocks["speed"] - elapsed, np.inf)


def _picking_shares(runs: Runs, copy_matters: np.ndarray, is_mover: np.ndarray) -> np.ndarray:
    """Return the probability that each clock is picked for hurrying. Half goes to the movers' clocks, if any run."""
    clocks, owners = runs.arrays.clocks, runs.tables.slot_owners
    can_hurry = np.array([law is None or law.has_density for law in runs.tables.laws])[runs.tables.slot_laws]
    is_candidate = can_hurry & copy_matters[owners] & (clocks["speed"] > 0) & ~is_instant(runs)[:, None]

    def in_shares(weights: np.ndarray) -> np.ndarray:
        return weights / weights.sum(axis=1, keepdims=True).clip(1)

    return in_shares(in_shares(is_candidate) + in_shares(is_candidate & is_mover[:, owners]))


def next_moves(runs: Runs, limits: np.ndarray, copy_matters: np.ndarray, is_mover: np.ndarray) -> Children:
    """Return the runs' children, each after one move or else at its limit. Only copies that matter are hurried."""
    clocks, size, each = runs.arrays.clocks, len(limits), np.arange(len(limits))
    shares = _picking_shares(runs, copy_matters, is_mover)
    picked = (shares.cumsum(axis=1) > runs.rng.random((size, 1))).argmax(axis=1)
    share = shares[each, picked]

    times, horizon = waits(runs), (limits - runs.head["now"]) - runs.head["now_low"]
    first = times.argmin(axis=1)
    soonest, times[each, first] = times[each, first], np.inf
    second = np.minimum(times.min(axis=1), horizon)

    rows = np.flatnonzero((shares[each, first] > 0) & ~clocks["is_fixed"][each, first] & (soonest < horizon))
    is_plain = np.ones(size, bool)
    is_plain[rows] = _within(runs, rows, first[rows], second[rows])[0] >= RARE_SHARE * shares[rows, first[rows]]
    plain = np.flatnonzero(is_plain)

    rows = np.flatnonzero(share)
    windows = np.where(picked == first, second, np.minimum(soonest, horizon)).clip(0)
    chances, lives = _within(runs, rows, picked[rows], windows[rows])
    is_rare = (chances > 0) & (chances < RARE_SHARE * share[rows])
    hurried, favour = rows[is_rare], _favour(runs.layout)

    parents = np.concatenate([hurried, plain, plain if favour else plain[:0]])
    children, places = runs.take(parents), np.arange(len(parents))
    is_hurried, is_steered = places < len(hurried), places >= len(hurried) + len(plain)
    chosen = is_hurried[:, None] & (picked[parents, None] == np.arange(clocks.shape[1]))
    children.set_lives(chosen, lives[is_rare])
    children.arrays.clocks["is_fixed"][chosen] = False
    head = children.head
    head["favour"], head["likelihood"], head["is_favoured"] = np.where(is_hurried | is_steered, favour, 0), 1, False
    head["likelihood"][is_hurried] = chances[is_rare] / share[hurried]
    head["last_event"] = head["events"] + 1
    children.advance(limits[parents])
    return Children(children, parents, np.where(is_steered & ~head["is_favoured"], 0.0, head["likelihood"]))


def _within(runs: Runs, rows: np.ndarray, slots: np.ndarray, windows: np.ndarray) -> np.ndarray:
    """Return the probability that each of these clocks runs out within its window, and a life left that does."""
    clocks, found = runs.arrays.clocks, np.empty((2, len(rows)))
    laws, spans = runs.tables.slot_laws[slots], windows * clocks["speed"][rows, slots]
    for index in np.unique(laws):
        own, law = laws == index, runs.tables.laws[index]
        if law and runs.layout.rates[law.name] is None:
            found[:, own] = law.draw_within(runs.rng, runs.ages((rows[own], slots[own])), spans[own])
        else:
            rate = ((law and runs.layout.rates[law.name]) or 1.0) * runs.layout.unit
            chances = -np.expm1(-rate * spans[own])
            found[:, own] = chances, -np.log1p(-chances * runs.rng.random(len(chances))) / rate
    return found


@lru_cache(maxsize=8)
def _favour(layout: Layout) -> float:
    """Return the probability of a rare arrow in a favoured choice: a half, or less if a move has many choices."""
    rates = [source for source, arrow in zip(layout.source, layout.arrows) if arrow.trigger is Trigger.RATE]
    shared = [arrow for arrow in layout.arrows if arrow.probability != 1]
    if not shared and len(set(rates)) == len(rates):
        return 0.0
    followers = sum(layout.sizes[owner] for owner in {arrow.part for arrow in shared if arrow.follows})
    return 2 / max(followers, 4)
