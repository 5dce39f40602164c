"""The modules of small Markov chains, which carry the rates and no engine."""

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import flowgraph
from flowgraph.codegen.module import Module, exports_of
from flowgraph.numeric.engines.small_chain import mean_reward
from tests.codegen.test_formulas import DUPLEX, assert_agree, module_of

pytestmark = pytest.mark.filterwarnings("error")

RATES = "param lam = 0.001, mu = 0.1\n"
UNIT = f"{RATES} up -> down rate lam as failure; down -> up rate mu\n"
TRIPLEX = f"""{RATES} three -> two rate 3*lam as failure; two -> one rate 2*lam as failure; one -> down rate lam
    two -> three rate mu; one -> two rate mu; down -> one rate mu
"""
PARTS = f"""{RATES} part a {{ up -> failed rate lam as failure; failed -> up rate mu }}
    part b {{ up -> failed rate 2*lam; failed -> up rate mu }}
    group down = a.failed and b.failed
"""
USUAL = "output A = 1 - prob(down); output MTTF = mean(down); output R(t) = reliability(down, t)"


@pytest.mark.parametrize("chain", [UNIT, TRIPLEX, PARTS])
def test_availability_mean_life_and_reliability_take_hundreds_of_lines(chain):
    module, lines = module_of(model := flowgraph.loads(chain + USUAL))
    assert lines < 1000
    for name in ("A", "MTTF"):
        assert_agree(model, name, [module[name]], lam=[0, 1e-20, 0.1], mu=[0, 0.1])
    assert_agree(model, "R", [module["R"]], lam=[0, 1e-6, 0.1], mu=[0, 0.1], t=[0, 30, 1e9])


@pytest.mark.parametrize(
    "curve",
    [
        "1 - reliability(down, t)",
        "cdf(failure, t - 2)",
        "pdf(down, t)",
        "50*time_in(down, t) + count(failure, t, discount=0.05)",
        "count(failure, t, until=down)",
        "cdf(down, t, until=two)",
        "average(2*one - 3*down, t)",
        "hazard(down, t)",
    ],
)
def test_curves_with_no_closed_form(curve):
    module, lines = module_of(model := flowgraph.loads(f"{TRIPLEX} output f(t) = {curve}"))
    assert lines < 1000
    assert_agree(model, "f", [module["f"]], lam=[1e-7, 0.1], mu=[0, 0.1], t=[0, 1e-3, 30])


def test_a_closed_form_is_shown_and_keeps_its_digits_in_a_stiff_chain():
    model = flowgraph.loads(
        f"{RATES} two -> one rate 2*lam; one -> two rate mu; one -> down rate lam; output R(t) = reliability(down, t)"
    )
    assert "np.sqrt(" in model.module()
    assert_agree(model, "R", [module_of(model)[0]["R"]], lam=[1e-9, 0.1], t=[1, 1e3, 1e18, np.inf])


def test_a_coverage_is_read_as_it_is_written():
    model = flowgraph.loads(f"{DUPLEX} output F(t) = cdf(down, t)")
    assert_agree(model, "F", [module_of(model)[0]["F"]], c=[0.99999999999, 1], lam=[1e-15], t=[1])


def test_curves_that_cancel_warn():
    module, _ = module_of(flowgraph.loads(f"{TRIPLEX} output f(t) = prob(down, t) - prob(down)"))
    with pytest.warns(RuntimeWarning, match="f may be off by"):
        module["f"](1e4)


def test_an_independent_part_has_a_formula():
    module, lines = module_of(flowgraph.loads(f"{PARTS} output f = frequency(failure)"))
    assert (module["f"](lam=1, mu=3), lines < 1000) == (pytest.approx(0.75), True)


def test_a_ratio_of_0_to_0_is_a_fault():
    module, _ = module_of(flowgraph.loads(f"{UNIT} output MDT = prob(down)/frequency(down)"))
    with pytest.raises(ValueError, match="has no value"):
        module["MDT"](lam=0)


def test_one_output_does_not_depend_on_another():
    ring = f"{RATES} for i in 0..9 {{ s[i] -> s[mod(i + 1, 10)] rate lam; s[mod(i + 1, 10)] -> s[i] rate mu*(i + 1) }}"
    alone, together = (
        module_of(flowgraph.loads(f"{ring}; output A = prob(s[0]){more}"))[0]["A"]
        for more in ("", "; output P(t) = prob(s[0], t)")
    )
    harmonic = sum(1 / k for k in range(1, 11))  # with no failures the ring turns backwards, and s[0] is left at 10 mu
    assert alone(lam=1e-40) == together(lam=1e-40) == pytest.approx(0.1 / harmonic, rel=1e-12)


def test_the_long_run_of_a_chain_that_starts_in_a_state_too_rare_for_a_float():
    steps = "for i in 0..9 { s[i] -> s[i + 1] rate 1; s[i + 1] -> s[i] rate lam }"
    module, _ = module_of(flowgraph.loads(f"{RATES} {steps}; output U = 1 - prob(s[10])"))
    assert module["U"](lam=1e-40) == pytest.approx(1e-40, rel=1e-12)


@settings(max_examples=6, deadline=None, derandomize=True)
@given(st.randoms(use_true_random=False))
def test_random_chains_give_what_the_engines_give(draw):
    pairs = [(i, j) for i in range(4) for j in range(4) if i != j and (j == i + 1 or draw.random() < 0.35)]
    arrows = [f"q{i} -> q{j} rate {draw.choice(['a', 'b', '2', '1e-6'])}" for i, j in pairs]
    outputs = ["prob(q1)", "reach(q3, until=q2)", "moment(q3, 2)", "conditional_mean(q2)", "time_in(q1, inf)"]
    outputs += ["total(q0 - 2*q3, inf)", "count(q1, inf, discount=b + 1)", "frequency(q2)", "time_in(q2, 5, until=q3)"]
    table = "\n".join(["param a = 1, b = 3", *arrows, *(f"output y{k} = {x}" for k, x in enumerate(outputs))])
    model = flowgraph.loads(table)
    module = Module(model._solver.model, exports_of(model._solver.model), None, lambda _: None, stands_alone=True)
    for name, function in zip(model.outputs, module.functions()):
        for values in ({"a": 0.5, "b": 0}, {"a": 1e-9, "b": 40}):
            try:
                expected = model.value(name, **values)
            except flowgraph.SolveError:
                continue
            assert function(**values) == pytest.approx(expected, rel=1e-9, abs=1e-290), name


@pytest.mark.parametrize("seed", range(4))
def test_the_exponential_against_one_in_many_digits(seed):
    draw = np.random.default_rng(seed)
    rates = 10 ** draw.uniform(-9, 3, (4, 4)) * (draw.random((4, 4)) < 0.6) * (1 - np.eye(4))
    arrows, times = [(i, j, rate) for (i, j), rate in np.ndenumerate(rates)], 10 ** draw.uniform(-6, 10, 3)
    with mpmath.workdps(330):
        generator = mpmath.matrix(rates.tolist()) - mpmath.diag([mpmath.fsum(row) for row in rates])
        expected = np.array([mpmath.expm(generator * t)[0, :].tolist()[0] for t in times], float)
    found = np.transpose([mean_reward(arrows, {0: 1}, {state: 1}, times).value for state in range(4)])
    assert found == pytest.approx(expected, rel=1e-11, abs=1e-290)
