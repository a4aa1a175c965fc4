"""Defines the one interface of both shapers, netem and the relay.

A shaper supplies the medium: two devices and, for each direction between them, a buffer, a rate, a delay and
loss, in that order. The buffer is not on the node's own device, because there TCP Small Queues would hold a
local sender back and the buffer would never fill.
"""

from typing import NamedTuple, Protocol

from spacenet.emulation.dataplane.counters import HopCounts
from spacenet.emulation.dataplane.settings import LinkSettings
from spacenet.emulation.dataplane.state import Direction, Hop, Phase
from spacenet.emulation.kernel import tc
from spacenet.emulation.kernel.netlink import Netlink


class End(NamedTuple):
    """This is one end of a link: a device in a node."""

    node: int
    namespace: int
    netlink: Netlink
    device: int
    name: str


class Medium(Protocol):
    """Joins the two ends of one link."""

    def shape(self, sender: int, phase: Phase, direction: Direction, is_limited: bool) -> None:
        """Set the direction that leaves the first end (`sender` 0) or the second (1).

        Frames in flight keep their place. Unless `is_limited`, the rate is left to a qdisc on the node's
        device.
        """

    def set_delays(self, out_us: int, back_us: int) -> bool:
        """Change only the delays. Return False, and do nothing, if that is no quicker than `shape`."""

    def set_carrier(self, on: bool) -> None: ...

    def remove(self) -> None:
        """Delete both devices. The kernel takes tens of milliseconds, so this is called off the clock."""


class Shaper(Protocol):
    """Makes the media of a machine's links."""

    takes_gso_packets: bool
    """This is false if the shaper's buffers would count a GSO packet of many TCP segments as one packet."""
    splits_gso_packets: bool
    """This is true if random loss strikes each segment of a GSO packet on its own."""

    def connect(self, a: End, b: End) -> Medium:
        """Create both devices, down and with no carrier."""

    def counts(self) -> dict[Hop, HopCounts]:
        """Return the counts since the last call, for the hops that sent, held or dropped data."""

    def behind_s(self) -> float:
        """Return the time spent so far with frames overdue for want of CPU."""

    def close(self) -> None: ...


def buffer_packets(settings: LinkSettings, direction: Direction) -> int:
    """Return how many full-size packets the buffer holds, for a qdisc that cannot count bytes."""
    return settings.queue.size_packets or direction.buffer_bytes // settings.queue.frame_bytes


def control_matches(settings: LinkSettings) -> list[tc.FrameMatch]:
    """Return the filters that pick out the routing protocol's own packets."""
    control = settings.control_traffic
    return tc.protocol_matches(control.ip_protocols, control.ipv6_protocols, control.link_addresses)
