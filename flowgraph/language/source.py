"""A text being read: its positions, and the pass that readies it for the grammar."""

import re
from bisect import bisect_right
from functools import cached_property
from itertools import accumulate

from flowgraph.errors import Fix, LimitError, ModelError, Place
from flowgraph.files import FileStore
from flowgraph.language.syntax import Syntax, Word

MAX_NESTING = 100

# What word processors and papers put in place of plain signs. Each maps to one character, so columns hold.
_PASTED = str.maketrans(
    dict.fromkeys("−–—‐‑", "-")
    | dict.fromkeys("×·⋅∙∗", "*")
    | dict.fromkeys("÷∕⁄", "/")
    | dict.fromkeys("⟶➔➝➞\uf0e0", "→")
    | dict.fromkeys("\xa0\u2002\u2003\u2007\u2009\u200a\u200b\u202f\u2060\u3000\ufeff\f\v\x1a", " ")
    | {"∼": "~"}
)
_PLAIN_STRING = r'"(?:\\.|[^"\\\n])*"'
_STRING = rf'{_PLAIN_STRING}|[“„](?:\\.|[^"“”\\\n])*["“”]|"(?:\\.|[^"”\\\n])*”'
_STRING_OR_COMMENT = re.compile(rf'(?P<string>{_STRING})|(?P<comment>#.*)|["“”„][^\n{{}}]*')
_LANDMARK = re.compile(rf"{_PLAIN_STRING}|[][(){{}}\n;]|#+")
_CLOSER = {"(": ")", "[": "]", "{": "}"}
BLOCK_HEAD = re.compile(r"\s*(for\b|if\b|else\s*(\{|if\b)|(part|block)[ \t]+\w|part[ \t]*\")")
_ARROW = re.compile("->|→")
_BEFORE_ELSE = re.compile(r"\s*+(?=else\s*(\{|if\b))")
_LATE_BRACE = re.compile(r"\n[ \t]*\{")  # below its block's head: that is one fault, so no cut parts them
_LEADS_OPERAND = "and|or|not|if|else|in|on|when|rate|with|speed|at"
_OPERAND_DUE = re.compile(rf"([-+*/^=<>≤≥≠(,[:~]|(?<![^\W\d])({_LEADS_OPERAND}))\Z")
_STEP = rf"(\w+(\[[^][\n]*\])?|{_PLAIN_STRING})"
# No expression goes on like this, so a bracket that is open before it lacks its closer.
_NEW_STATEMENT = re.compile(
    rf"""[ \t]*+((model|param|func|let|output|dist|state|start|group|part|var|resource|rule|block|use|import|table|place
            |case|require|note)
            [ \t]+(?!(if|else|and|or|for|in)\b)[\w"]
        |{_STEP}(\.{_STEP})*[ \t]*(->|→)
        |(for|if)\b[^][(){{}}";\n]*\b(?!({_LEADS_OPERAND})\b)\w+[ \t]*\{{)""",
    re.VERBOSE,
)
_OWN_NOT = re.compile(r"\b(let|output|dist|func|func\b[^;\n]*,)[ \t]*not\b|:[^;\n]*\bnot[ \t]+\(s\)")


class Source:
    """A named text. `files` keeps those that it imports or takes tables from, and goes with it to other processes."""

    def __init__(self, text: str, file: str, files: FileStore | None = None) -> None:
        self.files = files or FileStore()
        self.text, self.file = text.removeprefix("\ufeff").replace("\r\n", "\n").replace("\r", "\n"), file

    @cached_property
    def _lines(self) -> list[str]:
        return self.text.split("\n")

    @cached_property
    def _line_starts(self) -> list[int]:
        return [0, *accumulate(len(line) + 1 for line in self._lines[:-1])]

    def _position(self, offset: int) -> tuple[int, int]:
        line = bisect_right(self._line_starts, offset)
        return line, offset - self._line_starts[line - 1] + 1

    def offset(self, line: int, column: int) -> int:
        """Return the offset of a line and a column, or of the nearest that the text has."""
        if line > len(self._lines):
            return len(self.text)
        return self._line_starts[line - 1] + min(column - 1, len(self._lines[line - 1]))

    def place(self, start: int, end: int | None = None) -> Place:
        """Return the place of `text[start:end]`, or with no end that of a point."""
        line, column = self._position(start)
        return Place(self.file, line, column, self._lines[line - 1], None if end is None else self._position(end))

    def written(self, node: Syntax) -> str:
        """Return a node's text on one line, without comments."""
        text = _STRING_OR_COMMENT.sub(lambda m: "" if m["comment"] else m[0], self.text[node.start : node.end])
        return " ".join(line.strip() for line in text.split("\n"))

    def bracket_fault(self, offset: int) -> ModelError:
        """Return the fault of a bracket that has no partner."""
        bracket, place = self.text[offset], self.place(offset, offset + 1)
        if bracket in _CLOSER:
            return ModelError(f"this '{bracket}' is never closed", place, f"add the missing '{_CLOSER[bracket]}'")
        return ModelError(f"this '{bracket}' closes nothing", place, "remove it, or add its opening bracket")


class Scanner:
    """Readies a source for the grammar, and cuts it into statements, even where its brackets do not match.

    In `text`, every offset is unchanged. Comments are blank, pasted signs are plain, and line ends inside brackets or
    before an `else` are spaces. `cuts` holds where each statement stops: at a line end, a `;` or a block's brace.
    """

    def __init__(self, source: Source, has_blocks: bool = True) -> None:
        self.source, self._has_blocks = source, has_blocks
        self.comments: list[Word] = []
        self.cuts: list[int] = []
        self.faults: dict[int, ModelError] = {}  # the first of each statement, by the number of its cut
        self._brackets: list[int] = []  # those of expressions that are open
        self._start = 0  # of the present statement
        self._depth = 0  # of blocks
        self._joins: set[int] = set()  # the line ends that end no statement
        self.text = _STRING_OR_COMMENT.sub(self._plain_text, source.text.translate(_PASTED))
        for match in _LANDMARK.finditer(self.text):
            self._take(match[0], match.start())
        self._cut(len(self.text))
        joins = sorted(self._joins)
        self.text = " ".join(self.text[a + 1 : b] for a, b in zip([-1, *joins], [*joins, None]))
        if "not" in self.text and _OWN_NOT.search(self.text):  # then `not (x)` calls the model's function
            self.text = re.sub(rf"({_PLAIN_STRING})|\bnot([ \t]+)\(", lambda m: m[1] or f"not({m[2]}", self.text)

    def _plain_text(self, match: re.Match[str]) -> str:
        """Return a string in plain quotes, blanks for a comment, and `#` as the mark of an open quotation."""
        written = self.source.text[match.start() : match.end()]
        if match["comment"]:
            self.comments.append(Word(*match.span(), written))
            return " " * len(written)
        return f'"{written[1:-1]}"' if match["string"] else "#" * len(written)

    def _take(self, mark: str, offset: int) -> None:
        if mark in "\n;":
            if offset in self._joins or (
                _LATE_BRACE.match(self.text, offset) and not self._brackets and self._in_block_head()
            ):
                return
            if not self._brackets or _NEW_STATEMENT.match(self.text, offset + 1):
                self._cut(offset)
            elif mark == "\n":
                self._joins.add(offset)
        elif mark in _CLOSER:
            if mark == "{" and self._opens_block(offset):
                self._cut(offset)
                self._depth += 1
            else:
                self._brackets.append(offset)
            if self._depth + len(self._brackets) > MAX_NESTING:
                raise LimitError(f"brackets nest deeper than the limit of {MAX_NESTING}", self.source.place(offset))
        elif mark in ")]}":
            self._close(mark, offset)
            if mark == "}" and (gap := _BEFORE_ELSE.match(self.text, offset + 1)):
                self._joins.update(range(*gap.span()))
        elif mark[0] == "#":
            place = self.source.place(offset, offset + 1)
            self._note(ModelError("this quotation is never closed", place, 'end it with " on the same line'))

    def _in_block_head(self) -> bool:
        return self._has_blocks and bool(BLOCK_HEAD.match(self.text, self._start))

    def _opens_block(self, offset: int) -> bool:
        """Whether a brace opens a block, and not a set. A head may be faulty, or end in a name such as `rate`."""
        while offset and self.text[offset - 1].isspace():
            offset -= 1
        if self._in_block_head() and not self._brackets:
            return self.text[offset - 1] not in "=,"
        if not self._has_blocks or _OPERAND_DUE.search(self.text, max(offset - len("speed"), 0), offset):
            return False
        return self._in_block_head() or not (self._brackets or _ARROW.search(self.text, self._start, offset))

    def _close(self, closer: str, offset: int) -> None:
        due = [_CLOSER[self.text[start]] for start in self._brackets]
        if closer in due:
            if due[-1] != closer:
                self._note(self.source.bracket_fault(self._brackets[-1]))
            del self._brackets[len(due) - 1 - due[::-1].index(closer) :]
        elif closer == "}" and self._has_blocks and (self._depth or not due):
            self._cut(offset)
            self._depth = max(self._depth - 1, 0)
        elif due:
            message = f"'{closer}' does not match '{self.text[self._brackets.pop()]}'"
            hint = Fix(f"write '{due[-1]}'", closer, due[-1])
            self._note(ModelError(message, self.source.place(offset, offset + 1), hint))
        else:
            self._note(self.source.bracket_fault(offset))

    def _cut(self, offset: int) -> None:
        if self._brackets:
            self._note(self.source.bracket_fault(self._brackets[-1]))
            self._brackets.clear()
        self.cuts.append(offset)
        self._start = offset + 1

    def _note(self, fault: ModelError) -> None:
        self.faults.setdefault(len(self.cuts), fault)
