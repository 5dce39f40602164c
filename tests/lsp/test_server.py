"""The server in its own process, with pygls' client at the other end of its pipes."""

import asyncio
import sys
from collections import defaultdict
from pathlib import Path

import pytest
from lsprotocol import types
from pygls.exceptions import JsonRpcException
from pygls.lsp.client import LanguageClient
from pygls.workspace import PositionCodec

from flowgraph.language.imports import STANDARD_PATH
from flowgraph.lsp.positions import Positions
from tests.checks import ROOT, run

PATIENCE = 120  # seconds after which a missing answer fails its test


class Editor:
    def __init__(self):
        self.loop, self.client = asyncio.new_event_loop(), LanguageClient("test", "1")
        self.shown, self.version = defaultdict(lambda: None), 0

        @self.client.feature(types.TEXT_DOCUMENT_PUBLISH_DIAGNOSTICS)
        def note(params):
            self.shown[params.uri] = params.diagnostics

        self.wait(self.client.start_io(sys.executable, "-m", "flowgraph", "lsp", cwd=ROOT))
        self.capabilities = self.wait(self.client.initialize_async(types.InitializeParams(types.ClientCapabilities())))

    def wait(self, work):
        return self.loop.run_until_complete(asyncio.wait_for(work, PATIENCE))

    def tell(self, method, params):
        async def notify():
            self.client.protocol.notify(method, params)

        self.wait(notify())

    def open(self, path, text):
        item = types.TextDocumentItem(path.as_uri(), "sfg", 0, text)
        self.tell("textDocument/didOpen", types.DidOpenTextDocumentParams(item))

    def change(self, path, text):
        self.version += 1
        document = types.VersionedTextDocumentIdentifier(self.version, path.as_uri())
        changes = [types.TextDocumentContentChangeWholeDocument(text)]
        self.tell("textDocument/didChange", types.DidChangeTextDocumentParams(document, changes))

    def close(self, path):
        self.tell(
            "textDocument/didClose", types.DidCloseTextDocumentParams(types.TextDocumentIdentifier(path.as_uri()))
        )

    def ask(self, method, path, *position, **more):
        async def request():
            kind = types.METHOD_TO_TYPES[f"textDocument/{method}"][2]
            at = {"position": types.Position(*position)} if position else {}
            params = kind(text_document=types.TextDocumentIdentifier(path.as_uri()), **at, **more)
            return await self.client.protocol.send_request_async(f"textDocument/{method}", params)

        return self.wait(request())

    def sees(self, path, *beginnings):
        """Wait until the file's diagnostics begin with these words, and return them."""

        async def watch():
            while True:
                shown = self.shown[path.as_uri()]
                if shown is not None and len(shown) == len(beginnings):  # noqa: SIM102
                    if all(x.message.startswith(words) for x, words in zip(shown, beginnings)):
                        return shown
                await asyncio.sleep(0.02)

        return self.wait(watch())


@pytest.fixture(scope="module")
def running():
    editor = Editor()
    yield editor
    editor.wait(editor.client.shutdown_async(None))
    editor.tell("exit", None)
    editor.wait(editor.client.stop())
    editor.loop.close()


@pytest.fixture
def editor(running):
    yield running
    for uri in [*running.shown]:
        running.tell("textDocument/didClose", types.DidCloseTextDocumentParams(types.TextDocumentIdentifier(uri)))


def span(found):
    return found.start.line, found.start.character, found.end.line, found.end.character


def test_faults_and_fixes_count_utf16_after_a_mark_and_keep_the_line_ends(editor, tmp_path):
    editor.open(path := tmp_path / "a b.sfg", '\ufeffparam lam "😀"; "😀" -> b rate lamb\r\nb -> c rate lam*zz\r\n')
    first, second = editor.sees(path, "unknown name 'lamb'\ndid you mean 'lam'?", "unknown name 'zz'")
    assert (span(first.range), span(second.range)) == ((0, 32, 0, 36), (1, 16, 1, 18))
    (action,) = editor.ask("codeAction", path, range=first.range, context=types.CodeActionContext([first]))
    assert [(span(x.range), x.new_text) for x in action.edit.changes[path.as_uri()]] == [((0, 32, 0, 36), "lam")]
    (action,) = editor.ask("codeAction", path, range=second.range, context=types.CodeActionContext([second]))
    assert action.title == "Add: param zz" and "\n" not in action.edit.changes[path.as_uri()][0].new_text.replace(
        "\r\n", ""
    )
    editor.change(path, "a -> b rate 1\r\nc -> b rate 1")
    editor.sees(path, "state c cannot be reached")


def test_completion_hover_colours_and_outline(editor, tmp_path):
    text = 'param lam = 0.5 "a *rate*"\npart p { up -> down rate lam }\noutput T = mean(p.down)\n'
    editor.open(path := tmp_path / "m.sfg", text)
    items = editor.ask("completion", path, 2, 19)
    assert [(x.label, span(x.text_edit.range)) for x in items] == [("up", (2, 18, 2, 19)), ("down", (2, 18, 2, 19))]
    hover = editor.ask("hover", path, 1, 26).contents.value
    assert hover.startswith('```sfg\nparam lam = 0.5 "a *rate*"\n```\n\nA parameter. a \\*rate\\*')
    values = (editor.ask("hover", path, 1, 26).contents.value for _ in range(20))  # a busy machine may miss its time
    assert any(value.endswith("lam = 0.5\n```") for value in values)
    legend = editor.capabilities.capabilities.semantic_tokens_provider.legend.token_types
    data = editor.ask("semanticTokens/full", path).data
    assert [*data[:3], legend[data[3]], *data[5:8], legend[data[8]]] == [0, 0, 5, "keyword", 0, 6, 3, "parameter"]
    outline = editor.ask("documentSymbol", path)
    assert [(x.name, [y.name for y in x.children]) for x in outline] == [("lam", []), ("p", ["up", "down"]), ("T", [])]
    assert editor.ask("hover", path, 40, 3) is None


def test_unsaved_and_changed_imports_and_tables_are_followed(editor, tmp_path):
    library, table = tmp_path / "lib.sfg", tmp_path / "t.csv"
    library.write_text("param mu = 1")
    text = 'import "lib.sfg"\ntable t = "t.csv"\nparam k = 1\na -> b rate k*mu*sum(u.x for u in t)'
    editor.open(path := tmp_path / "m.sfg", text)
    editor.sees(path, "cannot read")
    table.write_text("x\n1\n")
    editor.sees(path)
    editor.open(library, "param nu = 1")
    editor.sees(path, "unknown name 'mu'")
    editor.close(library)
    editor.sees(path)
    library.write_text("param renamed = 1")
    editor.sees(path, "unknown name 'mu'")


def test_definitions_references_and_renaming_cross_files(editor, tmp_path):
    library, other = tmp_path / "lib.sfg", tmp_path / "other.sfg"
    library.write_bytes("# λ\r\nparam mu = 1".encode("utf-8-sig"))
    other.write_text('import "lib.sfg"\nlet w = mu')
    editor.open(path := tmp_path / "m.sfg", 'import "lib.sfg"\nimport standard\nparam k\npart p = latch(1, mu*k)')
    (place,) = editor.ask("definition", path, 3, 19)
    assert (place.uri, span(place.range)) == (library.as_uri(), (1, 6, 1, 8))
    assert [x.uri for x in editor.ask("definition", path, 3, 10)] == [STANDARD_PATH.as_uri()]
    found = editor.ask("references", path, 3, 19, context=types.ReferenceContext(False))
    assert [Path(x.uri).name for x in found] == ["m.sfg", "other.sfg"]
    changes = editor.ask("rename", path, 3, 19, new_name="nu").changes
    assert {Path(uri).name: [span(x.range) for x in edits] for uri, edits in changes.items()} == {
        "lib.sfg": [(1, 6, 1, 8)],
        "m.sfg": [(3, 18, 3, 20)],
        "other.sfg": [(1, 8, 1, 10)],
    }
    with pytest.raises(JsonRpcException, match=r"in other\.sfg, 'w' already means"):
        editor.ask("rename", path, 3, 19, new_name="w")
    with pytest.raises(JsonRpcException, match="standard blocks"):
        editor.ask("prepareRename", path, 3, 10)


def test_a_slow_model_holds_up_neither_answers_nor_the_next_text(editor, tmp_path):
    editor.open(path := tmp_path / "m.sfg", "let a = (")
    editor.sees(path, "this '('")
    editor.change(path, "param k = 1\nfor i in 1..900000 { x[i] -> x[i + 1] : exp(k*i)/(s + i) }\nlet a = ")
    editor.wait(asyncio.sleep(0.3))
    assert "k" in [x.label for x in editor.ask("completion", path, 2, 8)]
    editor.sees(path, "this '('")  # it is still being read
    editor.change(path, "let a = 2b")
    editor.sees(path, "an operator is missing")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-32"])
def test_positions_count_in_the_agreed_encoding(encoding):
    positions = Positions('\ufeffλ "😀"\r\n\x0cb', PositionCodec(encoding))
    unit = int(encoding[4:]) // 8
    name = encoding if unit == 1 else f"{encoding}-le"
    for offset in range(6):
        character = len('\ufeffλ "😀"'[: offset + 1].encode(name)) // unit
        assert positions.position(offset) == types.Position(0, character)
        assert positions.offset(types.Position(0, character)) == offset
    assert [positions.offset(types.Position(*at)) for at in [(0, 99), (1, 1), (7, 0)]] == [5, 7, 8]


def test_without_the_extra_the_command_says_how_to_get_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "pygls", None)
    done = run("lsp")
    assert done.exit_code == 1 and "flowgraph-sfg[edit]" in done.stderr
