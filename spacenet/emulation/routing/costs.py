"""Which costs link-state routers must be given, so that they choose the planned paths.

Every link's true cost changes at every step, and every change floods the whole network. So the routers keep
the costs that they have, until under those a flow's planned path is no longer the one cheapest path. Then
the links of that path and of its rival get their true costs.

That is the policy `needed`. The others leave the routers to themselves: a link gets its true cost as its life
begins, and then never or at an interval.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from spacenet.emulation.dataplane.state import Link, Phase
from spacenet.emulation.scheduler import NetworkState, Path, path_links
from spacenet.planning.nodes import Nodes

_MOST_ROUNDS = 30
"""Each round corrects one rival of each flow. The bound only keeps a step from running on."""


class CostRange(NamedTuple):
    """The costs that a protocol can give a link."""

    highest: int
    no_transit: int
    """Added to the links that leave a node which does not forward, so that no route passes through it, even
    for the moment of a handover. It changes no choice of that node."""


class CostUpdates:
    """The cost that the routers hold for each link, changed no more often than the flows need."""

    def __init__(self, nodes: Nodes, cost_range: CostRange, policy: str | float = "needed") -> None:
        """`policy` is the value of `emulation.cost_updates`."""
        self.costs: dict[Link, int] = {}
        self._nodes, (self._highest, self._no_transit) = nodes, cost_range
        self._policy, self._period = policy, 0
        self._in_use: set[Link] = set()
        self._settled: tuple[list[Path], dict[Link, Phase]] | None = None

    def cost_from(self, node: int, link: Link) -> int:
        return min(self._highest, self.costs[link] + (0 if self._nodes.forwards[node] else self._no_transit))

    def update(self, network: NetworkState) -> None:
        if self._policy == "needed":
            self._steer(network)
            return
        # A step's time may fall a rounding error short of its period's.
        period = 0 if isinstance(self._policy, str) else int(network.time_s / self._policy + 1e-9)
        self._keep_costs(network, self._in_use if period == self._period else set())
        self._period = period

    def is_cheapest(self, network: NetworkState, path: Path) -> bool:
        """Whether it is over links in use, and no other path costs the routers less."""
        links = list(path_links(path))
        if not links or not all(link in network.cost for link in links):
            return False
        cost = sum(self.cost_from(node, link) for node, link in zip(path, links, strict=False))
        return bool(cost <= dijkstra(self._graph(network), indices=path[0])[path[-1]])

    def _keep_costs(self, network: NetworkState, kept: set[Link]) -> None:
        """Other links in use get their true cost, and those out of use the highest."""
        costs = {}
        for link, state in network.links.items():
            if link in network.cost:
                costs[link] = self.costs[link] if link in kept else self._whole(network.cost[link])
            elif state.phase is Phase.SILENT:
                # The routers must find out for themselves.
                costs[link] = self.costs.get(link, self._highest)
            else:
                costs[link] = self._highest
        self.costs, self._in_use = costs, set(network.cost)

    def _steer(self, network: NetworkState) -> None:
        # Costs that gave these paths over these links still do, however the true ones have drifted.
        phases = {link: state.phase for link, state in network.links.items()}
        if (network.paths, phases) == self._settled and self._in_use == network.cost.keys():
            return
        self._settled = None
        self._keep_costs(network, self._in_use)
        fresh: set[Link] = set()
        for _ in range(_MOST_ROUNDS):
            rivals = self._rival_paths(network)
            if not rivals:
                self._settled = (network.paths, phases)
                return
            for planned, rival in rivals:
                self._correct_costs(network, planned, rival, fresh)

    def _correct_costs(self, network: NetworkState, planned: Path, rival: Path, fresh: set[Link]) -> None:
        disputed = set(path_links(planned)) ^ set(path_links(rival))
        stale = {link for link in disputed - fresh if self.costs[link] != self._whole(network.cost[link])}
        fresh |= disputed
        for link in stale:
            self.costs[link] = self._whole(network.cost[link])
        if not stale:
            # The true costs differ by less than their rounding.
            last = next(path_links(rival[-2:]))
            self.costs[last] = min(self._highest - 1, self.costs[last] + 1)

    def _rival_paths(self, network: NetworkState) -> list[tuple[Path, Path]]:
        """For each flow that they might route otherwise: the start of its path, and a rival as cheap."""
        paths = [path for path in network.paths if path]
        if not paths:
            return []
        graph = self._graph(network)
        sources = sorted({path[0] for path in paths})
        distances, befores = dijkstra(graph, indices=sources, return_predecessors=True)
        trees = dict(zip(sources, zip(distances, befores, strict=True), strict=True))
        into = graph.tocsc()
        rivals = []
        for path in paths:
            distance, before = trees[path[0]]
            for place, node in enumerate(path[1:], 1):
                edges = slice(into.indptr[node], into.indptr[node + 1])
                tails = into.indices[edges]
                others = set(tails[distance[tails] + into.data[edges] <= distance[node]].tolist()) - {
                    path[place - 1]
                }
                if others:
                    rivals.append((path[: place + 1], (*_from_root(before, min(others)), node)))
                    break
        return rivals

    def _whole(self, cost: float) -> int:
        return min(self._highest - 1, max(1, round(cost)))

    def _graph(self, network: NetworkState) -> csr_array:
        edges = [(a, b, self.cost_from(a, link)) for link in network.cost for a, b in (link, link[::-1])]
        tails, heads, costs = np.array(edges, np.int32).T
        return csr_array((costs.astype(float), (tails, heads)), shape=(len(self._nodes),) * 2)


def _from_root(before: np.ndarray, node: int) -> Path:
    path = [node]
    while before[path[-1]] >= 0:
        path.append(int(before[path[-1]]))
    return tuple(reversed(path))
