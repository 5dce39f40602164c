"""`flowgraph simulate` and `solve --verify`."""

import json
import re
import sys

import pytest
from click.testing import CliRunner

import flowgraph
from flowgraph import progress
from flowgraph.cli import command
from flowgraph.results import Result
from flowgraph.solver import Solver

MODEL = """
param a = 1
up -> down rate a as failure
down -> up rate 3
up -> lost rate 1e-12
output T = mean(down)
output U(t) = count(failure, t)
output P = cdf(down, 1)
"""


def call(name, *arguments, model=MODEL):
    return CliRunner().invoke(command, [name, "-", "--runs", "2000", *arguments], input=model, catch_exceptions=False)


def test_outputs_that_lack_arguments_are_skipped_with_a_note():
    done = call("simulate")
    assert done.exit_code == 0
    assert re.fullmatch(
        r"T = inf .*\nP = 0\.6\d+ ± 0\.011 \(95%: .* to .*\) +# simulation of 2,000 runs\n", done.stdout
    )
    assert "U(t) is skipped" in done.stderr


def test_an_argument_can_be_set():
    assert list(json.loads(call("simulate", "--set", "t=2", "--format", "json").stdout)) == ["T", "U", "P"]


def test_json_is_keyed_by_the_expressions_and_matches_the_api():
    found = json.loads(call("simulate", "T", "-U(2)", "--set", "a=2", "--seed", "7", "--format", "json").stdout)
    assert found["T"]["value"] == "inf"
    assert list(found["-U(2)"]) == ["value", "error", "interval", "method", "runs"]
    assert found["-U(2)"] == flowgraph.loads(MODEL).simulate("-U(2)", runs=2000, seed=7, a=2).as_json()


def test_one_failure_spares_the_others():
    done = call("simulate", "quantile(down, 1e-6)", "P")
    assert done.exit_code == 1
    assert done.stdout.startswith("P = ")
    assert "too rare" in done.stderr


def test_a_gain_model_is_refused_once():
    done = call("simulate", "mean(b)", "reach(b)", model="a -> b : 1/(s + 1)")
    assert (done.exit_code, done.stderr.count("only a model with clocks")) == (1, 1)


def test_verify_tells_agreement_from_what_it_cannot_check():
    done = call("solve", "P", "quantile(down, 1e-6)", "--verify")
    assert done.exit_code == 0
    assert re.fullmatch(r"P = .*\n +simulated .*: agrees.*\nquantile.*\n +not simulated: .*too rare.*\n", done.stdout)


def test_verify_flags_a_wrong_value(monkeypatch):
    monkeypatch.setattr(Solver, "result", lambda *_: Result(0.5, 1e-9, "a wrong method"))
    done = call("solve", "P", "--verify", "--format", "json")
    assert done.exit_code == 1
    assert json.loads(done.stdout)["P"]["simulated"]["disagrees"] is True


@pytest.mark.parametrize("is_terminal", [True, False])
def test_progress_shows_on_a_terminal_only(is_terminal, monkeypatch, capsys):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    flowgraph.loads(MODEL).simulate("P", runs=20_000)
    assert ("20000 of 20000" in capsys.readouterr().err) == is_terminal


def test_precision_runs_until_the_interval_is_narrow_or_says_that_it_is_not():
    reached, missed = (call("simulate", "P", "--precision", share, "--format", "json") for share in ("4%", "0.001"))
    found = json.loads(reached.stdout)["P"]
    assert reached.exit_code == 0
    assert found["interval"][1] <= 1.04 * found["value"]
    assert missed.exit_code == 1
    assert "not 0.1%, at the limit of 2,000 runs" in missed.stderr
    assert json.loads(missed.stdout)["P"]["shortfall"] in missed.stderr
