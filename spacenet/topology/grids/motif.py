"""The motif algorithm (Bhattacherjee and Singla, CoNEXT 2019) tries repeating patterns and keeps the best."""

import math
from collections.abc import Iterable, Sequence
from itertools import combinations

import numpy as np

from spacenet.common.arrays import Floats, Ints
from spacenet.common.compiled import compiled
from spacenet.links.sight import measure_links
from spacenet.topology.grids.grid import PLUS
from spacenet.topology.grids.lattice import GridStep, Lattice
from spacenet.topology.grids.planes import DetectedShell
from spacenet.topology.window import Window

# A step counts if this share of a shell's satellites can keep it all the way round their orbit.
_LEAST_SHARE = 0.5
# These limit the search, for speed. Every pattern is scored from a few sources, and the best patterns are
# scored again from more.
_MOST_PLANES, _MOST_SLOTS = 16, 7
_QUICK_SOURCES, _FULL_SOURCES, _FINALISTS = 2, 32, 24
# This is far more than any path scores, so that a pattern which splits the shell loses.
_NO_PATH_SCORE = 1000.0
_NEAREST_KM = 500.0  # Two satellites that happen to be crossing would have a stretch without limit.

Pattern = tuple[GridStep, ...]


def motif_steps(shell: DetectedShell, lattice: Lattice, window: Window) -> Sequence[GridStep]:
    """Return the best two steps, and one more for each further two ports. +Grid's steps fill any gaps."""
    scorer = _PatternScorer(shell, lattice)
    best = scorer.best(combinations(scorer.steps, 2))
    for _ in range(min(window.settings.ports // 2, len(scorer.steps)) - 2):
        best = scorer.best((*best, step) for step in scorer.steps if step not in best)
    if len(shell.satellites) >= window.satellites / 10:
        listed = " and ".join(f"({step.planes}, {step.slots:+g})" for step in best)
        window.note(f"The shell of {len(shell.satellites):,} repeats (planes east, places ahead) {listed}.")
    return *best, *(step for step in PLUS if step not in best)


class _PatternScorer:
    """This scores a pattern as the motifs' authors do: by mean stretch plus mean hops within a shell."""

    def __init__(self, shell: DetectedShell, lattice: Lattice) -> None:
        self._satellites = np.sort(shell.satellites)
        self._links: dict[GridStep, tuple[Ints, Floats]] = {}
        for step in _steps_to_try(shell):
            links = lattice.links(shell, step)
            links = links[lattice.feasible(links).all(axis=0)]
            if step in PLUS or len(links) >= _LEAST_SHARE * len(self._satellites):
                length_km, _ = measure_links(lattice.track_km[0], links)
                self._links[step] = np.searchsorted(self._satellites, links), length_km
        self.steps = list(self._links)
        position_km = lattice.track_km[0][self._satellites]
        radius_km = np.linalg.norm(position_km, axis=1)
        self._sources = np.random.default_rng(0).permutation(len(position_km))[:_FULL_SOURCES]
        direction = position_km / radius_km[:, None]
        arc_km = np.arccos((direction[self._sources] @ direction.T).clip(-1, 1)) * radius_km
        self._arc_km = np.maximum(arc_km, _NEAREST_KM)

    def best(self, patterns: Iterable[Pattern]) -> Pattern:
        finalists = sorted(patterns, key=lambda pattern: self.score(pattern, _QUICK_SOURCES))[:_FINALISTS]
        return min(finalists, key=lambda pattern: self.score(pattern, _FULL_SOURCES))

    def score(self, pattern: Pattern, sources: int) -> float:
        links, length_km = map(np.concatenate, zip(*map(self._links.__getitem__, pattern), strict=True))
        return _mean_score(links, length_km, self._sources[:sources], self._arc_km, 2 * len(pattern))


def _steps_to_try(shell: DetectedShell) -> list[GridStep]:
    """Return the steps of up to an eighth of an orbit ahead or behind, in the same and nearby planes.

    Further apart than that, low satellites lose sight of each other.
    """
    size = float(np.median([len(plane) for plane in shell.planes]))
    slots = min(_MOST_SLOTS, math.ceil(size / 8))
    planes = min(_MOST_PLANES, math.ceil(len(shell.planes) / 4))
    along = [GridStep(0, slot) for slot in range(1, slots + 1)]
    return along + [
        GridStep(plane, slot) for plane in range(1, planes + 1) for slot in range(-slots, slots + 1)
    ]


@compiled
def _mean_score(links: Ints, length_km: Floats, sources: Ints, arc_km: Floats, ports: int) -> float:
    """Return the mean of stretch plus hops over the paths from the `sources` to every satellite.

    The paths come from the Bellman-Ford algorithm with a queue, which beats Dijkstra's on a lattice.
    """
    size = arc_km.shape[1]
    neighbour, hop_km = np.empty((size, ports), np.int64), np.empty((size, ports))
    degree = np.zeros(size, np.int64)
    queue = np.empty(size, np.int64)
    for row in range(len(links)):
        for side in range(2):
            end = links[row, side]
            neighbour[end, degree[end]], hop_km[end, degree[end]] = links[row, 1 - side], length_km[row]
            degree[end] += 1
    total = 0.0
    for index in range(len(sources)):
        path_km = np.full(size, np.inf)
        hops = np.zeros(size)
        is_queued = np.zeros(size, np.bool_)
        path_km[sources[index]] = 0.0
        queue[0] = sources[index]
        first = 0
        last = 1
        while first < last:
            tail = queue[first % size]
            first = first + 1
            is_queued[tail] = False
            for port in range(degree[tail]):
                head = neighbour[tail, port]
                if path_km[tail] + hop_km[tail, port] < path_km[head]:
                    path_km[head], hops[head] = path_km[tail] + hop_km[tail, port], hops[tail] + 1
                    if not is_queued[head]:
                        is_queued[head] = True
                        queue[last % size] = head
                        last = last + 1
        for target in range(size):
            total += min(path_km[target] / arc_km[index, target] + hops[target], _NO_PATH_SCORE)
    return float(total / (len(sources) * size))
