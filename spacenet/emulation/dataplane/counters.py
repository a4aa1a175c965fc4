"""Plain data that counts what the links sent and dropped."""

import operator
from collections.abc import Mapping
from dataclasses import astuple, dataclass
from typing import NamedTuple

from spacenet.emulation.dataplane.state import Hop


@dataclass
class HopCounts:
    """Counts what one direction of a link did with data in an interval. Control traffic is left out."""

    rate_mbps: float
    backlog_bytes: int = 0
    """The backlog and the rate are those at the end of the interval."""
    sent_bytes: int = 0
    sent_packets: int = 0
    dropped_queue: int = 0
    dropped_random: int = 0
    """Packets that are lost at random also count as sent."""
    dropped_down: int = 0
    dropped_emulator: int = 0
    """These were dropped for want of CPU. No real network would have lost them."""
    marked: int = 0
    """These packets were sent with ECN's mark of congestion, in place of being dropped."""

    def plus(self, later: "HopCounts") -> "HopCounts":
        """Return the sums of the counts, with the later rate."""
        return HopCounts(later.rate_mbps, *map(operator.add, astuple(self)[1:], astuple(later)[1:]))


def add_counts(total: dict[Hop, HopCounts], more: Mapping[Hop, HopCounts]) -> None:
    for hop, counts in more.items():
        total[hop] = total[hop].plus(counts) if hop in total else counts


class TrafficCounts(NamedTuple):
    """Says where data went and where it was dropped."""

    hops: dict[Hop, HopCounts]
    """This has only the hops that sent, held or dropped any data."""
    no_route: int
    """Nodes dropped this many packets that had no route, or had gone round a loop."""
