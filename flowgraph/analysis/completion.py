"""What may be typed at an offset. The statement there is seldom whole, so it is read from its tokens."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

from pygments.token import Comment, Keyword, Whitespace

from flowgraph.analysis import roles, vocabulary
from flowgraph.analysis.roles import NameRole
from flowgraph.analysis.spans import TextSpan
from flowgraph.analysis.symbols import Symbol, SymbolIndex
from flowgraph.display.lexer import SfgLexer
from flowgraph.errors import FlowgraphError
from flowgraph.expressions.laws import LAW_MEMBERS
from flowgraph.language import syntax as sx
from flowgraph.language.blocks import Block
from flowgraph.language.names import member_text, name_text
from flowgraph.language.parser import parse_expression, what_may_follow
from flowgraph.language.source import Scanner, Source
from flowgraph.language.syntax_faults import STATEMENTS
from flowgraph.measures import MEASURES

_WORD_END = re.compile(r"\w*\Z")
_PATH_END = re.compile(r'(?:(?:[^\W\d]\w*(?:\[(?:[^][]|\[[^][]*\])*\])?|"[^"]*")\.)+\Z')
# The variables of a sum, of an integral against a law, and of a `let` or an output
_BOUND = re.compile(r"\bfor\s+(\w+)\s+in\b|(\w+)\s*~\s*\w+\s*[,)]|^\s*(?:let|output)\s+\w+\s*\(([^)]*)\)")
_LONGEST_NAME = 200  # characters that are searched backwards for the start of a word or a path
_NAMING = {*STATEMENTS} - {"start", "place", "require", "if", "rule", "import"}  # a new name or a text follows these
_OF_KEYWORD = {**roles.OF_CLAUSE, "start": roles.STATE, "place": roles.STATE, "group": roles.CONDITION}


class Completion(NamedTuple):
    """`text` is what is typed, and `kind` is as for a colour. `detail` has its form or its declaration."""

    text: str
    kind: str
    detail: str = ""
    meaning: str = ""


class Completions(NamedTuple):
    """Each item takes the place of `text[start:end]`. The likeliest kinds come first, and none is left out for its
    spelling, since editors do that themselves."""

    start: int
    end: int
    items: list[Completion]


@dataclass
class _Bracket:
    """An open bracket, or the statement itself. `words` are those of its present argument or clause."""

    sign: str
    callee: str
    role: NameRole
    position: int = 0
    words: list[str] = field(default_factory=list)
    named: list[str] = field(default_factory=list)


def completions_at(source: Source, index: SymbolIndex, offset: int) -> Completions:
    text = source.text
    word = _WORD_END.search(text, max(offset - _LONGEST_NAME, 0), offset)
    start = word.start() if word else offset
    nothing = Completions(start, offset, [])
    line = text[text.rfind("\n", 0, start) + 1 : start]
    tokens = [(kind, token) for _, kind, token in SfgLexer().get_tokens_unprocessed(line + "x")]
    if text[start:offset][:1].isdigit() or tokens[-1][0] in Comment or any(token == '"' for _, token in tokens):
        return nothing
    try:
        scanner = Scanner(source)
    except FlowgraphError:
        return nothing
    begin = max((cut + 1 for cut in scanner.cuts if cut < start), default=0)
    end = min(cut for cut in scanner.cuts if cut >= start)
    items = _Completer(index, start, scanner.text[begin:start], scanner.text[begin:end]).items()
    return Completions(start, offset, list({(item.text, item.kind): item for item in items}.values()))


class _Completer:
    """Completes the word at `start`. `before` is the statement up to there."""

    def __init__(self, index: SymbolIndex, start: int, before: str, statement: str) -> None:
        self._index, self._before, self._statement = index, before, statement
        word = re.split(r"\W", statement[len(before) :], maxsplit=1)[0]
        self._scope, self._typed = index.scope_at(start), TextSpan(index.source.file, start, start + len(word))
        self._keyword = ""  # of the statement
        self._brackets = [_Bracket("", "", roles.STATE)]
        for _, kind, token in [*SfgLexer().get_tokens_unprocessed(before + "x")][:-1]:
            if kind not in Whitespace:
                self._take(token, is_keyword=kind in Keyword)

    def _take(self, token: str, *, is_keyword: bool) -> None:
        inner, is_outermost = self._brackets[-1], len(self._brackets) == 1
        if token in ("(", "[", "{"):
            callee = inner.words[-1] if token == "(" and inner.words and inner.words[-1].isidentifier() else ""
            is_value = token == "[" or inner.role == roles.STATE
            self._brackets.append(_Bracket(token, callee, roles.VALUE if is_value else inner.role))
            if token == "{" and inner.role != roles.EVENT:
                self._brackets[-1].role = roles.MEMBER
        elif token in (")", "]", "}") and not is_outermost:
            self._brackets.pop()
        elif token == ",":
            inner.position, inner.words = inner.position + 1, []
        elif is_outermost and (is_keyword or token == ":") and token not in ("and", "or", "not", "else"):
            if not (self._keyword or inner.words):
                self._keyword = token
            elif token == "if" and self._keyword != "for":  # a choice within the clause
                return
            inner.role, inner.callee, inner.words = _OF_KEYWORD.get(token, roles.VALUE), token, []
        else:
            inner.named += inner.words if token == "=" and len(inner.words) == 1 else []
            inner.words.append(token)
        if (inner := self._brackets[-1]).sign == "(" and inner.callee in MEASURES:
            inner.role = roles.of_argument(inner.callee, inner.words[0] if "=" in inner.words else inner.position)

    def items(self) -> Iterator[Completion]:
        inner = self._brackets[-1]
        if path := _PATH_END.search(self._before, max(len(self._before) - _LONGEST_NAME, 0)):
            yield from self._members(path[0][:-1], inner.role)
            return
        keywords, is_name_due = what_may_follow(self._before)
        if is_name_due:
            yield from self._operands(inner)
        for word in keywords:
            is_wanted = inner.role in (roles.CONDITION, roles.SUBJECT) if word == "not" else word not in STATEMENTS
            if is_wanted or not (is_name_due and self._before.strip()):  # the grammar lets `start` name a state
                entry = vocabulary.keyword(word)
                yield Completion(word, "keyword", entry.usage, entry.meaning)

    def _operands(self, inner: _Bracket) -> Iterator[Completion]:
        keyword, is_outermost = self._keyword, len(self._brackets) == 1
        has_value = "=" in inner.words or "~" in inner.words
        if is_outermost and inner.callee in ("import", "by"):
            yield Completion("standard" if keyword == "import" else "priority", "keyword")
        elif is_outermost and keyword in ("part", "use") and has_value:
            yield from (Completion(block.name, "block", block.usage) for block in self._blocks())
        elif is_outermost and has_value and (keyword == "dist" or "~" in inner.words):
            yield from self._built_in("law")
            yield from self._names(roles.CLOCK)
        elif is_outermost and keyword == "case" and inner.callee == "set" and not has_value:
            yield from (x for x in self._names(roles.VALUE) if x.kind in ("param", "dist", "symbol", "use", "part"))
        elif not (is_outermost and inner.callee == keyword in _NAMING and not has_value):
            yield from () if inner.words else self._arguments(inner)
            if inner.words or not (inner.sign and inner.named):  # after a named argument, only such may follow
                is_new_value = inner.role == roles.VARIABLE and has_value
                yield from self._expression(inner, roles.VALUE if is_new_value else inner.role)

    def _expression(self, inner: _Bracket, role: NameRole) -> Iterator[Completion]:
        yield from self._names(role)
        if inner.callee == "in" or inner.words[-1:] == ["in"]:
            yield from self._names(roles.TABLE)
        if role in (roles.VALUE, roles.REWARD):
            yield from self._built_in("measure") if self._keyword in ("output", "let", "require") else ()
            yield from self._built_in("law") if self._keyword in ("dist", "part", "use", "block", "case") else ()
            yield from self._built_in("function")
            yield from (Completion(name, "symbol") for name in ("s", "pi", "inf"))
        elif role in (roles.CONDITION, roles.SUBJECT):
            yield from (item for item in self._built_in("function") if item.text in ("atleast", "sum"))

    def _arguments(self, call: _Bracket) -> Iterator[Completion]:
        """Yield the named arguments that go with those given so far."""
        if self._keyword in ("part", "use") and len(self._brackets) == 2:
            for block in (block for block in self._blocks() if block.name == call.callee):
                for name, formal in [*block.formals.items()][call.position - len(call.named) :]:
                    if name not in call.named:
                        yield Completion(f"{name}=", "argument", block.source.written(formal))
            return
        for entry in vocabulary.callables(call.callee) if call.sign else ():
            ways = (way for way in entry.ways if set(call.named) <= set(way) and (call.position or entry.kind == "law"))
            for name in (name for way in ways for name in way if name not in call.named):
                yield Completion(f"{name}=", "argument", entry.usage, entry.meaning)

    def _blocks(self) -> list[Block]:
        layers = self._index.library.main.layers[::-1]
        return list({name: x for layer in layers for file in layer for name, x in file.blocks.items()}.values())

    def _built_in(self, kind: str) -> Iterator[Completion]:
        return (Completion(name, kind, x.usage, x.meaning) for name, x in vocabulary.all_callables() if x.kind == kind)

    def _names(self, role: NameRole) -> Iterator[Completion]:
        """Yield the names that have a meaning in this role, and then those after which a point may follow."""
        if "param" in role.kinds:
            bound = re.findall(r"\w+", " ".join(map(" ".join, _BOUND.findall(self._statement))))
            yield from (Completion(name, "local") for name in (*bound, *self._scope.local))
        yield from self._resolved(None, role)
        if role in (roles.VALUE, roles.REWARD):
            free = (x for x in self._index.symbols if x.kind == "symbol" and self._is_known(x))
            yield from (Completion(symbol.name, symbol.kind) for symbol in free)
        owners = ("use", "part", "resource") if "param" in role.kinds or self._keyword == "place" else ("use",)
        yield from (item for item in self._resolved(None, roles.OWNER) if item.kind in owners)

    def _is_known(self, symbol: Symbol) -> bool:
        """Whether it stands anywhere but in the word that is being typed."""
        return any(span != self._typed for span in symbol.mentions)

    def _members(self, path: str, role: NameRole) -> Iterator[Completion]:
        with suppress(FlowgraphError):
            if not isinstance(owner := parse_expression(Source(path, "")), sx.RefExpr | sx.StringExpr):
                return
            owner = owner if isinstance(owner, sx.RefExpr) else sx.RefExpr(0, 0, owner, [])
            yield from self._resolved(owner, role)
            yield from self._resolved(owner, roles.OWNER)
            for symbol in self._index.meaning(owner, self._scope, roles.OWNER):
                if symbol.kind == "dist":
                    yield from (Completion(name, "function") for name in LAW_MEMBERS)
                elif symbol.kind == "resource":
                    yield Completion("busy", "state", meaning="the number of units in use")
                elif symbol.kind == "local":
                    yield from (Completion(member_text(name), "column") for name in self._index.columns(symbol))

    def _resolved(self, owner: sx.RefExpr | None, role: NameRole) -> Iterator[Completion]:
        """Yield each declared word that the lookup finds from here, or under this owner."""
        kinds = role.kinds | {"argument", "state"}
        found: list[tuple[int, Completion]] = []
        for word in dict.fromkeys(symbol.word for symbol in self._index.symbols if symbol.kind in kinds):
            text = member_text(word) if owner else name_text(word)
            stem = sx.Word(0, 0, word) if text.isidentifier() else sx.StringExpr(0, 0, word)
            for symbol in self._index.meaning(sx.RefExpr(0, 0, stem, [], owner), self._scope, role)[:1]:
                if symbol.declarations and symbol.kind != "local" and self._is_known(symbol):
                    rank = next((k for k, rank in enumerate(role.ranks) if symbol.kind in rank), 0)
                    found.append((rank, Completion(text, symbol.kind, _detail(symbol))))
        return (item for _, item in sorted(found, key=lambda pair: pair[0]))


def _detail(symbol: Symbol) -> str:
    node, scope = next(iter(symbol.declarations.values()))
    return scope.source.written(node) if isinstance(node, sx.DefineStmt | sx.VarStmt | sx.GroupStmt) else symbol.kind
