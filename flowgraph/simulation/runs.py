"""Many runs of a model, which the kernel takes on one after another, and what it asks of Python on the way.

All random numbers come from NumPy, through a buffer for each law. A life that must outlast a great age is drawn here
too, for all the runs that wait for one at once. Arrays meet the `value` of a code, never its enum: NumPy would probe
the enum's class in Python, and drop a Ctrl-C that came just then.
"""

import copy
from collections.abc import Callable, Sequence
from functools import lru_cache
from types import EllipsisType

import numpy as np
import sympy as sp

from flowgraph.errors import SolveError
from flowgraph.expressions import state_symbols
from flowgraph.language.declarations import Trigger
from flowgraph.numeric.arithmetic.approx import LARGEST_EXACT_INTEGER
from flowgraph.simulation.kernel import loop, records
from flowgraph.simulation.kernel.records import CLOCKS, INSTANT, UNIFORM, Arrays, Request, Stage, Status
from flowgraph.simulation.layout import Layout
from flowgraph.simulation.refusals import TooLong, no_density
from flowgraph.simulation.statistics import NamedSubject, Tally
from flowgraph.simulation.tables import Tables, table
from flowgraph.simulation.timing import FOREVER, snap_to_whole

MOST_TRIAL_STEPS = 200_000  # so that a hopeless case is refused early, and 1,000 runs take well under a minute
_LONGER_THAN_TRIAL = 20  # the longest of many runs is far longer than that of a trial
_COPIES_PER_ALLOWANCE = 100  # a larger plant may take as many steps for each so many copies
_STEPS_PER_ROUND = 5  # what a round of draws by Python counts for, since it is slow
MOST_AT_ONCE = 10_000  # moves in one instant, besides those of each copy; more are taken for a cycle
_AT_ONCE_PER_COPY = 4

_ALL_VARIATES = 2**21  # in the buffers of all laws, which is 16 MB
_BUFFER_SIZES = (256, 8192)  # the least hides most of the cost of a NumPy call, and the most stays in the cache
_FIRST_VARIATES = _BUFFER_SIZES[0]  # a buffer is filled twice as far each time, so that short runs waste few
_JOURNAL_SIZE = 2**14

_RULES = {
    Request.SPEED: "a {speed} must be 0 or more, and finite, but it is",
    Request.TWO_SPEEDS: "a clock has two speeds, of which the lower is",
    Request.PROBABILITY: "a probability must be from 0 to 1, but it is",
    Request.SHARES: "the probabilities that share this arrow's cause must add up to {at_most}1, not",
    Request.FACTOR: "the factor on an age must be 0 or more, and finite, but it is",
}

tables_of = lru_cache(maxsize=8)(Tables)


class Runs:
    """Runs that add up the tallies as they go, and end at the first occurrence of any of `ends`.

    Row k of the `arrays` with two axes is the whole state of run k. An `observer` is given the kernel's notes of
    all arrows taken, and of what they set. Times are in the layout's unit.
    """

    def __init__(
        self,
        layout: Layout,
        rng: np.random.Generator,
        size: int,
        tallies: Sequence[Tally] = (),
        ends: Sequence[NamedSubject] = (),
        *,
        observer: Callable[[np.ndarray], None] | None = None,
        is_trial: bool = False,
    ) -> None:
        self.layout, self.rng, self._observer = layout, rng, observer
        self.tables = tables = tables_of(layout, tuple(tallies), tuple(ends))
        self._rounds, self._filled = 0, [_FIRST_VARIATES // 2] * len(tables.laws)
        self._buffer = int(np.clip(_ALL_VARIATES // len(tables.laws), *_BUFFER_SIZES))
        steps = MOST_TRIAL_STEPS * (1 if is_trial else _LONGER_THAN_TRIAL)
        nodes = len(tables.network.nodes)
        ring = 2 ** nodes.bit_length()
        control = {
            "copies": layout.copies,
            "nodes": nodes,
            "arrows": len(layout.arrows),
            **tables.spans,
            "most_steps": steps * max(layout.copies // _COPIES_PER_ALLOWANCE, 1),
            "most_at_once": MOST_AT_ONCE + _AT_ONCE_PER_COPY * layout.copies,
            "ring": ring - 1,
            "journal_size": _JOURNAL_SIZE if observer else 0,
        }
        laws = [{"has_memory": bool(law and layout.rates[law.name] is None)} for law in tables.laws]
        self.arrays = Arrays(
            **tables.model,
            **{name: row[None].repeat(size, axis=0) for name, row in tables.start.items()},
            control=table(records.CONTROL, [control]),
            laws=table(records.LAW, laws),
            variates=np.empty(self._buffer * len(laws)),
            taken=np.zeros(layout.copies + 1, records.TAKEN),
            touched=np.zeros(layout.copies + 1, np.int64),
            is_touched=np.zeros(layout.copies + 1, np.uint8),
            changes=np.zeros(ring, records.CHANGE),
            is_changed=np.zeros(nodes, np.uint8),
            journal=np.empty(control["journal_size"], records.NOTE),
        )

    @property
    def head(self) -> np.ndarray:
        """A record for each run, with its time `now` and its `status`."""
        return self.arrays.head[:, 0]

    @property
    def events(self) -> int:
        return int(self.head["events"].sum())

    @property
    def totals(self) -> np.ndarray:
        """Each tally so far, in the shape (tallies, runs)."""
        return self.arrays.totals["amount"].T.copy()

    @property
    def times(self) -> np.ndarray:
        """The time at which the first tally ended each run, which is infinite where it did not."""
        return np.where(self.arrays.totals["amount"][:, 0] > 0, self.head["now"], np.inf)

    def level(self, subject: NamedSubject) -> np.ndarray:
        """Return the reward of a tally's subject in each run's state. For a set of states that is 1 or 0."""
        levels = self.arrays.values[:, self.tables.levels[subject]].copy()
        if not np.isfinite(levels).all():
            raise self._fault(int(np.isfinite(levels).argmin()), None, f"{subject.text} has no finite value")
        return levels

    def value(self, term: sp.Expr) -> np.ndarray:
        """Return a variable in each run, or an arrow's condition, weight or speed."""
        if state_symbols(term):
            return self.arrays.values[:, self.tables.network.node(term)]
        return np.full(len(self.head), self.layout.constant(term))

    def ages(self, places: tuple[np.ndarray, ...] | EllipsisType = ...) -> np.ndarray:
        """Return the age of each clock now, in the shape (runs, slots), or only of those at these runs and slots."""
        clocks = self.arrays.clocks
        now, now_low = (np.broadcast_to(self.arrays.head[x], clocks.shape)[places] for x in ("now", "now_low"))
        elapsed = (now - clocks["since"][places]) + (now_low - clocks["since_low"][places])
        return clocks["age"][places] + elapsed * clocks["speed"][places].clip(0)

    def has_next_move(self) -> np.ndarray:
        """Return whether anything is due in each paused run, now or later."""
        roots = 2 * self.arrays.tournaments["first"][[CLOCKS, INSTANT]] + 1
        return np.take_along_axis(self.arrays.keys["major"], self.arrays.winners[:, roots], 1).min(axis=1) < FOREVER

    def take(self, runs: np.ndarray) -> "Runs":
        """Return copies of these runs, which share the random stream. Until `redraw`, their clocks are set alike."""
        clone = copy.copy(self)
        clone.arrays = self.arrays._replace(
            **{x: getattr(self.arrays, x).take(runs, axis=0) for x in self.tables.start}
        )
        return clone

    def joined(self, others: Sequence["Runs"]) -> "Runs":
        """Return copies of these runs and then of the others, which must have the same tables."""
        clone = copy.copy(self)
        clone.arrays = self.arrays._replace(
            **{x: np.concatenate([getattr(runs.arrays, x) for runs in (self, *others)]) for x in self.tables.start}
        )
        return clone

    def redraw(self) -> None:
        """Have all lives drawn again, given the clocks' ages, but for those that end at this very instant."""
        clocks = self.arrays.clocks
        is_random = np.array([law is None or law.is_random for law in self.tables.laws])[clocks["law"][:1]]
        self.set_lives(is_random & (clocks["stage"] != Stage.DUE.value) & ~np.isnan(clocks["left"]), np.nan)

    def set_lives(self, chosen: np.ndarray, left: float | np.ndarray) -> None:
        """Set the lives that are left now to the clocks in a mask of the shape (runs, slots). NaN has them drawn."""
        clocks, status = self.arrays.clocks, self.head["status"]
        places = chosen.nonzero()
        clocks["age"][places], clocks["left"][places] = self.ages(places), left
        for since, now in (("since", "now"), ("since_low", "now_low")):
            clocks[since][places] = self.head[now][places[0]]
        clocks["stage"][chosen & (clocks["stage"] == Stage.SCHEDULED.value)] = Stage.STALE.value
        status[chosen.any(axis=1) & (status != Status.NEW.value) & (status != Status.ENDED.value)] = Status.STALE.value

    def advance(self, until: float | np.ndarray) -> None:
        """Take each run through all its events up to and at this time."""
        arrays, head, answer = self.arrays, self.head, self._answer
        head["limit"] = snap_to_whole(np.asarray(until))
        arrays.control["python"] = id(answer)
        runs = np.flatnonzero(head["status"] != Status.ENDED.value)
        try:
            while len(runs):
                self._step(runs)
                runs = runs[head["status"][runs] == Status.UNDRAWN.value]
                if len(runs):
                    self._draw_beyond_ages(runs)
        except BaseException:  # the working space is shared with the copies of these runs, which may go on
            arrays.is_touched[:] = arrays.is_changed[:] = False
            arrays.control["touched"], arrays.control["first_changed"] = 0, arrays.control["last_changed"]
            raise
        finally:
            self._hand_over_journal()

    def _step(self, runs: np.ndarray) -> None:
        loop.advance(self.arrays, runs)

    def hazard(self, measure: str) -> np.ndarray:
        """Return numbers whose mean is the density, at this instant, of the time at which the first tally ends a run.

        Each is the run's total hazard if a clock, drawn by its share of that, would now bring the event; else 0.
        """
        for clock in self.layout.clocks.values():
            if clock.has_atoms:
                raise no_density(measure, clock.name, "may bring")
        clocks, ages = self.arrays.clocks, self.ages()
        hazards = np.where(self.arrays.head["has_ended"], 0.0, clocks["speed"].clip(0))
        for slot, index in enumerate(clocks["law"][0]):
            law, ticking = self.tables.laws[index], hazards[:, slot] > 0
            hazards[ticking, slot] *= law.hazard(ages[ticking, slot]) if law else self.layout.unit
        reach = hazards.cumsum(axis=1)
        (runs,) = reach[:, -1].nonzero()
        chosen = (reach[runs] <= self.rng.random((len(runs), 1)) * reach[runs, -1:]).sum(axis=1)
        trial, density = self.take(runs), np.zeros(len(reach))
        trial.set_lives(chosen[:, None] == np.arange(clocks.shape[1]), 0.0)
        trial.advance(trial.head["now"])
        density[runs] = reach[runs, -1] * np.isfinite(trial.times)
        return density

    def _draw_beyond_ages(self, runs: np.ndarray) -> None:
        first = self.arrays.tournaments["first"][INSTANT]
        slots, clocks = self.arrays.winners[runs, 2 * first + 1] - first, self.arrays.clocks
        laws = clocks["law"][runs, slots]
        for index in np.unique(laws):
            law, own = self.tables.laws[index], (runs[laws == index], slots[laws == index])
            assert law
            lives = law.draw_beyond(self.rng, clocks["age"][own])
            if np.isnan(lives).any():
                age = clocks["age"][own][np.isnan(lives)][0] * self.layout.unit
                raise SolveError(
                    f"the clock {law.name} is kept at age {age:.6g}, where its law leaves no life to draw",
                    next((arrow.place for arrow in self.layout.arrows if law.name in dict(arrow.keep)), None),
                    "at the end of its law it would run out again and again; "
                    "restart it, or keep it at a factor below 1",
                )
            clocks["left"][own], clocks["is_fixed"][own] = abs(lives), lives <= 0
        self._rounds += 1
        if self._rounds * _STEPS_PER_ROUND > self.arrays.control["most_steps"][0]:
            raise self._too_long(runs[0])

    def _answer(self) -> None:
        control = self.arrays.control[0]
        request, run, index = int(control["request"]), int(control["run"]), int(control["index"])
        if request == Request.VARIATES:
            self._refill(index)
        elif request == Request.VALUE:
            network, values = self.tables.network, self.arrays.values[run]
            control["number"] = network.functions[index](*map(values.item, network.nodes[index].inputs))
        elif request == Request.JOURNAL:
            self._hand_over_journal()
        elif request != Request.SIGNALS:  # Python looks for those whenever it runs
            raise self._explain(Request(request), run, index, float(control["number"]))

    def _refill(self, index: int) -> None:
        self._filled[index] = size = min(2 * self._filled[index], self._buffer)
        start = index * self._buffer
        self._draw_into(self.arrays.variates[start : start + size], index, self.rng)
        self.arrays.laws["next"][index], self.arrays.laws["stop"][index] = start, start + size

    def _draw_into(self, variates: np.ndarray, index: int, rng: np.random.Generator) -> None:
        if index == UNIFORM:
            rng.random(out=variates)
        elif law := self.tables.laws[index]:
            variates[:] = law.draw(rng, len(variates))
        else:
            rng.standard_exponential(out=variates)
            variates /= self.layout.unit

    def _hand_over_journal(self) -> None:
        notes = self.arrays.journal[: self.arrays.control["noted"][0]]
        self.arrays.control["noted"] = 0
        if self._observer:
            self._observer(
                notes[notes["arrow"] < len(self.layout.arrows)]
            )  # the others only bring copies to their start

    def _explain(self, request: Request, run: int, index: int, number: float) -> SolveError:
        """Return the error for a fault that the kernel has met."""
        most_at_once = self.arrays.control["most_at_once"][0]
        if request is Request.LEVEL:
            return self._fault(run, None, f"{self.tables.tallies[index].subject.text} has no finite value")
        if request is Request.CYCLE:
            what = f"a cycle of 'now' arrows is not left in {most_at_once:,} moves"
            return self._fault(run, index, what, "give one of them a condition that ends it, or a time")
        if request is Request.TOO_LONG:
            if self.head["timeless"][run] < min(most_at_once, self.head["steps"][run] / 2):
                return self._too_long(run)
            return self._fault(
                run, index, "a cycle takes no time, and is not left", "give one of its clocks a time above 0"
            )
        if request is Request.VARIABLE:
            return self._bad_value(run, index, number)
        trigger = self.layout.arrows[index].trigger
        words = {
            "speed": "rate" if trigger is Trigger.RATE else "speed",
            "at_most": "at most " * (trigger is Trigger.ON),
        }
        return self._fault(run, index, f"{_RULES[request].format(**words)} {number:.12g}")

    def _bad_value(self, run: int, link: int, value: float) -> SolveError:
        sets, index = self.arrays.arrows["sets"], self.arrays.links["index"][link]
        arrow = int(((sets["start"] <= link) & (link < sets["stop"])).argmax())
        name, nodes = list(self.layout.system.variables)[index], self.arrays.variables[index]
        self.arrays.values[run, nodes["node"]] = self.arrays.values[
            run, nodes["latest"]
        ]  # which is what the `set` read
        if not (value % 1 == 0 and abs(value) < LARGEST_EXACT_INTEGER):
            return self._fault(
                run, arrow, f"{name} must be set to a whole number of at most 15 digits, not {value:.12g}"
            )
        what = f"{name} must stay in its range {nodes['low']:.0f}..{nodes['high']:.0f}, but it is set to {value:.0f}"
        return self._fault(run, arrow, what, "guard the arrow with 'when', or widen the range")

    def _too_long(self, run: int) -> TooLong:
        events, time = self.head["steps"][run] - 1, self.head["now"][run] * self.layout.unit
        return TooLong(
            f"a run has not ended after {events:,} events; it is in state {self._name(run)} at time {time:.3g}"
        )

    def _fault(self, run: int, arrow: int | None, what: str, hint: str | None = None) -> SolveError:
        place = None if arrow is None else self.layout.arrows[arrow].place
        return SolveError(f"in state {self._name(run)}, {what}", place, hint)

    def _name(self, run: int) -> str:
        system = self.layout.system
        others = {name: self.value(variable.symbol)[run] for name, variable in system.variables.items()}
        others |= {str(x.busy): busy for x in system.resources.values() if (busy := self.value(x.busy)[run])}
        return self.layout.state_name(self.arrays.positions["state"][run].tolist(), others)
