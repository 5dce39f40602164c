"""A model text with its settings, and the numbers and formulas that follow from it."""

import gc
import keyword
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property, lru_cache, partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import sympy as sp

from flowgraph.errors import FlowgraphError, LimitError, ModelError, SolveError, UsageError, suggest
from flowgraph.expressions import Coefficient, Limit, Measure, Node, contains, substitute, symbols_in, walk
from flowgraph.expressions.guarded import MAX_WRITTEN_SIZE, refuse_unwritable, written_size
from flowgraph.expressions.names import identifier, list_of
from flowgraph.graph import Formula
from flowgraph.language import Declarations, ParsedExpression, Source
from flowgraph.language.cases import CaseSetting, cases_in, settings_of_case
from flowgraph.language.names import normal_name, state_text
from flowgraph.language.networks import Network, NetworkReader
from flowgraph.language.settings import Setting, exact
from flowgraph.language.text_reader import TextReader
from flowgraph.numeric.arithmetic.approx import EPS
from flowgraph.results import Plan, PlanStep, Result

if TYPE_CHECKING:
    from flowgraph.codegen.evaluation import Evaluator
    from flowgraph.codegen.shortcuts import Shortcut
    from flowgraph.formulas.assumptions import Notes
    from flowgraph.formulas.resolution import Printed


_ARITHMETIC = "arithmetic to 32 digits"
_MANY_SYMBOLS = 50  # a model with more, and no values, is taken to be symbolic without generating its code
_FLOAT_DIGITS = 20  # a few more than a float holds
_MOST_WORKING_DIGITS = 2000  # an exact number whose terms cancel by more is taken to be 0


@contextmanager
def _no_collection() -> Iterator[None]:
    """A large model is millions of lasting objects, and looking for garbage among them takes half the time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class Request(NamedTuple):
    """An expression, the solver whose graph fits it, and values for symbols and abstract functions."""

    solver: "Solver"
    text: str
    query: ParsedExpression
    values: dict[sp.Symbol | str, Setting]


class Solver:
    """`settings` are as for `--set`, and `method` as for `--method`."""

    def __init__(
        self,
        source: Source | Network,
        settings: Mapping[str, Setting] | None = None,
        *,
        general: bool = False,
        method: str | None = None,
    ) -> None:
        self.source, self.general, self.method = source, general, method
        self.settings = {normal_name(name): value for name, value in (settings or {}).items()}
        with _no_collection():
            self.reader = (
                NetworkReader(source, self.settings)
                if isinstance(source, Network)
                else TextReader(source, self.settings, general)
            )
        self.model = self.reader.model
        # Later readings and other processes take the tables' contents. A case's file goes with the source.
        self.settings |= {
            name: data
            for name, data in self.reader.tables_set.items()
            if not isinstance(self.settings[name], CaseSetting)
        }
        self.shortcut = lru_cache(maxsize=256)(self._shortcut)
        self.query = lru_cache(maxsize=256)(self.reader.query)

    @classmethod
    def checked(
        cls, source: Source, settings: Mapping[str, Setting], texts: Collection[str] = (), *, general: bool = False
    ) -> "Solver":
        """Read a model, with settings that it or one of the expressions must have a use for."""
        # `lambda_` must be known as `lambda` before the model is read, since a loop may need its value.
        solver = cls(source, {_unescaped(name): value for name, value in settings.items()}, general=general)
        if respelled := {name: solver.spelled(name) for name in solver.settings if solver.spelled(name) != name}:
            solver = cls(
                source,
                {respelled.get(n, n): value for n, value in solver.settings.items()},
                general=general,
            )
        solver.check_settings(texts)
        return solver

    def setting(self, settings: Mapping[str, Setting], texts: Collection[str] = ()) -> "Solver":
        """Return a solver with these further settings, once they are checked."""
        solver = self.changed({self.spelled(name): value for name, value in settings.items()}, general=self.general)
        solver.check_settings(texts)
        return solver

    @cached_property
    def cases(self) -> list[str]:
        """The names of the design options, the model as it is written among them."""
        return list(cases_in(self.source)) if isinstance(self.source, Source) else []

    @property
    def case(self) -> str | None:
        """The case whose settings are in force."""
        return next((value.case for value in self.settings.values() if isinstance(value, CaseSetting)), None)

    def in_case(self, name: str) -> "Solver":
        """Return a solver with the settings of a case in place of any other's. Those from outside the file stay."""
        own = settings_of_case(self.source if isinstance(self.source, Source) else Source("", ""), name)
        given = {name: value for name, value in self.settings.items() if not isinstance(value, CaseSetting)}
        if not own and self.case is None:
            return self
        solver = Solver(self.source, {**own, **given}, general=self.general, method=self.method)
        if own:
            solver.check_settings(names=own)
        return solver

    @cached_property
    def set_values(self) -> dict[sp.Symbol, sp.Expr]:
        """The values that come from the settings."""
        return {
            x: value
            for x, value in self.model.values.items()
            if not self.settings.keys().isdisjoint((x.name, list_of(x.name)))
        }

    def plain_outputs(self) -> list[str]:
        """Return the outputs that stand without numbers for their arguments."""
        names = [name for name, output in self.model.outputs.items() if output.expression is not None]
        if not (names or self.model.states or self.model.system):
            raise ModelError(
                f"{self.model.file} has no arrow and no output", hint="a model starts with a line such as: a -> b : K"
            )
        if self.model.outputs and not names:
            heading = next(iter(self.model.outputs.values())).heading
            raise UsageError(f"{heading} uses its argument as an index", hint="give it a number on the command line")
        if not names and self.model.system:
            example = f"average({next(self.model.system.state_symbols(), 1)})"
            hint = f"add one, or give an expression such as '{example}'"
            raise UsageError(f"{self.model.file} has no output", hint=hint)
        if not names:
            states = [state_text(state) for state in self.model.states]
            example = f"prob({states[-1]})" if self.model.has_clocks else f"gain({states[0]}, {states[-1]})"
            raise UsageError(
                f"{self.model.file} has no output", hint=f"add one, or give an expression such as '{example}'"
            )
        return names

    def __reduce__(self) -> tuple[Callable[..., "Solver"], tuple[Source | Network, dict[str, Setting]]]:
        return partial(Solver, general=self.general, method=self.method), (self.source, self.settings)

    def changed(self, settings: Mapping[str, Setting], *, general: bool = False) -> "Solver":
        if not settings and general == self.general:
            return self
        return Solver(self.source, {**self.settings, **settings}, general=general, method=self.method)

    def of_model(self, model: Declarations) -> "Solver":
        """Return a solver that evaluates this one's expressions in a model with other arrows."""
        solver = object.__new__(Solver)
        solver.__dict__ |= {name: value for name, value in self.__dict__.items() if name != "evaluator"}
        solver.model, solver.shortcut = model, lru_cache(maxsize=256)(solver._shortcut)
        return solver

    def with_parameters(self, values: Mapping[str, Setting]) -> "Solver":
        """Return a solver in which the arguments of blocks among these names are parameters, at their first values."""
        arguments = {name: np.array(value).flat[0] for name, value in values.items() if self.reader.is_argument(name)}
        return self.changed(arguments, general=self.general)

    def using(self, method: str | None) -> "Solver":
        """Return a solver that uses this method's engines alone, or with None the first engine that fits."""
        if method == self.method:
            return self
        from flowgraph.numeric.engines.registry import ENGINES

        if method not in (None, *(methods := list(dict.fromkeys(engine.method for engine in ENGINES)))):
            hint = suggest(str(method), methods) or f"there are {', '.join(methods)}"
            raise UsageError(f"unknown method '{method}'", hint=hint)
        if not self.model.has_clocks:
            raise SolveError(
                f"the method {method} does not fit, since it takes clocks and this model has gains",
                hint="a model with gains has one method, the Markov renewal equations, so name none",
            )
        return Solver(self.source, self.settings, general=self.general, method=method)

    @cached_property
    def evaluator(self) -> "Evaluator":
        from flowgraph.codegen.evaluation import Evaluator

        return Evaluator(self.model, self.method)

    def _shortcut(self, expr: sp.Expr) -> "Shortcut | None":
        """Return the formula from which compiled functions and studies evaluate it, unless a method was chosen."""
        from flowgraph.codegen.shortcuts import shortcut_of

        return None if self.method else shortcut_of(expr, self.evaluator)

    @cached_property
    def _known(self) -> dict[str, str]:
        """The names that can be set, also under their Python spellings."""
        names = self.reader.settable()
        return {identifier(name): name for name in names} | dict(zip(names, names))

    def spelled(self, name: str) -> str:
        """Return the model's name for `λ`, `lambda_` or `g_1_2`."""
        return self._known.get(normal_name(name), normal_name(name))

    def check_settings(self, texts: Collection[str] = (), names: Collection[str] | None = None) -> None:
        """Refuse a setting that neither the model nor one of these expressions has a use for."""
        for name in (self.settings.keys() & (names or self.settings)) - self._known.keys():
            if not any(sp.Symbol(name) in (*symbols_in(q.expression), *q.shaping) for q in map(self.query, texts)):
                raise self.reader.wrong_setting(name)

    def slips_in(self, texts: Collection[str]) -> list[str]:
        """Return the warnings of likely slips in these expressions. A fault is left to whatever works them out."""
        found: list[str] = []
        for text in (text for text in texts if isinstance(text, str)):
            with suppress(FlowgraphError):
                found += self.query(text).slips
        return list(dict.fromkeys(found))

    def request(self, text: str, values: Mapping[str, Setting] | None = None) -> Request:
        """Sort the values into those that make another graph, and those that are only numbers in this one."""
        if not isinstance(text, str):
            raise UsageError(f"an expression is text, such as 'T0', not {text!r}")
        named = {self.spelled(name): value for name, value in (values or {}).items()}
        functions = {name: value for name, value in named.items() if callable(value) and not hasattr(value, "dist")}
        functions = {name: value for name, value in functions.items() if not isinstance(value, sp.Expr)}
        named = {name: value for name, value in named.items() if name not in functions}
        numbers = {
            name: number for name, value in named.items() if (number := self._as_number(name, value)) is not None
        }
        try:
            np.broadcast_shapes(*(number.shape for number in numbers.values() if isinstance(number, np.ndarray)))
        except ValueError:
            raise UsageError("the arrays among the values do not broadcast together") from None
        solver = self.changed(
            {name: value for name, value in named.items() if name not in numbers}, general=self.general
        ).with_parameters(numbers)
        try:
            shaping = solver.query(text).shaping | solver.model.shaping
        except FlowgraphError:  # a name in it may need one of the values, as in x[n]
            shaping = frozenset(sp.Symbol(name) for name, number in numbers.items() if isinstance(number, sp.Expr))
        # A default that is a formula may have been spelt out, so only a new reading can replace it.
        derived = {
            x
            for x, value in self.model.values.items()
            if not value.is_number and isinstance(numbers.get(x.name), sp.Expr)
        }
        solver = solver.changed(
            {name: named[name] for name in numbers if sp.Symbol(name) in shaping | derived}, general=self.general
        )
        query = solver.query(text)
        for name in numbers.keys() - solver._known.keys():
            if sp.Symbol(name) not in symbols_in(query.expression) | query.shaping:
                raise solver.reader.wrong_setting(name)
        if solver is not self:
            solver.check_settings([text], named)
        return Request(solver, text, query, {sp.Symbol(name): number for name, number in numbers.items()} | functions)

    def _as_number(self, name: str, value: Setting) -> sp.Expr | np.ndarray | None:
        if name in self.model.laws or name in self.model.lists or self.reader.is_table(name):
            return None
        if isinstance(value, str) or hasattr(value, "dist"):
            return None
        if (number := exact(value)) is not None:
            return number if number.is_number else None
        array = np.asarray(value)
        if array.dtype.kind not in "iufc" or not array.ndim:
            raise UsageError(f"'{name}' cannot be set to {value!r}", hint="give a number or an array of numbers")
        return array

    def state_questions(self, time: str | None = None) -> dict[str, str]:
        """Return for each state the expression of its probability, in the long run or at a time."""
        from flowgraph.table import state_conditions

        return {name: f"prob({text}{f', {time}' * bool(time)})" for name, text in state_conditions(self.model).items()}

    def has_number(self, text: str) -> bool:
        """Whether every name that the expression needs has a value."""
        expr = self.query(text).expression
        if not self.model.values and len(self.model.parameters) > _MANY_SYMBOLS:
            return False
        with self.blaming(text):
            return not self.evaluator.lowered(expr).missing({})

    def without_values(self, text: str) -> list[str]:
        """Return the model's parameters that the expression needs, and that have no value."""
        with self.blaming(text):
            missing = self.evaluator.lowered(self.query(text).expression).missing({})
        return [x.name for x in self.model.parameters if x.name in missing and x not in self.query(text).arguments]

    @contextmanager
    def blaming(self, text: str) -> Iterator[None]:
        """Give a fault that has no place that of the output, if the text names one."""
        try:
            yield
        except FlowgraphError as error:
            output = self.model.outputs.get(normal_name(text.partition("(")[0]))
            error.place = error.place or (output.place if output else None)
            raise
        except RecursionError:
            raise LimitError(f"{text} nests too deeply to be worked out") from None

    def result(self, text: str, values: Mapping[str, Setting] | None = None) -> Result:
        solver, _, query, numbers = self.request(text, values)
        with solver.blaming(text), solver._advising(text):
            return solver.evaluate(query.expression, numbers, text)

    def plan(self, text: str, values: Mapping[str, Setting] | None = None) -> Plan:
        """Return how `result` would find the number, or raise its refusal. Nothing is solved."""
        from flowgraph.codegen.rehearsal import steps_for

        solver, _, query, numbers = self.request(text, values)
        with solver.blaming(text), solver._advising(text):
            lowered = solver.evaluator.lowered(query.expression)
            if missing := lowered.missing(numbers):
                return Plan({text: (PlanStep("a formula", f"there is no value for {', '.join(missing)}"),)})
            parts = steps_for(solver.evaluator, lowered.expression, numbers)
        return Plan(parts or {text: (PlanStep(_ARITHMETIC, "it is algebra"),)})

    def refuse_early(self, text: str, expr: sp.Expr, point: Mapping[str, complex]) -> None:
        """Raise the refusal that a sample of a large system shows at these values, as `result` would."""
        if self.model.system is None:
            return
        from flowgraph.codegen.rehearsal import refuse_early

        values: dict[sp.Symbol | str, Setting] = {sp.Symbol(name): exact(x) for name, x in point.items()}
        with self.blaming(text), self._advising(text):
            refuse_early(self.evaluator, self.evaluator.lowered(expr).expression, values)

    @contextmanager
    def _advising(self, text: str) -> Iterator[None]:
        """Give the refusal of a system that is too large for the engines a command that works."""
        try:
            yield
        except LimitError as error:
            if self.model.system and "simulate" in f"{error.message} {error.hint}":
                from flowgraph.refusal import add_advice

                add_advice(error, self.evaluator, self.settings, text, self.query(text).expression)
            raise

    def evaluate(self, expr: sp.Expr, values: Mapping[sp.Symbol | str, Setting], name: str = "the result") -> Result:
        """Return the number. Where floats fail on pure algebra, exact arithmetic takes over."""
        from flowgraph.numeric.status import NOT_TRULY_INFINITE, allowed_error, keeping_route

        with _no_collection():
            lowered = self.evaluator.lowered(expr)
            steps = self._first_steps(lowered.expression, values)
            _ = lowered.function  # its code is written now
        with keeping_route() as route:
            number, methods = lowered(values)
        shape = np.broadcast_shapes(
            number.shape, *(value.shape for value in values.values() if isinstance(value, np.ndarray))
        )
        value, error, low = (np.array(part) for part in number.expanded(shape).parts())
        error = np.where(np.isinf(value) & (error != 0), np.nan, error + abs(low)) + np.zeros(shape)
        error, is_poor = np.array(error), np.array(~(error <= allowed_error(value, methods)) | np.isnan(value))
        names = [method.name for method in methods] or [_ARITHMETIC]
        suspects = [] if lowered.externals else list(map(tuple, np.argwhere(is_poor | np.isinf(value))))
        if suspects and all(_is_algebra(node, self.model.has_clocks) for node in walk(lowered.expression)):
            for index in suspects:
                point = {
                    x: exact(np.broadcast_to(v, shape)[index]) if isinstance(v, np.ndarray) else v
                    for x, v in values.items()
                }
                if (found := self._exactly(expr, point, name)) is not None:
                    value = value.astype(complex) if found.imag else value
                    value[index], is_poor[index] = found if found.imag else found.real, False
                    error[index], names = EPS * abs(found) if np.isfinite(found) else 0.0, ["exact arithmetic"]
        if np.any(np.isnan(value)) or not np.all(np.isfinite(error)):
            is_too_large = np.any(np.isinf(value) & (error != 0))
            hint = NOT_TRULY_INFINITE if is_too_large else "it may divide by zero, or diverge, or its parts underflow"
            raise SolveError(f"{name} has no value that can be trusted here", hint=hint)
        method = "; ".join(dict.fromkeys(names))
        taken = tuple(dict.fromkeys([*steps, *(PlanStep(*step) for step in route)]))
        value, error = (value, error) if shape else (value.item(), error.item())
        return Result(value, error, method, not is_poor.any(), taken)

    def _first_steps(self, expr: sp.Expr, values: Mapping[sp.Symbol | str, Setting]) -> list[PlanStep]:
        """Return the steps that take a system apart, once it is sure that no sample of it is refused."""
        if self.model.system is None:
            return []
        from flowgraph.codegen.rehearsal import refuse_early, separation_steps

        refuse_early(self.evaluator, expr, values)
        return separation_steps(self.model, expr)

    def _exactly(self, expr: sp.Expr, values: Mapping[sp.Symbol, sp.Expr], name: str) -> complex | None:
        from flowgraph.formulas.resolution import Formulas

        if any(written_size(part) > MAX_WRITTEN_SIZE for part in self._written_parts(expr)):
            return None
        number = Formulas(self.model).of(self.valued(expr, values)).inline()
        if contains(number, Node):
            return None
        if number.is_infinite:
            return complex(float(number))
        try:
            rounded = number.evalf(_FLOAT_DIGITS, strict=True, maxn=_MOST_WORKING_DIGITS)
        except sp.PrecisionExhausted:
            rounded = sp.S.Zero
        if not np.isfinite(complex(rounded)):
            raise SolveError(f"{name} has no value that a float can hold", hint="--symbolic gives the exact formula")
        return complex(rounded)

    def _written_parts(self, expr: sp.Expr) -> set[sp.Expr]:
        """Return the expressions from which this one's formula is made."""
        branches = self.model.branches if contains(expr, Measure) else ()
        return {expr, *(term for branch in branches for term in (branch.gain, branch.rate) if term is not None)}

    def valued(self, expr: sp.Expr, values: Mapping[sp.Symbol | str, Setting]) -> sp.Expr:
        """Put in these values, and the model's for the other parameters."""
        return substitute(self.model.valued(expr, keep=frozenset(values)), values)

    def formula(
        self,
        expr: sp.Expr,
        form: str = "auto",
        avoid: Collection[str] = (),
        *,
        earlier: Collection[tuple[sp.Expr, sp.Expr]] = (),
        numbered: Mapping[str, str] | None = None,
        printed: Sequence["Printed"] = (),
        notes: "Notes | None" = None,
        by_states: bool = False,
        values: Mapping[sp.Symbol | str, Setting] | None = None,
    ) -> tuple[Formula, list[str]]:
        """Return the formula that holds at the model's values, or at these, and notes on it.

        These also join any `notes` that are given. For the other arguments, see `Formulas`.
        """
        from flowgraph.formulas.resolution import Formulas

        for part in self._written_parts(expr):
            refuse_unwritable(part)
        valued = partial(self.valued, values=values) if values else None
        formulas = Formulas(
            self.model,
            form,
            avoid,
            earlier=earlier,
            numbered=numbered,
            printed=printed,
            by_states=by_states,
            valued=valued,
        )
        formula = formulas.of(expr)
        if notes:
            notes.include(formulas.notes)
        return formula, formulas.notes.lines()


def _is_algebra(node: sp.Basic, has_clocks: bool) -> bool:
    from flowgraph.formulas.gains import is_gain

    return (
        not isinstance(node, Node)
        or isinstance(node, (Limit, Coefficient))
        or (is_gain(node) and not (has_clocks and isinstance(node, Measure)))
    )


def _unescaped(name: str) -> str:
    return name[:-1] if name.endswith("_") and keyword.iskeyword(name[:-1]) else name
