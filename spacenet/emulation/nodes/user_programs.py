"""Starts users' programs on a node, as children of the caller that share its streams and terminal."""

import contextlib
import signal
import subprocess
import time
from collections.abc import Sequence
from typing import Any

from spacenet.emulation.kernel.namespaces import Namespaces
from spacenet.emulation.kernel.processes import ChildProcesses
from spacenet.emulation.nodes.spec import NodeEntry

_SENT_BY_KERNEL = 0x80
_FORWARDED = {
    *(signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT),
    *(signal.SIGUSR1, signal.SIGUSR2, signal.SIGALRM, signal.SIGWINCH),
}


def popen_on(node: NodeEntry, argv: Sequence[str], **options: Any) -> "subprocess.Popen[Any]":
    if node.gateway:
        return subprocess.Popen([*node.gateway, *argv], **options)
    with contextlib.ExitStack() as stack:
        descriptors = [stack.enter_context(open(path, "rb")).fileno() for path in node.namespace_files]
        return Namespaces(*descriptors).run(lambda: subprocess.Popen(argv, **options))


class UserPrograms:
    """Starts programs for the user from the controller's process, and ends them with the run."""

    def __init__(self) -> None:
        self._children = ChildProcesses()

    def start(self, node: NodeEntry, argv: Sequence[str], **options: Any) -> "subprocess.Popen[Any]":
        return self._children.add(popen_on(node, argv, **options))

    def close(self) -> None:
        """Kill and reap the programs. The nodes' PID namespace cannot end before that."""
        self._children.kill_all()
        self._children.wait_for_all()


def run_in_foreground(
    node: NodeEntry, argv: Sequence[str], *, for_s: float | None = None, **options: Any
) -> int:
    """Run a program, pass signals on to it, and return its exit status as a shell gives it.

    After `for_s` seconds, the program is interrupted as by Ctrl-C.
    """
    early_signals: list[int] = []
    for number in _FORWARDED:
        signal.signal(number, lambda caught, _: early_signals.append(caught))
    process = popen_on(node, argv, **options)
    # The signals are blocked only now, because the program would inherit the mask.
    signal.pthread_sigmask(signal.SIG_BLOCK, {*_FORWARDED, signal.SIGCHLD})
    deadline_s = None if for_s is None else time.monotonic() + for_s
    while process.poll() is None:
        while early_signals:
            process.send_signal(early_signals.pop())
        wait_s = 1.0 if deadline_s is None else min(1.0, max(0.0, deadline_s - time.monotonic()))
        caught = signal.sigtimedwait({*_FORWARDED, signal.SIGCHLD}, wait_s)
        # What the terminal sends has reached the program already: it is in our process group.
        if caught and caught.si_signo in _FORWARDED and caught.si_code != _SENT_BY_KERNEL:
            process.send_signal(caught.si_signo)
        if deadline_s is not None and time.monotonic() >= deadline_s:
            process.send_signal(signal.SIGINT)
            deadline_s = None
    return process.returncode if process.returncode >= 0 else 128 - process.returncode
