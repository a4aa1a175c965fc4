"""The demands that a scenario's `traffic` stands for."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from spacenet.common.arrays import Floats, Ints
from spacenet.orbits.frames import EARTH_MEAN_RADIUS_KM, zenith_ecef
from spacenet.readers.limits import MOST_FLOWS, MOST_PATHS
from spacenet.readers.places.cities import all_cities
from spacenet.scenario.schema import Scenario

# About twice what a satellite's four radio links can take, so that the topology limits the total.
_GBPS_PER_STATION = 10.0
_CATCHMENT_KM = 50.0  # A city with its suburbs.
_LEAST_POPULATION = 15_000  # GeoNames' list has no smaller place.


@dataclass(frozen=True)
class DemandMatrix:
    """What each station would send to each other, a row for each ordered pair with some demand."""

    pairs: Ints
    """(source, destination), by place in the scenario's `stations`."""
    mbps: Floats
    notes: list[str]


def demand_matrix(scenario: Scenario) -> DemandMatrix | None:
    if (traffic := scenario.traffic) is None:
        return None
    notes: list[str] = []
    stations, total_gbps = len(scenario.stations), traffic.total_gbps
    if traffic.demands is not None:
        place = {name: index for index, name in enumerate(scenario.stations)}
        pairs = np.array([(place[a], place[b]) for a, b, mbps in traffic.demands if mbps])
        mbps = np.array([mbps for _, _, mbps in traffic.demands if mbps])
    else:
        check_demand_size(scenario)
        size = populations(scenario, notes) if traffic.model == "gravity" else np.ones(stations)
        pairs = np.argwhere(~np.eye(stations, dtype=bool))
        mbps, total_gbps = size[pairs].prod(axis=1), total_gbps or _GBPS_PER_STATION * stations
    return DemandMatrix(pairs, mbps if total_gbps is None else mbps * (1000 * total_gbps / mbps.sum()), notes)


def check_demand_size(scenario: Scenario) -> None:
    """A model asks for a path between every two stations."""
    if not (scenario.traffic and scenario.traffic.model):
        return
    stations = len(scenario.stations)
    pairs = stations * (stations - 1) // 2
    if not pairs:
        raise scenario.error(("traffic",), "it runs between stations, and there is only one. Add another")
    if pairs > MOST_FLOWS or pairs * scenario.duration_s / scenario.step_s > MOST_PATHS:
        raise scenario.error(
            ("traffic",),
            f"every pair of {stations:,} stations at every step is past the limit of {MOST_PATHS:,} paths or "
            f"{MOST_FLOWS:,} pairs. Give a file of demands, or lengthen `step`",
        )


def populations(scenario: Scenario, notes: list[str]) -> Floats:
    """The people in the cities round each station. One within reach of several counts for the nearest."""
    if moving := [name for name, one in scenario.stations.items() if one.track]:
        problem = f"gravity goes by the cities round a station, and {moving[0]} moves. Use uniform, or a file"
        raise scenario.error(("traffic",), problem)
    places = np.array([one.place[:2] for one in scenario.stations.values()])
    sites, site_of, sharers = np.unique(places, axis=0, return_inverse=True, return_counts=True)
    lat_deg, lon_deg, people = np.array(
        [(one.lat_deg, one.lon_deg, one.population) for one in all_cities()]
    ).T
    _, nearest = KDTree(zenith_ecef(*sites.T)).query(
        zenith_ecef(lat_deg, lon_deg), distance_upper_bound=_CATCHMENT_KM / EARTH_MEAN_RADIUS_KM
    )
    population = (np.bincount(nearest, people, len(sites) + 1)[:-1] / sharers)[site_of.ravel()]
    if remote := [name for name, count in zip(scenario.stations, population, strict=True) if not count]:
        notes.append(
            f"traffic: stations with no city of their own within {_CATCHMENT_KM:g} km count as "
            f"{_LEAST_POPULATION:,} people. There are {len(remote):,}, and the first is {remote[0]}"
        )
    return np.where(population > 0, population, _LEAST_POPULATION)
