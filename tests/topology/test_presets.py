"""These tests check the constellations that come with SpaceNet."""

import numpy as np
import pytest

from spacenet.planning.routes import OK
from spacenet.planning.timeline import load_world
from spacenet.scenario.bundled import bundled
from spacenet.scenario.loading import load_scenario
from spacenet.topology.grids.planes import find_shells, mean_orbits
from tests.topology.cases import planned, scenario

SATELLITES_PLANES_SEAMS = {
    "starlink-907": (907, 51, 1),
    "starlink-1584": (1584, 72, 0),
    "starlink-4408": (4408, 190, 0),
    "kuiper": (3236, 98, 0),
    "oneweb": (588, 12, 1),
    "telesat": (1671, 67, 0),
    "iridium": (66, 6, 1),
    "teaching": (64, 8, 0),
}


@pytest.mark.parametrize("name", bundled("topologies"))
def test_a_preset_has_its_satellites_and_planes_and_no_two_in_one_place(name):
    constellation = load_world(load_scenario(scenario(name)))[0].constellation
    shells = find_shells(mean_orbits(constellation, 0.0))
    joins = [joined for shell in shells for joined in shell.joins_next]
    assert (len(constellation), len(joins), joins.count(False)) == SATELLITES_PLANES_SEAMS[name]
    assert len(np.unique(constellation.position_ecef_km(0.0).round(-1), axis=0)) == len(constellation)


def test_the_teaching_preset_serves_every_latitude_up_to_55_degrees():
    stations = {f"at {lat}": {"lat": lat, "lon": 7 * abs(lat) - 180} for lat in (-55, -20, 0, 10, 30, 45, 55)}
    timeline = planned(
        overrides={"stations": stations, "duration": "3h"}, algorithm="plus-grid", interval="3h"
    )
    assert all((routes.status == OK).all() for routes in timeline.routes)
