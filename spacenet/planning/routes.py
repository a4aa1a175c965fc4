"""The cheapest path of each flow at one step."""

from dataclasses import dataclass

import numpy as np

from spacenet.arrays import Floats, Ints
from spacenet.compiled import compiled
from spacenet.planning.network import Links
from spacenet.planning.trees import NO_LINK, cheapest_trees

STATUSES = ("ok", "no-coverage", "partitioned")
OK, NO_COVERAGE, PARTITIONED = range(3)


@dataclass(frozen=True)
class Routes:
    """Parallel arrays, a row per flow. Delay and bottleneck are NaN where there is no path."""

    status: Ints
    one_way_ms: Floats
    bottleneck_mbps: Floats
    offsets: Ints
    satellites: Ints
    """All the paths end to end; flow i has `satellites[offsets[i]:offsets[i + 1]]`."""

    @property
    def hops(self) -> Ints:
        """Satellites on each path, as the paper counts them."""
        return np.diff(self.offsets)

    def path(self, flow: int) -> tuple[int, ...]:
        return tuple(self.satellites[self.offsets[flow] : self.offsets[flow + 1]].tolist())


def find_routes(links: Links, flows: Ints, satellites: int, nodes: int) -> Routes:
    """`flows` holds (source, destination) station nodes."""
    sources, tree = np.unique(flows[:, 0], return_inverse=True)
    destination = flows[:, 1].copy()
    wanted = np.zeros((len(sources), nodes), bool)
    wanted[tree, destination] = True
    paths = cheapest_trees(links, sources, wanted, satellites), tree, destination, links.ends
    offsets = np.zeros(len(flows) + 1, np.int64)
    _count_hops(*paths, offsets)
    path, figures = np.empty(offsets[-1], np.int64), np.full((2, len(flows)), np.nan)
    _trace(*paths, offsets, links.delay_ms, links.rate_mbps, path, figures)
    has_link = np.zeros(nodes, bool)
    has_link[links.ends[:, 1]] = True
    unrouted = np.where(has_link[flows].all(axis=1), PARTITIONED, NO_COVERAGE)
    return Routes(np.where(offsets[1:] > offsets[:-1], OK, unrouted), figures[0], figures[1], offsets, path)


@compiled
def _count_hops(entry: Ints, tree: Ints, destination: Ints, ends: Ints, offsets: Ints) -> None:
    for flow in range(len(tree)):
        node, links = destination[flow], 0
        while entry[tree[flow], node] != NO_LINK:
            link = entry[tree[flow], node]
            node, links = ends[link, 0] + ends[link, 1] - node, links + 1
        offsets[flow + 1] = offsets[flow] + (links - 1 if links else 0)


@compiled
def _trace(
    entry: Ints,
    tree: Ints,
    destination: Ints,
    ends: Ints,
    offsets: Ints,
    delay_ms: Floats,
    rate_mbps: Floats,
    path: Ints,
    figures: Floats,
) -> None:
    """Walk each path backwards. Fills `path`, and `figures` with a row of delays and one of bottlenecks."""
    for flow in range(len(tree)):
        if offsets[flow] == offsets[flow + 1]:
            continue
        node, total_ms, least_mbps = destination[flow], 0.0, np.inf
        for place in range(offsets[flow + 1] - 1, offsets[flow] - 2, -1):
            link = entry[tree[flow], node]
            node = ends[link, 0] + ends[link, 1] - node
            total_ms += delay_ms[link]
            least_mbps = rate_mbps[link] if rate_mbps[link] < least_mbps else least_mbps
            if place >= offsets[flow]:
                path[place] = node
        figures[0, flow], figures[1, flow] = total_ms, least_mbps
