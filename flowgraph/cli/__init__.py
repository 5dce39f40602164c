"""The `flowgraph` command: arguments in, results out. Each command imports what it needs when it runs."""

import io
import os
import sys

import click

from flowgraph.cli import decisions, editing, files, rankings, simulating, solving
from flowgraph.errors import FlowgraphError, UsageError
from flowgraph.version import __version__

_INTERRUPTED = 130  # the status that shells give after Ctrl-C
_DEEPEST_CALLS = 5000  # SymPy recurses through nested expressions


class _InOrder(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def invoke(self, ctx: click.Context) -> object:
        try:
            return super().invoke(ctx)
        except FlowgraphError as error:
            click.echo(str(error), err=True)
            ctx.exit(2 if isinstance(error, UsageError) else 1)
        except (MemoryError, RecursionError) as error:
            cause = "needs more memory than there is" if isinstance(error, MemoryError) else "nests too deeply"
            click.echo(f"error: the model {cause}", err=True)
            ctx.exit(1)
        except KeyboardInterrupt:
            click.echo("interrupted", err=True)
            ctx.exit(_INTERRUPTED)


@click.group(
    "flowgraph",
    cls=_InOrder,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    commands=[
        solving.solve,
        files.explain,
        files.render,
        files.compile_,
        files.check,
        simulating.simulate,
        rankings.cutsets,
        decisions.sweep,
        decisions.optimize,
        decisions.report,
        files.convert,
        editing.edit,
        editing.lsp,
    ],
)
@click.version_option(__version__, prog_name="flowgraph", message="%(prog)s %(version)s")
def command() -> None:
    """Formulas, numbers, diagrams and best policies from a signal-flow model in a .sfg file."""


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(encoding="utf-8", errors="backslashreplace")
    # The matrices here are small, and threads only slow them down.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    sys.setrecursionlimit(_DEEPEST_CALLS)
    command()
