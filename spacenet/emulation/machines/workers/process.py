"""A worker: holds a share of a run's nodes, and carries out the calls that come over its socket.

However the controller ends, that socket closes, and the worker removes its nodes and its files.
"""

import contextlib
import math
import os
import queue
import signal
import socket
import subprocess
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Collection, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from spacenet.common.code_cache import spare_the_owner
from spacenet.emulation.control.registry import ScratchFolder
from spacenet.emulation.dataplane.counters import TrafficCounts
from spacenet.emulation.dataplane.state import Changes, Direction, Link, LinkState
from spacenet.emulation.dataplane.tunnels import Tunnels
from spacenet.emulation.kernel.limits import RunSize, descriptors_for
from spacenet.emulation.kernel.priority import put_thread_first, seldom_collecting
from spacenet.emulation.machines.interface import MachineSettings
from spacenet.emulation.machines.local.machine import LocalMachine

_UNORDERED = frozenset(
    {
        "receive",
        "wait",
        "traffic",
        "routing_usage",
        "new_log_text",
        "load",
        "clocks_s",
        "tunnels.round_trip_s",
    }
)
"""Calls that wait or take long, and change no link or route. All others are made in the order sent."""
_MOST_WAITING_CALLS = 4096
_LINKS_A_TURN = 64
"""Of the changes that were sent ahead, between two looks for a call. About a millisecond of work."""


PlainChanges = list[tuple[Link, tuple[Any, ...] | None]]


def plain(changes: Changes) -> PlainChanges:
    """Plain tuples pickle several times faster than named ones."""
    return [
        (link, state and (state.phase, tuple(state.directions[0]), tuple(state.directions[1])))
        for link, state in changes.items()
    ]


def _named(changes: PlainChanges) -> Changes:
    make = Direction._make
    return {link: LinkState(one[0], (make(one[1]), make(one[2]))) if one else None for link, one in changes}


def start_worker(*, in_own_session: bool = False) -> "tuple[socket.socket, subprocess.Popen[bytes]]":
    """Out of our process group, so that Ctrl-C reaches only the controller, which ends things in order."""
    ours, theirs = socket.socketpair()
    code = f"import sys; sys.path.insert(0, sys.argv[1]); from {__name__} import main; main()"
    package_parent = str(Path(__file__).parents[4])
    with theirs:
        return ours, subprocess.Popen(
            [sys.executable, "-B", "-P", "-c", code, package_parent, str(theirs.fileno()), "spacenet-worker"],
            stdin=subprocess.DEVNULL,
            pass_fds=[theirs.fileno()],
            env={**os.environ, "OPENBLAS_NUM_THREADS": "1"},
            start_new_session=in_own_session,
            process_group=None if in_own_session else 0,
        )


class Worker:
    """What a call can name: a method of this, of its `machine`, or a path such as `tunnels.add`."""

    def __init__(self, stack: contextlib.ExitStack) -> None:
        self._stack = stack
        self.tunnels: Tunnels | None = None
        self._ahead: deque[tuple[int, Changes]] = deque()
        """Parts of batches, each with its batch's number."""
        self.due_s = math.inf
        self._has_begun = False

    def find(self, name: str) -> Any:
        first, *more = name.split(".")
        found = getattr(self if hasattr(self, first) else self.machine, first)
        return getattr(found, *more) if more else found

    def open(self, settings: MachineSettings, size: RunSize, run_folder: Path, address: str | None) -> int:
        """With an `address` for tunnels, returns their port."""
        stack, scratch = self._stack, ScratchFolder(run_folder, is_worker=True)
        stack.callback(scratch.remove)
        stack.enter_context(descriptors_for(size))
        if address:
            self.tunnels = stack.enter_context(contextlib.closing(Tunnels(address, settings.links.mtu)))
        self.machine = stack.enter_context(
            contextlib.closing(LocalMachine(settings, scratch.nodes, self.tunnels))
        )
        scratch.record(self.machine.info().init_pid)
        return self.tunnels.port if self.tunnels else 0

    def start_nodes(self, nodes: Sequence[int]) -> dict[int, str]:
        """Returns their network namespaces, for the other workers of this machine."""
        self.machine.start_nodes(nodes)
        return {
            node: f"/proc/{os.getpid()}/fd/{self.machine.networks.open[node].descriptor}" for node in nodes
        }

    def clocks_s(self) -> tuple[float, float]:
        return time.monotonic(), time.time()

    def apply(self, changes: PlainChanges) -> None:
        self.machine.apply(_named(changes))

    def prepare(self, batches: Sequence[PlainChanges], at_s: float) -> None:
        self._ahead = deque(
            (number, _named(batch[first : first + _LINKS_A_TURN]))
            for number, batch in enumerate(batches)
            for first in range(0, len(batch), _LINKS_A_TURN)
        )
        self.machine.prepare([part for _, part in self._ahead], at_s)
        self.due_s, self._has_begun = at_s if self._ahead else math.inf, False

    def hold(self) -> bool:
        """Wait for `confirm`, or for another `prepare`. False if the changes have begun."""
        self.due_s = math.inf
        return not self._has_begun

    def confirm(self, batch: int) -> None:
        while self._ahead and self._ahead[0][0] <= batch:
            self.apply_next_part()

    def apply_next_part(self) -> None:
        self._has_begun, (_, part) = True, self._ahead.popleft()
        self.due_s = self.due_s if self._ahead else math.inf
        self.machine.apply(part)

    def send(self, stream: int, data: bytes) -> None:
        """Nobody waits for it. If the other end has closed, `receive` says so."""
        with contextlib.suppress(OSError, KeyError):
            self.machine.send(stream, data)

    def traffic(self, is_last: bool, busy: Collection[int], used: Collection[int]) -> TrafficCounts:
        self.machine.watch(busy, used)
        return self.machine.traffic(is_last)

    def close(self) -> None:
        self.hold()
        self.machine.close()


class _Server:
    """Reads calls, and sends each one's result or error back with its number. Number 0 wants no result."""

    def __init__(self, connection: Connection, worker: Worker) -> None:
        self._connection, self._worker = connection, worker
        self._sending = threading.Lock()
        self._ordered: queue.SimpleQueue[Callable[[], None] | None] = queue.SimpleQueue()
        self._is_ending = False

    def run(self) -> None:
        """Until the socket closes."""
        threading.Thread(target=self._read, daemon=True).start()
        while not self._is_ending:
            wait_s = max(0.0, self._worker.due_s - time.monotonic())
            try:
                call = self._ordered.get(timeout=None if wait_s == math.inf else wait_s)
            except queue.Empty:
                call = partial(self._answer, 0, "apply_next_part", ())
            if call:
                call()

    def end(self, *_: object) -> None:
        self._is_ending = True
        self._ordered.put(None)

    def _read(self) -> None:
        unordered = ThreadPoolExecutor(_MOST_WAITING_CALLS)
        try:
            with contextlib.suppress(EOFError, OSError):
                while True:
                    number, name, arguments = self._connection.recv()
                    call = partial(self._answer, number, name, arguments)
                    (unordered.submit if name in _UNORDERED else self._ordered.put)(call)
        finally:
            self.end()

    def _answer(self, number: int, name: str, arguments: Sequence[Any]) -> None:
        result, error = None, None
        try:
            result = self._worker.find(name)(*arguments)
        except Exception as caught:
            error = caught
        if number or error:
            with self._sending, contextlib.suppress(OSError):
                self._connection.send((number, result, error))


def main() -> None:
    spare_the_owner()
    descriptor = int(sys.argv[2])
    os.set_inheritable(descriptor, False)
    put_thread_first()
    with seldom_collecting(), contextlib.ExitStack() as stack:
        server = _Server(Connection(descriptor), Worker(stack))
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
            signal.signal(number, server.end)
        server.run()
    # Without waiting for the threads of calls that will never be answered.
    os._exit(0)
