"""This module holds one re-plan's links while they are chosen, and the greedy spanner that first
adds them.
"""

import heapq

import numpy as np

from spacenet.common.arrays import Bools, Floats, Ints, link_keys
from spacenet.common.compiled import compiled
from spacenet.topology.forecast import FORECAST_S, LinkForecast, Pairs
from spacenet.topology.window import Window

# All of these constants are tuned.
# There is a pass for each stretch, which is the longest detour that the pass tolerates.
_STRETCHES = (2.5, 2.0, 1.5, 1.2, 1.0)
_HOP_KM = 1000.0  # This is added to each link's length, so that paths of fewer hops count as shorter.
_CANDIDATES_PER_SATELLITE = 25
# A pair that will break right after the next re-plan waits its turn as if it were this much longer.
_SHORT_LIFETIME_PENALTY = 2.0


class CandidateTopology:
    """This holds the links chosen so far at one re-plan. Each stage of the spanner changes it in place."""

    def __init__(
        self, window: Window, forecast: LinkForecast, links: Pairs, favoured: Ints, ports: Ints
    ) -> None:
        """`favoured` links are never traded. `ports` is how many ports they leave each satellite."""
        self.window = window
        self.forecast = forecast
        self.links = links
        self.fixed = forecast.lasting(favoured)
        self.random = np.random.default_rng(round(window.time_s * 1000))
        self._favoured = favoured
        self._ports = ports

    def free_ports(self, links: Pairs) -> Ints:
        return self._ports - np.bincount(links.ends.ravel(), minlength=len(self._ports))

    def candidates(self, satellites: Ints, most: int) -> Pairs:
        """Return up to `most` lasting pairs among these satellites that are not links yet."""
        ends = thinned(
            self.forecast.near_pairs(np.sort(satellites)), self.forecast.middle_km, most, self.random
        )
        linked = link_keys(np.concatenate((self.links.ends, self._favoured)))
        return self.forecast.lasting(ends[~np.isin(link_keys(ends), linked, assume_unique=True)])


def thinned(ends: Ints, position_km: Floats, most: int, random: np.random.Generator) -> Ints:
    """Return the pairs, or a random sample of them if there are more than `most`.

    A pair's probability of being kept falls with the square of its length. That keeps the near pairs, and an
    equal number of far pairs in each doubling of distance.
    """
    if len(ends) <= most:
        return ends
    squared_km2 = sum((axis[ends[:, 0]] - axis[ends[:, 1]]) ** 2 for axis in position_km.T)
    draw = squared_km2 * random.random(len(ends))
    return ends[np.flatnonzero(draw < np.partition(draw, most)[most])]


def greedy_fill(topology: CandidateTopology) -> None:
    """Link, in order, the pairs that have no good path yet. Each pass asks for straighter paths."""
    free_ports = topology.free_ports(topology.links)
    with_free_port = np.flatnonzero(free_ports > 0)
    pairs = topology.candidates(with_free_port, _CANDIDATES_PER_SATELLITE * len(with_free_port))
    penalised_km = pairs.length_km * (1 + _SHORT_LIFETIME_PENALTY * (1 - pairs.spare_s / FORECAST_S))
    pairs = pairs.only(np.argsort(penalised_km, kind="stable"))
    given = topology.links.joined(topology.fixed)
    ports = free_ports + np.bincount(given.ends.ravel(), minlength=len(free_ports))
    rows = given.joined(pairs)
    taken = detour_links(rows.ends, rows.length_km, len(given), ports)
    topology.links = topology.links.joined(pairs.only(taken[len(given) :]))


def detour_links(ends: Ints, length_km: Floats, given: int, ports: Ints) -> Bools:
    """Return which rows a greedy spanner takes, trying them in order. The first `given` are links already."""
    neighbour = np.full((len(ports), int(ports.max())), -1)
    taken = np.zeros(len(ends), bool)
    _link_detours(ends, length_km + _HOP_KM, given, np.array(_STRETCHES), ports, neighbour, taken)
    return taken


@compiled
def _link_detours(
    ends: Ints, cost_km: Floats, given: int, stretches: Floats, ports: Ints, neighbour: Ints, taken: Bools
) -> None:
    ports_used = np.zeros(len(ports), np.int64)
    hop_km = np.zeros(neighbour.shape)
    best_km = np.zeros(len(ports))
    visit = np.full(len(ports), -1, np.int64)
    search = 0
    for stretch in stretches:
        for row in range(len(ends)):
            a, b = ends[row, 0], ends[row, 1]
            if taken[row] or ports_used[a] >= ports[a] or ports_used[b] >= ports[b]:
                continue
            search += 1
            limit_km = stretch * cost_km[row]
            if row < given or not _has_path_within(neighbour, hop_km, a, b, limit_km, best_km, visit, search):
                taken[row] = True
                for end, partner in ((a, b), (b, a)):
                    neighbour[end, ports_used[end]], hop_km[end, ports_used[end]] = partner, cost_km[row]
                    ports_used[end] += 1


@compiled
def _has_path_within(
    neighbour: Ints,
    hop_km: Floats,
    a: int,
    b: int,
    limit_km: float,
    best_km: Floats,
    visit: Ints,
    search: int,
) -> bool:
    """Return whether a path from a to b is within the limit, by Dijkstra's algorithm.

    `best_km` is shared between searches. An entry is valid only where `visit` equals `search`.
    """
    waiting = [(0.0, a)]
    best_km[a], visit[a] = 0.0, search
    while waiting:
        so_far_km, node = heapq.heappop(waiting)
        if so_far_km > best_km[node]:
            continue
        for port in range(neighbour.shape[1]):
            head = neighbour[node, port]
            total_km = so_far_km + hop_km[node, port]
            if head < 0 or total_km > limit_km:
                continue
            if head == b:
                return True
            if visit[head] != search or total_km < best_km[head]:
                best_km[head] = total_km
                visit[head] = search
                heapq.heappush(waiting, (total_km, head))
    return False
