"""Checks the network's states, the corridor and the steering of costs against NetworkX, without packets."""

from itertools import pairwise

import networkx as nx
import numpy as np
import pytest

import spacenet
from spacenet.emulation.dataplane.state import Phase
from spacenet.emulation.routing.costs import CostUpdates
from spacenet.emulation.routing.frr.ospf import OSPF_COSTS
from spacenet.emulation.routing.islands import start_up_stages
from spacenet.emulation.scheduler import LinkScheduler
from spacenet.planning.corridor import corridor
from spacenet.planning.timeline import make_timeline
from tests.emulation.rig import ring

LEAD_STEPS = 4
CITIES = {
    "new-york": {"lat": 40.7, "lon": -73.9},
    "san-francisco": {"lat": 37.8, "lon": -122.4},
    "miami": {"lat": 25.8, "lon": -80.2},
}


def timeline_of(**overrides):
    settings = {"stations": CITIES, "duration": 70, "topology.interval": 30, "topology.horizon": 60}
    return make_timeline(spacenet.load_scenario("s4", {**settings, **overrides}))


def states_of(timeline):
    scheduler, network = LinkScheduler(timeline, corridor(timeline), LEAD_STEPS), None
    for step, time_s in enumerate(timeline.world.times_s):
        network = scheduler.state_at(step, time_s, network, network.draining if network else ())
        yield network


@pytest.mark.parametrize("selection", ["nearest", "longest", "route"])
def test_the_corridor_has_the_paths_and_delays_of_the_whole_constellation(selection):
    timeline = timeline_of(**{"ground.selection": selection})
    assert corridor(timeline).sum() < 200
    for network, routes in zip(states_of(timeline), timeline.routes, strict=True):
        assert [path[1:-1] for path in network.paths] == [routes.path(flow) for flow in range(3)]
        assert network.routes.one_way_ms == pytest.approx(routes.one_way_ms, nan_ok=True)


def test_the_corridor_holds_the_best_detour_round_every_satellite_and_link():
    plan = spacenet.plan(spacenet.load_scenario("s4", {"duration": 1}))
    inside = np.array(plan._timeline.world.nodes.labels)[corridor(plan._timeline)]
    graph, path = plan.graph(), plan.path("new-york", "san-francisco")
    views = [nx.restricted_view(graph, [node], []) for node in path[1:-1]]
    views += [nx.restricted_view(graph, [], [link]) for link in pairwise(path)]
    for view in views:
        assert set(nx.shortest_path(view, "new-york", "san-francisco", "delay_ms")) <= set(inside)


def test_the_corridor_takes_in_the_detour_that_many_scheduled_faults_need():
    flows = [["new-york", "miami"]]
    healthy = timeline_of(duration=1, flows=flows)
    victims = np.array(healthy.world.nodes.labels)[corridor(healthy)][:-2].tolist()
    broken = timeline_of(duration=2, flows=flows, events=[{"at": 1, "fail": name} for name in victims])
    detour = list(broken.routes[1].path(0))
    assert not corridor(healthy)[detour].all()
    assert corridor(broken)[detour].all()


def test_with_pointing_no_link_in_orbit_is_up_outside_its_lifetime_and_they_drain_within_it():
    timeline, drained = timeline_of(**{"topology.acquisition": 10, "topology.algorithm": "greedy"}), 0
    scheduler, network = LinkScheduler(timeline, corridor(timeline), LEAD_STEPS), None
    for step, time_s in enumerate(timeline.world.times_s):
        network = scheduler.state_at(step, time_s, network)
        in_orbit = {link for link in network.links if link[1] < timeline.world.nodes.satellites}
        with_carrier = {link for link in in_orbit if network.links[link].phase is not Phase.DOWN}
        assert with_carrier <= set(map(tuple, timeline.isls.at(step).tolist()))
        assert [bool(path) for path in network.paths] == (timeline.routes[step].hops > 0).tolist()
        drained += len(with_carrier & network.draining.keys())
    assert drained


def test_planned_links_are_spare_before_their_lifetime_and_drain_after_it():
    networks, made, ended = list(states_of(timeline_of())), 0, 0
    for before, network in pairwise(networks):
        for link in network.cost.keys() - before.cost.keys():
            assert before.links[link].phase is Phase.SPARE
            made += 1
        assert network.draining.keys() <= before.cost.keys() - network.cost.keys()
        assert {link for link, state in network.links.items() if state.phase is Phase.UP} == {
            *network.cost,
            *network.draining,
        }
        ended += len(network.draining)
    assert min(made, ended) > 5


def test_the_backgrounds_links_change_a_few_a_step_and_only_within_their_lifetime():
    timeline = timeline_of(**{"topology.interval": 40, "topology.horizon": 600})
    inside = corridor(timeline)
    scheduler = LinkScheduler(timeline, np.ones_like(inside), 25, frozenset(np.flatnonzero(~inside).tolist()))
    networks = [scheduler.state_at(0, 0.0, None)]
    for step in range(1, 70):
        networks.append(scheduler.state_at(step, float(step), networks[-1], networks[-1].draining))
    for before, network in pairwise(networks):
        planned = set(map(tuple, timeline.links(network.step).ends.tolist()))
        assert {link for link in planned if inside[list(link)].all()} <= network.cost.keys() <= planned
        assert sum(not inside[list(link)].all() for link in network.cost.keys() ^ before.cost.keys()) <= 10
    assert timeline.replans[1].made > 100
    assert networks[-1].cost.keys() == planned


@pytest.mark.parametrize(("cost", "is_protected"), [("delay", True), ("hops", False)])
def test_no_spare_link_is_lit_where_a_long_path_would_prefer_it(cost, is_protected):
    scenario = ring(140, east_lon=178, altitude_km=550, duration=60, emulation={"cost": cost})
    timeline = make_timeline(spacenet.load_scenario(scenario))
    scheduler = LinkScheduler(timeline, corridor(timeline), 60, max_path_cost=OSPF_COSTS.highest)
    phases = {state.phase for state in scheduler.state_at(0, 0.0, None).links.values()}
    assert phases == {Phase.UP, Phase.SPARE if is_protected else Phase.DOWN}
    assert not scheduler.lacked_overlap
    states = [scheduler.state_at(0, 0.0, None)]
    for step in range(1, 60):
        states.append(scheduler.state_at(step, step, states[-1]))
    assert len({state.paths[0] for state in states}) > 1
    assert scheduler.lacked_overlap is not is_protected


def test_a_link_does_not_linger_where_it_would_carry_what_the_plan_cuts_off():
    timeline = make_timeline(
        spacenet.load_scenario(ring(duration=900, step=10, ground={"min_elevation_deg": 60}))
    )
    lost = [
        network
        for before, network in pairwise(states_of(timeline))
        if len(network.ground) < len(before.ground)
    ]
    assert lost
    assert not any(network.draining for network in lost)


@pytest.mark.parametrize(
    ("cost", "selection"),
    [("delay", "nearest"), ("delay", "route"), ("hops", "nearest"), ("score", "longest")],
)
def test_under_the_steered_costs_the_planned_path_is_the_only_shortest_and_few_costs_change(cost, selection):
    timeline = timeline_of(**{"emulation.cost": cost, "ground.selection": selection})
    steering = CostUpdates(timeline.world.nodes, OSPF_COSTS)
    drifts = links_seen = 0
    for network in states_of(timeline):
        before = dict(steering.costs)
        steering.update(network)
        graph = nx.DiGraph()
        for link in network.links:
            graph.add_weighted_edges_from((a, b, steering.cost_from(a, link)) for a, b in (link, link[::-1]))
        for path in [planned[::order] for planned in network.paths if planned for order in (1, -1)]:
            assert list(nx.all_shortest_paths(graph, path[0], path[-1], "weight")) == [list(path)]
        drifts += sum(
            before.get(link, OSPF_COSTS.highest) not in (OSPF_COSTS.highest, steering.costs[link])
            for link in network.cost
        )
        links_seen += len(network.cost)
    assert drifts < 0.05 * links_seen


def test_no_satellite_routes_through_a_station_while_both_links_of_a_handover_look_cheap():
    timeline = timeline_of()
    nodes = timeline.world.nodes
    steering, handovers = CostUpdates(nodes, OSPF_COSTS), 0
    for network in states_of(timeline):
        before = dict(steering.costs)
        steering.update(network)
        if any(nodes.is_station(high) for _, high in network.draining):
            handovers += 1
            halfway = CostUpdates(nodes, OSPF_COSTS)
            halfway.costs = {link: min(cost, before.get(link, cost)) for link, cost in steering.costs.items()}
            graph = nx.DiGraph()
            for link in halfway.costs:
                graph.add_weighted_edges_from(
                    (a, b, halfway.cost_from(a, link)) for a, b in (link, link[::-1])
                )
            for path in filter(None, network.paths):
                for route in nx.shortest_path(graph, target=path[0], weight="weight").values():
                    assert not any(map(nodes.is_station, route[1:-1]))
    assert handovers


def test_start_up_stages_hold_every_link_once_and_leave_few_for_the_last():
    links = sorted(
        tuple(sorted(edge))
        for edge in nx.convert_node_labels_to_integers(nx.grid_2d_graph(30, 30, True)).edges
    )
    stages = start_up_stages(links)
    assert sorted(link for stage in stages for link in stage) == links
    assert len(stages[-1]) < len(links) / 5
    assert start_up_stages(links[:50]) == [links[:50]]


@pytest.mark.parametrize("policy", ["once", 20.0])
def test_left_alone_a_link_keeps_the_cost_that_it_had_as_its_lifetime_or_the_period_began(policy):
    timeline = timeline_of()
    updates, given, stale, off_plan = CostUpdates(timeline.world.nodes, OSPF_COSTS, policy), {}, 0, 0
    for network in states_of(timeline):
        updates.update(network)
        kept = {} if policy != "once" and network.time_s % policy == 0 else given
        given = {link: kept.get(link, round(cost)) for link, cost in network.cost.items()}
        assert {link: updates.costs[link] for link in network.cost} == given
        stale += sum(given[link] != round(cost) for link, cost in network.cost.items())
        graph = nx.Graph((*link, {"weight": cost}) for link, cost in given.items())
        for path in filter(None, network.paths):
            best = nx.shortest_path(graph, path[0], path[-1], "weight")
            is_best = nx.path_weight(graph, path, "weight") == nx.path_weight(graph, best, "weight")
            assert updates.is_cheapest(network, tuple(best))
            assert updates.is_cheapest(network, path) == is_best
            off_plan += not is_best
    assert stale
    assert off_plan
