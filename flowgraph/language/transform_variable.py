"""Keeping `s` out of rates, laws and times. It is the variable of transforms, but is easily written for seconds."""

from collections.abc import Iterator

import sympy as sp

from flowgraph.errors import ModelError
from flowgraph.expressions import LEBESGUE, Integral, Invert, Law, LawValue, Measure, Node, s, symbols_in, walk
from flowgraph.language.arguments import Building
from flowgraph.language.declarations import Declarations
from flowgraph.language.hints import NO_UNITS
from flowgraph.language.scope import Scope
from flowgraph.language.syntax import Expr, Syntax
from flowgraph.measures import Meaning

_HINT = f"s is the transform variable of gains, not seconds; {NO_UNITS}"
_ROLES = {Meaning.PROBABILITY: "a probability", Meaning.DISCOUNT: "a discount rate"}


def refuse_s(builder: Building, value: sp.Basic, role: str, part: Syntax, scope: Scope) -> None:
    """Raise a fault if the value depends on s. Where a parameter brings it in, the fault is placed there."""
    pending: list[tuple[sp.Basic, str | None]] = [(value, None)]
    seen: set[sp.Symbol] = set()
    for expr, parameter in pending:
        symbols = symbols_in(expr) - seen
        if s in symbols:
            raise _fault(builder, role, parameter, part, scope)
        seen |= symbols
        defaults = ((builder.default(symbol), symbol.name) for symbol in sorted(symbols, key=lambda x: x.name))
        pending += [(default, name) for default, name in defaults if default is not None and not default.is_Number]


def _fault(builder: Building, role: str, parameter: str | None, part: Syntax, scope: Scope) -> ModelError:
    if parameter is None or (definition := builder.names.definitions.get(parameter)) is None:
        return scope.fault(part, f"{role} cannot depend on s", _HINT)
    message = f"'{parameter}' is used in {role}, so it cannot depend on s"
    if isinstance(definition.body, Expr):
        return (definition.body_scope or definition.scope).fault(definition.body, message, _HINT)
    return scope.fault(part, message, _HINT)


def refuse_s_in_times(builder: Building, expr: sp.Expr, part: Syntax, scope: Scope) -> None:
    """Check the times and laws within a whole expression, once all arguments are put in."""
    if "s" not in builder.names.definitions:  # a model that declares s has its own meaning for it
        for node in walk(expr):
            for role, value in _times_in(node, builder.names.declarations) if isinstance(node, (Node, Law)) else ():
                refuse_s(builder, value, role, part, scope)


def _times_in(node: sp.Basic, model: Declarations) -> Iterator[tuple[str, sp.Basic]]:
    if isinstance(node, Measure):
        for argument, value in zip(node.kind.arguments, node.arguments):
            if argument.meaning is not Meaning.TRANSFORM:
                yield _ROLES.get(argument.meaning, "a time"), value
        if node.bindings and model.has_clocks:
            yield from (("a rate or a law", value) for symbol, value in node.bindings.items() if symbol != s)
    elif isinstance(node, Law):
        yield "a distribution", node
    elif isinstance(node, LawValue):
        yield "a time", node.time
    elif isinstance(node, Invert):
        yield "a time", node.point
    elif isinstance(node, Integral) and node.law != LEBESGUE:
        yield from (("a time", end) for end in (node.low, node.high))
