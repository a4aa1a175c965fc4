"""`scripts/test` runs each test in the right tier and phase. Stubs stand in for the tools that it calls."""

import itertools
import os
import shutil
import subprocess
import sys

import pytest

from tests.support import ROOT

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="scripts/test is for Linux")

MARKERS = ("packets", "slow", "long", "alone")
MARKER_SETS = [set(markers) for size in range(5) for markers in itertools.combinations(MARKERS, size)]

# A stub logs its name and arguments, between tabs. It exits with the next status in NAME.statuses, or with 0.
STUB = """#!/bin/bash
(IFS=$'\\t'; echo "${0##*/}$IFS$*") >>calls
statuses=${0##*/}.statuses
[ -s "$statuses" ] || exit 0
status=$(head -1 "$statuses")
sed -i 1d "$statuses"
exit "$status"
"""


@pytest.fixture
def checkout(tmp_path):
    for folder in ("scripts", ".venv/bin", ".cache/kernel"):
        (tmp_path / folder).mkdir(parents=True)
    shutil.copy(ROOT / "scripts/test", tmp_path / "scripts")
    for tool in (
        "scripts/install",
        ".venv/bin/ruff",
        ".venv/bin/mypy",
        ".venv/bin/pytest",
        ".venv/bin/python",
    ):
        (tmp_path / tool).write_text(STUB)
        (tmp_path / tool).chmod(0o755)
    (tmp_path / "calls").touch()
    return tmp_path


def run_script(checkout, *arguments):
    environment = {"PATH": os.environ["PATH"]}
    command = [checkout / "scripts/test", *arguments]
    return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=60)


def calls_of(checkout, tool):
    """Return the arguments of each call of a tool."""
    calls = [line.split("\t") for line in (checkout / "calls").read_text().splitlines()]
    return [arguments for name, *arguments in calls if name == tool]


def phases_that_run(checkout, markers):
    """Return the phase of each call of pytest that would have run a test with these markers."""
    has_marker = {marker: marker in markers for marker in MARKERS}
    return [
        "side by side" if "--numprocesses" in arguments else "alone"
        for arguments in calls_of(checkout, "pytest")
        # A marker expression is also an expression in Python.
        if eval(arguments[arguments.index("-m") + 1], {}, has_marker)
    ]


def phase_for(markers):
    return "alone" if "alone" in markers else "side by side"


def test_quick_lints_and_runs_each_quick_test_once_without_installing(checkout):
    assert run_script(checkout, "--quick").returncode == 0
    for markers in MARKER_SETS:
        assert phases_that_run(checkout, markers) == ([phase_for(markers)] if markers <= {"alone"} else [])
    assert [len(calls_of(checkout, tool)) for tool in ("install", "ruff", "mypy")] == [0, 2, 1]


@pytest.mark.packets
def test_the_other_two_tiers_together_run_every_test_once(checkout):
    assert run_script(checkout).returncode == 0
    for markers in MARKER_SETS:
        assert phases_that_run(checkout, markers) == ([] if "long" in markers else [phase_for(markers)])
    assert calls_of(checkout, "install") == [["--test"]], "only --long may install QEMU"

    assert run_script(checkout, "--long").returncode == 0
    for markers in MARKER_SETS:
        assert phases_that_run(checkout, markers) == [phase_for(markers)]


def test_other_arguments_go_to_pytest_and_a_marker_narrows_the_tier(checkout):
    assert run_script(checkout, "-k", "rain or snow", "--quick", "-m", "slow or alone").returncode == 0
    assert [arguments[-2:] for arguments in calls_of(checkout, "pytest")] == [["-k", "rain or snow"]] * 2
    assert [markers for markers in MARKER_SETS if phases_that_run(checkout, markers)] == [{"alone"}]


@pytest.mark.parametrize(
    ("pytest_statuses", "script_status"),
    [
        pytest.param([1], 1, id="a failure side by side"),
        pytest.param([0, 1], 1, id="a failure alone"),
        pytest.param([75], 75, id="no second try side by side"),
        pytest.param([0, 75, 0], 0, id="the second try passes"),
        pytest.param([0, 75, 1], 1, id="an undisturbed failure of the second try is final"),
        pytest.param([0, 75, 75, 75, 0], 0, id="the fourth try passes"),
        pytest.param([0, 75, 75, 75, 75], 75, id="no fifth try"),
        pytest.param([0, 75, 5], 5, id="the second try finds no test"),
        pytest.param([5, 0], 0, id="an empty phase"),
        pytest.param([5, 5], 2, id="an empty tier"),
    ],
)
def test_the_exit_status_follows_pytests(checkout, pytest_statuses, script_status):
    (checkout / "pytest.statuses").write_text("".join(f"{status}\n" for status in pytest_statuses))
    assert run_script(checkout, "--quick").returncode == script_status
    reruns = ["--last-failed" in arguments for arguments in calls_of(checkout, "pytest")]
    assert reruns == [False, False, True, True, True][: len(pytest_statuses)]
    assert calls_of(checkout, "python") == [["-m", "tests.emulation.timing"]] * sum(reruns)


@pytest.mark.parametrize("tool", ["ruff", "mypy"])
def test_a_linter_can_fail_the_tier(checkout, tool):
    (checkout / f"{tool}.statuses").write_text("1\n")
    assert run_script(checkout, "--quick").returncode == 1
