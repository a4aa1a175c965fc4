"""Times a planning step for all pairs of many stations, against SciPy's shortest-path trees alone."""

import tempfile
import time

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from spacenet.planning.conditions import Conditions
from spacenet.planning.timeline import make_timeline
from spacenet.results.folder import RunFolder
from spacenet.results.writing import write_plan
from spacenet.scenario.loading import load_scenario

STEPS = 300


def planned(cities, steps):
    """Return the timeline, and the CPU time taken to plan it and to write its whole run folder."""
    keys = {"topology": {"algorithm": "plus-grid"}, "ground": {"selection": "route"}, "duration": steps}
    scenario = load_scenario({"constellation": "starlink-1584", "stations": cities, **keys})
    with tempfile.TemporaryDirectory() as folder:
        started_s = time.process_time()
        timeline = make_timeline(scenario)
        write_plan(RunFolder.claim(folder, "pairs"), timeline)
        return timeline, time.process_time() - started_s


def scipy_step(timeline, step):
    """Return each flow's delay by SciPy, and the time that its trees took.

    Paths end at a copy of each station, so that no station forwards.
    """
    world = timeline.world
    geometry = world.geometry(step, world.position_km(step), timeline.intended.at(step))
    isls, ground = world.working_links(geometry, Conditions())
    nodes, stations = len(world.nodes), len(world.nodes.stations)
    edges = np.concatenate(
        (isls.ends, isls.ends[:, ::-1], ground.ends[:, ::-1], ground.ends + np.array([0, stations]))
    )
    delay_ms = np.concatenate((isls.delay_ms, isls.delay_ms, ground.delay_ms, ground.delay_ms))
    graph = csr_array((delay_ms, tuple(edges.T.astype(np.int32))), shape=(nodes + stations,) * 2)
    started_s = time.process_time()
    least_ms, _ = dijkstra(graph, indices=np.arange(nodes - stations, nodes), return_predecessors=True)
    took_s = time.process_time() - started_s
    return least_ms[world.flows[:, 0] - world.nodes.satellites, world.flows[:, 1] + stations], took_s


def step_times_ms(cities):
    """Return SciPy's and the planner's time for a step, and whether their delays agree.

    The time of a plan of one step is subtracted from the planner's, as start-up.
    """
    planned(cities, 1)
    _, startup_s = planned(cities, 1)
    timeline, total_s = planned(cities, STEPS + 1)
    scipy_s = 0.0
    same = True
    for step in range(STEPS):
        least_ms, took_s = scipy_step(timeline, step)
        planner_ms = np.nan_to_num(timeline.routes[step].one_way_ms, nan=np.inf)
        scipy_s += took_s
        same = same and np.allclose(planner_ms, least_ms, rtol=1e-12)
    return 1000 * scipy_s / STEPS, 1000 * (total_s - startup_s) / STEPS, same
