"""The cut sets of a fault tree, and the importance of its events and of a system's parts."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from flowgraph.display import page
from flowgraph.display.page import Html, or_note, tag
from flowgraph.editor.markup import Part, choice, element, remark, together
from flowgraph.editor.scene import Scene
from flowgraph.expressions import Measure, to_text, walk
from flowgraph.language.names import name_text
from flowgraph.results import Result, four_digits
from flowgraph.solver import Solver
from flowgraph.studies.cut_sets import cut_sets
from flowgraph.studies.importance import importance

_MOST_ROWS, _MOST_CHOICES = 30, 200


class TopEvent(NamedTuple):
    """A set of states as text, and the time of its probability, which is None in the long run."""

    subject: str
    time: str | None


def view(solver: Solver, scene: Scene) -> Iterator[Part]:
    """Yield them for the option "ranked", which is an output or the probability of a group."""
    texts, text = _choices(solver, scene.options)
    yield "importance-controls", choice("For", "ranked", dict(zip(texts, texts)), text) if texts else ""
    if solver.model.system is None:
        yield "importance", remark("Cut sets and importance are those of a system of parts, and this model has none.")
    elif not texts:
        yield "importance", remark("Add a group or an output, such as ", element("code", "output U = prob(down)"))
    else:
        top = top_event(solver, scene.options)
        sets = or_note("No cut sets", _cut_sets(solver, top)) if top else []
        yield "importance", together(*sets)
        yield "importance", together(*sets, *or_note("No importance", _importance(solver, text)))


def _choices(solver: Solver, options: Mapping[str, str]) -> tuple[list[str], str]:
    """Return what can be ranked, and the one that is chosen."""
    model = solver.model
    if model.system is None:
        return [], ""
    outputs = (x for x in model.outputs.values() if x.expression is not None and model.values.keys() >= {*x.arguments})
    groups = (f"prob({name_text(group)})" for group in reversed(model.system.groups))
    texts = [*(output.name for output in outputs), *groups][:_MOST_CHOICES]
    return texts, asked if (asked := options.get("ranked", "")) in texts else next(iter(texts), "")


def top_event(solver: Solver, options: Mapping[str, str]) -> TopEvent | None:
    """Return the first set of states that the chosen expression asks about."""
    text = _choices(solver, options)[1]
    for node in walk(solver.query(text).expression) if text else ():
        if isinstance(node, Measure) and node.question.condition is not None and not node.kind.has_reward:
            is_timed = node.question.kind == "prob" and node.arguments
            return TopEvent(node.question.subject, to_text(node.arguments[0]) if is_timed else None)
    return None


def _cut_sets(solver: Solver, top: TopEvent) -> Iterator[Html]:
    found, at = cut_sets(solver, *top), top.time
    orders = ", ".join(f"{number:,} of order {order}" for order, number in found.by_order.items())
    yield tag("h3", f"Minimal cut sets of {found.condition}", tag("small", orders or "none"))
    largest = max((_size(own.probability) for own in found.sets), default=0)
    rows = [[tag("code", " and ".join(x.members) or "(no event)"), _bar(x.probability, largest)] for x in found.sets]
    if rows:
        heading = "Cut set" if len(rows) == found.count else f"The {len(rows)} most probable"
        yield page.table([heading, f"Probability at {at}" if at else "Probability in the long run"], rows)
    yield from map(page.note, found.notes)


def _importance(solver: Solver, text: str) -> Iterator[Html]:
    found = importance(solver, text)
    if events := list(found.events.items())[:_MOST_ROWS]:
        rows = [
            [tag("code", name), _bar(x.criticality, 1), *map(_number, (x.probability, x.birnbaum, x.raw, x.rrw))]
            for name, x in events
        ]
        yield tag("h3", "Importance of the events", _share_shown(len(rows), len(found.events)))
        yield page.table(["Event", "Criticality", "Probability", "Birnbaum", "RAW", "RRW"], rows)
    parts = list(found.parts.items())[:_MOST_ROWS]
    largest = max(_size(result) for _, result in parts)
    yield tag("h3", "Importance of the parts", _share_shown(len(parts), len(found.parts)))
    heading = f"{text} less its value if the part never left its first state"
    yield page.table(["Part", heading], [[tag("code", name), _bar(result, largest)] for name, result in parts])
    yield from map(page.note, found.notes)


def _share_shown(shown: int, count: int) -> Html:
    return tag("small", f"the first {shown} of {count:,}" * (shown < count))


def _size(result: Result | None) -> float:
    return abs(result.scalars()[0]) if result else 0.0


def _number(result: Result | None) -> Html:
    return page.number(four_digits(*result.scalars()), str(result)) if result else Html()


def _bar(result: Result | None, full: float) -> Html:
    filled = element("span", style=f"width: {min(_size(result) / full, 1) if full else 0:.0%}")
    return together(element("span", filled, class_="share"), _number(result)) if result else Html()
