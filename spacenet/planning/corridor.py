"""The corridor is the small set of nodes that can matter to a scenario's packets."""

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
"""Over an interval this long, delays are linear in time to within a microsecond. So a path that is best at
both ends of the interval is best throughout.
"""


def corridor(timeline: Timeline, progress: Progress = no_progress) -> Bools:
    """Return, for each node, whether it is in the corridor.

    The corridor has the flows' stations and the nodes that the scenario names; the stations' satellites;
    every node on a flow's path at any step, under the scheduled faults; and the best detour round any one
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
            inside[_paths_to_named(timeline, step, named)] = True
    for step, uses in _detours(timeline, changes | handovers) if len(world.flows) else ():
        inside |= uses > 0
        progress("Choosing the live satellites", step + 1, len(timeline.routes))
        if inside[world.nodes.forwards].all():
            break
    return inside


def _detours(timeline: Timeline, changes: set[int]) -> Iterator[tuple[int, Ints]]:
    """Yield steps, each with the number of detours that pass each node.

    Where two yielded steps have the same detours, the steps between them are skipped, since they have those
    detours too. Elsewhere, bisection finds the step of each change.
    """
    times_s = timeline.world.times_s
    stride = max(1, int(_LINEAR_S / timeline.world.scenario.step_s))
    changes = changes | set(np.searchsorted(times_s, timeline.schedule.edges_s()).tolist())
    steps = {*range(0, len(times_s), stride), len(times_s) - 1, *changes, *(step - 1 for step in changes)}
    pending = sorted((step for step in steps if 0 < step < len(times_s)), reverse=True)
    last_step = 0
    uses = detour_uses(timeline, 0)
    uses_by_step = {}
    yield last_step, uses
    while pending:
        if (step := pending[-1]) not in uses_by_step:
            uses_by_step[step] = detour_uses(timeline, step)
        if step > last_step + 1 and not np.array_equal(uses_by_step[step], uses):
            pending.append((last_step + step) // 2)
        else:
            last_step, uses = pending.pop(), uses_by_step.pop(step)
            yield last_step, uses


def _paths_to_named(timeline: Timeline, step: int, named: list[int]) -> list[int]:
    """Return the nodes on the best path from the first flow's source to each named node.

    With these paths in the corridor, no named node is cut off.
    """
    world = timeline.world
    origin = int(world.flows[0, 0]) if len(world.flows) else world.nodes.satellites
    if not named:
        return []
    _, predecessor = dijkstra(
        _graph(timeline.links(step), len(world.nodes)), False, origin, return_predecessors=True
    )
    on_paths = []
    for node in named:
        while node >= 0:
            on_paths.append(node)
            node = int(predecessor[node])
    return on_paths


def _graph(links: Links, nodes: int) -> csr_array:
    return csr_array((links.cost, tuple(links.ends.T.astype(np.int32))), shape=(nodes, nodes))
