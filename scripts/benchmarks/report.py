#!/usr/bin/env python3
"""Time the report, and print a Markdown table. Needs Chromium and the test dependencies, but not root."""

import sys
import tempfile
import time
from pathlib import Path

from planner import ROOT, STARLINK, run
from playwright.sync_api import sync_playwright

sys.path.insert(0, str(ROOT))
from tests.report.browser import PROGRAM, launch

FRAME_TIMES_MS = """() => new Promise((done) => {
  const times = [];
  const count = (now) => {
    times.push(now);
    now - times[0] < 3000 ? requestAnimationFrame(count) : done(times);
  };
  document.getElementById("play").click();
  requestAnimationFrame(count);
})"""


def measure(browser, title, options, targets):
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch, "run")
        run("plan", "s4", "--duration", "10min", *options, "--out", folder)
        cost = run("report", folder)
        file = folder / "report.html"
        page = browser.new_page(viewport={"width": 1440, "height": 860})
        started = time.perf_counter()
        page.goto(file.as_uri())
        page.wait_for_function("scene !== null")
        open_s = time.perf_counter() - started
        rates = []
        for view in ("globe", "flat"):
            page.click(f"[data-view={view}]")
            times_ms = page.evaluate(FRAME_TIMES_MS)
            page.click("#play")
            rates.append(1000 * (len(times_ms) - 1) / (times_ms[-1] - times_ms[0]))
        thinned = ", thinned" if page.locator("#thinned").count() else ", not thinned"
        page.close()
        results = {
            "size": f"{file.stat().st_size / 1e6:.1f} MB{thinned}",
            "written in": cost,
            "opens in": f"{open_s:.1f} s",
            "frames a second, without a GPU": f"globe {rates[0]:.0f}, flat {rates[1]:.0f}",
        }
    for (name, result), target in zip(results.items(), targets, strict=True):
        print(f"| {title}: {name} | {result} | {target} |", flush=True)


def main():
    if PROGRAM is None:
        sys.exit("Install chromium first.")
    print("| ten minutes of S4 | result | target |\n|---|---|---|")
    with sync_playwright() as playwright:
        browser = launch(playwright)
        measure(browser, "907 satellites", [], ["≤ 10 MB", "≤ 10 s", "", "smooth"])
        if STARLINK.exists():
            options = ["--elements", STARLINK, "--set", "start=2026-08-22T12:00:00Z"]
            options += ["--set", "step=10s", "--set", "topology.interval=5min"]
            measure(browser, "10,744 satellites", options, ["", "", "opens", ""])
        else:
            print(f"| 10,744 satellites | skipped: needs {STARLINK.name} in ../shared/data/elements | |")


if __name__ == "__main__":
    main()
