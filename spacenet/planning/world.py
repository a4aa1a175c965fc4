"""A world is a scenario with its satellites and stations in place, which can work out any one step."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from spacenet.common.arrays import Bools, Floats, Ints, kept_rows
from spacenet.errors import InputError
from spacenet.links.models import link_model
from spacenet.links.sky import NO_SATELLITE, Sites, Sky
from spacenet.orbits.constellation import Constellation
from spacenet.orbits.frames import geodetic_to_ecef_km, zenith_ecef
from spacenet.planning.conditions import Conditions
from spacenet.planning.ground import NO_LINKS, GroundSegment, attach
from spacenet.planning.motion import Motion
from spacenet.planning.network import Links, ground_links, isl_links
from spacenet.planning.nodes import GATEWAY, POP, STATION, Nodes
from spacenet.planning.routes import Routes, find_routes
from spacenet.planning.weather import Fading
from spacenet.scenario.schema import Scenario

__all__ = ["NO_LINKS", "Geometry", "RoutedStep", "World"]

_NO_FIBRE = Links(NO_LINKS, np.empty(0), np.empty((0, 2)), np.empty(0))


@dataclass(frozen=True)
class Geometry:
    """This is a step before faults and routing. It is the costly part, and can be reused for any faults."""

    step: int
    position_km: Floats
    """These are the Earth-fixed positions, with a row for each node."""
    isls: Links
    sky: Sky
    stations: Ints

    @cached_property
    def overhead(self) -> Ints:
        """Return every (satellite, station) that could be a ground link."""
        return self.sky.overhead(self.stations)


@dataclass(frozen=True)
class RoutedStep:
    """This is a step after faults and routing: the links that are up, and the flows' paths over them."""

    isls: Links
    ground: Links
    fibre: Links
    routes: Routes

    @property
    def links(self) -> Links:
        return self.isls.joined(self.ground).joined(self.fibre)


class World:
    """This is a scenario with its nodes numbered and placed, which can work out any one step."""

    def __init__(self, scenario: Scenario, constellation: Constellation) -> None:
        self.scenario = scenario
        self.constellation = constellation
        self.nodes = Nodes(constellation, scenario)
        steps = max(1, math.ceil(scenario.duration_s / scenario.step_s - 1e-9))
        self.times_s: Floats = np.round(np.arange(steps) * scenario.step_s, 9)
        self.flows = _flow_ends(scenario, self.nodes)
        """These are the (source, destination) nodes of each flow, which are stations or satellites."""
        self.motion = Motion(scenario, constellation.start, float(self.times_s[-1]))
        self.sites = _sites(scenario, self.motion.places_at(0.0))
        """These are the places at the start. Some may move, so a later position comes from `sites_at`."""
        self._moved_sites = lru_cache(maxsize=16)(self._move_sites)
        self.fading = Fading(scenario, self.nodes, self.motion)
        self._is_plain = self.nodes.has_role(STATION)
        is_pop = self.nodes.has_role(POP)
        self._with_antenna = self.nodes.satellites + np.flatnonzero(~is_pop[self.nodes.satellites :])
        self.segment: GroundSegment | None = None
        """This is None unless there are gateways, or stations with a role."""
        if scenario.gateways or any(station.role for station in scenario.stations.values()):
            self.segment = GroundSegment(scenario, self.nodes, constellation, self.sites_at)

    @property
    def notes(self) -> list[str]:
        """Return what was decided for the user while reading the inputs, such as which city a name means."""
        return [
            *self.scenario.notes,
            *self.constellation.notes,
            *self.motion.notes,
            *(self.segment.notes if self.segment else ()),
        ]

    @property
    def warnings(self) -> list[str]:
        return [
            *self.constellation.warnings,
            *self.constellation.decay_warnings(float(self.times_s[-1])),
            *self.motion.warnings,
        ]

    def step_at(self, time_s: float) -> int:
        """Return the step that is in force at a time."""
        return max(0, int(np.searchsorted(self.times_s, time_s + 1e-9)) - 1)

    def sites_at(self, time_s: float) -> Sites:
        return self._moved_sites(time_s) if self.motion.courses else self.sites

    def _move_sites(self, time_s: float) -> Sites:
        lat_deg, lon_deg, height_m = self.motion.places_at(time_s).T
        position_km = geodetic_to_ecef_km(lat_deg, lon_deg, height_m / 1000)
        return replace(self.sites, position_km=position_km, zenith=zenith_ecef(lat_deg, lon_deg))

    def position_km(self, step: int) -> Floats:
        """Return the Earth-fixed positions at a step, with a row for each node."""
        return np.concatenate(
            (
                self.constellation.position_ecef_km(self.times_s[step]),
                self.sites_at(self.times_s[step]).position_km,
            )
        )

    def node_path(self, routes: Routes, flow: int) -> tuple[int, ...]:
        """Return a flow's whole path, with both of its ends, or an empty tuple if it has none."""
        return self.with_ends(routes.path(flow), flow)

    def with_ends(self, satellites: tuple[int, ...], flow: int) -> tuple[int, ...]:
        """Return the satellites of a flow's path with its stations added. An end in orbit is there
        already.
        """
        if not satellites:
            return ()
        first, last = ([end] if self.nodes.is_station(end) else [] for end in self.flows[flow].tolist())
        return (*first, *satellites, *last)

    def geometry(self, step: int, position_km: Floats, isls: Ints) -> Geometry:
        sky = Sky(self.sites_at(self.times_s[step]), position_km[: self.nodes.satellites])
        return Geometry(
            step, position_km, isl_links(self.scenario, isls, position_km), sky, self._with_antenna
        )

    def ground_links(self, step: int, ends: Ints, position_km: Floats, conditions: Conditions) -> Links:
        loss_db, share = self.fading.of_links(float(self.times_s[step]), ends, position_km, conditions)
        links = ground_links(self.scenario, ends, position_km, loss_db, share)

        def weather_share(rows: Ints) -> Floats:
            """Return the share of the link model's rate that the weather leaves."""
            model = link_model(self.scenario, "ground")
            length_km = links.length_km[rows]
            return (
                share[rows, None]
                * model.rate_mbps(length_km, loss_db[rows])
                / model.rate_mbps(length_km, 0.0)
            )

        if self.segment:
            self.segment.adjust(links, float(self.times_s[step]), weather_share)
        return links

    def fibre(self, conditions: Conditions) -> Links:
        """Return the links between PoPs and gateways that are up."""
        fibre = self.segment.fibre if self.segment else _NO_FIBRE
        return fibre.only(conditions.unaffected(fibre.ends)) if conditions.failed else fibre

    def chooser(self, step: int, isls: Links, usable: Links, previous: Ints) -> Callable[[Links], Ints]:
        """Return a function that takes some of the `usable` ground links, and gives the rows to
        route over.
        """
        if not (segment := self.segment):
            return lambda links: attach(self.scenario.ground.selection, links.ends, links.length_km, previous)
        leads_on = segment.leads_on(isls, usable)
        return lambda links: segment.attach(links, previous, float(self.times_s[step]), leads_on)

    def working_links(
        self, geometry: Geometry, conditions: Conditions, flows: Ints | None = None
    ) -> tuple[Links, Links]:
        """Return the links in orbit that are up, and the ground links that stations may choose from.

        Idle stations, which have no role and are no flow's end, are left out.
        """
        is_idle = self._is_idle(self.flows if flows is None else flows)
        overhead = geometry.sky.overhead(geometry.stations[~is_idle[geometry.stations]])
        return _working(geometry.isls, conditions), self._usable(geometry, conditions, overhead, None)

    def solve(
        self,
        geometry: Geometry,
        conditions: Conditions,
        previous_ground: Ints,
        *,
        live: Bools | None = None,
        flows: Ints | None = None,
    ) -> RoutedStep:
        """Attach the stations and route the flows. With `live`, only those nodes can carry anything."""
        flows = self.flows if flows is None else flows
        isls, usable = self.working_links(geometry, conditions, flows)
        choose = self.chooser(geometry.step, isls, usable, previous_ground)
        carrying = _among(isls, live)
        usable = _among(usable, live)
        fibre = _among(self.fibre(conditions), live)

        def find(ground: Links, is_used: Bools | None = None) -> Routes:
            links = carrying.joined(ground.joined(fibre) if len(fibre) else ground)
            return find_routes(links, flows, self.nodes.forwards, self.nodes.satellites, is_used)

        ground = usable.only(choose(usable))
        if self.segment:
            ground, routes = self.segment.route(ground, flows, find)
        else:
            routes = find(ground, is_used := np.zeros(len(carrying) + len(ground), bool))
            if self.scenario.ground.selection == "route":
                ground = _in_use(ground, is_used[len(carrying) :])
        if len(idle := np.flatnonzero(self._is_idle(flows) & (True if live is None else live))):
            ground = ground.joined(self._idle_links(geometry, conditions, idle, previous_ground, live))
        return RoutedStep(isls, ground, fibre, routes)

    def _is_idle(self, flows: Ints) -> Bools:
        """Return, for each node, whether it is a station with no role that is no flow's end."""
        is_idle = self._is_plain.copy()
        is_idle[flows] = False
        return is_idle

    def _usable(self, geometry: Geometry, conditions: Conditions, ends: Ints, live: Bools | None) -> Links:
        links = self.ground_links(geometry.step, ends, geometry.position_km, conditions)
        return _among(_working(links, conditions), live)

    def _idle_links(
        self, geometry: Geometry, conditions: Conditions, idle: Ints, previous: Ints, live: Bools | None
    ) -> Links:
        """Return the ground link of each idle station that has one.

        Idle stations can be many, so each lists its whole sky only if its first choice is down.
        """
        selection = "longest" if self.scenario.ground.selection == "longest" else "nearest"
        held = np.full(len(self.nodes), NO_SATELLITE)
        if selection == "longest":
            held[previous[:, 1]] = previous[:, 0]
        satellite = geometry.sky.nearest(idle, held[idle])
        first_choices = kept_rows(np.column_stack((satellite, idle)), satellite != NO_SATELLITE)
        links = self._usable(geometry, conditions, first_choices, live)
        if len(links) == len(first_choices):
            return links
        overhead = geometry.sky.overhead(
            np.setdiff1d(first_choices[:, 1], links.ends[:, 1], assume_unique=True)
        )
        alternatives = self._usable(geometry, conditions, overhead, live)
        return links.joined(
            alternatives.only(attach(selection, alternatives.ends, alternatives.length_km, previous))
        )


def _working(links: Links, conditions: Conditions) -> Links:
    return links.only(conditions.unaffected(links.ends) & links.can_carry)


def _among(links: Links, live: Bools | None) -> Links:
    return links if live is None else links.only(live[links.ends[:, 0]] & live[links.ends[:, 1]])


def _sites(scenario: Scenario, places: Floats) -> Sites:
    stations = scenario.places.values()
    usual_deg = scenario.ground.min_elevation_deg
    lat_deg, lon_deg, height_m = places.T
    mask_deg = [
        usual_deg if station.min_elevation_deg is None else station.min_elevation_deg for station in stations
    ]
    position_km = geodetic_to_ecef_km(lat_deg, lon_deg, height_m / 1000)
    max_range_km = scenario.effective_ground.max_range_km or math.inf
    return Sites(position_km, zenith_ecef(lat_deg, lon_deg), np.array(mask_deg), max_range_km)


def _flow_ends(scenario: Scenario, nodes: Nodes) -> Ints:
    if scenario.flows is None and not any(station.role for station in scenario.stations.values()):
        return np.column_stack(np.triu_indices(len(scenario.stations), 1)).astype(np.int64) + nodes.satellites
    flows: dict[tuple[int, int], None] = {}
    for index, (source, destination) in enumerate(scenario.flow_pairs):
        try:
            ends = nodes.find(source), nodes.find(destination)
        except InputError as error:
            raise scenario.error(("flows", index), str(error)) from None
        if ends[0] == ends[1]:
            raise scenario.error(
                ("flows", index), "both names mean one node. A flow joins two different ones"
            )
        if {nodes.roles[end] for end in ends} in ({POP}, {POP, GATEWAY}):
            raise scenario.error(
                ("flows", index), "this flow would never leave the ground. Give it another end"
            )
        if ends in flows:
            raise scenario.error(("flows", index), "this flow is listed twice, under other names. Remove one")
        flows[ends] = None
    return np.array(list(flows), np.int64).reshape(-1, 2)


def _in_use(usable: Links, is_used: Bools) -> Links:
    """Return the ground links that paths begin or end on. A station on no path keeps its nearest
    satellite.
    """
    spare = np.flatnonzero(~np.isin(usable.ends[:, 1], usable.ends[is_used, 1]))
    if len(spare):
        is_used[spare[attach("nearest", usable.ends[spare], usable.length_km[spare], NO_LINKS)]] = True
    return usable.only(is_used)
