"""Formulas where a clock keeps its age while another starts, against closed forms and the grids in age."""

import math
from random import Random

import numpy as np
import pytest
import sympy as sp
from scipy import stats

import flowgraph
from flowgraph.expressions import LEBESGUE, Integral, LawValue, Measure, contains, nesting, to_text
from flowgraph.graph import Formula
from tests.checks import MODELS
from tests.formulas.test_by_states import printed
from tests.random_models import staggered_model

pytestmark = pytest.mark.filterwarnings("ignore::flowgraph.ConditionWarning")

BLOCK = """
dist life = gamma(shape=2.5, scale=1)
dist repair = {repair}
dist block = {block}
up -> down after life as failure
down -> up after repair
up -> up after block restart life
down -> up after block
"""

TIMER = """
param T = 4, d = 1
dist life = {life}
dist timer = fixed(T)
dist repair = fixed(d)
up -> down after life
down -> mended after repair as mending
up -> late after timer
down -> late after timer as caught
mended -> up rate 2
late -> up rate 1
"""


def read_back(model, text, **values):
    formula = model.formula(text)
    assert not contains(formula, Measure)
    return model.result(to_text(formula), **values)


def assert_agrees(model, text):
    found, expected = read_back(model, text), model.result(text)
    assert found.value == expected.value or abs(found.value - expected.value) <= found.error + expected.error


def test_block_replacement_reads_as_in_a_textbook():
    assert printed("flehinger_block", "cost", "--symbolic") == [
        "cost = (cp + cf*invert(life(s)/(s*(1 - life(s))), T))/T"
    ]


def test_the_renewal_function_is_named_once_and_parses_back():
    *definitions, cost = printed("flehinger_block", "cost", "--general", "--form", "shared")
    assert "let H_life(t) = invert(life(s)/(s*(1 - life(s))), t)" in definitions
    assert "let n_working_failure = integral(H_life(t), t ~ block)" in definitions
    model = flowgraph.loads("\n".join([(MODELS / "flehinger_block.sfg").read_text(), *definitions]))
    assert model.value(cost.partition(" = ")[2]) == pytest.approx(model.value("cost"), rel=1e-7)
    assert model.value(to_text(model.formula("cost", form="shared").inline())) == pytest.approx(model.value("cost"))
    assert sum("invert(life" in line for line in printed("flehinger_block", "--general", "--form", "shared")) == 1


def test_a_measure_that_stays_as_it_is_has_no_conditions():
    assert printed("flehinger_parts", "Uf", "--symbolic") == ["Uf(t) = count({lamp_failure, pump_failure}, t)"]


def test_block_replacement_gives_the_renewal_function_of_a_uniform_life():
    model = flowgraph.load(MODELS / "flehinger_block.sfg", life="uniform(low=0, high=10)")
    assert read_back(model, "cost").value == pytest.approx((1 + 5 * math.expm1(6 / 10)) / 6, rel=1e-8)


@pytest.mark.parametrize(
    ("repair", "block", "text"),
    [
        ("exponential(rate=2)", "fixed(5)", "prob(down)"),
        ("fixed(1)", "fixed(5)", "frequency(failure)"),
        ("exponential(rate=2)", "uniform(low=3, high=6)", "frequency(failure)"),
    ],
)
def test_a_renewal_process_under_a_timer(repair, block, text):
    assert_agrees(flowgraph.loads(BLOCK.format(repair=repair, block=block)), text)


def test_two_fixed_times_that_start_apart():
    model = flowgraph.loads(TIMER.format(life="weibull(shape=2, scale=3)"))
    life = stats.weibull_min(2, scale=3)
    caught = life.cdf(4) - life.cdf(3)
    assert read_back(model, "reach(caught, from=up)").value == 1
    assert read_back(model, "frequency(caught)/frequency(mending)").value == pytest.approx(
        caught / life.cdf(3), rel=1e-8
    )


def test_supports_rule_a_history_out_and_the_formula_says_where():
    text = TIMER.format(life="uniform(low=0, high=2)")
    never = flowgraph.loads(text).formula("mean(caught)", form="shared")
    assert never.expression == sp.oo
    assert any(not condition.subs({"T": 2.5, "d": 1}) for condition in never.conditions)
    with pytest.warns(flowgraph.ConditionWarning):
        # Only a failure in the last 0.5 of the life's range is caught, which the earliest failure does not show.
        assert_agrees(flowgraph.loads(text, T=2.5), "mean(caught)")


def test_a_tie_of_fixed_times_that_start_apart_has_no_formula():
    model = flowgraph.loads(TIMER.format(life="fixed(3)"))
    assert contains(model.formula("prob(late)"), Measure)


def test_a_clock_that_changes_speed():
    model = flowgraph.load(MODELS / "plants" / "load_sharing.sfg")
    # The survivor ages twice as fast, so the time is the mean of the two lives.
    assert read_back(model, "MTTF").value == pytest.approx(10 * math.gamma(4 / 3), rel=1e-8)


def test_what_cannot_be_evaluated_is_left_to_general_laws():
    model = flowgraph.load(MODELS / "flehinger_block.sfg")
    assert contains(model.formula("Uf(20)"), Measure)
    assert nesting(model.formula("Uf(20)", general=True)) == 3


def by_gauss(expr, laws, values, nodes=14):
    """Evaluate nested integrals to infinity by a product of Gauss-Laguerre rules. Each has an axis of its own."""
    if isinstance(expr, LawValue):
        return getattr(laws[expr.law.name], expr.kind)(by_gauss(expr.time, laws, values))
    if isinstance(expr, Integral):
        assert expr.high == sp.oo
        x, weights = np.polynomial.laguerre.laggauss(nodes)
        low = 0 if expr.low == -sp.oo else by_gauss(expr.low, laws, values)
        t = np.asarray(low)[..., None] + x / 2
        inner = {name: np.asarray(value)[..., None] for name, value in values.items()} | {expr.variable: t}
        density = 1 if expr.law == LEBESGUE else laws[expr.law.name].pdf(t)
        return (by_gauss(expr.body, laws, inner) * density * weights * np.exp(x) / 2).sum(axis=-1)
    if expr.is_Atom:
        return values[expr] if expr.is_Symbol else float(expr)
    parts = [by_gauss(arg, laws, values) for arg in expr.args]
    return sum(parts) if expr.is_Add else math.prod(parts) if expr.is_Mul else pow(*parts)


def test_gopalans_general_formula_agrees_with_the_chain_of_phases():
    names = ["life", "visit", "inspect", "diagnose", "pm[1]", "repair[1]"]
    rates = dict(zip(names, [1.0, 1.2, 3.0, 2.5, 2.0, 1.5], strict=True))
    lists = {"p": [1], "q": [1], "pm_mean": [1], "repair_mean": [1], "c_pm": [1], "c_repair": [1]}
    erlangs = {name: f"erlang(k=2, rate={rate})" for name, rate in rates.items()}
    model = flowgraph.load(MODELS / "gopalan.sfg", **lists, **erlangs)
    formula = flowgraph.load(MODELS / "gopalan.sfg", **lists).formula("prob(down)", form="shared", general=True)
    laws = {name: stats.gamma(2, scale=1 / rate) for name, rate in rates.items()}
    values = {sp.Symbol("p[1]"): 1.0, sp.Symbol("q[1]"): 1.0}
    functions = [(name, value) for name, value in formula.definitions if name.args]
    for name, value in formula.definitions:
        if not name.args:
            values[name] = by_gauss(Formula(value, functions).inline(), laws, values)
    assert by_gauss(formula.expression, laws, values) == pytest.approx(model.value("prob(down)"), rel=1e-6)


def test_random_fixed_times_agree_with_the_engines():
    compared = 0
    for seed in range(12):
        model = flowgraph.loads(str(staggered_model(Random(seed), ["fixed"])))
        if not contains(model.formula("frequency(hit)"), Measure):
            assert_agrees(model, "frequency(hit)")
            compared += 1
    assert compared >= 4
