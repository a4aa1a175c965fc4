"""This module finds max-min fair rates.

Rates are max-min fair if no flow could get more without taking from a flow that has no more than it.
"""

import heapq

import numpy as np

from spacenet.common.arrays import Floats, Ints
from spacenet.common.compiled import compiled


def max_min_mbps(offsets: Ints, links: Ints, capacity_mbps: Floats, demand_mbps: Floats) -> Floats:
    """Return each flow's max-min fair rate, which is no more than its demand.

    Flow i crosses `links[offsets[i]:offsets[i + 1]]`, each once. A link here is one direction of a duplex
    link. Capacities and demands may be infinite.
    """
    users = np.bincount(links, minlength=len(capacity_mbps))
    flow_of_hop = np.repeat(np.arange(len(demand_mbps)), np.diff(offsets))
    # NumPy sorts 16-bit integers by counting, in linear time.
    by_link = flow_of_hop[np.argsort(links.astype(np.min_scalar_type(len(users))), kind="stable")]
    rate_mbps = np.full(len(demand_mbps), -1.0)
    first_user = np.append(0, np.cumsum(users))
    flows = offsets, links, demand_mbps.astype(float), np.argsort(demand_mbps, kind="stable")
    _fill(*flows, first_user, by_link, users, capacity_mbps.astype(float), rate_mbps)
    return rate_mbps


@compiled
def _fill(
    offsets: Ints,
    links: Ints,
    demand_mbps: Floats,
    by_demand: Ints,
    first_user: Ints,
    by_link: Ints,
    users: Ints,
    left_mbps: Floats,
    rate_mbps: Floats,
) -> None:
    """Fill in the rates by progressive filling.

    All rates rise together, and each stops at its demand or when one of its links is full. A link's even
    share only rises as flows stop, so a stale entry of the heap is renewed when it comes to the top.
    """
    shares = [(left_mbps[link] / users[link], link) for link in range(len(users)) if users[link]]
    heapq.heapify(shares)
    for least_demanding in by_demand:
        while rate_mbps[least_demanding] < 0 and shares and shares[0][0] < demand_mbps[least_demanding]:
            share_mbps, link = heapq.heappop(shares)
            if users[link] and left_mbps[link] / users[link] > share_mbps:
                heapq.heappush(shares, (left_mbps[link] / users[link], link))
                continue
            for flow in by_link[first_user[link] : first_user[link + 1]]:
                _stop(flow, share_mbps, offsets, links, users, left_mbps, rate_mbps)
        _stop(least_demanding, demand_mbps[least_demanding], offsets, links, users, left_mbps, rate_mbps)


@compiled
def _stop(
    flow: int, mbps: float, offsets: Ints, links: Ints, users: Ints, left_mbps: Floats, rate_mbps: Floats
) -> None:
    """Fix a flow's rate, unless it is fixed already, and take that rate from each of its links."""
    if rate_mbps[flow] < 0:
        rate_mbps[flow] = mbps
        for hop in range(offsets[flow], offsets[flow + 1]):
            users[links[hop]] -= 1
            left_mbps[links[hop]] -= mbps
