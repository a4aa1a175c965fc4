"""Chooses the live nodes of a run, and those that the others have routes to."""

import logging

import numpy as np

from spacenet.common.progress import Progress
from spacenet.emulation.addresses import node_spec
from spacenet.emulation.context import NodeSelection
from spacenet.emulation.routing import ROUTERS, router_class
from spacenet.planning.conditions import named_nodes
from spacenet.planning.corridor import corridor
from spacenet.planning.timeline import Timeline

_log = logging.getLogger(__name__)

_MOST_FOREGROUND_ROUTERS = 150
"""Two cores keep about this many routers converged with hellos every second."""
_MOST_ROUTES = 20_000
"""This many routes, summed over all nodes, take tens of megabytes.

In a run that would have more, routes lead to a satellite only if the scenario names it.
"""


def select_nodes(timeline: Timeline, progress: Progress) -> NodeSelection:
    """Choose the live nodes, the destinations of routes, and the routers that run in the background."""
    world = timeline.world
    settings = world.scenario.emulation
    in_corridor = corridor(timeline, progress)
    for change in timeline.forwarding.changes if timeline.forwarding else ():
        in_corridor[list(change.journey.nodes)] = True
    live = np.ones_like(in_corridor) if settings.nodes == "all" else in_corridor
    nodes = np.flatnonzero(live).tolist()
    named = {*named_nodes(world.scenario, world.nodes), *world.flows.ravel().tolist()}
    routes_to_all = len(nodes) ** 2 <= _MOST_ROUTES
    destinations = [node for node in nodes if routes_to_all or node in named or world.nodes.is_station(node)]
    has_our_daemons = settings.routing in ROUTERS and router_class(settings.routing).runs_daemons
    is_large = has_our_daemons and settings.background_routers and len(nodes) > _MOST_FOREGROUND_ROUTERS
    background = frozenset(np.flatnonzero(live & ~in_corridor).tolist() if is_large else ())
    _log.info("%d nodes will be live, %d of them in the background", len(nodes), len(background))
    specs = {node: node_spec(world.nodes, node, settings.ip_versions) for node in nodes}
    return NodeSelection(live, specs, destinations, background)
