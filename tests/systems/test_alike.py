"""Parts that are written alike but for their numbers, arrays of those numbers, and the limits of a diagram."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg

import flowgraph
from flowgraph.language import declare
from flowgraph.numeric.engines import clock_process
from flowgraph.numeric.engines.transitions import Transition, TransitionTable
from flowgraph.numeric.independent.ticking_chains import TickingChain
from flowgraph.systems import diagram_building
from flowgraph.systems.subsystems import Partition

PLANT = """
    import standard
    param a = 0.01, b = 0.02, T = 10
    for i in 1..3 {
        part fixed[i] = fixed_probability(a*i)
        part worn[i] = unrepaired(weibull(shape=1 + i, scale=1/b))
        part mended[i] = repairable(exponential(rate=a*i), exponential(rate=1 + b))
        part tested[i] = proof_tested(exponential(rate=b*i), interval=T, offset=i + 1, mttr=2)
        part renewed[i] = repairable(weibull(shape=2, scale=i/a), lognormal(mu=b, sigma=0.5))
    }
    group top = fixed.failed > 1 or worn.failed > 0 and mended.failed > 0 or tested.failed > 1
    group steady = renewed.failed > 1 or mended.failed > 1 and fixed[2].failed
"""


def test_kinds_that_differ_only_in_numbers_share_a_template():
    subsystems = Partition(declare(PLANT)).subsystems
    assert (len({own.kind for own in subsystems}), len({own.kind.template for own in subsystems})) == (15, 5)


@pytest.mark.parametrize("text", ["prob(top, 23.5)", "prob(steady)", "cdf(worn.failed > 1, 23.5)"])
def test_arrays_need_no_engine_and_agree_with_the_engines(text, monkeypatch):
    model, a, b = flowgraph.loads(PLANT), np.array([[0.01], [0.03]]), np.linspace(0.01, 0.05, 500)
    with monkeypatch.context() as patch:
        patch.setattr(clock_process.ClockProcess, "__init__", None)
        found = model.result(text, a=a, b=b)
    assert found.is_accurate
    other = model.using("ages" if "top" in text else "regenerative").result(text, a=0.03, b=0.05)
    assert abs(found.value[1, -1] - other.value) <= found.error[1, -1] + other.error < 1e-6


def test_arrays_where_some_kinds_need_engines():
    model, times = flowgraph.loads(PLANT), np.array([5.0, 30, 60])
    found = model.value("prob(steady, t)", a=np.array([[0.01], [0.03]]), t=times)
    assert found[1] == pytest.approx(model.value("prob(steady, t)", a=0.03, t=times), rel=1e-9)


def test_a_module_holds_the_arrays_and_a_formula_each_part():
    model, namespace = flowgraph.loads(PLANT + "output Q = prob(top, 23.5)"), {}
    exec(model.module(), namespace)
    assert namespace["Q"](b=np.array([0.02, 0.04]))[1] == pytest.approx(model.value("Q", b=0.04), rel=1e-12)
    text = "frequency(mended[1].failed and (mended[2].failed or not mended[3].failed))"
    assert float(model.formula(text).subs({"a": 0.01, "b": 0.02})) == pytest.approx(model.value(text), rel=1e-12)


def test_a_wrong_number_names_its_own_part():
    with pytest.raises(flowgraph.SolveError, match=r"numbers of fixed\[3\].*must be 0 or more"):
        flowgraph.loads(PLANT).value("prob(top, 1)", a=np.array([0.1, 0.4]))


def test_a_test_is_over_at_its_own_time():
    model = flowgraph.loads("import standard; part v times 2 = proof_tested(exponential(rate=1), interval=0.1)")
    found = model.result("prob(v.failed == 2, t)", t=np.array([0.3, 0.3 - 1e-9, 0.35]))
    assert found.value == pytest.approx(np.expm1(-np.array([0, 0.1, 0.05])) ** 2, rel=1e-7, abs=0)
    assert found.is_accurate


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.lists(st.sampled_from([0, 0, 0, 0.01, 1, 30]), min_size=25, max_size=25))
def test_small_chains_against_the_matrix_exponential(entries):
    rates = np.reshape(entries, (5, 5)) * (1 - np.eye(5))
    rows = [Transition(str(i), str(j), rates[i, j]) for i in range(5) for j in range(5)]
    chain = TickingChain.of(TransitionTable.named("01234", "0", rows), {}, np.arange(5))
    step = linalg.expm((rates - np.diag(rates.sum(axis=1))) * 2.5)
    assert chain.probabilities(np.array([2.5])).value[:, 0] == pytest.approx(step[0], abs=1e-13)
    for _ in range(60):
        step = step @ step / (step @ step).sum(axis=1, keepdims=True)
    assert chain.shares().value[:, 0] == pytest.approx(step[0], abs=1e-9)


def test_a_capacity_against_a_convolution():
    sizes = [7 + i * i % 23 for i in range(1, 41)]
    model = flowgraph.loads("""for i in 1..40 { part g[i] { up -> down rate i/400; down -> up rate 1 } }
        let power = sum((7 + mod(i*i, 23))*g[i].up for i in 1..40)""")
    law = np.ones(1)
    for i, size in enumerate(sizes, 1):
        law = np.convolve(law, np.array([i / 400, *[0] * (size - 1), 1]) / (1 + i / 400))
    assert model.value("prob(power < 500)") == pytest.approx(law[:500].sum(), rel=1e-10)
    assert model.value("average(max(500 - power, 0))") == pytest.approx(law[:500] @ np.arange(500, 0, -1), rel=1e-10)


def test_a_division_that_a_test_guards():
    model = flowgraph.loads("""part a times 40 { up -> down rate 1; down -> up rate 1 }
        part b times 40 { up -> down rate 1; down -> up rate 1 }""")
    result = model.result("prob(b.up > 0 and a.up/b.up > 1)")
    assert "independent" in result.method
    assert result.value == pytest.approx((1 - math.comb(80, 40) / 4**40) / 2 - 2.0**-40 * (1 - 2.0**-40), rel=1e-11)


def test_a_diagram_past_its_budget_is_refused(monkeypatch):
    monkeypatch.setattr(diagram_building, "_ROUNDS", ((200, 3), (400, 2)))
    model = flowgraph.loads("""for i in 0..40 { part e[i] { up -> down rate 1 } }
        group top = atleast(1, e[i].down and e[mod(7*i, 41)].down and e[mod(17*i + 3, 41)].down for i in 0..40)""")
    with pytest.raises(flowgraph.LimitError, match="decision diagram is too large"):
        model.value("prob(top, 1)")
