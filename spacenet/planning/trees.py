"""Cheapest-path trees, by a search that advances a band of cost at a time (delta-stepping).

It gives the very trees of Dijkstra's algorithm. With no heap, its inner loop has no branch that is hard to
predict, and it stops once it has reached the nodes that are wanted.
"""

import math
import os
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from spacenet.common.arrays import Bools, Floats, Ints
from spacenet.common.compiled import compiled, inlined
from spacenet.planning.network import Links

NO_LINK = -1

Indices = NDArray[np.uint32]
"""Compiled code indexes faster by unsigned numbers, which cannot count from the end."""
Entries = NDArray[np.int32]
"""For each node, the link by which its cheapest path enters it, or NO_LINK."""

_LINKS_PER_THREAD = 500_000
"""Summed over its trees, about 5 ms of work, which repays starting it."""
_EDGES_PER_BAND = 4.0
"""The band is the mean cost of a link, and narrower in proportion where nodes have more edges than this."""


class Graph(NamedTuple):
    """Both directions of each link, as edges sorted by tail: node n has those from `first_edge[n]` on."""

    first_edge: Indices
    head: Indices
    link: Entries
    cost: Floats
    forwards: Bools
    band: float


class Frontier(NamedTuple):
    """The working memory of one search, with an element for each node."""

    least: Floats
    near: Indices
    waiting: Indices
    is_barred: Bools
    """From joining `waiting`: it is there already, or it does not forward."""

    @classmethod
    def of(cls, nodes: int) -> "Frontier":
        near, waiting = np.empty((2, nodes + 1), np.uint32)
        return cls(np.empty(nodes), near, waiting, np.empty(nodes, bool))


def graph_of(links: Links, forwards: Bools) -> Graph:
    edges, nodes = 2 * len(links), len(forwards)
    first_edge, head = np.zeros(nodes + 2, np.uint32), np.empty(edges, np.uint32)
    link, cost = np.empty(edges, np.int32), np.empty(edges)
    _sort_edges(links.ends, links.cost, first_edge, head, link, cost)
    band = float(links.cost.mean()) * min(1.0, _EDGES_PER_BAND * nodes / edges) if edges else 0.0
    return Graph(first_edge[:-1], head, link, cost, forwards, band)


@compiled
def _sort_edges(
    ends: Ints, link_cost: Floats, first: Indices, head: Indices, link: Entries, cost: Floats
) -> None:
    """A counting sort. `first[n + 1]` moves from node n's first edge to its end as they are filled in."""
    for row in range(len(ends)):
        first[ends[row, 0] + 2] += 1
        first[ends[row, 1] + 2] += 1
    for node in range(2, len(first)):
        first[node] += first[node - 1]
    for row in range(len(ends)):
        for side in range(2):
            edge = first[ends[row, side] + 1]
            first[ends[row, side] + 1] += 1
            head[edge], link[edge], cost[edge] = ends[row, 1 - side], row, link_cost[row]


def cheapest_trees(graph: Graph, flows: Ints) -> tuple[Entries, Ints]:
    """A tree (row) for each source of the (source, destination) `flows`, and the row of each flow.

    A tree is final only for its flows' destinations and the nodes on the way to them.
    """
    nodes, order = len(graph.forwards), np.argsort(flows[:, 0], kind="stable")
    starts = np.flatnonzero(np.diff(flows[order, 0], prepend=-1, append=-1))
    sources, wanted = flows[order[starts[:-1]], 0], flows[order, 1]
    entry = np.empty((len(sources), nodes), np.int32)

    def grow(first: int, end: int) -> None:
        _grow(graph, sources[first:end], starts[first:], wanted, Frontier.of(nodes), entry[first:end])

    threads = min(os.cpu_count() or 1, len(sources), len(sources) * len(graph.head) // 2 // _LINKS_PER_THREAD)
    if threads > 1:
        cuts = np.arange(threads + 1) * len(sources) // threads
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(grow, cuts[:-1], cuts[1:]))
    else:
        grow(0, len(sources))
    return entry, np.searchsorted(sources, flows[:, 0])


@compiled
def _grow(graph: Graph, sources: Ints, starts: Ints, wanted: Ints, search: Frontier, entry: Entries) -> None:
    for tree in range(len(sources)):
        grow_tree(graph, sources[tree], wanted[starts[tree] : starts[tree + 1]], search, entry[tree])


@compiled
def grow_tree(graph: Graph, source: int, wanted: Ints, search: Frontier, entry: Entries) -> None:
    """Fills `search.least` and `entry`. Of two ways in that tie, the earlier link wins.

    A node whose cost falls after it was searched from waits again, so the band never changes the answer.
    """
    least, near, waiting, is_barred = search
    for node in range(len(least)):
        least[node], entry[node], is_barred[node] = math.inf, NO_LINK, not graph.forwards[node]
    least[source], waiting[0], count, limit, found = 0.0, source, 1, 0.0, 0
    while count:
        lowest, nears, kept = math.inf, 0, 0
        for place in range(count):
            one = waiting[place]
            lowest = least[one] if least[one] < lowest else lowest
            near[np.uint64(nears)] = waiting[np.uint64(kept)] = one
            nears, kept = nears + (least[one] <= limit), kept + (least[one] > limit)
        while found < len(wanted) and _is_final(graph, least, wanted[found], lowest):
            found += 1
        if found == len(wanted):
            return
        for place in range(nears):
            kept = _relax(graph, near[place], search, entry, kept)
        count, limit = kept, lowest + graph.band


@inlined
def _is_final(graph: Graph, least: Floats, node: int, lowest: float) -> bool:
    return bool(least[node] <= lowest or graph.first_edge[node] == graph.first_edge[node + 1])


@inlined
def _relax(graph: Graph, node: int, search: Frontier, entry: Entries, count: int) -> int:
    """Offers each neighbour the way through `node`. Returns how many nodes then wait."""
    least, _, waiting, is_barred = search
    so_far, is_barred[node] = least[node], False
    for edge in range(np.uint64(graph.first_edge[node]), np.uint64(graph.first_edge[node + np.uint32(1)])):
        reached, link, total = graph.head[edge], graph.link[edge], so_far + graph.cost[edge]
        known, way_in = least[reached], entry[reached]
        is_better = total < known
        # Arithmetic in place of `if`, which the compiler would turn into a branch that often goes wrong.
        entry[reached] = way_in + (link - way_in) * (is_better | ((total == known) & (link < way_in)))
        least[reached], waiting[np.uint64(count)] = min(total, known), reached
        count += is_better > is_barred[reached]
        is_barred[reached] |= is_better
    return count
