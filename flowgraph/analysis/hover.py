"""What a word means, from the text alone; and what it comes to, from the model."""

import re
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from pygments.token import Keyword

from flowgraph.analysis import vocabulary
from flowgraph.analysis.spans import TextSpan
from flowgraph.analysis.symbols import Symbol, SymbolIndex
from flowgraph.display.lexer import SfgLexer
from flowgraph.errors import FlowgraphError
from flowgraph.expressions import Measure, contains, to_text
from flowgraph.expressions.guarded import written_size
from flowgraph.expressions.names import steps_of
from flowgraph.language import syntax as sx
from flowgraph.language.names import name_text
from flowgraph.language.scope import Written
from flowgraph.language.source import Source
from flowgraph.solver import Solver

_DEFINED = ("param", "let", "output", "dist", "argument")
WITH_VALUES = (*_DEFINED, "group", "table", "part")

_MOST_VALUES = 6  # of an indexed name, or of one in a block that has many uses
_LONGEST_FORM = 400  # characters of a declaration
_LARGEST_FORMULA = 60  # nodes; a larger one says nothing at a glance
_DIGITS = 10
_MEANINGS = {
    "param": "A parameter.",
    "let": "An abbreviation.",
    "func": "A function that stays abstract.",
    "dist": "A distribution.",
    "output": "A result.",
    "var": "A whole number in the state.",
    "group": "A set of states.",
    "state": "A state.",
    "event": "An event.",
    "part": "A part.",
    "resource": "A resource, which copies queue for.",
    "use": "A use of a block.",
    "table": "A table.",
    "block": "A block.",
    "argument": "An argument of the block.",
    "local": "A variable of this statement.",
    "symbol": "A symbol that nothing declares.",
}
_CONSTANTS = {"s": "The variable of the Laplace transform.", "pi": "The number 3.14159...", "inf": "Infinity."}


class Hover(NamedTuple):
    """`form` is text in the language: a declaration, or how a built-in word is written. `meaning` is plain text."""

    span: TextSpan
    form: str
    meaning: str


def hover_at(source: Source, index: SymbolIndex, offset: int) -> Hover | None:
    span = index.name_at(source.file, offset)
    if span is None:
        return _keyword_at(source, offset)
    if span in index.meanings:
        return Hover(span, *_described(index.meanings[span][0], span))
    entries = vocabulary.callables(index.built_in[span])
    meaning = " ".join(f"{_sentence(entry.kind + (entry.meaning and ': ') + entry.meaning)}" for entry in entries)
    return Hover(span, "\n".join(entry.usage for entry in entries), meaning) if entries else None


def _sentence(text: str) -> str:
    return text and f"{text[0].upper()}{text[1:]}."


def _keyword_at(source: Source, offset: int) -> Hover | None:
    for start, kind, word in SfgLexer().get_tokens_unprocessed(source.text):
        if kind in Keyword and start <= offset <= start + len(word) and (entry := vocabulary.keyword(word)).usage:
            return Hover(TextSpan(source.file, start, start + len(word)), entry.usage, _sentence(entry.meaning))
        if start > offset:
            break
    return None


def _described(symbol: Symbol, span: TextSpan) -> tuple[str, str]:
    """Return a symbol's declaration, and its kind with its description or the comment that goes with it."""
    if not symbol.declarations:
        return symbol.word, _CONSTANTS.get(symbol.name, _MEANINGS[symbol.kind])
    written = symbol.declarations[symbol.defined_at(span)[0]]
    node, source = written.node, written.scope.source
    own = node.description if isinstance(node, sx.DefineStmt) else getattr(node, "label", None)
    form = source.written(node)
    if isinstance(node, sx.BlockStmt | sx.PartStmt) and node.body:
        form = source.written(sx.Syntax(node.start, node.body[0].keyword.start)).rpartition("{")[0].rstrip()
    elif isinstance(node, sx.Stmt) and not isinstance(node, sx.ArrowStmt) and node.keyword.start < node.start:
        form = f"{node.keyword.text} {form}"
    form = form if len(form) <= _LONGEST_FORM else form[:_LONGEST_FORM] + " ..."
    description = own.text if own and symbol.kind != "local" else _comment_on(written)
    return form, f"{_MEANINGS[symbol.kind]} {description}".strip()


def _comment_on(written: Written) -> str:
    """Return the comment at the end of a statement's line, or else those just above it."""
    node, text = written.node, written.scope.source.text
    if not isinstance(node, sx.Stmt):
        return ""
    if beside := re.compile(r"[ \t]*#+(.*)").match(text, node.end):
        return beside[1].strip()
    lines: list[str] = []
    end = text.rfind("\n", 0, node.start)
    while end > 0 and (line := text[text.rfind("\n", 0, end) + 1 : end].strip()).startswith("#"):
        lines.insert(0, line.lstrip("# "))
        end = text.rfind("\n", 0, end)
    return " ".join(lines)


def values_of(symbols: list[Symbol], solver: Solver) -> list[str]:
    """Return a line for each thing of the model that these symbols stand for, such as `rho = 0.25`."""
    named = [(x.kind, name) for x in symbols for name in _names(x.kind, solver) if _without_indices(name) == x.name]
    lines: list[str] = []
    for kind, name in named[:_MOST_VALUES]:
        with suppress(FlowgraphError):
            lines += _value(kind, name, solver)
    return lines + [f"... and {len(named) - _MOST_VALUES} more"] * bool(lines and len(named) > _MOST_VALUES)


def _without_indices(name: str) -> str:
    return ".".join(step.partition("[")[0] if step.endswith("]") else step for step in steps_of(name))


def _names(kind: str, solver: Solver) -> list[str]:
    model = solver.model
    if kind in _DEFINED:
        return solver.reader.defined_names
    if kind == "part" and model.system:
        return list(model.system.parts)
    return list(model.groups) if kind == "group" else list(model.tables) if kind == "table" else []


def _value(kind: str, name: str, solver: Solver) -> Iterator[str]:
    model = solver.model
    if kind == "group":
        yield f"{name} = {{{_listed(list(model.groups[name]))}}}"
    elif kind == "table":
        columns = [cell.text for cell in model.tables[name].header if cell.text]
        yield f"{name}: {len(model.tables[name].rows)} rows of {_listed(columns)}"
    elif kind == "part" and model.system:
        yield f"{name}: {model.system.parts[name].copies} × {{{_listed(list(model.system.parts[name].states))}}}"
    else:
        yield from _number(f"{name}.mean" if name in model.laws else name, solver)


def _listed(names: list[str]) -> str:
    return ", ".join([*map(name_text, names[: 2 * _MOST_VALUES]), *["..."] * (len(names) > 2 * _MOST_VALUES)])


def _number(text: str, solver: Solver) -> Iterator[str]:
    """Yield the number of an expression, or else its formula if that is short."""
    expression = solver.query(text).expression
    value = solver.model.valued(expression)
    if value.is_Rational:
        yield f"{text} = {float(value):.{_DIGITS}g}"
    elif solver.has_number(text):
        yield f"{text} = {solver.result(text)}"
    elif not contains(value, Measure) and written_size(value) <= _LARGEST_FORMULA and to_text(value) != text:
        yield f"{text} = {to_text(value)}"
