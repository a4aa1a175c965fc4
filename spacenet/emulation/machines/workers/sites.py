"""The machines that workers can be started on."""

import socket
import subprocess
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

from spacenet.emulation.kernel.limits import Room, RunSize
from spacenet.emulation.machines.workers.process import start_worker

T = TypeVar("T")


class Site(Protocol):
    """A machine that can carry nodes."""

    name: str
    address: str | None
    """Of its tunnels. None for the controller's own machine, outside a cluster."""
    loss: str
    """What to say if one of its workers is lost."""

    def ask(self, function: Callable[..., T], *arguments: Any) -> T:
        """Call one of our functions there."""

    def start_worker(self) -> socket.socket: ...

    def close(self) -> None:
        """Once its workers' sockets have closed."""


class SiteShare(NamedTuple):
    """What one machine is to carry."""

    site: Site
    room: Room
    size: RunSize
    workers: list[list[int]]
    """The nodes of each."""


class LocalSite:
    """The controller's own machine."""

    address: str | None = None
    loss = "A worker process of this run died, perhaps for want of memory. `dmesg` may say."

    def __init__(self) -> None:
        self.name = socket.gethostname()
        self._processes: list[subprocess.Popen[bytes]] = []

    def ask(self, function: Callable[..., T], *arguments: Any) -> T:
        return function(*arguments)

    def start_worker(self) -> socket.socket:
        stream, process = start_worker()
        self._processes.append(process)
        return stream

    def close(self) -> None:
        for process in self._processes:
            process.wait()
