"""Under any single fault, the corridor holds the constellation's best path, as SciPy finds it."""

import math
from itertools import pairwise

import numpy as np
import pytest
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from spacenet.planning.corridor import _detours, corridor
from spacenet.planning.detours import detour_uses
from spacenet.planning.timeline import make_timeline
from spacenet.planning.world import NO_LINKS
from spacenet.scenario.loading import load_scenario
from tests.planning.small import as_set, small


def cheapest(world, links, flow, held, live, fault):
    """Return the cost of a flow's best path among the `live` nodes, with stations attached by the model."""
    ends, satellites = links.ends, world.nodes.satellites
    is_hit = (ends == fault).all(axis=1) if len(fault) == 2 else (ends == fault[0]).any(axis=1)
    works = live[ends].all(axis=1) & ~is_hit
    rows = np.flatnonzero(works & (ends[:, 1] < satellites)).tolist()
    for station in flow[flow >= satellites]:
        station_rows = np.flatnonzero(works & (ends[:, 1] == station)).tolist()
        station_rows.sort(key=lambda row: (tuple(ends[row]) not in held, links.length_km[row]))
        rows += station_rows if world.scenario.ground.selection == "route" else station_rows[:1]
    graph = csr_array((links.cost[rows], tuple(ends[rows].T.astype(np.int32))), shape=(len(live),) * 2)
    return dijkstra(graph, False, flow[0])[flow[1]]


def assert_holds_best_detours(timeline, steps):
    """Check that the corridor has the best detour for each fault on each path, at these steps.

    Return the corridor, and how many of the faults had a detour.
    """
    world = timeline.world
    inside = corridor(timeline)
    detours = 0
    for step in steps:
        geometry = world.geometry(step, world.position_km(step), timeline.intended.at(step))
        isls, usable = world.working_links(geometry, timeline.schedule.at(world.times_s[step]))
        keeps_satellite = step and world.scenario.ground.selection == "longest"
        links = isls.joined(usable)
        held = as_set(timeline.ground.at(step - 1) if keeps_satellite else NO_LINKS)
        for index, flow in enumerate(world.flows):
            path = world.node_path(timeline.routes[step], index)
            faults = [*((node,) for node in path[1:-1]), *(tuple(sorted(link)) for link in pairwise(path))]
            for fault in faults:
                best_cost, corridor_cost = (
                    cheapest(world, links, flow, held, live, fault) for live in (inside | True, inside)
                )
                assert corridor_cost == pytest.approx(best_cost, rel=1e-12), (step, index, fault)
                detours += math.isfinite(best_cost)
    return inside, detours


def test_detours_are_renewed_while_the_path_stays_the_same():
    """In this scenario the best detour round satellite 260 changes at 111 s, and the path does not."""
    stations = {"miami": {"lat": 25.761681, "lon": -80.191788}, "calgary": {"lat": 51.05, "lon": -114.066666}}
    scenario = {"start": "2024-06-10T08:23:00Z", "constellation": "starlink-907", "stations": stations}
    timeline = make_timeline(load_scenario({**scenario, "topology": {"interval": "1min"}}))
    inside, detours = assert_holds_best_detours(timeline, range(1, 120, 2))
    assert detours > 800
    assert inside.sum() < 100


def test_the_steps_that_are_passed_over_have_no_other_detour(monkeypatch):
    """The interval between searches is lengthened from a second, so that detours change within it."""
    timeline = small({"step": "2s", "duration": "4min", "flows": [["quito", "oslo"]]})
    all_detours = {detour_uses(timeline, step).tobytes() for step in range(120)}
    monkeypatch.setattr("spacenet.planning.corridor._LINEAR_S", 30)
    tried = [uses.tobytes() for _, uses in _detours(timeline, set(timeline.ground.start.tolist()))]
    assert set(tried) == all_detours
    assert 3 < len(all_detours) < len(tried) < 80


@pytest.mark.parametrize("cost", ["delay", "hops"])
@pytest.mark.parametrize("selection", ["nearest", "longest", "route"])
@pytest.mark.parametrize("flows", [[["quito", "oslo"], ["dakar", "oslo"]], [["perth", 7], [9, 30]]])
def test_every_rule_and_kind_of_flow(flows, selection, cost):
    events = [{"at": "1min", "fail": 12}, {"at": "2min", "weather": "oslo", "loss_db": 78}]
    keys = {"flows": flows, "ground.selection": selection, "emulation.cost": cost, "events": events}
    inside, detours = assert_holds_best_detours(small({**keys, "duration": "3min"}), range(9))
    assert detours > 100
    assert not inside.all()
