"""The texts that the client has open, the files around them, and the faults that are shown in each."""

import asyncio
import os
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path

from lsprotocol import types
from pygls.lsp.server import LanguageServer
from pygls.uris import from_fs_path, to_fs_path

from flowgraph.analysis import Problem, TextSpan
from flowgraph.analysis.drafts import identity
from flowgraph.errors import FlowgraphError, Place
from flowgraph.files import read_text
from flowgraph.language.imports import STANDARD, STANDARD_PATH
from flowgraph.lsp import jobs
from flowgraph.lsp.jobs import Snapshot, Stamp
from flowgraph.lsp.positions import Positions
from flowgraph.lsp.worker import CallWorker

_PAUSE = 0.1  # seconds without a key before a text is read
_CHECK_PAUSE = 0.4  # and further ones before its model is explored
_WATCH_PERIOD = 1.0  # seconds between looks at the imports and tables; few clients report changes everywhere
_READING_SECONDS, _CHECK_SECONDS = 30, 10
_MOST_FOLDERS = 5000  # that are searched for models; an editor may have been started in a home folder


class Documents:
    def __init__(self, server: LanguageServer) -> None:
        self._server, self._worker = server, CallWorker()
        self._turn = 0
        self._shown: dict[str, tuple[Snapshot, list[Problem]]] = {}
        self._stamps: dict[str, dict[str, Stamp]] = {}  # of the files on disk that each text needs
        self._due: dict[str, None] = {}  # the texts whose faults may have changed, the most urgent last
        self._judging: asyncio.Task | None = None
        self._watching: asyncio.Task | None = None

    def snapshot(self, uri: str) -> Snapshot:
        workspace = self._server.workspace
        drafts = {identity(_path(x.uri)): x.source for x in workspace.text_documents.values()}
        return Snapshot(_path(uri), self._turn, workspace.get_text_document(uri).source, drafts)

    def positions(self, snapshot: Snapshot, file: str | None = None) -> Positions:
        """Return the positions in the snapshot's own text, or in another file."""
        file = str(STANDARD_PATH) if file == STANDARD else file
        text = snapshot.text if file is None else snapshot.drafts.get(identity(file))
        with suppress(FlowgraphError):  # a workbook has no text
            text = read_text(file) if text is None and file else text
        return Positions(text or "", self._server.workspace.position_codec)

    def uri(self, file: str) -> str:
        """Return the client's own name for a file that is open, since another would open it twice."""
        file = str(STANDARD_PATH) if file == STANDARD else file
        own = (
            x.uri for x in self._server.workspace.text_documents.values() if identity(_path(x.uri)) == identity(file)
        )
        return next(own, None) or from_fs_path(os.path.abspath(file)) or file

    def by_file(self, snapshot: Snapshot, spans: list[TextSpan]) -> dict[str, tuple[str, Positions]]:
        return {file: (self.uri(file), self.positions(snapshot, file)) for file in {span.file for span in spans}}

    def other_models(self, snapshot: Snapshot) -> list[str]:
        """Return the open files, and the models beside this one or in the workspace."""
        workspace = self._server.workspace
        roots = [*(to_fs_path(folder.uri) for folder in workspace.folders.values()), workspace.root_path]
        beside = map(str, Path(snapshot.file).parent.glob("*.sfg"))
        return [*snapshot.drafts, *beside, *(path for root in set(roots) if root for path in _models_under(root))]

    def problems(self, snapshot: Snapshot, uri: str) -> list[Problem]:
        """Return the problems that are shown, unless the text has changed since."""
        shown, problems = self._shown.get(uri, (snapshot, []))
        return problems if shown.text == snapshot.text else []

    def changed(self, uri: str) -> None:
        """Judge a text again, and then the open ones that name another file."""
        self._turn += 1
        documents = {x.uri: x.source for x in self._server.workspace.text_documents.values()}
        others = [other for other, text in documents.items() if "import" in text or "table" in text]
        due = dict.fromkeys(x for x in (*others, *self._due) if x != uri) | {uri: None}
        self._due = {x: None for x in due if x in documents}
        if uri not in documents:
            self._stamps.pop(uri, None)
            self._shown.pop(uri, None)
            self._server.text_document_publish_diagnostics(types.PublishDiagnosticsParams(uri, []))
        if self._judging:
            self._judging.cancel()
        self._judging = asyncio.create_task(self._judge())
        self._watching = self._watching or asyncio.create_task(self._watch())

    def close(self) -> None:
        self._worker.stop()

    async def _judge(self) -> None:
        """Show the reader's faults of all the texts first, and then what exploring each finds."""
        self._worker.start()
        await asyncio.sleep(_PAUSE)
        sound = [uri for uri in reversed([*self._due]) if await self._read(uri)]
        await asyncio.sleep(_CHECK_PAUSE)
        for uri in sound:
            with suppress(TimeoutError, FlowgraphError):  # the reader's warnings stay
                snapshot = self.snapshot(uri)
                self._show(uri, snapshot, await self._worker.call(_CHECK_SECONDS, jobs.check, snapshot))
            del self._due[uri]

    async def _read(self, uri: str) -> bool:
        """Show what the reader finds, and return whether the model is sound so far."""
        snapshot = self.snapshot(uri)
        start = TextSpan(snapshot.file, 0, 0)
        try:
            problems, self._stamps[uri] = await self._worker.call(_READING_SECONDS, jobs.problems, snapshot)
            is_sound = all(problem.severity != "error" for problem in problems)
        except TimeoutError:
            message = f"the model was not read within {_READING_SECONDS} s, so its faults are not shown"
            problems, is_sound = [Problem("warning", start, message, "run: flowgraph check")], False
        except FlowgraphError as error:
            problems, is_sound = [Problem("error", start, error.message, error.hint)], False
        shown, explored = self._shown.get(uri, (None, []))
        if not (is_sound and shown and shown.text == snapshot.text and set(problems) < set(explored)):
            self._show(uri, snapshot, problems)  # unless that would only hide what exploring found, for a moment
        if not is_sound:
            del self._due[uri]
        return is_sound

    async def _watch(self) -> None:
        while True:
            await asyncio.sleep(_WATCH_PERIOD)
            for uri, stamps in [*self._stamps.items()]:
                if any(jobs.stamp_of(path) != stamp for path, stamp in stamps.items()):
                    del self._stamps[uri]
                    self.changed(uri)

    def _show(self, uri: str, snapshot: Snapshot, problems: list[Problem]) -> None:
        self._shown[uri], positions = (snapshot, problems), self.positions(snapshot)
        diagnostics = [self.diagnostic(problem, positions) for problem in problems]
        version = self._server.workspace.get_text_document(uri).version
        self._server.text_document_publish_diagnostics(types.PublishDiagnosticsParams(uri, diagnostics, version))

    def diagnostic(self, problem: Problem, positions: Positions) -> types.Diagnostic:
        related = [types.DiagnosticRelatedInformation(self._line(place), note) for note, place in problem.related]
        return types.Diagnostic(
            positions.range(problem.span.start, problem.span.end),
            "\n".join(filter(None, [problem.message, problem.hint])),
            types.DiagnosticSeverity[problem.severity.capitalize()],
            source="flowgraph",
            related_information=related or None,
        )

    def _line(self, place: Place) -> types.Location:
        units = self._server.workspace.position_codec.client_num_units(place.text[: place.column - 1])
        position = types.Position(place.line - 1, units)
        return types.Location(self.uri(place.file), types.Range(position, position))


def _path(uri: str) -> str:
    """Return a document's path. One that was never saved counts as a file in the working folder."""
    return to_fs_path(uri) or uri.replace("/", "_")


def _models_under(root: str) -> Iterator[str]:
    for folder, inner, files in islice(os.walk(root), _MOST_FOLDERS):
        inner[:] = [name for name in inner if not name.startswith(".")]
        yield from (os.path.join(folder, name) for name in files if name.endswith(".sfg"))
