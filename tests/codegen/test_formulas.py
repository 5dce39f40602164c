"""Compiled functions and studies that work from a formula, against the engines."""

import itertools
import math
import random

import numpy as np
import pytest

import flowgraph
from flowgraph.numeric.engines.clock_process import ClockProcess
from tests.checks import MODELS

pytestmark = pytest.mark.filterwarnings("error")

DUPLEX = """param lam = 0.001, mu = 0.1, c = 0.9
    two -> one rate 2*c*lam; two -> down rate 2*(1 - c)*lam
    one -> two rate mu; one -> down rate lam; down -> one rate mu
"""
OVERHAUL = """param T = 40, a = 2.5, mu = 0.5
    dist life = {}; dist due = fixed(T)
    running -> failed after life; running -> overhaul after due
    failed -> running rate mu; overhaul -> running rate 2
"""


def module_of(model):
    namespace = {}
    exec(source := model.module(), namespace)
    return namespace, source.count("\n")


def functions_of(model, name, *, is_small_chain=False):
    module, lines = module_of(model)
    assert lines < 1000 or not is_small_chain
    return model.compile(name), module[name]


def assert_agree(model, name, functions, **values):
    """The functions, on the whole grid at once, give what the engines give at each point."""
    points = [dict(zip(values, point)) for point in itertools.product(*values.values())]
    expected = [model.value(name, **point) for point in points]
    for function in functions:
        found = function(**{x: np.array([point[x] for point in points]) for x in values})
        assert found == pytest.approx(expected, rel=1e-8, abs=1e-290)


@pytest.fixture
def solutions(monkeypatch):
    """Count the processes that are built for the engines."""
    built, build = [], ClockProcess.__init__
    monkeypatch.setattr(ClockProcess, "__init__", lambda *arguments: built.append(build(*arguments)))
    return built


@pytest.mark.parametrize(
    "output",
    [
        "prob(down)",
        "1 - prob(down)",
        "mean(down)",
        "reach(one)",
        "frequency(down)",
        "variance(down)",
        "moment(down, 2)",
    ],
)
def test_a_small_markov_chain_is_short_and_right_at_any_rates(output):
    model = flowgraph.loads(f"{DUPLEX} output f = {output}; output A = prob(two)")
    functions = functions_of(model, "f", is_small_chain=True)
    assert_agree(model, "f", functions, lam=[0, 1e-20, 1e-9, 3], mu=[0, 0.1], c=[0, 0.9999999, 1])


def test_prices_may_be_zero_negative_or_complex():
    model = flowgraph.loads(f"{DUPLEX} param price = 3; output f = price*prob(down) + frequency(down)")
    assert_agree(model, "f", functions_of(model, "f", is_small_chain=True), price=[0, -2, 1j], mu=[0, 1])


def test_a_chain_of_numbers_is_a_number():
    module, lines = module_of(flowgraph.loads("a -> b rate 1; b -> a rate 2; output A = prob(a)"))
    assert (module["A"](), lines < 20) == (pytest.approx(2 / 3, rel=1e-15), True)


@pytest.mark.parametrize(
    ("text", "values", "fault"),
    [
        (f"{DUPLEX} output f = prob(down)", {"mu": [1, -1]}, "on one -> two, the rate must be 0 or more"),
        (f"{DUPLEX} output f = prob(down)", {"c": 1.5}, "on two -> down, the rate must be 0 or more"),
        (f"{DUPLEX} output f = prob(down)", {"lam": 1j}, "the rate must be 0 or more"),
        (f"{DUPLEX} output f = prob(down)", {"lam": np.inf}, "the rate must be 0 or more"),
        (f"{DUPLEX} output f(t) = reliability(down, t)", {"t": -1}, "the time must be 0 or more"),
        (OVERHAUL.format("weibull(shape=a, scale=50)") + "output f = prob(failed)", {"a": 0}, "shape must be positive"),
        (OVERHAUL.format("weibull(shape=a, scale=50)") + "output f = prob(failed)", {"T": -1}, "must be 0 or more"),
        (
            (MODELS / "flehinger_age.sfg").read_text().split("output")[0] + "output f = frequency(failure)",
            {"T": 0},
            "no time",
        ),
    ],
)
def test_a_formula_refuses_what_the_engines_refuse(text, values, fault):
    here, alone = functions_of(flowgraph.loads(text), "f")
    with pytest.raises(flowgraph.SolveError, match=fault):
        here(**values)
    with pytest.raises(ValueError, match=fault):
        alone(**values)


def test_a_step_response_is_right_at_any_damping():
    module, _ = module_of(flowgraph.load(MODELS / "control_loop.sfg"))
    t = np.array([-1, 0, 1e-7, 0.5, 3, 1e5])
    early = t[2] ** 2 / 2 * (1 - 2 * t[2] / 3)
    expected = {
        10: 1 - np.exp(-t[3:]) * (np.cos(3 * t[3:]) + np.sin(3 * t[3:]) / 3),
        1: 1 - np.exp(-t[3:]) * (1 + t[3:]),
        0.75: 1 - 1.5 * np.exp(-t[3:] / 2) + 0.5 * np.exp(-1.5 * t[3:]),
    }
    for K, later in expected.items():
        found = module["step"](t, K=K)
        assert found.dtype == float
        assert found == pytest.approx([0, 0, K * early, *later], rel=1e-9, abs=0)
    assert module["step"](3, H=0) == pytest.approx(10 * (1.5 - 0.25 + math.exp(-6) / 4), rel=1e-9)


@pytest.mark.parametrize(
    "denominator", ["a*s + 1", "(a*s + 1)*(b*s + 1)", "a^2*s^2 + 2*a*b*s + 1", "a*b*s^2 + 3*b*s + 1", "(2 - a)*s + 1"]
)
def test_a_step_response_holds_where_its_transform_loses_a_pole(denominator):
    model = flowgraph.loads(f"param a = 1, b = 3; output y(t) = invert(1/(s*({denominator})), t)")
    module, _ = module_of(model)
    assert_agree(model, "y", [module["y"]], a=[0, 2], b=[0, 2], t=[0, 1])


def test_a_curve_holds_where_rates_coincide():
    model = flowgraph.loads("param a = 1, b = 2; x -> y rate a; y -> z rate b; output F(t) = cdf(z, t)")
    for F in functions_of(model, "F", is_small_chain=True):
        assert F(2, a=[3, 3 + 1e-12, 0], b=3) == pytest.approx([1 - 7 * math.exp(-6)] * 2 + [0], rel=1e-9, abs=0)
        assert F([-1, 0, 1e-9, np.inf]) == pytest.approx([0, 0, 1e-18, 1], rel=1e-8, abs=0)


def test_the_pump_is_right_at_any_age():
    model = flowgraph.load(MODELS / "pump.sfg")
    functions = functions_of(model, "availability")
    assert_agree(model, "availability", functions, T=[0, 1e-6, 1, 400, 3000, 1e9, np.inf])


@pytest.mark.parametrize(
    "life",
    [
        "weibull(shape=a, scale=50)",
        "gamma(shape=a, scale=20)",
        "lognormal(mu=4, sigma=1/a)",
        "uniform(low=a, high=60)",
        "mixture(0.3: weibull(shape=a, scale=5), 0.7: erlang(k=3, rate=0.05))",
    ],
)
def test_laws_of_each_kind(life):
    model = flowgraph.loads(OVERHAUL.format(life) + "output f = prob(failed) + frequency(overhaul)/1000")
    assert_agree(model, "f", functions_of(model, "f"), T=[0.1, 40, 70, np.inf], a=[0.4, 30], mu=[0, 0.5])


def test_a_formula_counts_the_phases_that_it_is_given():
    model = flowgraph.loads(
        "param k = 2; dist F = erlang(k=k, rate=1); dist G = erlang(k=2, rate=3)\n"
        "a -> b after F; a -> c rate 1; c -> b after F; c -> a after G; output f = prob(b) + mean(b)"
    )
    assert_agree(model, "f", functions_of(model, "f"), k=[1, 2, 3])


def test_gains_must_stay_a_kernel():
    model = flowgraph.loads("param p = 0.5; a -> b : p*exp(-s); a -> a : (1 - p)*exp(-2*s); output f = mean(b)")
    for function in functions_of(model, "f"):
        assert function(p=[0, 0.25, 1]).tolist() == [np.inf, pytest.approx(7), pytest.approx(1)]
        with pytest.raises((ValueError, flowgraph.SolveError)):
            function(p=1.5)


@pytest.mark.parametrize("seed", range(6))
def test_random_models(seed):
    draw = random.Random(seed)
    laws = ["weibull(shape=1.7, scale=x)", "lognormal(mu=0, sigma=y)", "fixed(y)", "gamma(shape=0.6, rate=x)"]
    lines = ["param x = 1.3, y = 0.8, r = 0.4"]
    for i in range(count := draw.randint(2, 4)):
        lines.append(f"q{i} -> q{(i + 1) % count} rate {draw.choice(['r', '2*r', '1.5'])}")
        if draw.random() < 0.7:
            lines += [f"dist F{i} = {draw.choice(laws)}", f"q{i} -> q{draw.randrange(count)} after F{i}"]
    model = flowgraph.loads("\n".join([*lines, f"output f = {draw.choice(['prob', 'mean', 'frequency'])}(q1)"]))
    for function in functions_of(model, "f"):
        for r in (1e-7, 0.4, 300):
            values = {"x": draw.uniform(0.1, 9), "y": draw.uniform(0.1, 2), "r": r}
            assert function(**values) == pytest.approx(model.value("f", **values), rel=1e-8)


def test_studies_need_no_engine_where_there_is_a_formula(solutions):
    model = flowgraph.load(MODELS / "flehinger_age.sfg")
    ages = np.linspace(1, 20, 300)
    costs = model.sweep("cost", over={"T": ages}).values["cost"]
    best = model.optimize(minimize="cost", over={"T": (1, 20)})
    assert model.compile("cost")(T=ages) == pytest.approx(costs, rel=1e-12)
    slope = model.sensitivity("cost")["T"].derivative
    assert len(solutions) == 1
    assert best.at["T"] == pytest.approx(4.9304696, rel=1e-6)
    by_engine = model.using("regenerative")
    assert by_engine.compile("cost")(T=ages[::100]) == pytest.approx(costs[::100], rel=1e-8)
    assert len(solutions) == 4
    assert slope.value == pytest.approx(by_engine.sensitivity("cost")["T"].derivative.value, rel=1e-6)


def test_a_sweep_derives_a_formula_for_each_side_of_a_support(solutions):
    model = flowgraph.loads(OVERHAUL.format("uniform(low=20, high=60)") + "output f = prob(failed)")
    ages = np.linspace(1.5, 99.5, 99)
    failing = np.clip((ages - 20) / 40, 0, 1)
    running = np.minimum(ages, 60) - 20 * failing**2
    expected = 2 * failing / (running + 2 * failing + (1 - failing) / 2)
    assert model.sweep("f", over={"T": ages}).values["f"] == pytest.approx(expected, rel=1e-9)
    assert len(solutions) == 3  # each formula is checked once


def test_a_clock_formula_that_subtracts_keeps_its_digits():
    model = flowgraph.load(MODELS / "plants" / "cold_standby.sfg")
    assert_agree(model, "MTTF", functions_of(model, "MTTF"), lambda_=[0, 1e-15, 1e-7, 0.01, 50])


@pytest.mark.parametrize(
    "life", ["lognormal(mu=4, sigma=1/a)", "mixture(0.3: exponential(mean=5), 0.7: weibull(shape=a, scale=50))"]
)
def test_a_small_probability_of_failure_keeps_its_digits(life):
    model = flowgraph.loads(OVERHAUL.format(life) + "output f = prob(failed)")
    assert_agree(model, "f", functions_of(model, "f"), T=[0, 1e-3, 0.1, 70, np.inf])


def test_integrals_to_infinity_come_from_their_formula_where_they_plainly_converge():
    model = flowgraph.loads(
        "param a = 1, k = 2; dist F = weibull(shape=k, scale=3); dist G = exponential(rate=2)\n"
        "output race = integral(G.sf(t), t ~ F); output damped = integral(exp(-a*t)*G.sf(t), t, 0, inf)"
    )
    assert model.module().count(", in_doubt)") == 2
    assert_agree(model, "race", functions_of(model, "race"), k=[0.5, 1, 8])
    assert model.compile("damped")(a=[1, 0]) == pytest.approx([1 / 3, 1 / 2], rel=1e-8)
    with pytest.raises(flowgraph.SolveError):
        model.compile("damped")(a=-3)


def test_a_formula_with_many_terms_is_refused_before_it_is_derived(monkeypatch):
    monkeypatch.setattr("flowgraph.codegen.closed._closed_form", lambda *_: pytest.fail("it was derived"))
    laws = "dist F = weibull(shape=1.5, scale=2); dist G = lognormal(mu=0, sigma=1); dist H = gamma(shape=2.5, rate=1)"
    race = "a -> b after F; a -> c after G; a -> a after H; b -> c after G; b -> a after H; c -> d after H"
    assert flowgraph.loads(f"{laws}; {race}").compile("mean(d)")() > 0


def test_a_shifted_law():
    model = flowgraph.loads(OVERHAUL.format("shifted(weibull(shape=a, scale=50), by=5)") + "output f = prob(failed)")
    assert_agree(model, "f", functions_of(model, "f"), T=[3, 40])


def test_an_integral_against_a_law_that_never_ends_is_no_limit():
    laws = "param a = 1, b = 2; dist F = exponential(rate=a); dist G = exponential(rate=b)"
    model = flowgraph.loads(f"{laws}; output f = integral(G.cdf(t), t ~ F)")
    f = module_of(model)[0]["f"]
    assert [f(a=1), f(a=0), f(b=0)] == pytest.approx([2 / 3, model.value("f", a=0), 0], rel=1e-9)
