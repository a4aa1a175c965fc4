"""This module works out how fast a terminal must turn to follow its partner.

A satellite keeps one face to the Earth and one to its direction of flight, so it turns once an orbit, and
its terminals' rates are measured against that frame. Neighbours in one plane then stand still.
"""

import math

import numpy as np

from spacenet.common.arrays import Bools, Floats, Ints
from spacenet.common.compiled import compiled, inlined
from spacenet.links.budget import NEAREST_KM
from spacenet.orbits.constellation import Constellation

# Velocity is taken as the change of position over twice this time, because SGP4's own velocity is not quite
# the derivative of its position.
_HALF_STEP_S = 0.05


def can_track(
    constellation: Constellation, time_s: float, links: Ints, limit_deg_per_s: float | None
) -> Bools:
    """Return whether each link is within the slew limit. With no limit, every link is."""
    if limit_deg_per_s is None:
        return np.ones(len(links), bool)
    return slew_deg_per_s(orbital_motion(constellation, time_s), links) <= limit_deg_per_s


def orbital_motion(constellation: Constellation, time_s: float) -> Floats:
    """Return a row per satellite of inertial position in km, velocity in km/s, and spin in rad/s."""
    before_km, after_km = (constellation.position_teme_km(time_s + side * _HALF_STEP_S) for side in (-1, 1))
    position_km, velocity_km_per_s = (before_km + after_km) / 2, (after_km - before_km) / (2 * _HALF_STEP_S)
    spin = np.cross(position_km, velocity_km_per_s) / (position_km**2).sum(axis=1, keepdims=True)
    return np.hstack((position_km, velocity_km_per_s, spin))


def slew_deg_per_s(motion: Floats, links: Ints) -> Floats:
    """Return, for each link, the slew rate of the end that turns faster."""
    rate = np.empty(len(links))
    _fill_rates(motion, np.ascontiguousarray(links), rate)
    return rate


@compiled
def _fill_rates(motion: Floats, links: Ints, rate: Floats) -> None:
    for row in range(len(links)):
        rate[row] = pair_slew_deg_per_s(motion, links[row, 0], links[row, 1], 0.0)


@inlined
def pair_slew_deg_per_s(motion: Floats, a: int, b: int, within_s: float) -> float:
    """Return the slew rate of one link at the time within ± `within_s` when its ends are closest.

    That time is used because the rate peaks as two satellites pass each other.
    """
    x, y, z = motion[b, 0] - motion[a, 0], motion[b, 1] - motion[a, 1], motion[b, 2] - motion[a, 2]
    u, v, w = motion[b, 3] - motion[a, 3], motion[b, 4] - motion[a, 4], motion[b, 5] - motion[a, 5]
    speed_squared = u * u + v * v + w * w
    if within_s > 0 and speed_squared > 0:
        closest_s = min(within_s, max(-within_s, -(x * u + y * v + z * w) / speed_squared))
        x, y, z = x + closest_s * u, y + closest_s * v, z + closest_s * w
    length_squared = max(x * x + y * y + z * z, NEAREST_KM * NEAREST_KM)
    most_squared = 0.0
    for end in (a, b):
        p, q, r = motion[end, 6], motion[end, 7], motion[end, 8]
        # Take the partner's velocity as this end sees it, and then its part across the line of sight.
        du, dv, dw = u - (q * z - r * y), v - (r * x - p * z), w - (p * y - q * x)
        across_squared = (y * dw - z * dv) ** 2 + (z * du - x * dw) ** 2 + (x * dv - y * du) ** 2
        most_squared = max(most_squared, across_squared)
    return math.degrees(math.sqrt(most_squared) / length_squared)
