"""Expressions: the SymPy nodes of the language, their algebra, and how they print."""

# ruff: noqa: F401

from flowgraph.expressions.conditions import (
    AllOf,
    AnyOf,
    Choice,
    Comparison,
    Condition,
    Group,
    Junction,
    Negation,
    as_condition,
    state_symbols,
)
from flowgraph.expressions.latex import to_latex
from flowgraph.expressions.laws import LEBESGUE, Law
from flowgraph.expressions.names import StateSymbol
from flowgraph.expressions.nodes import (
    AtPoint,
    Coefficient,
    Diff,
    Foreign,
    Integral,
    Invert,
    InvertZ,
    LawValue,
    Limit,
    Measure,
    Question,
    Spread,
    Survival,
    as_amount,
    as_integral,
    as_transform,
    integral,
    nesting,
    s,
    transform,
    z,
)
from flowgraph.expressions.printing import to_text
from flowgraph.expressions.traversal import (
    Binder,
    Bound,
    Node,
    as_line,
    contains,
    depends,
    outer_parts,
    rewrite,
    signs_outside,
    size_of,
    split_factors,
    substitute,
    symbols_in,
)
from flowgraph.trees import walk
