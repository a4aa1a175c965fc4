"""A node's end of a link: sets the device up, shapes what it sends, and reads its counters.

A node's device has an htb with one class, 1:10, which limits nothing. If a user puts a qdisc under that
class, the class takes over the link's rate from the medium, so that their qdisc becomes the link's buffer.
Nothing that a user puts on a device is ever changed.
"""

import contextlib
import socket
from typing import NamedTuple

from spacenet.emulation.addresses import multicast_mac
from spacenet.emulation.dataplane.counters import HopCounts
from spacenet.emulation.dataplane.medium import End, Medium, Shaper, control_matches
from spacenet.emulation.dataplane.settings import LinkSettings
from spacenet.emulation.dataplane.state import Direction, Phase
from spacenet.emulation.kernel import iproute, tc
from spacenet.emulation.kernel.netlink import Netlink
from spacenet.emulation.nodes.spec import NodeSpec

_DEVICE_QUEUE_FRAMES = 4096
_COUNT_ATTEMPTS = 5


class DeviceQdiscs(NamedTuple):
    root: tc.Qdisc
    queue: int | None
    """This is the handle of the qdisc under class 1:10, if there is one."""


def read_qdiscs(netlink: Netlink) -> dict[int, DeviceQdiscs]:
    """Return the qdiscs of all of a node's devices, by the index of the device."""
    qdiscs = list(map(tc.read_qdisc, netlink.send(tc.get_qdiscs())))
    queues = {
        qdisc.device: qdisc.handle for qdisc in qdiscs if qdisc.parent == tc.DATA_CLASS and qdisc.handle
    }
    return {
        root.device: DeviceQdiscs(root, queues.get(root.device) if root.is_our_htb else None)
        for root in qdiscs
        if root.parent == tc.ROOT
    }


class Port:
    """Remembers what one end of a link has been set to, and what its counters were when last read."""

    def __init__(self, end: End, medium: Medium, side: int, shaper: Shaper, settings: LinkSettings) -> None:
        self.end = end
        self.side = side
        """This is 0 at the lower node and 1 at the higher. It is the index of the direction that it sends."""
        self._medium = medium
        self._settings = settings
        self._shaper = shaper
        self._queue: int | None = None
        """This is the handle of the user's qdisc under class 1:10, if there is one."""
        self._phase = Phase.DOWN
        self.direction: Direction | None = None
        self._counted_qdisc_drops = 0
        self._counted_not_sent = 0
        self._counted_control = (0, 0)

    def set_up(self, node: NodeSpec, peer: NodeSpec) -> None:
        """Configure the new device and bring it up. It has no carrier and no address yet."""
        device = self.end.device
        is_bare = node.index in self._settings.bare_nodes
        qdisc = [tc.set_no_queue(device)] if is_bare else tc.add_htb(device, control_matches(self._settings))
        # Permanent entries spare the first packet a round trip of ARP, and do not count against the host's
        # limit on neighbours, which all namespaces share.
        neighbours = dict.fromkeys(peer.device_addresses.values(), _mac(peer))
        neighbours |= {
            group: multicast_mac(group) for group in self._settings.control_traffic.multicast_groups
        }
        self.end.netlink.send(
            iproute.configure(device, _mac(node), self._settings.mtu, _DEVICE_QUEUE_FRAMES),
            *qdisc,
            *(iproute.add_neighbour(device, address, mac) for address, mac in neighbours.items()),
        )
        self.end.netlink.send(iproute.set_up(device))

    def shape(self, phase: Phase, direction: Direction) -> None:
        old = self.direction
        segments = self._gso_segments(direction)
        if old is None or self._gso_segments(old) != segments:
            self.end.netlink.send(iproute.limit_gso_segments(self.end.device, segments))
        if self._queue is not None and old and old.rate_mbps != direction.rate_mbps:
            # The user may have changed the device since it was last inspected.
            qdiscs = read_qdiscs(self.end.netlink)[self.end.device]
            self._queue = qdiscs.queue
            self._set_device_rate(direction, qdiscs.root.is_our_htb)
        self._medium.shape(self.side, phase, direction, self._queue is None)
        self._phase = phase
        self.direction = direction

    def inspect(self, qdiscs: DeviceQdiscs) -> HopCounts | None:
        """Take note of any qdisc of the user's. Return what the device holds or has newly dropped, if any.

        A device drops only if the shaper is too slow to take its frames, or if a user's qdisc chooses to.
        """
        if self.direction is None:
            return None
        root = qdiscs.root
        if qdiscs.queue != self._queue:
            self._queue = qdiscs.queue
            self._set_device_rate(self.direction, root.is_our_htb)
            self._medium.shape(self.side, self._phase, self.direction, self._queue is None)
        not_sent = self.frames_not_sent()
        # A qdisc that has been replaced counts from zero again.
        is_same_qdisc = root.dropped >= self._counted_qdisc_drops
        dropped = root.dropped - self._counted_qdisc_drops if is_same_qdisc else root.dropped
        counts = HopCounts(self.direction.rate_mbps, root.backlog_bytes, dropped_queue=dropped)
        if self._phase is Phase.UP:
            counts.dropped_emulator = not_sent - self._counted_not_sent
        self._counted_qdisc_drops = root.dropped
        self._counted_not_sent = not_sent
        return None if counts == HopCounts(counts.rate_mbps) else counts

    def frames_not_sent(self) -> int:
        return iproute.frames_not_sent(*self.end.netlink.send(iproute.get_counters(self.end.device)))

    def announce_carrier(self) -> None:
        """Make the kernel announce a change of carrier. Until it does, frames count as dropped."""
        self.end.netlink.send(iproute.get_device(self.end.device))
        if self._phase is Phase.UP:
            self._counted_not_sent = self.frames_not_sent()

    def new_control_traffic(self) -> tuple[int, int]:
        """Return the packets and bytes that have passed the htb, but not its class for data, since last time.

        The two counters cannot be read at once, so the reads are repeated if data came between them.
        """
        data = tc.get_data_class(self.end.device)
        root = tc.get_root_qdisc(self.end.device)
        with contextlib.suppress(OSError):  # A user has replaced the htb.
            for _ in range(_COUNT_ATTEMPTS):
                before, whole, after = self.end.netlink.send(data, root, data)
                if tc.sent(before) == tc.sent(after) and tc.read_qdisc(whole).is_our_htb:
                    all_packets, all_bytes = tc.sent(whole)
                    data_packets, data_bytes = tc.sent(after)
                    counted_packets, counted_bytes = self._counted_control
                    packets = (all_packets - data_packets) % 2**32
                    sent_bytes = all_bytes - data_bytes
                    self._counted_control = (packets, sent_bytes)
                    return packets - counted_packets, sent_bytes - counted_bytes
        return 0, 0

    def _gso_segments(self, direction: Direction) -> int:
        """Return the most segments that the device may pass to the shaper as one GSO packet."""
        would_lose_all = direction.loss_share > 0 and not self._shaper.splits_gso_packets
        return direction.gso_segments if self._shaper.takes_gso_packets and not would_lose_all else 1

    def _set_device_rate(self, direction: Direction, has_our_htb: bool) -> None:
        if has_our_htb:
            rate_mbps = None if self._queue is None else direction.rate_mbps
            self.end.netlink.send(tc.set_htb_rate(self.end.device, rate_mbps))


def _mac(node: NodeSpec) -> bytes:
    return b"\x02\x00" + socket.inet_aton(node.router_id)
