"""The statements that evaluate an output from its formula, and what they fall back on for the entries in doubt.

In this process the engines are at hand. A module carries them only if nothing smaller covers all the other cases:

    a small Markov chain                            its rates: in exact fractions, or for a curve as exp(Q t)
    algebra, and curves with rational transforms    more digits, and the limit at 0/0
    a clock model's other measures                  a formula for each corner of the range, such as T = inf,
                                                    and more digits if it subtracts and has no integral
"""

import textwrap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import product
from math import prod

import sympy as sp

from flowgraph.codegen.arithmetic import listed, spaced
from flowgraph.codegen.chain_code import ByChain, ChainCode
from flowgraph.codegen.closed import ClosedForm, closed_form, is_markov_curve
from flowgraph.codegen.direct import DirectBody, digits_for, formula_code, range_checks
from flowgraph.codegen.lower_orders import lower_orders, time_symbols
from flowgraph.codegen.plain import plain_curve, plain_form
from flowgraph.codegen.program import Program
from flowgraph.codegen.shortcuts import Shortcut, shortcut_from
from flowgraph.codegen.validity import AllowedRange, Validity
from flowgraph.errors import FlowgraphError
from flowgraph.expressions import Integral, Measure, as_line, contains, substitute, symbols_in, walk
from flowgraph.numeric.direct import chains, decimals, edges, evaluation

_MOST_CORNERS = 24  # each takes a derivation, and lines of code

Corner = dict[sp.Symbol, sp.Expr]  # symbols at an end of their range


class DirectCall:
    """Writes the statements for one function. `by_engines` gives the code that would serve with no formula."""

    def __init__(
        self, program: Program, name: str, own: Mapping[sp.Symbol, str], by_engines: Callable[[], str]
    ) -> None:
        self._program, self._name, self._own, self._by_engines = program, name, own, by_engines
        self._values = ", ".join(own.values())
        self._formula = program.local_name("formula")

    def algebra(self, expr: sp.Expr) -> list[str]:
        """Return statements, and last an expression for the value."""
        form = ClosedForm(expr)
        return self._call(form, self._in_digits(form) or [self._by_engines()])

    def with_engines(self, shortcut: Shortcut) -> list[str]:
        """The formula leaves the root of a negative parameter to them, and so needs no complex numbers."""
        form, valued = shortcut.form, self._program.model.valued
        powers = (node for node in walk(form.value) if node.is_Pow and not node.exp.is_Integer)
        roots = {node.base for node in powers if node.base in self._own and valued(node.base).is_positive}
        positives = [*sorted(roots - {*form.positives}, key=str), *form.positives]
        return self._call(replace(form, positives=positives), [self._by_engines()], may_be_plain=True)

    def alone(self, shortcut: Shortcut) -> list[str]:
        """Return the statements for a module, which do without the engines if they can."""
        return self._without_engines(shortcut) or self.with_engines(shortcut)

    def _without_engines(self, shortcut: Shortcut) -> list[str] | None:
        if not shortcut.validity.is_complete:
            return None
        measures = [node for node in walk(shortcut.engine.expression) if isinstance(node, Measure)]
        # An integral against a law that never ends is not the limit of those against laws that do.
        is_continuous = not contains(shortcut.engine.expression, Integral)
        if is_continuous and all(is_markov_curve(node, self._program.model) for node in measures):
            steps = self._curve_in_digits(shortcut)
        else:
            steps = None if any(node.is_in_time for node in measures) else self._by_cases(shortcut)
        return steps and self._call(shortcut.form, [*self._checks(shortcut.validity), *steps])

    def from_chain(self, found: ByChain, shortcut: Shortcut | None) -> list[str]:
        """Return the statements for a small Markov chain in a module, with its formula first if that is of use."""
        program = self._program
        if shortcut and found.in_time and found.subtracts() and (in_digits := self._without_engines(shortcut)):
            return in_digits  # they stay exact where the curves cancel
        body, value = ChainCode(program, self._own, found).statements(self._name)
        if shortcut and not found.in_time:
            name = program.local_name("by_chain")
            definition = body.short_function(name, self._own.values(), value)
            fallback = f"lambda *{(x := program.shared_name('x'))}: {program.light(chains.exactly)}({name}, *{x})"
            return self._evaluated(shortcut.form, definition, fallback, self._plain(shortcut.form))
        if shortcut and (plain := plain_form(shortcut.form, self._own) or plain_curve(shortcut.form, self._own)):
            name = program.local_name("by_chain")
            return self._evaluated(plain, body.short_function(name, self._own.values(), value), name, plain)
        np, x = program.libraries["np"], program.shared_name("x")
        arrays = f"({np}.asarray({x}) * 1.0 for {x} in [{self._values}])"
        if not found.symbols() >= self._own.keys():  # the others must still give the result their shape
            arrays = f"{np}.broadcast_arrays(*{arrays})"
        return [*([f"[{self._values}] = {arrays}"] if self._own else []), *body.lines, value]

    def _plain(self, form: ClosedForm) -> ClosedForm | None:
        is_signed = any(self._program.model.valued(x).is_negative for x in self._own)
        return None if is_signed else plain_form(form, self._own)

    def _call(self, form: ClosedForm, steps: list[str], *, may_be_plain: bool = False) -> list[str]:
        """`steps` are the fallback's statements, and last its value. A plain formula is of no use to them."""
        name = self._program.local_name("in_doubt")
        if len(steps) == 1:
            definition = f"{name} = lambda {self._values}: {steps[0]}"
        else:
            body = textwrap.indent("\n".join([*steps[:-1], f"return {steps[-1]}"]), "    ")
            definition = f"def {name}({self._values}):\n{body}"
        return self._evaluated(form, definition, name, self._plain(form) if may_be_plain else None)

    def _evaluated(self, form: ClosedForm, definition: str, fallback: str, plain: ClosedForm | None) -> list[str]:
        program = self._program
        formula = formula_code(program, self._formula, plain or form, self._own, is_plain=bool(plain))
        method = program.light(evaluation.in_floats if plain else evaluation.with_bounds)
        words = f"({method}, {self._formula}, {listed(list(self._own.values()))}, {fallback})"
        return [*spaced(formula), *spaced(definition), program.light(evaluation.evaluated) + words]

    def _in_digits(self, form: ClosedForm) -> list[str] | None:
        return self._each_in_digits(digits, []) if (digits := _digits([form])) else None

    def _precisely(self, digits: type[decimals.Digits], formula: str, values: str, times: Sequence[int] = ()) -> str:
        light = self._program.light
        words = [repr(self._name), light(digits), formula, values, *([f"times={list(times)}"] if times else [])]
        return f"{light(decimals.precisely)}({', '.join(words)})"

    def _curve_in_digits(self, shortcut: Shortcut) -> list[str] | None:
        """Where a transform loses a pole, as 1/(tau s + 1) does at tau = 0, the curve has a formula of its own."""
        program, expr = self._program, shortcut.engine.expression
        if (cases := lower_orders(expr, program.model)) is None:
            return None
        if (digits := _digits([shortcut.form, *filter(None, cases.values())])) is None:
            return None
        times = [k for k, x in enumerate(self._own) if x in time_symbols(expr)]
        lines, choices, names = [], [], {shortcut.form.value: self._formula}
        for zeros, case in cases.items():
            if (form := case or shortcut.form).value not in names:
                names[form.value] = program.local_name("of_lower_order")
                lines.append(formula_code(program, names[form.value], form, self._own))
            tests = [f"{DirectBody(program, self._own, is_plain=True).text(zero)} == 0" for zero in zeros]
            choices.append(f"({_all_of(tests)}, {names[form.value]})")
        return [*lines, *self._each_in_digits(digits, choices, times)]

    def _each_in_digits(self, digits: type[decimals.Digits], cases: list[str], times: Sequence[int] = ()) -> list[str]:
        program = self._program
        if not cases:
            return [self._precisely(digits, self._formula, f"[{self._values}]", times)]
        chosen, point, name = program.shared_name("chosen"), program.shared_name("point"), program.local_name("cases")
        evaluate = f"lambda {chosen}, {point}: {self._precisely(digits, chosen, point, times)}"
        return [
            f"{name} = {listed([*cases, f'(True, {self._formula})'])}",
            f"{program.light(decimals.each_by)}({evaluate}, {name}, {self._values})",
        ]

    def _by_cases(self, shortcut: Shortcut) -> list[str] | None:
        """A formula that subtracts takes more digits, which it can have if it holds no integral."""
        may_cancel, program = shortcut.form.may_cancel(), self._program
        if (may_cancel and not _digits([shortcut.form])) or (corners := _corners(shortcut.validity)) is None:
            return None
        lines, cases, forms = [], [], [shortcut.form]
        for corner in corners:
            expr = substitute(shortcut.engine.expression, corner)
            if (fault := _fault_in(expr, shortcut)) is not None:
                case = f"lambda *_: {program.light(edges.refuse)}({fault!r})"
            elif (closed := closed_form(expr, program.model)) and closed[0].value == sp.oo:
                case = f"{'' if may_cancel else 'lambda *_: '}{program.libraries['np']}.inf"
            elif (own := shortcut_from(closed, expr, shortcut.evaluator)) and own.validity.is_complete:
                case = program.local_name("at_an_edge")
                lines += spaced(formula_code(program, case, own.form, self._own))
                forms.append(own.form)
            else:
                return None
            cases.append(f"({self._test(corner)}, {case})")
        if may_cancel:
            return [*lines, *self._each_in_digits(digits, cases)] if (digits := _digits(forms)) else None
        words = [repr(self._name), listed([*cases, f"(True, {self._formula})"]), self._values]
        return [*lines, f"{program.light(edges.by_cases)}({', '.join(words)})"]

    def _test(self, corner: Corner) -> str:
        infinity = f"{self._program.libraries['np']}.inf"
        tests = [f"{self._own[x]} == {infinity if at == sp.oo else float(at)}" for x, at in corner.items()]
        return _all_of(tests)

    def _checks(self, validity: Validity) -> list[str]:
        """Return statements that refuse what the engines would refuse."""
        lines = range_checks(DirectBody(self._program, self._own, is_plain=True), validity)
        if len("\n".join(lines).splitlines()) <= 1:
            return lines
        checks = f"({self._values}):\n" + textwrap.indent("\n".join(lines), "    ")
        return [f"{self._program.shared_function('check', checks)}({self._values})"]


def _digits(forms: Sequence[ClosedForm]) -> type[decimals.Digits] | None:
    return digits_for(sp.Tuple(*(x for form in forms for x in (form.value, *form.positives))))


def _all_of(tests: Sequence[str]) -> str:
    return tests[0] if len(tests) == 1 else " & ".join(f"({test})" for test in tests)


def _corners(validity: Validity) -> list[Corner] | None:
    """Return the combinations of symbols at an end of their range, the larger ones first. None if they are many."""
    ends: dict[sp.Symbol, set[sp.Expr]] = {}
    for value, allowed in validity.limits:
        for factor in sp.Mul.make_args(value) if allowed.has_zero or allowed.has_infinity else ():
            base, symbols = factor.as_base_exp()[0], symbols_in(factor)
            if len(symbols) == 1 and (line := as_line(base, x := next(iter(symbols)))) and line[0] != 0:
                ends.setdefault(x, set()).update([-line[1] / line[0], sp.oo])
            elif symbols:
                return None
    choices = {x: [end for end in sorted(found) if _is_allowed(validity, {x: end})] for x, found in ends.items()}
    if prod(len(found) + 1 for found in choices.values()) > _MOST_CORNERS:
        return None
    combinations = product(*([None, *found] for found in choices.values()))
    corners = ({x: at for x, at in zip(choices, ats) if at is not None} for ats in combinations)
    return sorted((corner for corner in corners if corner and _is_allowed(validity, corner)), key=len, reverse=True)


def _is_allowed(validity: Validity, corner: Corner) -> bool:
    def is_outside(value: sp.Expr, allowed: AllowedRange) -> bool:
        if value.has(sp.oo, sp.zoo):
            return not allowed.has_infinity or value == -sp.oo
        return bool(value.is_negative or (value == 0 and not allowed.has_zero))

    return not any(is_outside(value.xreplace(corner), allowed) for value, allowed in validity.limits)


def _fault_in(expr: sp.Expr, shortcut: Shortcut) -> str | None:
    """Return the engines' reason for refusing the expression, if they do."""
    try:
        shortcut.evaluator.lowered(expr)(shortcut.trial_values())
    except FlowgraphError as fault:
        return fault.message
    return None
