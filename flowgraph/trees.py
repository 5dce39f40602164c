"""Walks over SymPy expressions that visit a shared subtree once and use no recursion.

SymPy's own traversals visit a shared subtree again at each use, which can take exponentially long.
"""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from typing import TypeVar

from sympy import Basic, Expr

T = TypeVar("T")


def operands(expr: Expr) -> Sequence[Expr]:
    """Return the operands of a sum, a product or a whole power. Anything else is a leaf and has none."""
    if expr.is_Add or expr.is_Mul:
        return expr.args
    return (expr.base,) if expr.is_Pow and expr.exp.is_Integer else ()


def walk(expr: Basic, into: Callable[[Basic], object] = lambda node: True) -> Iterator[Basic]:
    """Yield each subexpression once, and go on only `into` the nodes for which that is true."""
    return walk_all([expr], into)


def walk_all(roots: Collection[Basic], into: Callable[[Basic], object] = lambda node: True) -> Iterator[Basic]:
    """Yield the subexpressions of several expressions as `walk` does, once even if several of them share one."""
    stack = list(roots)
    seen = set(map(id, stack))
    while stack:
        node = stack.pop()
        yield node
        if into(node):
            for child in node.args:
                if id(child) not in seen:
                    seen.add(id(child))
                    stack.append(child)


def fold(
    root: Expr, children: Callable[[Expr], Sequence[Expr]], combine: Callable[[Expr, list[T]], T], known: dict[Expr, T]
) -> T:
    """Return `combine(node, results of its children)` at the root. `known` keeps the results between calls."""
    stack = [root]
    while stack:
        node = stack.pop()
        if node not in known:
            below = children(node)
            if missing := [child for child in below if child not in known]:
                stack += [node, *reversed(missing)]
            else:
                known[node] = combine(node, [known[child] for child in below])
    return known[root]


def names_in(expressions: Iterable[Expr]) -> set[str]:
    """Return the names of the symbols and functions in some expressions, bound or free."""
    return {str(node.name) for node in walk_all(list(expressions)) if hasattr(node, "name")}


def unused_stem(stem: str, taken: Iterable[str]) -> str:
    """Add underscores to a stem until no taken name is that stem, alone or with a number."""
    stems = {name.rstrip("0123456789") for name in taken}
    while stem in stems:
        stem += "_"
    return stem
