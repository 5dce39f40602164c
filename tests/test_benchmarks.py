"""The benchmarks at tiny sizes: answers agree, and the table says what was measured. Nothing here asserts a speed."""

from fractions import Fraction

import pytest
from click.testing import CliRunner, Result

from benchmarks import __main__ as command
from benchmarks import exact, harness, integrals, peers, stopwatch
from benchmarks.families import Case
from benchmarks.harness import BenchmarkError, Measurement
from benchmarks.table import faster, slower, table


@pytest.fixture
def in_process(monkeypatch: pytest.MonkeyPatch) -> None:
    """Spare each work the start of a process, and the collection of the other tests' garbage."""
    monkeypatch.setattr(harness, "run_in_child", harness.run_here)
    monkeypatch.setattr(stopwatch.gc, "collect", lambda: 0)


@pytest.fixture
def without_peers(monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.setattr(harness, "find_spec", lambda module: module if module == "sympy" else None)


def run(*groups: str) -> Result:
    return CliRunner().invoke(command.main, [*groups, "--tiny", "--rounds", "1"], catch_exceptions=False)


def rows(text: str) -> list[list[str]]:
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in text.splitlines() if line.startswith("|")][2:]


def measured(seconds: float, memory: float = 1e8) -> Measurement:
    return Measurement(seconds, int(memory), 0, None)


@pytest.mark.usefixtures("in_process")
@pytest.mark.parametrize(
    ("group", "count"),
    [
        ("sizes", 4),
        ("integrals", 3),
        ("formulas", 3),
        ("studies", 3),
        ("curves", 2),
        ("simulation", 3),
        ("rare", 1),
        ("ages", 1),
        ("tables", 1),
        ("chains", 4),
        ("trees", 3),
        ("dynamic", 3),
    ],
)
def test_answers_agree(group: str, count: int) -> None:
    if group == "simulation":
        pytest.importorskip("simpy")
    result = run(group)
    assert result.exit_code == 0, result.output
    assert len(rows(result.stdout)) == count
    assert "All answers agree" in result.stdout


@pytest.mark.usefixtures("in_process", "without_peers")
def test_gains_are_checked_and_missing_peers_are_skipped() -> None:
    result = run("gains")
    assert result.exit_code == 0, result.output
    assert {row[3].split(",")[0] for row in rows(result.stdout) if row[-1] == "skipped"} == {"stormpy", "mason-solver"}
    assert "Skipped stormpy, which is not installed" in result.stdout


@pytest.mark.usefixtures("in_process")
@pytest.mark.parametrize(
    ("module", "peer", "case"),
    [
        ("stormpy", peers.storm, Case("grid", 3)),
        ("stormpy", peers.storm, Case("birth_death", 3)),
        ("mason", peers.mason_solver, Case("ladder", 3)),
    ],
)
def test_a_peer_finds_the_exact_gain(module: str, peer: harness.Work, case: Case) -> None:
    pytest.importorskip(module)
    problem = exact.problem_of(case)
    found = harness.run_here(peer, exact.problem_of(case.smallest), problem).answer
    assert found == [exact.solved_at(problem, point) for point in problem.points]


@pytest.mark.usefixtures("in_process", "without_peers")
def test_a_wrong_answer_fails_the_command(monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.setattr(integrals, "REPAIRED", integrals.REPAIRED + 1e-5)
    monkeypatch.setattr("benchmarks.gains.lowest_terms", lambda watch, case: "p*q")
    result = run("gains", "integrals")
    assert result.exit_code == 1
    assert "the answers differ for grid 2 by flowgraph" in result.stderr
    assert "the answers differ for T0" in result.stderr
    assert "All answers agree" not in result.stdout


def test_printed_formulas_are_read_exactly() -> None:
    point = {"g[1, 2]": Fraction(1, 3), "lambda": Fraction(2)}
    assert exact.text_at("-2*g[1, 2]^2/(-lambda^2 + 1 - 3*(lambda - 1))^3\n", point) == Fraction(1, 972)
    with pytest.raises(ValueError, match="cannot be read"):
        exact.text_at("1 2", point)


def test_a_child_reports_its_answer_and_its_memory() -> None:
    measurement = harness.run_in_child(integrals.by_quad, [47.46824])
    assert measurement.answer == pytest.approx([301.193048])
    assert 0 <= measurement.growth < 1e7 < measurement.memory


def test_a_child_that_fails_is_reported() -> None:
    with pytest.raises(BenchmarkError, match=r"(?s)ended with code 1.*TypeError"):
        harness.run_in_child(len)


def test_the_table_gives_ratios() -> None:
    lines = [
        faster("a", measured(0.0125), "peer", measured(2.5)),
        slower("b", measured(5, 3e9), "peer", measured(2)),
        faster("c", measured(1), "peer", None),
    ]
    assert rows(table(lines)) == [
        ["a", "12 ms", "100 MB", "peer", "2.5 s", "100 MB", "200× as fast"],
        ["b", "5.0 s", "3,000 MB", "peer", "2.0 s", "100 MB", "2.5× the time"],
        ["c", "1.0 s", "100 MB", "peer", "", "", "skipped"],
    ]
