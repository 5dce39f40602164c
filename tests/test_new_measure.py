"""The recipe in docs/architecture.md: one entry in the table gives a measure to every command."""

import math
import pickle
import subprocess
import sys

import pytest
from click.testing import CliRunner

import flowgraph
from flowgraph import SolveError
from flowgraph.cli import command
from flowgraph.measures import MEASURES, Argument, Meaning, MeasureKind, T
from flowgraph.numeric.arithmetic.approx import lift
from flowgraph.numeric.engines.questions import Watch
from flowgraph.numeric.measures import quantile
from flowgraph.simulation import batches
from flowgraph.studies.curves import curve

# Two stages of rate 1 in a row: the survival is (1 + t) exp(-t), and the hazard t / (1 + t).
STAGES = "new -> worn rate 1; worn -> failed rate 1"
UNIT = "param a = 1, b = 3; up -> down rate a; down -> up rate b"


def median(process, subject):
    return quantile(process, subject, lift([0.5]))[0]


ENTRIES = {
    "failure_rate": MeasureKind(Watch.FIRST, (T,), lambda of, t: of("pdf", t) / of("reliability", t)),
    "mean_stay": MeasureKind(Watch.INSIDE, (), lambda of: of("prob") / of("frequency")),
    "b_life": MeasureKind(Watch.FIRST, (Argument("p", Meaning.PROBABILITY),), lambda of, p: of("quantile", p)),
    "median": MeasureKind(Watch.FIRST, number=median),
}


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    for name, kind in ENTRIES.items():
        monkeypatch.setitem(MEASURES, name, kind)


CASES = pytest.mark.parametrize(
    ("text", "expression", "exact"), [(STAGES, "failure_rate(failed, 2)", 2 / 3), (UNIT, "mean_stay(down)", 1 / 3)]
)


def printed(tmp_path, text, expression):
    (path := tmp_path / "model.sfg").write_text(f"{text}\noutput y = {expression}")
    result = CliRunner().invoke(command, ["solve", str(path), "--symbolic"])
    assert result.exit_code == 0, result.output
    return result.stdout.strip().removeprefix("y = ")


@CASES
def test_solve(text, expression, exact):
    assert flowgraph.loads(text).value(expression) == pytest.approx(exact, rel=1e-9)


@CASES
def test_the_formula_is_printed_and_parses_back(text, expression, exact, tmp_path):
    formula = printed(tmp_path, text, expression)
    assert expression.partition("(")[0] not in formula
    assert flowgraph.loads(text).value(formula) == pytest.approx(exact, rel=1e-9)


def test_a_compiled_module_stands_alone(tmp_path):
    # The median has no formula, so the module must carry its function.
    text = "dist F = weibull(shape=2, scale=3); new -> worn after F; output h(t) = failure_rate(worn, t)"
    (tmp_path / "wear.py").write_text(flowgraph.loads(f"{text}; output m = median(worn)").module())
    script = "import sys; sys.modules['flowgraph'] = None; import wear; print(wear.h(2), wear.m())"
    output = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert list(map(float, output.stdout.split())) == pytest.approx([4 / 9, 3 * math.sqrt(math.log(2))], rel=1e-6)


@CASES
def test_simulate(text, expression, exact):
    found = flowgraph.loads(text).simulate(expression, runs=4000)
    assert abs(found.value - exact) < 4 * found.error < 0.15 * exact


def test_statistics_combine_into_a_mean_residual_life(monkeypatch):
    def estimator(runs, t):
        return (runs.moment(1) - runs.expectation(power=1, by=t)) / (1 - runs.expectation(by=t)) - t

    # Only the estimator runs here, so any function will do for the number.
    monkeypatch.setitem(MEASURES, "life_left", MeasureKind(Watch.FIRST, (T,), number=median, estimator=estimator))
    found = flowgraph.loads(STAGES).simulate("life_left(failed, 1)", runs=4000)
    assert abs(found.value - 3 / 2) < 4 * found.error < 0.15


def test_workers_get_plain_data(monkeypatch):
    run = batches._batch
    model = flowgraph.loads(STAGES)
    expected = model.simulate("failure_rate(failed, 2)", runs=500)
    monkeypatch.setattr(batches, "_batch", lambda job: run(pickle.loads(pickle.dumps(job))))
    assert model.simulate("failure_rate(failed, 2)", runs=500) == expected


def test_arguments_are_checked_by_their_meaning():
    with pytest.raises(SolveError, match="a time must be 0 or more"):
        flowgraph.loads(STAGES).simulate("failure_rate(failed, -1)")


def test_a_report_draws_curves_over_ranges_that_suit_the_arguments():
    model = flowgraph.loads(f"{STAGES}; output h(t) = failure_rate(failed, t); output life(p) = b_life(worn, p)")
    hazard, life = (curve(model._solver, model._solver.model.outputs[name]) for name in ("h", "life"))
    times, probabilities = hazard.over["t"], life.over["p"]
    assert times[-1] == 6  # three mean lives
    assert hazard.values["h"] == pytest.approx(times / (1 + times), abs=1e-8)
    assert 0 < probabilities[0] < probabilities[-1] < 1
    assert life.values["life"] == pytest.approx([-math.log1p(-p) for p in probabilities], rel=1e-6)
    assert "pdf(failed, t)" in model.report()


def test_with_no_formula_it_is_printed_as_it_stands(tmp_path):
    assert printed(tmp_path, UNIT, "median(down)").splitlines()[0] == "median(down)"
    assert flowgraph.loads(UNIT).value("median(down)") == pytest.approx(math.log(2), rel=1e-9)


def test_with_no_estimator_it_is_refused():
    with pytest.raises(SolveError, match="median has no estimator, so it cannot be simulated"):
        flowgraph.loads(UNIT).simulate("median(down)")


@pytest.mark.parametrize("name", [name for name, kind in MEASURES.items() if kind.watch is not Watch.NODE])
def test_no_route_knows_a_measure_by_its_name(name, monkeypatch):
    """Six independent Weibull units are beyond the engines together, so each route here rests on the traits."""
    monkeypatch.setitem(MEASURES, "alias", kind := MEASURES[name])
    subject = "2*unit.down" if kind.has_reward else "unit.down >= 1"
    arguments = "".join({Meaning.TIME: ", 3", Meaning.ORDER: ", 2"}.get(x.meaning, "") for x in kind.arguments)
    arguments += ", 0.5" * kind.takes(Meaning.PROBABILITY)
    units = "part unit times {} {{ up -> down after F; down -> up rate 2 }}; param s = 1; output y = {}"

    def routes(measure):
        asked = f"{measure}({subject}{arguments})"
        weibull = flowgraph.loads("dist F = weibull(shape=2, scale=9); " + units.format(6, asked))
        try:
            steps = weibull.plan("y").route
        except flowgraph.LimitError:
            steps = "refused"
        chain = flowgraph.loads("dist F = exponential(rate=1); " + units.format(1, asked) + "; param a = 1")
        return steps, "class ClockProcess" in chain.module()

    assert routes("alias") == routes(name)
