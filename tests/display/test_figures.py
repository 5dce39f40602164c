"""Placed figures, in SVG and in TikZ. What is drawn is measured in the SVG itself."""

import json
import math
import re
import shutil
import subprocess
from itertools import combinations
from xml.etree import ElementTree

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import flowgraph
from flowgraph.display.layout import arranged
from flowgraph.errors import LimitError, ModelError, UsageError
from flowgraph.language.names import quote
from flowgraph.pictures import figure
from tests.checks import MODELS, run
from tests.display.test_diagram import SVG, lines

TWO_PORTS = """
a1 -> b1 : A11; a1 -> m : A21; n -> b1 : A12; n -> m : A22
m -> n : B11; m -> b2 : B21; a2 -> n : B12; a2 -> b2 : B22
place a1 at (0, 1), m at (1, 1), b2 at (2, 1)
place b1 at (0, 0), n at (1, 0), a2 at (2, 0)
output S21 = gain(a1, b2)
"""
PLACED = sorted(path.stem for path in MODELS.glob("*.sfg") if "\nplace " in path.read_text(encoding="utf-8"))
AWKWARD = [
    r"100% of $5 & #1_a^b ~ {x} \input{/dev/null} \\",
    "[é ß Ω ≤ 中 🙂] *'' -- ?` <|>",
    r'"} \end{tikzpicture} ^^5c ]',
    r"$\nu$ $a^b^c*exp(x)^2$ $conjugate(G)^-1*sqrt(x_1)$ $integral(a)$ $F.sf(t)$ $2.5e-7*a*-b$ $é_1 + x.y$",
]


def groups(model, **options):
    svg = ElementTree.fromstring(model.diagram(**options).pipe("svg"))
    return {group.get("id"): group for group in svg.iter(SVG + "g")}


def centre(group):
    if (ring := group.find(SVG + "ellipse")) is not None:
        return complex(float(ring.get("cx")), -float(ring.get("cy")))
    return np.mean(points(group.find(SVG + "polygon").get("points"))[:4])


def points(text):
    return np.array([complex(float(x), -float(y)) for x, y in re.findall(r"(-?[\d.]+),(-?[\d.]+)", text)])


def curve(group):
    t = np.linspace(0, 1, 101)[:, None]
    weights = np.array([1, 3, 3, 1]) * t ** np.arange(4) * (1 - t) ** np.arange(3, -1, -1)
    return np.concatenate([weights @ points(path.get("d"))[:4] for path in group.iter(SVG + "path")])


def text_boxes(group):
    """Yield the middle and the half size of each line of text, as Times would set it."""
    for text in group.iter(SVG + "text"):
        across = sum(0.45 * float(span.get("font-size")) * len(span.text) for span in text)
        yield complex(float(text.get("x")), 4 - float(text.get("y"))), complex(across, 9) / 2


def is_inside(offsets, half):
    return np.any((abs(np.real(offsets)) < half.real) & (abs(np.imag(offsets)) < half.imag))


def positions(text, **options):
    return {state.name: state.position for state in arranged(figure(flowgraph.loads(text)._solver, **options)).states}


def compiled(tex, folder):
    if not shutil.which("pdflatex"):
        pytest.skip("pdflatex is not installed")
    (folder / "figure.tex").write_text(tex, encoding="utf-8")
    command = ["pdflatex", "-no-shell-escape", "-interaction=nonstopmode", "-halt-on-error", "figure.tex"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace", timeout=120)
    assert done.returncode == 0, done.stdout[-1500:]
    return done.stdout


@pytest.mark.parametrize("style", ["circles", "dots"])
@pytest.mark.parametrize("has_dot", [True, False])
def test_two_ports_are_two_squares(style, has_dot, monkeypatch):
    if not has_dot:
        monkeypatch.setenv("PATH", "")
    drawn = groups(flowgraph.loads(TWO_PORTS), style=style)
    at = {name: centre(drawn[f"state--{name}"]) for name in ("b1", "n", "a2", "a1", "m", "b2")}
    grid = [(point - at["b1"]) / (at["n"] - at["b1"]) for point in at.values()]
    assert grid == pytest.approx([0, 1, 2, 1j, 1 + 1j, 2 + 1j], abs=0.01)
    bulges = {}
    for key in (key for key in drawn if key.startswith("arrow")):
        start, end = (at[name] for name in key.split("--")[1:])
        bulges[key] = max(((curve(drawn[key]) - start) / (end - start)).imag, key=abs)
        assert len(drawn[key].findall(SVG + "polygon")) == 1  # its head
    assert bulges.pop("arrow--m--n") == pytest.approx(bulges.pop("arrow--n--m"), abs=0.01)
    assert max(map(abs, bulges.values())) < 0.01


def test_tikz_reads_as_a_person_would_write_it():
    tikz = flowgraph.loads(TWO_PORTS).tikz()
    assert r"\node[state] (a1) at (0, 1) {$a_{1}$};" in tikz
    assert r"\draw[branch] (a1) -- node[above] {$A_{21}$} (m);" in tikz
    assert r"\draw[branch] (m) to[bend left=20] node[right] {$B_{11}$} (n);" in tikz
    assert "documentclass" not in tikz


@pytest.mark.parametrize("name", PLACED)
def test_no_label_of_a_shipped_figure_touches_a_line_or_a_label(name):
    drawn = groups(flowgraph.load(MODELS / f"{name}.sfg"))
    arrows = [group for group in drawn.values() if group.get("class") == "edge"]
    ink = np.concatenate(list(map(curve, arrows)))
    labels = [(arrow, *box) for arrow in arrows for box in text_boxes(arrow)]
    assert labels and not any(is_inside(ink - middle, half) for _, middle, half in labels)
    assert not any(a is not b and is_inside(p - q, h + k) for (a, p, h), (b, q, k) in combinations(labels, 2))


def test_an_arrow_goes_round_a_state_and_a_bend_is_kept():
    text = (
        "a -> b : 1; b -> c : 1 bend -40; a -> c : 1; b -> b : 2 bend 225; place a at (0, 0), b at (1, 0), c at (2, 0)"
    )
    drawn = groups(flowgraph.loads(text))
    b = centre(drawn["state--b"])
    assert abs(curve(drawn["arrow--a--c"]) - b).min() > 25
    assert np.degrees(np.angle(curve(drawn["arrow--b--c"])[0] - b)) == pytest.approx(-40, abs=1)
    assert np.degrees(np.angle(curve(drawn["arrow--b--b"]).mean() - b)) == pytest.approx(-135, abs=6)


@settings(max_examples=15)
@given(st.lists(st.tuples(st.integers(0, 7), st.integers(0, 7)), min_size=1, max_size=12), st.integers(1, 3))
def test_other_states_keep_clear_of_the_placed_ones(links, count):
    fixed = dict(zip(dict.fromkeys(f"x{k}" for link in links for k in link), [0, 1.5 + 1j, -2j][:count]))
    text = "".join(f"x{a} -> x{b} : 1\n" for a, b in links)
    at = positions(text + "".join(f"place {x} at ({p.real}, {p.imag})\n" for x, p in fixed.items()))
    assert {name: at[name] for name in fixed} == fixed
    assert all(abs(p - q) > 0.5 for p, q in combinations(at.values(), 2))


def test_places_in_pixels_give_a_figure_of_the_usual_size():
    drawn = groups(flowgraph.loads("a -> b : 1; place a at (100, 50), b at (400, 50)"))
    assert 80 < abs(centre(drawn["state--a"]) - centre(drawn["state--b"])) < 300


def test_blocks_keep_their_shape_and_follow_the_signal():
    text = "import standard; use p = two_port(1, 2, 3, 4); use q = two_port(5, 6, 7, 8)"
    at = positions(text + "; p.b2 -> q.a1 : 1; q.b1 -> p.a2 : 1")
    assert [at[x] - at["p.b1"] for x in ("p.a1", "p.b2", "q.a1", "q.a2")] == [1j, 1 + 1j, 2 + 1j, 3]


def test_a_control_loop_starts_at_its_input_and_no_arrow_crosses_a_title():
    text = "import standard; use h = lag(2); r -> h.input : 1; place r at (0, 1), h at (0, 0)"
    drawn = groups(flowgraph.loads(text))
    title_starts = float(drawn["use--h"].find(SVG + "text").get("x"))
    assert "start--r" in drawn and curve(drawn["arrow--r--h-2einput"]).real.max() < title_starts


def test_parts_have_their_own_places_in_frames_that_keep_apart():
    text = "for i in 1..2 { part u[i] { a -> b rate 1; b -> b rate 2; place a at (0, 0), b at (0, 1) } }"
    drawn = groups(flowgraph.loads(text))
    first, second = (points(drawn[f"part--u-5b{k}-5d"].find(SVG + "path").get("d")).imag for k in (1, 2))
    assert first.min() > second.max()
    assert np.angle(centre(drawn["state--u-5b2-5d-2eb"]) - centre(drawn["state--u-5b2-5d-2ea"])) == pytest.approx(
        math.pi / 2
    )


def test_with_no_places_tikz_has_the_positions_that_graphviz_draws():
    model = flowgraph.load(MODELS / "pump.sfg")
    drawn = groups(model)
    nodes = re.findall(r"\((\w+)\) at \((\S+), (\S+)\)", model.tikz())
    in_svg = np.array([centre(drawn[f"state--{name}"]) for name, *_ in nodes])
    in_tikz = np.array([complex(float(x), float(y)) for _, x, y in nodes])
    assert len(nodes) == 3
    assert (in_svg - in_svg[0]) / abs(in_svg[1] - in_svg[0]) == pytest.approx(in_tikz / abs(in_tikz[1]), abs=0.1)


def test_states_and_arrows_know_their_ids_and_lines():
    drawn = figure(flowgraph.loads("a -> b : 1\na -> b : 2\nstate b, a\nplace b at (3, 1)")._solver)
    assert [(x.id, x.place.line) for x in drawn.arrows if x.source] == [("arrow--a--b", 1), ("arrow--a--b--2", 2)]
    a, b = arranged(drawn).states
    assert (a.id, a.place.line, a.position, b.given.place.line, b.position) == ("state--a", 3, 2 + 1j, 4, 3 + 1j)


@pytest.mark.parametrize(
    ("arrow", "in_svg", "in_tikz"),
    [
        ("-k*z^-1", ["−k z−1"], "$-k z^{-1}$"),
        ("1/z; c -> c : z^-2", ["1/z"], "$1/z$"),
        ("D; let D = z^(-2)", ["z−2"], "$z^{-2}$"),
        ("conjugate(Gamma_L)", ["ΓL*"], r"$\Gamma_{L}^{*}$"),
        ('1 label "a·h(t)"', ["a·h(t)"], r"{a$\cdot$h(t)}"),
        (r'1 label "$q01(s)$\nfor $5 or $"', ["q01(s)", "for $5 or $"], r"$q_{01}(s)$ \\ for {\upshape\char36}5"),
        ('1 label "$G(s+λ)$"; dist G', ["G*(s + λ)"], r"$G^{*}(s + \lambda)$"),
        ('2 label ""', [], "(a) -- (b)"),
    ],
)
def test_what_an_arrow_says(arrow, in_svg, in_tikz):
    model = flowgraph.loads(f"place a at (0, 0); a -> b : {arrow}")
    assert lines(groups(model)["arrow--a--b"]) == in_svg and in_tikz in model.tikz()


def test_derived_gains_stand_on_their_arrows():
    tikz = flowgraph.load(MODELS / "nakagawa.sfg").tikz(derived=True)
    assert r"$\dfrac{\lambda (F^{*}(s) - F^{*}(s + \lambda + \mu))}{\lambda + \mu}$" in tikz  # eq. (13) of the paper
    drawn = groups(flowgraph.load(MODELS / "standby.sfg"), derived=True)
    assert lines(drawn["arrow--serving-5b1-5d--serving-5b2-5d"]) == ["q12(s)"]
    assert lines(drawn["state--serving-5b2-5d"]) == ["serving2", "state 2"]


def colours(drawn):
    strokes = {key: {path.get("stroke") for path in group.findall(SVG + "path")} for key, group in drawn.items()}
    return {key.removeprefix("arrow--"): own for key, own in strokes.items() if own - {"black"}}


def test_routes_are_highlighted_by_name_or_by_states():
    model = flowgraph.load(MODELS / "osaki_fig1.sfg")
    assert [model.mason().routes[x] for x in ("L1", "P2")] == [("s0", "s1", "s0"), ("s0", "s1", "s3")]
    found = colours(groups(model, highlight=["L1", "P2"]))
    assert found == colours(groups(model, highlight=[["s0", "s1", "s0"], "P2"]))
    assert found.pop("s0--s1") == found["s1--s0"] | found["s1--s3"] and len(set(map(frozenset, found.values()))) == 2


def test_a_route_of_a_clock_model_is_drawn_on_the_graph_that_explain_uses():
    drawn = groups(flowgraph.load(MODELS / "nakagawa.sfg"), highlight="P2")
    assert set(colours(drawn)) == {"idle--repair", "repair--disappointment"}


def test_a_state_wins_over_the_name_of_a_loop():
    assert set(colours(groups(flowgraph.loads("a -> a : 2; L1 -> P1 : 1"), highlight=["L1", "P1"]))) == {"L1--P1"}


@pytest.mark.parametrize(
    ("text", "options", "error", "message"),
    [
        (TWO_PORTS, {"highlight": "L7"}, UsageError, "no such state, path or loop\n.*lists P1 and L1"),
        ("a -> b : 1; a -> c : 1", {"highlight": "P1"}, UsageError, "add an output"),
        ("a -> b : 1; b -> c : 1; place a at (0, 0), b at (1, 0), c at (900, 0)", {}, LimitError, "larger than TeX"),
        (TWO_PORTS, {"style": "dot"}, UsageError, "unknown style 'dot'\n.*circles, dots"),
        (
            "a -> b : 1\nplace a at (1, 0), b at (1, 0)",
            {},
            ModelError,
            r"2:20: error: a and b are both placed at \(1, 0\)",
        ),
    ],
)
def test_refusals(text, options, error, message):
    with pytest.raises(error, match=message):
        flowgraph.loads(text).tikz(**options)


def test_the_command_writes_what_python_returns(tmp_path):
    options = "--style", "dots", "--highlight", "L1", "--highlight", "a1 -> m"
    run("render", "-", "-o", str(tmp_path / "f.tex"), *options, text=TWO_PORTS)
    model, routes = flowgraph.loads(TWO_PORTS), ["L1", ["a1", "m"]]
    assert (tmp_path / "f.tex").read_text(encoding="utf-8") == model.tikz(style="dots", highlight=routes)
    assert run("render", "-", "--standalone", text=TWO_PORTS).stdout == model.tikz(standalone=True)


def test_pdflatex_sets_a_figure_on_one_page(tmp_path):
    assert "(1 page" in compiled(flowgraph.load(MODELS / "standby.sfg").tikz(standalone=True, derived=True), tmp_path)


def test_pdflatex_sets_figures_in_a_paper_whatever_their_text(tmp_path):
    text = f"model {quote(AWKWARD[0])}; dist F\n"
    for words in map(quote, AWKWARD):
        text += f"state {words} {words}; {words} -> {words} : 1 as {words}\n"
        text += f"{words} -> {quote(AWKWARD[0])} : 2 label {words}\n"
    awkward, osaki = flowgraph.loads(text), flowgraph.load(MODELS / "osaki_fig1.sfg")
    figures = [awkward.tikz(shade=quote(AWKWARD[1]), highlight=[AWKWARD[2:3], AWKWARD[:1]]), awkward.tikz(style="dots")]
    figures += [osaki.tikz(highlight=["L1", "P2"], style=style) for style in ("circles", "dots")]
    figures += [flowgraph.load(MODELS / "plants" / f"{name}.sfg").tikz() for name in ("station", "trains")]
    preamble = "\n".join(re.findall(r"^%   (.*)", figures[0], re.MULTILINE))
    log = compiled(
        "\n".join([r"\documentclass{article}", preamble, r"\begin{document}", *figures, r"\end{document}"]), tmp_path
    )
    assert "Missing character" not in (tmp_path / "figure.log").read_text(errors="replace") and "/dev/null)" not in log


def test_the_report_sketches_each_path_and_loop():
    page = flowgraph.load(MODELS / "osaki_fig1.sfg").report()
    sketches = dict(re.findall(r'<svg role="img" aria-label="(\w+)"(.*?)</svg>', page))
    heavy = {name: re.findall(r'<path d="([^"]*)" fill="none"', svg)[1].count("M") for name, svg in sketches.items()}
    assert heavy == {"P1": 1, "P2": 2, "P3": 2, "L1": 2, "L2": 2}


def test_convert_keeps_the_positions_and_curves_of_signalflowgrapher(tmp_path):
    nodes = [{"id": x, "name": x, "x": a, "y": b} for x, a, b in [("a", 60, 90), ("b", 210, 90), ("c", 210, 240)]]
    curves = [("a", "b", 110, 90, 160, 90), ("b", "a", 160, 120, 110, 120), ("c", "c", 280, 200, 280, 280)]
    keys = "start", "end", "spline1_x", "spline1_y", "spline2_x", "spline2_y"
    branches = [dict(zip(keys, row), weight="k") for row in curves]
    (tmp_path / "g.json").write_text(json.dumps({"nodes": nodes, "branches": branches}))
    text = flowgraph.convert_file(tmp_path / "g.json")
    assert positions(text) == {"a": 1j, "b": 1 + 1j, "c": 1}
    assert "a -> b : k\nb -> a : k bend 30\nc -> c : k bend 0\n" in text
