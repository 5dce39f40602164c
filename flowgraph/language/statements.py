"""Laying loops, conditions, blocks and imports flat, and collecting the definitions and arrows that they hold."""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import sympy as sp

from flowgraph.errors import LimitError, ModelError, UsageError
from flowgraph.expressions import Law
from flowgraph.expressions.names import canonical, indexed
from flowgraph.language import syntax as sx
from flowgraph.language.arguments import bind_arguments
from flowgraph.language.blocks import VALUES, Block, columns_named, stem_of
from flowgraph.language.calls import built_in_names
from flowgraph.language.declarations import BlockUse, NestedSymbols
from flowgraph.language.expressions import Builder
from flowgraph.language.imports import IMPORTED, Library
from flowgraph.language.laws import is_law
from flowgraph.language.names import joined, name_within
from flowgraph.language.namespace import Body, Definition
from flowgraph.language.scope import Scope, Use, Written, declared_twice, refuse_constant
from flowgraph.language.settings import Settings, read_setting, read_table_setting
from flowgraph.language.tables import TableData, read_table

OF_SYSTEMS = ("part", "var", "resource", "rule")
MAX_USES = 100_000
MAX_BLOCK_DEPTH = 30

_READ_LATER = (sx.ArrowStmt, sx.PlaceStmt, sx.StateStmt, sx.GroupStmt, sx.TitleStmt, sx.RequireStmt, sx.NoteStmt)
_OUTSIDE_PARTS = ("model", "output", "require", "group", *OF_SYSTEMS)
_IN_BLOCKS_OF_PARTS = ("param", "func", "dist", "table")  # there they stand under the part's name
_SHARED_VARIABLES = ("s", "t", "z")  # as the argument of a `let` in a block, each stands for the model's own


class Statement(NamedTuple):
    """One turn of a statement. `order` sorts statements as the unrolled file would."""

    order: tuple[int, ...]
    node: sx.Stmt
    scope: Scope


class Unroller:
    """Lays a model's statements flat, and defines the names in them."""

    def __init__(self, builder: Builder, library: Library, settings: Settings, general: bool) -> None:
        self.builder, self.names, self.lookup, self.library = builder, builder.names, builder.lookup, library
        self._use_count = 0
        self._uses_within: dict[Block, int] = {}
        self._tables: dict[str, Written] = {}
        self.settings, self.general = settings, general
        self.plain: list[Statement] = []
        self.order_of: dict[Definition, tuple[int, ...]] = {}

    def unroll(self) -> list[Statement]:
        """Return the statements other than definitions, in order.

        A loop may use a name that a later one declares, so what fails is tried again while others succeed.
        """
        files = enumerate([*self.library.imported, self.library.main])
        pending = [own for k, file in files for own in self._open(file.statements, (k,), file.scope)]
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
        """Return those of the statements that declare names or hold others, and list the rest."""
        pending = []
        for position, node in enumerate(body):
            statement, word = Statement((*order, position), node, scope), node.keyword.text
            if isinstance(node, sx.BrokenStmt):
                self.names.faults.drop(node, scope)
                if word == "part" and node.body and not (scope.part or scope.imported_at):
                    pending.append(statement._replace(node=_nameless_part(node, statement.order, scope)))
            elif scope.imported_at and not any(x.keyword.text in IMPORTED for x in _outside_parts(node)):
                continue
            elif fault := _misplaced(statement):
                self.names.faults.drop(node, scope, fault)
            elif isinstance(node, _READ_LATER):
                self.plain.append(statement)
            else:
                pending.append(statement)
                self._use_count += isinstance(node, sx.UseStmt | sx.PartStmt) and node.call is not None
                if self._use_count > MAX_USES:
                    raise _too_many_uses(node, scope)
        return pending

    def _take(self, statement: Statement) -> list[Statement]:
        """Declare what the statement names, and return what is pending within it."""
        order, node, scope = statement
        match node:
            case sx.DefineStmt():
                self._define(self._definitions(node, scope), order)
            case sx.TableStmt():
                self._read_table(node, scope)
            case sx.ForStmt(clause=clause):
                scopes = self.builder.span(clause, scope)
                chosen = [x for x in scopes if not clause.condition or self.builder.holds(clause.condition, x)]
                turns = (((*order, k), inner) for k, inner in enumerate(chosen))
                return [own for turn, inner in turns for own in self._open(node.body, turn, inner.in_turn(turn))]
            case sx.IfStmt():
                holds = self.builder.holds(node.condition, scope)
                return self._open(node.body if holds else node.otherwise, order, scope)
            case sx.UseStmt():
                return self._lay_flat(self._use(node, node.call, scope), order)
            case sx.PartStmt() | sx.ResourceStmt() | sx.VarStmt():
                assert self.names.system is not None
                use = self._use(node, node.call, scope) if isinstance(node, sx.PartStmt) and node.call else None
                name = self.lookup.declared(node.name, scope)
                if not isinstance(node, sx.VarStmt):
                    self._refuse_taken(name, node, scope)
                self.names.system.declare(name, node, scope)
                self.plain.append(statement)
                if use:
                    return self._lay_flat(use, order)
                if isinstance(node, sx.PartStmt):  # its body is a scope, as a turn of a loop is
                    return self._open(node.body, order, scope.in_turn(order)._replace(part=name))
        return []

    def _define(self, definitions: list[Definition], order: tuple[int, ...]) -> None:
        for definition in definitions:
            self.names.define(definition)
            self.order_of[definition] = order

    def _refuse_taken(self, name: str, node: sx.UseStmt | sx.PartStmt | sx.ResourceStmt, scope: Scope) -> None:
        """Refuse a second owner of a name before a point."""
        use, owners = self.lookup.uses.get(name), self.names.system.owners if self.names.system else {}
        if earlier := use.site if use else owners.get(name):
            raise declared_twice(name, Written(node.name, scope), Written(earlier.node.name, earlier.scope), "too")

    def _use(self, node: sx.UseStmt | sx.PartStmt, call: sx.CallExpr, scope: Scope) -> Use:
        """Return the use of a block with its arguments, of which nothing is declared yet."""
        block, outer = self.lookup.block(call.function, scope), scope.use
        around = [use.block for use in outer.chain()][::-1] if outer else []
        if block in around:
            circle = " -> ".join(own.name for own in (*around[around.index(block) :], block))
            hint = "repeat a block with a loop: for i in 1..n { use stage[i] = ... }"
            raise scope.fault(call.function, f"the block {block.name} uses itself: {circle}", hint)
        if len(around) >= MAX_BLOCK_DEPTH:
            raise LimitError(f"blocks nest deeper than the limit of {MAX_BLOCK_DEPTH}", scope.place(call))
        if self._least_uses(block, MAX_BLOCK_DEPTH) > MAX_USES:
            raise _too_many_uses(call, scope)
        use = use_of(block, self.lookup.declared(node.name, scope), node, scope)
        self._refuse_taken(use.name, node, scope)
        try:
            bind_arguments(use, call)
        except ModelError:
            self.names.faults.drop(block.node, scope)  # so that its events are not missed elsewhere
            raise
        return use

    def _least_uses(self, block: Block, depth: int) -> int:
        """Return how many uses surely follow from one of this block, so that a doubling is refused beforehand."""
        if block not in self._uses_within:
            self._uses_within[block] = 0  # this ends the count at a circle of blocks, which is refused elsewhere
            scope = Scope(block.source)
            nodes = (x for x in block.node.body if isinstance(x, sx.UseStmt | sx.PartStmt)) if depth else ()
            names = [stem_of(node.call.function) for node in nodes if node.call]
            inner = (self.library.block(name, scope) for name in names if name not in block.formals)
            self._uses_within[block] = sum(1 + self._least_uses(own, depth - 1) for own in inner if own)
        return self._uses_within[block]

    def _lay_flat(self, use: Use, order: tuple[int, ...]) -> list[Statement]:
        """Define the arguments of a use, and return what is pending in its block."""
        (node, outer), block, inner = use.site, use.block, use.scope
        self.names.count_steps(len(block.node.body))
        self.lookup.uses[use.name] = use
        if isinstance(node, sx.UseStmt) and not use.part:
            within = outer.use.name if outer.use else None
            self.names.declarations.uses[use.name] = BlockUse(use.name, block.name, within, outer.place(node.name))
        for stem, given in use.arguments.items():
            name, head = joined(use.name, stem), block.formals[stem].name
            definition = Definition("argument", name, head, inner, *given, is_argument=True)
            with self.names.faults.noting(head, inner):
                is_clock = stem in block.clocks and not self.lookup.is_none(head, inner, VALUES)
                if is_clock or self._is_law(given) or self._is_set_to_law(name):
                    use.laws.add(stem)
                    self._define([self._as_law(replace(definition, kind="dist"))], order)
                elif name in self.settings:
                    use.parameters.add(stem)
                    self._define(self._entries(replace(definition, kind="param", body=None)), order)
                else:
                    self._define([definition], order)
        return self._open(block.node.body, order, inner)

    def _is_law(self, given: Written) -> bool:
        """Whether an argument is a law that is written in place. `gamma(2.5)` is the function."""
        if not (isinstance(call := given.node, sx.CallExpr) and is_law(stem := stem_of(call.function))):
            return False
        if any(isinstance(argument, sx.NamedArgument) for argument in call.arguments):
            return True
        return stem not in built_in_names() and not self.library.name(stem, VALUES, given.scope)

    def _is_set_to_law(self, name: str) -> bool:
        if name not in self.settings:
            return False
        body, scope = read_setting(name, self.settings[name])
        return isinstance(body, Law) or (scope is not None and self._is_law(Written(body, scope)))

    def _read_table(self, node: sx.TableStmt, scope: Scope) -> None:
        name = self.lookup.declared(node.name, scope)
        main, model = self.library.main.scope.source, self.names.declarations
        if name in self._tables:
            raise declared_twice(name, Written(node.name, scope), self._tables[name], "as a table")
        sheet = node.sheet.text if node.sheet else None
        with scope.reading(node.file, "the table is read here"):
            if name in self.settings:
                data = read_table_setting(name, self.settings[name], main.files, main.file, sheet)
                self.names.tables_set[name] = data
            else:
                data = TableData(main.files.read(node.file.text, scope.source.file), sheet)
            table = read_table(data, columns_named(self.library.statements(), stem_of(node.name)))
        self._tables[name], self.names.tables[name] = Written(node.name, scope), table
        model.files += [data.file.name] if data.file.identity else []
        model.slips += [table.warning] if table.warning else []

    def _definitions(self, node: sx.DefineStmt, scope: Scope) -> list[Definition]:
        name, kind = self.lookup.declared(node.name, scope), node.keyword.text
        if scope.use:
            refuse_constant(stem_of(node.name), node.name, scope)
        formals = tuple(canonical(formal.text) for formal in node.formals)
        if len(set(formals)) < len(formals):
            raise scope.fault(node.formals[0], "two arguments have the same name", "rename one")
        if use := scope.use:  # the caller may pass an expression in a name of the same spelling
            own = [x for x in formals if use.declares(x, VALUES) or (kind == "let" and x not in _SHARED_VARIABLES)]
            formals = tuple(joined(use.name, formal) if formal in own else formal for formal in formals)
        description = node.description.text if node.description else ""
        definition = Definition(kind, name, node.name, scope, node.value, None, formals, description)
        if node.is_uncertain and name not in self.settings:
            return [replace(definition, is_uncertain=True)]
        if kind == "param":
            return self._entries(definition)
        return [self._as_law(definition) if kind == "dist" else definition]

    def _as_law(self, definition: Definition) -> Definition:
        self._with_setting(definition)
        if not (definition.body is None or isinstance(definition.body, (sx.Expr, Law))):
            definition.body, definition.body_scope = read_setting(definition.name, str(definition.body))
        is_other = definition.is_argument and isinstance(definition.body, sx.RefExpr)  # it keeps the other's name
        definition.is_general = self.general and definition.name not in self.settings and not is_other
        return definition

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
            entry.is_argument = whole.is_argument
            entry.is_uncertain = self._is_set_to_law(name)
            entries.append(self._with_setting(entry) if indices else entry)
            if isinstance(entry.body, Law) or _items(entry.body) is not None:
                raise UsageError(f"'{name}' is a parameter, so it takes one number")
            return sp.Symbol(name)

        symbols = collect(whole.body, [])
        if isinstance(symbols, list):
            if whole.head.indices:
                raise whole.scope.fault(whole.head, "a list's name takes no index", "nest lists: p = [[1, 2], [3, 4]]")
            self.names.declarations.lists[whole.name] = symbols
        return entries


def use_of(block: Block, name: str, node: sx.UseStmt | sx.PartStmt, scope: Scope) -> Use:
    """Return a use with the names under which its declarations, events and states stand. It has no arguments yet."""
    site, outer = Written(node, scope), scope.use
    if isinstance(node, sx.PartStmt):
        return Use(name, block, site, events=outer.events if outer else "", states="", part=name)
    if scope.part and not (outer and outer.part == scope.part):  # it stands in the part's own braces
        name = joined(scope.part, name_within(outer.name if outer else None, name))
    return Use(name, block, site, events=name, states=name_within(scope.part, name), part=scope.part)


def _too_many_uses(node: sx.Syntax, scope: Scope) -> LimitError:
    hint = "parts that are alike can be counted, as in: part NAME times N = BLOCK(...)"
    return LimitError(f"blocks are used more often than the limit of {MAX_USES:,}", scope.place(node), hint)


def _outside_parts(node: sx.Stmt) -> Iterator[sx.Stmt]:
    return sx.statements_in([node], but_not=(sx.PartStmt, sx.BlockStmt))


def _misplaced(statement: Statement) -> ModelError | None:
    order, node, scope = statement
    word, use = node.keyword.text, scope.use
    if word in ("block", "import") or (word == "model" and use) or (word == "case" and len(order) > 2):
        return scope.fault(node.keyword, f"'{word}' stands only at the top level of a file", "move it out")
    is_of_part = use is not None and use.part is not None  # the block is a part's body, or is used in one
    if not scope.part or not (word in _OUTSIDE_PARTS or (word in _IN_BLOCKS_OF_PARTS and not is_of_part)):
        return None
    hint = "move it out; a part holds state, start, place, let, for, if and arrows"
    if use and is_of_part:
        hint = f"take the block with: use NAME = {use.block.name}(...), outside any part"
    return scope.fault(node.keyword, f"'{word}' cannot stand inside a part", hint)


def _items(body: Body) -> list[Body] | None:
    return body if isinstance(body, list) else [*body.items] if isinstance(body, sx.ListExpr) else None


def _nameless_part(node: sx.BrokenStmt, order: tuple[int, ...], scope: Scope) -> sx.PartStmt:
    """Return a part in place of one whose head is broken, so that the faults in its block are found too."""
    line, turn = scope.place(node).line, "".join(f", turn {k + 1}" for k in order[2:-1])
    name = sx.RefExpr(node.start, node.end, sx.Word(node.start, node.end, f"(line {line}{turn})"), [])
    return sx.PartStmt(node.start, node.end, node.keyword, node.body, name, None)
