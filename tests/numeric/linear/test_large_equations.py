"""The solvers of large chains, against elimination without subtraction, exact fractions and closed forms."""

from fractions import Fraction
from functools import reduce

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse, stats

from flowgraph.numeric.linear import equations
from flowgraph.numeric.linear.connectivity import weight_matrix
from flowgraph.numeric.linear.equations import ITERATION, IllConditioned, Solution, SparseEquations, accurate_product
from flowgraph.numeric.linear.gth import Elimination
from flowgraph.numeric.linear.krylov import reward_by_projection
from flowgraph.numeric.linear.occupation import Cycles, LongRunShares, Occupation
from flowgraph.numeric.linear.reduction import Reduction
from flowgraph.numeric.linear.solvers import chain_solver
from flowgraph.numeric.linear.squaring import by_squaring
from flowgraph.numeric.status import computing
from tests.numeric.forcing import as_if_large

SEEDS = st.integers(0, 10**6)


def random_rates(seed, size, decades, blocks=1, coupling=1.0):
    """An irreducible chain with rates over so many decades, and blocks whose links are `coupling` times as weak."""
    rng = np.random.default_rng(seed)
    sources = np.tile(np.arange(size), 4)
    targets = np.append(np.roll(np.arange(size), -1), (sources[size:] + rng.integers(-6, 7, 3 * size)) % size)
    crosses = sources * blocks // size != targets * blocks // size
    rates = 10 ** rng.uniform(-decades, 0, len(sources)) * np.where(crosses, coupling, 1)
    return weight_matrix(size, sources, targets, rates)


def eliminated(rates, exits):
    links = rates.tocoo()
    return Elimination(links.row, links.col, links.data, exits)


def stationary(rates):
    onward, returning = rates.tolil(), rates[:, [0]].toarray()[:, 0]
    onward[:, 0] = 0
    times = eliminated(onward.tocsr(), returning).visits(np.eye(len(returning))[0])
    return times / times.sum()


def independent_queues(count, length, up, down):
    """The rates of so many queues side by side, whose long run is a product."""
    one = sparse.diags_array([np.full(length - 1, down), np.full(length - 1, up)], offsets=[-1, 1])
    rates = one
    for _ in range(count - 1):
        rates = sparse.kronsum(rates, one)
    return sparse.csr_array(rates)


@given(SEEDS)
def test_products_are_right_to_thirty_digits(seed):
    rng = np.random.default_rng(seed)
    links, x = random_rates(seed, 12, 8), rng.normal(size=12) * 10 ** rng.uniform(-8, 8, 12)
    for row, high, low in zip(links.toarray(), *accurate_product(links, x)):
        exact = sum(Fraction(weight) * Fraction(value) for weight, value in zip(row, x))
        assert abs(Fraction(high) + Fraction(low) - exact) <= 1e-29 * (row @ abs(x))


@given(SEEDS, st.integers(2, 80), st.sampled_from([0, 3, 12]))
def test_exact_factors_keep_every_digit_and_incomplete_ones_stay_below(seed, size, decades):
    rates, exits, b = random_rates(seed, size, decades), 1e-30 * np.eye(size)[0], np.eye(size)[-1]
    expected = eliminated(rates, exits)
    with as_if_large():
        exact, incomplete = Reduction(rates, exits), Reduction(rates, exits, 0.1)
    assert exact.solve(b) == pytest.approx(expected.solve(b), rel=1e-12, abs=0)
    assert exact.visits(b) == pytest.approx(expected.visits(b), rel=1e-12, abs=0)
    assert np.all((incomplete.solve(b) >= 0) & (incomplete.solve(b) <= exact.solve(b) * (1 + 1e-12)))


@given(SEEDS, st.integers(10, 70), st.sampled_from([1, 6]), st.sampled_from([1, 1e-6, 1e-12, 1e-20]), st.booleans())
def test_long_run_shares_lie_within_their_bounds(seed, size, decades, coupling, may_eliminate):
    rates = random_rates(seed, size, decades, 3, coupling)
    expected = stationary(rates)
    with as_if_large(may_eliminate=may_eliminate), computing():
        try:
            shares = LongRunShares(rates, np.eye(size)[0])
        except IllConditioned:
            assert not may_eliminate and coupling * 10.0**-decades < 1e-9
            return
        rarest = shares.total_reward(np.eye(size)[expected.argmin()])
        value, error = shares.values_and_errors()
    assert np.all(abs(value - expected) <= error)
    assert rarest.error <= 1e-9 * rarest.value or not may_eliminate


@settings(max_examples=10)
@given(SEEDS, st.integers(10, 70), st.sampled_from([1e-2, 1e-12, 1e-40]))
def test_the_time_until_a_rare_exit_needs_no_exact_factors(seed, size, leak):
    rates, exits, start = random_rates(seed, size, 2), leak * np.eye(size)[size // 2], np.eye(size)[0]
    with as_if_large(may_eliminate=False), computing():
        time = Occupation(Cycles.until_exit(rates, exits, start), start).total_reward(np.ones(size))
    assert abs(time.value - eliminated(rates, exits).solve(np.ones(size))[0]) <= time.error <= 1e-9 * time.value


@settings(max_examples=10)
@given(SEEDS, st.integers(10, 50))
def test_a_batch_with_signed_rewards_equals_elimination(seed, size):
    links, rng = random_rates(seed, size, 4).tocoo(), np.random.default_rng(seed)
    weights, exits = links.data[:, None] * [1, 2], np.eye(size)[0][:, None] * [1, 1e-3]
    expected, rewards = Elimination(links.row, links.col, weights, exits), rng.normal(size=(size, 2))
    with as_if_large(), computing():
        solver = chain_solver(links.row, links.col, weights, exits)
        x, y = solver.solve(rewards), solver.visits(abs(rewards))
    assert np.all(abs(x - expected.solve(rewards)) <= 1e-12 * expected.solve(abs(rewards)))
    assert y == pytest.approx(expected.visits(abs(rewards)), rel=1e-12, abs=0)


def test_equations_beyond_the_reach_of_iteration_are_refused():
    rates, exits = random_rates(1, 60, 1), 1e-30 * np.eye(60)[0]
    with as_if_large(may_eliminate=False), computing(), pytest.raises(IllConditioned, match="60 states"):
        Solution(SparseEquations(rates, exits).backward, np.ones(60))


@pytest.mark.parametrize("up", [1e-2, 30.0])
def test_a_wide_chain_gives_its_rarest_state(up):
    rates, one = independent_queues(4, 9, up, 1.0), up ** np.arange(9)
    rarest = np.eye(1, 9**4, 0 if up > 1 else 9**4 - 1)[0]
    with computing() as methods:
        share = LongRunShares(rates, np.eye(1, 9**4)[0]).total_reward(rarest)
    assert abs(share.value - (one.min() / one.sum()) ** 4) <= share.error <= 1e-9 * share.value
    assert methods == [ITERATION]


def test_a_wide_chain_of_groups_that_hardly_ever_meet(monkeypatch):
    monkeypatch.setattr(equations, "_THRESHOLDS", (0.1,))  # so that only aggregation can help
    fast, slow = (1 / 1.3) ** np.arange(6), 0.5 ** np.arange(30)
    rates = sparse.csr_array(sparse.kronsum(independent_queues(3, 6, 1.0, 1.3), independent_queues(1, 30, 1e-9, 2e-9)))
    expected = reduce(np.kron, [slow, fast, fast, fast])
    with computing():
        shares = LongRunShares(rates, np.eye(1, len(expected))[0])
        rarest = shares.total_reward(1.0 * (expected == expected.min()))
    assert abs(rarest.value - expected.min() / expected.sum()) <= rarest.error <= 1e-9 * rarest.value


def test_a_long_narrow_chain_is_eliminated_whichever_end_is_likely():
    size = 50_000
    with computing() as methods:
        shares = LongRunShares(independent_queues(1, size, 2.0, 1.0), np.eye(1, size)[0])
        share = shares.total_reward(np.eye(1, size, size - 500)[0])
    assert abs(share.value - 2.0**-500) <= share.error <= 1e-9 * share.value
    assert ITERATION not in methods


@settings(max_examples=6)
@given(SEEDS, st.sampled_from([1, 1e-7]), st.sampled_from([0, 1e-9, 1e-3]), st.booleans())
def test_projected_curves_lie_within_their_errors(seed, coupling, leak, summed):
    size, times = 40, np.array([3e2, 1e5, 4e5])
    rates, states = random_rates(seed, size, 3, 4, coupling), np.eye(size)
    leaks, reward = leak * states[15], states[25]
    q = sparse.csc_array(rates.T - sparse.diags_array(rates.sum(axis=1) + leaks))
    expected = by_squaring(q, leaks, reward[None], states[0], times, summed=summed)[0][:, 0]
    with as_if_large(), computing():
        found = reward_by_projection(rates, leaks, reward, states[0], times, summed=summed)
    assert np.all(abs(found.value - expected) <= found.error + 1e-11 * expected)
    assert np.all(found.error <= 1e-7 * np.maximum(expected, 1))


def test_a_projection_keeps_the_digits_of_a_rare_state():
    units, failure, repair, times = 12, 1e-2, 1.0, np.array([2.0, 5.0])
    rates = independent_queues(units, 2, failure, repair)
    down = failure / (failure + repair) * -np.expm1(-(failure + repair) * times)
    most_are_down = 1.0 * (np.bitwise_count(np.arange(2**units)) >= 8)
    with computing():
        found = reward_by_projection(
            rates, np.zeros(2**units), most_are_down, np.eye(1, 2**units)[0], times, summed=False
        )
    assert np.all(
        (abs(found.value - stats.binom.sf(7, units, down)) <= found.error) & (found.error < 1e-7 * found.value)
    )
