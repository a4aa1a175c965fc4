"""The links of this machine: each a pair of devices with a shaper's medium between, changed in place.

A node's device has an htb with one class, 1:10, which limits nothing. If a user puts a qdisc under that
class, the class takes over the link's rate from the medium, so that their qdisc becomes the link's buffer.
Nothing that a user puts on a device is ever changed.
"""

import contextlib
import socket
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass

from spacenet.emulation.addresses import multicast_mac
from spacenet.emulation.dataplane.address_setter import AddressSetter
from spacenet.emulation.dataplane.counters import HopCounts, add_counts
from spacenet.emulation.dataplane.medium import End, Medium, Shaper, buffer_packets
from spacenet.emulation.dataplane.networks import Networks, NodeNetwork
from spacenet.emulation.dataplane.state import (
    Changes,
    ControlTraffic,
    Direction,
    Hop,
    Link,
    LinkSettings,
    LinkState,
    Phase,
)
from spacenet.emulation.dataplane.tunnels import Tunnels
from spacenet.emulation.kernel import iproute, tc
from spacenet.emulation.nodes.spec import NodeSpec

FIRST_DEVICE_INDEX = 1000
"""A device's index is this plus the node that it leads to, so a route's device names its next hop."""

_DEVICE_QUEUE_FRAMES = 4096
_COUNT_ATTEMPTS = 5
_OUR_QUEUE = 0x5A7E0000
"""The handle of the fq_codel on a node's device, for a shaper that has none of its own."""


@dataclass
class _Port:
    """A node's end of a link, and what it has been set to."""

    end: End
    medium: Medium
    way: int
    phase: Phase = Phase.DOWN
    direction: Direction | None = None
    queue: int | None = None
    """The handle of the qdisc under class 1:10, if there is one."""
    qdisc_drops: int = 0
    frames_not_sent: int = 0
    control_sent: tuple[int, int] = (0, 0)


@dataclass
class _Wire:
    """A link's medium and its ports, by way. A port is None where the node is on another machine."""

    medium: Medium
    ports: tuple[_Port | None, ...]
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
        self._networks, self._shaper, self._settings, self._tunnels = networks, shaper, settings, tunnels
        self._runs_programs = runs_programs
        self._wires: dict[Link, _Wire] = {}
        self._made_ahead: set[Link] = set()
        self._ports: dict[Hop, _Port] = {}
        self._lost_with_carrier: dict[Hop, HopCounts] = {}
        self._lock = threading.Lock()
        self._remover = ThreadPoolExecutor(1)
        self._removing: dict[Link, Future[None]] = {}
        self._addresses = AddressSetter()
        self._control_packets = self._control_bytes = 0

    def make_ahead(self, batches: Sequence[Changes]) -> None:
        """Make the idle links of a coming step now, with no carrier, so that the step need not wait for that.

        Those that were made for a step that was then withdrawn are removed.
        """
        wanted = {
            link: state._replace(phase=Phase.DOWN)
            for batch in batches
            for link, state in batch.items()
            if state and state.phase is not Phase.UP and (link not in self._wires or link in self._made_ahead)
        }
        self.apply({**dict.fromkeys(self._made_ahead), **wanted})
        self._made_ahead = set(wanted)

    def apply(self, changes: Changes) -> None:
        self._made_ahead = {link for link in self._made_ahead if link not in changes}
        for link in [link for link, removal in self._removing.items() if removal.done() or link in changes]:
            self._removing.pop(link).result()
            for node in link:
                self._networks.release(node)
        with self._lock:
            self._networks.close_unused()
            others = [one for one in changes.items() if not self._drifts(*one)]
        for link, state in others:
            try:
                with self._lock:
                    self._change(link, state)
            except OSError as error:
                names = " and ".join(self._networks.specs[node].host_name for node in link)
                raise OSError(error.errno, f"on the link between {names}, {error.strerror}") from None

    def inspect(self, node: int) -> dict[Hop, HopCounts]:
        """Notice the qdiscs that a user has put on a node, and count what its devices held or dropped."""
        with self._lock:
            found = {}
            for hop, (root, queue) in self._qdiscs(node).items() if node in self._networks.open else ():
                if (port := self._ports.get(hop)) and port.direction:
                    if queue != port.queue:
                        port.queue = queue
                        self._set_device_rate(port, port.direction, root.is_our_htb)
                        port.medium.shape(port.way, port.phase, port.direction, queue is None)
                    counts = _device_counts(port, root, port.direction.rate_mbps)
                    if counts != HopCounts(counts.rate_mbps):
                        found[hop] = counts
            return found

    def lost_with_carrier(self) -> dict[Hop, HopCounts]:
        """Since the last call: what devices dropped after their carrier went, until routes left them."""
        with self._lock:
            found, self._lost_with_carrier = self._lost_with_carrier, {}
        return found

    def control_sent(self) -> tuple[int, int]:
        """The packets and bytes so far, on all links that there have been."""
        for hop in list(self._ports):
            with self._lock:
                if port := self._ports.get(hop):
                    self._count_control(port)
        return self._control_packets, self._control_bytes

    def _count_control(self, port: _Port) -> None:
        """What has passed the htb but not its class. The reads repeat if data came between them."""
        data, root = tc.get_data_class(port.end.device), tc.get_root_qdisc(port.end.device)
        with contextlib.suppress(OSError):  # A user has replaced the htb.
            for _ in range(_COUNT_ATTEMPTS):
                before, whole, after = port.end.netlink.send(data, root, data)
                if tc.sent(before) == tc.sent(after) and tc.read_qdisc(whole).is_our_htb:
                    (all_packets, all_bytes), (data_packets, data_bytes) = tc.sent(whole), tc.sent(after)
                    counts = (all_packets - data_packets) % 2**32, all_bytes - data_bytes
                    self._control_packets += counts[0] - port.control_sent[0]
                    self._control_bytes += counts[1] - port.control_sent[1]
                    port.control_sent = counts
                    return

    def close(self) -> None:
        self._addresses.close()
        self._remover.shutdown(cancel_futures=True)

    def _drifts(self, link: Link, state: LinkState | None) -> bool:
        """Make the change if it is of the delay alone, as most are. That takes a third of the time."""
        wire = self._wires.get(link)
        if not (wire and state and (old := wire.state) and old.phase is state.phase):
            return False
        (out, back), (old_out, old_back), (first, second) = state.directions, old.directions, wire.ports
        if out[1:] != old_out[1:] or back[1:] != old_back[1:] or not (first and second):
            return False
        if not wire.medium.set_delays(out.delay_us, back.delay_us):
            return False
        wire.state, first.direction, second.direction = state, out, back
        return True

    def _change(self, link: Link, state: LinkState | None) -> None:
        if state is None and link not in self._wires:
            return
        wire = self._wires.get(link) or self._make(link, state is not None and state.phase is Phase.UP)
        old, new = wire.state, state or wire.state
        assert new is not None
        was, phase = old.phase if old else Phase.DOWN, state.phase if state else Phase.DOWN
        for way, port in enumerate(wire.ports):
            if port:
                self._shape(port, phase, new.directions[way])
            else:
                wire.medium.shape(way, phase, new.directions[way], True)
        wire.state = state
        if phase is not was:
            self._change_phase(link, wire, was, phase)
        if state is None:
            self._remove(link)

    def _change_phase(self, link: Link, wire: _Wire, was: Phase, phase: Phase) -> None:
        ports = list(filter(None, wire.ports))
        is_cut = phase is Phase.DOWN and was in (Phase.UP, Phase.SILENT)
        before = [_frames_not_sent(port.end) if is_cut else 0 for port in ports]
        if Phase.DOWN in (was, phase):
            wire.medium.set_carrier(was is Phase.DOWN)
        for port, earlier in zip(ports, before, strict=True):
            # Has the kernel announce the carrier now. Until then, a device counts frames as dropped.
            port.end.netlink.send(iproute.get_device(port.end.device))
            if phase is Phase.UP:
                port.frames_not_sent = _frames_not_sent(port.end)
            elif is_cut and port.direction and (frames := _frames_not_sent(port.end) - earlier):
                counts = HopCounts(port.direction.rate_mbps, dropped_down=frames)
                add_counts(self._lost_with_carrier, {(port.end.node, link[1 - port.way]): counts})

    def _remove(self, link: Link) -> None:
        for hop in (link, (link[1], link[0])):
            if (port := self._ports.pop(hop, None)) and self._settings.control_traffic != ControlTraffic():
                self._count_control(port)
        self._removing[link] = self._remover.submit(self._wires.pop(link).medium.remove)

    def _make(self, link: Link, is_urgent: bool) -> _Wire:
        specs = [self._networks.specs[node] for node in link]
        ends = [
            _end(network, specs[1 - way]) if (network := self._networks.acquire(node)) else None
            for way, node in enumerate(link)
        ]
        if len(here := list(filter(None, ends))) == 2:
            medium = self._shaper.connect(*here)
        else:
            assert self._tunnels is not None
            medium = self._tunnels.connect(link, here[0], self._shaper)
        queue = None if self._shaper.has_discipline else _OUR_QUEUE
        ports = tuple(_Port(end, medium, way, queue=queue) if end else None for way, end in enumerate(ends))
        for port in filter(None, ports):
            self._configure(port.end, specs[port.way], specs[1 - port.way], is_urgent)
            self._ports[port.end.node, link[1 - port.way]] = port
        self._wires[link] = _Wire(medium, ports)
        return self._wires[link]

    def _configure(self, end: End, own: NodeSpec, peer: NodeSpec, is_urgent: bool) -> None:
        control, is_bare = self._settings.control_traffic, end.node in self._settings.bare_nodes
        # Permanent entries spare the first packet a round trip of ARP, and do not count against the host's
        # limit on neighbours, which all namespaces share.
        neighbours = dict.fromkeys(peer.device_addresses.values(), _mac(peer))
        neighbours |= {group: multicast_mac(group) for group in control.multicast_groups}
        end.netlink.send(
            iproute.configure(end.device, _mac(own), self._settings.mtu, _DEVICE_QUEUE_FRAMES),
            *(
                [tc.set_no_queue(end.device)]
                if is_bare
                else tc.add_htb(end.device, tc.control_matches(control))
            ),
            *(iproute.add_neighbour(end.device, address, mac) for address, mac in neighbours.items()),
        )
        end.netlink.send(iproute.set_up(end.device))
        addresses = [iproute.add_address(end.device, one) for one in own.device_addresses.values()]
        if self._runs_programs(end.node):
            self._addresses.add(end, addresses, is_urgent)
        else:
            end.netlink.send(*addresses)

    def _shape(self, port: _Port, phase: Phase, direction: Direction) -> None:
        old, end = port.direction, port.end
        if old is None or old.gso_segments != direction.gso_segments:
            may_bundle = self._shaper.takes_bundles and self._shaper.has_discipline
            end.netlink.send(iproute.limit_bundles(end.device, direction.gso_segments if may_bundle else 1))
        if port.queue is not None and (old is None or old.rate_mbps != direction.rate_mbps):
            # The user may have changed the device since it was last inspected.
            root, queue = self._qdiscs(end.node)[end.node, end.device - FIRST_DEVICE_INDEX]
            port.queue = queue if old else port.queue
            self._set_device_rate(port, direction, root.is_our_htb)
        port.medium.shape(port.way, phase, direction, port.queue is None)
        port.phase, port.direction = phase, direction

    def _set_device_rate(self, port: _Port, direction: Direction, has_our_htb: bool) -> None:
        end = port.end
        if has_our_htb:
            end.netlink.send(tc.set_htb_rate(end.device, None if port.queue is None else direction.rate_mbps))
        if port.queue == _OUR_QUEUE:
            limit = buffer_packets(self._settings, direction)
            end.netlink.send(tc.set_queue(end.device, tc.DATA_CLASS, _OUR_QUEUE, "fq_codel", limit))

    def _qdiscs(self, node: int) -> dict[Hop, tuple[tc.Qdisc, int | None]]:
        """Each device's root, and the handle of any qdisc under our class."""
        qdiscs = list(map(tc.read_qdisc, self._networks.open[node].netlink.send(tc.get_qdiscs())))
        queues = {one.device: one.handle for one in qdiscs if one.parent == tc.DATA_CLASS and one.handle}
        return {
            (node, root.device - FIRST_DEVICE_INDEX): (
                root,
                queues.get(root.device) if root.is_our_htb else None,
            )
            for root in qdiscs
            if root.parent == tc.ROOT
        }


def _device_counts(port: _Port, root: tc.Qdisc, rate_mbps: float) -> HopCounts:
    """A device drops only if the shaper is too slow to take its frames, or a user's qdisc chooses to."""
    not_sent = _frames_not_sent(port.end)
    # A replaced qdisc counts from nothing.
    dropped = root.dropped - port.qdisc_drops if root.dropped >= port.qdisc_drops else root.dropped
    counts = HopCounts(rate_mbps, root.backlog_bytes, dropped_queue=dropped)
    if port.phase is Phase.UP:
        counts.dropped_emulator = not_sent - port.frames_not_sent
    port.qdisc_drops, port.frames_not_sent = root.dropped, not_sent
    return counts


def _frames_not_sent(end: End) -> int:
    return iproute.frames_not_sent(*end.netlink.send(iproute.get_counters(end.device)))


def _end(network: NodeNetwork, peer: NodeSpec) -> End:
    device = FIRST_DEVICE_INDEX + peer.index
    return End(network.spec.index, network.descriptor, network.netlink, device, peer.device_name)


def _mac(node: NodeSpec) -> bytes:
    return b"\x02\x00" + socket.inet_aton(node.router_id)
