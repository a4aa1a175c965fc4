"""Describes the machines that workers can be started on."""

import socket
import subprocess
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

from spacenet.emulation.kernel.limits import Room, RunSize
from spacenet.emulation.machines.workers.process import start_worker

T = TypeVar("T")


class Site(Protocol):
    """A site is a machine that can carry nodes."""

    name: str
    address: str | None
    """Tunnels to the machine go to this address. It is None for the controller's own, outside a cluster."""
    loss: str
    """This is the message of the error if one of the machine's workers is lost."""

    def ask(self, function: Callable[..., T], *arguments: Any) -> T:
        """Call one of SpaceNet's functions on the machine, and return its result."""

    def start_worker(self) -> socket.socket:
        """Start a worker process on the machine, and return the socket that leads to it."""

    def close(self) -> None:
        """Clean up after the machine's workers. Call this once their sockets have closed."""


class SiteShare(NamedTuple):
    """This is the part of a run that one machine is to carry."""

    site: Site
    room: Room
    size: RunSize
    workers: list[list[int]]
    """This lists the nodes of each worker."""


class LocalSite:
    """This is the `Site` of the controller's own machine."""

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
