"""The kind of each token, for its colour. The lexer tells keywords from names, and the index what each name is."""

from functools import cache
from typing import NamedTuple

from pygments.token import Comment, Keyword, Name, Number, Operator, String, _TokenType

from flowgraph.analysis import vocabulary
from flowgraph.analysis.spans import TextSpan
from flowgraph.analysis.symbols import SymbolIndex
from flowgraph.display.lexer import SfgLexer
from flowgraph.language.source import Source

_OF_TOKEN = {Keyword: "keyword", Comment: "comment", String: "string", Number: "number", Operator: "operator"}


class Colour(NamedTuple):
    """`kind` is "keyword", "comment", "string", "number" or "operator"; or "measure", "function" or "law" for what is
    built in; or else that of a `Symbol`. No span holds a line end."""

    start: int
    end: int
    kind: str


@cache
def _kind_of(token: _TokenType) -> str:
    return next((kind for family, kind in _OF_TOKEN.items() if token in family), "")


def colours_of(source: Source, index: SymbolIndex) -> list[Colour]:
    found = []
    for start, token, text in SfgLexer().get_tokens_unprocessed(source.text):
        span = TextSpan(source.file, start, start + len(text))
        kind = _kind_of(token)
        if token in Name and span in index.meanings:
            kind = index.meanings[span][0].kind
        elif token in Name.Function and (entries := vocabulary.callables(text)):
            kind = entries[0].kind
        if kind:
            found.append(Colour(span.start, span.end, kind))
    return found
