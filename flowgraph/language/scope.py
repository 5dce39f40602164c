"""Where a node of the tree stands, and the faults that are found there."""

import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Generic, NamedTuple, TypeVar

import sympy as sp

from flowgraph.errors import FlowgraphError, LimitError, ModelError, Place
from flowgraph.expressions.names import canonical
from flowgraph.language import syntax as sx
from flowgraph.language.hints import misspelling
from flowgraph.language.parser import MAX_FAULTS
from flowgraph.language.source import Source
from flowgraph.language.syntax import Syntax

Turn = tuple[int, ...]  # one turn of a loop, by its position in the unrolled file
N = TypeVar("N", bound=Syntax, covariant=True)

_DECLARING = ("model", "param", "func", "let", "output", "dist", "group", "var", "resource")
_DEFINED = re.compile(r"^\w+\s+(\w+)|\b(\w+)\s*=(?!=)")  # the names that a broken statement seems to give a value


class UnknownName(ModelError):
    """A fault that a statement which declares one of `names` might mend."""

    names: Collection[str] = ()


class NeedsNumber(UnknownName):
    """A loop bound, an index or a condition uses symbols that have no value."""


@dataclass(frozen=True, slots=True)
class Scope:
    """The text that an expression comes from, and the loop variables and arguments that it sees."""

    source: Source
    local: Mapping[str, sp.Expr] = field(default_factory=dict)
    turns: tuple[Turn, ...] = ()  # of the loops around it, the innermost last
    part: str | None = None  # in whose block it stands
    reads_state: bool = False  # it is evaluated in a state, as a reward is, so names of states and groups come first

    def binding(self, names: Mapping[str, sp.Expr]) -> "Scope":
        return Scope(self.source, {**self.local, **names}, self.turns, self.part, self.reads_state)

    def in_turn(self, turn: Turn) -> "Scope":
        return Scope(self.source, self.local, (*self.turns, turn), self.part)

    def reading_state(self, reads_state: bool = True) -> "Scope":
        return self if reads_state == self.reads_state else replace(self, reads_state=reads_state)

    def place(self, node: Syntax) -> Place:
        return self.source.place(node.start, node.end)

    def fault(self, node: Syntax, message: str, hint: str | None = None) -> ModelError:
        return ModelError(message, self.place(node), hint)

    def unknown(self, name: str, node: Syntax, message: str, hint: str | None) -> UnknownName:
        """Return the fault that nothing of the right kind has this name."""
        error = UnknownName(message, self.place(node), hint)
        error.names = (name,)
        return error

    @contextmanager
    def at(self, node: Syntax) -> Iterator[None]:
        """Give this place to any fault that has none."""
        try:
            yield
        except FlowgraphError as error:
            error.place = error.place or self.place(node)
            raise
        except RecursionError:
            raise LimitError("this expression nests too deeply", self.place(node)) from None


class Written(NamedTuple, Generic[N]):
    """A node in its scope. In a loop, one node has a scope for each turn."""

    node: N
    scope: Scope

    @property
    def place(self) -> Place:
        return self.scope.place(self.node)


def refuse_constant(name: str, node: Syntax, scope: Scope) -> None:
    if name in ("pi", "inf"):
        raise scope.fault(node, f"'{name}' is a constant", f"choose another name, such as {name}0")


def declared_twice(name: str, later: Written, earlier: Written, how: str) -> ModelError:
    hint = f"line {earlier.place.line} declares it {how}; rename one"
    hint = "in a loop, give it an index" if earlier.node is later.node else hint
    return ModelError(f"'{name}' is declared twice", later.place, hint)


class TooManyFaults(Exception):
    """Ends the reading early."""


class FaultLog:
    """Collects a model's faults, so that the reading can go on after each.

    A faulty statement is dropped, and so is every fault that only says that a name which it declares is unknown.
    """

    def __init__(self) -> None:
        self.lacks_arrows = False  # an arrow may be dropped, so the others cannot be checked against each other
        self.lost_values: set[str] = set()  # the names of dropped definitions, which must not pass for free symbols
        self._lost_words: set[str] = set()  # those of all the names that dropped statements may declare
        self._lacks_numbers = False  # a dropped statement may name states by a loop's variable
        self._dropped: set[Syntax] = set()
        self._faults: dict[Place | None, FlowgraphError] = {}
        self._count = 0  # of those that did not seem to follow from others

    def __bool__(self) -> bool:
        return bool(self._faults)

    def add(self, *faults: FlowgraphError) -> None:
        for fault in faults:
            if fault.place not in self._faults:
                self._faults[fault.place] = fault
                self._count += not self._follows(fault)
        if self._count > MAX_FAULTS:
            raise TooManyFaults

    @contextmanager
    def noting(self, node: Syntax, scope: Scope) -> Iterator[None]:
        """Note a fault in the reading of this node, and drop the node."""
        try:
            with scope.at(node):
                yield
        except ModelError as error:
            self.drop(node, scope, error)

    def drop(self, node: Syntax, scope: Scope, *faults: FlowgraphError) -> None:
        """Note that the model goes without this node, because of these faults."""
        for inner in () if node in self._dropped else sx.nodes_in(node):
            self._lost_words.update(*map(_words, [scope.part or "", *_declared_by(inner)]))
            self._lacks_numbers |= bool(scope.local) or isinstance(inner, sx.ForStmt)
            self.lacks_arrows |= isinstance(inner, sx.ArrowStmt | sx.ValueClause | sx.NamesClause)
            if isinstance(inner, sx.BrokenStmt):
                self.lacks_arrows |= inner.keyword.text not in _DECLARING
                self._lacks_numbers |= bool(inner.body)
                if "->" not in inner.text and "→" not in inner.text:
                    self.lost_values.update(canonical(a or b) for a, b in _DEFINED.findall(inner.text))
            elif isinstance(inner, sx.DefineStmt | sx.VarStmt):
                self.lost_values.add(canonical(inner.name.stem.text))
        self._dropped.add(node)
        self.add(*faults)

    def in_order(self) -> list[FlowgraphError]:
        """Return the faults by their places, without those that follow from others."""
        own = [fault for fault in self._faults.values() if not self._follows(fault)] or self._faults.values()
        for fault in own:  # the name that was meant may be one that is dropped
            if type(fault) is UnknownName:
                fault.hint = misspelling(min(fault.names), sorted(self.lost_values - {*fault.names})) or fault.hint
        faults = sorted(own, key=lambda fault: fault.position)
        if len(faults) > MAX_FAULTS:
            faults[MAX_FAULTS:] = [ModelError(f"there are more faults than these {MAX_FAULTS}")]
        return faults

    def _follows(self, fault: FlowgraphError) -> bool:
        """Whether the fault only misses a name that a dropped statement may declare."""
        stems = [name.partition("[")[0] for name in fault.names] if isinstance(fault, UnknownName) else []
        return any(_words(x) <= self._lost_words or (self._lacks_numbers and x.lstrip("-").isdigit()) for x in stems)


def _words(text: str) -> set[str]:
    return set(map(canonical, re.findall(r"\w+", text) or [text]))


def _declared_by(node: Syntax) -> list[str]:
    """Return texts that hold the names which a node declares, not counting the nodes below it."""
    names: list[Syntax] = []
    if isinstance(node, sx.BrokenStmt):
        return [node.text]
    if isinstance(node, sx.DefineStmt | sx.StateStmt | sx.GroupStmt | sx.VarStmt | sx.ResourceStmt | sx.PartStmt):
        names = [node.name] if node.keyword.text != "start" else []
    elif isinstance(node, sx.ArrowStmt):
        names = [*node.ends]
    elif isinstance(node, sx.ValueClause) and node.keyword.text == "as":
        names = [node.value]
    heads = (name.stem if isinstance(name, sx.RefExpr) else name for name in names)
    return [head.text for head in heads if isinstance(head, sx.Word | sx.StringExpr | sx.NumberExpr)]
