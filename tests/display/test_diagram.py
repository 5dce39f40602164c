import re
import sys
from xml.etree import ElementTree

import graphviz
import networkx as nx
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from flowgraph.display.diagram import ENGINES, render
from flowgraph.display.figure import Highlight, Look, figure_of
from flowgraph.display.typeset import TypesetFormula
from flowgraph.errors import FlowgraphError, UsageError
from flowgraph.language import declare
from flowgraph.pictures import diagram_of

SVG = "{http://www.w3.org/2000/svg}"
LOOP = 'model "Loop"; R -> E : 1; E -> Y : K/(s*(s + a)); Y -> E : -H; Y -> out : 1'
LONG = "(a + b + c + d + f + g1 + s)"


def graph_of(text):
    model = declare(text)
    graph = nx.MultiDiGraph(start=model.start, title=model.title)
    graph.add_nodes_from((state, {"label": label}) for state, label in model.states.items())
    for branch in model.branches:
        keys = ("gain", "rate", "clock", "probability", "speed", "restart", "event")
        graph.add_edge(branch.source, branch.target, **{key: getattr(branch, key) for key in keys})
    return graph


def draw(graph, highlight=(), engine="dot"):
    return diagram_of(figure_of(graph, Look([Highlight(highlight)], engine=engine)))


def picture(graph, **options):
    return ElementTree.fromstring(render(draw(graph, **options), "svg"))


def lines(element):
    return ["".join(text.itertext()).replace("\u2009", " ") for text in element.iter(SVG + "text")]


def parts(svg, kind):
    return {tuple(lines(group)): group for group in svg.iter(SVG + "g") if group.get("class") == kind}


@pytest.fixture(autouse=True)
def no_system_dot(monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))


@pytest.fixture
def install_dot(tmp_path):
    if sys.platform == "win32":
        pytest.skip("the mock is a shell script")

    def install(script):
        (tmp_path / "dot").write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / "dot").chmod(0o755)

    return install


@pytest.mark.parametrize(
    ("gain", "expected"),
    [
        ("q01(s)*lambda_c", "λ_[c] q_[01](s)"),
        ("-0.3*x[1, 2]^2", "−0.3 x_[1,2]^[2]"),
        ("p*exp(-2*s)", "p e^[−2s]"),
        ("exp(-s*t0)", "e^[−st₀]"),
        ("exp(-s*t_a)", "exp(−s t_[a])"),
        ("conjugate(S11)*conjugate(a*b)^2", "S_[11]* ((a b)*)^[2]"),
        ("2.5e-7", "2.5·10^[−7]"),
        ("a^(b^2)", "a^(b^[2])"),
        ("a*cost", "a·cost"),
        ("sqrt(a + b)*abs(c)", "√(a + b) |c|"),
        ("F(s + mu)", "F*(s + μ)"),
        ("F.mean", "E[F]"),
        ("F.hazard(t)", "F.hazard(t)"),
        ("integral(1 - F.sf(t), t ~ F, 0, T)", "∫_[0]^[T] (1 − ‾[F](t)) dF(t)"),
        ("integral(f(u), u, 0, inf)", "∫_[0]^[∞] f(u) du"),
    ],
)
def test_formulas_are_typeset(gain, expected):
    line = TypesetFormula.of(declare(f"dist F; a -> b : {gain}").branches[0].gain).line
    marks = {"sub": "_", "sup": "^", "o": "‾"}
    text, previous = "", ""
    for run in line:
        mark = "".join(marks.get(tag, "") for tag in run.tags)
        text += ("]" * bool(previous) + f"{mark}[" * bool(mark) if mark != previous else "") + run.text
        previous = mark
    assert (text + "]" * bool(previous)).replace("\u2009", " ") == expected


def test_states_run_left_to_right_with_start_and_absorbing_marked():
    svg = picture(graph_of(LOOP))
    rings = {name: group.findall(SVG + "ellipse") for name, group in parts(svg, "node").items() if name}
    assert sorted(rings, key=lambda name: float(rings[name][0].get("cx"))) == [("R",), ("E",), ("Y",), ("out",)]
    assert [name for name in rings if len(rings[name]) == 2] == [("out",)]
    assert all(ring.get("rx") == ring.get("ry") for group in rings.values() for ring in group)
    assert parts(svg, "edge")[()].findtext(SVG + "title") == "start->n0"
    assert ("K", "s (s + a)") in parts(svg, "edge")
    assert "Loop" in lines(svg)


def test_svg_scripts_do_not_rely_on_baseline_shift():
    svg = picture(graph_of('state s0 "operating", s1; s0 -> s1 : q01(s)'))
    assert ("s0", "operating") in parts(svg, "node")
    spans = list(parts(svg, "edge")[("q01(s)",)].iter(SVG + "tspan"))
    assert [(span.text, span.get("dy")) for span in spans[:3]] == [("q", None), ("01", "3"), ("(", "-3")]
    assert not any(span.get("baseline-shift") for span in spans)


def test_long_gains_go_to_the_legend():
    svg = picture(graph_of(f"s0 -> s1 : {LONG}; s0 -> s1 : {LONG}^2; s1 -> s10 : {LONG}^3; s10 -> s0 : {LONG}"))
    assert set(parts(svg, "edge")) == {(), ("q01(s)",), ("q01(2)(s)",), ("q1,10(s)",)}
    assert "q01(s) = s + a + b + c + d + f + g1" in lines(svg)


def test_the_legend_leaves_the_users_names_alone():
    svg = picture(graph_of(f"s0 -> s1 : {LONG}; s1 -> s0 : q01(s)"))
    assert set(parts(svg, "edge")) == {(), ("w01(s)",), ("q01(s)",)}


def test_a_huge_gain_is_wrapped_and_cut():
    found = lines(picture(graph_of("first -> second : sum(x[i]*y[i] for i in 1..400)")))
    assert "g1" in found
    assert max(map(len, found)) < 130
    assert any("too long" in line for line in found)


def test_clock_arrows_and_regeneration_states():
    graph = graph_of(
        "dist F; dist G; up -> down after F with p speed 2 restart G as failure; up -> up after F with 1 - p\n"
        "up -> up after G; up -> up rate nu; down -> up rate mu"
    )
    nx.set_node_attributes(graph, {"up": True, "down": False}, "regenerative")
    svg = picture(graph)
    assert {("after F", "with p", "speed 2", "restart G", "failure"), ("μ",)} <= set(parts(svg, "edge"))
    assert {"with 1 − p", "after G", "ν"} <= set(lines(svg))
    assert parts(svg, "node")[("up",)].find(SVG + "ellipse") is not None
    assert parts(svg, "node")[("down",)].find(SVG + "ellipse") is None
    assert any(re.fullmatch(r"○ regeneration state\s+□ non-regeneration state", line) for line in lines(svg))


@settings(max_examples=8)
@given(st.lists(st.sampled_from([*"<>&\"'\\:;]{}|é", "\\N", "\\G", "&amp;", "<b>", "-->"]), min_size=1, max_size=4))
def test_users_text_stays_text(pieces):
    text = "".join(pieces)
    graph = nx.MultiDiGraph(start=text, title=text)
    graph.add_node(text, label=text)
    graph.add_edge(text, "node", gain=sp.S.One, event=text)
    assert lines(picture(graph)).count(text) == 4


def test_blank_and_control_characters_are_drawn():
    graph = nx.MultiDiGraph(title="a\0b")
    graph.add_edge("", "x\x07y\nz", gain=sp.S.One)
    assert {"a b", "x y z"} <= set(lines(picture(graph)))


def test_highlight_marks_the_loop_alone():
    svg = picture(graph_of(LOOP), highlight=["E", "Y", "E"])
    heavy = {
        name
        for kind in ("node", "edge")
        for name, group in parts(svg, kind).items()
        if any(shape.get("stroke-width") for shape in group)
    }
    assert heavy == {("E",), ("Y",), ("K", "s (s + a)"), ("−H",)}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"highlight": ["R", "e"]}, "no such state\n.*did you mean 'E'"),
        ({"highlight": ["R", "Y"]}, "no branch from 'R' to 'Y'\n.*lead to E"),
        ({"highlight": ["R", "E", "Y", "E"]}, "'E' is visited twice"),
        ({"engine": "dott"}, "unknown layout engine 'dott'\n.*neato"),
    ],
)
def test_wrong_options(options, message):
    with pytest.raises(UsageError, match=message):
        draw(graph_of(LOOP), **options)


@pytest.mark.parametrize("engine", ENGINES[1:])
def test_every_engine_draws_quietly(engine, capfd):
    assert ("−H",) in parts(picture(graph_of(LOOP), engine=engine), "edge")
    assert capfd.readouterr() == ("", "")


def test_formats():
    diagram = draw(graph_of(LOOP))
    assert render(diagram, "png").startswith(b"\x89PNG")
    assert render(diagram, "pdf").startswith(b"%PDF")
    assert render(diagram, "dot") == diagram.source.encode()
    with pytest.raises(UsageError, match="unknown format 'gif'"):
        render(diagram, "gif")


def test_the_digraph_works_without_a_system_dot(tmp_path):
    diagram = draw(graph_of(LOOP))
    assert isinstance(diagram, graphviz.Digraph)
    assert "<svg" in diagram._repr_mimebundle_()["image/svg+xml"]
    assert diagram.copy().pipe(format="png").startswith(b"\x89PNG")
    diagram.render(tmp_path / "loop", format="svg", cleanup=True)
    assert [file.name for file in tmp_path.iterdir()] == ["loop.svg"]


def test_a_system_dot_is_preferred(install_dot):
    install_dot('read first; echo "$@" "$first"')
    assert render(draw(graph_of(LOOP), engine="neato"), "pdf") == b"-Kneato -Tpdf digraph flowgraph {\n"


def test_a_failing_dot_is_quoted(install_dot):
    install_dot("echo 'Format: \"png\" not recognized' >&2; exit 1")
    with pytest.raises(FlowgraphError, match=r"could not draw the diagram: Format: .png. not recognized"):
        render(draw(graph_of(LOOP)), "png")
