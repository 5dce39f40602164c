"""A formula holds at the model's own values, and wherever its conditions do."""

import json
import math
import random

import pytest
import sympy as sp
from click.testing import CliRunner

import flowgraph
from flowgraph.cli import command
from flowgraph.expressions import Measure, contains, to_text
from flowgraph.formulas.assumptions import worth_stating

AGE_PM = """param mu = 2, T = 3
dist life = uniform(low=4, high=12); dist P = fixed(T)
run -> dead after life; run -> pm after P; pm -> run rate mu"""
TIE = "param A = 2, B = 2; dist F = fixed(A); dist G = fixed(B); a -> b after F; a -> c after G"
COVERAGE = "param c = 1, r = 2; up -> down rate r*c; up -> lost rate r*(1 - c); down -> up rate 3"
SERIES = "param x = 2, y = 2; a -> b rate x; b -> c rate y"


def stated(formula):
    return sorted(map(to_text, worth_stating(formula.conditions)))


def value_of(model, formula, **values):
    return model.result(to_text(formula.inline()), **values).value


def holds(model, formula, **values):
    point = {sp.Symbol(name): sp.S(value) for name, value in (model.parameters | values).items()}
    return all(relation.subs(point) for relation in formula.conditions)


@pytest.mark.parametrize(
    ("source", "text", "values", "expected", "conditions"),
    [
        (AGE_PM, "prob(run)", {}, 6 / 7, ["T <= 4"]),
        (AGE_PM, "mean(dead)", {}, math.inf, ["T <= 4"]),
        (AGE_PM, "prob(run)", {"T": 4}, 8 / 9, ["T <= 4"]),
        (AGE_PM, "prob(run)", {"T": 6}, 0, ["T < 12", "T > 4"]),
        (AGE_PM, "mean(dead)", {"T": 6}, (5.75 + 0.75 / 2) / 0.25, ["T < 12", "T > 4"]),
        (AGE_PM, "mean(dead)", {"T": 20}, 8, ["T >= 12"]),
        (AGE_PM, "mean(dead)", {"T": math.inf}, 8, ["T == inf"]),
        (AGE_PM, "diff(prob(run), T)", {}, 0.5 / 3.5**2, ["T <= 4"]),
        (AGE_PM, "prob(run)", {"life": "survival(min(1, max(0, 1.5 - t/8)))"}, 6 / 7, ["T <= 4"]),
        (TIE, "reach(b)", {}, 1, ["B == A"]),
        (TIE, "reach(c)", {}, 0, ["B == A"]),
        (TIE, "mean(c)", {"B": 1}, 1, ["A > B"]),
        (TIE, "reach(c)", {"F": "mixture(0.25: fixed(2), 0.75: fixed(5))"}, 0.75, ["B == 2"]),
        (COVERAGE, "prob(up)", {}, 0.6, ["c == 1"]),
        (COVERAGE, "prob(up)", {"c": 0.5}, 0, ["c < 1"]),
        (COVERAGE, "mean(lost)", {}, math.inf, ["c == 1"]),
        (COVERAGE + "; lost -> up rate 1", "prob(up)", {}, 0.6, []),
        (SERIES, "cdf(c, 1)", {}, 1 - 3 * math.exp(-2), ["y == x"]),
        (SERIES, "cdf(c, 1)", {"y": 1}, (1 - math.exp(-1)) ** 2, ["x != y"]),
        (SERIES, "reach(c)", {"y": 0}, 0, ["y == 0"]),
        ("param p = 0; a -> b : (1 - p)/(s + 1); a -> c : p/(s + 1)", "mean(b)", {}, 1, ["p == 0"]),
        ("param p = 0.25, q = 0.75; a -> a : p/(s + 1); a -> b : q/(s + 1)", "mean(b)", {}, 4 / 3, ["p + q == 1"]),
        ("param k = 2; dist F = erlang(k=k, rate=1); a -> b after F", "mean(b)", {}, 2, []),
    ],
)
def test_decisions_are_taken_at_the_models_values(source, text, values, expected, conditions):
    model = flowgraph.loads(source, **values)
    formula = model.formula(text, form="shared")
    assert not contains(formula.inline(), Measure)
    assert value_of(model, formula) == pytest.approx(expected, rel=1e-12)
    assert stated(formula) == conditions
    assert holds(model, formula)


def test_keywords_decide_too():
    assert flowgraph.loads(AGE_PM).formula("prob(run)", T=6) == 0


def test_with_no_values_the_arrows_are_taken_as_possible():
    model = flowgraph.loads(
        "dist F = uniform(low=x, high=y); dist P = fixed(T); a -> b after F; a -> a after P restart F"
    )
    assert stated(model.formula("mean(b)", form="shared")) == ["T < y", "T > x"]


def test_a_bare_expression_warns_of_its_conditions():
    with pytest.warns(flowgraph.ConditionWarning, match="holds if T <= 4"):
        flowgraph.loads(AGE_PM).formula("prob(run)")


def test_the_command_and_the_report_state_conditions(tmp_path):
    path = tmp_path / "age.sfg"
    path.write_text(AGE_PM + "\noutput A = prob(run)")

    def printed(*options):
        return CliRunner().invoke(command, ["solve", str(path), "--symbolic", *options]).stdout

    assert printed().endswith("    # if T <= 4\n")
    assert printed("--format", "latex").endswith("\\text{if } T \\leq 4\n")
    assert json.loads(printed("--format", "json"))["A"]["conditions"] == ["T <= 4"]
    assert printed("--set", "T=6") == "A = 0\n"
    assert "≤" in flowgraph.load(path).report()


def test_a_clock_that_may_never_run_out_gives_no_finite_mean():
    model = flowgraph.loads("dist F = mixture(0.5: fixed(inf), 0.5: fixed(1)); a -> b after F")
    assert model.formula("reach(b)") == sp.Rational(1, 2)
    assert contains(model.formula("mean(b)"), Measure)


LAWS = [
    "fixed({x})",
    "fixed(2)",
    "uniform(low=1, high=3)",
    "uniform(low={x}, high={x} + 1)",
    "mixture(0.5: fixed({x}), 0.5: uniform(low=3, high=4))",
    "mixture(0.25: fixed(1), 0.75: fixed(3))",
    "weibull(shape=2, scale={x})",
    "exponential(rate={x})",
]


def restarting(rng):
    yield from (f"a -> {rng.choice('acd')} after F restart G", f"a -> {rng.choice('bcd')} after G restart F")
    yield from ("a -> e rate r", f"e -> {rng.choice('bcd')} after F restart G")
    yield f"b -> {rng.choice('acd')} after G speed {rng.randint(1, 2)} restart F, G"


def outlasting(rng):
    yield from ("a -> b after F", f"a -> {rng.choice('cd')} after G", f"b -> {rng.choice('cd')} after G")
    yield f"b -> {rng.choice('cd')} rate r"


def switching(rng):
    yield from ("a -> b rate r", "b -> a rate 1", f"a -> {rng.choice('cd')} after G", "a -> c after F")
    yield from (f"b -> {rng.choice('cd')} after F", "b -> d after G")


def random_model(seed):
    """Whole times make ties and touching supports common. Both clocks start together, so the model regenerates."""
    rng = random.Random(seed)
    lines = [f"param x = {rng.randint(1, 4)}, y = {rng.randint(1, 4)}, r = {rng.choice([0, 1, 2])}"]
    lines += [f"dist {name} = {rng.choice(LAWS).format(x=x)}" for name, x in ("Fx", "Gy")]
    lines += (restarting, outlasting, switching)[seed % 3](rng)
    lines += ["c -> a rate 1", f"d -> {rng.choice('ac')} rate {rng.choice('r1')}"]
    return flowgraph.loads("\n".join(lines)), rng


@pytest.mark.parametrize("seed", range(15))
def test_formulas_agree_with_numbers_on_bounded_laws_and_atoms(seed):
    model, rng = random_model(seed)
    for text in rng.sample(["mean(d)", "reach(c)", "prob(a)", "frequency(c)", "variance(c)", "1 - prob(d)"], 2):
        formula = model.formula(text, form="shared")
        assert holds(model, formula)
        if contains(formula.inline(), Measure):  # only for a tie that leaves the other clock running
            assert seed % 3 == 1
            assert all("fixed" in to_text(law.renamed("")) for law in model._solver.model.laws.values())
            continue
        assert value_of(model, formula) == pytest.approx(model.value(text), rel=1e-8, abs=1e-12)
        moved = {rng.choice("xyr"): rng.randint(1, 8) / 2}
        if holds(model, formula, **moved):
            expected = model.value(text, **moved)
            assert value_of(model, formula, **moved) == pytest.approx(expected, rel=1e-8, abs=1e-12)
