"""All the mentions of one thing, over the files that a model imports and those that import it."""

from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple

from flowgraph.analysis.drafts import identity
from flowgraph.analysis.indexing import index_of
from flowgraph.analysis.spans import TextSpan
from flowgraph.analysis.symbols import Symbol, SymbolIndex
from flowgraph.errors import FlowgraphError
from flowgraph.files import as_text
from flowgraph.language.source import Source


class Mentions(NamedTuple):
    """The spans of one thing, which name files by `identity`, and each model in which it has a meaning."""

    spans: list[TextSpan]
    symbols: list[Symbol]
    models: list[SymbolIndex]


def mentions_of(name: TextSpan, index: SymbolIndex, others: Iterable[str]) -> Mentions:
    """Follow a name to its symbols, those to their other names, and so on: a block ties together all its uses.

    An imported file is a model too, whose own arrows and outputs may name the thing. So may the `others`.
    """
    models = _models(index, others)
    meanings: dict[TextSpan, list[tuple[Symbol, SymbolIndex]]] = {}
    identities = {source.file: identity(source.file) for model in models for source in model.sources}
    for model in models:
        for span, symbols in model.meanings.items():
            meanings.setdefault(span._replace(file=identities[span.file]), []).extend((x, model) for x in symbols)
    spans, found = {name._replace(file=identities[name.file])}, dict[Symbol, SymbolIndex]()
    pending = [*spans]
    while pending:
        for symbol, model in meanings.get(pending.pop(), ()):
            if symbol not in found:
                found[symbol] = model
                new = {span._replace(file=identities[span.file]) for span in symbol.mentions} - spans
                spans |= new
                pending += new
    files = {span.file for span in spans}
    touched = [model for model in models if any(identities[source.file] in files for source in model.sources)]
    return Mentions(sorted(spans), list(found), touched)


def _models(index: SymbolIndex, others: Iterable[str]) -> list[SymbolIndex]:
    """Return the model, the others that import a file, and each imported file on its own."""
    store = index.source.files
    models = {identity(index.source.file): index}
    pending = [*others, *(source.file for source in index.library.user_sources)]
    imported = {identity(source.file) for source in index.library.user_sources}
    while pending:
        if (own := identity(file := pending.pop())) not in models:
            with suppress(FlowgraphError):
                source = Source(as_text(store.load(file).data, file), file, store)
                if own in imported or "import" in source.text:
                    models[own] = index_of(source)
                    files = [inner.file for inner in models[own].library.user_sources]
                    imported.update(map(identity, files))
                    pending += files
    return list(models.values())
