"""Unrolling loops and conditions, and collecting the definitions and arrows that they hold."""

import re
from dataclasses import replace
from typing import NamedTuple

import sympy as sp

from flowgraph.errors import ModelError, UsageError
from flowgraph.expressions import Law
from flowgraph.expressions.names import canonical, indexed
from flowgraph.language import syntax as sx
from flowgraph.language.declarations import NestedSymbols
from flowgraph.language.expressions import Builder
from flowgraph.language.namespace import Body, Definition
from flowgraph.language.scope import Scope
from flowgraph.language.settings import Settings, read_setting

OF_SYSTEMS = ("part", "var", "resource", "rule")
_OUTSIDE_PARTS = ("model", "param", "func", "output", "dist", "group", *OF_SYSTEMS)


class Statement(NamedTuple):
    """One turn of a statement. `order` sorts statements as the unrolled file would."""

    order: tuple[int, ...]
    node: sx.Stmt
    scope: Scope


class Unroller:
    """Lays a file's blocks flat, and defines the names in it."""

    def __init__(self, builder: Builder, settings: Settings, general: bool) -> None:
        self.builder, self.names = builder, builder.names
        self.settings, self.general = settings, general
        self.plain: list[Statement] = []
        self.order_of: dict[Definition, tuple[int, ...]] = {}

    def unroll(self, body: list[sx.Stmt], scope: Scope) -> list[Statement]:
        """Return the statements other than definitions, in order.

        A loop may use a name that a later one declares, so what fails is tried again while others succeed.
        """
        pending = self._open(body, (), scope)
        while pending:
            stuck: list[tuple[Statement, ModelError]] = []
            inner: list[Statement] = []
            for statement in sorted(pending, key=lambda item: isinstance(item.node, sx.ForStmt | sx.IfStmt)):
                try:
                    with statement.scope.at(statement.node):
                        inner += self._take(statement)
                except ModelError as error:
                    stuck.append((statement, error))
            if len(stuck) == len(pending):
                for statement, fault in stuck:
                    self.names.faults.drop(statement.node, statement.scope, fault)
                break
            if stuck:
                self.names.forget()
            pending = [statement for statement, _ in stuck] + inner
        by_order = sorted(self.names.definitions.items(), key=lambda item: self.order_of[item[1]])
        self.names.definitions = dict(by_order)
        return sorted(self.plain, key=lambda statement: statement.order)

    def _open(self, body: list[sx.Stmt], order: tuple[int, ...], scope: Scope) -> list[Statement]:
        """Return the statements of a block that declare names or hold blocks, and list the others."""
        pending = []
        for position, node in enumerate(body):
            statement, word = Statement((*order, position), node, scope), node.keyword.text
            if isinstance(node, sx.BrokenStmt):
                self.names.faults.drop(node, scope)
                if word == "part" and node.body and not scope.part:
                    pending.append(statement._replace(node=_nameless_part(node, scope)))
            elif scope.part and word in _OUTSIDE_PARTS:
                hint = "move it out; a part holds state, start, let, for, if and arrows"
                fault = scope.fault(node.keyword, f"'{word}' cannot stand inside a part", hint)
                self.names.faults.drop(node, scope, fault)
            elif isinstance(node, (sx.DefineStmt, sx.BlockStmt, sx.VarStmt, sx.ResourceStmt)):
                pending.append(statement)
            else:
                self.plain.append(statement)
        return pending

    def _take(self, statement: Statement) -> list[Statement]:
        """Declare what the statement names, and return what is pending in its block."""
        order, node, scope = statement
        match node:
            case sx.DefineStmt():
                for definition in self._definitions(node, scope):
                    self.names.define(definition)
                    self.order_of[definition] = order
            case sx.ForStmt():
                turns = (((*order, k), inner) for k, inner in enumerate(self.builder.span(node.clause, scope)))
                return [own for turn, inner in turns for own in self._open(node.body, turn, inner.in_turn(turn))]
            case sx.IfStmt():
                holds = self.builder.holds(node.condition, scope)
                return self._open(node.body if holds else node.otherwise, order, scope)
            case sx.PartStmt() | sx.ResourceStmt() | sx.VarStmt():
                assert self.names.system is not None
                self.names.system.declare(name := self.builder.name(node.name, scope), node, scope)
                self.plain.append(statement)
                if isinstance(node, sx.PartStmt):  # its block is a scope, as a turn of a loop is
                    return self._open(node.body, order, replace(scope.in_turn(order), part=name))
        return []

    def _definitions(self, node: sx.DefineStmt, scope: Scope) -> list[Definition]:
        name, kind = self.builder.name(node.name, scope), node.keyword.text
        formals = tuple(canonical(formal.text) for formal in node.formals)
        if len(set(formals)) < len(formals):
            raise scope.fault(node.formals[0], "two arguments have the same name", "rename one")
        description = node.description.text if node.description else ""
        definition = Definition(kind, name, node.name, scope, node.value, None, formals, description)
        if kind == "param":
            return self._entries(definition)
        if kind == "dist":
            self._with_setting(definition)
            if not (definition.body is None or isinstance(definition.body, (sx.Expr, Law))):
                definition.body, definition.body_scope = read_setting(name, str(definition.body))
            definition.is_general = self.general and name not in self.settings
        return [definition]

    def _with_setting(self, definition: Definition) -> Definition:
        if definition.name in self.settings:
            definition.body, definition.body_scope = read_setting(definition.name, self.settings[definition.name])
        return definition

    def _entries(self, whole: Definition) -> list[Definition]:
        """Return a parameter, or each entry of a list."""
        if isinstance(whole.body, sx.ListExpr) and re.search(r"\[\s*\d+,\d+(,\s+\d+,\d+)+\s*\]", whole.place.text):
            hint = "write [0.7, 0.3], or space the entries alike"
            raise whole.scope.fault(whole.body.items[0], "a decimal takes a point, not a comma", hint)
        was_list = _items(whole.body) is not None
        has_default = whole.body is not None
        self._with_setting(whole)
        if has_default and was_list != (_items(whole.body) is not None):
            shape = f"a list: set {whole.name}[1], or give a list in brackets" if was_list else "one number, not a list"
            raise UsageError(f"'{whole.name}' is {shape}")
        entries: list[Definition] = []

        def collect(body: Body, indices: list[int]) -> NestedSymbols:
            if (items := _items(body)) is not None:
                return [collect(item, [*indices, k]) for k, item in enumerate(items, 1)]
            name = indexed(whole.name, indices)
            entry = Definition("param", name, whole.head, whole.scope, body, whole.body_scope, (), whole.description)
            entries.append(self._with_setting(entry) if indices else entry)
            if isinstance(entry.body, Law) or _items(entry.body) is not None:
                raise UsageError(f"'{name}' is a parameter, so it takes one number")
            return sp.Symbol(name)

        symbols = collect(whole.body, [])
        if isinstance(symbols, list):
            if "[" in whole.name:
                raise whole.scope.fault(whole.head, "a list's name takes no index", "nest lists: p = [[1, 2], [3, 4]]")
            self.names.declarations.lists[whole.name] = symbols
        return entries


def _items(body: Body) -> list[Body] | None:
    return body if isinstance(body, list) else [*body.items] if isinstance(body, sx.ListExpr) else None


def _nameless_part(node: sx.BrokenStmt, scope: Scope) -> sx.PartStmt:
    """Return a part in place of one whose head is broken, so that the faults in its block are found too."""

    def ref(name: str, *indices: sx.Expr) -> sx.RefExpr:
        return sx.RefExpr(node.start, node.end, sx.Word(node.start, node.end, name), [*indices])

    name = ref(f"(line {scope.place(node).line})", *map(ref, scope.local))
    return sx.PartStmt(node.start, node.end, node.keyword, node.body, name, None)
