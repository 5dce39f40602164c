"""Searching and rewriting expressions, with shared subexpressions visited once and bound variables never captured.

The steps of algebra at the end look only at how an expression is written, and so are always quick.
"""

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from hashlib import sha256

import sympy as sp

from flowgraph.expressions.guarded import GUARDED, manageable
from flowgraph.trees import fold, walk


class Node(sp.Expr):
    """An expression that SymPy treats as an opaque scalar. `nodes` adds its derivative, and `printing` its text."""

    is_commutative = True
    is_number = False


class Bound(sp.Symbol):
    """The variable of a binder, named `label'height`. Heights grow outwards, so none captures another."""

    __slots__ = ()

    label = property(lambda self: self.name.partition("'")[0])
    height = property(lambda self: int(self.name.partition("'")[2]))


class Binder(Node):
    """A node `(body, variable, *outer)` whose variable is bound in its body alone."""

    body = property(lambda self: self.args[0])
    variable = property(lambda self: self.args[1])

    @classmethod
    def over(cls, body: sp.Expr, variable: sp.Symbol, *outer: sp.Basic) -> sp.Expr:
        """Return the node that binds a symbol of the body. Equal binders come out equal, whatever that symbol was."""
        height = 1 + max((node.variable.height for node in walk(body) if isinstance(node, Binder)), default=0)
        label = variable.name.partition("'")[0]
        bound = Bound(f"{label}'{height}")
        return cls(_rename(body, variable, bound), bound, *outer)

    def opened(self) -> tuple[sp.Expr, sp.Dummy]:
        """Return the body, and the new symbol that stands for the variable in it."""
        variable = sp.Dummy(self.variable.label)
        return _rename(self.body, self.variable, variable), variable

    @property
    def free_symbols(self) -> set[sp.Symbol]:
        return set(self._free)

    @cached_property
    def _free(self) -> set[sp.Symbol]:
        return (symbols_in(self.body) - {self.variable}).union(*map(symbols_in, self.args[2:]))


class Named(Node):
    """An expression, its `content`, under a `name`. It prints as `text`, and a number takes no name.

    To SymPy and to `walk` it is a leaf, so that names which share names are never written out. `symbols_in`,
    `substitute` and `rewrite` do look inside.
    """

    is_Atom = True

    def __new__(cls, name: str, text: str, content: sp.Expr) -> sp.Expr:
        if content.is_Number:
            return content
        self = super().__new__(cls)
        self.name, self.text, self.content, self.digest = name, text, content, digest_of(content)
        return self

    def __getnewargs__(self) -> tuple[str, str, sp.Expr]:
        return self.name, self.text, self.content

    def _hashable_content(self) -> tuple[str, str]:
        return self.text, self.digest

    def sort_key(self, order: object = None) -> tuple:
        return sp.Symbol(self.name).sort_key()

    @property
    def free_symbols(self) -> set[sp.Symbol]:
        return symbols_in(self)


def digest_of(expr: sp.Basic) -> str:
    """Return a short text that tells an expression from all others."""

    def digest(node: sp.Basic, below: list[str]) -> str:
        own = node._hashable_content() if isinstance(node, Named) else below or getattr(node, "name", None) or str(node)
        return sha256(repr((type(node).__name__, own)).encode()).hexdigest()

    return fold(expr, lambda node: node.args, digest, {})


def outer_parts(expr: sp.Basic) -> Iterator[sp.Basic]:
    """Yield each subexpression once, but for those inside an integral, a measure or another `Node`."""
    return walk(expr, lambda node: not isinstance(node, Node))


def size_of(expr: sp.Basic) -> int:
    """Count the subexpressions, a shared one once."""
    return sum(1 for _ in walk(expr))


def symbols_in(expr: sp.Basic) -> set[sp.Symbol]:
    """Return the free symbols."""
    found: set[sp.Symbol] = set()
    waiting, opened = [expr], set()
    while waiting:
        for node in walk(waiting.pop(), lambda node: not isinstance(node, Binder)):
            if isinstance(node, (sp.Symbol, Binder)):
                found |= node.free_symbols
            elif isinstance(node, Named) and node not in opened:
                opened.add(node)
                waiting.append(node.content)
    return found


def depends(expr: sp.Basic, x: sp.Symbol) -> bool:
    return x in symbols_in(expr)


def contains(expr: sp.Basic, *kinds: type) -> bool:
    return any(isinstance(node, kinds) for node in walk(expr))


def rewrite(expr: sp.Basic, rule: Callable[[sp.Basic], sp.Basic]) -> sp.Basic:
    """Return an expression with the rule applied to every subexpression, innermost first."""
    done: dict[sp.Basic, sp.Basic] = {}

    def visit(node: sp.Basic) -> sp.Basic:
        if node not in done:
            done[node] = rule(_rebuilt(node, visit))
        return done[node]

    return visit(expr)


def substitute(expr: sp.Basic, values: Mapping[sp.Basic, sp.Basic]) -> sp.Basic:
    """Return an expression with free symbols, or whole subexpressions, replaced all at once and with no capture."""
    done = dict(values)

    def visit(node: sp.Basic) -> sp.Basic:
        if node not in done:
            may_skip = isinstance(node, Binder) and all(key.is_Symbol for key in values)
            done[node] = node if may_skip and node.free_symbols.isdisjoint(values) else _rebuilt(node, visit)
        return done[node]

    return visit(expr) if values else expr


def _rebuilt(node: sp.Basic, change: Callable[[sp.Basic], sp.Basic]) -> sp.Basic:
    """Return a node with each argument changed. A binder is opened for that, so that its variable captures nothing."""
    if isinstance(node, Binder):
        body, variable = node.opened()
        return node.over(change(body), variable, *map(change, node.args[2:]))
    if isinstance(node, Named):
        content = change(node.content)
        return node if content is node.content else type(node)(node.name, node.text, content)
    return _with_args(node, [*map(change, node.args)])


def _rename(expr: sp.Basic, old: sp.Symbol, new: sp.Symbol) -> sp.Basic:
    """Replace a symbol by one that nothing in the expression binds, so that no binder need be opened."""
    done: dict[sp.Basic, sp.Basic] = {old: new}

    def visit(node: sp.Basic) -> sp.Basic:
        if node not in done:
            own = 2 if isinstance(node, Binder) and node.variable == old else 0
            done[node] = _with_args(node, [*node.args[:own], *map(visit, node.args[own:])])
        return done[node]

    return visit(expr)


def _with_args(node: sp.Basic, args: list[sp.Basic]) -> sp.Basic:
    if all(new is old for new, old in zip(args, node.args)):
        return node
    try:
        return manageable(GUARDED.get(node.func, node.func)(*args))
    except (ValueError, ZeroDivisionError):  # how SymPy refuses max(1/0, x) and mod(x, 0)
        if node.func not in (sp.Min, sp.Max, sp.Mod):
            raise
        return sp.nan


def as_line(expr: sp.Expr, x: sp.Symbol) -> tuple[sp.Expr, sp.Expr] | None:
    """Return the slope and intercept if the expression is plainly linear in x."""
    if expr == x:
        return sp.S.One, sp.S.Zero
    if not depends(expr, x):
        return sp.S.Zero, expr
    if expr.is_Add:
        lines = [line for term in expr.args if (line := as_line(term, x))]
        if len(lines) == len(expr.args):
            return sp.Add(*(line[0] for line in lines)), sp.Add(*(line[1] for line in lines))
    elif expr.is_Mul:
        constant, rest = split_factors(expr, x)
        if not rest.is_Mul and (line := as_line(rest, x)):
            return constant * line[0], constant * line[1]
    return None


def split_factors(expr: sp.Expr, x: sp.Symbol) -> tuple[sp.Expr, sp.Expr]:
    """Return the product of the factors that are free of x, and that of the others."""
    varying, constant = sp.sift(sp.Mul.make_args(expr), lambda factor: depends(factor, x), binary=True)
    return sp.Mul(*constant), sp.Mul(*varying)


def signs_outside(term: sp.Expr) -> sp.Expr:
    """Return a product with t*(-a - b), as SymPy has it, turned into -t*(a + b)."""
    factors, sign = [], 1
    for factor in sp.Mul.make_args(term):
        base, power = factor.as_base_exp()
        is_negative = base.is_Add and power.is_Integer and all(part.as_coeff_Mul()[0] < 0 for part in base.args)
        factors.append((-base) ** power if is_negative else factor)
        sign *= (-1) ** power if is_negative else 1
    return term if factors == list(sp.Mul.make_args(term)) else sp.Mul(sign, *factors)
