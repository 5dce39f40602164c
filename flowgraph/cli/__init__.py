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


_COMMANDS = {
    "Write a model": {
        editing.edit: "Edit it in the browser, and see it as you type.",
        files.check: "Report its faults, and warn of what looks unintended.",
        files.convert: "Make one from a table, a fault tree or another tool's file.",
        editing.lsp: "Serve an editor such as VS Code or Neovim.",
    },
    "Get results": {
        solving.solve: "Print numbers or formulas, and judge the requirements.",
        simulating.simulate: "Estimate results from random runs, or trace one run.",
        rankings.cutsets: "Count a fault tree's cut sets, and list the most probable.",
        decisions.sweep: "Tabulate or plot results over parameters or cases.",
        decisions.optimize: "Find the best values of parameters.",
    },
    "Hand over": {
        files.render: "Draw the diagram or a fault tree, also as TikZ.",
        files.explain: "Show Mason's formula step by step.",
        decisions.report: "Write the whole study as one page.",
        files.compile_: "Write a Python module with a function for each output.",
    },
}
_FIRST_STEPS = "To begin, run 'flowgraph edit' and open an example. 'flowgraph COMMAND --help' lists its options."


class _ByTask(click.Group):
    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        width = max(map(len, self.commands))
        for task, commands in _COMMANDS.items():
            with formatter.section(task):
                formatter.write_dl([(f"{own.name:{width}}", summary) for own, summary in commands.items()])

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
    cls=_ByTask,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    commands=[own for commands in _COMMANDS.values() for own in commands],
    epilog=_FIRST_STEPS,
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
