"""Works out which costs link-state routers must be given, so that they choose the planned paths.

Every link's true cost changes at every step, and every change floods the whole network. So the routers keep
the costs that they have, until under those a flow's planned path is no longer the one cheapest path. Then
the links of that path and of its rival get their true costs.

That is the policy `needed`. The others leave the routers to themselves: a link gets its true cost as its
lifetime begins, and then never or at an interval.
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
    """This describes the costs that a protocol can give a link."""

    highest: int
    no_transit: int
    """This cost is added to the links that leave a node which does not forward, so that no route passes
    through the node, even for the moment of a handover. The node's own choice of route is not changed."""


class CostUpdates:
    """Tracks the cost that the routers hold for each link, and changes it only as often as flows need."""

    def __init__(self, nodes: Nodes, cost_range: CostRange, policy: str | float = "needed") -> None:
        """`policy` is the value of `emulation.cost_updates`."""
        self.costs: dict[Link, int] = {}
        self._nodes = nodes
        self._highest, self._no_transit = cost_range
        self._policy = policy
        self._period = 0
        self._in_use: set[Link] = set()
        self._settled: tuple[list[Path], dict[Link, Phase]] | None = None

    def cost_from(self, node: int, link: Link) -> int:
        """Return the cost of leaving a node by one of its links."""
        return min(self._highest, self.costs[link] + (0 if self._nodes.forwards[node] else self._no_transit))

    def update(self, network: NetworkState) -> None:
        """Set `costs` for this state, as the policy asks."""
        if self._policy == "needed":
            self._steer(network)
            return
        # A step's time may fall a rounding error short of the start of its period.
        period = 0 if isinstance(self._policy, str) else int(network.time_s / self._policy + 1e-9)
        self._keep_costs(network, self._in_use if period == self._period else set())
        self._period = period

    def is_cheapest(self, network: NetworkState, path: Path) -> bool:
        """Return whether a path is over links in use, and no other path costs the routers less."""
        links = list(path_links(path))
        if not links or not all(link in network.cost for link in links):
            return False
        cost = sum(self.cost_from(node, link) for node, link in zip(path, links, strict=False))
        return bool(cost <= dijkstra(self._graph(network), indices=path[0])[path[-1]])

    def _keep_costs(self, network: NetworkState, kept: set[Link]) -> None:
        """Keep the costs of `kept`. Give other links in use their true cost, and unused links the highest."""
        costs = {}
        for link, state in network.links.items():
            if link in network.cost:
                costs[link] = self.costs[link] if link in kept else self._rounded(network.cost[link])
            elif state.phase is Phase.SILENT:
                # The routers must discover a silent fault for themselves.
                costs[link] = self.costs.get(link, self._highest)
            else:
                costs[link] = self._highest
        self.costs, self._in_use = costs, set(network.cost)

    def _steer(self, network: NetworkState) -> None:
        """Correct costs until each flow's planned path is the one cheapest path."""
        # Costs that gave these paths over these links still do, however the true costs have drifted.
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
        """Give true costs to the links that are on only one of the two paths, and add them to `fresh`."""
        disputed = set(path_links(planned)) ^ set(path_links(rival))
        stale = {link for link in disputed - fresh if self.costs[link] != self._rounded(network.cost[link])}
        fresh |= disputed
        for link in stale:
            self.costs[link] = self._rounded(network.cost[link])
        if not stale:
            # The true costs differ by less than their rounding, so the rival is made dearer by one unit.
            last = next(path_links(rival[-2:]))
            self.costs[last] = min(self._highest - 1, self.costs[last] + 1)

    def _rival_paths(self, network: NetworkState) -> list[tuple[Path, Path]]:
        """Return the start of the planned path and a rival as cheap, for each flow that could go astray."""
        paths = [path for path in network.paths if path]
        if not paths:
            return []
        graph = self._graph(network)
        sources = sorted({path[0] for path in paths})
        distances, predecessors = dijkstra(graph, indices=sources, return_predecessors=True)
        trees = dict(zip(sources, zip(distances, predecessors, strict=True), strict=True))
        incoming = graph.tocsc()
        rivals = []
        for path in paths:
            distance, predecessor = trees[path[0]]
            for place, node in enumerate(path[1:], 1):
                edges = slice(incoming.indptr[node], incoming.indptr[node + 1])
                tails = incoming.indices[edges]
                is_cheapest = distance[tails] + incoming.data[edges] <= distance[node]
                if rival_tails := set(tails[is_cheapest].tolist()) - {path[place - 1]}:
                    rivals.append((path[: place + 1], (*_from_root(predecessor, min(rival_tails)), node)))
                    break
        return rivals

    def _rounded(self, cost: float) -> int:
        return min(self._highest - 1, max(1, round(cost)))

    def _graph(self, network: NetworkState) -> csr_array:
        edges = [(a, b, self.cost_from(a, link)) for link in network.cost for a, b in (link, link[::-1])]
        tails, heads, costs = np.array(edges, np.int32).T
        return csr_array((costs.astype(float), (tails, heads)), shape=(len(self._nodes),) * 2)


def _from_root(predecessor: np.ndarray, node: int) -> Path:
    """Return the path from the root of a shortest-path tree to a node."""
    path = [node]
    while predecessor[path[-1]] >= 0:
        path.append(int(predecessor[path[-1]]))
    return tuple(reversed(path))
