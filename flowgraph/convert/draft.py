"""A model being written, in which each line remembers the part of the user's file that it came from."""

import re
from collections.abc import Iterator, Mapping, Sequence, Set
from dataclasses import dataclass

from flowgraph.errors import FlowgraphError
from flowgraph.expressions.names import fresh
from flowgraph.language import Source, declare
from flowgraph.language.cells import Field
from flowgraph.language.names import quote, state_text
from flowgraph.language.parser import parse, parse_expression
from flowgraph.language.scope import NeedsNumber

_FUNCTIONS = {"ln": "log", "Abs": "abs", "Min": "min", "Max": "max", "Mod": "mod"}


def records(source: Source, comments: str) -> Iterator[list[Field]]:
    """Yield the words of each line that is neither blank nor starts with a comment sign."""
    for line in re.finditer(r".+", source.text):
        words = [Field(word[0], source, line.start() + word.start()) for word in re.finditer(r"\S+", line[0])]
        if words and words[0].text[0] not in comments:
            yield words


def whole_number(field: Field, role: str, hint: str | None = None) -> int:
    if not re.fullmatch(r"[0-9]{1,18}", field.text):
        raise field.fault(f"{role} must be a whole number, not '{field.text}'", hint)
    return int(field.text)


class Draft:
    """The lines so far."""

    def __init__(self, origin: str, *notes: str, title: str = "") -> None:
        self._lines = [f"# Converted from {origin}.", *(f"# {note}" for note in notes)]
        self._lines += [f"model {quote(title)}"] if title else []
        self._fields: dict[int, Field] = {}

    def add(self, line: str, field: Field | None = None) -> None:
        self._lines.append(line)
        if field:
            self._fields[len(self._lines)] = field

    def gap(self) -> None:
        if self._lines[-1]:
            self.add("")

    def add_states(self, states: Sequence[str], touched: Set[str], start: str) -> None:
        """Name the start, and declare the states if no arrow touches one of them."""
        self.gap()
        for state in states if set(states) - touched else ():
            self.add(f"state {state_text(state)}")
        self.add(f"start {state_text(start)}")

    def checked_text(self, may_lack_values: bool = False) -> str:
        """Return the model, or raise its faults at their places in the user's file.

        With `may_lack_values`, it is no fault that a parameter which shapes the graph has no value yet.
        """
        text = "\n".join(self._lines).rstrip() + "\n"
        try:
            declare(text, "<converted>")
        except FlowgraphError as error:
            faults = [own for own in (error, *error.others) if not (may_lack_values and isinstance(own, NeedsNumber))]
            if any(own.place for own in faults) or not error.place:  # not just the word that the list is cut
                first, *others = map(self._at_origin, faults)
                first.others = others
                raise first from None
        return text

    def _at_origin(self, error: FlowgraphError) -> FlowgraphError:
        field = self._fields.get(error.place.line) if error.place else None
        return field.adopt(error) if field else error


@dataclass(frozen=True)
class ForeignBranch:
    """A branch as another tool's file gives it."""

    source: str
    target: str
    gain: str  # in the notation of .sfg, but not yet checked
    origin: Field
    bend: int | None = None


def gain_model(
    origin: str,
    edges: Sequence[ForeignBranch],
    *,
    title: str = "",
    nodes: Sequence[str] = (),
    places: Mapping[str, complex] = {},
) -> Draft:
    """Return a model of gains. `nodes` may name states that no branch touches."""
    draft = Draft(origin, title=title)
    tails, heads = {edge.source for edge in edges}, {edge.target for edge in edges}
    inputs, outputs = [*(tails - heads)], [*(heads - tails)]
    draft.add_states(nodes, tails | heads, inputs[0] if len(inputs) == 1 else edges[0].source)
    gains: dict[str, str] = {}
    for edge in edges:
        if edge.gain not in gains:
            gains[edge.gain] = one_expression(edge.gain, edge.origin)
        bend = "" if edge.bend is None else f" bend {edge.bend}"
        draft.add(f"{state_text(edge.source)} -> {state_text(edge.target)} : {gains[edge.gain]}{bend}", edge.origin)
    draft.gap()
    for state, point in places.items():
        draft.add(f"place {state_text(state)} at ({round(point.real, 3):g}, {round(point.imag, 3):g})")
    draft.gap()
    if len(inputs) == len(outputs) == 1:
        name = fresh("transfer", set(re.findall(r"\w+", " ".join(gains.values()))))
        draft.add(f"output {name} = gain({state_text(inputs[0])}, {state_text(outputs[0])})")
    else:
        draft.add("# To name a result, add a line such as: output transfer = gain(FROM, TO)")
    return draft


def one_expression(text: str, origin: Field, *, is_gain: bool = True) -> str:
    """Return the gain once it has parsed by itself, so that it cannot reach beyond its own statement."""
    gain = " ".join(text.split()).replace("**", "^")
    gain = re.sub(r"\w+(?= ?\()", lambda call: _FUNCTIONS.get(call[0], call[0]), gain)
    if not gain:
        raise origin.fault("the gain is empty", "write 1 for a branch that passes its signal unchanged")
    if stray := re.search(r'[#;"“”„]', gain):
        raise origin.fault(f"a gain cannot hold '{stray[0]}'", "write one formula, such as K/(s + a)")
    if lost := re.search(r"\b(NaN|nan|NAN|zoo|Inf|Infinity)\b", gain):
        raise origin.fault(f"{lost[0]} is not a number", "write the value, or another name if it is a parameter")
    try:
        parse_expression(Source(gain, origin.source.file))
    except FlowgraphError as error:
        # On a branch, 2s is worded as a product, and not as two seconds.
        on_branch = parse(Source(f"a -> b : {gain}", "<converted>")).faults if is_gain else []
        raise origin.adopt([*on_branch, error][0]) from None
    return gain
