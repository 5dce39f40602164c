"""The simulator against values known in closed form."""

import math
import tracemalloc

import numpy as np
import pytest
from scipy import stats

import flowgraph
from flowgraph import SolveError, UsageError
from flowgraph.results import Result
from flowgraph.simulation import CrossCheck, Estimate, batches, runs
from flowgraph.simulation.averages import Averages
from flowgraph.simulation.rare import experiment

UNIT = "param a = 1, b = 3; up -> down rate a as failure; down -> up rate b; output share(a) = prob(down)"
WEAR = "dist F = weibull(shape=2, scale=3); new -> worn after F"
NOISE = "x -> y rate 3; y -> x rate 5"


def estimate(text, expression, runs=4000, **values):
    return flowgraph.loads(text).simulate(expression, runs=runs, **values)


def assert_near(found, exact, relative_error=0.06):
    assert abs(found.value - exact) <= 4 * found.error
    assert found.error <= relative_error * abs(exact)


@pytest.mark.parametrize(
    ("text", "expression", "exact"),
    [
        (UNIT, "prob(down, 0.3)", (1 - math.exp(-1.2)) / 4),
        (UNIT, "prob(down, 0.3, from=down)", (1 + 3 * math.exp(-1.2)) / 4),
        (UNIT, "time_in(down, 2)", 0.5 - (1 - math.exp(-8)) / 16),
        (UNIT, "count(failure, 2)", 1.5 + (1 - math.exp(-8)) / 16),
        (UNIT, "prob(down)", 1 / 4),
        (UNIT, "share(5) - share(1)", 5 / 8 - 1 / 4),
        (UNIT, "frequency(failure)", 3 / 4),
        (UNIT, "dispersion(failure)", (1 + 1 / 9) / (4 / 3) ** 3),
        (UNIT, "mean(up)", 4 / 3),
        (UNIT, "pdf(up, 1)", 1.5 * (math.exp(-1) - math.exp(-3))),
        (UNIT, "reliability(failure, 1, age=inf)", 0.75 / math.e + 0.25 * (3 / math.e - math.exp(-3)) / 2),
        (WEAR, "mean(worn)", 3 * math.gamma(1.5)),
        (WEAR, "variance(worn)", 9 * (1 - math.pi / 4)),
        (WEAR, "moment(worn, 3)", 27 * math.gamma(2.5)),
        (WEAR, "cdf(worn, 3)", 1 - 1 / math.e),
        (WEAR, "pdf(worn, 3)", 2 / 3 / math.e),
        (WEAR, "quantile(worn, 0.9)", 3 * math.sqrt(math.log(10))),
        (WEAR, "reliability(worn, 3)", 1 / math.e),
        (WEAR, "reliability(worn, 3, age=3)", 1 - math.exp(-1) + math.exp(-4)),
        (WEAR + " speed 2", "pdf(worn, 1.5)", 4 / 3 / math.e),
        ("dist F = survival(exp(-t^2/9)); new -> worn after F", "cdf(worn, 3)", 1 - 1 / math.e),
        ("dist F = fixed(1); a -> b after F with 0.2; a -> c after F with 0.8", "reach(b)", 0.2),
        ("dist F = mixture(0.3: fixed(inf), 0.7: fixed(1)); a -> b after F", "prob(a)", 0.3),
        ("dist F = uniform(low=1e9, high=1e9 + 1); a -> b after F", "variance(b)", 1 / 12),
    ],
)
def test_measure(text, expression, exact):
    assert_near(estimate(text, expression), exact)


@pytest.mark.parametrize("s", [0.5, 0, -0.2])
def test_passage_transform(s):
    assert_near(estimate("a -> b rate 1; a -> c rate 1", "passage(b)", s=s), 1 / (s + 2))


def test_a_scipy_law_can_be_set():
    assert_near(estimate(WEAR, "mean(worn)", F=stats.triang(0.5, scale=4)), 2)


@pytest.mark.parametrize(
    ("expression", "exact"),
    [
        ("prob(down) / frequency(failure)", 1 / 3),
        ("dispersion(failure)", 15 / 32),
        ("quantile(failure, 0.5)", math.log(2)),
        ("variance(up)", 10 / 9),
    ],
)
def test_the_standard_error_is_the_spread_over_seeds(expression, exact):
    model = flowgraph.loads(UNIT)
    found = [model.simulate(expression, runs=800, seed=seed) for seed in range(25)]
    scores = np.array([(each.value - exact) / each.error for each in found])
    assert 0.55 < np.sqrt(np.mean(scores**2)) < 1.45


def test_measures_in_one_expression_share_their_runs():
    total, part = (estimate(UNIT, text) for text in ("prob(up, 1) + prob(down, 1)", "prob(up, 1)"))
    assert total.value == pytest.approx(1, abs=1e-12)
    assert total.error < part.error / 5


class TestClocks:
    def test_a_clock_keeps_its_age_and_a_check_at_the_horizon_counts(self):
        text = f"dist C = fixed(4); {NOISE}; x -> x after C as check; y -> y after C as check"
        assert estimate(text, "count(check, 20)").value == 5
        assert estimate(text, "count(check, 20 - 1e-9)").value == 4
        assert estimate(text, "reliability(check, 3, age=17)").value == 0

    def test_many_decimal_steps_do_not_drift(self):
        assert estimate("dist C = fixed(0.1); a -> a after C as tick", "count(tick, 300)", runs=2).value == 3000

    @pytest.mark.parametrize(("short", "long"), [("0.1", "0.3"), ("pi/3", "pi"), ("1e-9", "3e-9")])
    @pytest.mark.parametrize("short_is_first", [True, False])
    def test_a_tie_goes_to_the_arrow_written_first(self, short, long, short_is_first):
        arrows = ["x -> x after S as tick; y -> y after S as tick", "x -> end after L; y -> end after L"]
        text = f"""
            dist S = fixed({short}); dist L = fixed({long})
            wait -> x rate 1/({long}); x -> y rate 3/({long}); y -> x rate 5/({long})
            {"; ".join(arrows if short_is_first else arrows[::-1])}
        """
        assert estimate(text, f"count(tick, 100*{long})").value == (3 if short_is_first else 2)

    def test_a_tie_survives_changes_of_speed(self):
        text = f"""
            dist S = fixed(0.1); dist L = fixed(0.3); {NOISE}
            x -> x after S as tick; y -> y after S speed 0.7 as tick
            x -> end after L; y -> end after L speed 0.7
        """
        assert estimate(text, "count(tick, 10)").value == 3

    def test_restart(self):
        text = "dist C = fixed(1); a -> a rate 1 restart C; a -> b after C"
        assert_near(estimate(text, "mean(b)"), math.e - 1)

    def test_a_clock_starts_anew_after_a_state_without_it(self):
        text = "dist C = fixed(1); a -> away rate 1; away -> a rate 1; a -> b after C"
        assert_near(estimate(text, "mean(b)"), 2 * (math.e - 1))

    def test_speed_zero_holds_the_age(self):
        text = f"dist C = fixed(2); {NOISE}; x -> end after C speed 4; y -> end after C speed 0"
        assert estimate(text, "time_in(x, 100)").value == pytest.approx(0.5, rel=1e-12)

    def test_an_event_at_time_zero_is_in_the_cdf_but_not_in_the_count(self):
        text = "dist Z = fixed(0); a -> b after Z as go; b -> a rate 1"
        assert estimate(text, "cdf(go, 0)").value == estimate(text, "prob(b, 0)").value == 1
        assert_near(estimate(text, "count(go, 2)"), 2)
        assert_near(estimate(text, "reliability(go, 1)"), 1 / math.e)

    def test_a_very_short_random_time_is_not_a_tie(self):
        text = "dist C = fixed(4); dist F = weibull(shape=0.05, scale=1); a -> b after C; b -> c after F"
        assert estimate(text, "prob(b, 4)").value == 1

    def test_a_quantile_on_a_jump_is_the_fixed_time(self):
        text = "dist C = fixed(1); a -> b after C; a -> b rate 0.2"
        assert estimate(text, "quantile(b, 0.5)").value == pytest.approx(1, rel=1e-12)


class TestLongRun:
    @pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
    def test_a_periodic_model_at_any_time_scale(self, scale):
        text = f"dist U = fixed(7*{scale}); dist D = fixed(3*{scale}); up -> down after U; down -> up after D"
        assert_near(estimate(text, "prob(down)"), 0.3, 1e-3)
        assert_near(estimate(text, "frequency(down)"), 0.1 / scale, 1e-3)
        assert_near(estimate(text, f"reliability(down, 4*{scale}, age=inf)"), 0.6)
        spread = estimate(text, "dispersion(down)")
        assert abs(spread.value) < 4 * spread.error < 1e-3 / scale

    def test_a_slow_change_behind_fast_ones_is_waited_for(self):
        text = f"{NOISE}; x -> z rate 0.1; z -> w rate 1; w -> z rate 3"
        assert_near(estimate(text, "prob(w)", runs=500), 0.25)

    def test_an_old_clock_behind_fast_changes_is_waited_for(self):
        text = f"dist F = uniform(low=20, high=30); {NOISE}; x -> x after F as e; y -> y after F as e"
        assert_near(estimate(text, "frequency(e)", runs=500), 1 / 25)

    def test_closed_classes_are_weighted_by_their_probabilities(self):
        text = "a -> dead rate 1; a -> b rate 3; b -> c rate 1 as e; c -> b rate 1"
        assert_near(estimate(text, "prob(c)"), 3 / 8)
        assert_near(estimate(text, "frequency(e)"), 3 / 8)
        assert estimate(text, "dispersion(e)").value == math.inf

    def test_a_change_too_slow_to_wait_for_is_found_by_splitting_or_refused(self, monkeypatch):
        monkeypatch.setattr(runs, "MOST_TRIAL_STEPS", 2000)
        assert_near(estimate(f"{NOISE}; x -> z rate 1e-9; z -> x rate 1e-9", "prob(z)"), 5 / 13)
        monkeypatch.setattr(experiment, "_MOST_TRIAL_WORK", 1e7)
        with pytest.raises(SolveError, match="do not settle"):
            estimate(f"{NOISE}; x -> z rate 1e-9; z -> w rate 1; w -> z rate 1", "prob(z)")


@pytest.mark.parametrize(
    ("text", "expression", "exact"),
    [
        ("a -> b rate 1; a -> c rate 1e-12", "mean(b)", math.inf),
        ("a -> b rate 1; a -> c rate 1", "quantile(b, 0.8)", math.inf),
        ("dist F = fixed(inf); a -> b after F", "variance(b)", math.inf),
        ("dist F = mixture(0.5: fixed(inf), 0.5: fixed(1)); a -> b after F", "mean(b)", math.inf),
        ("dist F = fixed(1); dist G = fixed(2); a -> a after F restart G; a -> b after G", "reach(b)", 0),
        ("a -> b rate 1; a -> c rate 1", "1/mean(b)", 0),
        (WEAR, "prob(worn)", 1),
        (WEAR, "frequency(worn)", 0),
        (WEAR, "count(worn, 0) + F.sf(0)", 1),
    ],
)
def test_what_is_sure_has_no_error(text, expression, exact):
    found = estimate(text, expression)
    assert (found.value, found.error, found.interval) == (exact, 0, (exact, exact))


@pytest.mark.parametrize(
    ("text", "expression", "words"),
    [
        ("a -> b : 1/(s + 1)", "mean(b)", "only a model with clocks"),
        ("dist C = fixed(2); a -> b after C; a -> a rate 1", "reliability(b, 1)", "too rare.*none of 4,000 runs"),
        ("a -> b rate 1", "quantile(b, 1e-3)", r"too rare.*only \d of 4,000 runs"),
        (f"{NOISE}; x -> z rate 1e-9", "variance(z)", "has not ended after"),
        (NOISE, "count(y, 1e9)", "too far off"),
        ("dist Z = fixed(0); a -> b rate 1; b -> c after Z; c -> b after Z", "prob(a, 5)", "takes no time"),
        ("dist Z = fixed(0); a -> b rate 1; b -> c after Z; c -> b after Z", "prob(a)", "takes no time"),
        ("dist C = fixed(1); a -> b rate 1; b -> c after C", "pdf(c, 2)", "has a fixed time"),
        ("dist F = mixture(1e-9: fixed(inf), 1 - 1e-9: fixed(1)); a -> b after F", "mean(b)", "may be infinite"),
        ("a -> b rate 1; a -> c rate 1; b -> b rate 1 as e; c -> c rate 1 as e", "dispersion(e)", "closed class"),
        ("a -> b rate 1; a -> c rate 1", "quantile(b, 0.5)", "too far in the tail"),
        ("dist F = survival(1/(1 + t)); a -> b after F", "mean(b)", "too long a tail"),
        ("param r = -1; a -> b rate r", "mean(b)", "in state a, a rate must be 0 or more"),
        ("dist G; a -> b after G", "mean(b)", "no value for G"),
        (UNIT, "diff(mean(down), a)", "under diff"),
        (UNIT, "cdf(down, mean(down))", "depends on another"),
        (UNIT, "gain(up, down)", "derived graph"),
        (UNIT, "count(down, -1)", "0 or more"),
        (UNIT, "sqrt(-mean(down))", "no real value"),
    ],
)
def test_refusal(text, expression, words, monkeypatch):
    monkeypatch.setattr(runs, "MOST_TRIAL_STEPS", 2000)
    with pytest.raises(SolveError, match=words):
        estimate(text, expression)


def test_a_diverging_transform_is_refused():
    with pytest.raises(SolveError, match="may diverge"):
        estimate("a -> b rate 1", "passage(b)", s=-1.5)


def test_a_rare_event_does_not_spoil_a_sum_that_it_has_no_say_in():
    assert_near(estimate("a -> a rate 1 as e; a -> a rate 1e-9 as f", "count(e, 2) + count(f, 2)"), 2)


@pytest.mark.parametrize("options", [{"runs": 1}, {"runs": 2.5}, {"seed": -1}])
def test_wrong_options(options):
    with pytest.raises(UsageError, match="whole number"):
        estimate(UNIT, "mean(down)", **options)


def test_a_seed_repeats_its_result():
    first, again, other = (estimate(UNIT, "mean(down)", seed=seed) for seed in (1, 1, 2))
    assert first == again != other


def test_memory_does_not_grow_with_the_runs():
    model, peaks = flowgraph.loads(WEAR), []
    for count in (2, 2, 20):
        tracemalloc.start()
        model.simulate("quantile(worn, 0.5) + mean(worn)", runs=count * batches.BATCH)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.1 * peaks[1]


def test_merged_averages_are_those_of_all_the_runs():
    x, y = np.random.default_rng(0).normal(1e6, 1, (2, 100))
    whole = Averages({"x": x[:30], "y": y[:30]}, 0).merge(Averages({"x": x[30:], "y": y[30:]}, 0))
    assert whole["x"].value == pytest.approx(x.mean(), rel=1e-14)
    assert whole.error(whole["x"] - whole["y"]) == pytest.approx(stats.sem(x - y), rel=1e-8)


def test_lotteries_follow_their_weights():
    weights = np.array([5, 0.1, 2, 2, 0.9])
    text = "; ".join(f"a -> s{k} rate {weight}" for k, weight in enumerate(weights))
    shares = np.array([estimate(text, f"prob(s{k}, 9)", 100_000).value for k in range(5)])  # all of the same runs
    assert stats.chisquare(shares * 100_000, weights * 10_000).pvalue > 0.001


@pytest.mark.parametrize(
    ("solved", "simulated", "disagrees"),
    [
        (Result(1.03, 0, ""), Estimate(1, 0.01), False),
        (Result(1.05, 0, ""), Estimate(1, 0.01), True),
        (Result(1.05, 0.02, ""), Estimate(1, 0.01), False),
        (Result(math.inf, 0, ""), Estimate(math.inf, 0), False),
        (Result(math.inf, 0, ""), Estimate(1, 0.01), True),
        (Result(0.5, 0, ""), Estimate(0, 0), True),
        (Result(0.5, 0, ""), Estimate(fault=SolveError("too rare")), False),
    ],
)
def test_verdict(solved, simulated, disagrees):
    verdict = CrossCheck(solved, simulated)
    assert verdict.disagrees == verdict.as_json()["disagrees"] == ("DISAGREES" in str(verdict)) == disagrees
