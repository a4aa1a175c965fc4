"""This module finds cheapest-path trees by delta-stepping, a search that advances a band of cost at a time.

It gives the same trees as Dijkstra's algorithm. With no heap, its inner loop has no branch that is hard to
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
"""For each node, this holds the link by which its cheapest path enters it, or NO_LINK."""

_LINKS_PER_THREAD = 500_000
"""A thread's trees must have this many links in all. That is about 5 ms of work, which repays starting it."""
_EDGES_PER_BAND = 4.0
"""The band is the mean cost of a link, and narrower in proportion where nodes have more edges than this."""


class Graph(NamedTuple):
    """This holds both directions of each link as edges, sorted by tail. Node n's begin at `first_edge[n]`."""

    first_edge: Indices
    head: Indices
    link: Entries
    cost: Floats
    forwards: Bools
    band: float


class Frontier(NamedTuple):
    """This is the working memory of one search, with an element for each node."""

    least: Floats
    near: Indices
    waiting: Indices
    is_barred: Bools
    """This marks the nodes that may not join `waiting`: those already in it, and those that do not
    forward.
    """

    @classmethod
    def of(cls, nodes: int) -> "Frontier":
        near, waiting = np.empty((2, nodes + 1), np.uint32)
        return cls(np.empty(nodes), near, waiting, np.empty(nodes, bool))


def graph_of(links: Links, forwards: Bools) -> Graph:
    edges = 2 * len(links)
    nodes = len(forwards)
    first_edge = np.zeros(nodes + 2, np.uint32)
    head = np.empty(edges, np.uint32)
    link = np.empty(edges, np.int32)
    cost = np.empty(edges)
    _sort_edges(links.ends, links.cost, first_edge, head, link, cost)
    band = float(links.cost.mean()) * min(1.0, _EDGES_PER_BAND * nodes / edges) if edges else 0.0
    return Graph(first_edge[:-1], head, link, cost, forwards, band)


@compiled
def _sort_edges(
    ends: Ints, link_cost: Floats, first: Indices, head: Indices, link: Entries, cost: Floats
) -> None:
    """Fill in the edges in order of tail, by a counting sort.

    `first[n + 1]` moves from node n's first edge to the end of its edges as they are filled in.
    """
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
    """Return a tree (row) for each source of the (source, destination) `flows`, and the row of each flow.

    A tree is final only for its flows' destinations and the nodes on the way to them.
    """
    nodes = len(graph.forwards)
    order = np.argsort(flows[:, 0], kind="stable")
    starts = np.flatnonzero(np.diff(flows[order, 0], prepend=-1, append=-1))
    sources = flows[order[starts[:-1]], 0]
    wanted = flows[order, 1]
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
    """Fill in `search.least` and `entry` from a source. If two links into a node tie, the earlier wins.

    A node whose cost falls after it was searched from waits again, so the band never changes the answer.
    """
    least, near, waiting, is_barred = search
    for node in range(len(least)):
        least[node], entry[node], is_barred[node] = math.inf, NO_LINK, not graph.forwards[node]
    least[source] = 0.0
    waiting[0] = source
    count = 1
    limit = 0.0
    finished = 0
    while count:
        lowest = math.inf
        near_count = 0
        kept = 0
        for place in range(count):
            candidate = waiting[place]
            lowest = least[candidate] if least[candidate] < lowest else lowest
            near[np.uint64(near_count)] = waiting[np.uint64(kept)] = candidate
            near_count, kept = near_count + (least[candidate] <= limit), kept + (least[candidate] > limit)
        while finished < len(wanted) and _is_final(graph, least, wanted[finished], lowest):
            finished += 1
        if finished == len(wanted):
            return
        for place in range(near_count):
            kept = _relax(graph, near[place], search, entry, kept)
        count = kept
        limit = lowest + graph.band


@inlined
def _is_final(graph: Graph, least: Floats, node: int, lowest: float) -> bool:
    return bool(least[node] <= lowest or graph.first_edge[node] == graph.first_edge[node + 1])


@inlined
def _relax(graph: Graph, node: int, search: Frontier, entry: Entries, count: int) -> int:
    """Offer each neighbour the path through `node`, and return how many nodes are then waiting."""
    least, _, waiting, is_barred = search
    so_far = least[node]
    is_barred[node] = False
    for edge in range(np.uint64(graph.first_edge[node]), np.uint64(graph.first_edge[node + np.uint32(1)])):
        reached, link, total = graph.head[edge], graph.link[edge], so_far + graph.cost[edge]
        known_cost, entry_link = least[reached], entry[reached]
        is_better = total < known_cost
        # This is arithmetic in place of an `if`, which would compile to a branch that is often mispredicted.
        takes_link = is_better | ((total == known_cost) & (link < entry_link))
        entry[reached] = entry_link + (link - entry_link) * takes_link
        least[reached], waiting[np.uint64(count)] = min(total, known_cost), reached
        count += is_better > is_barred[reached]
        is_barred[reached] |= is_better
    return count
