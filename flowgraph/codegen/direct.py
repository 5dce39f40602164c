"""Code that evaluates a formula directly, in NumPy's own words, for the arithmetics of `numeric.direct`.

Most formulas get a running bound on their error. But sums, products and quotients of positive numbers keep their
relative accuracy. So a rational formula in lowest terms can lose digits only where it subtracts, and with a test on
each such sum, plain floats serve.
"""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import cache

import sympy as sp
from sympy.core.function import AppliedUndef

from flowgraph.codegen.arithmetic import ATOM, POWER, PRODUCT, SUM, Arithmetic, Code, listed, spaced
from flowgraph.codegen.closed import ClosedForm
from flowgraph.codegen.program import Program
from flowgraph.codegen.spelling import Erfc, Expm1, GammaCdf, GammaSf, Started, sign_of
from flowgraph.expressions import Integral, contains, size_of, symbols_in, walk
from flowgraph.expressions.functions import FUNCTIONS
from flowgraph.expressions.guarded import Log10
from flowgraph.graph import lowest_terms
from flowgraph.numeric.direct import decimals, evaluation, integrals, rounded
from flowgraph.numeric.direct.evaluation import MODERATE

_UFUNCS = {
    **{function.node: function.ufunc for function in FUNCTIONS.values() if function.ufunc},
    sp.sqrt: "{np}.sqrt",
    sp.Pow: "{np}.power",
    sp.erfc: "{special}.erfc",
    Erfc: "{special}.erfc",
    Expm1: "{np}.expm1",
    GammaCdf: "{special}.gammainc",
    GammaSf: "{special}.gammaincc",
}
_IN_DIGITS = (sp.exp, sp.sin, sp.cos, sp.Abs)
_IN_ELEMENTARY_DIGITS = (*_IN_DIGITS, sp.log, Log10, sp.tan, sp.sinh, sp.cosh, sp.tanh, sp.Min, sp.Max, sp.Pow)
_WITH_A_CUT = (sp.sqrt, sp.log, Log10, sp.Pow)
_PLAINEST_DIVISOR = 100  # x / 8 reads better than 0.125 * x, but 0.001 * x better than x / 1000
_WIDEST_NUMBER = 10**300  # in a numerator or a denominator; a wider one is no float
_DECADES = 290  # of a float's range, on each side of 1
_LARGEST_EXPANDED = 200  # subexpressions; a larger formula is better left in the form of its derivation


def _is_arithmetic(node: sp.Basic) -> bool:
    if node.is_Rational:
        return max(abs(node.p), node.q) < _WIDEST_NUMBER
    return bool(node.is_Symbol or node.is_Add or node.is_Mul or node in (sp.I, sp.E) or isinstance(node, AppliedUndef))


def is_direct(expr: sp.Expr) -> bool:
    """Whether floats with a running bound can evaluate it."""
    for node in walk(expr, lambda node: not isinstance(node, Integral)):
        if isinstance(node, Integral):
            limits = [node.low] if node.high == sp.oo else [node.low, node.high]
            if contains(node.body, Integral) or not all(map(is_direct, [node.body, *limits])):
                return False
        elif not (_is_arithmetic(node) or node == sp.pi or node.func in (*_UFUNCS, Started)):
            return False
    return True


def _digits_for(expr: sp.Basic) -> type[decimals.Digits] | None:
    """Return the least arithmetic that can evaluate it to any number of digits."""

    def is_small_power(node: sp.Basic) -> bool:
        is_product = node.is_Pow and node.exp.is_Integer and abs(node.exp) <= decimals.LARGEST_PRODUCT
        return bool(is_product or (node.is_Pow and abs(node.exp) == sp.S.Half))

    rest = [
        node for node in walk(expr) if not (_is_arithmetic(node) or is_small_power(node) or isinstance(node, sp.Tuple))
    ]
    if all(node.func in _IN_DIGITS for node in rest):
        return decimals.Digits
    is_elementary = all(node == sp.pi or node.func in _IN_ELEMENTARY_DIGITS for node in rest)
    return decimals.ElementaryDigits if is_elementary else None


def formula_code(
    program: Program, name: str, form: ClosedForm, own: Mapping[sp.Symbol, str], *, is_plain: bool = False
) -> str:
    """Return the definition of a function of these symbols. If it `is_plain`, it is for bare floats."""
    body = DirectBody(program, own, form, is_plain=is_plain)
    body.texts(parts := [form.value, *form.positives])
    result, *positives = (body.lifted(part).text for part in parts)
    if positives and is_plain:
        holds = " & ".join(f"({positive} > 0)" for positive in positives)
        result = f"{program.libraries['np']}.where({holds}, {result}, {program.libraries['np']}.nan)"
    elif positives:
        result = program.routine(rounded.provided) + listed([result, *positives], "()")
    return body.short_function(name, own.values(), result)


def shortcut_code(program: Program, form: ClosedForm, own: Mapping[sp.Symbol, str], by_engines: str) -> list[str]:
    """Return statements, and last an expression, for a formula whose entries in doubt come from the engines.

    It leaves the root of a negative parameter to them too, and so needs no complex numbers.
    """
    valued = program.model.valued
    powers = (node for node in walk(form.value) if node.is_Pow and not node.exp.is_Integer)
    roots = {node.base for node in powers if node.base in own and valued(node.base).is_positive}
    form = replace(form, positives=[*sorted(roots - {*form.positives}, key=str), *form.positives])
    plain = None if any(valued(x).is_negative for x in own) else plain_form(form, own)
    return _with_fallback(program, program.local_name("formula"), plain or form, own, by_engines, is_plain=bool(plain))


def algebra_code(
    program: Program, name: str, expr: sp.Expr, own: Mapping[sp.Symbol, str], in_two_words: Callable[[], str]
) -> list[str]:
    """Return the same for algebra. Its entries in doubt take as many digits as they need, or else two words."""
    formula = program.local_name("formula")
    if digits := _digits_for(expr):
        words = [repr(name), program.routine(digits), formula, f"[{', '.join(own.values())}]"]
        fallback = f"{program.routine(decimals.precisely)}({', '.join(words)})"
    else:
        fallback = in_two_words()
    return _with_fallback(program, formula, ClosedForm(expr), own, fallback, is_plain=False)


def _with_fallback(
    program: Program, formula: str, form: ClosedForm, own: Mapping[sp.Symbol, str], fallback: str, *, is_plain: bool
) -> list[str]:
    in_doubt = program.local_name("in_doubt")
    method = program.routine(evaluation.in_floats if is_plain else evaluation.with_bounds)
    return [
        *spaced(formula_code(program, formula, form, own, is_plain=is_plain)),
        f"{in_doubt} = lambda {', '.join(own.values())}: {fallback}",
        f"{program.routine(evaluation.evaluated)}({method}, {formula}, {listed(list(own.values()))}, {in_doubt})",
    ]


class DirectBody(Arithmetic):
    """Statements for any arithmetic that NumPy's functions accept.

    Constants such as 1/3 and sqrt(2) are made in the arithmetic of the first symbol, so that they have all its digits.
    Code that `is_plain` is for bare floats.
    """

    def __init__(
        self,
        program: Program,
        own: Mapping[sp.Symbol, str],
        form: ClosedForm | None = None,
        *,
        is_plain: bool = False,
    ) -> None:
        super().__init__(program, own)
        self._positives, self._marks = (form.positives, form.marks) if form else ([], [])
        self._is_plain = is_plain
        self._number: str | None = None

    def code(self, expr: sp.Basic) -> Code:
        if expr.is_Mul and expr.is_number and (factor := expr / sp.I).is_Rational and not self._is_literal(factor):
            return self._chain([("*", Code("1j")), ("*", self._constant(factor))], PRODUCT)
        return super().code(expr)

    def special(self, expr: sp.Basic) -> Code | None:
        if isinstance(expr, AppliedUndef):
            words = [self.program.external(expr.func), *(self.lifted(arg).text for arg in expr.args)]
            return Code(f"{self.program.routine(rounded.called)}({', '.join(words)})")
        if expr.is_Pow and expr.exp.is_Integer and expr.exp > 0:
            return Code(f"{self.lifted(expr.base).at_least(ATOM)} ** {expr.exp}", POWER)
        if isinstance(expr, CheckedSum):
            words = [self.code(term).text for term in expr.args]
            return Code(f"{self.program.routine(evaluation.checked_sum)}({', '.join(words)})")
        if isinstance(expr, Started):
            return Code(f"{self.program.routine(rounded.started)}({self.lifted(expr.args[0]).text})")
        if expr.func in _UFUNCS and expr.func not in (sp.Pow, sp.Min, sp.Max):
            return self._call(expr.func, expr.args)
        return self._integral(expr) if isinstance(expr, Integral) else None

    def _integral(self, node: Integral) -> Code:
        program, (integrand, t) = self.program, node.opened()
        parameters = {x: name for x, name in self.own.items() if x in symbols_in(integrand)}
        form = ClosedForm(integrand, [*self._positives, t])
        body, name = (
            DirectBody(program, {t: program.shared_name("t"), **parameters}, form),
            program.local_name("integrand"),
        )
        self.lines += spaced(body.short_function(name, body.own.values(), body.text(integrand)))
        marks = (mark for mark in self._marks if symbols_in(mark) <= parameters.keys() and not mark.is_infinite)
        words = [
            name,
            listed(list(parameters.values())),
            self.text(node.low),
            f"{program.libraries['np']}.inf" if node.high == sp.oo else self.text(node.high),
            listed([repr(float(mark)) if mark.is_number else self.named(self.code(mark), mark).text for mark in marks]),
        ]
        return Code(program.routine(integrals.integral) + listed(words, "()"))

    def _call(self, function: Callable[..., sp.Expr], args: Sequence[sp.Basic]) -> Code:
        first, *others = self.lifted(args[0]), *map(self.code, args[1:])
        if function in _WITH_A_CUT and not self._is_plain and sign_of(args[0], self._positives) != 1:
            first = Code(f"{self.program.routine(rounded.principal)}({first.text})")
        if function is sp.Pow:
            return Code(f"{first.at_least(ATOM)} ** {others[0].at_least(ATOM)}", POWER)
        name = _UFUNCS[function].format_map(self.program.libraries)
        return Code(f"{name}({', '.join(code.text for code in (first, *others))})")

    def _is_slight(self, expr: sp.Basic) -> bool:
        is_monomial = all(x.is_Atom or x.is_Mul or (x.is_Pow and x.exp.is_Integer) for x in walk(expr))
        return is_monomial and self._is_plain

    def _is_literal(self, number: sp.Expr) -> bool:
        """Whether a float prints as this very number."""
        return bool(number.is_Integer or sp.Rational(repr(float(number))) == number)

    def _is_quotient(self, coefficient: sp.Expr) -> bool:
        return (coefficient.p == 1 and coefficient.q < _PLAINEST_DIVISOR) or not self._is_literal(coefficient)

    def _constant(self, number: sp.Expr) -> Code:
        if number.is_Rational and number < 0:
            return Code("-" + self._constant(-number).text, PRODUCT)
        if number.is_Rational and self._is_literal(number):
            return Code(str(number) if number.is_Integer else repr(float(number)))
        if number.is_Rational:
            return Code(f"{self._made(str(number.p)).text} / {number.q}", PRODUCT)
        if number == sp.pi:
            return self._made(f"{self.program.libraries['np']}.pi")
        return self._call(sp.exp, [sp.S.One]) if number == sp.E else Code("1j")

    def lifted(self, expr: sp.Basic) -> Code:
        """Return code whose value is never a bare float."""
        is_bare = all(node.is_Rational or node.is_Add or node.is_Mul or node == sp.I for node in walk(expr))
        if is_bare and all(self._is_literal(part) for part in expr.as_real_imag()):
            return self._made(self.code(expr).text)
        return self.code(expr)

    def _made(self, literal: str) -> Code:
        if self._is_plain:
            return Code(literal, SUM if " " in literal else ATOM)
        if self._number is None:
            self._number = self.program.shared_name("number")
            self.lines.insert(0, f"{self._number} = {next(iter(self.own.values()))}.__class__")
        return Code(f"{self._number}({literal})")


class CheckedSum(sp.Function):
    """The sum of its arguments, unless that is so far below their sizes that it has lost too many digits."""


def _is_rational_function(expr: sp.Expr) -> bool:
    return all(
        x.is_Symbol or x.is_Rational or x.is_Add or x.is_Mul or (x.is_Pow and x.exp.is_Integer) for x in walk(expr)
    )


def plain_form(form: ClosedForm, symbols: Collection[sp.Symbol]) -> ClosedForm | None:
    """Return a rational form that is safe wherever each symbol is 0, or positive and moderate."""
    parts = [form.value, *form.positives]
    if not all(_is_rational_function(x) and (sign_of(x, symbols) or size_of(x) <= _LARGEST_EXPANDED) for x in parts):
        return None
    value, *positives = parts = [_in_factors(part, symbols) for part in parts]
    return ClosedForm(value, positives) if max(map(_decades, parts)) < _DECADES else None


def _in_factors(expr: sp.Expr, symbols: Collection[sp.Symbol]) -> sp.Expr:
    """Return a rational function with at most one checked sum in each factor."""
    if sign_of(expr, symbols):
        return expr
    factors = []
    for base, exponent in (factor.as_base_exp() for factor in sp.Mul.make_args(lowest_terms(expr))):
        if base != 0 and not sign_of(base, symbols):
            taken, added = sp.sift(sp.Add.make_args(sp.expand(base)), lambda x: x.as_coeff_Mul()[0].p < 0, binary=True)
            base = CheckedSum(sp.Add(*added), sp.Add(*taken)) if taken and added else sp.Add(*added, *taken)
        factors.append(base**exponent)
    return sp.Mul(*factors)


def _decades(expr: sp.Expr) -> float:
    """Return a bound on |log10| of the value, and of all that is worked out on the way."""

    @cache
    def of(node: sp.Expr) -> float:
        if node.is_Atom:
            return math.log10(MODERATE if node.is_Symbol else max(abs(node.p), node.q))
        if node.is_Pow:
            return of(node.base) * abs(float(node.exp))
        return sum(map(of, node.args)) if node.is_Mul else max(map(of, node.args)) + math.log10(len(node.args))

    return of(expr)
