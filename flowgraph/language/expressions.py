"""SymPy expressions from the syntax tree. No text of the user's is ever run as Python."""

import re
from collections.abc import Iterator
from fractions import Fraction
from functools import lru_cache, partial

import sympy as sp

from flowgraph.errors import Fix, LimitError, ModelError, suggest
from flowgraph.expressions import (
    Choice,
    Condition,
    Negation,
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
from flowgraph.expressions.laws import LAW_MEMBERS
from flowgraph.expressions.names import canonical, list_of, steps_of
from flowgraph.language import assessment, calls, conditions, laws, texts
from flowgraph.language import syntax as sx
from flowgraph.language.arguments import Call, comma_hint
from flowgraph.language.blocks import STATES, TABLES, VALUES, stem_of
from flowgraph.language.declarations import spell_out
from flowgraph.language.dependence import function_of_state, needs_number, refuse_state
from flowgraph.language.hints import NO_UNITS, TIME_UNITS, declare_it, function_hint, misspelling, name_hint
from flowgraph.language.lookup import Lookup, Referent
from flowgraph.language.names import index_text, joined, member_text
from flowgraph.language.namespace import Definition, Namespace
from flowgraph.language.scope import NeedsNumber, Scope, Written
from flowgraph.language.states import known_hint
from flowgraph.language.syntax import Expr
from flowgraph.language.tables import Cell, Table, TableRow

CONSTANTS = {"pi": sp.pi, "inf": sp.oo, "s": s}

_FOLDS = {"sum": "e", "product": "e", "atleast": "k, CONDITION"}  # with what stands before their `for`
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
        self.lookup = Lookup(self._index)
        self.shaping = namespace.declarations.shaping
        self.newly_shaping = self.shaping  # where further ones are noted
        self.also_known: frozenset[str] = frozenset()  # taken as symbols even where names must be declared

    def build(self, node: Expr, scope: Scope) -> sp.Expr:
        match node:
            case sx.RefExpr():
                return self._ref(node, scope)
            case sx.NumberExpr():
                return self._number(node, scope)
            case sx.ChainExpr():
                return self._chain(node, scope)
            case sx.CallExpr():
                return self._call(node, scope)
            case sx.SignedExpr():
                value = self.build(node.operand, scope)
                return -value if node.sign.text == "-" else value
            case sx.NotExpr():
                return Negation(conditions.condition_of(self, node.operand, scope))
            case sx.IfExpr():
                return conditions.choice(self, node, scope)
            case sx.FoldExpr():
                return self._fold(node, scope)
            case sx.SetExpr() | sx.StringExpr() if scope.reads_state or self.names.system:
                return conditions.state_set(self, node, scope)
        raise scope.fault(node, "a number or a formula must stand here", comma_hint(node, scope))

    def name(self, ref: sx.RefExpr, scope: Scope) -> str:
        """Return the full name of the value that a reference means, with its indices worked out."""
        return self.lookup.find(ref, scope, VALUES).name

    def function_name(self, ref: sx.RefExpr, scope: Scope) -> str:
        """Return the name that a call means. A block's `mean` or `gamma` that is no function hides no built-in one."""
        name, word = self.name(ref, scope), stem_of(ref)
        if name == word or ref.owner or ref.indices or not (word in calls.built_in_names() or laws.is_law(word)):
            return name
        definition = self.names.definitions.get(name)
        return name if definition and definition.is_callable and definition not in self.names.underway[-1:] else word

    def _index(self, node: Expr, scope: Scope) -> str:
        if (text := texts.text_of(self, node, scope)) is None:
            return str(self.whole(node, scope, "an index"))
        with scope.reading(node, "read here"):
            return index_text(text.text() if isinstance(text, Cell) else text)

    def number(self, node: Expr, scope: Scope, role: str) -> sp.Expr:
        """Return the value of an expression that shapes the graph."""
        value = self.build(node, scope.reading_state(False))
        if not value.is_Number:
            with scope.at(node):
                value = self.fix_parameters(value, scope)
        if not value.is_Number and (missing := symbols_in(value)):
            hint = "it shapes the graph; an arrow takes 'when CONDITION', and a value 'A if CONDITION else B'"
            refuse_state(value, role, hint, node, scope)
            raise needs_number(self, missing, role, node, scope)
        if not (value.is_Rational or value.is_comparable):
            raise scope.fault(node, f"{role} must be a real number")
        return value

    def at_defaults(self, value: sp.Expr, scope: Scope, used: set[sp.Symbol] | None = None) -> sp.Expr:
        """Return the value with its parameters' values put in, and add those to `used`. An open argument has none."""
        while known := {
            symbol: default
            for symbol in symbols_in(value)
            if symbol not in scope.local.values() and (default := self.default(symbol)) is not None
        }:
            if used is not None:
                used.update(known)
            value = substitute(value, known)
        return value

    def fix_parameters(self, value: sp.Expr, scope: Scope) -> sp.Expr:
        """Return the value with its parameters' values put in, which from now on shape the model."""
        return self.at_defaults(value, scope, self.newly_shaping)

    def whole(self, node: Expr, scope: Scope, role: str) -> int:
        value = self.number(node, scope, role)
        if not value.is_Integer:
            raise scope.fault(node, f"{role} must be a whole number, but this is {value}", "floor(x) rounds down")
        return int(value)

    def span(self, clause: sx.ForClause, scope: Scope) -> Iterator[Scope]:
        """Yield a scope for each turn of a loop. Of a table, rows that surely fail its `if` may be left out."""
        if clause.last is None:
            table = self._table(clause.first, scope)
            numbers = texts.rows_to_try(self, table, clause, scope)
            with scope.at(clause.first):
                self.names.count_steps(len(numbers))
            yield from (scope.binding_row(stem_of(clause.variable), TableRow(table, number)) for number in numbers)
            return
        low, high = (self.whole(bound, scope, "a loop bound") for bound in (clause.first, clause.last))
        with scope.at(clause.last):
            self.names.count_steps(high - low + 1)
        for index in range(low, high + 1):
            yield scope.binding({canonical(clause.variable.text): sp.Integer(index)})

    def _table(self, node: Expr, scope: Scope) -> Table:
        name = self.lookup.find(node, scope, TABLES).name if isinstance(node, sx.RefExpr) else None
        if name in self.names.tables:
            return self.names.tables[name]
        if name is None or name in self.names.definitions or name in scope.local:
            raise scope.fault(node, "a loop takes a range or a table", "write a range as in: for i in 1..n")
        hint = suggest(name, self.names.tables) or f'read it with: table {name} = "{name}.csv"; a range is 1..{name}'
        raise scope.unknown(name, node, f"unknown table '{name}'", hint)

    def holds(self, node: Expr, scope: Scope) -> bool:
        """Whether a condition that shapes the graph holds."""
        if isinstance(node, sx.NotExpr):
            return not self.holds(node.operand, scope)
        if not isinstance(node, sx.ChainExpr) or node.is_arithmetic:
            return bool(self.number(node, scope, "a condition") != 0)
        if (word := node.operators[0].text) in ("and", "or"):
            return (all if word == "and" else any)(self.holds(part, scope) for part in node.operands)
        if (of_texts := texts.comparison(self, node, scope)) is not None:
            return of_texts
        return bool(conditions.comparison(node, [self.number(x, scope, "a condition") for x in node.operands]) == 1)

    def on_state(self, node: Expr, scope: Scope) -> sp.Expr:
        """Return a condition on the state, whose parameters shape the graph."""
        scope = scope.reading_state()
        condition = conditions.condition_of(self, node, scope)
        return function_of_state(self, condition, "a condition on the state", node, scope)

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
            is_mean = definition.is_uncertain
            value = assessment.mean_of_parameter(self, definition) if is_mean else self.body(definition, {})
            if self.names.system:
                hint = "declare it with 'let'"
                refuse_state(value, "a parameter", hint, definition.head, definition.scope)
            for other in symbols_in(value):  # shows a circle of defaults
                self.default(other)
            return value

        return self.names.value(definition, resolve)

    def body(self, definition: Definition, arguments: dict[str, sp.Expr], reads_state: bool = False) -> sp.Expr:
        if not isinstance(definition.body, Expr):
            return definition.body
        scope = (definition.body_scope or definition.scope).reading_state(reads_state)
        written = {name.rpartition(".")[2]: value for name, value in arguments.items()}
        return self.build(definition.body, scope.binding(written))

    def value_of(self, definition: Definition, reads_state: bool = False) -> sp.Expr:
        """Return the value of a `let` or an `output`, in which each argument is the symbol of its name."""
        symbols = {formal: sp.Symbol(formal) for formal in definition.formals}
        return self.names.value(definition, lambda: self.body(definition, symbols, reads_state), reads_state)

    def _number(self, node: sx.NumberExpr, scope: Scope) -> sp.Expr:
        if scope.source.text[node.start - 1] == "," and re.match(r"0\d\d(?!\d)", node.text):
            message = "this comma parts two values, but looks like a thousands separator"
            self.names.slips.append(scope.place(node).describe("warning", message, "write 10000 for 10,000"))
        try:
            return _literal(node.text)
        except LimitError:
            with scope.at(node):
                raise

    def _chain(self, node: sx.ChainExpr, scope: Scope) -> sp.Expr:
        operator = node.operators[0]
        if operator.text in ("and", "or"):
            return conditions.junction(self, node, scope)
        if not node.is_arithmetic and (of_texts := texts.comparison(self, node, scope)) is not None:
            return sp.Integer(of_texts)
        first, *rest = values = [self.build(operand, scope) for operand in node.operands]
        if operator.text in ("+", "-"):
            value = sp.Add(first, *(x if sign.text == "+" else -x for sign, x in zip(node.operators, rest)))
        elif operator.text in ("*", "/"):
            for sign, factor, divisor in zip(node.operators, rest, node.operands[1:]):
                if sign.text == "/" and factor == 0:
                    raise ModelError("division by zero", scope.place(sign, about=divisor), "the divisor is 0 here")
            value = sp.Mul(first, *(x if sign.text == "*" else 1 / x for sign, x in zip(node.operators, rest)))
        elif operator.text in ("^", "**"):
            with scope.at(operator):
                value = power(*values)
        else:
            return conditions.comparison(node, values)
        return _valid(value, node, scope)

    def _fold(self, node: sx.FoldExpr, scope: Scope) -> sp.Expr:
        name, (*leading, term) = self.function_name(node.function, scope), node.arguments
        if name not in _FOLDS:
            hint = "sum(...), product(...) and atleast(k, ...) do"
            raise scope.fault(node.function, f"'{name}' does not take a 'for'", hint)
        if len(leading) != (name == "atleast"):
            raise scope.fault(node, f"wrong arguments for '{name}'", f"write {name}({_FOLDS[name]} for i in 1..n)")
        read = partial(conditions.condition_of, self) if leading else self.build
        tests = ((inner, self._filter(node.clause.condition, inner)) for inner in self.span(node.clause, scope))
        neutral = sp.S.One if name == "product" else sp.S.Zero
        values = [Choice(test, read(term, inner), neutral) for inner, test in tests if test != 0]
        if leading:
            return conditions.at_least(self, leading[0], values, scope)
        if name == "product" and sum(_digits(value) for value in values) > 10 * MAX_DIGITS:
            with scope.at(node):
                raise too_large()
        return _valid(_sum_of(values) if name == "sum" else sp.Mul(*values), node, scope)

    def _filter(self, condition: Expr | None, scope: Scope) -> sp.Expr:
        """Return the `if` of a sum or a product: 1, 0, or a condition on the state."""
        if condition is None:
            return sp.S.One
        if scope.reads_state or self.names.system:
            test = as_condition(self.build(condition, scope))
            if test.is_Number or state_symbols(test):
                return test
        return sp.Integer(self.holds(condition, scope))

    def _ref(self, node: sx.RefExpr, scope: Scope) -> sp.Expr:
        found = self.lookup.value(
            node, scope, VALUES | STATES if scope.reads_state and not self.names.system else VALUES
        )
        name, system = found.name, self.names.system
        if isinstance(found.value, sp.Expr):
            return found.value
        if (node.indices or node.owner) and name in scope.local:  # the variable of a derivative or a limit
            return scope.local[name]
        if isinstance(found.value, Cell):
            with scope.reading(node, "read here"):
                return found.value.number()
        if isinstance(found.value, TableRow):
            column = member_text(next(cell.text for cell in found.value.table.header if cell.text))
            raise scope.fault(node, f"'{name}' is a row, not a number", f"name a column, as in {name}.{column}")
        if system and len(found.path) > 1 and (count := system.count(*system.split(found.path))) is not None:
            return count
        definition = self.names.find(name, node, scope)
        may_be_state = scope.reads_state or self.names.system
        if may_be_state and (value := conditions.named_state(self, name, definition, node, scope)) is not None:
            return value
        if definition is None:
            if len(found.path) > 1:
                return self._member(found, node, None, scope)
            if list_of(name) in self.names.faults.lost_values and name not in ("pi", "inf"):
                raise self.unknown(name, node, scope)
            return CONSTANTS[name] if name in CONSTANTS else self.symbol(self._free(name, node, scope))
        self.names.used.add(name)
        if definition.kind == "param":
            return self.symbol(name)
        if definition.kind in ("func", "dist"):
            uses = f"{name}(s)" if definition.kind == "func" else f"{name}(s), {name}.mean or {name}.cdf(t)"
            raise scope.fault(node, f"'{name}' is {definition.what}, not a number", f"write {uses}")
        if definition.kind == "let" and definition.formals:
            raise scope.fault(node, f"'{name}' needs its arguments", f"write {name}({', '.join(definition.formals)})")
        if definition.kind == "argument":
            with scope.reading(node, "the block reads the argument here"):
                return self.value_of(definition, scope.reads_state)
        return self._apply(definition, {formal: sp.Symbol(formal) for formal in definition.formals}, scope)

    def symbol(self, name: str) -> sp.Expr:
        """Return a parameter's symbol, or its number if it shapes the graph."""
        if (symbol := sp.Symbol(name)) not in self.shaping:
            return symbol
        value = self.default(symbol)
        return substitute(value, {other: self.symbol(other.name) for other in symbols_in(value)})

    def _free(self, name: str, node: sx.RefExpr, scope: Scope) -> str:
        stem = list_of(name)
        if stem in self.names.declarations.lists:
            size = len(self.names.declarations.lists[stem])
            message = f"'{stem}' is a list" if stem == name else f"the list '{stem}' has no entry {name[len(stem) :]}"
            raise scope.fault(node, message, f"its entries are {stem}[1] to {stem}[{size}]")
        is_misused = name in self.names.tables or (self.names.system and self.names.system.knows(name))
        if (self.names.is_strict or is_misused or len(steps_of(name)) > 1) and name not in self.also_known:
            raise self.unknown(name, node, scope)
        self.names.free.setdefault(name, None)
        if not self.names.is_strict:
            self.names.symbol_mentions.setdefault(name, Written(node, scope))
        return name

    def unknown(self, name: str, node: Expr, scope: Scope, *, called: bool = False) -> ModelError:
        underway = [definition.name for definition in self.names.underway]
        own = [other for other in (*scope.local, *self.names.definitions) if other not in underway]
        own += self.names.of_state
        own += self.names.declarations.states if scope.reads_state else []
        own = _as_written([*own, *(scope.use.arguments if scope.use else ())], name, scope)
        place = scope.place(node)
        if called:
            hint = function_hint(name) or misspelling(name, calls.built_in_names()) or suggest(name, own)
            hint = hint or f"declare it with: func {name}; to multiply, write {name}*(...)"
        elif self.names.states and name in self.names.declarations.states:
            hint = f"{name} is a state: ask for a measure of it, such as mean({name}) or prob({name})"
        elif name in self.names.tables:
            hint = f"{name} is a table: go through its rows, as in: for u in {name} {{ ... }}"
        elif self.names.system and self.names.system.knows(name):
            hint = self.names.system.hint(name)
        elif name in TIME_UNITS and re.search(r"[\d.]\s*[*/]\s*$", place.text[: place.column - 1]):
            hint = f"{NO_UNITS}; if it is no unit, declare it with: param {name}"
        elif use := self.lookup.uses.get(joined(*steps_of(name)[:-1])):
            known = [joined(use.name, stem) for stem in (*use.block.declared, *use.arguments)]
            hint = known_hint(name, known, f"the block {use.block.name}")
        else:
            hint = name_hint(name) or suggest(name, [*own, "pi", "inf"]) or declare_it(f"param {name}")
        return scope.unknown(name, node, f"unknown {'function' if called else 'name'} '{name}'", hint)

    def _member(self, found: Referent, node: sx.RefExpr, call: Call | None, scope: Scope) -> sp.Expr:
        """Return a law's function such as `F.mean`, since the path names nothing else. Or else raise its fault."""
        system, definitions, ref = self.names.system, self.names.definitions, node.owner or node
        owner, member = system.split(found.path) if system else (joined(*found.path[:-1]), found.path[-1])
        if not ((definition := definitions.get(owner)) and definition.kind == "dist"):
            if system and system.is_owner(owner):
                if call and call.positional:
                    raise scope.fault(call.positional[0], f"{found.name} takes no argument", "an index goes in [ ]")
                raise system.unknown_member(owner, member, _last_step(node), scope)
            if owner in self.lookup.uses:
                raise self.unknown(found.name, node, scope)
            if system or (not definition and (self.lookup.uses or member not in LAW_MEMBERS)):
                known = [*(system.owners if system else ()), *self.lookup.uses]
                known += [name for name, d in definitions.items() if d.kind == "dist" and not d.is_argument]
                kinds = ["part", "resource"] * bool(system) + ["use of a block"] * bool(self.names.declarations.uses)
                message = f"unknown {', '.join(kinds) or 'part'} or distribution '{owner}'"
                raise scope.unknown(owner, ref, message, known_hint(owner, list(dict.fromkeys(known))))
        law = laws.law_of(self, laws.dist_named(self, owner, ref, scope))
        return laws.member(law, member, _last_step(node), call, scope)

    def _call(self, node: sx.CallExpr, scope: Scope) -> sp.Expr:
        call = Call(self, node, scope)
        name, definition = call.name, self.names.find(call.name, node, scope)
        if definition is None and node.function.owner:
            return self._member(self.lookup.find(node.function, scope, VALUES), node.function, call, scope)
        if definition is None and list_of(name) in self.names.faults.lost_values:
            raise self.unknown(name, node, scope, called=True)
        is_callable = definition is not None and definition.is_callable
        # In `output mean(t) = mean(down)`, the second is the built-in one.
        is_built_in = name in calls.built_in_names() and (not is_callable or definition in self.names.underway[-1:])
        if name == "not" and not is_callable and (negation := self._negated_call(call)) is not None:
            return negation
        if name == "atleast" and not is_callable and (condition := conditions.listed_at_least(call)) is not None:
            return condition
        if is_built_in and not (definition is None and calls.is_undeclared_function(call)):
            with scope.at(node):
                return _valid(calls.built_in(call), node, scope)
        if name in scope.local or name in CONSTANTS or (definition and not is_callable):
            written = scope.source.written(node.function)
            hint = Fix(f"to multiply, write {name}*(...)", written, f"{written}*")
            raise scope.fault(node, f"'{name}' is not a function", hint)
        if definition is None and (self.names.is_strict or name == "ln"):
            raise self.unknown(name, node, scope, called=True)
        self.names.used.add(name)
        if definition is None:
            self.names.calls.setdefault(name, []).append(Written(node, scope))
        if definition is None or definition.kind == "func":
            return sp.Function(name)(*call.expressions(max(len(call.positional), 1), f"{name}(s)"))
        if definition.kind == "dist":
            return transform(laws.law_of(self, definition), *call.expressions(1, f"{name}(s)"))
        values = call.expressions(len(definition.formals), f"{name}({', '.join(definition.formals)})")
        with scope.at(node):
            return _valid(self._apply(definition, dict(zip(definition.formals, values)), scope), node, scope)

    def _negated_call(self, call: Call) -> sp.Expr | None:
        """Return `not(x)`, unless it is an undeclared function of a plain number."""
        if call.named or len(call.positional) != 1:
            return None
        (operand,) = call.positional
        if not (self.names.is_strict or self.names.system or call.scope.reads_state):
            is_test = isinstance(operand, sx.ChainExpr) and not operand.is_arithmetic
            if not (contains(call.build(operand), Condition) or is_test or isinstance(operand, sx.NotExpr)):
                return None
        return Negation(conditions.condition_of(self, operand, call.scope))

    def _apply(self, definition: Definition, arguments: dict[str, sp.Expr], scope: Scope) -> sp.Expr:
        values = {sp.Symbol(formal): value for formal, value in arguments.items() if sp.Symbol(formal) != value}
        numbers: dict[str, sp.Expr] = {}
        reads_state = scope.reads_state and definition.is_abbreviation
        while True:
            try:
                if numbers:
                    with self.names.working_on(definition):
                        symbols = {formal: sp.Symbol(formal) for formal in arguments}
                        body = self.body(definition, symbols | numbers, reads_state)
                else:
                    body = self.value_of(definition, reads_state)
                return substitute(spell_out(body, values, self.default), values) if values else body
            except NeedsNumber as error:  # an argument is used as an index, so the body depends on its value
                if not (needed := [formal for formal in arguments if formal in error.names and formal not in numbers]):
                    raise
                numbers |= {formal: self.fix_parameters(arguments[formal], scope) for formal in needed}


def _last_step(ref: sx.RefExpr) -> sx.Syntax:
    return sx.Syntax(ref.stem.start, ref.end)


def _as_written(names: list[str], like: str, scope: Scope) -> list[str]:
    """Return the names that a misspelt one may stand for, as they are written in its place."""
    own = f"{scope.use.name}." if scope.use else ""
    return names if "." in like else [x for name in names if "." not in (x := name.removeprefix(own))]


def _valid(value: sp.Expr, node: Expr, scope: Scope) -> sp.Expr:
    """Return the value, unless it is undefined or too large."""
    if value is sp.nan or any(part is sp.zoo for part in (value, *value.args)):
        raise scope.fault(node, "this has no value: it divides by zero, or is undefined here")
    if _digits(value) > MAX_DIGITS:
        with scope.at(node):
            raise too_large()
    return manageable(value)


def _sum_of(terms: list[sp.Expr]) -> sp.Expr:
    """Return the sum. Where its fractions outgrow the limit, as 1/i does over a long range, it is rounded."""
    fractions, others = sp.sift(terms, lambda term: bool(term.is_Rational), binary=True)
    total = sp.S.Zero
    for fraction in fractions:
        total = total + fraction if _digits(total) < MAX_DIGITS / 2 else sp.Float(total, _ROUNDED_DIGITS) + fraction
    return sp.Add(total, *others)


def _digits(value: sp.Expr) -> float:
    number = value.as_coeff_Mul()[0]
    return max(number.p.bit_length(), number.q.bit_length()) * _DIGITS_PER_BIT if number.is_Rational else 0
