"""The plan: it is the route that is then taken, and it refuses early, with a command that works."""

import math
import random
import shlex

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import flowgraph
from flowgraph.numeric.engines.semi_markov.engine import SemiMarkovEngine
from flowgraph.systems import exploration
from tests.checks import MODELS, printed, run
from tests.random_models import carried_model, together_model

DISKS = """param shape = 1.12, eta = {}; dist life = weibull(shape=shape, scale=eta); dist rebuild = fixed(168)
    part disk times {} {{ ok -> failed after life; failed -> ok after rebuild }}
    group loss = disk.failed > 3
"""
CREW = "resource crew = 1; for i in 1..{} {{ part u[i] {{ up -> down {}; down -> up rate 1 needs crew }} }}\n"


@pytest.fixture
def little_exploring(monkeypatch):
    record = exploration._BreadthFirst._record

    def counted(search, *arguments):
        record(search, *arguments)
        assert len(search._index) < 3000

    monkeypatch.setattr(exploration._BreadthFirst, "_record", counted)


@pytest.mark.parametrize(
    ("name", "expression", "method", "states", "reason"),
    [
        ("pump", "availability", "regeneration cycles", 3, "the clock life is not exponential"),
        ("pumps", "U", "grids in age", 8, "keeps its age while"),
        ("osaki_model1", "T0", "Markov renewal equations", 4, "gains"),
    ],
)
def test_a_plan_has_its_reasons_and_solves_nothing(name, expression, method, states, reason, monkeypatch):
    monkeypatch.delattr(SemiMarkovEngine, "kernel")
    step = flowgraph.load(MODELS / f"{name}.sfg").plan(expression).route[0]
    assert (step.method, step.states) == (method, states) and reason in step.reason


@pytest.mark.parametrize(("time", "method"), [(1, "uniformization"), (1e9, "squaring")])
def test_a_chain_is_planned_by_the_length_of_its_curve(time, method):
    model = flowgraph.loads("a -> b rate 1; b -> a rate 2")
    (step,) = (result := model.result("prob(a, t)", t=time)).route
    assert method in step.method and method in result.method
    assert model.plan("prob(a, t)", t=time).route[0] == step


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.sampled_from([together_model, carried_model]), st.sampled_from(["prob", "reach"]))
def test_the_plan_is_the_route(seed, sketch, measure):
    model = flowgraph.loads(str(sketch(random.Random(seed))))
    assert model.plan(f"{measure}(s1)").route[:-1] == model.result(f"{measure}(s1)").route


def test_subsystems_are_planned_apart(little_exploring):
    model = flowgraph.loads(DISKS.format(461386, 14))
    steps = model.plan("frequency(loss)").route
    assert [step.method for step in steps[:2]] == ["independent subsystems", "a closed form"]
    assert model.result("frequency(loss)").route == steps[:2]


def test_the_command_prints_every_part():
    plan = printed("solve", MODELS / "pump.sfg", "integral(prob(running, u), u, 0, 9)", "2*T", "life(s)", "--plan")
    assert [list(parts) for parts in plan.values()] == [
        ["integral(prob(running, u), u, 0, 9)", "prob(running, 9)"],
        ["2*T"],
        ["life(s)"],
    ]
    assert plan["life(s)"]["life(s)"] == [{"method": "a formula", "reason": "there is no value for s", "states": None}]
    assert "regeneration cycles, on 3 states, since" in run("solve", MODELS / "pump.sfg", "--plan").stdout
    assert run("solve", MODELS / "pump.sfg", "--plan", "--symbolic").exit_code == 2


@pytest.mark.parametrize(
    ("text", "expression", "verb"),
    [
        (DISKS.format(461386, 14), "mean(loss)", "solve"),
        (DISKS.format(461386, 14), "cdf(loss, 87600)", "solve"),
        (DISKS.format(900, 14), "mean(loss)", "simulate"),
        ("dist F = weibull(shape=2, scale=9)\n" + CREW.format(20, "after F"), "prob(u[1].down, 9)", "simulate"),
        (CREW.format(30, "rate 0.1"), "prob(u[1].down, 9)", "simulate"),
    ],
)
def test_a_question_that_no_method_fits_is_refused_early(text, expression, verb, tmp_path, little_exploring):
    (path := tmp_path / "a plant.sfg").write_text(f"param k = 1\n{text}")
    for option in ([], ["--plan"]):
        refusal = run("solve", path, f"k*{expression}", "--set", "k=2", *option)
        assert refusal.exit_code == 1
    _, *words = shlex.split(refusal.stderr.partition("try: ")[2])
    assert words[0] == verb and run(*words, *["--runs", "200"] * (verb == "simulate")).exit_code == 0


@pytest.mark.parametrize(
    ("words", "advice"),
    [
        (["sweep", "mean(loss)", "--over", "eta=4e5..5e5"], "1/frequency(loss)"),
        (["optimize", "--maximize", "mean(loss)", "--over", "eta=4e5..5e5"], "1/frequency(loss)"),
        (["solve", "mean(loss)", "--symbolic"], "fewer copies"),
        (["explain"], "fewer copies"),
        (["compile"], "1/frequency(loss)"),
    ],
)
def test_studies_and_formulas_are_refused_early_too(words, advice, tmp_path, little_exploring):
    (path := tmp_path / "disks.sfg").write_text(DISKS.format(461386, 14) + "output MTTDL = mean(loss)")
    refusal = run(words[0], path, *words[1:])
    assert refusal.exit_code == 1 and advice in refusal.stderr


def test_a_sweep_keeps_the_one_shape_that_has_a_method():
    disks = flowgraph.loads(DISKS.format(2, 6).replace("fixed(168)", "exponential(rate=1)"))
    found = disks.sweep("mean(loss)", over={"shape": [0.5, 1, 2]})
    assert list(map(math.isfinite, found.values["mean(loss)"])) == [False, True, False]


def test_a_sample_refuses_nothing_that_has_a_method():
    """With one crew and exponential lives only one age runs. With a shape of 1 the disks have none."""
    units = "dist G = weibull(shape=2, scale=1); resource crew = 1\n"
    units += "part u times 8 { up -> down rate 0.1; down -> up after G needs crew }"
    assert "regeneration cycles" in flowgraph.loads(units).result("mean(u.down >= 3)").method
    disks = flowgraph.loads(DISKS.format(2, 6).replace("fixed(168)", "exponential(rate=1)"))
    assert math.isfinite(disks.value("mean(loss)", shape=1))
    with pytest.raises(flowgraph.LimitError):
        disks.value("mean(loss)")
