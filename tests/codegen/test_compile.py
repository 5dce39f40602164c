import ast
import inspect
import json
import pickle
import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

import flowgraph
from flowgraph.solver import Solver
from tests.checks import MODELS, ROOT

ALONE = """
import json, sys, warnings
warnings.simplefilter("error")
sys.modules.update(dict.fromkeys(["flowgraph", "sympy", "networkx", "flint", "lark", "mpmath"]))
print(json.dumps([eval(call, vars(__import__(name))) for name, call in json.loads(sys.argv[1])]))
"""
CALLS = [
    ("osaki_model2", "T0(t0=45)", "T0", {"t0": 45}),
    ("osaki_model1", "R(200, lambda_=0.02)", "R(200)", {"lambda_": 0.02}),
    ("nakagawa", "M0(40)", "M0(40)", {}),
    ("standby", "MSDT(nu=2)", "MSDT", {"nu": 2}),
    ("gopalan", "availability(p=[0.5, 0.5])", "availability", {"p": [0.5, 0.5]}),
    ("flehinger_checkout", "R(4, 7)", "R(4, 7)", {}),
    ("flehinger_block", "cost(T=3)", "cost", {"T": 3}),
]
WEAR = "dist F = weibull(shape=2, scale=1); dist G = lognormal(mu=0, sigma=0.5)"


@pytest.fixture
def without_formulas(monkeypatch):
    monkeypatch.setattr(Solver, "_shortcut", lambda solver, expr: None)
    monkeypatch.setattr("flowgraph.codegen.calls.small_chain", lambda *_: None)


def module_of(model):
    namespace = {}
    exec(model.module(), namespace)
    return namespace


def test_modules_need_only_numpy_and_scipy(tmp_path):
    models = {name: flowgraph.load(MODELS / f"{name}.sfg") for name, *_ in CALLS}
    for name, model in models.items():
        (tmp_path / f"{name}.py").write_text(model.module(), encoding="utf-8")
    calls = json.dumps([call[:2] for call in CALLS])
    done = subprocess.run([sys.executable, "-c", ALONE, calls], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    expected = [models[name].value(text, **values) for name, _, text, values in CALLS]
    assert json.loads(done.stdout) == pytest.approx(expected, rel=1e-9)


@pytest.mark.usefixtures("without_formulas")
def test_every_kind_of_call_is_carried():
    outputs = [
        "invert(gain(a, b)/s, 2)",
        "invert(1/(s^2 + k), 2)",
        "limit((1 - gain(a, b))/s, s, 0)",
        "limit(F.hazard(x)/x, x, inf)",
        "diff(mean(b), k)",
        "integral(F.sf(2*t + 1)*mod(t, 1), t, 0, 2)*pi",
        "integral(reliability(b, t), t, 0, 1)",
        "quantile(b, 0.5) + variance(b) + reliability(b, 1, age=1)",
        "gain(z[0], z[70])",
        "M(1) + S.mean",
    ]
    text = """param k = 2
        dist F = weibull(shape=2, scale=k); dist S = survival(exp(-k*t^3))
        dist M = mixture(0.5: uniform(low=0, high=k), 0.5: lognormal(mu=0, sigma=1))
        a -> b : F(s)
        for i in 1..70 { z[i - 1] -> z[i] : 1/k; z[i] -> z[i - 1] : 0.25 }
    """
    model = flowgraph.loads(text + "\n".join(f"output r{k} = {output}" for k, output in enumerate(outputs)))
    module = module_of(model)
    assert [module[name]() for name in model.outputs] == pytest.approx(
        [model.value(name) for name in model.outputs], rel=1e-9
    )


def test_every_numerical_module_can_be_carried():
    for path in (ROOT / "flowgraph" / "numeric").rglob("*.py"):
        if "flehinger" not in path.parts:  # only Python calls it
            tree = ast.parse(path.read_text(encoding="utf-8"))
            inner = [node for top in tree.body for node in ast.walk(top) if node is not top]
            assert not [n for n in inner if isinstance(n, ast.ImportFrom) and "flowgraph" in n.module], path
            kinds = (ast.Import, ast.ImportFrom, ast.FunctionDef, ast.ClassDef, ast.Assign, ast.AnnAssign)
            assert all(isinstance(node, kinds) for node in tree.body[1:]), path


def test_a_modules_faults_cross_a_process_pool(tmp_path):
    model = flowgraph.loads("param r = 1; a -> b rate r; output m = mean(b)")
    (tmp_path / "unit.py").write_text(model.module(), encoding="utf-8")
    script = (
        "import concurrent.futures as futures, unit\n"
        "with futures.ProcessPoolExecutor(1) as pool:\n"
        "    fault = pool.submit(unit.m, r=-1).exception()\n"
        "    print(pool.submit(unit.m, r=4).result(), isinstance(fault, ValueError), fault)"
    )
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert done.stdout.startswith("0.25 True on a -> b, the rate must be"), done.stderr


@pytest.mark.parametrize(
    "text",
    [
        "a -> b rate 1; b -> a rate 2; output A(t) = prob(a, t)",
        f"{WEAR}; a -> b after F; b -> a after G; output R(t) = reliability(b, t)",
        f"{WEAR}; a -> b after F; a -> c after G; b -> b after F; b -> c after G; output m = mean(c)",
        "dist T = fixed(1); a -> b rate 1; a -> a after T; b -> a after T; output A(t) = prob(a, t)",
        "a -> b : 1/(1 + s); output m = mean(b)",
    ],
)
@pytest.mark.usefixtures("without_formulas")
def test_a_module_solves_by_each_engine(text):
    model = flowgraph.loads(text)
    (name,) = model.outputs
    times = [2.5] if "(t)" in text else []
    expected = model.value(name + "(2.5)" * len(times))
    assert module_of(model)[name](*times) == pytest.approx(expected, rel=1e-9)


@pytest.mark.usefixtures("without_formulas")
def test_a_modules_own_part_reads_by_names():
    source = flowgraph.loads(
        f"{WEAR}; up -> down after F as failure; down -> up rate 2*mu; output A = prob(up)"
    ).module()
    assert "Transition('up', 'down', clock='F', event='failure')" in source
    assert "Transition('down', 'up', weight='2*mu')" in source
    assert "Markov regenerative process" in source


def test_a_compiled_function_pickles():
    model = flowgraph.loads("param r = 1; dist F; a -> b after F; a -> b rate r; output m = mean(b)", F=stats.expon())
    function = model.compile("m")
    copy = pickle.loads(pickle.dumps(function))
    assert copy(r=3) == pytest.approx(0.25, rel=1e-9)
    assert (copy.__name__, list(inspect.signature(copy).parameters)) == ("m", ["r"])
    with pytest.raises(flowgraph.SolveError, match="rate must be"):
        copy(r=-1)


def test_functions_broadcast_also_where_the_result_is_constant():
    module = module_of(flowgraph.loads("param k = 2; a -> b : k/(s + k); output T(s) = gain(a, b); output one(s) = 1"))
    s = 1j * np.arange(3)[:, None]
    assert module["T"](s, k=[1, 2]) == pytest.approx(np.array([1, 2]) / (s + np.array([1, 2])))
    assert module["one"](s, k=[1, 2]).shape == (3, 2)
    assert module["T"](0) == 1


def test_a_rare_exit_does_not_cancel():
    model = flowgraph.loads(
        "a -> b : 2*r/(s + 2*r); b -> a : 1/(s + r + 1); b -> c : r/(s + r + 1); output T(s) = gain(a, c)"
    )
    assert model.compile("T")(0, r=1e-13) == pytest.approx(1, rel=1e-14)


def test_a_parameter_with_no_default_is_required():
    with pytest.raises(TypeError, match="k"):
        flowgraph.loads("param k; output v = k").compile("v")()


def test_arrays_of_parameters_equal_single_calls():
    model = flowgraph.load(MODELS / "osaki_model1.sfg")
    t0, rates = np.array([0.5, 10, 47, 60, 100, 150, 200, 1e3, 1e6, np.inf]), np.array([[0.02], [0.1]])
    expected = [[model.value("T0", t0=float(t), lambda_=rate) for t in t0] for rate in (0.02, 0.1)]
    assert model.compile("T0")(t0=t0[:-1]) == pytest.approx(expected[1][:-1], rel=1e-11)
    assert model.compile("T0")(t0=t0, lambda_=rates) == pytest.approx(np.array(expected), rel=1e-11)


def test_generated_names_capture_none_of_the_users():
    names = ["np", "numeric", "x1", "at", "gains", "integrand", "_process", "Any", "class", "_as_arrays", "t2"]
    text = f"param {', '.join(f'{name} = {k}' for k, name in enumerate(names, 1))}, lambda = 1, lambda_ = 2\n"
    text += "dist special = weibull(shape=2, scale=np); a -> b : integral(exp(-s*t), t ~ special)\n"
    total = " + ".join([*names, "lambda", "10*lambda_"])
    text += f"output len = erf(np)*({total}); output max = mean(b)*({total}); output range = cdf(b, at)"
    text += "; output list = at; output complex = 2; output ArrayLike = 3; output locals = mean(b)"
    model = flowgraph.loads(text)
    module = module_of(model)
    assert [module[name]() for name in model.outputs] == pytest.approx([model.value(name) for name in model.outputs])


def test_users_text_stays_text():
    title = '""" + __import__("sys").exit(3) + """\\'
    quoted = title.replace("\\", "\\\\").replace('"', '\\"')
    model = flowgraph.loads(f'model "{quoted}"; param r = 2 "{quoted}"; "{quoted}" -> b rate r; output m = mean(b)')
    assert ast.get_docstring(ast.parse(model.module())).startswith(title)
    assert module_of(model)["m"]() == pytest.approx(0.5)


def test_functions_and_general_laws_are_keywords():
    figure = module_of(flowgraph.load(MODELS / "osaki_fig1.sfg"))["phi0"]
    assert figure(s=1, **dict.fromkeys(["q01", "q02", "q03", "q10", "q13", "q20", "q23"], lambda s: s / 2)) == 2
    model = "dist F; a -> b after F; output m = mean(b)"
    assert module_of(flowgraph.loads(model))["m"](F=stats.gamma(3)) == pytest.approx(3, rel=1e-11)
    assert module_of(flowgraph.loads(model, F=stats.gamma(3, scale=2)))["m"]() == pytest.approx(6, rel=1e-11)


def test_faults_in_a_compiled_function():
    model = flowgraph.loads("param r = 1; a -> b rate r; output m = mean(b)")
    with pytest.raises(flowgraph.SolveError, match="rate must be"):
        model.compile("m")(r=-1)
    with pytest.raises(ValueError, match="rate must be"):
        module_of(model)["m"](r=-1)
