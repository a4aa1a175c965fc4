"""Exports every node and link at one step as GraphML, for NetworkX and Gephi."""

import re
from typing import IO

import networkx as nx

from spacenet.orbits.frames import geodetic
from spacenet.planning.graph import distinct, step_graph
from spacenet.readers.units import instant_text
from spacenet.results.reading import Run

_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
_PLACE_KEYS = ("latitude", "longitude", "altitude_km")


def write_graphml(run: Run, step: int, file: IO[bytes]) -> None:
    world = run.world
    graph = step_graph(world, step, run.links(step))
    graph.graph |= {
        "start": instant_text(world.constellation.start),
        "algorithm": _text(run.summary["algorithm"]),
        "synthetic": world.constellation.synthetic,
    }
    places = zip(*geodetic(world.position_km(step)), strict=True)
    for node, (attributes, place) in enumerate(zip(graph.nodes.values(), places, strict=True)):
        attributes["label"] = _text(attributes["label"])
        if "x_km" in attributes:
            attributes |= zip(_PLACE_KEYS, map(float, place), strict=True)
        if run.live is not None and not world.nodes.is_station(node):
            attributes["live"] = bool(run.live[node])
    legal_ids = distinct(map(_text, graph))
    nx.write_graphml_xml(nx.relabel_nodes(graph, dict(zip(graph, legal_ids, strict=True))), file)


def _text(name: str) -> str:
    """Replace the characters that XML cannot hold."""
    return _NOT_IN_XML.sub("\ufffd", name)
