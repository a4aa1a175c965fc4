"""Runs OSPF with FRR."""

import heapq
import json
from collections.abc import Iterable, Mapping
from typing import Any, ClassVar

from spacenet.emulation.clock import Clock
from spacenet.emulation.context import RunContext
from spacenet.emulation.dataplane.state import ControlTraffic, Hop, Link
from spacenet.emulation.nodes.spec import NodeSpec
from spacenet.emulation.routing.costs import CostRange
from spacenet.emulation.routing.daemons import RoutingDaemons
from spacenet.emulation.routing.frr.router import FrrRouter, mgmtd_mb

OSPF_TRAFFIC = ControlTraffic(ip_protocols=(89, 2), multicast_groups=("224.0.0.5", "224.0.0.22", "ff02::5"))
"""The control traffic is OSPF to AllSPFRouters, and IGMP's reports of joining that group."""
OSPF_COSTS = CostRange(highest=65535, no_transit=30_000)
"""A cost of 30,000 stands for 300 ms, which is more than any short cut through a station saves."""

# These were measured with FRR 8.4 and 10.3 on Linux 6, kernel memory included. See docs/guides/scale.md.
_DAEMONS_MB, _LINK_STATE_MB, _ROUTE_MB = 9.5, 0.001, 0.001

_EARLY_HELLO_SHARES = (0.05, 0.25)
"""The two ends send their early hellos after these shares of the interval. The later one is a second try."""


class OspfRouter(FrrRouter):
    """Runs FRR's ospfd for IPv4, and ospf6d for IPv6, on every live node."""

    title = "FRR OSPF"
    protocol = "OSPF"
    adjacent = "Full"
    control_traffic = OSPF_TRAFFIC
    cost_range = OSPF_COSTS
    cost_commands: ClassVar = {"ospfd": "ip ospf cost", "ospf6d": "ipv6 ospf6 cost"}

    def __init__(self, context: RunContext) -> None:
        settings = context.world.scenario.emulation
        speakers = ["ospfd" if version == 4 else "ospf6d" for version in settings.ip_versions]
        # ospf6d sends no early hellos, so its adjacencies need a longer lead.
        super().__init__(context, speakers, lead_s=2 + 2 * settings.hello_s if "ospf6d" in speakers else 4.0)
        self._hellos = _EarlyHellos(context.clock, self._daemons, self._specs)

    @classmethod
    def memory_mb(cls, routers: int, destinations: int) -> float:
        return _DAEMONS_MB + mgmtd_mb() + _LINK_STATE_MB * routers + _ROUTE_MB * destinations

    def run_timers(self) -> bool:
        return self._hellos.send_due()

    def neighbours(self, node: int) -> dict[int, str]:
        adjacencies = []
        if "ospfd" in self._daemons.speakers:
            by_router = self._list_neighbours(node, "ospfd", "show ip ospf neighbor json") or {}
            adjacencies += [adjacency for of_router in by_router.values() for adjacency in of_router]
        if "ospf6d" in self._daemons.speakers:
            adjacencies += self._list_neighbours(node, "ospf6d", "show ipv6 ospf6 neighbor json") or []
        return self._by_neighbour(node, map(_device_and_state, adjacencies))

    def _list_neighbours(self, node: int, name: str, command: str) -> Any:
        return json.loads(self._daemons.ask(node, name, command) or "{}").get("neighbors")

    def _speaker_config(self, name: str, node: int) -> str:
        return self._config(name, node)

    def _carriers_gained(self, links: Iterable[Link]) -> None:
        for link in links if "ospfd" in self._daemons.speakers else ():
            self._hellos.schedule(link, self._timers_of(link).hello_s)

    def _interface_removed(self, hop: Hop) -> None:
        super()._interface_removed(hop)
        self._hellos.cancel(hop)

    def _interface_deleted(self, hop: Hop, name: str) -> None:
        if name == "ospfd":
            self._hellos.forget(hop)


def _device_and_state(neighbour: dict[str, str]) -> tuple[str, str]:
    """Return a neighbour's device and state. The JSON keys differ by daemon, and from FRR 8 to later ones."""
    device = neighbour.get("ifaceName") or neighbour["interfaceName"]
    state = neighbour.get("nbrState") or neighbour["state"]
    return device.partition(":")[0], state.partition("/")[0]


class _EarlyHellos:
    """Makes new adjacencies form in a few round trips.

    FRR does not answer the first hello of a new neighbour, so an adjacency would wait for the next one, a
    whole interval later. But FRR sends a hello at once when the interval is set for the device's address,
    even to the value that it already has. That works once, until the setting is removed. Removing it restarts
    the interface, so it is removed only as the link gains its carrier.
    """

    def __init__(self, clock: Clock, daemons: RoutingDaemons, specs: Mapping[int, NodeSpec]) -> None:
        self._clock = clock
        self._daemons = daemons
        self._specs = specs
        self._due: list[tuple[float, Hop, int]] = []
        """This is a heap of the hellos to come: the time, the interface, and its hello interval."""
        self._used: set[Hop] = set()
        """These interfaces have the setting already, so it must be unset before it can work again."""

    def schedule(self, link: Link, hello_s: int) -> None:
        """Schedule an early hello from each end of a link that has just gained its carrier."""
        for hop, share in zip((link, link[::-1]), _EARLY_HELLO_SHARES, strict=True):
            if hop in self._used:
                self._set(hop, hello_s, "no ")
            heapq.heappush(self._due, (self._clock.monotonic_s() + share * hello_s, hop, hello_s))

    def cancel(self, hop: Hop) -> None:
        """Drop the hellos to come on a removed interface, since their command would configure it again."""
        self._due = [(due_s, sender, hello_s) for due_s, sender, hello_s in self._due if sender != hop]
        heapq.heapify(self._due)

    def forget(self, hop: Hop) -> None:
        """Note that ospfd has deleted an interface, and the setting with it."""
        self._used.discard(hop)

    def send_due(self) -> bool:
        """Send the hellos that are due, and return whether more are to come."""
        while self._due and self._due[0][0] <= self._clock.monotonic_s():
            _, hop, hello_s = heapq.heappop(self._due)
            self._set(hop, hello_s)
            self._used.add(hop)
        return bool(self._due)

    def _set(self, hop: Hop, hello_s: int, negation: str = "") -> None:
        node, peer = self._specs[hop[0]], self._specs[hop[1]]
        setting = f"{negation}ip ospf hello-interval {hello_s} {node.address}"
        # The command is optional, because a version of FRR that lacks it is merely slower.
        commands = [f"interface {peer.device_name}", setting, "exit"]
        self._daemons.send(node.index, "ospfd", commands, optional=True)
