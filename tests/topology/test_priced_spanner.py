"""These tests check the spanner for slow terminals: how it values a link, that it keeps the network
connected, and that it beats DoTD.
"""

import networkx as nx
import numpy as np
import pytest
from scipy.sparse.csgraph import floyd_warshall

from spacenet.planning.timeline import load_world, make_timeline
from spacenet.scenario.loading import load_scenario
from spacenet.topology.spanner.priced import snapshots
from spacenet.topology.spanner.priced.choice import FREE, Choice
from spacenet.topology.spanner.priced.connected import fix_a_forest, join_parts
from spacenet.topology.spanner.priced.trading import promising_moves
from spacenet.topology.spanner.traffic import UNREACHED
from spacenet.topology.window import Window
from tests.topology.cases import TWO_SHELLS, graph_at, links_at, planned, scenario


def choice_of(ends, taken, satellites, ports, lifetime_s=None):
    count = len(ends)
    lifetime_s = np.array(lifetime_s or [3600] * count, float)
    is_old, table = np.isin(np.arange(count), taken), np.full((satellites, ports), FREE)
    choice = Choice(np.array(ends), lifetime_s, np.ones(count), is_old, table, np.zeros(count, bool))
    for row in taken:
        choice.take(row)
    return choice


def test_distances_and_savings_are_those_of_floyd_and_warshall():
    world, _ = load_world(load_scenario(scenario()))
    random, flows = np.random.default_rng(0), np.array([[3, 40], [3, 9]])
    window_arguments = world.constellation, world.scenario.topology, world.scenario.radio, flows[:0]
    sample = snapshots.take_snapshots(Window(0.0, *window_arguments, flow_satellites=lambda _: flows), random)
    ends = random.permutation(list(nx.random_regular_graph(6, 64, seed=1).edges))
    up = np.sort(random.integers(-40, 70, (len(ends), 2)).clip(0, len(sample.hours)), axis=1)
    links, candidates = list(range(186)), np.arange(186, 192)
    up[candidates] = 2, 30
    snapshots.find_distances(sample, ends, up, choice_of(ends, links, 64, 6).ports)
    saved, expected = np.zeros(len(candidates)), np.zeros(len(candidates))
    snapshots.add_savings(sample, ends, up, candidates, saved)

    def plain_distances(instant, rows):
        matrix = np.zeros((64, 64))
        for a, b in ends[[row for row in rows if up[row, 0] <= instant < up[row, 1]]]:
            matrix[a, b] = (
                int(np.linalg.norm((sample.position[instant, a] - sample.position[instant, b]).astype(float)))
                + 1
            )
        distances = floyd_warshall(matrix, directed=False)[
            np.ix_(sample.landmarks[instant], sample.landmarks[instant])
        ]
        return np.minimum(distances, sample.longest[instant])

    for instant, hours in enumerate(sample.hours):
        before = plain_distances(instant, links)
        assert np.abs(sample.landmark_distance[instant] - before).max() <= 1
        for index, row in enumerate(candidates):
            shortening = before - plain_distances(instant, [*links, row])
            saving = (shortening * sample.weight[instant]).sum() / 2 * sample.worth[instant]
            expected[index] += hours * (0.6 * saving + 0.4 * saving**0.5)
    assert (sample.landmark_distance[0] < UNREACHED).any()
    assert expected.all()
    assert saved == pytest.approx(expected, rel=1e-3)
    snapshots.shorten_by_link(sample, ends, up, candidates[0])
    assert np.abs(sample.landmark_distance[9] - plain_distances(9, [*links, candidates[0]])).max() <= 1


def test_two_links_are_swapped_only_for_a_pair_that_is_worth_more():
    choice = choice_of([[0, 1], [0, 2], [1, 3], [2, 3]], [0, 3], 4, 1)
    moves, gain = promising_moves(choice, np.array([5.0, 9, 2, 5]))
    assert (moves.tolist(), gain.tolist()) == ([[1, 2, 0, 3]], [1])
    assert not len(promising_moves(choice, np.array([5.0, 9, 0.5, 5]))[0])


def test_a_satellite_whose_links_are_ending_keeps_one_until_a_lasting_one_has_pointed():
    ends = [[0, 1], [0, 2], [0, 3], [1, 2], [1, 3], [2, 3]]
    choice = choice_of(ends, [0, 1, 2, 3, 5], 4, 3, lifetime_s=[900, 900, 50, 900, 900, 10])
    value = np.ones(6)
    fix_a_forest(choice, value, 600)
    assert np.flatnonzero(choice.is_fixed).tolist() == [0, 1, 2]
    assert len(set(join_parts(choice, value, 600))) == 1
    assert choice.taken.tolist() == [0, 1, 2, 3, 4, 5]


@pytest.fixture(scope="module")
def slow_terminals():
    cities = {f"c{n}": {"lat": 50 * np.sin(n * 2.4), "lon": n * 18 - 170} for n in range(20)}
    keys = {"duration": "40min", "step": "10s", "stations": cities}
    return {
        name: planned(TWO_SHELLS, keys, algorithm=name, acquisition="100s", interval="10min", horizon="10min")
        for name in ("dotd", "spanner")
    }


def test_the_network_stays_whole_while_links_point(slow_terminals):
    timeline = slow_terminals["spanner"]
    assert sum(replan.made for replan in timeline.replans[1:]) > 10
    assert all(nx.is_connected(graph_at(timeline, step)) for step in range(len(timeline.routes)))
    assert timeline.named_algorithm.notes.lines == []


def test_it_is_quicker_than_dotd_and_loses_fewer_links(slow_terminals):
    spanner_ms, dotd_ms = (
        np.array([routes.one_way_ms for routes in slow_terminals[name].routes])
        for name in ("spanner", "dotd")
    )
    both_have_path = np.isfinite(spanner_ms + dotd_ms)
    assert spanner_ms[both_have_path].mean() < dotd_ms[both_have_path].mean()
    assert (slow_terminals["spanner"].isls.end < 240).sum() < 0.5 * (
        slow_terminals["dotd"].isls.end < 240
    ).sum()


def test_its_links_repeat_and_depend_on_neither_the_interval_nor_the_step():
    fine, coarse = (
        planned(
            "teaching",
            {"duration": "21min", "step": step},
            algorithm="spanner",
            acquisition=20,
            interval=interval,
        )
        for step, interval in (("30s", "7min"), ("60s", "1day"))
    )
    assert links_at(fine, 0) != links_at(fine, 40)
    assert all(links_at(fine, 2 * step) == links_at(coarse, step) for step in range(21))


@pytest.mark.parametrize(
    ("satellites", "keys"),
    [
        (1, {}),
        (2, {}),
        (40, {"max_range_km": 1}),
        (40, {"ports": 1}),
        (40, {"ports": 9, "acquisition": "2h"}),
    ],
)
def test_odd_settings_are_no_error_and_a_split_is_noted(satellites, keys):
    shell = {
        "satellites": satellites,
        "planes": 1 + satellites // 10,
        "altitude_km": 2000,
        "inclination_deg": 60,
    }
    settings = scenario({"shells": [shell]}, **{"algorithm": "spanner", "acquisition": 30, **keys})
    timeline = make_timeline(load_scenario(settings, {"duration": "11min", "flows": []}))
    assert bool(timeline.named_algorithm.notes.lines) or nx.is_connected(graph_at(timeline, 21))
