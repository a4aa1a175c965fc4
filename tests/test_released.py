"""Folders that earlier releases wrote still open, and running their scenarios again gives the same tables."""

import json
import math
import shutil

import networkx as nx
import pytest
import yaml

from spacenet import read_run
from tests.support import released, rows, spacenet, summary_of

RELEASES = ["format-1", "e8d3c72"]
RUNS = [
    "format-1/planned",
    "format-1/emulated",
    "format-1/compared/dotd",
    "format-1/compared/greedy",
    "e8d3c72/planned",
    "e8d3c72/emulated",
    "e8d3c72/routings/isis",
    "e8d3c72/routings/static",
]
COMPARISON = "format-1/compared"
ROUTINGS = "e8d3c72/routings"
SWEEP = "e8d3c72/swept"
# Each of these scenario files gave the run beside it.
SCENARIOS = {
    "format-1/lab.yaml": "format-1/planned",
    "e8d3c72/dish.yaml": "e8d3c72/planned",
    "e8d3c72/pair.yaml": "e8d3c72/routings/static",
}
READ_BY_SCENARIOS = ["e8d3c72/measured.csv", "e8d3c72/ship.csv"]
PROFILE = "e8d3c72/fitted.yaml"

PLAN_TABLES = ["isls.csv", "ground.csv", "paths.csv", "expected.csv"]
SWEEP_OPTIONS = ["--algorithms", "dotd,greedy", "--vary", "topology.ports=3,4", "--repeat", "start=+0h,+7h"]


@pytest.fixture
def stored(tmp_path):
    """Return a folder that holds a writable copy of what each release stored."""
    for release in RELEASES:
        copy = shutil.copytree(released(release), tmp_path / "stored" / release)
        for path in (copy, *copy.rglob("*")):
            path.chmod(0o700)
    return tmp_path / "stored"


def succeeds(*arguments):
    process = spacenet(*arguments)
    assert process.returncode == 0, process.stderr
    return process


def assert_same_table(new_path, old_path):
    """Check that two tables are equal, except that the new one may have more columns at its end."""
    new_rows, old_rows = rows(new_path), rows(old_path)
    assert old_rows
    width = len(old_rows[0])
    assert [list(row.items())[:width] for row in new_rows] == [list(row.items()) for row in old_rows]


def assert_same_plan(new_folder, old_folder):
    for table in PLAN_TABLES:
        # Only a plan with terminals has expected.csv.
        if table != "expected.csv" or (old_folder / table).exists():
            assert_same_table(new_folder / table, old_folder / table)


def assert_same_form(new_folder, old_folder):
    """Check that the new folder has every table and JSON file of the old one, with all columns and keys."""
    for old_path in old_folder.rglob("*.csv"):
        new_path = new_folder / old_path.relative_to(old_folder)
        old_columns, new_columns = columns_of(old_path), columns_of(new_path)
        assert new_columns[: len(old_columns)] == old_columns, new_path
    for old_path in old_folder.rglob("*.json"):
        new_path = new_folder / old_path.relative_to(old_folder)
        old_keys, new_keys = (set(key_paths(json.loads(path.read_bytes()))) for path in (old_path, new_path))
        assert old_keys - new_keys == set(), new_path


def columns_of(path):
    return path.read_text(encoding="utf-8").splitlines()[0].split(",")


def key_paths(value, path=()):
    """Yield the path to every key in a JSON value. All items of a list share the list's path."""
    if isinstance(value, dict):
        for key, member in value.items():
            yield (*path, key)
            yield from key_paths(member, (*path, key))
    elif isinstance(value, list):
        for item in value:
            yield from key_paths(item, path)


def test_these_tests_know_everything_that_is_stored(stored):
    known = {*RUNS, COMPARISON, ROUTINGS, SWEEP, *SCENARIOS, *READ_BY_SCENARIOS, PROFILE}
    entries = [*stored.glob("*/*"), *(path.parent for path in stored.rglob("scenario.yaml"))]
    assert {path.relative_to(stored).as_posix() for path in entries} == known


@pytest.mark.parametrize("run", RUNS)
def test_a_stored_run_gives_a_report(stored, run):
    succeeds("report", stored / run)
    page = (stored / run / "report.html").read_text(encoding="utf-8")
    assert summary_of(stored / run)["flows"][0]["destination"] in page


@pytest.mark.long
@pytest.mark.parametrize("folder", [*RUNS, COMPARISON])
def test_a_stored_folder_gives_figures(stored, folder):
    succeeds("report", stored / folder, "--figures")
    assert list((stored / folder / "figures").glob("map*.png"))


@pytest.mark.parametrize(
    ("folder", "words"), [(COMPARISON, ["São Paulo", "dotd", "greedy"]), (ROUTINGS, ["static", "isis"])]
)
def test_a_stored_comparison_gives_a_report(stored, folder, words):
    succeeds("report", stored / folder)
    page = (stored / folder / "report.html").read_text(encoding="utf-8")
    assert [word for word in words if word not in page] == []


def test_a_stored_sweep_is_recognised(stored):
    assert "is a sweep" in spacenet("report", stored / SWEEP).stderr


@pytest.mark.slow
@pytest.mark.parametrize("run", RUNS)
def test_a_stored_run_gives_every_export(stored, tmp_path, run):
    for kind in ("graphml", "czml", "hypatia", "containerlab"):
        succeeds("export", stored / run, "--format", kind, "--out", tmp_path / kind)
    first_step = rows(stored / run / "paths.csv")[0]
    source, destination = first_step["source"], first_step["destination"]

    graph = nx.read_graphml(tmp_path / "graphml")
    # NetworkX would pass through the other flows' stations, which relay nothing.
    stations = {row[end] for row in rows(stored / run / "paths.csv") for end in ("source", "destination")}
    graph.remove_nodes_from(stations - {source, destination})
    delay_ms = nx.dijkstra_path_length(graph, source, destination, weight="delay_ms")
    assert delay_ms == pytest.approx(float(first_step["one_way_ms"]), abs=0.001)

    assert stations <= {packet.get("name") for packet in json.loads((tmp_path / "czml").read_bytes())}

    first_links = [link for link in rows(stored / run / "isls.csv") if float(link["start_s"]) == 0]
    assert len((tmp_path / "hypatia/isls.txt").read_text().splitlines()) == len(first_links)

    (lab,) = (tmp_path / "containerlab").glob("*.clab.yml")
    assert source.lower() in lab.read_text(encoding="utf-8").lower()


@pytest.mark.parametrize("run", RUNS)
def test_read_run_gives_what_a_stored_run_holds(stored, run):
    folder = stored / run
    results = read_run(folder)
    assert results.summary == summary_of(folder)

    events = [json.loads(line) for line in (folder / "events.jsonl").read_bytes().splitlines()]
    assert results.events() == sorted(events, key=lambda event: event["time_s"])

    for name, column in [("ping", "rtt_ms"), ("iperf", "mbps"), ("traffic", "queue_ms")]:
        path = folder / f"{name}.csv"
        cells = [row[column] for row in rows(path)] if path.exists() else []
        values = results.table(name)[column]
        assert len(values) == len(cells)
        numbers = [value for value in values if not math.isnan(value)]
        assert sorted(numbers) == sorted(float(cell) for cell in cells if cell)


@pytest.mark.parametrize(("source", "run"), [*zip(RUNS, RUNS, strict=True), *SCENARIOS.items()])
def test_planning_again_gives_the_stored_tables(stored, tmp_path, source, run):
    succeeds("plan", stored / source, "--out", tmp_path / "again")
    assert_same_plan(tmp_path / "again", stored / run)


@pytest.mark.slow
def test_comparing_again_gives_the_stored_tables(stored, tmp_path):
    succeeds(
        "compare", stored / "format-1/lab.yaml", "--algorithms", "dotd,greedy", "--out", tmp_path / "again"
    )
    for table in ("comparison.csv", "flows.csv", "churn.csv"):
        assert_same_table(tmp_path / "again" / table, stored / COMPARISON / table)
    assert_same_form(tmp_path / "again", stored / COMPARISON)


@pytest.mark.slow
def test_sweeping_again_gives_the_stored_table(stored, tmp_path):
    succeeds("compare", stored / "e8d3c72/pair.yaml", *SWEEP_OPTIONS, "--out", tmp_path / "again")
    assert_same_table(tmp_path / "again/sweep.csv", stored / SWEEP / "sweep.csv")


@pytest.mark.long
def test_a_stored_sweep_carries_on(stored):
    succeeds("compare", stored / "e8d3c72/pair.yaml", *SWEEP_OPTIONS, "--out", stored / SWEEP)
    assert_same_table(stored / SWEEP / "sweep.csv", released(SWEEP) / "sweep.csv")


def test_a_stored_profile_gives_a_plan_its_values(stored, tmp_path):
    profile = yaml.safe_load((stored / PROFILE).read_bytes())
    scenario = stored / "e8d3c72/dish.yaml"
    succeeds("plan", scenario, "--set", f"access={stored / PROFILE}", "--out", tmp_path / "run")
    access = yaml.safe_load((tmp_path / "run/scenario.yaml").read_bytes())["access"]
    assert {key: access[key] for key in profile} == profile


@pytest.mark.packets
@pytest.mark.long
@pytest.mark.alone
@pytest.mark.parametrize("run", ["format-1/emulated", "e8d3c72/emulated"])
def test_emulating_again_gives_the_stored_plan_and_form(stored, tmp_path, run):
    succeeds("emulate", stored / run, "--out", tmp_path / "again")
    assert_same_plan(tmp_path / "again", stored / run)
    assert_same_form(tmp_path / "again", stored / run)


@pytest.mark.packets
@pytest.mark.long
@pytest.mark.alone
def test_comparing_routings_again_gives_the_stored_plans_and_form(stored, tmp_path):
    succeeds("compare", stored / "e8d3c72/pair.yaml", "--routing", "static,isis", "--out", tmp_path / "again")
    for routing in ("static", "isis"):
        assert_same_plan(tmp_path / "again" / routing, stored / ROUTINGS / routing)
    assert_same_form(tmp_path / "again", stored / ROUTINGS)
