"""This scenario is quick to plan, and has handovers, re-plans and links that come and go."""

from spacenet.planning.timeline import make_timeline
from spacenet.scenario.loading import load_scenario

STATIONS = {
    "quito": {"lat": -0.2, "lon": -78.5},
    "oslo": {"lat": 59.9, "lon": 10.8},
    "dakar": {"lat": 14.7, "lon": -17.5},
    "perth": {"lat": -31.9, "lon": 115.9},
}
SMALL = {
    "start": "2024-06-10T08:23:00Z",
    "duration": "10min",
    "step": "20s",
    "constellation": {
        "shells": [{"satellites": 150, "planes": 10, "altitude_km": 1400, "inclination_deg": 65}]
    },
    "stations": STATIONS,
    "topology": {"interval": "5min", "horizon": "1min", "slot": "30s", "max_range_km": 4300},
}


def small(overrides=None, **options):
    return make_timeline(load_scenario(SMALL, overrides), **options)


def as_set(links):
    return set(map(tuple, links.tolist()))
