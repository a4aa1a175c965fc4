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
from spacenet.emulation.context import Clock, NodeSelection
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
"""Against one version of IP. At most, a node runs three daemons in place of two."""
_MOST_NODES_A_CORE = 2500
"""A worker sets the links of this many in about a tenth of a second."""
_RELAY_MBPS = 9000
"""Summed over links: what one relay carries on the slowest core that we have measured."""
_SAMPLED_STEPS = 20
_PATH_WEIGHT = 3
"""A link on a flow's path counts this many times more, so that paths seldom go from worker to worker."""
_SHORT_KM = 900.0
"""3 ms. A shorter link weighs more and more, since it may not hide the delay between two machines."""


def run_size(routing: str, nodes: int, links: int, destinations: int, probes: int = 0) -> RunSize:
    router = router_class(routing)
    daemons_mb = router.memory_mb(nodes, destinations)
    return RunSize(nodes, links, probes, daemons_mb, router.threads_a_node, bool(router.private_folders))


class Hosting:
    """The machines of one run: the controller's own, or those of a cluster."""

    def __init__(self, scenario: Scenario, shaper: str, cluster: Sequence[Site] | None) -> None:
        self._scenario, self._shaper, self._is_cluster = scenario, shaper, cluster is not None
        self._sites = cluster or [LocalSite()]

    def checked_shares(self, nodes: int, destinations: int, relays: int = 1) -> list[SiteShare]:
        """For each machine that is to carry any, but with no nodes chosen yet."""
        whole, rooms = self._size(nodes, destinations), [site.ask(room) for site in self._sites]
        sharing = Counter(one.kernel for one in rooms)
        overhead_mb = replace(whole, nodes=0, links=0).memory_mb
        most_nodes = [(one.memory_mb / sharing[one.kernel] - overhead_mb) / whole.node_mb for one in rooms]
        counts = shares(nodes, [one.cores for one in rooms], most_nodes)
        found = [
            SiteShare(site, own, self._part(whole, count, own, relays), [])
            for site, own, count in zip(self._sites, rooms, counts, strict=True)
            if count
        ]
        for share in found:
            together_mb = sum(one.size.memory_mb for one in found if one.room.kernel == share.room.kernel)
            self._require_room(share, together_mb, self._ways_out(whole, destinations))
        return found

    def place(self, timeline: Timeline, selection: NodeSelection) -> list[SiteShare]:
        relays = math.ceil(_offered_mbps(timeline) / _RELAY_MBPS) if self._shaper == "relay" else 1
        found = self.checked_shares(len(selection.specs), len(selection.destinations), relays)
        nodes = np.array(list(selection.specs))
        if len(found) == 1 and found[0].size.workers == 1:
            return [found[0]._replace(workers=[nodes.tolist()])]
        links, weights = _weighted_links(timeline, selection)
        placed = []
        for share, part in zip(
            found, partition(nodes, links, weights, [one.size.nodes for one in found]), strict=True
        ):
            inside, counts = (
                np.isin(links, part).all(axis=1),
                shares(len(part), *[[1] * share.size.workers] * 2),
            )
            placed.append(
                share._replace(workers=partition(np.array(part), links[inside], weights[inside], counts))
            )
            _log.info("%s gets %d nodes, in %d workers", share.site.name, len(part), len(counts))
        return placed

    def factory(self, placed: Sequence[SiteShare], run_folder: Path, clock: Clock) -> MachineFactory:
        """One worker on the controller's own machine needs no process of its own."""
        is_alone = not self._is_cluster and len(placed[0].workers) == 1
        return LocalMachine if is_alone else partial(WorkerPool, placed, run_folder.resolve(), clock.halt)

    def _size(self, nodes: int, destinations: int) -> RunSize:
        scenario, settings = self._scenario, self._scenario.emulation
        links = nodes * scenario.topology.ports // 2 + 2 * len(scenario.stations)
        probes = len(scenario.flow_pairs) * (bool(scenario.measure.ping) + 4 * len(scenario.measure.iperf))
        size = run_size(settings.routing, nodes, links, destinations, probes)
        daemons_mb = size.daemons_mb * (_DUAL_STACK_MEMORY if settings.ip == "dual" else 1)
        return replace(size, daemons_mb=daemons_mb, shaper=self._shaper)

    def _part(self, whole: RunSize, nodes: int, own: Room, relays: int) -> RunSize:
        for_speed = math.ceil(max(nodes / _MOST_NODES_A_CORE, relays * nodes / whole.nodes))
        wanted = self._scenario.emulation.workers or min(own.cores, for_speed)
        part = replace(whole, nodes=nodes, links=math.ceil(whole.links * nodes / whole.nodes))
        return part.with_workers(wanted, own.descriptors)

    def _require_room(self, share: SiteShare, memory_mb: float, ways_out: str) -> None:
        try:
            share.site.ask(require_room, share.size, memory_mb, ways_out)
        except HostError as error:
            raise HostError(f"On {share.site.name}: {error}" if self._is_cluster else str(error)) from None

    def _ways_out(self, size: RunSize, destinations: int) -> str:
        settings = self._scenario.emulation
        own_mb = router_class(settings.routing).memory_mb(size.nodes, destinations)
        ways = ["emulation.nodes=corridor" if settings.nodes == "all" else "fewer flows"]
        for name in ROUTERS:
            if (
                router_class(name).keeps_to_plan
                and router_class(name).memory_mb(size.nodes, destinations) < own_mb
            ):
                ways.append(f"emulation.routing={name}")
        ways.append("more machines" if self._is_cluster else "several machines with --cluster")
        return "".join(f", or use {way}" for way in ways)


def _offered_mbps(timeline: Timeline) -> float:
    """Roughly, summed over links, if every flow ran its fastest transfer at once."""
    world, tests = timeline.world, timeline.world.scenario.measure.iperf
    if not tests:
        return 0.0
    step = world.step_at(min(test.at_s for test in tests))
    hops = sum(
        max(0, len(world.node_path(timeline.routes[step], flow)) - 1) for flow in range(len(world.flows))
    )
    asked_mbps = max(test.rate_mbps or math.inf for test in tests)
    return hops * min(asked_mbps, float(np.median(timeline.links(step).rate_mbps))) if hops else 0.0


def _weighted_links(timeline: Timeline, selection: NodeSelection) -> tuple[Ints, Floats]:
    """The live links at some steps, each with what it would cost to have it cross between workers then."""
    world, steps = timeline.world, len(timeline.world.times_s)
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
