"""The states of many runs of a system, and the moves that change them.

A move is one arrow, with the `on` arrows that follow its event and theirs. All are chosen by the state before it, so a
copy takes at most one. Cell `run * copies + copy` is one copy in one run, and a move is given by cells and arrows.
Slot `cell * width + k` is that copy's k-th clock.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from flowgraph.errors import SolveError
from flowgraph.numeric.arithmetic.approx import LARGEST_EXACT_INTEGER
from flowgraph.simulation.parts.layout import RATES, Layout
from flowgraph.simulation.timing import SAME_INSTANT, snap_to_whole

_ROUNDING = 1e-12  # what a sum of probabilities, or two ways to work out one speed, may be off by
_LAST = np.iinfo(np.int64).max  # a ticket later than any, as that of a copy that does not wait
_RANK = 2**48  # more than any ticket, so that a part's priority comes before the order of arrival
ABSENT = -1.0  # in place of the speed of a clock that has no arrow


class Taken(NamedTuple):
    """Arrows, and the cells that take them."""

    cells: np.ndarray
    arrows: np.ndarray

    def only(self, chosen: np.ndarray) -> "Taken":
        return Taken(self.cells[chosen], self.arrows[chosen])


class Plant:
    """The states of many runs. `values` has the shape (state symbols, runs), and `terms` the shape (terms, runs)."""

    def __init__(self, layout: Layout, rng: np.random.Generator, size: int) -> None:
        self.layout, self._rng = layout, rng
        self.now = np.zeros(size)
        self.values = np.repeat(layout.first_values[:, None], size, axis=1)
        self.terms = np.array([term(self.values) for term in layout.terms])
        self.clocks = ClockBank(layout, rng, self.now)
        self._state = np.tile(np.array(layout.starts)[layout.owner_of_copy], size)
        self._moves = 0
        self._entered = np.zeros(len(self._state), np.int64)  # the move on which each copy came to its state
        self._has_moved = np.zeros(len(self._state), bool)
        resources = len(layout.system.resources)
        self._holds = np.zeros((resources + 1, len(self._state)), bool)
        self._holds[-1] = True  # for the arrows that need nothing
        self._queues = [ResourceQueue(layout, k, self._holds, self.values) for k in range(resources)]
        cells = np.arange(len(self._state))
        for queue in self._queues:
            asking = cells[queue.asks[self._state]]
            queue.join(asking, np.zeros(len(asking), np.int64))
        self._after_move(np.arange(size), cells)

    def fault(self, run: int, arrow: int | None, what: str, hint: str | None = None) -> SolveError:
        return self._fault_in(self.values[:, run], arrow, what, hint)

    def _fault_in(self, state: np.ndarray, arrow: int | None, what: str, hint: str | None) -> SolveError:
        place = None if arrow is None else self.layout.arrows[arrow].place
        return SolveError(f"in state {self.layout.state_name(state)}, {what}", place, hint)

    def next_expiry(self, runs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the time at which a clock next runs out in each run, and its slot."""
        per_run = self.clocks.per_run
        if not per_run:
            return np.full(len(runs), np.inf), runs
        due = self.clocks.due.reshape(-1, per_run)
        due = due if len(runs) == len(due) else due.take(runs, axis=0)
        slots = runs * per_run + due.argmin(axis=1)
        then = self.clocks.due[slots]
        if any(clock.has_atoms for clock in self.layout.clocks):
            is_due = due <= np.where(then < np.inf, then * (1 + SAME_INSTANT), -1.0)[:, None]
            (tied,) = (is_due.sum(axis=1) > 1).nonzero()
            if len(tied):
                rows, columns = is_due[tied].nonzero()
                slots[tied] = self._first_written(runs[tied][rows] * per_run + columns)
        return then, slots

    def _first_written(self, slots: np.ndarray) -> np.ndarray:
        """Return for each run the slot whose arrow is written first, and among copies the longest in its state."""
        cells, clocks = np.divmod(slots, self.layout.width)
        rivals = self.layout.timed[:, clocks, self._state[cells]]
        first = np.where(self._exists(rivals, cells), rivals, len(self.layout.arrows)).min(axis=0)
        runs = cells // self.layout.copies
        order = np.lexsort((self._entered[cells], first, runs))
        return slots[order[_ranks(runs[order]) == 0]]

    def expire(self, slots: np.ndarray) -> Taken:
        """Let one clock run out in each of some runs, and return the arrows that it sets off."""
        cells, clocks = np.divmod(slots, self.layout.width)
        arrows = self._choose(self.layout.timed[:, clocks, self._state[cells]], cells)
        self.clocks.run_out(slots, self.layout.keeps_own[arrows])
        return Taken(cells, arrows)

    def next_at_once(self, runs: np.ndarray) -> Taken:
        """Return the `now` arrow that makes the next move, in those of the runs that have one."""
        layout, found = self.layout, [Taken(runs[:0], runs[:0])]
        for arrow in layout.immediate:
            is_allowed = self.terms[layout.condition[arrow]][runs] != 0
            (able,) = (is_allowed & (self.values[layout.source[arrow]][runs] > 0)).nonzero()
            if not len(able):
                continue
            cells = runs[able, None] * layout.copies + np.arange(layout.copies)
            is_ready = (self._state[cells] == layout.source[arrow]) & self._holds[layout.needs[arrow]][cells]
            has_one = is_ready.any(axis=1)
            cells = (cells[:, 0] + np.where(is_ready, self._entered[cells], _LAST).argmin(axis=1))[has_one]
            if layout.arrows[arrow].has_share:
                found.append(Taken(cells, self._choose(layout.sharing[:, 0, self._state[cells]], cells)))
            else:
                found.append(Taken(cells, np.full(len(cells), arrow)))
            runs = np.delete(runs, able[has_one])
        return _concatenate(found)

    def move(self, leaders: Taken) -> Taken:
        """Make the moves that these arrows lead, one in each of their runs. Return all the arrows taken."""
        layout, taken = self.layout, self._with_followers(leaders)
        cells, arrows = taken
        runs, sources, targets = cells // layout.copies, layout.source[arrows], layout.target[arrows]
        self._keep_and_restart(taken.only(layout.touches_clocks[arrows]))
        self._set(taken.only(layout.sets[arrows]))
        counts, size = self.values.reshape(-1), len(self.now)
        np.subtract.at(counts, sources * size + runs, 1.0)
        np.add.at(counts, targets * size + runs, 1.0)
        self._moves += 1
        tickets = self._moves * len(layout.arrows) + arrows  # within one move, the written order counts
        self._state[cells] = targets
        self._entered[cells[sources != targets]] = tickets[sources != targets]
        for queue in self._queues:
            asked, asks = queue.asks[sources], queue.asks[targets]
            queue.leave(cells[asked & ~asks], self._holds, self.values)
            queue.join(cells[asks & ~asked], tickets[asks & ~asked])
        self._after_move(leaders.cells // layout.copies, cells)
        return taken

    def _term(self, terms: np.ndarray, cells: np.ndarray) -> np.ndarray:
        return self.terms.take(terms * len(self.now) + cells // self.layout.copies)

    def _exists(self, arrows: np.ndarray, cells: np.ndarray) -> np.ndarray:
        exists = self._term(self.layout.condition[arrows], cells) != 0
        if self._queues:
            exists &= self._holds.take(self.layout.needs[arrows] * len(self._state) + cells)
        return exists

    def _check(
        self, is_right: np.ndarray, numbers: np.ndarray, arrows: np.ndarray, cells: np.ndarray, rule: str
    ) -> None:
        if not is_right.all():
            at = np.unravel_index(is_right.argmin(), is_right.shape)
            arrow = int(np.broadcast_to(arrows, is_right.shape)[at])
            rule = rule.replace("SPEED", "rate" if self.layout.is_rate[arrow] else "speed")
            raise self.fault(cells[at[-1]] // self.layout.copies, arrow, f"{rule} {numbers[at]:.12g}")

    def _choose(self, rivals: np.ndarray, cells: np.ndarray, *, may_decline: bool = False) -> np.ndarray:
        """Return one of each cell's rival arrows, by their weights. Where none is taken, it is the padding."""
        layout, exists = self.layout, self._exists(rivals, cells)
        weights = np.where(exists, self._term(layout.weight[rivals], cells), 0.0)
        self._check(weights >= 0, weights, rivals, cells, "a probability must be from 0 to 1, but it is")
        reach = weights.cumsum(axis=0) if len(weights) > 1 else weights
        total, is_rate = reach[-1], layout.is_rate[rivals[0]]
        is_right = is_rate | (total <= 1 + _ROUNDING) & (may_decline | (total >= 1 - _ROUNDING))
        if not is_right.all():
            last = np.where(exists, rivals, 0).max(axis=0)
            rule = f"the probabilities that share this arrow's cause must add up to {'at most ' * may_decline}1, not"
            self._check(is_right, total, last, cells, rule)
        if len(rivals) == 1 and not may_decline:
            return rivals[0]
        place = (reach <= self._rng.random(len(cells)) * (1.0 if may_decline else total)).sum(axis=0)
        chosen = rivals[np.minimum(place, len(rivals) - 1), np.arange(len(cells))]
        return np.where(place < len(rivals), chosen, len(layout.arrows)) if may_decline else chosen

    def _with_followers(self, leaders: Taken) -> Taken:
        """Return the arrows of the moves, wave by wave. A copy may follow each occurrence of an event."""
        layout, waves = self.layout, [leaders]
        if not len(layout.listeners):
            return leaders
        self._has_moved[leaders.cells] = True
        while len((heard := waves[-1].only(layout.signal[waves[-1].arrows] >= 0)).cells):
            wave = _concatenate([self._followers(turn) for turn in self._in_turn(heard)])
            waves.append(wave.only(np.lexsort((self._entered[wave.cells], wave.arrows))))
        taken = _concatenate(waves)
        self._has_moved[taken.cells] = False
        return taken

    def _followers(self, heard: Taken) -> Taken:
        layout = self.layout
        cells = ((heard.cells - heard.cells % layout.copies)[:, None] + layout.listeners).ravel()
        rivals = layout.following[:, layout.signal[heard.arrows].repeat(len(layout.listeners)), self._state[cells]]
        (free,) = ((rivals[0] < len(layout.arrows)) & ~self._has_moved[cells]).nonzero()
        arrows = self._choose(rivals[:, free], cells[free], may_decline=True)
        followers = Taken(cells[free], arrows).only(arrows < len(layout.arrows))
        self._has_moved[followers.cells] = True
        return followers

    def _in_turn(self, taken: Taken) -> Iterator[Taken]:
        """Yield each run's first arrow, then each run's second, and so on."""
        if len(taken.cells):
            taken = taken.only(np.argsort(taken.cells // self.layout.copies, kind="stable"))
            ranks = _ranks(taken.cells // self.layout.copies)
            yield from (taken.only(ranks == rank) for rank in range(ranks.max() + 1))

    def _keep_and_restart(self, taken: Taken) -> None:
        layout = self.layout
        for index, cells in _by_arrow(taken):
            arrow = layout.arrows[index]
            slots = layout.slots[arrow.part]
            for clock in (clock for clock in arrow.restart if clock in slots):
                self.clocks.clear(cells * layout.width + slots[clock])
            for clock, factor in (kept for kept in arrow.keep if kept[0] in slots):
                factors = layout.compiler.term(factor)(self.values[:, cells // layout.copies])
                rule = "the factor on an age must be 0 or more, and finite, but it is"
                self._check((factors >= 0) & (factors < np.inf), factors, np.array(index), cells, rule)
                self.clocks.keep(cells * layout.width + slots[clock], factors)

    def _set(self, taken: Taken) -> None:
        """Change the variables, from the state before the move. Each has its own latest value, so counters add up."""
        layout = self.layout
        before = self.values.copy() if len(taken.cells) else self.values
        for turn in self._in_turn(taken):
            for index, cells in _by_arrow(turn):
                runs = cells // layout.copies
                for name, expr in layout.arrows[index].updates:
                    row, states = layout.variable_rows[name], before.take(runs, axis=1)
                    states[row] = self.values[row][runs]
                    values = layout.compiler.term(expr)(states)
                    values = values if (values == np.rint(values)).all() else snap_to_whole(values)
                    self._check_variable(name, values, index, cells, states)
                    self.values[row][runs] = values

    def _check_variable(self, name: str, values: np.ndarray, arrow: int, cells: np.ndarray, states: np.ndarray) -> None:
        """Refuse new values that a variable cannot hold. They were worked out in `states`."""
        is_whole = (values == np.rint(values)) & (abs(values) < LARGEST_EXACT_INTEGER)
        rule = f"{name} must be set to a whole number of at most 15 digits, not"
        self._check(is_whole, values, np.array(arrow), cells, rule)
        if bounds := self.layout.system.variables[name].bounds:
            low, high = bounds
            if (is_outside := (values < low) | (values > high)).any():
                at = is_outside.argmax()
                what = f"{name} must stay in its range {low}..{high}, but it is set to {values[at]:.0f}"
                raise self._fault_in(states[:, at], arrow, what, "guard the arrow with 'when', or widen the range")

    def _after_move(self, runs: np.ndarray, cells: np.ndarray) -> None:
        """Serve the queues, and bring the terms and the clocks into line with the new state."""
        layout, touched = self.layout, [cells]
        for queue in self._queues:
            touched += queue.serve(runs, self._holds, self.values)
        if layout.varying:
            states = self.values.take(runs, axis=1)
            for term in layout.varying:
                new = layout.terms[term](states)
                if len(dependents := layout.dependents[term]):
                    changed = runs[new != self.terms[term][runs]]
                    touched.append((changed[:, None] * layout.copies + dependents).ravel())
                self.terms[term][runs] = new
        if len(touched) > 1:
            cells = np.sort(np.concatenate(touched))
            cells = cells[np.diff(cells, prepend=-1) > 0]
        slots = cells * layout.width + np.arange(layout.width)[:, None]
        self.clocks.set_speeds(slots.ravel(), self._speeds(cells).ravel())

    def _speeds(self, cells: np.ndarray) -> np.ndarray:
        """Return the speeds of these cells' clocks, in the shape (width, cells)."""
        layout = self.layout
        arrows = layout.timed.take(self._state[cells], axis=2)
        exists = self._exists(arrows, cells)
        speeds = np.where(exists, self._term(layout.speed[arrows], cells), 0.0)
        rule = "a SPEED must be 0 or more, and finite, but it is"
        self._check((speeds >= 0) & (speeds < np.inf), speeds, arrows, cells, rule)
        if len(arrows) == 1:
            return np.where(exists[0], speeds[0], ABSENT)
        is_rate, fastest = layout.is_rate[arrows[0]], speeds.max(axis=0)
        agrees = is_rate | ~exists | (speeds >= fastest * (1 - _ROUNDING))
        self._check(agrees, speeds, arrows, cells, "a clock has two speeds, of which the lower is")
        return np.where(exists.any(axis=0), np.where(is_rate, speeds.sum(axis=0), fastest), ABSENT)


def _concatenate(groups: list[Taken]) -> Taken:
    return Taken(*map(np.concatenate, zip(*groups)))


def _by_arrow(taken: Taken) -> Iterator[tuple[int, np.ndarray]]:
    for arrow in np.flatnonzero(np.bincount(taken.arrows)):
        yield int(arrow), taken.cells[taken.arrows == arrow]


def _ranks(ordered: np.ndarray) -> np.ndarray:
    """Return how many equal entries come before each."""
    return np.arange(len(ordered)) - np.searchsorted(ordered, ordered)


class ClockBank:
    """The clocks in all slots. One that is absent may still hold an age, from which it goes on when it next runs."""

    def __init__(self, layout: Layout, rng: np.random.Generator, now: np.ndarray) -> None:
        self._layout, self._rng, self._now = layout, rng, now
        self.per_run = len(layout.clock_of_slot)
        size = len(now) * self.per_run
        self.speed, self.due = np.full(size, ABSENT), np.full(size, np.inf)
        self.drawn_at, self._life = np.zeros(size), np.zeros(size)
        # Its age and the life left to it at the time `_since`. A life that is still to be drawn is NaN.
        self._since, self._age, self._left = np.zeros(size), np.zeros(size), np.full(size, np.nan)

    def ages(self, slots: np.ndarray) -> np.ndarray:
        elapsed = self._now[slots // self.per_run] - self._since[slots]
        return self._age[slots] + elapsed * self.speed[slots].clip(0)

    def clear(self, slots: np.ndarray) -> None:
        """Make these clocks start anew when they next run."""
        self.speed[slots], self.due[slots], self._left[slots], self._age[slots] = ABSENT, np.inf, np.nan, 0.0

    def run_out(self, slots: np.ndarray, is_kept: np.ndarray) -> None:
        self.clear(slots)
        self._age[slots[is_kept]] = self._life[slots[is_kept]]

    def keep(self, slots: np.ndarray, factors: np.ndarray) -> None:
        """Make these clocks go on from their ages times the factors when they next run."""
        self._pause(slots)
        self._age[slots] *= factors
        self._left[slots[factors != 1]] = np.nan

    def set_speeds(self, slots: np.ndarray, speeds: np.ndarray) -> None:
        """Give these clocks their speeds after a move. One that runs on both sides of it keeps its age."""
        old = self.speed[slots]
        (changed,) = (old != speeds).nonzero()
        slots, speeds, was_present = slots[changed], speeds[changed], old[changed] != ABSENT
        if was_present.any():
            is_present = speeds != ABSENT
            self.clear(slots[~is_present])
            self._pause(slots[is_present & was_present])
            slots, speeds = slots[is_present], speeds[is_present]
        now, left = self._now[slots // self.per_run], self._left[slots]
        (new,) = np.isnan(left).nonzero()
        left[new] = self._draw(slots[new], now[new])
        self.speed[slots], self._since[slots], self._left[slots] = speeds, now, left
        self.due[slots] = np.where(speeds > 0, now + left / speeds, np.inf)

    def _pause(self, slots: np.ndarray) -> None:
        now, speed = self._now[slots // self.per_run], self.speed[slots]
        wait = self.due[slots] - now
        wait *= wait > now * SAME_INSTANT  # a clock that lost a tie is still due at once
        self._left[slots] = np.where(speed > 0, wait * speed, self._left[slots])
        self._age[slots] = self.ages(slots)
        self.speed[slots], self.due[slots] = ABSENT, np.inf

    def _draw(self, slots: np.ndarray, now: np.ndarray) -> np.ndarray:
        layout, lives, ages = self._layout, np.empty(len(slots)), self._age[slots]
        clocks = layout.clock_of_slot[slots % self.per_run]
        is_used = (ages > 0) & layout.has_memory[clocks]
        for index in np.flatnonzero(np.bincount(clocks - RATES)) + RATES:
            (own,) = ((clocks == index) & ~is_used).nonzero()
            if index == RATES:
                lives[own] = self._rng.standard_exponential(len(own)) / layout.unit
            elif len(own):
                lives[own] = layout.clocks[index].draw(self._rng, now[own])
        for index in np.unique(clocks[is_used]) if is_used.any() else ():
            (own,) = ((clocks == index) & is_used).nonzero()
            lives[own] = layout.clocks[index].draw_beyond(self._rng, now[own], ages[own])
            if np.isnan(lives[own]).any():
                raise self._no_life_left(layout.clocks[index].name, ages[own][np.isnan(lives[own])][0])
        self._life[slots], self.drawn_at[slots] = ages + lives, now
        return lives

    def _no_life_left(self, clock: str, age: float) -> SolveError:
        return SolveError(
            f"the clock {clock} is kept at age {age * self._layout.unit:.6g}, where its law leaves no life to draw",
            next((arrow.place for arrow in self._layout.arrows if clock in dict(arrow.keep)), None),
            "at the end of its law it would run out again and again; restart it, or keep it at a factor below 1",
        )


class ResourceQueue:
    """Who holds the units of a resource, and who waits. It changes the plant's `holds` and `values` in place."""

    def __init__(self, layout: Layout, index: int, holds: np.ndarray, values: np.ndarray) -> None:
        resource = list(layout.system.resources.values())[index]
        self._units, self.asks, self._copies = resource.units, layout.asks[index], layout.copies
        self._ranks = layout.owner_of_copy.astype(np.int64) * (_RANK * resource.by_priority)
        self._busy_row = layout.rows[resource.busy]
        self._index = index
        self._tickets, self._waiting = np.full(holds.shape[1], _LAST), np.zeros(values.shape[1])

    def join(self, cells: np.ndarray, tickets: np.ndarray) -> None:
        self._tickets[cells] = tickets + self._ranks[cells % self._copies]
        np.add.at(self._waiting, cells // self._copies, 1.0)

    def leave(self, cells: np.ndarray, holds: np.ndarray, values: np.ndarray) -> None:
        held, runs = holds[self._index][cells].astype(float), cells // self._copies
        np.subtract.at(values[self._busy_row], runs, held)
        np.subtract.at(self._waiting, runs, 1 - held)
        holds[self._index][cells], self._tickets[cells] = False, _LAST

    def serve(self, runs: np.ndarray, holds: np.ndarray, values: np.ndarray) -> list[np.ndarray]:
        """Hand out the free units, and return the cells that get one."""
        busy, served = values[self._busy_row], []
        while len(runs := runs[(busy[runs] < self._units) & (self._waiting[runs] > 0)]):
            cells = runs * self._copies + self._tickets.reshape(-1, self._copies)[runs].argmin(axis=1)
            holds[self._index][cells], self._tickets[cells] = True, _LAST
            busy[runs] += 1
            self._waiting[runs] -= 1
            served.append(cells)
        return served
