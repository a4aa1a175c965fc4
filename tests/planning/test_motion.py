"""These tests check moving stations: their track files, their positions, and their links."""

import gzip
import json
import math
import shutil

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from spacenet.emulation.scheduler import LinkScheduler
from spacenet.errors import InputError
from spacenet.experiments.metrics import light_ms
from spacenet.planning.timeline import load_world, make_timeline
from spacenet.results.folder import RunFolder
from spacenet.results.writing import write_plan
from spacenet.scenario.loading import load_scenario
from tests.planning.small import SMALL, STATIONS, small

START_S = 1_718_007_780
TABLE = "time,lat,lon,elevation_m\n0,0,179,100\n300,0,-180,\n600,0,-178,700\n"
GPX = """<?xml version="1.0"?>
<gpx xmlns="http://www.topografix.com/GPX/1/1"><metadata><time>2001-01-01T00:00:00Z</time></metadata>
<wpt lat="50" lon="50"><time>2024-06-10T08:24:00Z</time></wpt><trk><trkseg>
<trkpt lat="0" lon="179"><ele>100</ele><time>2024-06-10T08:23:00Z</time></trkpt></trkseg><trkseg>
<trkpt lat="0" lon="180"><time>2024-06-10T10:28:00+02:00</time>
<extensions><x><ele>9</ele></x></extensions></trkpt>
<trkpt lat="0" lon="-178"><ele>700</ele><time>2024-06-10T08:33:00.000Z</time></trkpt></trkseg></trk></gpx>
"""


def world_of(track, **keys):
    return load_world(load_scenario(SMALL, {"stations.quito": {"track": track}, **keys}))[0]


@pytest.fixture
def saved(tmp_path):
    def save(text, name="ship.csv"):
        (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
        return str(tmp_path / name)

    return save


def unit(lat_deg, lon_deg):
    return Rotation.from_euler("yz", [-lat_deg, lon_deg], degrees=True).apply([1, 0, 0])


@pytest.mark.parametrize(
    "text",
    [
        TABLE,
        GPX,
        gzip.compress(GPX.encode()),
        TABLE.partition("\n")[2],
        "Voyage 7\nLON;Lat;Height (km);Seconds\n178 W;0;0,7;600\n179 E;0;0,1;0\n180;0;;300\n180;0;;300\n",
        f"timestamp,y,x,alt\n{START_S}000,0,179,100\n"
        f"{START_S + 300}000,0,180,400\n{START_S + 600}000,0,182,700",
        "date,time,lat,lon,ele\n2024-06-10,8:23:00,0,179,100\n2024-06-10,8:28:00,0,180,\n"
        "2024-06-10,8:33:00,0,182,700",
        json.dumps(
            [{"t_min": 5 * n, "lat": 0, "lon": (179, 180, 182)[n], "ele": 100 + 300 * n} for n in range(3)]
        ),
    ],
    ids=range(8),
)
def test_a_track_in_any_form_crosses_the_date_line_the_short_way(saved, text):
    motion = world_of(saved(text)).motion
    assert motion.place_at(0, 150) == pytest.approx([0, 179.5, 250])
    assert motion.place_at(0, 450) == pytest.approx([0, -179, 550])
    assert motion.warnings == []


@pytest.mark.parametrize(
    ("origin", "destination"), [((51.5, -0.1), (40.7, -74)), ((88, 30), (80, -150)), ((-90, 0), (-60, 170))]
)
def test_a_great_circle_is_flown_at_its_speed(origin, destination):
    track = {"from": list(origin), "to": list(destination), "speed_kmh": 900, "under_way": "10min"}
    world = world_of({**track, "elevation_m": 11_000})
    axis = np.cross(unit(*origin), unit(*destination))
    for time_s in (0, 280, 580):
        turn = Rotation.from_rotvec(axis / np.linalg.norm(axis) * (600 + time_s) / 4 / 6371.0088)
        assert world.sites_at(time_s).zenith[0] == pytest.approx(turn.apply(unit(*origin)), abs=1e-12)
        assert world.motion.place_at(0, time_s)[2] == pytest.approx(11_000)


def test_the_ends_may_be_cities_or_stations():
    scenario = load_scenario(
        SMALL, {"stations.quito": {"track": {"from": "OSLO", "to": "Tokyo", "speed_kmh": 9}}}
    )
    track = scenario.stations["quito"].track
    assert (track.origin.lat_deg, round(track.destination.lon_deg)) == (59.9, 140)


@pytest.mark.parametrize("keys", [{}, {"ground.selection": "route"}, {"flows": [["oslo", "dakar"]]}])
def test_each_step_is_planned_as_for_a_station_that_stands_there(keys):
    """At this speed the station leaves the satellites over its first position far behind."""
    track = {"from": [0, 170], "to": [0, -100], "speed_kmh": 10_000}
    keys = {"duration": "40min", "step": "10min", "topology.interval": "10min", **keys}
    moving = small({"stations.quito": {"track": track}, **keys})
    for step in (1, 3):
        lon_deg = 170 + math.degrees(10_000 * step / 6 / 6371.0088)
        fixed = small({"stations.quito": {"lat": 0, "lon": lon_deg}, **keys})
        assert moving.ground.at(step).tolist() == fixed.ground.at(step).tolist()
        np.testing.assert_allclose(moving.routes[step].one_way_ms, fixed.routes[step].one_way_ms)
        np.testing.assert_allclose(light_ms(moving.world)[step], light_ms(fixed.world)[0])


def test_the_emulator_is_given_the_delay_of_where_the_station_is_now():
    timeline = small({"stations.quito": {"track": {"from": [0, 0], "to": [0, 90], "speed_kmh": 9000}}})
    scheduler = LinkScheduler(timeline, np.ones(len(timeline.world.nodes), bool), lead_s=0)
    state = scheduler.state_at(25, 500, None)
    np.testing.assert_allclose(state.routes.one_way_ms, timeline.routes[25].one_way_ms)


def test_a_station_at_rest_stays_put(saved):
    world = world_of(saved("time,lat,lon\n0,12,34\n600,12,34\n"))
    assert world.motion.place_at(0, 77) == pytest.approx([12, 34, 0])


def test_under_way_sets_a_tracks_dates_aside(saved):
    world = world_of({"file": saved(GPX), "under_way": "5min"}, start="2030-01-01", duration="5min")
    assert world.motion.place_at(0, 150) == pytest.approx([0, -179, 550])


def test_a_stray_point_draws_a_warning(saved):
    world = world_of(saved("time,lat,lon\n0,50,8\n10,0,0\n600,50,8\n"))
    assert "line 3: the track covers 5,6" in world.warnings[-1]


@pytest.mark.parametrize(
    ("track", "keys", "reason"),
    [
        (TABLE, {"duration": "11min"}, "does not cover the run.*Shorten `duration` to 600s"),
        (TABLE.replace("\n0,", "\n5,"), {}, "from 5 s to 600 s.*under_way: 0s"),
        (GPX, {"start": "2024-06-11"}, "Set `start: 2024-06-10T08:23:00Z`"),
        (GPX.replace("<time>2024-06-10T08:23:00Z</time>", ""), {}, "line 4.*time is missing"),
        (GPX[:-30], {}, "cut short"),
        ("lat,lon\n1,2\n3,4\n", {}, "line 2: this is not a point with a time"),
        ("time,lat,lon\n0,1,2\n", {}, "two times or more"),
        ("time,lat,lon\n0,1,2\n0,5,2\n600,1,2\n", {}, "line 3: has the time of line 2"),
        ("time,lat,lon\n0,1,2\n2024-06-10T09:00Z,1,2\n", {}, "are mixed"),
        ("time,lat,lon\n0,1,2\n01/02/2024,1,2\n", {}, "year first"),
        ("time,lat,lon\n0,10,20\n600,-10,-160\n", {}, "is opposite"),
        ("MMSI,time,lat,lon\n7,0,1,2\n8,600,1,2\n", {}, "another vehicle"),
        ("Nothing of use\n", {}, "not a track"),
        ({"from": [0, 0], "to": [0, 1], "speed_kmh": 900}, {}, "111.2 km take 445 s"),
        ({"from": [0, 0], "to": [0, 180], "speed_kmh": 900}, {}, "ends are opposite"),
        ({"from": [0, 0], "to": [0, 9]}, {}, "speed_kmh"),
        (TABLE, {"stations.quito.lat": 1}, "Remove one or the other"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_track_that_cannot_be_followed_is_refused(saved, track, keys, reason):
    with pytest.raises(InputError, match=reason):
        world_of(saved(track) if isinstance(track, str) else track, **keys)


@pytest.mark.parametrize(
    "text",
    [
        "name,lat,lon,Role,track\nship,,,Terminal,ship.csv\nhill,1,2,relay,\nhut,3,4,,270\n",
        "ship: {track: ship.csv, role: terminal}\nhill: {lat: 1, lon: 2, role: relay}\nhut: "
        "{lat: 3, lon: 4}\n",
    ],
)
def test_a_station_file_gives_roles_and_tracks(saved, text):
    stations = load_scenario(SMALL, {"stations": saved(text, "sites")}).stations
    assert {name: station.role for name, station in stations.items()} == {
        "hill": "relay",
        "hut": None,
        "ship": "terminal",
    }
    assert (stations["ship"].track.file, stations["hut"].track) == (saved(TABLE), None)


def test_roles_of_another_kind_are_skipped_but_a_misspelt_one_is_not(saved):
    text = "name,lat,lon,role\na,1,2,backup\nb,3,4,{}\n"
    assert "roles" in load_scenario(SMALL, {"stations": saved(text.format("main"))}).notes[0]
    assert len(load_scenario(SMALL, {"gateways": saved(text.format("pop"))}).gateways) == 2
    with pytest.raises(InputError, match="line 2: 'backup' is not a role"):
        load_scenario(SMALL, {"stations": saved(text.format("relay"))})


def test_a_folder_repeats_without_the_original_track(saved, tmp_path):
    flight = {"track": {"from": "oslo", "to": "dakar", "speed_kmh": 800}, "elevation_m": 9000}
    stations = {**STATIONS, "ship": {"track": "ship.gpx"}, "flight": flight}
    saved(GPX, "ship.gpx")
    scenario = load_scenario(saved(json.dumps({**SMALL, "stations": stations}), "sea.yaml"))
    write_plan(RunFolder.claim(tmp_path / "first", "run"), make_timeline(scenario))
    (tmp_path / "ship.gpx").unlink()
    moved = shutil.move(tmp_path / "first", tmp_path / "moved")
    write_plan(RunFolder.claim(tmp_path / "again", "run"), make_timeline(load_scenario(moved)))
    assert (tmp_path / "again/paths.csv").read_text() == (moved / "paths.csv").read_text()
