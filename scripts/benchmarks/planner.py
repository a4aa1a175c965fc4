#!/usr/bin/env python3
"""Time the planner, and print Markdown tables. Needs no root; reads the public data in ../shared/data."""

import argparse
import json
import multiprocessing
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[2]
DATA = ROOT.parent / "shared" / "data"
PAPER = DATA / "elements" / "paper-907.tle"
STARLINK = DATA / "elements" / "starlink-2026-08-22.tle"
CITIES = DATA / "stations" / "cities-100.txt"
ATLANTIC = {"new-york": {"lat": 40.73, "lon": -73.94}, "london": {"lat": 51.51, "lon": -0.13}}
sys.path.insert(0, str(ROOT))


class Cost(NamedTuple):
    wall_s: float
    cpu_s: float
    peak_mb: float

    def __str__(self):
        return f"{self.wall_s:.1f} s ({self.cpu_s:.1f} s of CPU), {self.peak_mb:,.0f} MB"


def run(*arguments, **environment):
    """The real command, from start to exit, in a folder of its own."""
    command = [sys.executable, "-m", "spacenet", *map(str, arguments)]
    environment = {**os.environ, "PYTHONPATH": str(ROOT), **environment}
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile("w+") as log:
        started = time.perf_counter()
        process = subprocess.Popen(command, cwd=folder, env=environment, stdout=log, stderr=log)
        _, status, usage = os.wait4(process.pid, 0)
        wall_s = time.perf_counter() - started
        process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode:
            log.seek(0)
            sys.exit(f"{' '.join(command)} failed:\n{log.read()}")
    peak_bytes = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return Cost(wall_s, usage.ru_utime + usage.ru_stime, peak_bytes / 1e6)


def plan(elements, *options, **keys):
    """Ten minutes at a step of 10 s, New York to London, unless `keys` say otherwise."""
    scenario = {"duration": "10min", "step": "10s", "stations": ATLANTIC, **keys}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "benchmark.yaml")
        path.write_text(json.dumps({"constellation": {"elements": str(elements)}, **scenario}))
        return run("plan", path, *options)


def median_s(*arguments):
    return statistics.median(run(*arguments).wall_s for _ in range(5))


def row(measure, result, target="", met=True):
    print(f"| {measure} | {result} | {target}{'' if met else ' (missed)'} |", flush=True)


def _slot_times_ms():
    from dense_dotd import slot_times_ms

    return slot_times_ms(str(PAPER))


def slot():
    # In another process, because the peak memory of this one would count toward each later child's.
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        dense_ms, planner_ms, same = pool.apply(_slot_times_ms)
    times, links = dense_ms / planner_ms, "the same links" if same else "OTHER LINKS"
    result = f"{times:.0f}× faster: {planner_ms:.1f} ms against {dense_ms:.0f} ms, {links}"
    row("one DoTD slot at 907 satellites, against dense NumPy", result, "≥ 10×", times >= 10 and same)


def starlink():
    short = plan(STARLINK)
    met = short.wall_s <= 60 and short.peak_mb <= 2000
    row("`plan`, ten minutes of 10,744 satellites, DoTD, step 10 s", short, "≤ 60 s, ≤ 2 GB", met)
    long = plan(STARLINK, duration="100min")
    times, memory = long.wall_s / short.wall_s, long.peak_mb / short.peak_mb
    result = f"{times:.1f}× the time, {memory:.2f}× the memory"
    row("ten times the duration", result, "≤ 11×, ≤ 1.5×", times <= 11 and memory <= 1.5)


def spanner():
    cost = plan(STARLINK, "--algorithm", "spanner")
    row("ten minutes of 10,744 satellites, `spanner`", cost, "faster than real time", cost.wall_s < 600)


def start():
    help_s, plan_s = median_s("--help"), median_s("plan", "s4")
    row("`spacenet --help`", f"{help_s:.2f} s", "≤ 0.3 s", help_s <= 0.3)
    row("`spacenet plan s4`, after the first time", f"{plan_s:.1f} s", "≤ 3 s", plan_s <= 3)
    with tempfile.TemporaryDirectory() as empty:
        row("`spacenet plan s4`, the first time", f"{run('plan', 's4', NUMBA_CACHE_DIR=empty).wall_s:.1f} s")


def stations():
    for satellites, elements in (("907", PAPER), ("10,744", STARLINK)):
        cost = plan(elements, stations=str(CITIES), duration="1h")
        row(f"all 4,950 pairs of 100 cities, an hour at step 10 s, {satellites} satellites", cost)


def growth():
    """Evenly spaced samples of one real constellation, so that only the count changes."""
    lines = STARLINK.read_text().splitlines()
    records = ["\n".join(lines[first : first + 3]) for first in range(0, len(lines) - 2, 3)]
    print("\n| satellites | time | CPU | memory |\n|---:|---:|---:|---:|")
    for count in (100, 300, 1000, 3000, 6000, len(records)):
        with tempfile.TemporaryDirectory() as folder:
            sample = Path(folder, "sample.tle")
            sample.write_text("\n".join(records[k * len(records) // count] for k in range(count)))
            cost = plan(sample)
        print(
            f"| {count:,} | {cost.wall_s:.1f} s | {cost.cpu_s:.1f} s | {cost.peak_mb:,.0f} MB |", flush=True
        )


PARTS = {part.__name__: part for part in (slot, starlink, spanner, start, stations, growth)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}; default: all")
    wanted = set(parser.parse_args().parts or PARTS)
    if unknown := wanted - PARTS.keys():
        parser.error(f"no part is called {unknown.pop()!r}. Valid choices: {', '.join(PARTS)}")
    if wanted != {"start"} and not DATA.is_dir():
        parser.error(f"every part but `start` needs the public data sets in {DATA}")
    run("plan", "s4")  # Compiles, if nothing has yet.
    if wanted != {"growth"}:
        print("| measure | result | target |\n|---|---|---|")
    for name, part in PARTS.items():
        if name in wanted:
            part()


if __name__ == "__main__":
    main()
