"""The editor in Chromium: the time on the clock from a key to the frame that shows the new results and diagram."""

import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from statistics import median

import flowgraph
from benchmarks import GALLERY
from benchmarks.harness import Bench, require_close
from benchmarks.start import python
from benchmarks.stopwatch import Stopwatch
from benchmarks.table import Row, faster

# Each key adds a decimal to the parameter, so that no cache has the answer.
_MODELS = {"pump": ("T = 400", "availability"), "osaki_model1_clocks": ("t0 = 60", "T0")}
_KEYS = "137924685"
_TIMER = """() => {
  window.took = new Promise((resolve) => addEventListener("keydown", ({ timeStamp }) => {
    const observer = new MutationObserver(() => {
      if (document.body.ariaBusy === "true") return;
      observer.disconnect();
      requestAnimationFrame(() => resolve((performance.now() - timeStamp) / 1000));
    });
    observer.observe(document.body, { attributeFilter: ["aria-busy"] });
  }, { capture: true, once: true }));
}"""


def typing(watch: Stopwatch, model: str, keys: str) -> float:
    """Return the last value that the page shows. The time is the median over the keys."""
    from playwright.sync_api import sync_playwright

    (setting, output), seconds = _MODELS[model], []
    text = (GALLERY / f"{model}.sfg").read_text(encoding="utf-8").replace(setting, f"{setting}.0")
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as driver:
        (path := Path(folder, "model.sfg")).write_text(text, encoding="utf-8")
        command = [sys.executable, "-m", "flowgraph", "edit", "--no-browser", str(path)]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
            try:
                page = driver.chromium.launch(executable_path=shutil.which("chromium")).new_page()
                page.goto(server.stdout.readline().split()[-1])
                page.wait_for_selector("body[aria-busy=false] .value", timeout=0)
                number = page.locator(".cm-line", has_text=setting).locator(".is-number")
                number.click(position={"x": number.bounding_box()["width"] - 1, "y": 5})
                for key in keys:
                    page.evaluate(_TIMER)
                    page.keyboard.press(key)
                    seconds.append(page.evaluate("() => window.took"))
                shown = page.inner_text(f"[data-output={output}] .value")
            finally:
                server.terminate()
    watch.seconds = median(seconds)
    return float(shown)


def run(bench: Bench) -> Iterator[Row]:
    if not (bench.has("playwright") and bench.has("nicegui") and shutil.which("chromium")):
        return
    keys = _KEYS[:2] if bench.tiny else _KEYS
    for model, (setting, output) in _MODELS.items():
        own, path = bench.measure(typing, model, keys), GALLERY / f"{model}.sfg"
        name, value = f"{setting}.0{keys}".split(" = ")
        expected = flowgraph.load(path, **{name: value}).value(output)
        require_close(model, own.answer, expected, 1e-9 * expected)
        other = bench.measure(python, "-m", "flowgraph", "solve", str(path), output)
        yield faster(f"edit {model}, from a key to the new page, on the clock", own, "the solve command", other)
