"""The analysis's answers in the protocol's types."""

import re

from lsprotocol import types
from lsprotocol.types import CompletionItemKind as Item
from lsprotocol.types import SymbolKind

from flowgraph.analysis import Colour, Completions, Edit, Hover, OutlineItem
from flowgraph.lsp.positions import Positions

# For each kind of name: its type of token, and its icons in completions and in the outline
_KINDS = {
    "param": ("parameter", Item.Variable, SymbolKind.Variable),
    "argument": ("parameter", Item.Property, SymbolKind.Property),
    **dict.fromkeys(("let", "var", "local", "symbol"), ("variable", Item.Variable, SymbolKind.Variable)),
    **dict.fromkeys(("func", "function", "measure"), ("function", Item.Function, SymbolKind.Function)),
    **dict.fromkeys(("output", "column"), ("property", Item.Field, SymbolKind.Field)),
    **dict.fromkeys(("dist", "law"), ("type", Item.TypeParameter, SymbolKind.TypeParameter)),
    "state": ("enumMember", Item.EnumMember, SymbolKind.EnumMember),
    "group": ("enum", Item.Enum, SymbolKind.Enum),
    "event": ("event", Item.Event, SymbolKind.Event),
    **dict.fromkeys(("part", "use", "resource", "table"), ("struct", Item.Struct, SymbolKind.Struct)),
    "block": ("class", Item.Class, SymbolKind.Class),
    **{kind: (kind, Item.Keyword, SymbolKind.Key) for kind in ("keyword", "comment", "string", "number", "operator")},
    **dict.fromkeys(("case", "require"), ("keyword", Item.Keyword, SymbolKind.Boolean)),
}
_BUILT_IN = ("function", "measure", "law")
_TOKEN_TYPES = list(dict.fromkeys(token for token, *_ in _KINDS.values()))
LEGEND = types.SemanticTokensLegend(_TOKEN_TYPES, ["defaultLibrary"])


def tokens(colours: list[Colour], positions: Positions) -> types.SemanticTokens:
    """Each token is five numbers, and its position is relative to the one before."""
    data, last = list[int](), types.Position(0, 0)
    for colour in colours:
        start, end = positions.position(colour.start), positions.position(colour.end)
        data += [start.line - last.line, start.character - last.character * (start.line == last.line)]
        data += [end.character - start.character, _TOKEN_TYPES.index(_KINDS[colour.kind][0])]
        data.append(int(colour.kind in _BUILT_IN))
        last = start
    return types.SemanticTokens(data)


def completion_items(found: Completions, positions: Positions) -> list[types.CompletionItem]:
    typed = positions.range(found.start, found.end)
    return [
        types.CompletionItem(
            item.text,
            kind=_KINDS[item.kind][1],
            detail=item.detail or None,
            documentation=item.meaning or None,
            sort_text=f"{rank:05}",
            filter_text=item.text.strip('"'),
            text_edit=types.TextEdit(typed, item.text),
        )
        for rank, item in enumerate(found.items)
    ]


def symbols(items: list[OutlineItem], positions: Positions) -> list[types.DocumentSymbol]:
    return [
        types.DocumentSymbol(
            item.name,
            _KINDS[item.kind][2],
            positions.range(*item.span[1:]),
            positions.range(*item.head[1:]),
            detail=item.kind,
            children=symbols(item.children, positions),
        )
        for item in items
    ]


def hover(found: Hover, values: list[str], positions: Positions) -> types.Hover:
    """The user's text stays text: it is escaped, or in a fence that is longer than any of its own."""
    meaning = re.sub(r"[\\`*_{}[\]<>&#!|~$]", r"\\\g<0>", found.meaning)
    pieces = [_fenced(found.form, "sfg"), meaning, _fenced("\n".join(values), "text") if values else ""]
    content = types.MarkupContent(types.MarkupKind.Markdown, "\n\n".join(filter(None, pieces)))
    return types.Hover(content, positions.range(*found.span[1:]))


def _fenced(text: str, language: str) -> str:
    fence = "`" * max([3, *(len(run) + 1 for run in re.findall("`+", text))])
    return f"{fence}{language}\n{text}\n{fence}"


def text_edit(edit: Edit, positions: Positions) -> types.TextEdit:
    return types.TextEdit(positions.range(*edit.span[1:]), edit.text.replace("\n", positions.line_end))
