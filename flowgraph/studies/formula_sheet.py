"""The formulas of one `solve` command, or of one file from the editor. They share their definitions and their notes."""

import sympy as sp

from flowgraph.display.answers import Answer
from flowgraph.display.fitting import Fitter
from flowgraph.expressions import Measure, Node, contains, substitute
from flowgraph.formulas.assumptions import Notes
from flowgraph.formulas.gains import is_gain
from flowgraph.formulas.lines import LINE, Definition, is_too_wide
from flowgraph.formulas.resolution import Printed
from flowgraph.solver import Solver

_LONG = 2 * LINE  # characters; a longer formula is hard to read in one piece


class FormulaSheet:
    """With `symbolic`, parameters stay symbols.

    If it `is_typeset`, the default form of a clock model has definitions. The form "compact" is the default of text.
    """

    def __init__(self, solver: Solver, form: str, *, symbolic: bool, is_typeset: bool) -> None:
        self._solver, self._form, self._symbolic = solver, "auto" if form == "compact" else form, symbolic
        self._by_states = is_typeset and form != "compact"
        self._definitions: dict[sp.Expr, sp.Expr] = {}
        self._numbered: dict[str, str] = {}
        self._printed: list[Printed] = []
        self._notes = Notes()

    def fill(self, answer: Answer) -> None:
        """Give an answer its formula, in the names of those before it."""
        answer.earlier, answer.numbered = self._earlier(), dict(self._numbered)
        with self._solver.blaming(answer.text):
            expression = self._expression(answer)
            answer.formula, _ = self._solver.formula(
                expression,
                self._form,
                earlier=answer.earlier,
                numbered=self._numbered,
                printed=self._printed,
                notes=self._notes,
                by_states=self._by_states,
            )
        self._definitions.update(answer.formula.definitions)
        self._numbered |= answer.formula.numbered_states
        head = self._head(answer) if self._form == "shared" or self._by_states else None
        if head is not None and contains(expression, Node) and not answer.formula.expression.is_Atom:
            self._printed.append(Printed(head, expression, answer.formula))
            self._definitions[head] = answer.formula.expression

    def notes(self) -> list[str]:
        return self._notes.lines()

    def is_better_shared(self, answer: Answer, text: str) -> bool:
        """Whether an answer, which is printed as this text, is long and has a shared form with short lines."""
        formula = answer.formula
        if not formula or self._form != "auto" or formula.definitions or len(text) <= _LONG:
            return False
        expression = self._expression(answer)
        if contains(expression, Measure) and (is_gain(expression) or not contains(formula.expression, Measure)):
            return True
        return is_too_wide(formula.expression, _LONG)

    def _earlier(self) -> list[Definition]:
        return list(self._definitions.items())

    def _expression(self, answer: Answer) -> sp.Expr:
        written = self._solver.query(answer.text).expression
        return substitute(written, self._solver.set_values) if self._symbolic else self._solver.model.valued(written)

    def _head(self, answer: Answer) -> sp.Expr | None:
        """Return the name by which the model's language knows an answer, if it is an output."""
        output = self._solver.model.outputs.get(answer.text)
        if output is None or len(output.arguments) != len(answer.arguments):
            return None
        return sp.Function(output.name)(*output.arguments) if output.arguments else sp.Symbol(output.name)


def latex_of_outputs(solver: Solver) -> str:
    """Return what `solve --symbolic --format latex` prints."""
    sheet, texts = FormulaSheet(solver, "auto", symbolic=True, is_typeset=True), solver.plain_outputs()
    put_in = {*solver.set_values, *solver.model.shaping}
    answers = [Answer(text, [x.name for x in solver.query(text).arguments if x not in put_in]) for text in texts]
    for answer in answers:
        sheet.fill(answer)
    fitter = Fitter([answer.formula for answer in answers if answer.formula], [*solver.reader.settable(), *texts])
    return "".join(f"{answer.as_latex(fitter)}\n" for answer in answers)
