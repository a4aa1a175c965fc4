"""Makes the links of this machine, and changes them in place. A link is two devices and a shaper's medium.

A node's device has an htb with one class, 1:10, which limits nothing. If a user puts a qdisc under that
class, the class takes over the link's rate from the medium, so that their qdisc becomes the link's buffer.
Nothing that a user puts on a device is ever changed.
"""

import contextlib
import socket
import threading
from collections.abc import Callable, Collection, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass

from spacenet.emulation.addresses import multicast_mac
from spacenet.emulation.dataplane.address_setter import AddressSetter
from spacenet.emulation.dataplane.counters import HopCounts, add_counts
from spacenet.emulation.dataplane.medium import End, Medium, Shaper, buffer_packets, control_matches
from spacenet.emulation.dataplane.networks import Networks
from spacenet.emulation.dataplane.settings import LinkSettings
from spacenet.emulation.dataplane.state import (
    Changes,
    ControlTraffic,
    Direction,
    Hop,
    Link,
    LinkState,
    Phase,
)
from spacenet.emulation.dataplane.tunnels import Tunnels
from spacenet.emulation.kernel import iproute, tc
from spacenet.emulation.nodes.network import NodeNetwork
from spacenet.emulation.nodes.spec import NodeSpec

FIRST_DEVICE_INDEX = 1000
"""A device's index is this plus the node that it leads to, so a route's device names its next hop."""

_DEVICE_QUEUE_FRAMES = 4096
_COUNT_ATTEMPTS = 5
_OUR_QUEUE = 0x5A7E0000
"""This is the handle of the fq_codel that we put on a node's device if the shaper has none of its own."""


@dataclass
class _Port:
    """Holds a node's end of a link, and what that end has been set to."""

    end: End
    medium: Medium
    side: int
    """This is 0 at the lower node and 1 at the higher, and so the index of the direction that it sends in."""
    phase: Phase = Phase.DOWN
    direction: Direction | None = None
    queue: int | None = None
    """This is the handle of the qdisc under class 1:10, if there is one."""
    qdisc_drops: int = 0
    frames_not_sent: int = 0
    control_sent: tuple[int, int] = (0, 0)


@dataclass
class _Wire:
    """Holds a link's medium and its two ports. A port is None where the node is on another machine."""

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
        self._networks = networks
        self._shaper = shaper
        self._settings = settings
        self._tunnels = tunnels
        self._runs_programs = runs_programs
        self._wires: dict[Link, _Wire] = {}
        self._made_ahead: set[Link] = set()
        self._ports: dict[Hop, _Port] = {}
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
            for hop, (root, queue) in self._qdiscs(node).items() if node in self._networks.open else ():
                if (port := self._ports.get(hop)) and port.direction:
                    if queue != port.queue:
                        port.queue = queue
                        self._set_device_rate(port, port.direction, root.is_our_htb)
                        port.medium.shape(port.side, port.phase, port.direction, queue is None)
                    counts = _device_counts(port, root, port.direction.rate_mbps)
                    if counts != HopCounts(counts.rate_mbps):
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

    def _count_control(self, port: _Port) -> None:
        """Count a port's control traffic, which is what has passed its htb but not the class for data.

        The two counters cannot be read at once, so the reads are repeated if data came between them.
        """
        data = tc.get_data_class(port.end.device)
        root = tc.get_root_qdisc(port.end.device)
        with contextlib.suppress(OSError):  # A user has replaced the htb.
            for _ in range(_COUNT_ATTEMPTS):
                before, whole, after = port.end.netlink.send(data, root, data)
                if tc.sent(before) == tc.sent(after) and tc.read_qdisc(whole).is_our_htb:
                    all_packets, all_bytes = tc.sent(whole)
                    data_packets, data_bytes = tc.sent(after)
                    counts = (all_packets - data_packets) % 2**32, all_bytes - data_bytes
                    self._control_packets += counts[0] - port.control_sent[0]
                    self._control_bytes += counts[1] - port.control_sent[1]
                    port.control_sent = counts
                    return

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
                self._shape(port, phase, new.directions[side])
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
        before = [_frames_not_sent(port.end) if is_cut else 0 for port in ports]
        if Phase.DOWN in (was, phase):
            wire.medium.set_carrier(was is Phase.DOWN)
        for port, earlier in zip(ports, before, strict=True):
            # Asking for the device makes the kernel announce its carrier now. Until it has, the device
            # counts frames as dropped.
            port.end.netlink.send(iproute.get_device(port.end.device))
            if phase is Phase.UP:
                port.frames_not_sent = _frames_not_sent(port.end)
            elif is_cut and port.direction and (frames := _frames_not_sent(port.end) - earlier):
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
        queue = None if self._shaper.has_discipline else _OUR_QUEUE
        ports = tuple(_Port(end, medium, side, queue=queue) if end else None for side, end in enumerate(ends))
        for port in filter(None, ports):
            self._configure(port.end, specs[port.side], specs[1 - port.side], is_urgent)
            self._ports[port.end.node, link[1 - port.side]] = port
        self._wires[link] = _Wire(medium, ports)
        return self._wires[link]

    def _configure(self, end: End, node: NodeSpec, peer: NodeSpec, is_urgent: bool) -> None:
        control = self._settings.control_traffic
        is_bare = end.node in self._settings.bare_nodes
        # Permanent entries spare the first packet a round trip of ARP, and do not count against the host's
        # limit on neighbours, which all namespaces share.
        neighbours = dict.fromkeys(peer.device_addresses.values(), _mac(peer))
        neighbours |= {group: multicast_mac(group) for group in control.multicast_groups}
        end.netlink.send(
            iproute.configure(end.device, _mac(node), self._settings.mtu, _DEVICE_QUEUE_FRAMES),
            *(
                [tc.set_no_queue(end.device)]
                if is_bare
                else tc.add_htb(end.device, control_matches(self._settings))
            ),
            *(iproute.add_neighbour(end.device, address, mac) for address, mac in neighbours.items()),
        )
        end.netlink.send(iproute.set_up(end.device))
        addresses = [iproute.add_address(end.device, address) for address in node.device_addresses.values()]
        if self._runs_programs(end.node):
            self._addresses.add(end, addresses, is_urgent)
        else:
            end.netlink.send(*addresses)

    def _shape(self, port: _Port, phase: Phase, direction: Direction) -> None:
        old = port.direction
        end = port.end
        if old is None or old.gso_segments != direction.gso_segments:
            allows_gso = self._shaper.takes_gso_packets and self._shaper.has_discipline
            end.netlink.send(
                iproute.limit_gso_segments(end.device, direction.gso_segments if allows_gso else 1)
            )
        if port.queue is not None and (old is None or old.rate_mbps != direction.rate_mbps):
            # The user may have changed the device since it was last inspected.
            root, queue = self._qdiscs(end.node)[end.node, end.device - FIRST_DEVICE_INDEX]
            port.queue = queue if old else port.queue
            self._set_device_rate(port, direction, root.is_our_htb)
        port.medium.shape(port.side, phase, direction, port.queue is None)
        port.phase, port.direction = phase, direction

    def _set_device_rate(self, port: _Port, direction: Direction, has_our_htb: bool) -> None:
        end = port.end
        if has_our_htb:
            end.netlink.send(tc.set_htb_rate(end.device, None if port.queue is None else direction.rate_mbps))
        if port.queue == _OUR_QUEUE:
            limit = buffer_packets(self._settings, direction)
            end.netlink.send(tc.set_queue(end.device, tc.DATA_CLASS, _OUR_QUEUE, "fq_codel", limit))

    def _qdiscs(self, node: int) -> dict[Hop, tuple[tc.Qdisc, int | None]]:
        """Return the root qdisc of each of a node's devices, and the handle of any qdisc under our class."""
        qdiscs = list(map(tc.read_qdisc, self._networks.open[node].netlink.send(tc.get_qdiscs())))
        queues = {
            qdisc.device: qdisc.handle for qdisc in qdiscs if qdisc.parent == tc.DATA_CLASS and qdisc.handle
        }
        return {
            (node, root.device - FIRST_DEVICE_INDEX): (
                root,
                queues.get(root.device) if root.is_our_htb else None,
            )
            for root in qdiscs
            if root.parent == tc.ROOT
        }


def _device_counts(port: _Port, root: tc.Qdisc, rate_mbps: float) -> HopCounts:
    """Return what a device holds, and has dropped since it was last asked.

    It drops only if the shaper is too slow to take its frames, or if a user's qdisc chooses to.
    """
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
