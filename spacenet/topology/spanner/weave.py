"""The greedy spanner: go through pairs in order, and link those that have no good path yet."""

import heapq

import numpy as np

from spacenet.arrays import Bools, Floats, Ints
from spacenet.compiled import compiled
from spacenet.topology.outlook import FORESIGHT_S
from spacenet.topology.spanner.draft import Draft

_STRETCHES = (2.5, 2.0, 1.5, 1.2, 1.0)
_HOP_KM = 1000.0
_CANDIDATES_PER_SATELLITE = 25
# A pair that will break right after the next re-plan waits its turn as if it were this much longer.
_SHORT_LIFE_PENALTY = 2.0


def weave(draft: Draft) -> None:
    """Fill free ports. Each pass asks for straighter paths, so the worst detours are mended first."""
    free_ports = draft.free_ports(draft.links)
    is_open = np.flatnonzero(free_ports > 0)
    pairs = draft.candidates(is_open, _CANDIDATES_PER_SATELLITE * len(is_open))
    turn = pairs.length_km * (1 + _SHORT_LIFE_PENALTY * (1 - pairs.spare_s / FORESIGHT_S))
    pairs = pairs.only(np.argsort(turn, kind="stable"))
    given = draft.links.joined(draft.fixed)
    ports = free_ports + np.bincount(given.ends.ravel(), minlength=len(free_ports))
    rows = given.joined(pairs)
    neighbour, taken = np.full((len(ports), int(ports.max())), -1), np.zeros(len(rows), bool)
    _weave(rows.ends, rows.length_km + _HOP_KM, len(given), np.array(_STRETCHES), ports, neighbour, taken)
    draft.links = draft.links.joined(pairs.only(taken[len(given) :]))


@compiled
def _weave(
    ends: Ints, cost_km: Floats, given: int, stretches: Floats, ports: Ints, neighbour: Ints, taken: Bools
) -> None:
    used, hop_km = np.zeros(len(ports), np.int64), np.zeros(neighbour.shape)
    best_km, visit = np.zeros(len(ports)), np.full(len(ports), -1, np.int64)
    search = 0
    for stretch in stretches:
        for row in range(len(ends)):
            a, b = ends[row, 0], ends[row, 1]
            if taken[row] or used[a] >= ports[a] or used[b] >= ports[b]:
                continue
            search += 1
            limit_km = stretch * cost_km[row]
            if row < given or not _within(neighbour, hop_km, a, b, limit_km, best_km, visit, search):
                taken[row] = True
                for one, other in ((a, b), (b, a)):
                    neighbour[one, used[one]], hop_km[one, used[one]] = other, cost_km[row]
                    used[one] += 1


@compiled
def _within(
    neighbour: Ints,
    hop_km: Floats,
    a: int,
    b: int,
    limit_km: float,
    best_km: Floats,
    visit: Ints,
    search: int,
) -> bool:
    """Dijkstra's algorithm, cut off at the limit. `best_km` holds only where `visit` is this search."""
    waiting = [(0.0, a)]
    best_km[a], visit[a] = 0.0, search
    while waiting:
        so_far_km, node = heapq.heappop(waiting)
        if so_far_km > best_km[node]:
            continue
        for port in range(neighbour.shape[1]):
            head, total_km = neighbour[node, port], so_far_km + hop_km[node, port]
            if head < 0 or total_km > limit_km:
                continue
            if head == b:
                return True
            if visit[head] != search or total_km < best_km[head]:
                best_km[head], visit[head] = total_km, search
                heapq.heappush(waiting, (total_km, head))
    return False
