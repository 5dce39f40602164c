"""What `flowgraph` exports."""

import inspect
import math
import subprocess
import sys
from pathlib import Path

import pytest

import flowgraph

ROOT = Path(__file__).parents[1]
UNIT = "param lam = 1, mu = 4; up -> down rate lam; down -> up rate mu; output U = prob(down)"


def test_every_export_loads_and_is_documented():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    for name in flowgraph.__all__:
        assert getattr(flowgraph, name).__name__ == name
        assert f"`{name}" in page
    with pytest.raises(AttributeError):
        flowgraph.Solver  # noqa: B018


def test_importing_loads_no_heavy_library():
    script = "import sys, flowgraph.cli; print({'numpy', 'scipy', 'sympy'} & sys.modules.keys())"
    done = subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True)
    assert done.stdout.strip() == "set()"


def test_each_result_has_the_exported_class_that_its_signature_names():
    model, loop = flowgraph.loads(UNIT), flowgraph.loads("x -> y : G; y -> x : -H")
    calls = [
        (model.simulate, ["mean(down)"], {"runs": 1000}),
        (model.sweep, [], {"over": {"mu": [1, 2]}}),
        (model.optimize, [], {"minimize": "mu + 4/mu", "over": {"mu": (1, 9)}}),
        (model.sensitivity, ["U"], {}),
        (loop.mason, ["x", "y"], {}),
        (flowgraph.general_policy, [lambda x, y: 0.0, lambda x, y: 1 - math.exp(y - x)], {}),
    ]
    for function, arguments, keywords in calls:
        named = inspect.signature(function).return_annotation
        assert type(function(*arguments, **keywords)) is getattr(flowgraph, getattr(named, "__name__", named))
    assert isinstance(model.sensitivity("U")["mu"], flowgraph.Effect)
    assert isinstance(loop.mason("x", "y").loops[0], flowgraph.Route)
    assert isinstance(loop.gain("x", "y", form="shared"), flowgraph.Formula)


def test_only_a_result_that_is_one_number_has_scalars():
    model = flowgraph.loads(UNIT)
    assert model.result("U").scalars() == pytest.approx((0.2, 0), abs=1e-12)
    with pytest.raises(TypeError):
        model.result("U", mu=[1, 2]).scalars()
