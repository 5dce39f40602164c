"""One instant: the timed arrow that begins it, and then `now` arrows until none is left.

The states in between are never numbered. This is the elimination of vanishing markings "on the fly", as it is known for
generalized stochastic Petri nets.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from flowgraph.errors import ModelError
from flowgraph.language.declarations import Trigger
from flowgraph.systems.copy_lists import CopyLists, ListChange
from flowgraph.systems.layout import Activity, LocalArrow, LocalState, PartClock, SystemLayout
from flowgraph.systems.limits import MOST_MOVES
from flowgraph.systems.moves import InstantBranches, Mover
from flowgraph.systems.tabulation import EMPTY, Catalogue, tabulate, tabulate_outcomes
from flowgraph.systems.weights import ArrowWeights

_UNWATCHED_MOVES = 8  # nearly every instant is over by then, and is spared the search for a cycle
_MOVES_PER_COPY = 10  # allowed in one instant besides MOST_MOVES, since every copy may move at once

_WithSlots = tuple[InstantBranches, np.ndarray]


class Expiry(NamedTuple):
    """The general clock that begins an instant, by the arrow at `order`. `speed` is a term."""

    order: int = -1
    clock: PartClock | None = None
    slot: int = 0
    speed: int = EMPTY

    @property
    def name_in_table(self) -> str | None:
        return self.clock.name_in_table(self.slot) if self.clock else None


class Instants:
    """Finds the successors of a batch of states. `causes` numbers the expiries of general clocks that it has met."""

    def __init__(self, layout: SystemLayout, weights: ArrowWeights, copy_lists: CopyLists) -> None:
        self._layout, self._weights, self._terms = layout, weights, weights.terms
        self.mover, self._copy_lists = Mover(layout, weights, copy_lists), copy_lists
        self.causes = Catalogue(Expiry())
        self.timed = [activity for activity in layout.activities if activity.trigger in (Trigger.RATE, Trigger.AFTER)]
        at_once = [
            (arrow, activity)
            for activity in layout.activities
            if activity.trigger is Trigger.NOW
            for arrow in activity.arrows
        ]
        self._at_once = sorted(at_once, key=lambda pair: pair[0].order)
        self._most_moves = MOST_MOVES + _MOVES_PER_COPY * sum(local.copies for local in layout.initial_states())

    def initial(self) -> InstantBranches:
        """Return the ways in which time 0 can end."""
        layout, state = self._layout, np.zeros((self._layout.width, 1), np.int64)
        for local in layout.initial_states():
            if local.column is not None:
                state[local.column] = local.copies
            if (column := local.list_column) is not None:
                state[column] = self._copy_lists.add_copies(local, local.rank, state[column].item(), local.copies)
        for name, variable in layout.system.variables.items():
            state[layout.variables[name]] = variable.start
        branches = self._settle(self.mover.finish(self.mover.begin(state, np.arange(1)), state))
        self.mover.start_clocks(branches.state)
        return branches

    def leaving(self, states: np.ndarray) -> tuple[InstantBranches, np.ndarray]:
        """Return the ways in which the next instant can end, and for each the bag of the clocks that start anew."""
        pieces = [piece for activity in self.timed for piece in self._first_arrows(activity, states)]
        branches = self.mover.concatenate(pieces or [self.mover.begin(states, np.arange(0))])
        branches = self._settle(self.mover.finish(branches, states))
        return branches, self.mover.start_clocks(branches.state)

    def _enabled_rows(self, activity: Activity, states: np.ndarray) -> np.ndarray:
        """Return the states in which the activity is enabled for some copy."""
        local = activity.local
        if local.column is None:
            return self._weights.is_enabled(activity, states).nonzero()[0]
        rows = states[local.column].nonzero()[0]
        if activity.needed:
            rows = rows[tabulate(partial(self._copy_lists.copies, activity), states[local.list_column, rows]) > 0]
        if all(arrow.holds for arrow in activity.arrows):
            rows = rows[self._weights.is_enabled(activity, states.take(rows, axis=1))]
        return rows

    def _first_arrows(self, activity: Activity, states: np.ndarray) -> Iterator[InstantBranches]:
        rows = self._enabled_rows(activity, states)
        if not len(rows):
            return
        if activity.clock is None:
            (arrow,) = activity.arrows
            branches = self.mover.begin(states, *self._weights.rate(arrow, states, rows))
            yield self._take_arrow(activity, arrow, branches)[0]
        elif activity.clock.phases is None:
            yield from self._expiries(activity, states, rows)
        else:
            yield from self._phases(activity, activity.clock, states, rows)

    def _take_arrow(self, activity: Activity, arrow: LocalArrow, branches: InstantBranches) -> _WithSlots:
        """Return a branch for each way in which one copy can take an arrow, and the slots of those copies' clocks."""
        local, slots = activity.local, branches.origin[:0]
        if local.list_column is not None:
            branches, slots = self._branch_out(branches, local, partial(self._copy_lists.departures, activity, arrow))
        elif local.copies > 1:
            branches.scale(branches.state[local.number].copy())
        self.mover.take(arrow, branches)
        return branches, slots

    def _branch_out(
        self, branches: InstantBranches, local: LocalState, changes: Callable[[int], list[ListChange]]
    ) -> _WithSlots:
        """Return a branch for each change to each branch's copy list, and the slots of the clocks that make them."""
        column, most = local.list_column, self.mover.most_branches
        rows, (copy_lists, ways, slots) = tabulate_outcomes(changes, 3, branches.state[column], most=most)
        branches = branches.take(rows)
        branches.state[column] = copy_lists
        branches.scale(ways)
        return branches, slots

    def _phases(
        self, activity: Activity, clock: PartClock, states: np.ndarray, rows: np.ndarray
    ) -> Iterator[InstantBranches]:
        """Yield the ends of the phases of an exponential or an Erlang clock."""
        own, zero, first = states.take(rows, axis=1), self._terms.zero, activity.arrows[0]
        probabilities, speeds = self._weights.probabilities(activity, own), self._weights.speeds(activity, own)
        phase_rates = self._weights.terms_of(first, f"rate of {first.written.clock}", clock.rate, own)
        is_running = (speeds != zero) & (phase_rates != zero)
        rows, rates = rows[is_running], self._terms.add(speeds[is_running], phase_rates[is_running])
        for arrow, probability in zip(activity.arrows, probabilities[:, is_running]):
            is_possible = probability != zero
            term = self._terms.add(rates[is_possible], probability[is_possible])
            yield self._take_arrow(activity, arrow, self.mover.begin(states, rows[is_possible], 1, term))[0]
        if clock.has_age:
            advances = partial(self._copy_lists.advances, activity, clock)
            yield self._branch_out(self.mover.begin(states, rows, 1, rates), activity.local, advances)[0]

    def _expiries(self, activity: Activity, states: np.ndarray, rows: np.ndarray) -> Iterator[InstantBranches]:
        """Yield the arrows of a general clock. At speed 0 a loop tells the table that the clock keeps its age."""
        own, zero = states.take(rows, axis=1), self._terms.zero
        probabilities, speeds = self._weights.probabilities(activity, own), self._weights.speeds(activity, own)
        if (speeds == zero).any():
            paused = self.mover.begin(states, rows[speeds == zero])
            branches, slots = self._branch_out(paused, activity.local, partial(self._copy_lists.slots, activity))
            branches.cause = tabulate(lambda slot: self._cause(activity.arrows[0], slot, zero), slots)
            yield branches
        for arrow, probability in zip(activity.arrows, probabilities):
            is_possible = (speeds != zero) & (probability != zero)
            branches = self.mover.begin(states, rows[is_possible], 1, probability[is_possible])
            branches, slots = self._take_arrow(activity, arrow, branches)
            branches.cause = tabulate(partial(self._cause, arrow), slots, speeds[rows.searchsorted(branches.origin)])
            yield branches

    def _cause(self, arrow: LocalArrow, slot: int, speed: int) -> int:
        return self.causes.number(Expiry(arrow.order, arrow.clock, slot, speed))

    def _settle(self, branches: InstantBranches) -> InstantBranches:
        """Return the branches after all their moves by `now` arrows."""
        if not self._at_once:
            return branches
        done, watch = [], _CycleWatch(self._layout, self._most_moves)
        while True:
            if branches.events.any():
                branches.events = tabulate(self.mover.events.after_move, branches.events)
            before, is_left = branches.state, np.ones(len(branches), bool)
            branches.before = np.arange(len(branches))
            pieces: list[InstantBranches] = []
            for arrow, activity in self._at_once:
                if is_left.any() and (own := list(self._moves_at_once(arrow, activity, branches, is_left))):
                    watch.note(arrow, own[0])
                    pieces += own
            done.append(branches.where(is_left) if pieces else branches)
            if not pieces:
                break
            branches = self.mover.finish(self.mover.concatenate(pieces), before)
            branches.before = np.zeros(len(branches), np.intp)
            branches = branches.merge_equal()
            watch.check(branches)
        settled = self.mover.concatenate(done)
        settled.before = np.zeros(len(settled), np.intp)
        return settled.merge_equal() if len(done) > 1 else settled

    def _moves_at_once(
        self, first: LocalArrow, activity: Activity, branches: InstantBranches, is_left: np.ndarray
    ) -> Iterator[InstantBranches]:
        """Yield the moves of the branches in which this is the first `now` arrow, and strike those from `is_left`."""
        local, states = activity.local, branches.state
        rows = np.flatnonzero(is_left if local.column is None else is_left & (states[local.column] > 0))
        cohorts = rows
        if local.list_column is not None:
            cohorts = tabulate(
                partial(self._copy_lists.first_in_line, activity, first), states[local.list_column, rows]
            )
            rows, cohorts = rows[cohorts >= 0], cohorts[cohorts >= 0]
        exists = self._weights.exists(first, states.take(rows, axis=1))
        rows, cohorts = rows[exists], cohorts[exists]
        if not len(rows):
            return
        is_left[rows] = False
        for arrow, probability in zip(
            activity.arrows, self._weights.probabilities(activity, states.take(rows, axis=1))
        ):
            is_possible = probability != self._terms.zero
            moved = branches.take(rows[is_possible])
            moved.term = self._terms.add(moved.term, probability[is_possible])
            if local.list_column is not None:
                move_first = partial(self._copy_lists.move_first, arrow)
                moved.state[local.list_column] = tabulate(
                    move_first, moved.state[local.list_column], cohorts[is_possible]
                )
            self.mover.take(arrow, moved)
            if len(moved):
                yield moved


class _CycleWatch:
    """Detects a cycle of `now` arrows: the branches from one origin then make more moves than they meet states."""

    def __init__(self, layout: SystemLayout, most_moves: int) -> None:
        self._layout, self._most_moves = layout, most_moves
        self._moves = self._watched_moves = 0
        self._origin = -1
        self._met: dict[bytes, None] = {}
        self._arrows: list[LocalArrow] = []

    def note(self, arrow: LocalArrow, moved: InstantBranches) -> None:
        if self._origin >= 0 and self._origin in moved.origin:
            self._arrows.append(arrow)

    def check(self, branches: InstantBranches) -> None:
        self._moves += 1
        if self._moves < _UNWATCHED_MOVES:
            return
        if self._origin not in branches.origin:
            self._origin, self._watched_moves, self._met, self._arrows = int(branches.origin[0]), 0, {}, []
        states = branches.state[:, branches.origin == self._origin].T
        self._met |= dict.fromkeys(state.tobytes() for state in states)
        self._watched_moves += 1
        if self._watched_moves > len(self._met):
            raise self._cycle(states[0])
        if self._watched_moves > self._most_moves:
            raise self._endless(np.frombuffer(next(iter(self._met)), np.int64), states[0])

    def _cycle(self, state: np.ndarray) -> ModelError:
        arrows = sorted(set(self._arrows), key=lambda arrow: arrow.order)
        named = [f"{a.source.name} -> {a.written.target}" if a.written.part else "a rule" for a in arrows]
        message = f"a cycle of 'now' arrows takes no time, and comes back to the state {self._layout.name(state)}"
        hint = (
            f"it has {', '.join(dict.fromkeys(named))}; give one of them a time, or a 'when' that the cycle makes false"
        )
        return ModelError(message, arrows[0].written.place, hint)

    def _endless(self, first: np.ndarray, last: np.ndarray) -> ModelError:
        changes = {name: abs(last[column] - first[column]) for name, column in self._layout.variables.items()}
        message = f"'now' arrows make more than {self._most_moves:,} moves in one instant"
        if any(changes.values()):
            message = f"the variable {max(changes, key=changes.__getitem__)} grows without end: {message}"
        return ModelError(message, self._arrows[-1].written.place, "give the arrow a 'when' that its moves make false")
