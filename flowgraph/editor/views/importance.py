"""The cut sets of a fault tree, and the importance of its events and of a system's parts."""

from collections.abc import Iterator

from flowgraph.display import page
from flowgraph.display.page import Html, or_note, tag
from flowgraph.editor.markup import Part, choice, element, remark, together
from flowgraph.editor.scene import Scene
from flowgraph.expressions import Measure, to_text, walk
from flowgraph.language.declarations import Output
from flowgraph.language.names import name_text
from flowgraph.results import Result, four_digits
from flowgraph.solver import Solver
from flowgraph.studies.cut_sets import cut_sets
from flowgraph.studies.importance import importance

_MOST_ROWS = 30


def view(solver: Solver, scene: Scene) -> Iterator[Part]:
    """Yield them for an output, or for the probability of a group."""
    model = solver.model
    if not (model.system and model.system.parts):
        yield "importance-controls", ""
        yield "importance", remark("Cut sets and importance are those of a system of parts, and this model has none.")
        return
    texts = [name for name, output in model.outputs.items() if _is_ranked(solver, output)]
    texts += [f"prob({name_text(group)})" for group in reversed(model.system.groups)][:_MOST_ROWS]
    if not texts:
        yield "importance-controls", ""
        yield "importance", remark("Add a group or an output, such as ", element("code", "output U = prob(down)"), ".")
        return
    text = asked if (asked := scene.options.get("importance.of")) in texts else texts[0]
    yield "importance-controls", choice("For", "importance.of", dict(zip(texts, texts)), text)
    sets = or_note("No cut sets", _cut_sets(solver, text))
    yield "importance", together(*sets)
    yield "importance", together(*sets, *or_note("No importance", _importance(solver, text)))


def _is_ranked(solver: Solver, output: Output) -> bool:
    return output.expression is not None and all(x in solver.model.values for x in output.arguments)


def _cut_sets(solver: Solver, text: str) -> Iterator[Html]:
    """Yield those of the first set of states that the expression asks about, at its time if it is a probability."""
    measures = (node for node in walk(solver.query(text).expression) if isinstance(node, Measure))
    node = next((x for x in measures if x.question.condition is not None and not x.kind.has_reward), None)
    if node is None:
        return
    at = to_text(node.arguments[0]) if node.question.kind == "prob" and node.arguments else None
    found = cut_sets(solver, node.question.subject, at, top=_MOST_ROWS // 3)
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
