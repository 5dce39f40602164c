"""Guards on SymPy, so that building an expression neither takes long nor leaves the language.

Forty `let`s that each use the next twice are a few hundred nodes in memory, but 2^40 on paper, and SymPy's own routines
walk them as on paper. So sizes are judged before such a routine is called.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import sympy as sp
from sympy.printing.latex import LatexPrinter

from flowgraph.errors import LimitError
from flowgraph.expressions.names import StateSymbol

MAX_WRITTEN_SIZE = 2_000_000  # operations; printing takes about a minute for this many
LONGEST_SPELLED = 300  # subexpressions of a condition; the text of a longer one is not worth writing
_LONGEST_CONSTANT = 400  # operations in a number such as sin(sin(1) + ...), whose sign SymPy finds at every step
_REPETITION = 5  # a heuristic: a constant this much longer on paper than in memory is growing exponentially
_DEEPEST_CONSTANT = 4  # functions within functions; SymPy evaluates each level several times for the one above
_CONSTANT_DIGITS = 60  # well above the 32 of numeric results
_LONGEST_FRACTION, _FRACTION_DIGITS = 30_000, 1000  # bits before a fraction is rounded, and the digits that it keeps
MAX_DIGITS = 4000  # Python refuses to print integers of more than 4300 digits
_MAX_GAMMA_ARGUMENT = 1000  # 1000! has 2568 digits
_MAX_SIMPLIFIED_SIZE = 300  # of a function's argument as written out; SymPy's rules walk all of it, again and again
_MAX_EXPONENT_SIZE = 1000  # likewise; higher, since formulas get shorter where exponentials merge
_FLOAT_DIGITS = 60  # a high power loses as many digits as its exponent has, and two machine words must remain


class _Extent(NamedTuple):
    size: int
    is_constant: bool
    nesting: int = 0  # of functions within functions


@lru_cache(maxsize=100_000)
def _extent(expr: sp.Basic) -> _Extent:
    if not expr.args:
        return _Extent(1, bool(expr.is_number))
    size, is_constant, nesting = 1, True, 0
    for argument in expr.args:
        below = _extent(argument)
        size, is_constant = size + below.size, is_constant and below.is_constant
        nesting = max(nesting, below.nesting)
    return _Extent(size, is_constant, nesting + isinstance(expr, sp.Function))


def written_size(expr: sp.Basic) -> int:
    """Count the subexpressions, a shared one each time that it is used."""
    return _extent(expr).size


def refuse_unwritable(expr: sp.Basic) -> None:
    if written_size(expr) > MAX_WRITTEN_SIZE:
        raise LimitError(
            f"written out, this formula passes the limit of {MAX_WRITTEN_SIZE:,} operations",
            hint="give every parameter a value and ask for the number, or compile the model",
        )


def manageable(expr: sp.Basic) -> sp.Basic:
    """Return an expression, rounded if it is a number whose exact form doubles with each step of a recursion."""
    if expr.is_Rational:
        is_long = min(expr.p.bit_length(), expr.q.bit_length()) > _LONGEST_FRACTION
        return sp.Float(expr, _FRACTION_DIGITS) if is_long else expr
    size, is_constant, nesting = _extent(expr)
    if not is_constant:
        return expr
    is_repetitive = size > _LONGEST_CONSTANT and size > _REPETITION * len(set(sp.preorder_traversal(expr)))
    is_deep = nesting > _DEEPEST_CONSTANT and size > 2**_DEEPEST_CONSTANT
    return expr.evalf(_CONSTANT_DIGITS) if (is_repetitive or is_deep) and expr.is_number else expr


def power(base: sp.Expr, exponent: sp.Expr) -> sp.Expr:
    """Return base^exponent, refusing at once a number too large to hold."""
    coefficient = base.as_coeff_Mul()[0]
    if exponent.is_Number and exponent.is_finite and coefficient.is_Rational and coefficient != 0:
        top, bottom = math.log10(abs(coefficient.p)), math.log10(coefficient.q)
        if abs(exponent) * max(top, bottom) > MAX_DIGITS:
            if abs(exponent) * abs(top - bottom) > MAX_DIGITS:
                raise too_large()
            # As in (1 - 1e-9)^1e9: the number is modest, but not as a fraction.
            base = sp.Float(coefficient, _FLOAT_DIGITS) * (base / coefficient)
    return sp.Pow(base, exponent)


class _LongExponential(sp.exp):
    """An exponential that SymPy leaves alone. It would rebuild any other, exponent and all, in each product."""

    func = property(lambda self: sp.exp)

    @classmethod
    def eval(cls, x: sp.Expr) -> None:
        return None

    def as_base_exp(self) -> tuple[sp.Expr, sp.Expr]:
        return self, sp.S.One


def exp(x: sp.Expr) -> sp.Expr:
    """Return exp(x). SymPy would work out exp(n*log(b)) as b^n, however large."""
    for term in sp.Add.make_args(x):
        coefficient, rest = term.as_coeff_Mul()
        if isinstance(rest, sp.log):
            power(rest.args[0], coefficient)
    return sp.exp(x) if written_size(x) <= _MAX_EXPONENT_SIZE else _LongExponential(x)


def gamma(x: sp.Expr) -> sp.Expr:
    if x.is_Rational and abs(x) > _MAX_GAMMA_ARGUMENT:
        raise too_large()
    return sp.gamma(x)


def too_large() -> LimitError:
    return LimitError(f"this number would have more than {MAX_DIGITS} digits, which is the limit")


class Log10(sp.Function):
    """The common logarithm. As a quotient of natural ones, it would miss the whole numbers at the powers of 10."""

    @classmethod
    def eval(cls, x: sp.Expr) -> sp.Expr | None:
        if x.is_Rational and x > 0:
            exponent = round(math.log10(x.p) - math.log10(x.q))
            return sp.Integer(exponent) if x == sp.Integer(10) ** exponent else None
        return sp.log(x) if x in (sp.S.Zero, sp.oo) else None

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return 1 / (self.args[0] * sp.log(10))

    def _eval_evalf(self, prec: int) -> sp.Expr | None:
        return (sp.log(self.args[0]) / sp.log(10))._eval_evalf(prec)

    def _latex(self, printer: LatexPrinter, exp: str | None = None) -> str:
        return rf"\log_{{10}}\left({printer._print(self.args[0])}\right)" + (f"^{{{exp}}}" if exp else "")


def factorial(n: sp.Expr) -> sp.Expr:
    return gamma(n + 1) if n.is_Number else sp.factorial(n, evaluate=False)


def binomial(n: sp.Expr, k: sp.Expr) -> sp.Expr:
    if not (n.is_Rational and k.is_Integer):
        return sp.binomial(n, k, evaluate=False)
    factors = min(k, n - k) if n.is_Integer and n >= 0 else k
    if factors > 0 and factors * (math.log10(abs(n.p) + k.p) - math.log10(factors) + math.log10(n.q)) > MAX_DIGITS:
        raise too_large()
    return sp.binomial(n, k)


def _is_cheap(x: sp.Expr) -> bool:
    return written_size(x) <= _MAX_SIMPLIFIED_SIZE


def _if_cheap(function: type) -> Callable[[sp.Expr], sp.Expr]:
    return lambda x: function(x, evaluate=_is_cheap(x))


def _if_real(function: type) -> Callable[[sp.Expr], sp.Expr]:
    """Return a builder that leaves a complex argument alone, for which SymPy brings in functions that we lack."""
    return lambda x: function(x, evaluate=_is_cheap(x) and not x.has(sp.I))


def _if_plain_number(function: type) -> Callable[[sp.Expr], sp.Expr]:
    """Return a builder that works out numbers only. SymPy would split a symbol into real and imaginary parts."""
    return lambda x: function(x, evaluate=_is_cheap(x) and x.is_number and not x.has(sp.Function))


def _unless_in_state(function: type) -> Callable[..., sp.Expr]:
    """Return a builder that leaves symbols of the state alone, which SymPy would try at length to compare."""
    return lambda *xs: function(*xs, evaluate=not any(_is_cheap(x) and x.has(StateSymbol) for x in xs))


def _angle(x: sp.Expr) -> sp.Expr:
    return sp.S.Zero if x == 0 else _if_plain_number(sp.arg)(x)


# How to build each function so that it neither takes long nor leaves the language
GUARDED: dict[type, Callable[..., sp.Expr]] = {
    sp.Pow: power,
    sp.exp: exp,
    sp.gamma: gamma,
    sp.factorial: factorial,
    sp.binomial: binomial,
    sp.arg: _angle,
    **{function: _unless_in_state(function) for function in (sp.Min, sp.Max, sp.Mod)},
    sp.Abs: lambda x: sp.Abs(x, evaluate=bool(x.is_Number)),
    **{function: _if_cheap(function) for function in (sp.log, sp.floor, sp.ceiling)},
    **{function: _if_real(function) for function in (sp.sin, sp.cos, sp.tan, sp.asin, sp.acos, sp.atan)},
    **{function: _if_real(function) for function in (sp.sinh, sp.cosh, sp.tanh, sp.erf)},
    **{function: _if_plain_number(function) for function in (sp.sign, sp.re, sp.im, sp.conjugate)},
}
