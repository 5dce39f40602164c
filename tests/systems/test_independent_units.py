"""One subsystem among several: its curve on grids in time, its kept ages, and its passages."""

import math

import numpy as np
import pytest
from scipy import integrate, stats

import flowgraph
from flowgraph.numeric.independent.plain_units import RENEWAL_GRIDS, RenewalGrids, SmoothSojourn

PAIR = "dist F = {}; dist G = {}; part u times 2 {{ up -> down after F as fail; down -> up after G }}"
TIMES = np.array([0, 0.03, 0.7, 1.9, 3.3])


def assert_right(result, expected, slack=1e-14):
    assert result.is_accurate
    assert np.all(abs(result.value - expected) <= result.error + slack)


@pytest.mark.parametrize(
    ("life", "repair"),
    [
        ("weibull(shape=2, scale=1)", "lognormal(mu=-2, sigma=0.5)"),
        ("weibull(shape=0.5, scale=1)", "gamma(shape=0.7, rate=1)"),
        ("weibull(shape=20, scale=1)", "lognormal(mu=-1, sigma=0.1)"),  # the engine takes the earliest times
        ("loglogistic(shape=1.5, scale=1)", "exponential(rate=5)"),
    ],
)
def test_grids_agree_with_the_engine(life, repair):
    model, text = flowgraph.loads(PAIR.format(life, repair)), "prob(u.down == 2, t)"
    result, by_engine = model.result(text, t=TIMES), model.using("regenerative").result(text, t=TIMES)
    assert RENEWAL_GRIDS.name in result.method
    assert RENEWAL_GRIDS.name not in by_engine.method
    assert_right(result, by_engine.value, by_engine.error)


@pytest.mark.parametrize("shapes", [(0.3, 0.6), (0.5, 2.5), (1.2, 0.8), (30, 4)])
def test_the_error_of_the_grids_holds(shapes):
    """Gamma laws of one rate add up to gamma laws, so the probability is a series of their cdfs."""
    laws = [stats.gamma(shape) for shape in shapes]
    grids = RenewalGrids([SmoothSojourn(law.cdf, law.ppf(0.75) - law.ppf(0.25)) for law in laws])
    times, before = sum(shapes) * np.geomspace(0.3, 3, 40), sum(shapes) * np.arange(60)[:, None]
    exact = (stats.gamma.cdf(times, before + shapes[0]) - stats.gamma.cdf(times, before + sum(shapes))).sum(axis=0)
    found = grids.probability(np.array([False, True]), times)
    assert np.isfinite(found.error).mean() > 0.8
    assert np.all(abs(found.value - exact) <= found.error)


def test_a_ring_of_three_with_a_speed_and_a_rate():
    model = flowgraph.loads(
        """dist F = gamma(shape=1.5, rate=1); dist G = gamma(shape=0.5, rate=2)
        part u times 2 { a -> b after F speed 2; b -> c rate 2; c -> a after G }"""
    )
    before = 3 * np.arange(30)[:, None]
    in_c = (stats.gamma.cdf(2 * TIMES, before + 2.5) - stats.gamma.cdf(2 * TIMES, before + 3)).sum(axis=0)
    result = model.result("prob(u.c == 2, t)", t=TIMES)
    assert RENEWAL_GRIDS.name in result.method
    assert_right(result, in_c**2)
    assert_right(model.result("prob(u.c == 2)"), 1 / 36)


def test_a_law_with_kinks_is_left_to_the_engine():
    result = flowgraph.loads(PAIR.format("uniform(low=1, high=2)", "uniform(low=1, high=3)")).result(
        "prob(u.down == 2, 1.5)"
    )
    assert RENEWAL_GRIDS.name not in result.method
    assert_right(result, 0.25)


def test_minimal_repairs_with_periodic_replacement():
    model = flowgraph.loads(
        """dist F = weibull(shape=2, scale=1); dist P = fixed(2)
        part u times 2 { up -> up after F keep F as fix; up -> up after P restart F }"""
    )
    assert_right(model.result("frequency(fix)"), 2 * 2**2 / 2)
    assert_right(model.result("cdf(fix, 0.5)"), -math.expm1(-2 * 0.5**2))


def test_a_repair_that_keeps_the_age_is_no_renewal():
    """In operating time, failures come at the hazard. The first repair ends after 1, and the second after 2."""
    model = flowgraph.loads(PAIR.format("weibull(shape=2, scale=1)", "fixed(1)").replace(" as", " keep F as"))
    by_then = stats.poisson(0.5**2)  # the failures in the operating time of 0.5
    down = stats.poisson(1.5**2).sf(0) - by_then.sf(0) + by_then.sf(1)
    assert_right(model.result("prob(u.down == 2, 1.5)"), down**2)


def test_a_fixed_time_that_waits():
    """The work of 2 is done by t if the pauses, a Poisson number of exponential times, take no more than t - 2."""
    model = flowgraph.loads(
        "dist P = fixed(2); part u times 2 { up -> off rate 1 keep P; off -> up rate 3; up -> done after P }"
    )
    pauses = np.arange(1, 40)
    done = math.exp(-2) + stats.poisson.pmf(pauses, 2) @ stats.gamma.cdf(3 * 1.1, pauses)
    assert_right(model.result("prob(u.done == 2, 3.1)"), done**2)
    assert_right(model.result("cdf(u.done == 2, 3.1)"), done**2)


@pytest.mark.parametrize("s", [0.5, 2 + 1j, -0.5])
def test_the_transform_of_a_passage(s):
    model = flowgraph.loads("dist F = weibull(shape=2, scale=1); part u times 3 { up -> down after F }")

    def weighted_density(t):
        return np.exp(-s * t) * 6 * -math.expm1(-t * t) * 2 * t * math.exp(-2 * t * t)

    result = model.result("passage(u.down >= 2)", s=s)
    assert "independent subsystems" in result.method
    assert_right(result, integrate.quad(weighted_density, 0, 8, complex_func=True, epsabs=1e-13)[0], 1e-12)


def test_a_sweep_over_the_copies_and_a_law():
    model = flowgraph.loads(
        """param n = 3, scale = 1
        dist F = weibull(shape=2, scale=scale); dist G = gamma(shape=1.5, rate=6)
        part u times n { up -> down after F; down -> up after G }
        output U = prob(u.up < 2)"""
    )
    copies, scales = np.array([2, 3, 12]), np.array([1.0, 4.0])
    up = scales * math.gamma(1.5)
    table = model.sweep("U", over={"n": copies, "scale": scales})
    assert table.values["U"] == pytest.approx(stats.binom.cdf(1, copies[:, None], up / (up + 0.25)), rel=1e-10, abs=0)
