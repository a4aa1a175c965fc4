"""The columns of the comparison table, and how each is worked out."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from spacenet.arrays import Bools, Floats
from spacenet.links.budget import delay_ms
from spacenet.orbits.frames import zenith_ecef
from spacenet.planning.routes import NO_COVERAGE, OK, PARTITIONED
from spacenet.planning.world import World
from spacenet.report.comparison.samples import Samples

Measures = dict[str, float | None]
EARTH_MEAN_RADIUS_KM = 6371.0088


@dataclass(frozen=True)
class Column:
    key: str
    title: str
    unit: str
    decimals: int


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


def light_ms(world: World) -> Floats:
    """For each flow, the time that light takes along the great circle."""
    places = np.array([(one.lat_deg, one.lon_deg) for one in world.scenario.stations.values()])
    source, destination = zenith_ecef(*places.T)[world.flows.T - world.nodes.satellites]
    sine, cosine = np.linalg.norm(np.cross(source, destination), axis=1), (source * destination).sum(axis=1)
    return delay_ms(EARTH_MEAN_RADIUS_KM * np.arctan2(sine, cosine))


def measure(world: World, samples: Samples, common: Bools, floor_ms: Floats, flows: slice) -> Measures:
    """Means are over the `common` samples of these flows. Outages are over all of their samples."""
    status = samples.status[:, flows]
    used = common[:, flows] & (status == OK)
    one_way_ms = samples.one_way_ms[:, flows][used]
    floor_ms = np.broadcast_to(floor_ms[flows], used.shape)[used]
    # Two stations in one place have no stretch.
    apart = floor_ms > 1e-6
    changed = samples.path_changed[1:, flows][used[1:] & used[:-1]]
    lost = None if samples.churn is None else len(samples.churn.lost_at_s) * 3600 / world.scenario.duration_s
    return {
        "one_way_ms": _mean(one_way_ms),
        "one_way_p95_ms": round(float(np.percentile(one_way_ms, 95)), 4) if len(one_way_ms) else None,
        "stretch": _mean(one_way_ms[apart] / floor_ms[apart]),
        "hops": _mean(samples.hops[:, flows][used]),
        "link_mbps": _mean(samples.link_mbps[:, flows][used]),
        "bottleneck_mbps": _mean(samples.bottleneck_mbps[:, flows][used]),
        "links_lost_per_hour": None if lost is None else round(lost, 4),
        "path_changes_per_hour": _mean(changed, 3600 / world.scenario.step_s),
        "no_path_percent": _mean(status != OK, 100),
        "partitioned_percent": _mean(status[status != NO_COVERAGE] == PARTITIONED, 100),
    }


def _mean(values: NDArray[np.generic], scale: float = 1) -> float | None:
    return round(float(values.astype(float).mean()) * scale, 4) if values.size else None
