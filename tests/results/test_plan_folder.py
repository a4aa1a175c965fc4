"""Tests the folder that `spacenet plan` writes: its stored format, and that its files agree."""

import csv
import json
import statistics
from collections import Counter, defaultdict
from itertools import combinations, pairwise

import pytest
import yaml

from spacenet import __version__
from spacenet.results.folder import RunFolder
from spacenet.results.writing import write_plan
from tests.planning.small import SMALL, STATIONS, small
from tests.support import events_of, rows, shared, spacenet, summary_of

# The pole has no coverage, a short range cuts the network, and the last step is a short one.
SCENARIO = {
    **SMALL,
    "duration": "590s",
    "stations": {**STATIONS, "pole": {"lat": -90, "lon": 0}},
    "topology": {**SMALL["topology"], "max_range_km": 3300},
}
TIMES_S = range(0, 590, 20)
FLOWS = list(combinations(SCENARIO["stations"], 2))


def plan(*arguments, **options):
    result = spacenet("plan", *arguments, **options)
    assert result.returncode == 0, result.stderr
    return result


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def up_at(lifetimes, time_s, *ends):
    up = (row for row in lifetimes if float(row["start_s"]) <= time_s < float(row["end_s"]))
    return [tuple(row[end] for end in ends) for row in up]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    home = tmp_path_factory.mktemp("plan")
    (home / "mine.yaml").write_text(yaml.safe_dump(SCENARIO, sort_keys=False))
    result = plan("mine.yaml", cwd=home)
    (run_folder,) = (home / "runs").glob("mine-*")
    assert run_folder.name in result.stdout
    assert "150 synthetic satellites" in result.stdout
    assert "\x1b" not in result.stdout + result.stderr
    return run_folder


def test_the_files_and_their_columns(folder):
    files = contents(folder)
    tables = {"isls.csv", "ground.csv", "paths.csv", "elements.csv"}
    assert set(files) == {"summary.json", "scenario.yaml", "events.jsonl", *tables}
    assert files["isls.csv"].startswith(b"start_s,end_s,a,b\n")
    header = b"time_s,source,destination,status,hops,one_way_ms,bottleneck_mbps,path\n"
    assert files["paths.csv"].startswith(header)
    summary = summary_of(folder)
    assert (summary["format"], summary["version"], summary["complete"]) == (1, __version__, True)
    assert summary["satellites"] == {"read": 150, "used": 150, "dropped": {}}
    assert len(rows(folder / "elements.csv")) == 150


def test_each_flow_has_a_row_at_each_step(folder):
    paths = rows(folder / "paths.csv")
    keys = [(float(row["time_s"]), row["source"], row["destination"]) for row in paths]
    assert keys == [(time_s, *flow) for time_s in TIMES_S for flow in FLOWS]
    assert {row["status"] for row in paths} == {"ok", "no-coverage", "partitioned"}


def test_link_lifetimes_are_unbroken_and_keep_to_the_ports(folder):
    isls, spans = rows(folder / "isls.csv"), defaultdict(list)
    for row in isls:
        assert int(row["a"]) < int(row["b"])
        spans[row["a"], row["b"]] += [float(row["start_s"]), float(row["end_s"])]
    # If two lifetimes of one link touched, they should have been written as one.
    assert all(a < b for times_s in spans.values() for a, b in pairwise(times_s))
    assert {0, 590} <= {time_s for times_s in spans.values() for time_s in times_s} <= {*TIMES_S, 590}
    for time_s in TIMES_S:
        assert max(Counter(end for link in up_at(isls, time_s, "a", "b") for end in link).values()) == 4


def test_paths_run_over_links_that_are_up(folder):
    isls, ground = rows(folder / "isls.csv"), rows(folder / "ground.csv")
    links = {time_s: set(map(frozenset, up_at(isls, time_s, "a", "b"))) for time_s in TIMES_S}
    for row in rows(folder / "paths.csv"):
        time_s, path = float(row["time_s"]), row["path"].split()
        overhead = dict(up_at(ground, time_s, "station", "satellite"))
        ends = overhead.get(row["source"]), overhead.get(row["destination"])
        if row["status"] == "ok":
            assert (path[0], path[-1]) == ends
            assert int(row["hops"]) == len(path) == len(set(path))
            assert set(map(frozenset, pairwise(path))) <= links[time_s]
        else:
            assert row["status"] == ("partitioned" if all(ends) else "no-coverage")
            assert row["hops"] == row["one_way_ms"] == row["bottleneck_mbps"] == row["path"] == ""


def test_the_summary_holds_the_means_of_the_paths(folder):
    paths, flows = rows(folder / "paths.csv"), summary_of(folder)["flows"]
    assert [(flow["source"], flow["destination"]) for flow in flows] == FLOWS
    for index, flow in enumerate(flows):
        flow_rows = paths[index :: len(FLOWS)]
        assert +Counter(flow["steps"]) == Counter(row["status"] for row in flow_rows)
        for name in ("one_way_ms", "hops", "bottleneck_mbps"):
            values = [float(row[name]) for row in flow_rows if row["status"] == "ok"]
            assert flow[name] == (pytest.approx(statistics.mean(values), abs=1e-3) if values else None)


def test_events_tell_of_each_replan_and_handover(folder):
    isls, ground = rows(folder / "isls.csv"), rows(folder / "ground.csv")
    replans = [(event["time_s"], event["links"]) for event in events_of(folder, "replan")]
    assert replans == [(time_s, len(up_at(isls, time_s, "a"))) for time_s in (0, 300)]
    overhead = {time_s: dict(up_at(ground, time_s, "station", "satellite")) for time_s in TIMES_S}
    expected = [
        (now_s, station, [int(overhead[before_s][station])], [int(overhead[now_s][station])])
        for before_s, now_s in pairwise(TIMES_S)
        for station in STATIONS
        if overhead[before_s][station] != overhead[now_s][station]
    ]
    assert expected
    assert [
        (event["time_s"], event["station"], event["from"], event["to"])
        for event in events_of(folder, "handover")
    ] == expected
    times_s = [json.loads(line)["time_s"] for line in (folder / "events.jsonl").read_text().splitlines()]
    assert times_s == sorted(times_s)


def test_rows_hold_the_timelines_figures_and_any_station_name(tmp_path):
    names = ['São "Paulo", SP', "=1+1"]
    timeline = small({"stations": dict(zip(names, STATIONS.values(), strict=False))})
    write_plan(RunFolder.claim(tmp_path, "names"), timeline)
    with open(tmp_path / "paths.csv", newline="", encoding="utf-8") as file:
        _, *table = csv.reader(file)
    for row, routes in zip(table, timeline.routes, strict=True):
        assert row[1:4] == [names[0], "'=1+1", "ok"]
        assert float(row[5]) == pytest.approx(routes.one_way_ms[0], abs=1e-6)
        assert float(row[6]) == pytest.approx(routes.bottleneck_mbps[0], abs=1e-3)
        assert row[7] == " ".join(map(str, timeline.world.constellation.numbers[list(routes.path(0))]))


def assert_repeats(folder, again):
    plan(folder / "scenario.yaml", "--out", again)
    first, second = contents(folder), contents(again)
    del first["summary.json"], second["summary.json"]
    assert first == second
    assert summary_of(folder)["flows"] == summary_of(again)["flows"]


def test_a_synthetic_run_repeats_from_its_folder(folder, tmp_path):
    assert_repeats(folder, tmp_path)


def test_a_real_run_repeats_once_its_elements_are_gone_and_its_folder_has_moved(tmp_path):
    elements = tmp_path / "mine.tle"
    elements.symlink_to(shared("elements/paper-907.tle"))
    plan("s4", "--elements", elements, "--set", "step=10s", "--out", tmp_path / "first")
    elements.unlink()
    moved = (tmp_path / "first").rename(tmp_path / "moved")
    path = rows(moved / "paths.csv")[0]["path"].split()
    assert (path[0], path[-1]) == ("48473", "46712")
    assert_repeats(moved, tmp_path / "again")


@pytest.mark.parametrize("kept", ["out/summary.json", "out/.hidden", "out"])
def test_an_out_that_holds_something_is_left_alone(tmp_path, kept):
    (tmp_path / kept).parent.mkdir(exist_ok=True)
    (tmp_path / kept).write_text("mine")
    before = sorted(tmp_path.rglob("*"))
    result = spacenet("plan", "s4", "--out", tmp_path / "out")
    assert result.returncode == 2
    assert "Give another --out" in result.stderr
    assert "Traceback" not in result.stderr
    assert (sorted(tmp_path.rglob("*")), (tmp_path / kept).read_text()) == (before, "mine")


@pytest.mark.parametrize("satellites", [1, 2, 3])
def test_a_tiny_constellation_gets_a_whole_folder(tmp_path, satellites):
    shell = {"satellites": satellites, "planes": 1, "altitude_km": 550, "inclination_deg": 0}
    write_plan(RunFolder.claim(tmp_path, "tiny"), small({"constellation": {"shells": [shell]}}))
    assert rows(tmp_path / "isls.csv") == []
    assert [row["status"] for row in rows(tmp_path / "paths.csv")] == ["no-coverage"] * 30 * 6
    assert summary_of(tmp_path)["satellites"]["used"] == satellites
