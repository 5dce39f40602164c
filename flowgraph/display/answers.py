"""One answer of `solve`, as text, LaTeX or JSON."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from math import inf
from typing import Protocol, cast

import sympy as sp

from flowgraph.display.fitting import Fitter
from flowgraph.display.widths import extent, lines_of
from flowgraph.expressions import depends, s
from flowgraph.expressions.latex import latex_name, latex_words, to_latex
from flowgraph.expressions.names import canonical
from flowgraph.expressions.printing import to_text
from flowgraph.formulas.assumptions import worth_stating
from flowgraph.formulas.lines import Definition
from flowgraph.graph import Formula
from flowgraph.results import Json, Result

_NAME = re.compile(r"[^\W\d]\w*(\[[\d, ]+\])?")
_LONGEST_BROKEN = 20_000  # characters of LaTeX, which fill a page; TeX cannot go on to the next within an equation


class Extra(Protocol):
    """Something shown with a number: `str` gives its lines."""

    def as_json(self) -> Json: ...


class Findings(Protocol):
    """What is found out about a function, to go with its number or its formula. `str` gives its lines."""

    def as_json(self) -> Mapping[str, Json]: ...


@dataclass
class Answer:
    """A `result` or a `formula` for an expression's `text`. `arguments` are those of an output that stay open."""

    text: str
    arguments: list[str]
    result: Result | None = None
    formula: Formula | None = None
    extras: dict[str, Extra] = field(default_factory=dict)
    findings: list[Findings] = field(default_factory=list)
    earlier: list[Definition] = field(default_factory=list)  # those that were printed with other answers
    numbered: dict[str, str] = field(default_factory=dict)  # the states whose numbers were printed with them

    def as_text(self) -> str:
        """Return lines that are valid in a model, once `let` is put before the last."""
        heading = " ".join(self.text.split()) + (f"({', '.join(self.arguments)})" if self.arguments else "")
        if self.formula:
            lines = [f"# {number}: {' '.join(state.split())}" for state, number in self._new_states()]
            lines += [f"let {name} = {to_text(value)}" for name, value in self._new_definitions()]
            stated = ", ".join(map(to_text, worth_stating(self.formula.conditions)))
            lines.append(f"{heading} = {self.formula.text(to_text)}" + f"    # if {stated}" * bool(stated))
            return "\n".join([*lines, *self._extra_lines("    # ")])
        digits, _, error = str(self.result).partition(" ± ")
        about = f"{f'± {error}, ' if error else ''}{self.result.method if self.result else ''}"
        return "\n".join([f"{heading} = {digits}    # {about}", *self._extra_lines("    ")])

    def as_latex(self, fitter: Fitter | None = None) -> str:
        """Return one equation for math mode on each line. With a `fitter`, none is wider than its page."""
        is_named = _NAME.fullmatch(self.text)
        variables = variables_of(self.formula, self.arguments) if self.formula and is_named else self.arguments
        heading = latex_heading(self.text, variables)
        if self.formula:
            lines = [f"{latex_name(short)} = {latex_words(state)}" for state, short in self._new_states()]
            if fitter:
                formula, latex = fitter.fit_formula(self.formula, name_of(self.text, variables)), fitter.latex
            else:
                formula = Formula(self.formula.expression, self._new_definitions(), self.formula.conditions)
                latex = partial(to_latex, names=self.formula.latex_names)
            sides = [(latex(name), latex(value)) for name, value in formula.definitions]
            sides.append((heading, latex(formula.expression) + latex_conditions(formula)))
            room = fitter.room if fitter else inf
            return "\n".join(
                [*lines, *(_equation(left, right, room) for left, right in sides), *self._extra_lines("% ")]
            )
        number = re.sub(r"e([+-]\d+)", lambda match: rf" \times 10^{{{int(match[1])}}}", str(self.result))
        number = number.replace("±", r"\pm").replace("inf", r"\infty")
        return "\n".join([f"{heading} = {number}", *self._extra_lines("% ")])

    def as_json(self) -> dict[str, Json]:
        if self.formula:
            parts: dict[str, Json] = {"formula": self.formula.text(to_text)}
            if self.formula.definitions:
                parts["definitions"] = {to_text(name): to_text(value) for name, value in self.formula.definitions}
            if self.formula.numbered_states:
                parts["states"] = {number: state for state, number in self.formula.numbered_states.items()}
            if stated := worth_stating(self.formula.conditions):
                parts["conditions"] = [to_text(relation) for relation in stated]
            return parts | self._found()
        extras = {key: extra.as_json() for key, extra in self.extras.items()}
        return (self.result.as_json() if self.result else {}) | extras | self._found()

    def _found(self) -> dict[str, Json]:
        """Return the entries of all the findings, with their notes in one list."""
        parts = [findings.as_json() for findings in self.findings]
        notes = [note for part in parts for note in cast(Sequence[str], part["notes"])]
        return {key: list(dict.fromkeys(notes)) if key == "notes" else x for part in parts for key, x in part.items()}

    def _new_states(self) -> list[tuple[str, str]]:
        states = self.formula.numbered_states if self.formula else {}
        return [(state, number) for state, number in states.items() if state not in self.numbered]

    def _new_definitions(self) -> list[Definition]:
        printed = set(self.earlier)
        return [pair for pair in self.formula.definitions if pair not in printed] if self.formula else []

    def _extra_lines(self, prefix: str) -> list[str]:
        found = dict.fromkeys(line for findings in self.findings for line in str(findings).splitlines())
        extras = (line for extra in self.extras.values() for line in str(extra).splitlines())
        return [(prefix + line).rstrip() for line in (*extras, *found)]


def latex_conditions(formula: Formula) -> str:
    """Return what follows an equation to say where it holds."""
    stated = r",\quad ".join(map(to_latex, worth_stating(formula.conditions)))
    return rf" \qquad \text{{if }} {stated}" if stated else ""


def variables_of(formula: Formula, arguments: list[str]) -> list[str]:
    """Return an output's arguments, with s if it is a transform that does not say so."""
    return [*arguments, s.name] if s.name not in arguments and depends(formula.expression, s) else arguments


def name_of(text: str, arguments: list[str]) -> sp.Expr | None:
    """Return what other formulas may call an answer, if its text is a name."""
    if not _NAME.fullmatch(text):
        return None
    return sp.Function(canonical(text))(*map(sp.Symbol, arguments)) if arguments else sp.Symbol(canonical(text))


def latex_heading(text: str, arguments: list[str]) -> str:
    name = latex_name(canonical(text)) if _NAME.fullmatch(text) else latex_words(text)
    return name + (f"({', '.join(map(latex_name, arguments))})" if arguments else "")


def _equation(left: str, right: str, room: float) -> str:
    """Return an equation on one line of text, which TeX sets in several if it is wider than the room."""
    lines = lines_of(right, room - extent(f"{left} = ").width) if len(right) <= _LONGEST_BROKEN else [right]
    if len(lines) == 1:
        return f"{left} = {right}"
    return rf"{left} = \begin{{aligned}}[t] & " + r" \\ & ".join(lines) + r" \end{aligned}"
