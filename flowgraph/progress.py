"""A one-line progress display, shown on a terminal once work has lasted a second."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Protocol

_QUIET_SECONDS = 1.0
_REDRAW_SECONDS = 0.1

_listener: Callable[[str], None] | None = None


def send_progress_to(listener: Callable[[str], None]) -> None:
    """Give this process's lines to a function, in place of the terminal. An empty line ends the display."""
    global _listener
    _listener = listener


def _draw(line: str) -> None:
    if _listener:
        _listener(line)
    else:
        print(f"\r\x1b[K{line}", end="", file=sys.stderr, flush=True)


class ProgressReport(Protocol):
    def __call__(self, done: int, total: int = ...) -> None: ...


@contextmanager
def progress(label: str, total: int) -> Iterator[ProgressReport]:
    """Yield a function that takes the number of steps done so far, and their total if that has grown."""
    with status_line() as show:

        def report(done: int, total: int = total) -> None:
            show(lambda: f"{label}: {done} of {total}")

        yield report


@contextmanager
def status_line() -> Iterator[Callable[[Callable[[], str]], None]]:
    """Yield a function that takes a way to write the line, and uses it whenever the line is due."""
    is_seen = _listener is not None or (sys.stderr is not None and sys.stderr.isatty())
    due = time.monotonic() + _QUIET_SECONDS
    shown = False

    def show(text: Callable[[], str]) -> None:
        nonlocal due, shown
        if is_seen and time.monotonic() >= due:
            _draw(text())
            due, shown = time.monotonic() + _REDRAW_SECONDS, True

    try:
        yield show
    finally:
        if shown:
            _draw("")
