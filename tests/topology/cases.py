"""The topology tests share these small scenarios and plain restatements of the geometry."""

import networkx as nx
import numpy as np

from spacenet.planning.timeline import make_timeline
from spacenet.scenario.loading import load_scenario

STATIONS = {
    "paris": {"lat": 48.9, "lon": 2.4},
    "lagos": {"lat": 6.5, "lon": 3.4},
    "delhi": {"lat": 28.7, "lon": 77.2},
}
TWO_SHELLS = {
    "shells": [
        {"satellites": 100, "planes": 10, "altitude_km": 1400, "inclination_deg": 55, "phasing": 8},
        {"satellites": 50, "planes": 5, "altitude_km": 1200, "inclination_deg": 87, "pattern": "star"},
    ]
}


def scenario(constellation="teaching", **topology):
    return {
        "constellation": constellation,
        "stations": STATIONS,
        "duration": "10min",
        "step": "30s",
        "topology": {"interval": "5min", "horizon": "5min", "slot": "30s", **topology},
    }


def planned(constellation="teaching", overrides=None, **topology):
    return make_timeline(load_scenario(scenario(constellation, **topology), overrides))


def links_at(timeline, step):
    return set(map(tuple, timeline.isls.at(step).tolist()))


def graph_at(timeline, step):
    graph = nx.empty_graph(timeline.world.nodes.satellites)
    graph.add_edges_from(links_at(timeline, step))
    return graph


def can_link(p, q, max_range_km=7000):
    """Return whether two satellites are in range and in sight. They are in sight if their horizons
    overlap.
    """
    radii_km = np.linalg.norm([p, q], axis=1)
    apart_rad = np.arccos(np.clip(p @ q / radii_km.prod(), -1, 1))
    return bool(apart_rad < np.arccos(6428 / radii_km).sum() and np.linalg.norm(p - q) < max_range_km)
