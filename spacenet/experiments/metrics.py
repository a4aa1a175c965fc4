"""Keeps what a comparison needs of each plan, and computes the columns of its table from that."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from spacenet.common.arrays import Bools, Floats, Ints, link_keys
from spacenet.common.rates import rate_decimals
from spacenet.links.budget import delay_ms
from spacenet.orbits.frames import EARTH_MEAN_RADIUS_KM, angle_between_rad
from spacenet.planning.conditions import Conditions
from spacenet.planning.ground import path_hops
from spacenet.planning.network import isl_links
from spacenet.planning.routes import NO_COVERAGE, OK, PARTITIONED, Routes
from spacenet.planning.timeline import Timeline
from spacenet.planning.world import World

Measures = dict[str, float | None]


@dataclass(frozen=True)
class Churn:
    """How much one plan's inter-satellite links changed over the run."""

    lost_at_s: Floats
    """The times at which inter-satellite links went down, in order."""
    replan_s: Floats
    links: Ints
    """The number of links that were up at each re-plan."""
    kept: Ints
    """The number of links at each re-plan that were also up at the re-plan before."""


class PathSamples:
    """One algorithm's paths, as arrays with a row per step and a column per flow."""

    def __init__(self, world: World) -> None:
        shape = len(world.times_s), len(world.flows)
        self.status = np.zeros(shape, np.int8)
        self.one_way_ms: Floats = np.full(shape, np.nan)
        self.hops = np.zeros(shape, np.int32)
        self.link_mbps = np.full(shape, np.nan, np.float32)
        self.bottleneck_mbps = np.full(shape, np.nan, np.float32)
        self.path_changed: Bools = np.zeros(shape, bool)
        self.first_routes: Routes | None = None
        self.churn: Churn | None = None
        self._world = world
        self._previous: Routes | None = None

    def __getstate__(self) -> dict[str, object]:
        """Leave out the world and the last routes, since only finished samples go to another process."""
        return {name: value for name, value in vars(self).items() if name not in ("_world", "_previous")}

    @property
    def has_path(self) -> Bools:
        has_path: Bools = self.status == OK
        return has_path

    def add(self, step: int, routes: Routes, position_km: Floats, conditions: Conditions) -> None:
        self.status[step] = routes.status
        self.hops[step] = routes.hops
        self.one_way_ms[step] = routes.one_way_ms
        self.bottleneck_mbps[step] = routes.bottleneck_mbps
        self.link_mbps[step] = _mean_link_mbps(self._world, step, routes, position_km, conditions)
        if self._previous is None:
            self.first_routes = routes
        else:
            self.path_changed[step] = _differs(routes, self._previous)
        self._previous = routes


def samples_of(timeline: Timeline) -> PathSamples:
    world, samples = timeline.world, PathSamples(timeline.world)
    for step, routes in enumerate(timeline.routes):
        samples.add(step, routes, world.position_km(step), timeline.schedule.at(world.times_s[step]))
    samples.churn = _churn(timeline)
    return samples


def common_samples(by_algorithm: Sequence[PathSamples]) -> Bools:
    """Return a mask of the samples in which every algorithm has a path.

    An algorithm that never has a path is ignored, or no sample would be left to compare the rest on.
    """
    masks = [samples.has_path for samples in by_algorithm]
    common: Bools = np.logical_and.reduce([mask for mask in masks if mask.any()] or masks)
    return common


def _flow_of_hop(routes: Routes) -> Ints:
    return np.repeat(np.arange(len(routes.hops)), routes.hops)


def _mean_link_mbps(
    world: World, step: int, routes: Routes, position_km: Floats, conditions: Conditions
) -> Floats:
    """Return the mean rate of the links on each path. Ground links count, and fibre does not."""
    ends = np.sort(path_hops(routes, world.flows), axis=1)
    flows = len(routes.hops)
    flow = np.repeat(np.arange(flows), routes.hops + (routes.hops > 0))
    low_in_orbit, high_in_orbit = (ends < world.nodes.satellites).T
    is_isl, is_ground = high_in_orbit & (ends[:, 0] != ends[:, 1]), low_in_orbit & ~high_in_orbit
    isls = isl_links(world.scenario, ends[is_isl], position_km)
    ground = world.ground_links(step, ends[is_ground], position_km, conditions)
    total_mbps = np.bincount(flow[is_isl], isls.rate_mbps.min(axis=1), flows).astype(float)
    np.add.at(total_mbps, flow[is_ground], ground.rate_mbps.min(axis=1))
    links = np.bincount(flow[is_isl | is_ground], minlength=flows)
    mean_mbps: Floats = total_mbps / np.where(links > 0, links, np.nan)
    return mean_mbps


def _differs(routes: Routes, previous: Routes) -> Bools:
    """Return a mask of the flows whose path is not the same as at the previous step."""
    same_length = routes.hops == previous.hops
    now, before = (
        step_routes.satellites[np.repeat(same_length, step_routes.hops)] for step_routes in (routes, previous)
    )
    differs: Bools = ~same_length
    differs[_flow_of_hop(routes)[np.repeat(same_length, routes.hops)][now != before]] = True
    return differs


def _churn(timeline: Timeline) -> Churn:
    """Count the links kept and lost. A link is lost whether by a re-plan, loss of sight or a fault."""
    times_s, intervals = timeline.world.times_s, timeline.isls
    steps = np.unique(np.searchsorted(times_s, [replan.time_s - 1e-9 for replan in timeline.replans]))
    links, kept = [], []
    previous_keys = np.empty(0, np.int64)
    for step in steps:
        keys = link_keys(intervals.at(step))
        links.append(len(keys))
        kept.append(np.isin(keys, previous_keys).sum())
        previous_keys = keys
    lost_at_s = np.sort(times_s[intervals.end[intervals.end < len(times_s)]])
    return Churn(lost_at_s, times_s[steps], np.array(links), np.array(kept))


@dataclass(frozen=True)
class Column:
    """A column of the comparison's table."""

    key: str
    title: str
    unit: str
    decimals: int

    def decimals_of(self, value: float | None) -> int:
        return rate_decimals(value, self.decimals) if self.unit == "Mbit/s" else self.decimals


COLUMNS = (
    Column("one_way_ms", "delay", "ms", 2),
    Column("one_way_p95_ms", "p95", "ms", 2),
    Column("stretch", "stretch", "", 2),
    Column("hops", "hops", "", 1),
    Column("link_mbps", "link", "Mbit/s", 0),
    Column("bottleneck_mbps", "bottleneck", "Mbit/s", 0),
    Column("links_lost_per_hour", "links lost", "per hour", 0),
    Column("path_changes_per_hour", "path changes", "per hour", 1),
    Column("no_path_percent", "no path", "%", 2),
    Column("partitioned_percent", "partitioned", "%", 2),
)
TRAFFIC_COLUMNS = (
    Column("carried_gbps", "carried", "Gbit/s", 3),
    Column("carried_with_ground_gbps", "with ground", "Gbit/s", 3),
)


def columns_of(row: Mapping[str, object]) -> tuple[Column, ...]:
    """Return the columns that a comparison has, given one of its rows."""
    return COLUMNS + (TRAFFIC_COLUMNS if TRAFFIC_COLUMNS[0].key in row else ())


def light_ms(world: World) -> Floats:
    """Return the time that light takes along each flow's great circle, or NaN if an end is in orbit.

    There is a row for each step if a station moves, and otherwise one for all.
    """
    in_orbit = np.full((world.nodes.satellites, 3), np.nan)
    times_s = world.times_s if world.motion.courses else [0.0]
    zeniths = (np.concatenate((in_orbit, world.sites_at(time_s).zenith)) for time_s in times_s)
    return delay_ms(
        EARTH_MEAN_RADIUS_KM * np.array([angle_between_rad(*zenith[world.flows.T]) for zenith in zeniths])
    )


def measure(world: World, samples: PathSamples, common: Bools, floor_ms: Floats, flows: slice) -> Measures:
    """Return one algorithm's measures for some flows.

    Means are over the `common` samples, and outages are over all samples. Stretch is a path's delay divided
    by `floor_ms`, the time that light takes along the great circle.
    """
    status = samples.status[:, flows]
    used = common[:, flows] & (status == OK)
    one_way_ms = samples.one_way_ms[:, flows][used]
    floor_ms = np.broadcast_to(floor_ms[:, flows], used.shape)[used]
    # Two stations in one place have no stretch, nor has a flow with an end in orbit.
    apart = floor_ms > 1e-6
    changed = samples.path_changed[1:, flows][used[1:] & used[:-1]]
    lost_per_hour = (
        None if samples.churn is None else len(samples.churn.lost_at_s) * 3600 / world.scenario.duration_s
    )
    return {
        "one_way_ms": _mean(one_way_ms),
        "one_way_p95_ms": round(float(np.percentile(one_way_ms, 95)), 4) if len(one_way_ms) else None,
        "stretch": _mean(one_way_ms[apart] / floor_ms[apart]),
        "hops": _mean(samples.hops[:, flows][used]),
        "link_mbps": _mean(samples.link_mbps[:, flows][used]),
        "bottleneck_mbps": _mean(samples.bottleneck_mbps[:, flows][used]),
        "links_lost_per_hour": None if lost_per_hour is None else round(lost_per_hour, 4),
        "path_changes_per_hour": _mean(changed, 3600 / world.scenario.step_s),
        "no_path_percent": _mean(status != OK, 100),
        "partitioned_percent": _mean(status[status != NO_COVERAGE] == PARTITIONED, 100),
    }


def _mean(values: NDArray[np.generic], scale: float = 1) -> float | None:
    return round(float(values.astype(float).mean()) * scale, 4) if values.size else None
