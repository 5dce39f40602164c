"""Three and more ages at once."""

import numpy as np
import pytest
from scipy import linalg, special

import flowgraph
from flowgraph.numeric.engines.ages.grid import discretize
from flowgraph.numeric.engines.ages.sweeps import CellSweep
from flowgraph.numeric.laws.densities import Weibull
from tests.checks import MODELS, assert_right

PUMPS = flowgraph.load(MODELS / "pumps.sfg")


def renewal_processes(laws):
    return flowgraph.loads("".join(f"dist {c} = {law}; x -> x after {c} as {c}\n" for c, law in zip("ABCDE", laws)))


@pytest.mark.parametrize("loss", [0.0, 0.5 + 2j])
def test_a_sweep_solves_the_kronecker_sum(loss):
    axes = [
        (discretize({"F": Weibull(shape, 1.0)}, np.linspace(0, 2, cells + 1), nodes, "F"), speed)
        for shape, cells, nodes, speed in [(2.0, 3, 2, 1), (1.5, 2, 3, 0), (3.0, 4, 2, 0.5)]
    ]
    system = np.array([[loss]])
    for matrices, speed in axes:
        system = np.kron(system, np.eye(matrices.size)) - np.kron(
            np.eye(len(system)), speed * matrices.inner.T.toarray()
        )
    right = np.random.default_rng(0).random(len(system)).astype(system.dtype)
    assert CellSweep(axes, loss)(right) == pytest.approx(linalg.solve(system, right), rel=1e-10, abs=1e-12)


def test_with_exponential_repairs_only_the_mean_life_counts():
    load = 60 / (1000 * special.gamma(1.5))
    weights = np.cumprod([1, 3 * load, 2 * load, load])
    assert_right(PUMPS.result("U", repair="exponential(mean=60)"), weights[2:].sum() / weights.sum(), rel=1e-4)


def test_three_pumps_with_lognormal_repairs():
    """A simulation gave this value, with a standard error of 6e-6."""
    result = PUMPS.result("U")
    assert result.value == pytest.approx(0.0167786, abs=2.5e-5)
    assert result.is_accurate


@pytest.mark.parametrize("measure", ["MTTF", "passage(down)"])
def test_first_passages_agree_with_stages(measure):
    values = {"repair": "exponential(mean=60)", "s": 1e-3 + 1e-3j}
    by_stages = PUMPS.result(measure, life="erlang(k=2, mean=1000)", **values)
    by_ages = PUMPS.result(measure, life="survival((1 + t/500)*exp(-t/500))", **values)
    assert "grids in age" in by_ages.method
    assert_right(by_ages, by_stages.value, rel=1e-4)


def test_the_count_of_one_of_three_renewal_processes():
    model = renewal_processes(["survival((1 + t)*exp(-t))", "weibull(shape=2, scale=3)", "weibull(shape=2, scale=4)"])
    assert_right(model.result("count(A, 6)"), 3 - (1 - np.exp(-12)) / 4, rel=1e-4)
    assert_right(model.result("dispersion(A)"), 2 / 2**3, rel=1e-4)


@pytest.mark.parametrize("count", [4, 5])
def test_too_many_ages_are_refused_by_name(count):
    model = renewal_processes([f"lognormal(mu={k}, sigma=1)" for k in range(count)])
    with pytest.raises(flowgraph.SolveError, match=r"state x, the clocks A, B, C, D.*simulate"):
        model.value("frequency(A)")
