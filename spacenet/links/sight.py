"""This module tests the line of sight between two satellites (the paper's Eq. 6).

A link is feasible if it clears the atmosphere (constraint C3) and is within range (constraint C4).
"""

import math
from collections.abc import Sequence

import numpy as np

from spacenet.common.arrays import Bools, Bytes, Floats, Ints
from spacenet.common.compiled import compiled, inlined

ATMOSPHERE_RADIUS_KM = 6378.0 + 50.0
SLACK_KM = 0.001
"""Quick tests err by this much on the side of keeping a pair, so that rounding never loses one."""


@compiled
def measure_pair(position_km: Floats, a: int, b: int) -> tuple[float, float]:
    """Return the length of the segment from a to b, and its closest approach to the Earth's centre."""
    x, y, z = position_km[a, 0], position_km[a, 1], position_km[a, 2]
    dx, dy, dz = position_km[b, 0] - x, position_km[b, 1] - y, position_km[b, 2] - z
    length_squared = dx * dx + dy * dy + dz * dz
    along = min(1.0, max(0.0, -(x * dx + y * dy + z * dz) / length_squared)) if length_squared > 0 else 0.0
    x, y, z = x + along * dx, y + along * dy, z + along * dz
    return math.sqrt(length_squared), math.sqrt(x * x + y * y + z * z)


@inlined
def feasible_length_km(position_km: Floats, a: int, b: int, max_range_km: float) -> float:
    """Return the length of a link if it is feasible, and -1 otherwise."""
    low, high = (a, b) if a < b else (b, a)  # Rounding must not depend on which end asks.
    length_km, closest_km = measure_pair(position_km, low, high)
    return length_km if length_km < max_range_km and closest_km > ATMOSPHERE_RADIUS_KM else -1.0


def measure_links(position_km: Floats, links: Ints) -> tuple[Floats, Floats]:
    """Return each link's length, and its closest approach to the Earth's centre, both in km."""
    length_km, closest_km = np.empty(len(links)), np.empty(len(links))
    _measure_rows(np.ascontiguousarray(position_km), np.ascontiguousarray(links), length_km, closest_km)
    return length_km, closest_km


@compiled
def _measure_rows(position_km: Floats, links: Ints, length_km: Floats, closest_km: Floats) -> None:
    for row in range(len(links)):
        length_km[row], closest_km[row] = measure_pair(position_km, links[row, 0], links[row, 1])


def is_feasible(position_km: Floats, links: Ints, max_range_km: float) -> Bools:
    """Return whether each link is in sight and in range. A satellite with no position (NaN) is in neither."""
    return feasibility_margin_km(position_km, links, max_range_km) > 0


def feasibility_margin_km(position_km: Floats, links: Ints, max_range_km: float) -> Floats:
    """Return the margin by which each link meets the tighter of C3 and C4."""
    length_km, closest_km = measure_links(position_km, links)
    return np.minimum(max_range_km - length_km, closest_km - ATMOSPHERE_RADIUS_KM)


def feasible_pairs(position_km: Floats, max_range_km: float) -> tuple[Ints, Floats]:
    """Return every feasible pair as sorted (low, high) rows, and the length of each."""
    pairs = candidate_pairs([position_km], max_range_km)
    length_km = np.empty(len(pairs))
    count = _keep_feasible(position_km, float(max_range_km), pairs, length_km)
    return pairs[:count], length_km[:count]


def candidate_pairs(positions_km: Sequence[Floats], max_range_km: float) -> Ints:
    """Return the pairs that are feasible at all these instants, or miss by a metre, as sorted rows.

    A low satellite sees a seventh of its constellation, so a tree would rule out too little to repay sorting
    its answers. Testing all pairs in vector registers is quicker, and yields them in order.
    """
    instants = np.array(
        [np.vstack((position_km.T, horizon_km(position_km))) for position_km in positions_km], order="C"
    )
    near = np.empty(instants.shape[2], np.uint8)
    # The first pass only counts, so that the answer is allocated once and at its true size.
    count = _list_near(instants, float(max_range_km), near, np.empty((0, 2), np.int64))
    pairs = np.empty((count + 1, 2), np.int64)
    _list_near(instants, float(max_range_km), near, pairs)
    return pairs[:count]


def horizon_km(position_km: Floats) -> Floats:
    """Return the length of each satellite's tangent to the atmosphere, rounded up.

    A link that clears the atmosphere is shorter than the sum of its two ends' tangents.
    """
    radius_squared = np.einsum("sx,sx->s", position_km, position_km)
    tangent_km: Floats = np.sqrt(np.maximum(radius_squared - (ATMOSPHERE_RADIUS_KM - SLACK_KM) ** 2, 0))
    return tangent_km


@inlined
def mark_near(instant: Floats, a: int, least_km: float, max_range_km: float, near: Bytes) -> int:
    """Clear `near[k]` unless satellite a + 1 + k may see a from beyond `least_km`. Return how many stay set.

    The rows of `instant` are x, y, z and `horizon_km`. The loop has no branch, so that it is vectorised.
    """
    x, y, z, horizon = instant[0, a], instant[1, a], instant[2, a], instant[3, a]
    least_squared = least_km * abs(least_km)
    count = 0
    for k in range(len(near)):
        b = np.uint64(a + 1 + k)  # An unsigned index needs no test for counting from the end.
        dx, dy, dz = instant[0, b] - x, instant[1, b] - y, instant[2, b] - z
        squared = dx * dx + dy * dy + dz * dz
        most_km = horizon + instant[3, b]
        range_km = max_range_km + SLACK_KM
        may_see = (squared < most_km * most_km) & (squared < range_km * range_km)
        near[k] &= may_see & (squared > least_squared)
        count += near[k]
    return count


@compiled
def _list_near(instants: Floats, max_range_km: float, scratch: Bytes, pairs: Ints) -> int:
    """Return the number of candidate pairs, and write them into `pairs` unless that array is empty."""
    count = 0
    for a in range(instants.shape[2]):
        near = scratch[a + 1 :]
        near_count = 0
        for k in range(len(near)):
            near[k] = 1
        for instant in range(len(instants)):
            near_count = mark_near(instants[instant], a, -1.0, max_range_km, near)
        if near_count and len(pairs):
            # Writing every pair and advancing past the good ones beats a branch that cannot be predicted.
            row = count
            for k in range(len(near)):
                pairs[row, 0], pairs[row, 1] = a, a + 1 + k
                row += near[k]
        count += near_count
    return count


@compiled
def _keep_feasible(position_km: Floats, max_range_km: float, pairs: Ints, length_km: Floats) -> int:
    count = 0
    for row in range(len(pairs)):
        a, b = pairs[row, 0], pairs[row, 1]
        pair_km = feasible_length_km(position_km, a, b, max_range_km)
        if pair_km >= 0:
            pairs[count, 0], pairs[count, 1], length_km[count] = a, b, pair_km
            count += 1
    return count
