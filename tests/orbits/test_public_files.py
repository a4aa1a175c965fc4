"""These tests read other people's files of orbital elements, exactly as they were published."""

import gzip
from datetime import UTC, datetime

import numpy as np
import pytest
from sgp4.api import Satrec, SatrecArray, jday

from spacenet.errors import InputError
from spacenet.orbits.frames import geodetic_to_ecef_km
from spacenet.orbits.survey import survey
from tests.samples import load
from tests.support import shared

COUNTS = {
    "elements/paper-907.tle": 907,
    "elements/starlink-2024-06-10.tle": 6087,
    "elements/starlink-2026-08-22.tle": 10_744,
    "elements/oneweb-2026-03.tle": 651,
    "elements/iridium-next-2026-04.tle": 80,
    "formats/celestrak-oneweb-2026-03.json": 651,
    "formats/celestrak-starlink-2026-04-23.csv": 10_188,
    "formats/celestrak-visual.kvn": 148,
    "formats/celestrak-stations.xml": 27,
    "formats/celestrak-analyst-6digit.json": 597,
    "formats/spacetrack-2026-06.3le": 16_032,
    "formats/spacetrack-catalog-2022-08-bom.2le": 25_975,
    "formats/spacetrack-one.json": 1,
    "hypatia/tles.txt": 1156,
}


@pytest.mark.parametrize(("name", "count"), COUNTS.items())
def test_every_record_is_accounted_for(name, count):
    report = survey(str(shared(name)))
    assert report["read"] == count == report["used"] + sum(report["dropped"].values())
    assert report["dropped"].get("duplicate", 0) == (8 if name.endswith(".2le") else 0)
    # Only Space-Track's catalogues still list objects that have come down.
    assert set(report["dropped"]) <= ({"duplicate", "decayed", "absurd"} if count > 16_000 else set())
    assert report["used"] > 0.97 * count


def test_tle_and_omm_give_the_same_positions(tmp_path):
    tle = load(tmp_path, shared("elements/oneweb-2026-03.tle").read_bytes())
    omm = load(tmp_path, gzip.compress(shared("formats/celestrak-oneweb-2026-03.json").read_bytes()))
    assert [record.name for record in tle.elements] == [record.name for record in omm.elements]
    # A TLE's eccentricity has seven decimals, which is worth 1.5 m.
    assert np.linalg.norm(tle.position_ecef_km(3600) - omm.position_ecef_km(3600), axis=1).max() < 0.002


def test_a_whole_catalogue_flies_as_sgp4s_own_parser_has_it(tmp_path):
    text = shared("formats/spacetrack-catalog-2022-08-bom.2le").read_text(encoding="utf-8-sig")
    constellation, lines = load(tmp_path, text), text.splitlines()
    sgp4_records = [
        Satrec.twoline2rv(*lines[2 * position : 2 * position + 2]) for position in constellation.file_position
    ]
    assert [record.satnum for record in sgp4_records] == constellation.numbers.tolist()
    day, fraction = jday(*constellation.start.timetuple()[:6])
    _, expected_km, _ = SatrecArray(sgp4_records).sgp4(np.array([day]), np.array([fraction]))
    np.testing.assert_allclose(constellation.position_teme_km(0), expected_km[:, 0], rtol=0, atol=0.001)


def test_six_digit_numbers(tmp_path):
    constellation = load(tmp_path, shared("formats/celestrak-analyst-6digit.json").read_bytes())
    assert (constellation.numbers >= 100_000).sum() == 366


def test_the_papers_satellites_are_over_its_cities(tmp_path):
    start = datetime(2024, 6, 10, 8, 23, tzinfo=UTC)
    constellation = load(tmp_path, shared("elements/paper-907.tle").read_bytes(), start)
    cities_km = geodetic_to_ecef_km(np.array([40.73061, 37.773972]), np.array([-73.935242, -122.431297]), 0)
    range_km = np.linalg.norm(constellation.position_ecef_km(0) - cities_km[:, None], axis=2)
    assert constellation.numbers[range_km.argmin(axis=1)].tolist() == [48473, 46712]
    assert (len(constellation), "26 days after" in constellation.warnings[0]) == (907, True)


def test_a_saved_rate_limit_notice():
    with pytest.raises(InputError, match="rate-limit notice"):
        survey(str(shared("formats/celestrak-not-updated-notice.json")))
