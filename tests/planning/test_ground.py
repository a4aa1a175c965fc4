"""These tests check which satellite a station takes, against the oracle's own geometry."""

import math

import numpy as np
import pytest

from spacenet.planning.world import NO_LINKS
from tests import oracle
from tests.planning.small import STATIONS, small


def views(timeline, least_deg=25, most_km=math.inf):
    """Yield a list for each station, with a pair for each step.

    The pair is {usable satellite: range in km} and the satellites that the plan took.
    """
    world = timeline.world
    skies = [world.constellation.position_ecef_km(time_s).tolist() for time_s in world.times_s]
    for name, place in STATIONS.items():
        station = oracle.station_km(place["lat"], place["lon"])
        steps = []
        for step, sky in enumerate(skies):
            usable = {
                index: math.dist(station, satellite)
                for index, satellite in enumerate(sky)
                if oracle.elevation_deg(station, satellite) >= least_deg
                and math.dist(station, satellite) <= most_km
            }
            links = timeline.ground.at(step).tolist()
            steps.append((usable, [a for a, b in links if b == world.nodes.station(name)]))
        yield steps


@pytest.mark.parametrize(("least_deg", "most_km"), [(25, None), (50, None), (0, 1700)])
def test_nearest_minimises_delay_plus_the_inverse_of_capacity(least_deg, most_km):
    timeline = small({"ground": {"min_elevation_deg": least_deg, "max_range_km": most_km}})
    uncovered = 0
    for steps in views(timeline, least_deg, most_km or math.inf):
        for usable, taken in steps:
            eq_5 = {
                satellite: km / 299_792.458 + 1e-6 / oracle.shannon_mbps(km, 73.2)
                for satellite, km in usable.items()
            }
            assert taken == sorted(eq_5, key=eq_5.get)[:1]
            uncovered += not taken
    assert (uncovered > 0) == (least_deg != 25)


def test_longest_keeps_a_satellite_until_it_sets():
    kept_though_not_nearest = handovers = 0
    for steps in views(small({"ground.selection": "longest"})):
        held = None
        for usable, taken in steps:
            nearest = min(usable, key=usable.get)
            handovers += held is not None and held not in usable
            held = held if held in usable else nearest
            assert taken == [held]
            kept_though_not_nearest += held != nearest
    assert kept_though_not_nearest
    assert handovers


def test_route_keeps_the_ground_links_of_its_paths_and_the_nearest_of_an_idle_station():
    timeline = small({"ground.selection": "route", "flows": [["quito", "oslo"], ["quito", "dakar"]]})
    quito, oslo, dakar, perth = views(timeline)
    for step, routes in enumerate(timeline.routes):
        to_oslo, to_dakar = routes.path(0), routes.path(1)
        assert set(quito[step][1]) == {to_oslo[0], to_dakar[0]} <= quito[step][0].keys()
        assert (oslo[step][1], dakar[step][1]) == ([to_oslo[-1]], [to_dakar[-1]])
        usable, taken = perth[step]
        assert taken == [min(usable, key=usable.get)]
    assert any(len(taken) == 2 for _, taken in quito)


def test_ground_links_take_no_port():
    assert (
        small({"stations": {"pole": {"lat": -90, "lon": 0}}}).isls.links.tolist()
        == small().isls.links.tolist()
    )


def test_a_station_may_have_a_mask_of_its_own():
    timeline = small({"stations.oslo.min_elevation_deg": 70, "ground.min_elevation_deg": 0})
    for least_deg, station in ((0, 0), (70, 1), (0, 2)):
        steps = list(views(timeline, least_deg))[station]
        assert all(taken == sorted(usable, key=usable.get)[:1] for usable, taken in steps)
    assert timeline.ground.links.tolist() != small({"ground.min_elevation_deg": 0}).ground.links.tolist()


@pytest.mark.parametrize("elevation_m", [-400, 0, 3000, 20_000])
@pytest.mark.parametrize("lat", [0, 55])
def test_no_ground_link_crosses_the_earth(lat, elevation_m):
    """Points along each link are tested one by one against the ellipsoid."""
    stations = {"here": {"lat": lat, "lon": 10, "elevation_m": elevation_m}}
    world = small({"stations": stations, "ground.min_elevation_deg": -90}).world
    share = np.linspace(0, 1, 2000)[:, None, None] ** 2
    below_horizontal = 0
    for step in range(30):
        position_km = world.position_km(step)
        points_km = position_km[150] + share * (position_km[:150] - position_km[150])
        radii = np.linalg.norm(points_km / [6378.137, 6378.137, 6356.752314], axis=2)
        seen = world.geometry(0, position_km, NO_LINKS).overhead[:, 0]
        assert seen.tolist() == np.flatnonzero(radii.min(axis=0) >= np.minimum(1, radii[0])).tolist()
        below_horizontal += (radii[1, seen] < radii[0, seen]).sum()
    assert (below_horizontal > 0) == (elevation_m > 0)


@pytest.mark.parametrize("selection", ["nearest", "longest"])
def test_a_station_on_no_path_gets_the_satellite_that_it_would_on_one(selection):
    """The planner takes a short cut for stations on no path. Faults and weather remove first choices."""
    random = np.random.default_rng(0)
    places = zip(
        random.uniform(-90, 90, 40), random.uniform(-180, 180, 40), random.uniform(0, 50, 40), strict=True
    )
    stations = {
        f"s{k}": {"lat": lat, "lon": lon, "min_elevation_deg": mask_deg}
        for k, (lat, lon, mask_deg) in enumerate(places)
    }
    events = [{"at": 60, "for": 200, "fail": number} for number in range(1, 150, 4)]
    events += [{"at": 100, "weather": f"s{k}", "loss_db": 77} for k in range(20)]
    keys = {"stations": stations, "events": events, "ground.selection": selection}
    idle, busy = small({**keys, "flows": []}).ground, small(keys).ground
    np.testing.assert_equal(vars(idle), vars(busy))
    assert len(idle.at(7)) < len(idle.at(0)) < 40


def test_a_station_may_see_more_satellites_than_there_is_first_room_for():
    shell = {"satellites": 600, "planes": 10, "altitude_km": 20_000, "inclination_deg": 55}
    timeline = small(
        {
            "constellation": {"shells": [shell]},
            "duration": 1,
            "topology.algorithm": "none",
            "ground.min_elevation_deg": 0,
        }
    )
    position_km = timeline.world.position_km(0).tolist()
    seen = [
        [satellite, station]
        for station in range(600, 604)
        for satellite in range(600)
        if oracle.elevation_deg(position_km[station], position_km[satellite]) >= 0
    ]
    assert timeline.world.geometry(0, np.array(position_km), NO_LINKS).overhead.tolist() == seen
    assert len(seen) > 4 * 128
