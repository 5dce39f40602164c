"""Integrals against closed forms. Each stated error must cover the true one."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

from flowgraph.numeric.arithmetic.approx import Approx
from flowgraph.numeric.arithmetic.elementary import absolute, exp, floor, log, power, sin
from flowgraph.numeric.arithmetic.quadrature import NODES, WEIGHTS, gauss
from flowgraph.numeric.laws import families
from flowgraph.numeric.laws.stieltjes import integrate, integrate_curve, law_transform
from flowgraph.numeric.status import NumericError


def assert_covers(found, exact, aim=1e-11):
    assert np.all(abs(found.value - exact) <= found.error + 4e-16 * abs(exact)), (found.parts(), exact)
    assert np.all(found.error <= aim * abs(exact))


@pytest.mark.parametrize(("rule", "degree"), [(gauss(7), 13), ((NODES, WEIGHTS), 37)])
def test_rules_have_their_degree(rule, degree):
    nodes, weights = rule
    misses = abs(weights @ np.polynomial.legendre.legvander(2 * nodes - 1, degree + 1) - np.eye(degree + 2)[0])
    assert max(misses[:-1]) < 1e-12 < 0.01 < misses[-1]


@pytest.mark.parametrize(
    ("f", "low", "high", "exact"),
    [
        (lambda t: power(t, -0.5), 0, 4, 4.0),
        (log, 0, 1, -1.0),
        (lambda t: 1 / (1 + t * t), -np.inf, np.inf, np.pi),
        (lambda t: power(t, -1.5), 1, np.inf, 2.0),
        (lambda t: exp(-t) * sin(5 * t), 0, np.inf, 5 / 26),
        (lambda t: absolute(t - 0.75), 0, 1, 0.3125),
        (floor, 0, 3.5, 4.5),
        (lambda t: t, 2, -1, -1.5),
    ],
)
def test_ordinary_integrals(f, low, high, exact):
    assert_covers(integrate(f, None, low, high), exact)


@pytest.mark.parametrize("place", np.linspace(0.11, 0.93, 12) ** 1.5)
def test_the_error_covers_a_kink_or_a_singular_point_that_no_mark_shows(place):
    for order in (1, 0.5):
        exact = (place ** (order + 1) + (1 - place) ** (order + 1)) / (order + 1)
        assert_covers(integrate(lambda t, order=order: power(absolute(t - place), order), None, 0, 1), exact)
    assert_covers(integrate(lambda t: power(t - 1, -place / 2), None, 1, 2), 1 / (1 - place / 2), aim=1e-5)


def test_the_error_covers_the_rounding_of_a_narrow_gamma_density():
    for shape in np.geomspace(5, 1000, 60):
        assert_covers(integrate(lambda t: t, families.gamma_law("F", shape, shape)), 1.0, aim=1e-12)


def test_a_singular_end_away_from_zero_is_covered():
    assert_covers(integrate(lambda t: power(1 - t, -0.5), None, 0, 1), 2.0, aim=1e-5)


def test_cancellation_in_the_integrand_is_noticed():
    small = 2.0**-40
    assert_covers(integrate(lambda t: 1 - exp(-small * t), None, 0, 1), small / 2 - small**2 / 6)


@given(st.floats(0.3, 30), st.floats(-12, 12), st.floats(0.1, 3))
def test_every_time_scale_is_alike(shape, decades, order):
    scale = 10**decades
    found = integrate(lambda t: power(t / scale, order), families.weibull_law("F", shape, scale))
    assert_covers(found, special.gamma(1 + order / shape))


def test_limits_may_span_the_whole_range_of_floats():
    assert_covers(integrate(lambda t: 1 / t, None, 1e-280, 1e280), 560 * np.log(10))


def test_a_mark_shows_a_narrow_peak():
    narrow = families.lognormal_law("F", 7, 1e-4)
    assert_covers(integrate(narrow.pdf, None, 0, np.inf, marks=[narrow]), 1.0, aim=1e-9)


@pytest.mark.parametrize("count", [3, 50, 3000])
def test_arrays_of_limits(count):
    law, ends = families.exponential_law("F", 1), np.geomspace(1e-9, 200, count)
    assert_covers(integrate(lambda t: 1.0, law, high=ends), -np.expm1(-ends))
    assert_covers(integrate(lambda t: t, law, low=ends), (1 + ends) * np.exp(-ends))


def test_arrays_of_parameters_broadcast():
    rates, x = np.array([[1e-6], [1.0], [1e6]]), np.array([0.5, 3.0])
    assert_covers(integrate(lambda t: exp(-x * t), families.exponential_law("F", rates)), rates / (rates + x))


def test_an_atom_counts_at_the_upper_limit_only():
    law = families.fixed_law("F", 2)
    assert (integrate(lambda t: t, law, 0, 2).value, integrate(lambda t: t, law, 2, 3).value) == (2, 0)


def test_transforms():
    x = np.array([0.25, 2.0, 1 + 3j])
    assert_covers(law_transform(families.uniform_law("F", 0, 1), x), -special.expm1(-x) / x)
    assert_covers(law_transform(families.gamma_law("F", 2.5, 2), x, 1), 2.5 * 2**2.5 / (x + 2) ** 3.5)
    assert_covers(1 - law_transform(families.uniform_law("F", 1, 3), 1e-18), 2e-18)


def test_a_costly_integrand_with_errors():
    assert_covers(integrate_curve(lambda t: exp(-t), None, 0, np.inf), 1.0, aim=1e-8)
    assert integrate_curve(lambda t: exp(-t) * Approx(np.float64(1), 1e-7), None, 0, 1).error > 5e-8


@pytest.mark.parametrize(("low", "high"), [(0, 1), (1, np.inf)])
def test_divergence_is_refused(low, high):
    with pytest.raises(NumericError, match="diverges"):
        integrate(lambda t: 1 / t, None, low, high)
