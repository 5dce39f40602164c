"""The solver and the simulator against a plain Markov chain, on random models whose clocks have no memory."""

import numpy as np
import pytest
from hypothesis import Phase, given, note, settings
from hypothesis import strategies as st
from scipy.linalg import expm

from flowgraph.language import Source
from flowgraph.results import Result
from flowgraph.simulation import CrossCheck, runs, simulate
from flowgraph.solver import Solver
from tests.random_models import exponential_model

RUNS = 3000
SEEDED = st.randoms(use_true_random=True)
FEW = settings(max_examples=7, phases=[Phase.generate])  # a smaller seed is no simpler a model


@pytest.fixture(autouse=True)
def giving_up_early(monkeypatch):
    monkeypatch.setattr(runs, "MOST_TRIAL_STEPS", 5000)


def solver_of(sketch):
    note(str(sketch))
    return Solver(Source(str(sketch), "<random>"), {"s": "0.5"})


def chain_values(sketch, clock_rates):
    """Return measures from matrix exponentials of the generator."""
    size = sketch.size
    rates, hits = np.zeros((2, size, size))
    for arrow in sketch.arrows:
        rate = arrow.weight * arrow.speed * clock_rates.get(arrow.clock, 1)
        rates[arrow.source, arrow.target] += rate
        hits[arrow.source, arrow.target] += rate * arrow.is_event
    generator = rates - np.diag(rates.sum(axis=1))
    unhit, hazard = generator - hits, hits.sum(axis=1)
    at_two, until_two = np.split(expm(2 * np.block([[generator, np.eye(size)], [np.zeros((size, 2 * size))]]))[0], 2)
    limit = expm(1e5 * generator)[0]
    return {
        "prob(s1, 2)": at_two[1],
        "time_in(s1, 2)": until_two[1],
        "count(hit, 2)": until_two @ hazard,
        "cdf(hit, 1, from=s1)": 1 - expm(unhit)[1].sum(),
        "pdf(hit, 1)": expm(unhit)[0] @ hazard,
        "reach(hit)": 1 - expm(1e5 * unhit)[0].sum(),
        "passage(hit)": np.linalg.solve(0.5 * np.eye(size) - unhit, hazard)[0],
        "reliability(hit, 1, age=2)": at_two @ expm(unhit).sum(axis=1),
        "reliability(hit, 1, age=inf)": limit @ expm(unhit).sum(axis=1),
        "prob(s1)": limit[1],
        "frequency(hit)": limit @ hazard,
    }


@FEW
@given(SEEDED)
def test_both_agree_with_the_markov_chain(rng):
    sketch, clock_rates = exponential_model(rng)
    solver, exact = solver_of(sketch), chain_values(sketch, clock_rates)
    for (text, value), estimate in zip(exact.items(), simulate(solver, list(exact), runs=RUNS)):
        assert solver.result(text).value == pytest.approx(value, rel=1e-8, abs=1e-9), text
        assert not CrossCheck(Result(value, 1e-9, "expm"), estimate).disagrees, f"{text} = {value}, not {estimate}"
