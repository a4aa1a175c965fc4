"""Plain data that describes a link: its phase, the state of each direction, and its settings."""

import enum
from collections.abc import Mapping
from typing import NamedTuple

Link = tuple[int, int]
"""The (low, high) nodes at its ends."""

Hop = tuple[int, int]
"""One direction of a link: the node that sends, and the node that receives."""


class Phase(enum.Enum):
    """What a link carries."""

    DOWN = "no carrier"
    SPARE = "carries the routing protocol's packets alone"
    UP = "carries everything"
    SILENT = "keeps its carrier and loses everything"


class Direction(NamedTuple):
    """The state of one direction of a link."""

    delay_us: int
    rate_mbps: float
    loss_share: float
    buffer_bytes: int
    gso_segments: int
    """The most TCP segments that the sending node may pass to the link as one frame."""


class LinkState(NamedTuple):
    """The state of a duplex link."""

    phase: Phase
    directions: tuple[Direction, Direction]
    """From the low node, then from the high node."""


Changes = Mapping[Link, LinkState | None]
"""Links to make, change or (None) remove, in this order."""


class ControlTraffic(NamedTuple):
    """A routing protocol's own packets. They bypass a link's queue, so that data cannot starve them."""

    ip_protocols: tuple[int, ...] = ()
    multicast_groups: tuple[str, ...] = ()
    link_addresses: tuple[str, ...] = ()
    """For what has no IPv4 protocol of its own: the Ethernet addresses to which it is sent."""
    ipv6_protocols: tuple[int, ...] = ()
    """The run fills this in from `ip_protocols`, if it has IPv6."""


class Spans(NamedTuple):
    """A stretch of the timetable that one direction of a terminal's links follows, on top of their state.

    Each span lasts until the next. A frame queues for its rate, and leaves at the next chance to transmit.
    """

    start_s: list[float]
    """As are the chances, these are on the terminal's monotonic clock."""
    rate_mbps: list[float]
    """0 while frames are held, and NaN for the link's own."""
    delay_ms: list[float]
    loss_share: list[float]
    opportunities_s: list[float]


class TimedTerminals(NamedTuple):
    """The nodes whose links follow timetables, and how their buffers differ from the other links'."""

    nodes: frozenset[int] = frozenset()
    discipline: str | None = None
    counts_bytes: bool = False
    """Even where `LinkSettings.buffer_packets` is set."""


class LinkSettings(NamedTuple):
    """What all the links of a run have in common."""

    mtu: int = 1500
    discipline: str = "drop-tail"
    buffer_packets: int | None = None
    """If set, a buffer holds this many packets of any size, and `Direction.buffer_bytes` is only a guide."""
    control_traffic: ControlTraffic = ControlTraffic()
    terminals: TimedTerminals = TimedTerminals()
    bare_nodes: frozenset[int] = frozenset()
    """Their devices have no htb: so no class for a user's qdisc, and no count of control traffic."""
