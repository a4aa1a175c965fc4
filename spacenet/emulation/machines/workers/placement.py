"""Decides which worker holds which node. Shares follow cores and memory, and few links cross between them."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import eigsh

from spacenet.common.arrays import Floats, Ints

_MOST_DENSE_NODES = 300
_MOST_REFINED_NODES = 2000
"""Refining a cut takes about a second for this many nodes, so a larger graph goes without."""
_TOLERANCE = 1e-6


def shares(nodes: int, cores: Sequence[int], most_nodes: Sequence[float]) -> list[int]:
    """Return how many nodes each machine gets: in proportion to its cores, up to its `most_nodes`.

    Nodes that fit nowhere are shared out all the same.
    """
    counts = [0] * len(cores)
    for _ in range(nodes):
        with_room = [machine for machine, count in enumerate(counts) if count + 1 <= most_nodes[machine]]
        # This is Sainte-Laguë's method of apportionment.
        chosen = min(
            with_room or range(len(cores)), key=lambda machine: (counts[machine] + 0.5) / cores[machine]
        )
        counts[chosen] += 1
    return counts


def partition(nodes: Ints, links: Ints, weights: Floats, counts: Sequence[int]) -> list[list[int]]:
    """Split the sorted `nodes` into parts of exactly these sizes, by recursive spectral bisection."""
    low, high = np.searchsorted(nodes, links).reshape(-1, 2).T.astype(np.int32)
    graph = csr_array((weights, (low, high)), shape=(len(nodes), len(nodes)))
    return [
        nodes[np.sort(part)].tolist() for part in _bisected(graph + graph.T, np.arange(len(nodes)), counts)
    ]


def _bisected(graph: csr_array, inside: Ints, counts: Sequence[int]) -> list[Ints]:
    if len(counts) == 1:
        return [inside]
    half = len(counts) // 2
    first_size = sum(counts[:half])
    subgraph = graph[inside][:, inside]
    order = _spectral_order(subgraph)
    # Either end of the order may give the smaller cut.
    candidates = [_refined(subgraph, start, first_size) for start in (order, order[::-1])]
    best = min(candidates, key=lambda nodes: subgraph[nodes[:first_size]][:, nodes[first_size:]].sum())
    first, second = inside[best[:first_size]], inside[best[first_size:]]
    return _bisected(graph, first, counts[:half]) + _bisected(graph, second, counts[half:])


def _refined(graph: csr_array, order: Ints, first_size: int) -> Ints:
    """Return an order of the nodes with a lighter cut after the first `first_size` of them.

    Kernighan and Lin's swaps see single links, where the spectrum sees only the whole graph.
    """
    if len(order) > _MOST_REFINED_NODES:
        return order
    import networkx as nx

    sides = set(order[:first_size].tolist()), set(order[first_size:].tolist())
    sides = nx.community.kernighan_lin_bisection(nx.from_scipy_sparse_array(graph), sides, seed=0)
    return np.concatenate([sorted(side) for side in (sides if len(sides[0]) == first_size else sides[::-1])])


def _spectral_order(graph: csr_array) -> Ints:
    """Order the nodes by component and then along its Fiedler vector, so that neighbours come close."""
    _, labels = connected_components(graph, directed=False)
    fiedler = np.zeros(len(labels))
    for label in np.flatnonzero(np.bincount(labels) > 2):
        members = np.flatnonzero(labels == label)
        fiedler[members] = _fiedler_vector(graph[members][:, members])
    return np.lexsort((fiedler, labels))


def _fiedler_vector(graph: csr_array) -> Floats:
    scale = diags_array(1 / np.sqrt(graph.sum(axis=1)))
    normalised = scale @ graph @ scale
    size = graph.shape[0]
    if size <= _MOST_DENSE_NODES:
        vectors = np.linalg.eigh(normalised.toarray())[1]
    else:
        start = np.random.default_rng(0).random(size)
        vectors = eigsh(normalised, 2, which="LA", v0=start, ncv=64, tol=_TOLERANCE)[1]
    fiedler: Floats = scale @ vectors[:, -2]
    return fiedler
