"""These tests check how shells and planes are found, and the three grid patterns built on them."""

from collections import Counter
from dataclasses import replace
from datetime import timedelta

import networkx as nx
import numpy as np
import pytest

from spacenet.orbits.constellation import Constellation
from spacenet.orbits.walker import EPOCH, walker_elements
from spacenet.planning.timeline import make_timeline
from spacenet.scenario.constellation import WalkerShell
from spacenet.scenario.loading import load_scenario
from spacenet.topology.grids.planes import find_shells, mean_orbits
from tests.support import shared, spacenet, summary_of
from tests.topology.cases import TWO_SHELLS, graph_at, links_at, planned, scenario

DELTA = {"satellites": 240, "planes": 16, "altitude_km": 900, "inclination_deg": 53}
STAR = {"satellites": 120, "planes": 8, "altitude_km": 1000, "inclination_deg": 87, "pattern": "star"}


def planes_of(constellation):
    shells = find_shells(mean_orbits(constellation, 0.0))
    return {frozenset(constellation.numbers[plane].tolist()) for shell in shells for plane in shell.planes}


def walker_planes(elements):
    planes = {}
    for satellite in elements:
        orbit = satellite.raan_deg, satellite.inclination_deg, satellite.mean_motion_rev_per_day
        planes.setdefault(orbit, set()).add(satellite.number)
    return set(map(frozenset, planes.values()))


def planes_apart(timeline, plane_size, step=0):
    """Count the links by how many planes apart their ends are."""
    return Counter(b // plane_size - a // plane_size for a, b in links_at(timeline, step))


@pytest.mark.parametrize(
    "shells",
    [
        [DELTA],
        [STAR],
        [{**DELTA, "satellites": 251, "phasing": 7, "raan_offset_deg": 359.9}],
        [{**DELTA, "inclination_deg": 97.6}],
        [{**DELTA, "inclination_deg": 0, "planes": 1}],
        [{**DELTA, "planes": 120}],
        [{**DELTA, "planes": 240}],
        [DELTA, {**DELTA, "altitude_km": 890, "inclination_deg": 53.2}, STAR],
    ],
)
def test_a_walker_constellation_s_planes_are_recovered_exactly(shells):
    elements = walker_elements([WalkerShell(**shell) for shell in shells])
    constellation = Constellation(elements, EPOCH + timedelta(days=161))
    assert planes_of(constellation) == walker_planes(elements)
    assert len(find_shells(mean_orbits(constellation, 0.0))) == len(shells)


def test_planes_are_found_at_a_common_time_whatever_the_epochs():
    elements = walker_elements([WalkerShell(**DELTA)])
    later = mean_orbits(Constellation(elements, EPOCH + timedelta(days=3)), 0.0)
    mixed = [
        replace(satellite, epoch=EPOCH + timedelta(days=3), raan_deg=node_deg, mean_anomaly_deg=phase_deg)
        if row % 2
        else satellite
        for row, (satellite, node_deg, phase_deg) in enumerate(
            zip(elements, later.node_deg, later.phase_deg, strict=True)
        )
    ]
    assert abs(mixed[1].raan_deg - mixed[0].raan_deg) > 10
    assert planes_of(Constellation(mixed, EPOCH)) == walker_planes(elements)


def test_gaps_are_spanned_and_spares_and_climbers_fit_no_plane():
    full = walker_elements([WalkerShell(**DELTA)])
    flying = [satellite for satellite in full if satellite.number not in (3, 40, 41, 100)]
    spare = replace(full[0], number=901, mean_motion_rev_per_day=14.1)
    train = [
        replace(full[0], number=910 + k, mean_motion_rev_per_day=15.5, mean_anomaly_deg=k) for k in range(20)
    ]
    constellation = Constellation([*flying, spare, *train], EPOCH)
    timeline = make_timeline(load_scenario(scenario(algorithm="plus-grid")), constellation=constellation)

    assert planes_of(constellation) == walker_planes(flying)
    assert timeline.named_algorithm.notes.figures["unplaced"] == 21
    numbered = {tuple(link) for link in constellation.numbers[timeline.isls.at(0)].tolist()}
    assert (2, 4) in numbered
    assert nx.is_connected(graph_at(timeline, 0).subgraph(range(len(flying))))


@pytest.mark.parametrize("phasing", [0, 1, 8])
def test_plus_grid_has_two_neighbours_in_the_plane_and_one_in_each_adjacent_plane(phasing):
    timeline = planned({"shells": [{**DELTA, "phasing": phasing}]}, algorithm="plus-grid")
    graph = graph_at(timeline, 0)
    for satellite in graph:
        plane, slot = divmod(satellite, 15)
        assert sorted((neighbour // 15 - plane) % 16 for neighbour in graph[satellite]) == [0, 0, 1, 15]
        assert {plane * 15 + (slot + 1) % 15, plane * 15 + (slot - 1) % 15} < set(graph[satellite])
        if plane < 15 and phasing < 8:
            assert satellite + 15 in graph[satellite]
    assert len(timeline.isls.links) == 480


def test_no_link_crosses_the_seam_of_a_star():
    assert planes_apart(planned({"shells": [STAR]}, algorithm="plus-grid"), 15) == {0: 120, 1: 105}
    assert planes_apart(planned({"shells": [STAR]}, algorithm="cross-grid"), 15) == {0: 30, 1: 210}


def test_a_grid_link_that_is_out_of_range_at_the_replan_comes_up_when_it_can():
    timeline = planned({"shells": [STAR]}, algorithm="plus-grid", max_range_km=2500, interval="1h")
    assert len(timeline.replans) == 1
    assert links_at(timeline, 19) - links_at(timeline, 0)


def test_cross_grid_has_two_neighbours_in_each_adjacent_plane_and_is_in_one_piece():
    even = {**DELTA, "satellites": 256, "phasing": 0}
    graph = graph_at(planned({"shells": [even]}, algorithm="cross-grid"), 0)
    for satellite in graph:
        assert sorted((neighbour // 16 - satellite // 16) % 16 for neighbour in graph[satellite]) == [
            1,
            1,
            15,
            15,
        ]
    assert nx.is_connected(graph)


def test_motif_repeats_one_pattern_and_needs_fewer_hops_than_plus_grid():
    shells = {"shells": [{**DELTA, "satellites": 400, "planes": 40, "altitude_km": 1200, "phasing": 0}]}
    motif, plus = (graph_at(planned(shells, algorithm=name), 0) for name in ("motif", "plus-grid"))
    patterns = {frozenset(((b // 10 - a // 10) % 40, (b - a) % 10) for b in motif[a]) for a in motif}
    assert [len(pattern) for pattern in patterns] == [4]
    assert nx.average_shortest_path_length(motif) < 0.85 * nx.average_shortest_path_length(plus)


@pytest.mark.parametrize("algorithm", ["plus-grid", "cross-grid", "motif"])
def test_a_few_bridges_join_the_shells(algorithm):
    timeline = planned(TWO_SHELLS, algorithm=algorithm)
    bridges = [(a, b) for a, b in links_at(timeline, 0) if a < 100 <= b]
    assert 0 < len(bridges) == timeline.named_algorithm.notes.figures["bridges"] <= 30
    assert all(nx.is_connected(graph_at(timeline, step)) for step in range(20))


def test_iridium_has_six_planes_and_the_run_says_how_many_fitted_none(tmp_path):
    elements = shared("elements/iridium-next-2026-04.tle")
    options = ["--algorithm", "plus-grid", "--set", "start=2026-04-28", "--duration", "5s"]
    result = spacenet("plan", "s4", "--elements", elements, *options, "--out", tmp_path / "run")
    assert "6 planes in 1 shell; 13 satellites fitted no plane." in result.stdout
    figures = summary_of(tmp_path / "run")["topology"]
    assert (figures["shells"], figures["planes"], figures["unplaced"]) == (1, 6, 13)


@pytest.mark.parametrize(
    ("name", "planes", "least_per_plane"), [("iridium-next-2026-04", 6, 11), ("oneweb-2026-03", 12, 49)]
)
def test_a_real_star_has_its_published_planes_and_one_seam(name, planes, least_per_plane):
    timeline = planned({"elements": shared(f"elements/{name}.tle")}, {"duration": 1}, algorithm="plus-grid")
    (shell,) = find_shells(mean_orbits(timeline.world.constellation, 0.0))
    assert shell.joins_next == [True] * (planes - 1) + [False]
    assert min(map(len, shell.planes)) >= least_per_plane
    links = timeline.isls.at(0)
    assert not (
        np.isin(links, shell.planes[0]).any(axis=1) & np.isin(links, shell.planes[-1]).any(axis=1)
    ).any()
