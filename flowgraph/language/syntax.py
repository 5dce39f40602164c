"""The syntax tree of a .sfg text. Each node knows the span of the text that it stands for.

A statement that lists several names, as `param a, b` does, gives a node for each. Brackets that only group give none.
"""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import NamedTuple, dataclass_transform

from flowgraph.errors import FlowgraphError


@dataclass_transform(eq_default=False)
class _Fields:
    """Makes each subclass a dataclass that compares by identity, since equal text in two places is two nodes."""

    def __init_subclass__(cls) -> None:
        dataclass(eq=False)(cls)


class Syntax(_Fields):
    """A node, which stands for `source.text[start:end]`."""

    start: int
    end: int


class Word(Syntax):
    """A name, a keyword, a sign or a comment, as it is written."""

    text: str


class Expr(Syntax):
    """An expression, or an argument of a call."""


class NumberExpr(Expr):
    text: str


class StringExpr(Expr):
    text: str  # without its quotes and escapes


class RefExpr(Expr):
    """A name. After a point it has an `owner`, as in `pump.failed`, `F.cdf` or `train[1].pump."worn out"`."""

    stem: Word | StringExpr
    indices: list[Expr]
    owner: "RefExpr | None" = None

    @property
    def head(self) -> "RefExpr":
        """The name before the first point."""
        ref = self
        while ref.owner:
            ref = ref.owner
        return ref


class SignedExpr(Expr):
    sign: Word
    operand: Expr


class NotExpr(Expr):
    operand: Expr


class ChainExpr(Expr):
    """Operands that are joined by operators of one level: a sum, a product, a power, a comparison, `and` or `or`."""

    operands: list[Expr]
    operators: list[Word]

    @property
    def is_arithmetic(self) -> bool:
        return self.operators[0].text[0] in "+-*/^"


class IfExpr(Expr):
    then: Expr
    condition: Expr
    otherwise: Expr


class CallExpr(Expr):
    function: RefExpr
    arguments: list[Expr]


class NamedArgument(Expr):
    """An argument such as `shape=2`."""

    name: Word
    value: Expr


class DrawnArgument(Expr):
    """An argument such as `t ~ F`."""

    name: Word
    law: Expr


class WeightedArgument(Expr):
    """An argument such as `0.3: F`."""

    weight: Expr
    law: Expr


class ForClause(Syntax):
    """The `for i in 1..n if c` of a loop, a sum or a set. With no `last`, `first` names a table."""

    variable: Word
    first: Expr
    last: Expr | None
    condition: Expr | None = None


class FoldExpr(Expr):
    """A call such as `sum(e for i in 1..n)` or `atleast(k, c for i in 1..n)`. The last argument is the term."""

    function: RefExpr
    arguments: list[Expr]
    clause: ForClause


class SetExpr(Expr):
    """A set such as `{a, b}`, or with one member and clauses, `{x[i] for i in 1..n}`."""

    members: list[Expr]
    clauses: list[ForClause]


class ListExpr(Expr):
    items: list[Expr]


class ValueClause(Syntax):
    """An arrow's `:`, `rate`, `on`, `with`, `speed`, `when`, `as`, `label` or `bend`."""

    keyword: Word
    value: Expr


class ClauseEntry(Syntax):
    """One name in a clause, as in `F`, `F at 0.5` or `x = x + 1`."""

    name: RefExpr
    value: Expr | None = None


class NamesClause(Syntax):
    """An arrow's `now`, `after`, `needs`, `restart`, `keep` or `set`."""

    keyword: Word
    entries: list[ClauseEntry]


class Stmt(Syntax):
    keyword: Word  # that of an arrow is its `->`


class TitleStmt(Stmt):
    title: StringExpr


class DefineStmt(Stmt):
    """A `param`, `func`, `let`, `output` or `dist`."""

    name: RefExpr
    formals: list[Word]
    value: Expr | None
    description: StringExpr | None = None
    is_uncertain: bool = False  # a `param` whose value, after `~`, is a law


class StateStmt(Stmt):
    """A `state` or a `start`."""

    name: Expr
    label: StringExpr | None = None


class GroupStmt(Stmt):
    name: RefExpr
    members: Expr


class VarStmt(Stmt):
    name: RefExpr
    first: Expr
    bounds: list[Expr]  # none, or the least and the greatest value


class ResourceStmt(Stmt):
    name: RefExpr
    units: Expr
    order: Word | None


class ArrowStmt(Stmt):
    """An arrow, or a `rule`, which has no ends. The first clause is the gain, or says what sets it off."""

    ends: list[Expr]
    clauses: list[ValueClause | NamesClause]


class PlaceStmt(Stmt):
    """Where a state, a used block or a part is drawn."""

    subject: Expr
    x: Expr
    y: Expr


class UseStmt(Stmt):
    name: RefExpr
    call: CallExpr


class ImportStmt(Stmt):
    file: StringExpr | Word  # a path, or `standard`


class TableStmt(Stmt):
    name: RefExpr
    file: StringExpr
    sheet: StringExpr | None


class CaseStmt(Stmt):
    title: StringExpr
    settings: list[ClauseEntry]


class RequireStmt(Stmt):
    condition: Expr
    reason: StringExpr | None


class NoteStmt(Stmt):
    note: StringExpr


class CompoundStmt(Stmt):
    """A statement that holds others in braces."""

    body: list[Stmt]


class BlockStmt(CompoundStmt):
    name: Word
    formals: list[ClauseEntry]  # with their defaults


class PartStmt(CompoundStmt):
    name: RefExpr
    copies: Expr | None
    call: CallExpr | None = None  # of the block whose body it takes


class ForStmt(CompoundStmt):
    clause: ForClause


class IfStmt(CompoundStmt):
    condition: Expr
    otherwise: list[Stmt]


class BrokenStmt(CompoundStmt):
    """A statement with a syntax fault. `text` stops before its block, and `keyword` is a guess, which may be empty."""

    text: str


class SyntaxTree(NamedTuple):
    """A whole file. The comments and the syntax faults are in order of place."""

    statements: list[Stmt]
    comments: list[Word]
    faults: list[FlowgraphError]


def statements_in(body: list[Stmt], but_not: tuple[type[Stmt], ...] = ()) -> Iterator[Stmt]:
    """Yield these statements and all that they hold, but not what those of some kinds hold."""
    pending = body[::-1]
    while pending:
        yield (statement := pending.pop())
        if isinstance(statement, CompoundStmt) and not isinstance(statement, but_not):
            pending += reversed(statement.body + (statement.otherwise if isinstance(statement, IfStmt) else []))


def nodes_in(*roots: Syntax) -> Iterator[Syntax]:
    """Yield these nodes and all below them, each parent before its children."""
    pending: list[object] = [*reversed(roots)]
    while pending:
        if isinstance(item := pending.pop(), list):
            pending += reversed(item)
        elif isinstance(item, Syntax):
            yield item
            pending.append([getattr(item, field.name) for field in fields(item)])
