"""What transfers should get from a network, in theory. Rates count headers, as a link's rate does."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeVar

from spacenet.emulation.dataplane.state import Direction, Hop

K = TypeVar("K")

_LEAST_TIMEOUT_S = 0.2
"""Linux adds this much to the round trip before it sends a segment again."""
_MOST_ROUNDS = 50
"""Each settles at least one more overloaded hop of every path."""


class Sender(NamedTuple):
    """A transfer, as far as its rate depends on it."""

    hops: Sequence[Hop]
    congestion: str | None
    """None for UDP."""
    streams: int = 1
    most_mbps: float = math.inf
    """What the program offers."""
    offered_mbps: float = math.inf
    """For UDP: that with its headers."""


def expected_mbps(
    senders: Mapping[K, Sender], links: Mapping[Hop, Direction], frame_bytes: int
) -> dict[K, float]:
    """UDP does not back off, so it takes its share first. TCP shares what is left, as far as loss allows."""
    routed = {key: one for key, one in senders.items() if one.hops}
    udp = {key: one for key, one in routed.items() if one.congestion is None}
    tcp = {key: one for key, one in routed.items() if one.congestion is not None}
    delivered_mbps, used_mbps = _flood(udp, links)
    left_mbps = {
        hop: max(0.0, links[hop].rate_mbps - used_mbps.get(hop, 0))
        for one in tcp.values()
        for hop in one.hops
    }
    limits_mbps = {
        key: min(one.most_mbps, _loss_limit_mbps(one, links, frame_bytes)) for key, one in tcp.items()
    }
    shares_mbps = max_min_fair({key: one.hops for key, one in tcp.items()}, limits_mbps, left_mbps)
    found = dict.fromkeys(senders, 0.0)
    for key, one in routed.items():
        survival = 1 - path_loss(one.hops, links)
        found[key] = (
            min(delivered_mbps[key], one.most_mbps * survival) if key in udp else shares_mbps[key] * survival
        )
    return found


def path_loss(hops: Sequence[Hop], links: Mapping[Hop, Direction]) -> float:
    return 1 - math.prod(1 - links[hop].loss_share for hop in hops)


def queueing_hops(senders: Sequence[Sender], links: Mapping[Hop, Direction]) -> set[Hop]:
    """Where these can keep a queue: at a hop slower than all before it, or where another sender joins."""
    users: dict[Hop, set[int]] = {}
    for number, one in enumerate(senders):
        for hop in one.hops:
            users.setdefault(hop, set()).add(number)
    found = set()
    for one in filter(lambda one: one.hops, senders):
        slowest_mbps, before = math.inf, set[int]()
        for hop in one.hops:
            if links[hop].rate_mbps < slowest_mbps or not users[hop] <= before:
                found.add(hop)
            slowest_mbps, before = min(slowest_mbps, links[hop].rate_mbps), users[hop]
        # Acknowledgements are at most a twentieth as many bytes as the data.
        found |= {(b, a) for a, b in one.hops if links[b, a].rate_mbps < slowest_mbps / 20}
    return found


def max_min_fair(
    hops: Mapping[K, Sequence[Hop]], limits_mbps: Mapping[K, float], capacity_mbps: Mapping[Hop, float]
) -> dict[K, float]:
    """Serve the most constrained sender first; the others share what it leaves."""
    left_mbps, waiting, shares = dict(capacity_mbps), list(hops), {}
    uses = Counter(hop for path in hops.values() for hop in path)
    while waiting:
        offers = {
            key: min([limits_mbps[key], *(left_mbps[hop] / uses[hop] for hop in hops[key])])
            for key in waiting
        }
        least_mbps = min(offers.values())
        for key in [key for key in waiting if offers[key] == least_mbps]:
            waiting.remove(key)
            shares[key] = least_mbps
            for hop in hops[key]:
                left_mbps[hop] -= least_mbps
                uses[hop] -= 1
    return shares


def _flood(
    senders: Mapping[K, Sender], links: Mapping[Hop, Direction]
) -> tuple[dict[K, float], dict[Hop, float]]:
    """What each delivers, and what each hop sends. A hop that is offered too much drops from all alike."""
    passed: dict[Hop, float] = {}
    for _ in range(_MOST_ROUNDS):
        arriving_mbps: dict[Hop, float] = {}
        delivered_mbps = {}
        for key, one in senders.items():
            mbps = one.offered_mbps
            for hop in one.hops:
                arriving_mbps[hop] = arriving_mbps.get(hop, 0) + mbps
                mbps *= passed.get(hop, 1) * (1 - links[hop].loss_share)
            delivered_mbps[key] = mbps
        before, passed = (
            passed,
            {
                hop: links[hop].rate_mbps / mbps
                for hop, mbps in arriving_mbps.items()
                if mbps > links[hop].rate_mbps
            },
        )
        if passed.keys() == before.keys() and all(math.isclose(passed[hop], before[hop]) for hop in passed):
            break
    return delivered_mbps, {hop: min(mbps, links[hop].rate_mbps) for hop, mbps in arriving_mbps.items()}


def _loss_limit_mbps(sender: Sender, links: Mapping[Hop, Direction], frame_bytes: int) -> float:
    """Reno by Padhye and others (1998), which is Mathis's formula with time-outs. CUBIC by RFC 9438.

    BBR takes random loss for no signal. Any other algorithm is predicted as CUBIC.
    """
    loss = path_loss(sender.hops, links)
    if not loss or str(sender.congestion).startswith("bbr"):
        return math.inf
    rtt_s = max(1e-4, sum(links[a, b].delay_us + links[b, a].delay_us for a, b in sender.hops) / 1e6)
    timeouts_s = (rtt_s + _LEAST_TIMEOUT_S) * min(1, 3 * math.sqrt(3 * loss / 8)) * loss * (1 + 32 * loss**2)
    packets_per_s = 1 / (rtt_s * math.sqrt(2 * loss / 3) + timeouts_s)
    if sender.congestion != "reno":
        cubic_window = 1.054 * (rtt_s / loss) ** 0.75
        packets_per_s = max(packets_per_s, 1 / (rtt_s / cubic_window + timeouts_s))
    return sender.streams * packets_per_s * frame_bytes / 125_000
