"""The names that a model defines, and their values."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TypeAlias

import sympy as sp

from flowgraph.errors import LimitError, Place
from flowgraph.expressions import Law
from flowgraph.expressions.names import list_of
from flowgraph.language.declarations import Declarations
from flowgraph.language.scope import FaultLog, Scope, Turn, Written, declared_twice, refuse_constant
from flowgraph.language.states import States, SystemNames
from flowgraph.language.syntax import CallExpr, Expr, RefExpr
from flowgraph.language.tables import TableData

MAX_EXPANSION = 1_000_000

_KINDS = {"param": "a parameter", "func": "a function", "let": "a let", "output": "an output", "dist": "a distribution"}
_KINDS["argument"] = "an argument"

Body: TypeAlias = "Expr | sp.Expr | Law | list[Body] | None"  # a right side: as written, or set from Python


@dataclass(eq=False)
class Definition:
    """A `param`, `func`, `let`, `output` or `dist`, or a block's `argument`.

    `body` is its right side, or what was set in its place. In a block, a `let` has its `formals` under the use's name.
    """

    kind: str
    name: str
    head: RefExpr
    scope: Scope
    body: Body = None
    body_scope: Scope | None = None
    formals: tuple[str, ...] = ()
    description: str = ""
    is_general: bool = False  # a distribution whose family is to be left out
    is_argument: bool = False  # also one that has become a distribution or a parameter
    is_uncertain: bool = False  # a parameter whose body is its law

    @property
    def what(self) -> str:
        return _KINDS[self.kind]

    @property
    def place(self) -> Place:
        if self.is_argument and self.body_scope and isinstance(self.body, Expr):
            return self.body_scope.place(self.body)
        return self.scope.place(self.head, about=self.body if isinstance(self.body, Expr) else None)

    @property
    def is_abbreviation(self) -> bool:
        """Whether it stands for its text, which may read the state."""
        return self.kind in ("let", "argument")

    @property
    def is_callable(self) -> bool:
        return bool(self.formals) or self.kind in ("func", "dist")

    @property
    def is_imported(self) -> bool:
        return self.scope.imported_at is not None

    @property
    def turn(self) -> Turn | None:
        """The turn of a loop to which a `let` belongs."""
        return self.scope.turns[-1] if self.kind == "let" and self.scope.turns else None


class Namespace:
    """Holds the definitions, and works each out once."""

    def __init__(self, declarations: Declarations) -> None:
        self.declarations = declarations
        self.faults = FaultLog()
        self.definitions: dict[str, Definition] = {}
        self.local_lets: dict[str, dict[Turn, Definition]] = {}  # names that mean another thing in each turn
        self.tables = declarations.tables
        self.tables_set: dict[str, TableData] = {}  # what was read for each that a setting gives
        self.is_strict = False  # an unknown name is an error
        self.free: dict[str, sp.Expr | None] = {}  # names taken as symbols, with any value that was set
        self.symbol_mentions: dict[str, Written[RefExpr]] = {}  # the first of each undeclared symbol
        self.calls: dict[str, list[Written[CallExpr]]] = {}  # of each undeclared function
        self.in_branches: set[str] = set()  # the undeclared functions that the branches call
        self.slips: list[str] = []  # those that show while an expression is built
        self.told: set[Hashable] = set()  # what they have been about
        self.used: set[str] = set()
        self.states: States | None = None  # known once all branches are read; measures need them
        self.system: SystemNames | None = None  # of a model with parts, variables or rules
        self.underway: list[Definition] = []
        self._values: dict[tuple[Definition, bool], sp.Expr | Law] = {}
        self.steps = 0  # of loops and sums, in this pass or expression

    def define(self, definition: Definition) -> None:
        name, head = definition.name, Written(definition.head, definition.scope)
        refuse_constant(name, *head)
        earlier = self.definitions.get(name)
        if earlier and earlier.turn and earlier.turn != definition.turn:  # so the name is not that turn's alone
            self.local_lets[name], earlier = {earlier.turn: self.definitions.pop(name)}, None
        if definition.turn and (name in self.local_lets or (earlier and not earlier.turn)):
            earlier = self.local_lets.setdefault(name, {}).setdefault(definition.turn, definition)
        else:
            earlier = self.definitions.setdefault(name, definition)
        if earlier is not definition:
            raise declared_twice(name, head, Written(earlier.head, earlier.scope), f"as {earlier.what}")

    def find(self, name: str, node: Expr, scope: Scope) -> Definition | None:
        """Return what a name means here. A `let` that only one turn declares is known everywhere."""
        if by_turn := self.local_lets.get(name):
            if own := next((by_turn[turn] for turn in reversed(scope.turns) if turn in by_turn), None):
                return own
            if name not in self.definitions:
                hint = f"to use it elsewhere, index it by the loop's variable, as in {list_of(name)}[i]"
                raise scope.fault(node, f"'{name}' is local to each turn of its loop", hint)
        return self.definitions.get(name)

    @property
    def of_state(self) -> list[str]:
        """The names of a system's variables and groups."""
        return [*self.system.variables, *self.system.groups] if self.system else []

    def all_definitions(self) -> list[Definition]:
        return [*self.definitions.values(), *(let for by_turn in self.local_lets.values() for let in by_turn.values())]

    def value(
        self, definition: Definition, build: Callable[[], sp.Expr | Law], reads_state: bool = False
    ) -> sp.Expr | Law:
        """Return the definition's value, built on first use. A `let` has another where names may be states."""
        if (key := (definition, reads_state)) not in self._values:
            with self.working_on(definition):
                self._values[key] = build()
        return self._values[key]

    @contextmanager
    def working_on(self, definition: Definition) -> Iterator[None]:
        if definition in self.underway:
            circle = self.underway[self.underway.index(definition) :]
            first = min(circle, key=self.all_definitions().index)  # so that every way into the circle gives one fault
            circle = circle[circle.index(first) :] + circle[: circle.index(first) + 1]
            message = f"'{first.name}' is defined in a circle: {' -> '.join(member.name for member in circle)}"
            raise first.scope.fault(first.head, message, "define one of them without the others")
        self.underway.append(definition)
        try:
            with definition.scope.at(definition.head):
                yield
        finally:
            self.underway.pop()

    def forget(self) -> None:
        """Drop the values worked out so far, since more is known of the names that they use."""
        self._values.clear()
        self.calls.clear()
        if self.system:
            self.system.conditions.clear()
        self.steps = 0

    def count_steps(self, steps: int) -> None:
        self.steps += max(steps, 0)
        if self.steps > MAX_EXPANSION:
            raise LimitError(f"loops and sums expand to more than the limit of {MAX_EXPANSION:,} steps")
