"""Pictures of fault trees: what is drawn, its probabilities, and that nothing overlaps."""

import random
import re
import shutil
import subprocess
from itertools import combinations
from math import exp

import pytest
from click.testing import CliRunner

import flowgraph
from flowgraph.cli import command
from flowgraph.display.fault_trees import TreeFigure, boxes_of
from flowgraph.systems.fault_tree import BasicEvent, Gate

PLANT = """
import standard
part grid = unrepaired(exponential(rate=0.01))
part diesel = fixed_probability(0.1)
part "P-1 <50%> $x_" = fixed_probability(0.2)
part valve = fixed_probability(0.3)
group power = grid.failed and diesel.failed
group left = power or "P-1 <50%> $x_".failed
group right = atleast(2, power, not valve.failed, diesel.failed)
group top = left and right
output Q = prob(top, 100)
"""


def texts(diagram):
    """Return the lines of each box, and of the caption."""
    labels = [line for line in diagram.source.splitlines() if "label=<" in line]
    return [re.findall(r">([^<>]+)</(?:b|font)>", label) for label in labels]


def test_probabilities_are_at_the_time_of_the_output():
    model = flowgraph.loads(PLANT)
    drawn = texts(model.diagram(tree="top"))
    assert ["top", f"{model.value('Q'):.3g}"] in drawn
    assert drawn.count(["power", f"{0.1 * (1 - exp(-1)):.3g}"]) == 2
    assert drawn.count(["1"]) == 2  # the transfer, and its twin beside the gate
    assert drawn.count(["grid.failed", "0.632"]) == 1
    assert ["2/3"] in drawn
    assert ["grid.failed", "0.0952"] in texts(model.diagram(tree="power", at=10))
    assert ["power", "0.1"] in texts(model.diagram(tree="power", at=float("inf")))


def test_a_tree_is_cut_at_a_depth():
    source = flowgraph.loads(PLANT).diagram(tree="top", depth=1).source
    assert ["left" in source, "A diamond" in source, "power" in source] == [True, True, False]


def test_a_tree_without_values_is_drawn_and_says_why():
    model = flowgraph.loads("part a { up -> down rate x }; part b { up -> down rate 1 }")
    drawn = texts(model.diagram(tree="2*a.down + 3*b.down > 2", at=1))
    assert ["a.down"] in drawn
    assert {"The probabilities are left out: no value for x.", "f1: 2*a.down + 3*b.down &gt; 2"} == set(drawn[0])


@pytest.mark.parametrize("seed", range(20))
def test_boxes_keep_apart_and_each_gate_is_drawn_out_once(seed):
    rng = random.Random(seed)
    nodes = [BasicEvent(f"e{k}", None, None, False) for k in range(12)]
    for k in range(15):
        nodes.append(Gate(f"g{k}", "or", (nodes[-1], *rng.sample(nodes[:-1], rng.randint(1, 9))), None))
    boxes = boxes_of(nodes[-1], depth=20)
    TreeFigure(boxes, {}, [], [])
    assert sorted(box.node.name for box in boxes if box.inputs) == sorted(gate.name for gate in nodes[12:])
    gaps = (a.centre - b.centre for a, b in combinations(boxes, 2))
    assert all(abs(gap.real) > 90 or abs(gap.imag) > 60 for gap in gaps)
    assert len(boxes_of(nodes[-1])) <= 40


def test_the_command_writes_each_format(tmp_path):
    (model := tmp_path / "plant.sfg").write_text(PLANT)
    for name in ("tree.svg", "tree.tex"):
        options = ["--tree", "top", "--at", "10", "-o", str(tmp_path / name), *["--standalone"] * name.endswith("tex")]
        assert CliRunner().invoke(command, ["render", str(model), *options]).exit_code == 0
    assert "&lt;50%&gt;" in (tmp_path / "tree.svg").read_text()
    assert (tmp_path / "tree.tex").read_text() == flowgraph.loads(PLANT).tikz(tree="top", at=10, standalone=True)
    if shutil.which("pdflatex"):
        subprocess.run(["pdflatex", "-halt-on-error", "tree.tex"], cwd=tmp_path, check=True, capture_output=True)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (PLANT, {"depth": 2}, "go with a fault tree"),
        (PLANT, {"tree": "top", "whole": True}, "has no states"),
        (PLANT, {"tree": "top", "depth": -1}, "whole number"),
        (PLANT, {"tree": "top", "at": -1}, "0 or more"),
        (PLANT, {"tree": "tpo"}, "tpo"),
        ("up -> down rate 1", {"tree": "down"}, "system of parts"),
    ],
)
def test_faults(text, options, message):
    with pytest.raises(flowgraph.FlowgraphError, match=message):
        flowgraph.loads(text).diagram(**options)
