import hashlib
import html
import json
import os
import re
import shutil
import subprocess
from xml.etree import ElementTree

import numpy as np
import pytest
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st

import flowgraph
from flowgraph.cli import command
from flowgraph.display.page import mathml
from flowgraph.expressions.latex import escape_latex
from flowgraph.language import Source
from flowgraph.solver import Solver
from flowgraph.studies.curves import curve
from flowgraph.studies.report_formulas import Derivations
from tests.checks import MODELS

BROWSER = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)

MARKUP = "<img src=x> </title><script>1</script> $a$ &amp; {}"
ODD = f"""
model "{MARKUP}"
param lambda = 0.5 "{MARKUP}", mu = 2    # {MARKUP}
up -> "{MARKUP}" rate lambda
"{MARKUP}" -> up rate mu
output A = prob(up)
output P(t) = prob("{MARKUP}", t)
output by(lambda) = prob(up)
"""

# The page forbids scripts, so it is measured from a frame around it.
PROBE = """<!DOCTYPE html><meta charset="utf-8"><pre></pre><script>
function measure(frame) {
  const page = frame.contentDocument, all = (what) => [...page.querySelectorAll(what)];
  const box = (element) => element.getBoundingClientRect();
  document.querySelector("pre").textContent = JSON.stringify({
    title: page.title.trim(),
    text: page.body.innerText,
    foreign: all("script, img, link, iframe, merror, [src]").length,
    pictures: all("figure > svg").map((svg) => Math.min(box(svg).width, box(svg).height)),
    stacked: all("mfrac").map((part) => box(part.children[0]).bottom <= box(part.children[1]).top),
    clipped: [page.documentElement, ...all(".equation")].filter((e) => e.scrollWidth > e.clientWidth + 1).length,
    lost_links: all("nav a").filter((a) => !page.querySelector(a.getAttribute("href"))).length,
    colours: new Set(all(".source span").map((span) => frame.contentWindow.getComputedStyle(span).color)).size,
  });
}</script><iframe width="1100" height="800" onload="measure(this)" srcdoc="PAGE"></iframe>"""


def in_browser(page, folder):
    probe = folder / "probe.html"
    probe.write_text(PROBE.replace("PAGE", html.escape(page)), encoding="utf-8")
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync --dump-dom"
    flags += " --no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    call = [BROWSER, *flags.split(), f"--user-data-dir={folder / 'profile'}", probe.as_uri()]
    dom = subprocess.run(call, capture_output=True, encoding="utf-8", check=True, timeout=120).stdout
    return json.loads(html.unescape(re.search("<pre>(.*?)</pre>", dom, re.DOTALL)[1]))


def words_of(page):
    return " ".join(html.unescape(re.sub(r"<style.*?</style>|<[^>]*>", " ", page, flags=re.DOTALL)).split())


@pytest.mark.skipif(not BROWSER, reason="needs Chromium")
def test_a_report_in_a_browser(tmp_path):
    seen = in_browser(flowgraph.load(MODELS / "nakagawa.sfg").report(), tmp_path)
    assert seen["title"].startswith("Intermittently used system")
    for words in ("Inputs", "exponential(rate=alpha)", "53.60655737", "Derived gains", "Non-touching loops"):
        assert words in seen["text"]
    assert "\\" not in seen["text"]
    assert len(seen["pictures"]) == 3 and min(seen["pictures"]) > 100
    assert len(seen["stacked"]) > 10 and all(seen["stacked"])
    assert seen["colours"] > 3
    assert seen["foreign"] == seen["clipped"] == seen["lost_links"] == 0


@pytest.mark.skipif(not BROWSER, reason="needs Chromium")
def test_users_text_stays_text_in_a_browser(tmp_path):
    seen = in_browser(flowgraph.loads(ODD).report(), tmp_path)
    assert seen["title"] == MARKUP
    assert seen["text"].replace("\xa0", " ").count(MARKUP) >= 8
    assert (seen["foreign"], len(seen["pictures"])) == (0, 3)


def test_the_command_writes_a_page_that_refers_to_no_other_file(tmp_path):
    target = tmp_path / "report.html"
    done = CliRunner().invoke(
        command, ["report", str(MODELS / "standby.sfg"), "--set", "lambda_c=0", "-o", str(target)]
    )
    page = target.read_text(encoding="utf-8")
    assert (done.exit_code, done.stdout) == (0, "")
    assert "0.66666666" in page and "set for this report" in page
    assert not re.search(r'<script|src=|href="[^#]|url\([^#]|@import', page)
    assert str(MODELS) not in page


@pytest.mark.parametrize("target", ["report.pdf", "nowhere/report.html"])
def test_a_wrong_target_is_refused(tmp_path, target):
    done = CliRunner().invoke(command, ["report", str(MODELS / "standby.sfg"), "-o", str(tmp_path / target)])
    assert (done.exit_code, list(tmp_path.iterdir())) == (2, [])


@pytest.mark.parametrize(
    ("text", "missing", "kept"),
    [
        ("for i in 1..7 { for j in 1..7 { i -> j : 1/8 } }; output T = gain(1, 7)", "more than 500 loops", "T 1 ±"),
        ("for i in 1..200 { x[i] -> x[i + 1] : 1 }; output T = gain(x[1], x[201])", "has 200 arrows", "T 1 ±"),
        ("param g = 1; a -> b : g; output bad = 1/(1 - g); output y = 3*g", "No number for bad", "y 3 ±"),
        ("a -> b : g; output f(t) = g*t", "No curve of f(t): there is no value for g", "Forward paths"),
    ],
)
def test_a_part_that_cannot_be_had_leaves_the_rest(text, missing, kept):
    words = words_of(flowgraph.loads(text).report())
    assert missing in words and kept in words


@pytest.mark.parametrize("rate", [1e-6, 1e4])
@pytest.mark.parametrize(
    "text",
    [
        "a -> b rate r; output y(t) = cdf(b, t)",
        "a -> b : r/(s + r); output y(t) = cdf(b, t)",
        "a -> b : r/(s + r); output y(t) = invert(gain(a, b)/s, t)",
        "a -> b rate r*1e-9; b -> a rate r; output y(t) = 1e9*prob(b, t)",
    ],
)
def test_a_curve_spans_the_time_in_which_it_moves(text, rate):
    solver = Solver(Source(text, "<model>"), {"r": rate})
    drawn = curve(solver, solver.model.outputs["y"])
    assert 2 < drawn.over["t"][-1] * rate < 30
    assert 0.9 < drawn.values["y"][-1] < 1.001


@given(st.text(st.sampled_from("\\~^<>|&%$#_{}\"';a1 λ"), min_size=1))
def test_any_words_survive_typesetting(text):
    typeset = ElementTree.fromstring(mathml(rf"\frac{{\text{{{escape_latex(text)}}}}}{{2}}"))
    assert [part.text.replace("\xa0", " ") for part in typeset.iter("mtext")] == [text]


def test_a_clock_model_is_given_in_a_papers_order():
    words = words_of(flowgraph.load(MODELS / "pump.sfg").report())
    parts = [
        "Clocks that run",
        "the survival function of a law, here life",
        "p running , failed =",
        "m running =",
        "availability =",
    ]
    places = [words.index(part) for part in parts]
    assert places == sorted(places)
    assert "hazard" not in words and "life weibull(shape=2.5, scale=1000)" in words
    assert "q running , failed ( s ) =" in words  # Mason's steps have the same indices


def test_outputs_with_no_formula_share_one_reason():
    text = "dist F = weibull(shape=2, scale=1); a -> b rate 1; b -> a rate 1; a -> c after F; b -> c after F speed 2"
    words = words_of(flowgraph.loads(f"{text}; output x = mean(c); output y = 2*mean(c)").report())
    assert "No formula for x, y: " in words and words.count("No formula") == 1
    assert "Notation" not in words and "Mason" not in words


def test_independent_parts_have_formulas_however_large_the_whole_is():
    words = words_of(flowgraph.load(MODELS / "plants" / "bridge.sfg").report())
    assert "160 arrows" in words and "No formula" not in words


def test_a_jump_is_drawn_upright():
    text = "dist T = fixed(1.03); dist F = uniform(low=4, high=6); a -> a after T restart F as tick; a -> a after F"
    solver = Solver(Source(f"{text} restart T; output y(t) = count(tick, t)", "<model>"))
    drawn = curve(solver, solver.model.outputs["y"])
    times, rises = drawn.over["t"], np.diff(drawn.values["y"].ravel()) > 0.5
    assert rises.sum() == 19 and np.diff(times)[rises].max() < times[-1] / 400


def test_a_digital_filter_is_drawn_on_the_unit_circle():
    solver = Solver(Source((MODELS / "biquad_filter.sfg").read_text(), "<model>"))
    response, magnitude = (curve(solver, output) for output in solver.model.outputs.values())
    assert magnitude.over["omega"][-1] == np.pi
    (values,) = response.values.values()
    assert abs(values) == pytest.approx(magnitude.values["magnitude"][:-1])


def test_integrals_that_nest_too_deeply_are_given_for_general_laws():
    solver = Solver(Source((MODELS / "flehinger_block.sfg").read_text(), "<model>"))
    special, general = words_of("".join(Derivations(solver).formulas())).split("For general laws")
    assert "cost =" in special and "Uf ( t ) =" in general


STUDY = f"""
param r ~ uniform(low=1, high=3), mu ~ gamma(shape=50, rate=1)
up -> down rate r as failure
down -> up rate mu
output U = prob(down)
output P(t) = prob(down, t)
output spread = variance(count(failure, 1))
case "{MARKUP}" set r = 0.5
case "broken" set r = 1/0
require U < 0.02 "{MARKUP}"
note "{MARKUP}"
"""


def test_a_study_opens_with_its_verdicts(monkeypatch):
    monkeypatch.setenv("SOURCE_DATE_EPOCH", "86400")
    page = flowgraph.loads(STUDY).report(samples=1024)
    headings = re.findall("<h2>(.*?)</h2>", page)
    assert headings[:4] == ["Requirements", "Results", "Main contributors", "Uncertainty"]
    assert headings.index("Notes") < headings.index("Diagram") < headings.index("Inputs") < headings.index("Formulas")
    words = words_of(page)
    assert "base not met 0.03846 " in words and f"{MARKUP} met 0.009901 over 99" in words
    assert "0.03846153846" in words and "simulation of" in words and "“broken” is left out: division by zero" in words
    assert f"on 1970-01-02. SHA-256 of the inputs: {hashlib.sha256(STUDY.encode()).hexdigest()}" in words
    assert "<img" not in page and "<script" not in page


def test_the_checksum_follows_the_settings_and_the_tables(tmp_path):
    (tmp_path / "m.sfg").write_text('param k = 1; table t = "t.csv"; output x = k*sum(u.a for u in t)')
    sums = set()
    for cell, k, end in ((1, 1, "\n"), (1, 1, "\r\n"), (2, 1, "\n"), (2, 2, "\n")):
        (tmp_path / "t.csv").write_bytes(f"a{end}{cell}{end}".encode())
        sums.update(re.findall("[0-9a-f]{64}", flowgraph.load(tmp_path / "m.sfg", k=k).report()))
    assert len(sums) == 3


def test_a_fault_tree_has_its_cut_sets_its_importance_and_its_picture():
    text = "import standard; for i in 1..3 { part e[i] = fixed_probability(i/10) }\n"
    text += "group pair = e[2].failed and e[3].failed; group top = e[1].failed or pair; output Q = prob(top, 1)"
    words = words_of(flowgraph.loads(text).report())
    assert "top has 2 minimal cut sets" in words and "e[1].failed 0.1 e[2].failed, e[3].failed 0.06" in words
    assert "e[1].failed 0.1 0.94 0.6104 6.494 2.567" in words  # with Q = 0.154, by hand
    assert "Probabilities at time 1." in words and "Mason" not in words
