"""Plain data that describes a link at one moment: its phase, and the state of each direction."""

import enum
from collections.abc import Mapping
from typing import NamedTuple

Link = tuple[int, int]
"""A link is known by the nodes at its ends, the lower index first."""

Hop = tuple[int, int]
"""A hop is one direction of a link: the node that sends, and then the node that receives."""


class Phase(enum.Enum):
    """Says what a link carries."""

    DOWN = "no carrier"
    SPARE = "carries the routing protocol's packets alone"
    UP = "carries everything"
    SILENT = "keeps its carrier and loses everything"


class Direction(NamedTuple):
    """Holds the state of one direction of a link."""

    delay_us: int
    rate_mbps: float
    loss_share: float
    buffer_bytes: int
    """If the queue's size is in packets, this is only a guide, which takes the packets to be full-size."""
    gso_segments: int
    """The sending node may pass at most this many TCP segments to the link as one GSO packet."""


class LinkState(NamedTuple):
    phase: Phase
    directions: tuple[Direction, Direction]
    """Direction 0 leads from the lower node, and direction 1 from the higher."""


Changes = Mapping[Link, LinkState | None]
"""These links are to be made or changed, or removed where the state is None, in this order."""


class ControlTraffic(NamedTuple):
    """Describes a routing protocol's own packets. They bypass a link's queue, so data cannot starve them."""

    ip_protocols: tuple[int, ...] = ()
    multicast_groups: tuple[str, ...] = ()
    link_addresses: tuple[str, ...] = ()
    """Packets that have no IPv4 protocol of their own are known by these Ethernet destinations."""
    ipv6_protocols: tuple[int, ...] = ()
    """The run fills this in from `ip_protocols`, if it has IPv6."""


class Spans(NamedTuple):
    """Holds part of the timetable that one direction of a terminal's links follows, on top of their state.

    Each span lasts until the next one starts. A frame queues for the span's rate, and then leaves at the next
    transmit opportunity. All times are on the terminal's monotonic clock.
    """

    start_s: list[float]
    rate_mbps: list[float]
    """The rate is 0 while frames are held, and NaN where the link's own rate applies."""
    delay_ms: list[float]
    loss_share: list[float]
    opportunities_s: list[float]
