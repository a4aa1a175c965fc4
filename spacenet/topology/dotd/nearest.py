"""An index of the satellites that still have a free port, which finds the nearest to any one of them.

They stand in order of x, so neighbours lie within a few blocks, and a block is measured in vector registers.
"""

import math
from typing import NamedTuple

import numpy as np

from spacenet.common.arrays import Floats, Ints, Singles
from spacenet.common.compiled import inlined

NOBODY = -1
SINGLE_ROUNDING = 1e-6
"""Of a number in single precision, after a few operations: sixteen times that of one."""

_BLOCK = 64
"""A power of two, and about as many satellites as lie within one neighbour's distance in x at 10,000."""


class FreeSatellites(NamedTuple):
    """A hidden satellite has an infinite y. Blocks are filled up with places that are infinite throughout."""

    x_km: Singles
    y_km: Singles
    z_km: Singles
    satellite: Ints
    place: Ints
    """By satellite; the others are by place. NOBODY for one with no position."""
    slack_km: float
    """More than single precision can change a distance."""

    @classmethod
    def of(cls, position_km: Floats, order: Ints) -> "FreeSatellites":
        """`order` lists the satellites that have a position, by x."""
        sorted_km = np.full((3, len(order) + _BLOCK), np.inf, np.float32)
        sorted_km[:, : len(order)] = position_km.take(order, 0).T
        place = np.full(len(position_km), NOBODY, np.int64)
        place[order] = np.arange(len(order))
        slack_km = SINGLE_ROUNDING * float(np.abs(sorted_km[:, : len(order)]).max(initial=0))
        return cls(sorted_km[0], sorted_km[1], sorted_km[2], order.copy(), place, slack_km)


@inlined
def hide(free: FreeSatellites, satellite: int) -> None:
    free.y_km[free.place[satellite]] = math.inf


@inlined
def show(free: FreeSatellites, satellite: int, position_km: Floats) -> None:
    free.y_km[free.place[satellite]] = position_km[satellite, 1]


@inlined
def drop_hidden(free: FreeSatellites, places: int) -> int:
    """Closes the gaps among the first `places`, and returns how many are left."""
    kept = 0
    for place in range(places):
        if free.y_km[place] < math.inf:
            free.x_km[kept], free.y_km[kept], free.z_km[kept] = (
                free.x_km[place],
                free.y_km[place],
                free.z_km[place],
            )
            free.satellite[kept], free.place[free.satellite[place]] = free.satellite[place], kept
            kept += 1
    free.x_km[kept:places] = free.y_km[kept:places] = math.inf
    return kept


@inlined
def nearest(free: FreeSatellites, places: int, position_km: Floats, satellite: int, reach_km: float) -> int:
    """One that is about the nearest of those shown. NOBODY only if none is within reach."""
    x, y, z = position_km[satellite, 0], position_km[satellite, 1], position_km[satellite, 2]
    point, found, reach_km = (np.float32(x), np.float32(y), np.float32(z)), NOBODY, reach_km + free.slack_km
    down = up = free.place[satellite] // _BLOCK * _BLOCK
    while True:
        gap_down_km = x - free.x_km[down - 1] if down else math.inf
        gap_up_km = free.x_km[up] - x if up < places else math.inf
        if min(gap_down_km, gap_up_km) > reach_km:
            return found
        first = up if gap_up_km <= gap_down_km or up == down else down - _BLOCK
        down, up = min(down, first), max(up, first + _BLOCK)
        key = _least_key(free, first, point)
        squared_km2 = float(np.int32(key & -_BLOCK).view(np.float32))
        if squared_km2 <= reach_km * reach_km:
            found, reach_km = free.satellite[first + (key & _BLOCK - 1)], math.sqrt(squared_km2)


@inlined
def _least_key(
    free: FreeSatellites, first: int, point: tuple[np.float32, np.float32, np.float32]
) -> np.int32:
    """Positive floats sort as their bits do. A key is a squared distance with its place in the last bits."""
    least = np.int32(0x7F800000)
    for lane in range(_BLOCK):
        at = np.uint64(first + lane)
        dx, dy, dz = free.x_km[at] - point[0], free.y_km[at] - point[1], free.z_km[at] - point[2]
        least = min(least, np.int32(np.float32(dx * dx + dy * dy + dz * dz).view(np.int32) & -_BLOCK | lane))
    return least
