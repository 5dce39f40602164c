"""Flehinger's four policies as clock models, against series, quadrature and matrix exponentials."""

import math

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.linalg import expm

import flowgraph
from tests.checks import MODELS


def assert_agrees(result, exact):
    assert abs(result.value - exact) <= result.error + 1e-12 * abs(exact)  # the rounding of the oracles
    assert result.is_accurate and result.error <= 1e-5 * abs(exact)


def integral(f, low, high):
    return quad(f, low, high, epsabs=0, epsrel=1e-12)[0]


def weibull_survival(shape, scale):
    return lambda t: math.exp(-((t / scale) ** shape))


def weibull_renewals(t, shape, scale):
    """The renewal function as a power series in t^shape, found by matching the terms of its transform."""
    terms = range(1, 30)
    moments, weights = {k: math.gamma(k * shape + 1) / math.factorial(k) for k in terms}, {}
    for k in terms:
        weights[k] = moments[k] - sum(moments[j] * weights[k - j] for j in range(1, k))
    return -sum(weights[k] * (-((t / scale) ** shape)) ** k / math.gamma(k * shape + 1) for k in terms)


def age_limits(survival, not_due, failure_density, end):
    """Return the rates of failure and of all removals, and Theorem 4.3(c) with every removal as a regeneration."""
    probability = integral(lambda t: failure_density(t) * not_due(t), 0, end)
    mean = integral(lambda t: survival(t) * not_due(t), 0, end)
    square = integral(lambda t: 2 * t * survival(t) * not_due(t), 0, end)
    mixed = integral(lambda t: t * failure_density(t) * not_due(t), 0, end)
    rate = probability / mean
    return rate, 1 / mean, (probability - 2 * rate * mixed + rate**2 * square) / mean


@pytest.mark.parametrize("shape", [2.5, 0.7])
def test_block_changes_at_fixed_intervals(shape):
    model = flowgraph.load(MODELS / "flehinger_block.sfg", life=f"weibull(shape={shape}, scale=10)")
    per_block, survival = weibull_renewals(6, shape, 10), weibull_survival(shape, 10)
    assert_agrees(model.result("Uf(20)"), 3 * per_block + weibull_renewals(2, shape, 10))
    assert_agrees(model.result("Up(18)"), 3)
    assert_agrees(model.result("R(8, 6)"), survival(6) * survival(2))
    assert_agrees(model.result("cost"), (5 * per_block + 1) / 6)


def test_block_changes_in_the_limit():
    """With two phases of rate 1/2, the failures in a block are half a Poisson count, rounded down."""
    model = flowgraph.load(MODELS / "flehinger_block.sfg", life="erlang(k=2, rate=0.5)")
    failures = np.arange(60) // 2
    probabilities = np.array([math.exp(-3) * 3.0**n / math.factorial(n) for n in range(60)])
    assert_agrees(
        model.result("dispersion(failure)"), (probabilities @ failures**2 - (probabilities @ failures) ** 2) / 6
    )

    def at_phase(y):
        within = min(4, 6 - y)
        is_new = (1 + math.exp(-y)) / 2
        return math.exp(-2) * (1 + is_new * within / 2) * (1 + (4 - within) / 2)

    assert_agrees(model.result("R(4, 10*T + 3)"), at_phase(3))  # Theorem 4.4(a)
    assert_agrees(model.result("R(4, inf)"), (integral(at_phase, 0, 2) + integral(at_phase, 2, 6)) / 6)


def test_block_changes_at_random_intervals():
    model = flowgraph.load(
        MODELS / "flehinger_block.sfg", block="gamma(shape=2.5, scale=2)", life="erlang(k=2, rate=1)"
    )
    per_block = 5 / 2 - (1 - 5**-2.5) / 4  # the renewal function t/2 - (1 - exp(-2t))/4, averaged over the block
    assert_agrees(model.result("frequency(failure)"), per_block / 5)
    assert_agrees(model.result("frequency(preventive)"), 1 / 5)


@pytest.mark.parametrize(
    ("due", "not_due", "end"),
    [("fixed(6)", lambda t: 1, 6), ("weibull(shape=3, scale=7)", weibull_survival(3, 7), 40)],
)
def test_replacement_by_age(due, not_due, end):
    model, survival = flowgraph.load(MODELS / "flehinger_age.sfg", due=due), weibull_survival(2.5, 10)
    failures, removals, dispersion = age_limits(survival, not_due, lambda t: (t / 10) ** 1.5 / 4 * survival(t), end)
    assert_agrees(model.result("frequency(failure)"), failures)
    assert_agrees(model.result("frequency(preventive)"), removals - failures)
    assert_agrees(model.result("dispersion(failure)"), dispersion)


def test_reliability_under_replacement_by_age():
    model, survival = flowgraph.load(MODELS / "flehinger_age.sfg"), weibull_survival(2.5, 10)
    assert_agrees(model.result("R(19, 0)"), survival(6) ** 3 * survival(1))
    assert_agrees(model.result("Uf(5)"), weibull_renewals(5, 2.5, 10))
    lasting = integral(survival, 4, 6) + survival(6) * integral(survival, 0, 4)
    assert_agrees(model.result("R(4, inf)"), lasting / integral(survival, 0, 6))  # Theorem 4.4(b)


def assert_follows_chain(model, T, quiet, failing, test):
    """Compare with a Markov chain, whose states are moved by the matrix `test` at each multiple of T."""
    n = len(quiet)
    quiet = quiet - np.diag((quiet + failing).sum(axis=1))
    counting = np.block([[quiet + failing, failing.sum(axis=1, keepdims=True)], [np.zeros(n + 1)]])
    period, is_removed = expm(counting * T), 1 - np.diag(test)

    def after(periods):
        probabilities, failures, removals = np.eye(n)[0], 0.0, 0.0
        for _ in range(periods):
            failures, probabilities = failures + probabilities @ period[:n, n], probabilities @ period[:n, :n]
            removals, probabilities = removals + probabilities @ is_removed, probabilities @ test
        return probabilities, failures, removals

    probabilities, failures, removals = after(3)
    assert_agrees(model.result("Up(3*T)"), removals)
    assert_agrees(model.result("Uf(3*T + 1)"), failures + probabilities @ expm(counting)[:n, n])
    lasting = probabilities @ expm(counting)[:n, :n] @ expm(quiet * (T - 1)) @ test @ expm(quiet * 2)
    assert_agrees(model.result("R(T + 1, 3*T + 1)"), lasting.sum())
    assert_agrees(model.result("frequency(failure)"), after(200)[0] @ period[:n, n] / T)


def test_check_outs():
    # Idle in either phase of the life, busy in either, and failed unseen.
    quiet, failing, test = np.zeros((5, 5)), np.zeros((5, 5)), np.eye(5)[[0, 1, 2, 3, 0]]
    quiet[0, 2] = quiet[1, 3] = failing[4, 2] = 0.25
    quiet[2, 0] = quiet[3, 1] = 1
    quiet[0, 1] = quiet[1, 4] = 0.5 * 0.4
    quiet[2, 3] = failing[3, 2] = 0.4
    model = flowgraph.load(MODELS / "flehinger_checkout.sfg", life="erlang(k=2, rate=0.4)")
    assert_follows_chain(model, 4, quiet, failing, test)


def test_marginal_testing():
    # Good in either phase of the wear, and marginal.
    quiet, failing, test = np.zeros((3, 3)), np.zeros((3, 3)), np.eye(3)[[0, 1, 0]]
    quiet[0, 1] = quiet[1, 2] = 0.3
    failing[:, 0] = 0.01, 0.01, 0.5
    laws = {"wear": "erlang(k=2, rate=0.3)", "decay": "exponential(rate=0.5)"}
    assert_follows_chain(flowgraph.load(MODELS / "flehinger_marginal.sfg", **laws), 3, quiet, failing, test)


def test_counts_add_and_reliabilities_multiply():
    model = flowgraph.load(MODELS / "flehinger_system.sfg")
    lamp, pump = weibull_survival(2.5, 20), weibull_survival(3, 15)
    assert_agrees(model.result("Uf(4)"), 4 * weibull_renewals(4, 2.5, 20) + 2 * weibull_renewals(4, 3, 15))
    assert_agrees(model.result("R(8, 0)"), (lamp(6) * lamp(2)) ** 4 * (pump(5) * pump(3)) ** 2)
    pump_rate = (1 - pump(5)) / integral(pump, 0, 5)
    assert_agrees(model.result("failure_rate"), 4 * weibull_renewals(6, 2.5, 20) / 6 + 2 * pump_rate)
