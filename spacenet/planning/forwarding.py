"""This module follows a packet along next hops, from a user's function or live nodes, and tallies the
results.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

from spacenet.planning.world import World

DELIVERED, LOOP, DEAD_END, BLACK_HOLE = OUTCOMES = ("delivered", "loop", "dead-end", "black-hole")
FIGURE_KEYS = ("delivered_s", "loop_s", "dead_end_s", "black_hole_s", "no_path_s")
_MOST_JOURNEYS = 64
"""Forks multiply along a path. Past this many journeys, a fork sends everything to its heaviest next hop."""

Weights = Mapping[int, float]
"""These are a node's next hops towards one destination, each with its weight."""
Ends = tuple[int, int]
"""These are a source and a destination."""


class Journey(NamedTuple):
    """A journey is one path that a share of a source's packets takes, and how that path ends."""

    outcome: str
    share: float
    nodes: tuple[int, ...]
    """A loop ends with the node that it meets again, and a black hole with the one that is not reached."""


def journeys(
    ends: Ends,
    next_hops: Callable[[int], Weights],
    carries: Callable[[int, int], bool],
    forwards: Sequence[bool],
) -> list[Journey]:
    """Return the journeys of the packets between two ends. Their shares add up to 1.

    `carries` says whether the link from one node to the next takes data.
    """
    finished: list[Journey] = []
    pending: list[tuple[float, tuple[int, ...], bool]] = [(1.0, ends[:1], True)]
    while pending:
        share, nodes, has_arrived = pending.pop()
        node = nodes[-1]
        if not has_arrived:
            finished.append(Journey(BLACK_HOLE, share, nodes))
        elif node == ends[1]:
            finished.append(Journey(DELIVERED, share, nodes))
        elif node in nodes[:-1]:
            finished.append(Journey(LOOP, share, nodes))
        elif not (hops := next_hops(node) if forwards[node] or len(nodes) == 1 else {}):
            finished.append(Journey(DEAD_END, share, nodes))
        else:
            ordered = sorted(hops, key=lambda hop: (hops[hop], -hop))
            if len(finished) + len(pending) + len(hops) > _MOST_JOURNEYS:
                ordered = ordered[-1:]
            total = sum(hops[hop] for hop in ordered)
            pending += [(share * hops[hop] / total, (*nodes, hop), carries(node, hop)) for hop in ordered]
    return finished


class PathChange(NamedTuple):
    """This is one of the journeys that a source's packets make from `time_s` on."""

    time_s: float
    ends: Ends
    journey: Journey
    one_way_ms: float
    planned_ms: float


class ForwardingTally:
    """This adds up how long the flows' packets met each outcome, and how much longer than planned
    they took.
    """

    def __init__(self, world: World) -> None:
        self._world = world
        self._latest: dict[tuple[int, Ends], list[Journey]] = {}
        self._rates: dict[tuple[int, Ends], tuple[float, dict[str, float]]] = {}
        self._totals: dict[int, dict[str, float]] = {}

    def add(
        self,
        time_s: float,
        flow: int,
        follow: Callable[[Ends], list[Journey]],
        delay_ms: Callable[[int, int], float],
        planned_ms: float,
    ) -> Iterator[PathChange]:
        """Record the journeys of both directions of a flow, which hold until the next call.

        Yield the journeys of each direction that has changed.
        """
        source, destination = self._world.flows[flow].tolist()
        for ends in ((source, destination), (destination, source)):
            self._accrue(flow, ends, time_s)
            current = follow(ends)
            rates = dict.fromkeys((*FIGURE_KEYS, "stretch"), 0.0)
            for journey in current:
                is_delivered = journey.outcome == DELIVERED
                journey_ms = (
                    sum(delay_ms(*hop) for hop in pairwise(journey.nodes)) if is_delivered else math.nan
                )
                if math.isnan(planned_ms):
                    rates["no_path_s"] += journey.share
                else:
                    rates[FIGURE_KEYS[OUTCOMES.index(journey.outcome)]] += journey.share
                    rates["stretch"] += journey.share * journey_ms / planned_ms if is_delivered else 0.0
                if current != self._latest.get((flow, ends)):
                    yield PathChange(time_s, ends, journey, journey_ms, planned_ms)
            self._latest[flow, ends] = current
            self._rates[flow, ends] = (time_s, rates)

    def stretch_now(self, flow: int) -> float:
        """Return the stretch of a flow's round trip. It can be under 1 if some packets do not arrive."""
        source, destination = self._world.flows[flow].tolist()
        directions = (source, destination), (destination, source)
        return sum(self._rates[flow, ends][1]["stretch"] for ends in directions) / 2

    def figures(self, end_s: float) -> dict[int, dict[str, Any]]:
        """Return each flow's figures.

        Times are means of the flow's two directions, and so add up to the time that was recorded.
        """
        for flow, ends in self._rates:
            self._accrue(flow, ends, end_s)
        return {
            flow: {
                **{key: round(totals[key] / 2, 3) for key in FIGURE_KEYS},
                "stretch": round(totals["stretch"] / time_s, 5)
                if (time_s := totals["delivered_s"])
                else None,
            }
            for flow, totals in self._totals.items()
        }

    def _accrue(self, flow: int, ends: Ends, until_s: float) -> None:
        totals = self._totals.setdefault(flow, dict.fromkeys((*FIGURE_KEYS, "stretch"), 0.0))
        since_s, rates = self._rates.get((flow, ends), (until_s, {}))
        for key, rate in rates.items():
            totals[key] += rate * max(0.0, until_s - since_s)
        self._rates[flow, ends] = (max(since_s, until_s), rates)
