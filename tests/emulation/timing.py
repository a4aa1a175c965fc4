"""Marks the assertions that need the CPU on time, and asks for a second try if a hypervisor withheld it.

A virtual machine can lose its CPU for tens of milliseconds, and a test of delays allows about one. Such a
test is marked `alone`, and has those assertions in a `with timing():` block. Any other failure is final.

As a script, this waits until the hypervisor leaves the CPU alone, so that the second try is not wasted.
"""

import contextlib
import os
import time
from collections import Counter
from pathlib import Path

import pytest

DISTURBED_BY_S = 0.05
"""This much stolen time is enough to fail a test of delays."""
MEASURE_AGAIN = 75
"""pytest exits with this status if every failure deserves a second try, which scripts/test then gives."""
TRIAL_S = 5
MOST_TRIALS = 48
QUIET_SHARE = 0.02
"""A hypervisor is quiet if it withholds less than this share of a trial."""


class TimingError(AssertionError):
    """An assertion failed that holds only if the emulator had the CPU when it needed it."""


@contextlib.contextmanager
def timing():
    """Turn a failed assertion in the block into a `TimingError`. Other exceptions pass unchanged."""
    __tracebackhide__ = True
    try:
        yield
    except AssertionError as failure:
        raise TimingError(*failure.args).with_traceback(failure.__traceback__) from None


def stolen_s():
    """Return the kernel's count of the time for which a hypervisor has withheld the CPU, over all cores."""
    return int(Path("/proc/stat").read_text().split()[8]) / os.sysconf("SC_CLK_TCK")


class SecondTry:
    """This plugin exits with `MEASURE_AGAIN` if every failure is a `TimingError` that follows stolen time."""

    def __init__(self, read_stolen_s=stolen_s):
        self._read_stolen_s = read_stolen_s
        self._last_reading_s = read_stolen_s()
        # Time stolen during a fixture counts for the rest of its file, whose tests may share that run.
        self._stolen_in_fixtures_s = Counter()
        self._disturbed_failures = 0

    @pytest.hookimpl(tryfirst=True)
    def pytest_runtest_setup(self):
        self._last_reading_s = self._read_stolen_s()

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_makereport(self, item, call):
        report = yield
        reading_s = self._read_stolen_s()
        withheld_s = self._stolen_in_fixtures_s[item.path] + reading_s - self._last_reading_s
        self._last_reading_s = reading_s
        if call.when == "setup":
            self._stolen_in_fixtures_s[item.path] = withheld_s
        is_timing = call.excinfo is not None and call.excinfo.errisinstance(TimingError)
        if report.failed and is_timing and call.when != "teardown" and withheld_s >= DISTURBED_BY_S:
            self._disturbed_failures += 1
            report.sections.append(("Disturbed", f"The hypervisor withheld the CPU for {withheld_s:.2f} s."))
        return report

    def pytest_sessionfinish(self, session, exitstatus):
        if exitstatus == pytest.ExitCode.TESTS_FAILED and self._disturbed_failures == session.testsfailed:
            session.exitstatus = MEASURE_AGAIN


def _work_in_bursts(duration_s):
    """Work and sleep by turns, as an emulation does. A hypervisor can withhold only time that is wanted."""
    end_s = time.monotonic() + duration_s
    while (began_s := time.monotonic()) < end_s:
        while time.monotonic() < began_s + 0.001:
            pass
        time.sleep(0.001)


def wait_for_quiet_hypervisor(read_stolen_s=stolen_s, work=_work_in_bursts):
    """Return once two trials in a row have lost little CPU time, or after `MOST_TRIALS`."""
    quiet_trials = 0
    for _ in range(MOST_TRIALS):
        before_s = read_stolen_s()
        work(TRIAL_S)
        is_quiet = read_stolen_s() - before_s < QUIET_SHARE * TRIAL_S
        quiet_trials = quiet_trials + 1 if is_quiet else 0
        if quiet_trials == 2:
            return


if __name__ == "__main__":
    wait_for_quiet_hypervisor()
