"""Workers, on the way that systems without a fork take too."""

import multiprocessing
from queue import SimpleQueue

from flowgraph.editor.scene import Scene
from flowgraph.editor.workers import Assignment, Worker

PATIENCE = 180  # seconds, on a busy machine


def test_slow_work_tells_its_progress_and_a_lost_process_is_told(tmp_path, monkeypatch):
    monkeypatch.setattr(multiprocessing, "get_all_start_methods", lambda: ["spawn"])
    monkeypatch.setenv("PYTHONSAFEPATH", "1")  # which the worker sets, and this takes back
    text = """resource crew = 1
        for i in 1..9 { part u[i] { up -> down rate i; down -> up rate 9 needs crew } }
        output N = average(u.down)"""
    delivered, others = SimpleQueue(), set(multiprocessing.active_children())
    worker = Worker(lambda _, parts, is_last: delivered.put((parts, is_last)), gathering=0)
    try:
        worker.submit(Assignment("results", Scene(text, "m.sfg", tmp_path)))
        assert "Estimate by simulation" in delivered.get(timeout=PATIENCE)[0]["results"]
        assert "states explored" in delivered.get(timeout=PATIENCE)[0]["progress"]
        (process,) = set(multiprocessing.active_children()) - others
        process.kill()
        while not (last := delivered.get(timeout=PATIENCE))[1]:
            pass
        assert "ended abruptly" in last[0]["failure"]
    finally:
        worker.close()
