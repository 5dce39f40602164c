"""The reachable states of a system, found breadth first, a batch of states at a time, and its transition table."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import overload

import numpy as np
import sympy as sp

from flowgraph.errors import FlowgraphError, SolveError, SolveLimitError
from flowgraph.expressions import Law, state_symbols, to_text
from flowgraph.language.declarations import Declarations, PartArrow, PartSystem, SystemPart, Trigger, once_per_model
from flowgraph.numeric.arithmetic.approx import LARGEST_EXACT_INTEGER
from flowgraph.numeric.engines.states import StateSpace
from flowgraph.numeric.engines.transitions import Events, InitialState, TransitionTable, initial_distribution
from flowgraph.progress import progress
from flowgraph.systems.copy_lists import AgeFactor, CopyLists
from flowgraph.systems.growth import GrowthWatch
from flowgraph.systems.index import StateIndex
from flowgraph.systems.instants import Instants
from flowgraph.systems.layout import SystemLayout
from flowgraph.systems.limits import MOST_CELLS, STATED, ExplorationLimits, TooLarge
from flowgraph.systems.moves import InstantBranches
from flowgraph.systems.tabulation import (
    Catalogue,
    Item,
    TooManyOutcomes,
    group_rows,
    magnitude,
    smallest_type,
    tabulate,
)
from flowgraph.systems.weights import ArrowWeights

_COLUMNS = ("source", "target", "factor", "term", "cause", "events", "started")
_BATCH_CELLS = 2**21  # numbers in the successors of a batch; more would leave the processor's cache and gain nothing
_FIRST_GROWTH_CHECK = 24  # batches; each later check waits twice as long
_READ_AT_ONCE = 2**16  # states
_SAMPLED_PATHS, _SAMPLED_MOVES = 4, 30  # enough for several parts to fail and come back, in a few tenths of a second


class TooLargeToExplore(SolveLimitError):
    found = 0  # states, by the time that a limit was passed


class StateNames(Sequence[str]):
    """The states' names, made on demand. States with the same counts and variables add what tells them apart."""

    def __init__(self, layout: SystemLayout, copy_lists: CopyLists, index: StateIndex) -> None:
        self._layout, self._copy_lists, self._index = layout, copy_lists, index

    def __len__(self) -> int:
        return len(self._index)

    @overload
    def __getitem__(self, number: int) -> str: ...
    @overload
    def __getitem__(self, number: slice) -> list[str]: ...
    def __getitem__(self, number: int | slice) -> str | list[str]:
        if isinstance(number, slice):
            return [self[k] for k in range(len(self))[number]]
        state = self._index.states([number])[:, 0]
        details = [
            word
            for column, is_ambiguous in self._is_ambiguous.items()
            if is_ambiguous[number]
            for word in self._copy_lists.describe(int(state[column]))
        ]
        return self._layout.name(state) + (f" ({'; '.join(details)})" if details else "")

    @cached_property
    def _is_ambiguous(self) -> dict[int, np.ndarray]:
        """For each column of copy lists, the states whose counts and variables also occur with another list there."""
        if not self._layout.list_columns:
            return {}
        states = self._index.states(slice(None))
        _, kinds = group_rows(np.zeros(len(self), int), *states[: self._layout.visible])
        pairs = {column: group_rows(kinds, states[column])[0] for column in self._layout.list_columns}
        return {column: (np.bincount(kinds[examples]) > 1)[kinds] for column, examples in pairs.items()}


@dataclass(frozen=True, eq=False)
class ExploredSystem:
    table: TransitionTable[sp.Expr]
    laws: dict[str, Law]  # of the table's clocks
    never_taken: list[PartArrow]
    _layout: SystemLayout
    _index: StateIndex

    def holds(self, condition: sp.Expr) -> np.ndarray:
        """Return in which states a condition holds."""
        return self.values(condition) != 0

    def values(self, expr: sp.Expr) -> np.ndarray:
        """Return an expression in the state, with no parameter in it, as a float for each state."""
        starts = range(0, len(self._index), _READ_AT_ONCE)
        function = self._layout.functions.real(expr)
        values = np.concatenate([function(self._index.states(slice(k, k + _READ_AT_ONCE))) for k in starts])
        for state in np.flatnonzero(~np.isfinite(values))[:1]:
            hint = "it may divide by zero there; choose with: A if CONDITION else B"
            raise SolveError(f"{to_text(expr)} has no real value in state {self.table.states.name(state)}", hint=hint)
        return values

    def conditions(self, most: int) -> dict[str, str]:
        """Return the first distinct counts and variables among the states, by name, each as a condition."""
        states = self._index.states(slice(None))
        firsts = np.sort(np.unique(states[: self._layout.visible], axis=1, return_index=True)[1])[:most]
        return {self._layout.name(states[:, k]): self._layout.condition(states[:, k]) for k in firsts.tolist()}

    def exact_values(self, expr: sp.Expr) -> list[sp.Expr]:
        """Return an expression in the state as an exact number for each state."""
        values, kinds = self._layout.functions.by_values(expr)(self._index.states(slice(None)))
        return [values[kind] for kind in kinds.tolist()]


@once_per_model
def _attempts(model: Declarations) -> dict[ExplorationLimits, ExploredSystem | FlowgraphError]:
    return {}


def whole_system(model: Declarations, limits: ExplorationLimits = STATED) -> ExploredSystem:
    """Return the states and arrows of a model of parts. Unless they are known already, they must be within the limits.

    The model keeps a refusal too, since that took as long to find.
    """
    attempts = _attempts(model)
    if known := next((found for found in attempts.values() if isinstance(found, ExploredSystem)), None):
        return known
    if limits not in attempts:
        try:
            attempts[limits] = explore(model, limits)
        except FlowgraphError as error:
            attempts[limits] = error.with_traceback(None)
    if isinstance(found := attempts[limits], FlowgraphError):
        raise copy(found)  # callers add their own places and hints
    return found


def sample_of(model: Declarations, avoided: sp.Expr | None) -> Declarations:
    """Return a model whose table holds a few long paths through the states in which a condition does not hold."""
    sample, search = replace(model), _Sampling(SystemLayout(model.system or PartSystem(), model.laws), model, avoided)
    _attempts(sample)[STATED] = search.run()
    return sample


def explore(model: Declarations, limits: ExplorationLimits = STATED) -> ExploredSystem:
    """Return the states and arrows of a model of parts. The arrows' weights are checked at the model's own values.

    >>> from flowgraph.language import declare
    >>> table = explore(declare("part pump times 2 { up -> down rate lambda; down -> up rate mu }")).table
    >>> list(table.states), [arrow.weight for arrow in table.leaving[0]]
    (['pump.up=2', 'pump.up=1, pump.down=1', 'pump.down=2'], [2*lambda])
    """
    return _BreadthFirst(SystemLayout(model.system or PartSystem(), model.laws), model.valued, limits).run()


def _fewest_states(system: PartSystem) -> int:
    """Return a lower bound on the number of states, from the parts whose copies can always leave their start.

    Any number of each such part's copies can have left, if nothing but a timed arrow moves them to or from there.
    """

    def leaves_freely(part: SystemPart) -> bool:
        near = [arrow for arrow in part.arrows if part.start in (arrow.source, arrow.target)]
        is_timed = all(arrow.trigger in (Trigger.RATE, Trigger.AFTER) for arrow in near)
        return is_timed and any(arrow.target != part.start and _is_unconditional(arrow) for arrow in near)

    return prod(part.copies + 1 for part in system.parts.values() if leaves_freely(part))


def _is_unconditional(arrow: PartArrow) -> bool:
    terms = [term for term in (arrow.rate, arrow.probability, arrow.speed, arrow.condition) if term is not None]
    return not arrow.needs and all(term != 0 and not state_symbols(term) for term in terms)


class _BreadthFirst:
    def __init__(self, layout: SystemLayout, valued: Callable[[sp.Expr], sp.Expr], limits: ExplorationLimits) -> None:
        self._layout, self._limits = layout, limits
        self._weights = ArrowWeights(layout, valued)
        self._terms = self._weights.terms
        self._copy_lists = CopyLists(layout, limits.cohorts)
        self._instants = Instants(layout, self._weights, self._copy_lists)
        self._index = StateIndex(layout.width)
        self._columns = {name: [np.zeros(0, np.int8)] for name in _COLUMNS}  # each in batches
        self._parents: list[np.ndarray] = []
        self._arrows = 0
        self._growing: list[str] = []
        self._fewest = _fewest_states(layout.system)

    def run(self) -> ExploredSystem:
        try:
            initial = self._instants.initial()
            first_states, new = self._index.add(initial.state)
            self._parents.append(np.full(len(new), -1, np.int32))
            self._search(GrowthWatch(self._layout, self._instants, self._terms, initial.state[:, 0]))
        except TooManyOutcomes:
            raise self._refusal("one instant can end in too many ways") from None
        except TooLarge as error:
            raise self._refusal(str(error)) from None
        self._index.close()
        causes = self._instants.causes.items
        laws = {cause.clock.name_in_table(cause.slot): cause.clock.law for cause in causes if cause.clock}
        never_taken = [arrow.written for arrow in self._layout.arrows if arrow not in self._instants.mover.taken]
        return ExploredSystem(self._table(initial, first_states), laws, never_taken, self._layout, self._index)

    def _refusal(self, reason: str) -> "TooLargeToExplore":
        growing = f"; {', '.join(self._growing)} may lack a bound" if self._growing else ""
        hint = f"simulate runs the parts directly, with no list of states{growing}"
        refusal = TooLargeToExplore(f"the system is too large to explore, since {reason}", hint=hint)
        refusal.found = max(len(self._index), self._fewest)
        return refusal

    def _search(self, growth: GrowthWatch) -> None:
        index, done, batches, next_check = self._index, 0, 0, _FIRST_GROWTH_CHECK
        arrows = sum(len(activity.arrows) for activity in self._instants.timed)
        largest = max(1, _BATCH_CELLS // max(1, self._layout.width * arrows))
        size = 1  # it starts small and adapts, since one state may have any number of successors
        with progress("states explored", len(index)) as report:
            while done < len(index):
                states = index.states(slice(done, done + size))
                try:
                    branches, started = self._instants.leaving(states)
                except TooManyOutcomes:
                    if (size := states.shape[1] // 4) == 0:
                        raise
                    continue
                self._record(np.arange(done, done + states.shape[1]), branches, started)
                done, batches = done + states.shape[1], batches + 1
                fitting = _BATCH_CELLS * states.shape[1] // max(1, branches.state.size)
                size = max(1, min(largest, fitting, 4 * size))
                reason = self._limit_passed()
                if self._layout.variables and done < len(index) and (reason or batches == next_check):
                    newest, next_check = slice(max(done, len(index) - _READ_AT_ONCE), len(index)), 2 * batches
                    self._growing = list(growth.growing(index.states(newest)))
                    self._parents = [np.concatenate(self._parents)]
                    growth.check(index, newest, self._parents[0])
                if reason:
                    raise TooLarge(reason)
                report(done, len(index))

    def _limit_passed(self) -> str | None:
        states, limits = len(self._index), self._limits
        if max(states, self._fewest) > limits.states:
            return f"it has more than {limits.states:,} states"
        if max(states, self._fewest) > limits.clocked_states and len(self._instants.causes) > 1:
            return f"it has more than {limits.clocked_states:,} states, and clocks that are not exponential"
        if self._arrows > limits.arrows:
            return f"it has more than {limits.arrows:,} arrows"
        if self._arrows * self._layout.width > limits.cells or states * self._index.words > MOST_CELLS:
            return f"it has more than {states - 1:,} states, each of {self._layout.width:,} numbers"
        if len(self._terms) > limits.terms:
            return f"its rates and probabilities take more than {limits.terms:,} different forms"
        return None

    def _record(self, sources: np.ndarray, branches: InstantBranches, started: np.ndarray) -> None:
        if not len(branches):
            return
        source = sources[branches.origin].astype(np.int32)
        target, new = self._index.add(branches.state)
        self._parents.append(source[new])
        self._arrows += len(branches)
        if magnitude(branches.factor) > LARGEST_EXACT_INTEGER:  # a larger factor goes into the term
            large = tabulate(lambda factor: self._terms.term(sp.Integer(factor)), branches.factor)
            branches.term, branches.factor = self._terms.add(branches.term, large), np.ones(len(branches), int)
        numbers = branches.factor, branches.term, branches.cause, branches.events, started
        narrowed = [column.astype(smallest_type(int(column.max()))) for column in numbers]
        for name, column in zip(_COLUMNS, (source, target, *narrowed)):
            self._columns[name].append(column)

    def _arrow_columns(self) -> list[np.ndarray]:
        """Return the columns of all arrows, and free the batches that they are joined from."""
        columns = [np.concatenate(self._columns.pop(name)) for name in _COLUMNS]
        causes = self._instants.causes.items
        if len(causes) > 1:  # the order of a state's arrows settles ties between its clocks
            ranks = np.array([(cause.slot, cause.order) for cause in causes])[columns[_COLUMNS.index("cause")]]
            order = np.lexsort((*ranks.T, columns[0]))
            columns = [column[order] for column in columns]
        return columns

    def _table(self, initial: InstantBranches, first_states: np.ndarray) -> TransitionTable[sp.Expr]:
        source, target, factor, term, cause, events, started = self._arrow_columns()
        causes, formula, names = self._instants.causes, self._terms.formula, self._instants.mover.events.names
        ways = zip(*(column.tolist() for column in (first_states, initial.factor, initial.term, initial.events)))
        at_start = [InitialState(state, times * formula(own), names(bag)) for state, times, own, bag in ways]
        terms: Catalogue[sp.Expr | int] = Catalogue(1)
        clocks: Catalogue[str | None] = Catalogue(None)
        event_names: Catalogue[Events] = Catalogue(None)
        restarts: Catalogue[tuple[str, ...]] = Catalogue(())
        keeps: Catalogue[tuple[tuple[str, sp.Expr | int], ...]] = Catalogue(())
        # Every start of a clock is among the restarts, so one that may wait counts as kept by all other arrows.
        kept = {own.clock.name_in_table(own.slot): 1 for own in causes.items if own.clock and own.clock.is_kept}

        def members(bag: int, kind: type[Item]) -> tuple[Item, ...]:
            return tuple(x for x, _ in self._copy_lists.restarts.members(bag) if isinstance(x, kind))

        return TransitionTable(
            StateSpace(StateNames(self._layout, self._copy_lists, self._index)),
            initial_distribution(at_start),
            source.astype(np.int32, copy=False),
            target.astype(np.int32, copy=False),
            weight=_recode(term, terms, formula),
            clock=_recode(cause, clocks, lambda cause: causes[cause].name_in_table),
            speed=_recode(cause, terms, lambda cause: formula(causes[cause].speed)),
            restart=_recode(started, restarts, lambda bag: members(bag, str)),
            keep=_recode(started, keeps, lambda bag: (*kept.items(), *members(bag, AgeFactor))) if kept else None,
            keeps=keeps.items,
            event=_recode(events, event_names, names),
            hits=np.zeros(len(source), np.int8),
            terms=terms.items,
            clocks=clocks.items,
            restarts=restarts.items,
            events=event_names.items,
            factor=factor if (factor != 1).any() else None,
            initial_states=at_start if any(own.event for own in at_start) else (),
            totals={meaning: total for total, meaning in self._weights.totals.items()},
        )


def _recode(column: np.ndarray, catalogue: Catalogue[Item], item_of: Callable[[int], Item]) -> np.ndarray:
    """Return the catalogue's numbers for the items that a column stands for. No other item is entered there."""
    is_used = np.zeros(int(column.max(initial=0)) + 1, bool)
    is_used[column] = True
    codes = [catalogue.number(item_of(value)) if used else 0 for value, used in enumerate(is_used.tolist())]
    return np.array(codes, smallest_type(max(codes)))[column]


class _Sampling(_BreadthFirst):
    """A beam search: of the states that each round finds, only a few random ones get their arrows."""

    def __init__(self, layout: SystemLayout, model: Declarations, avoided: sp.Expr | None) -> None:
        super().__init__(layout, model.valued, STATED)
        self._is_avoided = layout.functions.real(sp.S.Zero if avoided is None else avoided)

    def _search(self, growth: GrowthWatch) -> None:
        random, chosen = np.random.default_rng(0), np.zeros(1, int)
        for _ in range(_SAMPLED_MOVES):
            known = len(self._index)
            self._record(chosen, *self._instants.leaving(self._index.states(chosen.tolist())))
            if reason := self._limit_passed():
                raise TooLarge(reason)
            is_allowed = self._is_avoided(self._index.states(slice(known, None))) == 0
            if not len(chosen := random.permutation(known + np.flatnonzero(is_allowed))[:_SAMPLED_PATHS]):
                return
