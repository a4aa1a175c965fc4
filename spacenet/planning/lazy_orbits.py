"""Plans the steps of a large constellation with SGP4 run only for the satellites that matter.

The others are placed by a polynomial, to within a centimetre, and their links are made to look a little
cheaper than they are. A path that is still the cheapest with none of those links is the true one, with the
true figures. A path that takes one has its satellites flown properly, and the step is solved again.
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
"""Those that a step's polynomial passes through, counted from the last before it."""
_ROUGHEST_KM = 1e-4
"""A satellite whose highest difference over the keyframes is larger is always flown properly. A round low
orbit has 1e-6 km, and the polynomial errs by a hundredth of the difference or less."""
_DISCOUNT = 1e-3
"""In units of cost: 3 m under `cost: delay`, so far more than the error."""
_MOST_TRIES = 4

# Within these bounds it was quicker in trials; with eight stations, or a step of 10 s, it gained nothing.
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
    """Whether it is quicker, and only a link's own ends can bear on its cost and on its being up."""
    scenario, model = world.scenario, link_model(world.scenario, "isl")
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
    """Stands in for a `World` while its steps are planned in turn: first `position_km`, then `solve`."""

    def __init__(self, world: World) -> None:
        self._world = world
        self._first: int | None = None
        self._keyframes: dict[int, Floats] = {}
        self._frames_km, self._is_rough = np.empty(0), np.empty(0, bool)
        self._reach_km = np.empty(0)
        self._time_s, self._is_exact = 0.0, np.empty(0, bool)
        self._last_paths: Ints = np.empty(0, np.int64)

    def position_km(self, step: int) -> Floats:
        """Exact for each satellite that a station may see, and for those of the last step's paths."""
        self._time_s = float(self._world.times_s[step])
        whole, share = divmod(self._time_s / _KEYFRAME_S, 1)
        if whole != self._first:
            self._move_to(int(whole))
        satellite_km = np.einsum("k,ksx->sx", _lagrange_weights(share), self._frames_km)
        wanted = self._is_rough.copy()
        wanted[self._last_paths] = True
        for station_km, reach_km in zip(self._world.sites.position_km, self._reach_km, strict=True):
            slab = np.flatnonzero(abs(satellite_km[:, 0] - station_km[0]) <= reach_km)
            wanted[slab[np.linalg.norm(satellite_km.take(slab, 0) - station_km, axis=1) <= reach_km]] = True
        position_km = np.concatenate((satellite_km, self._world.sites.position_km))
        self._is_exact = np.zeros(len(wanted), bool)
        self._fly(position_km, np.flatnonzero(wanted))
        return position_km

    def solve(
        self, geometry: Geometry, conditions: Conditions, previous: Ints, *, live: Bools | None
    ) -> RoutedStep:
        """As `World.solve`. Of the links in orbit, only the ends are exact."""
        world, position_km, ends = self._world, geometry.position_km, geometry.isls.ends
        for _ in range(_MOST_TRIES):
            cost, is_sure = geometry.isls.cost, self._is_exact[ends[:, 0]] & self._is_exact[ends[:, 1]]
            cheaper = replace(
                geometry.isls, cost=np.where(is_sure, cost, np.maximum(cost - _DISCOUNT, cost / 2))
            )
            step = world.solve(replace(geometry, isls=cheaper), conditions, previous, live=live)
            self._last_paths = step.routes.satellites
            if self._is_exact[self._last_paths].all():
                return step
            self._fly(position_km, self._last_paths)
            geometry = world.geometry(geometry.step, position_km, ends)
        # A regular shell can have very many paths of equal cost.
        self._fly(position_km, np.flatnonzero(~self._is_exact))
        return world.solve(world.geometry(geometry.step, position_km, ends), conditions, previous, live=live)

    def _fly(self, position_km: Floats, satellites: Ints) -> None:
        position_km[satellites] = self._world.constellation.position_ecef_km(self._time_s, satellites)
        self._is_exact[satellites] = True

    def _move_to(self, first: int) -> None:
        known, position_km = self._keyframes, self._world.constellation.position_ecef_km
        frames = (first + _KEYFRAMES).tolist()
        self._keyframes = {k: known[k] if k in known else position_km(k * _KEYFRAME_S) for k in frames}
        self._first, self._frames_km = first, np.array(list(self._keyframes.values()))
        # So is a satellite that decays, since NaN compares as false.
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
