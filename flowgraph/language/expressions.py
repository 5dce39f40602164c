"""SymPy expressions from the syntax tree. No text of the user's is ever run as Python."""

import re
from collections.abc import Collection, Iterator
from fractions import Fraction
from functools import lru_cache

import sympy as sp

from flowgraph.errors import LimitError, ModelError, suggest
from flowgraph.expressions import (
    Choice,
    Condition,
    StateSymbol,
    as_condition,
    contains,
    s,
    state_symbols,
    substitute,
    symbols_in,
    transform,
)
from flowgraph.expressions.guarded import MAX_DIGITS, manageable, power, too_large
from flowgraph.expressions.names import canonical, indexed
from flowgraph.language import calls, conditions, laws
from flowgraph.language.arguments import Call, comma_hint
from flowgraph.language.hints import NO_UNITS, TIME_UNITS, function_hint, misspelling, name_hint
from flowgraph.language.measures import is_abstract_function
from flowgraph.language.namespace import Definition, Mention, Namespace, NeedsNumber
from flowgraph.language.parser import Syntax
from flowgraph.language.scope import Scope
from flowgraph.language.states import known_hint, state_name

CONSTANTS = {"pi": sp.pi, "inf": sp.oo, "s": s}
_LOGICAL = ("comparison", "negation", "all", "any")

_ROUNDED_DIGITS = 60  # of a sum that is too long to keep exact; well above the 32 of numeric results
_DIGITS_PER_BIT = 0.301  # log10(2)


@lru_cache(maxsize=4096)
def _literal(text: str) -> sp.Expr:
    digits, _, exponent = text.lower().rstrip("j").partition("e")
    if len(text) > MAX_DIGITS or abs(int(exponent or 0)) + len(digits) > MAX_DIGITS:
        raise too_large()
    value = sp.Rational(Fraction(text.rstrip("j")))
    return value * sp.I if text.endswith("j") else value


class Builder:
    """Builds expressions over a namespace."""

    def __init__(self, namespace: Namespace) -> None:
        self.names = namespace
        self.shaping = namespace.declarations.shaping
        self.newly_shaping = self.shaping  # where further ones are noted
        self.also_known: frozenset[str] = frozenset()  # taken as symbols even where names must be declared

    def build(self, node: Syntax, scope: Scope) -> sp.Expr:
        method = getattr(self, f"_{node.kind}", None)
        if method is None:
            if node.kind in ("set", "comprehension", "string") and (scope.reads_state or self.names.system):
                return conditions.state_set(self, node, scope)
            raise scope.fault(node, "a number or a formula must stand here", comma_hint(node, scope))
        return method(node, scope)

    def name(self, ref: Syntax, scope: Scope) -> str:
        """Return the full name of a reference, with its indices worked out."""
        stem, indices = ref.parts
        if indices is None:
            return canonical(str(stem))
        return indexed(canonical(str(stem)), [self.whole(index, scope, "an index") for index in indices.parts])

    def number(self, node: Syntax, scope: Scope, role: str) -> sp.Expr:
        """Return the value of an expression that shapes the graph."""
        value = self.build(node, scope.reading_state(False))
        if not value.is_Number:
            with scope.at(node):
                value = self.settled(value, scope)
        if not value.is_Number and (missing := symbols_in(value)):
            hint = "it shapes the graph; an arrow takes 'when CONDITION', and a value 'A if CONDITION else B'"
            conditions.refuse_state(value, role, hint, node, scope)
            raise conditions.needs_number(self, missing, role, node, scope)
        if not (value.is_Rational or value.is_comparable):
            raise scope.fault(node, f"{role} must be a real number")
        return value

    def settled(self, value: sp.Expr, scope: Scope) -> sp.Expr:
        """Put in the parameters' values, which from now on shape the model. An open argument has none."""
        while known := {
            symbol: default
            for symbol in symbols_in(value)
            if scope.local.get(symbol.name) != symbol and (default := self.default(symbol)) is not None
        }:
            self.newly_shaping.update(known)
            value = substitute(value, known)
        return value

    def following(self, expr: sp.Expr, varied: Collection[sp.Symbol]) -> sp.Expr:
        """Spell out each parameter whose default uses a varied one, so that it varies too."""
        defaults = {x: self.default(x) for x in symbols_in(expr) if x not in varied}
        spelled = {
            x: self.following(value, varied)
            for x, value in defaults.items()
            if value is not None and not value.is_number
        }
        return substitute(expr, {x: value for x, value in spelled.items() if not symbols_in(value).isdisjoint(varied)})

    def whole(self, node: Syntax, scope: Scope, role: str) -> int:
        value = self.number(node, scope, role)
        if not value.is_Integer:
            raise scope.fault(node, f"{role} must be a whole number, but this is {value}", "floor(x) rounds down")
        return int(value)

    def span(self, variable: str, first: Syntax, last: Syntax, scope: Scope) -> Iterator[Scope]:
        """Yield a scope for each turn of a loop."""
        low, high = (self.whole(bound, scope, "a loop bound") for bound in (first, last))
        with scope.at(last):
            self.names.count_steps(high - low + 1)
        for index in range(low, high + 1):
            yield scope.binding({canonical(str(variable)): sp.Integer(index)})

    def holds(self, node: Syntax, scope: Scope) -> bool:
        """Decide a condition that shapes the graph."""
        if node.kind in ("any", "all"):
            return (any if node.kind == "any" else all)(self.holds(part, scope) for part in node.parts)
        if node.kind == "negation":
            return not self.holds(node.parts[1], scope)
        if node.kind != "comparison":
            return bool(self.number(node, scope, "a condition") != 0)
        return bool(
            conditions.compared(node, [self.number(side, scope, "a condition") for side in node.parts[::2]]) == 1
        )

    def on_state(self, node: Syntax, scope: Scope) -> sp.Expr:
        return conditions.on_state(self, node, scope)

    def default(self, symbol: sp.Symbol) -> sp.Expr | None:
        """Return what a parameter was set to, or else its default."""
        if isinstance(symbol, StateSymbol):
            return None
        definition = self.names.definitions.get(symbol.name)
        if definition is None or definition.kind != "param":
            return self.names.free.get(symbol.name)
        if definition.body is None:
            return None

        def resolve() -> sp.Expr:
            value = self.body(definition, {})
            if self.names.system:
                conditions.refuse_state(
                    value, "a parameter", "declare it with 'let'", definition.head, definition.scope
                )
            for other in symbols_in(value):  # brings a circle of defaults to light
                self.default(other)
            return value

        return self.names.value(definition, resolve)

    def body(self, definition: Definition, arguments: dict[str, sp.Expr], reads_state: bool = False) -> sp.Expr:
        if not isinstance(definition.body, Syntax):
            return definition.body
        scope = (definition.body_scope or definition.scope).reading_state(reads_state)
        return self.build(definition.body, scope.binding(arguments))

    def defined(self, definition: Definition, reads_state: bool = False) -> sp.Expr:
        """Return the value of a `let` or an `output`, in which each argument is the symbol of its name."""
        symbols = {formal: sp.Symbol(formal) for formal in definition.formals}
        return self.names.value(definition, lambda: self.body(definition, symbols, reads_state), reads_state)

    def _number(self, node: Syntax, scope: Scope) -> sp.Expr:
        if re.match(r"0\d\d(?!\d)", node.parts[0]) and scope.text.source.text[node.offset - 1] == ",":
            message = "this comma parts two values, but looks like a thousands separator"
            self.names.slips.append(scope.text.place(node).describe("warning", message, "write 10000 for 10,000"))
        try:
            return _literal(str(node.parts[0]))
        except LimitError:
            with scope.at(node):
                raise

    def _sum(self, node: Syntax, scope: Scope) -> sp.Expr:
        terms = [self.build(part, scope) for part in node.parts[::2]]
        total = sp.Add(terms[0], *(t if sign == "+" else -t for sign, t in zip(node.parts[1::2], terms[1:])))
        return self.checked(total, node, scope)

    def _product(self, node: Syntax, scope: Scope) -> sp.Expr:
        factors = [self.build(node.parts[0], scope)]
        for sign, part in zip(node.parts[1::2], node.parts[2::2]):
            factor = self.build(part, scope)
            if sign == "/" and factor == 0:
                raise scope.fault(sign, "division by zero", "the divisor is 0 here")
            factors.append(factor if sign == "*" else 1 / factor)
        return self.checked(sp.Mul(*factors), node, scope)

    def _signed(self, node: Syntax, scope: Scope) -> sp.Expr:
        value = self.build(node.parts[1], scope)
        return -value if node.parts[0] == "-" else value

    def _power(self, node: Syntax, scope: Scope) -> sp.Expr:
        base, exponent = self.build(node.parts[0], scope), self.build(node.parts[2], scope)
        with scope.at(node.parts[1]):
            return self.checked(power(base, exponent), node, scope)

    def _comparison(self, node: Syntax, scope: Scope) -> sp.Expr:
        return conditions.compared(node, [self.build(side, scope) for side in node.parts[::2]])

    def _all(self, node: Syntax, scope: Scope) -> sp.Expr:
        return conditions.junction(self, node, scope)

    _any = _all

    def _negation(self, node: Syntax, scope: Scope) -> sp.Expr:
        return conditions.negation(self, node.parts[1], scope)

    def _conditional(self, node: Syntax, scope: Scope) -> sp.Expr:
        return conditions.choice(self, node, scope)

    def _fold(self, node: Syntax, scope: Scope) -> sp.Expr:
        ref, body, _, variable, first, last, _, condition = node.parts
        name = self.name(ref, scope)
        if name not in ("sum", "product"):
            raise scope.fault(ref, f"'{name}' does not take a 'for'", "sum(...) and product(...) do")
        tests = ((inner, self._filter(condition, inner)) for inner in self.span(variable, first, last, scope))
        neutral = sp.S.Zero if name == "sum" else sp.S.One
        values = [Choice(test, self.build(body, inner), neutral) for inner, test in tests if test != 0]
        if name == "product" and sum(_digits(value) for value in values) > 10 * MAX_DIGITS:
            with scope.at(node):
                raise too_large()
        return self.checked(_added(values) if name == "sum" else sp.Mul(*values), node, scope)

    def _filter(self, condition: Syntax | None, scope: Scope) -> sp.Expr:
        """Return the `if` of a sum or a product: 1, 0, or a condition on the state."""
        if condition is None:
            return sp.S.One
        if scope.reads_state or self.names.system:
            test = as_condition(self.build(condition, scope))
            if test.is_Number or state_symbols(test):
                return test
        return sp.Integer(self.holds(condition, scope))

    def checked(self, value: sp.Expr, node: Syntax, scope: Scope) -> sp.Expr:
        """Refuse a value that is undefined or too large."""
        if value is sp.nan or value is sp.zoo or sp.zoo in value.args:
            raise scope.fault(node, "this has no value: it divides by zero, or is undefined here")
        if _digits(value) > MAX_DIGITS:
            with scope.at(node):
                raise too_large()
        return manageable(value)

    def _ref(self, node: Syntax, scope: Scope) -> sp.Expr:
        name = self.name(node, scope)
        if name in scope.local:
            return scope.local[name]
        definition = self.names.find(name, node, scope)
        may_be_state = scope.reads_state or self.names.system
        if may_be_state and (value := conditions.named_state(self, name, definition, node, scope)) is not None:
            return value
        if definition is None:
            return CONSTANTS[name] if name in CONSTANTS else self.symbol(self._free(name, node, scope))
        self.names.used.add(name)
        if definition.kind == "param":
            return self.symbol(name)
        if definition.kind in ("func", "dist"):
            uses = f"{name}(s)" if definition.kind == "func" else f"{name}(s), {name}.mean or {name}.cdf(t)"
            raise scope.fault(node, f"'{name}' is {definition.what}, not a number", f"write {uses}")
        if definition.kind == "let" and definition.formals:
            raise scope.fault(node, f"'{name}' needs its arguments", f"write {name}({', '.join(definition.formals)})")
        return self._applied(definition, {formal: sp.Symbol(formal) for formal in definition.formals}, scope)

    def symbol(self, name: str) -> sp.Expr:
        """Return a parameter's symbol, or its number if it shapes the graph."""
        value = symbol = sp.Symbol(name)
        if symbol in self.shaping:
            value = self.default(symbol)
            value = substitute(value, {other: self.symbol(other.name) for other in symbols_in(value)})
        return value

    def _free(self, name: str, node: Syntax, scope: Scope) -> str:
        stem = name.partition("[")[0]
        if stem in self.names.declarations.lists:
            size = len(self.names.declarations.lists[stem])
            message = f"'{stem}' is a list" if stem == name else f"the list '{stem}' has no entry {name[len(stem) :]}"
            raise scope.fault(node, message, f"its entries are {stem}[1] to {stem}[{size}]")
        is_misused = self.names.system and self.names.system.knows(name)
        if (self.names.is_strict or is_misused) and name not in self.also_known:
            raise self.unknown(name, node, scope)
        self.names.free.setdefault(name, None)
        if not self.names.is_strict:
            self.names.symbol_mentions.setdefault(name, Mention(node, scope))
        return name

    def unknown(self, name: str, node: Syntax, scope: Scope, *, called: bool = False) -> ModelError:
        underway = [definition.name for definition in self.names.underway]
        own = [other for other in (*scope.local, *self.names.definitions) if other not in underway]
        own += [*self.names.system.variables, *self.names.system.groups] if self.names.system else []
        own += self.names.declarations.states if scope.reads_state else []
        place = scope.text.place(node)
        if called:
            hint = function_hint(name) or misspelling(name, calls.built_in_names()) or suggest(name, own)
            hint = hint or f"declare it with: func {name}; to multiply, write {name}*(...)"
        elif self.names.states and name in self.names.declarations.states:
            hint = f"{name} is a state: ask for a measure of it, such as mean({name}) or prob({name})"
        elif self.names.system and self.names.system.knows(name):
            hint = self.names.system.hint(name)
        elif name in TIME_UNITS and re.search(r"[\d.]\s*[*/]\s*$", place.text[: place.column - 1]):
            hint = f"{NO_UNITS}; if it is no unit, declare it with: param {name}"
        else:
            hint = name_hint(name) or suggest(name, [*own, "pi", "inf"]) or f"declare it with: param {name}"
        return scope.fault(node, f"unknown {'function' if called else 'name'} '{name}'", hint)

    def _member(self, node: Syntax, scope: Scope) -> sp.Expr:
        if system := self.names.system:
            ref, word, argument = node.parts
            owner, member = self.name(ref, scope), state_name(self, word, scope)
            if argument is None and (count := system.count(owner, member)) is not None:
                return count
            definition = self.names.definitions.get(owner)
            if not (definition and definition.kind == "dist"):
                if not system.is_owner(owner):
                    known = [*system.owners, *(name for name, d in self.names.definitions.items() if d.kind == "dist")]
                    raise scope.fault(
                        ref, f"unknown part, resource or distribution '{owner}'", known_hint(owner, known)
                    )
                if argument is not None:
                    raise scope.fault(argument, f"{owner}.{member} takes no argument", "an index goes in [ ]")
                raise system.unknown_member(owner, member, word, scope)
        return laws.member(self, node, scope)

    def _call(self, node: Syntax, scope: Scope) -> sp.Expr:
        call = Call(self, node, scope)
        name, definition = call.name, self.names.find(call.name, node, scope)
        is_callable = definition is not None and (definition.formals or definition.kind in ("func", "dist"))
        # In `output mean(t) = mean(down)`, the second is the built-in one.
        is_built_in = name in calls.built_in_names() and (not is_callable or definition in self.names.underway[-1:])
        if name == "not" and not is_callable and (negation := self._negated_call(call)) is not None:
            return negation
        if is_built_in and not (definition is None and is_abstract_function(call)):
            with scope.at(node):
                return self.checked(calls.built_in(call), node, scope)
        if name in scope.local or name in CONSTANTS or (definition and not is_callable):
            raise scope.fault(node, f"'{name}' is not a function", f"to multiply, write {name}*(...)")
        if definition is None and (self.names.is_strict or name == "ln"):
            raise self.unknown(name, node, scope, called=True)
        self.names.used.add(name)
        if definition is None:
            self.names.calls.setdefault(name, []).append(Mention(node, scope))
        if definition is None or definition.kind == "func":
            return sp.Function(name)(*call.expressions(max(len(call.positional), 1), f"{name}(s)"))
        if definition.kind == "dist":
            return transform(laws.named(self, definition), *call.expressions(1, f"{name}(s)"))
        values = call.expressions(len(definition.formals), f"{name}({', '.join(definition.formals)})")
        with scope.at(node):
            return self.checked(self._applied(definition, dict(zip(definition.formals, values)), scope), node, scope)

    def _negated_call(self, call: Call) -> sp.Expr | None:
        """Return `not(x)`, unless it is an undeclared function of a plain number."""
        if call.named or len(call.positional) != 1:
            return None
        if not (self.names.is_strict or self.names.system or call.scope.reads_state):
            value = call.build(call.positional[0])
            if call.positional[0].kind not in _LOGICAL and not contains(value, Condition):
                return None
        return conditions.negation(self, call.positional[0], call.scope)

    def _applied(self, definition: Definition, arguments: dict[str, sp.Expr], scope: Scope) -> sp.Expr:
        values = {sp.Symbol(formal): value for formal, value in arguments.items() if sp.Symbol(formal) != value}
        numbers: dict[str, sp.Expr] = {}
        reads_state = scope.reads_state and definition.kind == "let"
        while True:
            try:
                if numbers:
                    with self.names.working_on(definition):
                        symbols = {formal: sp.Symbol(formal) for formal in arguments}
                        body = self.body(definition, symbols | numbers, reads_state)
                else:
                    body = self.defined(definition, reads_state)
                return substitute(self.following(body, values), values) if values else body
            except NeedsNumber as error:  # an argument is used as an index, so the body depends on its value
                needed = [
                    formal for formal in arguments if sp.Symbol(formal) in error.missing and formal not in numbers
                ]
                if not needed:
                    raise
                numbers |= {formal: self.settled(arguments[formal], scope) for formal in needed}


def _added(terms: list[sp.Expr]) -> sp.Expr:
    """Return the sum. Where its fractions outgrow the limit, as 1/i does over a long range, it is rounded."""
    fractions, others = sp.sift(terms, lambda term: bool(term.is_Rational), binary=True)
    total = sp.S.Zero
    for fraction in fractions:
        total = total + fraction if _digits(total) < MAX_DIGITS / 2 else sp.Float(total, _ROUNDED_DIGITS) + fraction
    return sp.Add(total, *others)


def _digits(value: sp.Expr) -> float:
    coefficient = value.as_coeff_Mul()[0]
    return (
        max(coefficient.p.bit_length(), coefficient.q.bit_length()) * _DIGITS_PER_BIT if coefficient.is_Rational else 0
    )
