"""The requests of the protocol. None of them holds up the others.

What needs only the text is answered in one thread beside the protocol's. What works the model out goes to a worker.
"""

import asyncio
import os
import sys
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import TypeVar

from lsprotocol import types
from pygls.exceptions import JsonRpcException
from pygls.lsp.server import LanguageServer

from flowgraph.analysis import Analysis, TextSpan
from flowgraph.analysis.hover import WITH_VALUES
from flowgraph.errors import FlowgraphError
from flowgraph.lsp import jobs, messages
from flowgraph.lsp.documents import Documents
from flowgraph.lsp.jobs import Snapshot
from flowgraph.lsp.positions import Positions
from flowgraph.lsp.worker import CallWorker
from flowgraph.version import __version__

_VALUE_SECONDS = 1.5  # for which a hover waits for its value
_RENAME_SECONDS = 60

Answer = TypeVar("Answer")
AtPosition = (
    types.CompletionParams
    | types.HoverParams
    | types.DefinitionParams
    | types.ReferenceParams
    | types.PrepareRenameParams
    | types.RenameParams
)

# The client sends whole texts: pygls takes a form feed for a line end, and would misplace a change after one.
server = LanguageServer("flowgraph", __version__, types.TextDocumentSyncKind.Full)
_documents = Documents(server)
_worker = CallWorker()  # for the questions that a user waits for, beside the one that finds faults
_thread = ThreadPoolExecutor(1)


def serve() -> None:
    """Speak the protocol on standard input and output, until the client ends it."""
    protocol = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # whatever a library or a worker prints must not get into it
    try:
        server.start_io(sys.stdin.buffer, protocol)
    finally:
        _documents.close()
        _worker.stop()


async def _aside(work: Callable[[], Answer]) -> Answer:
    try:
        return await asyncio.get_running_loop().run_in_executor(_thread, work)
    except FlowgraphError as error:
        raise _refusal(error.message) from None


async def _of_latest(uri: str, work: Callable[[Analysis, Positions], Answer]) -> Answer:
    """Answer about a whole text, unless it has changed before its turn comes. Clients ask again after each key."""
    snapshot = _documents.snapshot(uri)

    def unless_stale() -> Answer:
        if server.workspace.get_text_document(uri).source != snapshot.text:
            raise JsonRpcException("the text has changed", types.LSPErrorCodes.ContentModified)
        return work(snapshot.analysis, _documents.positions(snapshot))

    return await _aside(unless_stale)


def _refusal(message: str) -> JsonRpcException:
    return JsonRpcException(message, types.LSPErrorCodes.RequestFailed)


def _at(params: AtPosition) -> tuple[Snapshot, int]:
    snapshot = _documents.snapshot(params.text_document.uri)
    return snapshot, _documents.positions(snapshot).offset(params.position)


def _locations(snapshot: Snapshot, spans: list[TextSpan]) -> list[types.Location]:
    files = _documents.by_file(snapshot, spans)
    return [types.Location(files[file][0], files[file][1].range(start, end)) for file, start, end in spans]


@server.feature(types.TEXT_DOCUMENT_DID_OPEN)
def _opened(params: types.DidOpenTextDocumentParams) -> None:
    _documents.changed(params.text_document.uri)
    _worker.start()


@server.feature(types.TEXT_DOCUMENT_DID_CHANGE)
def _changed(params: types.DidChangeTextDocumentParams) -> None:
    _documents.changed(params.text_document.uri)


@server.feature(types.TEXT_DOCUMENT_DID_CLOSE)
def _closed(params: types.DidCloseTextDocumentParams) -> None:
    _documents.changed(params.text_document.uri)


@server.feature(types.TEXT_DOCUMENT_SEMANTIC_TOKENS_FULL, messages.LEGEND)
async def _colours(params: types.SemanticTokensParams) -> types.SemanticTokens:
    return await _of_latest(params.text_document.uri, lambda analysis, at: messages.tokens(analysis.colours(), at))


@server.feature(types.TEXT_DOCUMENT_DOCUMENT_SYMBOL)
async def _outline(params: types.DocumentSymbolParams) -> list[types.DocumentSymbol]:
    return await _of_latest(params.text_document.uri, lambda analysis, at: messages.symbols(analysis.outline(), at))


@server.feature(types.TEXT_DOCUMENT_COMPLETION, types.CompletionOptions(trigger_characters=[".", "("]))
async def _completions(params: types.CompletionParams) -> list[types.CompletionItem]:
    snapshot, offset = _at(params)
    found = await _aside(lambda: snapshot.analysis.completions(offset))
    return messages.completion_items(found, _documents.positions(snapshot))


@server.feature(types.TEXT_DOCUMENT_HOVER)
async def _hover(params: types.HoverParams) -> types.Hover | None:
    snapshot, offset = _at(params)
    found, symbols = await _aside(lambda: (snapshot.analysis.hover(offset), snapshot.analysis.symbols_at(offset)))
    values: list[str] = []
    if any(symbol.kind in WITH_VALUES for symbol in symbols):
        try:
            with suppress(FlowgraphError):
                values = await _worker.call(_VALUE_SECONDS, jobs.values, snapshot, offset)
        except TimeoutError:
            values = [f"(no value within {_VALUE_SECONDS} s)"]
            _worker.start()
    return found and messages.hover(found, values, _documents.positions(snapshot))


@server.feature(types.TEXT_DOCUMENT_DEFINITION)
async def _definitions(params: types.DefinitionParams) -> list[types.Location]:
    snapshot, offset = _at(params)
    return _locations(snapshot, await _aside(lambda: snapshot.analysis.definitions(offset)))


@server.feature(types.TEXT_DOCUMENT_REFERENCES)
async def _references(params: types.ReferenceParams) -> list[types.Location]:
    snapshot, offset = _at(params)
    spans = await _aside(lambda: snapshot.analysis.references(offset, _documents.other_models(snapshot)))
    declared = [] if params.context.include_declaration else await _aside(lambda: snapshot.analysis.definitions(offset))
    left_out = _locations(snapshot, declared)
    return [location for location in _locations(snapshot, spans) if location not in left_out]


@server.feature(types.TEXT_DOCUMENT_PREPARE_RENAME)
async def _renamable(params: types.PrepareRenameParams) -> types.Range:
    snapshot, offset = _at(params)
    span = await _aside(lambda: snapshot.analysis.renamable(offset))
    return _documents.positions(snapshot).range(span.start, span.end)


@server.feature(types.TEXT_DOCUMENT_RENAME)
async def _rename(params: types.RenameParams) -> types.WorkspaceEdit:
    snapshot, offset = _at(params)
    others = await _aside(lambda: _documents.other_models(snapshot))
    try:
        edits = await _worker.call(_RENAME_SECONDS, jobs.rename, snapshot, offset, params.new_name, others)
    except FlowgraphError as error:
        raise _refusal(error.message) from None
    except TimeoutError:
        raise _refusal(f"the renaming could not be checked within {_RENAME_SECONDS} s") from None
    if _documents.snapshot(params.text_document.uri).drafts != snapshot.drafts:
        raise _refusal("the text has changed meanwhile")
    files, changes = _documents.by_file(snapshot, [edit.span for edit in edits]), defaultdict(list)
    for edit in edits:
        uri, positions = files[edit.span.file]
        changes[uri].append(messages.text_edit(edit, positions))
    return types.WorkspaceEdit(dict(changes))


@server.feature(types.TEXT_DOCUMENT_CODE_ACTION, types.CodeActionOptions([types.CodeActionKind.QuickFix]))
def _quick_fixes(params: types.CodeActionParams) -> list[types.CodeAction]:
    """Return the fixes of the problems on the lines that are asked about."""
    snapshot = _documents.snapshot(uri := params.text_document.uri)
    positions, actions = _documents.positions(snapshot), []
    for problem in _documents.problems(snapshot, uri):
        shown = _documents.diagnostic(problem, positions)
        if shown.range.start.line <= params.range.end.line and params.range.start.line <= shown.range.end.line:
            for fix in problem.fixes:
                edit = types.WorkspaceEdit({uri: [messages.text_edit(fix.edit, positions)]})
                actions.append(types.CodeAction(fix.title, types.CodeActionKind.QuickFix, [shown], edit=edit))
    return actions
