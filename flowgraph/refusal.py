"""What to try where a system is too large for the engines. The advice ends with a command that works."""

import shlex
from collections.abc import Mapping
from contextlib import suppress

import sympy as sp

from flowgraph.codegen.evaluation import Evaluator
from flowgraph.errors import FlowgraphError, LimitError
from flowgraph.expressions import Measure, to_text, walk
from flowgraph.language.settings import Setting
from flowgraph.plan import by_subsystems

_RARE = 1e-7  # a long-run probability; a less likely set is seldom entered twice


def add_advice(
    error: LimitError, evaluator: Evaluator, settings: Mapping[str, Setting], text: str, expr: sp.Expr
) -> None:
    """Turn a refusal's mention of the simulator into a command; for a rare set, into one with an exact answer."""

    def command(verb: str, asked: str) -> str:
        options = (word for name, value in settings.items() for word in ("--set", f"{name}={value}"))
        return "try: " + shlex.join(["flowgraph", verb, evaluator.model.file, asked, *options])

    node = next((x for x in walk(expr) if isinstance(x, Measure) and _is_rare(x, evaluator)), None)
    if node is None:
        error.hint = "; ".join(filter(None, [error.hint, command("simulate", text)]))
        return
    if node.is_curve:
        near = "the probability of entering it is just under the mean number of entries"
        asked: sp.Expr = node.about("count", node.arguments[0])
    else:
        near = "the mean time to it is close to that between entries"
        asked = 1 / node.about("frequency")
    error.hint = f"{node.question.subject} is rare, so {near}; {command('solve', to_text(asked))}"


def _is_rare(node: Measure, evaluator: Evaluator) -> bool:
    """Whether the measure is about a rare set of states, whose entries follow from independent subsystems."""
    if node.question.condition is not None and by_subsystems(evaluator.model, node.about("frequency")):
        with suppress(FlowgraphError):
            return bool(evaluator.number(node.about("prob")).value < _RARE)
    return False
