"""The standby system with recall (2011): the paper's formulas, and the exact process."""

import mpmath
import pytest
from scipy.optimize import minimize_scalar

import flowgraph
from tests.checks import MODELS

mp = mpmath.mp.clone()
mp.dps = 25

# mu_r, mu_p, then the printed lambda_c*, Pr, A* and A0
TABLE_2 = [
    (1, 10, 0.9442, 0.5144, 0.6858, 0.6667),
    (1, 15, 1.7013, 0.3702, 0.7103, 0.6667),
    (2, 20, 0.7059, 0.5862, 0.8607, 0.8571),
    (2, 25, 1.2452, 0.4454, 0.8661, 0.8571),
]
CASES = pytest.mark.parametrize(
    ("nu", "lambda_c", "mu_r", "mu_p"), [(1, 0.9375, 1, 10), (2, 0.5, 2, 20), (0.5, 0.25, 2, 5)]
)


def assert_agrees(result, exact):
    assert abs(result.value - exact) <= result.error + 2**-52 * abs(exact)
    assert result.is_accurate and result.error <= 1e-8 * abs(exact)


def example_4_1(nu, lambda_c, mu_r, mu_p):
    """Return E[X], Pr, and the probabilities 1 - kappa that a repair and a maintenance outlast X."""
    rate, power = 1 + mp.mpf(lambda_c), 1 / mp.mpf(nu)
    overruns = [mp.quad(lambda u, mu=mu: mp.exp(-u - mu * (u / rate) ** power), [0, 1, 8, 70]) for mu in (mu_r, mu_p)]
    return mp.gamma(1 + power) / rate**power, 1 / rate, *overruns


@pytest.mark.parametrize("row", TABLE_2)
def test_table_2(row):
    mu_r, mu_p, *printed = row
    model = flowgraph.load(MODELS / "standby_formulas.sfg", mu_r=mu_r, mu_p=mu_p)
    A = model.compile("A")
    best = minimize_scalar(lambda rate: -A(lambda_c=rate), bounds=(0.5, 2), options={"xatol": 1e-6}).x
    found = [best, *(model.value(output, lambda_c=printed[0]) for output in ("Pr", "A", "A0"))]
    assert found == pytest.approx(printed, abs=5e-5)


@CASES
def test_the_papers_formulas(nu, lambda_c, mu_r, mu_p):
    model = flowgraph.load(MODELS / "standby_formulas.sfg", nu=nu, lambda_c=lambda_c, mu_r=mu_r, mu_p=mu_p)
    operation, Pr, slow_repair, slow_maintenance = example_4_1(nu, lambda_c, mu_r, mu_p)
    units = 1 / (Pr * slow_repair + (1 - Pr) * slow_maintenance)
    up, down = operation * units, Pr / mu_r + (1 - Pr) / mu_p  # (4.4), (4.5)
    life, _, overrun, _ = example_4_1(nu, 0, mu_r, mu_p)
    expected = {
        "MSUT": up,
        "MSDT": down,
        "A": up / (up + down),  # (4.6)
        "cost": units * (10 * Pr + 1 - Pr) / (up + down),  # (5.1)
        "MSUT0": life / overrun,  # (3.6)
        "MSDT0": 1 / mp.mpf(mu_r),  # (3.7)
        "A0": 1 / (1 + overrun / (mu_r * life)),  # (4.7)
        "cost0": 10 / (life + overrun / mu_r),  # (5.2)
    }
    for output, exact in expected.items():
        assert_agrees(model.result(output), exact)


@CASES
def test_the_exact_process(nu, lambda_c, mu_r, mu_p):
    model = flowgraph.load(MODELS / "standby.sfg", nu=nu, lambda_c=lambda_c, mu_r=mu_r, mu_p=mu_p)
    operation, Pr, slow_repair, slow_maintenance = example_4_1(nu, lambda_c, mu_r, mu_p)
    breakdown = Pr * slow_repair + (1 - Pr) * slow_maintenance
    waiting = Pr * slow_repair / mu_r + (1 - Pr) * slow_maintenance / mu_p  # E[max(X, Y)] - E[X]
    expected = {
        "T0": operation + operation / breakdown,
        "MSUT": operation / breakdown,
        "MSDT": waiting / breakdown,
        "A": operation / (operation + waiting),
        "cost": (10 * Pr + 1 - Pr) / (operation + waiting),
    }
    for output, exact in expected.items():
        assert_agrees(model.result(output), exact)


@pytest.mark.parametrize("row", TABLE_2)
def test_recall_never_pays_with_exponential_lives(row):
    model = flowgraph.load(MODELS / "standby.sfg", mu_r=row[0], mu_p=row[1])
    never, *recalling = (model.value("A", lambda_c=rate) for rate in (0, 0.1, row[2], 10))
    assert never == pytest.approx(row[-1], abs=5e-5)
    assert max(recalling) < never
