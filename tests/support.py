"""The tests of every layer share these functions, which run the command and find and read files."""

import csv
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.fork_server import run_forked

ROOT = Path(__file__).resolve().parent.parent
SHARED = ROOT.parent / "shared"
COMMAND = [sys.executable, "-m", "spacenet"]
_FORKED_VERBS = {"calibrate", "compare", "elements", "export", "plan", "report", "schema", "validate"}


def listed_data():
    """Return the names of the public files in the table of docs/reference/data.md."""
    page = (ROOT / "docs" / "reference" / "data.md").read_text(encoding="utf-8")
    return re.findall(r"^\| `([^`]+)` \|", page, re.MULTILINE)


def shared(name):
    """Return the path of a file of public data, or skip the test if the file is missing.

    Call this inside a test or a fixture. A call at import would skip the whole module.
    """
    assert name in listed_data(), f"add {name} and its source to docs/reference/data.md"
    return _beside_the_checkout("data", name)


def released(name):
    """Return the path of a folder that an earlier release stored. Copy it before a command writes there."""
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
    """Return the environment in which a new process imports SpaceNet from this checkout."""
    return {**os.environ, "PYTHONPATH": str(ROOT), **extra}


def spacenet(*arguments, env=None, cwd=None, check=False, timeout=180, **options):
    """Run the real command in a process of its own, and return a `CompletedProcess` with text output.

    To save time, a command that only plans or reads files runs in a fork (see `tests/fork_server.py`). Any
    other gets a new interpreter, as does a call with `env` or with further options for `subprocess.run`.
    """
    arguments = list(map(str, arguments))
    if env is None and not options and _can_fork(arguments):
        process = run_forked(arguments, environment(), cwd, timeout)
    else:
        process = subprocess.run(
            [*COMMAND, *arguments],
            capture_output=True,
            text=True,
            timeout=timeout,
            env=environment(**(env or {})),
            cwd=cwd,
            **options,
        )
    if check:
        process.check_returncode()
    return process


def _can_fork(arguments):
    # Windows has no fork, and macOS's system libraries do not survive one.
    if sys.platform != "linux" or not arguments:
        return False
    return arguments[0] in _FORKED_VERBS and not {"--routing", "--cluster"} & set(arguments)


def rows(path):
    """Return the rows of a CSV file, each as a dictionary of text by column name."""
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def summary_of(folder):
    return json.loads((folder / "summary.json").read_text(encoding="utf-8"))


def events_of(folder, kind):
    """Return the events of this kind in a run folder's `events.jsonl`."""
    records = map(json.loads, (folder / "events.jsonl").read_text(encoding="utf-8").splitlines())
    return [record for record in records if record["kind"] == kind]
