"""Estimates of rewards, of kept ages, and to a given precision."""

import math

import numpy as np
import pytest
from scipy import special, stats

import flowgraph
from flowgraph import AccuracyWarning, SolveError, UsageError
from flowgraph.numeric.laws.derived import FromScipy
from flowgraph.simulation import batches
from flowgraph.simulation.timing import Clock, life_left
from tests.simulation.closed_forms import assert_always, assert_estimates, estimate

UNIT = "up -> down rate 1 as failure; down -> up rate 3 as repair"
AGE = """
    dist life = weibull(shape=2, scale=1); dist due = fixed(0.5)
    up -> up after life restart due as failure; up -> up after due restart life as preventive
"""
MINIMAL = "dist F = {}; up -> up after F keep F as e"
TIMES = "dist One = fixed(1); dist Two = fixed(2); dist Ten = fixed(10)\n"


@pytest.mark.parametrize(
    ("text", "expression", "exact"),
    [
        (UNIT, "average(3*up - 5*down)", 1),
        (UNIT, "average(2*down - 7*up, 0.3)", 9 * (1 - math.exp(-1.2)) / 4 - 7),
        (UNIT, "total(up + 3*down, 2)", 3 - (1 - math.exp(-8)) / 8),
        (UNIT, "time_in(down, inf, discount=2)", 1 / 12),
        (UNIT, "count(failure, inf, discount=2)", 5 / 12),
        (UNIT, "time_in(down, inf, until=repair)", 1 / 3),
        (UNIT, "count(up, 1, until=repair)", 1 - 1.5 / math.e + math.exp(-3) / 2),
        (AGE, "count(preventive, inf, until=failure)", 1 / math.expm1(0.25)),
        (AGE, "reach(preventive, until=failure)", math.exp(-0.25)),
        (AGE, "cdf(failure, 9, until=preventive)", -math.expm1(-0.25)),
        (AGE, "pdf(failure, 0.4, until=preventive)", 0.8 * math.exp(-0.16)),
        ("a -> b rate 2; b -> c rate 1; c -> b rate 1", "time_in(a, inf)", 0.5),
    ],
)
def test_reward(text, expression, exact):
    assert_estimates(text, expression, exact)


@pytest.mark.parametrize(
    ("text", "expression", "exact"),
    [
        (AGE, "count(failure, inf)", math.inf),
        (UNIT, "total(-2*down, inf)", -math.inf),
        ("a -> b rate 1; a -> c rate 1e-12", "time_in(c, inf)", math.inf),
        (UNIT, "count(failure, inf, until=failure)", 1),
        (UNIT, "count(failure, 5, until=inside(up))", 0),
        (UNIT, "reach(down, until=failure)", 1),
        (UNIT, "reach(repair, until=failure)", 0),
    ],
)
def test_what_is_sure(text, expression, exact):
    assert_always(text, expression, exact)


def test_rewards_that_cancel_are_no_rare_event():
    found = estimate(UNIT, "average(up - 3*down)")
    assert abs(found.value) < 4 * found.error < 0.1


def mixed_log_survival(t):
    return np.logaddexp(math.log(0.01) - t, math.log(0.99) + np.log1p(1.01 * t) - 1.01 * t)


class TestKeep:
    @pytest.mark.parametrize(
        ("law", "time", "cumulative_hazard"),
        [
            ("weibull(shape=2.5, scale=100)", 200, 2**2.5),
            ("uniform(low=1, high=3)", 2.9, math.log(20)),
            ("mixture(0.5: fixed(1), 0.5: exponential(rate=1))", 0.9, -math.log(0.5 + 0.5 * math.exp(-0.9))),
        ],
    )
    def test_minimal_repairs_number_the_cumulative_hazard(self, law, time, cumulative_hazard):
        assert_estimates(MINIMAL.format(law), f"count(e, {time})", cumulative_hazard)

    @pytest.mark.parametrize("age", [3.0, 450.0, 2000.0])
    @pytest.mark.parametrize(
        ("law", "log_survival"),
        [
            ("weibull(shape=3, scale=1)", lambda t: -(t**3)),
            ("gamma(shape=2, rate=1)", lambda t: np.log1p(t) - t),
            ("lognormal(mu=0, sigma=0.1)", lambda t: special.log_ndtr(-10 * np.log(t))),
            ("mixture(0.01: exponential(rate=1), 0.99: gamma(shape=2, rate=1.01))", mixed_log_survival),
        ],
    )
    def test_far_in_the_tail_the_hazard_that_a_life_spends_is_exponential(self, law, log_survival, age):
        solver = flowgraph.loads(MINIMAL.format(law))._solver
        with np.errstate(all="ignore"):
            clock = Clock("F", solver.evaluator.distribution(solver.model.laws["F"]), 1.0)
        left = clock.draw_beyond(np.random.default_rng(0), np.full(2000, age))
        assert stats.kstest(log_survival(age) - log_survival(age + left), "expon").pvalue > 0.001

    def test_a_draw_is_right_where_the_law_has_few_digits(self):
        ages, variates = np.array([1.0, 7.0, 20.0]), np.array([0.5, 1.0, 3.0])
        with np.errstate(all="ignore"):
            left = life_left(FromScipy(stats.weibull_min(2)), ages, variates)
        assert (ages + left) ** 2 - ages**2 == pytest.approx(variates, abs=2e-6)

    def test_barlow_and_hunter(self):
        text = MINIMAL.format("weibull(shape=2, scale=1)") + "; dist T = fixed(1.5); up -> up after T restart F"
        assert_estimates(text, "frequency(e)", 1.5, runs=300)

    def test_an_age_waits_until_its_clock_runs_again_or_is_restarted(self):
        text = TIMES + "a -> end after Ten; a -> b after Two keep Ten {}; b -> c after One {}; c -> end after Ten"
        assert_always(text.format("", ""), "mean(end)", 11)
        assert_always(text.format("at 0.25", ""), "mean(end)", 12.5)
        assert_always(text.format("", "restart Ten"), "mean(end)", 13)

    def test_each_copy_keeps_its_own_age(self):
        text = "dist F = weibull(shape=2, scale=1); part u times 3 { up -> down after F keep F as e; down -> up now }"
        assert_estimates(text, "count(e, 2)", 12)

    def test_a_life_that_cannot_go_on_is_refused(self):
        with pytest.raises(SolveError, match=r":1:\d+.*F is kept at age 2, where its law leaves no life"):
            estimate(MINIMAL.format("fixed(2)"), "count(e, 3)")


class TestPrecision:
    @pytest.mark.parametrize(("expression", "share"), [("mean(down)", 0.01), ("quantile(down, 0.001)", 0.3)])
    def test_the_interval_is_as_narrow_as_asked(self, expression, share):
        found = estimate(UNIT, expression, None, precision=share)
        assert share / 3 < found.interval[1] / found.value - 1 <= share
        assert found == estimate(UNIT, expression, found.runs)

    def test_it_says_so_if_the_work_would_be_too_much(self, monkeypatch):
        monkeypatch.setattr(batches, "MOST_WORK", 60_000)
        with pytest.warns(AccuracyWarning, match=r"not 0.1%, at the limit of 10,000 runs; it needs --runs 4\d{6} "):
            assert estimate(UNIT, "mean(down)", None, precision="0.1%").runs == 10_000

    def test_a_parameter_of_that_name_is_still_set(self):
        text = "param precision = 1; dist F = fixed(precision); a -> b after F"
        assert estimate(text, "mean(b)", precision=0.5).value == 0.5
        assert estimate(text, "mean(b)", precision="50%").value == 1

    @pytest.mark.parametrize("wrong", [0, 1, "-1%", "fine", math.nan])
    def test_a_wrong_precision(self, wrong):
        with pytest.raises(UsageError, match=r"such as 1% or 0\.01"):
            estimate(UNIT, "mean(down)", precision=wrong)
