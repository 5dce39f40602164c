"""Conditions and choices from the syntax tree, and the state where it stands in an expression."""

import sympy as sp

from flowgraph.errors import ModelError
from flowgraph.expressions import (
    AllOf,
    AnyOf,
    Choice,
    Comparison,
    Condition,
    Group,
    StateSymbol,
    as_condition,
    symbols_in,
)
from flowgraph.language.arguments import Building, Call
from flowgraph.language.blocks import SUBJECTS, VALUES
from flowgraph.language.names import name_text
from flowgraph.language.namespace import Definition
from flowgraph.language.scope import Scope, Written
from flowgraph.language.states import ONE_NAME, SystemNames, known_hint, listed_names, state_name
from flowgraph.language.syntax import ChainExpr, Expr, IfExpr, NumberExpr, RefExpr, SetExpr, Syntax
from flowgraph.language.tables import Cell

_SPELLINGS = {"≤": "<=", "≥": ">=", "≠": "!="}


def comparison(node: ChainExpr, sides: list[sp.Expr]) -> sp.Expr:
    """Return the condition for a chain such as `a < b <= c`, given the values of its sides."""
    signs = (_SPELLINGS.get(sign.text, sign.text) for sign in node.operators)
    return AllOf(*map(Comparison, signs, sides, sides[1:]))


def condition_of(builder: Building, node: Expr, scope: Scope) -> sp.Expr:
    """Return the condition that a node stands for. Here the name of a state or a group wins over any other."""
    names = builder.names
    if scope.reads_state and isinstance(node, ONE_NAME):
        if names.system:
            if isinstance(node, RefExpr) and (name := builder.name(node, scope)) in names.system.groups:
                return group(builder, names.system, name, node, scope)
        elif names.states and _means_flat_state(builder, node, scope):
            return as_condition(state_set(builder, node, scope))
    return as_condition(builder.build(node, scope))


def _means_flat_state(builder: Building, node: Expr, scope: Scope) -> bool:
    names = builder.names
    if isinstance(node, NumberExpr) and not node.text.isdigit():
        return False
    found = builder.lookup.find(node, scope, SUBJECTS | VALUES)
    if isinstance(found.value, Cell | Written):
        return False
    name = state_name(builder, node, scope)
    if names.states and names.states.has_states(name):
        return True
    if len(found.path) > 1 or names.find(found.name, node, scope):
        return False
    is_number = name.lstrip("-").isdigit() or name in scope.local or names.free.get(name) is not None
    return not is_number


def junction(builder: Building, node: ChainExpr, scope: Scope) -> sp.Expr:
    """Return `a and b` or `a or b`. What follows an operand that settles it is not read."""
    kind = AllOf if node.operators[0].text == "and" else AnyOf
    operands = []
    for part in node.operands:
        operands.append(condition_of(builder, part, scope))
        if operands[-1] == kind.decisive:
            break
    return kind(*operands)


def at_least(builder: Building, count: Expr, conditions: list[sp.Expr], scope: Scope) -> sp.Expr:
    """Return the condition that so many of these hold. It is one sum, whatever the number of their combinations."""
    least = builder.build(count, scope.reading_state(False) if not builder.names.system else scope)
    if least.is_number and not (least.is_Integer and least >= 0):
        raise scope.fault(count, f"'atleast' needs a whole number of 0 or more first, but this is {least}")
    return Comparison(">=", sp.Add(*conditions), least)


def listed_at_least(call: Call) -> sp.Expr | None:
    """Return `atleast(k, a, b, ...)`, unless it is an undeclared function of plain symbols."""
    builder, names, scope = call.builder, call.builder.names, call.scope
    fits = len(call.positional) > 1 and not call.named
    if not (names.is_strict or (fits and (names.system or scope.reads_state))):
        values = [call.build(node) for node in call.positional[1:]] if fits else []
        if not fits or not (all(x in (0, 1) for x in values) or any(isinstance(x, Condition) for x in values)):
            return None
    if not fits:
        raise call.misuse("atleast(k, a, b, ...) or atleast(k, c for i in 1..n)")
    count, *operands = call.positional
    return at_least(builder, count, [condition_of(builder, node, scope) for node in operands], scope)


def choice(builder: Building, node: IfExpr, scope: Scope) -> sp.Expr:
    """Return `a if c else b`. Where c is known, the other side is not read, so it may be `p[0]` or `1/0`."""
    then, otherwise = node.then, node.otherwise
    condition = as_condition(builder.build(node.condition, scope))
    if not condition.is_Number:
        try:
            return Choice(condition, builder.build(then, scope), builder.build(otherwise, scope))
        except ModelError:  # a side may just have made the condition's parameters shape the graph
            if not symbols_in(condition) <= builder.shaping:
                raise
            if not (condition := builder.fix_parameters(condition, scope)).is_Number:
                raise
    return builder.build(otherwise if condition == 0 else then, scope)


def group(builder: Building, system: SystemNames, name: str, mention: Syntax, scope: Scope) -> sp.Expr:
    """Return a system's group. It is read once, and all its uses share it."""
    if name not in system.conditions:
        other = builder.names.definitions.get(name)
        text = f"{{{name_text(name)}}}" if other and other.kind != "output" else name_text(name)
        system.conditions[name] = None
        try:
            system.conditions[name] = Group(name, text, builder.on_state(*system.groups[name]))
        finally:
            if system.conditions[name] is None:
                del system.conditions[name]
    if (condition := system.conditions[name]) is None:
        raise scope.fault(mention, f"the group '{name}' holds itself")
    return condition


def named_state(
    builder: Building, name: str, definition: Definition | None, node: Expr, scope: Scope
) -> sp.Expr | None:
    """Return the variable, group or state that a name in arithmetic means, if it means one."""
    system, states = builder.names.system, builder.names.states
    # In `output stock = average(stock)`, the second is the variable.
    is_free = definition is None or (definition.kind == "output" and scope.reads_state)
    if system:
        if is_free and name in system.variables:
            return StateSymbol(name)
        if name not in system.groups or not (is_free or scope.reads_state):
            return None
    elif not (scope.reads_state and states and states.has_states(name)):
        return None
    if not is_free or (states and not system and sp.Symbol(name) in states.symbols):
        what = definition.what if definition else "a symbol"
        hint = f"write {{{name}}} for the states, or rename one"
        raise scope.fault(node, f"'{name}' names both states and {what}", hint)
    return state_set(builder, node, scope)


def state_set(builder: Building, node: Expr, scope: Scope) -> sp.Expr:
    """Return 1 in the states that are named, and 0 elsewhere."""
    names = builder.names
    if system := names.system:
        conditions = []
        for name, part in listed_names(builder, node, scope):
            if name not in system.groups:
                hint = system.hint(name) or known_hint(name, list(system.groups))
                raise scope.unknown(name, part, f"unknown group '{name}'", hint)
            conditions.append(group(builder, system, name, part, scope))
        return AnyOf(*conditions)
    assert names.states is not None
    name = "" if isinstance(node, SetExpr) else state_name(builder, node, scope)
    is_also_number = name.lstrip("-").isdigit() or name in names.definitions or sp.Symbol(name) in names.states.symbols
    return names.states.indicator(node, scope, in_braces=is_also_number)
