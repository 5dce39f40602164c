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


class Legend:
    """Explains each kind of symbol once on a page."""

    def __init__(self) -> None:
        self._given: set[str] = set()

    def rows(self, shown: Collection[sp.Expr], defined: Collection[sp.Expr] = ()) -> list[tuple[str, str]]:
        """Return the LaTeX and the meaning of what is new in these formulas, and among the names `defined`."""
        nodes = [node for expr in shown for node in walk(expr, lambda node: not isinstance(node, Law))]
        uses = {(_use(x), x.law) for x in nodes if isinstance(x, (LawValue, Integral)) and x.law != LEBESGUE}
        rows = {}
        for kind, meaning in _OF_A_LAW.items():
            if laws := [law for use, law in uses if use == kind]:
                law = min(laws, key=to_text)
                rows[kind] = to_latex(_example(kind, law)), f"{meaning} of a law, here {to_text(law)}"
        if any(isinstance(node, Invert) for node in nodes):
            rows["invert"] = r"\mathcal{L}^{-1}", "the inverse Laplace transform, from s to the time that follows"
        letters = {name.name.partition("_")[0] for name in defined if "_" in name.name}
        rows |= {letter: row for letter, row in NOTATION.items() if letter in letters}
        new = [row for kind, row in rows.items() if kind not in self._given]
        self._given.update(rows)
        return new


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
