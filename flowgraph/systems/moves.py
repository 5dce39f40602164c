"""One move: an arrow, the `on` arrows that follow its event, and those that follow theirs.

All are chosen by the state before the move, and a copy moves at most once in it. At its end the free units of the
resources are handed out, and the clocks that no longer run lose their age.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np
import sympy as sp

from flowgraph.expressions import to_text
from flowgraph.language.declarations import Trigger
from flowgraph.numeric.arithmetic.approx import LARGEST_EXACT_INTEGER
from flowgraph.numeric.engines.transitions import LATER_MOVES, Events
from flowgraph.systems.copy_lists import CopyLists, sharings
from flowgraph.systems.layout import Activity, LocalArrow, SystemLayout
from flowgraph.systems.limits import MOST_CELLS
from flowgraph.systems.state_functions import NotWhole, OnStates
from flowgraph.systems.tabulation import (
    Bags,
    Catalogue,
    TooManyOutcomes,
    Whole,
    exact_product,
    group_rows,
    magnitude,
    tabulate,
    tabulate_outcomes,
)
from flowgraph.systems.weights import ArrowWeights

_SAFE_FACTOR = 2**32  # the sum of a batch of these fits 64 bits
_REMEMBERED = 2**15  # results of each method on copy lists; a level mostly meets those of the levels just before
_MOST_WAYS = 2**31  # a larger binomial coefficient goes into the term, since a column cannot hold every one


@dataclass(slots=True)
class InstantBranches:
    """The ways that an instant can go, side by side along the last axis of each array.

    A branch's weight is its factor times its term.
    """

    state: np.ndarray  # (columns, branches)
    origin: np.ndarray  # the state of the batch in which the instant began
    before: np.ndarray  # the state before the present move, in the batch of that move
    cause: np.ndarray  # the clock that ran out, if a general one did
    factor: np.ndarray
    term: np.ndarray
    events: np.ndarray  # a bag of all the events so far
    pending: np.ndarray  # the events of the present move that are still to be followed
    arrived: np.ndarray  # (local states with `on` arrows, branches): the copies that came in this move

    def __len__(self) -> int:
        return len(self.origin)

    def take(self, rows: np.ndarray) -> "InstantBranches":
        return InstantBranches(*(getattr(self, name).take(rows, axis=-1) for name in self.__slots__))

    def where(self, is_kept: np.ndarray) -> "InstantBranches":
        return self.take(np.flatnonzero(is_kept))

    def scale(self, factor: Whole) -> None:
        self.factor = np.asarray(exact_product(factor, self.factor))

    def merge_equal(self) -> "InstantBranches":
        """Join the branches that differ in their factor alone, so that n tosses of a coin make n + 1 and not 2^n."""
        keys = [self.origin, self.before, self.cause, self.term, self.events, self.pending, *self.state, *self.arrived]
        examples, kinds = group_rows(*keys)
        if len(examples) == len(self):
            return self
        merged = self.take(examples)
        merged.factor = np.zeros(len(examples), object if magnitude(self.factor) > _SAFE_FACTOR else np.int64)
        np.add.at(merged.factor, kinds, self.factor.astype(merged.factor.dtype))
        return merged


class EventBags(Bags[str | tuple[str, ...]]):
    """The events of an instant, in as much order as `until` needs: they are cut after each move that has a new name.

    Those up to the latest cut are one member. Between cuts they have no order, so that branches can still be merged.
    """

    def names(self, bag: int) -> Events:
        earlier, later = self._split(bag)
        names = earlier + later if later else earlier[:-1]
        return names[0] if len(names) == 1 else names or None

    def after_move(self, bag: int) -> int:
        earlier, later = self._split(bag)
        return bag if set(later) <= set(earlier) else self.of((*earlier, *later, LATER_MOVES))

    def _split(self, bag: int) -> tuple[tuple[str, ...], tuple[str, ...]]:
        members = self.members(bag)
        earlier = next((member for member, _ in members if isinstance(member, tuple)), ())
        return earlier, tuple(name for name, times in members if isinstance(name, str) for _ in range(times))


class Mover:
    """Makes one move in many branches at once. `taken` collects the arrows that some branch has taken."""

    def __init__(self, layout: SystemLayout, weights: ArrowWeights, copy_lists: CopyLists) -> None:
        self._layout, self._weights, self._terms = layout, weights, weights.terms
        self.copy_lists = copy_lists
        self.events = EventBags()
        self.taken: set[LocalArrow] = set()
        self.most_branches = MOST_CELLS // (layout.width + len(InstantBranches.__slots__))
        self._followers: dict[str, list[Activity]] = defaultdict(list)
        self._aging: dict[int, list[Activity]] = {column: [] for column in layout.list_columns}
        for activity in layout.activities:
            if activity.trigger is Trigger.ON:
                self._followers[activity.cause.removeprefix("on ")].append(activity)
            if activity.clock and activity.clock.has_age and activity.local.list_column is not None:
                self._aging[activity.local.list_column].append(activity)
        following = dict.fromkeys(activity.local for activities in self._followers.values() for activity in activities)
        self._arrivals = {local: k for k, local in enumerate(local for local in following if local.list_column is None)}
        self._queues: Catalogue[tuple[str, ...]] = Catalogue(())
        remembered = lru_cache(maxsize=_REMEMBERED)
        self._end_move = {column: remembered(partial(copy_lists.end_move, own)) for column, own in self._aging.items()}
        self._end_instant = {
            column: remembered(partial(copy_lists.end_instant, own))
            for column, own in self._aging.items()
            if any(activity.clock and activity.clock.phases is None for activity in own)
        }
        self._outcomes = remembered(self._list_outcomes)

    def begin(self, states: np.ndarray, rows: np.ndarray, factor: Whole = 1, term: Whole = 0) -> InstantBranches:
        """Begin an instant in some states of a batch."""
        cause, factors, terms, events, pending = np.zeros((5, len(rows)), np.int64)
        terms += term
        state, arrived = states.take(rows, axis=1), np.zeros((len(self._arrivals), len(rows)), np.int64)
        return InstantBranches(state, rows, rows, cause, factors + factor, terms, events, pending, arrived)

    def concatenate(self, pieces: list[InstantBranches]) -> InstantBranches:
        if sum(map(len, pieces)) > self.most_branches:
            raise TooManyOutcomes
        if len(pieces) == 1:
            return pieces[0]
        fields = ([getattr(piece, name) for piece in pieces] for name in InstantBranches.__slots__)
        return InstantBranches(*(np.concatenate(field, axis=-1) for field in fields))

    def take(self, arrow: LocalArrow, branches: InstantBranches) -> None:
        """Begin a move, in which one copy takes an arrow. The caller has moved it in the copy list of its source."""
        if len(branches):
            values = [self._new_values(arrow, name, function, branches.state) for name, _, function in arrow.updates]
            for (_, column, _), own in zip(arrow.updates, values):
                branches.state[column] = own
            self._pass(arrow, branches, 1)

    def _pass(self, arrow: LocalArrow, branches: InstantBranches, copies: Whole) -> None:
        """Let so many copies go along an arrow, and note its event."""
        self.taken.add(arrow)
        state, source, target, event = branches.state, arrow.source, arrow.target, arrow.written.event
        each = np.full(len(branches), copies) if event or target.list_column is not None else np.zeros(0)
        if source.column is not None:
            state[source.column] -= copies
            state[target.column] += copies
        if source.list_column is None and target.list_column is not None:
            add_copies = partial(self.copy_lists.add_copies, target, arrow.order)
            state[target.list_column] = tabulate(add_copies, state[target.list_column], each)
        if target in self._arrivals:
            branches.arrived[self._arrivals[target]] += copies
        if event:
            bags = self.events.of(event) if isinstance(copies, int) else tabulate(partial(self.events.of, event), each)
            branches.events = self.events.add(branches.events, bags)
        if event in self._followers:
            branches.pending = tabulate(partial(self._enqueue, event), branches.pending, each)

    def finish(self, branches: InstantBranches, before: np.ndarray) -> InstantBranches:
        """Follow the events of the arrows that have been taken, and end the move."""
        if self._followers:
            branches = self._follow_events(branches, before)
            branches.arrived[:] = 0
        for column, end_move in self._end_move.items():
            branches.state[column] = tabulate(end_move, branches.state[column], *self._running(column, branches.state))
        return branches

    def start_clocks(self, states: np.ndarray) -> np.ndarray:
        """End an instant in these states. Return for each the bag of the table's clocks that start anew."""
        started = np.zeros(states.shape[1], np.int64)
        for column, end_instant in self._end_instant.items():
            if len(started):
                states[column], own = tabulate(end_instant, states[column], *self._running(column, states)).T
                started = self.copy_lists.restarts.add(started, own)
        return started

    def _running(self, column: int, states: np.ndarray) -> list[np.ndarray]:
        """Return where each activity on a clock with an age is enabled, for the copies of one list."""
        running = []
        for activity in self._aging[column]:
            exists = np.ones(states.shape[1], bool)
            if all(arrow.holds for arrow in activity.arrows):
                exists = exists if activity.local.column is None else states[activity.local.column] > 0
                exists[exists] = self._weights.is_enabled(activity, states[:, exists])
            running.append(exists)
        return running

    def _enqueue(self, event: str, queue: int, times: int) -> int:
        return self._queues.number(self._queues[queue] + (event,) * times)

    def _new_values(self, arrow: LocalArrow, name: str, function: OnStates, states: np.ndarray) -> np.ndarray:
        try:
            values = function(states)
        except NotWhole as error:
            shown = to_text(error.value) if error.value.is_finite else "no number"
            message = f"{name} must stay a whole number, but it is set to {shown}"
            raise self._weights.fault(arrow, error.state, message, "floor(x) rounds down") from None
        if bounds := self._layout.system.variables[name].bounds:
            low, high = bounds
            for row in np.flatnonzero((values < low) | (values > high))[:1]:
                message = f"{name} must stay in its range {low}..{high}, but it is set to {values[row]}"
                hint = "guard the arrow with 'when', or widen the range"
                raise self._weights.fault(arrow, states[:, row], message, hint)
        if magnitude(values) > LARGEST_EXACT_INTEGER:
            hint = f"bound it with 'when', or with: set {name} = min(..., LIMIT)"
            message = f"the variable {name} grows without end, or at least past 2^53"
            raise self._weights.fault(arrow, states[:, np.argmax(abs(values))], message, hint)
        return values.copy()

    def _update_for_each(
        self, arrow: LocalArrow, branches: InstantBranches, before: np.ndarray, copies: np.ndarray
    ) -> None:
        """Set variables from the state before the move. Each has its own latest value, so that counters add up."""
        for name, column, function in arrow.updates:
            for done in range(magnitude(copies)):
                rows = np.flatnonzero(copies > done)
                states = before[:, branches.before[rows]]
                states[column] = branches.state[column, rows]
                branches.state[column, rows] = self._new_values(arrow, name, function, states)

    def _follow_events(self, branches: InstantBranches, before: np.ndarray) -> InstantBranches:
        """Offer each occurrence of an event, first in and first out, to the copies that have not moved."""
        done, events = [], list(self._followers)
        while branches.pending.any():
            done.append(branches.where(branches.pending == 0))
            branches = branches.where(branches.pending != 0)
            heads = tabulate(lambda queue: events.index(self._queues[queue][0]), branches.pending)
            branches.pending = tabulate(lambda queue: self._queues.number(self._queues[queue][1:]), branches.pending)
            pieces = []
            for head in np.unique(heads).tolist():
                piece = branches.where(heads == head)
                for activity in self._followers[events[head]]:
                    piece = self._offer_event(activity, piece, before)
                pieces.append(piece)
            branches = self.concatenate(pieces).merge_equal()
        return self.concatenate([*done, branches])

    def _offer_event(self, activity: Activity, branches: InstantBranches, before: np.ndarray) -> InstantBranches:
        local, state = activity.local, branches.state
        if local.list_column is None:
            pool = copies = state[local.number] - branches.arrived[self._arrivals[local]]
        else:
            pool = state[local.list_column]
            copies = tabulate(partial(self.copy_lists.copies, activity), pool)
        is_enabled = copies > 0
        is_enabled[is_enabled] = self._weights.is_enabled(activity, before[:, branches.before[is_enabled]])
        if not is_enabled.any():
            return branches
        probabilities = self._weights.probabilities(activity, before[:, branches.before[is_enabled]])
        rows, (pools, ways, terms, *numbers) = tabulate_outcomes(
            partial(self._outcomes, activity),
            3 + len(activity.arrows),
            pool[is_enabled],
            *probabilities,
            most=self.most_branches,
        )
        moved = branches.take(np.flatnonzero(is_enabled)[rows])
        moved.scale(ways)
        moved.term = self._terms.add(moved.term, terms)
        if local.list_column is not None:
            moved.state[local.list_column] = pools
        for arrow, number in zip(activity.arrows, numbers):
            if number.any():
                self._update_for_each(arrow, moved, before, number)
                self._pass(arrow, moved, number)
        return self.concatenate([branches.where(~is_enabled), moved])

    def _list_outcomes(self, activity: Activity, pool: int, *probabilities: int) -> list[tuple[int, ...]]:
        """List how the copies can react to an event: the new list, factor, term, and copies on each arrow.

        `pool` is a copy list if the local state has one, and otherwise a number of copies.
        """
        is_possible = [probability != self._terms.zero for probability in probabilities]
        found: Iterator[tuple[int, int, tuple[int, ...]]]
        if activity.local.list_column is None:
            found = ((pool, ways, numbers) for ways, numbers in sharings(pool, is_possible))
        else:
            found = self.copy_lists.reactions(activity, pool, is_possible)
        outcomes = []
        for copy_list, ways, numbers in found:
            powers = list(zip(probabilities, numbers))
            if ways > _MOST_WAYS:
                ways, powers = 1, [*powers, (self._terms.term(sp.Integer(ways)), 1)]
            outcomes.append((copy_list, ways, self._terms.sum_of(powers), *numbers[:-1]))
        return outcomes
