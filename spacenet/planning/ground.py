"""The ground segment: which satellites each place on the ground uses, and the fibre from gateways to PoPs."""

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
"""Under `landing: nearest`, what is left of the cost of a gateway's links and of fibre. So little that the
shortest way by laser decides, and enough that routers, which round, can tell gateways 0.25 ms apart."""
_LANDING_TOLL = 1000.0
"""The cost of 10 ms, more than any ground link's, so that touching a gateway is no short cut."""


def attach(selection: str, usable: Ints, range_km: Floats, previous: Ints, *preferred: Floats) -> Ints:
    """The rows of `usable` (satellite, station) that a station may route over.

    `nearest` is Eq. 5: delay and 1/capacity both grow with range, so the nearest satellite minimises their
    sum. `longest` keeps the satellite of the `previous` step while it is usable. `route` leaves the choice
    to the shortest path. The least of each of `preferred` counts for more, the last of them for most.
    """
    if selection == "route":
        return np.arange(len(usable))
    is_new = np.ones(len(usable), bool)
    if selection == "longest":
        is_new = ~is_among(link_keys(usable), np.sort(link_keys(previous)))
    order = np.lexsort((usable[:, 0], range_km, is_new, *preferred, usable[:, 1]))
    return order[np.unique(usable[order, 1], return_index=True)[1]]


class GroundSegment:
    """The gateways, relays, PoPs and terminals of a scenario that has any."""

    def __init__(
        self,
        scenario: Scenario,
        nodes: Nodes,
        constellation: Constellation,
        sites_at: Callable[[float], Sites],
    ) -> None:
        self._scenario, self._nodes, self._constellation = scenario, nodes, constellation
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
        """The terminals that have a `trace`."""
        start: datetime = self._constellation.start
        return {
            self._nodes.station(name): ReplayedLink(read_recording(Path(one.trace), self.notes), start)
            for name, one in self._scenario.stations.items()
            if one.trace
        }

    @cached_property
    def fibre(self) -> Links:
        """From every PoP to every gateway."""
        pop, gateway = np.meshgrid(
            np.flatnonzero(self.is_pop), np.flatnonzero(self._is_gateway), indexing="ij"
        )
        ends = np.column_stack((pop.ravel(), gateway.ravel()))
        links = fibre_links(self._scenario, ends, self._sites_at(0.0).zenith[ends - self._nodes.satellites])
        if self._scenario.access.landing == "nearest":
            links.cost[:] *= _LANDED_COST_SHARE
        return links

    def adjust(self, links: Links, time_s: float, weather_share: Callable[[Ints], Floats]) -> None:
        """Give terminals' links their rates, and gateways' their cost. `weather_share` takes rows."""
        station, scenario = links.ends[:, 1], self._scenario
        if scenario.access.landing == "nearest":
            lands = self._is_gateway[station]
            links.cost[lands] = _LANDING_TOLL + _LANDED_COST_SHARE * links.cost[lands]
        if len(rows := np.flatnonzero(self._is_terminal[station])):
            terminals, which = np.unique(station[rows], return_inverse=True)
            rate_mbps = np.array([self._rates_mbps(one, time_s) for one in terminals.tolist()])[which]
            rate_mbps = capped_mbps(scenario, rate_mbps * weather_share(rows))
            links.rate_mbps[rows] = np.where(np.isnan(rate_mbps), links.rate_mbps[rows], rate_mbps)

    def leads_on(self, isls: Links, usable: Links) -> Bools:
        """For each node, whether it is a satellite that could pass a terminal's traffic on."""
        leads_on = np.zeros(len(self._nodes), bool)
        leads_on[isls.ends] = leads_on[usable.ends[self._nodes.forwards[usable.ends[:, 1]], 0]] = True
        return leads_on

    def attach(self, usable: Links, previous: Ints, time_s: float, leads_on: Bools) -> Ints:
        """The rows of `usable` to route over. Gateways and relays may use any; a terminal has one dish."""
        station, selection = usable.ends[:, 1], self._scenario.ground.selection
        forwards, is_terminal = self._nodes.forwards[station], self._is_terminal[station]
        plain, dish = np.flatnonzero(~forwards & ~is_terminal), np.flatnonzero(is_terminal)
        ends = usable.ends[dish]
        preferred = self._ranks(ends, time_s), (~leads_on[ends[:, 0]]).astype(float)
        dish_selection = "nearest" if selection == "route" else selection
        dish = dish[attach(dish_selection, ends, usable.length_km[dish], previous, *preferred)]
        plain = plain[attach(selection, usable.ends[plain], usable.length_km[plain], previous)]
        return np.sort(np.concatenate((plain, dish, np.flatnonzero(forwards))))

    def route(self, offered: Links, flows: Ints, find: Callable[[Links], Routes]) -> tuple[Links, Routes]:
        """The ground links in use and the paths. Where antennas run short, the earlier flows keep theirs."""
        while True:
            routes = find(offered)
            used = _rows_on_paths(offered, routes, flows)
            site = offered.ends[used, 1]
            short = np.flatnonzero(np.bincount(site, minlength=len(self._antennas)) > self._antennas)
            if not len(short):
                return self._in_use(offered, used), routes
            is_kept = ~np.isin(offered.ends[:, 1], short)
            for node in short:
                is_kept[used[site == node][: int(self._antennas[node])]] = True
            offered = offered.only(is_kept)

    def _in_use(self, offered: Links, used: Ints) -> Links:
        """A place on no path keeps its nearest satellite. An idle gateway has none, and so costs nothing."""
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
        """For each (satellite, terminal), its place in the slot's order of preference."""
        if self._scenario.access.elevation_power is None or not len(ends):
            return np.zeros(len(ends))
        ranks = self._ranking(next(iter(self.slotted.values())).slot_at(time_s))
        return np.array([ranks.get(key, np.inf) for key in link_keys(ends).tolist()])

    def _rank_satellites(self, slot: int) -> dict[int, int]:
        """By link key. Satellites that stay in view come first, and of those the ones that see a gateway."""
        access, satellites = self._scenario.access, self._nodes.satellites
        begin_s = next(iter(self.slotted.values())).boundary_s(slot)
        in_view = [self._in_view(begin_s), self._in_view(begin_s + access.slot_s)]
        can_land = np.all([one[self._is_gateway[satellites:]].any(axis=0) for one in in_view], axis=0)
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
        """A row for each place, and a column for each satellite."""
        satellites, places = self._nodes.satellites, len(self._nodes.stations)
        sky = Sky(self._sites_at(time_s), self._constellation.position_ecef_km(time_s))
        satellite, place = sky.overhead(satellites + np.arange(places)).T
        in_view = np.zeros((places, satellites), bool)
        in_view[place - satellites, satellite] = True
        return in_view


def path_hops(routes: Routes, flows: Ints) -> Ints:
    """The (from, to) nodes of every link of every path, end to end. An end in orbit adds (itself, itself)."""
    routed = routes.hops > 0
    tails = np.insert(routes.satellites, routes.offsets[:-1][routed], flows[routed, 0])
    return np.column_stack(
        (tails, np.insert(routes.satellites, routes.offsets[1:][routed], flows[routed, 1]))
    )


def _rows_on_paths(links: Links, routes: Routes, flows: Ints) -> Ints:
    """In the order in which the flows first use them."""
    keys, first = np.unique(link_keys(np.sort(path_hops(routes, flows), axis=1)), return_index=True)
    _, on_path, rows = np.intersect1d(keys, link_keys(links.ends), assume_unique=True, return_indices=True)
    return rows[np.argsort(first[on_path])]
