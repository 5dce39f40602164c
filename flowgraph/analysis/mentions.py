"""The names in expressions, each noted with what it means in its role."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import NamedTuple

import sympy as sp

from flowgraph.analysis import roles
from flowgraph.analysis.roles import NameRole
from flowgraph.analysis.spans import TextSpan
from flowgraph.analysis.symbols import Symbol, SymbolIndex
from flowgraph.errors import FlowgraphError
from flowgraph.expressions.names import canonical
from flowgraph.language import syntax as sx
from flowgraph.language.blocks import Kinds, stem_of
from flowgraph.language.calls import built_in_names
from flowgraph.language.laws import is_law
from flowgraph.language.scope import Scope, Use, Written
from flowgraph.measures import MEASURES


class _Visit(NamedTuple):
    node: sx.Syntax
    scope: Scope
    role: NameRole


class MentionFinder:
    """Collects expressions, and visits them once all the declarations are known."""

    def __init__(self, index: SymbolIndex) -> None:
        self._index = index
        self.formals: list[tuple[sx.Word, Scope]] = []  # of outputs and lets
        self.abbreviations: list[Written] = []  # the bodies of lets, and what is given for arguments
        self._pending: list[_Visit] = []
        self._visited: dict[tuple[sx.Syntax, Use | None], set[NameRole]] = defaultdict(set)

    def claim(self, body: Written, role: NameRole) -> bool:
        """Return whether an abbreviation is still to be visited in this role. From now on it is not."""
        seen = self._visited[body.node, body.scope.use]
        is_new = role not in seen
        seen.add(role)
        return is_new

    def later(self, nodes: Iterable[sx.Syntax | None], scope: Scope, role: NameRole = roles.VALUE) -> None:
        self._pending += [_Visit(node, scope, role) for node in nodes if node]

    def turn(self, clause: sx.ForClause, scope: Scope, role: NameRole) -> Scope:
        """Return the scope inside a loop. `role` is that of its condition."""
        self.later([clause.first, clause.last], scope, roles.VALUE if clause.last else roles.TABLE)
        inner = self.binding([clause.variable], scope, clause)
        self.later([clause.condition], inner, role)
        return inner

    def binding(self, words: list[sx.Word], scope: Scope, statement: sx.Syntax) -> Scope:
        """Return a scope in which these words are the statement's own variables."""
        for word in words:
            self._index.locals[value := sp.Dummy()] = symbol = Symbol("local", canonical(word.text))
            self._index.note(symbol, word, scope, statement)
            scope = scope.binding({symbol.name: value})
        return scope

    def visit_all(self) -> None:
        """A `let` or an argument takes the role in which it is used. One that is never used is a value."""
        while self._pending or self.abbreviations:
            if self._pending:
                self._visit(*self._pending.pop())
            elif not self._visited.get(((body := self.abbreviations.pop()).node, body.scope.use)):
                self._visit_body(body, roles.VALUE)
        for word, scope in self.formals:  # in `output C(T) = ...`, T stands for the parameter T
            with suppress(FlowgraphError):
                path = self._index.path(sx.RefExpr(word.start, word.end, word, []), scope, roles.VALUE)
                for symbol in self._index.named(path, (Kinds({"param", "symbol"}),)):
                    self._index.note(symbol, word, scope)

    def _visit_body(self, body: Written, role: NameRole) -> None:
        if self.claim(body, role):
            self.later([body.node], body.scope, role)

    def _visit(self, node: sx.Syntax, scope: Scope, role: NameRole) -> None:
        reads_state = role in (roles.REWARD, roles.CONDITION, roles.SUBJECT)
        number, test = (roles.REWARD, roles.CONDITION) if reads_state else (roles.VALUE, roles.VALUE)
        match node:
            case sx.RefExpr():
                self._ref(node, scope, role)
            case sx.NumberExpr() if role == roles.REWARD:
                pass
            case sx.NumberExpr() | sx.StringExpr() if role != roles.VALUE:
                for symbol in self._index.meaning(node, scope, role):
                    if symbol.kind in ("state", "group", "event") or not reads_state:
                        self._index.note(symbol, node, scope)
            case sx.ChainExpr(operators=[sx.Word(text="and" | "or"), *_]):
                self.later(node.operands, scope, test)
            case sx.ChainExpr():
                self.later([x for x in _children(node) if not isinstance(x, sx.StringExpr)], scope, number)
            case sx.NotExpr():
                self.later([node.operand], scope, test)
            case sx.SetExpr():
                for clause in node.clauses:
                    scope = self.turn(clause, scope, roles.VALUE)
                self.later(node.members, scope, role if role == roles.EVENT else roles.MEMBER)
            case sx.FoldExpr():
                self._function(node, scope)
                inner = self.turn(node.clause, scope, number)
                self.later(node.arguments, inner, test if len(node.arguments) > 1 else number)
            case sx.CallExpr():
                self._call(node, scope, number, test)
            case _:
                self.later(_children(node), scope, number)

    def _call(self, node: sx.CallExpr, scope: Scope, number: NameRole, test: NameRole) -> None:
        name = self._function(node, scope, number)
        drawn = [x for x in node.arguments if isinstance(x, sx.DrawnArgument)]
        for position, argument in enumerate(node.arguments):
            role = test if name == "not" or (name == "atleast" and position) else number
            if name in MEASURES:
                key = argument.name.text if isinstance(argument, sx.NamedArgument) else position
                role = roles.of_argument(name, key)
            inner = self.binding([x.name for x in drawn], scope, node) if drawn and not position else scope
            self.later([argument.value if isinstance(argument, sx.NamedArgument) else argument], inner, role)

    def _function(self, node: sx.CallExpr | sx.FoldExpr, scope: Scope, role: NameRole = roles.VALUE) -> str:
        """Note what a call calls, and return its name if it is built in."""
        ref, word = node.function, stem_of(node.function)
        if not (ref.owner or ref.indices) and (word in (*built_in_names(), "atleast", "not") or is_law(word)):
            symbols = self._index.meaning(ref, scope, roles.VALUE)
            own = (at.node for symbol in symbols for at in symbol.declarations.values())
            has_names = any(isinstance(argument, sx.NamedArgument) for argument in node.arguments)
            if has_names or not any(_hides_built_in(statement, node) for statement in own):
                self._index.built_in[TextSpan(scope.source.file, ref.start, ref.end)] = word
                return word
        self._ref(ref, scope, roles.VALUE, body_role=role)
        return ""

    def _ref(self, node: sx.RefExpr, scope: Scope, role: NameRole, body_role: NameRole | None = None) -> None:
        """Note each step of a path. `body_role` is that of a called `let`'s body."""
        steps = [*_steps(node)][::-1]
        self.later([index for step in steps for index in step.indices], scope)
        with suppress(FlowgraphError, RecursionError):
            path = self._index.path(node, scope, role)
            for left, step in zip(range(len(steps) - 1, -1, -1), steps):  # so many steps follow it
                own = roles.OWNER if left else role
                if step is node.head and (given := self._index.given(step, scope, own)):
                    symbols = [given]
                elif left:
                    symbols = self._index.named(path[:-left], own.ranks)
                else:
                    symbols = self._index.meaning(node, scope, role)
                if not symbols and len(path) == 1 and "param" in role.kinds and isinstance(step.stem, sx.Word):
                    symbols = [self._index.symbol("symbol", path[0])]
                for symbol in symbols:
                    self._index.note(symbol, step.stem, scope)
                    for body in symbol.bodies:
                        self._visit_body(body, body_role if body_role and not left else own)


def _steps(ref: sx.RefExpr | None) -> Iterator[sx.RefExpr]:
    while ref:
        yield ref
        ref = ref.owner


def _children(node: sx.Syntax) -> list[sx.Expr]:
    values = (x for value in vars(node).values() for x in (value if isinstance(value, list) else [value]))
    return [x for x in values if isinstance(x, sx.Expr) and not isinstance(x, sx.NumberExpr)]


def _hides_built_in(statement: sx.Syntax, call: sx.Syntax) -> bool:
    """Whether a declaration can be called. In `output mean(t) = mean(down)`, the second is the built-in one."""
    if not isinstance(statement, sx.DefineStmt) or statement.start <= call.start < statement.end:
        return False
    return bool(statement.formals) or statement.keyword.text in ("func", "dist")
