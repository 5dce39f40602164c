"""The files of two other signal-flow tools: the net files of Rob Walton's mason.m, and SignalFlowGrapher's JSON."""

import cmath
import json
import math
import re
import statistics
from collections import Counter
from dataclasses import replace
from itertools import count

import numpy as np

from flowgraph.convert.draft import Draft, ForeignBranch, gain_model, records, whole_number
from flowgraph.errors import ModelError
from flowgraph.language import Source
from flowgraph.language.cells import Field, group_from_left, is_number
from flowgraph.language.names import node_name
from flowgraph.results import Json

_CLOSEST_NODES, _WIDEST_SCREEN = 30, 100_000  # pixels; the first is the step of SignalFlowGrapher's grid
_CONTROL_DISTANCE = 0.39  # from the end of a bent arrow to its control point, over the distance between its ends
_FORM = "each line reads: index from to gain"
_NO_MATRIX = "if the file is a matrix of probabilities or of rates, add --from dtmc or --from ctmc"


def is_net(source: Source) -> bool:
    """Tell whether the text starts as a net file does, and is not rather a square matrix."""
    lines = [[word.text for word in words] for words in records(source, comments="%#")]
    if not lines or len(lines[0]) < 4 or not all(word.isdigit() for word in lines[0][:3]):
        return False
    is_in_order = all(words[0] == str(number) for number, words in enumerate(lines, 1))
    return is_in_order or any(len(words) != len(lines) for words in lines)


def read_net(source: Source) -> Draft:
    """Return the model of a net file, which has `index from to gain` on each line."""
    edges: dict[int, ForeignBranch] = {}
    for words in records(source, comments="%#"):
        if len(words) < 4:
            raise words[0].fault(f"this line has {len(words)} of the 4 fields of a branch", _FORM)
        index, start, stop = (whole_number(w, role, _FORM) for w, role in zip(words, ("an index", "a node", "a node")))
        if index in edges:
            raise words[0].fault(f"line {edges[index].origin.place.line} has the index {index} too", _FORM)
        if index != len(edges) + 1:
            message = f"the index is {index} where {len(edges) + 1} is due: mason.m's indices run from 1, in order"
            raise words[0].fault(message, _NO_MATRIX)
        if len(words) > 4 and all(is_number(word.text) for word in words):
            raise words[4].fault(f"this line has {len(words)} numbers, and a branch has 4 fields", _NO_MATRIX)
        gain = replace(words[3], text=" ".join(word.text for word in words[3:]))
        edges[index] = ForeignBranch(str(start), str(stop), _from_matlab(gain), words[3])
    if not edges:
        raise ModelError(f"{source.file} has no branches", hint=_FORM)
    return gain_model("a net file of mason.m", list(edges.values()))


def _from_matlab(written: Field) -> str:
    gain = re.sub(r"\.([*/^])", r"\1", written.text.partition(" %")[0])
    gain = group_from_left(gain, written)
    return re.sub(r"(?<![\w.])([\d.]+(?:[eE][-+]?\d+)?)i\b", r"\1j", gain)


def read_json(source: Source) -> Draft:
    """Return the model of `nodes` with `id` and `name`, and `branches` with `start`, `end` and `weight`."""
    try:
        data = json.loads(source.text, parse_int=str, parse_float=str)  # numbers keep their digits
    except json.JSONDecodeError as error:
        raise ModelError(f"this is not valid JSON: {error.msg}", source.place(error.pos)) from None
    except RecursionError:
        raise ModelError(f"the JSON in {source.file} nests too deeply") from None
    nodes = _entries(source, data, "nodes", "node", ("id", "name"))
    branches = _entries(source, data, "branches", "branch", ("weight", "start", "end"))
    if not branches:
        raise ModelError(f"{source.file} has no branches")
    states: dict[str, str] = {}
    for (identity, _), state in zip(nodes, _distinct_names([node_name(name.text) for _, name in nodes])):
        if identity.text in states:
            raise identity.fault(f"an earlier node has the id '{identity.text}' too")
        states[identity.text] = state
    edges = []
    points = {states[identity.text]: _point(node, "") for (identity, _), node in zip(nodes, data["nodes"])}
    for (weight, start, end), branch in zip(branches, data["branches"]):
        for node in (start, end):
            if node.text not in states:
                raise node.fault(f"no node has the id '{node.text}'")
        tail, head = states[start.text], states[end.text]
        origin = replace(weight, where=f"the branch from {tail} to {head}")
        bend = _bend(points[tail], _point(branch, "spline1_"), _point(branch, "spline2_"), points[head])
        edges.append(ForeignBranch(tail, head, _from_sympy(weight.text), origin, bend))
    return gain_model("SignalFlowGrapher's JSON", edges, nodes=list(states.values()), places=_places(points))


def _point(entry: dict[str, Json], prefix: str) -> complex | None:
    """Return a point of the screen with y upwards, or None if the entry has none."""
    try:
        point = complex(float(str(entry[f"{prefix}x"])), -float(str(entry[f"{prefix}y"])))
    except (KeyError, ValueError):
        return None
    return point if max(abs(point.real), abs(point.imag)) < _WIDEST_SCREEN and point == point else None


def _places(points: dict[str, complex | None]) -> dict[str, complex]:
    """Return the nodes' positions in units of the usual distance between neighbours. A hidden node gets none."""
    states = {point: state for state, point in reversed(points.items()) if point is not None}
    if len(states) < 2:
        return {}
    spots = np.array([*states])
    unit = max(statistics.median_low(np.partition(abs(spots - spot), 1)[1] for spot in spots), _CLOSEST_NODES)
    corner = complex(spots.real.min(), spots.imag.min())
    return {state: (point - corner) / unit for point, state in reversed(states.items())}


def _bend(*curve: complex | None) -> int | None:
    """Return the even bend that has the same middle as a Bézier curve, or the direction of a self-loop."""
    start, first, second, end = curve
    if start is None or first is None or second is None or end is None:
        return None
    bulge = first + second - start - end
    if start == end:
        return 5 * round(math.degrees(cmath.phase(bulge)) / 5) if bulge else None
    sine = (bulge / (end - start)).imag / (2 * _CONTROL_DISTANCE)
    return 5 * round(math.degrees(math.asin(max(-1, min(sine, 1)))) / 5) or None


def _entries(source: Source, data: Json, section: str, noun: str, keys: tuple[str, ...]) -> list[list[Field]]:
    """Return the values of the keys in each entry of a list."""
    entries = data.get(section) if isinstance(data, dict) else None
    if not isinstance(entries, list):
        raise ModelError(f"{source.file} has no list of '{section}', so it is not SignalFlowGrapher's JSON")
    # The json module keeps no positions, so the nth entry's value is found at the nth occurrence of its key.
    begin = max(source.text.find(f'"{section}"'), 0)
    offsets = {key: re.compile(rf'"{key}"\s*:\s*').finditer(source.text, begin) for key in keys}
    rows = []
    for number, entry in enumerate(entries, 1):
        row = []
        for key in keys:
            value = entry.get(key) if isinstance(entry, dict) else None
            if not isinstance(value, str):
                raise Field("", source, begin, f"{noun} {number}").fault(f"'{key}' is missing, or is not text")
            found = next(offsets[key], None)
            row.append(Field(value, source, found.end() if found else begin, f"{noun} {number}"))
        rows.append(row)
    return rows


def _distinct_names(names: list[str]) -> list[str]:
    """Return the names, with a free number on those that are empty or repeated, as in n1, n2 and x_1, x_2."""
    uses, taken = Counter(names), set(names)
    numbers = {name: count(1) for name in uses}
    distinct = []
    for name in names:
        if not name or uses[name] > 1:
            stem = f"{name}_" if name else "n"
            name = next(f"{stem}{k}" for k in numbers[name] if f"{stem}{k}" not in taken)
            taken.add(name)
        distinct.append(name)
    return distinct


def _from_sympy(weight: str) -> str:
    return re.sub(r"\bRational\(\s*(-?\d+)\s*,\s*(\d+)\s*\)", r"(\1/\2)", re.sub(r"\boo\b", "inf", weight))
