"""Expressions as .sfg text, which parses back. LaTeX shares its order of terms and its names of bound variables."""

import re

import sympy as sp
from flint import fmpz
from sympy.core.function import AppliedUndef
from sympy.printing.precedence import PRECEDENCE
from sympy.printing.printer import Printer
from sympy.printing.str import StrPrinter

from flowgraph.expressions.conditions import AllOf, AnyOf, Choice, Comparison, Condition, Group, Junction, Negation
from flowgraph.expressions.functions import FUNCTION_NAMES
from flowgraph.expressions.guarded import refuse_unwritable
from flowgraph.expressions.laws import LEBESGUE, Law
from flowgraph.expressions.names import StateSymbol
from flowgraph.expressions.nodes import (
    Coefficient,
    Diff,
    Integral,
    Invert,
    InvertZ,
    LawValue,
    Limit,
    Measure,
    Spread,
    as_integral,
    as_transform,
    s,
    z,
)
from flowgraph.expressions.traversal import Binder, Node, signs_outside, substitute, symbols_in
from flowgraph.measures import Meaning
from flowgraph.numeric.engines.questions import Watch
from flowgraph.trees import walk

_TRANSFORM_VARIABLES = (s, z)
_BINDING = {Choice: 0, AnyOf: 1, AllOf: 2, Negation: 3}  # a comparison and all else bind tighter
_CONSTANTS = {sp.E: "exp(1)", sp.I: "1j", sp.oo: "inf", -sp.oo: "-inf"}
_TINY = re.compile(r"(-?)0\.(0{5,})([1-9])(\d*)")
_MAX_DECIMALS = 15  # a fraction that needs more is shorter as a fraction


def _ordered_terms(expr: sp.Add) -> list[sp.Expr]:
    """Order a sum as people write it: `1 - loop`, `s + lambda`, falling powers of s or z, and no leading minus."""

    def degree_in_s(term: sp.Expr) -> float:
        powers = (factor.as_base_exp() for factor in sp.Mul.make_args(term))
        return sum(float(power) for base, power in powers if base in _TRANSFORM_VARIABLES and power.is_Number)

    def degree(term: sp.Expr) -> float:
        rest = term.as_coeff_Mul()[1]
        factors = sp.Mul.make_args(rest) if rest != 1 else ()
        return sum(abs(float(p)) if (p := f.as_base_exp()[1]).is_Number else 1 for f in factors)

    def key(term: sp.Expr) -> tuple[float, bool, float, bool, tuple]:
        coefficient, rest = term.as_coeff_Mul()
        return -degree_in_s(term), term.has(sp.I), degree(term), bool(coefficient < 0), rest.sort_key()

    terms = sorted(map(signs_outside, expr.args), key=key)
    is_rising = degree(terms[1]) < degree(terms[-1])
    if terms[0].is_Rational and terms[0] != 1 and not (is_rising or any(t.as_coeff_Mul()[0] < 0 for t in terms[1:])):
        terms.append(terms.pop(0))  # n + 2 and n - 1, but 1 + K, 2 - p and 2 + p + p^2
    first = next((i for i, term in enumerate(terms) if not term.as_coeff_Mul()[0] < 0), 0)
    return [terms[first], *terms[:first], *terms[first + 1 :]]


def named_body(node: Binder) -> tuple[sp.Expr, sp.Symbol]:
    """Return the body and its variable, under a name that nothing else in the node has."""
    taken = {symbol.name for symbol in symbols_in(node)}
    taken |= {n.name for n in walk(node) if isinstance(n, (Law, AppliedUndef))}
    label = node.variable.label
    names = [label, *"uvwxyz", *(f"{label}{k}" for k in range(len(taken) + 1))]
    variable = sp.Symbol(next(name for name in names if name not in taken))
    return substitute(node.body, {node.variable: variable}), variable


def body_at_point(node: Diff) -> sp.Expr | None:
    """Return the body in terms of the point, if the derivative can be written with respect to that."""
    if node.point.is_Symbol and node.point not in symbols_in(node.body):
        return substitute(node.body, {node.variable: node.point})
    return None


class NodePrinter(Printer):
    """What the printers of text and LaTeX share. A subclass has a method `_show_…` for each kind of node."""

    def _print(self, expr: sp.Basic, **options: str) -> str:
        if isinstance(expr, Node):  # a node's own print method would come straight back here
            return getattr(self, f"_show_{type(expr).__name__.lower()}")(expr)
        return super()._print(signs_outside(expr) if isinstance(expr, sp.Mul) else expr, **options)

    def _as_ordered_terms(self, expr: sp.Add, order: object = None) -> list[sp.Expr]:
        return _ordered_terms(expr)


def to_text(expr: sp.Basic, *, decimals: bool = False) -> str:
    """Return the expression in the .sfg language. With `decimals`, 5/2 is 2.5, as a table of data has it.

    >>> x, y = sp.symbols("x y")
    >>> to_text((1 - x*y) * sp.exp(-x)**2 + 2*sp.I)
    '(1 - x*y)*exp(-2*x) + 2j'
    """
    refuse_unwritable(expr)
    printer = _TextPrinter()
    printer.decimals = decimals
    return printer.bare(expr) if isinstance(expr, (Condition, Choice)) else printer.doprint(expr)


def as_decimal(number: sp.Expr, *, halves: bool = False) -> str | None:
    """Return a fraction in decimals, if it has few. Halves and quarters read better as fractions in a formula."""
    if not number.is_Rational or number.q == 1 or 10**_MAX_DECIMALS % number.q or (number.q % 5 and not halves):
        return None
    digits = _digits(abs(number.p) * 10**_MAX_DECIMALS // number.q).rjust(_MAX_DECIMALS + 1, "0")
    return f"{'-' * (number.p < 0)}{digits[:-_MAX_DECIMALS]}.{digits[-_MAX_DECIMALS:].rstrip('0')}"


def as_tiny(decimal: str) -> tuple[str, int] | None:
    """Return the leading digits of a decimal whose zeros nobody can count, and the power of ten that divides them.

    >>> as_tiny("0.00000025"), as_tiny("0.025")
    (('2.5', 7), None)
    """
    if not (match := _TINY.fullmatch(decimal)):
        return None
    sign, zeros, first, rest = match.groups()
    return f"{sign}{first}{'.' * bool(rest)}{rest}", len(zeros) + 1


def _digits(number: int) -> str:
    return str(fmpz(number))  # Python itself refuses to print very long integers


def _measure_arguments(node: Measure, printer: Printer) -> list[str]:
    words = []
    for argument, value in zip(node.kind.arguments, node.arguments):
        if argument.is_positional:
            words.append(printer._print(value))
        elif argument.is_keyword and value != 0:
            words.append(f"{argument.name}={printer._print(value)}")
    return [*words, f"until={node.question.until.subject}"] if node.question.until else words


def _is_bare_state(node: Comparison) -> bool:
    """Whether it is `pump.running != 0`, which is written `pump.running` where a condition is due."""
    return isinstance(node.left, StateSymbol) and node.relation == "!=" and node.right == 0


class _TextPrinter(NodePrinter, StrPrinter):
    decimals = False

    def _call(self, name: str, *args: sp.Basic | str) -> str:
        return f"{name}({', '.join(a if isinstance(a, str) else self._print(a) for a in args)})"

    def _print_Rational(self, number: sp.Rational) -> str:
        if number.q == 1:
            return _digits(number.p)
        decimal = as_decimal(number, halves=self.decimals)
        if self.decimals and decimal and (tiny := as_tiny(decimal)):
            return "{}e-{}".format(*tiny)
        return decimal or f"{_digits(number.p)}/{_digits(number.q)}"

    _print_Integer = _print_Rational

    def _print_Mul(self, expr: sp.Mul) -> str:
        coefficient, rest = expr.as_coeff_Mul()
        text = self._print(coefficient) if coefficient.is_Rational else "/"
        if "/" not in text and sp.I in expr.args:
            text, rest = text + "j", sp.Mul(*(factor for factor in sp.Mul.make_args(rest) if factor != sp.I))
        if rest == 1:
            return text
        if "j" in text or ("." in text and not rest.is_number):
            tail = self.parenthesize(rest, PRECEDENCE["Mul"], strict=True)
            return text + (tail[1:] if tail.startswith("1/") else "*" + tail)
        return super()._print_Mul(expr)

    def _print_Pow(self, expr: sp.Pow, rational: bool = False) -> str:
        if expr.exp.is_Integer and expr.exp < -1:
            return "1/" + self._print(sp.Pow(expr.base, -expr.exp, evaluate=False))
        return super()._print_Pow(expr).replace("**", "^")

    def _print_Relational(self, relation: sp.Rel) -> str:
        return f"{self._print(relation.lhs)} {relation.rel_op} {self._print(relation.rhs)}"

    def _print_Dummy(self, symbol: sp.Dummy) -> str:
        return symbol.name

    def _print_Exp1(self, constant: sp.Expr) -> str:
        return _CONSTANTS[constant]

    _print_ImaginaryUnit = _print_Infinity = _print_NegativeInfinity = _print_Exp1

    def _print_Function(self, expr: sp.Function) -> str:
        return self._call(FUNCTION_NAMES.get(expr.func, expr.func.__name__), *expr.args)

    _print_LatticeOp = _print_Function

    def _print_Law(self, law: Law) -> str:
        if law.name:
            return law.name
        words = [self._print(parameter) for parameter in law.parameters]
        if law.is_mixture:
            return self._call(law.family, *(f"{weight}: {part}" for weight, part in zip(words[::2], words[1::2])))
        if law.entry is None:
            return words[0]
        pairs = zip(law.entry.arguments, words)
        return self._call(law.family, *(word if x.is_law else f"{x.name}={word}" for x, word in pairs))

    def bare(self, node: Condition | Choice) -> str:
        """Return a condition or a choice without the brackets that it needs in arithmetic."""
        if isinstance(node, Group):
            return node.text
        if isinstance(node, Comparison):
            return f"{self._print(node.left)} {node.relation} {self._print(node.right)}"
        if isinstance(node, Choice):
            return "{1} if {0} else {2}".format(*(self._operand(part, node) for part in node.args))
        words = [self._operand(operand, node, is_tested=True) for operand in node.args]
        return f" {node.word} ".join(words) if isinstance(node, Junction) else f"not {words[0]}"

    def _operand(self, part: sp.Expr, whole: Condition | Choice, is_tested: bool = False) -> str:
        if is_tested and isinstance(part, Comparison) and _is_bare_state(part):
            return self._print(part.left)
        is_tighter = _BINDING.get(type(part), len(_BINDING)) > _BINDING[type(whole)]
        return self.bare(part) if is_tighter and isinstance(part, Condition) else self._print(part)

    def _show_choice(self, node: Condition | Choice) -> str:
        return f"({self.bare(node)})"

    _show_comparison = _show_negation = _show_allof = _show_anyof = _show_choice

    _show_group = bare

    def _show_lawvalue(self, node: LawValue) -> str:
        if node.law.name:
            return self._call(f"{node.law.name}.{node.kind}", node.time)
        return self.parenthesize(as_integral(node), PRECEDENCE["Pow"])

    def _show_integral(self, node: Integral) -> str:
        match as_transform(node) if node.law.name else None:
            case (argument, 0):
                return self._call(node.law.name, argument)
            case (0, 1):
                return f"{node.law.name}.mean"
        body, t = named_body(node)
        if node.law == LEBESGUE:
            return self._call("integral", body, t, node.low, node.high)
        return self._call("integral", body, f"{t} ~ {self._print(node.law)}", *(() if node.is_whole else node.args[3:]))

    def _show_survival(self, node: Binder) -> str:
        return self._call("survival", named_body(node)[0])

    def _show_diff(self, node: Diff) -> str:
        if (body := body_at_point(node)) is not None:
            return self._call("diff", body, node.point)
        body, x = named_body(node)
        return self._call("limit", self._call("diff", body, x), x, node.point)

    def _show_limit(self, node: Limit) -> str:
        return self._call("limit", *named_body(node), node.point)

    def _show_invert(self, node: Invert) -> str:
        return self._call("invert", substitute(node.body, {node.variable: s}), node.point)

    def _show_coefficient(self, node: Coefficient) -> str:
        return self._call("coefficient", *named_body(node), node.point)

    def _show_invertz(self, node: InvertZ) -> str:
        return self._call("invert_z", substitute(node.body, {node.variable: z}), node.point)

    def _show_spread(self, node: Spread) -> str:
        return self._call(node.kind, node.amount, *node.arguments)

    def _show_measure(self, node: Measure) -> str:
        question, bindings = node.question, node.bindings
        if node.kind.watch is Watch.NODE:
            words = [question.origin_text, question.subject]
        else:
            words = [question.subject, *_measure_arguments(node, self)]
            words += [f"from={question.origin_text}"] if question.origin_text else []
        for argument, value in zip(node.kind.arguments, node.arguments):
            if argument.meaning is Meaning.TRANSFORM and value != s:
                bindings[s] = value
        text = self._call(question.kind, *words)
        for symbol, value in bindings.items():
            text = self._call("limit", text, symbol, value)
        return text


# SymPy's own printer, and so `str`, hands our nodes to the one above.
Node._sympystr = lambda node, printer: to_text(node)
Condition._sympystr = Choice._sympystr = lambda node, printer: f"({to_text(node)})"  # it may be a term of a sum
