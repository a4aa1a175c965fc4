"""This module makes a NetworkX graph of one step, which users get from Python and as GraphML."""

import math
from collections.abc import Iterable

import networkx as nx

from spacenet.planning.network import Links
from spacenet.planning.world import World


def distinct(labels: Iterable[str]) -> list[str]:
    """Return the run folder's names of nodes, made unique. A station called `7` becomes `station 7`."""
    ids: dict[str, None] = {}
    for label in labels:
        while label in ids:
            label = f"station {label}"
        ids[label] = None
    return list(ids)


def step_graph(world: World, step: int, links: Links) -> nx.Graph:
    nodes = world.nodes
    ids = distinct(world.nodes.labels)
    graph = nx.Graph(time_s=float(world.times_s[step]))
    for node, place_km in enumerate(world.position_km(step).tolist()):
        # A satellite that has decayed has no position.
        coordinates = (
            dict(zip(("x_km", "y_km", "z_km"), place_km, strict=True)) if math.isfinite(place_km[0]) else {}
        )
        graph.add_node(
            ids[node],
            kind=nodes.roles[node].name,
            label=nodes.name(node),
            **coordinates,
        )
    columns = (links.ends, links.length_km, links.delay_ms, links.rate_mbps.min(axis=1), links.cost)
    for (low, high), length_km, delay_ms, rate_mbps, cost in zip(
        *(column.tolist() for column in columns), strict=True
    ):
        figures = {"length_km": length_km, "delay_ms": delay_ms, "rate_mbps": rate_mbps, "cost": cost}
        kind = "fibre" if nodes.is_station(low) else "ground" if nodes.is_station(high) else "isl"
        graph.add_edge(ids[low], ids[high], kind=kind, **figures)
    return graph
