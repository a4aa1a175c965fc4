"""This module makes the plan, which has every link and every path at every step."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from spacenet.common.arrays import Bools, Floats, Ints
from spacenet.common.progress import Progress, no_progress
from spacenet.links.models import link_model
from spacenet.orbits.constellation import Constellation
from spacenet.orbits.loading import load_constellation
from spacenet.planning.conditions import Schedule, named_nodes, read_schedule
from spacenet.planning.estimate import estimate_plan, require_room_for_shells
from spacenet.planning.intervals import IntervalRecorder, LinkIntervals
from spacenet.planning.isls import IslPlanner, NamedAlgorithm, Replan
from spacenet.planning.lazy_orbits import LazyOrbits, suits_lazy_orbits
from spacenet.planning.network import Links, isl_links
from spacenet.planning.own_routing import PlannedForwarding, RoutingCode, follow_function, load_routing
from spacenet.planning.routes import RouteHistory, Routes
from spacenet.planning.world import NO_LINKS, World
from spacenet.scenario.network import LINK_KINDS
from spacenet.scenario.schema import Scenario
from spacenet.topology.window import Algorithm

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Timeline:
    """This is a finished plan. Links' lengths, delays and rates are worked out from the orbits on demand."""

    world: World
    schedule: Schedule
    replans: Sequence[Replan]
    intended: LinkIntervals
    """These are the inter-satellite links as the algorithm meant them, before any fault."""
    isls: LinkIntervals
    ground: LinkIntervals
    routes: Sequence[Routes]
    named_algorithm: NamedAlgorithm
    own_routing: RoutingCode | None = None
    forwarding: PlannedForwarding | None = None
    """This is where a user's next-hop function takes packets. `routes` are still the cheapest paths."""

    def links(self, step: int) -> Links:
        """Return all the links that are up at a step."""
        scenario = self.world.scenario
        position_km = self.world.position_km(step)
        conditions = self.schedule.at(self.world.times_s[step])
        isls = isl_links(scenario, self.intended.at(step), position_km)
        ground = self.world.ground_links(step, self.ground.at(step), position_km, conditions)
        return (
            isls.only(conditions.unaffected(isls.ends) & isls.can_carry)
            .joined(ground)
            .joined(self.world.fibre(conditions))
        )


def load_world(
    scenario: Scenario, constellation: Constellation | None = None, algorithm: str = "none"
) -> tuple[World, Schedule]:
    """Load the satellites, fix the start, and check every name in the scenario against them.

    Shells that are too large for the `algorithm` to fit in memory are refused before they are made.
    """
    for kind in LINK_KINDS:
        link_model(scenario, kind)
    if constellation is None:
        require_room_for_shells(scenario, algorithm)
        constellation = load_constellation(scenario.constellation, scenario.start)
    world = World(scenario.model_copy(update={"start": constellation.start}), constellation)
    counts = len(constellation), len(scenario.stations), len(world.flows), len(world.times_s)
    _log.info("Loaded %d satellites, %d stations and %d flows, for %d steps", *counts)
    list(named_nodes(scenario, world.nodes))
    if world.segment and world.segment.replayed:
        _log.info("Read %d recordings", len(world.segment.replayed))
    return world, read_schedule(scenario, world.nodes)


def make_timeline(
    scenario: Scenario,
    algorithm: Algorithm | None = None,
    *,
    constellation: Constellation | None = None,
    progress: Progress = no_progress,
) -> Timeline:
    named_algorithm = NamedAlgorithm.of(scenario, algorithm)
    world, schedule = load_world(scenario, constellation, named_algorithm.name)
    estimate = estimate_plan(scenario, world.constellation, named_algorithm.name)
    estimate.require_room()
    estimate.announce()
    code = load_routing(world)
    planner = IslPlanner(world, named_algorithm, progress)
    timeline = _route_steps(
        world, schedule, planner.links_at, planner.replans, named_algorithm, None, progress
    )
    return _with_own_routing(timeline, code, progress)


def under_routing(timeline: Timeline, routing: str, progress: Progress = no_progress) -> Timeline:
    """Return the same plan for another value of `emulation.routing`, on which no link depends."""
    scenario = timeline.world.scenario
    emulation = scenario.emulation.model_copy(update={"routing": routing})
    world = World(scenario.model_copy(update={"emulation": emulation}), timeline.world.constellation)
    return _with_own_routing(replace(timeline, world=world), load_routing(world), progress)


def _with_own_routing(timeline: Timeline, code: RoutingCode | None, progress: Progress) -> Timeline:
    forwarding = None
    if code and not code.is_daemon:
        forwarding = follow_function(code, timeline.world, timeline.links, timeline.routes, progress)
    return replace(timeline, own_routing=code, forwarding=forwarding)


def reroute(timeline: Timeline, schedule: Schedule, live: Bools) -> Timeline:
    """Return a plan of the same topology under other faults, with only the `live` nodes to carry traffic."""
    intended = timeline.intended
    return _route_steps(
        timeline.world,
        schedule,
        lambda step, _: intended.at(step),
        timeline.replans,
        timeline.named_algorithm,
        live,
        no_progress,
    )


def _route_steps(
    world: World,
    schedule: Schedule,
    links_at: Callable[[int, Floats], Ints],
    replans: Sequence[Replan],
    named_algorithm: NamedAlgorithm,
    live: Bools | None,
    progress: Progress,
) -> Timeline:
    _log.info("Routing %d steps, with links by %s", len(world.times_s), named_algorithm.name)
    intended, isls, ground = IntervalRecorder(), IntervalRecorder(), IntervalRecorder()
    routes = RouteHistory(len(world.flows), len(world.nodes))
    attached = NO_LINKS
    solver = LazyOrbits(world) if suits_lazy_orbits(world) else world
    for index, time_s in enumerate(world.times_s):
        position_km = solver.position_km(index)
        geometry = world.geometry(index, position_km, links_at(index, position_km))
        step = solver.solve(geometry, schedule.at(time_s), attached, live=live)
        attached = step.ground.ends
        intended.add(geometry.isls.ends)
        isls.add(step.isls.ends)
        ground.add(attached)
        routes.append(step.routes)
        progress("Finding paths", index + 1, len(world.times_s))
    return Timeline(
        world,
        schedule,
        replans,
        intended.intervals(),
        isls.intervals(),
        ground.intervals(),
        routes,
        named_algorithm,
    )
