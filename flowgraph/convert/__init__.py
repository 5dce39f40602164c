"""Other tools' files as .sfg text."""

import os
import re
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path

import sympy as sp
from sympy.core.function import AppliedUndef

from flowgraph.convert import explicit, other_formats, prism, signal_flow, table
from flowgraph.convert.chain import CHAINS
from flowgraph.convert.trees import dynamic, galileo, open_psa
from flowgraph.errors import ModelError, ModelWarning, UsageError, suggest
from flowgraph.expressions import walk
from flowgraph.expressions.printing import to_text
from flowgraph.files import as_text, read_bytes, read_text
from flowgraph.language import Source, declare, workbook
from flowgraph.language.cells import SEPARATORS
from flowgraph.language.names import normal_name

KINDS = ("csv", "signalflowgrapher", "mason", "dtmc", "ctmc", "open-psa", "galileo")

_SNIFFED = 10_000  # characters at the start of a file, which are searched for arrows
_SUFFIXES = {".csv": "csv", ".tsv": "csv", ".net": "mason", ".tra": "explicit", ".pexp": "explicit"}


def _warn(message: str) -> None:
    warnings.warn(message, ModelWarning, stacklevel=2)


def convert(
    path: str | os.PathLike[str],
    *more: str | os.PathLike[str],
    kind: str | None = None,
    labels: str | os.PathLike[str] | None = None,
    sheet: str | None = None,
    properties: str | os.PathLike[str] | None = None,
    defaults: Mapping[str, str] | None = None,
    warn: Callable[[str], None] = _warn,
) -> str:
    """Return the model that a table, a fault tree, or a file of SignalFlowGrapher, mason.m, PRISM or Storm, describes.

    `more` are the other files of an Open-PSA model.
    `kind` is one of `KINDS`, and is needed only where the file does not tell.
    `labels` is a .lab file, by default the one beside the .tra file. `sheet` chooses among those of a workbook.
    `properties` goes with a model in PRISM's language. `defaults` gives values to the model's parameters.
    """
    if kind is not None and kind not in KINDS:
        raise UsageError(f"unknown kind of file '{kind}'", hint=f"--from takes {', '.join(KINDS)}")
    file, data = "<stdin>" if path == "-" else os.fspath(path), read_bytes(path)
    chain_kind = kind if kind in CHAINS else None
    if workbook.is_workbook(file, data):
        (source, warning), form = _chosen_sheet(file, workbook.sheets(file, data), sheet), "sheet"
        if warning:
            warn(warning)
    elif sheet is not None:
        raise UsageError(f"--sheet goes with .xlsx workbooks, and {file} is not one")
    else:
        source = _text_source(file, data)
        form = kind if kind and not chain_kind else _recognise(source, is_chain=bool(chain_kind))

    if more and form != "open-psa":
        raise UsageError(f"only Open-PSA's files are converted together, and {file} is not one")
    if labels is not None and form != "explicit":
        raise UsageError(f"a labels file goes with PRISM's and Storm's .tra files, and {file} is not one")
    if form == "prism":
        if chain_kind == "dtmc":
            raise UsageError(f"--from dtmc does not go with {file}: of PRISM's language, convert reads only a ctmc")
        questions = None if properties is None else Source(read_text(properties), os.fspath(properties))
        return prism.convert(source, questions, chain_kind == "ctmc", defaults or {}, warn)
    if properties is not None:
        raise UsageError(f"a file of properties goes with a model in PRISM's language, and {file} is not one")
    if form == "open-psa":
        others = [_text_source(os.fspath(other), read_bytes(other)) for other in more]
        return _with_values(open_psa.convert([source, *others], warn), file, defaults or {})
    if form == "galileo":
        return _with_values(dynamic.convert(source, warn), file, defaults or {})
    if form == "explicit":
        draft = explicit.read(source, chain_kind, _labels_of(source, path, labels))
    elif form in ("csv", "sheet"):
        draft = table.read(source, chain_kind, workbook.SEPARATOR if form == "sheet" else SEPARATORS, warn)
    else:
        draft = signal_flow.read_net(source) if form == "mason" else signal_flow.read_json(source)
    return _with_defaults(draft.checked_text(), file, defaults) if defaults else draft.checked_text()


def _text_source(file: str, data: bytes) -> Source:
    other_formats.refuse_binary(file, data)
    try:
        text = as_text(data, file)
    except ModelError:
        other_formats.refuse_by_suffix(file)
        raise
    if not text.strip():
        raise ModelError(f"{file} is empty")
    return Source(text, file)


def _chosen_sheet(file: str, sheets: Mapping[str, workbook.Sheet], name: str | None) -> workbook.Sheet:
    if name is not None:
        if name not in sheets:
            raise UsageError(f"{file} has no sheet '{name}'", hint=f"it has {', '.join(sheets)}")
        return sheets[name]
    filled = [name for name, sheet in sheets.items() if sheet.source.text.strip()]
    if not filled:
        raise ModelError(f"{file} is empty")
    tables = [name for name in filled if table.is_table(sheets[name].source, workbook.SEPARATOR)] or filled
    if len(tables) > 1:
        raise ModelError(f"{file} has several sheets: {', '.join(tables)}", hint="choose one with --sheet NAME")
    return sheets[tables[0]]


def _labels_of(source: Source, path: str | os.PathLike[str], given: str | os.PathLike[str] | None) -> Source | None:
    """Return the labels that are given, or else those beside a file of transitions that has none of its own."""
    if not (given or path == "-" or explicit.has_labels(source)):
        given = next(filter(Path.is_file, map(Path(path).with_suffix, (".lab", ".LAB"))), None)
    return Source(read_text(given), os.fspath(given)) if given else None


def _recognise(source: Source, is_chain: bool) -> str:
    """Return the file's form. `is_chain` says that the user has called it a Markov chain."""
    if open_psa.is_model(source):
        return "open-psa"
    if galileo.is_model(source) or Path(source.file).suffix.lower() == ".dft":
        return "galileo"
    by_suffix = _SUFFIXES.get(Path(source.file).suffix.lower())
    is_json = re.match(r'\s*\{\s*"', source.text) or Path(source.file).suffix.lower() == ".json"
    if not is_json and by_suffix in (None, "csv") and table.find_header(source):
        return "csv"
    if not is_json and prism.is_model(source):
        return "prism"
    other_formats.refuse_by_content(source)
    if is_json:
        return "signalflowgrapher"
    if by_suffix and not (is_chain and by_suffix == "mason"):
        return by_suffix
    if not is_chain and signal_flow.is_net(source):
        return "mason"
    if explicit.is_labels(source):
        raise ModelError(f"{source.file} holds only labels", hint="convert the .tra file that goes with it")
    other_formats.refuse_by_suffix(source.file)
    if table.find_matrix(source):
        return "csv"
    if explicit.is_explicit(source):
        return "explicit"
    if re.search(r"(->|→).*(:|\brate\b|\bafter\b)", source.text[:_SNIFFED]):
        raise ModelError(f"{source.file} looks like a flowgraph model already", hint="give it to flowgraph solve")
    raise ModelError(
        f"cannot tell the format of {source.file}: it has no header row such as from,to,gain, "
        "is no square matrix, is not JSON, and does not start as a .net or .tra file does",
        hint=table.list_hint(source) or f"name the format with --from KIND, where KIND is one of {', '.join(KINDS)}",
    )


def _with_values(text: str, file: str, settings: Mapping[str, str]) -> str:
    """Return a converted model that declares each parameter on a line, with the settings as their defaults."""
    model = declare(text, file, settings) if settings else None
    for name in map(normal_name, settings):
        declared = dict(re.findall(r'^param (\w+)([^"\n]*[^"\s])?', text, re.MULTILINE))
        if model is None or name not in declared:
            raise UsageError(f"cannot set '{name}': the model has no such parameter", hint=suggest(name, declared))
        value = to_text(model.values[sp.Symbol(name)])
        text = re.sub(rf"^param {name}\b{re.escape(declared[name])}", f"param {name} = {value}", text, flags=re.M)
    return text


def _with_defaults(text: str, file: str, settings: Mapping[str, str]) -> str:
    """Return a converted model with its names declared, and the settings as their defaults."""
    model = declare(text, file, settings)
    for name in map(normal_name, settings):
        if sp.Symbol(name) not in model.parameters:
            hint = suggest(name, map(str, model.parameters))
            raise UsageError(f"cannot set '{name}': the model has no such parameter", hint=hint)
    lines = [f"param {x} = {to_text(model.values[x])}" if x in model.values else f"param {x}" for x in model.parameters]
    gains = (branch.gain for branch in model.branches if branch.gain is not None)
    lines += sorted({f"func {node.name}" for gain in gains for node in walk(gain) if isinstance(node, AppliedUndef)})
    return "\n".join([text, *lines, ""])
