"""With `favour_flows`, each flow gets a short path of few satellites, reserved before any other link."""

from collections import defaultdict

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from spacenet.common.arrays import Floats, Ints, link_keys, links_from_keys
from spacenet.topology.forecast import LinkForecast
from spacenet.topology.window import Window

_MOST_PATHS, _MOST_RELAYS, _TRIES = 400, 200, 4  # These limit the search, for speed.
# Tuned. A path pays these penalties as if they were length: for each hop, for each new link, and for taking
# the ports of a satellite that is some flow's first or last.
_HOP_KM, _NEW_LINK_KM, _FLOW_END_KM = 200.0, 150.0, 300.0


def favoured_links(window: Window, forecast: LinkForecast) -> Ints:
    """Return the links of a path for each pair of satellites that a flow's stations will use.

    The pairs that are used for longest get their paths first.
    """
    times_s = defaultdict(list)
    for time_s, a, b in window.demands():
        if a != b:
            times_s[min(a, b), max(a, b)].append(time_s)
    wanted = sorted(times_s, key=lambda ends: (-len(times_s[ends]), ends))
    reserver = _PathReserver(window, forecast, np.unique(np.array(wanted, np.int64)))
    served = [reserver.reserve(*ends, times_s[ends]) for ends in wanted[:_MOST_PATHS]]
    if sum(served) < len(wanted):
        window.note(
            "favour_flows: at times some flows have no path of their own, and use the general network."
        )
    return links_from_keys(reserver.keys)


class _PathReserver:
    """This reserves one flow's path after another, and counts the ports that the paths leave free."""

    def __init__(self, window: Window, forecast: LinkForecast, flow_ends: Ints) -> None:
        self.keys: Ints = np.empty(0, np.int64)
        self._forecast = forecast
        # Each satellite keeps a port for the general network, so that no flow's path becomes an island.
        self._free = np.full(window.satellites, window.settings.ports - 1)
        self._port_km = np.full(window.satellites, _NEW_LINK_KM / 2)
        self._port_km[flow_ends] += _FLOW_END_KM

    def reserve(self, a: int, b: int, times_s: list[float]) -> bool:
        """Reserve a path from a to b that is feasible at these times, and return whether there is one."""
        ends, length_km = self._pairs_between(a, b, times_s)
        is_new = ~np.isin(link_keys(ends), self.keys)
        cost_km = length_km + _HOP_KM + is_new * self._port_km[ends].sum(axis=1)
        has_port = self._free > 0
        for _ in range(_TRIES):
            usable = ~is_new | has_port[ends].all(axis=1)
            path = _shortest_path(ends[usable], cost_km[usable], len(self._free), a, b)
            new_keys = np.setdiff1d(link_keys(path), self.keys)
            ports_needed = np.bincount(links_from_keys(new_keys).ravel(), minlength=len(self._free))
            ports_left = self._free - ports_needed
            if (ports_left >= 0).all():
                self._free = ports_left
                self.keys = np.union1d(self.keys, new_keys)
                return len(path) > 0
            # The path wanted two ports of a satellite that has one.
            has_port &= ports_left >= 0
        return False

    def _pairs_between(self, a: int, b: int, times_s: list[float]) -> tuple[Ints, Floats]:
        """Return the pairs near the line from a to b that are feasible at these times, and their lengths."""
        forecast = self._forecast
        first = max(0, int(np.searchsorted(forecast.hold_times_s, min(times_s), side="right")) - 1)
        last = min(len(forecast.hold_times_s) - 1, int(np.searchsorted(forecast.hold_times_s, max(times_s))))
        position_km = forecast.track_km[(first + last) // 2]
        direction = position_km / np.linalg.norm(position_km, axis=1, keepdims=True)
        via_rad = np.arccos((direction @ direction[[a, b]].T).clip(-1, 1)).sum(axis=1)
        relays = np.union1d(np.argsort(via_rad, kind="stable")[:_MOST_RELAYS], [a, b])
        pairs = forecast.lasting(forecast.near_pairs(relays, first, last), first, last)
        return pairs.ends, pairs.length_km


def _shortest_path(ends: Ints, cost_km: Floats, satellites: int, a: int, b: int) -> Ints:
    """Return the (low, high) links of the shortest path from a to b, or no links if there is no path."""
    graph = csr_array((cost_km, ends.T.astype(np.int32)), shape=(satellites, satellites))
    _, predecessor = dijkstra(graph, directed=False, indices=a, return_predecessors=True)
    links = []
    while predecessor[b] >= 0:
        links.append(sorted((b, predecessor[b])))
        b = predecessor[b]
    return np.array(links, np.int64).reshape(-1, 2)
