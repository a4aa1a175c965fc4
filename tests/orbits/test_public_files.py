"""Other people's files, as they published them."""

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
    found = survey(str(shared(name)))
    assert found["read"] == count == found["used"] + sum(found["dropped"].values())
    assert found["dropped"].get("duplicate", 0) == (8 if name.endswith(".2le") else 0)
    # Only Space-Track's catalogues still list objects that have come down.
    assert set(found["dropped"]) <= ({"duplicate", "decayed", "absurd"} if count > 16_000 else set())
    assert found["used"] > 0.97 * count


def test_tle_and_omm_give_the_same_positions(tmp_path):
    tle = load(tmp_path, shared("elements/oneweb-2026-03.tle").read_bytes())
    omm = load(tmp_path, gzip.compress(shared("formats/celestrak-oneweb-2026-03.json").read_bytes()))
    assert [one.name for one in tle.elements] == [one.name for one in omm.elements]
    # A TLE's eccentricity has seven decimals, which is worth 1.5 m.
    assert np.linalg.norm(tle.position_ecef_km(3600) - omm.position_ecef_km(3600), axis=1).max() < 0.002


def test_a_whole_catalogue_flies_as_sgp4s_own_parser_has_it(tmp_path):
    text = shared("formats/spacetrack-catalog-2022-08-bom.2le").read_text(encoding="utf-8-sig")
    ours, lines = load(tmp_path, text), text.splitlines()
    theirs = [Satrec.twoline2rv(*lines[2 * at : 2 * at + 2]) for at in ours.file_position]
    assert [record.satnum for record in theirs] == ours.numbers.tolist()
    day, fraction = jday(*ours.start.timetuple()[:6])
    _, expected_km, _ = SatrecArray(theirs).sgp4(np.array([day]), np.array([fraction]))
    np.testing.assert_allclose(ours.position_teme_km(0), expected_km[:, 0], rtol=0, atol=0.001)


def test_six_digit_numbers(tmp_path):
    found = load(tmp_path, shared("formats/celestrak-analyst-6digit.json").read_bytes())
    assert (found.numbers >= 100_000).sum() == 366


def test_the_papers_satellites_are_over_its_cities(tmp_path):
    start = datetime(2024, 6, 10, 8, 23, tzinfo=UTC)
    found = load(tmp_path, shared("elements/paper-907.tle").read_bytes(), start)
    cities_km = geodetic_to_ecef_km(np.array([40.73061, 37.773972]), np.array([-73.935242, -122.431297]), 0)
    range_km = np.linalg.norm(found.position_ecef_km(0) - cities_km[:, None], axis=2)
    assert found.numbers[range_km.argmin(axis=1)].tolist() == [48473, 46712]
    assert (len(found), "26 days after" in found.warnings[0]) == (907, True)


def test_a_saved_rate_limit_notice():
    with pytest.raises(InputError, match="rate-limit notice"):
        survey(str(shared("formats/celestrak-not-updated-notice.json")))
