"""Plain data that counts what the links sent and dropped."""

import operator
from collections.abc import Mapping
from dataclasses import astuple, dataclass
from typing import NamedTuple

from spacenet.emulation.dataplane.state import Hop


@dataclass
class HopCounts:
    """What one direction of a link did with data in some time. A routing protocol's packets are left out."""

    rate_mbps: float
    backlog_bytes: int = 0
    """As is the rate, this is at the end of that time."""
    sent_bytes: int = 0
    sent_packets: int = 0
    dropped_queue: int = 0
    dropped_random: int = 0
    """These are among the packets sent."""
    dropped_down: int = 0
    dropped_emulator: int = 0
    """For want of CPU. No real network would have lost them."""

    def plus(self, other: "HopCounts") -> "HopCounts":
        mine, others = astuple(self)[1:], astuple(other)[1:]
        return HopCounts(other.rate_mbps, *map(operator.add, mine, others))


def add_counts(total: dict[Hop, HopCounts], more: Mapping[Hop, HopCounts]) -> None:
    for hop, counts in more.items():
        total[hop] = total[hop].plus(counts) if hop in total else counts


class TrafficCounts(NamedTuple):
    """Where data went and where it was dropped."""

    hops: dict[Hop, HopCounts]
    """Only those that sent, held or dropped any."""
    no_route: int
    """Packets that nodes dropped because they had no route, or had gone round a loop."""
