"""Predicts the rates that transfers should get from a network. Rates count headers, as a link's rate does."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from spacenet.emulation.dataplane.state import Direction, Hop
from spacenet.planning.sharing import max_min_mbps

K = TypeVar("K")

_LEAST_TIMEOUT_S = 0.2
"""Linux adds this much to the round trip before it sends a segment again."""
_MOST_ROUNDS = 50
"""Each round of `_flood` settles at least one more overloaded hop of every path."""


class Sender(NamedTuple):
    """A transfer, as far as its rate depends on it."""

    hops: Sequence[Hop]
    congestion: str | None
    """This names TCP's congestion control, and is None for UDP."""
    streams: int = 1
    most_mbps: float = math.inf
    """This is the most that the program tries to send."""
    offered_mbps: float = math.inf
    """This is the rate that a UDP sender puts on the link, with headers."""
    has_own_queue: bool = False
    """This is true if the bottleneck is fq_codel, which gives a UDP sender no more than its fair share."""
    serialisation_s: float = 0.0
    """Serialisation adds this much to the round trip of a TCP segment and its acknowledgement."""


def expected_mbps(
    senders: Mapping[K, Sender], links: Mapping[Hop, Direction], frame_bytes: int
) -> dict[K, float]:
    """Return the rate at which each sender's data should arrive.

    UDP does not back off, so it takes its share first. TCP shares what is left, as far as loss allows.
    A UDP sender that has a queue of its own shares as TCP does.
    """
    routed = {key: sender for key, sender in senders.items() if sender.hops}
    udp = {key: sender for key, sender in routed.items() if sender.congestion is None}
    flooding = {key: sender for key, sender in udp.items() if not sender.has_own_queue}
    sharing = {key: sender for key, sender in routed.items() if key not in flooding}
    delivered_mbps, used_mbps = _flood(flooding, links)
    left_mbps = {
        hop: max(0.0, links[hop].rate_mbps - used_mbps.get(hop, 0))
        for sender in sharing.values()
        for hop in sender.hops
    }
    limits_mbps = [
        min(sender.most_mbps, _loss_limit_mbps(sender, links, frame_bytes)) for sender in sharing.values()
    ]
    paths = [sender.hops for sender in sharing.values()]
    shares_mbps = dict(zip(sharing, _fair_shares_mbps(paths, limits_mbps, left_mbps), strict=True))
    rates_mbps = dict.fromkeys(senders, 0.0)
    for key, sender in routed.items():
        survival = 1 - path_loss(sender.hops, links)
        if key in flooding:
            rates_mbps[key] = min(delivered_mbps[key], sender.most_mbps * survival)
        else:
            rates_mbps[key] = shares_mbps[key] * survival
    return rates_mbps


def path_loss(hops: Sequence[Hop], links: Mapping[Hop, Direction]) -> float:
    """Return the share of packets that these hops lose at random."""
    return 1 - math.prod(1 - links[hop].loss_share for hop in hops)


def queueing_hops(senders: Sequence[Sender], links: Mapping[Hop, Direction]) -> set[Hop]:
    """Return the hops at which these senders can keep a queue.

    A queue can stand at a hop that is slower than all before it, or where another sender joins the path.
    """
    users: dict[Hop, set[int]] = {}
    for number, sender in enumerate(senders):
        for hop in sender.hops:
            users.setdefault(hop, set()).add(number)
    queueing = set()
    for sender in senders:
        slowest_mbps = math.inf
        users_before = set[int]()
        for hop in sender.hops:
            if links[hop].rate_mbps < slowest_mbps or not users[hop] <= users_before:
                queueing.add(hop)
            slowest_mbps = min(slowest_mbps, links[hop].rate_mbps)
            users_before = users[hop]
        # Acknowledgements are at most a twentieth as many bytes as the data.
        queueing |= {(b, a) for a, b in sender.hops if links[b, a].rate_mbps < slowest_mbps / 20}
    return queueing


def load_solver() -> None:
    """Load or compile the max-min solver now, because doing so during a run would make steps late."""
    _fair_shares_mbps([[(0, 1)], [(0, 1)]], [1.0, 1.0], {(0, 1): 1.0})


def _fair_shares_mbps(
    paths: Sequence[Sequence[Hop]], limits_mbps: Sequence[float], capacity_mbps: Mapping[Hop, float]
) -> list[float]:
    """Return the max-min fair rate of each path. `capacity_mbps` has exactly the hops of the paths."""
    if len(paths) < 2:
        # A lone sender shares with nobody, so the usual run starts without loading the solver.
        return [min(limit_mbps, *capacity_mbps.values()) for limit_mbps in limits_mbps]
    index_of = {hop: index for index, hop in enumerate(capacity_mbps)}
    shares_mbps: list[float] = max_min_mbps(
        np.cumsum([0, *map(len, paths)]),
        np.array([index_of[hop] for path in paths for hop in path]),
        np.array(list(capacity_mbps.values())),
        np.array(limits_mbps),
    ).tolist()
    return shares_mbps


def _flood(
    senders: Mapping[K, Sender], links: Mapping[Hop, Direction]
) -> tuple[dict[K, float], dict[Hop, float]]:
    """Return the rate that each UDP sender delivers, and the rate that each hop sends for them.

    A hop that is offered too much drops the same share from every sender.
    """
    passed_share: dict[Hop, float] = {}
    for _ in range(_MOST_ROUNDS):
        arriving_mbps: dict[Hop, float] = {}
        delivered_mbps = {}
        for key, sender in senders.items():
            mbps = sender.offered_mbps
            for hop in sender.hops:
                arriving_mbps[hop] = arriving_mbps.get(hop, 0) + mbps
                mbps *= passed_share.get(hop, 1) * (1 - links[hop].loss_share)
            delivered_mbps[key] = mbps
        previous_share = passed_share
        passed_share = {
            hop: links[hop].rate_mbps / mbps
            for hop, mbps in arriving_mbps.items()
            if mbps > links[hop].rate_mbps
        }
        if passed_share.keys() == previous_share.keys() and all(
            math.isclose(passed_share[hop], previous_share[hop]) for hop in passed_share
        ):
            break
    return delivered_mbps, {hop: min(mbps, links[hop].rate_mbps) for hop, mbps in arriving_mbps.items()}


def _loss_limit_mbps(sender: Sender, links: Mapping[Hop, Direction], frame_bytes: int) -> float:
    """Return the most that a TCP sender can reach under its path's random loss.

    Reno follows Padhye and others (1998), which is Mathis's formula with time-outs. CUBIC follows RFC 9438.
    BBR does not take random loss as a sign of congestion. Any other algorithm is predicted as CUBIC.
    """
    loss = path_loss(sender.hops, links)
    if not loss or sender.congestion is None or sender.congestion.startswith("bbr"):
        return math.inf
    rtt_s = max(1e-4, sum(links[a, b].delay_us + links[b, a].delay_us for a, b in sender.hops) / 1e6)
    rtt_s += sender.serialisation_s
    timeouts_s = (rtt_s + _LEAST_TIMEOUT_S) * min(1, 3 * math.sqrt(3 * loss / 8)) * loss * (1 + 32 * loss**2)
    packets_per_s = 1 / (rtt_s * math.sqrt(2 * loss / 3) + timeouts_s)
    if sender.congestion != "reno":
        cubic_window = 1.054 * (rtt_s / loss) ** 0.75
        packets_per_s = max(packets_per_s, 1 / (rtt_s / cubic_window + timeouts_s))
    return sender.streams * packets_per_s * frame_bytes / 125_000
