"""A link's queue as the scenario sets it. Shapers, measurements and reports all read this record."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from spacenet.common.arrays import Floats, Ints
from spacenet.common.rates import ETHERNET_HEADER_BYTES
from spacenet.scenario.experiment import CODEL_DISCIPLINES

if TYPE_CHECKING:
    from spacenet.scenario.schema import Scenario

_LEAST_PACKETS = 3
"""TCP sends up to three packets for one acknowledgement. With less room it loses some at any window."""


class Queue(NamedTuple):
    """Says how a queue drops packets, and how much it holds."""

    discipline: str = "drop-tail"
    size_s: float = 0.05
    """The buffer holds what the link sends in this time, unless one of the next two sizes is set."""
    size_bytes: int | None = None
    size_packets: int | None = None
    """If this is set, the buffer holds this many packets of any size."""
    mtu: int = 1500
    ecn: bool = False
    """If this is true, CoDel marks an ECN-capable packet where it would otherwise drop it."""
    tcp_asks_for_ecn: bool = False
    """If this is true, the nodes' TCP asks for ECN when it connects, which makes its packets ECN-capable."""

    @property
    def frame_bytes(self) -> int:
        """Return the size of a full-size packet, as a link's rate and buffer count it."""
        return self.mtu + ETHERNET_HEADER_BYTES

    def buffer_bytes(self, rate_mbps: Floats) -> Floats:
        """Return the buffers of links with these rates. A size in packets is taken to mean full-size ones."""
        if self.size_packets is not None:
            return np.full_like(rate_mbps, self.size_packets * self.frame_bytes)
        if self.size_bytes is not None:
            return np.full_like(rate_mbps, self.size_bytes)
        return np.maximum(np.rint(rate_mbps * 125_000 * self.size_s), _LEAST_PACKETS * self.frame_bytes)

    def gso_segments(self, buffers_bytes: Ints) -> Ints:
        """Return the most TCP segments that a GSO packet may have, for buffers of these sizes.

        A buffer drops a GSO packet whole, so the packet may take at most an eighth of it. The result is a
        power of two, so that it seldom changes.
        """
        fitting = np.clip(buffers_bytes / (8 * self.frame_bytes), 1, 64)
        return np.exp2(np.floor(np.log2(fitting))).astype(np.int64)


def link_queue(scenario: "Scenario") -> Queue:
    """Return the queue of every link but a terminal's."""
    return _queue(scenario, scenario.emulation.queue_discipline)


def terminal_queue(scenario: "Scenario") -> Queue:
    """Return the queue of a terminal's link, whose access profile may set the size and the discipline."""
    queue = _queue(scenario, scenario.access.queue_discipline or scenario.emulation.queue_discipline)
    if scenario.access.queue_s is not None:
        queue = queue._replace(size_s=scenario.access.queue_s, size_bytes=None, size_packets=None)
    return queue


def _queue(scenario: "Scenario", discipline: str) -> Queue:
    """Return a queue of this discipline, with the size and the use of ECN that `emulation` sets."""
    keys = scenario.emulation
    # With no `ecn` key the defaults are Linux's, where fq_codel marks and codel does not.
    marks = discipline == "fq_codel" if keys.ecn is None else keys.ecn and discipline in CODEL_DISCIPLINES
    return Queue(
        discipline,
        size_s=keys.queue_s,
        size_bytes=keys.queue_bytes,
        size_packets=keys.queue_packets,
        mtu=keys.mtu,
        ecn=marks,
        tcp_asks_for_ecn=bool(keys.ecn),
    )
