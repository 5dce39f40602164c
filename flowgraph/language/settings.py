"""Values given from outside the file: by `--set`, or as keywords in Python."""

import math
import numbers
import os
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from decimal import Decimal
from fractions import Fraction
from os import PathLike
from typing import TYPE_CHECKING, Protocol, TypeAlias, TypeGuard

import sympy as sp

from flowgraph.errors import FlowgraphError, UsageError
from flowgraph.expressions import Foreign, Law
from flowgraph.files import FileStore
from flowgraph.language.cases import CaseSetting
from flowgraph.language.names import unquote
from flowgraph.language.namespace import Body
from flowgraph.language.parser import parse_expression
from flowgraph.language.scope import Scope
from flowgraph.language.source import Source
from flowgraph.language.syntax import Expr, StringExpr
from flowgraph.language.tables import DataFrame, TableData, from_records

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import ArrayLike
    from scipy.stats import rv_continuous

SETTING = "--set "  # how the name of a setting's source begins
_TABLE = re.compile(r'(?P<path>.+?)(\s+sheet\s*(?P<sheet>".*"))?')


class FrozenDistribution(Protocol):
    """A continuous distribution of `scipy.stats` with its parameters, such as `weibull_min(2.5, scale=100)`."""

    dist: "rv_continuous"

    def pdf(self, x: float, /) -> float: ...

    def cdf(self, x: float, /) -> float: ...


# A function stands for a `func`, and a sequence for a list parameter or for an array of values. A table is
# a path, a list of dicts or a DataFrame.
Setting: TypeAlias = (
    "complex | Fraction | Decimal | np.number | sp.Expr | str | np.ndarray | Sequence[Setting]"
    " | FrozenDistribution | Callable[..., ArrayLike]"
    " | PathLike[str] | Sequence[Mapping[str, object]] | DataFrame | TableData | CaseSetting"
)
Settings: TypeAlias = Mapping[str, Setting]


def exact(value: Setting) -> sp.Expr | None:
    """Return a Python number as the decimal that it prints as, or None for anything else."""
    if isinstance(value, sp.Expr):
        return value
    if isinstance(value, (numbers.Rational, Decimal)):
        return sp.Rational(Fraction(value))
    if isinstance(value, numbers.Real):
        if math.isnan(value):
            return None
        return sp.S(float(value)) if math.isinf(value) else exact(Fraction(repr(float(value))))
    if isinstance(value, numbers.Complex):
        real, imaginary = exact(value.real), exact(value.imag)
        return None if real is None or imaginary is None else real + sp.I * imaginary
    return exact(value.item()) if hasattr(value, "item") and getattr(value, "ndim", None) == 0 else None


def read_text_setting(name: str, text: str) -> tuple[Expr, Scope]:
    source = Source(text, SETTING + name)
    try:
        return parse_expression(source), Scope(source)
    except FlowgraphError as error:
        raise as_usage(error) from None


def read_setting(name: str, value: Setting) -> tuple[Body, Scope | None]:
    """Return the value as a tree with its scope, or as a number, a law or a list of numbers."""
    if isinstance(value, str):
        return read_text_setting(name, value)
    if isinstance(value, CaseSetting):
        return value.value, value.scope
    if _is_distribution(value):
        if getattr(value.cdf(1.0), "ndim", 0):
            raise UsageError(f"'{name}' takes one distribution, but this one has arrays for parameters")
        return Law("", "scipy", Foreign(f"{value.dist.name} at {id(value):#x}", value)), None
    if (number := exact(value)) is not None:
        return number, None
    if isinstance(value, Iterable) and (isinstance(value, (list, tuple)) or getattr(value, "ndim", 0) > 0):
        return [read_setting(name, item)[0] for item in value if not isinstance(item, str)], None
    hint = "give a number, a list, text such as 'fixed(1.5)', or a frozen continuous scipy.stats distribution"
    raise UsageError(f"'{name}' cannot be set to {value!r}", hint=hint)


def read_table_setting(name: str, value: Setting, files: FileStore, beside: str, sheet: str | None) -> TableData:
    """Return the data that a setting gives a table. As text it is a path, or `"pumps.xlsx" sheet "North"`."""
    if isinstance(value, TableData):
        return value
    if isinstance(value, CaseSetting):
        if not isinstance(value.value, StringExpr):
            raise value.scope.fault(value.value, f"'{name}' is a table, so it takes a file's name in quotes")
        with value.scope.at(value.value):
            return TableData(files.read(value.value.text, beside), sheet)
    if not isinstance(value, str | PathLike):
        return from_records(name, value)
    path = os.fspath(value)
    if isinstance(value, str) and (match := _TABLE.fullmatch(path.strip())):
        path, sheet = match["path"].strip('"'), unquote(match["sheet"]) if match["sheet"] else sheet
    return TableData(files.read_given(path, beside), sheet)


def _is_distribution(value: Setting) -> TypeGuard[FrozenDistribution]:
    return hasattr(value, "pdf") and hasattr(getattr(value, "dist", None), "pdf")


def as_usage(error: FlowgraphError) -> FlowgraphError:
    """Return a fault in a setting as a fault of the call, and any other as it is."""
    in_setting = error.place is not None and error.place.file.startswith(SETTING)
    return UsageError(error.message, error.place, error.hint) if in_setting else error
