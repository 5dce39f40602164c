"""How a system's state is laid out as a column of whole numbers, and which arrows act together.

A state holds the number of copies in each local state, then the variables, and then the number of each copy list. Such
a list (`copy_lists.py`) has the copies that a count does not describe: those that queue, or whose clock has an age.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import combinations
from operator import itemgetter
from typing import TYPE_CHECKING

import networkx as nx
import numpy as np
import sympy as sp

from flowgraph.expressions import Law, StateSymbol
from flowgraph.language.declarations import PartArrow, PartSystem, Resource, SystemPart, Trigger
from flowgraph.systems.state_functions import OnStates, StateFunctions

if TYPE_CHECKING:
    from scipy.stats._distn_infrastructure import rv_continuous_frozen

# A heuristic: up to this many copies of a long Erlang clock make fewer states with a clock each than by phase.
_FEW_COPIES, _MANY_PHASES = 3, 20


@dataclass(eq=False)
class PartClock:
    """The clock of one `dist` in one part, of which each copy has its own.

    With `phases`, it is that many exponential times of `rate` in a row, and copies are counted by phase.
    """

    number: int
    name: str
    law: Law
    phases: int | None = None
    rate: sp.Expr = sp.S.One
    is_kept: bool = False  # by some arrow, so it may wait at its age where it does not run

    @property
    def has_age(self) -> bool:
        return self.phases != 1

    def name_in_table(self, slot: int) -> str:
        return f"{self.name}#{slot + 1}" if slot else self.name


@dataclass(eq=False)
class LocalState:
    """A state of one part. The rules have one too, with a single copy that never leaves it."""

    number: int
    name: str
    rank: int  # of its part, in written order
    copies: int  # of its part
    column: int | None  # of its count
    needs: frozenset[str] = frozenset()
    list_column: int | None = None  # where the number of the list with its copies stands, if they are listed
    has_seniority: bool = False  # whether it matters which copy came first


@dataclass(eq=False)
class LocalArrow:
    """An arrow, with its conditions and updates ready for arrays."""

    order: int
    written: PartArrow
    source: LocalState
    target: LocalState
    clock: PartClock | None
    holds: OnStates | None  # None if it has no condition
    updates: list[tuple[str, int, OnStates]]  # each variable's name, column and new value


@dataclass(eq=False)
class Activity:
    """The arrows from one local state that share a cause, as the cases of an activity in a stochastic activity network.

    It applies to the copies that hold `held` of the `needed` resources, and is enabled where some arrow exists.
    """

    cause: str  # as written, such as "after life"
    needed: frozenset[str]
    held: frozenset[str]
    arrows: list[LocalArrow] = field(default_factory=list)

    @property
    def local(self) -> LocalState:
        return self.arrows[0].source

    @property
    def clock(self) -> PartClock | None:
        return self.arrows[0].clock

    @property
    def trigger(self) -> Trigger:
        return self.arrows[0].written.trigger

    def suits(self, held: tuple[str, ...]) -> bool:
        return self.needed.intersection(held) == self.held


class SystemLayout:
    def __init__(self, system: PartSystem, laws: Mapping[str, Law]) -> None:
        self.system = system
        self._parts = [part for part in system.parts.values() if part.copies]
        arrows = [arrow for arrow in system.arrows if arrow.part is None or system.parts[arrow.part].copies]
        self._local_state_of = self._make_local_states(arrows)
        self.local_states = list(self._local_state_of.values())
        first_variable = len(self.local_states) - 1
        self.variables = {name: first_variable + k for k, name in enumerate(system.variables)}
        self.visible = first_variable + len(self.variables)  # the columns that expressions can read
        self._clock_of = self._make_clocks(arrows, laws)
        self.clocks = list(self._clock_of.values())
        self.list_columns = self._assign_list_columns(arrows)
        self.width = self.visible + len(self.list_columns)
        self.functions = StateFunctions(self._readers())
        self.arrows = [self._prepare(order, arrow) for order, arrow in enumerate(arrows)]
        self.activities = list(self._activities())

    def initial_states(self) -> list[LocalState]:
        """Return the local state at which each part starts, and that of the rules."""
        return [*(self._local_state_of[part.name, part.start] for part in self._parts), self.local_states[-1]]

    def name(self, state: np.ndarray) -> str:
        """Return text such as "pump.running=2, valve.shut, stock=1", which leaves out the counts of 0."""
        values = state.tolist()
        counts = [(local, values[local.number]) for local in self.local_states[:-1]]
        words = [local.name + (f"={count}" if local.copies > 1 else "") for local, count in counts if count]
        return ", ".join([*words, *(f"{name}={values[column]}" for name, column in self.variables.items())]) or "start"

    def condition(self, state: np.ndarray) -> str:
        """Return the same as a condition, such as "pump.running == 2 and valve.shut == 1 and stock == 1"."""
        values = state.tolist()
        counts = [(local.name, count) for local in self.local_states[:-1] if (count := values[local.number])]
        counts += [(name, values[column]) for name, column in self.variables.items()]
        return " and ".join(f"{name} == {value}" for name, value in counts) or "1 == 1"

    def _make_local_states(self, arrows: list[PartArrow]) -> dict[tuple[str | None, str], LocalState]:
        local_states: dict[tuple[str | None, str], LocalState] = {}
        for rank, part in enumerate(self._parts):
            for state in part.states:
                local_states[part.name, state] = LocalState(
                    len(local_states), part.count(state).name, rank, part.copies, len(local_states)
                )
        local_states[None, ""] = LocalState(len(local_states), "rules", len(self._parts), 1, None)
        for arrow in arrows:
            local_states[arrow.part, arrow.source].needs |= {arrow.needs} if arrow.needs else set()
        return local_states

    def _make_clocks(
        self, arrows: list[PartArrow], laws: Mapping[str, Law]
    ) -> dict[tuple[str | None, str | None], PartClock]:
        users: dict[str, dict[str | None, list[PartArrow]]] = defaultdict(lambda: defaultdict(list))
        for arrow in arrows:
            if arrow.clock:
                users[arrow.clock][arrow.part].append(arrow)
        clocks: dict[tuple[str | None, str | None], PartClock] = {}
        for law, by_part in users.items():
            for part, own in by_part.items():
                name = f"{part}.{law}" if part and len(by_part) > 1 else law
                most = self._most_running(self.system.parts[part], own) if part else 1
                keeping = [arrow for arrow in arrows if arrow.part == part and law in dict(arrow.keep)]
                # Phases tell the life that is left, but not the age, which a firing or a factor needs.
                needs_age = any(arrow.clock == law or dict(arrow.keep)[law] != 1 for arrow in keeping)
                phases, rate = _counted_phases(laws[law], 1 if needs_age else most)
                clocks[part, law] = PartClock(len(clocks), name, laws[law], phases, rate, bool(keeping) and phases != 1)
        return clocks

    def _most_running(self, part: SystemPart, arrows: list[PartArrow]) -> int:
        """Return a bound on the number of copies that can run the clock of these arrows at once."""
        needed = {arrow.needs for arrow in arrows}
        return min(part.copies, sum(self.system.resources[name].units if name else part.copies for name in needed))

    def _assign_list_columns(self, arrows: list[PartArrow]) -> list[int]:
        """Give one copy list to each set of parts that resources join, and return the lists' columns."""
        aging = {(a.part, a.source) for a in arrows if a.clock and self._clock_of[a.part, a.clock].has_age}
        keeping = {part for (part, _), clock in self._clock_of.items() if clock.is_kept}
        aging |= {(part, state) for part, state in self._local_state_of if part in keeping}
        listed = [local for key, local in self._local_state_of.items() if local.needs or key in aging]
        joined = nx.utils.UnionFind()
        for local in listed:
            joined.union(local.rank, *local.needs)
        columns: dict[int | str, int] = {}
        for local in listed:
            local.list_column = columns.setdefault(joined[local.rank], self.visible + len(columns))
        for arrow in (arrow for arrow in arrows if arrow.trigger is Trigger.NOW):
            local = self._local_state_of[arrow.part, arrow.source]
            local.has_seniority = local.list_column is not None and local.copies > 1
        return list(columns.values())

    def _readers(self) -> dict[StateSymbol, OnStates]:
        readers: dict[StateSymbol, OnStates] = dict.fromkeys(self.system.state_symbols(), _nothing)
        readers |= {StateSymbol(local.name): itemgetter(local.number) for local in self.local_states[:-1]}
        readers |= {x.symbol: itemgetter(self.variables[name]) for name, x in self.system.variables.items()}
        return readers | {resource.busy: self._busy(resource) for resource in self.system.resources.values()}

    def _busy(self, resource: Resource) -> OnStates:
        """Return the reader of the units in use. The counts tell this, since no unit is idle while a copy waits."""
        asking = [local.number for local in self.local_states if resource.name in local.needs]
        return lambda states: np.minimum(states[asking].sum(axis=0), resource.units)

    def _prepare(self, order: int, arrow: PartArrow) -> LocalArrow:
        return LocalArrow(
            order,
            arrow,
            self._local_state_of[arrow.part, arrow.source],
            self._local_state_of[arrow.part, arrow.target],
            self._clock_of.get((arrow.part, arrow.clock)),
            None if arrow.condition == 1 else self.functions.holds(arrow.condition),
            [(name, self.variables[name], self.functions.whole(value)) for name, value in arrow.updates],
        )

    def _activities(self) -> Iterator[Activity]:
        sharing: dict[tuple[LocalState, str, int | None], list[LocalArrow]] = defaultdict(list)
        for arrow in self.arrows:
            written = arrow.written
            is_alone = written.trigger is Trigger.RATE or (written.trigger is Trigger.NOW and not written.has_share)
            for subject in written.follows or [written.clock or ""]:
                cause = f"{written.trigger.value} {subject}".strip()
                sharing[arrow.source, cause, arrow.order if is_alone else None].append(arrow)
        for (_, cause, _), arrows in sharing.items():
            needed = sorted({arrow.written.needs for arrow in arrows if arrow.written.needs})
            for held in (held for size in range(len(needed) + 1) for held in combinations(needed, size)):
                if usable := [arrow for arrow in arrows if arrow.written.needs in (None, *held)]:
                    yield Activity(cause, frozenset(needed), frozenset(held), usable)


def _nothing(states: np.ndarray) -> np.ndarray:
    return np.zeros(states.shape[1], np.int64)


def _is_scipys_exponential(frozen: "rv_continuous_frozen") -> bool:
    from scipy import stats

    return type(frozen.dist) is type(stats.expon) and frozen.support()[0] == 0 and 0 < frozen.mean() < np.inf


def _counted_phases(law: Law, most_running: int) -> tuple[int | None, sp.Expr]:
    """Return the number of phases and their rate, for a law that is to be followed phase by phase."""
    if law.never_ends:
        return 1, sp.S.Zero
    if law.is_from_scipy and _is_scipys_exponential(frozen := law.parameters[0].content):
        return 1, 1 / sp.Rational(repr(float(frozen.mean())))
    match law.phases():
        case [(_, 1, rate)]:
            return 1, rate
        case [(_, phases, rate)] if most_running > (_FEW_COPIES if phases > _MANY_PHASES else 1):
            return phases, rate
    return None, sp.S.One
