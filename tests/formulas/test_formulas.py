"""Formulas and numbers come by different routes, so each checks the other. Formulas are read back from their text."""

import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import flowgraph
from flowgraph.expressions import Measure, Node, contains
from flowgraph.expressions.latex import to_latex
from flowgraph.expressions.printing import to_text
from flowgraph.formulas.assumptions import SpecialCase
from flowgraph.formulas.resolution import Formulas
from tests.checks import MODELS

LAWS = [
    "exponential(mean=2)",
    "erlang(k=2, rate=3)",
    "gamma(shape=1.5, scale=0.5)",
    "fixed(1.3)",
    "uniform(low=0.5, high=2)",
    "mixture(0.3: fixed(1), 0.7: exponential(rate=1))",
    "weibull(shape=1.5, scale=2)",
]
MEASURES = ["mean(c)", "variance(c)", "prob(b)", "frequency(c)", "reach(b)", "passage(c)", "dispersion(c)"]
SWITCHING = """param r = 0.4, s = 0.3; dist F; dist G
a -> b rate r; b -> a rate 1; a -> a after F; b -> c after F; c -> a after G"""


def assert_agrees(model, text, **options):
    formula = model.formula(text, **options)
    assert not contains(formula, Measure)
    assert to_latex(formula)
    assert model.result(to_text(formula)).value == pytest.approx(model.value(text), rel=1e-9)
    return formula


@given(st.sampled_from(LAWS), st.sampled_from(LAWS), st.sampled_from(MEASURES))
def test_every_family(first, second, text):
    assert_agrees(flowgraph.loads(SWITCHING, F=first, G=second), text)


@pytest.mark.parametrize("law", LAWS[:-1])
def test_closed_forms_leave_no_integral(law):
    model = flowgraph.loads(f"param a = 0.7; dist F = {law}")
    for text in ("F(a)", "F.mean", "integral(t*(1 - exp(-a*t)), t ~ F)", "integral(exp(-a*t)*F.sf(t), t, 0, inf)"):
        assert not contains(assert_agrees(model, text), Node)


@settings(max_examples=12)
@given(st.sampled_from(LAWS), st.sampled_from(LAWS[:3] + LAWS[4:5]))
def test_a_clock_that_runs_out_while_another_goes_on(first, second):
    text = f"dist F = {first}; dist G = {second}; a -> b after F speed 2; a -> c after G; b -> a after G; b -> c rate 1"
    assert_agrees(flowgraph.loads(text), "mean(c)")


@pytest.mark.parametrize(
    ("name", "text"), [("osaki_model2_clocks", "T0"), ("osaki_model2", "T0"), ("flehinger_age", "dispersion(failure)")]
)
@pytest.mark.parametrize("general", [False, True])
def test_the_papers_models(name, text, general):
    assert_agrees(flowgraph.load(MODELS / f"{name}.sfg"), text, general=general)


@pytest.mark.parametrize("text", ["cdf(b, 1.5)", "pdf(b, 1.5)", "prob(b, 1.5)", "time_in(b, 1.5)", "count(b, 1.5)"])
def test_low_order_curves_invert_in_closed_form(text):
    model = flowgraph.loads("param r = 0.4; dist G = erlang(k=2, rate=3); a -> b after G; b -> a rate r")
    assert not contains(assert_agrees(model, text), Node)


def test_small_formulas():
    model = flowgraph.loads("up -> down rate lambda; down -> up rate mu")
    lam, mu, t = sp.symbols("lambda mu t")
    assert model.formula("prob(up)") == mu / (lam + mu)
    assert model.formula("limit((1 - passage(down))/s, s, 0)") == model.formula("mean(down)") == 1 / lam
    assert model.formula("diff(prob(up), lambda)") == -mu / (lam + mu) ** 2
    assert sp.simplify(model.formula("prob(down, t)") - lam * (1 - sp.exp(-(lam + mu) * t)) / (lam + mu)) == 0


def test_a_general_law_still_depends_on_its_parameters():
    model = flowgraph.loads("param q = 1.5; dist G = weibull(shape=q, scale=2); a -> b after G")
    assert to_text(model.formula("diff(mean(b), q)", general=True)) == "diff(G.mean, q)"


@pytest.mark.parametrize(
    "arrows",
    [
        "a -> b rate r; a -> b rate r; a -> c after F; b -> a rate 2",
        "a -> b after F with 0.25; a -> b after F with 0.25; a -> c after F with 0.5; b -> a rate 2",
        "a -> b rate r; a -> b rate r; a -> c after F; b -> c after F",
        "a -> b rate r; a -> b rate r; a -> c after F; b -> c after F; b -> c after G; b -> c rate r; b -> c rate r",
    ],
    ids=["rates", "probabilities", "within a cycle", "unequal ages"],
)
@pytest.mark.parametrize("text", ["prob(b)", "frequency(b)"])
def test_an_arrow_that_is_written_twice_counts_twice(arrows, text):
    laws = "dist F = uniform(low=0, high=2); dist G = fixed(3)"
    model = flowgraph.loads(f"param r = 1; {laws}; {arrows}; c -> a rate 3")
    formula = model.formula(text)
    assert not contains(formula, Measure)
    by_formula, by_engine = model.result(to_text(formula)), model.result(text)
    assert abs(by_formula.value - by_engine.value) <= by_formula.error + by_engine.error


def test_a_formula_that_is_given_up_keeps_its_symbols(monkeypatch):
    """The values of a special case must not be left in it, since no condition would then say so."""

    def always_special(*_):
        raise SpecialCase({sp.Symbol("r"): sp.S.One})

    monkeypatch.setattr(Formulas, "_measure", always_special)
    assert to_text(flowgraph.loads("param r = 1; a -> b rate r").formula("r*mean(b)")) == "r*mean(b)"


def test_a_keyword_may_be_a_symbol():
    assert flowgraph.loads("param r = 1; a -> b rate r").formula("mean(b)", r=sp.Symbol("z")) == 1 / sp.Symbol("z")


def test_a_formula_checks_the_kernel_too():
    with pytest.raises(flowgraph.SolveError, match=r"state a has gains that add up to 0\.5"):
        flowgraph.loads("a -> b : k/(s + k)/2").formula("mean(b)")


def test_switching_too_large_for_a_closed_form_still_gives_numbers():
    ring = "for i in 0..4 { x[i] -> x[mod(i + 1, 5)] rate i + 1; x[i] -> done after F }"
    model = flowgraph.loads(f"dist F = weibull(shape=2, scale=1); {ring}")
    assert contains(model.formula("mean(done)"), Measure)
    assert model.value("mean(done)") == pytest.approx(float(sp.gamma(1.5)), rel=1e-12)


def test_the_gain_of_a_clock_model_is_that_of_its_derived_graph():
    model = flowgraph.load(MODELS / "nakagawa.sfg", s=0.2, F="weibull(shape=2, scale=20)")
    assert set(model.graph) == {"idle", "busy", "repair", "waiting"}
    assert_agrees(model, "gain(idle, busy)")
