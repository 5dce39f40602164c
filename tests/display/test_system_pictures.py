import io
import math
import re
from xml.etree import ElementTree

import numpy as np
import pygraphviz
import pytest
from matplotlib import image

import flowgraph
from flowgraph.errors import FlowgraphError, LimitError, UsageError
from tests.checks import MODELS, run
from tests.display.test_diagram import SVG, lines, parts

PUMPS = """
param n = 3
dist life = exponential(mean=9); dist repair = fixed(1); resource crew = 1 by priority
part pump times n { up -> down after life as failure; down -> up after repair needs crew }
group low = pump.up < 2
"""
DIFFER = "the values shown are those of {}; the others' differ"
STAGES = """
for i in 1..20 { dist life[i] = weibull(shape=2, scale=i); part stage[i] times 3 { up -> down after life[i] } }
group failed = sum((stage[i].up < 2) for i in 1..20) > 0
"""


def picture(text, **options):
    return ElementTree.fromstring(flowgraph.loads(text).diagram(**options).pipe("svg"))


def frames(svg):
    return {heading: frame for heading, frame in parts(svg, "cluster").items() if heading}


def shaded(svg):
    return {name for name, group in parts(svg, "node").items() if any(x.get("fill", "")[:2] == "#f" for x in group)}


def test_a_part_shows_all_that_its_arrows_say():
    svg = picture("""
        dist F = fixed(2); var stock = 2; resource crew = 2 by priority
        part unit times 4 {
            up -> worn after F keep F at 0.5 as wear
            up -> worn on shock with p
            worn -> fitting now when stock >= 1 and not unit.fitting set stock = stock - 1
            fitting -> up rate (a if stock == 0 else b/(c + 1)) needs crew
        }
        rule rate nu when stock < 2 set stock = stock + 1 as shock
        group down = unit.up <= 1
    """)
    assert {
        ("after F", "keep F at 1/2", "wear"),
        ("on shock", "with p"),
        ("now", "when stock ≥ 1 and not unit.fitting", "set stock = stock − 1"),
    } <= set(parts(svg, "edge"))
    found = {" ".join(line.split()) for line in lines(svg)}
    assert {
        "unit × 4",
        "needs crew",
        "resource crew = 2 by priority",
        "var stock = 2",
        "group down: unit.up ≤ 1",
    } <= found
    assert "rule rate ν when stock < 2 set stock = stock + 1 as shock" in found
    assert any(line.endswith("a if stock = 0 else b/(1 + c)") for line in found)  # and not as a fraction


def test_parts_that_are_alike_are_drawn_once():
    svg = picture(STAGES + "for i in 1..50 { rule rate i as knock[i] }")
    assert list(frames(svg)) == [
        ("stage1 × 3", "and 19 more written alike: stage2, …, stage20", DIFFER.format("stage1"))
    ]
    assert sum("rule" in line for line in lines(svg)) == 1


@pytest.mark.parametrize(("rate", "differ"), [("i/100", True), ("0.01", False)])
def test_a_caption_tells_whether_those_written_alike_differ(rate, differ):
    found = lines(picture(f"for i in 1..4 {{ part u[i] {{ a -> b rate {rate} }}; rule rate {rate} as knock }}"))
    assert (DIFFER.format("u1") in found) == any("alike, with other values" in line for line in found) == differ


def test_a_part_of_a_loop_that_differs_is_drawn_too():
    svg = picture("for i in 1..9 { part u[i] { a -> b rate 1; if i == 4 { b -> a rate 2 } } }", shade="u[7].b")
    assert {name[0] for name in frames(svg)} == {"u1", "u4", "u7"}


def test_several_frames_keep_their_labels_and_their_order():
    svg = picture("\n".join(f"part {name} {{ x -> y rate {name}_rate }}" for name in "abcde"))
    assert {(f"{name}rate",) for name in "abcde"} <= set(parts(svg, "edge"))
    heights = {name: float(frame.find(SVG + "text").get("y")) for (name,), frame in frames(svg).items()}
    assert heights["a"] < heights["c"] < heights["e"]


def test_the_whole_has_readable_states_and_shades_a_group():
    svg = picture(PUMPS, whole=True, shade="low")
    assert set(parts(svg, "node")) == {(), ("3 up",), ("2 up", "1 down"), ("1 up", "2 down"), ("3 down",)}
    assert shaded(svg) == {("1 up", "2 down"), ("3 down",)}
    assert "shaded: low" in lines(svg)


def test_a_random_start_has_an_arrow_for_each_probability():
    svg = picture("part u { new -> a now with 0.25; new -> b now with 0.75; a -> b rate r }", whole=True)
    assert {("1/4",), ("3/4",)} <= set(parts(svg, "edge"))


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        (PUMPS, {"shade": "pump.down"}, {("down",)}),
        (PUMPS, {"shade": "not pump.up"}, {("3 down",)}),
        ("a -> b rate 1; b -> c rate 1; group g = {b, c}", {"shade": "g"}, {("b",), ("c",)}),
        ("a -> b rate 1; b -> c rate 1", {"shade": "not b"}, {("a",), ("c",)}),
        ("a -> x[1] : G; a -> x[2] : H", {"shade": "a,x[2]"}, {("a",), ("x2",)}),
    ],
)
def test_shading(text, options, expected):
    assert shaded(picture(text, **options)) == expected


@pytest.mark.parametrize(
    ("text", "options", "error", "message"),
    [
        (STAGES, {"whole": True}, LimitError, "the limit is 200"),
        (PUMPS, {"shade": "lw"}, FlowgraphError, "did you mean 'low'"),
        (PUMPS, {"shade": ""}, UsageError, "cannot shade"),
        (PUMPS, {"shade": "(low), 5"}, UsageError, "cannot shade"),
        (PUMPS, {"engine": "neato"}, UsageError, "draw the whole"),
    ],
)
def test_refusals(text, options, error, message):
    with pytest.raises(error, match=message):
        flowgraph.loads(text).diagram(**options)


def test_users_text_stays_text():
    text = 'model "<i>&"; part u times 2 { state "<b>" "</td>", b; "<b>" -> b rate 1 }'
    assert {"<i>&", "<b>", "</td>"} <= set(lines(picture(text, shade='u."<b>"')))
    assert {"2 <b>", 'shaded: u."<b>" < 2'} <= set(lines(picture(text, shade='u."<b>" < 2')))


def test_the_command_takes_the_options():
    done = run(
        "render", "-", "--whole", "--shade", "low", "--highlight", '"pump.up=3","pump.up=2, pump.down=1"', text=PUMPS
    )
    assert (done.stdout.count("fillcolor"), done.stdout.count("penwidth")) == (2, 3)


def test_notebooks_and_reports_show_the_parts(tmp_path):
    assert "stage" in flowgraph.loads(STAGES)._repr_svg_()
    run("report", "-", "-o", str(tmp_path / "pumps.html"), text=PUMPS + "output U = prob(low)")
    page = (tmp_path / "pumps.html").read_text(encoding="utf-8")
    assert page.count("<figure") == 2 and " × 3" in page
    assert "<msub><mi>S</mi><mrow><mn>1</mn>" in page and "<code>pump.up=2, pump.down=1</code>" in page


def test_labels_are_centred_whatever_the_viewers_font():
    for name, group in parts(picture((MODELS / "pump.sfg").read_text()), "node").items():
        for text in group.iter(SVG + "text"):
            assert text.get("text-anchor") == "middle", name
            assert float(text.get("x")) == pytest.approx(float(group.find(SVG + "ellipse").get("cx")), abs=1)


@pytest.mark.parametrize("label", ["overhaul", "WWWW", "awaiting_maintenance", '"under repair by the second crew"'])
def test_a_label_keeps_clear_of_the_rim(label):
    diagram = flowgraph.loads(f"{label} -> {label} : 1").diagram()
    diagram.edge_attr["style"], diagram.graph_attr["dpi"] = "invis", "72"
    is_ink = image.imread(io.BytesIO(diagram.pipe("png")))[..., 0] < 0.7
    y, x = np.nonzero(is_ink)
    across, down = np.ptp(x) / 2, np.ptp(y) / 2
    radius = np.hypot((x - x.min()) / across - 1, (y - y.min()) / down - 1)  # 1 on the rim
    gap = (radius > 1 - 5 / max(across, down)) & (radius < 1 - 2 / min(across, down))
    assert (radius < 0.5).any() and not gap.any()
    assert math.isclose(radius.max(), 1, abs_tol=0.1)


def boxes(diagram):
    """Return the title of each box of a used block, with those of the boxes around it."""

    def within(graph, around):
        for inner in graph.subgraphs():
            is_box = "dashed" in (inner.graph_attr.get("style") or "") and not inner.name.endswith("_gap")
            title = [re.sub("<[^>]*>", "", inner.graph_attr["label"])] if is_box else []
            yield from [((*around, *title), len(inner))] if is_box else ()
            yield from within(inner, (*around, *title))

    return dict(within(pygraphviz.AGraph(string=diagram.source), ()))


def test_a_used_block_is_a_labelled_box():
    text = 'block b { x -> y : 2 }\nblock two { use l = b; use "<r>" = b; l.y -> "<r>".x : 1 }\n'
    text += "use t = two; w -> t.l.x : 1"
    expected = {("t = two",): 4, ("t = two", "l = b"): 2, ("t = two", "&lt;r&gt; = b"): 2}
    assert boxes(flowgraph.loads(text).diagram()) == expected
    assert set(boxes(flowgraph.load(MODELS / "plants" / "trains.sfg").diagram())) == {
        ("north = train",),
        ("south = train",),
    }
