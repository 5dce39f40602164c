"""Branches from arrow statements, and the rules that clock arrows must keep together."""

from collections import defaultdict
from collections.abc import Iterator

import sympy as sp

from flowgraph.errors import ModelError
from flowgraph.expressions import depends
from flowgraph.language import laws
from flowgraph.language.conditions import with_pure_conditions
from flowgraph.language.declarations import Branch, Declarations
from flowgraph.language.expressions import Builder
from flowgraph.language.parser import Syntax
from flowgraph.language.scope import Scope
from flowgraph.language.states import state_name
from flowgraph.language.transform_variable import refuse_s, refuse_s_in_times
from flowgraph.numeric.laws.ranges import share_fault

ARROWS = ("branch", "rate_arrow", "clock_arrow", "now_arrow", "on_arrow")
_IN_PARTS_ONLY = {
    "now_arrow": ("now", "put the arrows in a part, or write 'after' with a fixed(0) clock"),
    "on_arrow": ("on", "put the arrows in a part; 'as' names an arrow's own event"),
    "guard": ("when", "put the arrows in a part; for a condition on parameters, write: if CONDITION { ... }"),
    "update": ("set", "put the arrows in a part, and declare the variable with 'var'"),
    "needs": ("needs", "put the arrows in a part, and declare the resource with 'resource'"),
}


class ArrowReader:
    """Reads what the arrows of flat models and of parts have in common."""

    def __init__(self, builder: Builder, scope: Scope, where: str) -> None:
        self.builder, self.scope, self.where = builder, scope, where

    def number(self, part: Syntax, role: str) -> sp.Expr:
        builder, scope = self.builder, self.scope
        value = builder.build(part, scope)
        refuse_s(builder, value, f"a {role}", part, scope)
        if depends(value, sp.Symbol("t")) and "t" not in builder.names.definitions:
            hint = "for a hazard that changes with age, use a clock, such as: dist F = survival(exp(-t^2))"
            raise scope.fault(part, f"a {role} cannot depend on the time t", hint)
        return with_pure_conditions(builder, value, part, scope) if scope.reads_state else value

    def clock(self, ref: Syntax, word: str) -> str:
        try:
            definition = laws.declared(self.builder, ref, self.scope, "clock")
        except ModelError as error:
            error.message += f", in '{word}' on {self.where}"
            raise
        laws.named(self.builder, definition)
        return definition.name

    def options(self, branch: Branch, options: list[Syntax | None], trigger: str) -> dict[str, Syntax]:
        """Fill in the options that any arrow takes, and return all that are written, by their kinds."""
        scope, written = self.scope, {}
        for option in filter(None, options):
            keyword, *parts = option.parts
            if option.kind in written:
                mend = "join the conditions with 'and'" if option.kind == "guard" else "remove one"
                raise scope.fault(option, f"'{keyword}' is given twice", mend)
            written[option.kind] = option
            if option.kind == "event":
                branch.event = state_name(self.builder, parts[0], scope)
            elif option.kind == "restart":
                branch.restart = tuple(self.clock(ref, "restart") for ref in parts)
            elif option.kind == "keep":
                branch.keep = tuple(map(self._kept, parts))
            elif (option.kind == "speed" and trigger != "after") or (option.kind == "share" and trigger == "rate"):
                mend = "multiply the rate instead" if trigger == "rate" else "remove it"
                raise scope.fault(option, f"'{keyword}' goes with 'after', not with '{trigger}'", mend)
            elif option.kind == "share":
                branch.probability = self.number(parts[0], "probability")
            elif option.kind == "speed":
                branch.speed = self.number(parts[0], "speed")
        for k, (clock, _) in enumerate(branch.keep):
            if clock in branch.restart or clock in dict(branch.keep[:k]):
                twice = "both kept and restarted" if clock in branch.restart else "kept twice"
                raise scope.fault(written["keep"].parts[k + 1], f"the clock {clock} is {twice}", "remove one")
        return written

    def _kept(self, node: Syntax) -> tuple[str, sp.Expr]:
        ref, written = node.parts
        clock, factor = self.clock(ref, "keep"), self.number(written, "factor on an age") if written else sp.S.One
        if factor.is_number and not factor.is_nonnegative:
            raise self.scope.fault(written, "the factor on an age must be 0 or more", "0 renews, and 1 keeps the age")
        return clock, factor


def read_arrow(builder: Builder, node: Syntax, scope: Scope, source: str, target: str) -> Branch:
    """Return an arrow of a flat model."""
    branch, reader = (
        Branch(source, target, (scope.text.source, node.offset)),
        ArrowReader(builder, scope, f"the arrow from {source}"),
    )
    for part in (node, *node.parts[3:]):
        if part and part.kind in _IN_PARTS_ONLY:
            word, hint = _IN_PARTS_ONLY[part.kind]
            raise scope.fault(part, f"'{word}' is for the arrows of parts and for rules", hint)
    if node.kind == "branch":
        branch.gain = builder.build(node.parts[2], scope)
        refuse_s_in_times(builder, branch.gain, node.parts[2], scope)
    elif node.kind == "rate_arrow":
        branch.rate = reader.number(node.parts[2], "rate")
    else:
        branch.clock = reader.clock(node.parts[2], "after")
    reader.options(branch, node.parts[3:], "after" if branch.clock else "rate")
    return branch


def clock_faults(model: Declarations) -> Iterator[ModelError]:
    """Yield what is wrong among the arrows, and give every clock arrow its speed."""
    kinds = {branch.gain is None: branch for branch in reversed(model.branches)}
    if len(kinds) == 2:
        first, other = sorted(kinds.values(), key=model.branches.index)
        timed, plain = kinds[True], kinds[False]
        uses = f"the clock {timed.clock}" if timed.clock else "a rate"
        message = f"gains and clocks are mixed: state {plain.source} has a gain, and state {timed.source} has {uses}"
        line = first.place.line if first.place else 1
        yield ModelError(
            message, other.place, f"one model uses either gains or clocks; write this arrow as on line {line}"
        )
    sharing = defaultdict(list)
    for branch in model.branches:
        if branch.clock:
            sharing[branch.source, branch.clock].append(branch)
    for (state, clock), arrows in sharing.items():
        given = [arrow for arrow in arrows if arrow.speed is not None]
        if other_speeds := [arrow for arrow in given if arrow.speed != given[0].speed]:
            message = f"the clock {clock} has two speeds in state {state}"
            yield ModelError(message, other_speeds[0].place, "a clock ages at one speed in a state")
        for arrow in arrows:
            arrow.speed = given[0].speed if given else sp.S.One
        total = model.valued(sp.Add(*(arrow.probability for arrow in arrows)))
        if total.is_comparable and (fault := share_fault(state, clock, float(total))):
            yield ModelError(fault, arrows[-1].place, "arrows that share a clock each need 'with PROB'")
