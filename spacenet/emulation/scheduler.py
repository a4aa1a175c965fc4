"""Turns the plan and the faults into the state that each live link should have at a moment."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from spacenet.common.arrays import Bools, Floats, Ints, link_keys
from spacenet.emulation.dataplane.state import Direction, Link, LinkState, Phase
from spacenet.emulation.live_geometry import LiveGeometry
from spacenet.emulation.pacing import UpcomingLink, links_to_keep_down, links_to_prepare
from spacenet.links.queues import link_queue, terminal_queue
from spacenet.planning.conditions import Conditions, Schedule
from spacenet.planning.network import Links, loss_shares
from spacenet.planning.nodes import TERMINAL
from spacenet.planning.routes import Routes
from spacenet.planning.timeline import Timeline
from spacenet.planning.world import NO_LINKS, Geometry, RoutedStep
from spacenet.topology.components import component_labels

Path = tuple[int, ...]
"""A path lists the nodes from one end of a flow to the other, both included."""

_LOOK_EVERY_S = 0.25
"""The look-ahead samples the lead time at this interval.

To work out every short step of the lead time, afresh after each fault, would take longer than a step.
"""
_DRAIN_AHEAD_S = 2.0
"""With no spare terminal, routes leave a link this long before it breaks. Routers need well under that."""


@dataclass(frozen=True)
class NetworkState:
    """Describes the live network at one moment: every link that exists, and each flow's planned path."""

    step: int
    time_s: float
    links: dict[Link, LinkState]
    cost: dict[Link, float]
    """This holds the cost of each link that routes should use: those within their planned lifetime."""
    draining: dict[Link, float]
    """These links carry on past their lifetime while routes move off them. Each has the time that began."""
    paths: list[Path]
    """This holds each flow's planned path, which is empty where there is none."""
    routes: Routes
    ground: Ints
    """This holds the two ends of each ground link."""
    failed: frozenset[tuple[int, ...]]
    """This holds each failed node as a tuple of one node, and each failed link as a tuple of two."""


def path_links(path: Path) -> Iterator[Link]:
    return ((a, b) if a < b else (b, a) for a, b in pairwise(path))


class LinkScheduler:
    """Works out each `NetworkState` from the one before, and sets planned links up `lead_s` ahead of time."""

    def __init__(
        self,
        timeline: Timeline,
        live: Bools,
        lead_s: float,
        background: frozenset[int] = frozenset(),
        max_path_cost: float = math.inf,
    ) -> None:
        """`Router` explains `max_path_cost`."""
        self.timeline = timeline
        self._live = live
        self._background = background
        self.schedule: Schedule = timeline.schedule
        self.lacked_overlap = False
        """This becomes true if a handover comes while a path costs too much for make-before-break."""
        self._wants_overlap = timeline.world.scenario.emulation.handover == "make-before-break"
        self._max_path_cost = max_path_cost
        self._in_background = np.isin(np.arange(len(live)), list(background))
        self._world = timeline.world
        self._is_terminal = timeline.world.nodes.has_role(TERMINAL)
        self._lead_steps = math.ceil(lead_s / timeline.world.scenario.step_s)
        self._drain_steps = math.ceil(_DRAIN_AHEAD_S / timeline.world.scenario.step_s)
        self._must_point = timeline.world.scenario.topology.acquisition_s > 0
        """If so, no spare terminal is assumed in orbit: a link there is up only within its lifetime."""
        self._stride = max(1, int(_LOOK_EVERY_S / timeline.world.scenario.step_s))
        begun = [
            lifetimes.start[live[lifetimes.links].all(axis=1)]
            for lifetimes in (timeline.intended, timeline.ground)
        ]
        self._link_starts: list[int] = np.unique(np.concatenate(begun)).tolist()
        # A link's score, and a terminal's choice of satellite, depend on the whole constellation.
        is_whole = timeline.world.scenario.emulation.cost == "score" or timeline.world.segment
        self._live_geometry = LiveGeometry(timeline, np.ones_like(live) if is_whole else live)
        self._geometries: dict[int, Geometry] = {}
        self._solved: dict[int, tuple[Conditions, bytes, RoutedStep, Links]] = {}
        self._differences: dict[int, tuple[Links, bytes, dict[Link, LinkState], set[Link]]] = {}

    def state_at(
        self, step: int, time_s: float, before: NetworkState | None, drained: Collection[Link] = ()
    ) -> NetworkState:
        """Return the state at a moment of a step, given the state before it, if there is one.

        `drained` names the draining links that the routes have left, and that can now be removed.
        """
        conditions = self.schedule.at(time_s)
        now, up = self._solve(step, conditions, before.ground if before else NO_LINKS)
        links = self._states(up, Phase.UP)
        cost = dict(zip(links, up.cost.tolist(), strict=True))
        paths = [self._world.node_path(now.routes, flow) for flow in range(len(self._world.flows))]
        _fit_gso_to_paths(links, paths)
        overlap = self._can_overlap(paths, cost)
        if before and paths != before.paths and conditions.failed == before.failed:
            self.lacked_overlap |= self._wants_overlap and not overlap and cost.keys() != before.cost.keys()
        upcoming, ending = self._look_ahead(step, conditions, now, up, overlap)
        draining: dict[Link, float] = {}
        if before is None:
            links = links_to_prepare(upcoming, {planned.link for planned in upcoming}, 0) | links
        else:
            is_new_step = before.step != step
            for link in links_to_keep_down(
                self._unneeded_background_links(cost, paths), before.cost, ending, is_new_step
            ):
                links[link] = links[link]._replace(phase=Phase.DOWN)
                del cost[link]
            failed = self._failed(step, time_s, before)
            if overlap:
                gone = {*failed, *drained, *links, *self._broken(step, before)}
                draining = self._draining(before, time_s, cost, gone, paths)
            prepared = links_to_prepare(upcoming, before.links, self._world.scenario.step_s * is_new_step)
            links = prepared | failed | {link: before.links[link] for link in draining} | links
        return NetworkState(
            step, time_s, links, cost, draining, paths, now.routes, now.ground.ends, conditions.failed
        )

    def best_one_way_ms(self, network: NetworkState) -> Floats:
        """Return the one-way delay that each flow would have if the whole constellation were live."""
        world = self._world
        conditions = self.schedule.at(network.time_s)
        geometry = world.geometry(
            network.step, world.position_km(network.step), self.timeline.intended.at(network.step)
        )
        return world.solve(geometry, conditions, network.ground).routes.one_way_ms

    def forget_before(self, step: int) -> None:
        """Drop what has been worked out for the steps before this one."""
        for cache in (self._geometries, self._solved, self._differences):
            for old in [old for old in cache if old < step]:
                del cache[old]

    def _can_overlap(self, paths: list[Path], cost: dict[Link, float]) -> bool:
        """Return whether a handover can be make-before-break while the flows have these paths."""
        costs = (sum(map(cost.__getitem__, path_links(path))) for path in paths)
        return self._wants_overlap and max(costs, default=0) < self._max_path_cost

    def _geometry(self, step: int) -> Geometry:
        if step not in self._geometries:
            geometry = self._live_geometry.at(step)
            drains = self._must_point and self._wants_overlap
            self._geometries[step] = replace(geometry, isls=self._routable(geometry)) if drains else geometry
        return self._geometries[step]

    def _routable(self, geometry: Geometry) -> Links:
        """Return the inter-satellite links without those that are about to break, which then drain.

        A link stays in use to the end if there is no path round it.
        """
        isls = geometry.isls
        later = min(geometry.step + self._drain_steps, len(self._world.times_s) - 1)
        stays = np.isin(link_keys(isls.ends), link_keys(self._live_geometry.isls.at(later)))
        if stays.all():
            return isls
        usable = isls.can_carry & self._live[isls.ends].all(axis=1)
        usable &= self.schedule.at(self._world.times_s[geometry.step]).unaffected(isls.ends)
        part = component_labels(isls.ends[stays & usable], len(self._live))
        return isls.only(stays | (part[isls.ends[:, 0]] != part[isls.ends[:, 1]]))

    def _broken(self, step: int, before: NetworkState) -> set[Link]:
        """Return the links in orbit whose terminals have turned away, so that they can drain no longer."""
        if not self._must_point:
            return set()
        in_orbit = {link for link in (*before.cost, *before.draining) if self._is_in_orbit(link)}
        return in_orbit.difference(map(tuple, self._live_geometry.isls.at(step).tolist()))

    def _is_in_orbit(self, link: Link) -> bool:
        return link[1] < self._world.nodes.satellites

    def _solve(self, step: int, conditions: Conditions, ground: Ints) -> tuple[RoutedStep, Links]:
        """Return a step's routes, and its live links.

        Routes use the live nodes alone, so that the prediction holds for faults that nobody foresaw.
        """
        if self._solved.get(step, ())[:2] != (conditions, ground.tobytes()):
            solved = self._world.solve(self._geometry(step), conditions, ground, live=self._live)
            self._solved[step] = (conditions, ground.tobytes(), solved, self._live_links(solved))
        return self._solved[step][2:]

    def _live_links(self, step: RoutedStep) -> Links:
        return (
            step.isls.only(self._live[step.isls.ends[:, 0]] & self._live[step.isls.ends[:, 1]])
            .joined(step.ground)
            .joined(step.fibre)
        )

    def _states(self, links: Links, phase: Phase) -> dict[Link, LinkState]:
        """Return the delay, rate, loss and buffer of each of these links, all in the given phase."""
        loss_share = loss_shares(self._world.scenario, links, self._world.nodes.satellites)
        delay_us = np.rint(links.delay_ms * 1000).astype(np.int64)
        # Rates are rounded to about 0.1%, or 1% in the background, so that most steps leave most alone.
        unit_mbps = 10 ** np.minimum(0, np.floor(np.log10(np.maximum(links.rate_mbps, 1e-6))) - 2)
        unit_mbps *= np.where(self._in_background[links.ends].any(axis=1, keepdims=True), 10, 1)
        rate_mbps = np.rint(links.rate_mbps / unit_mbps) * unit_mbps
        queue = link_queue(self._world.scenario)
        buffers = queue.buffer_bytes(rate_mbps).astype(np.int64)
        if len(rows := np.flatnonzero(self._is_terminal[links.ends[:, 1]])):
            buffers[rows] = terminal_queue(self._world.scenario).buffer_bytes(rate_mbps[rows])
        columns = (rate_mbps, loss_share, buffers, queue.gso_segments(buffers))
        out, back = (
            map(Direction, delay_us.tolist(), *(column[:, sender].tolist() for column in columns))
            for sender in (0, 1)
        )
        return {
            (a, b): LinkState(phase, pair)
            for (a, b), pair in zip(links.ends.tolist(), zip(out, back, strict=True), strict=True)
        }

    def _look_ahead(
        self, step: int, conditions: Conditions, now: RoutedStep, up: Links, overlap: bool
    ) -> tuple[list[UpcomingLink], set[Link]]:
        """Return the links that begin within the lead time, and those that end.

        The present conditions are assumed to last, because a fault, or its end, must come unannounced.
        """
        upcoming: list[UpcomingLink] = []
        ending: set[Link] = set()
        known = up.ends
        for later in self._steps_ahead(step):
            now, links = self._solve(later, conditions, now.ground.ends)
            if links.ends.tobytes() != known.tobytes():
                begun, ended = self._difference(later, known, links)
                for link, state in begun.items():
                    has_terminals = overlap and not (self._must_point and self._is_in_orbit(link))
                    phase = Phase.SPARE if has_terminals and self._background.isdisjoint(link) else Phase.DOWN
                    upcoming.append(UpcomingLink(later - step, link, state._replace(phase=phase)))
                ending |= ended
                known = links.ends
        return upcoming, ending

    def _difference(self, step: int, known: Ints, links: Links) -> tuple[dict[Link, LinkState], set[Link]]:
        """Return the links that begin at a step, and those that end.

        The answer is cached, because each step of the lead time asks again.
        """
        cached = self._differences.get(step)
        if not cached or cached[0] is not links or cached[1] != known.tobytes():
            keys, known_keys = link_keys(links.ends), link_keys(known)
            begun = self._states(links.only(~np.isin(keys, known_keys)), Phase.DOWN)
            ended = set(map(tuple, known[~np.isin(known_keys, keys)].tolist()))
            self._differences[step] = cached = (links, known.tobytes(), begun, ended)
        return cached[2:]

    def _steps_ahead(self, step: int) -> list[int]:
        """Return the steps of the lead time to look at.

        They are the next step, those at which the plan makes a link, and evenly spaced steps in between.
        """
        end = min(step + self._lead_steps + 1, len(self._world.times_s))
        planned = self._link_starts[
            bisect_right(self._link_starts, step) : bisect_left(self._link_starts, end)
        ]
        spaced = range(step + self._stride - step % self._stride, end, self._stride)
        return sorted({*range(step + 1, min(step + 2, end)), *planned, *spaced})

    def _unneeded_background_links(self, up: Collection[Link], paths: list[Path]) -> list[Link]:
        """Return the links of background routers that no flow needs."""
        if not self._background:
            return []
        needed = {link for path in paths for link in path_links(path)}
        return [link for link in up if not self._background.isdisjoint(link) and link not in needed]

    def _failed(self, step: int, time_s: float, before: NetworkState) -> dict[Link, LinkState]:
        """Return the links that a fault holds down. Each keeps its devices while it could otherwise be up."""
        faults = self.schedule.faults_at(time_s)
        if not faults:
            return {}
        geometry = self._geometry(step)
        fibre = self._world.fibre(Conditions()).ends
        possible = set(map(tuple, np.concatenate((geometry.isls.ends, geometry.overhead, fibre)).tolist()))
        failed = {}
        for link, state in before.links.items():
            silent = [fault.silent for fault in faults if fault.target in (link, link[:1], link[1:])]
            if silent and (link in possible or link in before.draining):
                keeps_carrier = all(silent) and state.phase in (Phase.UP, Phase.SILENT)
                failed[link] = state._replace(phase=Phase.SILENT if keeps_carrier else Phase.DOWN)
        return failed

    def _draining(
        self,
        before: NetworkState,
        time_s: float,
        up: Collection[Link],
        gone: Collection[Link],
        paths: list[Path],
    ) -> dict[Link, float]:
        """Return the links that drain, each with the time at which its lifetime ended.

        A link drains only if other links still join its ends. Otherwise it would carry what the plan cuts
        off. A bent pipe's old satellite is joined to nothing, so its links drain unless a flow has lost its
        path.
        """
        ended = {**dict.fromkeys(before.cost, time_s), **before.draining}
        ended = {link: since_s for link, since_s in ended.items() if link not in gone}
        if not ended or (
            self._world.segment and all(new or not old for old, new in zip(before.paths, paths, strict=True))
        ):
            return ended
        joined = DisjointSet(np.flatnonzero(self._live).tolist())
        for link in up:
            joined.merge(*link)
        return {link: since_s for link, since_s in ended.items() if joined.connected(*link)}


def _fit_gso_to_paths(links: dict[Link, LinkState], paths: list[Path]) -> None:
    """Limit the GSO packets on each flow's first hop, in both directions, to what every hop allows.

    A GSO packet is made by its source and stays whole, so it must suit the smallest buffer on its path.
    """
    for path in filter(None, paths):
        for nodes in (path, path[::-1]):
            # Each hop is a link and the index of its sending end.
            hops = [
                (link, int(a > b)) for link, (a, b) in zip(path_links(nodes), pairwise(nodes), strict=True)
            ]
            segments = [links[link].directions[sender].gso_segments for link, sender in hops]
            if min(segments) < segments[0]:
                link, sender = hops[0]
                out, back = links[link].directions
                limited = (out, back)[sender]._replace(gso_segments=min(segments))
                links[link] = links[link]._replace(directions=(out, limited) if sender else (limited, back))
