"""These tests check gateways, fibre, relays and a terminal's choice of satellite."""

import json
import math
from collections import Counter
from itertools import pairwise

import networkx as nx
import numpy as np
import pytest

from spacenet import api
from spacenet.errors import InputError
from spacenet.planning.conditions import Fault, Schedule
from spacenet.planning.corridor import corridor
from spacenet.planning.outcome import outage_warnings
from spacenet.planning.timeline import reroute
from spacenet.results.reading import Run
from spacenet.scenario.loading import load_scenario
from tests.planning.served import DISH, SERVED, named_path, served
from tests.support import rows, spacenet

LIGHT_KM_PER_MS = 299.792458
ISLAND = {
    "stations": {
        "dish": {"lat": -4.6, "lon": 55.5, "role": "terminal"},
        "frankfurt": {"lat": 50.1, "lon": 8.7, "role": "pop"},
    },
    "gateways": {"durban": {"lat": -29.9, "lon": 31.0}, "hesse": {"lat": 50.3, "lon": 8.5}},
    "topology.algorithm": "plus-grid",
    "step": "15s",
}
CHAIN = {
    "stations": {
        "london": {"lat": 51.5, "lon": -0.1},
        "frankfurt": {"lat": 50.1, "lon": 8.7, "role": "relay"},
        "vienna": {"lat": 48.2, "lon": 16.4, "role": "relay"},
        "belgrade": {"lat": 44.8, "lon": 20.5, "role": "relay"},
        "istanbul": {"lat": 41.0, "lon": 29.0},
    },
    "gateways": None,
    "access": "ideal",
    "ground.selection": "route",
    "step": "10s",
}


def haversine_km(a, b):
    lat_a, lat_b, lon = (
        math.radians(angle_deg) for angle_deg in (a.lat_deg, b.lat_deg, b.lon_deg - a.lon_deg)
    )
    half = math.sin((lat_b - lat_a) / 2) ** 2 + math.cos(lat_a) * math.cos(lat_b) * math.sin(lon / 2) ** 2
    return 2 * 6371.0088 * math.asin(math.sqrt(half))


def elevations_deg(world, step, node):
    toward_km = world.position_km(step)[: world.nodes.satellites] - world.position_km(step)[node]
    zenith = world.sites.zenith[node - world.nodes.satellites]
    return np.degrees(np.arcsin(toward_km @ zenith / np.linalg.norm(toward_km, axis=1)))


def oracle_graph(timeline, step):
    """Return a graph of every possible link and its delay, worked out from the positions alone."""
    world = timeline.world
    graph = nx.Graph()
    position_km = world.position_km(step)
    node_of = world.nodes.station
    pairs = timeline.isls.at(step).tolist()
    for name, place in world.scenario.places.items():
        if place.role == "pop":
            for gateway_name, gateway in world.scenario.gateways.items():
                graph.add_edge(
                    node_of(name),
                    node_of(gateway_name),
                    ms=1.98 * haversine_km(place, gateway) / LIGHT_KM_PER_MS,
                )
        else:
            pairs += [
                (satellite, node_of(name))
                for satellite in np.flatnonzero(elevations_deg(world, step, node_of(name)) >= 25)
            ]
    for a, b in pairs:
        graph.add_edge(a, b, ms=math.dist(position_km[a], position_km[b]) / LIGHT_KM_PER_MS)
    return graph


def test_relays_carry_a_bent_pipe_on_the_quickest_path():
    timeline = served(CHAIN)
    assert timeline.world.scenario.flow_pairs == (("london", "istanbul"),)
    for step, routes in enumerate(timeline.routes):
        best_ms = nx.dijkstra_path_length(oracle_graph(timeline, step), *timeline.world.flows[0], "ms")
        assert routes.one_way_ms[0] == pytest.approx(best_ms, abs=1e-9)
        assert {"frankfurt", "vienna", "belgrade"} & set(named_path(timeline, step))


@pytest.mark.parametrize("overrides", [{"step": "15s"}, {**ISLAND, "access": "ideal"}])
def test_from_its_satellite_a_terminal_takes_the_quickest_way_to_its_pop(overrides):
    """This also holds under `landing: nearest` if the terminal's satellite has a gateway in view."""
    timeline = served(overrides)
    for step, routes in enumerate(timeline.routes):
        dish, satellite, *_, pop = timeline.world.node_path(routes, 0)
        graph = oracle_graph(timeline, step)
        up_ms = graph.edges[dish, satellite]["ms"]
        graph.remove_node(dish)
        assert routes.one_way_ms[0] == pytest.approx(
            up_ms + nx.dijkstra_path_length(graph, satellite, pop, "ms")
        )


def test_lasers_land_at_the_nearest_gateway_though_another_is_quicker():
    nearest, quickest = served(ISLAND), served({**ISLAND, "access.landing": "quickest"})
    for step, routes in enumerate(nearest.routes):
        world, graph = nearest.world, oracle_graph(nearest, step)
        graph.remove_nodes_from(world.flows[0].tolist())
        to_ms = nx.single_source_dijkstra_path_length(graph, routes.path(0)[0], weight="ms")
        assert named_path(nearest, step)[-2] == min(
            ISLAND["gateways"], key=lambda name: to_ms[world.nodes.station(name)]
        )
    assert "durban" in {named_path(nearest, step)[-2] for step in range(4)}
    assert {named_path(quickest, step)[-2] for step in range(4)} == {"hesse"}


def test_a_terminal_changes_satellite_only_on_the_slots_of_utc_and_as_real_dishes_do():
    timeline = served({"start": "2024-12-18T18:00:03Z", "duration": "30min", "step": "3s"})
    dish = timeline.world.flows[0, 0]
    satellites = [routes.path(0)[0] for routes in timeline.routes]
    changes_s = [3 + 3 * step for step, (a, b) in enumerate(pairwise(satellites), 1) if a != b]
    assert {at_s % 60 for at_s in changes_s} == {12, 27, 42, 57}
    assert 0.5 < len(changes_s) / 120 < 0.86
    heights_deg = [elevations_deg(timeline.world, step, dish)[satellites[step]] for step in range(0, 600, 3)]
    assert min(heights_deg) >= 25
    assert 45 < np.median(heights_deg) < 60


def test_a_gateway_serves_no_more_satellites_than_it_has_antennas():
    dishes = {f"dish-{n}": DISH for n in range(8)}
    keys = {"stations": {**SERVED["stations"], **dishes}, "flows": [[name, "seattle"] for name in dishes]}

    def busiest(antennas):
        timeline = served({**keys, "ground.gateway_antennas": antennas, "step": "15s"})
        links = [timeline.ground.at(step) for step in range(4)]
        links_per_gateway = [
            Counter(ends[timeline.world.nodes.forwards[ends[:, 1]], 1].tolist()) for ends in links
        ]
        assert all(routes.hops[0] for routes in timeline.routes)
        return max(max(counts.values()) for counts in links_per_gateway), outage_warnings(timeline)

    assert busiest(8)[0] > 2
    assert busiest(8)[1] == []
    assert busiest(1)[0] == 1
    assert "an antenna to spare" in busiest(1)[1][0]


@pytest.mark.parametrize("target", ["Bellingham, WA", "bellingham-wa:seattle"])
def test_traffic_lands_elsewhere_while_a_gateway_or_its_fibre_is_down(target):
    timeline = served({"events": [{"at": 20, "fail": target, "for": 10}]})
    landings = [named_path(timeline, step)[-2] for step in range(60)]
    assert set(landings[20:30]) == {"kalama"}
    assert "Bellingham, WA" in landings[30:]


def test_a_pop_with_no_fibre_left_is_told_so():
    timeline = served(
        {"gateways": {"kalama": SERVED["gateways"]["kalama"]}, "events": [{"at": 0, "fail": "kalama"}]}
    )
    assert outage_warnings(timeline) == [
        "seattle has no link for 60 of 60 steps. Faults leave it no gateway."
    ]


@pytest.mark.parametrize(
    "overrides", [{"step": "20s"}, {**ISLAND, "duration": "30s"}, {**CHAIN, "duration": "20s"}]
)
def test_the_corridor_holds_the_way_round_any_one_fault(overrides):
    timeline = served(overrides)
    world, inside = timeline.world, corridor(timeline)
    assert inside.sum() < 150
    assert "perth" not in [world.nodes.labels[node] for node in np.flatnonzero(inside)]
    path = world.node_path(timeline.routes[0], 0)
    for target in [*((node,) for node in path[1:-1]), *(tuple(sorted(link)) for link in pairwise(path))]:
        schedule = Schedule((Fault(target, 0.0),))
        best_routes, corridor_routes = (
            reroute(timeline, schedule, live).routes[0] for live in (inside | True, inside)
        )
        assert corridor_routes.path(0) == best_routes.path(0), target


def test_a_run_folder_repeats_and_exports_its_ground_segment(tmp_path):
    first = api.plan(load_scenario(SERVED, {"duration": "20s"}), out=tmp_path / "first")
    api.plan(tmp_path / "first", out=tmp_path / "again")
    for name in ("paths.csv", "ground.csv", "expected.csv"):
        assert (tmp_path / "first" / name).read_bytes() == (tmp_path / "again" / name).read_bytes()
    satellite, gateway = first.path("dish", "seattle")
    host = {"Bellingham, WA": "bellingham-wa", "kalama": "kalama"}[gateway]
    assert rows(tmp_path / "first/paths.csv")[0]["path"] == f"{satellite} {host}"
    run, graph = Run(tmp_path / "first"), first.graph()
    assert run.paths([("dish", "seattle")])["dish", "seattle"].paths[0][1] == run.world.nodes.station(gateway)
    assert [graph.nodes[name]["kind"] for name in ("dish", gateway, "seattle")] == [
        "terminal",
        "gateway",
        "pop",
    ]
    assert graph.edges[gateway, "seattle"]["kind"] == "fibre"
    czml = json.loads(spacenet("export", tmp_path / "first", "--format", "czml").stdout)
    assert f"link/seattle/{host}" in [packet["id"] for packet in czml]
    assert spacenet("export", tmp_path / "first", "--format", "containerlab").returncode == 0
    assert "\nip forwarding" in (tmp_path / f"first/containerlab/nodes/{host}/frr.conf").read_text()


def test_gateways_come_in_any_form_of_stations(tmp_path):
    (tmp_path / "sites.csv").write_text("name,lat,lon\nSeattle,47.5,-122.3\nKalama,46,-122.8\n")
    scenario = load_scenario(SERVED, {"gateways": tmp_path / "sites.csv", "gateways.Kalama.antennas": 2})
    assert {name: gateway.antennas for name, gateway in scenario.gateways.items()} == {
        "Kalama": 2,
        "Seattle gateway": None,
    }
    assert load_scenario(SERVED, {"gateways": ["Oslo"]}).gateways["Oslo"].lat_deg == pytest.approx(
        59.9, abs=0.1
    )


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"gateways": None}, "Add `gateways`"),
        ({"gateways.kalama.role": "relay"}, "gateways.kalama.role: not a key of a gateway"),
        ({"gateways.kalama.antenas": 2}, "Did you mean 'antennas'"),
        ({"stations.dish.antennas": 2}, "needs `role: relay`"),
        ({"stations.seattle.trace": "x.csv"}, "needs `role: terminal`"),
        ({"flows": [["kalama", "seattle"]]}, "never leave the ground"),
        ({"events": [{"at": 0, "fail": "dish:seattle"}]}, "A PoP has only fibre"),
        ({"events": [{"at": 0, "weather": "seattle", "loss_db": 3}]}, "has no antenna"),
        ({"access": "starlnk"}, "Did you mean 'starlink'"),
        ({"duration": "200h", "step": "1h"}, "expected probes is past the limit"),
    ],
)
def test_what_cannot_be_is_refused_with_the_reason(overrides, message):
    with pytest.raises(InputError, match=message):
        served(overrides)
