#!/usr/bin/env python3
"""Time the report, and print a Markdown table. Needs Chromium and the test dependencies, but not root."""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from common import STARLINK, data, row, run, run_parts
from playwright.sync_api import sync_playwright

from spacenet.results.reading import Run
from spacenet.results.tables import COLUMNS, write_rows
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


def load_every_link(folder):
    """Write the largest possible traffic.csv: a row for both directions of every link, every second."""
    planned, random = Run(folder), np.random.default_rng(0)
    labels = planned.world.nodes.labels
    with (folder / "traffic.csv").open("w", newline="") as file:
        write_rows(file, [COLUMNS["traffic.csv"]])
        for step in range(len(planned.world.times_s)):
            ends = planned.links(step).ends
            ends = np.concatenate((ends, ends[:, ::-1])).tolist()
            figures = random.uniform(0, [400, 50], (len(ends), 2)).round(3).tolist()
            for (a, b), rate_and_queue in zip(ends, figures, strict=True):
                write_rows(
                    file, [(step + 1, labels[a], labels[b], *rate_and_queue, 1, 400, 9000, 1, 0, 0, 0)]
                )


def measure(title, options, targets, prepare=lambda folder: None):
    if PROGRAM is None:
        sys.exit("Install chromium first.")
    with tempfile.TemporaryDirectory() as scratch, sync_playwright() as playwright:
        folder = Path(scratch, "run")
        run("plan", "s4", "--duration", "10min", *options, "--out", folder)
        prepare(folder)
        cost = run("report", folder)
        file = folder / "report.html"
        page = launch(playwright).new_page(viewport={"width": 1440, "height": 860})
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
        row(f"ten minutes of S4, {title}: {name}", result, target)


def s4():
    measure("907 satellites", [], ["≤ 10 MB", "≤ 10 s", "", "smooth"])


def loaded():
    measure("907 satellites, every link loaded", [], ["≤ 10 MB", "", "", "smooth"], load_every_link)


def starlink():
    options = ["--elements", data(STARLINK), "--set", "start=2026-08-22T12:00:00Z"]
    options += ["--set", "step=10s", "--set", "topology.interval=5min"]
    measure("10,744 satellites", options, ["", "", "opens", ""])


if __name__ == "__main__":
    run_parts(__doc__, (s4, loaded, starlink))
