"""Makes this machine's links and changes them in place. A link is two ports and a shaper's medium."""

import threading
from collections.abc import Callable, Collection, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass

from spacenet.emulation.dataplane.address_setter import AddressSetter
from spacenet.emulation.dataplane.counters import HopCounts, add_counts
from spacenet.emulation.dataplane.medium import End, Medium, Shaper
from spacenet.emulation.dataplane.networks import Networks
from spacenet.emulation.dataplane.port import Port, read_qdiscs
from spacenet.emulation.dataplane.settings import LinkSettings
from spacenet.emulation.dataplane.state import (
    Changes,
    ControlTraffic,
    Hop,
    Link,
    LinkState,
    Phase,
)
from spacenet.emulation.dataplane.tunnels import Tunnels
from spacenet.emulation.kernel import iproute
from spacenet.emulation.nodes.network import NodeNetwork
from spacenet.emulation.nodes.spec import NodeSpec

FIRST_DEVICE_INDEX = 1000
"""A device's index is this plus the node that it leads to, so a route's device names its next hop."""


@dataclass
class _Wire:
    """Holds a link's medium and its two ports. A port is None where the node is on another machine."""

    medium: Medium
    ports: tuple[Port | None, ...]
    state: LinkState | None = None


class Wiring:
    """Makes, changes and removes the links of one worker."""

    def __init__(
        self,
        networks: Networks,
        shaper: Shaper,
        settings: LinkSettings,
        tunnels: Tunnels | None,
        runs_programs: Callable[[int], bool],
    ) -> None:
        self._networks = networks
        self._shaper = shaper
        self._settings = settings
        self._tunnels = tunnels
        self._runs_programs = runs_programs
        self._wires: dict[Link, _Wire] = {}
        self._made_ahead: set[Link] = set()
        self._ports: dict[Hop, Port] = {}
        self._lost_with_carrier: dict[Hop, HopCounts] = {}
        self._applying = threading.RLock()
        """This is held for a whole batch of changes, so that a node can be stopped from another thread."""
        self._lock = threading.Lock()
        """This is held for one link at a time, so that the counters can be read during a batch."""
        self._remover = ThreadPoolExecutor(1)
        self._removing: dict[Link, Future[None]] = {}
        self._addresses = AddressSetter()
        self._control_packets = self._control_bytes = 0

    def make_ahead(self, batches: Sequence[Changes]) -> None:
        """Make the idle links of a coming step now, with no carrier, so that the step need not wait for that.

        Links that were made for a step that was then withdrawn are removed.
        """
        with self._applying:
            wanted = {
                link: state._replace(phase=Phase.DOWN)
                for batch in batches
                for link, state in batch.items()
                if state
                and state.phase is not Phase.UP
                and (link not in self._wires or link in self._made_ahead)
            }
            self._apply({**dict.fromkeys(self._made_ahead), **wanted})
            self._made_ahead = set(wanted)

    def apply(self, changes: Changes) -> None:
        with self._applying:
            self._apply(changes)

    def _apply(self, changes: Changes) -> None:
        self._made_ahead = {link for link in self._made_ahead if link not in changes}
        for link in [link for link, removal in self._removing.items() if removal.done() or link in changes]:
            self._removing.pop(link).result()
            for node in link:
                self._networks.release(node)
        with self._lock:
            self._networks.close_unused()
            remaining = [(link, state) for link, state in changes.items() if not self._drift(link, state)]
        for link, state in remaining:
            try:
                with self._lock:
                    self._change(link, state)
            except OSError as error:
                names = " and ".join(self._networks.specs[node].host_name for node in link)
                raise OSError(error.errno, f"on the link between {names}, {error.strerror}") from None

    def remove_links_of(self, nodes: Collection[int]) -> None:
        """Remove every link of these nodes, and return once nothing here uses their namespaces."""
        stopping = set(nodes)
        with self._applying:
            links = [link for link in (*self._wires, *self._removing) if not stopping.isdisjoint(link)]
            self.apply(dict.fromkeys(links))
            removals = [self._removing[link] for link in links if link in self._removing]
        wait(removals)
        # This second call only collects the removals, which have ended.
        self.apply(dict.fromkeys(links))
        self._addresses.cancel(stopping)

    def forget(self, node: int) -> None:
        """Let go of the network of a node that has no links left."""
        with self._applying, self._lock:
            self._networks.forget(node)

    def inspect(self, node: int) -> dict[Hop, HopCounts]:
        """Notice the qdiscs that a user has put on a node, and count what its devices held or dropped."""
        with self._lock:
            counts_by_hop = {}
            network = self._networks.open.get(node)
            for device, qdiscs in read_qdiscs(network.netlink).items() if network else ():
                hop = (node, device - FIRST_DEVICE_INDEX)
                if (port := self._ports.get(hop)) and (counts := port.inspect(qdiscs)):
                    counts_by_hop[hop] = counts
            return counts_by_hop

    def lost_with_carrier(self) -> dict[Hop, HopCounts]:
        """Return what devices dropped, since the last call, between losing their carrier and their routes."""
        with self._lock:
            lost, self._lost_with_carrier = self._lost_with_carrier, {}
        return lost

    def control_sent(self) -> tuple[int, int]:
        """Return the packets and bytes of control traffic so far, on all the links that there have been."""
        for hop in list(self._ports):
            with self._lock:
                if port := self._ports.get(hop):
                    self._count_control(port)
        return self._control_packets, self._control_bytes

    def _count_control(self, port: Port) -> None:
        packets, sent_bytes = port.new_control_traffic()
        self._control_packets += packets
        self._control_bytes += sent_bytes

    def close(self) -> None:
        """End the background threads, and raise any error of theirs that nobody has heard of."""
        self._remover.shutdown(cancel_futures=True)
        self._addresses.close()
        for removal in self._removing.values():
            if not removal.cancelled():
                removal.result()

    def _drift(self, link: Link, state: LinkState | None) -> bool:
        """Make a change of the delay alone, and return whether the change was of that kind.

        Most changes are, and this takes a third of the time that `_change` does.
        """
        wire = self._wires.get(link)
        if not (wire and state and (old := wire.state) and old.phase is state.phase):
            return False
        out, back = state.directions
        old_out, old_back = old.directions
        first, second = wire.ports
        if out[1:] != old_out[1:] or back[1:] != old_back[1:] or not (first and second):
            return False
        if not wire.medium.set_delays(out.delay_us, back.delay_us):
            return False
        wire.state = state
        first.direction, second.direction = out, back
        return True

    def _change(self, link: Link, state: LinkState | None) -> None:
        if state is None and link not in self._wires:
            return
        wire = self._wires.get(link) or self._make(link, state is not None and state.phase is Phase.UP)
        new = state or wire.state
        assert new is not None
        was = wire.state.phase if wire.state else Phase.DOWN
        phase = state.phase if state else Phase.DOWN
        for side, port in enumerate(wire.ports):
            if port:
                port.shape(phase, new.directions[side])
            else:
                wire.medium.shape(side, phase, new.directions[side], True)
        wire.state = state
        if phase is not was:
            self._change_phase(link, wire, was, phase)
        if state is None:
            self._remove(link)

    def _change_phase(self, link: Link, wire: _Wire, was: Phase, phase: Phase) -> None:
        ports = list(filter(None, wire.ports))
        is_cut = phase is Phase.DOWN and was in (Phase.UP, Phase.SILENT)
        before = [port.frames_not_sent() if is_cut else 0 for port in ports]
        if Phase.DOWN in (was, phase):
            wire.medium.set_carrier(was is Phase.DOWN)
        for port, earlier in zip(ports, before, strict=True):
            port.announce_carrier()
            if is_cut and port.direction and (frames := port.frames_not_sent() - earlier):
                counts = HopCounts(port.direction.rate_mbps, dropped_down=frames)
                add_counts(self._lost_with_carrier, {(port.end.node, link[1 - port.side]): counts})

    def _remove(self, link: Link) -> None:
        for hop in (link, (link[1], link[0])):
            if (port := self._ports.pop(hop, None)) and self._settings.control_traffic != ControlTraffic():
                self._count_control(port)
        self._removing[link] = self._remover.submit(self._wires.pop(link).medium.remove)

    def _make(self, link: Link, is_urgent: bool) -> _Wire:
        specs = [self._networks.specs[node] for node in link]
        ends = [
            _end(network, specs[1 - side]) if (network := self._networks.acquire(node)) else None
            for side, node in enumerate(link)
        ]
        if len(local_ends := list(filter(None, ends))) == 2:
            medium = self._shaper.connect(*local_ends)
        else:
            assert self._tunnels is not None
            medium = self._tunnels.connect(link, local_ends[0], self._shaper)
        ports = tuple(
            Port(end, medium, side, self._shaper, self._settings) if end else None
            for side, end in enumerate(ends)
        )
        for port in filter(None, ports):
            node, peer = specs[port.side], specs[1 - port.side]
            port.set_up(node, peer)
            self._add_addresses(port.end, node, is_urgent)
            self._ports[node.index, peer.index] = port
        self._wires[link] = _Wire(medium, ports)
        return self._wires[link]

    def _add_addresses(self, end: End, node: NodeSpec, is_urgent: bool) -> None:
        messages = [iproute.add_address(end.device, address) for address in node.device_addresses.values()]
        if self._runs_programs(end.node):
            self._addresses.add(end, messages, is_urgent)
        else:
            end.netlink.send(*messages)


def _end(network: NodeNetwork, peer: NodeSpec) -> End:
    device = FIRST_DEVICE_INDEX + peer.index
    return End(network.spec.index, network.descriptor, network.netlink, device, peer.device_name)
