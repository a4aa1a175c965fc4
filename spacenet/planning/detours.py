"""This module finds the best detour round each single fault, for the flows at one step."""

import math
from collections.abc import Callable

import numpy as np

from spacenet.common.arrays import Floats, Ints
from spacenet.common.compiled import compiled, inlined
from spacenet.planning.conditions import Conditions
from spacenet.planning.network import Links
from spacenet.planning.nodes import TERMINAL
from spacenet.planning.timeline import Timeline
from spacenet.planning.trees import NO_LINK, Entries, Frontier, Graph, graph_of, grow_tree
from spacenet.planning.world import NO_LINKS, World


def detour_uses(timeline: Timeline, step: int) -> Ints:
    """Return, for each node, how often it is on a detour round one failed node or link of a flow's path."""
    world = timeline.world
    geometry = world.geometry(step, world.position_km(step), timeline.intended.at(step))
    conditions = timeline.schedule.at(world.times_s[step])
    isls, usable = world.working_links(geometry, conditions)
    previous = timeline.ground.at(step - 1) if step else NO_LINKS
    matters = np.isin(usable.ends[:, 1], world.flows) | world.nodes.forwards[usable.ends[:, 1]]
    choose = world.chooser(step, isls, usable, previous)
    finder = _DetourFinder(world, isls.joined(world.fibre(conditions)), usable.only(matters), choose)
    for flow in world.flows:
        finder.mark(flow)
    return finder.uses


class _DetourFinder:
    """This tries faults on the network of one step, and counts the nodes of each detour in `uses`."""

    def __init__(self, world: World, fixed: Links, usable: Links, choose: Callable[[Links], Ints]) -> None:
        """`usable` holds the ground links that stations `choose` from, and `fixed` all other links."""
        self._world = world
        self._usable = usable
        self._choose = choose
        self.uses = np.zeros(len(world.nodes), np.int64)
        links = fixed.joined(usable)
        self._ends = links.ends
        self._graph = graph_of(links, world.nodes.forwards.copy())
        self._search = Frontier.of(len(self.uses))
        self._entry = np.empty(len(self.uses), np.int32)
        self._chosen = self._attach(np.arange(len(usable)))
        self._healthy = self._graph_with(self._chosen)

    def mark(self, flow: Ints) -> None:
        """Count the nodes of every detour of one flow."""
        guided = self._graph._replace(cost=np.empty_like(self._graph.cost))
        all_nodes = np.arange(len(self.uses))
        path = np.empty_like(self._entry)
        scratch = self._ends, self._search, self._entry, self.uses
        _mark_detours(self._healthy, guided, flow, all_nodes, path, *scratch)
        nodes = self._world.nodes
        path_chooses_satellite = self._world.scenario.ground.selection == "route"
        chosen = self._usable.ends[self._chosen]
        for satellite, station in chosen[np.isin(chosen[:, 1], flow)].tolist():
            if nodes.roles[station] is TERMINAL or not (path_chooses_satellite or nodes.forwards[station]):
                self._mark_handover(flow, (satellite,))
                self._mark_handover(flow, (satellite, station))

    def _mark_handover(self, flow: Ints, target: tuple[int, ...]) -> None:
        """Count the detour round a fault that takes away a station's satellite.

        The station takes its next satellite by its own rule, whatever the path then costs.
        """
        chosen = self._attach(np.flatnonzero(Conditions(frozenset([target])).unaffected(self._usable.ends)))
        satellite, station = self._usable.ends[chosen].T
        self.uses[satellite[(station == flow[0]) | (station == flow[1])]] += 1
        graph = self._graph_with(chosen)
        graph.forwards[target[0]] = len(target) > 1
        _mark_path(graph, flow, self._ends, self._search, self._entry, self.uses)
        graph.forwards[target[0]] = True

    def _attach(self, rows: Ints) -> Ints:
        return rows[self._choose(self._usable.only(rows))]

    def _graph_with(self, ground_rows: Ints) -> Graph:
        """Return the graph in which only these rows of the usable ground links are up."""
        fixed = len(self._ends) - len(self._usable)
        is_up = np.arange(len(self._ends)) < fixed
        is_up[fixed + ground_rows] = True
        return self._graph._replace(cost=np.where(is_up.take(self._graph.link), self._graph.cost, math.inf))


@compiled
def _mark_detours(
    graph: Graph,
    guided: Graph,
    flow: Ints,
    all_nodes: Ints,
    toward: Entries,
    ends: Ints,
    search: Frontier,
    entry: Entries,
    uses: Ints,
) -> None:
    """Walk the flow's path, fail each link and each node on it in turn, and count the detours' nodes."""
    grow_tree(graph, flow[1], all_nodes, search, toward)
    _guide(graph, search.least, guided.cost)
    node = flow[0]
    while toward[node] != NO_LINK:
        edge = graph.first_edge[node]
        while graph.link[edge] != toward[node]:
            edge += 1
        cost = guided.cost[edge]
        guided.cost[edge] = math.inf
        _mark_path(guided, flow, ends, search, entry, uses)
        guided.cost[edge] = cost
        node = graph.head[edge]
        if node != flow[1]:
            guided.forwards[node] = False
            _mark_path(guided, flow, ends, search, entry, uses)
            guided.forwards[node] = True


@inlined
def _guide(graph: Graph, to_go: Floats, cost: Floats) -> None:
    """Fill in the edge costs for an A* search, given each node's cost `to_go` to the destination.

    An edge costs only what it adds to the best whole path, so a search keeps close to its detour.
    """
    for node in range(len(to_go)):
        for edge in range(graph.first_edge[node], graph.first_edge[node + 1]):
            extra = graph.cost[edge] + to_go[graph.head[edge]] - to_go[node]
            cost[edge] = math.inf if math.isnan(extra) else max(extra, 0.0)


@compiled
def _mark_path(graph: Graph, flow: Ints, ends: Ints, search: Frontier, entry: Entries, uses: Ints) -> None:
    grow_tree(graph, flow[0], flow[1:], search, entry)
    node = flow[1]
    while entry[node] != NO_LINK:
        node = ends[entry[node], 0] + ends[entry[node], 1] - node
        uses[node] += 1
