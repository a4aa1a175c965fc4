"""Runs IS-IS with FRR, as one level-2 domain with wide metrics."""

import re
from typing import ClassVar

from spacenet.emulation.context import RunContext
from spacenet.emulation.dataplane.state import ControlTraffic
from spacenet.emulation.routing.costs import CostRange
from spacenet.emulation.routing.frr.router import FrrRouter, mgmtd_mb

# These were measured with FRR 8.4 on Linux 6, kernel memory included.
_DAEMONS_MB, _ROUTER_MB = 9.5, 0.004

_LLC_BYTES, _ETHERNET_MTU = 3, 1500
_NEIGHBOUR = re.compile(r"Interface: ([^,]+), Level: \w+, State: (\w+)")


class IsisRouter(FrrRouter):
    """Runs FRR's isisd on every live node."""

    title = "FRR IS-IS"
    protocol = "IS-IS"
    adjacent = "Up"
    # IS-IS is not carried in IP. On a point-to-point link, all its packets go to AllIntermediateSystems.
    control_traffic = ControlTraffic(link_addresses=("09:00:2b:00:00:05",))
    # A link of 2**24 - 1 would be left out of SPF (RFC 5305, section 3).
    cost_range = CostRange(highest=2**24 - 2, no_transit=2**23)
    quiet_s = 1.0
    cost_commands: ClassVar = {"isisd": "isis metric"}

    def __init__(self, context: RunContext) -> None:
        # The handshake takes two hellos. Then up to 1.1 s pass before each of two LSPs: that of the new
        # adjacency, and that of the handover.
        super().__init__(context, ["isisd"], lead_s=3 + 2 * context.world.scenario.emulation.hello_s)

    @classmethod
    def memory_mb(cls, routers: int, destinations: int) -> float:
        """Return one node's memory. isisd announces every interface, so each router is a destination."""
        return _DAEMONS_MB + mgmtd_mb() + _ROUTER_MB * routers

    def neighbours(self, node: int) -> dict[int, str]:
        details = self._daemons.ask(node, "isisd", "show isis neighbor detail")
        return self._by_neighbour(node, _NEIGHBOUR.findall(details))

    def _speaker_config(self, name: str, node: int) -> str:
        mtu = min(_ETHERNET_MTU, self.context.world.scenario.emulation.mtu)
        system_id = ".".join(re.findall("....", f"{node + 1:012d}"))
        return self._config(name, node, lsp_bytes=mtu - _LLC_BYTES, system_id=system_id)
