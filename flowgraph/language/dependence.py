"""What an expression may depend on, and how its dependence on the state is parted from that on the parameters.

`s` is kept out of rates, laws and times: it is the variable of transforms, but is easily written for seconds.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import reduce

import sympy as sp
from sympy.core.function import AppliedUndef

from flowgraph.errors import ModelError
from flowgraph.expressions import (
    LEBESGUE,
    Choice,
    Condition,
    Integral,
    Invert,
    Law,
    LawValue,
    Measure,
    Node,
    StateSymbol,
    s,
    state_symbols,
    substitute,
    symbols_in,
    walk,
)
from flowgraph.language.arguments import Building
from flowgraph.language.declarations import Declarations
from flowgraph.language.hints import NO_UNITS
from flowgraph.language.scope import NeedsNumber, Scope
from flowgraph.language.syntax import Expr, Syntax
from flowgraph.measures import Meaning

_HINT = f"s is the transform variable of gains, not seconds; {NO_UNITS}"
_ROLES = {Meaning.PROBABILITY: "a probability", Meaning.DISCOUNT: "a discount rate"}
_HIGHEST_POWER = 4  # that is multiplied out, as for a fourth central moment
_MOST_TERMS = 64  # of a product that is multiplied out; each may cost a solution of the model

Terms = list[tuple[sp.Expr, sp.Expr]]  # coefficients, and functions of the state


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
    """Refuse s in the times and laws within a whole expression, once all arguments are put in."""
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


def refuse_state(expr: sp.Basic, role: str, hint: str, part: Syntax, scope: Scope) -> None:
    """Raise a fault if the expression reads the state. In the hint, `{}` stands for what it reads."""
    if symbols := state_symbols(expr):
        name = min(symbol.name for symbol in symbols)
        raise scope.fault(part, f"{role} cannot depend on the state, as it does through {name}", hint.format(name))


def needs_number(builder: Building, missing: set[sp.Symbol], role: str, node: Syntax, scope: Scope) -> NeedsNumber:
    name, system = min(symbol.name for symbol in missing), builder.names.system
    hint = (system and system.hint(name)) or f"give it one, as in: param {name} = 3, or --set {name}=3"
    error = NeedsNumber(f"{role} needs a number, but '{name}' has no value", scope.place(node), hint)
    error.names = {symbol.name for symbol in missing}
    return error


def is_pure(expr: sp.Expr) -> bool:
    """Whether the state alone gives its value, by arithmetic and conditions."""
    for node in walk(expr):
        is_opaque = isinstance(node, (sp.Symbol, Node, AppliedUndef))
        if is_opaque and not isinstance(node, (StateSymbol, Condition, Choice)):
            return False
    return True


def function_of_state(builder: Building, expr: sp.Expr, role: str, node: Syntax, scope: Scope) -> sp.Expr:
    """Return a function of the state with the values of its parameters put in, which from now on shape the graph."""
    if is_pure(expr):
        return expr
    with scope.at(node):
        expr = builder.fix_parameters(expr, scope)
    if missing := symbols_in(expr) - state_symbols(expr):
        raise needs_number(builder, missing, role, node, scope)
    if not is_pure(expr):
        hint = "a measure, an integral or an abstract function cannot stand in it; put in its number"
        raise scope.fault(node, f"{role} must follow from the state by arithmetic", hint)
    return expr


def with_pure_conditions(builder: Building, expr: sp.Expr, node: Expr, scope: Scope) -> sp.Expr:
    """Return the expression with the parameters of its conditions on the state put in, and the others as symbols."""
    parts = walk(expr, into=lambda part: not isinstance(part, Condition))
    mixed = [part for part in parts if isinstance(part, Condition) and state_symbols(part) and not is_pure(part)]
    pure = {part: function_of_state(builder, part, "a condition on the state", node, scope) for part in mixed}
    return substitute(expr, pure)


def split_reward(reward: sp.Expr, fix_parameters: Callable[[sp.Expr], sp.Expr]) -> Terms:
    """Return a reward as a sum of (coefficient in the parameters) * (function of the state alone).

    Measures are linear in the reward, so costs stay symbols in formulas, and no engine sees a parameter in a reward.
    `fix_parameters` puts in the parameters of a piece that cannot be split.

    >>> c, x = sp.Symbol("c"), StateSymbol("x")
    >>> split_reward(c*x**2 + 2*c*x, lambda piece: piece)
    [(c, x**2 + 2*x)]
    """

    def terms(expr: sp.Expr) -> Terms:
        if is_pure(expr):
            return [(sp.S.One, expr)]
        if not state_symbols(expr):
            return [(expr, sp.S.One)]
        if expr.is_Add:
            return _collect([term for part in expr.args for term in terms(part)])
        if isinstance(expr, Choice):
            return _choice(expr.condition, terms(expr.then), terms(expr.otherwise))
        is_low_power = expr.is_Pow and expr.exp.is_Integer and 0 < expr.exp <= _HIGHEST_POWER
        if expr.is_Mul or is_low_power:
            factors = [terms(factor) for factor in (expr.args if expr.is_Mul else [expr.base] * int(expr.exp))]
            sizes = sorted(map(len, factors))
            if sizes[-2] == 1 or sp.prod(sizes) <= _MOST_TERMS:
                return reduce(_product, factors)
        return [(sp.S.One, fix_parameters(expr))]

    return _collect(terms(reward))


def _product(first: Terms, second: Terms) -> Terms:
    return _collect([(a * b, f * g) for a, f in first for b, g in second])


def _choice(condition: sp.Expr, then: Terms, otherwise: Terms) -> Terms:
    zero = sp.S.Zero
    if is_pure(condition):
        return [(a, Choice(condition, f, zero)) for a, f in then] + [
            (a, Choice(condition, zero, f)) for a, f in otherwise
        ]
    return [(Choice(condition, a, zero), f) for a, f in then] + [(Choice(condition, zero, a), f) for a, f in otherwise]


def _collect(terms: Terms) -> Terms:
    """Return the terms, with those joined whose coefficients differ only by a number."""
    functions = defaultdict(list)
    for coefficient, function in terms:
        number, rest = coefficient.as_coeff_Mul()
        functions[rest].append(number * function)
    sums = ((coefficient, sp.Add(*parts)) for coefficient, parts in functions.items())
    return [(coefficient, function) for coefficient, function in sums if function != 0]
