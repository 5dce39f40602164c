"""A list of branches with gains, which is what three of the formats come down to, as a model."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from flowgraph.convert.draft import Draft, Field
from flowgraph.errors import FlowgraphError
from flowgraph.expressions.names import fresh
from flowgraph.language import Source
from flowgraph.language.names import normal_name, quote, state_text
from flowgraph.language.parser import parse, parse_expression

_FUNCTIONS = {"ln": "log", "Abs": "abs", "Min": "min", "Max": "max", "Mod": "mod"}


@dataclass(frozen=True)
class ForeignBranch:
    """A branch as another tool's file gives it."""

    source: str
    target: str
    gain: str  # in the notation of .sfg, but not yet checked
    origin: Field


def node_name(text: str) -> str:
    """Return the name of the state for a node, on one line, and as a user would type it in a model."""
    text = " ".join("".join(c for c in text if c.isprintable() or c.isspace()).split())
    typed = normal_name(text)
    return typed if state_text(typed) == typed else text


def write(origin: str, edges: Sequence[ForeignBranch], *, title: str = "", nodes: Sequence[str] = ()) -> Draft:
    """Return the model. `nodes` may name states that no branch touches."""
    draft = Draft(origin)
    if title:
        draft.add(f"model {quote(title)}")
    draft.gap()
    tails, heads = {edge.source for edge in edges}, {edge.target for edge in edges}
    inputs, outputs = [*(tails - heads)], [*(heads - tails)]
    if set(nodes) - tails - heads:
        for node in nodes:
            draft.add(f"state {state_text(node)}")
    draft.add(f"start {state_text(inputs[0] if len(inputs) == 1 else edges[0].source)}")
    gains: dict[str, str] = {}
    for edge in edges:
        if edge.gain not in gains:
            gains[edge.gain] = one_expression(edge.gain, edge.origin)
        draft.add(f"{state_text(edge.source)} -> {state_text(edge.target)} : {gains[edge.gain]}", edge.origin)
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
