"""What lies between the workers: their clocks, the delay from machine to machine, and the tunnels."""

import threading
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import combinations, count
from typing import Any

from spacenet.emulation.dataplane.state import Link, LinkState, Phase
from spacenet.emulation.dataplane.tunnels import PORTS, Tunnel
from spacenet.emulation.machines.workers.channel import ClockReading, WorkerChannel, WorkerLost
from spacenet.emulation.machines.workers.sites import SiteShare
from spacenet.errors import HostError

_FIRST_CLOCK_TRIES, _CLOCK_TRIES, _CLOCK_EVERY_S = 25, 5, 5.0
_MOST_DRIFT = 1e-4
"""Of one crystal against another. It is how fast a reading of a clock goes stale."""
_NOTABLE_DRIFT_S = 0.01


@dataclass(eq=False)
class Member:
    """A machine that carries nodes, as a run has found it."""

    share: SiteShare
    first_clock: ClockReading = field(default_factory=ClockReading)
    clock: ClockReading = field(default_factory=ClockReading)
    delays_us: "dict[Member, int]" = field(default_factory=dict)
    """One way, to each of the others."""
    tunnels: int = 0

    @property
    def name(self) -> str:
        return self.share.site.name

    def record(self) -> dict[str, Any]:
        workers, room = self.share.workers, self.share.room
        own = {"name": self.name, "nodes": sum(map(len, workers)), "workers": len(workers)}
        if self.share.site.address is None:
            return own
        return own | {
            "address": self.share.site.address,
            "cores": room.cores,
            "free_memory_mb": round(room.memory_mb),
            "crossing_links": self.tunnels,
            "delay_ms": {other.name: delay_us / 1000 for other, delay_us in self.delays_us.items()},
            "clock_offset_ms": round(1000 * self.clock.wall_s, 3),
            "clock_error_ms": round(1000 * self.clock.error_s, 3),
            "clock_drift_ms": round(1000 * (self.clock.monotonic_s - self.first_clock.monotonic_s), 3),
        }


@dataclass(eq=False)
class WorkerHandle:
    """A worker, as the controller knows it."""

    number: int
    member: Member
    channel: WorkerChannel
    port: int = 0


class Underlay:
    """Measures the machines of a cluster against each other, and gives each link that crosses its tunnel."""

    def __init__(self, workers: Sequence[WorkerHandle]) -> None:
        self._leaders = list(
            {worker.member: worker for worker in workers if worker.member.share.site.address}.values()
        )
        self._vnis = count(1)
        self._opened: set[Link] = set()
        self._too_short: dict[tuple[Member, Member], dict[Link, int]] = defaultdict(dict)
        """The least delay, in microseconds, of each link that was ever shorter than the underlay."""
        self._closed = threading.Event()

    def measure(self) -> None:
        for one, other in combinations(self._leaders, 2):
            delay_us = self._delay_us(one, other)
            one.member.delays_us[other.member] = other.member.delays_us[one.member] = delay_us
        for leader in self._leaders:
            leader.member.first_clock = leader.member.clock = leader.channel.read_clock(_FIRST_CLOCK_TRIES)
        if self._leaders:
            threading.Thread(target=self._follow_clocks, daemon=True).start()

    def cross(self, link: Link, state: LinkState | None, shaping: WorkerHandle, other: WorkerHandle) -> None:
        """Before every change of a link between two machines."""
        delay_us = shaping.member.delays_us[other.member]
        if link not in self._opened:
            self._opened.add(link)
            vni = next(self._vnis)
            for here, there in ((shaping, other), (other, shaping)):
                tunnel = _tunnel(vni, there)._replace(delay_us=delay_us, is_shaped_here=here is shaping)
                here.channel.post("tunnels.add", {link: tunnel})
                here.member.tunnels += 1
        if state and state.phase is Phase.UP and (own_us := state.directions[0].delay_us) < delay_us:
            first, second = sorted((shaping, other), key=lambda one: one.number)
            links = self._too_short[first.member, second.member]
            links[link] = min(own_us, links.get(link, own_us))

    def warnings(self) -> list[str]:
        too_slow = [
            f"The delay between {one.name} and {other.name}, {one.delays_us[other] / 1000:.2f} ms, is longer "
            f"than that of {len(links):,} of the links that cross there. Each is too slow by up to "
            f"{(one.delays_us[other] - min(links.values())) / 1000:.2f} ms one way. Use machines that are "
            "closer together, or fewer."
            for (one, other), links in self._too_short.items()
        ]
        drifts_s = {
            one.member.name: abs(one.member.clock.monotonic_s - one.member.first_clock.monotonic_s)
            for one in self._leaders
        }
        return too_slow + [
            f"The clock of {name} drifted by {1000 * drift_s:.0f} ms. Its links kept to the common clock, "
            "but the times of its probes are off by up to that much. Run NTP on every machine."
            for name, drift_s in drifts_s.items()
            if drift_s > _NOTABLE_DRIFT_S
        ]

    def close(self) -> None:
        self._closed.set()

    def _delay_us(self, one: WorkerHandle, other: WorkerHandle) -> int:
        """Through a tunnel, so that it includes what the tunnels cost."""
        vni = next(self._vnis)
        other.channel.call("tunnels.reflect", _tunnel(vni, one))
        round_trip_s = one.channel.call("tunnels.round_trip_s", _tunnel(vni, other))
        if round_trip_s is None:
            raise HostError(
                f"No full-size packet came back through a tunnel between {one.member.name} and "
                f"{other.member.name}. Let UDP ports {PORTS[0]} to {PORTS[-1]} through between them, with IP "
                "fragments, and give each `cluster join` an address that the others reach."
            )
        return round(float(round_trip_s) * 1e6 / 2)

    def _follow_clocks(self) -> None:
        """A reading replaces the one before only if it is surer than that has become."""
        age_s = dict.fromkeys(self._leaders, 0.0)
        with suppress(WorkerLost):
            while not self._closed.wait(_CLOCK_EVERY_S):
                for leader in self._leaders:
                    age_s[leader] += _CLOCK_EVERY_S
                    reading = leader.channel.read_clock(_CLOCK_TRIES)
                    if reading.error_s < leader.member.clock.error_s + _MOST_DRIFT * age_s[leader]:
                        leader.member.clock, age_s[leader] = reading, 0.0


def _tunnel(vni: int, to: WorkerHandle) -> Tunnel:
    return Tunnel(vni, str(to.member.share.site.address), to.port)
