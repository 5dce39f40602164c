"""Parameters that bound the state through a rate, as N does in: rule rate N - x set x = x + 1

Such a rate keeps the state from going further by coming to 0. Which states can be reached then depends on the value of
the parameter, so it shapes the graph like one in a condition.
"""

from collections.abc import Callable, Iterator

import sympy as sp

from flowgraph.expressions import StateSymbol, state_symbols, substitute, symbols_in, walk
from flowgraph.language.declarations import PartArrow, count_symbol
from flowgraph.numeric.arithmetic.approx import LARGEST_EXACT_INTEGER


def bounding_sums(arrow: PartArrow, copies: int, valued: Callable[[sp.Expr], sp.Expr]) -> Iterator[sp.Expr]:
    """Yield each sum with a parameter in the arrow's rate or speed that the arrow itself drives down to 0."""
    sums = (node for term in (arrow.rate, arrow.speed) if term is not None for node in walk(term) if node.is_Add)
    for total in (total for total in sums if symbols_in(total) > state_symbols(total) != set()):
        value = valued(total)
        if symbols_in(value) != state_symbols(value):
            continue
        empty = dict.fromkeys(state_symbols(value), sp.S.Zero)
        for symbol, (near, far) in _driven(arrow, copies).items():
            first, last = (substitute(value, empty | {symbol: end}) for end in (near, far))
            if first.is_comparable and last.is_comparable and last <= 0 and last < first:
                yield total


def _driven(arrow: PartArrow, copies: int) -> dict[StateSymbol, tuple[sp.Expr, sp.Expr]]:
    """Return what the arrow drives one way with no condition on it: a value, and the last from which it can go on."""
    far, ends = sp.Integer(LARGEST_EXACT_INTEGER), {}
    for name, value in arrow.updates:
        if (step := value - StateSymbol(name)).is_Integer and step != 0:
            ends[StateSymbol(name)] = sp.S.Zero, sp.sign(step) * far
    if arrow.part and arrow.source != arrow.target:
        ends[count_symbol(arrow.part, arrow.target)] = sp.S.Zero, sp.Integer(copies - 1)
        ends[count_symbol(arrow.part, arrow.source)] = sp.Integer(copies), sp.S.One
    return {symbol: own for symbol, own in ends.items() if symbol not in state_symbols(arrow.condition)}
