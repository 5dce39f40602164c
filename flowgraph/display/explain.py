"""Mason's formula, step by step, as text, LaTeX or JSON."""

import json
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeAlias

from sympy import Expr
from sympy.core.relational import Relational

from flowgraph.display.fitting import Fitter
from flowgraph.display.widths import PAGE, extent, lines_of
from flowgraph.errors import UsageError, suggest
from flowgraph.expressions.latex import escape_latex, latex_name, latex_words, to_latex
from flowgraph.expressions.printing import to_text
from flowgraph.graph import Mason, Route
from flowgraph.trees import names_in, unused_stem

FORMATS = ("text", "latex", "json")
_INDENT = 3  # ems before a route
_WIDEST_ALIGNED = 60  # characters; a longer row does not push the others' routes to the right

Branch: TypeAlias = tuple[Hashable, Hashable, Expr, Expr]  # source, target, short name, gain


class Row(NamedTuple):
    """The equation `name = value`, and the nodes that it is about, if any."""

    name: str
    value: str
    route: str = ""


class MasonStep(NamedTuple):
    heading: str
    rows: list[Row]


@dataclass(frozen=True)
class _Notation:
    formula: Callable[[Expr], str]
    node: Callable[[str], str]
    words: Callable[[str], str]
    delta: str
    prime: str
    arrow: str
    times: str
    indexed: str
    fraction: str
    fitter: Fitter | None = None

    def name(self, stem: str, index: int) -> str:
        return self.indexed.format(stem, index + 1)


_TEXT = _Notation(to_text, str, str, "Delta", "_", " -> ", "*", "{}{}", "{}/{}")
_LATEX = _Notation(to_latex, latex_name, latex_words, r"\Delta", "'", r" \to ", " ", "{}_{{{}}}", r"\frac{{{}}}{{{}}}")


def explain(mason: "Explanation", format: str = "text") -> str:
    """Return Mason's formula step by step, as a textbook gives it.

    >>> import networkx as nx
    >>> from sympy.abc import G, H
    >>> from flowgraph.graph import mason
    >>> graph = nx.MultiDiGraph([("x", "y", {"gain": G}), ("y", "x", {"gain": -H})])
    >>> print(explain(Explanation.of(mason(graph, "x", "y"))))
    Forward paths
      P1 = G    x -> y
    <BLANKLINE>
    Loops
      L1 = -G*H    x -> y -> x
    <BLANKLINE>
    Non-touching loops
      none
    <BLANKLINE>
    Determinant
      Delta = 1 - L1 = 1 + G*H
    <BLANKLINE>
    Cofactors
      Delta1 = 1
    <BLANKLINE>
    Gain from x to y
      T = P1*Delta1/Delta = G/(1 + G*H)
    """
    if format == "text":
        return "\n\n".join(map(_text_block, _steps(mason, _TEXT)))
    if format == "latex":
        return _latex_block(latex_steps(mason))
    if format == "json":
        return json.dumps(_as_data(mason), indent=2)
    raise UsageError(f"unknown format '{format}'", hint=suggest(format, FORMATS) or f"use {', '.join(FORMATS)}")


def latex_steps(mason: "Explanation", fitter: Fitter | None = None) -> list[MasonStep]:
    """Return the steps with headings in plain text and rows in LaTeX for math mode. A step may have no rows."""
    fitter = fitter or Fitter([], _names_in_gains(mason))
    return _steps(mason, replace(_LATEX, formula=fitter.latex, fitter=fitter))


@dataclass(frozen=True, repr=False)
class Explanation(Mason):
    """The steps of Mason's formula, which print as text and show as LaTeX in a notebook.

    `branches` defines short names for the gains, and `states` for each node that needs one. The graph holds where its
    `conditions` do.
    """

    branches: Sequence[Branch] = ()
    states: Mapping[Hashable, str] = field(default_factory=dict, compare=False)
    conditions: Sequence[Relational] = ()

    @classmethod
    def of(
        cls,
        mason: Mason,
        branches: Sequence[Branch] = (),
        states: Mapping[Hashable, str] | None = None,
        conditions: Sequence[Relational] = (),
    ) -> "Explanation":
        routes = mason.paths, mason.loops, mason.nontouching
        return cls(mason.source, mason.sink, *routes, branches, states or {}, conditions)

    def __str__(self) -> str:
        return explain(self, "text")

    def _repr_latex_(self) -> str:
        return f"$${explain(self, 'latex')}$$"


def _names_in_gains(mason: Explanation) -> set[str]:
    gains = [route.gain for route in (*mason.paths, *mason.loops)]
    return names_in([*gains, *(expr for branch in mason.branches for expr in branch[2:])])


def _along(mason: Explanation, nodes: Iterable[Hashable], notation: _Notation) -> str:
    names = (notation.words(mason.states[x]) if x in mason.states else notation.node(str(x)) for x in nodes)
    return notation.arrow.join(names)


def _definitions(mason: Explanation, notation: _Notation) -> list[MasonStep]:
    """Return what comes before Mason's own steps: the states' short names, and the gains with where they hold."""
    formula = notation.formula
    states = [Row(notation.words(short), notation.words(str(state))) for state, short in mason.states.items()]
    gains = []
    for tail, head, short, gain in mason.branches:
        *parts, (_, value) = notation.fitter.definitions([(short, gain)]) if notation.fitter else [(short, gain)]
        gains += [Row(formula(name), formula(part)) for name, part in parts]
        gains.append(Row(formula(short), formula(value), _along(mason, [tail, head], notation)))
    stated = ", ".join(map(to_text, mason.conditions))
    steps = [MasonStep("States", states), MasonStep("Branch gains" + f", if {stated}" * bool(stated), gains)]
    return [step for step in steps if step.rows]


def _stems(mason: Explanation, notation: _Notation) -> list[str]:
    """Return the usual letters, each with a mark where the model has that name, as a circuit may have an L1."""
    taken, usual = _names_in_gains(mason), {"P": "P", "L": "L", "Delta": notation.delta, "T": "T"}
    return [stem + notation.prime * (len(unused_stem(x, taken)) - len(x)) for x, stem in usual.items()]


def _steps(mason: Explanation, notation: _Notation) -> list[MasonStep]:
    formula, name = notation.formula, notation.name
    path, loop, delta, total = _stems(mason, notation)

    def product(group: Iterable[int]) -> str:
        return notation.times.join(name(loop, i) for i in group)

    def determinant(value: Expr, without: Route | None = None) -> str:
        terms = "".join(f" {'+-'[len(group) % 2]} {product(group)}" for group in mason.loop_sets(without))
        return f"1{terms} = {formula(value)}" if terms else "1"

    def rows(stem: str, routes: list[Route], *, are_closed: bool) -> list[Row]:
        nodes = (_along(mason, route.nodes + route.nodes[:1] * are_closed, notation) for route in routes)
        return [Row(name(stem, k), formula(route.gain), own) for k, (route, own) in enumerate(zip(routes, nodes))]

    steps = [*_definitions(mason, notation), MasonStep("Forward paths", rows(path, mason.paths, are_closed=False))]
    heading = "Gain from {} to {}".format(*(mason.states.get(end, end) for end in (mason.source, mason.sink)))
    if not mason.paths:
        return [*steps, MasonStep(heading, [Row(total, "0")])]
    sets = [Row(product(group), formula(mason.loop_product(group))) for group in mason.nontouching]
    cofactors = [Row(name(delta, k), determinant(mason.cofactors[k], p)) for k, p in enumerate(mason.paths)]
    return [
        *steps,
        MasonStep("Loops", rows(loop, mason.loops, are_closed=True)),
        MasonStep("Non-touching loops", sets),
        MasonStep("Determinant", [Row(delta, determinant(mason.determinant))]),
        MasonStep("Cofactors", cofactors),
        MasonStep(heading, [_gain_row(mason, notation, path, delta, total)]),
    ]


def _gain_row(mason: Explanation, notation: _Notation, path: str, delta: str, total: str) -> Row:
    """Return the whole gain, in the names of the steps and then worked out."""
    terms = [notation.name(path, k) + notation.times + notation.name(delta, k) for k in range(len(mason.paths))]
    above = f"({' + '.join(terms)})" if len(terms) > 1 and notation is _TEXT else " + ".join(terms)
    forms = [notation.fraction.format(above, delta), notation.formula(mason.gain)]
    if fitter := notation.fitter:  # a fraction cannot break across lines, and all its parts are listed above
        forms = [form for form in forms if extent(f"{total} = {form}").width <= fitter.room]
        forms = forms or [rf"\frac{{1}}{{{delta}}} \sum_{{k}} {path}_{{k}} {delta}_{{k}}"]
    return Row(total, " = ".join(forms))


def _text_block(step: MasonStep) -> str:
    equations = [f"{row.name} = {row.value}" for row in step.rows]
    width = max((len(equation) for equation in equations if len(equation) <= _WIDEST_ALIGNED), default=0)
    lines = [f"  {equation:<{width}}    {row.route}".rstrip() for equation, row in zip(equations, step.rows)]
    return "\n".join([step.heading, *(lines or ["  none"])])


def _latex_block(steps: Sequence[MasonStep]) -> str:
    """Return one `aligned` environment, for math mode."""
    blocks = []
    room = PAGE - max(extent(f"{row.name} = ").width for step in steps for row in step.rows)
    for heading, rows in steps:
        lines = [line for row in rows for line in _latex_lines(row, room)]
        blocks.append(" \\\\\n".join([rf"&\textbf{{{escape_latex(heading)}}}", *(lines or [r"&\text{none}"])]))
    return "\\begin{aligned}\n" + " \\\\[1ex]\n".join(blocks) + "\n\\end{aligned}"


def _latex_lines(row: Row, room: float) -> list[str]:
    """Return a row of `aligned`, or several if it is wider than the room."""
    lines = lines_of(row.value, room)
    if row.route:
        route = rf"\qquad ({row.route})"
        if extent(lines[-1] + route).width <= room:
            lines[-1] += f" {route}"
        else:
            lines += ("(" + "\n".join(lines_of(row.route, room - _INDENT)) + ")").splitlines()
    return [f"{row.name} &= {lines[0]}", *(f"&{line}" if line[0] == "=" else rf"&\quad {line}" for line in lines[1:])]


def _as_data(mason: Explanation) -> dict[str, object]:
    def routes(found: Iterable[Route]) -> list[dict[str, object]]:
        return [{"nodes": [str(node) for node in route.nodes], "gain": to_text(route.gain)} for route in found]

    return {
        "source": str(mason.source),
        "sink": str(mason.sink),
        "branches": [
            {"source": str(tail), "target": str(head), "name": to_text(short), "gain": to_text(gain)}
            for tail, head, short, gain in mason.branches
        ],
        "paths": routes(mason.paths),
        "loops": routes(mason.loops),
        "nontouching": mason.nontouching,
        "determinant": to_text(mason.determinant),
        "cofactors": [to_text(cofactor) for cofactor in mason.cofactors],
        "gain": to_text(mason.gain),
    } | ({"conditions": list(map(to_text, mason.conditions))} if mason.conditions else {})
