"""How much of the demand one plan carries, when its paths share each link max-min fairly."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from spacenet.common.arrays import Bools, Floats, Ints, link_keys, links_from_keys
from spacenet.common.progress import Progress, no_progress
from spacenet.experiments.demand import DemandMatrix
from spacenet.planning.ground import path_hops
from spacenet.planning.network import Links
from spacenet.planning.routes import Routes
from spacenet.planning.sharing import max_min_mbps
from spacenet.planning.timeline import Timeline
from spacenet.planning.world import NO_LINKS

_FULL = 1 - 1e-9


class LinkLoad(NamedTuple):
    """The traffic on links in orbit, a row for each direction that carries some."""

    ends: Ints
    """(from, to) satellites."""
    mbps: Floats
    utilisation: Floats
    full_share: Floats
    """Of the steps, those at which it had no room left."""


@dataclass(frozen=True)
class Carried:
    """Means over every step. A demand gets nothing while it has no path, and a link while it is down."""

    mbps: Floats
    """For each demand, with ground links unlimited."""
    with_ground_mbps: Floats
    load: LinkLoad
    """With ground links unlimited, and the busiest first."""
    first_load: LinkLoad
    """At the first step alone."""


def carry(timeline: Timeline, demand: DemandMatrix, progress: Progress = no_progress) -> Carried:
    world, steps = timeline.world, len(timeline.world.times_s)
    satellites, ends = world.nodes.satellites, demand.pairs + world.nodes.satellites
    # A link costs the same both ways, so one path serves a pair's two directions.
    keys, flow = np.unique(link_keys(np.sort(ends, axis=1)), return_inverse=True)
    flows, attached = links_from_keys(keys), NO_LINKS
    total_mbps = np.zeros((2, len(ends)))
    loads: list[LinkLoad] = []
    for step, time_s in enumerate(world.times_s):
        geometry = world.geometry(step, world.position_km(step), timeline.intended.at(step))
        solved = world.solve(geometry, timeline.schedule.at(time_s), attached, flows=flows)
        links, attached = solved.links, solved.ground.ends
        offsets, crossed = _links_crossed(links, solved.routes, flows, flow, ends[:, 0] > ends[:, 1])
        wanted_mbps = np.where(np.diff(offsets) > 0, demand.mbps, 0.0)
        in_orbit_mbps = np.where(links.ends[:, 1:] < satellites, links.rate_mbps, np.inf)
        rate_mbps = max_min_mbps(offsets, crossed, in_orbit_mbps.ravel(), wanted_mbps)
        total_mbps += rate_mbps, max_min_mbps(offsets, crossed, links.rate_mbps.ravel(), wanted_mbps)
        link_mbps = np.bincount(crossed, np.repeat(rate_mbps, np.diff(offsets)), 2 * len(links))
        now = _load_of(solved.isls, link_mbps[: 2 * len(solved.isls)].astype(float))
        loads = [loads[0], _added(loads[1], now)] if step else [now, now]
        progress("Sharing links", step + 1, steps)
    first, total = loads
    busiest = np.argsort(-total.mbps, kind="stable")
    mean = LinkLoad(total.ends[busiest], *(column[busiest] / steps for column in total[1:]))
    return Carried(total_mbps[0] / steps, total_mbps[1] / steps, mean, first)


def _links_crossed(
    links: Links, routes: Routes, flows: Ints, flow: Ints, is_reverse: Bools
) -> tuple[Ints, Ints]:
    """The paths of the demands end to end, and their offsets. Row r of `links` is 2r, and 2r + 1 back."""
    routed = routes.hops > 0
    tails, heads = path_hops(routes, flows).T
    keys = link_keys(links.ends)
    order = np.argsort(keys)
    wanted = link_keys(np.column_stack((np.minimum(tails, heads), np.maximum(tails, heads))))
    forward = 2 * order[np.searchsorted(keys[order], wanted)] + (tails > heads)
    count = routes.hops + routed
    offsets = np.append(0, np.cumsum(count[flow]))
    hop = np.arange(offsets[-1]) + np.repeat((np.cumsum(count) - count)[flow] - offsets[:-1], count[flow])
    return offsets, forward[hop] ^ np.repeat(is_reverse, count[flow])


def _load_of(isls: Links, mbps: Floats) -> LinkLoad:
    used = np.flatnonzero(mbps)
    ends = np.hstack((isls.ends, isls.ends[:, ::-1])).reshape(-1, 2)
    utilisation = mbps[used] / isls.rate_mbps.ravel()[used]
    return LinkLoad(ends[used], mbps[used], utilisation, (utilisation > _FULL).astype(float))


def _added(one: LinkLoad, other: LinkLoad) -> LinkLoad:
    keys, row = np.unique(link_keys(np.concatenate((one.ends, other.ends))), return_inverse=True)
    columns = map(np.concatenate, zip(one[1:], other[1:], strict=True))
    return LinkLoad(links_from_keys(keys), *(np.bincount(row, column).astype(float) for column in columns))
