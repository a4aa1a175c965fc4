"""The connected components of a set of links, and how to make them one."""

from itertools import product

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from spacenet.common.arrays import Ints
from spacenet.topology.forecast import LinkForecast

_MOST_ENDS, _MOST_TRIES = 64, 20  # Limits on the search for each component's link, for speed.


def component_labels(links: Ints, nodes: int) -> Ints:
    """Components are numbered from 0, and a node with no link is one of its own."""
    graph = coo_array((np.ones(len(links), bool), links.T.astype(np.int32)), shape=(nodes, nodes))
    return np.asarray(connected_components(graph, directed=False)[1], np.int64)


def join_components(forecast: LinkForecast, links: Ints, ports: Ints, wanted: Ints) -> Ints:
    """Link each component that holds a `wanted` satellite to another, wherever some lasting pair allows it.

    A full satellite gives up a link that its own component can do without.
    """
    hopeless = np.zeros(len(ports), bool)
    while True:
        part = component_labels(links, len(ports))
        size = np.bincount(part)[part]
        outside = wanted[(part[wanted] != part[np.argmax(size)]) & ~hopeless[wanted]]
        if not len(outside):
            return links
        members = np.flatnonzero(part == part[outside[0]])
        joined = _join_one(forecast, links, ports, part, members)
        if joined is None:
            hopeless[members] = True
        else:
            links = joined


def _join_one(forecast: LinkForecast, links: Ints, ports: Ints, part: Ints, members: Ints) -> Ints | None:
    is_full = np.bincount(links.ravel(), minlength=len(ports)) >= ports
    ends = members[np.argsort(is_full[members], kind="stable")[:_MOST_ENDS]]
    others = np.flatnonzero(part != part[members[0]])
    pairs = forecast.lasting(np.sort(np.stack(np.meshgrid(ends, others), axis=-1).reshape(-1, 2), axis=1))
    order = np.lexsort((pairs.length_km, -pairs.spare_s, is_full[pairs.ends].sum(axis=1)))
    for pair in pairs.ends[order[:_MOST_TRIES]]:
        at_full_ends = [np.flatnonzero((links == end).any(axis=1)) for end in pair[is_full[pair]]]
        for given_up in product(*at_full_ends):
            trial = np.vstack((np.delete(links, list(given_up), axis=0), pair))
            if component_labels(trial, len(ports)).max() < part.max():
                return trial
    return None
