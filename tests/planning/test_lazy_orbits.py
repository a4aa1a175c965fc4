"""Propagating only the satellites that matter gives exactly the same plan as propagating them all."""

import numpy as np
import pytest

from spacenet.orbits.constellation import Constellation
from spacenet.planning import lazy_orbits
from spacenet.planning.lazy_orbits import LazyOrbits, suits_lazy_orbits
from spacenet.planning.timeline import load_world, make_timeline
from spacenet.scenario.loading import load_scenario
from tests.planning.small import SMALL
from tests.support import shared

BRIEF = {"step": "3s", "duration": "200s", "flows": [["quito", "oslo"], ["dakar", 7]]}
EQUATOR = {"quito": {"lat": 0, "lon": 0}, "oslo": {"lat": 0, "lon": 180}, "dakar": {"lat": 90, "lon": 0}}
TWINS = {"shells": [{"satellites": 150, "planes": 10, "altitude_km": 1400, "inclination_deg": 65}] * 2}


def both_plans(monkeypatch, scenario):
    """Check that a scenario's plan is the same with and without lazy orbits, and return the lazy one."""
    plain = make_timeline(scenario)
    monkeypatch.setattr(lazy_orbits, "_FEWEST_SATELLITES", 1)
    lazy = make_timeline(scenario)
    assert suits_lazy_orbits(lazy.world)
    for name in ("intended", "isls", "ground"):
        np.testing.assert_equal(vars(getattr(lazy, name)), vars(getattr(plain, name)))
    np.testing.assert_equal(
        [vars(routes) for routes in lazy.routes], [vars(routes) for routes in plain.routes]
    )
    return lazy


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"ground.selection": "route", "emulation.cost": "hops"},
        {"ground.selection": "longest", "events": [{"at": 30, "fail": 7, "for": 60}]},
        {"topology.algorithm": "plus-grid", "stations": EQUATOR, "ground.min_elevation_deg": 5},
        {"topology.algorithm": "greedy", "topology.max_range_km": 2500, "topology.acquisition": "10s"},
        {"constellation": TWINS, "topology.ports": 8},
        {"ground.max_range_km": 1, "flows": []},
    ],
)
@pytest.mark.parametrize("tries", [1, 4])
def test_the_plan_is_the_same(monkeypatch, keys, tries):
    monkeypatch.setattr(lazy_orbits, "_MOST_TRIES", tries)
    both_plans(monkeypatch, load_scenario(SMALL, {**BRIEF, **keys}))


def test_real_satellites_give_the_same_plan_with_a_fraction_of_the_propagation(monkeypatch):
    propagated = []
    propagate = Constellation.position_teme_km

    def counted(self, time_s, only=None):
        propagated.append(len(self if only is None else only))
        return propagate(self, time_s, only)

    keys = {"constellation.elements": str(shared("elements/paper-907.tle")), "topology.horizon": 0}
    timeline = both_plans(monkeypatch, load_scenario("s4", keys))
    monkeypatch.setattr(Constellation, "position_teme_km", counted)
    make_timeline(timeline.world.scenario)
    assert sum(propagated) < 907 * 120 / 4


def test_any_orbit_is_placed_to_a_centimetre():
    """The catalogue has eccentric, high and decaying orbits."""
    elements = {"elements": str(shared("formats/spacetrack-catalog-2022-08-bom.2le"))}
    world, _ = load_world(load_scenario("s4", {"constellation": elements, "start": None, "duration": "1h"}))
    lazy = LazyOrbits(world)
    for step in (0, 14, 45, 3599):
        np.testing.assert_allclose(lazy.position_km(step), world.position_km(step), rtol=0, atol=1e-5)
