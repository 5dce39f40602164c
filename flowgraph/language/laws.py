"""Distributions from the syntax tree."""

from collections.abc import Sequence
from itertools import combinations

import sympy as sp

from flowgraph.errors import Fix, suggest
from flowgraph.expressions import Law, LawValue, Survival, symbols_in, transform
from flowgraph.expressions.families import FAMILIES
from flowgraph.expressions.family import Family
from flowgraph.expressions.laws import LAW_MEMBERS, MIXTURE, SURVIVAL
from flowgraph.language.arguments import Building, Call, comma_hint
from flowgraph.language.dependence import refuse_s, refuse_state
from flowgraph.language.hints import LAW_CONVENTIONS, OTHER_LAWS, misspelling
from flowgraph.language.namespace import Definition
from flowgraph.language.scope import Scope
from flowgraph.language.syntax import CallExpr, Expr, RefExpr, Syntax, WeightedArgument


def is_law(name: str) -> bool:
    return name in FAMILIES or name in (MIXTURE, SURVIVAL)


def law_of(builder: Building, definition: Definition) -> Law:
    """Return the law of a `dist` statement."""

    def build() -> Law:
        body = definition.body
        if body is None:
            return Law.general(definition.name)
        if isinstance(body, Expr):
            body = law(builder, body, definition.body_scope or definition.scope)
        if not isinstance(body, Law):
            raise definition.scope.fault(definition.head, "a distribution must stand here")
        refuse_s(builder, body, f"the distribution '{definition.name}'", definition.head, definition.scope)
        hint = "to let a clock run faster in some states, give its arrow a 'speed'"
        refuse_state(body, "a distribution", hint, definition.head, definition.scope)
        if definition.is_general:  # it keeps its parameters, so that a derivative does not take it for a constant
            return Law.general(definition.name, *sorted(symbols_in(body), key=str))
        return body if body.is_general or (definition.is_argument and body.name) else body.renamed(definition.name)

    return builder.names.value(definition, build)


def find_dist(builder: Building, ref: RefExpr, scope: Scope, role: str = "distribution") -> Definition:
    return dist_named(builder, builder.name(ref, scope), ref, scope, role)


def dist_named(builder: Building, name: str, ref: RefExpr, scope: Scope, role: str = "distribution") -> Definition:
    definition = builder.names.definitions.get(name)
    if definition is None or definition.kind != "dist":
        known = [
            other.name for other in builder.names.definitions.values() if other.kind == "dist" and not other.is_argument
        ]
        message = f"'{name}' is {definition.what}, not a {role}" if definition else f"unknown {role} '{name}'"
        if definition and definition.kind in ("param", "let"):
            hint = f"declare its law: dist F = fixed({name}) for that very time, or exponential(mean={name})"
        else:
            hint = suggest(name, known) or f"declare its law, as in: dist {name} = weibull(shape=..., scale=...)"
        raise scope.unknown(name, ref, message, hint)
    builder.names.used.add(name)
    return definition


def law(builder: Building, node: Expr, scope: Scope) -> Law:
    """Return the law that a name or a call such as `weibull(...)` stands for."""
    if isinstance(node, RefExpr):
        return law_of(builder, find_dist(builder, node, scope))
    if not isinstance(node, CallExpr):
        raise scope.fault(node, "a distribution must stand here", "such as exponential(rate=2) or fixed(1.5)")
    call = Call(builder, node, scope)
    if call.name == MIXTURE:
        return _mixture(call)
    if call.name == SURVIVAL:
        call.expect((1,), "survival(exp(-a*t^2))")
        t = sp.Dummy("t") if "t" in builder.names.definitions else sp.Symbol("t")
        return Law("", SURVIVAL, Survival.over(call.build(call.positional[0], scope.binding({"t": t})), t))
    if call.name not in FAMILIES:
        known = [*FAMILIES, MIXTURE, SURVIVAL]
        hint = OTHER_LAWS.get(call.name) or misspelling(call.name, known) or f"there are {', '.join(known)}"
        raise scope.fault(node, f"unknown distribution '{call.name}'", hint)
    family = FAMILIES[call.name]
    if family.arguments[0].is_law:
        return _made_from_law(call, family)
    return Law("", call.name, *_arguments(call, family))


def _made_from_law(call: Call, family: Family) -> Law:
    names = family.names[1:]
    if len(call.positional) != 1 or set(call.named) != set(names):
        raise call.misuse(f"{call.name}(F, {', '.join(f'{name}=...' for name in names)})")
    base, values = law(call.builder, call.positional[0], call.scope), [call.build(call.named[name]) for name in names]
    if not (base.is_mixture and family.keeps_weights):
        return Law("", call.name, base, *values)
    pairs = ((weight, Law("", call.name, part, *values)) for weight, part in base.components())
    return Law("", MIXTURE, *(item for pair in pairs for item in pair))


def _arguments(call: Call, family: Family) -> Sequence[sp.Expr]:
    """Return the values of the family's own arguments, in whichever of its ways the call gives them."""
    if family.positional_example and not call.named:
        return call.expressions(len(family.arguments), family.positional_example)
    ways = [family.names, *family.alternatives]
    usage = "write " + " or ".join(_usage(call, way) for way in ways)
    usage += f"; {LAW_CONVENTIONS[call.name]}" if call.name in LAW_CONVENTIONS else ""
    if call.positional:
        hint = comma_hint(call.node, call.scope) if call.named else None
        message = f"'{call.name}' takes named arguments, since texts disagree on their order and meaning"
        raise call.scope.fault(call.positional[0], message, hint or usage)
    allowed = tuple(dict.fromkeys(name for way in ways for name in way))
    for name, part in call.named.items():
        if name not in allowed:
            close = misspelling(name, allowed)
            hint = Fix(f"{close} {usage}", name, close.new) if close else usage
            raise call.scope.fault(part, f"'{call.name}' has no argument '{name}'", hint)
    given = {name: call.build(call.named[name]) for name in allowed if name in call.named}
    way = _way_taken(call, ways, list(given))
    values = [given[name] for name in way]
    if way == family.names:
        return values
    for name in way:
        # A conversion divides by these. It also squares a deviation, so no later check would see a parameter's sign.
        value = call.builder.at_defaults(given[name], call.scope) if name == "sd" else given[name]
        if name == "error_factor" and (value - 1).is_nonpositive:
            hint = "it is the 95% quantile over the median"
            raise call.scope.fault(call.named[name], "'error_factor' must be above 1", hint)
        if name not in family.names and value.is_nonpositive:
            hint = "fixed(...) is a time with no spread" if name == "sd" else "fixed(0) takes no time"
            raise call.scope.fault(call.named[name], f"'{name}' must be positive", hint)
    return family.alternatives[way](*values)


def _way_taken(call: Call, ways: Sequence[tuple[str, ...]], given: Sequence[str]) -> tuple[str, ...]:
    """Return the set of arguments that the call gives, or say what it lacks or has too much of."""
    fitting = [way for way in ways if set(given) <= set(way)]
    if not fitting:
        for first, second in combinations(given, 2):
            if not any(first in way and second in way for way in ways):
                raise call.scope.fault(call.named[second], f"give '{first}' or '{second}', not both")
        raise call.misuse(" or ".join(_usage(call, way) for way in ways))
    way = min(fitting, key=len)
    if missing := [name for name in way if name not in given]:
        raise call.scope.fault(call.node, f"'{call.name}' needs '{missing[0]}'", f"write {_usage(call, way)}")
    return way


def _usage(call: Call, names: Sequence[str]) -> str:
    return f"{call.name}({', '.join(f'{name}=...' for name in names)})"


def _mixture(call: Call) -> Law:
    parts = [part for part in call.node.arguments if isinstance(part, WeightedArgument)]
    if not parts or len(parts) < len(call.node.arguments):
        raise call.misuse("mixture(0.3: F, 0.7: G)")
    pairs = [(call.build(part.weight), law(call.builder, part.law, call.scope)) for part in parts]
    total = sp.Add(*(weight for weight, _ in pairs))
    if total.is_Rational and total != 1:
        raise call.scope.fault(call.node, f"the mixture's weights add up to {float(total):g}, not 1")
    return Law("", MIXTURE, *(item for pair in pairs for item in pair))


def member(owner: Law, name: str, word: Syntax, call: Call | None, scope: Scope) -> sp.Expr:
    """Return `F.mean`, or with a call `F.cdf(t)` and the like."""
    if name not in LAW_MEMBERS:
        raise scope.fault(word, f"a distribution has no '{name}'", f"it has {', '.join(LAW_MEMBERS)}")
    if (name == "mean") != (call is None) or (call and (call.named or len(call.positional) != 1)):
        raise scope.fault(word, f"wrong arguments for '{name}'", f"write {owner.name}.{name}{'(t)' * (name != 'mean')}")
    return LawValue(name, owner, call.build(call.positional[0])) if call else transform(owner, sp.S.Zero, 1)
