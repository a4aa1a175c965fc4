"""What a node is to the rest of the emulator: something that starts, stops, runs programs and has files.

A path is always as the node sees it, and lies in the node's /run or in one of its private folders. Any thread
may call any method.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping

from spacenet.emulation.call_marks import Proxied, concurrent, if_worker_lost, unawaited
from spacenet.emulation.nodes.spec import Priority, Program

_KILLED = -9


class Stream(Proxied, ABC):
    """Carries bytes to and from a program on a node."""

    @abstractmethod
    @unawaited
    def send(self, data: bytes) -> None:
        """Send all of the data. If the other end has closed, the data is dropped and `receive` says so."""

    @abstractmethod
    @concurrent
    @if_worker_lost(b"")
    def receive(self, timeout_s: float | None = None) -> bytes | None:
        """Return the bytes that have come: none at the end of the stream, and None after the timeout."""

    @abstractmethod
    @unawaited
    def close(self) -> None: ...


class Process(Stream):
    """A program that was started on a node. Unless it has a log, its stream carries its output and errors."""

    @abstractmethod
    def status(self) -> int | None:
        """Return the exit status as `subprocess` gives it, or None while the process runs."""

    @abstractmethod
    @concurrent
    @if_worker_lost(_KILLED)
    def wait(self, timeout_s: float | None = None) -> int | None:
        """Return the exit status once there is one, or None after the timeout."""

    @abstractmethod
    @unawaited
    def kill(self) -> None: ...

    @abstractmethod
    @unawaited
    def set_priority(self, priority: Priority) -> None: ...


class Node(Proxied, ABC):
    """A satellite or a station.

    Only its `Machine` calls `start` and `stop`, because the data plane must hear of both.
    """

    @abstractmethod
    def start(self) -> None:
        """Create the node with its addresses, and with no links, routes, programs or files."""

    @abstractmethod
    def stop(self) -> None:
        """End the node's programs, and remove it with its files. It can then be started afresh."""

    @abstractmethod
    def spawn(self, program: Program) -> Process: ...

    @abstractmethod
    def connect(self, path: str) -> Stream:
        """Connect to the Unix socket at this path."""

    @abstractmethod
    @unawaited
    def write_files(self, texts: Mapping[str, str]) -> None:
        """Write a text to each path. A file belongs to its folder's owner, and is never seen half written."""

    @abstractmethod
    @unawaited
    def append(self, path: str, text: str) -> None: ...

    @abstractmethod
    def exists(self, path: str) -> bool: ...
