"""This scenario has a dish, its PoP and three gateways, under a shell that is quick to plan."""

from spacenet.planning.timeline import make_timeline
from spacenet.scenario.loading import load_scenario

DISH = {"lat": 48.43, "lon": -123.37, "role": "terminal"}
SERVED = {
    "start": "2024-12-18T18:00:00Z",
    "duration": "60s",
    "constellation": "starlink-1584",
    "stations": {"dish": DISH, "seattle": {"lat": 47.61, "lon": -122.33, "role": "pop"}},
    "gateways": {
        "Bellingham, WA": {"lat": 48.8, "lon": -122.5},
        "kalama": {"lat": 46.0, "lon": -122.8},
        "perth": {"lat": -31.9, "lon": 115.9},
    },
    "access": "starlink",
    "topology": {"algorithm": "none"},
    "measure": {"ping": {"interval": "10ms"}, "iperf": []},
}


def served(overrides=None):
    return make_timeline(load_scenario(SERVED, overrides))


def named_path(timeline, step, flow=0):
    world = timeline.world
    return [world.nodes.labels[node] for node in world.node_path(timeline.routes[step], flow)]
