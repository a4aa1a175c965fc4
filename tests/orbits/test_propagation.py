"""Frames and propagation are checked against Skyfield, and against Vallado's vectors that ship in sgp4."""

from datetime import UTC, datetime, timedelta
from importlib.resources import files

import numpy as np
import pytest
from skyfield.api import EarthSatellite, load, wgs84
from skyfield.framelib import itrs

from spacenet.orbits.constellation import Constellation
from spacenet.orbits.frames import geodetic_to_ecef_km, zenith_ecef
from spacenet.orbits.tle import parse_tle
from spacenet.orbits.walker import EPOCH as WALKER_EPOCH
from spacenet.orbits.walker import walker_elements
from spacenet.scenario.constellation import WalkerShell
from tests.samples import EPOCH, satellite, tle_lines

# With ΔT fixed at TT − UTC, Skyfield's UT1 is UTC, as ours is.
UT1_IS_UTC = load.timescale(delta_t=69.184)
ORBITS = [
    satellite(1),
    satellite(2, inclination_deg=97.66, bstar=-0.002),
    satellite(3, mean_motion_rev_per_day=2.006, eccentricity=0.72, inclination_deg=63.4),
    satellite(4, mean_motion_rev_per_day=1.0027, inclination_deg=0.05),
]


def verification_cases():
    lines = [line[:69] for line in files("sgp4").joinpath("SGP4-VER.TLE").read_text().splitlines()]
    pairs = zip(*([line for line in lines if line.startswith(kind)] for kind in ("1 ", "2 ")), strict=True)
    blocks = files("sgp4").joinpath("tcppver.out").read_text().split("xx")[1:]
    for (first, second), block in zip(pairs, blocks, strict=True):
        rows = [
            [float(cell) for cell in row.split()[:4]] for row in block.splitlines() if len(row.split()) > 6
        ]
        # The 3333x cases are built to make SGP4 fail.
        if not first.startswith("1 3333"):
            yield pytest.param(first, second, np.array(rows), id=first[2:7])


@pytest.mark.parametrize(("first", "second", "vectors"), list(verification_cases()))
def test_the_verification_vectors(first, second, vectors):
    elements = parse_tle("", first, second)
    record = elements.satrec()
    computed_km = [record.sgp4_tsince(minutes)[1] for minutes in vectors[:, 0]]
    np.testing.assert_allclose(computed_km, vectors[:, 1:], rtol=0, atol=1e-4)
    # Constellation must give the same positions, except for the satellites that are re-entering and the case
    # that runs for years.
    if elements.number not in (16925, 22312, 28350, 28872, 29141) and vectors[-1, 0] < 1e6:
        constellation = Constellation([elements], elements.epoch)
        computed_km = [constellation.position_teme_km(60 * minutes)[0] for minutes in vectors[:, 0]]
        np.testing.assert_allclose(computed_km, vectors[:, 1:], rtol=0, atol=1e-3)


@pytest.mark.parametrize(("timescale", "within_km"), [(UT1_IS_UTC, 0.001), (load.timescale(), 0.5)])
@pytest.mark.parametrize("time_s", [0, 0.25, 3600, 3 * 86_400])
def test_earth_fixed_positions_match_skyfield(timescale, within_km, time_s):
    start = EPOCH + timedelta(hours=11, minutes=59, seconds=59.9)
    instant = timescale.from_datetime(start + timedelta(seconds=time_s))
    expected_km = [EarthSatellite(*tle_lines(orbit)).at(instant).frame_xyz(itrs).km for orbit in ORBITS]
    apart_km = np.linalg.norm(Constellation(ORBITS, start).position_ecef_km(time_s) - expected_km, axis=1)
    assert apart_km.max() < within_km


@pytest.mark.parametrize("place", [(40.73, -73.94, 0), (-33.87, 151.21, 3000), (90, 0, 0), (0, 359, -400)])
def test_stations_and_elevation_angles_match_skyfield(place):
    lat_deg, lon_deg, height_m = np.array([place], float).T
    station_km = geodetic_to_ecef_km(lat_deg, lon_deg, height_m / 1000)[0]
    skyfield_station = wgs84.latlon(*place)
    np.testing.assert_allclose(station_km, skyfield_station.itrs_xyz.km, rtol=0, atol=1e-6)
    sight_km = Constellation(ORBITS[:1], EPOCH).position_ecef_km(0)[0] - station_km
    elevation_rad = np.arcsin(zenith_ecef(lat_deg, lon_deg)[0] @ sight_km / np.linalg.norm(sight_km))
    skyfield_sight = (EarthSatellite(*tle_lines(ORBITS[0])) - skyfield_station).at(
        UT1_IS_UTC.from_datetime(EPOCH)
    )
    assert np.degrees(elevation_rad) == pytest.approx(skyfield_sight.altaz()[0].degrees, abs=1e-4)


@pytest.mark.parametrize("year", [1957, 1999, 2000, 2056])
def test_two_digit_years(year):
    epoch = datetime(year, 12, 31, 18, tzinfo=UTC)
    assert parse_tle("", *tle_lines(satellite(1, epoch=epoch))).epoch == epoch


def shell(**keys):
    return WalkerShell(**{"satellites": 6, "planes": 3, "altitude_km": 550, "inclination_deg": 53, **keys})


@pytest.mark.parametrize(
    ("keys", "raan_deg", "anomaly_deg"),
    [
        ({}, [0, 0, 120, 120, 240, 240], [0, 180, 60, 240, 120, 300]),
        ({"pattern": "star", "phasing": 0, "raan_offset_deg": 5}, [5, 5, 65, 65, 125, 125], [0, 180] * 3),
        ({"satellites": 5, "planes": 2, "phasing": 0}, [0, 0, 0, 180, 180], [0, 120, 240, 0, 180]),
    ],
)
def test_walker_patterns_worked_on_paper(keys, raan_deg, anomaly_deg):
    elements = walker_elements([shell(**keys)])
    assert [record.raan_deg for record in elements] == pytest.approx(raan_deg)
    assert [record.mean_anomaly_deg for record in elements] == pytest.approx(anomaly_deg)


def test_walker_shells_fly_at_their_altitude_and_inclination():
    shells = [shell(), shell(altitude_km=1200, inclination_deg=88)]
    constellation = Constellation(walker_elements(shells), WALKER_EPOCH + timedelta(days=900))
    assert constellation.numbers.tolist() == list(range(1, 13))
    assert constellation.file_position.tolist() == list(range(12))
    track_km = np.array([constellation.position_teme_km(t) for t in range(0, 13_000, 20)])
    radius_km = np.linalg.norm(track_km, axis=2)
    assert radius_km.mean(axis=0) - 6378.135 == pytest.approx([550] * 6 + [1200] * 6, abs=3)
    highest_deg = np.degrees(np.arcsin(track_km[..., 2] / radius_km)).max(axis=0)
    assert highest_deg == pytest.approx([53] * 6 + [88] * 6, abs=0.1)
