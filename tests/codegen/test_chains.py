"""The modules of small Markov chains, which carry the rates and no engine."""

import math

import mpmath
import numpy as np
import pytest

import flowgraph
from flowgraph.numeric.direct.chains import at_time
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
def test_availability_mean_life_and_reliability_take_under_100_lines(chain):
    module, lines = module_of(model := flowgraph.loads(chain + USUAL))
    assert lines < 100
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
    ],
)
def test_curves_with_no_closed_form(curve):
    module, lines = module_of(model := flowgraph.loads(f"{TRIPLEX} output f(t) = {curve}"))
    assert lines < 100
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


def test_curves_that_cancel_stay_exact_or_warn():
    module, _ = module_of(flowgraph.loads(f"{UNIT} output f(t) = prob(up, t) - 0.5"))
    assert module["f"](40, lam=1, mu=1) == pytest.approx(math.exp(-80) / 2, rel=1e-9, abs=0)
    module, _ = module_of(flowgraph.loads(f"{TRIPLEX} output f(t) = prob(down, t) - prob(down)"))
    with pytest.warns(RuntimeWarning, match="f has no value that can be trusted"):
        module["f"](1e4)


def test_an_independent_part_has_a_formula():
    module, lines = module_of(flowgraph.loads(f"{PARTS} output f = frequency(failure)"))
    assert (module["f"](lam=1, mu=3), lines < 100) == (pytest.approx(0.75), True)


def test_a_ratio_of_0_to_0_is_a_fault():
    module, _ = module_of(flowgraph.loads(f"{UNIT} output MDT = prob(down)/frequency(down)"))
    with pytest.raises(ValueError, match="divides by 0"):
        module["MDT"](lam=0)


@pytest.mark.parametrize("seed", range(4))
def test_the_exponential_against_one_in_many_digits(seed):
    draw = np.random.default_rng(seed)
    rates = 10 ** draw.uniform(-9, 3, (4, 4)) * (draw.random((4, 4)) < 0.6) * (1 - np.eye(4))
    chain, times = dict(enumerate(dict(enumerate(row)) for row in rates)), 10 ** draw.uniform(-6, 10, 3)
    with mpmath.workdps(330):
        generator = mpmath.matrix(rates.tolist()) - mpmath.diag([mpmath.fsum(row) for row in rates])
        expected = np.array([mpmath.expm(generator * t)[0, :].tolist()[0] for t in times], float)
    found = np.transpose([at_time(chain, {state: 1}, times) for state in chain])
    assert found == pytest.approx(expected, rel=1e-11, abs=1e-290)
