"""Clocks that carry their age."""

from math import exp

import mpmath
import numpy as np
import pytest
from scipy import linalg, special

import flowgraph
from flowgraph.numeric.engines.ages.grid import discretize
from flowgraph.numeric.laws.densities import Weibull
from tests.checks import MODELS, assert_right

BLOCK = flowgraph.load(MODELS / "flehinger_block.sfg")


def weibull_renewals(shape, scale, t):
    """The renewal function, by the power series of Smith and Leadbetter (1963)."""
    with mpmath.workdps(60):
        k, terms, total = mpmath.mpf(shape), [], 0
        g = [mpmath.gamma(n * k + 1) / mpmath.factorial(n) for n in range(70)]
        for n in range(1, 70):
            terms.append(g[n] - sum(g[j] * terms[n - j - 1] for j in range(1, n)))
            total += (-1) ** (n - 1) * terms[-1] * (mpmath.mpf(t) / scale) ** (n * k) / mpmath.gamma(n * k + 1)
        return float(total)


@pytest.mark.parametrize(
    ("shape", "scale", "period"), [(0.3, 10, 6), (0.8, 3, 4.93047), (6, 5, 7), (2.5, 1e4, 6), (2.5, 1e-3, 6e-4)]
)
def test_block_changes(shape, scale, period):
    whole, half = (weibull_renewals(shape, scale, t) for t in (period, period / 2))
    values = {"life": f"weibull(shape={shape}, scale={scale})", "T": period}
    assert_right(BLOCK.result("frequency(failure)", **values), whole / period, rel=1e-5)
    assert_right(BLOCK.result("Uf(3.5*T)", **values), 3 * whole + half, rel=1e-5)
    assert_right(BLOCK.result("Up(3*T)", **values), 3, rel=1e-9)


def test_thousands_of_periods():
    assert_right(
        BLOCK.result("Uf(12003)"), 2000 * weibull_renewals(2.5, 10, 6) + weibull_renewals(2.5, 10, 3), rel=1e-7
    )


def test_a_share_that_is_all_but_0():
    result = flowgraph.load(MODELS / "gopalan.sfg").result(
        "prob(down)", visit="fixed(3.75)", life="lognormal(mu=2.5, sigma=0.1)"
    )
    assert 0 <= result.value <= result.error < 1e-11


def test_uniform_lives():
    assert_right(BLOCK.result("Uf(20)", life="uniform(low=5, high=15)"), 0.3, rel=1e-5)
    assert_right(BLOCK.result("Uf(2)", life="uniform(low=0, high=1)", T=0.8), 2 * exp(0.8) + exp(0.4) - 3, rel=1e-5)


@pytest.mark.parametrize(("life", "failures"), [("2.5", 2), ("3", 2), ("sqrt(2)", 4)])
def test_fixed_times_that_do_or_do_not_divide(life, failures):
    assert_right(BLOCK.result("frequency(failure)", life=f"fixed({life})"), failures / 6, rel=1e-9)


def test_a_tie_goes_to_the_arrow_written_first():
    arrows = ["w -> w after life as failure", "w -> w after block restart life"]
    counts = [
        flowgraph.loads("; ".join(["dist life = fixed(3); dist block = fixed(6)", *order])).value("count(failure, 12)")
        for order in (arrows, arrows[::-1])
    ]
    assert counts == pytest.approx([4, 2], abs=1e-10)


def test_two_periods_that_drift():
    text = "dist A = fixed(3); dist B = fixed(4.7); u -> d rate 0.2\n"
    text += "d -> u after A; d -> u after B; u -> u after A; u -> u after B"
    gaps = np.diff(np.union1d(np.arange(48) * 30, np.arange(31) * 47)) / 10
    assert_right(flowgraph.loads(text).result("prob(d)"), 1 + np.expm1(-0.2 * gaps).sum() / 0.2 / 141, rel=1e-6)


@pytest.mark.parametrize(
    "measure", ["prob(down)", "mean(down)", "dispersion(down)", "time_in(s7, 30)", "reliability(down, 10, age=15)"]
)
def test_ages_agree_with_stages_on_erlang_laws(measure):
    model = flowgraph.load(MODELS / "gopalan.sfg")
    by_stages = model.result(measure, life="erlang(k=2, rate=0.2)", visit="erlang(k=2, rate=0.3)")
    by_ages = model.result(measure, life="survival((1 + t/5)*exp(-t/5))", visit="survival((1 + 0.3*t)*exp(-0.3*t))")
    assert "stages" in by_stages.method
    assert "grids in age" in by_ages.method
    assert abs(by_ages.value - by_stages.value) <= min(by_ages.error + by_stages.error, 1e-5 * by_stages.value)


@pytest.mark.parametrize(
    ("due", "other"), [("fixed(6)", "fixed(4)"), ("weibull(shape=3, scale=6)", "lognormal(mu=1, sigma=0.4)")]
)
def test_three_clocks_with_two_start_times(due, other):
    text = f"dist L = weibull(shape=2.5, scale=10); dist D = {due}\n"
    text += "w -> w after L restart D as f; w -> w after D restart L"
    alone, beside = flowgraph.loads(text), flowgraph.loads(f"{text}; dist K = {other}; w -> w after K")
    for measure in ("frequency(f)", "mean(f)", "count(f, 8)"):
        assert_right(beside.result(measure), alone.value(measure), rel=1e-5)


def test_speed():
    """Half of the time at speed 2 and half at rest, switching fast or slowly, is speed 1 in the long run."""
    text = "dist L = weibull(shape=2, scale=3); a -> b rate 1; b -> a rate 1\n"
    text += "a -> a after L speed 2 as f; b -> b after L speed 0"
    assert_right(flowgraph.loads(text).result("frequency(f)"), 1 / (3 * special.gamma(1.5)), rel=1e-7)


@pytest.mark.parametrize("nodes", [2, 3])
def test_the_order_of_convergence(nodes):
    """Halving the cells divides the error of a transform by 2^(2 nodes - 1) or more."""
    exact = 1 - np.sqrt(np.pi) * special.erfcx(1)

    def error(cells):
        age = discretize({"F": Weibull(2.0, 1.0)}, np.linspace(0, 6, cells + 1), nodes, "F")
        ending = age.firing["F"].sum(axis=1)
        return abs(linalg.solve(2 * np.eye(age.size) - age.inner.toarray(), ending)[0] - exact)

    orders = np.log2([error(24) / error(48), error(48) / error(96)])
    assert np.all(orders > 2 * nodes - 1.3), orders


def test_a_jump_that_the_grids_blur_is_refused():
    text = "a -> b after F; a -> a after G; b -> a after G speed 0; b -> c rate 1; c -> a after G as hit"
    with pytest.raises(flowgraph.SolveError, match="simulate"):
        flowgraph.loads(f"dist F = fixed(1); dist G = fixed(1); {text}").using("ages").value("mean(hit)")


def test_two_grids_that_agree_by_chance_across_kinks():
    """The fast rate keeps the curve off the lattices. Two grids in a row differ by a tenth of their error."""
    model = flowgraph.loads("""
        dist F = mixture(0.3: fixed(0.5), 0.7: uniform(low=2, high=2.7))
        dist G = mixture(0.3: exponential(mean=1.5), 0.7: uniform(low=2, high=2.5))
        a -> b after G; a -> b after F; a -> a rate 0.001; a -> a rate 1e-6 restart G, F; b -> a rate 1000
    """)
    by_cycles, by_ages = model.result("time_in(a, 2.35)"), model.using("ages").result("time_in(a, 2.35)")
    assert abs(by_ages.value - by_cycles.value) <= by_ages.error + by_cycles.error
