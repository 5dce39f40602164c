"""What a text and its imports declare, and what each name in them means.

The reader works a model out, so it skips a block that is not used and a branch that is not taken, and it stops at a
fault. Here every statement is visited, a loop's body once and a block's once for each use, and nothing is worked out.
The reader's own `Lookup` says what each name means. Indices are left out, so `x[1]` and `x[i + 1]` both mean `x`.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import sympy as sp

from flowgraph.analysis import roles
from flowgraph.analysis.roles import NameRole
from flowgraph.analysis.spans import TextSpan
from flowgraph.errors import FlowgraphError
from flowgraph.expressions.names import canonical, steps_of
from flowgraph.language import syntax as sx
from flowgraph.language.arguments import bind_arguments
from flowgraph.language.blocks import EVENTS, Block, Kinds, columns_named, stem_of
from flowgraph.language.calls import built_in_names
from flowgraph.language.figures import pieces_of
from flowgraph.language.imports import IMPORTED, Library
from flowgraph.language.laws import is_law
from flowgraph.language.lookup import Lookup
from flowgraph.language.names import joined, unquote
from flowgraph.language.scope import FaultLog, Scope, Use, Written
from flowgraph.language.source import Source
from flowgraph.language.statements import OF_SYSTEMS, use_of
from flowgraph.language.tables import TableData, read_table
from flowgraph.measures import MEASURES

MAX_USES = 5000  # of blocks, each counted once for a loop; blocks that double each other would never end
_FROM_CELL = "(cell)"  # the name of every part or use that a table's cell names
_ANY_INDEX = re.compile(r"\[0(, 0)*\]")
_NOTHING = sx.SetExpr(0, 0, [], [])  # stands for an argument that is not given


@dataclass(eq=False)
class Symbol:
    """A named thing. `name` is the flat model's, such as `amp.mu`, without indices.

    `kind` is the keyword that declares it, or "event", "argument", "local", or "symbol" if nothing declares it.
    """

    kind: str
    name: str
    mentions: dict[TextSpan, None] = field(default_factory=dict)  # in the order of the visit
    declarations: dict[TextSpan, Written] = field(default_factory=dict)  # each with its statement
    bodies: list[Written] = field(default_factory=list)  # what a `let` or an argument stands for

    @property
    def word(self) -> str:
        """Its name after the last point."""
        last = steps_of(self.name)[-1]
        return unquote(last) if last != self.name and last.startswith('"') else last

    def defined_at(self, mention: TextSpan) -> list[TextSpan]:
        """Return the declarations to go to from a mention. Of those that arrows imply, only the first counts."""
        if self.kind not in ("state", "event"):
            return sorted(self.declarations, key=lambda span: (span > mention, abs(span.start - mention.start)))
        own = [span for span, (node, _) in self.declarations.items() if isinstance(node, sx.StateStmt)]
        return own or list(self.declarations)[:1]


class _Visit(NamedTuple):
    node: sx.Syntax
    scope: Scope
    role: NameRole


class _Faults(FaultLog):
    """The reader tells the faults, so none need be kept here."""

    def add(self, *faults: FlowgraphError) -> None:
        pass


class SymbolIndex:
    """`meanings` has the symbols of each name in the text. In a block, there is one for each use."""

    def __init__(self, source: Source) -> None:
        self.meanings: dict[TextSpan, list[Symbol]] = defaultdict(list)
        self.built_in: dict[TextSpan, str] = {}  # the calls of measures, functions and laws
        self.is_complete = True
        self._is_system = False
        self._symbols: dict[tuple[str, str], Symbol] = {}
        self._locals: dict[sp.Expr, Symbol] = {}
        self._formals: list[tuple[sx.Word, Scope]] = []
        self._bodies: dict[TextSpan, Scope] = {}  # the scope inside each statement with braces
        self._pending: list[_Visit] = []
        self._abbreviations: list[Written] = []
        self._visited: dict[tuple[sx.Syntax, Use | None], set[NameRole]] = defaultdict(set)
        self._uses: list[Use] = []
        self._events: set[str] = set()
        self.lookup = Lookup(lambda node, scope: "0")
        self.lookup.events = self._events
        try:
            self.library = Library(source, _Faults())
        except FlowgraphError:  # the imports pass a limit
            self.library, self.is_complete = Library(Source("", source.file), _Faults()), False
        self.lookup.library = self.library
        self._declare_files()
        self._visit_all()

    @property
    def symbols(self) -> Iterable[Symbol]:
        return self._symbols.values()

    @property
    def source(self) -> Source:
        return self.library.main.scope.source

    @property
    def sources(self) -> list[Source]:
        """The model's own text, and all that it imports."""
        return [self.source, *(file.scope.source for file in self.library.imported)]

    def name_at(self, file: str, offset: int) -> TextSpan | None:
        """Return the name that holds or touches the offset."""
        names = (*self.meanings, *self.built_in)
        return max((span for span in names if span.file == file and span.start <= offset <= span.end), default=None)

    def scope_at(self, offset: int) -> Scope:
        """Return the scope of a statement at this offset of the model's own text."""
        main = self.library.main.scope
        around = [span for span in self._bodies if span.file == main.source.file and span.start < offset <= span.end]
        return self._bodies[max(around)] if around else main

    def columns(self, row: Symbol) -> list[str]:
        """Return the columns of the table over which a loop's variable runs."""
        for loop, scope in row.declarations.values():
            tables = self.meaning(loop.first, scope, roles.TABLE) if isinstance(loop, sx.ForClause) else []
            for node, at in (written for table in tables for written in table.declarations.values()):
                with suppress(FlowgraphError):
                    file = self.source.files.read(node.file.text, at.source.file)
                    named = columns_named(self.library.statements(), stem_of(node.name))
                    table = read_table(TableData(file, node.sheet.text if node.sheet else None), named)
                    return [cell.text for cell in table.header if cell.text]
        return []

    def block(self, name: sx.RefExpr, scope: Scope) -> Block | None:
        with suppress(FlowgraphError, RecursionError):
            return self.lookup.block(name, scope)
        return None

    def meaning(self, node: sx.Expr, scope: Scope, role: NameRole) -> list[Symbol]:
        """Return what a name or a path would mean here. It is several only if they exclude each other by an `if`."""
        with suppress(FlowgraphError, RecursionError):
            if isinstance(node, sx.RefExpr) and not node.owner and (given := self._given(node, scope, role)):
                return [given]
            path = self._path(node, scope, role)
            ranks = role.ranks if len(path) == 1 else (*role.ranks, roles.STATE.ranks[0])
            return self._named(path, ranks) or (self._named([_FROM_CELL, *path[1:]], ranks) if path[1:] else [])
        return []

    # ---- Declarations

    def _declare_files(self) -> None:
        files = [*self.library.imported, self.library.main]
        for file in files:
            for block in file.blocks.values():
                self._note(self._block_symbol(block), block.node.name, file.scope, block.node)
            self._declare(file.statements, file.scope)
        self._is_system = any(symbol.kind in OF_SYSTEMS for symbol in self.symbols)
        for file in files[::-1]:
            for block in list(file.blocks.values())[::-1]:
                if not any(use.block is block for use in self._uses):
                    self._declare_unused(block, file.scope)

    def _block_symbol(self, block: Block) -> Symbol:
        return self._symbol("block", joined(block.source.file, block.name))

    def _declare_unused(self, block: Block, scope: Scope) -> None:
        word = block.node.name
        name = sx.RefExpr(word.start, word.end, word, [])
        site = sx.UseStmt(word.start, word.end, word, name, sx.CallExpr(word.start, word.end, name, []))
        self._lay_flat(use_of(block, f"({block.name} in {block.source.file})", site, scope), site.call)

    def _declare(self, body: list[sx.Stmt], scope: Scope) -> None:
        for node in body:
            if not scope.imported_at or node.keyword.text in (*IMPORTED, "for", "if"):
                with suppress(FlowgraphError, RecursionError):
                    self._statement(node, scope)

    def _statement(self, node: sx.Stmt, scope: Scope) -> None:
        word = node.keyword.text
        match node:
            case sx.DefineStmt():
                symbol, inner = self._head(word, node, node.name, scope), self._binding(node.formals, scope, node)
                self._formals += [(formal, scope) for formal in node.formals]
                if word == "let" and node.value:
                    self._abbreviate(symbol, Written(node.value, inner))
                else:
                    self._later([node.value], inner)
            case sx.ArrowStmt():
                for end in node.ends:
                    self._state(end, scope, node)
                for clause in node.clauses:
                    self._clause(clause, scope, node)
            case sx.StateStmt():
                self._state(node.name, scope, node if word == "state" else None)
                self._label(node.label, scope)
            case sx.PlaceStmt():
                self._state(node.subject, scope, None)
                self._later([node.x, node.y], scope)
            case sx.PartStmt() | sx.UseStmt():
                self._owner(node, scope)
            case sx.GroupStmt():
                self._head(word, node, node.name, scope)
                self._later([node.members], scope, roles.CONDITION)
            case sx.VarStmt():
                self._head(word, node, node.name, scope)
                self._later([node.first, *node.bounds], scope)
            case sx.ResourceStmt():
                self._head(word, node, node.name, scope)
                self._later([node.units], scope)
            case sx.TableStmt():
                self._head(word, node, node.name, scope)
            case sx.CaseStmt():
                self._later([x for entry in node.settings for x in (entry.name, entry.value)], scope)
            case sx.RequireStmt():
                self._later([node.condition], scope)
            case sx.ForStmt():
                self._enter(node, node.body, self._turn(node.clause, scope, roles.VALUE))
            case sx.IfStmt():
                self._later([node.condition], scope)
                self._enter(node, node.body + node.otherwise, scope)
            case sx.BrokenStmt(body=[_, *_]):
                self._enter(node, node.body, scope._replace(part=f"(at {node.start})") if word == "part" else scope)

    def _enter(self, node: sx.CompoundStmt, body: list[sx.Stmt], scope: Scope) -> None:
        is_closed = scope.source.text[node.end - 1 : node.end] == "}"
        self._bodies.setdefault(TextSpan(scope.source.file, node.start, node.end - is_closed), scope)
        self._declare(body, scope)

    def _head(self, kind: str, node: sx.Stmt, ref: sx.RefExpr, scope: Scope, name: str = "") -> Symbol:
        symbol = self._symbol(kind, name or self._declared(ref, scope))
        if ref.owner:
            self._later([ref], scope)
        else:
            self._note(symbol, ref.stem, scope, node)
            self._later(ref.indices, scope)
        return symbol

    def _declared(self, ref: sx.RefExpr, scope: Scope) -> str:
        return (
            joined(scope.use.name if scope.use else "", _FROM_CELL) if ref.owner else self.lookup.declared(ref, scope)
        )

    def _owner(self, node: sx.PartStmt | sx.UseStmt, scope: Scope) -> None:
        name = self._declared(node.name, scope)
        block = self.block(node.call.function, scope) if node.call else None
        use = use_of(block, name, node, scope) if block else None
        self._head(node.keyword.text, node, node.name, scope, use.name if use else name)
        if isinstance(node, sx.PartStmt):
            self._later([node.copies], scope)
            if not node.call:
                self._enter(node, node.body, scope._replace(part=name))
        if not node.call:
            return
        if not use:
            return self._later(node.call.arguments, scope)
        if isinstance(self.lookup.value(node.call.function, scope, roles.VALUE.sought).value, Written):
            self._note(self.meaning(node.call.function, scope, roles.VALUE)[0], node.call.function.stem, scope)
            self._note_given_block(node.call.function, scope, use.block)
        else:
            self._note(self._block_symbol(use.block), node.call.function.stem, scope)
        if len(self._uses) > MAX_USES:
            self.is_complete = False
        elif not any(outer.block is block for outer in (scope.use.chain() if scope.use else ())):
            self._lay_flat(use, node.call)

    def _note_given_block(self, name: sx.RefExpr, scope: Scope, block: Block) -> None:
        """Follow an argument that names a block to where that name is written."""
        while isinstance(given := self.lookup.value(name, scope, roles.VALUE.sought).value, Written):
            if not isinstance(given.node, sx.RefExpr):
                return
            name, scope = given.node, given.scope
        self._visited[name, scope.use].add(roles.VALUE)
        self._note(self._block_symbol(block), name.stem, scope)

    def _lay_flat(self, use: Use, call: sx.CallExpr) -> None:
        block, outer = use.block, use.site.scope
        self._uses.append(use)
        self.lookup.uses[use.name] = use
        with suppress(FlowgraphError):
            bind_arguments(use, call)
        for stem, formal in block.formals.items():
            symbol = self._symbol("argument", joined(use.name, stem))
            self._note(symbol, formal.name.stem, use.scope, block.node)
            self._abbreviate(symbol, use.arguments.setdefault(stem, Written(_NOTHING, outer)))
            if formal.value and formal.value is not use.arguments[stem].node:
                self._abbreviate(symbol, Written(formal.value, replace(use, hidden=stem).scope))
        for given in call.arguments:
            if isinstance(given, sx.NamedArgument) and stem_of(given.name) in block.formals:
                self._note(self._symbol("argument", joined(use.name, stem_of(given.name))), given.name, outer)
            self._abbreviations.append(Written(given.value if isinstance(given, sx.NamedArgument) else given, outer))
        self._enter(block.node, block.node.body, use.scope)

    def _abbreviate(self, symbol: Symbol, body: Written) -> None:
        symbol.bodies.append(body)
        self._abbreviations.append(body)

    def _state(self, node: sx.Expr, scope: Scope, statement: sx.Stmt | None) -> None:
        """Note a state that the statement declares, or with none a mention of one."""
        is_path = isinstance(node, sx.RefExpr) and node.owner is not None
        if statement is None or is_path or isinstance(self._bound(node, scope, roles.STATE), sp.Expr):
            return self._later([node], scope, roles.STATE)
        symbol = self._symbol("state", joined(*self._path(node, scope, roles.STATE)))
        self._note(symbol, _stem(node), scope, statement)
        self._later(getattr(node, "indices", []), scope)

    def _event(self, node: sx.Expr, scope: Scope, arrow: sx.Stmt) -> None:
        use, stem = scope.use, stem_of(node)
        if not stem:
            return
        if getattr(node, "owner", None) or isinstance(self._bound(node, scope, roles.EVENT), sp.Expr):
            return self._later([node], scope, roles.EVENT)
        self._later(getattr(node, "indices", []), scope)
        if use and isinstance(_stem(node), sx.Word) and not use.declares(stem, EVENTS) and use.given(stem):
            argument = self._symbol("argument", joined(use.name, stem))
            self._note(argument, _stem(node), scope)
            for given, outer in (body for body in argument.bodies if stem_of(body.node)):
                if roles.EVENT not in self._visited[given, outer.use]:
                    self._visited[given, outer.use].add(roles.EVENT)
                    self._event(given, outer, arrow)
        elif name := self.lookup.event(node, scope):
            self._events.update((name, _ANY_INDEX.sub("", name)))
            self._note(self._symbol("event", name), _stem(node), scope, arrow)

    def _clause(self, clause: sx.ValueClause | sx.NamesClause, scope: Scope, arrow: sx.Stmt) -> None:
        word = clause.keyword.text
        number = roles.REWARD if scope.part or arrow.keyword.text == "rule" else roles.VALUE
        role = roles.OF_CLAUSE.get(word, number)
        if isinstance(clause, sx.NamesClause):
            self._later([entry.name for entry in clause.entries], scope, role)
            self._later([entry.value for entry in clause.entries], scope, number)
        elif word == "as":
            self._event(clause.value, scope, arrow)
        elif word == "label" and isinstance(clause.value, sx.StringExpr):
            self._label(clause.value, scope)
        else:
            self._later([clause.value], scope, role)

    def _label(self, label: sx.StringExpr | None, scope: Scope) -> None:
        if label is None:
            return
        offset = label.start + len('"')
        for text, tree in pieces_of(scope.source.text[offset : label.end - 1]):
            for node in set(sx.nodes_in(tree)) if tree else ():
                node.start, node.end = node.start + offset + 1, node.end + offset + 1
            self._later([tree], scope)
            offset += len(text) + len("$$") * bool(tree)

    def _turn(self, clause: sx.ForClause, scope: Scope, role: NameRole) -> Scope:
        """Return the scope inside a loop. `role` is that of its condition."""
        self._later([clause.first, clause.last], scope, roles.VALUE if clause.last else roles.TABLE)
        inner = self._binding([clause.variable], scope, clause)
        self._later([clause.condition], inner, role)
        return inner

    def _binding(self, words: list[sx.Word], scope: Scope, statement: sx.Syntax) -> Scope:
        for word in words:
            self._locals[value := sp.Dummy()] = symbol = Symbol("local", canonical(word.text))
            self._note(symbol, word, scope, statement)
            scope = scope.binding({symbol.name: value})
        return scope

    def _symbol(self, kind: str, name: str) -> Symbol:
        name = _ANY_INDEX.sub("", name)
        return self._symbols.setdefault((kind, name), Symbol(kind, name))

    def _note(self, symbol: Symbol, word: sx.Syntax, scope: Scope, statement: sx.Syntax | None = None) -> None:
        if (span := TextSpan(scope.source.file, word.start, word.end)) not in symbol.mentions:
            symbol.mentions[span] = None
            self.meanings[span].append(symbol)
        if statement:
            symbol.declarations[span] = Written(statement, scope)

    # ---- Mentions

    def _later(self, nodes: Iterable[sx.Syntax | None], scope: Scope, role: NameRole = roles.VALUE) -> None:
        self._pending += [_Visit(node, scope, role) for node in nodes if node]

    def _visit_all(self) -> None:
        """A `let` or an argument takes the role in which it is used. One that is never used is a value."""
        while self._pending or self._abbreviations:
            if self._pending:
                self._visit(*self._pending.pop())
            elif not self._visited.get(((body := self._abbreviations.pop()).node, body.scope.use)):
                self._visit_body(body, roles.VALUE)
        for word, scope in self._formals:  # in `output C(T) = ...`, T stands for the parameter T
            with suppress(FlowgraphError):
                path = self._path(sx.RefExpr(word.start, word.end, word, []), scope, roles.VALUE)
                for symbol in self._named(path, (Kinds({"param", "symbol"}),)):
                    self._note(symbol, word, scope)

    def _visit_body(self, body: Written, role: NameRole) -> None:
        if role not in (seen := self._visited[body.node, body.scope.use]):
            seen.add(role)
            self._later([body.node], body.scope, role)

    def _visit(self, node: sx.Syntax, scope: Scope, role: NameRole) -> None:
        reads_state = role in (roles.REWARD, roles.CONDITION, roles.SUBJECT)
        number, test = (roles.REWARD, roles.CONDITION) if reads_state else (roles.VALUE, roles.VALUE)
        match node:
            case sx.RefExpr():
                self._ref(node, scope, role)
            case sx.NumberExpr() if role == roles.REWARD:
                pass
            case sx.NumberExpr() | sx.StringExpr() if role != roles.VALUE:
                for symbol in self.meaning(node, scope, role):
                    if symbol.kind in ("state", "group", "event") or not reads_state:
                        self._note(symbol, node, scope)
            case sx.ChainExpr(operators=[sx.Word(text="and" | "or"), *_]):
                self._later(node.operands, scope, test)
            case sx.ChainExpr():
                self._later(
                    [x for x in node.operands if not isinstance(x, sx.NumberExpr | sx.StringExpr)], scope, number
                )
            case sx.NotExpr():
                self._later([node.operand], scope, test)
            case sx.SetExpr():
                for clause in node.clauses:
                    scope = self._turn(clause, scope, roles.VALUE)
                self._later(node.members, scope, role if role == roles.EVENT else roles.MEMBER)
            case sx.FoldExpr():
                self._function(node, scope)
                inner = self._turn(node.clause, scope, number)
                self._later(node.arguments, inner, test if len(node.arguments) > 1 else number)
            case sx.CallExpr():
                self._call(node, scope, number, test)
            case _:
                self._later(_children(node), scope, number)

    def _call(self, node: sx.CallExpr, scope: Scope, number: NameRole, test: NameRole) -> None:
        name = self._function(node, scope, number)
        drawn = [x for x in node.arguments if isinstance(x, sx.DrawnArgument)]
        for position, argument in enumerate(node.arguments):
            role = test if name == "not" or (name == "atleast" and position) else number
            if name in MEASURES:
                key = argument.name.text if isinstance(argument, sx.NamedArgument) else position
                role = roles.of_argument(name, key)
            inner = self._binding([x.name for x in drawn], scope, node) if drawn and not position else scope
            self._later([argument.value if isinstance(argument, sx.NamedArgument) else argument], inner, role)

    def _function(self, node: sx.CallExpr | sx.FoldExpr, scope: Scope, role: NameRole = roles.VALUE) -> str:
        """Note what a call calls, and return its name if it is built in."""
        ref, word = node.function, stem_of(node.function)
        if not (ref.owner or ref.indices) and (word in (*built_in_names(), "atleast", "not") or is_law(word)):
            own = (at.node for symbol in self.meaning(ref, scope, roles.VALUE) for at in symbol.declarations.values())
            has_names = any(isinstance(argument, sx.NamedArgument) for argument in node.arguments)
            if has_names or not any(_hides_built_in(statement, node) for statement in own):
                self.built_in[TextSpan(scope.source.file, ref.start, ref.end)] = word
                return word
        self._ref(ref, scope, roles.VALUE, body_role=role)
        return ""

    def _ref(self, node: sx.RefExpr, scope: Scope, role: NameRole, body_role: NameRole | None = None) -> None:
        steps = [*_steps(node)][::-1]
        self._later([index for step in steps for index in step.indices], scope)
        with suppress(FlowgraphError, RecursionError):
            path = self._path(node, scope, role)
            for count, step in enumerate(steps, 1 - len(steps)):
                own = roles.OWNER if count else role
                if step is node.head and (given := self._given(step, scope, own)):
                    symbols = [given]
                elif count:
                    symbols = self._named(path[:count], own.ranks)
                else:
                    symbols = self.meaning(node, scope, role)
                if not symbols and len(path) == 1 and "param" in role.kinds and isinstance(step.stem, sx.Word):
                    symbols = [self._symbol("symbol", path[0])]
                for symbol in symbols:
                    self._note(symbol, step.stem, scope)
                    for body in symbol.bodies:
                        self._visit_body(body, body_role if body_role and not count else own)

    def _sought(self, scope: Scope, role: NameRole) -> Kinds:
        """The state of a part is named only after a point, so in its block it hides no other name."""
        is_of_parts = (self._is_system or scope.part) and role in (roles.REWARD, roles.CONDITION)
        return role.sought - {"state"} if is_of_parts else role.sought

    def _bound(self, node: sx.Expr, scope: Scope, role: NameRole) -> object:
        """Return the value of a loop's variable, or what is given for an argument."""
        return self.lookup.value(node, scope, self._sought(scope, role)).value if isinstance(node, sx.RefExpr) else None

    def _given(self, step: sx.RefExpr, scope: Scope, role: NameRole) -> Symbol | None:
        """Return the loop's variable or the argument that a path's first step names."""
        if role == roles.OWNER and (row := self._locals.get(scope.local.get(stem_of(step)))):
            loops = (node for node, _ in row.declarations.values() if isinstance(node, sx.ForClause))
            if any(loop.last is None for loop in loops):
                return row
        found = self.lookup.value(sx.RefExpr(step.start, step.end, step.stem, []), scope, self._sought(scope, role))
        if isinstance(found.value, sp.Expr):
            return None if step.indices else self._locals[found.value]
        is_argument = isinstance(found.value, Written) and role != roles.STATE
        return self._symbol("argument", found.name) if is_argument else None

    def _path(self, node: sx.Expr, scope: Scope, role: NameRole) -> list[str]:
        """Return the flat name in pieces. Beyond a row's cell, as in `u.tag.failed`, it starts with `_FROM_CELL`."""
        if role == roles.STATE:
            name = joined(scope.part or "", self.lookup.state(node, scope)[0])
            return [unquote(x) if x != name and x[0] == '"' else x for x in steps_of(name)]
        path = self.lookup.find(node, scope, self._sought(scope, role)).path
        return [_FROM_CELL, *path[2:]] if len(path) > 2 and path[0] in scope.local else path

    def _named(self, path: list[str], ranks: tuple[Kinds, ...]) -> list[Symbol]:
        name = _ANY_INDEX.sub("", joined(*path))
        found = ([x for kind in sorted(rank) if (x := self._symbols.get((kind, name)))] for rank in ranks)
        return next(filter(None, found), [])


def _stem(node: sx.Expr) -> sx.Syntax:
    return node.stem if isinstance(node, sx.RefExpr) else node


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
