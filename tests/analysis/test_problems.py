import pickle

import pytest

from flowgraph.analysis import Analysis, edited


def marked(analysis, problems):
    return [(x.severity, analysis.source.text[x.span.start : x.span.end]) for x in problems]


@pytest.mark.parametrize(
    ("wrong", "right"),
    [
        ("param lam\na -> b rate lamb*2", "param lam\na -> b rate lam*2"),
        ("param μ1\na -> b rate μ2", "param μ1\na -> b rate mu1"),
        ("param lam  # slow\na -> b rate zz", "param lam  # slow\nparam zz\na -> b rate zz"),
        ("a -> b rate zz\nparam lam", "param zz\na -> b rate zz\nparam lam"),
        ("a -> b : 2k1", "a -> b : 2*k1"),
        ("a -> b : (x + 1) y", "a -> b : (x + 1)*y"),
        ("param k\na -> b : k(1 + s)", "param k\na -> b : k*(1 + s)"),
        ("param a = 1 b = 2", "param a = 1, b = 2"),
        ("let a = 1 let b = 2", "let a = 1; let b = 2"),
        ("let a = 0,5", "let a = 0.5"),
        ("let a = ln(2)", "let a = log(2)"),
        ("let a = (1 + 2]", "let a = (1 + 2)"),
        ("let a = x²", "let a = x^2"),
        ("rho = 2", "let rho = 2"),
        ("parm a = 2", "param a = 2"),
        ("if 1 = 1 { a -> b : 1 }", "if 1 == 1 { a -> b : 1 }"),
        ("a -> b rat 2", "a -> b rate 2"),
        ("dist F = weibul(shape=2, scale=1)", "dist F = weibull(shape=2, scale=1)"),
        ("dist F = weibull(shap=2, scale=1)", "dist F = weibull(shape=2, scale=1)"),
        ("part p = latch(1)", "import standard\npart p = latch(1)"),
        ('import "standard"', "import standard"),
        ("part p { a -> b rate 1 set n = 1 }", "var n = 0\npart p { a -> b rate 1 set n = 1 }"),
        ("part p {\n  state a\n  a -> zz rate 1\n}", "part p {\n  state a\n  state zz\n  a -> zz rate 1\n}"),
        ("part p { state a; a -> zz rate 1 }", "part p { state zz; state a; a -> zz rate 1 }"),
        ("part p { up -> down rate 1 }\ngroup g = p.dwn", "part p { up -> down rate 1 }\ngroup g = p.down"),
        ("a -> down[2] rate 1\noutput T = mean(dwn[1 + 1])", "a -> down[2] rate 1\noutput T = mean(down[1 + 1])"),
        ('a -> "is off" rate 1\noutput T = mean("is of")', 'a -> "is off" rate 1\noutput T = mean("is off")'),
        ("a -> b : Exp(-s)", "a -> b : exp(-s)"),
    ],
)
def test_a_quick_fix_mends_the_text(wrong, right):
    (fix,) = [fix for problem in Analysis(wrong).problems() for fix in problem.fixes]
    assert edited(wrong, [fix.edit]) == right
    assert not [problem for problem in Analysis(right).problems() if problem.severity == "error"]


def test_all_faults_have_their_spans_whatever_the_line_ends():
    analysis = Analysis("\ufeffparam a = 1\r\nx -> y rate b\r\nlet c = (1\r\noutput T = mean(z)\r\n")
    assert marked(analysis, analysis.problems()) == [("error", "b"), ("error", "("), ("error", "z")]
    assert pickle.loads(pickle.dumps(analysis.problems())) == analysis.problems()


def test_warnings_have_spans_and_check_adds_those_that_need_the_values():
    analysis = Analysis("param unused = 1\na -> b rate 1\nc -> b rate 1")
    assert marked(analysis, analysis.problems()) == [("warning", "unused")]
    assert marked(analysis, analysis.check()) == [("warning", "unused"), ("warning", "c -> b rate 1")]


def test_a_library_is_not_warned_of_names_that_only_others_use():
    assert Analysis("param mu = 1\nblock unit() { up -> down rate mu }").check() == []


def test_a_fault_in_another_file_is_marked_where_that_is_used(tmp_path):
    (tmp_path / "lib.sfg").write_text("block b(x) {\n up -> down rate 1/x\n}")
    analysis = Analysis('import "lib.sfg"\npart p = b(0)', str(tmp_path / "m.sfg"))
    (problem,) = analysis.problems()
    assert marked(analysis, [problem]) == [("error", "part p = b(0)")]
    assert problem.message == "lib.sfg:2: division by zero"
    assert problem.related[0][1].file == str(tmp_path / "lib.sfg")
