"""One page's conversation with the server. The page sends its whole state, and gets the parts that follow from it."""

import asyncio
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path

from flowgraph.editor.document import Document, EncodingLacks, drafts_in, models_in
from flowgraph.editor.examples import examples
from flowgraph.editor.folder import stamp_of
from flowgraph.editor.scene import Scene
from flowgraph.editor.workers import Assignment, Worker
from flowgraph.errors import FlowgraphError, UsageError
from flowgraph.results import Json

Message = Mapping[str, Json]

_WATCHING = 0.2  # seconds between two looks at the files
_ASKED = ("completion", "hover", "move", "download")  # the lanes that do not follow the typing, each named as its job
# By lane, the seconds after which unfinished work is shown. Colours cannot wait, and a half-filled table should.
_GATHERING = {"analysis": 0.1, "diagram": 0.3, "view": 1.0, **dict.fromkeys(_ASKED, 0.3)}


class Session:
    """Each lane has a worker, so that slow work in one holds up no other. `document` is None until one is opened."""

    def __init__(self, folder: Path, document: Document | None) -> None:
        self._folder, self._document = folder, document
        in_loop: Callable[..., object] = asyncio.get_running_loop().call_soon_threadsafe
        self._workers = {
            lane: Worker(partial(in_loop, self._deliver, lane), seconds) for lane, seconds in _GATHERING.items()
        }
        self._send: Callable[[Message], None] = lambda _: None
        self._scene: Scene | None = None
        self._view, self._is_leaving = "", False
        self._tasks: dict[str, Assignment] = {}
        self._stamp: tuple[int, ...] = ()  # of the model's file
        self._stamps: dict[str, tuple[int, ...]] = {}  # of its imports and tables

    def attach(self, send: Callable[[Message], None]) -> None:
        """Begin with a page that has just been loaded."""
        self.detach()
        self._send = send
        if document := self._document:
            send({"kind": "document", "text": document.text, "base": document.base, **self._naming(document)})
            self._tell_of_disk(document)
        else:
            self._list()

    def detach(self) -> None:
        self._stop()
        self._send, self._scene, self._is_leaving, self._stamps = lambda _: None, None, False, {}

    def _stop(self) -> None:
        self._tasks.clear()
        for worker in self._workers.values():
            worker.submit(None)

    def close(self) -> None:
        for worker in self._workers.values():
            worker.close()

    def take(self, message: object) -> None:
        """Act on a message from the page."""
        try:
            if not self._is_leaving:
                self._take(message)
        except FlowgraphError as error:
            text = "; ".join(filter(None, [error.message, error.hint]))
            self._send({"kind": "refusal", "text": text, "offers_utf8": isinstance(error, EncodingLacks)})

    def _take(self, message: object) -> None:
        document = self._document
        match message:
            case {
                "kind": "state",
                "text": str(text),
                "base": str(base),
                "case": str(case),
                "view": str(view),
                "settings": dict(settings),
                "options": dict(options),
            } if document:
                self._view = view
                self._scene = Scene(text, document.name, self._folder, document.fallback, case, settings, options)
                self._follow()
                try:
                    document.change(text, base)
                finally:
                    self._send({"kind": "heard", "is_kept": document.is_kept})
            case {"kind": "ask", "job": str(job), "options": dict(options)} if job in _ASKED and self._scene:
                self._submit(job, job, replace(self._scene, options={**self._scene.options, **options}))
            case {"kind": "stop"}:
                self._stop()
                self._send({"kind": "stopped"})
            case {"kind": "save", "name": str() | None as name, "as_utf8": bool(as_utf8)} if document:
                document.save(name, as_utf8=as_utf8)
                self._send({"kind": "saved", "text": document.text, **self._naming(document)})
            case {"kind": "list"}:
                self._list()
            case {"kind": "open", "file": str(name)} if name in models_in(self._folder):
                self._open(Document(self._folder, name))
            case {"kind": "open", "example": str() | None as example}:
                self._open(Document.new(self._folder, example))
            case _:
                raise UsageError("the server cannot do what the page asked", hint="reload the page")

    def _naming(self, document: Document) -> Message:
        return {"name": document.name, "is_named": document.is_named}

    def _open(self, document: Document) -> None:
        """Have the page load itself again. Until then it is not heard, since its text is that of the old document."""
        if self._document and not self._document.is_kept:
            raise FlowgraphError("the present text has no draft, so it would be lost", hint="save or revert it first")
        self._document, self._is_leaving = document, True
        self._send({"kind": "opened"})

    def _list(self) -> None:
        drafts = drafts_in(self._folder)
        files: Json = [{"file": name, "has_draft": name in drafts} for name in models_in(self._folder)]
        self._send({"kind": "list", "files": files, "examples": [example._asdict() for example in examples()]})

    def _follow(self) -> None:
        """Give each lane its task, unless it has that one already."""
        if (scene := self._scene) is None:
            return

        def seen_by(job: str) -> Scene:
            options = {name: x for name, x in scene.options.items() if name.startswith(f"{job}.") or "." not in name}
            return replace(scene, options=options)

        wanted = {
            "view": (self._view, seen_by(self._view)),
            "diagram": ("diagram", seen_by("diagram")),
            "analysis": ("analysis", replace(scene, case="", settings={}, options={})),
        }
        for lane, (job, own) in wanted.items():
            if self._tasks.get(lane) != (job, own):
                self._submit(lane, job, own)

    def _submit(self, lane: str, job: str, scene: Scene) -> None:
        task = self._tasks[lane] = Assignment(job, scene)
        self._workers[lane].submit(task)
        self._send({"kind": "began", "lane": lane, "job": job})

    def _deliver(self, lane: str, task: Assignment, parts: dict[str, Json], is_last: bool) -> None:
        if self._tasks.get(lane) is not task:
            return
        if isinstance(stamps := parts.pop("stamps", None), dict):
            self._stamps = stamps
        self._send({"kind": "parts", "lane": lane, "job": task.job, "parts": parts, "is_last": is_last})

    async def watch(self) -> None:
        """Tell the page of changes to the model's file, and work again after a change to one that it reads."""
        while True:
            await asyncio.sleep(_WATCHING)
            if self._document and stamp_of(self._folder, self._document.name) != self._stamp:
                self._tell_of_disk(self._document)
            if (stamps := {name: stamp_of(self._folder, name) for name in self._stamps}) != self._stamps:
                self._stamps = stamps
                self._tasks = {lane: task for lane, task in self._tasks.items() if lane in _ASKED}
                self._follow()

    def _tell_of_disk(self, document: Document) -> None:
        self._stamp = stamp_of(self._folder, document.name)
        try:
            self._send({"kind": "disk", "text": document.on_disk() if document.is_named else None})
        except FlowgraphError as error:
            self._send({"kind": "refusal", "text": error.message, "offers_utf8": False})
