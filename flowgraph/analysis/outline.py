"""The declarations of a text as a tree, in written order."""

from collections.abc import Iterator
from typing import NamedTuple

from flowgraph.analysis.spans import TextSpan
from flowgraph.language import syntax as sx
from flowgraph.language.blocks import stem_of
from flowgraph.language.source import Source


class OutlineItem(NamedTuple):
    """`kind` is the statement's keyword. `span` is the whole statement, and `head` the name in it."""

    name: str
    kind: str
    span: TextSpan
    head: TextSpan
    children: list["OutlineItem"]


def outline_of(body: list[sx.Stmt], source: Source) -> list[OutlineItem]:
    """Loops and conditions are no items. A state stands where it is first named."""
    states: set[str] = set()
    items = []
    for node in sx.statements_in(body, but_not=(sx.BlockStmt, sx.PartStmt)):
        for kind, head in _heads(node):
            if kind == "state":
                if stem_of(head) in states:
                    continue
                states.add(stem_of(head))
            children = outline_of(node.body, source) if isinstance(node, sx.BlockStmt | sx.PartStmt) else []
            whole = head if isinstance(node, sx.ArrowStmt) else node
            span, head_span = (TextSpan(source.file, x.start, x.end) for x in (whole, head))
            items.append(OutlineItem(source.written(head), kind, span, head_span, children))
    return items


def _heads(node: sx.Stmt) -> Iterator[tuple[str, sx.Syntax]]:
    match node:
        case sx.ArrowStmt():
            yield from (("state", end) for end in node.ends if not getattr(end, "owner", None))
        case sx.CaseStmt():
            yield "case", node.title
        case sx.RequireStmt():
            yield "require", node.condition
        case _ if hasattr(node, "name") and node.keyword.text != "start":
            yield node.keyword.text, node.name
