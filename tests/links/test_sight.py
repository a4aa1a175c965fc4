import math

import numpy as np
import pytest

from spacenet.links.sight import (
    candidate_pairs,
    feasible_pairs,
    is_feasible,
    measure_links,
)
from spacenet.links.sky import NO_SATELLITE, Sites, Sky
from spacenet.scenario.network import Ground
from tests import oracle

PAIR = np.array([[0, 1]])


def linkable(p, q, max_range_km=7000.0):
    """Return whether two satellites can link, and check that the planner's two tests of that agree."""
    position_km = np.array([p, q], float)
    listed = len(feasible_pairs(position_km, max_range_km)[0]) == 1
    assert is_feasible(position_km, PAIR, max_range_km).tolist() == [listed]
    return listed


def random_sky(seed, satellites=120):
    random = np.random.default_rng(seed)
    direction = random.normal(size=(satellites, 3))
    radius_km = random.choice([6400, 6428.0005, 6550, 6928, 7600, 42164], size=(satellites, 1))
    position_km = direction / np.linalg.norm(direction, axis=1, keepdims=True) * radius_km
    position_km[random.integers(satellites)] = np.nan
    return position_km


def test_length_and_closest_approach():
    length_km, closest_km = measure_links(np.array([(7000.0, -300, 0), (7000, 500, 0)]), PAIR)
    assert (length_km[0], closest_km[0]) == (800, 7000)


@pytest.mark.parametrize(
    ("closest_km", "clear"), [(6428.000001, True), (6428, False), (6400, False), (0, False)]
)
def test_a_link_must_clear_the_atmosphere(closest_km, clear):
    assert linkable((closest_km, -2048, 0), (closest_km, 2048, 0)) == clear


@pytest.mark.parametrize(("length_km", "near"), [(999.999999, True), (1000, False), (1000.0005, False)])
def test_a_link_must_be_shorter_than_the_range(length_km, near):
    assert linkable((7000, 0, 0), (7000, length_km, 0), 1000.0) == near


def test_a_satellite_sees_the_one_above_it():
    """The line through the two satellites meets the Earth's centre, but the segment between them does not."""
    assert linkable((6900, 0, 0), (7500, 0, 0))


def test_docked_satellites_see_each_other():
    assert linkable((6900, 0, 0), (6900, 0, 0))


@pytest.mark.parametrize("lost", [(math.nan,) * 3, (6400, 0, 0)])
def test_a_decayed_satellite_sees_nothing(lost):
    assert not linkable(lost, (7000, 0, 0))
    assert not linkable((7000, 0, 0), lost)


@pytest.mark.parametrize("max_range_km", [1500, 7000, 100_000])
@pytest.mark.parametrize("seed", range(3))
def test_feasible_pairs_are_the_oracles(seed, max_range_km):
    position_km = random_sky(seed)
    pairs, length_km = feasible_pairs(position_km, max_range_km)
    expected = oracle.feasible(position_km.tolist(), max_range_km)
    assert expected
    assert list(zip(map(tuple, pairs.tolist()), length_km.tolist(), strict=True)) == sorted(expected.items())


def test_candidates_are_the_pairs_feasible_at_every_instant():
    skies = [random_sky(seed) for seed in (3, 4)]
    first, second = (oracle.feasible(sky.tolist(), 9000).keys() for sky in skies)
    candidates = set(map(tuple, candidate_pairs(skies, 9000).tolist()))
    assert first & second <= candidates
    assert len(candidates) < min(len(first), len(second))


@pytest.mark.parametrize(
    ("elevation_deg", "ground", "usable"),
    [
        (90, {}, True),
        (25.001, {}, True),
        (24.999, {}, False),
        (-90, {}, False),
        (-4, {"min_elevation_deg": -5}, False),
        (60, {"max_range_km": 1000.001}, True),
        (60, {"max_range_km": 999.999}, False),
    ],
)
def test_a_station_needs_elevation_and_range(elevation_deg, ground, usable):
    angle = math.radians(elevation_deg)
    satellite_km = np.array([(6378 + 1000 * math.sin(angle), 0, 1000 * math.cos(angle)), (math.nan,) * 3])
    ground = Ground(**ground)
    limits = np.array([ground.min_elevation_deg]), ground.max_range_km or math.inf
    sky = Sky(Sites(np.array([(6378.0, 0, 0)]), np.array([(1.0, 0, 0)]), *limits), satellite_km)
    assert sky.overhead(np.array([2])).tolist() == ([[0, 2]] if usable else [])
    assert sky.nearest(np.array([2]), np.array([1])).tolist() == [0 if usable else NO_SATELLITE]
