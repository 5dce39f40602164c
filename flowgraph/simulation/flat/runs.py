"""Many runs of a system, which take their steps together.

    next event = min(now + an exponential wait at the state's total rate, now + life left / speed of each clock)

A run is a path of a generalized semi-Markov process (Glynn, A GSMP formalism for discrete event systems, 1989).
The last axis of each array is that of the runs.
"""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import count

import numpy as np

from flowgraph.errors import SolveError
from flowgraph.numeric.engines.questions import Watch
from flowgraph.simulation.flat.reachability import reachability_of
from flowgraph.simulation.flat.system import Move, System
from flowgraph.simulation.simulable import Tally, no_density, too_long
from flowgraph.simulation.statistics import NamedSubject
from flowgraph.simulation.timing import SAME_INSTANT, discounted_length

MOST_TRIAL_STEPS = 200_000  # a few seconds, so that a hopeless case is refused early
MOST_STEPS = 4_000_000  # 20 times that, since the longest of many runs is far longer than that of a trial
_STEPS_PER_CHECK = 64  # a cycle that takes no time is never left, so it need not be looked for at each step
_RUNS_PER_FINISHED = 5  # finished runs are set aside once they are a fifth; until then, waiting costs less than copying

Observer = Callable[[np.ndarray, np.ndarray, np.ndarray, np.ndarray], None]  # runs, states, moves and durations


class AliasTables:
    """Walker's alias tables for many weighted choices, each of which then takes one random number."""

    def __init__(self, choices: Sequence[Sequence[tuple[int, float]]]) -> None:
        self._width = np.array([float(len(choice)) for choice in choices])
        self._first = (np.cumsum(self._width) - self._width).astype(np.intp)
        cells = [cell for choice in choices for cell in self._cells(choice)]
        self._threshold = np.array([threshold for threshold, _, _ in cells])
        self._outcome = np.array([outcome for _, *pair in cells for outcome in pair], np.intp)
        self._is_foregone = len(cells) == len(choices)

    @staticmethod
    def _cells(choice: Sequence[tuple[int, float]]) -> list[tuple[float, int, int]]:
        outcomes, weights = zip(*choice)
        heights = list(np.array(weights) * (len(weights) / sum(weights)))
        aliases = list(outcomes)
        short, tall = ([k for k, height in enumerate(heights) if (height < 1) == side] for side in (True, False))
        while short and tall:
            filled, donor = short.pop(), tall.pop()
            aliases[filled] = outcomes[donor]
            heights[donor] -= 1 - heights[filled]
            (short if heights[donor] < 1 else tall).append(donor)
        return [(k + height, outcomes[k], aliases[k]) for k, height in enumerate(heights)]

    def draw(self, rng: np.random.Generator, choice: np.ndarray) -> np.ndarray:
        if self._is_foregone:
            return self._outcome.take(2 * choice)
        position = rng.random(len(choice))
        position *= self._width.take(choice)
        cell = position.astype(np.intp)
        cell += self._first.take(choice)
        takes_alias = position >= self._threshold.take(cell)
        cell += cell
        cell += takes_alias
        return self._outcome.take(cell)


class ClockTable:
    """One clock's part in each state and on each move."""

    def __init__(self, system: System, moves: Sequence[Move], clock: int) -> None:
        self.speed = np.array([own.get(clock, 0.0) for own in system.speeds])
        is_present = np.array([clock in own for own in system.speeds])
        sources, targets = np.array([(move.source, move.target) for move in moves]).T
        self.is_kept = is_kept = np.array([clock in move.kept for move in moves])
        self.starts = is_present[targets] & ~is_kept
        self.changes_speed = is_kept & (self.speed[sources] != self.speed[targets])
        self.earliest = np.where(is_present[targets], 0.0, np.inf)  # a maximum with this stops the clock
        self.ever_stops = bool((is_present[sources] & ~is_present[targets]).any())
        self.has_speeds = bool((self.speed[is_present] != 1).any())
        self.choice = np.zeros(len(system.names), np.intp)


class Tables:
    """A system as arrays, so that one step of many runs is a few look-ups.

    Move `first_wait + k` stays in state k and keeps all ages. A run takes it once its time is up.
    Choice k is among the rates out of state k. The clocks' choices follow, and of two the higher wins a tie.
    """

    def __init__(self, system: System) -> None:
        self.first_wait = len(system.moves)
        waits = [Move(state, state, 1.0, None, frozenset(own), None, state) for state, own in enumerate(system.speeds)]
        moves = [*system.moves, *waits]
        self.target = np.array([move.target for move in moves], np.intp)
        self.clocks = [ClockTable(system, moves, clock) for clock in range(len(system.clocks))]
        self.reachability = reachability_of(system)

        rivals: dict[tuple[int, int | None], list[tuple[int, float]]] = {}
        for index, move in enumerate(system.moves):
            rivals.setdefault((move.source, move.clock), []).append((index, move.weight))
        states = range(len(system.names))
        rate = np.array([sum(weight for _, weight in rivals.get((state, None), ())) for state in states], float)
        self.has_rates = bool(rate.any())
        self.mean_wait = np.divide(1, rate, out=np.full(len(rate), np.inf), where=rate > 0)
        choices = [rivals.get((state, None), [(self.first_wait + state, 1.0)]) for state in states]
        for state, own in enumerate(system.speeds):
            for clock in reversed(own):
                self.clocks[clock].choice[state] = len(choices)
                choices.append(rivals[state, clock])
        self.alias_tables = AliasTables(choices)


tables_of = lru_cache(maxsize=8)(Tables)


class _Block:
    """The states of some runs, and their numbers as the rows of one array, so that a subset is one copy."""

    def __init__(self, state: np.ndarray, rows: np.ndarray, clocks: int) -> None:
        self.state, self.rows = state, rows
        self.now, self.limit = rows[0], rows[1]
        # When each clock runs out; what is left of it while it stands still; and its whole life.
        self.due, self.held, self.life = (rows[2 + k * clocks : 2 + (k + 1) * clocks] for k in range(3))
        self.totals = rows[2 + 3 * clocks :]

    def subset(self, chosen: np.ndarray) -> "_Block":
        return _Block(self.state.take(chosen), self.rows.take(chosen, axis=1), len(self.due))


class Runs:
    """Runs that add up the tallies as they go."""

    def __init__(
        self, system: System, rng: np.random.Generator, size: int, tallies: Sequence[Tally], is_trial: bool
    ) -> None:
        self.system, self._rng, self._tables = system, rng, tables_of(system)
        self._tallies = tallies
        self._weights = [  # of each state, or else of each move and each wait
            system.levels(subject)
            if reward is Watch.INSIDE
            else np.append(system.hits(subject), np.zeros(len(system.names)))
            for subject, reward, _ in tallies
        ]
        self._most_steps, self._steps = MOST_TRIAL_STEPS if is_trial else MOST_STEPS, count(1)
        self.events = 0
        rows = np.zeros((2 + 3 * len(system.clocks) + len(tallies), size))
        self.all = _Block(np.full(size, system.start, np.intp), rows, len(system.clocks))
        self.all.due[:] = np.inf
        for clock in system.speeds[system.start]:
            self._start(self.all, clock, np.arange(size))

    @property
    def totals(self) -> np.ndarray:
        return self.all.totals.copy()

    def level(self, subject: NamedSubject) -> np.ndarray:
        return self.system.levels(subject)[self.all.state]

    def advance(self, until: float | np.ndarray, observer: Observer | None = None) -> None:
        """Take each run through all its events up to and at this time."""
        self.all.limit[:] = until * (1 + SAME_INSTANT)
        members = np.arange(len(self.all.state))
        block = self.all.subset(members)
        while len(members):
            self._check(block)
            state = block.state
            move, duration, finished = self._step(block)
            if observer:
                observer(members, state, move, duration)
            if len(finished) * _RUNS_PER_FINISHED > len(members):
                self.all.state[members[finished]] = block.state[finished]
                self.all.rows[:, members[finished]] = block.rows.take(finished, axis=1)
                going = np.flatnonzero(move < self._tables.first_wait)
                members, block = members.take(going), block.subset(going)

    def _step(self, block: _Block) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Make each run's next move. Return the moves, the times that led up to them, and the runs that are done."""
        tables, state = self._tables, block.state
        if tables.has_rates:  # a rate has no memory, so its wait is drawn anew at each step
            then = self._rng.standard_exponential(len(state))
            then *= tables.mean_wait.take(state)
            then += block.now
        else:
            then = np.full(len(state), np.inf)
        choice = state
        if tables.clocks:
            for due in block.due:
                np.minimum(then, due, out=then)
            instant = then * (1 + SAME_INSTANT)
            for due, table in zip(block.due, tables.clocks):
                choice = np.maximum(choice, table.choice.take(state) * (due <= instant))
        move = tables.alias_tables.draw(self._rng, choice)
        (finished,) = (then > block.limit).nonzero()
        if len(finished):
            move[finished] = state.take(finished) + tables.first_wait
            then[finished] = np.maximum(block.now.take(finished), block.limit.take(finished) / (1 + SAME_INSTANT))
        self.events += len(state) - len(finished)

        duration = then - block.now
        for total, weights, tally in zip(block.totals, self._weights, self._tallies):
            discount = tally.discount * self.system.unit
            if tally.reward is Watch.INSIDE:
                total += weights.take(state) * discounted_length(block.now, duration, discount)
            else:
                total += weights.take(move) * np.exp(-discount * then) if discount else weights.take(move)
        block.now[:] = then
        block.state = tables.target.take(move)
        for clock, table in enumerate(tables.clocks):
            if table.has_speeds:
                self._change_speed(block, clock, table.changes_speed.take(move).nonzero()[0], state)
            if table.ever_stops:
                np.maximum(block.due[clock], table.earliest.take(move), out=block.due[clock])
            self._start(block, clock, table.starts.take(move).nonzero()[0])
        return move, duration, finished

    def _start(self, block: _Block, clock: int, runs: np.ndarray) -> None:
        if len(runs):
            now = block.now.take(runs)
            block.life[clock][runs] = life = self.system.clocks[clock].draw(self._rng, now)
            self._schedule(block, clock, runs, now, life)

    def _change_speed(self, block: _Block, clock: int, runs: np.ndarray, old_state: np.ndarray) -> None:
        if len(runs):
            now, speed = block.now.take(runs), self._tables.clocks[clock].speed.take(old_state.take(runs))
            wait = block.due[clock].take(runs) - now
            wait *= wait > now * SAME_INSTANT  # a clock that lost a tie is still due at once
            self._schedule(block, clock, runs, now, np.where(speed > 0, wait * speed, block.held[clock].take(runs)))

    def _schedule(self, block: _Block, clock: int, runs: np.ndarray, now: np.ndarray, left: np.ndarray) -> None:
        table = self._tables.clocks[clock]
        if table.has_speeds:
            speed = table.speed.take(block.state.take(runs))
            block.held[clock][runs] = left
            left = np.where(speed > 0, left / speed, np.inf)
        block.due[clock][runs] = now + left

    def _check(self, block: _Block) -> None:
        step = next(self._steps)
        if step % _STEPS_PER_CHECK == 0 and (is_stuck := self._tables.reachability.timeless[block.state]).any():
            raise SolveError(
                f"a cycle through state {self.system.names[block.state[is_stuck][0]]} takes no time, and is never left",
                hint="give one of its clocks a time above 0",
            )
        if step > self._most_steps:
            slowest = block.now.argmin()
            state = self.system.names[block.state[slowest]]
            raise too_long(self._most_steps, state, block.now[slowest] * self.system.unit)


class FlatPassages(Runs):
    """Runs of a system whose last state stands for the occurrence. Their one tally is the time before it."""

    @property
    def times(self) -> np.ndarray:
        return np.where(self.all.state == len(self.system.names) - 1, self.totals[0], math.inf)

    def hazard(self, measure: str) -> np.ndarray:
        """Return each run's rate of occurrence at this instant. Its mean is the density, with no smoothing."""
        system, runs = self.system, self.all
        hazard = np.zeros(len(runs.state))
        for move in (move for move in system.moves if move.target == len(system.names) - 1):
            here = runs.state == move.source
            if move.clock is None:
                hazard += move.weight * here
                continue
            clock, speed = system.clocks[move.clock], system.speeds[move.source][move.clock]
            if clock.has_atoms or clock.defect:
                raise no_density(measure, clock.name, "brings")
            if speed:
                ages = runs.life[move.clock] - (runs.due[move.clock] - runs.now) * speed
                hazard[here] += move.weight * speed * clock.hazard(ages[here].clip(0))
        return hazard
