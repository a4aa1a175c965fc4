"""The links of one re-plan while they are being chosen, and the greedy spanner that first fills them."""

import heapq

import numpy as np

from spacenet.common.arrays import Bools, Floats, Ints, link_keys
from spacenet.common.compiled import compiled
from spacenet.topology.forecast import FORECAST_S, LinkForecast, Pairs
from spacenet.topology.window import Window

# All tuned.
_STRETCHES = (2.5, 2.0, 1.5, 1.2, 1.0)  # A pass for each: the longest detour that it tolerates.
_HOP_KM = 1000.0  # Added to each link's length, so that paths of fewer hops count as shorter.
_CANDIDATES_PER_SATELLITE = 25
# A pair that will break right after the next re-plan waits its turn as if it were this much longer.
_SHORT_LIFE_PENALTY = 2.0


class CandidateTopology:
    """The links chosen so far at one re-plan, which each stage of the spanner changes in place."""

    def __init__(
        self, window: Window, forecast: LinkForecast, links: Pairs, favoured: Ints, ports: Ints
    ) -> None:
        """`favoured` links are never traded, and `ports` is what they leave each satellite."""
        self.window, self.forecast, self.links = window, forecast, links
        self.fixed = forecast.lasting(favoured)
        self.random = np.random.default_rng(round(window.time_s * 1000))
        self._favoured, self._ports = favoured, ports

    def free_ports(self, links: Pairs) -> Ints:
        return self._ports - np.bincount(links.ends.ravel(), minlength=len(self._ports))

    def candidates(self, satellites: Ints, most: int) -> Pairs:
        """Lasting pairs among these satellites that are not links yet."""
        ends = thinned(
            self.forecast.near_pairs(np.sort(satellites)), self.forecast.middle_km, most, self.random
        )
        linked = link_keys(np.concatenate((self.links.ends, self._favoured)))
        return self.forecast.lasting(ends[~np.isin(link_keys(ends), linked, assume_unique=True)])


def thinned(ends: Ints, position_km: Floats, most: int, random: np.random.Generator) -> Ints:
    """If there are too many pairs, each one's chance falls with the square of its length.

    That keeps the near ones, and as many far ones in each doubling of distance.
    """
    if len(ends) <= most:
        return ends
    draw = sum((axis[ends[:, 0]] - axis[ends[:, 1]]) ** 2 for axis in position_km.T) * random.random(
        len(ends)
    )
    return ends[np.flatnonzero(draw < np.partition(draw, most)[most])]


def greedy_fill(topology: CandidateTopology) -> None:
    """Link, in order, the pairs that have no good path yet. Each pass asks for straighter paths."""
    free_ports = topology.free_ports(topology.links)
    is_open = np.flatnonzero(free_ports > 0)
    pairs = topology.candidates(is_open, _CANDIDATES_PER_SATELLITE * len(is_open))
    turn = pairs.length_km * (1 + _SHORT_LIFE_PENALTY * (1 - pairs.spare_s / FORECAST_S))
    pairs = pairs.only(np.argsort(turn, kind="stable"))
    given = topology.links.joined(topology.fixed)
    ports = free_ports + np.bincount(given.ends.ravel(), minlength=len(free_ports))
    rows = given.joined(pairs)
    taken = detour_links(rows.ends, rows.length_km, len(given), ports)
    topology.links = topology.links.joined(pairs.only(taken[len(given) :]))


def detour_links(ends: Ints, length_km: Floats, given: int, ports: Ints) -> Bools:
    """The rows that a greedy spanner takes, in this order. The first `given` are links already."""
    neighbour, taken = np.full((len(ports), int(ports.max())), -1), np.zeros(len(ends), bool)
    _link_detours(ends, length_km + _HOP_KM, given, np.array(_STRETCHES), ports, neighbour, taken)
    return taken


@compiled
def _link_detours(
    ends: Ints, cost_km: Floats, given: int, stretches: Floats, ports: Ints, neighbour: Ints, taken: Bools
) -> None:
    used, hop_km = np.zeros(len(ports), np.int64), np.zeros(neighbour.shape)
    best_km, visit = np.zeros(len(ports)), np.full(len(ports), -1, np.int64)
    search = 0
    for stretch in stretches:
        for row in range(len(ends)):
            a, b = ends[row, 0], ends[row, 1]
            if taken[row] or used[a] >= ports[a] or used[b] >= ports[b]:
                continue
            search += 1
            limit_km = stretch * cost_km[row]
            if row < given or not _has_path_within(neighbour, hop_km, a, b, limit_km, best_km, visit, search):
                taken[row] = True
                for one, other in ((a, b), (b, a)):
                    neighbour[one, used[one]], hop_km[one, used[one]] = other, cost_km[row]
                    used[one] += 1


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
    """Dijkstra's algorithm, cut off at the limit. `best_km` holds only where `visit` is this search."""
    waiting = [(0.0, a)]
    best_km[a], visit[a] = 0.0, search
    while waiting:
        so_far_km, node = heapq.heappop(waiting)
        if so_far_km > best_km[node]:
            continue
        for port in range(neighbour.shape[1]):
            head, total_km = neighbour[node, port], so_far_km + hop_km[node, port]
            if head < 0 or total_km > limit_km:
                continue
            if head == b:
                return True
            if visit[head] != search or total_km < best_km[head]:
                best_km[head], visit[head] = total_km, search
                heapq.heappush(waiting, (total_km, head))
    return False
