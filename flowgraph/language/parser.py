"""Text to a syntax tree, by grammar/sfg.lark. A syntax fault costs only the statement in which it stands."""

import os
import re
import shlex
import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import cast
from weakref import WeakKeyDictionary

from lark import Lark, Token, Transformer, Tree, UnexpectedInput

from flowgraph.errors import FlowgraphError, LimitError, ModelError
from flowgraph.language import syntax as sx
from flowgraph.language.names import unquote
from flowgraph.language.source import BLOCK_HEAD, Scanner, Source
from flowgraph.language.syntax import BrokenStmt, CompoundStmt, Expr, IfStmt, Stmt, Syntax, SyntaxTree, Word
from flowgraph.language.syntax_faults import syntax_fault

MAX_FAULTS = 100  # a text with more is hardly a model, and each costs a search for its hint

_NO_WORD = Word(0, 0, "")
_NEXT_LINE = re.compile(r"\}\s*\n([ \t]*)\S")


class _Group(Syntax):
    """An expression in brackets, or some statements. The parent takes what is inside, and spans the whole."""

    inner: Expr | list[Stmt]


def _flatten(parts: list[Stmt | list[Stmt]]) -> list[Stmt]:
    return [own for part in parts for own in (part if isinstance(part, list) else [part])]


def _param(start: int, end: int, name: sx.RefExpr, value: Expr | None, text: sx.StringExpr | None) -> Stmt:
    if isinstance(value, sx.NotExpr) and isinstance(value.operand, sx.StringExpr):  # `not` is a name in: not "text"
        word, text = Word(value.start, value.start + len("not"), "not"), value.operand
        value = sx.RefExpr(word.start, word.end, word, [])
    return sx.DefineStmt(start, end, _NO_WORD, name, [], value, text)


def _as_ref(name: sx.RefExpr | sx.StringExpr) -> sx.RefExpr:
    return name if isinstance(name, sx.RefExpr) else sx.RefExpr(name.start, name.end, name, [])


def _call(start: int, end: int, function: sx.RefExpr, *rest: Expr) -> Expr:
    return sx.CallExpr(start, end, function, [*rest[:-1]])


# For each rule of the grammar, the node that its span (a, b) and its parts give
_NODES: dict[str, Callable[..., Syntax]] = {
    "number": lambda a, b, word: sx.NumberExpr(a, b, word.text),
    "string": lambda a, b, word: sx.StringExpr(a, b, unquote(word.text)),
    "ref": lambda a, b, stem, *rest: sx.RefExpr(a, b, stem, [*rest[:-1]]),
    "bracketed": lambda a, b, _, inner, __: _Group(a, b, inner),
    "signed": sx.SignedExpr,
    "negation": lambda a, b, _, operand: sx.NotExpr(a, b, operand),
    **dict.fromkeys(
        ("sum", "product", "power", "comparison", "all", "any"),
        lambda a, b, *parts: sx.ChainExpr(a, b, [*parts[::2]], [*parts[1::2]]),
    ),
    "conditional": lambda a, b, then, _, condition, otherwise: sx.IfExpr(a, b, then, condition, otherwise),
    **dict.fromkeys(("call", "block_call"), _call),
    "named": sx.NamedArgument,
    "drawn": sx.DrawnArgument,
    "weighted": sx.WeightedArgument,
    "turns": lambda a, b, _, variable, first, last: sx.ForClause(a, b, variable, first, last),
    "clause": lambda a, b, turns, _, condition: replace(turns, end=b, condition=condition),
    "fold": lambda a, b, function, *rest: sx.FoldExpr(a, b, function, [*rest[:-2]], rest[-2]),
    "member": lambda a, b, owner, member: replace(_as_ref(member), start=a, owner=_as_ref(owner)),
    "set": lambda a, b, *parts: sx.SetExpr(a, b, [*parts[1:-1]], []),
    "comprehension": lambda a, b, _, member, *rest: sx.SetExpr(a, b, [member], [*rest[:-1]]),
    "list": lambda a, b, *parts: sx.ListExpr(a, b, [*parts[1:-1]]),
    **dict.fromkeys(("gain", "event", "with_value"), sx.ValueClause),
    "with_names": lambda a, b, keyword, *entries: sx.NamesClause(a, b, keyword, [*entries]),
    **dict.fromkeys(("entry", "kept", "assignment", "formal", "setting"), sx.ClauseEntry),
    "arrow": lambda a, b, source, sign, target, *clauses: sx.ArrowStmt(a, b, sign, [source, target], [*clauses]),
    "rule": lambda a, b, keyword, *clauses: sx.ArrowStmt(a, b, keyword, [], [*clauses]),
    "title": sx.TitleStmt,
    **dict.fromkeys(
        ("several", "places"), lambda a, b, keyword, *items: _Group(a, b, [replace(x, keyword=keyword) for x in items])
    ),
    "placed": lambda a, b, subject, x, y, _: sx.PlaceStmt(a, b, _NO_WORD, subject, x, y),
    "param": _param,
    "uncertain": lambda a, b, name, law, text: sx.DefineStmt(a, b, _NO_WORD, name, [], law, text, is_uncertain=True),
    "func": lambda a, b, name: sx.DefineStmt(a, b, _NO_WORD, name, [], None),
    "labelled": lambda a, b, name, label: sx.StateStmt(a, b, _NO_WORD, name, label),
    "variable": lambda a, b, name, first, *bounds: sx.VarStmt(a, b, _NO_WORD, name, first, [*bounds]),
    "definition": lambda a, b, keyword, name, *rest: sx.DefineStmt(a, b, keyword, name, [*rest[:-1]], rest[-1]),
    "start": sx.StateStmt,
    "group": lambda a, b, keyword, name, members: sx.GroupStmt(a, b, keyword, _as_ref(name), members),
    "resource": sx.ResourceStmt,
    "file": lambda a, b, *parts: _Group(a, b, _flatten([*parts])),
    "body": lambda a, b, *parts: _Group(a, b, _flatten([*parts[1:-1]])),
    "part": lambda a, b, keyword, name, copies, body: sx.PartStmt(a, b, keyword, body, _as_ref(name), copies),
    "part_of_block": lambda a, b, keyword, name, *rest: sx.PartStmt(a, b, keyword, [], _as_ref(name), *rest),
    "block": lambda a, b, keyword, name, *rest: sx.BlockStmt(a, b, keyword, rest[-1], name, [*rest[:-1]]),
    "use": lambda a, b, keyword, name, call: sx.UseStmt(a, b, keyword, _as_ref(name), call),
    "imported": sx.ImportStmt,
    "table": sx.TableStmt,
    "case": lambda a, b, keyword, title, *rest: sx.CaseStmt(a, b, keyword, title, [*rest[1:]]),
    "require": sx.RequireStmt,
    "note": sx.NoteStmt,
    "loop": lambda a, b, turns, body: sx.ForStmt(a, b, Word(a, a + len("for"), "for"), body, turns),
    "choice": lambda a, b, keyword, test, body, *rest: IfStmt(a, b, keyword, body, test, _flatten([*rest])),
}


class _TreeBuilder(Transformer):
    """Lark calls this as it parses, so that it builds no tree of its own."""

    def __default__(self, rule: str, parts: list, meta: object) -> Syntax | Tree:
        if rule[0] == "_":  # Lark splices these into their parent
            return Tree(rule, parts)
        start, end = None, 0
        for k, part in enumerate(parts):
            if type(part) is Token:
                parts[k] = part = Word(part.start_pos or 0, part.end_pos or 0, part.value)
            elif type(part) is _Group:
                parts[k] = part.inner
            if part is not None:
                start, end = part.start if start is None else start, part.end
        return _NODES[rule](start, end, *parts)


def grammar(name: str, folder: Path) -> str:
    """Return the text of a grammar. A wheel has it in the folder of its parser, and a checkout in grammar/."""
    path = folder / name if (folder / name).exists() else Path(__file__).parents[2] / "grammar" / name
    return path.read_text(encoding="utf-8")


@cache
def _parser() -> Lark:
    text, starts = grammar("sfg.lark", Path(__file__).parent), ["file", "value", "comparison"]
    return Lark(text, parser="lalr", start=starts, transformer=_TreeBuilder(), cache=_tables_file())


def _tables_file() -> str | bool:
    """Return where Lark may keep its tables, which take as long to build as half of all the imports.

    They are a pickle, so they go beside our bytecode or in the user's own cache, and never in a shared folder.
    """
    own_cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "flowgraph")
    for folder in (Path(__file__).with_name("__pycache__"), own_cache):
        with suppress(OSError):
            if folder.is_absolute():
                folder.mkdir(parents=True, exist_ok=True)
                if os.access(folder, os.W_OK):
                    return str(folder / f"sfg.{sys.implementation.cache_tag}.tables")
    return False


def _parse(text: str, rule: str) -> object:
    tree = _parser().parse(text, start=rule)
    return tree.inner if isinstance(tree, _Group) else tree


def parse_expression(source: Source, rule: str = "value") -> Expr:
    """Return the tree of a lone expression or list, or raise its first fault."""
    scanner = Scanner(source, has_blocks=False)
    if scanner.faults:
        raise next(iter(scanner.faults.values()))
    try:
        return cast(Expr, _parse(scanner.text, rule))
    except UnexpectedInput as error:
        raise syntax_fault(error, scanner, 0, len(scanner.text), shift=0) from None


def what_may_follow(statement: str) -> tuple[list[str], bool]:
    """Return the keywords that the grammar allows after the start of a statement, and whether it allows a name.

    >>> what_may_follow("a -> b "), what_may_follow("a -> b after ")
    ((['after', 'now', 'on', 'rate'], False), ([], True))
    """
    parser = _parser().parse_interactive(statement + "x", start="file")  # some keywords are so only before a name
    try:
        for token in parser.iter_parse():
            if (token.end_pos or 0) > len(statement):
                break
    except UnexpectedInput as error:
        if (error.pos_in_stream or 0) < len(statement):
            return [], True
    due = parser.accepts()
    words = (re.match("[a-z]+", terminal.pattern.value) for terminal in _parser().terminals if terminal.name in due)
    return sorted(word[0] for word in words if word), "NAME" in due


_TREES: WeakKeyDictionary[Source, SyntaxTree] = WeakKeyDictionary()


def parse(source: Source) -> SyntaxTree:
    """Return the tree of any text. A source is parsed only once, however often it is read with other settings.

    >>> tree = parse(Source("let a = 2b  # a slip\\nx -> y : a", "m.sfg"))
    >>> [(type(node).__name__, node.start, node.end) for node in tree.statements], tree.faults[0].hint
    ([('BrokenStmt', 0, 10), ('ArrowStmt', 21, 31)], 'write 2*b')
    """
    if source not in _TREES:
        try:
            _TREES[source] = _parse_file(source)
        except (ModelError, LimitError) as fault:  # these concern the whole text
            whole = BrokenStmt(0, len(source.text), _NO_WORD, [], "")
            _TREES[source] = SyntaxTree([whole], [], [fault.with_traceback(None)])
    return _TREES[source]


def _parse_file(source: Source) -> SyntaxTree:
    if re.match(r'\s*\{\s*"', source.text) and '"branches"' in source.text:
        hint = f"turn it into a model with: flowgraph convert {shlex.quote(source.file)} -o model.sfg"
        raise ModelError("this is SignalFlowGrapher's JSON, which shares the .sfg extension", source.place(0), hint)
    scanner = Scanner(source)
    if not scanner.faults:
        with suppress(UnexpectedInput):
            return SyntaxTree(_statements(scanner.text), scanner.comments, [])
    return _Recovery(scanner).tree()


def _statements(text: str) -> list[Stmt]:
    return cast(list[Stmt], _parse(text, "file"))


@dataclass
class _OpenBlock:
    owners: list[CompoundStmt]  # the statement that it belongs to, after each `if` of which that is the `else`
    body: list[Stmt]
    brace: int
    indent: int | None  # of its head; None if its body is not indented, so that the layout says nothing of its end

    @property
    def takes_else(self) -> bool:
        owner = self.owners[-1]
        return isinstance(owner, BrokenStmt) or (isinstance(owner, IfStmt) and self.body is owner.body)


class _Recovery:
    """Parses a faulty text one statement at a time. Where braces do not pair, indentation tells the odd one."""

    def __init__(self, scanner: Scanner) -> None:
        self._scanner, self._source, self._text = scanner, scanner.source, scanner.text
        self._faults: list[FlowgraphError] = []
        self._blocks = [_OpenBlock([], [], 0, None)]  # the file, and then the open blocks
        self._closed: _OpenBlock | None = None  # just before the present statement
        self._indent = 0  # of the present line
        marks = [self._text[cut : cut + 1] for cut in scanner.cuts]
        self._unclosed = marks.count("{") - marks.count("}")

    def tree(self) -> SyntaxTree:
        begin, text = 0, self._text
        for number, cut in enumerate(self._scanner.cuts):
            start, mark = cut - len(text[begin:cut].lstrip(" \t")), text[cut : cut + 1]
            if (not begin or text[begin - 1] == "\n") and (start < cut or mark in ("{", "}")):
                self._start_line(start - begin, start)
            if start < cut or mark == "{":
                self._add_statement(start, cut, self._scanner.faults.get(number))
            self._closed = self._take_closing_brace(cut) if mark == "}" else None
            begin = cut + 1
            if len(self._faults) > MAX_FAULTS:
                self._blocks[-1].body.append(BrokenStmt(cut, len(text), _NO_WORD, [], ""))
                break
        while len(self._blocks) > 1:
            block = self._close_unclosed(len(text))
            if block.indent is None or not block.body:  # where it should end is unknown
                first = block.owners[0]
                self._blocks[-1].body[-1] = BrokenStmt(first.start, first.end, _NO_WORD, [first], "")
        faults = sorted(self._faults, key=lambda fault: fault.position)
        return SyntaxTree(self._blocks[0].body, self._scanner.comments, faults)

    def _start_line(self, indent: int, start: int) -> None:
        """Close the blocks that lack their brace, if this line is not indented as their bodies are."""
        self._indent = indent
        indent += self._text.startswith("}", start)  # a closing brace belongs to its block
        while self._unclosed > 0 and (block := self._blocks[-1]).indent is not None and indent <= block.indent:
            if not block.body:
                block.indent = None
            else:
                self._close_unclosed(block.body[-1].end)
                self._closed = block if self._text.startswith("else", start) else None

    def _close_unclosed(self, end: int) -> _OpenBlock:
        if not isinstance(self._blocks[-1].owners[-1], BrokenStmt):
            self._faults.append(self._source.bracket_fault(self._blocks[-1].brace))
        self._unclosed -= 1
        return self._close(end)

    def _take_closing_brace(self, offset: int) -> _OpenBlock | None:
        """Return the block that the brace closes. It closes none if it is spare and the indented body goes on."""
        indent, following = self._blocks[-1].indent, _NEXT_LINE.match(self._text, offset)
        goes_on = indent is not None and following is not None and len(following[1]) > indent
        if len(self._blocks) > 1 and not (self._unclosed < 0 and goes_on):
            return self._close(offset + 1)
        self._faults.append(self._source.bracket_fault(offset))
        self._unclosed += 1
        return None

    def _close(self, end: int) -> _OpenBlock:
        for owner in self._blocks[-1].owners:
            owner.end = end
        return self._blocks.pop()

    def _add_statement(self, start: int, cut: int, fault: ModelError | None) -> None:
        """Add one statement, or open a block with its head."""
        before, opens = self._closed, self._text.startswith("{", cut)
        owner = before.owners[-1] if before else None
        parsed = fault or self._parse_alone(start, cut, opens)
        if isinstance(parsed, ModelError) or isinstance(owner, BrokenStmt):  # a broken `if` takes its `else` with it
            self._faults += [parsed] if isinstance(parsed, ModelError) else []
            if not opens and self._unclosed < 0 and BLOCK_HEAD.match(self._text, start):  # it lacks its brace
                opens, self._unclosed = True, self._unclosed + 1
            parsed = [self._broken_statement(start, cut, opens)]
        elif before and isinstance(owner, IfStmt):
            owner.otherwise = body = cast(IfStmt, parsed[0]).otherwise
            inner = cast(list[CompoundStmt], body)  # the `if` of an `else if`
            self._blocks.append(_OpenBlock(before.owners + inner, inner[0].body if inner else body, cut, self._indent))
            return
        self._blocks[-1].body += parsed
        if opens and isinstance(head := parsed[0], CompoundStmt):
            self._blocks.append(_OpenBlock([head], head.body, cut, self._indent))

    def _parse_alone(self, start: int, cut: int, opens: bool) -> list[Stmt] | ModelError:
        """Return a statement's nodes or its fault. Empty blocks stand in for the one before it and for its own."""
        prefix = "" if not self._closed else "if 1 {}" if self._closed.takes_else else "part p {}"
        shift = start - len(prefix)
        try:
            parsed = _statements(prefix + self._text[start:cut] + "{;}" * opens)
        except UnexpectedInput as error:
            return syntax_fault(error, self._scanner, start, cut, shift)
        for node in set(sx.nodes_in(*parsed)):
            node.start, node.end = node.start + shift, node.end + shift
        return parsed

    def _broken_statement(self, start: int, cut: int, opens: bool) -> BrokenStmt:
        text = self._text[start:cut].rstrip()
        first = re.match(r"\w+(?=\s)", text) if opens or not re.search("->|→", text) else None
        keyword = Word(start, start + first.end(), first[0]) if first else Word(start, start, "")
        return BrokenStmt(start, start + len(text), keyword, [], self._source.text[start : start + len(text)])
