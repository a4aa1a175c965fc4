"""This module finds the flows' paths at a sample of coming instants, and what a link would save on them.

At each instant, distances run from every satellite to a fixed number of landmarks: the satellites that the
flows then use, and others at random. They are 16-bit integers, so that a few vector instructions serve all.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist

from spacenet.common.arrays import Bools, Floats, Ints
from spacenet.common.compiled import compiled, inlined
from spacenet.topology.spanner.traffic import UNREACHED, Shorts
from spacenet.topology.window import Window

LANDMARKS = 96
"""This number fills whole vector registers, and leaves room for the satellites over 100 cities."""
HORIZON_S = 3600.0

# Tuned. The instants crowd toward the present by this power. Twice as many gain about 1% of delay.
_SNAPSHOTS, _CROWDING = 32, 1.5
# Tuned. Later plans will add short-lived shortcuts, so past the next one no path counts as longer than so
# many times the great circle, plus so much.
_LATER_STRETCH, _LATER_SLACK_KM = 1.4, 2000.0
# Tuned. The mean weight of the flows between two landmarks, and what every two get besides.
_FLOW_WEIGHT, _BACKGROUND_WEIGHT = 40, 8
# Tuned. This share of a saving counts by its square root, which favours many good links over one that all
# paths crowd onto.
_SPREAD = 0.4
# These scales fit weights and distances into 16-bit integers, and one landmark's sum into 32 bits.
_MOST_WEIGHT, _LONGEST_PATH_IN_RADII = 2000, 12


class Snapshots(NamedTuple):
    """Each of these arrays has an entry for each instant. Lengths are in units that fit 16 bits."""

    after_s: Floats
    hours: Floats
    """This is the time that each instant stands for, discounted by how far ahead it lies."""
    position: NDArray[np.float32]
    landmarks: Ints
    weight: Shorts
    """This is the weight of the traffic between each two landmarks."""
    worth: Floats
    """This is the worth of one unit of weighted distance. A worth of 1 is the total delay divided evenly
    among all the links that the ports allow.
    """
    longest: Shorts
    """This is the most that `landmark_distance` can be."""
    landmark_distance: Shorts
    """This is the distance between each two landmarks. `find_distances` fills in this and `distance`."""
    distance: Shorts
    """This is indexed by satellite and landmark. The last row is a satellite that nothing reaches."""


def take_snapshots(window: Window, random: np.random.Generator) -> Snapshots:
    """Return snapshots at one instant from each of a series of intervals.

    The instants are random, so that no two rounds fit their links to the same few instants.
    """
    edges_s = HORIZON_S * np.linspace(0, 1, _SNAPSHOTS + 1) ** _CROWDING
    after_s = edges_s[:-1] + np.diff(edges_s) * random.random()
    position_km = np.array([window.position_km(window.time_s + offset_s) for offset_s in after_s])
    drawn = [_landmarks(window.flow_satellites(now_km), window.satellites, random) for now_km in position_km]
    landmarks, weight = map(np.array, zip(*drawn, strict=True))
    position_km = np.nan_to_num(position_km)
    radius_km = max(1.0, float(np.median(np.linalg.norm(position_km[0], axis=1))))
    unit_km = _LONGEST_PATH_IN_RADII * radius_km / UNREACHED
    chord_km = np.array(
        [
            cdist(now_km[satellites], now_km[satellites])
            for now_km, satellites in zip(position_km, landmarks, strict=True)
        ]
    )
    arc_km = 2 * radius_km * np.arcsin((chord_km / (2 * radius_km)).clip(0, 1))
    longest = ((_LATER_STRETCH * arc_km + _LATER_SLACK_KM) / unit_km).clip(0, UNREACHED).astype(np.int16)
    longest[after_s <= window.settings.interval_s] = UNREACHED
    # Links are half the ports, and the sum has each pair twice, so the two halves cancel.
    worth = window.satellites * window.settings.ports * unit_km / (weight * chord_km).sum(axis=(1, 2)).clip(1)
    hours = np.diff(edges_s) / 3600 * np.exp(-after_s / HORIZON_S)
    position = (position_km / unit_km).astype(np.float32)
    distance = np.empty((_SNAPSHOTS, window.satellites + 1, LANDMARKS), np.int16)
    return Snapshots(after_s, hours, position, landmarks, weight, worth, longest, longest.copy(), distance)


def _landmarks(flow_ends: Ints, satellites: int, random: np.random.Generator) -> tuple[Ints, Shorts]:
    """Return the landmarks, and the weight between each two. A small constellation repeats some landmarks."""
    is_idle = np.bincount(flow_ends.ravel(), minlength=satellites) == 0
    chosen = np.argsort(is_idle + random.random(satellites))[:LANDMARKS]
    place = np.full(satellites, LANDMARKS)
    place[chosen] = np.arange(len(chosen))
    cells = np.bincount(place[flow_ends] @ [LANDMARKS + 1, 1], minlength=(LANDMARKS + 1) ** 2)
    flows = cells.reshape(LANDMARKS + 1, -1)[:-1, :-1]
    flows = (flows + flows.T) * ~np.eye(LANDMARKS, dtype=bool)
    weight = _BACKGROUND_WEIGHT + flows * (_FLOW_WEIGHT * flows.size / max(1, flows.sum()))
    return np.resize(chosen, LANDMARKS), np.rint(weight).clip(0, _MOST_WEIGHT).astype(np.int16)


@inlined
def _length(position: NDArray[np.float32], instant: int, a: int, b: int) -> np.int16:
    squared = 0.0
    for axis in range(3):
        squared += (position[instant, a, axis] - position[instant, b, axis]) ** 2
    return np.int16(min(np.sqrt(squared) + 1, UNREACHED))


@compiled
def find_distances(snapshots: Snapshots, ends: Ints, up: Ints, ports: Ints) -> None:
    """Fill in the snapshots' distances over the links that `ports` holds.

    `ports` holds rows of `ends`, or -1. Row r is up while `up[r, 0] <= instant < up[r, 1]`.
    """
    satellites = len(ports)
    width = (ports.shape[1] + 3) // 4 * 4
    neighbour, length = np.full((satellites, width), satellites), np.zeros((satellites, width), np.int16)
    for instant in range(len(snapshots.after_s)):
        for a in range(satellites):
            for port in range(ports.shape[1]):
                row = ports[a, port]
                neighbour[a, port] = satellites
                if row >= 0 and up[row, 0] <= instant < up[row, 1]:
                    b = ends[row, 0] + ends[row, 1] - a
                    neighbour[a, port], length[a, port] = b, _length(snapshots.position, instant, a, b)
        distance = snapshots.distance[instant]
        distance.reshape(-1)[:] = UNREACHED
        for column in range(LANDMARKS):
            distance[snapshots.landmarks[instant, column], column] = 0
        _settle(distance, neighbour, length, np.ones(satellites + 1, np.bool_))
        for source in range(LANDMARKS):
            from_source = distance[snapshots.landmarks[instant, source]]
            longest = snapshots.longest[instant, source]
            for column in range(LANDMARKS):
                snapshots.landmark_distance[instant, source, column] = min(
                    from_source[column], longest[column]
                )


@compiled
def _settle(distance: Shorts, neighbour: Ints, length: Shorts, is_stale: Bools) -> None:
    """Lower `distance` to the shortest distances, by the Bellman-Ford algorithm.

    Sweeping to and fro takes a third less time than always sweeping in one direction.
    """
    satellites = len(neighbour)
    busy = True
    backwards = True
    while busy:
        busy = False
        backwards = not backwards
        for turn in range(satellites):
            a = satellites - 1 - turn if backwards else turn
            if is_stale[a]:
                is_stale[a] = False
                for first in range(0, neighbour.shape[1], 4):
                    if _lower_by_four(distance, neighbour, length, a, first):
                        busy = True
                        for port in range(neighbour.shape[1]):
                            is_stale[neighbour[a, port]] = True


@inlined
def _lower_by_four(distance: Shorts, neighbour: Ints, length: Shorts, a: int, first: int) -> bool:
    """Lower a's distances by way of four of its ports, and return whether any of them fell.

    One pass for all four ports makes the fewest writes to memory.
    """
    p, via_p = np.uint64(neighbour[a, first]), length[a, first]
    q, via_q = np.uint64(neighbour[a, first + 1]), length[a, first + 1]
    r, via_r = np.uint64(neighbour[a, first + 2]), length[a, first + 2]
    s, via_s = np.uint64(neighbour[a, first + 3]), length[a, first + 3]
    row = np.uint64(a)
    difference = np.int16(0)
    for column in range(LANDMARKS):
        via_p_or_q = min(np.int16(distance[p, column] + via_p), np.int16(distance[q, column] + via_q))
        via_r_or_s = min(np.int16(distance[r, column] + via_r), np.int16(distance[s, column] + via_s))
        least = min(distance[row, column], via_p_or_q, via_r_or_s)
        difference = np.int16(difference | (least ^ distance[row, column]))
        distance[row, column] = least
    return bool(difference != 0)


@compiled
def add_savings(snapshots: Snapshots, ends: Ints, up: Ints, rows: Ints, saved: Floats) -> None:
    """Add to `saved` what each of these rows would save if it were linked alone, in hours of `worth`."""
    distance = snapshots.distance
    landmark_distance = snapshots.landmark_distance
    weight = snapshots.weight
    position = snapshots.position
    for instant in range(len(snapshots.after_s)):
        for index in range(len(rows)):
            row = rows[index]
            if up[row, 0] <= instant < up[row, 1]:
                a, b = ends[row, 0], ends[row, 1]
                length = _length(position, instant, a, b)
                distance_saved = _saved(distance, landmark_distance, weight, instant, a, b, length)
                saving = snapshots.worth[instant] * distance_saved
                spread_saving = (1 - _SPREAD) * saving + _SPREAD * np.sqrt(saving)
                saved[index] += snapshots.hours[instant] * spread_saving


@inlined
def _saved(
    distance: Shorts,
    landmark_distance: Shorts,
    weight: Shorts,
    instant: int,
    a: int,
    b: int,
    length: np.int16,
) -> int:
    """Return the weighted distance between landmarks that a link from a to b saves at an instant.

    A path gains only if the link brings each of its ends nearer to the far side of the link. So the loop goes
    through the landmarks of whichever side has fewer that gain.
    """
    near_a = near_b = np.int16(0)
    for column in range(LANDMARKS):
        lead = np.int16(distance[instant, b, column] - distance[instant, a, column])
        near_a, near_b = np.int16(near_a + (lead > length)), np.int16(near_b + (np.int16(-lead) > length))
    near, far, sources_left = (a, b, near_a) if near_a < near_b else (b, a, near_b)
    total = source = 0
    while sources_left:
        to_far = np.int16(distance[instant, near, source] + length)
        if to_far < distance[instant, far, source]:
            sources_left = np.int16(sources_left - 1)
            from_source = np.int32(0)
            for column in range(LANDMARKS):
                gain = np.int16(
                    landmark_distance[instant, source, column] - distance[instant, far, column] - to_far
                )
                from_source = np.int32(
                    from_source + np.int32(max(gain, np.int16(0))) * np.int32(weight[instant, source, column])
                )
            total += int(from_source)
        source += 1
    return total


@compiled
def shorten_by_link(snapshots: Snapshots, ends: Ints, up: Ints, row: int) -> None:
    """Shorten the paths between landmarks by a new link, so that no other is paid for the same saving.

    The distances to other satellites stay as they were, which only hides paths over two new links.
    """
    distance = snapshots.distance
    landmark_distance = snapshots.landmark_distance
    a = ends[row, 0]
    b = ends[row, 1]
    for instant in range(up[row, 0], up[row, 1]):
        length = _length(snapshots.position, instant, a, b)
        for source in range(LANDMARKS):
            near, far = (a, b) if distance[instant, a, source] < distance[instant, b, source] else (b, a)
            to_far = np.int16(distance[instant, near, source] + length)
            if to_far < distance[instant, far, source]:
                for column in range(LANDMARKS):
                    through = np.int16(to_far + distance[instant, far, column])
                    landmark_distance[instant, source, column] = min(
                        landmark_distance[instant, source, column], through
                    )
