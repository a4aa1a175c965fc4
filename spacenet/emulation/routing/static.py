"""Provides static routing: the controller installs the planner's routes, and no daemon runs."""

from collections import defaultdict
from itertools import chain

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from spacenet.common.arrays import Ints
from spacenet.emulation.context import RunContext
from spacenet.emulation.routing.router import Router
from spacenet.emulation.scheduler import NetworkState

_NO_ROUTE = -1
_DRAINING_COST = 1e9
"""This exceeds any path's cost, so a draining link serves only as a last resort, as in a bent pipe."""


class StaticRouter(Router):
    """Installs a tree of cheapest paths towards each destination."""

    title = "static routes"

    def __init__(self, context: RunContext) -> None:
        super().__init__(context)
        self._destinations = context.selection.destinations
        self._installed = np.full((len(self._destinations), len(context.world.nodes)), _NO_ROUTE)

    def apply(self, network: NetworkState) -> None:
        wanted = self._next_hops(network)
        changes: dict[int, dict[int, int | None]] = defaultdict(dict)
        for row, node in zip(*(axis.tolist() for axis in np.nonzero(wanted != self._installed)), strict=True):
            via = int(wanted[row, node])
            changes[node][self._destinations[row]] = None if via == _NO_ROUTE else via
        # The nodes on the flows' paths change first, each path's ends last, so that a flow switches quickly.
        on_paths = [node for path in network.paths for node in (*path[1:-1], *path[:1], *path[-1:])]
        for node in dict.fromkeys((*on_paths, *changes)):
            if node in changes:
                self.context.dataplane.set_routes(node, changes[node])
        self._installed = wanted

    def _next_hops(self, network: NetworkState) -> Ints:
        """Return the next hops, with a row for each destination and a column for each node.

        A node that does not forward must be a leaf. So the edges that leave such a node belong to a twin
        vertex, where only that node's own tree starts.
        """
        forwards = self.context.world.nodes.forwards
        count = len(forwards)
        twin = (np.arange(count) + count * ~forwards).astype(np.int32)
        cost = (
            dict.fromkeys(network.draining, _DRAINING_COST) | network.cost
            if network.draining
            else network.cost
        )
        low, high = np.fromiter(chain.from_iterable(cost), np.int32, 2 * len(cost)).reshape(-1, 2).T
        edges = (twin[np.concatenate((low, high))], np.concatenate((high, low)))
        graph = csr_array(
            (np.tile(np.fromiter(cost.values(), float, len(cost)), 2), edges), shape=(2 * count, 2 * count)
        )
        _, predecessors = dijkstra(graph, indices=twin[self._destinations], return_predecessors=True)
        predecessors = predecessors[:, :count]
        next_hops: Ints = np.where(predecessors < 0, _NO_ROUTE, predecessors % count)
        next_hops[np.arange(len(self._destinations)), self._destinations] = _NO_ROUTE
        return next_hops
