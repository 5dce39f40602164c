"""`place`, `label` and `bend`, as the reader takes them."""

import pytest

import flowgraph
from flowgraph.errors import ModelError
from flowgraph.language import declare

BLOCKS = """
block pair { x -> y : 2; place x at (0, 1), y at (1, 1) }
block two { use l = pair; use r = pair; l.y -> r.x : 1; place l at (0, 0), r at (2, 0) }
block bare { x -> y : 2 }
"""


def positions(text):
    return {state: (at.x, at.y, at.origin) for state, at in declare(text).positions.items()}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ('a -> "b c" : 1; place a at (0, -1), "b c" at (1/2, 2)', {"a": (0, -1, ""), "b c": (0.5, 2, "")}),
        ("for i in 1..2 { place x[i] at (i, 0); x[i] -> x[0] : 1 }", {"x[1]": (1, 0, ""), "x[2]": (2, 0, "")}),
        ("use p = pair", {"p.x": (0, 1, "p."), "p.y": (1, 1, "p.")}),
        ("use p = pair; place p at (3, 0)", {"p.x": (3, 1, ""), "p.y": (4, 1, "")}),
        ("use p = pair; place p.y at (3, 0)", {"p.x": (2, 0, ""), "p.y": (3, 0, "")}),
        ("use p = pair; place p.y at (9, 9), p at (3, 0)", {"p.x": (3, 1, ""), "p.y": (9, 9, "")}),
        ("use p = bare; place p at (3, 0)", {"p.x": (3, 0, "")}),
        (
            "use t = two; place t at (1, 0), t.r at (1, -2)",
            {"t.l.x": (1, 1, ""), "t.l.y": (2, 1, ""), "t.r.x": (1, -1, ""), "t.r.y": (2, -1, "")},
        ),
        ("part u { a -> b rate 1; place b at (0, 1) }", {"u.b": (0, 1, "u.")}),
        ("part u { a -> b rate 1; place b at (0, 1) }; place u at (2, 2)", {"u.b": (2, 3, "")}),
        ("block k { a -> b rate 1; place b at (0, 1) }; part u = k", {"u.b": (0, 1, "u.")}),
    ],
)
def test_places(text, expected):
    assert positions(BLOCKS + text) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("idle -> b : 1\nplace idel at (0, 0)", "2:7: error: cannot place 'idel'(.|\n)*did you mean 'idle'"),
        ("a -> b : 1\nplace a at (0, 0)\nplace a at (1, 0)", "3:7: error: 'a' is placed twice(.|\n)*line 2"),
        ("a -> b : 1; for i in 1..2 { place a at (i, 0) }", "placed twice(.|\n)*give it an index"),
        ("a -> b : 1; place a at (k, 0)", "a coordinate must be a number, but k has no value"),
        ("a -> b : 1; place a at (1j, 0)", "must be a real number"),
        ("a -> b : 1; place a at (0, inf)", "must be a real number"),
        ("a -> b : 1; place a (0, 1)", r"place a at \(0, 1\)"),
        ("a -> b : 1 bend 170", "from -120 to 120"),
        ("a -> b : 1 label gain", "double quotes"),
        ('a -> b rate 1 label "x" label "y"', "'label' is given twice"),
        ("part u { a -> b rate 1; place c at (0, 0) }", "cannot place 'c'"),
    ],
)
def test_faults(text, message):
    with pytest.raises(ModelError, match=message):
        declare(text)


def test_two_states_at_one_point_spoil_no_result():
    model = flowgraph.loads("a -> b : 2; place a at (1, 0), b at (1, 0)")
    assert model.gain("a", "b") == 2 and "both placed at (1, 0)" in model.check()[0]


def test_a_parameter_in_a_place_stays_a_symbol():
    assert str(flowgraph.loads("param k = 2; a -> b : k bend 10*k; place b at (k, 0)").gain("a", "b")) == "k"


def test_the_new_words_are_still_names():
    text = "param place = 2, label = 3, bend = 5; place -> label : bend*label as label; label -> bend : place bend bend"
    model = flowgraph.loads(text + '; place place at (0, 0); bend -> at : label label "x"; place at at (1, 0)')
    assert model.value("gain(place, at)") == 90


@pytest.mark.parametrize(
    ("written", "expected"),
    [
        (r"a\nb \\n", "a\nb \\n"),
        (r"$ (b+a)*z**-1 $\n$\nu$", "$(b + a)*z^-1$\n$\\nu$"),
        ("$k[i+1]*g$, $i$ $x[j]$", "$k[3]*(a + 1)$, $2$ $x[j]$"),
        ("$5 and $6", "$5 and $6"),
        ("$f((a))/((b*c))$", "$f(a)/(b*c)$"),
    ],
)
def test_labels(written, expected):
    model = declare(f'block k(g) {{ for i in 2..2 {{ x -> y : g label "{written}" }} }}; use u = k(a + 1)')
    assert model.branches[0].label == expected
