"""Syntax highlighting of .sfg text, for Pygments."""

import re
from collections.abc import Iterator

from pygments.lexer import Lexer
from pygments.token import Comment, Keyword, Name, Number, Operator, Punctuation, String, Whitespace, _TokenType

_DECLARATIONS = {
    "model",
    "param",
    "func",
    "let",
    "output",
    "dist",
    "state",
    "start",
    "group",
    "part",
    "var",
    "resource",
    "block",
    "use",
    "import",
    "table",
    "place",
    "case",
    "require",
    "note",
}
_CONNECTIVES = {"rate", "after", "with", "speed", "restart", "as", "for", "in", "if", "else", "and", "or"}
_CONNECTIVES |= {"now", "on", "when", "set", "needs", "keep", "at", "times", "by", "sheet", "label", "bend"}
_SPACE = r"(?:[^\S\n]|[\u200b\u2060\ufeff\x1a])"
_TOKEN = re.compile(
    rf"""(?P<space>{_SPACE}+)
    |(?P<end>[\n;])
    |(?P<comment>\#.*)
    |(?P<string>"(?:\\.|[^"\\\n])*"|[“„](?:\\.|[^"“”\\\n])*["“”]|"(?:\\.|[^"”\\\n])*”)
    |(?P<number>(?:[0-9]+(?:\.(?!\.)[0-9]*)?|\.[0-9]+)(?:[eE][+\-−]?[0-9]+)?(?:j\b)?)
    |(?P<word>\w+)
    |(?P<punctuation>[][(){{}},:])
    |(?P<operator>->|\*\*|\.\.|[<>=!]=|.)""",
    re.VERBOSE,
)
_BEFORE_OPERAND = re.compile(rf'{_SPACE}*[\w"“„]')
_BEFORE_TERM = re.compile(rf"{_SPACE}*(?:[(+]|-(?!>)|\.[0-9])")
_BEFORE_BRACKET = re.compile(rf"{_SPACE}*\(")
_BEFORE_WORD = re.compile(rf"{_SPACE}+\w")
_CLAUSE = rf'({"|".join(sorted(_CONNECTIVES))})\b{_SPACE}*(?!(and|or|set|as){_SPACE}+\w)[\w"(]'  # as after a name
_BEFORE_NEGATED = re.compile(rf'{_SPACE}*["“„{{]|{_SPACE}+(?!{_CLAUSE})[\w(]')
_BEFORE_BLOCK = re.compile(rf"{_SPACE}*(?:\{{|if\b)")
_TYPES = {
    "space": Whitespace,
    "comment": Comment.Single,
    "string": String.Double,
    "number": Number,
    "punctuation": Punctuation,
    "operator": Operator,
}


class SfgLexer(Lexer):
    """Tells keywords from names by their position, as the grammar does: `rate` may be either."""

    name = "flowgraph"
    aliases = ["sfg"]  # noqa: RUF012
    filenames = ["*.sfg"]  # noqa: RUF012

    def get_tokens_unprocessed(self, text: str) -> Iterator[tuple[int, _TokenType, str]]:
        position = "statement"  # or "operand" where one is due, "member" after a dot, "connective" after an operand
        depth = 0  # of brackets, inside which a line end does not end the statement
        for match in _TOKEN.finditer(text):
            kind, token = str(match.lastgroup), match[0]
            style = _TYPES.get(kind)
            if kind == "word":
                style = _word_type(match, position)
                position = "operand" if _leads_operand(match, style) else "connective"
            elif kind == "end":
                style = Punctuation if token == ";" else Whitespace
                position = position if depth else "statement"
            elif kind in ("string", "number"):
                position = "connective"
            elif token == "{" and position == "connective":  # a block; a set stands where an operand is due
                position = "statement"
            elif token in ("(", "[", "{"):
                position, depth = "operand", depth + 1
            elif token in (")", "]", "}"):
                position, depth = "connective", max(depth - 1, 0)
            elif kind not in ("space", "comment"):
                position = "member" if token == "." else "operand"
            yield match.start(), style, token


def _leads_operand(match: re.Match[str], style: _TokenType) -> bool:
    if match[0] == "else":
        return style in Keyword and not _BEFORE_BLOCK.match(match.string, match.end())
    return style in Keyword and match[0] not in ("rule", "now")


def _word_type(match: re.Match[str], position: str) -> _TokenType:
    word = match[0]
    if position == "statement" and word in _DECLARATIONS and _BEFORE_OPERAND.match(match.string, match.end()):
        return Keyword.Declaration
    if position == "statement" and word == "require" and _BEFORE_TERM.match(match.string, match.end()):
        return Keyword.Declaration
    if position == "statement" and word == "rule" and _BEFORE_WORD.match(match.string, match.end()):
        return Keyword.Declaration
    if position == "operand" and word == "not" and _BEFORE_NEGATED.match(match.string, match.end()):
        return Keyword
    if (position == "statement" and word in ("for", "if")) or (position == "connective" and word in _CONNECTIVES):
        return Keyword
    if position == "statement" and word == "else" and _BEFORE_BLOCK.match(match.string, match.end()):
        return Keyword
    if position == "member":
        return Name.Attribute
    return Name.Function if _BEFORE_BRACKET.match(match.string, match.end()) else Name
