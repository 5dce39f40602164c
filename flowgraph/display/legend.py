"""What the symbols of typeset formulas mean."""

from collections.abc import Collection

import sympy as sp

from flowgraph.expressions import LEBESGUE, Integral, Invert, Law, LawValue, integral, s, to_text, transform, walk
from flowgraph.expressions.latex import is_written_out, to_latex
from flowgraph.expressions.nodes import as_transform
from flowgraph.formulas.naming import NOTATION

_OF_A_LAW = {
    "cdf": "the distribution function",
    "sf": "the survival function",
    "pdf": "the density",
    "hazard": "the hazard rate",
    "transform": "the Laplace-Stieltjes transform",
    "mean": "the mean",
}


def legend(shown: Collection[sp.Expr], defined: Collection[sp.Expr] = ()) -> dict[str, str]:
    """Return the LaTeX and the meaning of each kind of symbol in these formulas, and among the names `defined`."""
    uses: dict[str, dict[Law, None]] = {kind: {} for kind in _OF_A_LAW}
    nodes = [node for expr in shown for node in walk(expr, lambda node: not isinstance(node, Law))]
    for node in nodes:
        if isinstance(node, (LawValue, Integral)) and node.law != LEBESGUE:
            uses[_use(node)][Law.general(node.law.name) if node.law.name else node.law] = None
    rows = {}
    for kind, laws in uses.items():
        if laws:
            first = min(laws, key=to_text)
            others = ", and likewise for the other laws" * (len(laws) > 1)
            rows[to_latex(_example(kind, first))] = f"{_OF_A_LAW[kind]} of {to_text(first)}{others}"
    if any(isinstance(node, Invert) for node in nodes):
        rows[r"\mathcal{L}^{-1}"] = "the inverse Laplace transform, from s to the time that follows"
    letters = {name.name.partition("_")[0] for name in defined if "_" in name.name}
    return rows | {latex: meaning for letter, (latex, meaning) in NOTATION.items() if letter in letters}


def _use(node: LawValue | Integral) -> str:
    if isinstance(node, LawValue):
        return node.kind
    if is_written_out(node):
        return "cdf"
    return "mean" if as_transform(node) == (0, 1) else "transform"


def _example(kind: str, law: Law) -> sp.Expr:
    t = sp.Symbol("t")
    if kind == "mean":
        return integral(t, t, law)
    return transform(law, s) if kind == "transform" else LawValue(kind, law, t)
