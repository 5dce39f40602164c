"""Where a density's jump is a jump of the curve, the value is that from the right."""

from math import exp, log

import pytest

import flowgraph

MODEL = flowgraph.loads("""
dist U = uniform(low=1, high=2)
dist W = weibull(shape=1, scale=0.5)
a -> b : 1 - s*integral(exp(-s*t)*W.sf(t), t, 0, inf)
c -> d : 1 - s*integral(exp(-s*t)*exp(-t^2), t, 0, 1)
""")


@pytest.mark.parametrize(
    ("text", "exact"),
    [
        ("invert(W(s), 0)", 2),
        ("invert(1 + W(s)*exp(-s), 1)", 2),
        ("invert(U(s), 1)", 1),
        ("invert(U(s), 2)", 0),
        ("invert(integral(exp(-s*t)*exp(-t^2), t, 0.3, 1), 0.3)", exp(-0.09)),
        ("invert(integral(exp(-s*t)*exp(-t^2), t, 0, 1)/(1 - exp(-s)/2), 2)", 0.25),
        ("cdf(b, 0)", 0),
        ("quantile(b, 0.5)", log(2) / 2),
        ("cdf(d, 1, from=c)", 1),
        ("quantile(d, 0.8, from=c)", 1),
    ],
)
def test_on_a_jump_of_a_density(text, exact):
    found = MODEL.result(text)
    assert abs(found.value - exact) <= found.error <= 1e-5
