"""What has no formula is solved once for all its measures, and a sweep keeps what it does not change."""

import numpy as np
import pytest

import flowgraph
from flowgraph.numeric.engines.ages import chain
from flowgraph.numeric.engines.regenerative.cycles import Cycle
from flowgraph.numeric.linear.gth import Elimination
from tests.checks import MODELS

QUEUE = """param r = 0.5
    for i in 1..60 { q[i - 1] -> q[i] rate r; q[i] -> q[i - 1] rate 1 }
    output length = sum(i*prob(q[i]) for i in 1..60)
"""


def counted(monkeypatch, kind):
    made, make = [], kind.__init__
    monkeypatch.setattr(kind, "__init__", lambda *arguments: made.append(make(*arguments)))
    return made


def test_a_sum_of_probabilities_solves_each_chain_once(monkeypatch):
    eliminations, rates = counted(monkeypatch, Elimination), np.linspace(0.1, 0.5, 6)
    assert flowgraph.loads(QUEUE).compile("length")(r=rates) == pytest.approx(rates / (1 - rates), rel=1e-12)
    assert len(eliminations) == len(rates)


def test_stays_share_their_cycles_and_a_sweep_keeps_those_that_it_does_not_change(monkeypatch):
    cycles, ages = counted(monkeypatch, Cycle), [101.0, 202.0, 303.0, 404.0, 505.0, 606.0]
    model = flowgraph.load(MODELS / "pump.sfg").using("regenerative")
    total = model.compile("prob(running) + prob(failed) + prob(overhaul)")(T=ages)
    assert total == pytest.approx(1, rel=1e-10)
    assert len(ages) <= len(cycles) <= len(ages) + 2


def test_the_frequencies_of_two_events_share_their_grids_and_solutions(monkeypatch):
    solved, lu_factors = [], chain.lu_factors
    monkeypatch.setattr(chain, "lu_factors", lambda matrix: solved.append(matrix.shape) or lu_factors(matrix))
    model = flowgraph.load(MODELS / "flehinger_checkout.sfg").using("ages")
    failures = model.value("frequency(failure)", T=3.21)
    assert solved
    solved.clear()
    assert model.value("cost", T=3.21) > 5 * failures
    assert not solved


def test_a_mesh_grid_builds_one_process_for_each_set_of_rates(monkeypatch):
    eliminations, (price, rates) = counted(monkeypatch, Elimination), np.mgrid[1:4, 0.1:0.5:6j]
    cost = flowgraph.loads(f"{QUEUE} param price = 1").compile("price*length")
    assert cost(price=price, r=rates) == pytest.approx(price * rates / (1 - rates), rel=1e-12)
    assert len(eliminations) == 6


@pytest.mark.parametrize("size", [5, 70])
def test_visits_solve_the_transposed_equations(size):
    probabilities = np.random.default_rng(0).dirichlet(np.ones(size + 1), size)
    steps, start = probabilities[:, 1:], np.arange(size) / size
    factors = Elimination(*np.nonzero(steps), steps.ravel(), probabilities[:, 0])
    assert factors.visits(start) == pytest.approx(np.linalg.solve(np.eye(size) - steps.T, start), rel=1e-10)
