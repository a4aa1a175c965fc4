"""Keeps track of child processes, and ends processes without ever hitting one that reused their number."""

import contextlib
import os
import select
import signal
import subprocess
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

_FEWEST_TO_SWEEP = 16
_EXIT_WITHIN_MS = 60_000


class ChildProcesses:
    """Remembers the children that may still have to be reaped, and forgets those that have ended."""

    def __init__(self) -> None:
        self._children: list[subprocess.Popen[Any]] = []
        self._sweep_at = _FEWEST_TO_SWEEP
        self._lock = threading.Lock()

    def add(self, child: "subprocess.Popen[Any]") -> "subprocess.Popen[Any]":
        with self._lock:
            # To sweep only when the list has doubled keeps the start of thousands of daemons linear.
            if len(self._children) >= self._sweep_at:
                self._children = [known for known in self._children if known.poll() is None]
                self._sweep_at = max(_FEWEST_TO_SWEEP, 2 * len(self._children))
            self._children.append(child)
        return child

    def kill_all(self) -> None:
        for child in self._children:
            child.kill()

    def wait_for_all(self) -> None:
        for child in self._children:
            child.wait()


def start_time(pid: int) -> int:
    """Return when a process started, in clock ticks. No later process has both its number and this time."""
    return int(Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[19])


def kill_if(pid: int, is_intended: Callable[[int], bool]) -> bool:
    """Kill a process if it passes the check, wait for it to exit, and return whether it was killed.

    A pidfd pins the process before the check, so the signal cannot reach a later process with its number.
    """
    with contextlib.suppress(ProcessLookupError, FileNotFoundError), os.fdopen(os.pidfd_open(pid)) as pidfd:
        if is_intended(pid):
            signal.pidfd_send_signal(pidfd.fileno(), signal.SIGKILL)
            exit_watch = select.poll()
            exit_watch.register(pidfd, select.POLLIN)
            exit_watch.poll(_EXIT_WITHIN_MS)
            return True
    return False


def kill_all_that(is_intended: Callable[[int], bool]) -> None:
    """Kill every process that passes the check, with any that they start in the meantime."""
    while True:
        pids = [int(name) for name in os.listdir("/proc") if name.isdigit()]
        killed = [pid for pid in pids if is_intended(pid) and kill_if(pid, is_intended)]
        if not killed:
            return
