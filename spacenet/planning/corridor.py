"""The corridor: the few satellites that can matter to a scenario's packets."""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from spacenet.common.arrays import Bools, Ints
from spacenet.common.progress import Progress, no_progress
from spacenet.planning.conditions import named_nodes
from spacenet.planning.detours import detour_uses
from spacenet.planning.network import Links
from spacenet.planning.timeline import Timeline

_LINEAR_S = 1.0
"""Over this long, delays are linear in time to a microsecond, so a path best at both ends is best between."""


def corridor(timeline: Timeline, progress: Progress = no_progress) -> Bools:
    """Which nodes are in it.

    Those are the flows' stations and the nodes that the scenario names; the stations' satellites; every
    node on a flow's path at any step, scheduled faults and all; and the best detour round any one
    node or link of such a path, at every step.
    """
    world = timeline.world
    inside = np.zeros(len(world.nodes), bool)
    stations = slice(world.nodes.satellites, world.nodes.satellites + len(world.scenario.stations))
    inside[world.flows.ravel() if len(world.flows) else stations] = True
    named = list(named_nodes(world.scenario, world.nodes))
    inside[named] = True
    inside[timeline.ground.links[inside[timeline.ground.links[:, 1]], 0]] = True
    changes = {0, *timeline.isls.start.tolist(), *timeline.isls.end.tolist()}
    handovers = set(timeline.ground.start.tolist())
    for step, routes in enumerate(timeline.routes):
        inside[routes.satellites] = True
        if step in changes or step in handovers:
            inside[_ways_in(timeline, step, named)] = True
    for step, uses in _detours(timeline, changes | handovers) if len(world.flows) else ():
        inside |= uses > 0
        progress("Finding the corridor", step + 1, len(timeline.routes))
        if inside[world.nodes.forwards].all():
            break
    return inside


def _detours(timeline: Timeline, changes: set[int]) -> Iterator[tuple[int, Ints]]:
    """Steps, with how many detours pass each node. A step left out has the detours of its neighbours."""
    times_s, stride = timeline.world.times_s, max(1, int(_LINEAR_S / timeline.world.scenario.step_s))
    changes = changes | set(np.searchsorted(times_s, timeline.schedule.edges_s()).tolist())
    steps = {*range(0, len(times_s), stride), len(times_s) - 1, *changes, *(step - 1 for step in changes)}
    ahead = sorted((step for step in steps if 0 < step < len(times_s)), reverse=True)
    done, uses, tried = 0, detour_uses(timeline, 0), {}
    yield done, uses
    while ahead:
        if (step := ahead[-1]) not in tried:
            tried[step] = detour_uses(timeline, step)
        if step > done + 1 and not np.array_equal(tried[step], uses):
            ahead.append((done + step) // 2)
        else:
            done, uses = ahead.pop(), tried.pop(step)
            yield done, uses


def _ways_in(timeline: Timeline, step: int, named: list[int]) -> list[int]:
    """The best way from the first flow's source to each named node, so that none is an island."""
    world = timeline.world
    origin = int(world.flows[0, 0]) if len(world.flows) else world.nodes.satellites
    if not named:
        return []
    _, before = dijkstra(
        _graph(timeline.links(step), len(world.nodes)), False, origin, return_predecessors=True
    )
    way = []
    for node in named:
        while node >= 0:
            way.append(node)
            node = int(before[node])
    return way


def _graph(links: Links, nodes: int) -> csr_array:
    return csr_array((links.cost, tuple(links.ends.T.astype(np.int32))), shape=(nodes, nodes))
