"""What the commands share: the model argument, `--set`, and the way out for results."""

import gc
import sys
from collections.abc import Callable, Sequence
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import click

from flowgraph.errors import UsageError
from flowgraph.files import read_text, write_whole

if TYPE_CHECKING:
    from flowgraph.solver import Solver

_SHIELD = "\0"
_FILES = "flowgraph.files"  # where the command notes the imports and tables of its model
_CASE = "flowgraph.case"  # and the name after --case, which stands for more settings

Command = TypeVar("Command", bound=Callable[..., None])


class TakesExpressions(click.Command):
    """Lets an expression begin with a minus sign."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        options = {name: p for p in self.get_params(ctx) if isinstance(p, click.Option) for name in p.opts}
        shielded = []
        for before, word in zip(["", *args], args):
            is_value = before in options and not options[before].is_flag
            is_expression = (
                len(word) > 1 and word[0] == "-" and word[1] != "-" and word[:2] not in options and not is_value
            )
            shielded.append(_SHIELD * is_expression + word)
        rest = super().parse_args(ctx, shielded)
        ctx.params["expressions"] = tuple(text.removeprefix(_SHIELD) for text in ctx.params.get("expressions") or ())
        return rest


def settings_option(function: Command) -> Command:
    text = "Give a parameter, a symbol, a law or a table a value: t0=45, 'G=fixed(1.5)', units=other.csv. Repeatable."
    case = click.option("--case", metavar="NAME", expose_value=False, callback=_keep_case, help="Take this case.")
    return click.option("--set", "settings", multiple=True, metavar="NAME=VALUE", help=text)(case(function))


def _keep_case(context: click.Context, _: click.Parameter, name: str | None) -> None:
    context.meta[_CASE] = name


def method_option(function: Command) -> Command:
    text = "Use this method for a clock model's measures, or say why it does not fit: markov, regenerative or ages."
    return click.option("--method", metavar="METHOD", help=text)(function)


def format_option(*formats: str) -> Callable[[Command], Command]:
    return click.option("--format", "format_", type=click.Choice(formats), default=formats[0], show_default=True)


def parallel_options(function: Command) -> Command:
    workers = click.option(
        "--workers", type=click.IntRange(1, 256), help="Processes to use. By default, all cores for long work."
    )
    return workers(click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster.")(function))


def sampling_options(function: Command) -> Command:
    text = "The draws of the uncertain parameters. By default many for a formula, and few if each needs a solve."
    seed = click.option("--seed", type=click.IntRange(0), default=0, help="A seed repeats its random numbers.")
    return click.option("--samples", type=int, help=text)(seed(function))


def parsed_settings(settings: Sequence[str]) -> dict[str, str]:
    values = {}
    for setting in settings:
        name, equals, value = setting.partition("=")
        if not (equals and name.strip() and value.strip()):
            raise UsageError(f"--set takes NAME=VALUE, not '{setting}'", hint="such as --set lambda=0.1")
        values[name] = value
    return values


def _import_once() -> None:
    """Import the libraries with the collector off, and keep it from searching their objects ever after."""
    if "flowgraph.solver" not in sys.modules and gc.isenabled():
        gc.disable()
        try:
            import_module("flowgraph.solver")
        finally:
            gc.freeze()
            gc.enable()


def open_model(
    path: str, settings: Sequence[str], expressions: Sequence[str] = (), *, general: bool = False, warns: bool = True
) -> "Solver":
    """Read the model with its settings, each of which the model or one of the expressions must have a use for."""
    values = parsed_settings(settings)
    text = read_text(path)
    _import_once()

    from flowgraph.language import Source
    from flowgraph.language.cases import settings_of_case
    from flowgraph.solver import Solver

    source, noted = Source(text, "<stdin>" if path == "-" else path), click.get_current_context().meta
    of_case = settings_of_case(source, noted[_CASE]) if noted.get(_CASE) is not None else {}
    solver = Solver.checked(source, {**of_case, **values}, expressions, general=general)
    noted[_FILES] = solver.model.files
    for slip in (*solver.model.slips, *solver.slips_in(expressions)) if warns else ():
        click.echo(slip, err=True)
    return solver


def deliver(content: str | bytes, output: str | None, source: str) -> None:
    """Print the content, or write it whole to the output file, which must not be the input."""
    if output in (None, "-"):
        click.echo(content, nl=isinstance(content, str) and not content.endswith("\n"))
        return
    protect_input(str(output), source)
    write_whole(Path(str(output)), content)


def check_target(output: str | None, model: str) -> None:
    """Refuse now what could not be written after the work."""
    if output is None or output == "-":
        return
    target = Path(output)
    if target.is_dir() or not target.parent.is_dir():
        reason = "it is a folder" if target.is_dir() else f"there is no folder {target.parent}"
        raise UsageError(f"cannot write {output}: {reason}")
    protect_input(output, model)


def protect_input(output: str, source: str) -> None:
    for path in (source, *click.get_current_context().meta.get(_FILES, ())):
        if path != "-" and Path(output).exists() and Path(path).exists() and Path(output).samefile(path):
            raise UsageError(f"{output} is the input, which would be lost", hint="name another file after -o")


def warn(message: str) -> None:
    click.echo(f"warning: {message}", err=True)
