"""Faults and warnings at their spans in the model's own text, with the fixes that their hints carry."""

import re
from dataclasses import dataclass
from pathlib import PurePath
from typing import Literal, NamedTuple

from flowgraph.analysis.spans import Edit, TextSpan
from flowgraph.errors import Described, Fix, FlowgraphError, Place
from flowgraph.expressions.names import canonical, list_of, steps_of
from flowgraph.language import syntax as sx
from flowgraph.language.names import name_text
from flowgraph.language.parser import parse
from flowgraph.language.source import Source

_NAME = re.compile(r'[^\W\d]\w*|"[^"\n]*"')


class QuickFix(NamedTuple):
    title: str
    edit: Edit


@dataclass(frozen=True)
class Problem:
    """A fault or a warning. One that lies in another file has the span of the line that led there."""

    severity: Literal["error", "warning"]
    span: TextSpan
    message: str
    hint: str | None = None
    fixes: tuple[QuickFix, ...] = ()
    related: tuple[tuple[str, Place], ...] = ()  # the other places that it concerns


def of_fault(fault: FlowgraphError, source: Source) -> Problem:
    return _problem("error", fault.message, fault.place, fault.hint, source)


def of_warning(warning: str, source: Source) -> Problem:
    if isinstance(warning, Described):
        return _problem("warning", warning.message, warning.place, warning.hint, source)
    return _problem("warning", warning.removeprefix(f"{source.file}: warning: "), None, None, source)


def _problem(
    severity: Literal["error", "warning"], message: str, place: Place | None, hint: str | None, source: Source
) -> Problem:
    text = hint and str(hint)
    if place is None:
        return Problem(severity, TextSpan(source.file, 0, len(source.text.partition("\n")[0])), message, text)
    if place.file == source.file:
        span = _span(place, source)
        fix = _quick_fix(hint, span, source) if isinstance(hint, Fix) else None
        return Problem(severity, span, message, text, (fix,) if fix else (), place.notes)
    own = next((at for _, at in place.notes if at.file == source.file), None)
    span = _span(own, source) if own else _mention_of(place.file, source)
    related = ((message, place), *(note for note in place.notes if note[1] is not own))
    return Problem(severity, span, f"{PurePath(place.file).name}:{place.line}: {message}", text, (), related)


def _span(place: Place, source: Source) -> TextSpan:
    start = source.offset(place.line, place.column)
    return TextSpan(source.file, start, source.offset(*place.end) if place.end else start)


def _mention_of(file: str, source: Source) -> TextSpan:
    """Return the span of the name by which the text imports a file or reads it as a table."""
    for node in sx.statements_in(parse(source).statements):
        if isinstance(node, sx.ImportStmt | sx.TableStmt) and file.endswith(PurePath(node.file.text).name):
            return TextSpan(source.file, node.file.start, node.file.end)
    return TextSpan(source.file, 0, 0)


def _quick_fix(fix: Fix, fault: TextSpan, source: Source) -> QuickFix | None:
    if fix.old is None:
        return _addition(fix.new, fault, source)
    edit = _replacement(fix.old, fix.new, fault, source.text) or _respelling(fix.old, fix.new, fault, source.text)
    if edit is None:
        return None
    old = source.text[edit.span.start : edit.span.end]
    return QuickFix(f"Change {old} to {edit.text}" if _NAME.fullmatch(edit.text) else fix[0].upper() + fix[1:], edit)


def _replacement(old: str, new: str, fault: TextSpan, text: str) -> Edit | None:
    """Return the edit of the first `old` that touches the fault, and is no piece of a longer name."""
    is_name = bool(_NAME.fullmatch(old) and _NAME.fullmatch(new))
    pattern = rf'(?<![\w"]){re.escape(old)}(?![\w"])' if is_name else re.escape(old)
    match = re.compile(pattern).search(text, max(fault.start - len(old), 0))
    is_quoted = '"' in new and text[fault.start : fault.start + 1] == '"' and not old.startswith('"')
    if match and match.start() < max(fault.end, fault.start + 1) and not is_quoted:
        return Edit(TextSpan(fault.file, *match.span()), new)
    return None


def _respelling(old: str, new: str, fault: TextSpan, text: str) -> Edit | None:
    """Return the edit where the hint has the flat model's names, as `amp.x[2]` for the text `x[i + 1]`."""
    stems = ([step if step.startswith('"') else list_of(step) for step in steps_of(name)] for name in (old, new))
    old_steps, new_steps = stems
    changes = [(a, b) for a, b in zip(old_steps, new_steps) if a != b]
    if len(old_steps) != len(new_steps) or len(changes) != 1:
        return None
    before, after = changes[0]
    for match in _NAME.finditer(text, fault.start, fault.end):
        if canonical(match[0]) in (before, name_text(before), f'"{before}"'):
            is_file = "." in after and not after.startswith('"')
            return Edit(TextSpan(fault.file, *match.span()), f'"{after}"' if is_file else after)
    return None


def _addition(statement: str, fault: TextSpan, source: Source) -> QuickFix | None:
    """Return a new line below the last of its kind before the fault, or else above the statement that has the fault."""
    if len(steps_of(statement.split()[1])) > 1:
        return None
    keyword, text, body = statement.split()[0], source.text, parse(source).statements
    if keyword == "state":  # it belongs to the part or the block that names it
        holders = (x for x in sx.statements_in(body) if isinstance(x, sx.PartStmt | sx.BlockStmt))
        body = next((x.body for x in [*holders][::-1] if x.body and x.start <= fault.start < x.end), body)
    before = [node for node in body if node.keyword.start <= fault.start and node.start <= fault.start]
    if not before:
        return None
    alike = [node for node in before if node.keyword.text == keyword and node.end <= fault.start]
    anchor = alike[-1] if alike else before[-1]
    start = min(anchor.start, anchor.keyword.start)
    line = text[text.rfind("\n", 0, start) + 1 : start]
    line_end = re.compile(r"[ \t]*(#.*)?$", re.MULTILINE).match(text, anchor.end)
    if alike and line_end and not line.strip():
        at, new = line_end.end(), f"\n{line}{statement}"
    else:
        at, new = start, f"{statement}; " if line.strip() else f"{statement}\n{line}"
    return QuickFix(f"Add: {statement}", Edit(TextSpan(source.file, at, at), new))
