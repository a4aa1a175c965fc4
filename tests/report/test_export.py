import io
import json
import subprocess
from datetime import datetime, timedelta
from itertools import pairwise

import networkx as nx
import numpy as np
import pytest
from czml3 import Document, Packet
from scipy.interpolate import BarycentricInterpolator
from sgp4.io import verify_checksum

from spacenet.errors import InputError
from spacenet.report.export.hypatia import hypatia_files
from spacenet.results.reading import Run
from tests.report.runs import ACCENTS, FLOW, MARKUP, SCENARIO, flow_rows, make_plan, run_here
from tests.support import COMMAND, environment, rows, shared

START = datetime.fromisoformat(SCENARIO["start"])


def exported(folder, kind, *arguments):
    return run_here("export", folder, "--format", kind, *arguments).stdout_bytes


@pytest.mark.parametrize(("at", "step"), [("0", 0), ("67s", 13), ("2min 30s", 30), ("299.9", 59)])
def test_networkx_finds_the_run_s_paths_in_graphml(planned, at, step):
    graph = nx.read_graphml(io.BytesIO(exported(planned, "graphml", "--at", at)))
    assert (len(graph), graph.graph["time_s"]) == (243, 5 * step)
    for flow in SCENARIO["flows"]:
        row = flow_rows(planned, flow)[step]
        delay_ms, path = nx.single_source_dijkstra(graph, *flow, weight="delay_ms")
        assert path[1:-1] == row["path"].split()
        assert delay_ms == pytest.approx(float(row["one_way_ms"]), abs=1e-6)
        rate_mbps = min(graph.edges[link]["rate_mbps"] for link in pairwise(path))
        assert rate_mbps == pytest.approx(float(row["bottleneck_mbps"]), abs=1e-3)
    assert (graph.degree["7"] == 0) == (step == 30), "satellite 7 has failed"
    place = [graph.nodes[ACCENTS][key] for key in ("latitude", "longitude", "altitude_km")]
    assert place == pytest.approx([-23.55, -46.63, 0.76])
    for a, b, length_km in graph.edges(data="length_km"):
        offset_km = [graph.nodes[a][axis] - graph.nodes[b][axis] for axis in ("x_km", "y_km", "z_km")]
        assert np.linalg.norm(offset_km) == pytest.approx(length_km)


def test_a_station_called_like_a_satellite_stays_apart_in_graphml(tmp_path):
    stations = {"7": {"lat": 0, "lon": 0}, "b": {"lat": 9, "lon": 9}}
    folder = make_plan(tmp_path / "run", SCENARIO, stations=stations, flows=None, events=[], duration=5)
    graph = nx.read_graphml(io.BytesIO(exported(folder, "graphml")))
    assert [graph.nodes[name]["kind"] for name in ("7", "station 7")] == ["satellite", "station"]


def is_available(packet, time_s):
    intervals = packet["availability"]
    spans = [interval.split("/") for interval in ([intervals] if isinstance(intervals, str) else intervals)]
    now = START + timedelta(seconds=time_s)
    return any(datetime.fromisoformat(start) <= now < datetime.fromisoformat(end) for start, end in spans)


def test_czml_is_valid_and_moves_as_the_run_does(planned):
    packets = json.loads(exported(planned, "czml", "--at", "1min"))
    run = Run(planned)
    Document(packets=[Packet.model_validate(packet) for packet in packets])
    by_id = {packet["id"]: packet for packet in packets}
    assert len(by_id) == len(packets)
    assert packets[0]["clock"]["currentTime"] == "2024-06-10T08:24:00Z"
    assert packets[0]["clock"]["interval"] == "2024-06-10T08:23:00Z/2024-06-10T08:28:00Z"

    def lines(parent, time_s):
        shown = [
            packet for packet in packets if packet.get("parent") == parent and is_available(packet, time_s)
        ]
        references = [packet["polyline"]["positions"]["references"] for packet in shown]
        return [[by_id[text.removesuffix("#position")]["name"] for text in line] for line in references]

    for step in (0, 6, 30, 59):
        names = [[run.world.nodes.name(node) for node in ends] for ends in run.links(step).ends]
        assert sorted(lines("links", 5 * step)) == sorted(names)
        path = [f"SAT-{number}" for number in flow_rows(planned)[step]["path"].split()]
        assert lines("paths", 5 * step)[0] == [MARKUP, *path, ACCENTS]
        samples = np.reshape(by_id["satellite/100"]["position"]["cartesian"], (-1, 4))
        nearest = samples[np.argsort(np.abs(samples[:, 0] - 5 * step))[:6]]
        position_m = BarycentricInterpolator(nearest[:, 0], nearest[:, 1:])(5 * step)
        assert np.linalg.norm(position_m - 1000 * run.world.position_km(step)[99]) < 2


def replay(folder, out, start, **changes):
    """Plan a run from Hypatia's three files alone, and return the rows of its paths.csv."""
    scenario = {
        "start": start,
        "constellation": {"elements": str(folder / "tles.txt")},
        "stations": str(folder / "ground_stations.txt"),
        "topology": {"algorithm": "file", "path": str(folder / "isls.txt")},
    }
    return rows(make_plan(out, scenario, **changes) / "paths.csv")


def test_hypatia_s_files_read_back_give_the_same_delays(planned, tmp_path):
    result = run_here("export", planned, "--format", "hypatia", "--at", "200s", "--out", tmp_path / "out")
    assert "the run's do at 240 s" in result.stderr
    settings = {"duration": 40, "step": 5, "ground": SCENARIO["ground"], "flows": [FLOW]}
    again = replay(tmp_path / "out", tmp_path / "again", "2024-06-10T08:26:20Z", **settings)
    for row, before in zip(again, flow_rows(planned)[40:48], strict=True):
        assert row["path"] == before["path"]
        assert float(row["one_way_ms"]) == pytest.approx(float(before["one_way_ms"]), abs=1e-3)


def test_hypatia_s_own_rules_are_kept(planned):
    files, _ = hypatia_files(Run(planned), 12)
    header, *lines = files["tles.txt"].splitlines()
    assert np.prod(list(map(int, header.split()))) == len(lines) / 3 == 240
    assert [int(name.split()[1]) for name in lines[::3]] == list(range(240))
    assert {line[18:32] for line in lines[1::3]} == {"24162.35000000"}, "one epoch: 10 June at 08:24"
    assert {len(line) for line in lines[1::3] + lines[2::3]} == {69}
    verify_checksum(*lines[1::3], *lines[2::3])
    links = [tuple(map(int, line.split())) for line in files["isls.txt"].splitlines()]
    assert all(0 <= a < b < 240 for a, b in links)
    assert len(set(links)) == len(links) > 400
    stations = [line.split(",") for line in files["ground_stations.txt"].splitlines()]
    assert [(cells[0], len(cells)) for cells in stations] == [("0", 8), ("1", 8), ("2", 8)]
    assert np.linalg.norm(list(map(float, stations[0][5:]))) == pytest.approx(6_369_100, abs=100)
    assert len(files["gsl_interfaces_info.txt"].splitlines()) == 243


def test_real_satellites_keep_their_delays_under_one_epoch(tmp_path):
    scenario = {
        "start": "2024-06-10T08:23:00.4Z",
        "duration": "5min",
        "step": "30s",
        "constellation": {"elements": str(shared("elements/paper-907.tle"))},
        "stations": {"a": {"lat": 40.7, "lon": -73.9}, "b": {"lat": 37.8, "lon": -122.4}},
        "topology": {"horizon": "5min", "slot": "1min"},
    }
    folder = make_plan(tmp_path / "run", scenario)
    run_here("export", folder, "--format", "hypatia")
    again = replay(folder / "hypatia", tmp_path / "again", scenario["start"], duration="5min", step="30s")
    before_ms, again_ms = (
        [float(row["one_way_ms"]) for row in table] for table in (rows(folder / "paths.csv"), again)
    )
    assert again_ms == pytest.approx(before_ms, abs=1e-3)


@pytest.mark.parametrize("kind", ["graphml", "hypatia"])
def test_an_export_overwrites_nothing(planned, tmp_path, kind):
    assert exported(planned, kind, "--out", tmp_path / "new" / "out").decode() == f"{tmp_path}/new/out\n"
    with pytest.raises(InputError, match="left alone"):
        exported(planned, kind, "--out", tmp_path / "new" / "out")


def test_several_files_cannot_go_to_stdout(planned):
    with pytest.raises(InputError, match="several files"):
        exported(planned, "hypatia", "--out", "-")


def test_a_reader_that_stops_early_causes_no_traceback(planned):
    command = [*COMMAND, "export", planned, "--format", "czml"]
    with subprocess.Popen(
        command, env=environment(), stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as process:
        assert process.stdout.read(1) == b"["
        process.stdout.close()
        assert process.stderr.read() == b""


def description_km(folder):
    lines = hypatia_files(Run(folder), 0)[0]["description.txt"].splitlines()
    settings = dict(line.split("=") for line in lines)
    assert list(settings) == ["max_gsl_length_m", "max_isl_length_m"]
    return [float(metres) / 1000 for metres in settings.values()]


def test_hypatia_s_description_allows_the_run_s_links_and_little_more(planned, tmp_path):
    run = Run(planned)
    ground_km, isl_km = description_km(planned)
    ranges_km = []
    for step in range(60):
        position_km = run.world.position_km(step)
        satellite, station = run.world.geometry(step, position_km, run.isls.at(step)).overhead.T
        ranges_km.extend(np.linalg.norm(position_km[satellite] - position_km[station], axis=1))
    assert max(ranges_km) <= ground_km < 1.02 * max(ranges_km)
    assert isl_km == 7000
    shells = [{"satellites": 240, "planes": 16, "altitude_km": 550, "inclination_deg": 53}]
    changes = {"constellation": {"shells": shells}, "ground": {"max_range_km": 900}, "events": []}
    low = make_plan(tmp_path / "low", SCENARIO, duration=5, **changes)
    assert description_km(low) == [900, pytest.approx(2 * np.sqrt(6928**2 - 6428**2), rel=0.02)]


def test_names_that_lose_a_comma_stay_distinct_for_hypatia(tmp_path):
    names = ["Paris, TX", "Paris TX", "Paris,TX", "Paris TX (0)", ","]
    stations = {name: {"lat": 9 * index, "lon": 0} for index, name in enumerate(names)}
    folder = make_plan(tmp_path / "run", SCENARIO, stations=stations, flows=None, events=[], duration=5)
    run_here("export", folder, "--format", "hypatia")
    again = replay(folder / "hypatia", tmp_path / "again", SCENARIO["start"], duration=1)
    names_read = {row[end] for row in again for end in ("source", "destination")}
    assert names_read == {"Paris TX (0) (0)", "Paris TX", "Paris TX (2)", "Paris TX (0)", "(4)"}


def test_hypatia_s_range_allows_for_a_station_s_own_mask(tmp_path):
    stations = {"a": {"lat": 0, "lon": 0}, "b": {"lat": 9, "lon": 9, "min_elevation_deg": 0}}
    folder = make_plan(tmp_path / "run", SCENARIO, stations=stations, flows=None, events=[], duration=5)
    assert description_km(folder)[0] == pytest.approx(np.sqrt(7578**2 - 6378**2), rel=0.02)
