"""The analysis of the text, for CodeMirror. That counts offsets in UTF-16 units, and the analysis in characters."""

import re
from bisect import bisect_left
from collections.abc import Iterable, Iterator

from flowgraph.analysis import Analysis, Edit, Problem
from flowgraph.editor.markup import Part
from flowgraph.editor.scene import Scene
from flowgraph.results import Json

_MOST_COLOURS, _MOST_PROBLEMS, _MOST_COMPLETIONS = 50_000, 100, 2000  # more would make the page slow


class Offsets:
    """
    >>> offsets = Offsets("a😀b")
    >>> offsets.in_units(2), offsets.in_characters(3)
    (3, 2)
    """

    def __init__(self, text: str) -> None:
        self._mark = int(text.startswith("\ufeff"))  # which the analysis drops
        self._wide = [match.start() for match in re.finditer("[\U00010000-\U0010ffff]", text[self._mark :])]

    def in_units(self, offset: int) -> int:
        return self._mark + offset + bisect_left(self._wide, offset)

    def in_characters(self, offset: int) -> int:
        offset = max(offset - self._mark, 0)
        return offset - sum(at + k < offset for k, at in enumerate(self._wide))

    def change(self, edit: Edit) -> Json:
        return {"from": self.in_units(edit.span.start), "to": self.in_units(edit.span.end), "insert": edit.text}


def analysis(scene: Scene) -> Iterator[Part]:
    """Yield the colours and the reader's faults, and then the faults that take longer to find."""
    store, offsets = scene.store(), Offsets(scene.text)
    found = Analysis(scene.text, scene.name, store)
    colours = found.colours()[:_MOST_COLOURS]
    yield "colours", [(offsets.in_units(start), offsets.in_units(end), kind) for start, end, kind in colours]
    for find in (found.problems, found.check):
        yield "problems", _problems(find(), offsets)
        yield "stamps", store.stamps


def _problems(problems: Iterable[Problem], offsets: Offsets) -> Json:
    return [
        {
            "from": offsets.in_units(problem.span.start),
            "to": offsets.in_units(problem.span.end),
            "severity": problem.severity,
            "message": problem.message,
            "hint": problem.hint,
            "fixes": [{"title": fix.title, "change": offsets.change(fix.edit)} for fix in problem.fixes],
        }
        for problem in sorted(problems, key=lambda problem: problem.severity)[:_MOST_PROBLEMS]
    ]


def completion(scene: Scene) -> Iterator[Part]:
    offsets = Offsets(scene.text)
    found = Analysis(scene.text, scene.name, scene.store()).completions(offsets.in_characters(int(scene.options["at"])))
    items = [item._asdict() for item in found.items[:_MOST_COMPLETIONS]]
    yield "answer", {"from": offsets.in_units(found.start), "items": items}


def hover(scene: Scene) -> Iterator[Part]:
    found, at = Analysis(scene.text, scene.name, scene.store()), int(scene.options["at"])
    offset = Offsets(scene.text).in_characters(at)
    if word := found.hover(offset):
        yield "answer", {"form": word.form, "lines": [*filter(None, [word.meaning]), *found.values(offset)]}
