"""The syntax tree of a .sfg text. Each node knows the span of the text that it stands for.

A statement that lists several names, as `param a, b` does, gives a node for each. Brackets that only group give none.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, fields
from typing import NamedTuple, TypeVar, dataclass_transform

from flowgraph.errors import FlowgraphError

T = TypeVar("T")


@dataclass_transform(eq_default=False)
def _node(cls: type[T]) -> type[T]:
    """Make a dataclass that compares by identity, since equal text in two places is two nodes."""
    return dataclass(slots=True, eq=False)(cls)


@_node
class Syntax:
    """A node, which stands for `source.text[start:end]`."""

    start: int
    end: int


@_node
class Word(Syntax):
    """A name, a keyword, a sign or a comment, as it is written."""

    text: str


class Expr(Syntax):
    """An expression, or an argument of a call."""

    __slots__ = ()


@_node
class NumberExpr(Expr):
    text: str


@_node
class StringExpr(Expr):
    text: str  # without its quotes and escapes


@_node
class RefExpr(Expr):
    stem: Word
    indices: list[Expr]


@_node
class SignedExpr(Expr):
    sign: Word
    operand: Expr


@_node
class NotExpr(Expr):
    operand: Expr


@_node
class ChainExpr(Expr):
    """Operands that are joined by operators of one level: a sum, a product, a power, a comparison, `and` or `or`."""

    operands: list[Expr]
    operators: list[Word]

    @property
    def is_arithmetic(self) -> bool:
        return self.operators[0].text[0] in "+-*/^"


@_node
class IfExpr(Expr):
    then: Expr
    condition: Expr
    otherwise: Expr


@_node
class CallExpr(Expr):
    function: RefExpr
    arguments: list[Expr]


@_node
class NamedArgument(Expr):
    """`shape=2`"""

    name: Word
    value: Expr


@_node
class DrawnArgument(Expr):
    """`t ~ F`"""

    name: Word
    law: Expr


@_node
class WeightedArgument(Expr):
    """`0.3: F`"""

    weight: Expr
    law: Expr


@_node
class ForClause(Syntax):
    """`for i in 1..n`, with an optional `if`"""

    variable: Word
    first: Expr
    last: Expr
    condition: Expr | None = None


@_node
class FoldExpr(Expr):
    """`sum(e for i in 1..n)`"""

    function: RefExpr
    term: Expr
    clause: ForClause


@_node
class MemberExpr(Expr):
    """`pump.failed`, or `F.cdf(t)`"""

    owner: RefExpr
    member: RefExpr | StringExpr
    argument: Expr | None


@_node
class SetExpr(Expr):
    """`{a, b}`, or with one member and clauses `{x[i] for i in 1..n}`"""

    members: list[Expr]
    clauses: list[ForClause]


@_node
class ListExpr(Expr):
    items: list[Expr]


@_node
class ValueClause(Syntax):
    """An arrow's `:`, `rate`, `on`, `with`, `speed`, `when` or `as`."""

    keyword: Word
    value: Expr


@_node
class ClauseEntry(Syntax):
    """`F`, `F at 0.5` or `x = x + 1`"""

    name: RefExpr
    value: Expr | None = None


@_node
class NamesClause(Syntax):
    """An arrow's `now`, `after`, `needs`, `restart`, `keep` or `set`."""

    keyword: Word
    entries: list[ClauseEntry]


@_node
class Stmt(Syntax):
    keyword: Word  # that of an arrow is its `->`


@_node
class TitleStmt(Stmt):
    title: StringExpr


@_node
class DefineStmt(Stmt):
    """A `param`, `func`, `let`, `output` or `dist`."""

    name: RefExpr
    formals: list[Word]
    value: Expr | None
    description: StringExpr | None = None


@_node
class StateStmt(Stmt):
    """A `state` or a `start`."""

    name: Expr
    label: StringExpr | None = None


@_node
class GroupStmt(Stmt):
    name: Word
    members: Expr


@_node
class VarStmt(Stmt):
    name: RefExpr
    first: Expr
    bounds: list[Expr]  # none, or the least and the greatest value


@_node
class ResourceStmt(Stmt):
    name: RefExpr
    units: Expr
    order: Word | None


@_node
class ArrowStmt(Stmt):
    """An arrow, or a `rule`, which has no ends. The first clause is the gain, or says what sets it off."""

    ends: list[Expr]
    clauses: list[ValueClause | NamesClause]


@_node
class BlockStmt(Stmt):
    body: list[Stmt]


@_node
class PartStmt(BlockStmt):
    name: RefExpr
    copies: Expr | None


@_node
class ForStmt(BlockStmt):
    clause: ForClause


@_node
class IfStmt(BlockStmt):
    condition: Expr
    otherwise: list[Stmt]


@_node
class BrokenStmt(BlockStmt):
    """A statement with a syntax fault. `text` stops before its block, and `keyword` is a guess, which may be empty."""

    text: str


class SyntaxTree(NamedTuple):
    """A whole file. The comments and the syntax faults are in order of place."""

    statements: list[Stmt]
    comments: list[Word]
    faults: list[FlowgraphError]


def statements_in(body: Iterable[Stmt]) -> Iterator[Stmt]:
    """Yield these statements, and those of all the blocks in them."""
    for statement in body:
        yield statement
        if isinstance(statement, BlockStmt):
            yield from statements_in(statement.body)
        if isinstance(statement, IfStmt):
            yield from statements_in(statement.otherwise)


def nodes_in(*roots: Syntax) -> Iterator[Syntax]:
    """Yield these nodes and all below them, each parent before its children."""
    pending: list[object] = [*reversed(roots)]
    while pending:
        if isinstance(item := pending.pop(), list):
            pending += reversed(item)
        elif isinstance(item, Syntax):
            yield item
            pending.append([getattr(item, field.name) for field in fields(item)])
