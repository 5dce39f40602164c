"""Saving, drafts, and the bounds of the model's folder."""

import codecs
import os

import pytest
from hypothesis import given
from hypothesis import strategies as st

import flowgraph
from flowgraph.editor.document import Document, EncodingLacks, drafts_in, encoded_like
from flowgraph.editor.examples import EXAMPLES, examples
from flowgraph.editor.folder import FolderStore
from flowgraph.errors import FlowgraphError, ModelError
from flowgraph.files import as_text

TEXT = "# café\na -> b : 1\n"


@pytest.fixture
def folder(tmp_path):
    (folder := tmp_path.resolve() / "models").mkdir()
    (folder / "m.sfg").write_text(TEXT, encoding="utf-8")
    (tmp_path / "secret.sfg").write_text("param secret = 1")
    return folder


def edited(folder, more="b -> c : 2\n"):
    document = Document(folder, "m.sfg")
    document.change(document.text + more, document.base)
    return document


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("mark", "encoding"),
    [
        (b"", "utf-8"),
        (b"", "cp1252"),
        (b"", "utf-16-le"),
        (codecs.BOM_UTF8, "utf-8"),
        (codecs.BOM_UTF16_BE, "utf-16-be"),
        (codecs.BOM_UTF32_LE, "utf-32-le"),
    ],
)
def test_a_save_keeps_the_encoding_and_the_line_ends(folder, mark, encoding, end):
    (folder / "m.sfg").write_bytes(mark + TEXT.replace("\n", end).encode(encoding))
    edited(folder).save()
    assert (folder / "m.sfg").read_bytes() == mark + f"{TEXT}b -> c : 2\n".replace("\n", end).encode(encoding)
    assert os.listdir(folder) == ["m.sfg"]


@given(st.text("aé \r\n"), st.text("aé \n"))
def test_what_is_saved_reads_back_and_an_unchanged_text_keeps_its_bytes(old, new):
    data = old.encode()
    assert as_text(encoded_like(data, new), "") == new
    assert encoded_like(data, as_text(data, "")) == data


def test_a_character_that_the_encoding_lacks_is_saved_only_as_utf8(folder):
    (folder / "m.sfg").write_bytes(old := TEXT.encode("cp1252"))
    document = edited(folder, "b -> c : λ")
    with pytest.raises(EncodingLacks):
        document.save()
    assert (folder / "m.sfg").read_bytes() == old
    document.save(as_utf8=True)
    assert (folder / "m.sfg").read_bytes() == f"{TEXT}b -> c : λ".encode()


def test_a_draft_comes_back_and_goes_with_the_last_change(folder):
    text = edited(folder).text
    again = Document(folder, "m.sfg")
    assert (again.text, again.base, drafts_in(folder)) == (text, TEXT, ["m.sfg"])
    again.change(TEXT, TEXT)
    assert os.listdir(folder) == ["m.sfg"]


@pytest.mark.parametrize("content", ["", "{", "[1]", '{"text": 1}'])
def test_a_damaged_draft_is_passed_over(folder, content):
    (folder / ".m.sfg.draft").write_text(content)
    assert Document(folder, "m.sfg").text == TEXT


def test_a_save_does_not_replace_a_change_that_was_not_seen(folder):
    document = edited(folder)
    (folder / "m.sfg").write_text("theirs")
    with pytest.raises(FlowgraphError, match="changed elsewhere"):
        document.save()
    assert (folder / "m.sfg").read_text() == "theirs"
    document.change(document.text, "theirs")
    document.save()
    assert document.on_disk() == f"{TEXT}b -> c : 2\n"


def test_a_failed_save_leaves_the_file_and_the_draft(folder, monkeypatch):
    def fail(path, data):
        with open(path, "wb") as file:
            file.write(data[:3])
        raise OSError(28, "No space left on device")

    document = edited(folder)
    monkeypatch.setattr(type(folder), "write_bytes", fail)
    with pytest.raises(FlowgraphError, match="No space"):
        document.save()
    assert (document.on_disk(), Document(folder, "m.sfg").text) == (TEXT, document.text)


@pytest.mark.parametrize("name", ["../new.sfg", "/new.sfg", "a/b", ".hidden", "", "m.sfg", "m", "a\0"])
def test_a_new_file_takes_only_a_plain_name_that_is_free(folder, name):
    with pytest.raises(FlowgraphError):
        Document.new(folder).save(name)
    assert os.listdir(folder) == ["m.sfg"]


def test_an_example_is_saved_with_its_table_under_a_free_name(folder):
    (folder / "cooling.sfg").write_text("mine")
    document = Document.new(folder, "plants/cooling.sfg")
    document.save(document.name)
    assert sorted(os.listdir(folder)) == ["cooling-2.sfg", "cooling.csv", "cooling.sfg", "m.sfg"]
    assert flowgraph.load(folder / "cooling-2.sfg").outputs == ["U"]


def test_every_example_is_offered_and_nothing_else(folder):
    assert {x.file for x in examples()} == {x.relative_to(EXAMPLES).as_posix() for x in EXAMPLES.rglob("*.sfg")}
    with pytest.raises(FlowgraphError, match="no example"):
        Document.new(folder, "../pyproject.toml")


def test_nothing_outside_the_folder_is_read(folder):
    (folder / "link.sfg").symlink_to(folder.parent / "secret.sfg")
    (folder / "up").symlink_to(folder.parent)
    (folder / "inner.sfg").symlink_to("m.sfg")
    for path in ("../secret.sfg", "..\\secret.sfg", str(folder.parent / "secret.sfg"), "link.sfg", "up/secret.sfg"):
        with pytest.raises(ModelError, match="outside the model's folder"):
            FolderStore(folder, EXAMPLES).read(path, "m.sfg")
    assert FolderStore(folder).read("inner.sfg", "m.sfg").data == TEXT.encode()


@pytest.mark.parametrize("link", ["m.sfg", ".m.sfg.draft"])
def test_nothing_is_written_through_a_link_that_leads_out(folder, link):
    document, secret = Document(folder, "m.sfg"), folder.parent / "secret.sfg"
    (folder / link).unlink(missing_ok=True)
    (folder / link).symlink_to(secret)
    with pytest.raises(FlowgraphError, match=r"outside|symbolic link"):
        document.change("mine", secret.read_text())
        document.save()
    assert secret.read_text() == "param secret = 1"
