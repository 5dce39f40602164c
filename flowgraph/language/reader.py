"""What the reading of any model shares: its settings, faults and results, and expressions read in its terms."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass

import sympy as sp

from flowgraph.errors import FlowgraphError, ModelError, UsageError, suggest
from flowgraph.expressions import Law, StateSymbol, s, symbols_in
from flowgraph.expressions.names import identifier, list_of, steps_of
from flowgraph.language import slips
from flowgraph.language.cases import CaseSetting
from flowgraph.language.declarations import Declarations, Output
from flowgraph.language.dependence import refuse_s_in_times, refuse_state
from flowgraph.language.expressions import Builder
from flowgraph.language.namespace import Definition, Namespace
from flowgraph.language.parser import parse_expression
from flowgraph.language.scope import NeedsNumber, Scope, TooManyFaults
from flowgraph.language.settings import Settings, as_usage, read_setting
from flowgraph.language.source import Source
from flowgraph.language.states import Groups, States
from flowgraph.language.syntax import ChainExpr, Expr, ListExpr, RefExpr
from flowgraph.language.tables import TableData
from flowgraph.language.texts import text_of

EXPRESSION = "<expression>"
_ASK_A_MEASURE = "ask for a measure of it, such as average({0}), prob({0} > 0) or mean({0} == 0)"


@dataclass(frozen=True)
class ParsedExpression:
    """An expression in a model's terms. `shaping` holds the parameters whose values are built into it."""

    expression: sp.Expr
    shaping: frozenset[sp.Symbol]
    arguments: tuple[sp.Symbol, ...] = ()  # if it is an output's bare name
    slips: tuple[str, ...] = ()  # warnings of what is unlikely to be meant


class Reader(ABC):
    """Reads one model with one set of settings. A subclass takes the states and branches from text or from a graph."""

    def __init__(self, file: str, settings: Settings) -> None:
        self.model = Declarations(file)
        self._settings = settings
        self._names = Namespace(self.model)
        self._builder = Builder(self._names)
        self._faults = self._names.faults
        self._not_numbers: list[str] = []
        self._functions: set[str] = set()  # that the model calls without declaring them
        with suppress(TooManyFaults):
            try:
                self._read()
            except FlowgraphError as error:  # a limit or a wrong setting ends the reading
                self._faults.add(error)
        if self._faults:
            first, *others = self._faults.in_order()
            first = as_usage(first)
            first.others = others
            raise first
        for name in self._not_numbers:
            if name in self.settable():
                raise UsageError(f"'{name}' takes one number, not {settings[name]!r}", hint=f"such as --set {name}=0.5")
            if name not in map(identifier, self.settable()):  # a Python spelling is read again under its own
                raise self.wrong_setting(name)
        self._functions = set(self._names.calls)
        self.model.slips += self._slips(self.model.outputs.values())

    def query(self, text: str) -> ParsedExpression:
        """Read an expression. Beside the model's names it may use `t` and the arguments of outputs."""
        source = Source(text, EXPRESSION)
        return self._query(parse_expression(source), Scope(source))

    def comparison(self, text: str) -> tuple[list[ParsedExpression], list[str]]:
        """Read `a <= b` or a longer chain, and return its sides and the signs between them."""
        source = Source(text, EXPRESSION)
        chain = parse_expression(source, "comparison")
        assert isinstance(chain, ChainExpr)
        return [self._query(side, Scope(source)) for side in chain.operands], [sign.text for sign in chain.operators]

    def settable(self) -> list[str]:
        """Return the names that can be given a value."""
        declared = [d.name for d in self._names.definitions.values() if d.kind in ("dist", "argument")]
        arguments = [a.name for output in self.model.outputs.values() for a in output.arguments]
        return [
            *(symbol.name for symbol in self.model.parameters),
            *self.model.lists,
            *declared,
            *self._names.tables,
            *arguments,
            "s",
            "t",
        ]

    @property
    def defined_names(self) -> list[str]:
        """The full names of all parameters, laws, abbreviations and results."""
        return list(self._names.definitions)

    @property
    def tables_set(self) -> dict[str, TableData]:
        """What was read for each table that a setting gives."""
        return self._names.tables_set

    def is_table(self, name: str) -> bool:
        return name in self._names.tables

    def is_argument(self, name: str) -> bool:
        """Whether it is a block's argument, which becomes a parameter once it is set."""
        return name in self._names.definitions and self._names.definitions[name].kind == "argument"

    @property
    def branch_symbols(self) -> tuple[sp.Symbol, ...]:
        return self._names.states.symbols if self._names.states else ()

    def wrong_setting(self, name: str) -> FlowgraphError:
        """Return the fault of setting a name that cannot be set. That of a case is the model's, and has its place."""
        error, setting = self._why_not_settable(name), self._settings.get(name)
        if isinstance(setting, CaseSetting):
            return setting.scope.fault(setting.entry.name, error.message, error.hint)
        return error

    def _why_not_settable(self, name: str) -> UsageError:
        if definition := self._names.definitions.get(name):
            hint = "only a param or a dist can be"
            return UsageError(f"'{name}' is {definition.what}, so it cannot be set", hint=hint)
        if self._names.system and (name in self._names.system.variables or self._names.system.is_owner(name)):
            hint = "give its statement a parameter, as in 'resource crew = crews' or 'var stock = S', and set that"
            return UsageError(f"cannot set '{name}': it is not a parameter", hint=hint)
        if name in self._functions:
            hint = f"to multiply, write {name}*(...)"
            return UsageError(f"cannot set '{name}': in {name}(...) it is an unknown function", hint=hint)
        known = self.settable()
        hint = suggest(name, known) or f"it has {', '.join(list(dict.fromkeys(known))[:10])}"
        return UsageError(f"cannot set '{name}': the model has no such parameter", hint=hint)

    def _query(self, node: Expr, scope: Scope) -> ParsedExpression:
        builder, names = self._builder, self._names
        builder.newly_shaping = set()
        builder.also_known = frozenset(self.settable())
        names.steps = 0
        names.slips, names.symbol_mentions, names.calls = [], {}, {}  # a faulty expression may have left some
        with scope.at(node):
            name = builder.name(node, scope) if isinstance(node, RefExpr) else ""
            is_known = name in names.definitions or list_of(name) in (*builder.also_known, "pi", "inf")
            if name and not (is_known or name in names.of_state or len(steps_of(name)) > 1):
                raise builder.unknown(name, node, scope)  # a lone new name is a misspelt output
            expression = builder.build(node, scope)
        if name in self.model.outputs:  # it has been checked with the model
            return ParsedExpression(expression, frozenset(builder.newly_shaping), self.model.outputs[name].arguments)
        refuse_s_in_times(builder, expression, node, scope)
        refuse_state(expression, "a result", _ASK_A_MEASURE, node, scope)
        for known in self.model.parameters:
            names.symbol_mentions.pop(known.name, None)
        found = self._slips([Output("", (), expression, scope.place(node))])
        return ParsedExpression(expression, frozenset(builder.newly_shaping), slips=tuple(found))

    def _slips(self, results: Iterable[Output]) -> list[str]:
        """Return the likely slips in these results, and in the names that were met on the way."""
        names = self._names
        found = [*names.slips, *slips.in_symbols(names, names.symbol_mentions), *slips.in_calls(names, names.calls)]
        for result in results:
            if result.expression is not None and result.place:
                found += slips.in_measures(self.model, result.expression, result.place)
                found += slips.in_inverses(result.expression, result.place)
                found += slips.in_arguments(self.model, result, result.place)
        return list(dict.fromkeys(found))

    @abstractmethod
    def _read(self) -> None:
        """Fill in the model, and note its faults."""

    def _passes(self) -> Iterator[None]:
        """Yield for each pass over the branches and results, until no further parameter turns out to shape the model.

        A sum's bound may do so only after its symbol was used elsewhere.
        """
        while True:
            shaping = set(self.model.shaping)
            self._names.forget()
            yield
            if self._faults or shaping == self.model.shaping:
                return

    def _set_free_symbols(self, declared: Collection[str]) -> None:
        """Take the settings of names that no statement declares, since loops may need them."""
        for name, given in self._settings.items():
            if list_of(name) not in declared and len(steps_of(name)) == 1:
                value, scope = read_setting(name, given)
                if scope and isinstance(value, Expr) and not isinstance(value, ListExpr):
                    with suppress(ModelError):
                        value = Builder(Namespace(Declarations())).build(value, scope)
                if isinstance(value, sp.Expr) and value.is_number:
                    self._names.free[name] = value
                else:
                    self._not_numbers.append(name)

    def _read_results(self, groups: Groups) -> None:
        """Read the groups, the `let`s and the outputs, once the branches are known."""
        model, names = self.model, self._names
        in_branches = _branch_symbols(model) | ({s} if model.has_clocks else set())
        names.in_branches = set(names.calls)
        names.states = States(self._builder, model, groups, tuple(sorted(in_branches, key=str)))
        for name, group in groups.items():
            with self._faults.noting(*group):
                model.groups[name] = names.states.group(name)
        for definition in names.all_definitions():
            if definition.kind in ("let", "output") and not definition.is_imported:
                with self._faults.noting(definition.head, definition.scope):
                    self._read_result(definition)
        used = set(in_branches).union(*map(symbols_in, [*model.values.values(), *model.laws.values()]))
        for output in model.outputs.values():
            used |= symbols_in(output.expression) - set(output.arguments) if output.expression is not None else set()
        for name, value in names.free.items():
            symbol = sp.Symbol(name)
            if symbol != s and (symbol in used or symbol in model.shaping):
                model.parameters.setdefault(symbol, "")
            if value is not None:
                model.values[symbol] = value

    def _read_result(self, definition: Definition) -> None:
        """Check a `let`, or add an output."""
        builder, arguments = self._builder, tuple(map(sp.Symbol, definition.formals))
        body = definition.body if definition.kind == "let" and not arguments else None
        if isinstance(body, Expr) and text_of(builder, body, definition.scope) is not None:
            return
        try:
            expression = self._value_of(definition)
        except NeedsNumber as error:
            if set(error.names).isdisjoint(definition.formals):
                raise
            expression = None
        if definition.kind == "output":
            if expression is not None and self._names.system:
                refuse_state(expression, "an output", _ASK_A_MEASURE, definition.head, definition.scope)
            if expression is not None and s not in arguments:
                refuse_s_in_times(builder, expression, definition.head, definition.scope)
            self.model.outputs[definition.name] = Output(definition.name, arguments, expression, definition.place)

    def _value_of(self, definition: Definition) -> sp.Expr:
        """Return the value of an output or a `let`. A `let` may be meant for rewards, and so name states."""
        try:
            return self._builder.value_of(definition)
        except ModelError:
            if definition.kind != "let":
                raise
            return self._builder.value_of(definition, reads_state=True)


def _branch_symbols(model: Declarations) -> set[sp.Symbol]:
    parts: set[sp.Expr | Law | None] = set()
    for branch in model.arrows:
        parts.update(factor for _, factor in branch.keep)
        parts |= {branch.gain, branch.rate, branch.probability, branch.speed, model.laws.get(branch.clock or "")}
    if any(s in symbols_in(value) for value in model.values.values()):
        parts |= {model.in_terms_of_s(branch.gain) for branch in model.branches if branch.gain is not None}
    symbols = set().union(*(symbols_in(part) for part in parts if part is not None))
    return {symbol for symbol in symbols if not isinstance(symbol, StateSymbol)}
