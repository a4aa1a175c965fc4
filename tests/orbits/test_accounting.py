from datetime import timedelta

import numpy as np
import pytest
from sgp4.api import Satrec

from spacenet.errors import InputError
from spacenet.orbits.loading import load_constellation
from spacenet.orbits.survey import FoundShell, find_shells
from spacenet.scenario.loading import load_scenario
from tests.samples import EPOCH, as_json, as_tle, fleet, load, satellite, tle_lines

DAY = timedelta(days=1)
FALLING = satellite(9, mean_motion_rev_per_day=16.2, bstar=0.01)
REVIVED = satellite(9, mean_motion_rev_per_day=15.7, bstar=0.01, eccentricity=1e-7)
MIXED = [
    satellite(1, name="ALPHA-1"),
    satellite(10, name="ALPHA-10 [DTC]", mean_motion_rev_per_day=15.7),
    satellite(11, name="ALPHABET", inclination_deg=53.22),
    satellite(999_999_999, name="BETA 1", inclination_deg=87.9, mean_motion_rev_per_day=13.16),
]


def plain_sgp4(elements, minutes):
    """Return the error code and the distance in km from the Earth's centre, by the sgp4 library alone."""
    error, position_km, _ = Satrec.twoline2rv(*tle_lines(elements)).sgp4_tsince(minutes)
    return error, np.linalg.norm(position_km)


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(("start_days", "kept_days"), [(-1, 0), (1, 0), (1.5, 2), (9, 5)])
def test_the_duplicate_nearest_the_start_is_kept(tmp_path, order, start_days, kept_days):
    history = [satellite(1, epoch=EPOCH + days * DAY) for days in (0, 2, 5)]
    constellation = load(tmp_path, as_tle(history[::order]), EPOCH + start_days * DAY)
    assert [record.epoch for record in constellation.elements] == [EPOCH + kept_days * DAY]
    assert constellation.accounts() == {"read": 3, "used": 1, "dropped": {"duplicate": 2}}


def test_duplicates_of_one_epoch_do_not_depend_on_order(tmp_path):
    twins = [satellite(1), satellite(1, raan_deg=5.0)]
    assert load(tmp_path, as_tle(twins)).elements == load(tmp_path, as_tle(twins[::-1])).elements


def test_the_default_start_is_the_median_epoch_of_the_selected(tmp_path):
    elements = [satellite(n, epoch=EPOCH + days * DAY) for n, days in enumerate((0, 1, 2, 3, 90), 1)]
    assert load(tmp_path, as_tle(elements)).start == EPOCH + 2 * DAY
    assert load(tmp_path, as_tle(elements), numbers="3-5").start == EPOCH + 3 * DAY


@pytest.mark.parametrize(("days", "side"), [(400, "before"), (-26, "after")])
def test_age_warns_with_the_fix_and_drops_nothing(tmp_path, days, side):
    constellation = load(tmp_path, as_tle(fleet(3)), EPOCH + days * DAY)
    assert (len(constellation), constellation.dropped) == (3, {})
    for words in (f"{abs(days)} days {side}", "--set start=2025-03-01T12:00:00Z", "--set start=now"):
        assert words in constellation.warnings[0]


def test_a_few_old_elements_among_fresh_ones_are_reported(tmp_path):
    constellation = load(tmp_path, as_tle([*fleet(3), satellite(1, epoch=EPOCH - 50 * DAY)]))
    assert "1 of 4 satellites have elements 7 to 50 days" in constellation.warnings[0]


def test_a_satellite_that_sgp4_revives_is_still_decayed(tmp_path):
    history = {minutes: plain_sgp4(REVIVED, minutes) for minutes in range(0, 200_000, 50)}
    crash_minutes = min(minutes for minutes, (error, _) in history.items() if error)
    revived_minutes = [
        minutes
        for minutes, (error, distance_km) in history.items()
        if minutes > 1.5 * crash_minutes and not error and distance_km > 6600
    ]
    assert history[revived_minutes[0]][1] < 7000 < 100_000 < history[revived_minutes[-1]][1]
    for minutes in (crash_minutes, revived_minutes[0], revived_minutes[-1]):
        constellation = load(tmp_path, as_tle([*fleet(2), REVIVED]), EPOCH + timedelta(minutes=minutes))
        assert constellation.dropped == {"decayed": 1}


def test_an_orbit_that_grows_without_end_is_absurd(tmp_path):
    rising = satellite(9, bstar=-0.05)
    error, distance_km = plain_sgp4(rising, 200 * 1440)
    assert (error, distance_km > 20_000) == (0, True)
    assert load(tmp_path, as_tle([*fleet(2), rising]), EPOCH + 200 * DAY).dropped == {"absurd": 1}


@pytest.mark.parametrize("doomed", [FALLING, REVIVED, satellite(9, bstar=-0.9)])
def test_a_satellite_lost_in_mid_run_stays_lost_in_any_order_of_queries(tmp_path, doomed):
    times_s = np.arange(0, 60 * 86_400, 900.0)
    forward, backward = (load(tmp_path, as_tle([doomed, *fleet(2)])) for _ in range(2))
    positions_km = np.array([forward.position_ecef_km(t) for t in times_s])
    np.testing.assert_array_equal(positions_km[::-1], [backward.position_ecef_km(t) for t in times_s[::-1]])
    flying = np.isfinite(positions_km).all(axis=2)
    assert flying[:, 1:].all()
    assert (flying[0, 0], flying[-1, 0], np.diff(flying[:, 0]).sum()) == (True, False, 1)
    heights_km = np.linalg.norm(positions_km[flying[:, 0], 0], axis=1) - 6378
    assert 60 < heights_km.min() < heights_km.max() < 1400
    assert heights_km[-1] < 130 or heights_km[-1] > 1150


def test_when_all_have_decayed_the_error_points_at_start(tmp_path):
    with pytest.raises(InputError, match=r"1 decayed.*`start`"):
        load(tmp_path, as_tle([FALLING]), EPOCH + 30 * DAY)


@pytest.mark.parametrize(
    ("select", "numbers"),
    [
        ({"name": "alpha"}, [1, 10]),
        ({"name": "ALPHA-1"}, [1]),
        ({"name": "alpha*"}, [1, 10, 11]),
        ({"name": "*[DTC]"}, [10]),
        ({"name": ["DTC", "beta ?"]}, [10, 999_999_999]),
        ({"numbers": [999_999_999, "2-10"]}, [10, 999_999_999]),
        ({"altitude_km": [300, 600]}, [1, 10, 11]),
        ({"altitude_km": 550}, [1, 11]),
        ({"inclination_deg": 53.2}, [11]),
        ({"inclination_deg": [50, 60], "altitude_km": [500, 1500], "name": "*-*"}, [1]),
    ],
)
def test_select(tmp_path, select, numbers):
    constellation = load(tmp_path, as_json(MIXED), **select)
    assert constellation.numbers.tolist() == numbers
    assert constellation.dropped == {"not selected": 4 - len(numbers)}


def test_count_draws_by_seed_from_those_in_orbit_whatever_the_order(tmp_path):
    elements = [*fleet(40), *(satellite(n, mean_motion_rev_per_day=17.5) for n in range(1, 41))]

    def drawn(order=1, **select):
        return load(tmp_path, as_tle(elements[::order]), **select)

    assert drawn(count=10).dropped == {"not selected": 30, "decayed": 40}
    assert drawn(count=10).elements == drawn(-1, count=10).elements != drawn(count=10, seed=1).elements
    assert set(drawn(count=10).elements) < set(drawn(count=20).elements)


def test_select_says_when_it_cannot_give_what_was_asked(tmp_path):
    assert "asks for 9 satellites, but only 4" in load(tmp_path, as_json(MIXED), count=9).warnings[0]
    assert "asks for 77, which" in load(tmp_path, as_json(MIXED), numbers=[1, 77]).warnings[0]
    with pytest.raises(InputError, match=r"4 not selected.*constellation\.select"):
        load(tmp_path, as_json(MIXED), name="gamma")


def test_the_shells_of_the_preset_are_found_and_can_be_selected():
    whole = load_constellation(load_scenario("s4").constellation, None)
    shells = [(484, 53.05, 550), (311, 53.2, 540), (69, 97.7, 560), (43, 70, 570)]
    assert find_shells(whole.elements) == [FoundShell(*shell) for shell in shells]
    for count, inclination_deg, altitude_km in shells:
        select = {"inclination_deg": inclination_deg, "altitude_km": [altitude_km, altitude_km]}
        spec = load_scenario("s4", {"constellation.select": select}).constellation
        assert len(load_constellation(spec, None)) == count
