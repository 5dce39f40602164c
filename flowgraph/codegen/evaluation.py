"""Running an expression's generated code, here and now."""

from collections.abc import Callable, Container, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from typing import TYPE_CHECKING, Generic, TypeAlias, TypeVar, cast

import numpy as np
import sympy as sp

from flowgraph.codegen.arithmetic import TWO_WORD_DIGITS
from flowgraph.codegen.definitions import ModelProgram
from flowgraph.codegen.program import ProcessCode
from flowgraph.errors import SolveError, SolveLimitError
from flowgraph.expressions import Law
from flowgraph.language import Declarations
from flowgraph.numeric.arithmetic.approx import Approx, Operand, lift, ratio
from flowgraph.numeric.engines.engine import Process
from flowgraph.numeric.engines.questions import Subject
from flowgraph.numeric.laws.law import Distribution
from flowgraph.numeric.status import Method, NumericError, OverLimit, computing, real_if_close

if TYPE_CHECKING:
    from flowgraph.systems.separation import PlanTerm

# By symbol, a number or an array; by name, an abstract function or a general law
Values: TypeAlias = Mapping[sp.Symbol | str, sp.Expr | Operand | Callable[..., Operand]]
Made = TypeVar("Made")


def as_approx(number: sp.Expr) -> Approx:
    """Return a SymPy number to two words."""
    if number.is_infinite:
        return lift(float(number) if number.is_extended_real else np.nan)
    real, imaginary = (
        sp.Rational(part) for part in (number if number.is_Rational else number.evalf(TWO_WORD_DIGITS)).as_real_imag()
    )
    result = ratio(real.p, real.q)
    return result + ratio(imaginary.p, imaginary.q) * 1j if imaginary else result


class Evaluator:
    """One program for a model, so that all the expressions that it runs share the model's process."""

    def __init__(self, model: Declarations, method: str | None = None) -> None:
        self.model, self.method = model, method
        self._program = ModelProgram(model, method=method)
        self._namespace: dict[str, object] = {}
        self._lowered: dict[sp.Expr, Lowered] = {}

    def lowered(self, expr: sp.Expr) -> "Lowered":
        if expr not in self._lowered:
            self._lowered[expr] = Lowered(self, self._program, self._program.prepared(expr))
        return self._lowered[expr]

    def number(self, expr: sp.Expr, values: Values | None = None) -> Approx:
        """Return the number at the model's values and these."""
        return self.lowered(expr)(values or {})[0]

    def distribution(self, law: Law, values: Values | None = None) -> Distribution:
        function: Generated[Distribution] = self._function(self._program.prepared(law))
        return function(values or {})[0]

    def validate_law(self, law: Law) -> None:
        """Raise the fault in a law's parameters, if they all have values."""
        function: Generated[Distribution] = self._function(self._program.prepared(law))
        if not function.missing({}):
            function({})

    def validate_process(self) -> None:
        """Raise a fault if the model is no stochastic process, provided that its parameters all have values."""
        build = self._builder(self._program.process())
        if not build.missing({}):
            process = build({})[0]
            with self.computing():
                process.validate()

    def process(self, term: "PlanTerm", values: Values) -> tuple[Process, Subject]:
        """Return the process that answers one term of a measure at these values, and the subject to put to it."""
        code, subject = self._program.term_process(term)
        return self._builder(code)(values)[0], subject

    def _builder(self, code: ProcessCode) -> "Generated[Process]":
        return Generated(self, code.externals, code.symbols, lambda: code.name)

    def _function(self, prepared: sp.Basic) -> "Generated[Made]":
        return Generated(self, *self._program.needs(prepared), lambda: self._program.function("value", prepared))

    def defined(self, name: str) -> object:
        """Return one of the program's functions."""
        self._program.run(self._namespace)
        return self._namespace[name]

    @contextmanager
    def computing(self) -> Iterator[list[Method]]:
        """Collect the methods used, and give a fault the place of its state or its law."""
        with computing() as methods:
            try:
                yield methods
            except NumericError as error:
                branch = next((branch for branch in self.model.branches if branch.source == error.state), None)
                raise (SolveLimitError if isinstance(error, OverLimit) else SolveError)(
                    str(error), branch.place if branch else self.model.places.get(error.law or "")
                ) from None


class Generated(Generic[Made]):
    """A function of `externals` (abstract functions and general laws) and `symbols`. `write` defines and names it."""

    def __init__(
        self, evaluator: Evaluator, externals: list[str], symbols: list[sp.Symbol], write: Callable[[], str]
    ) -> None:
        self._evaluator, self.externals, self.symbols, self._write = evaluator, externals, symbols, write

    @cached_property
    def function(self) -> Callable[..., Made]:
        return cast(Callable[..., Made], self._evaluator.defined(self._write()))

    def missing(self, values: Container[sp.Symbol | str]) -> list[str]:
        """Return the names that have no value, in the model or among these."""
        defaults = self._evaluator.model.values
        names = [name for name in self.externals if name not in values]
        for symbol in (symbol for symbol in self.symbols if symbol not in values):
            if symbol not in defaults:
                names.append(symbol.name)
            elif not defaults[symbol].is_number:
                names += self._evaluator.lowered(defaults[symbol]).missing(values)
        return list(dict.fromkeys(names))

    def __call__(self, values: Values) -> tuple[Made, list[Method]]:
        """Return the result and the methods used."""
        self._require(values)
        function = self.function
        with self._evaluator.computing() as methods:
            numbers = [self._value(symbol, values) for symbol in self.symbols]
            return function(*(values[name] for name in self.externals), *numbers), methods

    def arguments(self, values: Values) -> list[Approx]:
        """Return the number for each symbol."""
        self._require(values)
        with self._evaluator.computing():
            return [self._value(symbol, values) for symbol in self.symbols]

    def _require(self, values: Values) -> None:
        if missing := self.missing(values):
            names = ", ".join(missing[:8]) + (", ..." if len(missing) > 8 else "")
            example = "exponential(rate=1)" if missing[0] in self._evaluator.model.laws else "1"
            hint = f"give it one, as in --set '{missing[0]}={example}'"
            if missing[0] in self.externals and example == "1":
                hint = f"define {missing[0]} with let, or pass a Python function"
            raise SolveError(f"no value for {names}", hint=hint)

    def _value(self, symbol: sp.Symbol, values: Values) -> Approx:
        value = values[symbol] if symbol in values else self._evaluator.model.values[symbol]
        if not isinstance(value, sp.Expr):
            return lift(cast(Operand, value))
        return as_approx(value) if value.is_number else self._evaluator.number(value, values)


class Lowered(Generated[Operand]):
    """A prepared expression, ready to give numbers."""

    def __init__(self, evaluator: Evaluator, program: ModelProgram, expression: sp.Expr) -> None:
        super().__init__(evaluator, *program.needs(expression), lambda: program.function("value", expression))
        self.expression = expression

    def __call__(self, values: Values) -> tuple[Approx, list[Method]]:
        result, methods = super().__call__(values)
        return real_if_close(lift(result)), methods
