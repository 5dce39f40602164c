"""What a model states, once its loops are unrolled and its names resolved.

The expressions of a system of parts hold `StateSymbol`s. Conditions and updates hold no other symbol, since their
parameters shape the graph. Rates, probabilities, speeds and the factors of `keep` may hold parameters too.
"""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field
from enum import Enum
from functools import wraps
from typing import TypeAlias, TypeVar, cast

import sympy as sp

from flowgraph.errors import Place
from flowgraph.expressions import Law, StateSymbol, s, substitute, symbols_in
from flowgraph.language.names import joined
from flowgraph.language.scope import Written
from flowgraph.language.source import Source
from flowgraph.language.tables import Table

NestedSymbols: TypeAlias = "sp.Symbol | list[NestedSymbols]"
Derived = TypeVar("Derived")


@dataclass(slots=True)
class Branch:
    """An arrow. It has a `gain`, or a `rate`, or a `clock` with a `probability` and a `speed`."""

    source: str
    target: str
    written: Written | None = None
    gain: sp.Expr | None = None
    rate: sp.Expr | None = None
    clock: str | None = None
    probability: sp.Expr = sp.S.One
    speed: sp.Expr | None = None  # as written; another arrow on the same clock may give it
    restart: tuple[str, ...] = ()
    event: str | None = None
    keep: tuple[tuple[str, sp.Expr], ...] = ()  # clocks that hold their age, each with the factor on it
    label: str | None = None  # what is drawn for it
    bend: float | None = None  # in degrees to the left; for a self-loop, its direction

    @property
    def place(self) -> Place | None:
        return self.written.place if self.written else None


class Trigger(Enum):
    """What sets an arrow off. The value is its word."""

    RATE = "rate"
    AFTER = "after"
    NOW = "now"
    ON = "on"


@dataclass(slots=True)
class PartArrow(Branch):
    """An arrow of a part, or a rule. A rule has no `part`, and "" for its source and target."""

    part: str | None = None
    trigger: Trigger = Trigger.RATE
    follows: tuple[str, ...] = ()  # the events of an `on` arrow
    has_share: bool = False  # `with` is written
    condition: sp.Expr = sp.S.One
    updates: tuple[tuple[str, sp.Expr], ...] = ()  # variables, and their new values in terms of the state before
    needs: str | None = None


@dataclass
class SystemPart:
    name: str
    copies: int
    states: dict[str, str | None]  # with their labels
    start: str
    place: Place
    arrows: list[PartArrow] = field(default_factory=list)
    block: str | None = None  # whose body it has

    def count(self, state: str) -> StateSymbol:
        """Return the symbol for the number of its copies in a state."""
        return count_symbol(self.name, state)


@dataclass
class StateVariable:
    name: str
    start: int
    place: Place
    bounds: tuple[int, int] | None = None  # the least and the greatest value that it may take

    @property
    def symbol(self) -> StateSymbol:
        return StateSymbol(self.name)


@dataclass
class Resource:
    name: str
    units: int
    by_priority: bool
    place: Place

    @property
    def busy(self) -> StateSymbol:
        """The symbol for the number of its units in use."""
        return count_symbol(self.name, "busy")


@dataclass(eq=False)
class PartSystem:
    """All that it holds is in written order."""

    parts: dict[str, SystemPart] = field(default_factory=dict)
    variables: dict[str, StateVariable] = field(default_factory=dict)
    resources: dict[str, Resource] = field(default_factory=dict)
    arrows: list[PartArrow] = field(default_factory=list)  # those of all parts, and the rules
    groups: dict[str, sp.Expr] = field(default_factory=dict)  # their conditions

    @property
    def rules(self) -> list[PartArrow]:
        return [arrow for arrow in self.arrows if arrow.part is None]

    @property
    def events(self) -> list[str]:
        return list(dict.fromkeys(arrow.event for arrow in self.arrows if arrow.event))

    def state_symbols(self) -> Iterator[StateSymbol]:
        """Yield every symbol that an expression in the state may hold."""
        yield from (part.count(state) for part in self.parts.values() for state in part.states)
        yield from (variable.symbol for variable in self.variables.values())
        yield from (resource.busy for resource in self.resources.values())


def count_symbol(owner: str, state: str) -> StateSymbol:
    return StateSymbol(joined(owner, state))


@dataclass
class BlockUse:
    """A `use` of a block. It lists the states or the parts of its own lines, and not those of blocks within."""

    name: str
    block: str
    within: str | None  # the use in whose block it stands
    place: Place
    states: list[str] = field(default_factory=list)
    parts: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Position:
    """Where a state is drawn. `origin` is "" in the figure itself, or else tells a block or a part that may move."""

    x: float
    y: float
    origin: str
    place: Place


@dataclass
class Output:
    """A named result. `expression` is None where an argument is used as an index, and so needs a number."""

    name: str
    arguments: tuple[sp.Symbol, ...]
    expression: sp.Expr | None
    place: Place | None = None

    @property
    def heading(self) -> str:
        return f"{self.name}({', '.join(a.name for a in self.arguments)})" if self.arguments else self.name


@dataclass
class Requirement:
    """A `require`: its sides, and the sign between each two. `text` also tells its turn of a loop from the others."""

    text: str
    sides: list[sp.Expr]
    side_texts: list[str]
    signs: list[str]
    reason: str
    place: Place


@dataclass(eq=False)
class Declarations:
    """A whole model."""

    file: str = "<model>"
    title: str | None = None
    parameters: dict[sp.Symbol, str] = field(default_factory=dict)  # with their descriptions; free symbols too
    values: dict[sp.Symbol, sp.Expr] = field(default_factory=dict)  # defaults and settings; may use other parameters
    uncertain: dict[sp.Symbol, Law] = field(default_factory=dict)  # their `values` are these laws' means
    lists: dict[str, list[NestedSymbols]] = field(default_factory=dict)  # of each list parameter, nested as written
    shaping: set[sp.Symbol] = field(default_factory=set)  # parameters whose values are built into the graph
    laws: dict[str, Law] = field(default_factory=dict)
    states: dict[str, str | None] = field(default_factory=dict)  # with their labels
    start: str | None = None
    groups: dict[str, tuple[str, ...]] = field(default_factory=dict)
    branches: list[Branch] = field(default_factory=list)
    system: PartSystem | None = None  # a model with one has no states, groups or branches of its own
    outputs: dict[str, Output] = field(default_factory=dict)
    requirements: list[Requirement] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    uses: dict[str, BlockUse] = field(default_factory=dict)  # each after the one that it stands in
    mentions: dict[str, Written] = field(default_factory=dict)  # where each state is declared, or else first named
    positions: dict[str, Position] = field(default_factory=dict)  # by state; in a system, as in "pump.failed"
    imports: list[Source] = field(default_factory=list)  # of the standard blocks, only those that are used
    tables: dict[str, Table] = field(default_factory=dict)
    files: list[str] = field(default_factory=list)  # the paths of its imports and tables
    places: dict[str, Place] = field(default_factory=dict)  # of distributions
    warnings: list[str] = field(default_factory=list)  # for `check` alone
    slips: list[str] = field(default_factory=list)  # warnings of what is unlikely to be meant, for every command
    derived: dict[Callable, object] = field(default_factory=dict, init=False, repr=False)  # see `once_per_model`

    @property
    def arrows(self) -> Sequence[Branch]:
        """The arrows as they are written: the branches, or those of the parts and the rules."""
        return self.system.arrows if self.system else self.branches

    @property
    def has_clocks(self) -> bool:
        return self.system is not None or any(branch.gain is None for branch in self.branches)

    def in_terms_of_s(self, gain: sp.Expr) -> sp.Expr:
        """Return the gain with each parameter spelled out whose value depends on s, such as G = 1/(s + 1)."""
        if gain.is_Number or not self.values or (gain.is_Symbol and self.values.get(gain, sp.S.One).is_Number):
            return gain
        return spell_out(gain, {s}, self.values.get)

    def valued(self, expr: sp.Basic, keep: frozenset[sp.Symbol] = frozenset()) -> sp.Expr:
        """Return the expression with the values of its parameters put in, but for those to keep."""
        while known := {symbol: self.values[symbol] for symbol in symbols_in(expr) - keep if symbol in self.values}:
            expr = substitute(expr, known)
        return expr


def spell_out(expr: sp.Expr, varied: Collection[sp.Symbol], default: Callable[[sp.Symbol], sp.Expr | None]) -> sp.Expr:
    """Return the expression with each parameter spelled out whose default uses a varied one."""
    values = {x: default(x) for x in symbols_in(expr) if x not in varied}
    formulas = {x: value for x, value in values.items() if value is not None and not value.is_number}
    spelled = {x: spell_out(value, varied, default) for x, value in formulas.items()}
    return substitute(expr, {x: value for x, value in spelled.items() if not symbols_in(value).isdisjoint(varied)})


def once_per_model(derive: Callable[[Declarations], Derived]) -> Callable[[Declarations], Derived]:
    """Keep what a function derives from a model, such as its table, in that model and for as long as it lives."""

    @wraps(derive)
    def kept(model: Declarations) -> Derived:
        if kept not in model.derived:
            model.derived[kept] = derive(model)
        return cast(Derived, model.derived[kept])

    return kept
