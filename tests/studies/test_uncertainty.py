import json
import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import flowgraph
from flowgraph import AccuracyWarning, FlowgraphError, ModelError, UsageError
from tests.checks import run

SMALL_TREE = """
param l1 ~ lognormal(mean=2e-5, error_factor=3)
param l2 ~ lognormal(mean=1e-5, error_factor=3)
param l3 ~ lognormal(mean=2e-5, error_factor=3)
part e1 { ok -> failed rate l1 }
part e2 { ok -> failed rate l2 }
part e3 { ok -> failed rate l3 }
part e4 { ok -> failed rate l2 }
group top = (e1.failed and e2.failed) or (e3.failed and e4.failed)
output Q = prob(top, 8760)
case "Better seals" set l2 = 2e-6
require Q < 0.01 "the client's target"
"""
SIGMAS = 5  # standard errors; with 15 degrees of freedom, noise goes further once in 6,000 times


def near(value, error, expected):
    return abs(value - expected) <= SIGMAS * error + 1e-12 * abs(expected)


def small_tree_moment(order):
    """By Gauss-Hermite quadrature over the three lognormal rates."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    sigma = math.log(3) / stats.norm.ppf(0.95)
    failed = [-np.expm1(-8760 * mean * np.exp(sigma * nodes - sigma**2 / 2)) for mean in (2e-5, 1e-5, 2e-5)]
    a, b, c = np.meshgrid(*failed, indexing="ij")
    return np.einsum("i,j,k,ijk", *[weights / weights.sum()] * 3, (1 - (1 - a * b) * (1 - c * b)) ** order)


def test_a_shared_rate_is_drawn_once():
    done = run("solve", "-", "--uncertainty", "--format", "json", text=SMALL_TREE)
    found = json.loads(done.stdout)
    spread, mean = found["Q"]["uncertainty"], small_tree_moment(1)
    assert found["Q"]["value"] == pytest.approx(0.026776830672032736)
    assert near(spread["mean"], spread["error"], mean) and spread["error"] < 1e-6
    assert near(spread["sd"], spread["sd_error"], math.sqrt(small_tree_moment(2) - mean**2))
    assert spread["quantiles"]["0.95"] == pytest.approx(0.0655, abs=2e-4)
    assert next(iter(spread["sobol"])) == "l2" and spread["failed"] == 0
    assert (done.exit_code, found["requirements"][0]["verdict"]) == (1, "not met")


@pytest.mark.parametrize(
    ("law", "same"),
    [
        ("lognormal(median=2, error_factor=2)", stats.lognorm(math.log(2) / stats.norm.ppf(0.95), scale=2)),
        ("gamma(shape=3, rate=2)", stats.gamma(3, scale=0.5)),
        ("beta(a=2, b=5)", stats.beta(2, 5)),
        ("uniform(low=1, high=4)", stats.uniform(1, 3)),
        ("triangular(low=1, mode=2, high=5)", stats.triang(0.25, 1, 4)),
        ("weibull(shape=2, scale=3)", stats.weibull_min(2, scale=3)),
        ("normal(mean=2.5, sd=1)", stats.truncnorm(-2.5, np.inf, 2.5, 1)),
        ("gompertz(rate=2, growth=1)", stats.gompertz(2)),
        ("shifted(exponential(mean=2), by=1)", stats.expon(1, 2)),
    ],
)
def test_a_parameter_has_its_law_and_elsewhere_its_mean(law, same):
    model = flowgraph.loads(f"param x ~ {law}; output y = x")
    found = model.uncertainty("y", samples=4096)
    assert model.value("y") == pytest.approx(same.mean())
    assert near(found.mean, found.error, same.mean()) and near(found.sd, found.sd_error, same.std())
    assert all(near(x, found.quantile_errors[p], same.ppf(p)) for p, x in found.quantiles.items())


def test_a_normal_law_that_is_cut_off_says_so():
    with pytest.warns(flowgraph.ModelWarning, match="moves the mean from 1 to 1.288"):
        flowgraph.loads("param x ~ normal(mean=1, sd=1)")


def test_a_setting_or_a_case_can_give_a_law():
    model = flowgraph.loads(
        'param x = 1, p = [1, 2]; case "wide" set x = gamma(shape=2, rate=1), p[2] = beta(a=1, b=1)'
    )
    assert model.case("wide").uncertainty("x + p[2]", samples=4096).sd == pytest.approx(math.sqrt(2 + 1 / 12), rel=0.02)
    assert model.value("x", x="uniform(low=2, high=4)") == 3


def test_a_mixture_and_a_law_with_an_uncertain_argument():
    model = flowgraph.loads(
        "param m ~ mixture(0.25: fixed(1), 0.75: uniform(low=2, high=4)); param x ~ exponential(mean=m), twice = 2*x"
    )
    found, square = model.uncertainty("twice", samples=2**14), 0.25 + 0.75 * 28 / 3
    assert model.value("twice") == pytest.approx(5)
    assert near(found.mean, found.error, 5) and near(found.sd, found.sd_error, 2 * math.sqrt(2 * square - 2.5**2))
    assert set(found.sobol) == {"m", "x"}


@settings(max_examples=10)
@given(st.lists(st.integers(0, 9), min_size=2, max_size=5), st.integers(0, 1000))
def test_the_indices_of_sobols_g_function(weights, seed):
    text = "".join(f"param x{k} ~ uniform(low=0, high=1)\n" for k in range(len(weights)))
    product = "*".join(f"(abs(4*x{k} - 2) + {a})/(1 + {a})" for k, a in enumerate(weights))
    found = flowgraph.loads(text).uncertainty(product, samples=4096, seed=seed)
    own = 1 / (3 * (1 + np.array(weights)) ** 2)
    variance = np.prod(1 + own) - 1
    for k, share in enumerate(own):
        index = found.sobol[f"x{k}"]
        assert near(index.first, index.first_error, share / variance) and index.first_error < 0.03
        assert near(index.total, index.total_error, share * (variance + 1) / (1 + share) / variance)


def test_the_intervals_cover():
    model = flowgraph.loads("param x ~ gamma(shape=4, rate=4), y ~ uniform(low=0, high=2)")
    intervals = [model.uncertainty("exp(-x*y)", samples=256, seed=seed).interval for seed in range(60)]
    exact = 2 / 3 * (1 - 1.5**-3)  # the mean over y of (1 + y/4)^-4
    assert sum(low < exact < high for low, high in intervals) >= 51  # of 57 expected; fewer once in 1,000 times


def test_draws_out_of_range_are_counted_and_told():
    text = "param p ~ uniform(low=0.5, high=1.125), q ~ uniform(low=1, high=2); dist F = exponential(rate=q)\n"
    text += "a -> b after F with p; a -> c after F with 1 - p; output y = reach(b); require y > 0.75"
    with pytest.warns(AccuracyWarning, match="has no value at .* of 512 draws"):
        found = flowgraph.loads(text).uncertainty("y", samples=512)
    assert abs(found.failed - 512 / 5) < 12 and near(found.mean, found.error, 0.75)
    assert found.sobol["p"].total == pytest.approx(1, abs=0.1) and found.sobol["q"].total < 1e-9
    done = run("solve", "-", "--uncertainty", "--samples", "64", text=text)
    assert "have no value" in done.stdout and "which its statistics leave out" in done.stderr


def test_a_mean_that_does_not_exist_is_called_in_doubt():
    with pytest.warns(AccuracyWarning, match="outweigh the rest"):
        found = flowgraph.loads("param r ~ uniform(low=0, high=1); a -> b rate r").uncertainty("mean(b)", samples=4096)
    assert near(found.quantiles[0.5], found.quantile_errors[0.5], 2)


def test_a_parameter_that_shapes_the_graph_is_drawn_too():
    text = "param x ~ uniform(low=0, high=4); if x < 1 { a -> b rate 1 } else { a -> b rate 0.5 }"
    found = flowgraph.loads(text).uncertainty("mean(b)", samples=64)
    assert found.mean == pytest.approx(1.75)


def test_a_precision_is_reached_or_said_to_be_missed():
    model = flowgraph.loads("param x ~ lognormal(mean=1, error_factor=3)")
    found = model.uncertainty("x", precision="0.02%")
    assert found.interval[1] - found.mean <= 2e-4 * found.mean and near(found.mean, found.error, 1)
    with pytest.warns(AccuracyWarning, match="less precise"):
        assert model.uncertainty("x", precision=1e-6, samples=2048).samples == 2048


def test_draws_that_each_need_a_solve_are_the_same_on_any_workers():
    text = "param r ~ uniform(low=1, high=2); part u times 30 { up -> down rate r*u.up/30 }"
    model = flowgraph.loads(text)
    with ThreadPoolExecutor(2) as pool:
        alone, shared = (model.uncertainty("mean(u.up == 0)", samples=32, executor=x) for x in (None, pool))
    assert alone.values.tolist() == shared.values.tolist()
    assert near(alone.mean, alone.error, 30 * sum(k**-2 for k in range(1, 31)) * math.log(2))


def test_cases_share_their_draws():
    text = 'param a ~ gamma(shape=2, rate=1), b ~ beta(a=1, b=2), k = 1; case "sure" set a = 1, k = 3'
    model = flowgraph.loads(text)
    base, other = (x.uncertainty("k*b", samples=64).values for x in (model, model.case("sure")))
    assert other == pytest.approx(3 * base)


def test_a_band_holds_the_quantiles_at_each_point(tmp_path):
    model = flowgraph.loads('param r ~ uniform(low=1, high=3), c = 1; a -> b rate c*r; case "slow" set c = 0.5')
    times = np.array([0, 0.5, 1])
    found = model.sweep_uncertainty("prob(b, t)", over={"case": model.cases, "t": times})
    band = found.bands["prob(b, t)"]
    for p, values in band.quantiles.items():
        exact = -np.expm1(-np.outer([1, 0.5], times) * (1 + 2 * p))
        assert np.all(abs(values - exact) <= SIGMAS * band.quantile_errors[p] + 1e-15)
    assert '"prob(b, t) 95%","prob(b, t) 95% error"' in found.csv()
    assert found.as_json()["results"]["prob(b, t)"]["uncertainty"]["mean"][0][0] == 0
    (axes,) = found.figure().axes
    assert len(axes.collections) == 2 and [x.get_text() for x in axes.get_legend().texts][:2] == ["base", "slow"]


def test_a_swept_or_set_parameter_is_certain():
    text = "param x ~ uniform(low=0, high=2), y ~ uniform(low=0, high=2)"
    found = flowgraph.loads(text).sweep_uncertainty("x + y", over={"x": [10]})
    assert found.bands["x + y"].quantiles[0.95] == pytest.approx([11.9], abs=0.01)
    with pytest.raises(UsageError, match="no uncertain parameter"):
        flowgraph.loads(text, x=1, y=1).uncertainty("x + y")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("param x ~ 3", "a distribution must follow"),
        ("param x ~ uniform(low=2, high=1)", "high must be finite and above low"),
        ("param x ~ shifted(weibull(shape=-1, scale=1), by=1)", "shape must be positive"),
        ("param x ~ loglogistic(shape=1, scale=1)", "is infinite"),
        ("param x ~ exponential(mean=x)", "in a circle"),
    ],
)
def test_a_wrong_law_is_refused_at_its_place(text, words):
    with pytest.raises(ModelError, match=words) as caught:
        flowgraph.loads(f"{text}; output y = x")
    assert caught.value.place.line == 1


def test_a_complex_result_has_no_quantiles():
    with pytest.raises(FlowgraphError, match="is complex"):
        flowgraph.loads("param x ~ beta(a=2, b=2)").uncertainty("1j*x", samples=16)


def test_a_tree_without_a_formula_takes_its_draws_as_arrays_and_leaves_out_only_the_wrong_ones():
    text = "import standard; for i in 1..30 { param p[i] ~ uniform(low=0, high=1.002 if i == 7 else 0.2)\n"
    text += "part e[i] = fixed_probability(p[i]) }; output Q = prob(atleast(3, e[i].failed for i in 1..30), 1)"
    with pytest.warns(AccuracyWarning, match="of 4,096 draws"):
        found = flowgraph.loads(text).uncertainty("Q")
    assert abs(found.failed - 4096 * 0.002 / 1.002) < 8 and next(iter(found.sobol)) == "p[7]"
    assert near(found.mean, found.error, (stats.binom.sf(2, 29, 0.1) + stats.binom.sf(1, 29, 0.1)) / 2)
