"""The commands for writing models, which need the extra `edit`."""

from importlib.util import find_spec

import click

from flowgraph.errors import FlowgraphError


def require_extra(command: str, package: str) -> None:
    if find_spec(package) is None:
        hint = 'install it with: pip install "flowgraph-sfg[edit]", or in a checkout: pip install ".[edit]"'
        raise FlowgraphError(f"flowgraph {command} needs the extra 'edit'", hint=hint)


@click.command()
@click.argument("model", required=False)
@click.option("--port", type=click.IntRange(1, 65535), help="The port on 127.0.0.1. By default, any that is free.")
@click.option("--no-browser", is_flag=True, help="Only print the address.")
def edit(model: str | None, port: int | None, no_browser: bool) -> None:
    """Edit a model in the browser, and see it as you type.

    MODEL need not exist yet. With none, the page offers the examples.
    """
    for package in ("aiohttp", "nicegui"):
        require_extra("edit", package)
    from flowgraph.editor import edit

    edit(model, port=port, browser=not no_browser)


@click.command()
@click.option("--stdio", is_flag=True, hidden=True, expose_value=False)  # some clients add it
def lsp() -> None:
    """Serve an editor such as VS Code or Neovim, by the Language Server Protocol.

    The editor starts this command, and speaks with it on standard input and output.
    """
    require_extra("lsp", "pygls")
    from flowgraph.lsp.server import serve

    serve()
