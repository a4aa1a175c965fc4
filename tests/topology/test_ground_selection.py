"""These tests check which satellite a station takes, by independent elevations and shortest paths."""

import networkx as nx
import numpy as np
import pytest

from tests.support import shared
from tests.topology.cases import STATIONS, graph_at, planned


def with_selection(selection):
    return planned(overrides={"ground.selection": selection, "duration": "1h"}, algorithm="plus-grid")


def in_view_km(timeline, step, name):
    """Return {satellite: range in km} for the satellites that are at least 25° above a station's horizon."""
    position_km = timeline.world.position_km(step)
    lat, lon = np.radians([STATIONS[name]["lat"], STATIONS[name]["lon"]])
    zenith = [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    offset_km = position_km[:64] - position_km[timeline.world.nodes.station(name)]
    range_km = np.linalg.norm(offset_km, axis=1)
    return {
        satellite: range_km[satellite]
        for satellite in range(64)
        if np.degrees(np.arcsin(offset_km[satellite] @ zenith / range_km[satellite])) >= 25
    }


def attached(timeline, name):
    """Return, for each step, the satellites to which a station is linked."""
    station = timeline.world.nodes.station(name)
    links = (timeline.ground.at(step).tolist() for step in range(len(timeline.routes)))
    return [[satellite for satellite, end in step_links if end == station] for step_links in links]


@pytest.mark.parametrize("name", STATIONS)
def test_nearest_takes_the_nearest_at_every_step(name):
    timeline = with_selection("nearest")
    for step, satellites in enumerate(attached(timeline, name)):
        view = in_view_km(timeline, step, name)
        assert satellites == [min(view, key=view.get)]


@pytest.mark.parametrize("name", STATIONS)
def test_longest_keeps_a_satellite_until_it_sets(name):
    timeline, current = with_selection("longest"), None
    for step, satellites in enumerate(attached(timeline, name)):
        view = in_view_km(timeline, step, name)
        current = current if current in view else min(view, key=view.get)
        assert satellites == [current]
    assert attached(timeline, name) != attached(with_selection("nearest"), name)


def test_route_takes_the_shortest_whole_path_and_never_passes_through_a_station():
    timeline, nearest = with_selection("route"), with_selection("nearest")
    for step in range(0, 120, 7):
        position_km = timeline.world.position_km(step)
        for flow, ends in enumerate(timeline.world.scenario.flow_pairs):
            graph = graph_at(timeline, step)
            for a, b in graph.edges:
                graph[a][b]["weight"] = np.linalg.norm(position_km[a] - position_km[b])
            for name in ends:
                graph.add_weighted_edges_from(
                    (name, satellite, range_km)
                    for satellite, range_km in in_view_km(timeline, step, name).items()
                )
            expected_ms = nx.shortest_path_length(graph, *ends, weight="weight") / 299.792458
            assert timeline.routes[step].one_way_ms[flow] == pytest.approx(expected_ms)
    means_ms = [np.mean([routes.one_way_ms for routes in plan.routes]) for plan in (timeline, nearest)]
    assert means_ms[0] < 0.95 * means_ms[1]


def test_the_paper_s_first_experiment_begins_and_ends_at_the_satellites_that_it_names():
    cities = {"a": {"lat": 40.730610, "lon": -73.935242}, "b": {"lat": 37.773972, "lon": -122.431297}}
    overrides = {"stations": cities, "start": "2024-06-10T08:23:00Z", "duration": 1}
    timeline = planned({"elements": shared("elements/paper-907.tle")}, overrides, algorithm="plus-grid")
    first, *_, last = timeline.routes[0].path(0)
    assert list(map(timeline.world.nodes.name, (first, last))) == ["STARLINK-2658", "STARLINK-1814"]
