"""What the controller holds of each worker and of each machine that carries nodes."""

import contextlib
import time
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

from spacenet.emulation.machines.proxy import PendingCall, WorkerLost, proxy_for
from spacenet.emulation.machines.workers.channel import WorkerChannel
from spacenet.emulation.machines.workers.sites import SiteShare
from spacenet.emulation.machines.workers.worker import Worker

T = TypeVar("T")


class ClockReading(NamedTuple):
    """This says how far a worker's clocks are ahead of the controller's."""

    monotonic_s: float = 0.0
    wall_s: float = 0.0
    error_s: float = 0.0
    """The reading is wrong by at most this much, which is half of the round trip in which it was taken."""


@dataclass(eq=False)
class Member:
    """Holds what a run has measured of one machine that carries nodes."""

    share: SiteShare
    first_clock: ClockReading = field(default_factory=ClockReading)
    clock: ClockReading = field(default_factory=ClockReading)
    delays_us: "dict[Member, int]" = field(default_factory=dict)
    """This holds the one-way delay to each of the other machines."""
    tunnels: int = 0
    """This counts the different links that have crossed from this machine to another during the run."""

    @property
    def name(self) -> str:
        return self.share.site.name

    def record(self) -> dict[str, Any]:
        """Return the machine's entry in summary.json."""
        workers, room = self.share.workers, self.share.room
        entry = {"name": self.name, "nodes": sum(map(len, workers)), "workers": len(workers)}
        if self.share.site.address is None:
            return entry
        return entry | {
            "address": self.share.site.address,
            "cores": room.cores,
            "free_memory_mb": round(room.memory_mb),
            "crossing_links": self.tunnels,
            "delay_ms": {peer.name: delay_us / 1000 for peer, delay_us in self.delays_us.items()},
            "clock_offset_ms": round(1000 * self.clock.wall_s, 3),
            "clock_error_ms": round(1000 * self.clock.error_s, 3),
            "clock_drift_ms": round(1000 * (self.clock.monotonic_s - self.first_clock.monotonic_s), 3),
        }


class WorkerHandle:
    """Holds the proxies for one worker and for its parts. They look local, but each call is a message."""

    def __init__(self, number: int, member: Member, channel: WorkerChannel) -> None:
        self.number = number
        self.member = member
        self.channel = channel
        self.worker = proxy_for(Worker, channel)

    def opened(self, tunnel_port: int) -> None:
        """Fetch the proxies for the parts that `Worker.open` has made."""
        self.port = tunnel_port
        self.machine = self.worker.machine()
        self.dataplane = self.machine.dataplane()
        if tunnels := self.worker.tunnels():
            self.tunnels = tunnels

    def read_clock(self, tries: int) -> ClockReading:
        """Read the worker's clocks by the quickest of several round trips, as NTP does."""

        def read() -> ClockReading:
            sent_s = time.monotonic()
            wall_lead_s = time.time() - time.monotonic()
            monotonic_s, wall_s = self.worker.clocks_s()
            middle_s = (sent_s + time.monotonic()) / 2
            return ClockReading(monotonic_s - middle_s, wall_s - middle_s - wall_lead_s, middle_s - sent_s)

        return min((read() for _ in range(tries)), key=lambda reading: reading.error_s)


def results(calls: Iterable[PendingCall[T]]) -> list[T]:
    """Return the results of some calls, all of which are sent before any is waited for."""
    return [call.result() for call in list(calls)]


def surviving_results(calls: Iterable[PendingCall[T]]) -> list[T]:
    """Return the results as `results` does, but leave out those of workers that have been lost."""
    answers = []
    for call in list(calls):
        with contextlib.suppress(WorkerLost):
            answers.append(call.result())
    return answers
