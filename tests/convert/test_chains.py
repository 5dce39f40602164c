import datetime
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from openpyxl import Workbook

import flowgraph
from flowgraph.errors import ModelError, UsageError

PEXP = """# Transitions (CTMC)
2 2
0 1 0.01
1 0 0.5

# States
(x)
0:(0)
1:(1)

# Labels
0="init" 1="deadlock" 2="down"
0: 0
1: 2

# Reward structure "r"
# State rewards
2 1
1 5
"""


@pytest.fixture(scope="module")
def converted(tmp_path_factory):
    def run(name, content, lab=None, **options):
        path = tmp_path_factory.mktemp("convert") / name
        if isinstance(content, dict):
            book = Workbook()
            for title, rows in content.items():
                sheet = book.create_sheet(title)
                for row in rows:
                    sheet.append(row)
            book.save(path)
        else:
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        if lab is not None:
            path.with_suffix(".lab").write_text(lab)
        return flowgraph.loads(flowgraph.convert_file(path, **options))

    return run


@pytest.mark.parametrize(
    ("name", "content", "expr", "value"),
    [
        ("a.csv", "from,to,rate\nup,down,0.01\ndown,up,0.5", "prob(up)", 50 / 51),
        ("a.csv", "From state;To state;Rate (1/h)\nup;down;0,01\ndown;up;1/2\nup;up;-0,01", "prob(up)", 50 / 51),
        ("a.csv", "from,to,probability\na,a,90%\na,b,0.1", "mean(b)", 10),
        ("a.csv", "from,to,prob\na,a,1 - exp(-1)\na,b,exp(-1)", "mean(b)", math.e),
        ("a.csv", ",a,b\na,0.9,0.1\nb,0.5,0.5", "prob(a)", 5 / 6),
        ("a.csv", "Weather;;;\n;;;\n;P;b;a\n;a;0,1;0,9\n;b;0,5;0,5", "mean(b)", 10),
        ("a.csv", "a,b\n0.9,0.1\n0.5,0.5", "prob(a)", 5 / 6),
        ("a.csv", "a,0.9,0.1\nb,0.5,0.5", "prob(a)", 5 / 6),
        ("a.csv", ",0,1\n0,-2,2\n1,,", "mean(1)", 0.5),
        ("a.txt", "   a   b\na -0.01 0.01\nb 0.5 -0.5", "prob(a)", 50 / 51),
        ("a.txt", "0 1 0 0\n0 0 1 0\n0 0 0 1\n0 0 0 1", "mean(4)", 3),
        ("a.txt", "0 1\n1 0", "mean(2)", 1),
        ("a.pexp", PEXP, "prob(down) + prob(deadlock)", 1 / 51),
        ("a.net", "1 1 2 2^3^2", "transfer", 64),
        ("a.net", "1 1 2 -2^-1^-2 + abs(1 + 2 .^ 2^3)^1^2", "transfer", 65**2 - 4),
        ("a.net", "1 1 2 2^(3^2)*1e-1^2^2", "transfer", 0.0512),
        (
            "a.xlsx",
            {"Notes": [["see next"]], "Q": [[None, "a", "b"], ["a", -1.234, 1.234], ["b"]]},
            "mean(b)",
            1 / 1.234,
        ),
        ("a.xlsx", {"S": [["from", "to", "gain"], [1, 2, "0,5"], [2, 3, 1.234]]}, "transfer", 0.617),
    ],
    ids=lambda value: str(value)[:24],
)
def test_values(converted, name, content, expr, value):
    assert converted(name, content).value(expr) == pytest.approx(value, rel=1e-9)


def test_a_generator_in_symbols(converted):
    model = converted("a.csv", ",a,b,c\na,-(lam + mu),lam,mu\nb,0,0,0\nc,2*mu,0,-2*mu")
    assert model.value("mean(b)", lam=1, mu=2) == pytest.approx(1.5)


def test_rates_with_no_diagonal(converted):
    assert converted("a.csv", ",a,b\na,-,2\nb,3,", kind="ctmc").value("prob(a)") == pytest.approx(0.6)


@settings(max_examples=10, derandomize=True, deadline=None)
@given(st.integers(2, 5), st.integers(0, 1000), st.sampled_from(",; \t"), st.booleans())
def test_random_matrices_against_their_eigenvectors(converted, size, seed, separator, is_generator):
    matrix = np.random.default_rng(seed).dirichlet(np.ones(size), size)
    stationary = np.linalg.matrix_power(matrix, 4096)[0]
    text = "\n".join(separator.join(map(repr, row)) for row in (matrix - is_generator * np.eye(size)).tolist())
    assert converted("a.txt", text).value("prob(1)") == pytest.approx(stationary[0], rel=1e-8)


@pytest.mark.parametrize("kind", ["dtmc", "ctmc"])
def test_storm(converted, kind):
    lab = "#DECLARATION\ninit goal never\n#END\n1 init\n0 goal\n"
    model = converted("a.tra", f"{kind}\n0 0 1\n1 0 0.1\n1 1 0.9\n", lab)
    assert model.value("mean(goal)") == pytest.approx(10)
    assert (model.value("reach(never)"), model.value("prob(never, 3)"), model.value("mean(never)")) == (0, 0, math.inf)


def test_choosing_a_sheet(converted):
    book = {name: [["from", "to", "rate"], ["a", "b", rate]] for name, rate in [("Slow", 1), ("Fast", 4)]}
    assert converted("a.xlsx", book, sheet="Fast").value("mean(b)") == pytest.approx(0.25)
    with pytest.raises(ModelError, match=r"(?s)Slow, Fast.*--sheet"):
        converted("a.xlsx", book)
    with pytest.raises(UsageError, match="no sheet 'Other'"):
        converted("a.xlsx", book, sheet="Other")


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.csv", "from,to,gain\na,b,(0.02)", r"(?s)cell C2: \(0\.02\).*-0\.02 or 0\.02"),
        ("a.csv", "from,to,rate\na,b,(2%)", "negative number"),
        ("a.csv", "from,to,gain\na,b,n/a", "missing value"),
        ("a.csv", "from,to,gain\na,b,NaN", "missing value"),
        ("a.csv", "from,to,gain\na,b,=2^3^2", r"\(2\^3\)\^2"),
        ("a.csv", "from,to,gain\na,b,=-2^2", "add brackets"),
        ("a.csv", "from,to,rate\na,b,-1", "not a probability or a rate"),
        ("a.csv", "from,to,rate\na,b,inf", "not a probability or a rate"),
        ("a.csv", "from,to,rate\na,b,0.1/s", "cannot hold s"),
        ("a.csv", "from,to,probability\na,b,0.1", "add up to 0.1, not 1"),
        ("a.csv", "from,to,rate,probability\na,b,1,1", "both rates and probabilities"),
        ("a.csv", "from,to,rate\na,b,1\nfrom,to,probability\nb,a,1", "second header"),
        ("a.csv", ",a,b\na,0.9,0.5\nb,0.1,0.5", "transpose"),
        ("a.csv", ",a,b\na,0.9,0.1\nb,0.5,0.4", "cell B3: this row of the matrix adds up to 0.9"),
        ("a.csv", ",a,b\na,0.9,0.1\nc,0.5,0.5", "matrix"),
        ("a.txt", "0 2 1 0\n3 0 0 1\n4 0 0 2\n1 4 3 0", "matrix adds up to 3"),
        ("a.net", "1 1 2 a\n3 2 3 b", "run from 1, in order"),
        ("a.net", "1 1 2 4 -5", "5 numbers"),
        ("a.net", "1 1 2 2*NaN", "NaN is not a number"),
        ("a.net", "1 1 2 2^-1^-2^3", "add brackets"),
        ("a.tra", "mdp\n0 0 1 1", "of the type mdp"),
        ("a.pexp", PEXP.replace("1: 2", "7: 2"), "a.pexp:14:1: error: there is no state 7"),
        ("a.xlsx", {"S": [["from", "to", "gain"], ["a", "b", datetime.date(2024, 1, 2)]]}, "cell C2: .* a date"),
        ("a.xlsx", {"S": [[None, "a", "b"], ["a", 0, "=1/2"], ["b", 1, 0]]}, "cell C2: .* no saved value"),
        ("a.xlsx", b"PK\3\4broken", "not a sound .xlsx"),
        ("a.xls", b"\xd0\xcf\x11\xe0\0", "(?s)Excel.*save"),
        ("a.ods", b"PK\3\4\0\0\0", "(?s)OpenDocument.*save"),
        ("a.mat", b"MATLAB 5.0 MAT-file\0", "(?s)MATLAB.*writematrix"),
        ("a.slx", b"PK\3\4\0\0\0\1", "Simulink"),
        ("a.txt", "dtmc\nmodule m\nx : [0..1];\n[] x=0 -> 1 : (x'=1);\nendmodule", "(?s)PRISM's language.*export"),
        ("a.json", '{"jani-version": 1}', "JANI"),
        ("a.txt", "markov m\n1 0 lam\nend\nend", "SHARPE"),
        ("a.dot", "digraph g { a -> b }", "Graphviz"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_refusals(converted, name, content, message):
    with pytest.raises(ModelError, match=message):
        converted(name, content)
