"""What a link would save on the paths between a sample of satellites, the landmarks.

Distances are 16-bit integers with a column per landmark, so that one vector instruction relaxes a link for
many landmarks at once. That is far quicker than Dijkstra's algorithm from each, and exactly repeatable.
"""

import numpy as np
from numpy.typing import NDArray

from spacenet.arrays import Floats, Ints
from spacenet.compiled import compiled, inlined

Shorts = NDArray[np.int16]

UNREACHED = 10_000
"""Three distances must add up within 16 bits."""
MOST_LANDMARKS, MOST_WEIGHT = 1000, 200


def distances(ends: Ints, cost: Shorts, satellites: int, landmarks: Ints) -> Shorts:
    """From each satellite (rows) to each landmark (columns), and `UNREACHED` at most."""
    distance = np.full((satellites, len(landmarks)), UNREACHED, np.int16)
    distance[landmarks, np.arange(len(landmarks))] = 0
    tails, heads = ends.ravel(), ends[:, ::-1].ravel()
    order = np.argsort(tails, kind="stable")
    first = np.searchsorted(tails[order], np.arange(satellites + 1))
    _relax(distance, first, heads[order], np.repeat(cost, 2)[order], np.ones(satellites, np.bool_))
    return distance


def savings(distance: Shorts, landmarks: Ints, weight: Shorts, ends: Ints, cost: Shorts) -> Floats:
    """For each link, added alone: the fall in the weighted sum of distances between landmarks."""
    saved = np.empty(len(ends))
    _add_up(distance, distance[landmarks], weight, np.ascontiguousarray(ends), cost, saved)
    return saved


@compiled
def _relax(distance: Shorts, first: Ints, heads: Ints, cost: Shorts, changed: NDArray[np.bool_]) -> None:
    """Bellman and Ford's algorithm."""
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
    difference = np.int16(0)
    for column in range(len(row)):
        least = min(row[column], np.int16(neighbour[column] + cost))
        difference = np.int16(difference | (least ^ row[column]))
        row[column] = least
    return bool(difference != 0)


@compiled
def _add_up(
    distance: Shorts, between: Shorts, weight: Shorts, ends: Ints, cost: Shorts, saved: Floats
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
                total += _saved_from(between[source], weight[source], far, np.int16(near[source] + cost[row]))
        saved[row] = total


@inlined
def _saved_from(before: Shorts, weight: Shorts, onward: Shorts, to_link_end: np.int16) -> int:
    """The sum fits 32 bits for `MOST_LANDMARKS` targets of at most `MOST_WEIGHT`."""
    total = np.int32(0)
    for target in range(len(before)):
        saved = max(np.int16(before[target] - onward[target] - to_link_end), np.int16(0))
        total = np.int32(total + np.int32(saved) * np.int32(weight[target]))
    return int(total)
