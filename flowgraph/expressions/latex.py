"""Expressions and names as LaTeX."""

import re
from collections.abc import Mapping
from itertools import pairwise

import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.printing.latex import LatexPrinter

from flowgraph.expressions.conditions import AllOf, Choice, Comparison, Condition, Group, Junction, Negation
from flowgraph.expressions.guarded import refuse_unwritable, written_size
from flowgraph.expressions.laws import LEBESGUE, Law
from flowgraph.expressions.names import GREEK, is_letter, split_name, steps_of
from flowgraph.expressions.nodes import (
    Coefficient,
    Diff,
    Integral,
    Invert,
    InvertZ,
    LawValue,
    Limit,
    as_transform,
    s,
    z,
)
from flowgraph.expressions.printing import NodePrinter, as_decimal, as_tiny, body_at_point, named_body, to_text
from flowgraph.expressions.traversal import Node, depends, substitute
from flowgraph.trees import walk

_LATEX_ESCAPES = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    **{c: "\\" + c for c in "&%$#_{}"},
}
_LATIN_LOOKING = dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo"))  # LaTeX has no commands for these
_LATEX_RELATIONS = {"<=": r"\le", ">=": r"\ge", "==": "=", "!=": r"\ne"}
_TALL = re.compile(r"\\(?:frac|int|left|lim|sqrt)(?![a-z])")  # what needs brackets that grow
_WORD = re.compile(r"\\(?:mathrm|text)\{")
_OPEN_ENDED = (Diff, Limit)  # they would seem to take in what follows them
_LARGEST_EXPONENT = 14  # subexpressions; a longer one is unreadable in small type, and is written exp(...)


def to_latex(expr: sp.Basic, names: Mapping[str, str] | None = None) -> str:
    """Return the expression as LaTeX for math mode. `names` has the LaTeX of some symbols and functions."""
    refuse_unwritable(expr)
    return _LatexPrinter({"symbol_names": names or {}, "imaginary_unit": "j", "ln_notation": True}).doprint(expr)


def escape_latex(text: str) -> str:
    """Return LaTeX for text mode that shows the text as it is."""
    return "".join(_LATEX_ESCAPES.get(c, c if c.isprintable() else " ") for c in text)


def latex_words(text: str) -> str:
    """Return LaTeX for math mode that shows the text as it is."""
    return rf"\text{{{escape_latex(text)}}}"


def latex_name(name: str) -> str:
    r"""Return a name for math mode, with its Greek letter and subscript.

    >>> latex_name("lambda_c"), latex_name("up[1, 2]"), latex_name("amp.S21")
    ('\\lambda_{c}', '\\mathrm{up}_{1,2}', '\\mathrm{amp}.S_{21}')
    """
    if len(steps := steps_of(name)) > 1:
        return ".".join(map(latex_name, steps))
    stem, subscript = split_name(name)
    return _latex_word(stem) + (f"_{{{','.join(map(_latex_word, subscript.split(',')))}}}" if subscript else "")


def _latex_word(word: str) -> str:
    if word in GREEK:
        return _LATIN_LOOKING.get(GREEK[word], "\\" + word)
    if re.fullmatch(r"[A-Za-z]|-?[0-9]*", word):
        return word
    return rf"\mathrm{{{word}}}" if word.isascii() and word.isalnum() else latex_words(word)


def in_brackets(latex: str, pair: str = "()") -> str:
    """Return LaTeX in brackets, which grow only if they must: those that grow part a function from its argument."""
    return rf"\left{pair[0]}{latex}\right{pair[1]}" if _TALL.search(latex) else pair[0] + latex + pair[1]


def is_written_out(node: sp.Basic) -> bool:
    """Whether a node is an integral that is printed with its sign, and not as a law's transform or mean."""
    if not isinstance(node, Integral):
        return False
    found = as_transform(node) if node.law.name else None
    return not (found and (found[1] == 0 or found == (0, 1)))


def _place_in_product(factor: sp.Expr) -> int:
    """Return a factor's rank: constants come first, then exp(-s t) as in any transform, and integrals last."""
    if is_written_out(factor) or isinstance(factor, (Invert, Coefficient)):
        return 3
    if factor.is_number or factor.as_base_exp()[0].is_Symbol:
        return 0
    return 1 if isinstance(factor, sp.exp) and depends(factor, s) else 2


def _place_in_exponent(factor: sp.Expr) -> int:
    """Return a factor's rank in an exponent, where the rate comes before the time: s T, (a + b) t."""
    return 0 if factor.is_number else 1 if factor == s or factor.is_Add else 2


def _side_by_side(factors: list[str]) -> str:
    """Return a product, with a space beside a name of several letters, or `cf cp` would read as one word."""
    latex = factors[0]
    for left, right in pairwise(factors):
        if right[0].isdigit():
            latex += r" \cdot " + right
        else:
            is_word = _WORD.match(right) or (_WORD.search(left) and left[-1] not in ")]")
            latex += (r" \, " if is_word else " ") + right
    return latex


class _LatexPrinter(NodePrinter, LatexPrinter):
    _in_exponent = False
    _in_integrand = False

    def _in_brackets(self, *args: sp.Basic | str) -> str:
        return in_brackets(", ".join(a if isinstance(a, str) else self._print(a) for a in args))

    _add_parens = _in_brackets

    def _print_Rational(self, number: sp.Rational) -> str:
        if not (decimal := as_decimal(number)):
            is_slashed = self._in_exponent and number.q != 1
            return f"{number.p}/{number.q}" if is_slashed else super()._print_Rational(number)
        return r"{} \cdot 10^{{-{}}}".format(*tiny) if (tiny := as_tiny(decimal)) else decimal

    def _print_Mul(self, expr: sp.Expr) -> str:
        """Set a product, with its integrals after a simple fraction, where they have their full size."""
        factors = sp.Mul.make_args(expr)
        if factors[0] == 1 or any(factor.is_Number for factor in factors[1:]):  # it was kept from being evaluated
            return super()._print_Mul(expr)
        coefficient, rest = expr.as_coeff_Mul()
        above, below = ([abs(coefficient)], [])
        if coefficient.is_Rational and not as_decimal(coefficient):
            above, below = [sp.Integer(abs(coefficient.p))], [sp.Integer(coefficient.q)]
        for factor in rest.as_ordered_factors():
            if factor.is_Pow and factor.exp.is_Rational and factor.exp < 0:
                below.append(factor.base if factor.exp == -1 else sp.Pow(factor.base, -factor.exp, evaluate=False))
            else:
                above.append(factor)
        above, below = ([factor for factor in side if factor != 1] for side in (above, below))
        return "- " * bool(coefficient < 0) + (self._quotient(above, below) if below else self._product(above))

    def _quotient(self, above: list[sp.Expr], below: list[sp.Expr]) -> str:
        def side(factors: list[sp.Expr]) -> str:
            return self._print(factors[0]) if len(factors) == 1 else self._product(factors)

        if self._in_exponent:
            divisor = self._product(below)
            return f"{self._product(above)}/{self._in_brackets(divisor) if len(below) > 1 else divisor}"
        divisor = side(below)
        after = [] if _TALL.search(divisor) else [x for x in above if any(map(is_written_out, walk(x)))]
        fraction = rf"\frac{{{side([factor for factor in above if factor not in after])}}}{{{divisor}}}"
        return f"{fraction} {self._product(after)}" if after else fraction

    def _product(self, factors: list[sp.Expr]) -> str:
        if len(powers := [factor for factor in factors if isinstance(factor, sp.exp)]) > 1:
            exponent = sp.factor_terms(sp.Add(*(power.args[0] for power in powers)), fraction=False)
            if written_size(exponent) <= _LARGEST_EXPONENT:
                factors = [sp.exp(exponent, evaluate=False), *(factor for factor in factors if factor not in powers)]
        ordered = sorted(factors, key=_place_in_exponent if self._in_exponent else _place_in_product)
        words = []
        for k, factor in enumerate(ordered):
            word = self._print(factor)
            if self._in_integrand and is_written_out(factor):
                word = in_brackets(word, "[]")
            elif self._needs_mul_brackets(factor, first=k == 0, last=k == len(ordered) - 1):
                word = in_brackets(word)
            words.append(word)
        return _side_by_side(words or ["1"])

    def _exponent(self, expr: sp.Expr) -> str:
        before, self._in_exponent = self._in_exponent, True
        latex = self._print(expr)
        self._in_exponent = before
        return latex

    def _print_ExpBase(self, expr: sp.exp, exp: str | None = None) -> str:
        (power,) = expr.args
        if written_size(power) > _LARGEST_EXPONENT or any(map(is_written_out, walk(power))):
            return self._do_exponent(r"\exp" + self._in_brackets(power), exp)
        return self._do_exponent(f"e^{{{self._exponent(power)}}}", exp)

    def _print_Symbol(self, symbol: sp.Symbol, style: str = "plain") -> str:
        return self._name(symbol.name)

    def _name(self, name: str) -> str:
        return self._settings["symbol_names"].get(name) or latex_name(name)

    _print_Dummy = _print_Symbol

    def _print_Law(self, law: Law) -> str:
        return latex_name(law.name) if law.name else latex_words(to_text(law))

    def _print_Function(self, expr: sp.Function, exp: str | None = None) -> str:
        if not isinstance(expr, AppliedUndef):
            return super()._print_Function(expr, exp)
        return self._name(expr.name) + self._in_brackets(*expr.args) + (f"^{{{exp}}}" if exp else "")

    def _needs_mul_brackets(self, expr: sp.Expr, first: bool = False, last: bool = False) -> bool:
        return (isinstance(expr, _OPEN_ENDED) and not last) or super()._needs_mul_brackets(expr, first, last)

    def _print_Pow(self, expr: sp.Pow) -> str:
        base, power = expr.args
        if power.is_Rational and power < 0:
            return self._print_Mul(expr)
        if power == sp.S.Half or (base.is_Function and not isinstance(base, AppliedUndef)):
            return super()._print_Pow(expr)
        latex = self._print(base)
        is_one_piece = base.is_Symbol or (base.is_Integer and base > 0) or isinstance(base, (Node, AppliedUndef))
        is_open_ended = isinstance(base, _OPEN_ENDED) or is_written_out(base)
        if not is_one_piece or is_open_ended or (base.is_Symbol and "^" in latex):
            latex = latex if isinstance(base, sp.NumberSymbol) else in_brackets(latex)
        return f"{latex}^{{{self._exponent(power)}}}"

    def _show_group(self, node: Group) -> str:
        return latex_name(node.name)

    def _statement(self, node: Condition) -> str:
        if isinstance(node, Group):
            return self._show_group(node)
        if isinstance(node, Comparison):
            relation = _LATEX_RELATIONS.get(node.relation, node.relation)
            return f"{self._print(node.left)} {relation} {self._print(node.right)}"
        if isinstance(node, Negation):
            return r"\lnot" + self._in_brackets(self._statement(node.args[0]))
        words = (
            self._in_brackets(self._statement(x)) if isinstance(x, Junction) else self._statement(x) for x in node.args
        )
        return (r" \land " if isinstance(node, AllOf) else r" \lor ").join(words)

    def _show_comparison(self, node: Condition) -> str:
        return rf"\left[{self._statement(node)}\right]"  # Iverson's bracket

    _show_negation = _show_allof = _show_anyof = _show_comparison

    def _show_choice(self, node: Choice) -> str:
        first = rf"{self._print(node.then)} & \text{{if }} {self._statement(node.condition)}"
        second = rf"{self._print(node.otherwise)} & \text{{otherwise}}"
        return rf"\left\{{\begin{{array}}{{ll}} {first} \\ {{}}{second} \end{{array}}\right\}}"

    def _distribution(self, law: Law, *, bar: bool = False) -> str:
        """Return the symbol of a law's distribution function: its own name if that is a letter, and else F_name."""
        stem = split_name(law.name)[0] if law.name else ""
        if is_letter(stem):
            letter = _latex_word(stem)
            index = latex_name(law.name).removeprefix(letter)
        else:
            letter, index = "F", self._index(law)
        return (rf"\overline{{{letter}}}" if bar else letter) + index

    def _index(self, law: Law) -> str:
        if not law.name or len(steps_of(law.name)) > 1:
            return f"_{{{self._print(law)}}}"
        stem, subscript = split_name(law.name)
        return f"_{{{','.join(map(_latex_word, [stem, *filter(None, subscript.split(','))]))}}}"

    def _show_lawvalue(self, node: LawValue) -> str:
        if letter := {"pdf": "f", "hazard": "r"}.get(node.kind):
            return letter + self._index(node.law) + self._in_brackets(node.time)
        return self._distribution(node.law, bar=node.kind == "sf") + self._in_brackets(node.time)

    def _show_integral(self, node: Integral) -> str:
        if not is_written_out(node) and (found := as_transform(node)):
            if found[1] == 0:
                return f"{self._distribution(node.law)}^{{*}}" + self._in_brackets(found[0])
            return rf"\mathrm{{E}}[{self._print(node.law)}]"
        body, t = named_body(node)
        low = sp.S.Zero if node.law != LEBESGUE and node.low == -sp.oo else node.low
        element = self._print(t) if node.law == LEBESGUE else self._distribution(node.law) + self._in_brackets(t)
        before, self._in_integrand = self._in_integrand, True
        inside = self._product([body]) if body.is_Add else self._print(body)
        self._in_integrand = before
        inside = in_brackets(inside) if inside.startswith("-") else inside
        return rf"\int_{{{self._exponent(low)}}}^{{{self._exponent(node.high)}}} {inside}\,\mathrm{{d}}{element}"

    def _show_diff(self, node: Diff) -> str:
        if (body := body_at_point(node)) is not None:
            return rf"\frac{{\partial}}{{\partial {self._print(node.point)}}}" + self._in_brackets(body)
        body, x = named_body(node)
        derivative = rf"\frac{{\partial}}{{\partial {self._print(x)}}}" + self._in_brackets(body)
        return rf"\left.{derivative}\right|_{{{self._print(x)} = {self._print(node.point)}}}"

    def _show_limit(self, node: Limit) -> str:
        body, x = named_body(node)
        return rf"\lim_{{{self._print(x)} \to {self._print(node.point)}}}" + self._in_brackets(body)

    def _show_invert(self, node: Invert) -> str:
        body = self._print(substitute(node.body, {node.variable: s}))
        return r"\mathcal{L}^{-1}" + in_brackets(body, "[]") + self._in_brackets(node.point)

    def _show_coefficient(self, node: Coefficient) -> str:
        body, x = named_body(node)
        return f"[{{{self._print(x)}}}^{{{self._exponent(node.point)}}}]" + self._in_brackets(body)

    def _show_invertz(self, node: InvertZ) -> str:
        body = self._print(substitute(node.body, {node.variable: z}))
        return r"\mathcal{Z}^{-1}" + in_brackets(body, "[]") + self._in_brackets(node.point)

    def _show_measure(self, node: Node) -> str:
        return latex_words(to_text(node))

    _show_spread = _show_measure


# SymPy's own LaTeX printer, and so a notebook, hands our nodes to the one above.
Node._latex = lambda node, printer: to_latex(node)
