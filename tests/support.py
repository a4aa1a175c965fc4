"""Helpers that tests of every layer share."""

import csv
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent
SHARED = ROOT.parent / "shared"
COMMAND = [sys.executable, "-m", "spacenet"]


def listed_data():
    """The files in the table of docs/reference/data.md."""
    page = (ROOT / "docs" / "reference" / "data.md").read_text(encoding="utf-8")
    return re.findall(r"^\| `([^`]+)` \|", page, re.MULTILINE)


def shared(name):
    """A file of public data, read in place. Call it in a test or a fixture, so that only those skip."""
    assert name in listed_data(), f"add {name} and its source to docs/reference/data.md"
    return _beside_the_checkout("data", name)


def released(name):
    """What an earlier release stored. Copy it before a command writes there."""
    return _beside_the_checkout("released", name)


def _beside_the_checkout(folder, name):
    path = SHARED / folder / name
    if not path.exists():
        # A CI that has the folder is meant to run every test, and nobody reads its list of skips.
        is_required = os.environ.get("CI") == "true" and (SHARED / folder).is_dir()
        (pytest.fail if is_required else pytest.skip)(
            f"needs ../shared/{folder}/{name}: see docs/reference/data.md"
        )
    return path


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
