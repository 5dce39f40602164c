"""The pass over a text that finds what it declares, and hands its expressions on.

The reader works a model out, so it skips a block that is not used and a branch that is not taken, and it drops what has
a fault. Here every statement is visited, a loop's body once and a block's once for each use, and nothing is worked out.
"""

from contextlib import suppress
from dataclasses import replace

import sympy as sp

from flowgraph.analysis import roles
from flowgraph.analysis.mentions import MentionFinder
from flowgraph.analysis.spans import TextSpan
from flowgraph.analysis.symbols import FROM_CELL, Symbol, SymbolIndex
from flowgraph.errors import FlowgraphError
from flowgraph.language import syntax as sx
from flowgraph.language.arguments import bind_arguments
from flowgraph.language.blocks import EVENTS, Block, stem_of
from flowgraph.language.figures import pieces_of
from flowgraph.language.imports import IMPORTED
from flowgraph.language.names import joined
from flowgraph.language.scope import Scope, Use, Written
from flowgraph.language.source import Source
from flowgraph.language.statements import OF_SYSTEMS, use_of

MAX_LAID_FLAT = 50_000  # statements of blocks, which take seconds; blocks that double each other would never end
_NOTHING = sx.SetExpr(0, 0, [], [])  # stands for an argument that is not given


def index_of(source: Source) -> SymbolIndex:
    index = SymbolIndex(source)
    mentions = MentionFinder(index)
    _Declarer(index, mentions).declare_files()
    mentions.visit_all()
    return index


class _Declarer:
    def __init__(self, index: SymbolIndex, mentions: MentionFinder) -> None:
        self._index, self._mentions = index, mentions
        self._used: set[Block] = set()
        self._laid_flat = 0

    def declare_files(self) -> None:
        files = [*self._index.library.imported, self._index.library.main]
        for file in files:
            for block in file.blocks.values():
                self._index.note(self._block_symbol(block), block.node.name, file.scope, block.node)
            self._declare(file.statements, file.scope)
        self._index.is_system = any(symbol.kind in OF_SYSTEMS for symbol in self._index.symbols)
        for file in files[::-1]:
            for block in list(file.blocks.values())[::-1]:
                if block not in self._used:
                    self._declare_unused(block, file.scope)

    def _block_symbol(self, block: Block) -> Symbol:
        return self._index.symbol("block", joined(block.source.file, block.name))

    def _declare_unused(self, block: Block, scope: Scope) -> None:
        """Take a block as if its file used it, under a name that no text can spell."""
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
                symbol = self._head(word, node, node.name, scope)
                inner = self._mentions.binding(node.formals, scope, node)
                self._mentions.formals += [(formal, scope) for formal in node.formals]
                if word == "let" and node.value:
                    self._abbreviate(symbol, Written(node.value, inner))
                else:
                    self._mentions.later([node.value], inner)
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
                self._mentions.later([node.x, node.y], scope)
            case sx.PartStmt() | sx.UseStmt():
                self._owner(node, scope)
            case sx.GroupStmt():
                self._head(word, node, node.name, scope)
                self._mentions.later([node.members], scope, roles.CONDITION)
            case sx.VarStmt():
                self._head(word, node, node.name, scope)
                self._mentions.later([node.first, *node.bounds], scope)
            case sx.ResourceStmt():
                self._head(word, node, node.name, scope)
                self._mentions.later([node.units], scope)
            case sx.TableStmt():
                self._head(word, node, node.name, scope)
            case sx.CaseStmt():
                self._mentions.later([x for entry in node.settings for x in (entry.name, entry.value)], scope)
            case sx.RequireStmt():
                self._mentions.later([node.condition], scope)
            case sx.ForStmt():
                self._enter(node, node.body, self._mentions.turn(node.clause, scope, roles.VALUE))
            case sx.IfStmt():
                self._mentions.later([node.condition], scope)
                self._enter(node, node.body + node.otherwise, scope)
            case sx.BrokenStmt(body=[_, *_]):
                self._enter(node, node.body, scope._replace(part=f"(at {node.start})") if word == "part" else scope)

    def _enter(self, node: sx.CompoundStmt, body: list[sx.Stmt], scope: Scope) -> None:
        is_closed = scope.source.text[node.end - 1 : node.end] == "}"
        self._index.scopes.setdefault(TextSpan(scope.source.file, node.start, node.end - is_closed), scope)
        self._declare(body, scope)

    def _head(self, kind: str, node: sx.Stmt, ref: sx.RefExpr, scope: Scope, name: str = "") -> Symbol:
        symbol = self._index.symbol(kind, name or self._declared(ref, scope))
        if ref.owner:
            self._mentions.later([ref], scope)
        else:
            self._index.note(symbol, ref.stem, scope, node)
            self._mentions.later(ref.indices, scope)
        return symbol

    def _declared(self, ref: sx.RefExpr, scope: Scope) -> str:
        if ref.owner:
            return joined(scope.use.name if scope.use else "", FROM_CELL)
        return self._index.lookup.declared(ref, scope)

    def _owner(self, node: sx.PartStmt | sx.UseStmt, scope: Scope) -> None:
        name = self._declared(node.name, scope)
        block = self._index.block(node.call.function, scope) if node.call else None
        use = use_of(block, name, node, scope) if block else None
        self._head(node.keyword.text, node, node.name, scope, use.name if use else name)
        if isinstance(node, sx.PartStmt):
            self._mentions.later([node.copies], scope)
            if not node.call:
                self._enter(node, node.body, scope._replace(part=name))
        if not node.call:
            return
        if not use:
            return self._mentions.later(node.call.arguments, scope)
        self._block_name(node.call.function, scope, use.block)
        if self._laid_flat > MAX_LAID_FLAT:
            self._index.is_complete = False
        elif not any(outer.block is block for outer in (scope.use.chain() if scope.use else ())):
            self._lay_flat(use, node.call)

    def _block_name(self, name: sx.RefExpr, scope: Scope, block: Block) -> None:
        """Note a block's name, and any arguments that pass it on."""
        self._mentions.claim(Written(name, scope), roles.VALUE)
        given = self._index.bound(name, scope, roles.VALUE)
        if isinstance(given, Written) and isinstance(given.node, sx.RefExpr):
            self._index.note(self._index.meaning(name, scope, roles.VALUE)[0], name.stem, scope)
            self._block_name(given.node, given.scope, block)
        else:
            self._index.note(self._block_symbol(block), name.stem, scope)

    def _lay_flat(self, use: Use, call: sx.CallExpr) -> None:
        block, outer = use.block, use.site.scope
        self._used.add(block)
        self._laid_flat += len([*sx.statements_in([block.node])])
        self._index.lookup.uses[use.name] = use
        with suppress(FlowgraphError):
            bind_arguments(use, call)
        for stem, formal in block.formals.items():
            symbol = self._index.symbol("argument", joined(use.name, stem))
            self._index.note(symbol, formal.name.stem, use.scope, block.node)
            self._abbreviate(symbol, use.arguments.setdefault(stem, Written(_NOTHING, outer)))
            if formal.value and formal.value is not use.arguments[stem].node:
                self._abbreviate(symbol, Written(formal.value, replace(use, hidden=stem).scope))
        for given in call.arguments:
            if isinstance(given, sx.NamedArgument) and (stem := stem_of(given.name)) in block.formals:
                self._index.note(self._index.symbol("argument", joined(use.name, stem)), given.name, outer)
            value = given.value if isinstance(given, sx.NamedArgument) else given
            self._mentions.abbreviations.append(Written(value, outer))  # also if the call is faulty
        self._enter(block.node, block.node.body, use.scope)

    def _abbreviate(self, symbol: Symbol, body: Written) -> None:
        symbol.bodies.append(body)
        self._mentions.abbreviations.append(body)

    def _state(self, node: sx.Expr, scope: Scope, statement: sx.Stmt | None) -> None:
        """Note a state that the statement declares, or with none a mention of one."""
        is_path = isinstance(node, sx.RefExpr) and node.owner is not None
        if statement is None or is_path or isinstance(self._index.bound(node, scope, roles.STATE), sp.Expr):
            return self._mentions.later([node], scope, roles.STATE)
        symbol = self._index.symbol("state", joined(*self._index.path(node, scope, roles.STATE)))
        self._index.note(symbol, _stem(node), scope, statement)
        self._mentions.later(getattr(node, "indices", []), scope)

    def _event(self, node: sx.Expr, scope: Scope, arrow: sx.Stmt) -> None:
        use, stem = scope.use, stem_of(node)
        if not stem:
            return
        if getattr(node, "owner", None) or isinstance(self._index.bound(node, scope, roles.EVENT), sp.Expr):
            return self._mentions.later([node], scope, roles.EVENT)
        self._mentions.later(getattr(node, "indices", []), scope)
        if use and isinstance(_stem(node), sx.Word) and not use.declares(stem, EVENTS) and use.given(stem):
            argument = self._index.symbol("argument", joined(use.name, stem))
            self._index.note(argument, _stem(node), scope)
            for body in argument.bodies:
                if stem_of(body.node) and self._mentions.claim(body, roles.EVENT):
                    self._event(*body, arrow)
        elif name := self._index.lookup.event(node, scope):
            self._index.note(self._index.symbol("event", name), _stem(node), scope, arrow)

    def _clause(self, clause: sx.ValueClause | sx.NamesClause, scope: Scope, arrow: sx.Stmt) -> None:
        word = clause.keyword.text
        number = roles.REWARD if scope.part or arrow.keyword.text == "rule" else roles.VALUE
        role = roles.OF_CLAUSE.get(word, number)
        if isinstance(clause, sx.NamesClause):
            self._mentions.later([entry.name for entry in clause.entries], scope, role)
            self._mentions.later([entry.value for entry in clause.entries], scope, number)
        elif word == "as":
            self._event(clause.value, scope, arrow)
        elif word == "label" and isinstance(clause.value, sx.StringExpr):
            self._label(clause.value, scope)
        else:
            self._mentions.later([clause.value], scope, role)

    def _label(self, label: sx.StringExpr | None, scope: Scope) -> None:
        if label is None:
            return
        offset = label.start + len('"')
        for text, tree in pieces_of(scope.source.text[offset : label.end - 1]):
            for node in set(sx.nodes_in(tree)) if tree else ():
                node.start, node.end = node.start + offset + 1, node.end + offset + 1
            self._mentions.later([tree], scope)
            offset += len(text) + len("$$") * bool(tree)


def _stem(node: sx.Expr) -> sx.Syntax:
    return node.stem if isinstance(node, sx.RefExpr) else node
