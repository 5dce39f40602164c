"""hazard, sojourn and conditional_mean, against closed forms on every route."""

import math

import pytest
import sympy as sp
from scipy import integrate
from sympy.core.function import AppliedUndef

import flowgraph
from tests.checks import assert_right, printed, run
from tests.codegen.test_formulas import module_of

STAGES = "param a = 1; new -> worn rate a; worn -> failed rate a"
UNIT = "param a = 4; dist F = weibull(shape=2, scale=a); up -> down after F; down -> up rate 3"
# The first race is won at the rate 3 + a whichever way it goes, and the second takes 1/2.
RACE = "param a = 1; x -> y rate a; x -> lost rate 3; y -> won rate 2"
GAINS = "param a = 0.5; x -> won : a*exp(-s); x -> x : (0.8 - a)*exp(-2*s); x -> lost : 0.2*exp(-9*s)"
OF_CLOCKS = [
    (STAGES, "hazard(failed, 2)", 2 / 3),
    (UNIT, "sojourn(down)", 1 / 3),
    (UNIT, "sojourn(up)", 2 * math.sqrt(math.pi)),
    (RACE, "conditional_mean(won)", 1 / 4 + 1 / 2),
    (RACE, "partial_moment(won, 2)", (2 / 16 + 2 / 8 + 2 / 4) / 4),
    (RACE, "conditional_mean(won, until=lost)", 1 / 4 + 1 / 2),
]


@pytest.mark.parametrize(("text", "expression", "exact"), [*OF_CLOCKS, (GAINS, "conditional_mean(won)", 1 + 0.6 / 0.7)])
def test_numbers_formulas_and_modules(text, expression, exact):
    model = flowgraph.loads(f"{text}; output m = {expression}")
    assert_right(model.result("m"), exact, rel=1e-9)
    assert model.value(str(model.formula("m")).replace("**", "^")) == pytest.approx(exact, rel=1e-9)
    assert [model.compile("m")(), module_of(model)[0]["m"]()] == pytest.approx([exact] * 2, rel=1e-9)


@pytest.mark.parametrize(("text", "expression", "exact"), OF_CLOCKS)
def test_methods_and_simulation(text, expression, exact):
    model = flowgraph.loads(text)
    for method in ("regenerative", "ages"):
        assert_right(model.using(method).result(expression), exact, rel=1e-5)
    found = model.simulate(expression, runs=16_000)
    assert abs(found.value - exact) < 4 * found.error < 0.25 * exact


def test_a_conditional_mean_in_a_large_chain():
    """Each of n steps takes 1/(1 + e) whichever way it goes."""
    model = flowgraph.loads("for i in 1..1200 { x[i] -> x[i + 1] rate 1; x[i] -> lost rate 0.001 }")
    assert_right(model.result("conditional_mean(x[1201])"), 1200 / 1.001, rel=1e-9)


@pytest.mark.parametrize("onward", ["", "failed -> up rate 1"])
def test_independent_subsystems(onward):
    """Each of nine units fails at its Weibull life, unless it is retired first."""
    model = flowgraph.loads(
        f"""dist F = weibull(shape=2, scale=5)
        part unit times 9 {{ up -> failed after F as failure; up -> retired rate 2; {onward} }}"""
    )

    def density(t):
        return 2 * t / 25 * math.exp(-((t / 5) ** 2) - 2 * t)

    def survival(t):
        return (1 - integrate.quad(density, 0, t)[0]) ** 9

    timed = integrate.quad(lambda t: survival(t) - survival(40), 0, 40)[0]
    for event in ("failure", "unit.failed >= 1"):
        result = model.result(f"conditional_mean({event})")
        assert "independent subsystems" in result.method
        assert result.value == pytest.approx(timed / (1 - survival(40)), rel=1e-7)
    assert model.value("hazard(failure, 1)") == pytest.approx(9 * density(1) / survival(1) ** (1 / 9), rel=1e-7)


def test_a_hazard_counts_only_those_that_outlast_time_0():
    model = flowgraph.loads("dist D = mixture(0.5: fixed(0), 0.5: exponential(rate=3)); up -> failed after D")
    assert model.value("hazard(failed, 0.2)") == pytest.approx(3, rel=1e-7)


@pytest.mark.parametrize(
    "text",
    [
        "a -> b : hazard(s); output y = gain(a, b)",
        "a -> b : 1; output y = hazard(s)",
        "a -> b : 1; output y = hazard(x, 2) + sojourn(s) + conditional_mean(1, 2) + partial_moment(s)",
        "func sojourn; a -> b : 1; output y = sojourn(s)",
    ],
)
def test_an_undeclared_function_of_the_same_name_stays_one(text):
    terms = sp.Add.make_args(flowgraph.loads(text).formula("y"))
    assert all(isinstance(term, AppliedUndef) for term in terms)


def test_a_declaration_of_the_same_name_wins():
    model = flowgraph.loads("param sojourn = 2; let hazard(a, b) = a*b; up -> down rate sojourn")
    assert model.value("hazard(sojourn, 3)") == 6


def test_every_state_in_the_long_run_and_at_a_time(tmp_path):
    (path := tmp_path / "unit.sfg").write_text('param a = 1; up -> "being mended" rate a; "being mended" -> up rate 3')
    long_run, later = printed("solve", path, "--states"), printed("solve", path, "--states", "--set", "t=0.5")
    assert {state: x["value"] for state, x in long_run.items()} == pytest.approx({"up": 0.75, "being mended": 0.25})
    assert later["being mended"]["value"] == pytest.approx(-math.expm1(-2) / 4)
    assert run("solve", path, "--states", "--symbolic").stdout.startswith("prob(up) = 3/(a + 3)")
    assert flowgraph.load(path).state_probabilities(t=0.5, a=5)["up"].value == pytest.approx((3 + 5 * math.exp(-4)) / 8)


def test_the_states_of_a_system_are_its_counts():
    model = flowgraph.loads("dist F = fixed(1); part p times 2 { up -> down rate 1; down -> up after F }")
    found = {state: result.value for state, result in model.state_probabilities().items()}
    assert found == pytest.approx({"p.up=2": 0.25, "p.up=1, p.down=1": 0.5, "p.down=2": 0.25})
    with pytest.raises(flowgraph.LimitError, match="too many to list"):
        flowgraph.loads("part p times 2500 { up -> down rate 1 }").state_probabilities()
