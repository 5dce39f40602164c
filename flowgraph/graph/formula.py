"""A result: an expression, perhaps with definitions of the subexpressions that it shares."""

from collections.abc import Callable, Iterable, Sequence

from sympy import Expr, Symbol
from sympy.core.function import AppliedUndef
from sympy.core.relational import Relational

from flowgraph.errors import LimitError
from flowgraph.trees import fold, operands, walk

# SymPy walks an expression as a tree, and its printers take several stack frames for each level.
MAX_INLINE_SIZE = 1_000_000
MAX_INLINE_DEPTH = 120


class Formula:
    """An `expression` in terms of `definitions`: pairs of a symbol and its value, which may use earlier ones.

    A transform is defined as a function, such as q(s), in place of a symbol.
    The formula holds where all its `conditions` do. They are relations (<, <=, >, >=, ==, !=) in the parameters.

    >>> from sympy.abc import a, b, t
    >>> Formula(t / (1 - t), [(t, a * b)]).inline()
    a*b/(-a*b + 1)
    """

    def __init__(
        self, expression: Expr, definitions: Iterable[tuple[Symbol, Expr]] = (), conditions: Iterable[Relational] = ()
    ) -> None:
        self.expression = expression
        self.definitions = list(definitions)
        self.conditions = list(conditions)
        self.latex_names: dict[str, str] = {}  # for the definitions whose names do not show how to typeset them
        self.numbered_states: dict[str, str] = {}  # S0, S1, ... for each state that goes by a number in those names

    def text(self, printer: Callable[[Expr], str]) -> str:
        """Return the final expression as text, without the definitions. `printer` prints any SymPy expression."""
        return printer(self.expression)

    def inline(self) -> Expr:
        """Return one expression with no definitions left, in which equal subtrees are shared."""
        if not self.definitions:
            return self.expression
        values: dict[Symbol, Expr] = {}
        functions: dict[type, tuple[Expr, Expr]] = {}
        extents: dict[Expr, tuple[int, int]] = {}

        def expand(expr: Expr) -> Expr:
            calls = [call for call in expr.atoms(AppliedUndef) if call.func in functions] if functions else []
            whole = expr.xreplace(values | {call: _body_at(*functions[call.func], call) for call in calls})
            size, depth = fold(whole, operands, _extent, extents)
            if size > MAX_INLINE_SIZE or depth > MAX_INLINE_DEPTH:
                raise LimitError(
                    f"as one expression, this formula passes the limit of {MAX_INLINE_SIZE:,} operations"
                    f" or of {MAX_INLINE_DEPTH} levels of nesting",
                    hint='ask for --form shared, or form="shared", which names the subexpressions',
                )
            return whole

        for symbol, value in self.definitions:
            if isinstance(symbol, AppliedUndef):
                functions[symbol.func] = symbol, expand(value)
            else:
                values[symbol] = expand(value)
        return expand(self.expression)


def labels_in(expr: Expr) -> set[str]:
    """Return the names in an expression that a definition could have."""
    return {node.name for node in walk(expr) if isinstance(node, (Symbol, AppliedUndef))}


def needed_definitions(expr: Expr, definitions: Sequence[tuple[Expr, Expr]]) -> list[tuple[Expr, Expr]]:
    """Return in order the definitions that an expression uses, directly or through later ones."""
    needed, kept = labels_in(expr), []
    for name, value in reversed(definitions):
        if name.name in needed:
            needed |= labels_in(value)
            kept.append((name, value))
    return kept[::-1]


def _body_at(head: Expr, body: Expr, call: Expr) -> Expr:
    return body.xreplace(dict(zip(head.args, call.args)))


def _extent(_: Expr, below: list[tuple[int, int]]) -> tuple[int, int]:
    return 1 + sum(size for size, _ in below), 1 + max((depth for _, depth in below), default=0)
