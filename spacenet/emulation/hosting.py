"""Shares a run's nodes out among machines and their workers, and refuses a run that they have no room for."""

import logging
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from spacenet.common.arrays import Floats, Ints
from spacenet.emulation.clock import Clock
from spacenet.emulation.context import NodeSelection
from spacenet.emulation.kernel.limits import Room, RunSize, require_room, room
from spacenet.emulation.machines.interface import MachineFactory
from spacenet.emulation.machines.local.machine import LocalMachine
from spacenet.emulation.machines.workers.placement import partition, shares
from spacenet.emulation.machines.workers.pool import WorkerPool
from spacenet.emulation.machines.workers.sites import LocalSite, Site, SiteShare
from spacenet.emulation.routing import ROUTERS, router_class
from spacenet.emulation.scheduler import path_links
from spacenet.errors import HostError
from spacenet.planning.timeline import Timeline
from spacenet.scenario.schema import Scenario

_log = logging.getLogger(__name__)

_DUAL_STACK_MEMORY = 1.5
"""Dual stack multiplies the daemons' memory by this: at most, a node runs three daemons in place of two."""
_MOST_NODES_A_CORE = 2500
"""A worker sets the links of this many nodes in about a tenth of a second."""
_RELAY_MBPS = 9000
"""A run gets one worker, and so one relay, for each time that its links together carry this much.

A relay falls behind at about twice this along a long path, so this leaves room for bursts.
"""
_SAMPLED_STEPS = 20
_PATH_WEIGHT = 3
"""A link on a flow's path counts this many times more, so that paths seldom go from worker to worker."""
_SHORT_KM = 900.0
"""This is 3 ms. A shorter link weighs more and more, as it may not hide the delay between two machines."""


def run_size(routing: str, nodes: int, links: int, destinations: int, probes: int = 0) -> RunSize:
    """Return what a run of this size needs under the routing of this name."""
    router = router_class(routing)
    daemons_mb = router.memory_mb(nodes, destinations)
    return RunSize(nodes, links, probes, daemons_mb, router.threads_a_node, bool(router.private_folders))


class Hosting:
    """Divides one run among its machines, which are the controller's own or those of a cluster."""

    def __init__(self, scenario: Scenario, shaper: str, cluster: Sequence[Site] | None) -> None:
        self._scenario = scenario
        self._shaper = shaper
        self._is_cluster = cluster is not None
        self._sites = cluster or [LocalSite()]

    def checked_shares(self, nodes: int, destinations: int, relays: int = 1) -> list[SiteShare]:
        """Return the size of the share of each machine that gets one, with no nodes chosen yet.

        Raise HostError if a machine has no room for its share.
        """
        whole = self._size(nodes, destinations)
        rooms = [site.ask(room) for site in self._sites]
        # Machines that run on one kernel, as containers do, draw on the same memory.
        sites_by_kernel = Counter(site_room.kernel for site_room in rooms)
        overhead_mb = replace(whole, nodes=0, links=0).memory_mb
        most_nodes = [
            (site_room.memory_mb / sites_by_kernel[site_room.kernel] - overhead_mb) / whole.node_mb
            for site_room in rooms
        ]
        counts = shares(nodes, [site_room.cores for site_room in rooms], most_nodes)
        site_shares = [
            SiteShare(site, site_room, self._part(whole, count, site_room, relays), [])
            for site, site_room, count in zip(self._sites, rooms, counts, strict=True)
            if count
        ]
        for share in site_shares:
            together_mb = sum(
                peer.size.memory_mb for peer in site_shares if peer.room.kernel == share.room.kernel
            )
            self._require_room(share, together_mb, self._remedies(whole, destinations))
        return site_shares

    def place(self, timeline: Timeline, selection: NodeSelection) -> list[SiteShare]:
        """Return each machine's share, with the nodes of each of its workers."""
        relays = math.ceil(_offered_mbps(timeline) / _RELAY_MBPS) if self._shaper == "relay" else 1
        site_shares = self.checked_shares(len(selection.specs), len(selection.destinations), relays)
        nodes = np.array(list(selection.specs))
        if len(site_shares) == 1 and site_shares[0].size.workers == 1:
            return [site_shares[0]._replace(workers=[nodes.tolist()])]
        links, weights = _weighted_links(timeline, selection)
        parts = partition(nodes, links, weights, [share.size.nodes for share in site_shares])
        placed = []
        for share, part in zip(site_shares, parts, strict=True):
            inside = np.isin(links, part).all(axis=1)
            alike = [1] * share.size.workers
            counts = shares(len(part), cores=alike, most_nodes=alike)
            placed.append(
                share._replace(workers=partition(np.array(part), links[inside], weights[inside], counts))
            )
            _log.info("%s gets %d nodes, in %d workers", share.site.name, len(part), len(counts))
        return placed

    def factory(self, placed: Sequence[SiteShare], run_folder: Path, clock: Clock) -> MachineFactory:
        """Return what makes the run's `Machine`. A lone local worker needs no process of its own."""
        is_alone = not self._is_cluster and len(placed[0].workers) == 1
        return LocalMachine if is_alone else partial(WorkerPool, placed, run_folder.resolve(), clock.halt)

    def _size(self, nodes: int, destinations: int) -> RunSize:
        scenario = self._scenario
        settings = scenario.emulation
        links = nodes * scenario.topology.ports // 2 + 2 * len(scenario.stations)
        probes = len(scenario.flow_pairs) * (bool(scenario.measure.ping) + 4 * len(scenario.measure.iperf))
        size = run_size(settings.routing, nodes, links, destinations, probes)
        daemons_mb = size.daemons_mb * (_DUAL_STACK_MEMORY if settings.ip == "dual" else 1)
        return replace(size, daemons_mb=daemons_mb, shaper=self._shaper)

    def _part(self, whole: RunSize, nodes: int, site_room: Room, relays: int) -> RunSize:
        """Return the size of one machine's part of the run, with the number of workers that it needs."""
        for_speed = math.ceil(max(nodes / _MOST_NODES_A_CORE, relays * nodes / whole.nodes))
        wanted = self._scenario.emulation.workers or min(site_room.cores, for_speed)
        part = replace(whole, nodes=nodes, links=math.ceil(whole.links * nodes / whole.nodes))
        return part.with_workers(wanted, site_room.descriptors)

    def _require_room(self, share: SiteShare, memory_mb: float, remedies: str) -> None:
        try:
            share.site.ask(require_room, share.size, memory_mb, remedies)
        except HostError as error:
            raise HostError(f"On {share.site.name}: {error}" if self._is_cluster else str(error)) from None

    def _remedies(self, size: RunSize, destinations: int) -> str:
        """Return the end of a refusal's sentence, which lists what would make the run fit."""
        settings = self._scenario.emulation
        chosen_mb = router_class(settings.routing).memory_mb(size.nodes, destinations)
        remedies = ["emulation.nodes=corridor" if settings.nodes == "all" else "fewer flows"]
        for name in ROUTERS:
            if (
                router_class(name).keeps_to_plan
                and router_class(name).memory_mb(size.nodes, destinations) < chosen_mb
            ):
                remedies.append(f"emulation.routing={name}")
        remedies.append("more machines" if self._is_cluster else "several machines with --cluster")
        return "".join(f", or use {remedy}" for remedy in remedies)


def _offered_mbps(timeline: Timeline) -> float:
    """Return roughly the load, summed over links, if every flow ran its fastest transfer at once."""
    world = timeline.world
    tests = world.scenario.measure.iperf
    if not tests:
        return 0.0
    step = world.step_at(min(test.at_s for test in tests))
    routes = timeline.routes[step]
    asked_mbps = max(test.rate_mbps or math.inf for test in tests)
    return sum(
        (len(path) - 1) * min(asked_mbps, float(routes.bottleneck_mbps[flow]))
        for flow in range(len(world.flows))
        if (path := world.node_path(routes, flow))
    )


def _weighted_links(timeline: Timeline, selection: NodeSelection) -> tuple[Ints, Floats]:
    """Return the live links at a sample of steps, and the cost of having each cross between workers."""
    world = timeline.world
    steps = len(world.times_s)
    links, weights = [], []
    for step in range(0, steps, math.ceil(steps / _SAMPLED_STEPS)):
        paths = (world.node_path(timeline.routes[step], flow) for flow in range(len(world.flows)))
        on_paths = np.array([link for path in paths for link in path_links(path)], np.int64).reshape(-1, 2)
        ends = np.concatenate(
            (timeline.intended.at(step), timeline.ground.at(step), *[on_paths] * _PATH_WEIGHT)
        )
        links.append(ends := ends[selection.live[ends].all(axis=1)])
        length_km = np.linalg.norm(np.diff(world.position_km(step)[ends], axis=1)[:, 0], axis=1)
        weights.append(1 + (_SHORT_KM / np.fmax(length_km, _SHORT_KM / 10)) ** 2)
    return np.concatenate(links), np.concatenate(weights)
