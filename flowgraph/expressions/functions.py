"""The table of elementary functions. The reader, the printers, derivatives and generated code read it."""

from collections.abc import Callable
from typing import NamedTuple

import sympy as sp

from flowgraph.expressions.conditions import Comparison
from flowgraph.expressions.guarded import Log10
from flowgraph.expressions.traversal import contains, depends, rewrite


class ElementaryFunction(NamedTuple):
    """One function. `routine` is its name in `numeric.arithmetic.elementary`, and `ufunc` in NumPy or SciPy."""

    node: type
    routine: str
    ufunc: str | None
    derivative: Callable[[sp.Expr, sp.Expr], sp.Expr] | None = None  # from u and du, by a real variable
    is_analytic: bool = True  # otherwise it has jumps or kinks, or no power series in a complex argument
    arguments: str = "x"


def _smooth(node: type, ufunc: str, slope: Callable[[sp.Expr], sp.Expr]) -> ElementaryFunction:
    return ElementaryFunction(node, node.__name__.lower(), ufunc, lambda u, du: slope(u) * du)


def _linear(node: type, routine: str) -> ElementaryFunction:
    return ElementaryFunction(node, routine, None, lambda u, du: node(du, evaluate=du.is_Number), False)


FUNCTIONS: dict[str, ElementaryFunction] = {
    "exp": _smooth(sp.exp, "{np}.exp", sp.exp),
    "log": _smooth(sp.log, "{np}.log", lambda u: 1 / u),
    "log10": _smooth(Log10, "{np}.log10", lambda u: 1 / (u * sp.log(10))),
    "sin": _smooth(sp.sin, "{np}.sin", sp.cos),
    "cos": _smooth(sp.cos, "{np}.cos", lambda u: -sp.sin(u)),
    "tan": _smooth(sp.tan, "{np}.tan", lambda u: 1 + sp.tan(u) ** 2),
    "asin": _smooth(sp.asin, "{np}.arcsin", lambda u: 1 / sp.sqrt(1 - u**2)),
    "acos": _smooth(sp.acos, "{np}.arccos", lambda u: -1 / sp.sqrt(1 - u**2)),
    "atan": _smooth(sp.atan, "{np}.arctan", lambda u: 1 / (1 + u**2)),
    "sinh": _smooth(sp.sinh, "{np}.sinh", sp.cosh),
    "cosh": _smooth(sp.cosh, "{np}.cosh", sp.sinh),
    "tanh": _smooth(sp.tanh, "{np}.tanh", lambda u: sp.cosh(u) ** -2),
    "erf": _smooth(sp.erf, "{special}.erf", lambda u: 2 * sp.exp(-(u**2)) / sp.sqrt(sp.pi)),
    "gamma": ElementaryFunction(sp.gamma, "gamma", "{special}.gamma"),
    "factorial": ElementaryFunction(sp.factorial, "factorial", None),
    "binomial": ElementaryFunction(sp.binomial, "binomial", "{special}.binom", arguments="n, k"),
    "abs": ElementaryFunction(sp.Abs, "absolute", "{np}.abs", is_analytic=False),
    "sign": ElementaryFunction(sp.sign, "sign", "{np}.sign", is_analytic=False),
    "floor": ElementaryFunction(sp.floor, "floor", "{np}.floor", is_analytic=False),
    "ceil": ElementaryFunction(sp.ceiling, "ceil", "{np}.ceil", is_analytic=False),
    "mod": ElementaryFunction(sp.Mod, "mod", "{np}.mod", is_analytic=False, arguments="a, b"),
    "min": ElementaryFunction(sp.Min, "minimum", "{np}.minimum", is_analytic=False, arguments="a, b"),
    "max": ElementaryFunction(sp.Max, "maximum", "{np}.maximum", is_analytic=False, arguments="a, b"),
    "real": _linear(sp.re, "real"),
    "imag": _linear(sp.im, "imag"),
    "conjugate": _linear(sp.conjugate, "conjugate"),
    "arg": ElementaryFunction(sp.arg, "angle", None, lambda u, du: sp.im(du / u, evaluate=False), False),
}
FUNCTION_NAMES = {function.node: name for name, function in FUNCTIONS.items()}
NOT_ANALYTIC = (Comparison, *(function.node for function in FUNCTIONS.values() if not function.is_analytic))


def in_decaying_exponentials(expr: sp.Expr, x: sp.Symbol) -> sp.Expr:
    """Return a transform with its hyperbolic functions in exponentials that show its delays and do not overflow.

    >>> x = sp.Symbol("x")
    >>> in_decaying_exponentials(1 / sp.cosh(x), x)
    2*exp(-x)/(1 + exp(-2*x))
    """
    hyperbolic = (sp.sinh, sp.cosh, sp.tanh)

    def rule(node: sp.Basic) -> sp.Basic:
        if isinstance(node, hyperbolic) and depends(node, x):
            u = node.args[0]
            odd, even = 1 - sp.exp(-2 * u), 1 + sp.exp(-2 * u)
            if isinstance(node, sp.tanh):
                return odd / even
            return sp.Mul(sp.S.Half, sp.exp(u), odd if isinstance(node, sp.sinh) else even)
        if node.is_Mul:  # in a quotient, the growing factors cancel
            growing, others = sp.sift(node.args, lambda factor: isinstance(factor, sp.exp), binary=True)
            if len(growing) > 1:
                return sp.Mul(sp.exp(sp.Add(*(factor.args[0] for factor in growing))), *others)
        return node

    return rewrite(expr, rule) if contains(expr, *hyperbolic) else expr
