"""Formats that are known but not read, each with what to do instead."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from flowgraph.errors import ModelError
from flowgraph.language import Source

_SAVE = "save the sheet as .xlsx or CSV, and convert that"
_EDGES = "write its edges to a CSV file headed from, to, and gain, rate or probability, and convert that"
_MATRIX = "write the transition or generator matrix to a CSV file, as with {}, and convert that"
_STORM = "build its chain with stormpy, and write the transitions as CSV, headed from, to, and rate or probability"
_BLOCKS = "write each block as a row of a CSV file headed from, to, gain, with its transfer function in s"
_HEAD = 20_000  # characters in which a signature is looked for


class OtherFormat(NamedTuple):
    """A format, known by a suffix, by a `signature` that matches a line, or by the first bytes of a binary file."""

    name: str
    suffixes: str
    advice: str
    signature: str = ""
    magic: bytes = b""


FORMATS = (
    OtherFormat("an Excel workbook in a binary or encrypted form", ".xls .xlsb", _SAVE, magic=b"\xd0\xcf\x11\xe0"),
    OtherFormat("an OpenDocument spreadsheet", ".ods .fods", _SAVE),
    OtherFormat("a Numbers spreadsheet", ".numbers", _SAVE),
    OtherFormat("a MATLAB data file", ".mat", _MATRIX.format("writematrix"), magic=b"MATLAB "),
    OtherFormat("a MATLAB script", ".m .mlx", _MATRIX.format("writematrix")),
    OtherFormat("a NumPy array", ".npy .npz", _MATRIX.format("numpy.savetxt"), magic=b"\x93NUMPY"),
    OtherFormat("an R data file", ".rds .rdata .rda", _MATRIX.format("write.csv")),
    OtherFormat("a Matrix Market file", ".mtx", _EDGES, r"\A%%MatrixMarket"),
    OtherFormat("a Simulink model", ".slx .mdl", _BLOCKS, r"\AModel \{"),
    OtherFormat("an Xcos or Modelica model", ".xcos .zcos .mo", _BLOCKS),
    OtherFormat(
        "a SPICE netlist", ".cir .spice .sp .asc", "write its node equations as a CSV file headed from, to, gain"
    ),
    OtherFormat(
        "a Touchstone file of S-parameters",
        ".s1p .s2p .s3p .s4p .snp",
        "write the parameters at one frequency as gains, such as 0.3 - 0.1j, in a CSV file headed from, to, gain",
    ),
    OtherFormat(
        "a list of PRISM's states or rewards", ".sta .srew .trew .rew", "convert the .tra file that goes with it"
    ),
    OtherFormat(
        "a list of PRISM's properties", ".props .pctl .csl", "convert the model, and give this file as --properties"
    ),
    OtherFormat("a JANI model", ".jani", _STORM, r'"jani-version"\s*:'),
    OtherFormat("a model in Storm's DRN format", ".drn", _STORM, r"^@type:"),
    OtherFormat("a model in the unified Markov binary format", ".umb", _STORM),
    OtherFormat("a Petri net in PNML or GreatSPN's format", ".pnml .pnpro", _STORM, r"<pnml\b"),
    OtherFormat(
        "a SHARPE model",
        ".sharpe .shp",
        "copy the lines of its markov block to a CSV file headed from, to, rate",
        r"^(markov|semimark|ftree|block|relgraph|gspn)[ \t]+\w+[ \t]*(\(.*\)|readprobs)?[ \t]*$(?s:.*)^[ \t]*end\b",
    ),
    OtherFormat("a Graphviz drawing", ".dot .gv", _EDGES, r"^(strict\s+)?(di)?graph\b[^\n,;]*\s*\{"),
    OtherFormat("a GraphML graph", ".graphml", _EDGES, r"<graphml\b"),
    OtherFormat("a graph in GML, GEXF or Pajek's format", ".gml .gexf .paj", _EDGES, r"<gexf\b|^\*[Vv]ertices\b"),
    OtherFormat("a drawing", ".drawio .vsdx .svg .png .jpg .jpeg .pdf", _EDGES, r"<mxfile\b", magic=b"%PDF-"),
    OtherFormat("a compressed archive", ".zip .gz .bz2 .xz .7z", "unpack it, and convert the file inside"),
)


def _refuse(file: str, fits: Callable[[OtherFormat], object]) -> None:
    if known := next(filter(fits, FORMATS), None):
        raise ModelError(f"{file} is {known.name}, which convert does not read", hint=known.advice)


def refuse_binary(file: str, data: bytes) -> None:
    _refuse(file, lambda known: known.magic and data.startswith(known.magic) and b"\0" in data)


def refuse_by_content(source: Source) -> None:
    _refuse(source.file, lambda known: known.signature and re.search(known.signature, source.text[:_HEAD], re.M))


def refuse_by_suffix(file: str) -> None:
    _refuse(file, lambda known: Path(file).suffix.lower() in known.suffixes.split())
