"""The sheets of an .xlsx workbook, as text with tabs between the cells."""

import io
import warnings
import zipfile
from collections.abc import Iterable
from datetime import date, time, timedelta
from pathlib import Path
from typing import TypeAlias

from flowgraph.convert.cells import UNCALCULATED, cell_text
from flowgraph.errors import FlowgraphError, LimitError, ModelError
from flowgraph.language import Source

SEPARATOR = "\t"
MAX_UNPACKED_BYTES = 100_000_000
MAX_CELLS = 2_000_000

_Value: TypeAlias = str | float | date | time | timedelta | None
_Grid: TypeAlias = list[tuple[_Value, ...]]


def is_workbook(file: str, data: bytes) -> bool:
    """Tell it by its content: a zip archive lists its members' names in plain text."""
    return data.startswith(b"PK\3\4") and (b"xl/workbook.xml" in data or Path(file).suffix.lower() == ".xlsx")


def sheets(file: str, data: bytes) -> dict[str, Source]:
    """Return each sheet. A formula stands for the value that the spreadsheet saved with it."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
                raise LimitError(f"{file} unpacks to more than the limit of {MAX_UNPACKED_BYTES // 1_000_000} MB")
        values, formulas = _grids(file, data, saved_values=True), _grids(file, data, saved_values=False)
    except (FlowgraphError, ImportError):
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
        hint = "open it in a spreadsheet, and save it again as .xlsx or CSV"
        raise ModelError(f"{file} is not a sound .xlsx workbook: {error}", hint=hint) from None
    return {
        name: Source("\n".join(map(_line, grid, formulas[name])), f"{file}[{name}]") for name, grid in values.items()
    }


def _grids(file: str, data: bytes, saved_values: bool) -> dict[str, _Grid]:
    from openpyxl import load_workbook

    grids: dict[str, _Grid] = {}
    cells = 0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # about styles and extensions, which hold no values
        for sheet in load_workbook(io.BytesIO(data), read_only=True, data_only=saved_values).worksheets:
            sheet.reset_dimensions()  # some programs state a wrong size
            rows, width = [], 1
            for row in sheet.iter_rows(values_only=True):
                rows.append(tuple(row))
                cells, width = cells + (len(row) or 1), max(width, len(row))
                if max(cells, width * len(rows)) > MAX_CELLS:
                    raise LimitError(f"{file} has more cells than the limit of {MAX_CELLS:,}")
            grids[sheet.title] = [row + (None,) * (width - len(row)) for row in rows]
    return grids


def _line(values: Iterable[_Value], formulas: Iterable[_Value]) -> str:
    return SEPARATOR.join(map(_cell, values, formulas))


def _cell(value: _Value, formula: _Value) -> str:
    if value is None:  # a formula that no spreadsheet has worked out yet must not pass for an empty cell
        return "" if formula is None else UNCALCULATED
    if isinstance(value, int | float) and not isinstance(value, bool):
        return cell_text(value)
    return '"' + " ".join(str(value).split()).replace('"', '""') + '"'
