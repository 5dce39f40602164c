"""The commands for writing models, which need the extra `edit`."""

from importlib.util import find_spec

import click

from flowgraph.errors import FlowgraphError


def require_extra(command: str, package: str) -> None:
    if find_spec(package) is None:
        hint = 'install it with: pip install "flowgraph-sfg[edit]", or in a checkout: pip install ".[edit]"'
        raise FlowgraphError(f"flowgraph {command} needs the extra 'edit'", hint=hint)


@click.command()
@click.option("--stdio", is_flag=True, hidden=True, expose_value=False)  # some clients add it
def lsp() -> None:
    """Serve an editor such as VS Code or Neovim, by the Language Server Protocol.

    The editor starts this command, and speaks with it on standard input and output.
    """
    require_extra("lsp", "pygls")
    from flowgraph.lsp.server import serve

    serve()
