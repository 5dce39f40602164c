"""Rare events, against closed forms and the solver."""

import math
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import flowgraph
from flowgraph.errors import SolveError
from flowgraph.simulation.rare import experiment

STRIPE = """
dist life = weibull(shape=1.12, scale=461386); dist rebuild = fixed(168)
part disk times 14 { ok -> failed after life; failed -> ok after rebuild }
group loss = disk.failed > 4
"""
CREW = """
dist repair = lognormal(mean=8, sd=6); resource crew = 1
part pump times 4 { up -> down rate 1e-5; down -> up after repair needs crew }
group lost = pump.down >= 3
"""
FLAT = """
dist repair = fixed(2)
ok -> one rate 3e-7; one -> ok after repair; one -> two rate 2e-7
two -> one after repair; two -> lost rate 1e-7 as loss; lost -> ok rate 1
"""
FLAT_RATE = 3e-7 * 2e-7 * 1e-7 * 2**2 / 2  # two more failures within one repair
DEMAND = """
part grid { on -> off rate 1e-3 as outage; off -> on rate 0.5 as back }
part diesel times 3 { ready -> failed on outage with 1e-4; failed -> ready on back }
"""
COVERAGE = """
part u { up -> hit rate 1; hit -> up now with 1 - 1e-9; hit -> bad now with 1e-9; bad -> up rate 2 }
part alarm { quiet -> loud now when u.bad; loud -> quiet rate 1 }
"""
TWO_WAYS = """
part a times 2 { up -> down rate 1e-7; down -> up rate 1 }
part b times 5 { up -> down rate 1e-3; down -> up rate 1 }
"""
LATENT = """
dist test = fixed(720)
part guard { ok -> broken rate 1e-8; broken -> ok on check }
part tester { t -> t after test as check }
part plant { run -> run rate 1e-6 when guard.broken as accident }
"""
QUEUE = "var n = 0 in 0..7; rule rate 1 when n < 7 set n = n + 1; rule rate 9 when n > 0 set n = n - 1"
BATTERY = "dist battery = fixed(12); on -> off rate 0.01; off -> on rate 1; off -> dark after battery"
WATCHDOG = """
dist timeout = fixed(10)
part heart { on -> on rate 1 as beat }
part dog { quiet -> quiet on beat restart timeout; quiet -> barking after timeout }
"""
RARE_ATOM = "dist F = mixture(1e-9: fixed(1), 1 - 1e-9: exponential(rate=1e-9)); a -> b after F"
RACE = "a -> b rate 1; b -> a rate 1; a -> fire rate 1e-9; b -> flood rate 3e-9"
LONG_STAY = "a -> b rate 1; b -> a rate 1; b -> c rate 1e-9; c -> a rate 1; b -> d rate 1e-14; d -> a rate 1e-5"


def assert_covers(estimate, exact, precision=0.2):
    assert "with splitting" in estimate.method
    assert abs(estimate.value - exact) < 4 * estimate.error < 4 * precision * exact


@pytest.mark.parametrize(
    ("text", "expression", "exact"),
    [
        (STRIPE, "cdf(loss, 87600)", 1.283e-11),
        (FLAT, "mean(loss)", 1 / FLAT_RATE),
        (FLAT.replace("fixed(2)", "uniform(low=0, high=3)"), "frequency(loss)", FLAT_RATE * 3 / 4),
        (FLAT, "pdf(loss, 100)", FLAT_RATE),
        (FLAT, "1 - reliability(loss, 100, age=50)", 100 * FLAT_RATE),
        (FLAT, "prob(lost, 100)", FLAT_RATE),
        (FLAT, "count(loss, inf, discount=1e-3)", 1e3 * FLAT_RATE),
        (FLAT, "sojourn(lost)", 1.0),
        (DEMAND, "frequency(diesel.failed == 3)", 1e-12 / (1e3 + 2)),
        (COVERAGE, "cdf(alarm.loud, 5)", 5e-9),
        (COVERAGE, "hazard(alarm.loud, 5)", 1e-9),
        (TWO_WAYS, "prob(a.down == 2 or b.down == 5)", 1e-14 + 1.001**-5 * 1e-15),
        (TWO_WAYS, "frequency(a.down == 2 or b.down == 4)", 2e-14 + 20 * 1.001**-5 * 1e-12),
        (TWO_WAYS, "1 - prob(a.up > 0)", 1e-14),
        (LATENT, "frequency(accident)", 1e-8 * 720 / 2 * 1e-6),
        (QUEUE, "prob(n == 7)", 9**-7 * 8 / 9),
        (BATTERY, "mean(dark)", 101 * math.exp(12)),
        (WATCHDOG, "cdf(dog.barking, 20)", 11 * math.exp(-10)),
        (RACE, "reach(fire)", 0.25),
        (LONG_STAY, "prob({c, d})", 1e-9),
    ],
)
def test_against_a_closed_form(text, expression, exact):
    assert_covers(flowgraph.loads(text).simulate(expression, runs=3000), exact)


@pytest.mark.parametrize("expression", ["mean(lost)", "time_in(lost, 1000)", "average(max(pump.down - 2, 0))"])
def test_a_shared_crew_against_the_solver(expression):
    model = flowgraph.loads(CREW)
    assert_covers(model.simulate(expression, runs=4000), model.value(expression), precision=0.06)


@settings(max_examples=6, deadline=None, derandomize=True)
@given(st.integers(2, 6), st.data(), st.floats(0.6, 4), st.floats(3, 12))
def test_k_of_n_with_no_repair(n, data, shape, decades):
    k, time = data.draw(st.integers(2, n)), 10 ** (-decades / shape)
    model = flowgraph.loads(f"dist F = weibull(shape={shape}, scale=1); part u times {n} {{ up -> down after F }}")
    exact = stats.binom.sf(k - 1, n, -math.expm1(-(time**shape)))
    assert_covers(model.simulate(f"cdf(u.down >= {k}, {time})", runs=2000), exact)


def test_intervals_cover_the_value_as_often_as_they_claim():
    model, expression = flowgraph.loads(FLAT), "time_in(lost, 100)"
    exact, found = model.value(expression), [model.simulate(expression, runs=1000, seed=seed) for seed in range(50)]
    assert sum(x.interval[0] <= exact <= x.interval[1] for x in found) >= 43  # 95% fails this 3 times in 1,000
    assert 0.7 < np.std([(x.value - exact) / x.error for x in found]) < 1.3


def test_it_needs_no_tuning_and_says_what_it_did():
    found = flowgraph.loads(FLAT).simulate("cdf(loss, 100)")
    assert found.interval[1] < 1.1 * found.value
    assert found.method.endswith("with splitting, since loss is rare")


def test_a_last_batch_of_one_run_does_no_harm():
    assert_covers(flowgraph.loads(FLAT).simulate("frequency(loss)", runs=501), FLAT_RATE)


def test_a_precision_is_reached():
    found = flowgraph.loads(FLAT).simulate("cdf(loss, 100)", precision="1%")
    assert found.interval[1] <= 1.01 * found.value
    assert_covers(found, 1e-7 * 2e-7 * 3e-7 * (98 * 2 + 8 / 6))


def test_a_rare_term_that_does_not_matter_is_not_split():
    assert "splitting" not in flowgraph.loads(RACE).simulate("count(b, 50) + cdf(fire, 1)", runs=1000).method


def test_a_probability_next_to_one_keeps_its_error():
    model = flowgraph.loads("a -> b rate 1; b -> a rate 1; b -> c rate 1e-14")
    near_one, small = (model.simulate(text, runs=1000) for text in ("reliability(c, 9)", "cdf(c, 9)"))
    assert near_one.error == pytest.approx(small.error, rel=0.01, abs=0)


def test_workers_do_not_change_the_estimate():
    model = flowgraph.loads(FLAT)
    with ProcessPoolExecutor(2) as executor:
        assert model.simulate("mean(loss)", runs=1500, executor=executor) == model.simulate("mean(loss)", runs=1500)


@pytest.mark.parametrize(
    ("text", "expression", "runs", "words"),
    [
        (CREW, "cdf(pump.down == 5, 100)", 1000, "splitting fails too, since it finds no way there"),
        (RARE_ATOM, "cdf(b, 2)", 1000, "F mixes a fixed time with a rare case"),
        (CREW, "cdf(lost, 100)", 40, r"splitting fails too, since only \d+ of its 40 runs"),
        ("part z { a -> a rate 1; a -> b rate 1e-12; b -> b rate 1 }", "prob(z.b)", 1000, "take too long to come back"),
        ("part u { a -> b rate 1; b -> a rate 1; a -> c rate 1e-9; a -> d rate 1e-13 }", "mean(u.c)", 1000, "never le"),
        (QUEUE.replace("when n < 7", ""), "cdf(n < 0, 1)", 1000, "n must stay in its range"),
    ],
)
def test_what_it_cannot_show_is_refused(text, expression, runs, words, monkeypatch):
    monkeypatch.setattr(experiment, "_MOST_TRIAL_WORK", 1e7)
    with pytest.raises(SolveError, match=words):
        flowgraph.loads(text).simulate(expression, runs=runs)
