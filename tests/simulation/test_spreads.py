"""Quantiles, cdfs and variances of random amounts, against the laws that they are known to have."""

import csv
import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from click.testing import CliRunner
from scipy import stats

import flowgraph
from flowgraph import FlowgraphError, ModelError, SolveError
from flowgraph.cli import command
from flowgraph.simulation import batches
from tests.simulation.closed_forms import assert_always, assert_estimates, estimate

TICKS = "param c = 3; a -> a rate 2 as tick; output N = count(tick, 2); output P90 = quantile(N, 0.9)"  # Poisson(4)
UNIT = "part u { up -> down rate 0.5 as failure }; let gas = 3*u.up"  # up for min(life, t), with an atom at t
AT_2 = math.exp(-1)


@pytest.mark.parametrize(
    ("text", "expression", "exact"),
    [
        (TICKS, "variance(count(tick, 2))", 4),
        (TICKS, "variance(c*N + 7)", 36),
        (TICKS, "variance(count(tick, 3) - count(tick, 1))", 4),
        (TICKS, "variance(count(tick, inf, discount=0.5))", 2),
        (TICKS, "cdf(N, 3)", stats.poisson.cdf(3, 4)),
        (TICKS, "cdf(0.1*N, 0.3)", stats.poisson.cdf(3, 4)),
        (TICKS, "cdf(-N, -3)", stats.poisson.sf(2, 4)),
        (TICKS, "mean(N)", 4),
        (TICKS, "variance(N)/N", 1),
        (UNIT, "cdf(time_in(u.down, 2), 0)", AT_2),
        (UNIT, "cdf(total(gas, 2), 5.999)", 1 - AT_2),
        (UNIT, "quantile(total(gas, 2)/6, 0.5)", math.log(2)),
        (UNIT, "quantile(time_in(u.up, inf), 0.9) - quantile(time_in(u.up, inf), 0.1)", 2 * math.log(9)),
        (UNIT, "cdf(time_in(u.down, inf), 1e6) + 1", 1),
        ("a -> a rate 3 as tick; a -> b rate 1", "cdf(count(tick, inf, until=b), 1)", 1 - 0.75**2),
    ],
)
def test_spread(text, expression, exact):
    assert_estimates(text, expression, exact, runs=10_000)


def test_a_quantile_well_within_an_atom_is_that_value():
    found = estimate(TICKS, "P90", runs=50_000)
    assert (found.value, found.error) == (stats.poisson.ppf(0.9, 4), 0)
    assert_always("dist D = fixed(0.3); a -> b after D; b -> a after D", "quantile(time_in(a, 1), 0.3)", 0.6)
    assert estimate(UNIT, "quantile(total(gas, 2), 0.9)").interval == pytest.approx((6, 6))
    assert estimate(UNIT, "quantile(time_in(u.down, inf), 0.5)").value == math.inf


def test_rounding_does_not_split_an_atom():
    text = "part u { a -> b rate 9; b -> a rate 9 }"
    assert estimate(text, "cdf(time_in(u.a, 7.7) + time_in(u.b, 7.7), 7.7)").value == 1


@pytest.mark.parametrize(
    ("text", "expression", "exact"),
    [
        (UNIT, "quantile(time_in(u.up, 2), 0.3)", -2 * math.log(0.7)),
        (UNIT, f"quantile(time_in(u.up, 2), {1 - AT_2 + 0.002})", 2),  # at the edge of the atom
        (TICKS, f"quantile(N, {stats.poisson.cdf(4, 4) - 0.002})", 4),  # half of the estimates are 5
        (UNIT, "quantile(time_in(u.up, 9), 0.6) - quantile(time_in(u.up, 9), 0.4)", 2 * math.log(1.5)),
        (TICKS, "variance(N)", 4),
    ],
)
def test_intervals_cover(text, expression, exact):
    model = flowgraph.loads(text)
    intervals = [model.simulate(expression, runs=1000, seed=seed).interval for seed in range(100)]
    assert sum(low - 1e-9 <= exact <= high + 1e-9 for low, high in intervals) >= 88  # which 95% misses once in 700


def test_the_error_of_a_quantile_is_near_its_asymptotic_value():
    found = estimate(UNIT, "quantile(time_in(u.up, 9), 0.5)", runs=40_000)
    assert found.error == pytest.approx(math.sqrt(0.25 / 40_000) / 0.25, rel=0.3)


def test_the_values_are_those_of_the_estimate_on_any_workers(monkeypatch):
    monkeypatch.setattr(batches, "BATCH", 100)
    model = flowgraph.loads(TICKS)
    with ThreadPoolExecutor(3) as executor:
        values = model.sample("N", runs=1050, executor=executor).values
    found = model.simulate("variance(N)", runs=1050)
    assert np.array_equal(found.samples[0].values, values)
    assert found.value == pytest.approx(values.var(ddof=1))


def test_a_state_keeps_its_meaning_beside_an_output_of_its_name():
    assert flowgraph.loads("a -> b rate 2; output b = count(b, 1)").value("variance(b)") == pytest.approx(0.25)


@pytest.mark.parametrize(
    ("expression", "words"),
    [
        ("quantile(N^2, 0.5)", "random amount, and this is neither"),
        ("variance(N/frequency(tick))", "this is neither"),
        ("quantile(count(tock, 2), 0.5)", "tock"),
        ("quantile(N)", r"quantile\(AMOUNT, p\)"),
        ("quantile(N, 1.5)", "from 0 to 1"),
        ("quantile(N, 1)", "end of the amount's range"),
        ("quantile(N, 0.9999)", "too rare"),
        ("cdf(N, N)", "depends on another"),
        ("variance(N + count(tick, 1, until=tick))", "from one run"),
    ],
)
def test_refusal(expression, words):
    with pytest.raises((ModelError, SolveError), match=words):
        estimate(TICKS, expression)


def test_the_engines_point_to_simulate_and_never_put_in_the_mean():
    model = flowgraph.loads(TICKS)
    for ask in (model.value, model.plan, model.compile):
        with pytest.raises(FlowgraphError, match="flowgraph simulate"):
            ask("P90")
    assert str(model.formula("P90")) == "quantile(count(tick, 2), 0.9)"
    assert "def N(" in model.module()


def test_the_command_writes_the_values_and_their_histogram(tmp_path):
    (path := tmp_path / "ticks.sfg").write_text(TICKS)
    for name in ("values.csv", "histogram.svg"):
        arguments = ["simulate", str(path), "--runs", "500", "-o", str(tmp_path / name)]
        assert CliRunner().invoke(command, arguments).exit_code == 0
    heading, *rows = csv.reader((tmp_path / "values.csv").read_text().splitlines())
    assert heading == ["N"]
    assert [float(cell) for (cell,) in rows] == list(flowgraph.loads(TICKS).sample("N", runs=500).values)
    assert "90% quantile" in (tmp_path / "histogram.svg").read_text()
