"""This module plans a large constellation's steps with SGP4 run only for the satellites that matter.

The others are placed by a polynomial, to within a centimetre, and their links are made to look a little
cheaper than they are. A path that is still the cheapest with none of those links is the true one, with the
true figures. If a path takes such a link, SGP4 propagates its satellites, and the step is solved again.
"""

import math
from dataclasses import replace

import numpy as np

from spacenet.common.arrays import Bools, Floats, Ints
from spacenet.links.models import LaserLink, RadioLink, link_model
from spacenet.links.sight import SLACK_KM
from spacenet.planning.conditions import Conditions
from spacenet.planning.network import LEAST_RATE_MBPS
from spacenet.planning.world import Geometry, RoutedStep, World
from spacenet.scenario.schema import Scenario

_KEYFRAME_S = 30.0
_KEYFRAMES = np.arange(-3, 5)
"""A step's polynomial passes through these keyframes, counted from the last keyframe before the step."""
_ROUGHEST_KM = 1e-4
"""A satellite whose highest-order difference over the keyframes exceeds this is always propagated by SGP4. A
circular low orbit has 1e-6 km, and the polynomial errs by a hundredth of the difference or less.
"""
_DISCOUNT = 1e-3
"""An inexact link looks cheaper by this much cost. Under `cost: delay` it is 3 m, far more than the error."""
_MOST_TRIES = 4

# Within these bounds, lazy orbits were quicker in trials. With eight stations, or a step of 10 s, they gained
# nothing.
_FEWEST_SATELLITES = 3000
_MOST_STATIONS = 4
_MOST_FLOWS = 6
_LONGEST_STEP_S = 3.0


def gains_from_lazy_orbits(scenario: Scenario, satellites: int) -> bool:
    return (
        satellites >= _FEWEST_SATELLITES
        and len(scenario.places) <= _MOST_STATIONS
        and len(scenario.flow_pairs) <= _MOST_FLOWS
        and scenario.step_s <= _LONGEST_STEP_S
        and scenario.duration_s > 2 * len(_KEYFRAMES) * scenario.step_s
    )


def suits_lazy_orbits(world: World) -> bool:
    """Return whether lazy orbits would be both quicker and exact.

    They are exact if nothing but a link's own two ends can affect its cost or whether it is up.
    """
    scenario = world.scenario
    model = link_model(world.scenario, "isl")
    longest_km = np.array([scenario.effective_topology.max_range_km])
    return (
        gains_from_lazy_orbits(scenario, world.nodes.satellites)
        and world.segment is None
        and not world.motion.courses
        and scenario.emulation.cost != "score"
        and isinstance(model, RadioLink | LaserLink)
        and bool(model.rate_mbps(longest_km, 0.0).min() > LEAST_RATE_MBPS)
    )


class LazyOrbits:
    """This stands in for a `World` while steps are planned in turn. Call `position_km`, then `solve`."""

    def __init__(self, world: World) -> None:
        self._world = world
        self._keyframe: int | None = None
        self._keyframes: dict[int, Floats] = {}
        self._frames_km = np.empty(0)
        self._is_rough = np.empty(0, bool)
        self._reach_km = np.empty(0)
        self._time_s = 0.0
        self._is_exact = np.empty(0, bool)
        self._last_paths: Ints = np.empty(0, np.int64)

    def position_km(self, step: int) -> Floats:
        """Return the nodes' positions at a step.

        They are exact for each satellite that a station may see, and for those on the last step's paths.
        """
        self._time_s = float(self._world.times_s[step])
        keyframe, share = divmod(self._time_s / _KEYFRAME_S, 1)
        if keyframe != self._keyframe:
            self._move_to(int(keyframe))
        satellite_km = np.einsum("k,ksx->sx", _lagrange_weights(share), self._frames_km)
        needs_sgp4 = self._is_rough.copy()
        needs_sgp4[self._last_paths] = True
        for station_km, reach_km in zip(self._world.sites.position_km, self._reach_km, strict=True):
            slab = np.flatnonzero(abs(satellite_km[:, 0] - station_km[0]) <= reach_km)
            range_km = np.linalg.norm(satellite_km.take(slab, 0) - station_km, axis=1)
            needs_sgp4[slab[range_km <= reach_km]] = True
        position_km = np.concatenate((satellite_km, self._world.sites.position_km))
        self._is_exact = np.zeros(len(needs_sgp4), bool)
        self._propagate(position_km, np.flatnonzero(needs_sgp4))
        return position_km

    def solve(
        self, geometry: Geometry, conditions: Conditions, previous: Ints, *, live: Bools | None
    ) -> RoutedStep:
        """Return what `World.solve` would, except that the links in orbit have approximate figures."""
        world = self._world
        position_km = geometry.position_km
        ends = geometry.isls.ends
        for _ in range(_MOST_TRIES):
            cost = geometry.isls.cost
            is_sure = self._is_exact[ends[:, 0]] & self._is_exact[ends[:, 1]]
            cheaper = replace(
                geometry.isls, cost=np.where(is_sure, cost, np.maximum(cost - _DISCOUNT, cost / 2))
            )
            step = world.solve(replace(geometry, isls=cheaper), conditions, previous, live=live)
            self._last_paths = step.routes.satellites
            if self._is_exact[self._last_paths].all():
                return step
            self._propagate(position_km, self._last_paths)
            geometry = world.geometry(geometry.step, position_km, ends)
        # A regular shell can have very many paths of equal cost.
        self._propagate(position_km, np.flatnonzero(~self._is_exact))
        return world.solve(world.geometry(geometry.step, position_km, ends), conditions, previous, live=live)

    def _propagate(self, position_km: Floats, satellites: Ints) -> None:
        position_km[satellites] = self._world.constellation.position_ecef_km(self._time_s, satellites)
        self._is_exact[satellites] = True

    def _move_to(self, keyframe: int) -> None:
        """Load the keyframes around this one, and find the satellites that a polynomial fits badly."""
        known = self._keyframes
        position_km = self._world.constellation.position_ecef_km
        frames = (keyframe + _KEYFRAMES).tolist()
        self._keyframes = {
            frame: known[frame] if frame in known else position_km(frame * _KEYFRAME_S) for frame in frames
        }
        self._keyframe = keyframe
        self._frames_km = np.array(list(self._keyframes.values()))
        # A satellite that decays counts as rough too, since a comparison with NaN is false.
        self._is_rough = ~(
            abs(np.diff(self._frames_km, len(frames) - 1, axis=0)[0]).max(axis=1) < _ROUGHEST_KM
        )
        smooth_km = self._frames_km[:, ~self._is_rough]
        orbit_km = math.sqrt(np.einsum("ksx,ksx->ks", smooth_km, smooth_km).max(initial=0))
        # Between keyframes, a smooth orbit rises above them all by far less than a kilometre.
        self._reach_km = self._world.sites.reach_km(orbit_km + 1) + SLACK_KM


def _lagrange_weights(share: float) -> Floats:
    frames = _KEYFRAMES.tolist()
    return np.array([math.prod((share - j) / (k - j) for j in frames if j != k) for k in frames])
