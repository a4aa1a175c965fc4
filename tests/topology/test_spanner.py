"""These tests compare the spanner's parts with plain restatements, and its paths with DoTD's and with the
lower bound on delay.
"""

import csv

import networkx as nx
import numpy as np
import pytest
from scipy.sparse.csgraph import floyd_warshall

from spacenet.common.progress import no_progress
from spacenet.experiments.metrics import samples_of
from spacenet.experiments.runner import bound_samples
from spacenet.planning.routes import PARTITIONED
from spacenet.planning.timeline import make_timeline
from spacenet.scenario.loading import load_scenario
from spacenet.topology.components import join_components
from spacenet.topology.forecast import LinkForecast
from spacenet.topology.spanner.search import exchange
from spacenet.topology.spanner.traffic import UNREACHED, distances, savings
from spacenet.topology.window import Window
from tests.support import shared
from tests.topology.cases import TWO_SHELLS, graph_at, links_at, planned


@pytest.mark.parametrize("seed", range(5))
def test_distances_and_savings_are_those_of_floyd_and_warshall(seed):
    random = np.random.default_rng(seed)
    ends = random.permutation(list(nx.complete_graph(40).edges))[:80]
    cost = random.integers(1, 2000, 80).astype(np.int16)
    landmarks, weight = random.permutation(40)[:19], random.integers(0, 200, (19, 19)).astype(np.int16)
    weight = np.minimum(weight, weight.T)

    def plain(rows):
        matrix = np.zeros((40, 40))
        matrix[tuple(ends[rows].T)] = cost[rows]
        return np.minimum(floyd_warshall(matrix, directed=False), UNREACHED)[:, landmarks]

    before = plain(list(range(50)))
    distance = distances(ends[:50], cost[:50], 40, landmarks)
    expected = [((before - plain([*range(50), row]))[landmarks] * weight).sum() / 2 for row in range(50, 80)]
    assert distance.tolist() == before.tolist()
    assert savings(distance, landmarks, weight, ends[50:], cost[50:]).tolist() == expected


def test_an_exchange_swaps_two_links_only_if_the_pair_is_worth_more():
    ends, taken, ports = np.array([[0, 1], [2, 3], [0, 2], [1, 3]]), np.arange(4) < 2, np.ones(4, int)
    assert exchange(ends, np.array([5.0, 5, 9, 2]), taken, ports).tolist() == [False, False, True, True]
    assert exchange(ends, np.array([5.0, 5, 9, 0.5]), taken, ports).tolist() == [True, True, False, False]


def test_islands_with_no_free_port_are_joined():
    world = planned().world
    rings = np.sort([(a, a - a % 8 + (a + 1) % 8) for a in range(64)], axis=1)
    window = Window(0.0, world.constellation, world.scenario.topology, world.scenario.radio, rings)
    graph = nx.Graph(join_components(LinkForecast(window), rings, np.full(64, 3), np.arange(64)).tolist())
    assert nx.is_connected(graph)
    assert graph.number_of_edges() == 64 + 7

    two_rings = nx.Graph(
        join_components(LinkForecast(window), rings[:16], np.full(64, 2), np.arange(16)).tolist()
    )
    assert nx.has_path(two_rings, 0, 8)
    assert max(degree for _, degree in two_rings.degree) == 2


def test_the_network_is_whole_and_loses_links_only_at_replans():
    timeline = planned(TWO_SHELLS, {"duration": "30min", "step": "5s"}, algorithm="spanner")
    assert set(timeline.isls.end.tolist()) == {60, 120, 180, 240, 300, 360}
    assert all(nx.is_connected(graph_at(timeline, step)) for step in range(0, 360, 60))


def test_the_stations_matter_only_with_favour_flows():
    elsewhere = {"stations": {"lima": {"lat": -12, "lon": -77}, "oslo": {"lat": 60, "lon": 11}}}
    for favour_flows in (False, True):
        original, moved = (
            planned(TWO_SHELLS, overrides, algorithm="spanner", favour_flows=favour_flows)
            for overrides in (None, elsewhere)
        )
        assert (links_at(original, 19) == links_at(moved, 19)) == (not favour_flows)


@pytest.mark.long
def test_it_beats_dotd_between_the_largest_cities_for_an_hour():
    with shared("stations/cities-100.txt").open(encoding="utf-8") as file:
        cities = {f"city {row[0]}": {"lat": row[2], "lon": row[3]} for row in csv.reader(file)}
    scenario = {
        "start": "2024-06-10T08:23:00Z",
        "duration": "1h",
        "step": "2min",
        "constellation": {"elements": shared("elements/paper-907.tle")},
        "stations": cities,
    }
    spanner, dotd = (
        samples_of(make_timeline(load_scenario(scenario, {"topology.algorithm": name})))
        for name in ("spanner", "dotd")
    )
    both_have_path = spanner.has_path & dotd.has_path
    assert spanner.one_way_ms[both_have_path].mean() <= 0.85 * dotd.one_way_ms[both_have_path].mean()
    assert spanner.hops[both_have_path].mean() <= 0.8 * dotd.hops[both_have_path].mean()
    assert len(spanner.churn.lost_at_s) <= 0.6 * len(dotd.churn.lost_at_s)
    assert not (spanner.status == PARTITIONED).any()


@pytest.mark.slow
def test_favoured_flows_come_close_to_the_bound():
    overrides = {"topology.algorithm": "spanner", "topology.favour_flows": True, "duration": "10min"}
    timeline = make_timeline(load_scenario("paper", overrides))
    spanner = samples_of(timeline)
    bound = bound_samples(timeline.world, timeline.schedule, spanner.one_way_ms, no_progress)
    assert (spanner.has_path == bound.has_path).all()
    assert (np.nanmean(spanner.one_way_ms, axis=0) <= 1.25 * np.nanmean(bound.one_way_ms, axis=0)).all()
    assert (spanner.hops.sum(axis=0) <= 5 * spanner.has_path.sum(axis=0)).all()
