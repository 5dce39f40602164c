"""A call of a measure, read as the table of measures describes it."""

from copy import copy
from dataclasses import replace

import sympy as sp

from flowgraph.errors import ModelError
from flowgraph.expressions import Measure, Question, Spread, as_amount, contains, depends, s, state_symbols, to_text
from flowgraph.language.arguments import Call
from flowgraph.language.blocks import SUBJECTS, stem_of
from flowgraph.language.dependence import function_of_state, refuse_s, split_reward, with_pure_conditions
from flowgraph.language.names import joined, name_text
from flowgraph.language.states import (
    NAMED,
    States,
    SystemNames,
    condition_text,
    known_hint,
    listed_names,
    refuse_plain_number,
    set_text,
    state_name,
)
from flowgraph.language.syntax import CallExpr, Expr, NumberExpr, RefExpr, SetExpr
from flowgraph.measures import MAX_MOMENT, MEASURES, Argument, Meaning
from flowgraph.numeric.engines.questions import Watch

_OF_AMOUNTS = {"mean": (), "variance": (), "cdf": ("x",), "quantile": ("p",)}  # with their further arguments


def read_measure(call: Call) -> sp.Expr:
    """Return a measure of an event or of states, or else the spread of an amount such as `total(gas, 8760)`."""
    if call.name not in _OF_AMOUNTS or not call.positional or call.builder.names.states is None:
        return _measure(call)
    first, scope = call.positional[0], call.scope.reading_state(False)
    if isinstance(first, CallExpr) and call.builder.name(first.function, scope) in ("total", "time_in", "count"):
        return _spread(call, call.build(first, scope))
    try:
        return _measure(call)  # a name may be both an output's and a state's, and is then the state's
    except ModelError as fault:
        try:
            amount = call.build(first, scope)
        except ModelError:
            raise fault from None
        if not contains(amount, Measure):
            raise
    return _spread(call, amount)


def _spread(call: Call, amount: sp.Expr) -> sp.Expr:
    (first, *rest), further = call.positional, _OF_AMOUNTS[call.name]
    call.expect((1 + len(further),), f"{call.name}({', '.join(['AMOUNT', *further])})")
    if as_amount(amount) is None:
        hint = "an amount is a total, a time_in or a count, or a sum of them with fixed coefficients"
        raise call.scope.fault(first, f"'{call.name}' takes an event or a random amount, and this is neither", hint)
    label = " ".join(call.scope.source.text[first.start : first.end].split())
    arguments = [call.build(part, call.scope.reading_state(False)) for part in rest]
    return amount if call.name == "mean" else Spread.of(call.name, label, amount, *arguments)


def _measure(call: Call) -> sp.Expr:
    names, name, kind = call.builder.names, call.name, MEASURES[call.name]
    scope = call.scope = call.scope.reading_state(False)  # also where it stands in another's reward
    if (states := names.states) is None:
        raise scope.fault(call.node, f"'{name}' is a result of the model, so it cannot help to define the model")
    if kind.watch is Watch.NODE:
        return _gain(call, states)
    is_of_states = kind.watch is Watch.INSIDE
    positional = [argument for argument in kind.arguments if argument.is_positional]
    first = "EXPR" if kind.has_reward else "STATES" if is_of_states else "EVENT"
    usage = f"{name}({', '.join([first, *(argument.name for argument in positional)])})"
    required = sum(not argument.is_optional for argument in positional)
    keywords = [argument.name for argument in kind.arguments if argument.is_keyword]
    call.expect(tuple(range(1 + required, 2 + len(positional))), usage, ("from", *keywords))
    subject, *rest = call.positional
    given = {argument.name: part for argument, part in zip(positional, rest)} | call.named
    arguments = [
        _value(call, argument, given.get(argument.name))
        for argument in kind.arguments
        if argument.meaning is not Meaning.UNTIL and (argument.name in given or not argument.is_optional)
    ]
    symbols = tuple(x for x in states.symbols if x != s and names.declarations.in_terms_of_s(x) == x)
    origin, origin_text = _origin(call, states)
    question = Question(name, "", (), (), origin, origin_text, symbols)
    if "until" in call.named:
        question = replace(question, until=_about(call, states, question, call.named["until"].value, True))
    if kind.has_reward:
        terms = _rewards(call, states, question, subject)
        return sp.Add(*(coefficient * Measure.asking(own, arguments) for coefficient, own in terms))
    node = Measure.asking(_about(call, states, question, subject, not is_of_states), arguments)
    return node if kind.number else node.in_other_measures()


def is_abstract_function(call: Call) -> bool:
    """Whether `total(s)` or `average(x)` is an undeclared function, as it is wherever it names no state.

    So is `hazard(s)`, or any other call that does not fit a measure whose name is not reserved.
    """
    names, kind = call.builder.names, MEASURES.get(call.name)
    if kind is None or names.is_strict or (kind.is_reserved and (names.system or not kind.has_reward)):
        return False
    if names.states is None or call.name in names.in_branches:
        return True
    if not kind.is_reserved:
        try:
            read_measure(copy(call))
        except ModelError:
            return True
        return False
    if call.named or not call.positional:
        return False
    if isinstance(first := call.positional[0], NumberExpr) and names.states.has_states(first.text):
        return not names.declarations.has_clocks
    try:
        return not state_symbols(call.build(call.positional[0], call.scope.reading_state()))
    except ModelError:
        return False


def _gain(call: Call, states: States) -> sp.Expr:
    call.expect((2,), f"{call.name}(a, b)")
    if call.builder.names.system:
        hint = "passage(CONDITION) is the transform of the time until a condition holds"
        raise call.scope.fault(call.node, f"'{call.name}' takes two named states, and a system of parts has none", hint)
    (origin, origin_text), (sink, sink_text) = (states.single(part, call.scope) for part in call.positional)
    return Measure.asking(Question(call.name, sink_text, (), (sink,), origin, origin_text, states.symbols), [])


def _origin(call: Call, states: States) -> tuple[str, str] | tuple[None, None]:
    if "from" not in call.named:
        return None, None
    if call.builder.names.system:
        hint = "it begins in the 'start' of each part and the first value of each 'var', which a parameter may choose"
        raise call.scope.fault(call.named["from"], "'from' takes a named state, and a system of parts has none", hint)
    return states.single(call.named["from"].value, call.scope)


def _about(call: Call, states: States, question: Question, node: Expr, may_be_event: bool) -> Question:
    """Return the question with the event or the states that the node names as its subject."""
    builder, scope = call.builder, call.scope
    if given := builder.lookup.argument(node, scope):
        call = copy(call)
        node, scope = given.node, given.scope
        call.scope = scope
    if isinstance(node, CallExpr) and builder.name(node.function, scope) == "inside":
        own = builder.names.find("inside", node, scope)
        if not (own and own.kind == "let" and own.formals):
            inside = Call(builder, node, scope)
            inside.expect((1,), "inside(STATES), with several states in braces")
            inner = _about(call, states, question, inside.positional[0], may_be_event=False)
            return replace(inner, subject=f"inside({inner.subject})", includes_start=True)
    if builder.names.system:
        return _about_system(call, builder.names.system, question, node, may_be_event)
    if isinstance(node, RefExpr) and not states.knows(state_name(builder, node, scope)) and _is_let(call, node):
        members, text = states.where(node, scope)
        return replace(question, subject=text, states=members)
    events, members, text = states.subject(node, scope, may_be_event=may_be_event)
    return replace(question, subject=text, events=events, states=members)


def _is_let(call: Call, ref: RefExpr) -> bool:
    definition = call.builder.names.find(call.builder.name(ref, call.scope), ref, call.scope)
    return definition is not None and definition.is_abbreviation


def _is_count(call: Call, system: SystemNames, node: Expr) -> bool:
    """Whether the node has a point, and is neither a group nor an event of a used block."""
    path = call.builder.lookup.find(node, call.scope, SUBJECTS).path if isinstance(node, RefExpr) else []
    is_subject = len(path) > 1 and (joined(*path) in system.groups or joined(*path) in system.events)
    return len(path) > 1 and not is_subject and joined(*path[:-1]) not in call.builder.names.declarations.uses


def _about_system(call: Call, system: SystemNames, question: Question, node: Expr, may_be_event: bool) -> Question:
    builder, scope = call.builder, call.scope
    is_named = isinstance(node, NAMED) and not _is_count(call, system, node)
    items = listed_names(builder, node, scope) if is_named else []
    names = [name for name, _ in items]
    are_groups = is_named and all(name in system.groups for name in names)
    if may_be_event and names and all(name in system.events for name in names):
        if not are_groups:
            events = dict.fromkeys(event for name in names for event in system.events[name])
            return replace(question, subject=set_text(names, node), events=tuple(events))
        if not isinstance(node, SetExpr):
            hint = f"write {{{name_text(names[0])}}} for the group, or rename the event"
            raise scope.fault(node, f"{names[0]} names both an event and a group", hint)
    for name, part in items:
        is_expression = isinstance(node, RefExpr) and (
            name in system.variables or _is_let(call, node) or stem_of(node) in scope.local
        )
        if name in system.groups or is_expression:
            continue
        if name not in system.events:
            known = [*system.groups, *(system.events if may_be_event else ())]
            hint = system.hint(name) or known_hint(name, known)
            raise scope.unknown(name, part, f"unknown group{' or event' * may_be_event} '{name}'", hint)
        if not may_be_event or any(other in system.groups for other in names):
            raise scope.unknown(name, part, f"'{name}' is an event, but states must stand here", None)
    condition = builder.on_state(node, scope)
    refuse_plain_number(condition, node, scope)
    text = set_text(names, node) if are_groups else condition_text(condition)
    return replace(question, subject=text, condition=condition)


def _rewards(call: Call, states: States, question: Question, node: Expr) -> list[tuple[sp.Expr, Question]]:
    """Return the questions whose sum, with these coefficients, is the measure of the reward."""
    builder, scope = call.builder, call.scope.reading_state()
    reward = with_pure_conditions(builder, builder.build(node, scope), node, scope)
    if isinstance(node, RefExpr | NumberExpr) and reward.is_Integer and states.has_states(str(reward)):
        hint = f"write {{{reward}}} for the state, or ({reward} + 0) for the number"
        raise scope.fault(node, f"{reward} is both a number and a state", hint)
    refuse_s(builder, reward, "a reward", node, scope)
    if depends(reward, sp.Symbol("t")) and "t" not in builder.names.definitions:
        hint = "it is a function of the state; for exp(-r*t), write discount=r"
        raise scope.fault(node, "a reward cannot depend on the time t", hint)

    def question_of(function: sp.Expr) -> Question:
        if builder.names.system:
            return replace(question, subject=to_text(function), reward=function)
        return replace(question, subject=to_text(function), weights=tuple(states.values(function, node, scope).items()))

    terms = split_reward(reward, lambda piece: function_of_state(builder, piece, "this reward", node, scope))
    return [(coefficient, question_of(function)) for coefficient, function in terms]


def _value(call: Call, argument: Argument, written: Expr | None) -> sp.Expr:
    if written is None:
        return s if argument.meaning is Meaning.TRANSFORM else sp.S.Zero
    if argument.meaning is not Meaning.ORDER:
        return call.build(written)
    order = call.builder.whole(written, call.scope, "a moment's order")
    if not 1 <= order <= MAX_MOMENT:
        raise call.scope.fault(written, f"a moment's order must be from 1 to {MAX_MOMENT}")
    return sp.Integer(order)
