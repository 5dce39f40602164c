"""Static fault trees in the Open-PSA format, against SCRAM: the top probability, importance, and the cut sets."""

import os
import random
import re
import resource
import shutil
import signal
import subprocess
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import flowgraph
from benchmarks.harness import Bench, Measurement, require_close, require_equal
from benchmarks.stopwatch import RUSAGE_UNIT, Stopwatch
from benchmarks.table import Row, faster, slower

_PATIENCE, _MOST_BYTES = 60, 8 * 2**30  # CPU seconds and memory, after which SCRAM is stopped
_DIGITS = 1e-5  # relative; SCRAM prints six digits
_SIZES, _TINY_SIZES = (50, 100, 150, 200, 250), (12, 20)  # events of our own trees
_SHARED = 0.25  # of a gate's inputs, which another gate uses too, as it would a support system
_NEIGHBOURHOOD = 40  # events and gates, among which those are chosen


def generated(events: int) -> str:
    """Return a random tree, built from the events up, whose gates share some inputs with their neighbours."""
    chance = random.Random(events)
    unused, used, gates = [f'<basic-event name="e{k}"/>' for k in range(events)], list[str](), []
    while len(unused) > 1:
        inputs = [unused.pop(0) for _ in range(min(chance.randint(2, 4), len(unused)))]
        shared = [chance.choice(used[-_NEIGHBOURHOOD:]) for _ in inputs if used and chance.random() < _SHARED]
        used += inputs
        inputs = list(dict.fromkeys(inputs + shared))
        kind = chance.choice(["or", "or", "and", 'atleast min="2"' if len(inputs) > 2 else "and"])
        gates.append(f'<define-gate name="g{len(gates)}"><{kind}>{"".join(inputs)}</{kind.split()[0]}></define-gate>')
        unused.append(f'<gate name="g{len(gates) - 1}"/>')
    values = (f'<float value="{chance.randint(1, 200) / 1e4}"/>' for _ in range(events))
    data = (f'<define-basic-event name="e{k}">{value}</define-basic-event>' for k, value in enumerate(values))
    return "\n".join(['<opsa-mef><define-fault-tree name="tree">', *gates, *data, "</define-fault-tree></opsa-mef>"])


def probability(model: flowgraph.Model, top: str) -> float:
    return model.value("Q")


def importance(model: flowgraph.Model, top: str) -> float:
    return model.importance("Q").result.value


def count(model: flowgraph.Model, top: str) -> int:
    return model.cut_sets(top, top=0).count


def from_file(watch: Stopwatch, work: Callable[[flowgraph.Model, str], float], small: Path, path: Path) -> float | None:
    """Return the work's answer, or None if it is refused. The small tree warms the imports."""
    for own in (small, path):
        with watch:
            text = flowgraph.convert_file(own)
            try:
                answer = work(flowgraph.loads(text), re.findall(r"output Q = prob\((\w+)", text)[0])
            except flowgraph.LimitError:
                answer = None
    return answer


def by_scram(path: Path, options: Sequence[str], attribute: str) -> Measurement | None:
    """Return an attribute of SCRAM's result, or None if it has none in time. It is spared the writing of its sets."""

    def limit() -> None:
        resource.setrlimit(resource.RLIMIT_CPU, (_PATIENCE, _PATIENCE))
        resource.setrlimit(resource.RLIMIT_AS, (_MOST_BYTES, _MOST_BYTES))

    words = ["scram", "--bdd", *options, str(path)]
    with subprocess.Popen(
        words, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True, preexec_fn=limit
    ) as scram:
        heading = next((line for line in scram.stdout or () if "<sum-of-products" in line), "")
        os.kill(scram.pid, signal.SIGKILL)
        usage = os.wait4(scram.pid, 0)[2]
    found = re.search(rf' {attribute}="([^"]+)"', heading)
    return found and Measurement(usage.ru_utime + usage.ru_stime, RUSAGE_UNIT * usage.ru_maxrss, 0, float(found[1]))


def _in_all(measurements: Sequence[Measurement]) -> Measurement:
    return Measurement(sum(own.seconds for own in measurements), max(own.memory for own in measurements), 0, None)


def _against_scram(
    what: str, own: dict[Path, Measurement], options: Sequence[str], attribute: str, row: Callable[..., Row]
) -> Iterator[Row]:
    """Yield a row for the trees that both tools solve, and one for each of the others."""
    has_peer = shutil.which("scram") is not None
    peer = {path: by_scram(path, options, attribute) if has_peer else None for path in own}
    both = {path: found for path, found in peer.items() if found and own[path].answer is not None}
    for path, found in both.items():
        if attribute == "probability":
            require_close(path.stem, own[path].answer, found.answer, _DIGITS * found.answer)
        else:
            require_equal(f"the cut sets of {path.stem}", own[path].answer, int(found.answer))
    solved = list(both) or [path for path in own if own[path].answer is not None]
    together = _in_all([own[path] for path in solved])
    yield row(f"{what} of {len(solved)} trees", together, "SCRAM", _in_all(list(both.values())) if both else None)
    for path in (path for path in own if path not in solved):
        remark = ", refused" * (own[path].answer is None) + "; SCRAM has none" * (has_peer and not peer[path])
        yield Row(f"{what} of {path.stem}{remark}", own[path])


def run(bench: Bench) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        small, *paths = (Path(folder, f"tree{size}.xml") for size in (_TINY_SIZES if bench.tiny else (20, *_SIZES)))
        for path in (small, *paths):
            path.write_text(generated(int(path.stem.removeprefix("tree"))))
        paths = sorted(bench.open_psa.glob("*.xml")) if bench.open_psa else paths

        tops = {path: bench.measure(from_file, probability, small, path) for path in paths}
        yield from _against_scram("the top probability", tops, ["--probability", "1", "-l", "1"], "probability", slower)

        solved = [path for path in paths if tops[path].answer is not None]
        ranked = [bench.measure(from_file, importance, small, path) for path in solved]
        for path, found in zip(solved, ranked):
            require_close(f"the importance of {path.stem}", found.answer, tops[path].answer, 1e-10 * found.answer)
        alone = _in_all([tops[path] for path in solved])
        yield slower(f"all importance values of {len(solved)} trees", _in_all(ranked), "the top probability", alone)

        counts = {path: bench.measure(from_file, count, small, path) for path in solved}
        yield from _against_scram("the count of cut sets", counts, ["-l", "1000"], "products", faster)
