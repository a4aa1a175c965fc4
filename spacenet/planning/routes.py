"""This module finds each flow's cheapest path at one step, and stores the paths of all steps compactly."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import overload

import numpy as np

from spacenet.common.arrays import Bools, Floats, Ints
from spacenet.common.compiled import compiled
from spacenet.planning.network import Links
from spacenet.planning.trees import NO_LINK, Entries, cheapest_trees, graph_of

STATUSES = ("ok", "no-coverage", "partitioned")
OK, NO_COVERAGE, PARTITIONED = range(3)


@dataclass(frozen=True)
class Routes:
    """These are the paths at one step, a row per flow. Delay and bottleneck are NaN if there is no path."""

    status: Ints
    one_way_ms: Floats
    bottleneck_mbps: Floats
    offsets: Ints
    satellites: Ints
    """This holds all the paths in a row, with any gateways and relays. Flow i's begins at `offsets[i]`."""

    @property
    def hops(self) -> Ints:
        """Return the number of satellites on each path, which is how the paper counts hops.

        A satellite that is the flow's end counts too, and so does a gateway or a relay on the path.
        """
        return np.diff(self.offsets)

    def path(self, flow: int) -> tuple[int, ...]:
        return tuple(self.satellites[self.offsets[flow] : self.offsets[flow + 1]].tolist())


class RouteHistory(Sequence[Routes]):
    """This packs the routes of every step, which are the one part of a plan that grows with each step.

    A step is one string of bytes, in the narrowest integers that hold a node's index.
    """

    def __init__(self, flows: int, nodes: int) -> None:
        self._flows = flows
        self._narrow = np.min_scalar_type(nodes)
        self._steps: list[bytes] = []

    def append(self, routes: Routes) -> None:
        figures = np.concatenate((routes.one_way_ms, routes.bottleneck_mbps))
        integers = np.concatenate((routes.status, routes.hops, routes.satellites)).astype(self._narrow)
        self._steps.append(figures.tobytes() + integers.tobytes())

    def __len__(self) -> int:
        return len(self._steps)

    @overload
    def __getitem__(self, step: int) -> Routes: ...
    @overload
    def __getitem__(self, step: slice) -> list[Routes]: ...
    def __getitem__(self, step: int | slice) -> Routes | list[Routes]:
        if isinstance(step, slice):
            return [self._unpack(packed) for packed in self._steps[step]]
        return self._unpack(self._steps[step])

    def _unpack(self, packed: bytes) -> Routes:
        flows = self._flows
        figures = np.frombuffer(packed, np.float64, count=2 * flows)
        integers = np.frombuffer(packed, self._narrow, offset=figures.nbytes).astype(np.int64)
        offsets = np.zeros(flows + 1, np.int64)
        np.cumsum(integers[flows : 2 * flows], out=offsets[1:])
        # A caller that keeps only the statuses must not keep the paths alive with them.
        status = integers[:flows].copy()
        return Routes(status, figures[:flows], figures[flows:], offsets, integers[2 * flows :])


def find_routes(
    links: Links, flows: Ints, forwards: Bools, satellites: int, is_used: Bools | None = None
) -> Routes:
    """Return the cheapest path of each of the (source, destination) `flows`.

    `forwards` says which nodes a path may pass. The links that some path takes are marked in `is_used`.
    """
    nodes = len(forwards)
    paths = *cheapest_trees(graph_of(links, forwards), flows), flows[:, 1].copy(), links.ends, satellites
    offsets = np.zeros(len(flows) + 1, np.int64)
    _count_hops(*paths, offsets)
    path = np.empty(offsets[-1], np.int64)
    figures = np.full((2, len(flows)), np.nan)
    is_used = np.empty(len(links), bool) if is_used is None else is_used
    _trace(*paths, offsets, links.delay_ms, links.rate_mbps, path, figures, is_used)
    is_covered = np.arange(nodes) < satellites
    is_covered[links.ends[:, 1]] = is_covered[links.ends[:, 0]] = True
    unrouted = np.where(is_covered[flows].all(axis=1), PARTITIONED, NO_COVERAGE)
    return Routes(np.where(offsets[1:] > offsets[:-1], OK, unrouted), figures[0], figures[1], offsets, path)


@compiled
def _count_hops(
    entry: Entries, tree: Ints, destination: Ints, ends: Ints, satellites: int, offsets: Ints
) -> None:
    for flow in range(len(tree)):
        node = destination[flow]
        links = 0
        entry_link = entry[tree[flow]]
        while entry_link[np.uint64(node)] != NO_LINK:
            link = np.uint64(entry_link[np.uint64(node)])
            node = ends[link, 0] + ends[link, 1] - node
            links = links + 1
        ends_in_orbit = (node < satellites) + (destination[flow] < satellites)
        offsets[flow + 1] = offsets[flow] + (links - 1 + ends_in_orbit if links else 0)


@compiled
def _trace(
    entry: Entries,
    tree: Ints,
    destination: Ints,
    ends: Ints,
    satellites: int,
    offsets: Ints,
    delay_ms: Floats,
    rate_mbps: Floats,
    path: Ints,
    figures: Floats,
    is_used: Bools,
) -> None:
    """Walk each path backwards, to fill in `path`, and `figures` with its rows of delays and bottlenecks."""
    for flow in range(len(tree)):
        if offsets[flow] == offsets[flow + 1]:
            continue
        node = destination[flow]
        total_ms = 0.0
        least_mbps = np.inf
        place = offsets[flow + 1] - 1
        entry_link = entry[tree[flow]]
        if node < satellites:
            path[place] = node
            place = place - 1
        while entry_link[np.uint64(node)] != NO_LINK:
            link = np.uint64(entry_link[np.uint64(node)])
            node = ends[link, 0] + ends[link, 1] - node
            total_ms = total_ms + delay_ms[link]
            is_used[link] = True
            mbps = rate_mbps[link, int(node == ends[link, 1])]
            least_mbps = mbps if mbps < least_mbps else least_mbps
            if place >= offsets[flow]:
                path[place] = node
                place = place - 1
        figures[0, flow], figures[1, flow] = total_ms, least_mbps
