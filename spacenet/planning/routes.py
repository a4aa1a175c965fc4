"""The cheapest path of each flow at one step."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from spacenet.arrays import Floats, Ints
from spacenet.compiled import compiled
from spacenet.planning.network import Links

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
    graph, link_of_edge = _directed(links, satellites, nodes)
    sources, tree_of_flow = np.unique(flows[:, 0], return_inverse=True)
    _, before = dijkstra(graph, indices=sources, return_predecessors=True)
    trees = before, tree_of_flow, flows[:, 1] + nodes - satellites
    offsets = np.zeros(len(flows) + 1, np.int64)
    _count_hops(*trees, offsets)
    path, figures = np.empty(offsets[-1], np.int64), np.full((2, len(flows)), np.nan)
    edges = graph.indptr, graph.indices, link_of_edge
    _trace(*trees, offsets, *edges, links.delay_ms, links.rate_mbps, path, figures)
    has_link = np.zeros(nodes, bool)
    has_link[links.ends[:, 1]] = True
    unrouted = np.where(has_link[flows].all(axis=1), PARTITIONED, NO_COVERAGE)
    return Routes(np.where(offsets[1:] > offsets[:-1], OK, unrouted), figures[0], figures[1], offsets, path)


def _directed(links: Links, satellites: int, nodes: int) -> tuple[csr_array, Ints]:
    """Each station is two vertices, one to leave from and one to arrive at, so no path passes through it."""
    low, high = links.ends.T
    size = 2 * nodes - satellites
    tails = np.concatenate((low, high))
    heads = np.concatenate((np.where(high >= satellites, high + nodes - satellites, high), low))
    # NumPy sorts 16-bit integers by counting, in linear time.
    order = np.argsort(tails.astype(np.min_scalar_type(size)), kind="stable")
    first_edge = np.zeros(size + 1, np.int32)
    np.cumsum(np.bincount(tails, minlength=size), out=first_edge[1:])
    link_of_edge = np.tile(np.arange(len(links)), 2)[order]
    edges = (links.cost[link_of_edge], heads[order].astype(np.int32), first_edge)
    return csr_array(edges, shape=(size, size)), link_of_edge


@compiled
def _count_hops(before: Ints, tree: Ints, arrivals: Ints, offsets: Ints) -> None:
    for flow in range(len(tree)):
        node, edges = arrivals[flow], 0
        while before[tree[flow], node] >= 0:
            node, edges = before[tree[flow], node], edges + 1
        offsets[flow + 1] = offsets[flow] + (edges - 1 if edges else 0)


@compiled
def _trace(
    before: Ints,
    tree: Ints,
    arrivals: Ints,
    offsets: Ints,
    first_edge: Ints,
    heads: Ints,
    link_of_edge: Ints,
    delay_ms: Floats,
    rate_mbps: Floats,
    path: Ints,
    figures: Floats,
) -> None:
    """Walk each path backwards. Fills `path`, and `figures` with a row of delays and one of bottlenecks."""
    for flow in range(len(tree)):
        if offsets[flow] == offsets[flow + 1]:
            continue
        node, total_ms, least_mbps = arrivals[flow], 0.0, np.inf
        for place in range(offsets[flow + 1] - 1, offsets[flow] - 2, -1):
            tail = before[tree[flow], node]
            edge = first_edge[tail]
            while heads[edge] != node:
                edge += 1
            link, node = link_of_edge[edge], tail
            total_ms += delay_ms[link]
            least_mbps = rate_mbps[link] if rate_mbps[link] < least_mbps else least_mbps
            if place >= offsets[flow]:
                path[place] = tail
        figures[0, flow], figures[1, flow] = total_ms, least_mbps
