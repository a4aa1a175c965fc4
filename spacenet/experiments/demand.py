"""Turns a scenario's `traffic` key into demands between its stations."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from spacenet.common.arrays import Floats, Ints
from spacenet.orbits.frames import EARTH_MEAN_RADIUS_KM, zenith_ecef
from spacenet.readers.limits import MOST_FLOWS, MOST_PATHS
from spacenet.readers.places.cities import all_cities
from spacenet.scenario.schema import Scenario

# This is about twice what a satellite's four radio links can take, so the topology limits the total.
_GBPS_PER_STATION = 10.0
_CATCHMENT_KM = 50.0  # This radius takes in a city with its suburbs.
_LEAST_POPULATION = 15_000  # GeoNames' list has no smaller place.


@dataclass(frozen=True)
class DemandMatrix:
    """What the stations would send to each other, with a row for each ordered pair that has demand."""

    pairs: Ints
    """The source and the destination, as indices into the scenario's `stations`."""
    mbps: Floats
    notes: list[str]


def demand_matrix(scenario: Scenario) -> DemandMatrix | None:
    if (traffic := scenario.traffic) is None:
        return None
    notes: list[str] = []
    stations, total_gbps = len(scenario.stations), traffic.total_gbps
    if traffic.demands is not None:
        index_of = {name: index for index, name in enumerate(scenario.stations)}
        pairs = np.array([(index_of[a], index_of[b]) for a, b, mbps in traffic.demands if mbps])
        mbps = np.array([mbps for _, _, mbps in traffic.demands if mbps])
    else:
        check_demand_size(scenario)
        weights = populations(scenario, notes) if traffic.model == "gravity" else np.ones(stations)
        pairs = np.argwhere(~np.eye(stations, dtype=bool))
        mbps, total_gbps = weights[pairs].prod(axis=1), total_gbps or _GBPS_PER_STATION * stations
    return DemandMatrix(pairs, mbps if total_gbps is None else mbps * (1000 * total_gbps / mbps.sum()), notes)


def check_demand_size(scenario: Scenario) -> None:
    """Check that a traffic model, which needs a path between all stations, is within the limits."""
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
    """Return the population of the cities around each station.

    A city within reach of several stations counts for the nearest.
    """
    if moving := [name for name, station in scenario.stations.items() if station.track]:
        problem = f"gravity goes by the cities round a station, and {moving[0]} moves. Use uniform, or a file"
        raise scenario.error(("traffic",), problem)
    places = np.array([station.place[:2] for station in scenario.stations.values()])
    sites, site_of, stations_per_site = np.unique(places, axis=0, return_inverse=True, return_counts=True)
    lat_deg, lon_deg, people = np.array(
        [(city.lat_deg, city.lon_deg, city.population) for city in all_cities()]
    ).T
    _, nearest = KDTree(zenith_ecef(*sites.T)).query(
        zenith_ecef(lat_deg, lon_deg), distance_upper_bound=_CATCHMENT_KM / EARTH_MEAN_RADIUS_KM
    )
    population = (np.bincount(nearest, people, len(sites) + 1)[:-1] / stations_per_site)[site_of.ravel()]
    if remote := [name for name, count in zip(scenario.stations, population, strict=True) if not count]:
        notes.append(
            f"traffic: stations with no city of their own within {_CATCHMENT_KM:g} km count as "
            f"{_LEAST_POPULATION:,} people. There are {len(remote):,}, and the first is {remote[0]}"
        )
    return np.where(population > 0, population, _LEAST_POPULATION)
