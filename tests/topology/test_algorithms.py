"""These tests check what holds for every algorithm, and compare Greedy with a plain restatement."""

from collections import Counter
from itertools import combinations

import numpy as np
import pytest

from spacenet.errors import InputError
from spacenet.links.budget import isl_rate_mbps
from spacenet.topology.registry import BUILT_IN
from tests.topology.cases import TWO_SHELLS, can_link, graph_at, links_at, planned


@pytest.mark.parametrize("algorithm", BUILT_IN)
@pytest.mark.parametrize(("ports", "max_range_km"), [(4, 7000), (3, 5500), (6, 7000), (1, 7000)])
def test_links_keep_to_the_ports_and_are_feasible_at_every_step(algorithm, ports, max_range_km):
    timeline = planned(TWO_SHELLS, algorithm=algorithm, ports=ports, max_range_km=max_range_km)
    for step in range(0, len(timeline.routes), 3):
        position_km, graph = timeline.world.position_km(step), graph_at(timeline, step)
        assert graph.number_of_edges() > 150 * min(ports, 4) / 2 * 0.5
        assert max(degree for _, degree in graph.degree) <= ports
        assert all(can_link(position_km[a], position_km[b], max_range_km) for a, b in graph.edges)


@pytest.mark.parametrize("algorithm", BUILT_IN)
@pytest.mark.parametrize(("satellites", "max_range_km"), [(1, 7000), (2, 7000), (40, 1)])
def test_nothing_to_link_is_no_error(algorithm, satellites, max_range_km):
    shell = {"satellites": satellites, "planes": 1, "altitude_km": 550, "inclination_deg": 0}
    timeline = planned({"shells": [shell]}, algorithm=algorithm, max_range_km=max_range_km, favour_flows=True)
    assert len(timeline.isls.links) == 0


def plain_greedy(position_km, radio, in_force):
    pairs = [pair for pair in combinations(range(len(position_km)), 2) if can_link(*position_km[list(pair)])]
    length_km = np.array([np.linalg.norm(position_km[a] - position_km[b]) for a, b in pairs])
    rate_mbps = isl_rate_mbps(radio, length_km)
    score = 0.4 * rate_mbps / rate_mbps.max() + 0.4 * (1 - length_km / length_km.max())
    score += [0.2 / 4 * (pair in in_force) for pair in pairs]
    ports_used, links = Counter(), set()
    for row in np.argsort(-score):
        if all(ports_used[end] < 4 for end in pairs[row]):
            ports_used.update(pairs[row])
            links.add(pairs[row])
    return links


def test_greedy_is_equation_13_at_each_replan_and_loses_links_in_between():
    # The planes are uneven, so that no two pairs tie.
    shell = {"satellites": 89, "planes": 7, "altitude_km": 900, "inclination_deg": 61}
    timeline = planned(
        {"shells": [shell]},
        {"start": "2024-01-02", "duration": "20min"},
        algorithm="greedy",
        interval="10min",
    )
    world, chosen = timeline.world, set()
    for step in (0, 20):
        chosen = plain_greedy(world.position_km(step)[:89], world.scenario.radio, chosen)
        assert links_at(timeline, step) == chosen
        later_km = world.position_km(step + 19)
        assert links_at(timeline, step + 19) == {(a, b) for a, b in chosen if can_link(*later_km[[a, b]])}
        assert links_at(timeline, step + 19) < chosen


def test_an_unknown_algorithm_lists_the_choices():
    with pytest.raises(InputError, match=r"Did you mean 'plus-grid'.*spanner, file.*FILE\.py:FUNCTION"):
        planned(algorithm="plusgrid")
