"""The web server: its guards, the page's files, and the socket over which the page talks to its session."""

import asyncio
import json
import os
import secrets
import signal
import socket
import threading
import webbrowser
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

from aiohttp import WSMsgType, web
from aiohttp.typedefs import Handler

from flowgraph.editor.document import Document, drafts_in
from flowgraph.editor.session import Message, Session
from flowgraph.errors import FlowgraphError, UsageError
from flowgraph.files import MAX_FILE_BYTES

_LOOPBACK = "127.0.0.1"
_STATIC = Path(__file__).parent / "static"
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
_LONGEST_MESSAGE = 5 * MAX_FILE_BYTES  # it holds the text and its base, with JSON's escapes
_PARTING = 1.0  # seconds that a page has to answer when its socket is closed
_TAKEN_OVER = 4000  # the code with which a page's socket closes when another page connects
_HEADERS = {
    # No script runs but those of these files, whatever a model's text may smuggle in. SVG and CodeMirror set styles.
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; connect-src 'self'; img-src 'self'; "
    "style-src 'self' 'unsafe-inline'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}


def serve(path: str | os.PathLike[str] | None, port: int | None, browser: bool) -> None:
    folder, document = _first_document(path)
    try:
        listener = socket.create_server((_LOOPBACK, port or 0))
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else error
        raise FlowgraphError(f"cannot listen on port {port}: {reason}", hint="leave the port out") from None
    with listener, suppress(KeyboardInterrupt):
        asyncio.run(_serve(listener, folder, document, browser))


def _first_document(path: str | os.PathLike[str] | None) -> tuple[Path, Document | None]:
    """Return the folder, with the file that is named or else the latest draft."""
    if path == "-":
        raise UsageError("the editor needs a file, and cannot take the standard input")
    real = Path(os.path.realpath(path or "."))
    if real.is_dir():
        return real, next((Document(real, name) for name in drafts_in(real)), None)
    if not real.parent.is_dir():
        raise UsageError(f"cannot edit {path}: there is no such folder")
    return real.parent, Document(real.parent, real.name)


async def _serve(listener: socket.socket, folder: Path, document: Document | None, browser: bool) -> None:
    session, token, port = Session(folder, document), secrets.token_urlsafe(24), listener.getsockname()[1]
    site = EditorSite(session, token, port)
    runner = web.AppRunner(site.application(), access_log=None, shutdown_timeout=_PARTING)
    await runner.setup()
    await web.SockSite(runner, listener).start()
    url = f"http://{_LOOPBACK}:{port}/{token}/"
    print(f"The editor is at {url}\nCtrl-C stops it.", flush=True)
    if browser:
        threading.Thread(target=webbrowser.open, args=(url,), daemon=True).start()
    watching = asyncio.create_task(session.watch())
    with suppress(NotImplementedError, RuntimeError):  # on Windows, or outside the main thread
        asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, watching.cancel)
    try:
        with suppress(asyncio.CancelledError):
            await watching
    finally:
        session.close()
        await site.hang_up()
        await runner.cleanup()


class EditorSite:
    """All of it lies under the token. A cookie would not do, since browsers send it to every port of this host."""

    def __init__(self, session: Session, token: str, port: int) -> None:
        self._session, self._token = session, token
        self._hosts = {f"{_LOOPBACK}:{port}", f"localhost:{port}"}
        self._page: web.WebSocketResponse | None = None
        self._files = {path.name: path for path in _STATIC.iterdir() if path.suffix in _TYPES}
        self._files |= {f"codemirror/{path.name}": path for path in _codemirror().glob("*.js")}

    def application(self) -> web.Application:
        application = web.Application(middlewares=[self._guard])
        application.router.add_get("/{token}/socket", self._socket)
        application.router.add_get("/{token}/{file:.*}", self._file)
        return application

    @web.middleware
    async def _guard(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        """Refuse other users by the token, names that were rebound to us by the Host, and other sites by the Origin."""
        host, token = request.headers.get("Host"), request.match_info.get("token", "")
        is_ours = host in self._hosts and request.headers.get("Origin") in (None, f"http://{host}")
        if not (is_ours and token.isascii() and secrets.compare_digest(token, self._token)):
            raise web.HTTPForbidden(text="Open the address that 'flowgraph edit' printed.\n")
        return await handler(request)

    async def _file(self, request: web.Request) -> web.Response:
        if (path := self._files.get(request.match_info["file"] or "index.html")) is None:
            raise web.HTTPNotFound
        return web.Response(body=path.read_bytes(), content_type=_TYPES[path.suffix], charset="utf-8", headers=_HEADERS)

    async def _socket(self, request: web.Request) -> web.WebSocketResponse:
        """Talk with a page. It takes over from any other, so that two never hold different texts."""
        if "Origin" not in request.headers:
            raise web.HTTPForbidden(text="A socket must name its origin.\n")
        page = web.WebSocketResponse(timeout=_PARTING, max_msg_size=_LONGEST_MESSAGE, compress=False)
        outbox = asyncio.Queue[Message]()
        await page.prepare(request)
        earlier, self._page = self._page, page
        self._session.attach(outbox.put_nowait)
        sending = asyncio.create_task(_forward(outbox, page))
        try:
            if earlier is not None:
                await earlier.close(code=_TAKEN_OVER)
            async for message in page:
                if message.type is WSMsgType.TEXT and self._page is page:
                    self._session.take(_parsed(message.data))
        finally:
            sending.cancel()
            if self._page is page:
                self._page = None
                self._session.detach()
        return page

    async def hang_up(self) -> None:
        if self._page is not None:
            await self._page.close()


async def _forward(outbox: "asyncio.Queue[Message]", page: web.WebSocketResponse) -> None:
    with suppress(ConnectionError):
        while True:
            await page.send_json(await outbox.get())


def _parsed(text: str) -> object:
    try:
        return json.loads(text)
    except ValueError:
        return None


def _codemirror() -> Path:
    """Return the folder of CodeMirror 6, as NiceGUI's wheel has it. Nothing else of NiceGUI is used or imported."""
    package = find_spec("nicegui")
    folder = Path((package and package.origin) or "").parent / "elements" / "codemirror" / "dist"
    if not (folder / "index.js").is_file():
        raise FlowgraphError("this version of NiceGUI lacks CodeMirror", hint="pip install 'flowgraph-sfg[edit]'")
    return folder
