"""What the printers of text and of LaTeX do alike: the order of terms, and the names of bound variables."""

import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.printing.printer import Printer

from flowgraph.expressions.algebra import signs_outside
from flowgraph.expressions.laws import Law
from flowgraph.expressions.nodes import Diff, s
from flowgraph.expressions.traversal import Binder, Node, substitute, symbols_in, walk

_TRANSFORM_VARIABLES = (s, sp.Symbol("z"))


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
    """A subclass has a method `_show_…` for each kind of node."""

    def _print(self, expr: sp.Basic, **options: str) -> str:
        if isinstance(expr, Node):  # a node's own print method would come straight back here
            return getattr(self, f"_show_{type(expr).__name__.lower()}")(expr)
        return super()._print(signs_outside(expr) if isinstance(expr, sp.Mul) else expr, **options)

    def _as_ordered_terms(self, expr: sp.Add, order: object = None) -> list[sp.Expr]:
        return _ordered_terms(expr)
