"""This module models the traffic that the spanner plans for, and what a link would save on its paths.

Paths are measured between a sample of satellites, the landmarks. Distances are 16-bit integers with a column
per landmark, so that one vector instruction relaxes a link for many landmarks at once. That is far quicker
than Dijkstra's algorithm from each, and exactly repeatable.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from spacenet.common.arrays import Floats, Ints
from spacenet.common.compiled import compiled, inlined
from spacenet.topology.forecast import LinkForecast, Pairs

# Tuned. So many points sample the ground, and each counts for the satellites within this angle of it.
_GROUND_POINTS, _FOOTPRINT_RAD = 10_000, 0.25
# Tuned. Traffic falls with the square of distance, once the distance is well past this.
_NEAR_KM = 2000.0
# Tuned. A link usually outlives its plan, so its later length counts too. That saves a sixth of the changes.
_LATER_SHARE = 0.25
# These scales fit weights and distances into 16-bit integers.
_MEAN_WEIGHT, _LONGEST_PATH_IN_RADII = 12, 12

Shorts = NDArray[np.int16]

UNREACHED = 10_000
"""This is the distance of an unreachable satellite. Three distances must add up within 16 bits."""
MOST_LANDMARKS, MOST_WEIGHT = 1000, 200


class GravityTraffic:
    """This models traffic between any two places on Earth, most between near ones. It ignores stations."""

    def __init__(self, forecast: LinkForecast, random: np.random.Generator) -> None:
        self._forecast = forecast
        position_km = forecast.middle_km
        in_orbit = np.flatnonzero(np.isfinite(position_km[:, 0]))
        chosen = np.sort(random.permutation(len(in_orbit))[:MOST_LANDMARKS])
        served = _ground_served(position_km[in_orbit])[chosen]
        self._satellites = len(position_km)
        self._landmarks = in_orbit[chosen]
        landmark_km = position_km[self._landmarks]
        weight = np.outer(served, served) / (cdist(landmark_km, landmark_km) + _NEAR_KM) ** 2
        weight *= _MEAN_WEIGHT / weight.mean()
        self._weight = np.rint(weight).clip(1, MOST_WEIGHT).astype(np.int16)
        radius_km = float(np.median(np.linalg.norm(landmark_km, axis=1)))
        self._unit_km = _LONGEST_PATH_IN_RADII * radius_km / UNREACHED

    def saved_by(self, links: Pairs, pairs: Pairs) -> Floats:
        """Return how much each of the `pairs`, added alone to the `links`, would shorten the paths."""
        distance = distances(links.ends, self._cost(links), self._satellites, self._landmarks)
        return savings(distance, self._landmarks, self._weight, pairs.ends, self._cost(pairs))

    def _cost(self, pairs: Pairs) -> Shorts:
        change_km = np.nan_to_num(self._forecast.later_length_km(pairs.ends) - pairs.length_km)
        length_km = pairs.length_km + _LATER_SHARE * change_km
        return np.rint(length_km / self._unit_km).clip(1, UNREACHED).astype(np.int16)


def _ground_served(position_km: Floats) -> Floats:
    """Return each satellite's rough share of the Earth's surface, so that crowded latitudes count no more."""
    count = max(_GROUND_POINTS, 2 * len(position_km))
    # A Fibonacci spiral covers a sphere evenly.
    z = np.linspace(-1, 1, count)
    angle_rad = np.arange(count) * np.pi * (3 - np.sqrt(5))
    points = np.column_stack(
        (np.sqrt(1 - z**2) * np.cos(angle_rad), np.sqrt(1 - z**2) * np.sin(angle_rad), z)
    )
    direction = position_km / np.linalg.norm(position_km, axis=1, keepdims=True)
    _, nearest = KDTree(direction).query(points, k=4, distance_upper_bound=_FOOTPRINT_RAD)
    return np.bincount(nearest.ravel(), minlength=len(direction) + 1)[:-1].astype(np.float64) + 1


def distances(ends: Ints, cost: Shorts, satellites: int, landmarks: Ints) -> Shorts:
    """Return the distance from each satellite (rows) to each landmark (columns), capped at `UNREACHED`."""
    distance = np.full((satellites, len(landmarks)), UNREACHED, np.int16)
    distance[landmarks, np.arange(len(landmarks))] = 0
    tails, heads = ends.ravel(), ends[:, ::-1].ravel()
    order = np.argsort(tails, kind="stable")
    first = np.searchsorted(tails[order], np.arange(satellites + 1))
    _relax(distance, first, heads[order], np.repeat(cost, 2)[order], np.ones(satellites, np.bool_))
    return distance


def savings(distance: Shorts, landmarks: Ints, weight: Shorts, ends: Ints, cost: Shorts) -> Floats:
    """Return how much each link, added alone, lowers the weighted sum of distances between landmarks."""
    saved = np.empty(len(ends))
    _add_up(distance, distance[landmarks], weight, np.ascontiguousarray(ends), cost, saved)
    return saved


@compiled
def _relax(distance: Shorts, first: Ints, heads: Ints, cost: Shorts, changed: NDArray[np.bool_]) -> None:
    """Lower `distance` to the shortest distances, by the Bellman-Ford algorithm."""
    busy = True
    while busy:
        busy = False
        for tail in range(len(distance)):
            if changed[tail]:
                changed[tail] = False
                for edge in range(first[tail], first[tail + 1]):
                    if _lower(distance[heads[edge]], distance[tail], cost[edge]):
                        changed[heads[edge]] = busy = True


@inlined
def _lower(row: Shorts, neighbour: Shorts, cost: np.int16) -> bool:
    """Lower a satellite's distances by way of a neighbour, and return whether any of them fell."""
    difference = np.int16(0)
    for column in range(len(row)):
        least = min(row[column], np.int16(neighbour[column] + cost))
        difference = np.int16(difference | (least ^ row[column]))
        row[column] = least
    return bool(difference != 0)


@compiled
def _add_up(
    distance: Shorts, landmark_distance: Shorts, weight: Shorts, ends: Ints, cost: Shorts, saved: Floats
) -> None:
    for row in range(len(ends)):
        near, far = distance[ends[row, 0]], distance[ends[row, 1]]
        # A pair gains only if each of its ends does, so go through whichever side has fewer that do.
        balance = 0
        for source in range(len(near)):
            balance += (near[source] + cost[row] < far[source]) - (far[source] + cost[row] < near[source])
        if balance > 0:
            near, far = far, near
        total = 0
        for source in range(len(near)):
            if near[source] + cost[row] < far[source]:
                total += _saved_from(
                    landmark_distance[source], weight[source], far, np.int16(near[source] + cost[row])
                )
        saved[row] = total


@inlined
def _saved_from(before: Shorts, weight: Shorts, onward: Shorts, to_link_end: np.int16) -> int:
    """Return the weighted distance that a link saves on the paths from one landmark.

    The sum fits 32 bits for `MOST_LANDMARKS` targets of at most `MOST_WEIGHT`.
    """
    total = np.int32(0)
    for target in range(len(before)):
        saved = max(np.int16(before[target] - onward[target] - to_link_end), np.int16(0))
        total = np.int32(total + np.int32(saved) * np.int32(weight[target]))
    return int(total)
