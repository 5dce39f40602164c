"""The levels among which splitting shares out its effort, and the home that ordinary runs keep coming back to.

A level is a pair: the moves that are still `needed`, and the `depth`, which is the moves by which a run has left the
usual states. The first leads to the subject by the shortest way. The second keeps the longer ways in sight, which may
be the more likely ones. A clock that runs unusually long adds to the depth, since a rival may then run out.
"""

from functools import lru_cache
from itertools import compress
from typing import NamedTuple

import numpy as np

from flowgraph.simulation.layout import Layout, is_timed
from flowgraph.simulation.rare.distance import FAR, Distances
from flowgraph.simulation.rare.forcing import is_instant
from flowgraph.simulation.runs import Runs
from flowgraph.simulation.timing import FOREVER, Clock

_USUAL = 0.1  # of the time in a part's commonest state, or at a variable's commonest value
_HAZARDS = 2.0 * np.arange(1, 50)  # cumulative, at which a clock is one level more overdue; 1 in 7 gets to the next
_NEAR_END = 0.999  # of a bounded life; beyond it the levels would crowd together, and leave no life to draw
_REACHED = 1 + 1e-8  # an age is at a level if it is but for rounding


class Standing(NamedTuple):
    """Where each run stands."""

    needed: np.ndarray
    depth: np.ndarray
    state: np.ndarray  # a hash of the counts in states, the variables and the overdue clocks
    is_home: np.ndarray
    pause: np.ndarray  # the time at which a clock will be more overdue
    is_mover: np.ndarray  # whether each copy has a move to make on a shortest way to the subject

    def of(self, runs: np.ndarray) -> "Standing":
        return Standing(*(column[runs] for column in self))


class Levels:
    """What is usual is taken from `samples` of ordinary runs, each of which stands for its share of the `times`."""

    def __init__(self, distances: Distances, samples: Runs, times: np.ndarray) -> None:
        layout, self._copies = samples.layout, distances.copy_matters
        states = samples.arrays.positions["state"]
        shares = np.bincount(states.ravel(), times.repeat(layout.copies), len(layout.states))
        _, parts = np.unique([str(owner) for owner, _ in layout.states], return_inverse=True)
        commonest = np.zeros(len(layout.states))
        np.maximum.at(commonest, parts, shares)
        self.is_usual, self._is_seen = shares >= _USUAL * commonest[parts], shares > 0
        moves = distances.moves_from(self.is_usual)
        self._depths = np.where(moves < FAR, moves, 1.0)
        self._ranges = [_ranges(samples.value(symbol), times) for symbol in distances.variables]
        self._is_watched = _has_race(layout) | ~self.is_usual
        # These serve only to tell states apart, so they need no seed of the user's.
        self._hashes = np.random.default_rng(0).integers(2**62, size=len(layout.states) + len(self._ranges) + 1)

        pairs = np.array([distances.needed(samples, np.arange(len(times)))[0], self._depth(distances, samples)])
        levels, which = np.unique(pairs, return_inverse=True, axis=1)
        self._home = levels[:, np.bincount(which.ravel(), times).argmax()]

    def _depth(self, distances: Distances, runs: Runs) -> np.ndarray:
        depth = self._depths[runs.arrays.positions["state"][:, self._copies]].sum(axis=1)
        for symbol, (usual, _) in zip(distances.variables, self._ranges):
            depth += abs(runs.value(symbol) - runs.value(symbol).clip(*usual))
        return depth

    def standing(self, distances: Distances, runs: Runs) -> Standing:
        """A run is at home if it is in no way further out than the commonest level, or than the samples have been."""
        states = runs.arrays.positions["state"][:, self._copies]
        state, is_seen = self._hashes[states].sum(axis=1), self._is_seen[states].all(axis=1)
        for symbol, (_, seen), factor in zip(distances.variables, self._ranges, self._hashes[len(self._depths) :]):
            values = runs.value(symbol)
            is_seen &= values == values.clip(*seen)
            state += values.astype(np.int64) * factor
        _, firsts, which = np.unique(state, return_index=True, return_inverse=True)
        needed, is_mover = (column[which] for column in distances.needed(runs, firsts))
        depth, (overdue, pause) = self._depth(distances, runs), self._overdue(runs)
        is_home = (needed >= self._home[0]) & (depth <= self._home[1]) & is_seen & ~is_instant(runs)
        return Standing(needed, depth + overdue, state + overdue * self._hashes[-1], is_home, pause, is_mover)

    def _overdue(self, runs: Runs) -> tuple[np.ndarray, np.ndarray]:
        """Return the levels by which each run's clocks are overdue, and the time at which that is next due to grow."""
        clocks, now = runs.arrays.clocks, runs.head["now"]
        owners = runs.tables.slot_owners
        overdue, wait = np.zeros(len(now), np.int64), np.full(len(now), FOREVER)
        laws = runs.tables.slot_laws
        if runs.arrays.laws["has_memory"][laws[self._copies[owners]]].any():  # or else no age matters
            is_watched = self._is_watched[runs.arrays.positions["state"][:, owners]] & self._copies[owners]
            rows, slots = np.nonzero(is_watched & (clocks["speed"] > 0))
            ages, speeds = runs.ages((rows, slots)), clocks["speed"][rows, slots]
            for law in np.unique(laws[slots]):
                own, marks = laws[slots] == law, _overdue_ages(runs.tables.laws[law], runs.layout.unit)
                passed = np.searchsorted(marks, ages[own] * _REACHED)
                np.add.at(overdue, rows[own], passed)
                np.minimum.at(wait, rows[own], (marks[passed] - ages[own]) / speeds[own])
        return overdue, np.maximum(now + wait, now * (1 + 1e-13))


@lru_cache(maxsize=1024)
def _overdue_ages(law: Clock | None, unit: float) -> np.ndarray:
    if law is None:
        return np.append(_HAZARDS / unit, np.inf)
    ages = law.ages_at(np.exp(-_HAZARDS))
    return np.append(ages[ages < _NEAR_END * law.longest], np.inf)


def _ranges(values: np.ndarray, times: np.ndarray) -> tuple[tuple[float, float], tuple[float, float]]:
    """Return the range of a variable's usual values, and that of all that it was seen to take."""
    seen, which = np.unique(values, return_inverse=True)
    shares = np.bincount(which, times)
    usual = seen[shares >= _USUAL * shares.max()]
    return (usual[0], usual[-1]), (seen[0], seen[-1])


def _has_race(layout: Layout) -> np.ndarray:
    """Whether a clock that runs long in each state may let a rival with memory run out.

    The rival is in the same state, or anywhere if it is a timeout that other parts' moves forestall, as a watchdog is.
    """
    clocks: list[set[str | None]] = [set() for _ in layout.states]
    may_be_led_away = np.zeros(len(layout.states), bool)
    for source, arrow in zip(layout.source, layout.arrows):
        if is_timed(arrow):
            clocks[source].add(arrow.clock)
        else:
            may_be_led_away[source] = True
    if any(name and layout.clocks[name].shortest for own in compress(clocks, may_be_led_away) for name in own):
        return np.ones(len(clocks), bool)
    return np.array([len(own) > 1 and any(name and layout.rates[name] is None for name in own) for own in clocks])
