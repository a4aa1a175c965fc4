"""The data plane of the nodes that this process holds."""

import threading
from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import chain, islice

from spacenet.emulation.call_marks import concurrent, unawaited
from spacenet.emulation.dataplane.counters import TrafficCounts, add_counts
from spacenet.emulation.dataplane.interface import DataPlane, NextHops
from spacenet.emulation.dataplane.medium import Shaper
from spacenet.emulation.dataplane.netem import NetemShaper
from spacenet.emulation.dataplane.networks import Networks
from spacenet.emulation.dataplane.relay.shaper import RelayShaper
from spacenet.emulation.dataplane.routes import read_next_hops, write_routes
from spacenet.emulation.dataplane.settings import LinkSettings
from spacenet.emulation.dataplane.state import Changes, Spans
from spacenet.emulation.dataplane.tunnels import Tunnels
from spacenet.emulation.dataplane.wiring import Wiring
from spacenet.emulation.kernel.statistics import packets_without_route
from spacenet.emulation.kernel.sysctls import ask_for_ecn
from spacenet.emulation.nodes.namespace_node import NodeGroup
from spacenet.emulation.nodes.network import NodeNetwork
from spacenet.emulation.nodes.spec import NodeSpec

_INSPECTIONS_A_COUNT = 64
"""An inspection takes about half a millisecond. If more nodes than this carry data, they take turns."""


class LocalDataPlane(DataPlane):
    """Makes links out of this kernel's devices, and has netem or the relay shape them."""

    def __init__(
        self,
        specs: Mapping[int, NodeSpec],
        group: NodeGroup,
        shaper: str,
        settings: LinkSettings,
        tunnels: Tunnels | None,
    ) -> None:
        self._specs = specs
        self._group = group
        self._tcp_asks_for_ecn = settings.queue.tcp_asks_for_ecn
        self.shaper: Shaper = (
            NetemShaper(settings) if shaper == "netem" else RelayShaper(group.pid_namespace, settings)
        )
        self._networks = Networks(specs)
        self.wiring = Wiring(self._networks, self.shaper, settings, tunnels, self._runs_programs)
        self._own: dict[int, NodeNetwork] = {}
        self._node_locks = {node: threading.Lock() for node in specs}
        """A node's lock is held while its network is used, so that the node cannot stop in the meantime."""
        self._used_elsewhere: Collection[int] = ()
        self._to_inspect: dict[int, None] = {}
        """The keys are the nodes that wait for an inspection, in their turn."""
        self._counted_without_route: dict[int, int] = {}
        self._last_without_route: list[int] = []
        """These are the last counts of nodes that have stopped, until `traffic` takes them."""

    def attach(self, network: NodeNetwork) -> None:
        """Take in a node that this process has just started."""
        if self._tcp_asks_for_ecn:
            ask_for_ecn(network.descriptor)
        self._own[network.spec.index] = self._networks.open[network.spec.index] = network

    @unawaited
    def attach_foreign(self, namespace_files: Mapping[int, str]) -> None:
        """Take in nodes that another worker has started on this kernel, so that links can lead to them."""
        self._networks.learn(namespace_files)

    def detach(self, nodes: Collection[int]) -> None:
        """Remove every link of these nodes and let go of their networks, before the nodes stop."""
        self.wiring.remove_links_of(nodes)
        for node in nodes:
            with self._node_locks[node]:
                self._last_without_route.append(self._new_without_route(node))
                self._counted_without_route.pop(node, None)
                self._own.pop(node, None)
                self.wiring.forget(node)

    def apply(self, changes: Changes) -> None:
        self.wiring.apply(changes)

    def prepare(self, batches: Sequence[Changes], at_s: float) -> None:
        self.wiring.make_ahead(batches)

    def withdraw(self) -> bool:
        return True

    def extend_timetable(self, terminal: int, direction: int, spans: Spans) -> None:
        assert isinstance(self.shaper, RelayShaper), "only the relay follows timetables"
        self.shaper.extend_timetable(terminal, direction, spans)

    def set_routes(self, node: int, next_hops: NextHops) -> None:
        with self._node_locks[node]:
            # The routes of a stopped node went with it.
            if network := self._own.get(node):
                write_routes(network, next_hops, self._specs)

    def next_hops(self, node: int, destination: int, ip_version: int | None = None) -> dict[int, float]:
        spec = self._specs[destination]
        address = spec.addresses[ip_version] if ip_version else spec.address
        with self._node_locks[node]:
            network = self._own.get(node)
            return read_next_hops(network, address, self._specs) if network else {}

    def traffic(self, is_last: bool) -> TrafficCounts:
        hops = self.shaper.counts()
        add_counts(hops, self.wiring.lost_with_carrier())
        # Only a node that data has reached, or that runs a program, can have dropped any data.
        self._queue_inspections(chain(self.used_nodes(), self._used_elsewhere, *hops))
        no_route = 0
        while self._last_without_route:
            no_route += self._last_without_route.pop()
        for node in list(islice(self._to_inspect, None if is_last else _INSPECTIONS_A_COUNT)):
            del self._to_inspect[node]
            with self._node_locks[node]:
                add_counts(hops, self.wiring.inspect(node))
                no_route += self._new_without_route(node)
        return TrafficCounts(hops, no_route)

    @concurrent
    def used_nodes(self) -> set[int]:
        """Return the nodes of this process on which programs other than daemons have been started."""
        return self._group.used_nodes.copy()

    @concurrent
    def traffic_with_news(self, is_last: bool, busy: Collection[int], used: Collection[int]) -> TrafficCounts:
        """Return `traffic`, given the nodes that all workers have brought data to or started programs on."""
        self._used_elsewhere = used
        self._queue_inspections(busy)
        return self.traffic(is_last)

    def close_networks(self) -> None:
        """Stop using the nodes' networks, and close those of other workers' nodes."""
        for node in list(self._own):
            with self._node_locks[node]:
                del self._own[node]
        self._networks.close()

    def _queue_inspections(self, nodes: Iterable[int]) -> None:
        self._to_inspect |= dict.fromkeys(node for node in nodes if node in self._networks.open)

    def _new_without_route(self, node: int) -> int:
        """Return how many packets the node has dropped for want of a route since it was last asked."""
        if not (network := self._own.get(node)):
            return 0
        counted = self._counted_without_route.get(node, 0)
        total = packets_without_route(network.descriptor, has_ipv6=6 in network.spec.addresses)
        self._counted_without_route[node] = total
        return total - counted

    def _runs_programs(self, node: int) -> bool:
        return self._group.have_daemons or node in self._group.used_nodes or node in self._used_elsewhere
