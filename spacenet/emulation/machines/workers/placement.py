"""Which worker holds which node: shares by cores and memory, cut so that few links cross."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import eigsh

from spacenet.common.arrays import Floats, Ints

_MOST_DENSE_NODES = 300
_MOST_REFINED_NODES = 2000
"""It takes about a second for these."""
_TOLERANCE = 1e-6


def shares(nodes: int, cores: Sequence[int], most_nodes: Sequence[float]) -> list[int]:
    """In proportion to the cores, as far as memory allows. What fits nowhere is shared out all the same."""
    counts = [0] * len(cores)
    for _ in range(nodes):
        with_room = [one for one, count in enumerate(counts) if count + 1 <= most_nodes[one]]
        # Sainte-Laguë's method.
        counts[min(with_room or range(len(cores)), key=lambda one: (counts[one] + 0.5) / cores[one])] += 1
    return counts


def partition(nodes: Ints, links: Ints, weights: Floats, counts: Sequence[int]) -> list[list[int]]:
    """Parts of exactly these sizes, by recursive spectral bisection. `nodes` is sorted."""
    low, high = np.searchsorted(nodes, links).reshape(-1, 2).T.astype(np.int32)
    graph = csr_array((weights, (low, high)), shape=(len(nodes), len(nodes)))
    return [
        nodes[np.sort(part)].tolist() for part in _bisected(graph + graph.T, np.arange(len(nodes)), counts)
    ]


def _bisected(graph: csr_array, inside: Ints, counts: Sequence[int]) -> list[Ints]:
    if len(counts) == 1:
        return [inside]
    half = len(counts) // 2
    own, first = graph[inside][:, inside], sum(counts[:half])
    order = _spectral_order(own)
    # Either end of the order may give the smaller cut.
    orders = [_refined(own, one, first) for one in (order, order[::-1])]
    order = inside[min(orders, key=lambda one: own[one[:first]][:, one[first:]].sum())]
    return _bisected(graph, order[:first], counts[:half]) + _bisected(graph, order[first:], counts[half:])


def _refined(graph: csr_array, order: Ints, first: int) -> Ints:
    """By Kernighan and Lin's swaps, which see single links where the spectrum sees only the whole."""
    if len(order) > _MOST_REFINED_NODES:
        return order
    import networkx as nx

    sides = set(order[:first].tolist()), set(order[first:].tolist())
    sides = nx.community.kernighan_lin_bisection(nx.from_scipy_sparse_array(graph), sides, seed=0)
    return np.concatenate([sorted(side) for side in (sides if len(sides[0]) == first else sides[::-1])])


def _spectral_order(graph: csr_array) -> Ints:
    """Component by component, each along its Fiedler vector, so that neighbours come close together."""
    _, labels = connected_components(graph, directed=False)
    fiedler = np.zeros(len(labels))
    for label in np.flatnonzero(np.bincount(labels) > 2):
        members = np.flatnonzero(labels == label)
        fiedler[members] = _fiedler_vector(graph[members][:, members])
    return np.lexsort((fiedler, labels))


def _fiedler_vector(graph: csr_array) -> Floats:
    scale = diags_array(1 / np.sqrt(graph.sum(axis=1)))
    normalised, size = scale @ graph @ scale, graph.shape[0]
    if size <= _MOST_DENSE_NODES:
        vectors = np.linalg.eigh(normalised.toarray())[1]
    else:
        start = np.random.default_rng(0).random(size)
        vectors = eigsh(normalised, 2, which="LA", v0=start, ncv=64, tol=_TOLERANCE)[1]
    fiedler: Floats = scale @ vectors[:, -2]
    return fiedler
