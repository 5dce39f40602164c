"""The transition table: a model's arrows as arrays, which formulas and engines share.

Each column has one entry for each arrow, in written order, since that order settles ties. An arrow's weight and speed
are indices into `terms`, the distinct values. The same columns thus serve a model in symbols and at any number of
parameter values, and a question adds only the number of occurrences on each
arrow. Code that works arrow by arrow asks for `transitions`.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from operator import add
from typing import Generic, NamedTuple, TypeAlias, TypeVar, cast

import numpy as np

from flowgraph.numeric.engines.questions import Subject
from flowgraph.numeric.engines.states import Item, StateSpace

State = TypeVar("State", str, int)  # by name or by number
Term = TypeVar("Term")  # a float, a formula, or the name of either
Events: TypeAlias = str | tuple[str, ...] | None  # of one arrow; a name is repeated for each time that it occurs
NewTerm = TypeVar("NewTerm")

LATER_MOVES = ""  # among an arrow's events: those after it belong to later moves of the same instant
_LONGEST_PLACE = 40  # characters of the states that a message names
_COLUMNS = ("source", "target", "weight", "clock", "speed", "restart", "event", "hits")


class Transition(NamedTuple, Generic[State, Term]):
    """One arrow. `weight` is its gain, or its rate, or with a `clock` its probability when that runs out."""

    source: State
    target: State
    weight: Term | int = 1
    clock: str | None = None
    speed: Term | int = 1
    restart: tuple[str, ...] = ()
    event: Events = None
    hits: int = 0  # the occurrences of what a measure asks about
    keep: tuple[tuple[str, Term | int], ...] = ()  # the clocks that hold their age, each with a factor on it

    @property
    def is_hit(self) -> bool:
        return self.hits > 0


class InitialState(NamedTuple, Generic[Term]):
    """One way for time 0 to end: the first state, its probability, and the events on the way there."""

    state: int
    probability: Term | int
    event: Events = None


def initial_distribution(initial_states: Iterable[InitialState[Term]]) -> dict[int, Term | int]:
    probabilities: dict[int, list[Term | int]] = {}
    for initial in initial_states:
        probabilities.setdefault(initial.state, []).append(initial.probability)
    return {state: reduce(add, own) if len(probabilities) > 1 else 1 for state, own in probabilities.items()}


def event_names(events: Events) -> tuple[str, ...]:
    return (events,) if isinstance(events, str) else tuple(name for name in events or () if name != LATER_MOVES)


def _named_occurrences(events: Events, subject: Subject) -> int:
    """Return how often the subject is among these events, up to the end of the move that has its `until`."""
    total, is_last_move = 0, False
    for name in (events,) if isinstance(events, str) else events or ():
        if name == LATER_MOVES and is_last_move:
            break
        total += name in subject.events
        is_last_move |= subject.until is not None and name in subject.until.events
    return total


def _indexed(items: Iterable[Item], first: Item) -> tuple[np.ndarray, list[Item]]:
    """Return each item's index among the distinct ones, and those. `first` has index 0."""
    numbers = {first: 0}
    return np.array([numbers.setdefault(item, len(numbers)) for item in items], int), list(numbers)


@dataclass(frozen=True, eq=False)
class TransitionTable(Generic[Term]):
    """
    >>> rows = [Transition("up", "down", clock="life"), Transition("down", "up", weight="mu")]
    >>> table = TransitionTable.named(["up", "down"], "up", rows).valued({"mu": 0.5}.get)
    >>> table.weights.tolist(), table.about(Subject(states=("down",)), stop=True).target.tolist()
    ([1.0, 0.5], [2, 0])
    """

    states: StateSpace
    start: Mapping[int, Term | int]  # the probability of each first state
    source: np.ndarray
    target: np.ndarray
    weight: np.ndarray  # into `terms`
    clock: np.ndarray  # into `clocks`, where 0 stands for none
    speed: np.ndarray  # into `terms`
    restart: np.ndarray  # into `restarts`
    event: np.ndarray  # into `events`, where 0 stands for none
    hits: np.ndarray  # whole numbers
    terms: Sequence[Term | int]  # the first is 1
    clocks: Sequence[str | None]
    restarts: Sequence[tuple[str, ...]]
    events: Sequence[Events]
    factor: np.ndarray | None = None  # a whole number by which each weight is multiplied, such as a number of copies
    initial_states: Sequence[InitialState[Term]] = ()  # the start in more detail, where events occur at time 0
    totals: Mapping[str, Term] = field(default_factory=dict)  # sums of probabilities that must be 1, by what they are
    keep: np.ndarray | None = None  # into `keeps`. Engines take it as `kept_ages.with_waits` leaves it.
    keeps: Sequence[tuple[tuple[str, Term | int], ...]] = ((),)

    @classmethod
    def numbered(
        cls, states: StateSpace, start: Mapping[int, Term | int], rows: Sequence[Transition[int, Term]]
    ) -> "TransitionTable[Term]":
        in_terms, terms = _indexed([term for row in rows for term in (row.weight, row.speed)], 1)
        clock, clocks = _indexed([row.clock for row in rows], None)
        restart, restarts = _indexed([row.restart for row in rows], ())
        event, events = _indexed([row.event for row in rows], None)
        source, target = np.array([row[:2] for row in rows], int).reshape(-1, 2).T
        hits = np.array([row.hits for row in rows], int)
        columns = source, target, in_terms[::2], clock, in_terms[1::2], restart, event, hits
        keep, keeps = _indexed([row.keep for row in rows], ())
        table = cls(states, start, *columns, terms, clocks, restarts, events)
        return replace(table, keep=keep, keeps=keeps) if keep.any() else table

    @classmethod
    def named(cls, names: Sequence[str], start: str, rows: Iterable[Transition[str, Term]]) -> "TransitionTable[Term]":
        states = StateSpace(names)
        numbered = [Transition(states.number(row.source), states.number(row.target), *row[2:]) for row in rows]
        return cls.numbered(states, {states.number(start): 1}, numbered)

    def valued(self, value_of: Callable[[Term], NewTerm]) -> "TransitionTable[NewTerm]":
        """Return the same arrows with a value in place of each term."""

        def valued(term: Term | int) -> NewTerm | int:
            return term if isinstance(term, int) else value_of(term)

        return replace(
            cast("TransitionTable[NewTerm]", self),
            terms=[valued(term) for term in self.terms],
            start={state: valued(probability) for state, probability in self.start.items()},
            initial_states=[
                InitialState(state, valued(probability), event) for state, probability, event in self.initial_states
            ],
            totals={meaning: value_of(total) for meaning, total in self.totals.items()},
            keeps=[tuple((clock, valued(factor)) for clock, factor in keep) for keep in self.keeps],
        )

    def with_fields(
        self,
        start: Mapping[int, Term | int],
        factor: Sequence[int] = (),
        initial_states: Sequence[InitialState[Term]] = (),
        totals: Mapping[str, Term] | None = None,
    ) -> "TransitionTable[Term]":
        """Add what the table of a system has beyond its rows, as a compiled module writes it."""
        factors = np.array(factor) if factor else None
        return replace(self, start=start, factor=factors, initial_states=initial_states, totals=totals or {})

    @property
    def _columns(self) -> dict[str, np.ndarray]:
        return {name: column for name in (*_COLUMNS, "factor", "keep") if (column := getattr(self, name)) is not None}

    def keeping(self, is_kept: np.ndarray) -> "TransitionTable[Term]":
        """Return the table of these arrows alone."""
        return self if is_kept.all() else self._with({name: column[is_kept] for name, column in self._columns.items()})

    def _with(self, columns: Mapping[str, np.ndarray]) -> "TransitionTable[Term]":
        return replace(self, **{name: columns.get(name, getattr(self, name)) for name in self._columns})

    def starting_in(self, initial_states: Sequence[InitialState[Term]]) -> "TransitionTable[Term]":
        return replace(self, start=initial_distribution(initial_states), initial_states=initial_states)

    def split_start(self, subject: Subject) -> tuple[list[InitialState[Term]], list[InitialState[Term]]]:
        """Return the possible initial states in which the subject occurs at time 0, and the other possible ones."""
        inside = self.states.among(subject.states) if subject.includes_start else None
        start = {self.states.number(subject.origin): 1} if subject.origin else self.start
        found: tuple[list[InitialState[Term]], list[InitialState[Term]]] = [], []
        initial_states = () if subject.origin else self.initial_states
        for initial in initial_states or [InitialState(state, probability) for state, probability in start.items()]:
            is_named = _named_occurrences(initial.event, subject) > 0
            if initial.probability != 0:
                found[0 if is_named or (inside is not None and inside[initial.state]) else 1].append(initial)
        return found

    def on_clocks(self, clocks: Iterable[str]) -> np.ndarray:
        """Return which arrows are taken when one of these clocks runs out."""
        chosen = set(clocks)
        return np.array([clock in chosen for clock in self.clocks])[self.clock]

    def about(self, subject: Subject, *, stop: bool) -> "TransitionTable[Term]":
        """Mark the occurrences, and begin at the subject's origin. With `stop`, they lead to a new final state.

        So do those of the subject's `until`.
        """
        hits = self._occurrences(subject)
        start = {self.states.number(subject.origin): 1} if subject.origin else self.start
        if not (stop or subject.until):
            return replace(self, start=start, hits=hits)
        end, is_last = len(self.states), stop & (hits > 0)
        if until := subject.until:
            is_last |= self._occurrences(until) > 0
            ended, others = self.split_start(until._replace(origin=subject.origin))
            start = self.starting_in(others + [initial._replace(state=end) for initial in ended]).start
        target, hits = np.where(is_last, end, self.target), np.minimum(hits, 1) if stop else hits
        return replace(self, states=self.states.with_end(), start=start, target=target, hits=hits)

    def discounted(self, rate: Term) -> "TransitionTable[Term]":
        """Add an arrow of this rate from every state to a new final one. It is still untaken at u with exp(-rate u)."""
        size = len(self.states)
        added = {"source": np.arange(size), "target": np.full(size, size), "weight": np.full(size, len(self.terms))}
        added["factor"], nothing = np.ones(size, np.int8), np.zeros(size, np.int8)
        longer = self._with({name: np.append(old, added.get(name, nothing)) for name, old in self._columns.items()})
        return replace(longer, states=self.states.with_end(), terms=[*self.terms, rate])

    def _occurrences(self, subject: Subject) -> np.ndarray:
        inside = self.states.among(subject.states)
        named = [_named_occurrences(events, subject) for events in self.events]
        outside = self.states.among(subject.sources) if subject.sources else ~inside
        return np.maximum(np.array(named, np.int32)[self.event], inside[self.target] & outside[self.source])

    @cached_property
    def is_hit(self) -> np.ndarray:
        return self.hits > 0

    @cached_property
    def weights(self) -> np.ndarray:
        """Each arrow's weight, where the terms are numbers."""
        weights = np.asarray(self.terms, float)[self.weight]
        return weights if self.factor is None else np.multiply(weights, self.factor, out=weights)

    @cached_property
    def running_clocks(self) -> list[str]:
        """The clocks that have an arrow."""
        return [name for index in np.unique(self.clock[self.clock > 0]) if (name := self.clocks[index])]

    @cached_property
    def transitions(self) -> list[Transition[int, Term]]:
        rows = zip(*(getattr(self, name).tolist() for name in _COLUMNS))
        terms, clocks, restarts, events = self.terms, self.clocks, self.restarts, self.events
        arrows = [
            Transition(i, j, terms[weight], clocks[clock], terms[speed], restarts[restart], events[event], hits)
            for i, j, weight, clock, speed, restart, event, hits in rows
        ]
        if self.keep is not None:
            arrows = [arrow._replace(keep=self.keeps[k]) for k, arrow in zip(self.keep.tolist(), arrows)]
        if self.factor is None:
            return arrows
        return [arrow._replace(weight=k * arrow.weight) for k, arrow in zip(self.factor.tolist(), arrows)]

    @cached_property
    def leaving(self) -> list[list[Transition[int, Term]]]:
        """Each state's arrows, in the order that settles ties."""
        arrows: list[list[Transition[int, Term]]] = [[] for _ in range(len(self.states))]
        for arrow in self.transitions:
            arrows[arrow.source].append(arrow)
        return arrows

    @cached_property
    def speeds(self) -> list[dict[str, Term | int]]:
        """The clocks that run in each state, with their speeds."""
        return [{arrow.clock: arrow.speed for arrow in arrows if arrow.clock} for arrows in self.leaving]

    @cached_property
    def speeds_of(self) -> dict[str, set[Term | int]]:
        """The speeds that each of the running clocks has in some state."""
        return {clock: {own[clock] for own in self.speeds if clock in own} for clock in self.running_clocks}

    def kept(self, arrow: Transition[int, Term]) -> list[str]:
        """Return the clocks that keep their age across an arrow. With none, the process regenerates."""
        after = self.speeds[arrow.target]
        ended = None if arrow.keep and arrow.clock in dict(arrow.keep) else arrow.clock
        return [
            clock
            for clock in self.speeds[arrow.source]
            if clock in after and clock != ended and clock not in arrow.restart
        ]

    @cached_property
    def recurring_clocks(self) -> list[str]:
        """The clocks that can run out and hold their age. They go on firing at their hazard."""
        firings = () if self.keep is None else (arrow for arrow in self.transitions if arrow.speed != 0)
        return sorted({arrow.clock for arrow in firings if arrow.clock and arrow.clock in self.kept(arrow)})

    @cached_property
    def keeps_age(self) -> np.ndarray:
        """Which arrows are no regeneration."""
        if not self.running_clocks:
            return np.zeros(len(self.source), bool)
        return np.array([bool(self.kept(arrow)) for arrow in self.transitions], bool)

    def regeneration_states(self) -> list[int]:
        """Return the first states, and those that an arrow enters with all clocks new, in order of appearance."""
        entered = np.append(list(self.start), self.target[~self.keeps_age])
        return entered[np.sort(np.unique(entered, return_index=True)[1])].tolist()

    @cached_property
    def unequal_ages(self) -> str | None:
        """Where clocks come to differ in age; None if those that run together always start together."""
        for arrow in self.transitions if self.running_clocks else ():
            kept, before, after = self.kept(arrow), self.speeds[arrow.source], self.speeds[arrow.target]
            if kept and len(kept) < len(after):
                new = next(clock for clock in after if clock not in kept)
                holder = _told_apart(kept[0], arrow.clock, new)
                return f"{self._occasion(arrow)}{holder} keeps its age while {_told_apart(new)} starts"
            if changed := [clock for clock in kept if before[clock] != after[clock]]:
                return f"{self._occasion(arrow)}{_told_apart(changed[0], arrow.clock)} changes speed"
            if arrow.clock and arrow.speed == 0:
                source = self.states.written(arrow.source)
                return f"in {source}, " * (len(source) <= _LONGEST_PLACE) + f"{_told_apart(arrow.clock)} stands still"
        return None

    def _occasion(self, arrow: Transition[int, Term]) -> str:
        """Return the words that open a sentence about an arrow. The states of a system are too long for that."""
        move = f"{self.states.written(arrow.source)} -> {self.states.written(arrow.target)}"
        if len(move) <= _LONGEST_PLACE:
            return f"on {move}, "
        if arrow.clock:
            return f"when {_told_apart(arrow.clock)} runs out, "
        return f"on {events[0]}, " if (events := event_names(arrow.event)) else ""


def _told_apart(clock: str, *others: str | None) -> str:
    """Return a clock's name without the number of its copy, as in life#2, but unlike these others of the sentence."""
    name = clock.partition("#")[0]
    is_alike = any(other and other != clock and other.partition("#")[0] == name for other in others)
    return f"another {name}" if is_alike else name
