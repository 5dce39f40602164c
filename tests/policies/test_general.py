"""Flehinger's general model, given her A and B for each policy, against closed forms and the clock models."""

import math

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import erf, gammainc

import flowgraph
from flowgraph import LimitError, ModelError, SolveError, UsageError, general_policy
from flowgraph.policies.cycle import PreventiveCycle, rate
from flowgraph.policies.removal import Removal
from tests.checks import MODELS


def weibull(shape, scale=10):
    return lambda age: -np.expm1(-((np.maximum(age, 0) / scale) ** shape))


def erlang(age):
    """Two phases of rate 1/2, whose renewal function is `erlang_renewals`."""
    return 1 - (1 + age / 2) * np.exp(-age / 2)


def erlang_renewals(t):
    return t / 4 - (1 - np.exp(-t)) / 4


def removed_at(time, life):
    """Return A and B for a preventive removal at x = time(y)."""
    return (
        lambda x, y: np.where(x >= time(y), 1 - life(time(y) - y), 0),
        lambda x, y: life(np.minimum(x, time(y)) - y),
    )


def block(life, T):
    return removed_at(lambda y: T, life)  # (5.5), (5.6)


def by_age(life, T):
    return removed_at(lambda y: y + T, life)  # (5.11), (5.12)


def assert_agrees(result, exact, its_error=0.0):
    assert np.all(np.abs(result.value - exact) <= result.error + its_error)
    assert result.is_accurate and np.all(result.error <= 1.01e-5 * np.abs(exact) + 1e-8)


def measures(policy):
    return {
        "Uf(20)": lambda: policy.failures(20),
        "Up(18)": lambda: policy.preventive_removals(18),
        "Up(17.3)": lambda: policy.preventive_removals(17.3),
        "R(4, 7)": lambda: policy.reliability(4, age=7),
        "R(2.7, 9.3)": lambda: policy.reliability(2.7, age=9.3),
        "R(4, inf)": lambda: policy.reliability(4, age=math.inf),
        "frequency(failure)": policy.failure_rate,
        "frequency(preventive)": policy.preventive_rate,
        "dispersion(failure)": policy.failure_dispersion,
        "dispersion(preventive)": policy.preventive_dispersion,
    }


def assert_like_clocks(policy, name, only=None, **values):
    model = flowgraph.load(MODELS / f"flehinger_{name}.sfg", **values)
    for expression, measure in measures(policy).items():
        if only is None or expression in only:
            expected = model.result(expression)
            assert_agrees(measure(), expected.value, expected.error)


def test_fixed_block_changes():
    assert_like_clocks(general_policy(*block(weibull(2.5), 6)), "block")


def test_fixed_block_changes_with_an_infinite_density():
    policy, only = general_policy(*block(weibull(0.5), 6)), ["Uf(20)", "R(4, 7)", "dispersion(failure)"]
    assert_like_clocks(policy, "block", only, life="weibull(shape=0.5, scale=10)")


@pytest.mark.parametrize(("shape", "T"), [(2.5, 6), (0.3, 6), (2.5, 7 * math.pi)])
def test_replacement_at_a_fixed_age(shape, T):
    policy = general_policy(*by_age(weibull(shape), T))
    assert policy.period == pytest.approx(T, rel=1e-12)
    assert_like_clocks(policy, "age", T=T, life=f"weibull(shape={shape}, scale=10)")


def test_block_changes_at_random_intervals():
    """(5.1) and (5.2), for intervals uniform on (3.3, 7.7). A and B are not defined for a later y."""

    def H(t):
        return np.clip((t - 3.3) / 4.4, 0, 1)

    def lived(age):
        return 4 - (4 + np.maximum(age, 0)) * np.exp(-np.maximum(age, 0) / 2)

    def A(x, y):
        return (lived(np.clip(x, 3.3, 7.7) - y) - lived(3.3 - y)) / 4.4 / (1 - H(y))

    policy = general_policy(A, lambda x, y: (erlang(x - y) * (1 - H(x)) + H(x) - H(y)) / (1 - H(y)) - A(x, y))
    assert policy.period is None
    assert_agrees(policy.failure_rate(), quad(erlang_renewals, 3.3, 7.7)[0] / 4.4 / 5.5)
    assert_agrees(policy.preventive_dispersion(), 4.4**2 / 12 / 5.5**3)
    assert_agrees(policy.preventive_removals(5), 1.7 / 4.4)
    laws = {"life": "erlang(k=2, rate=0.5)", "block": "uniform(low=3.3, high=7.7)"}
    assert_like_clocks(policy, "block", ["dispersion(failure)"], **laws)


def test_block_changes_at_unbounded_intervals():
    """(5.1) and (5.2), for intervals of two phases of rate 1."""

    def A(x, y):
        age = x - y
        moments = [math.factorial(k) * gammainc(k + 1, 1.5 * age) / 1.5 ** (k + 1) for k in range(3)]
        return (y * moments[0] + (1 + y / 2) * moments[1] + moments[2] / 2) / (1 + y)

    policy = general_policy(A, lambda x, y: 1 - (1 - erlang(x - y)) * (1 + x) / (1 + y) * np.exp(y - x) - A(x, y))
    assert_like_clocks(policy, "block", life="erlang(k=2, rate=0.5)", block="erlang(k=2, rate=1)")


def test_functions_that_take_no_arrays():
    """(5.2) and (5.3) by quadrature, for intervals of two phases."""

    def not_yet(t):
        return (1 + t) * math.exp(-t)

    def A(x, y):
        return quad(lambda t: not_yet(t / 2) * (t + y) * math.exp(-t - y), 0, x - y)[0] / not_yet(y)

    def B(x, y):
        return quad(lambda t: not_yet(t + y) * t / 4 * math.exp(-t / 2), 0, x - y)[0] / not_yet(y)

    laws = {"life": "erlang(k=2, rate=0.5)", "block": "erlang(k=2, rate=1)"}
    expected = flowgraph.load(MODELS / "flehinger_block.sfg", **laws).result("R(2, 3)")
    assert_agrees(general_policy(A, B).reliability(2, age=3), expected.value, expected.error)


def test_replacement_at_a_random_age():
    """(5.7) and (5.9), for an exponential age of mean 4 and a life whose survival is exp(-sqrt(t))."""

    def B(x, y):
        return math.e * math.sqrt(math.pi) * (erf(np.sqrt(x - y) / 2 + 1) - erf(1))

    policy = general_policy(lambda x, y: 1 - np.exp(-np.sqrt(x - y) - (x - y) / 4) - B(x, y), B)
    only = ["Uf(20)", "R(4, 7)", "frequency(failure)"]
    assert_like_clocks(policy, "age", only, life="weibull(shape=0.5, scale=1)", due="exponential(mean=4)")


def test_marginal_testing():
    """(5.23) and (5.24), for a good spell of rate 1/2 and a marginal one of rate 1, tested every 3."""

    def marginal_after(time):
        return np.exp(-time / 2) - np.exp(-time)

    def parts(x, y):
        first, tests = 3 - y % 3, np.floor(x / 3) - y // 3
        removed = marginal_after(first) + marginal_after(3) * np.exp(-first / 2) * (
            np.expm1(-1.5 * (tests - 1)) / np.expm1(-1.5)
        )
        since = np.where(tests > 0, x % 3, x - y)
        in_place = np.exp(-(x - y - since) / 2) * (np.exp(-since / 2) + marginal_after(since))
        return np.where(tests > 0, removed, 0), in_place

    policy = general_policy(lambda x, y: parts(x, y)[0], lambda x, y: 1 - sum(parts(x, y)))
    assert policy.period == 3
    values = {"wear": "exponential(rate=0.5)", "decay": "exponential(rate=1)", "shock": 0}
    assert_like_clocks(policy, "marginal", ["Uf(20)", "Up(18)", "R(2.7, 9.3)", "frequency(preventive)"], **values)


def test_curves_are_right_continuous_and_keep_their_shape():
    policy = general_policy(*block(erlang, 0.7))
    t = np.array([[0, 1e-3, 0.33, 0.7 - 1e-9], [0.7, 0.71, 2.1, 70.2]])
    blocks = np.array([[0, 0, 0, 0], [1, 1, 3, 100]])
    assert_agrees(policy.preventive_removals(t), blocks)
    assert_agrees(policy.failures(t), blocks * erlang_renewals(0.7) + erlang_renewals(t - 0.7 * blocks))
    assert policy.failures(t).value.shape == policy.reliability([0, 1, 2, 3], age=[[0], [1]]).error.shape == (2, 4)
    assert_agrees(policy.reliability(0, age=[0, 0.4, math.inf]), 1)


def test_the_limit_at_one_phase():
    is_new = (1 + math.exp(-2.6)) / 2
    exact = math.exp(-2) * (1 + is_new * 3.4 / 2) * (1 + 0.6 / 2)
    assert_agrees(general_policy(*block(erlang, 6)).reliability(4, age=50 * 6 + 2.6), exact)


def test_failures_at_a_fixed_age():
    policy = general_policy(*block(lambda age: 0.8 * weibull(2)(age) + 0.2 * (age >= 2.5), 6))
    assert policy.period == 0.5
    assert policy.failures(2.5).value - policy.failures(2.5 - 1e-7).value == pytest.approx(0.2, abs=1e-5)
    life = "mixture(0.8: weibull(shape=2, scale=10), 0.2: fixed(2.5))"
    assert_like_clocks(policy, "block", ["frequency(failure)"], life=life)


def test_a_failure_at_the_time_of_a_block_change():
    policy = general_policy(*block(lambda age: 1.0 * (age >= 3), 6))
    assert_agrees(policy.failures([3, 6, 20]), [1, 2, 6])
    assert_agrees(policy.preventive_removals([5, 6, 18]), [0, 1, 3])


@pytest.mark.parametrize(
    ("time", "period"),
    [
        (lambda y: np.minimum(6, y + 3.7), 0.1),
        (lambda y: np.where(y < 3.3, 6, 9), 0.3),
        (lambda y: np.where(y < 4, 6, y + 2.5), 0.5),
    ],
)
def test_fixed_times_in_x_in_y_and_in_age_are_found(time, period):
    assert general_policy(*removed_at(time, weibull(2.5))).period == pytest.approx(period, rel=1e-12)


def test_a_jump_in_age_where_y_matters_too():
    """Replacement at age 4, and a block change at 6. An exponential life forgets both."""
    policy = general_policy(*removed_at(lambda y: np.minimum(y + 4, 6), weibull(1)))
    # The cycle ends at 4 if nothing failed, or at y + 4 after a last failure at y < 2.
    early = math.exp(-0.4)
    assert_agrees(policy.preventive_removals([3.9, 4, 5.3]), [0, early, early * (1 + 0.13)])
    assert_agrees(policy.preventive_rate(), 1 / (6 - early * (2 + 0.2)))
    assert_agrees(policy.failures(13.3), 1.33)
    assert_agrees(policy.failure_dispersion(), 0.1)
    assert_agrees(policy.reliability(5.1, age=[2.2, 10, math.inf]), math.exp(-0.51))


def test_a_small_jump_is_found():
    def A(x, y):
        return (1 - 1e-5) * weibull(1)(x - y) / 2 + 1e-5 * (x - y >= 4.01)

    assert general_policy(A, lambda x, y: (1 - 1e-5) * weibull(1)(x - y) / 2).period == 4.01


def test_named_times_join_those_found():
    assert general_policy(*block(erlang, 6), fixed_times=[4]).period == 2


@pytest.mark.parametrize(
    ("time", "message"),
    [(lambda y: 6 + y / 2, "moves with y"), (lambda y: np.minimum(6, y + math.pi), "no common step")],
)
def test_other_jumps_are_refused(time, message):
    with pytest.raises(SolveError, match=message):
        general_policy(*removed_at(time, weibull(2.5)))


@pytest.mark.parametrize("unit", [1e-7, 1e9])
def test_any_time_scale(unit):
    policy = general_policy(*block(lambda age: erlang(age / unit), 6 * unit))
    assert_agrees(policy.failures(8 * unit), erlang_renewals(6) + erlang_renewals(2))
    assert policy.failure_rate().value * unit == pytest.approx(erlang_renewals(6) / 6, rel=1e-5)


def test_the_error_falls_as_the_square_of_the_step():
    removal = Removal(*block(erlang, 6))
    cycles = [PreventiveCycle(removal, 6 / n, n, 2 * n, 10**6, ends_at_failure=False) for n in (16, 32, 64)]
    errors = np.array([rate(cycle, of_failures=True) - erlang_renewals(6) / 6 for cycle in cycles])
    assert errors[:-1] / errors[1:] == pytest.approx(4, rel=0.02)


def test_a_small_budget_gives_a_wider_error_and_then_a_refusal():
    life = weibull(0.5)
    exact = flowgraph.load(MODELS / "flehinger_block.sfg", life="weibull(shape=0.5, scale=10)").value("Uf(6)") / 6
    rough = general_policy(*block(life, 6), max_evaluations=8000).failure_rate()
    assert not rough.is_accurate and abs(rough.value - exact) <= rough.error < exact / 100
    with pytest.raises(LimitError, match="the long run is out of reach"):
        general_policy(*block(life, 6), max_evaluations=1000).failure_rate()
    with pytest.raises(LimitError, match=r"the time 1e\+09 is out of reach"):
        general_policy(*by_age(life, 6)).failures(1e9)
    with pytest.raises(LimitError, match="the time is very long"):
        general_policy(*by_age(life, 6)).reliability(1e9, age=math.inf)


def half(x, y):
    return erlang(x - y) / 2


@pytest.mark.parametrize(
    ("A", "message"),
    [
        (lambda x, y: erlang(x - y), "more than 1"),
        (lambda x, y: erlang(x - y) / 4, "tends to 0.75"),
        (lambda x, y: -erlang(x - y), "not a probability"),
        (lambda x, y: math.nan, "is nan, not a probability"),
        (lambda x, y: None, "returned None"),
        (lambda x, y: (x - y) * np.exp(y - x), r"A\(x, 0\) falls"),
        (lambda x, y: 0.5, "just after x = 0"),
        (lambda x: 0.5, "raised TypeError"),
        (lambda x, y: half(x, y) if y == 0 else 1 / 0, "raised ZeroDivisionError"),
    ],
)
def test_bad_functions_are_named(A, message):
    with pytest.raises(ModelError, match=message):
        general_policy(A, half)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: general_policy(0.5, half), "A must be a function"),
        (lambda: general_policy(half, half, period=3), "unknown option 'period'"),
        (lambda: general_policy(half, half, tolerance=0), "tolerance must be"),
        (lambda: general_policy(half, half, max_evaluations="many"), "max_evaluations must be"),
        (lambda: general_policy(half, half, fixed_times=[-1]), "fixed_times must be"),
        (lambda: general_policy(half, half).failures(math.inf), "t must be finite"),
        (lambda: general_policy(half, half).reliability(1, age="old"), "age must be a time"),
        (lambda: general_policy(half, half).reliability([1, 2], age=[1, 2, 3]), "do not fit"),
    ],
)
def test_wrong_calls(call, message):
    with pytest.raises(UsageError, match=message):
        call()
