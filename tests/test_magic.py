import pytest

shells = pytest.importorskip("IPython.core.interactiveshell")
capture = pytest.importorskip("IPython.utils.capture")

LOOP = "param g = 0.5\na -> b : g\nb -> b : g\noutput T = gain(a, b)\noutput twice(x) = 2*x*g"


@pytest.fixture(scope="module")
def shell(tmp_path_factory):
    shell = shells.InteractiveShell.instance(ipython_dir=str(tmp_path_factory.mktemp("ipython")))
    shell.run_cell("%load_ext flowgraph").raise_error()
    yield shell
    shell.restore_sys_module_state()
    shells.InteractiveShell.clear_instance()


def run(shell, cell):
    with capture.capture_output() as shown:
        shell.run_cell(cell).raise_error()
    return shown


def test_the_model_is_bound_and_shown(shell):
    diagram, number, formula = (output.data for output in run(shell, f"%%sfg loop\n{LOOP}").outputs)
    assert shell.user_ns["loop"].value("T", g=0.75) == 3
    assert "<svg" in diagram["image/svg+xml"]
    assert number["text/plain"].startswith("T = 1 ")
    assert formula["text/plain"] == "twice(x) = x"
    assert r"(x) = x" in formula["text/latex"]


def test_the_usual_name(shell):
    run(shell, "%%sfg\na -> b : 7")
    assert shell.user_ns["model"].value("gain(a, b)") == 7


@pytest.mark.parametrize(
    ("cell", "said"),
    [
        ("%%sfg broken\na -> b : 1\nb -> c : 2s", "<cell>:3:"),
        ("%%sfg 2 words\na -> b : 1", "cannot be a Python variable"),
    ],
)
def test_a_fault_is_a_message(shell, cell, said):
    shown = run(shell, cell)
    assert said in shown.stderr
    assert "Traceback" not in shown.stderr + shown.stdout
    assert "broken" not in shell.user_ns


def test_an_output_that_fails_leaves_the_others(shell):
    shown = run(shell, "%%sfg\nparam g = 1\na -> b : g\noutput bad = 1/(1 - g)\noutput good = 2*g")
    assert "while solving bad" in shown.stderr
    assert shown.outputs[-1].data["text/plain"].startswith("good = 2")
