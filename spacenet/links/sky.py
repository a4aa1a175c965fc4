"""This module finds the satellites that a station can use: above its mask, in range and not behind
the Earth.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from spacenet.common.arrays import Floats, Ints, link_keys, links_from_keys
from spacenet.common.compiled import compiled, inlined
from spacenet.links.sight import SLACK_KM
from spacenet.orbits.frames import WGS84_FLATTENING, WGS84_RADIUS_KM

NO_SATELLITE = -1

_TILT_DEG = 0.2
"""This is the most by which a normal of the ellipsoid leans away from the line to the Earth's centre."""
_USUAL_COUNT = 128
"""The first search leaves room for this many satellites per station. Under all of Starlink, a station sees
about 80.
"""


@dataclass(frozen=True)
class Sites:
    """This table has a row for each station: where it stands, and how low and how far it may look."""

    position_km: Floats
    zenith: Floats
    min_elevation_deg: Floats
    max_range_km: float = math.inf

    @cached_property
    def least_sine(self) -> Floats:
        return np.array([math.sin(math.radians(angle_deg)) for angle_deg in self.min_elevation_deg.tolist()])

    def reach_km(self, orbit_km: float) -> Floats:
        """Return the longest link that each station can have to a satellite this far from the centre."""
        nearest_km, along_km = self._lowest_ray_km
        slant_km = np.sqrt(np.maximum(orbit_km**2 - nearest_km**2, 0)) - along_km
        reach_km: Floats = np.minimum(slant_km, self.max_range_km)
        return reach_km

    @cached_property
    def _lowest_ray_km(self) -> tuple[Floats, Floats]:
        """Describe each station's lowest line of sight by two distances.

        The first is how near the line passes the Earth's centre. The second is how far along the line the
        station stands from that nearest point.
        """
        radius_km = np.linalg.norm(self.position_km, axis=1)
        mask_rad = np.radians(self.min_elevation_deg - _TILT_DEG)
        return radius_km * np.cos(mask_rad), radius_km * np.sin(mask_rad)


class _View(NamedTuple):
    """This holds the stations and the satellites at one instant, in a form that compiled code accepts."""

    station_km: Floats
    zenith: Floats
    least_sine: Floats
    most_km: float
    reach_km: Floats
    satellite_km: Floats
    by_x: Ints
    sorted_km: Floats
    """These are the satellites that may be in reach, sorted by x, so that a station tries only a slab."""


class Sky:
    """This is the sky over the stations at one instant. Stations are nodes, numbered after the satellites."""

    def __init__(self, sites: Sites, satellite_km: Floats) -> None:
        self._satellites = len(satellite_km)
        reach_km = sites.reach_km(_highest_km(satellite_km)) + SLACK_KM
        # With few stations, the box round what they can reach leaves little to sort.
        in_box = np.empty(len(satellite_km), np.int64)
        in_box = in_box[: _list_in_box(satellite_km, sites.position_km, reach_km, np.empty((2, 3)), in_box)]
        by_x = in_box[np.argsort(satellite_km[in_box, 0])]
        sorted_km = satellite_km.take(by_x, 0)
        stations = sites.position_km, sites.zenith, sites.least_sine, float(sites.max_range_km)
        self._view = _View(*stations, reach_km, satellite_km, by_x, sorted_km)

    def overhead(self, stations: Ints) -> Ints:
        """Return every (satellite, station) that could be a link, sorted by station and then by satellite."""
        rows = stations - self._satellites
        pairs = np.empty((_USUAL_COUNT * len(stations), 2), np.int64)
        while (count := _list_usable(self._view, rows, self._starts(rows), pairs)) > len(pairs):
            pairs = np.empty((count, 2), np.int64)
        row, satellite = links_from_keys(np.sort(link_keys(pairs[:count]))).T
        return np.column_stack((satellite, row + self._satellites))

    def nearest(self, stations: Ints, held: Ints) -> Ints:
        """Return each station's `held` satellite if it is usable, else its nearest, else NO_SATELLITE."""
        rows = stations - self._satellites
        chosen = held.copy()
        _choose(self._view, rows, self._starts(rows), chosen)
        return chosen

    def _starts(self, rows: Ints) -> Ints:
        """Return the place of each of these stations in the satellites' order by x."""
        starts: Ints = np.searchsorted(self._view.sorted_km[:, 0], self._view.station_km[rows, 0])
        return starts


@compiled
def _highest_km(position_km: Floats) -> float:
    """Return the greatest distance of a satellite from the Earth's centre.

    A satellite with no position (NaN) fails every comparison, so it is skipped here and in `_list_in_box`.
    """
    most_km2 = 0.0
    for row in range(len(position_km)):
        x, y, z = position_km[row, 0], position_km[row, 1], position_km[row, 2]
        if x * x + y * y + z * z > most_km2:
            most_km2 = x * x + y * y + z * z
    return math.sqrt(most_km2)


@compiled
def _list_in_box(
    position_km: Floats, station_km: Floats, reach_km: Floats, box_km: Floats, inside: Ints
) -> int:
    """List in `inside` the satellites in the box that the stations can reach, and return their number.

    `box_km` is filled with the box's two corners.
    """
    for axis in range(3):
        box_km[0, axis], box_km[1, axis] = math.inf, -math.inf
        for row in range(len(station_km)):
            box_km[0, axis] = min(box_km[0, axis], station_km[row, axis] - reach_km[row])
            box_km[1, axis] = max(box_km[1, axis], station_km[row, axis] + reach_km[row])
    count = 0
    for row in range(len(position_km)):
        inside[count] = row
        is_inside = True
        for axis in range(3):
            is_inside &= (box_km[0, axis] <= position_km[row, axis]) & (
                position_km[row, axis] <= box_km[1, axis]
            )
        count += is_inside
    return count


@compiled
def _list_usable(view: _View, rows: Ints, starts: Ints, pairs: Ints) -> int:
    """Return the number of usable (row, satellite) pairs, and write as many as fit into `pairs`."""
    count = 0
    for index in range(len(rows)):
        row = rows[index]
        for side in (-1, 1):
            place = _next_within(view, row, starts[index] - (side < 0), side, view.reach_km[row])
            while place >= 0:
                if _slant_km(view, row, view.by_x[place]) < math.inf:
                    if count < len(pairs):
                        pairs[count, 0], pairs[count, 1] = row, view.by_x[place]
                    count += 1
                place = _next_within(view, row, place + side, side, view.reach_km[row])
    return count


@compiled
def _choose(view: _View, rows: Ints, starts: Ints, chosen: Ints) -> None:
    """Replace each unusable entry of `chosen` by the nearest satellite. In a tie, the lower number wins."""
    for index in range(len(rows)):
        row = rows[index]
        if chosen[index] != NO_SATELLITE and _slant_km(view, row, chosen[index]) < math.inf:
            continue
        best, best_km, reach_km = NO_SATELLITE, math.inf, view.reach_km[row]
        for side in (-1, 1):
            place = _next_within(view, row, starts[index] - (side < 0), side, reach_km)
            while place >= 0:
                slant_km = _slant_km(view, row, view.by_x[place])
                if slant_km < best_km or (slant_km == best_km and view.by_x[place] < best):
                    best, best_km, reach_km = view.by_x[place], slant_km, slant_km + SLACK_KM
                place = _next_within(view, row, place + side, side, reach_km)
        chosen[index] = best


@inlined
def _next_within(view: _View, row: int, place: int, side: int, reach_km: float) -> int:
    """Return the first place whose satellite is within a station's reach, or -1 if there is none.

    The search starts at `place`, and moves in steps of `side`, which is 1 or -1.
    """
    x, y, z = view.station_km[row, 0], view.station_km[row, 1], view.station_km[row, 2]
    while 0 <= place < len(view.by_x):
        index = np.uint64(place)
        dx, dy, dz = view.sorted_km[index, 0] - x, view.sorted_km[index, 1] - y, view.sorted_km[index, 2] - z
        if abs(dx) > reach_km:
            break
        if dx * dx + dy * dy + dz * dz <= reach_km * reach_km:
            return place
        place += side
    return -1


@inlined
def _slant_km(view: _View, row: int, satellite: int) -> float:
    """Return the range from a station to a satellite, or infinity if the station cannot use the satellite."""
    x, y, z = view.station_km[row, 0], view.station_km[row, 1], view.station_km[row, 2]
    above_km = view.satellite_km[satellite]
    dx, dy, dz = above_km[0] - x, above_km[1] - y, above_km[2] - z
    slant_km = math.sqrt(dx * dx + dy * dy + dz * dz)
    height_km = dx * view.zenith[row, 0] + dy * view.zenith[row, 1] + dz * view.zenith[row, 2]
    usable = height_km >= slant_km * view.least_sine[row] and slant_km <= view.most_km
    return slant_km if usable and (height_km >= 0 or _clears_ellipsoid(x, y, z, dx, dy, dz)) else math.inf


@inlined
def _clears_ellipsoid(x: float, y: float, z: float, dx: float, dy: float, dz: float) -> bool:
    """Return whether a ray that starts downward, as from a mountain, misses the Earth.

    Stretching z turns the ellipsoid into a sphere.
    """
    z, dz = z / (1 - WGS84_FLATTENING), dz / (1 - WGS84_FLATTENING)
    along = max(0.0, -(x * dx + y * dy + z * dz) / (dx * dx + dy * dy + dz * dz))
    x, y, z = x + along * dx, y + along * dy, z + along * dz
    return x * x + y * y + z * z > WGS84_RADIUS_KM * WGS84_RADIUS_KM
