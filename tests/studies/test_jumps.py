"""Optima at jumps, against the best of all jumps in closed form."""

import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import flowgraph

PLAIN = flowgraph.loads("param x = 1, y = 1; a -> b : x*y")
SAW = """param T = 5; dist P = fixed(T)
ok -> bad rate 0.01; ok -> ok after P {0} as test; bad -> ok after P {0} as test
output cost = count(test, 100) + 5*time_in(bad, 100)"""


def time_failed(k):
    """With k equal periods in the horizon."""
    return k * (100 / k + math.expm1(-1 / k) / 0.01)


def test_the_best_jump_of_periodic_tests():
    best = flowgraph.loads(SAW.format("")).optimize(minimize="cost", over={"T": (1, 50)})
    assert best.value == pytest.approx(min(k - 1 + 5 * time_failed(k) for k in range(2, 101)), abs=1e-7)
    assert 100 / 15 < float(str(best).split()[2]) < 100 / 15 + 1e-7
    assert best.at_jump == ["T"]
    assert best.notes[0] == "the best value is only approached, as T nears a jump at 6.666666667 from above"


def test_a_speed_and_a_constraint():
    model = flowgraph.loads(SAW.format("speed 3"))
    best = model.optimize(minimize="time_in(bad, 100)", over={"T": (20, 40)}, subject_to="count(test, 100) <= 12")
    assert (best.at["T"], best.value) == pytest.approx((300 / 13, time_failed(13)), rel=1e-8)
    assert best.active and best.at_jump == ["T"]


def test_a_sum_of_delays_in_gains():
    model = flowgraph.loads("param T = 1; a -> b : exp(-3*s); b -> b : exp(-s*T) as tick")
    best = model.optimize(minimize="count(tick, 100) + 1.5*T", over={"T": (4, 30)})
    assert best.value == pytest.approx(min(k - 1 + 1.5 * 97 / k for k in range(4, 25)), abs=1e-7)


def test_one_fixed_time_against_another():
    model = flowgraph.loads("param T = 1; dist P = fixed(T); dist D = fixed(7.3); a -> won after P; a -> lost after D")
    best = model.optimize(maximize="reach(won)*T", over={"T": (1, 1000)})
    assert best.value == pytest.approx(7.3, rel=1e-8)
    assert best.at_jump == ["T"]


@settings(max_examples=6, derandomize=True, deadline=None)
@given(st.integers(100, 100_000), st.integers(11, 99))
def test_among_countless_jumps(horizon, price):
    best = PLAIN.optimize(minimize=f"floor({horizon}/x) + {price}*x/10", over={"x": (0, horizon)})
    assert best.value == pytest.approx(min(k - 1 + price * horizon / (10 * k) for k in range(2, 5000)), rel=2e-9)
    assert "only approached" in best.notes[0]


def test_a_value_that_is_had_on_the_jump():
    best = PLAIN.optimize(minimize="mod(x, 0.7) + (x - 30)^2/1000", over={"x": (1, 500)})
    assert (best.at["x"], best.value) == (30.1, pytest.approx(1e-5))
    assert best.notes[0].startswith("x is at a jump")


def test_a_jump_that_runs_across_two_names():
    best = PLAIN.optimize(minimize="floor(100/(x + y)) + 2*x + (y - 1)^2", over={"x": (1, 12), "y": (0, 3)})
    assert best.value == pytest.approx(min(k - 4 + 200 / k for k in range(8, 30)), abs=1e-7)
    assert best.at["y"] == pytest.approx(2, abs=1e-4)
