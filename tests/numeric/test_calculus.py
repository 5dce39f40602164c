"""Infinities, inverses, derivatives, limits and integrals at awkward scales, against closed forms."""

from math import cos, erfc, exp, factorial, inf, pi, sin, sqrt

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

import flowgraph as fg

LIFE = "dist L = weibull(shape=2.5, scale=1000)\nup -> down after L"
LOSS = "param c, a\nstart q[0]\nfor i in 0..c - 1 { q[i] -> q[i + 1] rate a; q[i + 1] -> q[i] rate i + 1 }"
PROOF = "dist I = fixed(1)\nok -> bad rate 1e-3\nok -> ok after I\nbad -> ok after I"
ANY = fg.loads("a -> b : 1")


def assert_right(result, exact, relative=1e-6):
    assert abs(result.value - exact) <= result.error + 1e-14 * abs(exact)
    assert result.error <= relative * abs(exact)


@pytest.mark.parametrize(
    "text", ["1/L.sf(x)", "-log(L.sf(x))", "1/(1 - L.cdf(x))", "L.sf(x)^-1.5", "exp(L.mean*x)", "1/exp(-L.mean*x)"]
)
def test_an_infinity_that_may_be_finite_is_refused_or_warned_of(text):
    model = fg.loads(LIFE)
    with pytest.raises(fg.SolveError, match="trusted"):
        model.result(text, x=15000)
    with pytest.warns(RuntimeWarning, match="may not be infinite"):
        model.compile(text)(x=15000)


@pytest.mark.parametrize(
    ("text", "exact"), [("2*never + 1", inf), ("1/never", 0), ("exp(-never)", 0), ("1/(1 + exp(L.mean)/2)", 0)]
)
def test_true_infinities_and_harmless_overflows_pass(text, exact):
    result = fg.loads(LIFE + "\nspare -> up rate 1\nlet never = mean(spare)").result(text)
    assert (result.value, result.is_accurate) == (exact, True)


def test_a_probability_that_has_decayed_past_the_floats_has_no_infinite_logarithm():
    with pytest.raises(fg.SolveError, match="trusted"):
        fg.loads("a -> b rate 1").result("-log(reliability(b, 800))")


@pytest.mark.parametrize("age", [1000, 13800, 15000])
def test_the_mean_residual_life_where_the_survival_underflows(age):
    z = mpmath.mpf(age / 1000) ** 2.5
    exact = float(400 * mpmath.gammainc(0.4, z) * mpmath.exp(z))
    assert_right(fg.loads(LIFE).result("integral(L.sf(u), u, x, inf)/L.sf(x)", x=age), exact)


@pytest.mark.parametrize(
    ("transform", "time", "exact"),
    [
        ("exp(-s)/(s^2 - 0.2*s + 10000)", 100, -147.95685941276415),
        ("1/(s*(s^2 + 1))", 1e9, 1 - cos(1e9)),
        ("1/(s^2 + 1)^2", 1e5, (sin(1e5) - 1e5 * cos(1e5)) / 2),
        ("1/(s + 1)^20", 30, 30**19 * exp(-30) / factorial(19)),
        ("(1 - exp(-s))^2/s^2", 1.5, 0.5),
        ("1/(s*(1e-9*s + 1)*(1e9*s + 1))", 1e9, 1 - exp(-1)),
        ("exp(-s)/sqrt(s^2 + 250000)", 100, special.j0(49500)),
        ("exp(-sqrt(s))/s", 2, erfc(0.5 / sqrt(2))),
        # These are the sums of the loops' series in exp(-s), in 300 digits.
        ("2*exp(-s)/(s*(s + 2*exp(-s)))", 10, 6.496649029982363),
        ("exp(-s)/(s^2 - 0.25*s + 250000 + 10*exp(-s))", 60.5, -2.6063159541901304),
        ("exp(-s)/(s^2 + 0.125*s + 250000 + 20*exp(-s))", 60.5, -2.4972333959859062e-05),
    ],
)
def test_inverses_that_oscillate_long_or_grow(transform, time, exact):
    assert_right(ANY.result(f"invert({transform}, {time})"), exact)


def test_growth_behind_a_delay():
    assert_right(ANY.result("invert(exp(-s)/sqrt(s - 30), 3)"), exp(60) / sqrt(2 * pi), 1e-3)


def test_an_oscillation_too_fast_to_follow_counts_as_error():
    result = ANY.result("invert(1/sqrt(s^2 + 1e10), 100)")
    assert not result.is_accurate
    assert abs(result.value - special.j0(1e7)) <= result.error


@given(st.floats(-1e-4, 1e-4), st.floats(0.1, 100), st.floats(0, 10))
def test_a_delayed_resonance_at_long_times(rate, frequency, delay):
    times = np.linspace(0, 1e5, 5)
    result = ANY.result("invert(exp(-d*s)*w/((s - r)^2 + w^2), t)", r=rate, w=frequency, d=delay, t=times)
    exact = np.exp(rate * (times - delay)) * np.sin(frequency * (times - delay)) * (times >= delay)
    assert result.value == pytest.approx(exact, abs=1e-8 * exp(abs(rate) * 1e5))


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_derivatives_and_limits_find_the_scale(scale):
    model = fg.loads(f"dist U = uniform(low=0, high={2 * scale})\nu -> d rate 1/{scale}\nd -> u after U")
    assert_right(model.result("-diff(passage(d)^2, s)", s=0), 2 * scale)
    assert_right(model.result("diff(diff(passage(d)^2, s), s)", s=0), 6 * scale**2)
    assert_right(model.result("limit((1 - passage(d))/s, s, 0)"), scale)
    assert_right(model.result("limit(cdf(d, t)/t, t, 0)"), 1 / scale)


def test_derivatives_of_a_stiff_passage_are_its_moments():
    model = fg.loads("dist G = fixed(1)\ns0 -> s1 rate 1e-6\ns1 -> s0 after G\ns1 -> d rate 1e-6")
    assert_right(model.result("-diff(passage(d), s)", s=0), 1000001500000.0834)
    assert_right(model.result("diff(diff(passage(d), s), s)", s=0), model.value("moment(d, 2)"))


@pytest.mark.parametrize(("lines", "load"), [(800, 750), (2000, 2500)])
def test_a_large_loss_system_against_erlangs_recursion(lines, load):
    blocking = 1.0
    for k in range(1, lines + 1):
        blocking = load * blocking / (k + load * blocking)
    assert_right(fg.loads(LOSS, c=lines, a=load).result("prob(q[c])"), blocking)


def test_a_mean_that_overflows_says_so():
    with pytest.raises(fg.SolveError, match="finite, but too large"):
        fg.loads(LOSS, c=300, a=1).result("mean(q[c])")


def test_a_discounted_integral_of_a_curve_with_jumps():
    exact = (1 - exp(-0.501)) / 0.501 / (1 - exp(-0.5))
    assert_right(fg.loads(PROOF).result("integral(exp(-0.5*u)*prob(ok, u), u, 0, inf)"), exact)


def test_a_periodic_curve_has_no_limit():
    model = fg.loads("dist test = fixed(1); ok -> bad rate 1e-3; ok -> ok after test; bad -> ok after test")
    with pytest.raises(fg.SolveError, match="keeps swinging"):
        model.result("limit(prob(bad, x), x, inf)")
    assert_right(fg.loads("a -> b rate 1; b -> a rate 3").result("limit(prob(b, x), x, inf)"), 0.25)
    assert_right(model.result("limit(2 + sin(x)/x, x, inf)"), 2)


@pytest.mark.parametrize(
    ("limit", "expected"),
    [
        ("limit(prob(failed, 10 - x), x, 0)", 1 - exp(-0.1)),
        ("limit(prob(failed, 10 + x), x, 0)", 0),
        ("limit(prob(failed, 30 - 2*x), x, 5)", 1 - exp(-0.1)),
        ("limit(with_period(x), x, 10)", 1 - exp(-0.1)),
        ("limit(test.cdf(10 - x), x, 0)", 0),
        ("limit(invert(exp(-s)/s, 1 - x), x, 0)", 0),
    ],
)
def test_a_limit_beside_a_jump_is_not_the_value_at_the_jump(limit, expected):
    text = "param T = 10; dist test = fixed(T); ok -> failed rate 0.01; ok -> ok after test; failed -> ok after test"
    model = fg.loads(f"{text}; output with_period(T) = prob(failed, 10)")
    assert model.value(limit) == pytest.approx(expected, abs=1e-7)
