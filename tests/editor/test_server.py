"""The command, the server's guards, and what the wheel holds."""

import http.client
import importlib.util
import socket
import subprocess
import sys
import zipfile
from contextlib import closing
from urllib.parse import urlsplit

import pytest
from hatchling.builders.wheel import WheelBuilder

from flowgraph.editor import server
from tests.checks import MODELS, ROOT, run
from tests.editor.running import running_editor

UPGRADE = {"Connection": "Upgrade", "Upgrade": "websocket", "Sec-WebSocket-Version": "13"}
UPGRADE["Sec-WebSocket-Key"] = "dGhlIHNhbXBsZSBub25jZQ=="


@pytest.fixture(scope="module")
def url(tmp_path_factory):
    with running_editor(tmp_path_factory.mktemp("models")) as (_, address):
        yield urlsplit(address)


def answer(url, path, **headers):
    with closing(http.client.HTTPConnection(url.netloc)) as connection:
        connection.request("GET", path, headers=headers)
        return connection.getresponse()


def test_the_page_and_codemirror_are_served_under_a_policy(url):
    assert "script-src 'self';" in answer(url, url.path).headers["Content-Security-Policy"]
    assert answer(url, f"{url.path}codemirror/index.js").headers["Content-Type"].startswith("text/javascript")


@pytest.mark.parametrize("path", ["/", "/main.js", "/wrong/", "/wrong/socket", "/%C3%A9/", "//main.js"])
def test_nothing_is_served_without_the_token(url, path):
    assert answer(url, path).status == 403
    assert answer(url, path, Origin=f"http://{url.netloc}", **UPGRADE).status == 403


@pytest.mark.parametrize("file", ["../server.py", "%2e%2e/server.py", "codemirror/../../__init__.py"])
def test_only_the_pages_own_files_are_served(url, file):
    assert answer(url, url.path + file).status in (403, 404)


def test_another_host_or_origin_is_refused_also_on_the_socket(url):
    own, other = f"http://{url.netloc}", f"other.example:{url.port}"
    assert answer(url, f"{url.path}socket", Origin=own, **UPGRADE).status == 101
    assert answer(url, f"{url.path}socket", **UPGRADE).status == 403
    wrong = [{"Origin": x} for x in (f"http://{other}", "null", f"http://127.0.0.1:{url.port + 1}", f"{own}.example")]
    for headers in [*wrong, {"Host": other}, {"Host": other, "Origin": f"http://{other}"}]:
        assert answer(url, url.path, **headers).status == 403
        assert answer(url, f"{url.path}socket", **headers, **UPGRADE).status == 403


def test_it_listens_on_loopback_only(monkeypatch, tmp_path):
    addresses = []

    async def note(listener, *_):
        addresses.append(listener.getsockname()[0])

    monkeypatch.setattr(server, "_serve", note)
    assert run("edit", tmp_path / "new.sfg").exit_code == 0
    assert addresses == ["127.0.0.1"]


def test_what_cannot_be_served_is_told(tmp_path):
    (tmp_path / "binary.sfg").write_bytes(b"\0\0\0")
    assert "no such folder" in run("edit", tmp_path / "none" / "m.sfg").stderr
    assert "not a text file" in run("edit", tmp_path / "binary.sfg").stderr
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "cannot listen" in run("edit", tmp_path, "--port", taken.getsockname()[1]).stderr


def test_without_the_extra_the_command_says_how_to_get_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "nicegui", None)
    assert importlib.util.find_spec("nicegui") is None
    done = run("edit")
    assert done.exit_code == 1 and "flowgraph-sfg[edit]" in done.stderr


def test_the_wheel_has_the_page_and_the_examples_with_their_tables(tmp_path):
    (wheel,) = WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    zipfile.ZipFile(wheel).extractall(tmp_path)
    for source, shipped in ((MODELS, "models"), (ROOT / "flowgraph/editor/static", "static")):
        for file in (x for x in source.rglob("*.*") if not x.name.startswith(".")):
            assert (tmp_path / "flowgraph/editor" / shipped / file.relative_to(source)).is_file()
    script = "from flowgraph.editor.examples import *; print(example_path('plants/cooling.sfg'))"
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert done.stdout.strip() == str(tmp_path.resolve() / "flowgraph/editor/models/plants/cooling.sfg")
