"""Tests the key `traffic`: its demands, and what each topology carries, worked out again from run folders."""

import json
import math
from collections import Counter
from itertools import pairwise

import numpy as np
import pytest
import yaml

from spacenet.errors import InputError
from spacenet.experiments.carried import carry
from spacenet.experiments.demand import demand_matrix
from spacenet.planning.timeline import make_timeline
from spacenet.scenario.loading import load_scenario, scenario_yaml
from tests.oracle import max_min_by_lp
from tests.support import rows, spacenet
from tests.topology.cases import STATIONS, TWO_SHELLS, scenario

DEMANDS = {
    ("paris", "delhi"): 900,
    ("delhi", "paris"): 40,
    ("lagos", "delhi"): 900,
    ("lagos", "paris"): 15,
    ("=orly", "delhi"): 700,
    ("=orly", "paris"): 500,
    ("delhi", "lagos"): 300,
}
MODELS = "def orbit(km, db): return 100, 60\ndef ground(km, db): return 150, 45\n"
LAB = {
    **scenario(TWO_SHELLS, acquisition="40s", interval="1min"),
    "duration": "2min",
    "stations": {**STATIONS, "=orly": {"lat": 48.7, "lon": 2.4}},
    "events": [{"at": "30s", "for": "30s", "fail": "lagos"}],
    "links": {"isl": "mine.py:orbit", "ground": "mine.py:ground"},
    "traffic": "demand.csv",
}


@pytest.fixture(scope="module")
def compared(tmp_path_factory):
    folder = tmp_path_factory.mktemp("traffic")
    (folder / "mine.py").write_text(MODELS)
    lines = [f"{a},{b},{mbps}\n" for (a, b), mbps in DEMANDS.items()]
    (folder / "demand.csv").write_text("source,destination,mbps\n" + "".join(lines))
    (folder / "lab.yaml").write_text(yaml.safe_dump(LAB, sort_keys=False))
    result = spacenet(
        "compare", folder / "lab.yaml", "--algorithms", "dotd,plus-grid", "--out", folder / "out"
    )
    assert result.returncode == 0, result.stderr
    return folder / "out", json.loads((folder / "out/comparison.json").read_text()), result.stdout


def by_lp(folder, with_ground):
    """Return each demand's mean rate and each link's mean load, as a linear program finds them."""
    paths = {}
    for row in rows(folder / "paths.csv"):
        path = [row["source"].lstrip("'"), *map(int, row["path"].split()), row["destination"].lstrip("'")]
        for nodes in (path, path[::-1]):
            paths.setdefault(row["time_s"], {})[nodes[0], nodes[-1]] = (
                list(pairwise(nodes)) if row["path"] else []
            )

    def capacity(tail, head):
        if tail in LAB["stations"] or head in LAB["stations"]:
            return (45 if tail in LAB["stations"] else 150) if with_ground else math.inf
        return 100 if tail < head else 60

    rates, load = np.zeros(len(DEMANDS)), Counter()
    for step_paths in paths.values():
        used = [step_paths[pair] for pair in DEMANDS]
        wanted = [mbps if step_paths[pair] else 0 for pair, mbps in DEMANDS.items()]
        mbps = np.array(max_min_by_lp(used, {hop: capacity(*hop) for hops in used for hop in hops}, wanted))
        rates += mbps / len(paths)
        for path, share in zip(used, mbps / len(paths), strict=True):
            load.update(dict.fromkeys(path[1:-1], share))
    return dict(zip(DEMANDS, rates, strict=True)), load


@pytest.mark.parametrize("name", ["dotd", "plus-grid"])
def test_carried_traffic_is_the_linear_programs_over_the_stored_paths(compared, name):
    folder, record, _ = compared
    (row,) = (row for row in record["algorithms"] if row["algorithm"] == name)
    pairs = [entry for entry in rows(folder / "carried.csv") if entry["algorithm"] == name]
    for with_ground, key in ((True, "carried_with_ground"), (False, "carried")):
        rates, load = by_lp(folder / name, with_ground)
        assert row[f"{key}_gbps"] == pytest.approx(sum(rates.values()) / 1000)
        carried_mbps = {
            (pair["source"].lstrip("'"), pair["destination"]): float(pair[f"{key}_mbps"]) for pair in pairs
        }
        assert carried_mbps == pytest.approx(rates, abs=1e-3)
    links = [entry for entry in rows(folder / "load.csv") if entry["algorithm"] == name]
    assert {(int(link["from"]), int(link["to"])): float(link["mbps"]) for link in links} == pytest.approx(
        load
    )
    worst = row["worst_served"][0]
    assert worst["carried_mbps"] / worst["demand_mbps"] == pytest.approx(
        min(rates[pair] / DEMANDS[pair] for pair in rates)
    )
    assert row["busiest_links"][0]["mbps"] == pytest.approx(max(load.values()))
    assert row["carried_with_ground_gbps"] < row["carried_gbps"] < record["offered_gbps"] == 3.355


def test_the_tables_the_map_and_the_page_show_it(compared):
    folder, record, text = compared
    assert record["algorithms"][-1]["carried_gbps"] is None
    assert list(rows(folder / "comparison.csv")[0])[-2:] == ["carried_gbps", "carried_with_ground_gbps"]
    assert "'=orly" in (folder / "carried.csv").read_text()
    assert (folder / "figures/load.png").stat().st_size > 10_000
    assert spacenet("report", folder).returncode == 0
    best = record["algorithms"][0]
    for shown in (text, (folder / "report.html").read_text()):
        assert f"{best['carried_gbps']:.3f}" in shown
        assert f"{best['worst_served'][0]['carried_mbps']:.3f}" in shown


@pytest.mark.parametrize("selection", ["nearest", "longest", "route"])
def test_demand_runs_between_all_stations_whatever_the_flows(selection):
    def carried_mbps(flows):
        keys = {"traffic": "uniform", "flows": flows, "ground.selection": selection, "duration": "3min"}
        loaded = load_scenario(scenario(TWO_SHELLS), keys)
        return carry(make_timeline(loaded), demand_matrix(loaded)).mbps

    assert carried_mbps(None).all()
    assert np.array_equal(carried_mbps([["paris", "lagos"]]), carried_mbps(None))


def demands(keys):
    loaded = load_scenario(scenario(), keys)
    matrix, names = demand_matrix(loaded), list(loaded.stations)
    return {
        (names[a], names[b]): mbps for (a, b), mbps in zip(matrix.pairs, matrix.mbps, strict=True)
    }, matrix


def test_uniform_demand_is_ten_gigabits_a_station_or_the_total_given():
    assert list(demands({"traffic": "Uniform"})[0].values()) == [5000] * 6
    assert list(demands({"traffic": "uniform", "traffic.total_gbps": 3})[0].values()) == [500] * 6


def test_gravity_goes_by_the_product_of_populations():
    """Alice Springs has no other city within 50 km, so it counts for itself alone."""
    stations = {
        "a": "Alice Springs",
        "sea": {"lat": -40, "lon": -120},
        "pole": {"lat": -89, "lon": 0},
        "t": "Tokyo",
    }
    demand_mbps, matrix = demands({"traffic": "gravity", "stations": stations})
    people = int(
        load_scenario(scenario(), {"stations": stations}).notes[0].split()[-1].strip(")").replace(",", "")
    )
    assert demand_mbps["a", "sea"] / demand_mbps["pole", "sea"] == pytest.approx(people / 15_000)
    assert 2e7 < 15_000 * demand_mbps["t", "a"] / demand_mbps["a", "sea"] < 5e7, "Tokyo with its suburbs"
    assert sum(demand_mbps.values()) == pytest.approx(40_000)
    assert "There are 2, and the first is sea" in matrix.notes[0]


@pytest.mark.parametrize(
    "text",
    [
        "source,destination,mbps\nparis,lagos,1500.5\nlagos,paris,2\n",
        "Demand, 2025\n\nTo;From;Rate (Gbit/s)\r\nLAGOS;Paris;1,5005\r\nparis;lagos;0,002\r\n",
        "kbps\tsrc\tdst\n1500000\tparis\tlagos\n500\tparis\tlagos\n2000\tlagos\tparis\n9\tdelhi\tdelhi\n0\tdelhi\tparis",
    ],
)
def test_a_file_reads_as_people_write_it_and_a_run_folder_keeps_it(tmp_path, text):
    (tmp_path / "d.csv").write_text(text, encoding="utf-16")
    expected = pytest.approx({("paris", "lagos"): 1500.5, ("lagos", "paris"): 2})
    assert demands({"traffic": tmp_path / "d.csv"})[0] == expected
    scaled, _ = demands({"traffic": str(tmp_path / "d.csv"), "traffic.total_gbps": 3.005})
    assert scaled["lagos", "paris"] == pytest.approx(4)
    loaded = load_scenario(scenario(), {"traffic": tmp_path / "d.csv"})
    (tmp_path / "d.csv").unlink()
    (tmp_path / "kept.yaml").write_text(scenario_yaml(loaded))
    assert load_scenario(tmp_path / "kept.yaml").traffic == loaded.traffic


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("pariss,lagos,1", "line 2: no station is called 'pariss'. Did you mean 'paris'"),
        ("paris,lagos,-1", "line 2: '-1' is not a demand"),
        ("paris,lagos,", "line 2: .* not a number"),
        ("paris,lagos,0", "no demand above 0"),
        ("", "no rows"),
    ],
)
def test_a_bad_file_is_refused_with_its_line(tmp_path, row, message):
    (tmp_path / "d.csv").write_text(f"source,destination,mbps\n{row}\n")
    with pytest.raises(InputError, match=message):
        demands({"traffic": tmp_path / "d.csv"})


@pytest.mark.parametrize(
    ("traffic", "message"),
    [
        ("gravty", "Did you mean 'gravity'"),
        ({"total_gbps": 5}, "either `model` or `demands`"),
        ({"demands": [["paris", "rome", 1]]}, "no station is called 'rome'"),
        ({"demands": [["paris", "Paris", 1]]}, "two different stations"),
    ],
)
def test_a_bad_key_is_refused(traffic, message):
    with pytest.raises(InputError, match=message):
        demands({"traffic": traffic})
