"""Helpers that tests of every layer share."""

import csv
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent
SHARED_DATA = ROOT.parent / "shared" / "data"
COMMAND = [sys.executable, "-m", "spacenet"]


def shared(name):
    """A file of public data, read in place. Other people's files are not part of this project."""
    if not SHARED_DATA.is_dir():
        pytest.skip("needs the public data sets in ../shared/data, beside the checkout")
    return SHARED_DATA / name


def environment(**extra):
    return {**os.environ, "PYTHONPATH": str(ROOT), **extra}


def spacenet(*arguments, env=None, timeout=180, **options):
    """Run the real command in a new process."""
    return subprocess.run(
        [*COMMAND, *map(str, arguments)],
        capture_output=True,
        text=True,
        timeout=timeout,
        env=environment(**(env or {})),
        **options,
    )


def rows(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def summary_of(folder):
    return json.loads((folder / "summary.json").read_text(encoding="utf-8"))


def events_of(folder, kind):
    records = map(json.loads, (folder / "events.jsonl").read_text(encoding="utf-8").splitlines())
    return [record for record in records if record["kind"] == kind]
