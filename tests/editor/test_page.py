"""The editor from end to end, in Chromium. Each test has a file of its own on one server."""

import re
import shutil
from itertools import count

import pytest

from tests.checks import MODELS
from tests.editor.running import running_editor

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
pytestmark = pytest.mark.skipif(not CHROMIUM, reason="it needs Chromium")
playwright = pytest.importorskip("playwright.sync_api")
expect = playwright.expect

PATIENCE = 180_000  # milliseconds; the simulator may have to be compiled, on a busy machine
UNIT = "param lam = 1, mu = 4\nup -> down rate lam\ndown -> up rate mu\noutput U = prob(down)\n"
ENDLESS = "for i in 1..400000 { x[i] -> x[i + 1] rate i }\noutput T = mean(x[400001])\n"
_numbers = count()


@pytest.fixture(scope="module")
def tab():
    """One page for all the tests, and the list of its errors and of what it asks of any other host."""
    expect.set_options(timeout=PATIENCE)
    with playwright.sync_playwright() as driver:
        browser, wrongs = driver.chromium.launch(executable_path=CHROMIUM, args=["--disable-gpu"]), []
        context = browser.new_context(viewport={"width": 1366, "height": 768}, reduced_motion="reduce")
        context.set_default_timeout(PATIENCE)
        page = context.new_page()
        page.on("pageerror", wrongs.append)
        page.on("console", lambda message: message.type == "error" and wrongs.append(message.text))
        page.on("request", lambda request: "http://127.0.0.1:" in request.url or wrongs.append(request.url))
        yield page, wrongs


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with running_editor(folder := tmp_path_factory.mktemp("models")) as (_, url):
        yield folder, url


@pytest.fixture
def page(tab):
    page, wrongs = tab
    wrongs.clear()
    yield page
    assert wrongs == []


@pytest.fixture
def edit(page, server):
    """Return a function that opens a new file with a text, and gives its path."""
    folder, url = server

    def opened(text):
        (path := folder / f"m{next(_numbers)}.sfg").write_bytes(text.encode())
        choose(page, url, path.name)
        expect(page.locator("#name")).to_have_text(path.name)
        settle(page)
        return path

    return opened


def choose(page, url, name):
    if page.url != url or page.locator("#closed").is_visible():
        page.goto(url)
    page.wait_for_selector("#gallery[open], #saving:not(:empty)")
    page.keyboard.press("Control+o")
    page.locator("#gallery").get_by_text(name, exact=True).click()


def settle(page):
    page.wait_for_selector("body[aria-busy=false]")


def value(page, name="U"):
    return page.locator(f"[data-output={name}] .value")


def append(page, text):
    page.locator(".cm-content").press("Control+End")
    page.keyboard.insert_text(text)


def test_results_follow_the_typing_and_stay_as_old_while_it_is_faulty(page, edit):
    edit(UNIT)
    expect(value(page)).to_have_text("0.2")
    expect(page.locator(".is-keyword").first).to_have_text("param")
    append(page, "down -> up rate muu")
    expect(page.locator(".under-error")).to_have_text("muu")
    expect(page.locator("#view .badge")).to_be_visible()
    expect(value(page)).to_have_text("0.2")
    page.keyboard.press("Control+.")
    expect(value(page)).to_have_text(re.compile(r"^0\.11111"))
    expect(page.locator("#view .badge")).to_be_hidden()
    expect(page.locator("#problems")).to_be_hidden()


def test_names_are_completed_and_explained(page, edit):
    edit(UNIT)
    append(page, "output V = prob(")
    page.keyboard.type("do")
    page.get_by_role("option", name="down").click()
    page.keyboard.insert_text(")")
    expect(value(page, "V")).to_have_text("0.2")
    page.locator(".is-param").last.hover()
    expect(page.locator(".tip")).to_contain_text("mu = 4")


def test_a_click_goes_to_the_line_and_a_drag_writes_a_place(page, edit):
    edit(UNIT + "place up at (0, 0), down at (1, 0)\n")
    page.locator("[data-id=arrow--down--up] text").click()
    expect(page.locator(".cm-activeLine")).to_have_text("down -> up rate mu")
    up, down = (page.locator(f"[data-id=state--{x}] ellipse").bounding_box() for x in ("up", "down"))
    x, y, unit = down["x"] + down["width"] / 2, down["y"] + down["height"] / 2, down["x"] - up["x"]
    page.mouse.move(x, y)
    page.mouse.down()
    page.mouse.move(x + unit, y - unit / 2, steps=3)
    page.mouse.up()
    expect(page.locator(".cm-content")).to_contain_text("place up at (0, 0), down at (2, 0.5)")


def test_sliders_fields_and_cases_set_values_and_leave_the_text(page, edit):
    edit(UNIT + 'case "Slow" set mu = 1\nrequire U < 0.3\n')
    page.get_by_label("lam", exact=True).fill("6")
    page.keyboard.press("Enter")
    expect(value(page)).to_have_text("0.6")
    page.get_by_label("lam, slider").press("ArrowLeft")
    expect(value(page)).to_have_text(re.compile(r"^0\.578947"))  # 5.5/9.5
    page.get_by_label("Reset lam").click()
    expect(page.locator(".verdict")).to_have_text("met")
    page.get_by_label("Case", exact=False).select_option("Slow")
    expect(value(page)).to_have_text("0.5")
    expect(page.locator(".verdict")).to_have_text("not met")
    expect(page.locator("#saving")).to_have_text("Saved")


def test_a_loop_is_plotted_explained_and_downloaded(page, edit):
    path = edit((MODELS / "control_loop.sfg").read_text())
    page.locator("[data-output=step]").get_by_text("Plot").click()
    expect(page.locator("#plot svg")).to_contain_text("step")
    page.get_by_role("tab", name="Mason's steps").click()
    page.locator(".equation:has([data-lights])").last.hover()
    expect(page.locator(".edge.lit")).to_have_count(2)
    expect(page.locator("[data-id=arrow--Y--E]")).to_have_class(re.compile("lit"))
    page.get_by_role("button", name="Download").click()
    with page.expect_download() as download:
        page.get_by_role("button", name="Report").click()
    assert download.value.suggested_filename == f"{path.stem}.html"
    assert "A motor under feedback" in download.value.path().read_text(encoding="utf-8")


def test_all_of_it_works_by_keyboard(page, edit):
    edit("a -> b rate 1\na -> c rate 1e-9\nc -> a rate 1\nplace a at (0, 0), b at (1, 0), c at (1, 1)\n")
    for key in ("F6", "ArrowRight", "Shift+ArrowDown"):
        page.keyboard.press(key)
    expect(page.locator(".cm-content")).to_contain_text("place a at (0, -0.5)")
    for key in ("F6", "ArrowLeft"):
        page.keyboard.press(key)
    expect(page.locator(".present")).to_have_attribute("data-id", "state--a")
    page.get_by_role("button", name="a -> c").press("Enter")
    expect(page.locator(".present")).to_have_attribute("data-id", "state--c")
    page.locator("#Step").press("Enter")
    page.keyboard.press("Enter")
    expect(page.locator(".clock")).to_contain_text("after 3 moves")
    expect(page.locator("#run figure svg")).to_be_visible()
    for key in ("Tab", "Tab", "Enter", "Enter"):  # to Back
        page.keyboard.press(key)
    expect(page.locator(".present")).to_have_attribute("data-id", "state--c")


def test_slow_work_is_dropped_on_stop_and_when_the_text_changes(page, edit):
    edit(UNIT)
    page.keyboard.press("Control+a")
    page.keyboard.insert_text(ENDLESS)
    page.get_by_role("button", name="Stop").click()
    expect(page.locator("#view .badge")).to_be_visible()
    page.get_by_role("button", name="Resume").click()
    expect(page.locator("#work")).to_be_visible()
    page.locator(".cm-content").press("Control+a")
    page.keyboard.insert_text(UNIT.replace("4", "9"))
    expect(value(page)).to_have_text("0.1")


def test_a_change_from_outside_shows_but_never_replaces_unsaved_text(page, edit):
    path = edit(UNIT)
    path.write_bytes(theirs := UNIT.replace("4", "9").replace("\n", "\r\n").encode())
    expect(value(page)).to_have_text("0.1")
    append(page, "# mine")
    settle(page)
    path.write_bytes(theirs + b"# theirs")
    expect(page.locator("#conflict")).to_be_visible()
    page.keyboard.press("Control+s")
    expect(page.locator(".cm-content")).to_contain_text("# mine")
    page.get_by_role("button", name="Keep my text").click()
    settle(page)
    assert path.read_bytes() == theirs + b"# theirs"
    page.keyboard.press("Control+s")
    expect(page.locator("#saving")).to_have_text("Saved")
    assert path.read_bytes() == theirs + b"# mine"


def test_an_example_is_saved_with_its_table_and_follows_that(page, server):
    folder, url = server
    choose(page, url, "cooling")
    expect(value(page)).to_have_text(re.compile(r"^0\.00"))
    page.keyboard.press("Control+s")
    page.keyboard.press("Enter")
    expect(page.locator("#saving")).to_have_text("Saved")
    settle(page)
    (folder / "cooling.csv").unlink()
    expect(page.locator("#problems")).to_contain_text("cannot read cooling.csv")


def test_a_second_tab_takes_over(page, edit, server):
    edit(UNIT)
    append(page, "# first")
    settle(page)
    (second := page.context.new_page()).goto(server[1])
    expect(second.locator(".cm-content")).to_contain_text("# first")
    expect(page.locator("#closed")).to_contain_text("another tab")
    second.close()


def test_a_reload_and_a_restart_bring_the_draft_back(page, tmp_path):
    with running_editor(tmp_path) as (process, url):
        page.goto(url)
        page.get_by_role("button", name="New model").click()
        expect(page.locator("#name")).to_have_text("untitled.sfg")
        page.keyboard.insert_text(UNIT)
        expect(value(page)).to_have_text("0.2")
        page.reload()
        expect(value(page)).to_have_text("0.2")
        process.kill()
        expect(page.locator("#closed")).to_contain_text("Your text is kept")
    with running_editor(tmp_path) as (_, url):
        page.goto(url)
        expect(page.locator(".cm-content")).to_contain_text("output U = prob(down)")
        expect(page.locator("#saving")).to_have_text("Edited")
