import codecs
import math
import re

import pytest
import sympy as sp
from hypothesis import given
from hypothesis import strategies as st

import flowgraph
from flowgraph.expressions.latex import to_latex
from flowgraph.expressions.printing import to_text
from flowgraph.language import declare

a, b, s, lam, mu = sp.symbols("a b s lambda mu")


def gain_of(expression, before=""):
    return declare(f"{before}\nx -> y : {expression}").branches[0].gain


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-a^2", -(a**2)),
        ("a^b^2", a ** (b**2)),
        ("a**-1", 1 / a),
        ("a/b*2", 2 * a / b),
        ("a - b - 1", a - b - 1),
        ("0.1 + .5 + 3. + 1e-2", sp.Rational(361, 100)),
        ("2j*a", 2 * sp.I * a),
        ("sum(a^i for i in 0..2)", 1 + a + a**2),
        ("product(a + i for i in 1..3 if i != 2)", (a + 1) * (a + 3)),
        ("sum(a for i in 1..0)", 0),
        ("diff(a^3*b, a)", 3 * a**2 * b),
        ("(a +\n # a comment\n b)", a + b),
        ("−λ × µ · 2", -2 * lam * mu),
        ("E*I*N*S*Q*e*j", sp.prod(sp.symbols("E I N S Q e j"))),
        ("gamma*gamma(3)", 2 * sp.Symbol("gamma")),
        ("__import__(a)", sp.Function("__import__")(a)),
    ],
)
def test_expressions(text, expected):
    assert gain_of(text) == expected


def test_keywords_are_ordinary_names():
    model = flowgraph.loads(
        "param rate = 2, mean = 3, start = 1, state = 1\nstart start\n"
        "start -> state rate rate*start\nstate -> output rate 1/mean as rate\noutput mean = mean(output)".replace(
            "output mean", "output m"
        )
    )
    assert model.value("m") == pytest.approx(3.5, rel=1e-14)


def test_states_have_their_own_namespace_and_may_be_numbers_or_text():
    model = flowgraph.loads('C -> 0 : C; 0 -> "pump 1: off" : g')
    assert list(model.graph) == ["C", "0", "pump 1: off"]
    assert model.gain("C", "pump 1: off") == sp.Symbol("C") * sp.Symbol("g")
    assert model.gain(0, "pump 1: off") == sp.Symbol("g")


@given(
    st.permutations(
        [
            "output T = gain(x[0], x[n])",
            "for i in 1..m { x[i - 1] -> x[i] : g*p[i] }",
            "let g = 2*k",
            "param k = 3",
            "param p = [0.5, 0.25]",
            "let m = n",
            "if len(p) > 1 { param n = len(p) }",
        ]
    )
)
def test_order_does_not_matter(lines):
    assert flowgraph.loads("\n".join(lines)).value("T") == 4.5


def test_a_parameter_that_shapes_the_graph_follows_settings_and_is_a_number():
    text = "param n = 2, g; for i in 1..n { x[i - 1] -> x[i] : n*g }; output T = gain(x[0], x[n])"
    g = sp.Symbol("g")
    assert flowgraph.loads(text).formula("T") == 4 * g**2
    assert flowgraph.loads(text, n=3).formula("T") == 27 * g**3
    assert flowgraph.loads(text).value("T", n=1, g=5) == 5


def test_an_argument_stands_for_the_symbol_of_its_name():
    model = flowgraph.loads("param k = 1; x -> y : k/(s + 1); output T(s) = gain(x, y); output dc(k) = T(0)")
    assert model.formula("T(2*s)") == sp.Symbol("k") / (2 * s + 1)
    assert model.value("dc(7)") == 7
    assert model.value("diff(T(s), s)", s=1) == -0.25


def test_an_argument_may_be_an_index():
    model = flowgraph.loads("for i in 1..3 { x[i - 1] -> x[i] : 2 }; output G(k) = gain(x[0], x[k])")
    assert (model.value("G(2)"), model.value("G(k)", k=3)) == (4, 8)


def test_a_bound_variable_captures_nothing():
    model = flowgraph.loads("let f(u) = integral(u*t, t, 0, 1); output v = integral(f(t), t, 0, 2)")
    assert model.value("v") == pytest.approx(1, rel=1e-13)
    assert model.formula("v") == 1


def test_a_long_sum_of_fractions():
    assert flowgraph.loads("").value("sum(1/i for i in 1..20000)") == pytest.approx(
        math.fsum(1 / i for i in range(1, 20001)), rel=1e-15
    )


def test_a_default_follows_the_parameters_that_it_uses():
    model = flowgraph.loads("param a = 1, b = 2*a; output c = a + b")
    assert (model.value("c", a=5), model.compile("c")(a=5), model.compile("c")(b=0)) == (15, 15, 1)
    assert (model.value("diff(c, a)"), model.value("diff(c, a)", b=7), model.value("limit(c, a, 2)")) == (3, 1, 6)


TEXT = 'model "Pompe à chaleur"\nparam mu = .5\na -> b : 3.*mu\noutput T = gain(a, b)\n'


@pytest.mark.parametrize(
    "data",
    [
        TEXT.encode(),
        codecs.BOM_UTF8 + TEXT.encode(),
        *(TEXT.encode(name) for name in ("utf-16", "utf-16-le", "utf-16-be", "cp1252")),
        TEXT.replace("\n", "\r\n").encode(),
        TEXT.replace("\n", "\r").rstrip().encode(),
        TEXT.replace("mu", "µ").replace("*", "×").replace('"P', "“P").replace('r"', "r”").encode("cp1252"),
        TEXT.replace("->", "→").replace(" :", "\xa0:").encode(),
    ],
)
def test_files_as_people_save_them(tmp_path, data):
    (tmp_path / "m.sfg").write_bytes(data)
    model = flowgraph.load(tmp_path / "m.sfg")
    assert (model.title, model.value("T"), model.formula("T")) == ("Pompe à chaleur", 1.5, 3 * mu)


FAULTS = [
    ("a -> b : 2s", (1, 11), "write 2*s"),
    ("a -> b : 0,5", (1, 11), "write 0.5"),
    ("param a = 0,5", (1, 12), "write 0.5"),
    ("param p = [0,7, 0,3]", (1, 12), "takes a point"),
    ("param pi = 3", (1, 7), "is a constant"),
    ("a -> b rate 2*t", (1, 13), "survival"),
    ("a -> b after 5", (1, 14), "dist T = fixed(5)"),
    ("a -> b rate 1 as b; c -> b rate 1\noutput m = mean(b)", (2, 17), "both an event and a state"),
    ("a -> b : exp(0,5)", (1, 10), "write 0.5"),
    ("a -> b : (1 +\nb -> c : 1", (1, 10), "never closed"),
    ('model "open\na -> b : 1', (1, 7), "never closed"),
    ("a -> b : x)", (1, 11), "closes nothing"),
    ("let a = b\nlet b = a", (1, 5), "a -> b -> a"),
    ("param a = b, b = a", (1, 7), "circle"),
    ("param a\nlet a = 1", (2, 5), "declared twice"),
    ("parm a", (1, 1), "did you mean 'param'"),
    ("param lambda\na -> b : lamda", (2, 10), "did you mean 'lambda'"),
    ("state up, down\nup -> dwon : 1", (2, 7), "did you mean 'down'"),
    ("param k\na -> b : k(1 + s)", (2, 10), "k*(...)"),
    ("a -> b : 1/(2 - 2)", (1, 11), "division by zero"),
    ("a -> b : 1 +\n 2", (1, 13), "brackets"),
    ("a -> b", (1, 7), "': GAIN'"),
    ("a = 3", (1, 3), "let a"),
    ("a -> b : x²", (1, 11), "^2"),
    ("param p = [1, 2]\na -> b : p[3]", (2, 10), "p[1] to p[2]"),
    ("for i in 1..n { a -> b : 1 }", (1, 13), "--set n="),
    ("a -> b[1/2] : 1", (1, 8), "whole number"),
    ("dist F = weibull(2, 3)", (1, 18), "named arguments"),
    ("dist F = weibul(shape=2, scale=3)", (1, 10), "did you mean 'weibull'"),
    ("dist F = gamma(shape=2, rate=1, scale=1)", (1, 33), "not both"),
    ("a -> b : mean(b)", (1, 10), "result of the model"),
    ("a -> b : 1\noutput m = mean(c)", (2, 17), "unknown state or event"),
    ("a -> b : 1\nb -> a rate 2", (2, 1), "gains and clocks are mixed"),
    (
        "dist F = fixed(1)\na -> b after F with 0.5\na -> c after F with 0.4",
        (3, 1),
        "state a, the probabilities of the clock F",
    ),
    ("dist F\na -> b after F with 1/2 speed 2\na -> c after F with 1/2 speed 3", (3, 1), "F has two speeds in state a"),
    ("dist F\na -> b after F restart G", (2, 24), "unknown clock 'G', in 'restart' on the arrow from a"),
    ('{"nodes": [], "branches": []}', (1, 1), "SignalFlowGrapher"),
    ("a -> b : 9^9^9^9", (1, 13), "limit"),
    ("a -> b : 1e999999999", (1, 10), "limit"),
    ("a -> b : exp(1e9*log(9))", (1, 10), "limit"),
    ("a -> b : " + "(" * 200 + "1" + ")" * 200, (1, 110), "limit"),
    ("for i in 1..1e12 { a -> b : 1 }", (1, 13), "limit"),
]


@pytest.mark.parametrize(("text", "where", "words"), FAULTS)
def test_a_fault_has_its_place_and_its_mend(text, where, words):
    with pytest.raises(flowgraph.FlowgraphError) as caught:
        flowgraph.loads(text)
    assert (caught.value.place.line, caught.value.place.column) == where
    assert words in str(caught.value)
    assert "^\n" in str(caught.value) + "\n"


def test_several_faults_come_at_once():
    for text in ("a -> b : 2s\nb -> c : 1\nc -> d : 0,5", "param k\na -> b : j\nb -> c : k\nc -> d : m"):
        with pytest.raises(flowgraph.ModelError) as caught:
            flowgraph.loads(text)
        assert len(caught.value.others) == 1


def test_a_huge_file_is_refused(tmp_path):
    (tmp_path / "m.sfg").write_bytes(b" " * 20_000_001)
    with pytest.raises(flowgraph.LimitError, match="20 MB"):
        flowgraph.load(tmp_path / "m.sfg")


WORDS = re.split(
    " ", 'a b s F -> : rate after ( ) [ ] { } , = + / ^ 0 2 .. ; param dist let output for in if < gain ~ . "x"'
)


@given(
    st.lists(st.lists(st.sampled_from(WORDS), max_size=7), min_size=20, max_size=20),
    st.sampled_from(["", "a -> b :", "output z ="]),
)
def test_any_text_is_read_or_refused_with_a_place(lines, head):
    for words in lines:
        try:
            declare(" ".join([head, *words]))
        except flowgraph.FlowgraphError as error:
            assert error.place is not None


LEAVES = st.sampled_from(
    [
        "a",
        "lambda",
        "s",
        "2",
        "0.3",
        "1/3",
        "2j",
        "cos(2j)",
        "abs(exp(s))",
        "pi",
        "F(s + a)",
        "F.mean",
        "F.sf(a)",
        "q(s)",
    ]
)
FORMS = [
    "({} + {})",
    "({} - {})",
    "{}*{}",
    "{}/(7 + {})",
    "({})^-2*{}",
    "exp(-{})*{}",
    "sqrt({})*{}",
    "integral(t*{}, t ~ F, 0, 3)*{}",
]


@given(st.recursive(LEAVES, lambda inner: st.builds(str.format, st.sampled_from(FORMS), inner, inner), max_leaves=6))
def test_printed_formulas_parse_back(text):
    expression = gain_of(text, "dist F")
    again = gain_of(to_text(expression), "dist F")
    assert to_text(again) == to_text(expression) or sp.simplify(again - expression) == 0
    assert to_latex(expression).count("{") == to_latex(expression).count("}")


def test_a_result_in_time_cannot_vary_with_a_function_of_s():
    model = flowgraph.loads("param k = 2, G = k/(s + k); a -> b : G")
    assert model.value("diff(mean(b), k)") == pytest.approx(-0.25)
    with pytest.raises(flowgraph.ModelError, match="'G' is a function of s"):
        model.value("diff(mean(b), G)")
