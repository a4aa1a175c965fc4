"""Tests how the page, the figures and the exports show a moving station in rain."""

import json

import numpy as np
import pytest

from spacenet.report.export.hypatia import hypatia_files
from spacenet.report.figures.maps import world_map
from spacenet.results.reading import Run
from tests.report.runs import ACCENTS, FLOW, MARKUP, SCENARIO, make_plan, run_here


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    ship = {"track": {"from": [10, 178], "to": [10, -160], "speed_kmh": 9000}}
    stations = {**SCENARIO["stations"], MARKUP: ship}
    events = [{"at": "50s", "weather": MARKUP, "rain_mm_h": 60}]
    return Run(
        make_plan(tmp_path_factory.mktemp("moving") / "run", SCENARIO, stations=stations, events=events)
    )


def test_the_page_moves_the_station_and_gives_its_link_the_rate_in_rain(run, visit):
    run_here("report", run.path, "--at", "200s")
    page = visit((run.path / "report.html").as_uri())
    ship = run.world.nodes.station(MARKUP)
    links = run.links(40)
    page.wait_for_function("scene !== null")
    shown_km = page.evaluate(f"pointOf(scene.positions, {ship})")
    assert shown_km == pytest.approx(run.world.position_km(40)[ship], abs=0.01)
    link = links.only(links.ends[:, 1] == ship)
    shown = page.evaluate(f"linkFigures(scene.positions, {link.ends[0, 0]}, {ship})")
    assert shown["rateMbps"] == pytest.approx(link.rate_mbps[0, 0], rel=1e-3)
    assert f"Rain at {MARKUP}: 60 mm/h" in page.text_content("#events")


def test_the_map_draws_its_track_over_the_date_line(run):
    lines = world_map(run, 0, (ACCENTS, FLOW[0]), ()).axes[0].lines
    (lon_deg,) = [line.get_xdata() for line in lines if line.get_label() == "Track"]
    assert np.nanmax(np.abs(np.diff(lon_deg))) < 0.1
    assert lon_deg[[0, -1]] % 360 == pytest.approx([178, 184.85], abs=0.02)


def test_the_exports_give_the_station_s_current_position(run, tmp_path):
    position_m = 1000 * run.world.position_km(40)[run.world.nodes.station(MARKUP)]
    run_here("export", run.path, "--format", "czml", "--out", tmp_path / "run.czml")
    (packet,) = [
        packet for packet in json.loads((tmp_path / "run.czml").read_text()) if packet["name"] == MARKUP
    ]
    assert packet["position"]["cartesian"][160:164] == pytest.approx([200, *position_m], abs=0.1)
    files, notes = hypatia_files(run, 40)
    assert list(map(float, files["ground_stations.txt"].split("\n")[0].split(",")[-3:])) == pytest.approx(
        position_m
    )
    assert "never move" in notes[-1]
