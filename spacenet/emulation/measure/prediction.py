"""Keeps what the plan predicted at each recent moment, with the faults of that moment."""

import bisect
import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from spacenet.common.arrays import Floats
from spacenet.common.rates import ETHERNET_HEADER_BYTES
from spacenet.emulation.dataplane.state import Direction, Hop
from spacenet.emulation.measure.throughput import path_loss
from spacenet.emulation.scheduler import NetworkState, Path, path_links
from spacenet.planning.expected import Expectation, Serialisation
from spacenet.scenario.experiment import Emulation

_KEPT_S = 120.0
"""Moments are kept this long, far longer than any row waits. With short steps, all would take gigabytes."""
_PROBE_PACKET_BYTES = {4: 84, 6: 104}
"""A probe is as long as ping's: 64 bytes of ICMP, after the header of this version of IP."""


class Moment(NamedTuple):
    """The flows' paths, and the links on them, from one change of the network to the next."""

    time_s: float
    one_way_ms: Floats
    paths: Sequence[Path]
    links: dict[Hop, Direction]

    @classmethod
    def of(cls, network: NetworkState) -> "Moment":
        links = {
            hop: direction
            for path in network.paths
            for link in path_links(path)
            for hop, direction in zip((link, link[::-1]), network.links[link].directions, strict=True)
        }
        return cls(network.time_s, network.routes.one_way_ms, network.paths, links)

    def rtt_ms(self, flow: int) -> float:
        """Return the flow's round trip without serialisation, which is NaN if it has no path."""
        return 2 * float(self.one_way_ms[flow])

    def hops(self, flow: int, is_reversed: bool = False) -> list[Hop]:
        path = () if math.isnan(self.one_way_ms[flow]) else self.paths[flow]
        return list(pairwise(path[:: -1 if is_reversed else 1]))

    def round_trip(self, flow: int) -> list[Hop]:
        return self.hops(flow) + self.hops(flow, True)

    def buffer_s(self, hop: Hop) -> float:
        """Return the time that the hop takes to send a full buffer."""
        return self.links[hop].buffer_bytes / (self.links[hop].rate_mbps * 125_000)

    def serialisation_s(self, hops: Sequence[Hop], frame_bytes: int) -> float:
        """Return the time that these hops take, one after another, to send a frame of this size."""
        return sum(frame_bytes / (self.links[hop].rate_mbps * 125_000) for hop in hops)


def predicted_probe(
    moment: Moment, flow: int, sent_s: float, settings: Emulation, expectation: Expectation
) -> tuple[float, float]:
    """Return a probe's round trip in ms on an idle network, or NaN, and its probability of being lost."""
    if not (hops := moment.round_trip(flow)):
        return math.nan, 1.0
    loss = path_loss(hops, moment.links)
    packet_bytes = _PROBE_PACKET_BYTES[settings.ip_versions[0]]
    frame_bytes = packet_bytes + ETHERNET_HEADER_BYTES if settings.serialisation else 0
    if flow not in expectation.timed_flows:
        return moment.rtt_ms(flow) + 1000 * moment.serialisation_s(hops, frame_bytes), loss
    out_mbps, back_mbps = (
        [moment.links[hop].rate_mbps for hop in moment.hops(flow, is_reply)] for is_reply in (False, True)
    )
    serialisation = Serialisation(frame_bytes, (out_mbps, back_mbps))
    (rtt_ms,), (timed_loss,) = expectation.at(
        flow, np.array([sent_s]), moment.rtt_ms(flow) / 2, serialisation
    )
    return rtt_ms, 1 - (1 - loss) * (1 - timed_loss)


class Prediction:
    """Holds the moments that the controller has reached, for any thread to look up."""

    def __init__(self) -> None:
        self._moments: list[Moment] = []
        self.known_until_s = 0.0

    def add(
        self, network: NetworkState, until_s: float, skipped: Sequence[tuple[float, Floats]] = ()
    ) -> None:
        """Add the moment of a network state that holds until `until_s`.

        `skipped` has the time and the planned delays of each earlier step that was never applied.
        """
        if self._moments and self._moments[0].time_s < network.time_s - 2 * _KEPT_S:
            self._moments = self._moments[self._index_at(self._moments, network.time_s - _KEPT_S) :]
        self._moments += [
            self._moments[-1]._replace(time_s=at_s, one_way_ms=delays_ms) for at_s, delays_ms in skipped
        ]
        self._moments.append(Moment.of(network))
        self.known_until_s = until_s

    def at(self, time_s: float) -> Moment:
        # The controller's thread may replace the list between the search and the indexing.
        moments = self._moments
        return moments[self._index_at(moments, time_s)]

    @staticmethod
    def _index_at(moments: list[Moment], time_s: float) -> int:
        return max(0, bisect.bisect_right(moments, time_s, key=lambda moment: moment.time_s) - 1)
