"""A process for calls that may never end. It is killed when its call is late or no longer wanted."""

import asyncio
import multiprocessing
import os
import sys
import threading
import traceback
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from typing import TypeVar

from flowgraph.errors import FlowgraphError

_GRACE = 0.5  # seconds in which a dropped call may still end, so that typing does not start a process for each key

Answer = TypeVar("Answer")


class CallWorker:
    def __init__(self) -> None:
        self._lock = asyncio.Lock()
        self._waiter = ThreadPoolExecutor(1)  # the loop's own threads would be waited for when it ends
        self._child: tuple[BaseProcess, Connection] | None = None
        self._ready: asyncio.Future | None = None
        self._reply: asyncio.Future | None = None  # to the last call

    async def call(self, seconds: float, function: Callable[..., Answer], *arguments: object) -> Answer:
        """Return a function's answer, or raise `TimeoutError`. The time counts from when the process is ready."""
        async with self._lock:
            if self._child and self._reply and not (await asyncio.wait([self._reply], timeout=_GRACE))[0]:
                self.stop()
            self.start()
            assert self._child and self._ready
            await asyncio.shield(self._ready)
            self._reply = self._send(self._child[1], function, *arguments)
            try:
                answer = await asyncio.wait_for(asyncio.shield(self._reply), seconds)
            except TimeoutError:
                self.stop()
                raise
            except asyncio.CancelledError:
                asyncio.get_running_loop().call_later(_GRACE, self._stop_unless_done, self._reply)
                raise
        if isinstance(answer, Exception):
            raise answer
        return answer

    def start(self) -> None:
        """Start the process, unless it runs."""
        if self._child and self._child[0].is_alive():
            return
        os.environ["PYTHONSAFEPATH"] = "1"  # or a numpy.py among the models would be run
        context = multiprocessing.get_context("spawn")
        ours, theirs = context.Pipe()
        process = context.Process(target=_serve, args=(theirs, sys.getrecursionlimit()), daemon=True)
        process.start()
        theirs.close()
        self._child, self._reply = (process, ours), None
        self._ready = self._send(ours, _load)

    def _send(self, pipe: Connection, function: Callable, *arguments: object) -> asyncio.Future:
        return asyncio.get_running_loop().run_in_executor(self._waiter, _exchange, pipe, (function, arguments))

    def _stop_unless_done(self, reply: asyncio.Future) -> None:
        if reply is self._reply and not reply.done():
            self.stop()

    def stop(self) -> None:
        if self._child:
            self._child[0].kill()
        self._child = self._reply = None


def _exchange(pipe: Connection, call: tuple[Callable[..., Answer], tuple]) -> Answer | Exception:
    try:
        pipe.send(call)
        return pipe.recv()
    except (EOFError, OSError):
        return FlowgraphError("the work on this model ended abruptly", hint="it may have run out of memory")


def _load() -> None:
    """Import and prepare what the calls need, so that none of them is late for that."""
    from flowgraph.analysis import Analysis

    text = "a -> b rate 1\noutput T = mean(b)"
    Analysis(text).values(text.index("T"))


def _serve(pipe: Connection, recursion_limit: int) -> None:
    sys.setrecursionlimit(recursion_limit)
    threading.Thread(target=_end_with_server, daemon=True).start()
    with suppress(EOFError, OSError, KeyboardInterrupt):
        while True:
            function, arguments = pipe.recv()
            try:
                pipe.send(function(*arguments))
            except FlowgraphError as error:
                pipe.send(FlowgraphError(error.message, hint=error.hint))
            except Exception as error:  # the editor's log gets the cause, and the server goes on
                traceback.print_exc()
                pipe.send(FlowgraphError(f"flowgraph failed on this model: {error!r}"))


def _end_with_server() -> None:
    if server := multiprocessing.parent_process():
        server.join()
        os._exit(1)
