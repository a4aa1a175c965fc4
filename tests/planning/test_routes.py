"""These tests compare paths, their figures and their statuses with NetworkX."""

import math
from itertools import combinations, pairwise

import networkx as nx
import numpy as np
import pytest

from spacenet.errors import InputError
from spacenet.planning import trees
from spacenet.planning.network import Links
from spacenet.planning.routes import STATUSES, RouteHistory, Routes, find_routes
from tests import oracle
from tests.planning.small import STATIONS, small


def links_of(costs):
    """Return links whose lengths in km equal their costs, and whose rates fall with their lengths."""
    cost = np.array(list(costs.values()), float)
    return Links(np.array(list(costs), np.int64).reshape(-1, 2), cost, np.outer(1000 / cost, [1, 1]), cost)


def forwarding(satellites, nodes):
    return np.arange(nodes) < satellites, satellites


def statuses(routes):
    return [STATUSES[status] for status in routes.status]


def assert_as_networkx_has_it(routes, graph, flows, satellites):
    """Check each flow's route against a graph whose edges hold `cost`, `km` and `mbps`."""
    for flow, (source, destination) in enumerate(flows):
        allowed = graph.subgraph([*range(satellites), source, destination])
        if nx.has_path(allowed, source, destination):
            path = list(dict.fromkeys([source, *routes.path(flow), destination]))
            assert routes.path(flow) == tuple(node for node in path if node < satellites)
            cheapest = nx.shortest_path_length(allowed, source, destination, "cost")
            assert nx.path_weight(allowed, path, "cost") == pytest.approx(cheapest, rel=1e-7)
            assert routes.one_way_ms[flow] == pytest.approx(nx.path_weight(allowed, path, "km") / 299.792458)
            slowest_mbps = min(graph.edges[link]["mbps"] for link in pairwise(path))
            assert routes.bottleneck_mbps[flow] == pytest.approx(slowest_mbps, rel=1e-5)
            assert (statuses(routes)[flow], routes.hops[flow]) == ("ok", len(routes.path(flow)))
        else:
            covered = all(end < satellites or graph.degree[end] for end in (source, destination))
            assert statuses(routes)[flow] == ("partitioned" if covered else "no-coverage")
            assert routes.path(flow) == ()
            assert np.isnan([routes.one_way_ms[flow], routes.bottleneck_mbps[flow]]).all()


def test_a_flow_gets_the_bottleneck_of_its_own_direction():
    links = Links(np.array([[0, 1], [0, 2]]), np.ones(2), np.array([[100.0, 10], [200, 30]]), np.ones(2))
    routes = find_routes(links, np.array([[1, 2], [2, 1]]), *forwarding(1, 3))
    assert routes.bottleneck_mbps.tolist() == [10, 30]


def test_a_nodes_role_alone_decides_whether_paths_pass_it():
    links, flows = links_of({(0, 2): 1, (0, 3): 1, (1, 3): 1, (1, 4): 1}), np.array([[2, 4]])
    assert statuses(find_routes(links, flows, *forwarding(2, 5))) == ["partitioned"]
    assert find_routes(links, flows, np.array([1, 1, 0, 1, 0], bool), 2).path(0) == (0, 3, 1)


@pytest.mark.parametrize("links_per_thread", [1, 10**9])
def test_random_graphs(monkeypatch, links_per_thread):
    monkeypatch.setattr(trees, "_LINKS_PER_THREAD", links_per_thread)
    seen = set()
    for seed in range(40):
        random = np.random.default_rng(seed)
        pairs = [pair for pair in combinations(range(25), 2) if pair[0] < 20 and random.random() < 0.09]
        costs = {pair: float(random.integers(1, 6)) for pair in pairs}
        graph = nx.empty_graph(25)
        graph.add_edges_from((*pair, {"cost": km, "km": km, "mbps": 1000 / km}) for pair, km in costs.items())
        flows = [random.permutation(flow).tolist() for flow in combinations(range(17, 25), 2)]
        routes = find_routes(links_of(costs), np.array(flows), *forwarding(20, 25))
        assert_as_networkx_has_it(routes, graph, flows, 20)
        seen.update(statuses(routes))
    assert seen == {"ok", "no-coverage", "partitioned"}


def test_a_station_never_carries_transit():
    """Station 4 sees both satellites, and would be the short way, or the only way, from 2 to 3."""
    ground = {(0, 2): 1, (1, 3): 1, (0, 4): 1, (1, 4): 1}
    flows = np.array([[2, 3]])
    routes = find_routes(links_of({**ground, (0, 1): 1000}), flows, *forwarding(2, 5))
    assert (routes.path(0), routes.bottleneck_mbps[0]) == ((0, 1), 1)
    assert statuses(find_routes(links_of(ground), flows, *forwarding(2, 5))) == ["partitioned"]


@pytest.mark.parametrize("first_km", [1, 2, 3])
def test_of_two_equal_paths_the_one_that_arrives_by_the_lower_number_wins(first_km):
    diamond = {(0, 1): first_km, (0, 2): 2, (1, 3): 4 - first_km, (2, 3): 2, (0, 4): 1, (3, 5): 1}
    assert find_routes(links_of(diamond), np.array([[4, 5]]), *forwarding(4, 6)).path(0) == (0, 1, 3)


def test_two_stations_under_one_satellite_are_one_hop_apart():
    routes = find_routes(links_of({(0, 1): 500, (0, 2): 700}), np.array([[1, 2]]), *forwarding(1, 3))
    assert (routes.path(0), routes.one_way_ms[0]) == ((0,), pytest.approx(1200 / 299.792458))


def test_no_link_at_all():
    assert statuses(find_routes(links_of({}), np.array([[1, 2]]), *forwarding(1, 3))) == ["no-coverage"]


def graph_at(timeline, step, cost="delay", ground=None, weather_db=None, cap_mbps=math.inf):
    """Return a step's links as a graph, with every figure worked out afresh from docs/reference/model.md."""
    world = timeline.world
    places = world.constellation.position_ecef_km(world.times_s[step]).tolist()
    places += [oracle.station_km(place["lat"], place["lon"]) for place in STATIONS.values()]
    isls = {(a, b): math.dist(places[a], places[b]) for a, b in timeline.isls.at(step).tolist()}
    best_mbps, longest_km = oracle.shannon_mbps(min(isls.values()), 75), max(isls.values())
    graph = nx.empty_graph(len(places))
    for a, b in [*isls, *(timeline.ground.at(step).tolist() if ground is None else ground(places))]:
        km = math.dist(places[a], places[b])
        mbps = oracle.shannon_mbps(km, 75 if (a, b) in isls else 73.2 - (weather_db or {}).get(b, 0))
        price = 2000 + 10 * km / 299.792458 if cost == "hops" else 100 * km / 299.792458
        if cost == "score" and (a, b) in isls:
            price = 1 + 1000 * (1 - 0.4 * mbps / best_mbps - 0.4 * (1 - km / longest_km))
        graph.add_edge(a, b, km=km, mbps=min(mbps, cap_mbps), cost=price)
    return graph


@pytest.mark.parametrize("cost", ["delay", "hops", "score"])
def test_each_cost_gives_its_cheapest_paths(cost):
    timeline = small({"emulation.cost": cost})
    for step in range(0, 30, 3):
        graph, links = graph_at(timeline, step, cost), timeline.links(step)
        assert links.cost == pytest.approx(
            [graph.edges[link]["cost"] for link in links.ends.tolist()], rel=1e-5
        )
        assert_as_networkx_has_it(timeline.routes[step], graph, timeline.world.flows.tolist(), 150)


def test_delay_gives_the_quickest_paths_and_hops_the_shortest():
    by_delay, by_hops = (small({"emulation.cost": cost}).routes for cost in ("delay", "hops"))
    extra_ms = np.array([b.one_way_ms - a.one_way_ms for a, b in zip(by_delay, by_hops, strict=True)])
    extra_hops = np.array([a.hops - b.hops for a, b in zip(by_delay, by_hops, strict=True)])
    assert np.nanmin(extra_ms) > -1e-9
    assert extra_hops.min() == 0 < extra_hops.max()


def test_route_selection_gives_the_shortest_path_over_every_usable_satellite():
    def usable(places):
        pairs = ((a, b) for a in range(150) for b in range(150, 154))
        return [(a, b) for a, b in pairs if oracle.elevation_deg(places[b], places[a]) >= 25]

    timeline = small({"ground.selection": "route"})
    for step in range(0, 30, 5):
        graph = graph_at(timeline, step, ground=usable)
        assert_as_networkx_has_it(timeline.routes[step], graph, timeline.world.flows.tolist(), 150)


@pytest.mark.parametrize("selection", ["nearest", "route"])
def test_either_end_or_both_may_be_a_satellite(selection):
    flows = [["quito", 7], ["SAT-90", "oslo"], [7, "sat-90"], ["quito", "oslo"]]
    timeline = small({"flows": flows, "ground.selection": selection})
    world = timeline.world
    assert world.flows.tolist() == [[150, 6], [89, 151], [6, 89], [150, 151]]
    for step in range(0, 30, 5):
        graph, routes = graph_at(timeline, step), timeline.routes[step]
        assert_as_networkx_has_it(routes, graph, world.flows.tolist(), 150)
        for flow, ends in enumerate(world.flows.tolist()):
            path = world.node_path(routes, flow)
            assert [path[0], path[-1]] == ends
            assert nx.is_simple_path(graph, path)


@pytest.mark.parametrize(
    ("flows", "message"),
    [
        ([["quito", 1500]], r"flows\[0\]: No satellite or station is called '1500'"),
        ([["quito", "olso"]], "Did you mean 'oslo'"),
        ([["quito", "c"]], "Stations: quito, oslo, dakar, perth"),
        ([[7, "SAT-7"]], "both names mean one node"),
        ([["oslo", 7], ["oslo", "SAT-7"]], r"flows\[1\]: this flow is listed twice"),
    ],
)
def test_a_wrong_end_is_refused(flows, message):
    with pytest.raises(InputError, match=message):
        small({"flows": flows})


def test_weather_slows_one_station_for_a_while_and_a_cap_slows_all():
    rain = {"at": "100s", "for": "100s", "weather": "oslo", "loss_db": 20}
    timeline = small({"events": [rain], "emulation.max_rate_mbps": 600})
    for step in (4, 5, 9, 10):
        graph = graph_at(timeline, step, weather_db={151: 20} if 5 <= step < 10 else {}, cap_mbps=600)
        assert_as_networkx_has_it(timeline.routes[step], graph, timeline.world.flows.tolist(), 150)
    assert timeline.routes[5].bottleneck_mbps[0] < timeline.routes[4].bottleneck_mbps[0] == 600


@pytest.mark.parametrize("satellites", [1, 255, 256, 65_535, 65_536])
def test_stored_routes_come_back_whole(satellites):
    """The first flow crosses every satellite, so both its indices and its hops are the largest there are."""
    figures = np.array([1 / 3, np.nan]), np.array([1e-300, np.nan])
    routes = Routes(np.array([0, 2]), *figures, np.array([0, satellites, satellites]), np.arange(satellites))
    history = RouteHistory(2, satellites)
    history.append(routes)
    for stored in (history[0], history[-1], *history[:1], *history):
        np.testing.assert_equal(vars(stored), vars(routes))
        assert stored.satellites.dtype == np.int64
