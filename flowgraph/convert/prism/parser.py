"""From the text of a PRISM model, or of its properties, to their statements, by grammar/prism.lark."""

import re
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from pathlib import Path

from lark import Lark, Token, Tree, UnexpectedInput, UnexpectedToken

from flowgraph.convert.draft import Field
from flowgraph.convert.prism.comments import PrismComments
from flowgraph.convert.prism.statements import (
    PrismCommand,
    PrismDefinition,
    PrismFile,
    PrismModule,
    PrismProperty,
    PrismVariable,
    Remarks,
    RewardItem,
    RewardStructure,
)
from flowgraph.convert.prism.terms import FALSE, ONE, ZERO, PrismTerm
from flowgraph.convert.prism.unread import refuse_other_models
from flowgraph.errors import ModelError
from flowgraph.language import Source
from flowgraph.language.parser import grammar

_KINDS = {"any": "or", "all": "and", "negated": "not", "conditional": "if"}
_SIGNS = {
    "SEMICOLON": ";",
    "COLON": ":",
    "RPAR": ")",
    "RSQB": "]",
    "ENDMODULE": "endmodule",
    "ENDREWARDS": "endrewards",
}
_DECLARATION = re.compile(r"(const|formula|label)\b")
_LANDMARK = re.compile(r'"[^"\n]*"|[][(){};\n]')
# A property needs no semicolon, so a line end closes it unless an operator stands on either side.
_GOES_ON = re.compile(r"(?<=[-+*/^&|!<>=?:])\s*\n|\s*\n\s*[-+*/^&|<>=?:[{]")


@cache
def _parser() -> Lark:
    text = grammar("prism.lark", Path(__file__).parent)
    return Lark(text, parser="lalr", start=["model", "entry", "expr"], propagate_positions=True)


class PrismParser:
    """Reads one source. Which part of a tree stands where follows from its rule in the grammar."""

    def __init__(self, source: Source) -> None:
        self._source, self._comments = source, PrismComments(source)

    def model(self, is_called_ctmc: bool) -> PrismFile:
        refuse_other_models(self._source, self._comments.code, is_called_ctmc)
        file = PrismFile(self._comments.heading())
        for statement in self._parse("model").children:
            self._add(file, statement)
        return file

    def add_properties(self, file: PrismFile) -> None:
        for start, end in self._entries():
            text = self._comments.code[start:end]
            if _DECLARATION.match(text):
                self._add(file, self._parse("entry", start, end))
                continue
            try:
                term = self._term(self._parse("entry", start, end).children[1])
            except ModelError:  # it is named when the others are converted
                term = None
            title = re.match(r'"([^"\n]+)"\s*:', text)
            name = title[1] if title else f"property{len(file.properties) + 1}"
            written = Field(text, self._source, start)
            file.properties.append(PrismProperty(name, written, term, self._comments.remarks(start, end)))

    def expression(self) -> PrismTerm:
        return self._term(self._parse("expr"))

    def _entries(self) -> Iterator[tuple[int, int]]:
        """Yield where each statement of a file of properties starts and ends."""
        code, start, depth = self._comments.code + ";", 0, 0
        for mark in _LANDMARK.finditer(code):
            depth += (mark[0] in "[({") - (mark[0] in "])}")
            if mark[0] not in ";\n":
                continue
            text = code[start : mark.start()]
            first, last = mark.start() - len(text.lstrip()), start + len(text.rstrip())
            if mark[0] == "\n" and (depth > 0 or _DECLARATION.match(code, first) or _GOES_ON.match(code, last)):
                continue
            if text.strip():
                yield first, min(mark.end(), len(code) - 1) if mark[0] == ";" else last
            start, depth = mark.end(), 0

    def _parse(self, rule: str, start: int = 0, end: int | None = None) -> Tree:
        text = " " * start + self._comments.code[start:end]
        try:
            return _parser().parse(text, start=rule)
        except UnexpectedInput as error:
            raise self._syntax_fault(error, text) from None

    def _syntax_fault(self, error: UnexpectedInput, text: str) -> ModelError:
        offset, hint = error.pos_in_stream or 0, None
        found = f"'{text[offset : offset + 1]}'"
        if isinstance(error, UnexpectedToken):
            found = f"'{error.token}'"
            if error.token.type == "$END":
                offset, found = len(text.rstrip()), "the end of the text"
            if signs := [f"'{sign}'" for name, sign in _SIGNS.items() if name in (error.accepts or ())]:
                hint = f"is {' or '.join(signs)} missing before it?"
        return ModelError(f"PRISM's language does not allow {found} here", self._source.place(offset), hint)

    def _field(self, token: Token | Tree) -> Field:
        assert isinstance(token, Token)
        return Field(token.strip('"').rstrip("'").rstrip(), self._source, token.start_pos or 0)

    def _start(self, tree: Tree) -> Field:
        return Field("", self._source, 0 if tree.meta.empty else tree.meta.start_pos)

    def _remarks(self, tree: Tree) -> Remarks:
        return self._comments.remarks(tree.meta.start_pos, tree.meta.end_pos)

    def _add(self, file: PrismFile, tree: Tree) -> None:
        parts, remarks = tree.children, self._remarks(tree)
        if tree.data == "constant":
            written_type, name, value = parts
            kind = "double" if written_type in ("rate", "prob") else str(written_type or "int")
            term = self._term(value) if value else None
            file.constants.append(PrismDefinition(self._field(name), term, remarks, kind))
        elif tree.data in ("formula", "label"):
            definitions = file.formulas if tree.data == "formula" else file.labels
            definitions.append(PrismDefinition(self._field(parts[0]), self._term(parts[1]), remarks))
        elif tree.data == "global_variable":
            file.globals.append(replace(self._variable(parts[0]), remarks=remarks))
        elif tree.data == "module":
            variables = tuple(self._variable(part) for part in parts[1:] if part.data == "variable")
            commands = tuple(own for part in parts[1:] if part.data == "command" for own in self._commands(part))
            file.modules.append(PrismModule(self._field(parts[0]), remarks, variables, commands))
        elif tree.data == "copy":
            pairs = tuple((self._field(part.children[0]), self._field(part.children[1])) for part in parts[2:])
            copy = PrismModule(self._field(parts[0]), remarks, original=self._field(parts[1]), renamings=pairs)
            file.modules.append(copy)
        else:
            title = self._field(parts[0]) if parts[0] else self._start(tree)
            file.rewards.append(RewardStructure(title, tuple(map(self._reward, parts[1:])), remarks))

    def _variable(self, tree: Tree) -> PrismVariable:
        name, values, written_first = tree.children
        bounds = tuple(map(self._term, values.children)) if isinstance(values, Tree) else ()
        kind = "int" if bounds else str(values)
        if kind == "double":
            raise self._field(values).fault("a variable cannot be a double", "give it a range, such as [0..5]")
        first = self._term(written_first) if written_first else FALSE if kind == "bool" else (*bounds, ZERO)[0]
        return PrismVariable(self._field(name), kind, bounds, first, self._remarks(tree))

    def _action(self, tree: Tree) -> Field:
        return self._field(tree.children[0]) if tree.children[0] else self._start(tree)

    def _commands(self, tree: Tree) -> Iterator[PrismCommand]:
        action, guard, *choices = tree.children
        remarks = self._remarks(tree)
        for choice in choices:
            rate, update = choice.children if choice.data == "rated" else (None, choice)
            pairs = ((self._field(own.children[0]), own.children[1]) for own in update.children)
            updates = tuple((PrismTerm("name", (), name.text, name), self._term(value)) for name, value in pairs)
            speed = self._term(rate) if rate else ONE
            yield PrismCommand(self._action(action).text, self._term(guard), speed, updates, self._start(tree), remarks)
            remarks = Remarks()

    def _reward(self, tree: Tree) -> RewardItem:
        action, guard, value = tree.children
        return RewardItem(self._action(action) if action else None, self._term(guard), self._term(value))

    def _term(self, tree: Tree) -> PrismTerm:
        """Return an expression. The operators of properties keep the names of their rules."""
        kind, at = _KINDS.get(tree.data, str(tree.data)), self._start(tree)
        operands = tuple(self._term(part) for part in tree.children if isinstance(part, Tree))
        text = next((part.strip('"') for part in tree.children if isinstance(part, Token)), "")
        if kind in ("true", "false"):
            return PrismTerm("truth", (), "1" if kind == "true" else "0", at)
        if kind == "binary":
            return PrismTerm("==" if text == "=" else text, operands, "", at)
        return PrismTerm(kind, operands, text, at)
