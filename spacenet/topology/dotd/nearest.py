"""This is an index of the satellites that still have a free port, for finding a satellite's nearest
neighbour.

The satellites are sorted by x and grouped into blocks. Neighbours therefore lie within a few blocks of each
other, and all the distances in a block are measured at once, in vector registers.
"""

import math
from typing import NamedTuple

import numpy as np

from spacenet.common.arrays import Floats, Ints, Singles
from spacenet.common.compiled import inlined

NOBODY = -1
SINGLE_ROUNDING = 1e-6
"""This bounds the relative error of a few single-precision operations. It is 16 times the error of one."""

_BLOCK = 64
"""The size of a block must be a power of two. Among 10,000 satellites, about this many differ in x by less
than the distance to a neighbour.
"""


class FreeSatellites(NamedTuple):
    """This holds the positions in order of x. A satellite's place is its index in that order.

    A satellite is hidden from the search by making its y infinite. The last block is padded with places whose
    coordinates are all infinite.
    """

    x_km: Singles
    y_km: Singles
    z_km: Singles
    satellite: Ints
    place: Ints
    """This is each satellite's place, or NOBODY if it has no position. The other arrays go by place."""
    slack_km: float
    """This is more than rounding to single precision can change a distance."""

    @classmethod
    def of(cls, position_km: Floats, order: Ints) -> "FreeSatellites":
        """Build the index. `order` lists the satellites that have a position, in order of x."""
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
    """Remove the hidden satellites from the first `places` places, and return how many places are left."""
    kept = 0
    for place in range(places):
        if free.y_km[place] < math.inf:
            free.x_km[kept], free.y_km[kept], free.z_km[kept] = (
                free.x_km[place],
                free.y_km[place],
                free.z_km[place],
            )
            free.satellite[kept] = free.satellite[place]
            free.place[free.satellite[place]] = kept
            kept += 1
    free.x_km[kept:places] = free.y_km[kept:places] = math.inf
    return kept


@inlined
def nearest(free: FreeSatellites, places: int, position_km: Floats, satellite: int, reach_km: float) -> int:
    """Return the nearest satellite that is not hidden, to within rounding.

    The result is NOBODY only if no such satellite is within reach.
    """
    x, y, z = position_km[satellite, 0], position_km[satellite, 1], position_km[satellite, 2]
    point = (np.float32(x), np.float32(y), np.float32(z))
    best = NOBODY
    reach_km = reach_km + free.slack_km
    down = up = free.place[satellite] // _BLOCK * _BLOCK
    while True:
        gap_down_km = x - free.x_km[down - 1] if down else math.inf
        gap_up_km = free.x_km[up] - x if up < places else math.inf
        if min(gap_down_km, gap_up_km) > reach_km:
            return best
        first = up if gap_up_km <= gap_down_km or up == down else down - _BLOCK
        down, up = min(down, first), max(up, first + _BLOCK)
        key = _least_key(free, first, point)
        squared_km2 = float(np.int32(key & -_BLOCK).view(np.float32))
        if squared_km2 <= reach_km * reach_km:
            best, reach_km = free.satellite[first + (key & _BLOCK - 1)], math.sqrt(squared_km2)


@inlined
def _least_key(
    free: FreeSatellites, first: int, point: tuple[np.float32, np.float32, np.float32]
) -> np.int32:
    """Return the least key in the block that begins at `first`.

    A key is the bits of a squared distance from `point`, with the place within the block in the lowest bits.
    This works because positive floats sort as their bits do.
    """
    least = np.int32(0x7F800000)
    for lane in range(_BLOCK):
        place = np.uint64(first + lane)
        dx, dy, dz = free.x_km[place] - point[0], free.y_km[place] - point[1], free.z_km[place] - point[2]
        least = min(least, np.int32(np.float32(dx * dx + dy * dy + dz * dz).view(np.int32) & -_BLOCK | lane))
    return least
