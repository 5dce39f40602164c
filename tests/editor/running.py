import subprocess
import sys
from contextlib import contextmanager

from tests.checks import ROOT

_START = f"import sys; sys.path.insert(0, {str(ROOT)!r}); from flowgraph.cli import main; main()"


@contextmanager
def running_editor(folder, *words):
    """Yield the command's process, and the address that it prints."""
    command = [sys.executable, "-c", _START, "edit", "--no-browser", *words]
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process, process.stdout.readline().split()[-1]
        finally:
            process.terminate()
