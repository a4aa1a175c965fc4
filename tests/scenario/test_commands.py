"""These tests run the real command: `validate`, `elements`, `schema`, and `plan` with awkward inputs."""

import json
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

from spacenet import plan
from spacenet.orbits.walker import walker_elements
from spacenet.scenario.constellation import WalkerShell
from tests.samples import EPOCH, as_json, as_tle, fleet, load, satellite
from tests.support import rows, spacenet, summary_of


def test_validate_reports_what_it_read_and_chose(tmp_path):
    (tmp_path / "e.tle").write_text(as_tle([*fleet(3), *fleet(1)]))
    options = ["--elements", "e.tle", "--set", "stations=[Oslo, Lima]", "--duration", "10s"]
    process = spacenet("validate", "s4", *options, cwd=tmp_path, check=True)
    assert "3 used, 1 dropped (1 duplicate)" in process.stdout
    assert "Station Lima is Lima, PE" in process.stdout
    assert "s4 is valid (satellites: 3, stations: 2, flows: 1, steps: 10)" in process.stdout
    assert "264 days after the start" in process.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["e.tle"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["validate", "bad.yaml"], "bad.yaml, line 3: topology.algorithm: 'dodt'"),
        (["validate", "s4", "--set", "ground.selection=near"], "Did you mean 'nearest'"),
        (["elements", "page.tle", "--json"], "page.tle: looks like an HTML page"),
        (["elements", "missing.tle"], "missing.tle: cannot be read"),
        (["elements", "page.tle", "--start", "soon"], "--start: 'soon' is not a date"),
    ],
)
def test_bad_input_exits_2_with_one_message(tmp_path, arguments, message):
    (tmp_path / "page.tle").write_text("<html>Not found</html>")
    (tmp_path / "bad.yaml").write_text(
        "constellation: starlink-907\nstations: {a: {lat: 1, lon: 2}}\ntopology: {algorithm: dodt}"
    )
    process = spacenet(*arguments, cwd=tmp_path)
    assert (process.returncode, process.stdout, process.stderr.count("\n")) == (2, "", 1)
    assert message in process.stderr


def test_elements_shows_the_account_the_epochs_and_the_shells(tmp_path):
    late = satellite(1, epoch=EPOCH + timedelta(days=1), inclination_deg=10)
    (tmp_path / "e").write_text(as_tle([*fleet(4), *fleet(1), late]) + "1 99999U 25001A")
    text = " ".join(spacenet("elements", tmp_path / "e", check=True).stdout.split())
    assert "7 read = 5 used + 2 dropped 1 malformed (first: line 19" in text
    assert "from 2025-03-01T12:00:00Z to 2025-03-02T12:00:00Z" in text
    assert text.endswith("1 4 53.05 547 none 1 - -")
    report = json.loads(spacenet("elements", tmp_path / "e", "--json", check=True).stdout)
    assert (report["read"], report["used"], report["dropped"]) == (7, 5, {"malformed": 1, "duplicate": 1})


def test_a_name_that_the_terminal_cannot_show_is_escaped(tmp_path):
    (tmp_path / "São.tle").write_text(as_tle(fleet(1)))
    process = spacenet("elements", "São.tle", cwd=tmp_path, env={"PYTHONIOENCODING": "ascii"}, check=True)
    assert process.stdout.startswith(r"S\xe3o.tle")


def test_schema_prints_json():
    assert "constellation" in json.loads(spacenet("schema", check=True).stdout)["required"]


def test_a_run_with_a_decay_long_numbers_and_odd_names_plans_and_repeats(tmp_path):
    shell = WalkerShell(satellites=150, planes=10, altitude_km=1400, inclination_deg=60)
    steady_satellites = [
        replace(elements, number=999_999_000 + elements.number, epoch=EPOCH)
        for elements in walker_elements([shell])
    ]
    falling = satellite(9, name="=2+2", mean_motion_rev_per_day=16.2, bstar=0.01)
    falling_alone = load(tmp_path, as_json([falling]))
    lost_s = next(t for t in range(0, 10**6, 30) if np.isnan(falling_alone.position_teme_km(t)).any())
    (tmp_path / "e.json").write_text(as_json([falling, *steady_satellites]))
    (tmp_path / "s.csv").write_text("name,lat,lon\n=A1,10,20\nno,30 N,40 E\n")
    (tmp_path / "my.yaml").write_text(
        f"start: {EPOCH + timedelta(seconds=lost_s - 60)}\nstep: 10s\nstations: s.csv\n"
        "constellation: {elements: e.json, select: {altitude_km: [0, 2000]}}\n"
        "topology: {algorithm: greedy, interval: 20s}\nground: {min_elevation_deg: 5}\n"
    )
    process = spacenet("plan", "my.yaml", "--out", "first", cwd=tmp_path, check=True)
    assert "decay during the run and lose their links: 1. The first is 9" in process.stderr
    assert summary_of(tmp_path / "first")["satellites"] == {"read": 151, "used": 151, "dropped": {}}
    assert 30 < max(float(row["end_s"]) for row in rows(tmp_path / "first/isls.csv") if row["a"] == "9") <= 60
    paths = rows(tmp_path / "first/paths.csv")
    assert {(row["source"], row["status"]) for row in paths} == {("'=A1", "ok")}
    assert "999999" in paths[-1]["path"]
    assert rows(tmp_path / "first/elements.csv")[0]["OBJECT_NAME"] == "'=2+2"
    for name in ("e.json", "s.csv"):
        (tmp_path / name).unlink()
    spacenet("plan", "first", "--out", "again", cwd=tmp_path, check=True)
    for name in ("isls.csv", "paths.csv", "elements.csv"):
        assert (tmp_path / "again" / name).read_bytes() == (tmp_path / "first" / name).read_bytes()


INTERRUPTS = """
import signal
def links(window):
    signal.raise_signal(signal.SIGINT)
"""


def test_an_interrupted_plan_says_that_it_kept_nothing(tmp_path):
    (tmp_path / "stop.py").write_text(INTERRUPTS)
    process = spacenet("plan", "s4", "--algorithm", "stop.py:links", "--out", "run", cwd=tmp_path)
    assert (process.returncode, process.stderr) == (1, "error: Interrupted by SIGINT. Nothing was kept.\n")
    assert not (tmp_path / "run").exists()


def test_a_plan_interrupted_while_writing_names_its_unfinished_folder(tmp_path, monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr("spacenet.results.writing.write_timeline", interrupt)
    with pytest.raises(KeyboardInterrupt, match="run is unfinished"):
        plan({"constellation": "teaching", "stations": {"a": {"lat": 1, "lon": 2}}}, out=tmp_path / "run")
    assert (tmp_path / "run" / "scenario.yaml").exists()
