"""The live editor: a page in the browser, a small server, and processes that do what the commands do."""

import os


def edit(path: str | os.PathLike[str] | None = None, *, port: int | None = None, browser: bool = True) -> None:
    """Serve the editor on a model's file until Ctrl-C. With no file, it offers the examples.

    It needs the extra `edit`. It starts other processes, so a script calls it under `if __name__ == "__main__":`.
    """
    from flowgraph.editor.server import serve

    serve(path, port, browser)
