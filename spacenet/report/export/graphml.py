"""GraphML, for NetworkX and Gephi: every node and link at one step."""

import math
import re
from typing import IO, Any

import networkx as nx

from spacenet.report.places import geodetic
from spacenet.results.reading import Run
from spacenet.scenario.units import instant_text

_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
_PLACE_KEYS = ("x_km", "y_km", "z_km", "latitude", "longitude", "altitude_km")


def write_graphml(run: Run, step: int, file: IO[bytes]) -> None:
    world, nodes, links = run.world, run.world.nodes, run.links(step)
    graph = nx.Graph(
        start=instant_text(world.constellation.start),
        time_s=float(world.times_s[step]),
        algorithm=_text(run.summary["algorithm"]),
        synthetic=world.constellation.synthetic,
    )
    ids = _ids(nodes.labels)
    position_km = world.position_km(step)
    for node, place in enumerate(zip(*position_km.T, *geodetic(position_km), strict=True)):
        # A satellite that has decayed has no position.
        known = {
            key: float(value) for key, value in zip(_PLACE_KEYS, place, strict=True) if math.isfinite(value)
        }
        graph.add_node(ids[node], **_identity(run, node), **known)
    columns = (links.ends, links.length_km, links.delay_ms, links.rate_mbps, links.cost)
    for (low, high), length_km, delay_ms, rate_mbps, cost in zip(*(c.tolist() for c in columns), strict=True):
        kind = "ground" if nodes.is_station(high) else "isl"
        figures = {"length_km": length_km, "delay_ms": delay_ms, "rate_mbps": rate_mbps, "cost": cost}
        graph.add_edge(ids[low], ids[high], kind=kind, **figures)
    nx.write_graphml_xml(graph, file)


def _identity(run: Run, node: int) -> dict[str, Any]:
    nodes = run.world.nodes
    if nodes.is_station(node):
        return {"kind": "station", "label": _text(nodes.name(node))}
    live = {} if run.live is None else {"live": bool(run.live[node])}
    return {"kind": "satellite", "label": _text(nodes.name(node)), **live}


def _ids(labels: list[str]) -> list[str]:
    """The run folder's names, except that a station called `7` must not merge with satellite 7."""
    ids: dict[str, None] = {}
    for label in map(_text, labels):
        while label in ids:
            label = f"station {label}"
        ids[label] = None
    return list(ids)


def _text(name: str) -> str:
    return _NOT_IN_XML.sub("\ufffd", name)
