"""The inverse of any function of s, and the domains that it is evaluated in, against tables of transforms."""

from math import factorial

import numpy as np
import pytest
from scipy import special

from flowgraph.numeric.arithmetic.elementary import sqrt
from flowgraph.numeric.laplace.bromwich import BromwichLine
from flowgraph.numeric.laplace.domains import AtomDomain, BromwichDomain, series_limit, taylor, values_in
from flowgraph.numeric.laplace.invert import invert
from flowgraph.numeric.status import NumericError, computing
from tests.numeric.covering import assert_covers


@pytest.fixture(autouse=True)
def _quiet_overflow():
    with computing():
        yield


def test_parameters_and_times_broadcast():
    rates, times = np.array([[1.0], [30.0]]), np.array([-1, 0, 0.7, 20])
    exact = np.cos(rates.astype(np.longdouble) * times).astype(float)  # a float would round the angle
    result = invert(lambda at, w: at.s / (at.s**2 + w**2), [rates], times, lambda w: [(0, [1, 0], [1, 0, w**2])])
    assert_covers(result, exact * (times >= 0), 1e-7)


@pytest.mark.parametrize("ratios", [None, lambda: [(0, [1], [1, -3])]])
def test_growth_is_found_with_or_without_the_poles(ratios):
    assert_covers(invert(lambda at: 1 / (at.s - 3), [], 10.0, ratios), np.exp(30), 1e-7 * np.exp(30))


def test_a_branch_point():
    times = np.array([0.5, 2.0])
    assert_covers(invert(lambda at: 1 / (at.s * sqrt(at.s + 1)), [], times), special.erf(np.sqrt(times)), 1e-7)


def test_a_loop_with_dead_time():
    times = np.array([0.5, 1.0, 2.5, 4.0])
    exact = [sum((k - t) ** k / factorial(k) for k in range(int(t) + 1)) for t in times]
    assert_covers(invert(lambda at: 1 / (at.s + at.delay(1)), [], times), exact, 1e-5)


@pytest.mark.parametrize(
    ("function", "time", "reason"),
    [(lambda at: 1 / at.s, np.inf, "finite time"), (lambda at: 1 / (at.s + 1j), 1.0, "real for real s")],
)
def test_refusals(function, time, reason):
    with pytest.raises(NumericError, match=reason):
        invert(function, [], time)


def test_one_gain_in_each_domain():
    def gain(at):  # an atom at 3, and the density t/4 up to 2
        return 0.5 * at.delay(3) + at.transform(lambda t: t / 4, None, 0, 2)

    for k, coefficient in enumerate(taylor(lambda at: [gain(at)], 3)[0]):
        assert_covers(coefficient, (0.5 * 3**k + 2**k / (k + 2)) * (-1) ** k / factorial(k), 1e-9)
    line = BromwichLine(4.0, 64)
    exact = 0.5 * np.exp(-3 * line.s) + (1 - (1 + 2 * line.s) * np.exp(-2 * line.s)) / (4 * line.s**2)
    assert np.asarray(values_in(BromwichDomain(line), gain)) == pytest.approx(exact, rel=0, abs=1e-12)
    at = AtomDomain(10.0)
    assert gain(at).atoms() == {3: 0.5}
    assert at.breaks >= {2, 3}


@pytest.mark.parametrize(("power", "exact"), [(0, 0), (1, 2), (2, np.inf)])
def test_limits_from_the_laurent_series(power, exact):
    assert series_limit(lambda at: (1 - at.delay(2)) / at.s**power, None, 0).value == exact
