"""Holds what the benchmarks share: finding public data, timing a command, and choosing parts to run."""

import argparse
import contextlib
import filecmp
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[2]
PAPER = "elements/paper-907.tle"
STARLINK = "elements/starlink-2026-08-22.tle"
CITIES = "stations/cities-100.txt"
ATLANTIC = {"new-york": {"lat": 40.73, "lon": -73.94}, "london": {"lat": 51.51, "lon": -0.13}}
BASELINE = "3ab3e94"
"""The planner's speed and results are compared with those of the release at this commit."""
sys.path.insert(0, str(ROOT))


class MissingDataError(Exception):
    """A part needs a public file that is not there."""


def data(name):
    """Return the path of a public file that docs/reference/data.md lists."""
    path = ROOT.parent / "shared" / "data" / name
    if not path.is_file():
        raise MissingDataError(f"needs ../shared/data/{name}: see docs/reference/data.md")
    return path


def tle_records(path):
    """Return the three-line records of a TLE file, each as one string."""
    lines = path.read_text().splitlines()
    return ["\n".join(lines[first : first + 3]) for first in range(0, len(lines) - 2, 3)]


class Cost(NamedTuple):
    wall_s: float
    cpu_s: float
    peak_mb: float
    output: str = ""

    def __str__(self):
        return f"{self.wall_s:.1f} s ({self.cpu_s:.1f} s of CPU), {self.peak_mb:,.0f} MB"


def run(*arguments, **environment):
    """Run `spacenet` to its exit in a temporary folder, and return the time and memory that it took."""
    command = [sys.executable, "-m", "spacenet", *map(str, arguments)]
    environment = {**os.environ, "PYTHONPATH": str(ROOT), **environment}
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile("w+") as log:
        started = time.perf_counter()
        process = subprocess.Popen(command, cwd=folder, env=environment, stdout=log, stderr=log)
        _, status, usage = os.wait4(process.pid, 0)
        wall_s = time.perf_counter() - started
        process.returncode = os.waitstatus_to_exitcode(status)
        log.seek(0)
        output = log.read()
    if process.returncode:
        sys.exit(f"{' '.join(command)} failed:\n{output}")
    peak_bytes = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return Cost(wall_s, usage.ru_utime + usage.ru_stime, peak_bytes / 1e6, output)


def plan(elements, *options, **keys):
    """Plan ten minutes from New York to London at a step of 10 s, unless `keys` say otherwise."""
    scenario = {"duration": "10min", "step": "10s", "stations": ATLANTIC, **keys}
    return run_scenario("plan", {"constellation": {"elements": str(elements)}, **scenario}, *options)


def run_scenario(verb, scenario, *options, **environment):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "benchmark.yaml")
        path.write_text(json.dumps(scenario))
        return run(verb, path, *options, **environment)


@contextlib.contextmanager
def checked_out(commit):
    """Yield a temporary folder that holds the files of an earlier commit."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(
            ["git", "-c", "safe.directory=*", "-C", ROOT, "archive", commit], capture_output=True
        )
        if archive.returncode:
            raise MissingDataError(f"needs the commit {commit}: run it in a full clone")
        subprocess.run(["tar", "x", "-C", folder], input=archive.stdout, check=True)
        yield folder


def beside_baseline(scenario, rounds=1):
    """Return a plan's median cost now and at the `BASELINE` commit, and whether their tables agree."""
    with checked_out(BASELINE) as folder:
        run("plan", "s4", PYTHONPATH=folder)  # This keeps compiling out of the baseline's times too.
        now, before = [], []
        for number in range(rounds):
            new, old = Path(folder, f"new-{number}"), Path(folder, f"old-{number}")
            now.append(run_scenario("plan", scenario, "--out", new))
            before.append(run_scenario("plan", scenario, "--out", old, PYTHONPATH=folder))
        tables = ("isls.csv", "ground.csv", "paths.csv", "events.jsonl")
        same = all(filecmp.cmp(new / name, old / name, shallow=False) for name in tables)
    return *(sorted(costs, key=lambda cost: cost.cpu_s)[rounds // 2] for costs in (now, before)), same


def row(measure, result, target="", met=True):
    """Print one row of the Markdown table of results."""
    print(f"| {measure} | {result} | {target}{'' if met else ' (missed)'} |", flush=True)


def run_parts(description, parts, on_request=(), around=contextlib.nullcontext):
    """Run the functions that the command line names, or else all of `parts`, each within `around()`."""
    known = {part.__name__: part for part in (*parts, *on_request)}
    default = " ".join(["all", *(f"but {part.__name__}" for part in on_request)])
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"{', '.join(known)}. Default: {default}.")
    names = [name.replace("-", "_") for name in parser.parse_args().parts]
    if unknown := [name for name in names if name not in known]:
        parser.error(f"no part is called {unknown[0]}. Valid choices: {', '.join(known)}")
    run("plan", "s4")  # This compiles the planner, so that no part's time includes compiling.
    print("| measure | result | target |\n|---|---|---|", flush=True)
    skipped = 0
    for part in [known[name] for name in names] or parts:
        try:
            with around():
                part()
        except MissingDataError as error:
            row(f"`{part.__name__}`", f"skipped: {error}")
            skipped += 1
    if skipped:
        sys.exit(f"Parts skipped for lack of data: {skipped}")
