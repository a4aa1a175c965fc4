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
    arrivals = flows[:, 1] + nodes - satellites
    offsets, path, one_way_ms, bottleneck_mbps = _trace(
        before, tree_of_flow, arrivals, graph.indptr, graph.indices,
        links.delay_ms[link_of_edge], links.rate_mbps[link_of_edge],
    )  # fmt: skip
    covered = np.isin(flows, links.ends[:, 1]).all(axis=1)
    status = np.where(np.diff(offsets) > 0, OK, np.where(covered, PARTITIONED, NO_COVERAGE))
    return Routes(status, one_way_ms, bottleneck_mbps, offsets, path)


def _directed(links: Links, satellites: int, nodes: int) -> tuple[csr_array, Ints]:
    """Each station is two vertices, one to leave from and one to arrive at, so no path passes through it."""
    low, high = links.ends.T
    size = 2 * nodes - satellites
    tails = np.concatenate((low, high))
    heads = np.concatenate((np.where(high >= satellites, high + nodes - satellites, high), low))
    order = np.argsort(tails, kind="stable")
    first_edge = np.concatenate(([0], np.cumsum(np.bincount(tails, minlength=size))))
    link_of_edge = order % max(len(links), 1)
    edges = (links.cost[link_of_edge], heads[order].astype(np.int32), first_edge.astype(np.int32))
    return csr_array(edges, shape=(size, size)), link_of_edge


@compiled
def _trace(
    before: Ints,
    tree: Ints,
    arrivals: Ints,
    first_edge: Ints,
    heads: Ints,
    delay_ms: Floats,
    rate_mbps: Floats,
) -> tuple[Ints, Ints, Floats, Floats]:
    offsets = np.zeros(len(tree) + 1, np.int64)
    for flow in range(len(tree)):
        node, edges = arrivals[flow], 0
        while before[tree[flow], node] >= 0:
            node, edges = before[tree[flow], node], edges + 1
        offsets[flow + 1] = offsets[flow] + max(edges - 1, 0)
    path = np.empty(offsets[-1], np.int64)
    one_way_ms, bottleneck_mbps = np.full(len(tree), np.nan), np.full(len(tree), np.nan)
    for flow in range(len(tree)):
        if offsets[flow] == offsets[flow + 1]:
            continue
        node, total_ms, least_mbps = arrivals[flow], 0.0, np.inf
        for place in range(offsets[flow + 1] - 1, offsets[flow] - 2, -1):
            tail = before[tree[flow], node]
            edge = first_edge[tail]
            while heads[edge] != node:
                edge += 1
            total_ms, least_mbps, node = total_ms + delay_ms[edge], min(least_mbps, rate_mbps[edge]), tail
            if place >= offsets[flow]:
                path[place] = tail
        one_way_ms[flow], bottleneck_mbps[flow] = total_ms, least_mbps
    return offsets, path, one_way_ms, bottleneck_mbps
