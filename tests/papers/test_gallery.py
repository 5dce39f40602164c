"""Every model in models/ is sound, is listed, and solves."""

import cmath
import math

import pytest
from click.testing import CliRunner
from scipy import integrate, signal

import flowgraph
from flowgraph.cli import command
from tests.checks import MODELS

EVERY_MODEL = pytest.mark.parametrize("path", sorted(MODELS.rglob("*.sfg")), ids=lambda path: path.stem)


@EVERY_MODEL
def test_passes_check_without_a_warning(path):
    outcome = CliRunner().invoke(command, ["check", str(path)])
    assert (outcome.exit_code, outcome.stderr) == (0, "")


@EVERY_MODEL
def test_solves(path):
    outcome = CliRunner().invoke(command, ["solve", str(path)])
    results, _, verdicts = outcome.stdout.partition("require ")
    assert outcome.exit_code == ("not met" in verdicts) and "undecided" not in verdicts
    assert "warning" not in outcome.stderr
    solved = [line.split(" = ")[0].split("(")[0] for line in results.splitlines()]
    assert solved == flowgraph.load(path).outputs


@EVERY_MODEL
def test_is_listed(path):
    assert f"({path.relative_to(MODELS).as_posix()})" in (MODELS / "README.md").read_text(encoding="utf-8")


def test_control_loop():
    model = flowgraph.load(MODELS / "control_loop.sfg")
    assert model.value("T(1)", H=2) == pytest.approx(10 / 23, rel=1e-14)
    assert model.value("step(1)") == pytest.approx(1 - (math.cos(3) + math.sin(3) / 3) / math.e, rel=1e-7)


def test_two_port():
    model = flowgraph.load(MODELS / "two_port.sfg")
    reflection = 0.1 + 0.05 * 0.9 * 0.5 / (1 - 0.2 * 0.5)
    assert model.value("reflection") == pytest.approx(reflection, rel=1e-14)
    assert model.value("transmission") == pytest.approx(0.9 / (1 - 0.2 * 0.5) / (1 - 0.25 * reflection), rel=1e-14)


def test_biquad_filter():
    model = flowgraph.load(MODELS / "biquad_filter.sfg")
    (response,) = signal.freqz([0.2, 0.4, 0.2], [1, -0.4, 0.2], worN=[0.7])[1]
    assert model.value("H", z=cmath.exp(0.7j)) == pytest.approx(response, rel=1e-14)
    assert model.value("magnitude(0.7)") == pytest.approx(abs(response), rel=1e-14)


def test_overpressure():
    def pfd(t):
        sensor, logic, valve = (math.exp(-rate * t) for rate in (0.95 * 4e-7, 0.95 * 2e-7, 0.9 * 2.5e-6))
        no_common_cause = math.exp(-(0.05 * 4e-7 + 0.05 * 2e-7 + 0.1 * 2.5e-6) * t)
        return 1 - (3 * sensor**2 - 2 * sensor**3) * (2 * logic - logic**2) * (2 * valve - valve**2) * no_common_cause

    model = flowgraph.load(MODELS / "studies" / "overpressure.sfg")
    assert model.value("PFDavg") == pytest.approx(integrate.quad(pfd, 0, 8760)[0] / 8760, rel=1e-8)
    assert [model.case(name).requirements()[0].is_met for name in model.cases] == [False, True, True]


def test_gas_plant_with_a_crew_for_every_unit():
    separator, compressor, dryer, generator = (
        a / (a + b) for a, b in ((40000, 24), (1500, 96), (9000, 36), (2000, 48))
    )
    compression = compressor**2 + 0.6 * 2 * compressor * (1 - compressor)
    exact = separator * dryer * (1 - (1 - generator) ** 2) * compression
    assert flowgraph.load(MODELS / "studies" / "gas_plant.sfg", crews=6).value("production") == pytest.approx(exact)
