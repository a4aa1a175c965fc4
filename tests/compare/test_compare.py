"""Tests `spacenet compare` by working out its table again from the run folders."""

import json
from itertools import combinations, pairwise

import networkx as nx
import numpy as np
import pytest
import yaml

from spacenet.common.progress import no_progress
from spacenet.errors import InputError
from spacenet.experiments.comparison import write_comparison
from spacenet.experiments.metrics import samples_of
from spacenet.experiments.runner import bound_samples, run_comparison, variants_of
from spacenet.links.budget import isl_rate_mbps
from spacenet.results.folder import RunFolder
from spacenet.scenario.loading import load_scenario
from spacenet.topology.registry import BUILT_IN
from tests.links.test_budget import ground_rate_mbps
from tests.support import rows, spacenet
from tests.topology.cases import STATIONS, TWO_SHELLS, can_link, planned, scenario

# This algorithm picks short links only, so it serves the near pair of stations and drops the far pairs.
NEAR_ONLY = """
def choose(window):
    pairs, length_km = window.feasible_pairs()
    free, links = [4] * window.satellites, []
    east = window.position_km(window.time_s)[:, 1]
    for a, b in pairs[length_km.argsort()].tolist():
        if free[a] and free[b] and (window.time_s > 0 or max(east[a], east[b]) < 3000):
            free[a] -= 1
            free[b] -= 1
            links.append((a, b))
    return links
"""
NAMES = ("dotd", "plus-grid", "near-choose")


@pytest.fixture(scope="module")
def compared(tmp_path_factory):
    folder = tmp_path_factory.mktemp("compare")
    (folder / "near.py").write_text(NEAR_ONLY)
    (folder / "s.yaml").write_text(yaml.safe_dump(scenario(TWO_SHELLS), sort_keys=False))
    algorithms = ["--algorithms", "dotd, plus-grid", "--algorithm", "near.py:choose"]
    result = spacenet("compare", "s.yaml", *algorithms, "--format", "json", "--out", "out", cwd=folder)
    assert result.returncode == 0, result.stderr
    return folder / "out", json.loads(result.stdout)


def great_circle_km(source, destination):
    (lat1, lon1), (lat2, lon2) = (np.radians(list(STATIONS[name].values())) for name in (source, destination))
    haversine = np.sin((lat2 - lat1) / 2) ** 2 + np.cos(lat1) * np.cos(lat2) * np.sin((lon2 - lon1) / 2) ** 2
    return 2 * 6371.0088 * np.arcsin(np.sqrt(haversine))


@pytest.mark.parametrize("name", NAMES)
def test_means_are_over_the_samples_that_all_share_and_outages_over_all(compared, name):
    folder, record = compared
    paths = {algorithm: rows(folder / algorithm / "paths.csv") for algorithm in NAMES}
    common = [
        sample
        for sample in range(60)
        if all(paths[algorithm][sample]["status"] == "ok" for algorithm in NAMES)
    ]
    all_rows = paths[name]
    common_rows = [paths[name][sample] for sample in common]
    delay_ms = np.array([float(row["one_way_ms"]) for row in common_rows])
    light_ms = [great_circle_km(row["source"], row["destination"]) / 299.792458 for row in common_rows]
    statuses = [row["status"] for row in all_rows]
    expected = {
        "one_way_ms": delay_ms.mean(),
        "one_way_p95_ms": np.percentile(delay_ms, 95),
        "stretch": np.mean(delay_ms / light_ms),
        "hops": np.mean([int(row["hops"]) for row in common_rows]),
        "bottleneck_mbps": np.mean([float(row["bottleneck_mbps"]) for row in common_rows]),
        "links_lost_per_hour": 6 * sum(row["end_s"] != "600" for row in rows(folder / name / "isls.csv")),
        "path_changes_per_hour": 120
        * np.mean(
            [
                all_rows[sample]["path"] != all_rows[sample - 3]["path"]
                for sample in common
                if sample - 3 in common
            ]
        ),
        "no_path_percent": 100 * (60 - statuses.count("ok")) / 60,
        "partitioned_percent": 100 * statuses.count("partitioned") / (60 - statuses.count("no-coverage")),
    }
    (row,) = (entry for entry in record["algorithms"] if entry["algorithm"] == name)

    assert 10 < len(common) == record["samples"]["common"] < record["samples"]["covered"]
    assert {key: row[key] for key in expected} == pytest.approx(expected, abs=1e-3)


def test_text_csv_and_json_agree_and_rank_by_delay(compared):
    folder, record = compared
    table, lines = rows(folder / "comparison.csv"), (folder / "comparison.txt").read_text().splitlines()
    *delays_ms, bound_ms = (row["one_way_ms"] for row in record["algorithms"])
    assert [bound_ms, *delays_ms] == sorted([bound_ms, *delays_ms])
    assert record == json.loads((folder / "comparison.json").read_text())
    for row, cells, line in zip(record["algorithms"], table, lines[2:6], strict=True):
        assert cells == {key: "" if row[key] is None else str(row[key]) for key in cells}
        assert line.split()[:2] == [row["algorithm"], f"{row['one_way_ms']:.2f}"]
    assert "plus-grid: 15 planes in 2 shells; 0 satellites fitted no plane." in lines
    assert len(rows(folder / "flows.csv")) == 3 * 4
    assert not (folder / "summary.json").exists()


def test_churn_counts_the_links_that_two_replans_share(compared):
    lifetimes = rows(compared[0] / "dotd" / "isls.csv")
    first, second = (
        {(row["a"], row["b"]) for row in lifetimes if float(row["start_s"]) <= time_s < float(row["end_s"])}
        for time_s in (0, 300)
    )
    churn_rows = [
        list(row.values())[2:] for row in rows(compared[0] / "churn.csv") if row["algorithm"] == "dotd"
    ]
    counts = len(second), len(first & second), len(first - second)
    assert churn_rows == [[str(len(first)), "", "0"], list(map(str, counts))]


def test_each_figure_is_a_png_and_a_pdf(compared):
    folder, record = compared
    assert [figure["png"] for figure in record["figures"]] == [
        f"figures/{name}.png"
        for name in ("measures", "churn", "path-paris--lagos", "path-paris--delhi", "path-lagos--delhi")
    ]
    for figure in record["figures"]:
        assert (folder / figure["png"]).read_bytes().startswith(b"\x89PNG")
        assert (folder / figure["pdf"]).read_bytes().startswith(b"%PDF")


def test_link_capacity_is_the_mean_over_the_path_s_links_with_the_weather():
    timeline = planned(overrides={"events": [{"at": 0, "weather": "paris", "loss_db": 9}]})
    position_km, radio = timeline.world.position_km(4), timeline.world.scenario.radio
    nodes = [64, *timeline.routes[4].path(1), 66]
    length_km = np.array([np.linalg.norm(position_km[a] - position_km[b]) for a, b in pairwise(nodes)])
    rates_mbps = [
        *isl_rate_mbps(radio, length_km[1:-1]),
        *ground_rate_mbps(radio, length_km[[0, -1]], np.array([9, 0])),
    ]
    assert len(rates_mbps) > 2
    assert samples_of(timeline).link_mbps[4, 1] == pytest.approx(np.mean(rates_mbps))


@pytest.mark.parametrize("cost", ["delay", "hops"])
def test_the_bound_is_the_shortest_path_over_every_feasible_link(cost):
    timeline = planned(overrides={"emulation.cost": cost, "duration": "3min"}, max_range_km=6000)
    world = timeline.world
    bound = bound_samples(world, timeline.schedule, samples_of(timeline).one_way_ms, no_progress)
    for step in (0, 5):
        position_km, graph = world.position_km(step), nx.Graph()
        pairs = [pair for pair in combinations(range(64), 2) if can_link(*position_km[list(pair)], 6000)]
        for a, b in [*pairs, *timeline.ground.at(step).tolist()]:
            graph.add_edge(a, b, weight=np.linalg.norm(position_km[a] - position_km[b]) / 299.792458)
        expected_ms = [nx.shortest_path_length(graph, *flow, "weight") for flow in world.flows.tolist()]
        assert bound.one_way_ms[step] == pytest.approx(expected_ms)


def test_an_algorithm_with_no_path_at_all_has_no_means_and_spoils_nobody_s(tmp_path):
    (tmp_path / "none.py").write_text("def choose(window):\n    return []")
    loaded_scenario = load_scenario(scenario(), {"flows": [["lagos", "delhi"]], "duration": "1min"})
    variants = variants_of(loaded_scenario, [f"{tmp_path / 'none.py'}:choose", "greedy"])
    folder = RunFolder.claim(tmp_path / "out", "out")
    record = write_comparison(run_comparison(variants, folder), folder, [])
    greedy, none, _ = record["algorithms"]
    assert (none["one_way_ms"], none["no_path_percent"], greedy["no_path_percent"]) == (None, 100, 0)
    assert record["samples"]["common"] == 2
    assert record["warnings"] == ["none-choose never has a path, so it has no means."]


def test_by_default_all_built_in_algorithms_run_with_the_scenario_s_own(tmp_path):
    (tmp_path / "plus.py").write_text("def grid(window):\n    return []")
    loaded = load_scenario(scenario(algorithm=f"{tmp_path / 'plus.py'}:grid"))
    assert [variant.name for variant in variants_of(loaded, None)] == ["plus-grid-2", *BUILT_IN]


@pytest.mark.parametrize(
    ("algorithms", "overrides", "message"),
    [
        (["dotd", "gredy"], {}, "Did you mean 'greedy'"),
        (["dotd", "missing.py:f"], {}, "cannot read the algorithm"),
        ([], {}, "name at least one"),
        (None, {"flows": []}, "no flow to compare"),
    ],
)
def test_bad_input_is_refused_before_anything_runs(algorithms, overrides, message):
    with pytest.raises(InputError, match=message):
        variants_of(load_scenario(scenario(), overrides), algorithms)


def test_the_paper_s_scenario_holds_s1_to_s5_from_0823_to_1103():
    paper = load_scenario("paper")
    assert (f"{paper.start:%F %T}", paper.duration_s) == ("2024-06-10 08:23:00", 9600)
    for number, flow in enumerate(paper.flow_pairs, 1):
        single = load_scenario(f"s{number}")
        assert [paper.stations[name] for name in flow] == list(single.stations.values())
    assert number == 5


def test_a_cap_on_rates_is_stated_beside_the_capacities(tmp_path):
    result = spacenet("compare", "s4", "--algorithms", "greedy", "--duration", "2s", "--out", tmp_path)
    assert "capped at 400 Mbit/s" in result.stdout
