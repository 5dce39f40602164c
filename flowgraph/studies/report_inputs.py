"""What a report was made from: the parameters, laws and tables, the source, and a checksum of them all."""

import hashlib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import PurePath

import sympy as sp

from flowgraph.display import page
from flowgraph.display.page import Html, note, tag
from flowgraph.errors import FlowgraphError
from flowgraph.expressions.latex import latex_name
from flowgraph.expressions.printing import to_text
from flowgraph.language import Source
from flowgraph.language.tables import Table
from flowgraph.results import four_digits
from flowgraph.solver import Solver
from flowgraph.structure import warnings_of
from flowgraph.studies.report_formulas import MOST_ROWS
from flowgraph.studies.uncertainty import LEVELS

_MOST_LINES = 500
_MOST_WARNINGS = 60


def checksum(solver: Solver, cases: Sequence[Solver]) -> str:
    """Return the SHA-256 of the model's text, and then of its imports, its tables and any settings from outside.

    Texts count as UTF-8 with plain line ends, so that a copy from another system has the same sum.
    """
    model = solver.model
    parts = [_text_of(solver) or repr(model.branches), *(source.text for source in model.imports)]
    parts += [table.source.text for own in (solver, *cases) for table in own.model.tables.values()]
    parts += sorted(f"{x} = {to_text(value)}" for x, value in solver.set_values.items())
    parts += sorted(
        f"{name} = {to_text(law.renamed(''))}" for name, law in model.laws.items() if name in solver.settings
    )
    return hashlib.sha256("\0".join(dict.fromkeys(parts)).encode("utf-8", "replace")).hexdigest()


def inputs(solver: Solver, cases: Sequence[Solver]) -> Iterator[Html]:
    model, rows = solver.model, []
    arguments = [x for x in solver.set_values if x not in model.parameters]
    for x in islice([*model.parameters, *arguments], MOST_ROWS):
        marks = ["set for this report"] * (x in solver.set_values)
        mark = "; ".join(marks + ["the formulas are for this value"] * (x in model.shaping))
        meaning = model.parameters.get(x, "")
        rows.append(
            [page.mathml(latex_name(x.name)), tag("code", _value(solver, x)), _spread(solver, x), meaning, mark]
        )
    if rows:
        yield page.table(["Parameter", "Value", "Uncertainty", "Meaning", "Note"], rows)
    if len(model.parameters) > MOST_ROWS:
        yield note(f"{len(model.parameters) - MOST_ROWS:,} more parameters are not shown.")
    laws = []
    for name, law in islice(model.laws.items(), MOST_ROWS):
        shown = "general" if law.is_general else to_text(law.renamed(""), decimals=True)
        mark = "set for this report" if name in solver.settings else ""
        laws.append([page.mathml(latex_name(name)), tag("span", shown, kind="code"), mark])
    if laws:
        yield page.table(["Distribution", "Law", "Note"], laws)
    tables = {(name, table.source.file): table for own in (solver, *cases) for name, table in own.model.tables.items()}
    for (name, file), table in tables.items():
        yield tag("h3", f"{name}: {PurePath(file).name}")
        yield from _rows(table)


def _value(solver: Solver, x: sp.Symbol) -> str:
    if (value := solver.model.values.get(x)) is None:
        return "none"
    if x in solver.model.uncertain and not value.is_Rational:
        with suppress(FlowgraphError):
            return four_digits(*solver.evaluate(x, {}).scalars())
    shown = to_text(value, decimals=True)
    if not value.is_number and (number := solver.model.valued(x)).is_number:
        shown += f" = {to_text(number, decimals=True)}"
    return shown


def _spread(solver: Solver, x: sp.Symbol) -> str:
    """Return an uncertain parameter's law as it is written, with its quantiles, since it may name cells of a table."""
    if (law := solver.model.uncertain.get(x)) is None:
        return ""
    between = ""
    with suppress(FlowgraphError):
        if len((numbers := solver.evaluator.distribution(law)).parts) == 1 and not numbers.atoms:
            low, high = (four_digits(float(numbers.parts[0][1].ppf(p))) for p in (LEVELS[0], LEVELS[-1]))
            between = f"{LEVELS[-1] - LEVELS[0]:.0%} between {low} and {high}"
    return tag("div", tag("span", law.name, kind="code"), tag("small", between), kind="stated")


def _rows(table: Table) -> Iterator[Html]:
    header, *rows = table.as_written()
    yield page.table(header, rows[:_MOST_LINES])
    yield from _left_out(len(rows), "rows")


def _text_of(solver: Solver) -> str:
    return solver.source.text if isinstance(solver.source, Source) else ""


def source(solver: Solver) -> Iterator[Html]:
    yield from _listing(text) if (text := _text_of(solver)) else [note("This model has no text.")]
    for imported in solver.model.imports:
        yield tag("h3", PurePath(imported.file).name)
        yield from _listing(imported.text)
    yield from (tag("pre", warning) for warning in warnings_of(solver.model)[:_MOST_WARNINGS])


def _listing(text: str) -> Iterator[Html]:
    lines = text.splitlines()
    yield page.source("\n".join(lines[:_MOST_LINES]))
    yield from _left_out(len(lines), "lines")


def _left_out(count: int, what: str) -> Iterator[Html]:
    if count > _MOST_LINES:
        yield note(f"{count - _MOST_LINES:,} more {what} are not shown.")
