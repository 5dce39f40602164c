"""What the workers make of a text, without a browser."""

import csv
import json
import math
import re
from html.parser import HTMLParser

import pytest

from flowgraph.display.figure import identifier
from flowgraph.display.layout import arranged
from flowgraph.editor.jobs import parts_of
from flowgraph.editor.scene import Scene
from flowgraph.pictures import figure
from tests.checks import MODELS, run

UNIT = "param lam = 1, mu = 4\nup -> down rate lam\ndown -> up rate mu\noutput U = prob(down)\n"
LOOP = (MODELS / "control_loop.sfg").read_text()
SIZES = {"plot.size": "800 300", "run.size": "800 300"}


def scene_of(text, options=(), **more):
    return Scene(text, "m.sfg", MODELS.resolve(), options=SIZES | dict(options), **more)


def parts(job, text, options=(), **more):
    return dict(parts_of(job, scene_of(text, options, **more)))


def words(markup):
    return " ".join(re.sub("<[^>]*>", " ", markup).split())


def downloaded(ending, text, options=(), **more):
    return parts("download", text, {"ending": ending, **dict(options)}, **more)["answer"]["content"]


def plotted(text, options):
    return [[complex(x) for x in row] for row in [*csv.reader(downloaded("-plot.csv", text, options).splitlines())][1:]]


def test_the_case_and_then_the_sliders_give_the_values():
    text = UNIT + 'case "Slow" set mu = 1\nrequire U < 0.3 "the contract"'
    assert re.search(r"U 0\.2 .* met U &lt; 0.3", words(parts("results", text)["results"]))
    assert re.search(r"U 0\.5 .* not met", words(parts("results", text, case="Slow")["results"]))
    shown = parts("results", text, case="Slow", settings={"lam": "3", "gone": "1"})["results"]
    assert "U 0.75 " in words(shown)


def test_a_faulty_text_leaves_the_panes_alone_and_a_faulty_output_the_others():
    assert parts("results", UNIT + "up -> ") == {"faulty": True}
    shown = parts("results", UNIT + "output bad = 1/(U - U*lam)")["results"]
    assert "U 0.2 " in words(shown) and 'class="fault"' in shown


def test_a_system_that_is_too_large_is_offered_an_estimate():
    text = """resource crew = 39
        for i in 1..40 { part u[i] { up -> down rate 1 + i/10^6; down -> up rate 9 needs crew } }
        output N = average(u.down)"""
    assert "Estimate by simulation" in parts("results", text)["results"]
    shown = words(parts("results", text, {"results.estimated": '["N"]'})["results"])
    value, error = map(float, re.search(r"N (\S+) ± (\S+) simulation", shown).groups())
    assert abs(value - 4) < 2 * error


def test_uncertainty_gives_the_quantiles_and_the_probability_of_a_requirement():
    text = "param x ~ uniform(low=0, high=10); output y = 2*x; require y < 15"
    shown = words(parts("results", text, {"results.uncertainty": "on"})["results"])
    low, high, share = map(float, re.search(r"from (\S+) to (\S+) .*probability (\S+)", shown).groups())
    assert (low, high, share) == pytest.approx((1, 19, 0.75), abs=0.02)


def test_a_slider_has_whole_stops_for_a_count_and_round_ones_about_any_other_value():
    text = "param n = 3, T = 437, p = 0.9, free, twice = 2*T; part u times n { a -> b rate p*free/twice }"
    stops = dict(re.findall(r'data-name="(\w+)".*?data-stops="([^"]*)"', parts("diagram", text)["parameters"]))
    assert stops["n"] == "1 2 3 4 5 6 7 8"
    assert re.fullmatch("45 .* 400 437 450 .* 4000", stops["T"])
    assert re.fullmatch("0 .* 1", stops["p"])
    assert stops.keys() == {"n", "T", "p", "free", "twice"}


def test_an_output_is_plotted_over_a_parameter_time_and_frequency():
    for lam, value, *_ in plotted(UNIT, {}):
        assert value == pytest.approx(lam / (lam + 4))
    in_time = plotted(UNIT, {"plot.over U": "t", "plot.to t": "3"})
    assert in_time[-1][0] == 3
    for t, value, *_ in in_time:
        assert value == pytest.approx(0.2 * -math.expm1(-5 * t.real))
    response = plotted(LOOP, {"plot.from s": "1", "plot.to s": "100"})
    assert (response[0][1], response[-1][1]) == (1, 100)
    for _, omega, real, imaginary, *_ in response:
        assert real + 1j * imaginary == pytest.approx(10 / (10 + 2j * omega - omega**2))


def test_a_function_is_plotted_over_a_parameter_once_its_argument_has_a_value():
    text, options = UNIT + "output R(t) = reliability(down, t)", {"plot.over R": "lam"}
    assert "give t a value" in parts("plot", text, options)["plot"]
    for lam, value, *_ in plotted(text, options | {"plot.at t": "2"}):
        assert value == pytest.approx(math.exp(-2 * lam.real))


@pytest.mark.parametrize(
    ("ending", "command"),
    [
        (".tex", ["render", "-o"]),
        (".svg", ["render", "-o"]),
        ("-formulas.tex", ["solve", "--symbolic", "--format", "latex"]),
        (".py", ["compile"]),
    ],
)
def test_a_download_is_what_the_command_writes(ending, command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.sfg").write_text(LOOP)
    target = tmp_path / f"out{ending}"
    printed = run(command[0], "m.sfg", *command[1:], *[target] * ("-o" in command)).stdout
    assert downloaded(ending, LOOP) == (printed or target.read_text(encoding="utf-8"))


def test_the_results_download_as_csv():
    (row,) = csv.DictReader(downloaded("-results.csv", UNIT, settings={"mu": "9"}).splitlines())
    assert (row["output"], float(row["value"])) == ("U", pytest.approx(0.1))


def test_each_of_masons_routes_lights_what_the_diagram_has():
    for name in ("osaki_fig1", "osaki_model1_clocks"):
        text = (MODELS / f"{name}.sfg").read_text(encoding="utf-8")
        found = parts("mason", text)
        drawn = set(re.findall('data-id="([^"]*)"', found["graph"] or parts("diagram", text)["diagram"]))
        routes = re.findall('data-lights="([^"]*)"', found["mason"])
        assert len(routes) == 5 and bool(found["graph"]) == ("clocks" in name)
        assert all("arrow--" in route and drawn.issuperset(route.split()) for route in routes)


def test_a_fault_tree_shows_its_cut_sets_and_importance_beside_its_picture():
    text = """for i in 1..3 { part u[i] { up -> down rate 1; down -> up rate 9 } }
        group top = u[1].down or u[2].down and u[3].down"""
    shown = words(parts("importance", text)["importance"])
    assert "u[1].down 0.1 u[2].down and u[3].down 0.01" in shown
    assert "u[1].down 0.90826 0.1 0.99 " in shown  # its criticality is 0.1 * 0.99 / 0.109
    assert "0.109" in words(parts("diagram", text, {"beside": "importance"})["diagram"])


def test_a_run_follows_its_choices_and_drops_those_that_cannot_be_made():
    text = "a -> b rate 1; a -> c rate 1e-9; c -> d rate 1"
    assert 'data-present="state--c"' in parts("run", text, {"run.moves": "1"})["run"]
    found = parts("run", text, {"run.moves": "1 - - 5"})
    assert found["options"] == {"run.moves": "1 -"} and "at rest" in found["run"]


def test_a_large_diagram_is_drawn_only_if_asked():
    text = "for i in 1..{} {{ x[i] -> x[i + 1] : 1 }}"
    assert "Draw it" in parts("diagram", text.format(200))["diagram"]
    assert "too large" in parts("diagram", text.format(2000), {"diagram.large": "on"})["diagram"]


def test_offsets_are_those_of_javascript():
    text = "param mu = 1 # 😀😀\na -> b rate muu"
    (problem,) = parts("analysis", text)["problems"]
    assert text.encode("utf-16-le")[2 * problem["from"] : 2 * problem["to"]].decode("utf-16-le") == "muu"
    assert parts("completion", text, {"at": str(problem["to"])})["answer"]["from"] == problem["from"]


class Tags(HTMLParser):
    def __init__(self, markup):
        super().__init__()
        self.names = set()
        self.feed(markup)

    def handle_starttag(self, tag, attributes):
        self.names |= {tag, *dict(attributes)}


def test_users_text_stays_text_in_every_view():
    bad = r"\"'><blink onclick=x>"
    head = f'model "{bad}"; param k["{bad}"] = 1 "{bad}"; case "{bad}" set k["{bad}"] = 2\n'
    arrows = f'"{bad}" -> b rate k["{bad}"] label "{bad}"; b -> "{bad}" rate 2'
    texts = [
        f'{head}{arrows}; output U = prob("{bad}"); require U < 1 "{bad}"',
        f'{head}part "{bad}" {{ {arrows} }}; output U = prob("{bad}".b)',
    ]
    for text in texts:
        for job in ("diagram", "results", "plot", "formulas", "mason", "importance", "run"):
            found = parts(job, text, {"run.moves": "-", "plot.cases": "on"})
            assert 'class="fault"' not in found[job], job
            assert Tags("".join(x for x in found.values() if isinstance(x, str))).names.isdisjoint({"blink", "onclick"})


def moved(text, state, step=(0, 1)):
    found = parts("move", text, {"move": json.dumps({"id": identifier("state", state), "step": step})})
    for change in sorted(found["answer"], key=lambda change: -change["from"]):
        text = text[: change["from"]] + change["insert"] + text[change["to"] :]
    return text


def positions(text):
    return {x.name: x.position for x in arranged(figure(scene_of(text).as_written())).states}


@pytest.mark.parametrize(
    ("text", "state"),
    [
        ("a -> b : 1; b -> c : 1 # no line end", "b"),
        ('0 -> "x.y z" : 1; "x.y z" -> w[1] : 1', "x.y z"),
        ("a -> b : 1; b -> c : 1\nplace a at (0, 0), b at (1, -1)\n", "b"),
        ("a -> b : 1; b -> c : 1\nplace a at (0, 0), b at (1, -1)\n", "c"),
        ("block B() { x -> y : 1; place x at (0, 0), y at (1, 0) }\nuse u = B(); a -> u.x : 1", "u.y"),
        ("block B() { x -> y : 1; place x at (0, 0), y at (1, 0) }\nuse u = B(); a -> u.x : 1", "u.x"),
        ("part p {\n  a -> b rate 1  # last\n  b -> c rate 1  # last\n}\n", "p.b"),
        ("for i in 1..5 { part p[i] { a -> b rate 1; b -> c rate 1 } }", "p[1].c"),
        ("part p { a -> b rate 1; b -> c rate 1; place a at (5, 5) }", "p.c"),
        ("import standard; part p = repairable(exponential(rate=1), exponential(rate=2))", "p.failed"),
    ],
)
def test_a_moved_state_goes_where_it_was_put_and_the_others_stay(text, state):
    for _ in range(2):  # the second move changes what the first one wrote
        before, after = positions(text), positions(text := moved(text, state))
        other = next(name for name in before if name != state)
        shifts = {name: after[name] - after[other] - (before[name] - before[other]) for name in before}
        assert shifts == pytest.approx(dict.fromkeys(before, 0) | {state: 0.5j}, abs=0.011), text


def test_a_move_changes_only_the_coordinate_and_never_a_formula_or_onto_another_state():
    text = "a -> b : 1\nplace a at (0, 0), b at (1/2,  0)  # so\n"
    assert moved(text, "b") == text.replace("  0)", "  0.5)")
    for state, reason in (("b", "by a formula"), ("a", "both placed")):
        asked = json.dumps({"id": f"state--{state}", "step": [1, 0]})
        assert reason in parts("move", text, {"move": asked})["failure"]
