"""Computes how much of the demand one plan carries, when its paths share each link max-min fairly."""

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
    """The traffic on inter-satellite links, with a row for each direction that carries any."""

    ends: Ints
    """The sending and the receiving satellite."""
    mbps: Floats
    utilisation: Floats
    full_share: Floats
    """The share of the steps at which the direction had no capacity left."""


@dataclass(frozen=True)
class Carried:
    """What a plan carries, as means over all steps.

    A demand counts as 0 while it has no path, and so does a link while it is down.
    """

    mbps: Floats
    """The rate that each demand gets if ground links are unlimited."""
    with_ground_mbps: Floats
    """The rate that each demand gets if ground links are limited too."""
    load: LinkLoad
    """The load on each link if ground links are unlimited, with the busiest link first."""
    first_load: LinkLoad
    """The same load at the first step alone."""


def carry(timeline: Timeline, demand: DemandMatrix, progress: Progress = no_progress) -> Carried:
    """Route the demands at every step of a plan, and return the mean rates and loads."""
    world, steps = timeline.world, len(timeline.world.times_s)
    satellites = world.nodes.satellites
    ends = demand.pairs + satellites
    # A link costs the same in both directions, so one path serves a pair's two directions.
    keys, flow_of_demand = np.unique(link_keys(np.sort(ends, axis=1)), return_inverse=True)
    flows = links_from_keys(keys)
    attached = NO_LINKS
    total_mbps = np.zeros((2, len(ends)))
    loads: list[LinkLoad] = []  # This holds the first step's load, and the sum over the steps so far.
    for step, time_s in enumerate(world.times_s):
        geometry = world.geometry(step, world.position_km(step), timeline.intended.at(step))
        solved = world.solve(geometry, timeline.schedule.at(time_s), attached, flows=flows)
        links, attached = solved.links, solved.ground.ends
        offsets, crossed = _links_crossed(
            links, solved.routes, flows, flow_of_demand, ends[:, 0] > ends[:, 1]
        )
        wanted_mbps = np.where(np.diff(offsets) > 0, demand.mbps, 0.0)
        in_orbit_mbps = np.where(links.ends[:, 1:] < satellites, links.rate_mbps, np.inf)
        rate_mbps = max_min_mbps(offsets, crossed, in_orbit_mbps.ravel(), wanted_mbps)
        total_mbps += rate_mbps, max_min_mbps(offsets, crossed, links.rate_mbps.ravel(), wanted_mbps)
        link_mbps = np.bincount(crossed, np.repeat(rate_mbps, np.diff(offsets)), 2 * len(links))
        step_load = _load_of(solved.isls, link_mbps[: 2 * len(solved.isls)].astype(float))
        loads = [loads[0], _added(loads[1], step_load)] if step else [step_load, step_load]
        progress("Sharing links", step + 1, steps)
    first, total = loads
    busiest = np.argsort(-total.mbps, kind="stable")
    mean = LinkLoad(total.ends[busiest], *(column[busiest] / steps for column in total[1:]))
    return Carried(total_mbps[0] / steps, total_mbps[1] / steps, mean, first)


def _links_crossed(
    links: Links, routes: Routes, flows: Ints, flow_of_demand: Ints, is_reverse: Bools
) -> tuple[Ints, Ints]:
    """Return the link directions that the demands cross, as offsets into one array and that array.

    Row r of `links` is numbered 2r in its forward direction, and 2r + 1 in reverse.
    """
    routed = routes.hops > 0
    tails, heads = path_hops(routes, flows).T
    keys = link_keys(links.ends)
    order = np.argsort(keys)
    hop_keys = link_keys(np.column_stack((np.minimum(tails, heads), np.maximum(tails, heads))))
    forward = 2 * order[np.searchsorted(keys[order], hop_keys)] + (tails > heads)
    count = routes.hops + routed
    offsets = np.append(0, np.cumsum(count[flow_of_demand]))
    hop = np.arange(offsets[-1]) + np.repeat(
        (np.cumsum(count) - count)[flow_of_demand] - offsets[:-1], count[flow_of_demand]
    )
    return offsets, forward[hop] ^ np.repeat(is_reverse, count[flow_of_demand])


def _load_of(isls: Links, mbps: Floats) -> LinkLoad:
    used = np.flatnonzero(mbps)
    ends = np.hstack((isls.ends, isls.ends[:, ::-1])).reshape(-1, 2)
    utilisation = mbps[used] / isls.rate_mbps.ravel()[used]
    return LinkLoad(ends[used], mbps[used], utilisation, (utilisation > _FULL).astype(float))


def _added(first: LinkLoad, second: LinkLoad) -> LinkLoad:
    keys, row = np.unique(link_keys(np.concatenate((first.ends, second.ends))), return_inverse=True)
    columns = map(np.concatenate, zip(first[1:], second[1:], strict=True))
    return LinkLoad(links_from_keys(keys), *(np.bincount(row, column).astype(float) for column in columns))
