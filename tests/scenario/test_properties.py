"""Every reader reads back what was written, and turns any bytes into a result or an InputError."""

import contextlib
import csv
import io
import json
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from spacenet.errors import InputError
from spacenet.orbits.elements import Elements
from spacenet.orbits.omm import omm_csv
from spacenet.orbits.reading import parse_elements
from spacenet.orbits.survey import survey
from spacenet.readers.files.cells import text_cell
from spacenet.readers.files.text import clean_name
from spacenet.scenario.loading import load_scenario, scenario_yaml
from spacenet.scenario.schema import Scenario
from tests.samples import WRITERS, fleet
from tests.scenario.test_reference import all_keys
from tests.scenario.test_station_files import FORMATS

seeded = settings(
    max_examples=40, derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)


def decimals(low, high, places):
    return st.integers(round(low * 10**places), round(high * 10**places)).map(lambda n: n / 10**places)


names = (
    st.text(min_size=1, max_size=20).map(clean_name).filter(lambda name: name and "total" not in name.lower())
)
angles = decimals(0, 359.9999, 4)
any_elements = st.builds(
    Elements,
    number=st.integers(0, 999_999_999),
    name=names,
    epoch=st.datetimes(datetime(1960, 1, 1), datetime(2100, 1, 1), timezones=st.just(UTC)),
    mean_motion_rev_per_day=st.floats(0.01, 18),
    eccentricity=st.floats(0, 0.999),
    inclination_deg=st.floats(0, 180),
    raan_deg=st.floats(0, 360),
    argument_of_perigee_deg=st.floats(0, 360),
    mean_anomaly_deg=st.floats(0, 360),
    bstar=st.floats(-1, 1),
)
tle_elements = st.builds(
    Elements,
    number=st.integers(0, 339_999),
    name=st.from_regex(r"[A-Z][A-Z0-9()/-]{0,20}", fullmatch=True),
    epoch=st.integers(0, 99 * 365 * 10**8).map(
        lambda n: datetime(1957, 1, 1, tzinfo=UTC) + timedelta(microseconds=864 * n)
    ),
    mean_motion_rev_per_day=decimals(0.01, 18, 8),
    eccentricity=decimals(0, 0.9999999, 7),
    inclination_deg=decimals(0, 180, 4),
    raan_deg=angles,
    argument_of_perigee_deg=angles,
    mean_anomaly_deg=angles,
    bstar=decimals(-0.00099999, 0.00099999, 8),
)
places = st.dictionaries(
    names,
    st.fixed_dictionaries({"lat": st.floats(-90, 90), "lon": st.floats(-180, 180)}),
    min_size=1,
    max_size=4,
)
_PIECES = [
    b"\n",
    b",",
    b";",
    b'"',
    b" ",
    b"-",
    b"{",
    b"[",
    b"]",
    b"<",
    b"&",
    b":",
    b"1e999",
    b"null",
    b"\0",
    b"9",
]


@st.composite
def damaged(draw, text):
    """Draw `text` as bytes, with a few parts removed or replaced.

    Wholly random bytes rarely get past a reader's first check, so they would test little.
    """
    data = text.encode()
    for _ in range(draw(st.integers(1, 4))):
        start = draw(st.integers(0, len(data)))
        end = start + draw(st.sampled_from([0, 1, 1, 5, 70, len(data)]))
        data = data[:start] + draw(st.sampled_from(_PIECES) | st.binary(max_size=40)) + data[end:]
    return data


@pytest.fixture
def path(tmp_path):
    return tmp_path / "file"


@pytest.mark.parametrize("kind", [*WRITERS, "omm_csv"])
@seeded
@given(st.data())
def test_elements_read_back_equal(kind, data):
    elements = data.draw(st.lists(tle_elements if kind == "tle" else any_elements, min_size=1, max_size=3))
    written = (
        [replace(record, name=text_cell(record.name)) for record in elements] if kind == "csv" else elements
    )
    assert parse_elements(WRITERS.get(kind, omm_csv)(written).encode(), "file").elements == elements


@pytest.mark.parametrize("kind", WRITERS)
@seeded
@given(st.data())
def test_any_bytes_as_elements(path, kind, data):
    path.write_bytes(data.draw(damaged(WRITERS[kind](fleet(2))) | st.binary()))
    with contextlib.suppress(InputError):
        report = survey(str(path))
        assert report["read"] == report["used"] + sum(report["dropped"].values())


def stations_as(kind, stations):
    if kind == "json":
        return json.dumps([{"name": name, **place} for name, place in stations.items()])
    text = io.StringIO()
    rows = [(place["lat"], place["lon"], text_cell(name)) for name, place in stations.items()]
    csv.writer(text, delimiter=kind).writerows([("lat", "lon", "name"), *rows])
    return text.getvalue()


@pytest.mark.parametrize("kind", ["json", ",", ";", "\t"])
@seeded
@given(places)
def test_stations_read_back_equal(path, kind, stations):
    path.write_bytes(stations_as(kind, stations).encode())
    loaded = load_scenario({"constellation": "starlink-907", "stations": path}).stations
    assert {
        name: {"lat": station.lat_deg, "lon": station.lon_deg} for name, station in loaded.items()
    } == stations


@pytest.mark.parametrize("kind", ["csv", "hypatia", "json", "geojson"])
@seeded
@given(st.data())
def test_any_bytes_as_stations(path, kind, data):
    path.write_bytes(data.draw(damaged(FORMATS[kind]) | st.binary()))
    with contextlib.suppress(InputError):
        assert load_scenario({"constellation": "starlink-907", "stations": path}).stations


@seeded
@given(places, st.floats(0.001, 1e5), st.text(min_size=1))
def test_a_scenario_reads_back_equal(path, stations, duration_s, command):
    events = [{"at": 0, "on": next(iter(stations)), "run": command}]
    scenario = load_scenario("s4", {"stations": stations, "duration": duration_s, "events": events})
    path.write_bytes(scenario_yaml(scenario).encode())
    assert load_scenario(path).model_dump() == scenario.model_dump()


@seeded
@given(st.data())
def test_any_bytes_as_a_scenario(path, data):
    path.write_bytes(data.draw(damaged(scenario_yaml(load_scenario("s4"))) | st.binary()))
    with contextlib.suppress(InputError):
        assert load_scenario(path).stations


@settings(seeded, max_examples=200)
@given(
    st.sampled_from([key for key, _ in all_keys(Scenario) if not key.startswith("stations")]),
    st.recursive(
        st.none() | st.floats() | st.integers() | st.booleans() | st.text(max_size=5),
        lambda inner: (
            st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(["at", "name", 1]), inner)
        ),
        max_leaves=4,
    ),
)
def test_any_value_for_any_key(key, value):
    with contextlib.suppress(InputError):
        assert scenario_yaml(load_scenario("s4", {key: value}))
