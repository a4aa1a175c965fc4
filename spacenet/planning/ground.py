"""This module models the ground segment: which satellites each place uses, and fibre from gateways
to PoPs.
"""

from collections.abc import Callable
from datetime import datetime
from functools import cached_property, lru_cache
from pathlib import Path

import numpy as np

from spacenet.common.arrays import Bools, Floats, Ints, is_among, link_keys
from spacenet.links.access import SlottedLink
from spacenet.links.replay import ReplayedLink
from spacenet.links.sky import Sites, Sky
from spacenet.orbits.constellation import Constellation
from spacenet.planning.network import LEAST_RATE_MBPS, Links, capped_mbps, fibre_links
from spacenet.planning.nodes import GATEWAY, POP, TERMINAL, Nodes
from spacenet.planning.routes import Routes
from spacenet.readers.recordings.reading import read_recording
from spacenet.scenario.schema import Scenario

NO_LINKS: Ints = np.empty((0, 2), np.int64)

_LANDED_COST_SHARE = 0.04
"""Under `landing: nearest`, a gateway's links and fibre count for this share of their cost. The share is so
small that the shortest path by laser decides. It is large enough that routers, which round costs, can tell
apart gateways that differ by 0.25 ms.
"""
_LANDING_TOLL = 1000.0
"""This is the cost of 10 ms. It exceeds any ground link's cost, so that a gateway is never a short cut."""


def attach(selection: str, usable: Ints, range_km: Floats, previous: Ints, *preferred: Floats) -> Ints:
    """Return the rows of the `usable` (satellite, station) links that the stations may route over.

    `nearest` is Eq. 5: delay and 1/capacity both grow with range, so the nearest satellite minimises their
    sum. `longest` keeps the satellite of the `previous` step while it is usable. `route` leaves the choice to
    the shortest path.

    Each array in `preferred` is a sort key in which the lowest value wins. These keys outrank the rules
    `nearest` and `longest`, and a later key outranks an earlier one.
    """
    if selection == "route":
        return np.arange(len(usable))
    is_new = np.ones(len(usable), bool)
    if selection == "longest":
        is_new = ~is_among(link_keys(usable), np.sort(link_keys(previous)))
    order = np.lexsort((usable[:, 0], range_km, is_new, *preferred, usable[:, 1]))
    return order[np.unique(usable[order, 1], return_index=True)[1]]


class GroundSegment:
    """This holds the gateways, relays, PoPs and terminals of a scenario that has any."""

    def __init__(
        self,
        scenario: Scenario,
        nodes: Nodes,
        constellation: Constellation,
        sites_at: Callable[[float], Sites],
    ) -> None:
        self._scenario = scenario
        self._nodes = nodes
        self._constellation = constellation
        self._sites_at = sites_at
        self._is_terminal, self._is_gateway, self.is_pop = map(nodes.has_role, (TERMINAL, GATEWAY, POP))
        self._antennas = np.full(len(nodes), np.inf)
        self._antennas[self._is_gateway] = scenario.ground.gateway_antennas
        for name, place in scenario.places.items():
            self._antennas[nodes.station(name)] = place.antennas or self._antennas[nodes.station(name)]
        self.slotted = {
            node: SlottedLink(scenario.access, nodes.labels[node], constellation.start)
            for node in np.flatnonzero(self._is_terminal).tolist()
        }
        self.notes: list[str] = []
        self._ranking = lru_cache(maxsize=256)(self._rank_satellites)

    @cached_property
    def replayed(self) -> dict[int, ReplayedLink]:
        """Return the replayed link of each terminal that has a `trace`, by node."""
        start: datetime = self._constellation.start
        return {
            self._nodes.station(name): ReplayedLink(read_recording(Path(station.trace), self.notes), start)
            for name, station in self._scenario.stations.items()
            if station.trace
        }

    @cached_property
    def fibre(self) -> Links:
        """Return the fibre links from every PoP to every gateway."""
        pop, gateway = np.meshgrid(
            np.flatnonzero(self.is_pop), np.flatnonzero(self._is_gateway), indexing="ij"
        )
        ends = np.column_stack((pop.ravel(), gateway.ravel()))
        links = fibre_links(self._scenario, ends, self._sites_at(0.0).zenith[ends - self._nodes.satellites])
        if self._scenario.access.landing == "nearest":
            links.cost[:] *= _LANDED_COST_SHARE
        return links

    def adjust(self, links: Links, time_s: float, weather_share: Callable[[Ints], Floats]) -> None:
        """Set the rates of terminals' links and the costs of gateways' links, in place.

        `weather_share` takes rows of `links`, and returns the share of their rates that the weather leaves.
        """
        station = links.ends[:, 1]
        scenario = self._scenario
        if scenario.access.landing == "nearest":
            lands = self._is_gateway[station]
            links.cost[lands] = _LANDING_TOLL + _LANDED_COST_SHARE * links.cost[lands]
        if len(rows := np.flatnonzero(self._is_terminal[station])):
            terminals, terminal_of_row = np.unique(station[rows], return_inverse=True)
            terminal_mbps = np.array([self._rates_mbps(terminal, time_s) for terminal in terminals.tolist()])
            rate_mbps = terminal_mbps[terminal_of_row]
            rate_mbps = capped_mbps(scenario, rate_mbps * weather_share(rows))
            links.rate_mbps[rows] = np.where(np.isnan(rate_mbps), links.rate_mbps[rows], rate_mbps)

    def leads_on(self, isls: Links, usable: Links) -> Bools:
        """Return, for each node, whether it is a satellite that could pass a terminal's traffic on."""
        leads_on = np.zeros(len(self._nodes), bool)
        leads_on[isls.ends] = leads_on[usable.ends[self._nodes.forwards[usable.ends[:, 1]], 0]] = True
        return leads_on

    def attach(self, usable: Links, previous: Ints, time_s: float, leads_on: Bools) -> Ints:
        """Return the rows of `usable` to route over.

        Gateways and relays may use any of their links. A terminal has one dish, and so gets one link.
        """
        station = usable.ends[:, 1]
        selection = self._scenario.ground.selection
        forwards = self._nodes.forwards[station]
        is_terminal = self._is_terminal[station]
        station_rows = np.flatnonzero(~forwards & ~is_terminal)
        terminal_rows = np.flatnonzero(is_terminal)
        ends = usable.ends[terminal_rows]
        preferred = self._ranks(ends, time_s), (~leads_on[ends[:, 0]]).astype(float)
        terminal_selection = "nearest" if selection == "route" else selection
        terminal_rows = terminal_rows[
            attach(terminal_selection, ends, usable.length_km[terminal_rows], previous, *preferred)
        ]
        station_rows = station_rows[
            attach(selection, usable.ends[station_rows], usable.length_km[station_rows], previous)
        ]
        return np.sort(np.concatenate((station_rows, terminal_rows, np.flatnonzero(forwards))))

    def route(self, offered: Links, flows: Ints, find: Callable[[Links], Routes]) -> tuple[Links, Routes]:
        """Return the ground links in use, and the paths. If antennas run short, earlier flows keep theirs."""
        while True:
            routes = find(offered)
            used = _rows_on_paths(offered, routes, flows)
            site = offered.ends[used, 1]
            overloaded = np.flatnonzero(np.bincount(site, minlength=len(self._antennas)) > self._antennas)
            if not len(overloaded):
                return self._in_use(offered, used), routes
            is_kept = ~np.isin(offered.ends[:, 1], overloaded)
            for node in overloaded:
                is_kept[used[site == node][: int(self._antennas[node])]] = True
            offered = offered.only(is_kept)

    def _in_use(self, offered: Links, used: Ints) -> Links:
        """Return the `used` links, and the link to the nearest satellite for each place on no path.

        An idle gateway gets no link, and so costs nothing.
        """
        site = offered.ends[:, 1]
        idle = np.flatnonzero(~self._is_gateway[site] & ~np.isin(site, site[used]))
        nearest = idle[attach("nearest", offered.ends[idle], offered.length_km[idle], NO_LINKS)]
        return offered.only(np.sort(np.concatenate((used, nearest))))

    def _rates_mbps(self, terminal: int, time_s: float) -> Floats:
        link = self.slotted[terminal]
        drawn_mbps = link.rates_mbps(link.slot_at(time_s))
        if terminal not in self.replayed:
            return drawn_mbps
        recorded_mbps = self.replayed[terminal].mean_rates_mbps(time_s, time_s + self._scenario.step_s)
        # Through a recorded outage the link stays up and holds its packets, as the real one did.
        return np.where(np.isnan(recorded_mbps), drawn_mbps, np.maximum(recorded_mbps, 10 * LEAST_RATE_MBPS))

    def _ranks(self, ends: Ints, time_s: float) -> Floats:
        """Return the rank of each (satellite, terminal) link in the current slot's order of preference."""
        if self._scenario.access.elevation_power is None or not len(ends):
            return np.zeros(len(ends))
        ranks = self._ranking(next(iter(self.slotted.values())).slot_at(time_s))
        return np.array([ranks.get(key, np.inf) for key in link_keys(ends).tolist()])

    def _rank_satellites(self, slot: int) -> dict[int, int]:
        """Return the rank of each link whose satellite stays in view throughout a slot, by link key.

        Satellites that see a gateway come first. The rest of the order is drawn at random, weighted by
        elevation.
        """
        access = self._scenario.access
        satellites = self._nodes.satellites
        begin_s = next(iter(self.slotted.values())).boundary_s(slot)
        in_view = [self._in_view(begin_s), self._in_view(begin_s + access.slot_s)]
        can_land = np.all([view[self._is_gateway[satellites:]].any(axis=0) for view in in_view], axis=0)
        sites = self._sites_at(begin_s + access.slot_s / 2)
        satellite_km = self._constellation.position_ecef_km(begin_s + access.slot_s / 2)
        ranks: dict[int, int] = {}
        for node, link in self.slotted.items():
            row = node - satellites
            seen = np.flatnonzero(in_view[0][row] & in_view[1][row])
            toward_km = satellite_km[seen] - sites.position_km[row]
            sine = np.clip(toward_km @ sites.zenith[row] / np.linalg.norm(toward_km, axis=1), -1, 1)
            above_deg = np.maximum(np.degrees(np.arcsin(sine)) - sites.min_elevation_deg[row], 1e-3)
            lots = link.satellite_lots(slot, satellites)[seen] / above_deg ** (access.elevation_power or 0.0)
            order = seen[np.lexsort((lots, ~can_land[seen]))]
            keys = link_keys(np.column_stack((order, np.full(len(order), node))))
            ranks.update(zip(keys.tolist(), range(len(keys)), strict=True))
        return ranks

    def _in_view(self, time_s: float) -> Bools:
        """Return whether each place (rows) can use each satellite (columns) at a time."""
        satellites = self._nodes.satellites
        places = len(self._nodes.stations)
        sky = Sky(self._sites_at(time_s), self._constellation.position_ecef_km(time_s))
        satellite, place = sky.overhead(satellites + np.arange(places)).T
        in_view = np.zeros((places, satellites), bool)
        in_view[place - satellites, satellite] = True
        return in_view


def path_hops(routes: Routes, flows: Ints) -> Ints:
    """Return the (from, to) nodes of every link of every path, one path after another.

    A flow's end that is a satellite adds a row from that satellite to itself.
    """
    routed = routes.hops > 0
    tails = np.insert(routes.satellites, routes.offsets[:-1][routed], flows[routed, 0])
    return np.column_stack(
        (tails, np.insert(routes.satellites, routes.offsets[1:][routed], flows[routed, 1]))
    )


def _rows_on_paths(links: Links, routes: Routes, flows: Ints) -> Ints:
    """Return the rows of `links` that lie on a path, in the order in which the flows first use them."""
    keys, first = np.unique(link_keys(np.sort(path_hops(routes, flows), axis=1)), return_index=True)
    _, on_path, rows = np.intersect1d(keys, link_keys(links.ends), assume_unique=True, return_indices=True)
    return rows[np.argsort(first[on_path])]
