"""What the laws' supports and tails decide: impossible arrows, tiny probabilities, infinite moments and jumps."""

from math import exp, inf, pi, sqrt

import numpy as np
import pytest
from scipy import integrate, stats

import flowgraph

UNIFORMS = "dist U = uniform(low=1, high=2); dist V = uniform(low=1, high=2);"
IN_TURN = UNIFORMS + "dist D = fixed(d); a -> b after U; a -> late after D; b -> done after V; b -> late after D"
TAIL = "dist F = weibull(shape=2, scale=10); dist D = fixed(d); a -> b after F; a -> late after D; b -> a rate 1"
RESUME = """dist J = fixed(5); run -> done after J; run -> stop rate 0.1; stop -> run rate 0.5
stop -> done after J speed 0"""


def model(text, **values):
    return flowgraph.loads("".join(f"param {name} = {value}\n" for name, value in values.items()) + text)


def assert_covers(result, value, within=1e-4):
    assert np.all(abs(result.value - value) <= result.error + 1e-14 * abs(value))
    assert np.all(result.error <= within * abs(value))


@pytest.mark.parametrize("deadline", [4])
def test_a_deadline_beyond_the_sum_of_the_supports_is_never_missed(deadline):
    jobs = model(IN_TURN, d=deadline)
    assert_covers(jobs.result("mean(done)"), 3)
    assert jobs.value("reach(late)") == jobs.value("prob(late)") == 0


def test_a_deadline_just_inside_the_supports_may_be_missed():
    assert model(IN_TURN, d=3.99).value("mean(done)") == inf


def test_a_ruled_out_arrow_does_not_open_a_closed_class():
    text = (
        UNIFORMS + "dist D = fixed(5); a -> b after U; a -> late after D; b -> a after V restart D; b -> late after D"
    )
    assert_covers(model(text).result("frequency(b)"), 1 / 3)


def test_an_arrow_may_be_open_after_one_history_only():
    # After the short wait the deadline is always met, and the same states then come round for ever.
    text = """dist W = mixture(0.25: uniform(low=0.1, high=0.2), 0.75: uniform(low=9, high=10))
    dist J = fixed(1); dist D = uniform(low=2, high=3)
    a -> b after W; a -> late after D; b -> b after J restart D; b -> late after D"""
    assert_covers(model(text).result("reach(late)"), 0.75)


def test_supports_allow_for_speeds():
    text = """dist D = fixed(4); a -> b rate 1; b -> a rate 1; a -> done after U; b -> done after U speed 0.5
    a -> late after D; b -> late after D"""
    assert model(UNIFORMS + text).value("reach(late)") == 0


def test_a_tiny_probability_keeps_its_digits():
    assert_covers(model(TAIL, d=200).result("mean(late)"), (5 * sqrt(pi) + 1) * exp(400), 1e-8)
    restarted = model("dist D = fixed(400); a -> late after D; a -> a rate 1 restart D")
    assert_covers(restarted.result("mean(late)"), exp(400), 1e-8)


@pytest.mark.parametrize(
    "text",
    [
        TAIL,
        "dist F = weibull(shape=2, scale=10); a -> late : F.sf(d) * exp(-s); a -> a : F.cdf(d) * exp(-s)",
        """dist F = weibull(shape=2, scale=10)
        a -> late : integral(exp(-s*t), t ~ F, d, inf); a -> a : integral(exp(-s*t), t ~ F, 0, d)""",
    ],
)
def test_a_probability_that_underflows_is_still_a_probability(text):
    rare = model(text, d=2000)
    assert rare.value("reach(late)") == rare.value("prob(late)") == 1
    with pytest.raises(flowgraph.SolveError, match="too small"):
        rare.value("mean(late)")


@pytest.mark.parametrize(("arrow", "method"), [("after F", None), ("after F", "ages"), (": F(s)", None)])
def test_a_moment_that_diverges_is_infinite(arrow, method):
    def wait(power):
        return model(f"dist F = survival(1/(1+t)^{power}); a -> b {arrow}").using(method)

    assert wait(1).value("mean(b)") == wait(1).value("F.mean") == wait(2).value("variance(b)") == inf
    assert_covers(wait(2).result("mean(b)"), 1)
    with pytest.raises(flowgraph.SolveError):
        wait(1.01).value("mean(b)")


def test_pareto_laws_and_the_least_of_two_heavy_tails():
    assert model("dist F; a -> b after F").value("mean(b)", F=stats.pareto(1)) == inf
    race = model("dist F = survival(1/(1+t)); dist G = survival(1/(1+t)^0.5); a -> b after F; a -> c after G")
    assert_covers(race.result("mean({b, c})"), 2)


@pytest.mark.parametrize(("shape", "speed", "time"), [(8, 3, 5), (8, 1.5, 9), (4, 0.4, 7)])
def test_the_error_covers_a_curve_under_a_change_of_load(shape, speed, time):
    text = f"""dist F = weibull(shape={shape}, scale=10)
    lo -> hi rate 0.2; lo -> dead after F; hi -> dead after F speed {speed}"""
    survival = stats.weibull_min(shape, scale=10).sf
    loaded = integrate.quad(lambda u: 0.2 * exp(-0.2 * u) * survival(u + speed * (time - u)), 0, time, epsabs=1e-13)[0]
    assert_covers(model(text).result(f"reliability(dead, {time})"), exp(-0.2 * time) * survival(time) + loaded, 1e-3)


def test_a_final_state_may_hold_a_stopped_clock():
    text = """dist F = weibull(shape=2, scale=10)
    run -> done after F; run -> halted rate 0.1; halted -> done after F speed 0"""
    assert_covers(model(text).result("prob(halted)"), 0.545641360765047, 1e-8)


@pytest.mark.parametrize("time", [5, 5.01, 9, 60])
def test_an_interrupted_job_of_fixed_length(time):
    stops = np.arange(1, 40)
    exact = exp(-0.5) + stats.poisson.pmf(stops, 0.5) @ stats.gamma.cdf(time - 5, stops, scale=2)
    assert_covers(model(RESUME).result(f"cdf(done, {time})"), exact, 1e-6)


def test_a_job_that_starts_again_ends_undisturbed_at_its_length():
    text = "dist F = fixed(1); a -> b rate 1; b -> a rate 2; a -> a after F as hit; b -> b after F speed 0"
    assert_covers(model(text).result("cdf(hit, 1)"), exp(-1))
    assert_covers(model(text).result("count(hit, 1)"), exp(-1))


def test_a_job_of_fixed_length_that_slows_down():
    # Slowed at u, it ends at 8 - u; and at 4 if that never happens.
    slowed = model("dist J = fixed(4); a -> done after J; a -> b rate 0.3; b -> done after J speed 0.5")
    assert_covers(slowed.result("cdf(done, 4)"), exp(-1.2))
    assert_covers(slowed.result("cdf(done, 7)"), exp(-0.3))
    assert_covers(slowed.result("prob(b, 6)"), 1 - exp(-0.6))


def test_too_many_ages_are_refused_before_any_grid_is_made():
    text = ";".join(f"dist L{k} = weibull(shape=2, scale={k + 1}); x -> x after L{k}" for k in range(7))
    with pytest.raises(flowgraph.LimitError, match="each need an age"):
        model(text).value("prob(x)")


JOB = "dist w = uniform(low=1, high=2); dist j = uniform(low=2, high=3); dist d = fixed({}); "
JOB += "a -> b after w; a -> late after d; b -> done after j; b -> late after d"


@pytest.mark.parametrize(
    ("text", "event", "latest"),
    [
        (JOB.format(5.5), "done", 5),
        (JOB.format(4.5), "{done, late}", 4.5),
        (JOB.format(5.5) + "; b -> a rate 1", "{done, late}", 5.5),
        (JOB.format(5.5) + "; b -> c rate 1; c -> done rate 1", "done", float("inf")),
        (JOB.format(4.5) + "; late -> a after w", "done", float("inf")),
    ],
)
def test_the_last_quantile_with_clocks_of_different_ages(text, event, latest):
    result = flowgraph.loads(text).result(f"quantile({event}, 1)")
    assert (result.value, result.error) == (latest, 0)
