"""Jobs in other processes, which can be dropped at any moment.

A job is never interrupted, since that could leave a cache half filled. Either it stops between two of its parts, or
its process is killed. Where the system can fork, the next process is a copy of one that has everything loaded.
"""

import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from multiprocessing import resource_tracker
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from queue import SimpleQueue
from typing import NamedTuple

from flowgraph.editor.scene import Scene
from flowgraph.results import Json

_GRACE = 0.05  # seconds that a dropped job has to end its part; a new process costs about as much
_POLL = 0.01  # seconds
_WARM = "flowgraph.editor.warm"
_DIED = "The work ended abruptly. It may have run out of memory."


class Assignment(NamedTuple):
    job: str  # its name in `editor/jobs.py`
    scene: Scene


Delivery = Callable[[Assignment, dict[str, Json], bool], object]  # takes some parts, and whether they are the last


class Worker:
    """Does one task at a time, and only the latest. It calls `deliver` from a thread of its own.

    Parts are held back for `gathering` seconds, so that a job which ends by then changes the page only once.
    """

    def __init__(self, deliver: Delivery, gathering: float) -> None:
        self._deliver, self._gathering = deliver, gathering
        self._waiting: SimpleQueue[Assignment | None] = SimpleQueue()
        self._child: tuple[BaseProcess, Connection] | None = None
        self._is_closed = False
        threading.Thread(target=self._supervise, daemon=True).start()

    def submit(self, task: Assignment | None) -> None:
        """Drop the present task, and begin this one if there is one."""
        self._waiting.put(task)

    def close(self) -> None:
        self._is_closed, self._deliver = True, lambda *_: None
        self.submit(None)

    def _supervise(self) -> None:
        while not self._is_closed:
            if (task := self._waiting.get()) is None or not self._waiting.empty():
                continue
            try:
                self._follow(task)
            except (EOFError, OSError):
                self._kill()
                self._deliver(task, {"failure": _DIED}, True)
        self._kill()

    def _follow(self, task: Assignment) -> None:
        if not (self._child and self._child[0].is_alive()):
            self._child = _start()
        pipe, held, due = self._child[1], dict[str, Json](), time.monotonic() + self._gathering
        pipe.send(task)
        while self._waiting.empty():
            if pipe.poll(_POLL):
                if (part := pipe.recv()) is None:
                    self._deliver(task, held, True)
                    return
                held[part[0]] = part[1]
            if held and time.monotonic() >= due:
                self._deliver(task, held, False)
                held, due = {}, time.monotonic() + self._gathering
        pipe.send(None)
        due = time.monotonic() + _GRACE
        while (left := due - time.monotonic()) > 0 and pipe.poll(left):
            if pipe.recv() is None:
                return
        self._kill()

    def _kill(self) -> None:
        if self._child:
            (process, pipe), self._child = self._child, None
            if process.pid and process.is_alive() and hasattr(os, "killpg"):
                with suppress(OSError):  # it may have no group of its own yet
                    os.killpg(process.pid, signal.SIGKILL)
            process.kill()
            process.join()
            pipe.close()


def _start() -> tuple[BaseProcess, Connection]:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # threads do not survive a fork
    os.environ["PYTHONSAFEPATH"] = "1"  # or a numpy.py in the working folder would be run
    if "forkserver" in multiprocessing.get_all_start_methods():
        multiprocessing.set_forkserver_preload([_WARM])
        resource_tracker.ensure_running()  # first, since starting it lifts the block
        signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})  # inherited, so Ctrl-C is for the server alone
        new: Callable[..., BaseProcess] = multiprocessing.get_context("forkserver").Process
    else:
        new = multiprocessing.get_context("spawn").Process
    ours, theirs = multiprocessing.Pipe()
    process = new(target=_work, args=(theirs,), daemon=True)
    process.start()
    theirs.close()
    return process, ours


def _work(pipe: Connection) -> None:
    """Send each task's parts and then None. Any message from the server drops the task."""
    if hasattr(os, "setpgrp"):
        os.setpgrp()  # Graphviz joins this group, and is killed with it
    threading.Thread(target=_end_with_server, daemon=True).start()
    import_module(_WARM)

    from flowgraph.editor.jobs import parts_of
    from flowgraph.progress import send_progress_to

    send_progress_to(lambda line: pipe.send(("progress", line)))
    with suppress(EOFError, OSError, KeyboardInterrupt):
        while True:
            if task := pipe.recv():
                os.chdir(task.scene.folder)
                for part in parts_of(task.job, task.scene):
                    pipe.send(part)
                    if pipe.poll():
                        break
                pipe.send(None)


def _end_with_server() -> None:
    if server := multiprocessing.parent_process():
        server.join()
        if hasattr(os, "killpg"):
            os.killpg(os.getpid(), signal.SIGKILL)
        os._exit(1)
