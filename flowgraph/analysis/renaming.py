"""Renaming, which is refused unless every model that it touches stays the same.

The edits are tried before they are given: each name must keep its meaning, and each model must read as it did.
"""

import re
from collections import Counter
from collections.abc import Iterable, Sized
from pathlib import PurePath

from flowgraph.analysis.drafts import DraftStore, identity
from flowgraph.analysis.indexing import index_of
from flowgraph.analysis.references import Mentions, mentions_of
from flowgraph.analysis.spans import Edit, TextSpan, edited
from flowgraph.analysis.symbols import SymbolIndex
from flowgraph.errors import FlowgraphError, UsageError
from flowgraph.expressions import symbols_in
from flowgraph.expressions.names import canonical
from flowgraph.language import syntax as sx
from flowgraph.language.imports import STANDARD
from flowgraph.language.names import quote, unquote
from flowgraph.language.parser import parse
from flowgraph.language.source import Source
from flowgraph.language.text_reader import TextReader

_NAME = re.compile(r"[^\W\d]\w*")
_MAY_BE_QUOTED = {"state", "event", "part", "group", "use"}
_OF_THEIR_OWN = {"s", "z", "t", "pi", "inf"}  # as numbers, these have a meaning that no statement gives


def renamed(index: SymbolIndex, offset: int, typed: str, others: Iterable[str]) -> list[Edit]:
    found = mentions_of(renamable(index, offset), index, others)
    old, new = found.symbols[0].word, _new_name(typed.strip(), found)
    _refuse_unknown_mentions(old, found)
    texts = {identity(source.file): source.text for model in found.models for source in model.sources}
    edits = []
    for span in found.spans:
        is_plain = _NAME.fullmatch(new) and _NAME.fullmatch(texts[span.file], span.start, span.end)
        edits.append(Edit(span, new if is_plain else quote(canonical(new) if _NAME.fullmatch(new) else new)))
    drafts = {file: edited(text, (x for x in edits if x.span.file == file)) for file, text in texts.items()}
    for model in found.models:
        file = model.source.file
        after = Source(drafts[identity(file)], file, DraftStore(drafts, model.source.files))
        if reason := _difference(model, after, new):
            where = "" if model is index else f"in {PurePath(file).name}, "
            raise UsageError(f"cannot rename '{old}' to '{new}': {where}{reason}")
    return edits


def renamable(index: SymbolIndex, offset: int) -> TextSpan:
    """Return the name at an offset, unless it is plain that it cannot be renamed."""
    span = index.name_at(index.source.file, offset)
    if span is None or span not in index.meanings:
        raise UsageError("there is no name of the model's own here")
    for symbol in index.meanings[span]:
        if any(mention.file == STANDARD for mention in symbol.mentions):
            raise UsageError(f"cannot rename '{symbol.word}': the standard blocks use this name")
        if symbol.word.isdigit():
            raise UsageError(f"cannot rename the state {symbol.word}: a loop's variable may name it too")
    return span


def _new_name(typed: str, found: Mentions) -> str:
    name = unquote(typed) if re.fullmatch(r'"(\\.|[^"\\])*"', typed) else typed
    kinds, old = {symbol.kind for symbol in found.symbols}, found.symbols[0].word
    if not (_NAME.fullmatch(name) or (name.isprintable() and name and kinds <= _MAY_BE_QUOTED)):
        raise UsageError(f"'{typed}' is no name: write letters, digits and _, with no digit first")
    reserved = _OF_THEIR_OWN - {"t"} if kinds == {"local"} else _OF_THEIR_OWN
    for word in sorted(reserved & {old, canonical(name)}) if not kinds <= {*_MAY_BE_QUOTED, "block"} else ():
        raise UsageError(f"cannot rename '{old}' to '{name}': '{word}' has a meaning of its own")
    return name


def _refuse_unknown_mentions(old: str, found: Mentions) -> None:
    if any(span.file == STANDARD for span in found.spans):
        raise UsageError(f"cannot rename '{old}': the standard blocks use this name")
    for model in found.models:
        if not model.is_complete:
            raise UsageError(f"cannot rename '{old}': {model.source.file} uses too many blocks or files to follow")
        for source in model.sources:
            for node in sx.statements_in(parse(source).statements):
                if isinstance(node, sx.BrokenStmt) and (old in canonical(node.text) or not node.text):
                    where = f"line {source.place(node.start).line} of {PurePath(source.file).name}"
                    raise UsageError(f"cannot rename '{old}': {where} cannot be read, and may use it")


def _difference(model: SymbolIndex, after: Source, new: str) -> str | None:
    if len(faults := parse(after).faults) > len(parse(model.source).faults):
        return f"it could not be read ({faults[0].message})"
    if _meanings(model) != _meanings(index_of(after)):
        return f"'{new}' already means something else"
    (old_faults, old_sizes), (faults, sizes) = _reading(model.source), _reading(after)
    if len(faults) > len(old_faults):
        known = [fault.message for fault in old_faults]
        return next((fault for fault in faults if fault.message not in known), faults[0]).message
    if sizes != old_sizes:
        return "the model would change, since a table or another output has one of these names too"
    return None


def _meanings(index: SymbolIndex) -> Counter[tuple[str, frozenset[int]]]:
    """Return the kind of each thing with the names that mean it. They are counted off, since their offsets change."""
    numbers = {span: number for number, span in enumerate(sorted(index.meanings))}
    symbols = {symbol for own in index.meanings.values() for symbol in own}
    return Counter((symbol.kind, frozenset(numbers[span] for span in symbol.mentions)) for symbol in symbols)


def _reading(source: Source) -> tuple[list[FlowgraphError], list[int]]:
    """Return a model's faults, and counts that change if a name is split in two or merged with another."""
    try:
        model = TextReader(source, {}).model
    except FlowgraphError as fault:
        return [fault, *fault.others], []
    events = {arrow.event for arrow in model.arrows}
    states = (part.states for part in (model.system.parts.values() if model.system else ()))
    outputs = ((x.expression, x.arguments) for x in model.outputs.values() if x.expression is not None)
    unbound = (symbols_in(expression) - set(arguments) for expression, arguments in outputs)
    things: list[Sized] = [model.states, model.arrows, events, model.parameters, model.laws, *model.groups.values()]
    return [], [len(own) for own in (*things, *states, *unbound)]
