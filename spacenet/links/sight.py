"""Line of sight: between two satellites (Eq. 6), and from a station."""

import math

import numpy as np

from spacenet.arrays import Bools, Floats, Ints
from spacenet.compiled import compiled
from spacenet.scenario.network import Ground

ATMOSPHERE_RADIUS_KM = 6378.0 + 50.0


@compiled
def measure_pair(position_km: Floats, a: int, b: int) -> tuple[float, float]:
    """The length of the segment from a to b, and its closest approach to the Earth's centre."""
    x, y, z = position_km[a, 0], position_km[a, 1], position_km[a, 2]
    dx, dy, dz = position_km[b, 0] - x, position_km[b, 1] - y, position_km[b, 2] - z
    length_squared = dx * dx + dy * dy + dz * dz
    along = min(1.0, max(0.0, -(x * dx + y * dy + z * dz) / length_squared)) if length_squared > 0 else 0.0
    x, y, z = x + along * dx, y + along * dy, z + along * dz
    return math.sqrt(length_squared), math.sqrt(x * x + y * y + z * z)


@compiled
def measure_links(position_km: Floats, links: Ints) -> tuple[Floats, Floats]:
    length_km, closest_km = np.empty(len(links)), np.empty(len(links))
    for row in range(len(links)):
        length_km[row], closest_km[row] = measure_pair(position_km, links[row, 0], links[row, 1])
    return length_km, closest_km


def is_feasible(position_km: Floats, links: Ints, max_range_km: float) -> Bools:
    """C3 and C4. A satellite with no position (NaN) fails both."""
    length_km, closest_km = measure_links(position_km, links)
    return (length_km < max_range_km) & (closest_km > ATMOSPHERE_RADIUS_KM)


@compiled
def feasible_pairs(position_km: Floats, max_range_km: float) -> tuple[Ints, Floats]:
    """Every pair that meets C3 and C4, as sorted (low, high) rows, with its length."""
    found = []
    for a in range(len(position_km)):
        for b in range(a + 1, len(position_km)):
            length_km, closest_km = measure_pair(position_km, a, b)
            if length_km < max_range_km and closest_km > ATMOSPHERE_RADIUS_KM:
                found.append((a, b, length_km))
    pairs, lengths_km = np.empty((len(found), 2), np.int64), np.empty(len(found))
    for row in range(len(found)):
        pairs[row, 0], pairs[row, 1], lengths_km[row] = found[row]
    return pairs, lengths_km


def usable_range_km(station_km: Floats, zenith: Floats, satellite_km: Floats, ground: Ground) -> Floats:
    """Slant range from each station (rows) to each satellite (columns); infinite where it is not usable."""
    offset_km = satellite_km[None, :, :] - station_km[:, None, :]
    range_km = np.sqrt(np.einsum("ksx,ksx->ks", offset_km, offset_km))
    height_km = np.einsum("ksx,kx->ks", offset_km, zenith)
    usable = height_km >= range_km * math.sin(math.radians(ground.min_elevation_deg))
    if ground.max_range_km is not None:
        usable &= range_km <= ground.max_range_km
    return np.where(usable, range_km, np.inf)
