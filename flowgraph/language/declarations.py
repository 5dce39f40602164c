"""What a model states, once its loops are unrolled and its names resolved."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import wraps
from typing import TypeAlias, TypeVar, cast

import sympy as sp

from flowgraph.errors import Place
from flowgraph.expressions import Law, s, substitute, symbols_in
from flowgraph.language.branch import Branch
from flowgraph.language.system import PartSystem

NestedSymbols: TypeAlias = "sp.Symbol | list[NestedSymbols]"
Derived = TypeVar("Derived")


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


@dataclass(eq=False)
class Declarations:
    """A whole model."""

    file: str = "<model>"
    title: str | None = None
    parameters: dict[sp.Symbol, str] = field(default_factory=dict)  # with their descriptions; free symbols too
    values: dict[sp.Symbol, sp.Expr] = field(default_factory=dict)  # defaults and settings; may use other parameters
    lists: dict[str, list[NestedSymbols]] = field(default_factory=dict)  # of each list parameter, nested as written
    shaping: set[sp.Symbol] = field(default_factory=set)  # parameters whose values are built into the graph
    laws: dict[str, Law] = field(default_factory=dict)
    states: dict[str, str | None] = field(default_factory=dict)  # with their labels
    start: str | None = None
    groups: dict[str, tuple[str, ...]] = field(default_factory=dict)
    branches: list[Branch] = field(default_factory=list)
    system: PartSystem | None = None  # a model with one has no states, groups or branches of its own
    outputs: dict[str, Output] = field(default_factory=dict)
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
        """Spell out each parameter whose value depends on s, such as G = 1/(s + 1), since it is no constant."""
        if gain.is_Number or not self.values or (gain.is_Symbol and self.values.get(gain, sp.S.One).is_Number):
            return gain
        formulas = {x: self.values[x] for x in symbols_in(gain) if x in self.values and not self.values[x].is_Number}
        spelled = {x: self.in_terms_of_s(value) for x, value in formulas.items() if x != s}
        return substitute(gain, {x: value for x, value in spelled.items() if s in symbols_in(value)})

    def valued(self, expr: sp.Basic, keep: frozenset[sp.Symbol] = frozenset()) -> sp.Expr:
        """Put in the values of all parameters that have one."""
        while known := {symbol: self.values[symbol] for symbol in symbols_in(expr) - keep if symbol in self.values}:
            expr = substitute(expr, known)
        return expr


def once_per_model(derive: Callable[[Declarations], Derived]) -> Callable[[Declarations], Derived]:
    """Keep what a function derives from a model, such as its table, in that model and for as long as it lives."""

    @wraps(derive)
    def kept(model: Declarations) -> Derived:
        if derive not in model.derived:
            model.derived[derive] = derive(model)
        return cast(Derived, model.derived[derive])

    return kept
