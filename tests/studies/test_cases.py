import json
import re

import pytest

import flowgraph
from flowgraph import ModelError, UsageError
from tests.checks import run

UNITS = """
param n = 1, mu = 9
dist life = exponential(rate=1)
part unit times n { up -> down after life; down -> up rate mu }
output U = prob(unit.up == 0)
case "Two units" set n = 2
case "=Both, at once" set n = 2, life = weibull(shape=1, scale=11)
require U < 0.05 "contract, 4.2"
"""


def outcomes(text):
    return [verdict.outcome for verdict in flowgraph.loads(text).requirements()]


def test_cases_stand_side_by_side():
    model = flowgraph.loads(UNITS)
    table = model.sweep(over={"case": model.cases})
    assert table.values["U"] == pytest.approx([0.1, 0.01, 1e-4])
    assert [x.get_text() for x in table.figure().axes[0].get_yticklabels()] == model.cases
    rows = run("sweep", "-", "--over", "mu=1,3", "--over", "case", "--format", "csv", text=UNITS).stdout.splitlines()
    assert rows[0] == "mu,case,U,U error" and rows[6].startswith('3,"\'=Both, at once",0.000865')


def test_a_case_replaces_another_but_not_a_setting():
    model = flowgraph.loads(UNITS, mu=1)
    assert model.case("=Both, at once").case("Two units").value("U") == pytest.approx(0.25)
    assert model.case("Two units").case("base").value("U") == pytest.approx(0.5)
    assert "U = 0.001 " in run("solve", "-", "--case", "Two units", "--set", "n=3", text=UNITS).stdout


@pytest.mark.parametrize("verb", ["check", "compile", "render", "explain", "report"])
def test_every_command_takes_a_case(verb):
    plain, of_case = run(verb, "-", text=UNITS), run(verb, "-", "--case", "Two units", text=UNITS)
    assert of_case.exit_code == 0 and of_case.stdout != plain.stdout


def test_a_case_can_read_another_table(tmp_path):
    for name, rate in (("now", 2), ("then", 4)):
        (tmp_path / f"{name}.csv").write_text(f"tag,rate\nA,{rate}\n")
    text = 'table t = "now.csv"; output x = sum(u.rate for u in t); case "later" set t = "then.csv"'
    (tmp_path / "m.sfg").write_text(text)
    later = flowgraph.load(tmp_path / "m.sfg").case("later")
    assert (later.value("x"), later.case("base").value("x")) == (4, 2)


def test_a_case_that_sets_nothing_names_the_model_as_written():
    assert flowgraph.loads('param x = 1; case "Today"; case "Then" set x = 2').cases == ["Today", "Then"]


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ('case "x" set nn = 2', "did you mean 'n'"),
        ('case "x" set n = 2, n = 3', "sets 'n' twice"),
        ('case "x" set mu = 2*nu', "unknown name 'nu'"),
        ('case "Two units" set n = 3', "declared twice"),
        ('if n > 0 { case "x" set n = 2 }', "only at the top level"),
        ("case x set n = 2", 'it reads: case "Two crews"'),
        ("require U == 0.1", "compares results by"),
        ("require unit.up > 0", "a requirement"),
    ],
)
def test_a_fault_has_its_line(line, words):
    with pytest.raises(ModelError, match=re.escape(words)) as caught:
        flowgraph.loads(UNITS + line).check()
    assert caught.value.place.line == 9


def test_an_unknown_case_gets_a_hint():
    with pytest.raises(UsageError, match="did you mean 'Two units'"):
        flowgraph.loads(UNITS).case("Two unit")


def test_the_new_words_are_still_names():
    text = "param case = 2, note = 3; case -> require : case; require -> note : note; output require = gain(case, note)"
    model = flowgraph.loads(text)
    assert model.sweep("require", over={"case": [1, 2]}).values["require"].tolist() == [3, 6]


def test_the_exit_status_tells_whether_all_requirements_are_met():
    assert [run("solve", "-", *more, text=UNITS).exit_code for more in ([], ["--case", "Two units"], ["U"])] == [
        1,
        0,
        0,
    ]
    (listed,) = json.loads(run("solve", "-", "--format", "json", text=UNITS).stdout)["requirements"]
    assert (listed["requirement"], listed["reason"], listed["verdict"]) == ("U < 0.05", "contract, 4.2", "not met")


def test_a_result_on_its_limit_is_undecided_unless_it_is_exact():
    text = "dist F = weibull(shape=2, scale=1); a -> b after F; a -> c after G; dist G = weibull(shape=2, scale=1)\n"
    assert outcomes(text + "require reach(b) <= 0.5; require 0.4 < reach(b) < 0.6") == ["undecided", "met"]
    assert outcomes("param a = 0.1; require a + 0.2 <= 0.3; require a + 0.2 < 0.3") == ["met", "not met"]
    assert outcomes("a -> b rate 1; a -> c rate 1; require mean(b) > 1e9") == ["met"]


def test_a_requirement_with_no_number_is_undecided_and_says_why():
    done = run("solve", "-", text="param r; a -> b rate r; require mean(b) > 1")
    assert done.exit_code == 1 and "undecided\n    no value for r" in done.stdout


def test_requirements_in_loops_and_blocks_are_told_apart():
    text = "block b(r) { x -> y : r; require r < 2 }; for i in 1..2 { use u[i] = b(i); require i > 1 }"
    assert [(x.requirement, x.outcome) for x in flowgraph.loads(text).requirements()] == [
        ("r < 2 in u[1]", "met"),
        ("i > 1 for i = 1", "not met"),
        ("r < 2 in u[2]", "not met"),
        ("i > 1 for i = 2", "met"),
    ]


def test_the_probability_that_a_requirement_is_met():
    text = "param r ~ uniform(low=1, high=3), cost = 5; a -> b rate r; require 0.4 < mean(b) < 0.8; require cost <= 5"
    between, exact = flowgraph.loads(text).requirements(uncertainty=True, samples=4096)
    assert abs(between.probability - (2.5 - 1.25) / 2) < 5 * between.probability_error < 0.01
    assert (exact.probability, exact.probability_error) == (1, 0)


def test_simulate_judges_what_only_it_can_give():
    text = "a -> a rate 1 as tick; require variance(count(tick, 10)) < 12; require variance(count(tick, 10)) < 8"
    assert "undecided" in run("solve", "-", text=text).stdout
    listed = json.loads(run("simulate", "-", "--runs", "5000", "--format", "json", text=text).stdout)["requirements"]
    assert [x["verdict"] for x in listed] == ["met", "not met"]
