"""The things that a text and its imports declare, and what a name means among them. `indexing.py` fills this in."""

import re
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field

import sympy as sp

from flowgraph.analysis import roles
from flowgraph.analysis.roles import NameRole
from flowgraph.analysis.spans import TextSpan
from flowgraph.errors import FlowgraphError
from flowgraph.expressions.names import steps_of
from flowgraph.language import syntax as sx
from flowgraph.language.blocks import Block, Kinds, columns_named, stem_of
from flowgraph.language.imports import Library
from flowgraph.language.lookup import Lookup
from flowgraph.language.names import joined, unquote
from flowgraph.language.scope import FaultLog, Scope, Written
from flowgraph.language.source import Source
from flowgraph.language.tables import TableData, read_table

FROM_CELL = "(cell)"  # the name of every part or use that a table's cell names
_ANY_INDEX = re.compile(r"\[0(, 0)*\]")  # as the lookup writes it here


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


class _Faults(FaultLog):
    """The reader tells the faults, so none need be kept here."""

    def add(self, *faults: FlowgraphError) -> None:
        pass


class SymbolIndex:
    """`meanings` has the symbols of each name in the text. In a block, there is one for each use.

    The reader's own `Lookup` gives the flat names. Indices are left out, so `x[1]` and `x[i + 1]` both mean `x`.
    """

    def __init__(self, source: Source) -> None:
        self.meanings: dict[TextSpan, list[Symbol]] = defaultdict(list)
        self.built_in: dict[TextSpan, str] = {}  # the calls of measures, functions and laws
        self.scopes: dict[TextSpan, Scope] = {}  # inside each statement with braces
        self.locals: dict[sp.Expr, Symbol] = {}  # by the dummy value that stands for each in a scope
        self.is_complete, self.is_system = True, False
        self._symbols: dict[tuple[str, str], Symbol] = {}
        self._events: set[str] = set()
        try:
            self.library = Library(source, _Faults())
        except FlowgraphError:  # the imports pass a limit
            self.library, self.is_complete = Library(Source("", source.file, source.files), _Faults()), False
        self.source = source
        self.lookup = Lookup(lambda node, scope: "0")
        self.lookup.library, self.lookup.events = self.library, self._events

    @property
    def symbols(self) -> Iterable[Symbol]:
        return self._symbols.values()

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
        around = [span for span in self.scopes if span.file == main.source.file and span.start < offset <= span.end]
        return self.scopes[max(around)] if around else main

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
            if isinstance(node, sx.RefExpr) and not node.owner and (given := self.given(node, scope, role)):
                return [given]
            path = self.path(node, scope, role)
            ranks = role.ranks if len(path) == 1 else (*role.ranks, roles.STATE.ranks[0])
            return self.named(path, ranks) or (self.named([FROM_CELL, *path[1:]], ranks) if path[1:] else [])
        return []

    def symbol(self, kind: str, name: str) -> Symbol:
        """Return the symbol of this kind and name, which is new if there was none."""
        if kind == "event":
            self._events.update((name, _ANY_INDEX.sub("", name)))
        name = _ANY_INDEX.sub("", name)
        return self._symbols.setdefault((kind, name), Symbol(kind, name))

    def note(self, symbol: Symbol, word: sx.Syntax, scope: Scope, statement: sx.Syntax | None = None) -> None:
        """Note a mention, or with its statement a declaration."""
        if (span := TextSpan(scope.source.file, word.start, word.end)) not in symbol.mentions:
            symbol.mentions[span] = None
            self.meanings[span].append(symbol)
        if statement:
            symbol.declarations[span] = Written(statement, scope)

    def _sought(self, scope: Scope, role: NameRole) -> Kinds:
        """The state of a part is named only after a point, so in its block it hides no other name."""
        is_of_parts = (self.is_system or scope.part) and role in (roles.REWARD, roles.CONDITION)
        return role.sought - {"state"} if is_of_parts else role.sought

    def bound(self, node: sx.Expr, scope: Scope, role: NameRole) -> object:
        """Return the value of a loop's variable, or what is given for an argument."""
        return self.lookup.value(node, scope, self._sought(scope, role)).value if isinstance(node, sx.RefExpr) else None

    def given(self, step: sx.RefExpr, scope: Scope, role: NameRole) -> Symbol | None:
        """Return the loop's variable or the argument that a path's first step names."""
        if role == roles.OWNER and (row := self.locals.get(scope.local.get(stem_of(step)))):
            loops = (node for node, _ in row.declarations.values() if isinstance(node, sx.ForClause))
            if any(loop.last is None for loop in loops):
                return row
        found = self.lookup.value(sx.RefExpr(step.start, step.end, step.stem, []), scope, self._sought(scope, role))
        if isinstance(found.value, sp.Expr):
            return None if step.indices else self.locals[found.value]
        is_argument = isinstance(found.value, Written) and role != roles.STATE
        return self.symbol("argument", found.name) if is_argument else None

    def path(self, node: sx.Expr, scope: Scope, role: NameRole) -> list[str]:
        """Return the flat name in pieces. Beyond a row's cell, as in `u.tag.failed`, it starts with `FROM_CELL`."""
        if role == roles.STATE:
            name = joined(scope.part or "", self.lookup.state(node, scope)[0])
            return [unquote(x) if x != name and x[0] == '"' else x for x in steps_of(name)]
        path = self.lookup.find(node, scope, self._sought(scope, role)).path
        return [FROM_CELL, *path[2:]] if len(path) > 2 and path[0] in scope.local else path

    def named(self, path: list[str], ranks: tuple[Kinds, ...]) -> list[Symbol]:
        name = _ANY_INDEX.sub("", joined(*path))
        found = ([x for kind in sorted(rank) if (x := self._symbols.get((kind, name)))] for rank in ranks)
        return next(filter(None, found), [])
