"""Evaluating an expression from its formula, here and now. The caller takes what is left in doubt to the engines."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import cast

import numpy as np
import sympy as sp

from flowgraph.codegen.closed import ClosedForm, closed_form
from flowgraph.codegen.definitions import ModelProgram
from flowgraph.codegen.direct import formula_code, is_direct
from flowgraph.codegen.evaluation import Evaluator, Lowered, Values
from flowgraph.codegen.validity import Validity
from flowgraph.errors import FlowgraphError
from flowgraph.expressions import Node, contains, depends, symbols_in
from flowgraph.numeric.direct.evaluation import bounded
from flowgraph.numeric.direct.rounded import Rounded
from flowgraph.numeric.status import allowed_error


class Shortcut:
    """The closed form of an expression, which `engine` evaluates in the usual way. Both take the same symbols."""

    def __init__(self, form: ClosedForm, validity: Validity, engine: Lowered, evaluator: Evaluator) -> None:
        self.form, self.validity, self.engine, self.evaluator = form, validity, engine, evaluator

    @cached_property
    def formula(self) -> Callable[..., Rounded]:
        symbols = self.engine.symbols or [sp.Symbol("unused")]
        program, namespace = ModelProgram(self.evaluator.model, [x.name for x in symbols]), dict[str, object]()
        name = program.private_name("formula")
        program.parts.append(formula_code(program, name, self.form, {x: program.name(x.name) for x in symbols}))
        program.run(namespace)
        return cast(Callable[..., Rounded], namespace[name])

    def __call__(self, values: Values) -> tuple[np.ndarray, np.ndarray]:
        """Return the values, with NaN for those in doubt, and their errors."""
        return self.at(self.arguments(values))

    def arguments(self, values: Values) -> list[Rounded]:
        return [Rounded(number.value, number.error) for number in self.engine.arguments(values)] or [Rounded(1)]

    def at(self, arguments: Sequence[Rounded]) -> tuple[np.ndarray, np.ndarray]:
        with np.errstate(all="ignore"):
            return bounded(self.formula, arguments)

    def derivative(self, x: sp.Symbol) -> "Shortcut | None":
        """Return the derivative's shortcut. There is none if x is tied by an equation, such as p + q = 1."""
        if any(contains(positive, sp.Abs) and depends(positive, x) for positive in self.form.positives):
            return None
        form = self.form.derivative(x)
        return Shortcut(form, self.validity, self.engine, self.evaluator) if is_direct(form.value) else None

    def trial_values(self) -> dict[sp.Symbol | str, sp.Expr]:
        """Return values for the symbols that the model gives none: unrelated numbers between 0 and 1."""
        return {sp.Symbol(name): sp.Rational(5, 7 + 4 * k) for k, name in enumerate(self.engine.missing({}))}

    def agrees(self, values: Values, found: np.ndarray) -> bool:
        """Whether the engines give this value too. They may raise a fault instead."""
        number, methods = self.engine(values)
        if np.isinf(found) or np.isinf(number.value):
            return bool(found == number.value)
        return bool(abs(found - number.value) <= number.error + allowed_error(number.value, methods))


def shortcut_of(expr: sp.Expr, evaluator: Evaluator) -> Shortcut | None:
    """Return the shortcut for an expression that is more than algebra, if it has one."""
    engine = evaluator.lowered(expr)
    if engine.externals or not contains(engine.expression, Node):
        return None
    return shortcut_from(closed_form(engine.expression, evaluator.model), expr, evaluator)


def shortcut_from(closed: tuple[ClosedForm, Validity] | None, expr: sp.Expr, evaluator: Evaluator) -> Shortcut | None:
    if closed is None:
        return None
    engine = evaluator.lowered(expr)
    whole = sp.Tuple(closed[0].value, *closed[0].positives)
    if not all(map(is_direct, whole)) or not symbols_in(whole) <= set(engine.symbols):
        return None
    shortcut = Shortcut(*closed, engine, evaluator)
    # The engines know faults that no range shows, such as a cycle that takes no time. So they see one point.
    try:
        found, _ = shortcut(values := shortcut.trial_values())
        return shortcut if np.isnan(found) or shortcut.agrees(values, found) else None
    except FlowgraphError:
        return None
