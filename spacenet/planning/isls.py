"""This module runs the topology algorithm at every re-plan, and holds its links in between."""

import logging
import math
from dataclasses import astuple, dataclass, field

import numpy as np

from spacenet.common.arrays import Floats, Ints, kept_rows, link_keys
from spacenet.common.progress import Progress
from spacenet.links.models import link_model
from spacenet.links.sight import SLACK_KM, feasibility_margin_km
from spacenet.links.sky import NO_SATELLITE, Sky
from spacenet.links.slew import can_track
from spacenet.planning.conditions import Conditions
from spacenet.planning.pointing import Pointing
from spacenet.planning.world import NO_LINKS, World
from spacenet.scenario.schema import Scenario
from spacenet.topology.plugin import Plugin
from spacenet.topology.registry import algorithm_name, find_algorithm
from spacenet.topology.validator import validated
from spacenet.topology.window import Algorithm, Demand, Notes, ReservedLinks, Window

_log = logging.getLogger(__name__)

_JUST_BEFORE_S = 1e-6


@dataclass(frozen=True)
class Replan:
    """This records how many links one run of the algorithm chose, made and broke."""

    time_s: float
    links: int
    made: int
    broken: int


@dataclass(frozen=True)
class NamedAlgorithm:
    """This is the topology algorithm of one run, with its name and its notes for the user."""

    name: str
    algorithm: Algorithm
    is_in_scenario: bool
    """This is False for a callable from Python, which no scenario file can name."""
    notes: Notes = field(default_factory=Notes)
    reserved: list[ReservedLinks] = field(default_factory=list)
    """If links must point first, this holds what each re-plan reserved. A replay cannot work that out from
    the times at which links were up.
    """

    @classmethod
    def of(cls, scenario: Scenario, given: Algorithm | None) -> "NamedAlgorithm":
        algorithm = find_algorithm(scenario) if given is None else given
        has_own_name = given is not None or isinstance(algorithm, Plugin)
        name = algorithm_name(algorithm) if has_own_name else scenario.topology.algorithm
        return cls(name, algorithm, given is None)


class IslPlanner:
    """This gives the inter-satellite links of each step in turn, and re-plans when that is due."""

    def __init__(self, world: World, named_algorithm: NamedAlgorithm, progress: Progress) -> None:
        self.replans: list[Replan] = []
        self._world = world
        self._named_algorithm = named_algorithm
        self._progress = progress
        self._settings = world.scenario.effective_topology.model_copy(
            update={"algorithm": named_algorithm.name}
        )
        self._held = ReservedLinks.always(NO_LINKS)
        self._attachments = _Attachments(world)
        acquisition_s = self._settings.acquisition_s
        self._pointing = Pointing(world.times_s, acquisition_s) if acquisition_s else None

    def links_at(self, step: int, position_km: Floats) -> Ints:
        """Return the reserved links that are feasible at a step. The others are down until they are.

        If links must point first, return only the links that have finished pointing.
        """
        time_s = self._world.times_s[step]
        if self._pointing is None:
            return self._feasible_links(time_s, position_km)
        *between_s, _ = self._pointing.checks_s(self._world.times_s[step - 1] if step else -1.0, time_s)
        for check_s in between_s:
            then_km = self._world.constellation.position_ecef_km(check_s)
            self._pointing.observe(check_s, self._feasible_links(check_s, then_km))
        self._pointing.observe(time_s, self._feasible_links(time_s, position_km))
        return self._pointing.acquired(time_s, self._held)

    def _feasible_links(self, time_s: float, position_km: Floats) -> Ints:
        while len(self.replans) < self._replans_by(time_s):
            self._replan(round(len(self.replans) * self._settings.interval_s, 9))
        held = self._held.at(time_s)
        margin_km = feasibility_margin_km(position_km, held, self._settings.max_range_km)
        # Positions may be those of `LazyOrbits`, which cannot decide a link on the very edge.
        if (abs(margin_km) < SLACK_KM).any():
            exact_km = self._world.constellation.position_ecef_km(time_s)
            margin_km = feasibility_margin_km(exact_km, held, self._settings.max_range_km)
        held = kept_rows(held, margin_km > 0)
        limit_deg_per_s = self._settings.max_slew_deg_per_s
        return kept_rows(held, can_track(self._world.constellation, time_s, held, limit_deg_per_s))

    def _replan(self, time_s: float) -> None:
        world = self._world
        before = self._held.at(time_s - _JUST_BEFORE_S)
        window = Window(
            time_s,
            world.constellation,
            self._settings,
            world.scenario.radio,
            before.copy(),
            self._report,
            lambda: self._attachments.demands(time_s, time_s + self._settings.interval_s),
            self._named_algorithm.notes,
            link_model(world.scenario, "isl"),
            self._attachments.flow_satellites,
            world.scenario.duration_s,
        )
        chosen = validated(self._named_algorithm.algorithm(window), window)
        if self._pointing is None:
            self._held = chosen
            links = chosen.at(time_s)
        else:
            links = self._extend_reservations(chosen, time_s)
        kept = int(np.isin(link_keys(links), link_keys(before)).sum())
        self.replans.append(Replan(time_s, len(links), len(links) - kept, len(before) - kept))
        _log.debug("Re-plan at %g s: %d links, %d made, %d broken", *astuple(self.replans[-1]))

    def _extend_reservations(self, chosen: ReservedLinks, time_s: float) -> Ints:
        """Reserve the chosen links until the next re-plan, and return the links after the last one starts.

        A link that is chosen again keeps its earlier start, so it need not point again.
        """
        next_s = round((len(self.replans) + 1) * self._settings.interval_s, 9)
        chosen = chosen.clipped(time_s, next_s)
        self._named_algorithm.reserved.append(chosen)
        self._held = ReservedLinks.joined([self._held, chosen]).between(time_s, next_s)
        return chosen.at(float(chosen.start_s.max(initial=time_s)))

    def _replans_by(self, time_s: float) -> int:
        return math.floor(time_s / self._settings.interval_s + 1e-9) + 1

    def _report(self, stage: str, done: int, total: int) -> None:
        replans = self._replans_by(self._world.times_s[-1])
        self._progress("Choosing links", len(self.replans) * total + done + 1, replans * total)


class _Attachments:
    """This finds each station's satellite at each step with no fault, but only if an algorithm asks."""

    def __init__(self, world: World) -> None:
        self._world = world
        self._ground: list[Ints] = []

    def flow_satellites(self, position_km: Floats) -> Ints:
        world = self._world
        stations = np.arange(len(position_km), len(world.nodes))
        nearest = Sky(world.sites, position_km).nearest(stations, np.full(len(stations), NO_SATELLITE))
        ends: Ints = np.append(np.arange(len(position_km)), nearest)[world.flows]
        return ends[np.flatnonzero((ends[:, 0] != NO_SATELLITE) & (ends[:, 1] != NO_SATELLITE))]

    def demands(self, start_s: float, end_s: float) -> list[Demand]:
        world = self._world
        demands = []
        first, last = np.searchsorted(world.times_s, [start_s - 1e-9, end_s - 1e-9])
        while len(self._ground) < last:
            geometry = world.geometry(len(self._ground), world.position_km(len(self._ground)), NO_LINKS)
            previous = self._ground[-1] if self._ground else NO_LINKS
            # With no flow to route, `selection: route` gives each station its nearest satellite.
            self._ground.append(world.solve(geometry, Conditions(), previous, flows=NO_LINKS).ground.ends)
        for step in range(first, last):
            satellite = np.arange(len(world.nodes))
            satellite[world.nodes.satellites :] = -1
            satellite[self._ground[step][:, 1]] = self._ground[step][:, 0]
            ends = satellite[world.flows]
            time_s = float(world.times_s[step])
            demands += [(time_s, a, b) for a, b in ends[(ends >= 0).all(axis=1)].tolist()]
        return demands
