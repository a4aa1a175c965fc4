"""Manages what lies between the workers: their clocks, the delay from machine to machine, and the tunnels."""

import threading
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import combinations, count

from spacenet.emulation.dataplane.state import Link, LinkState, Phase
from spacenet.emulation.dataplane.tunnels import PORTS, Tunnel
from spacenet.emulation.machines.proxy import WorkerLost
from spacenet.emulation.machines.workers.handles import Member, WorkerHandle
from spacenet.errors import HostError

_FIRST_CLOCK_TRIES, _CLOCK_TRIES = 25, 5
_CLOCK_EVERY_S = 5.0
_MOST_DRIFT = 1e-4
"""One machine's clock drifts against another's by at most this share, so a reading goes stale this fast."""
_NOTABLE_DRIFT_S = 0.01


class _LinkTally:
    """Counts different links. It takes at most one bit for each pair of nodes, however long the run is."""

    def __init__(self) -> None:
        self.count = 0
        self._peer_bits: dict[int, int] = defaultdict(int)

    def add(self, link: Link) -> bool:
        """Count a link unless it has been counted before, and return whether it is new."""
        low, high = link
        is_new = not self._peer_bits[low] >> high & 1
        self._peer_bits[low] |= 1 << high
        self.count += is_new
        return is_new


@dataclass
class _ShortLinks:
    """Describes the links between two machines whose delay was ever less than the underlay's."""

    least_delay_us: int
    links: _LinkTally = field(default_factory=_LinkTally)


class Underlay:
    """Measures the machines of a cluster against each other, and gives each link that crosses its tunnel."""

    def __init__(self, workers: Sequence[WorkerHandle]) -> None:
        self._leaders = list(
            {worker.member: worker for worker in workers if worker.member.share.site.address}.values()
        )
        """One worker of each machine of a cluster takes that machine's measurements."""
        self._vnis = count(1)
        self._opened: set[Link] = set()
        """The workers at both ends have been given a tunnel for each of these links."""
        self._ever_crossed = _LinkTally()
        self._too_short: dict[tuple[Member, Member], _ShortLinks] = {}
        self._closed = threading.Event()

    def measure(self) -> None:
        """Measure the delay between every two machines, read their clocks, and keep reading them."""
        for prober, reflector in combinations(self._leaders, 2):
            delay_us = self._delay_us(prober, reflector)
            prober.member.delays_us[reflector.member] = reflector.member.delays_us[prober.member] = delay_us
        for leader in self._leaders:
            leader.member.first_clock = leader.member.clock = leader.read_clock(_FIRST_CLOCK_TRIES)
        if self._leaders:
            threading.Thread(target=self._follow_clocks, daemon=True).start()

    def cross(self, link: Link, state: LinkState | None, shaping: WorkerHandle, far: WorkerHandle) -> None:
        """Prepare for a change of a link between two machines. Call this before every such change.

        `shaping` is the worker that shapes the link, and `far` is the worker at its other end. A `state` of
        None removes the link. If the removal is withdrawn, the open tunnel goes on working.
        """
        if state is None:
            self._forget_tunnel(link, shaping, far)
            return
        underlay_us = shaping.member.delays_us[far.member]
        if link not in self._opened:
            self._assign_tunnel(link, shaping, far, underlay_us)
        if state.phase is Phase.UP and (link_us := state.directions[0].delay_us) < underlay_us:
            first, second = sorted((shaping, far), key=lambda worker: worker.number)
            short = self._too_short.setdefault((first.member, second.member), _ShortLinks(link_us))
            short.least_delay_us = min(short.least_delay_us, link_us)
            short.links.add(link)

    def warnings(self) -> list[str]:
        too_slow = [
            f"The delay between {first.name} and {second.name}, {first.delays_us[second] / 1000:.2f} ms, is "
            f"longer than that of {short.links.count:,} of the links that cross there. Each is too slow by "
            f"up to {(first.delays_us[second] - short.least_delay_us) / 1000:.2f} ms one way. Use machines "
            "that are closer together, or fewer."
            for (first, second), short in self._too_short.items()
        ]
        drifts_s = {
            leader.member.name: abs(leader.member.clock.monotonic_s - leader.member.first_clock.monotonic_s)
            for leader in self._leaders
        }
        return too_slow + [
            f"The clock of {name} drifted by {1000 * drift_s:.0f} ms. Its links kept to the common clock, "
            "but the times of its probes are off by up to that much. Run NTP on every machine."
            for name, drift_s in drifts_s.items()
            if drift_s > _NOTABLE_DRIFT_S
        ]

    def close(self) -> None:
        self._closed.set()

    def _assign_tunnel(self, link: Link, shaping: WorkerHandle, far: WorkerHandle, underlay_us: int) -> None:
        self._opened.add(link)
        vni = next(self._vnis)
        is_first_crossing = self._ever_crossed.add(link)
        for worker, peer in ((shaping, far), (far, shaping)):
            tunnel = _tunnel(vni, peer)._replace(delay_us=underlay_us, is_shaped_here=worker is shaping)
            worker.tunnels.add({link: tunnel})
            worker.member.tunnels += is_first_crossing

    def _forget_tunnel(self, link: Link, *workers: WorkerHandle) -> None:
        if link in self._opened:
            self._opened.remove(link)
            for worker in workers:
                worker.tunnels.forget(link)

    def _delay_us(self, prober: WorkerHandle, reflector: WorkerHandle) -> int:
        """Measure the one-way delay between two machines through a tunnel, so as to include its cost."""
        vni = next(self._vnis)
        reflector.tunnels.reflect(_tunnel(vni, prober))
        round_trip_s = prober.tunnels.round_trip_s(_tunnel(vni, reflector))
        if round_trip_s is None:
            raise HostError(
                f"No full-size packet came back through a tunnel between {prober.member.name} and "
                f"{reflector.member.name}. Let UDP ports {PORTS[0]} to {PORTS[-1]} through between them, "
                "with IP fragments, and give each `cluster join` an address that the others reach."
            )
        return round(round_trip_s * 1e6 / 2)

    def _follow_clocks(self) -> None:
        """Keep reading the clocks. A reading is kept only if it is surer than the last has become."""
        age_s = dict.fromkeys(self._leaders, 0.0)
        with suppress(WorkerLost):
            while not self._closed.wait(_CLOCK_EVERY_S):
                for leader in self._leaders:
                    age_s[leader] += _CLOCK_EVERY_S
                    reading = leader.read_clock(_CLOCK_TRIES)
                    if reading.error_s < leader.member.clock.error_s + _MOST_DRIFT * age_s[leader]:
                        leader.member.clock = reading
                        age_s[leader] = 0.0


def _tunnel(vni: int, peer: WorkerHandle) -> Tunnel:
    return Tunnel(vni, str(peer.member.share.site.address), peer.port)
