"""This module finds the connected components of a set of links, and adds links that join them."""

from itertools import product

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from spacenet.common.arrays import Ints
from spacenet.topology.forecast import LinkForecast

_MOST_ENDS, _MOST_TRIES = 64, 20  # These limit the search for each component's link, for speed.


def component_labels(links: Ints, nodes: int) -> Ints:
    """Return each node's component, numbered from 0. A node with no link is a component of its own."""
    graph = coo_array((np.ones(len(links), bool), links.T.astype(np.int32)), shape=(nodes, nodes))
    return np.asarray(connected_components(graph, directed=False)[1], np.int64)


def join_components(forecast: LinkForecast, links: Ints, ports: Ints, wanted: Ints) -> Ints:
    """Return the links, changed so as to join up the components that hold a `wanted` satellite.

    A component stays apart if no pair that lasts until the next re-plan can join it to another. A satellite
    with no free port gives up a link that its own component can do without.
    """
    cannot_join = np.zeros(len(ports), bool)
    while True:
        component = component_labels(links, len(ports))
        size = np.bincount(component)[component]
        outside = wanted[(component[wanted] != component[np.argmax(size)]) & ~cannot_join[wanted]]
        if not len(outside):
            return links
        members = np.flatnonzero(component == component[outside[0]])
        joined = _join_component(forecast, links, ports, component, members)
        if joined is None:
            cannot_join[members] = True
        else:
            links = joined


def _join_component(
    forecast: LinkForecast, links: Ints, ports: Ints, component: Ints, members: Ints
) -> Ints | None:
    """Return the links with the component of `members` joined to another, or None if no try succeeds."""
    is_full = np.bincount(links.ravel(), minlength=len(ports)) >= ports
    ends = members[np.argsort(is_full[members], kind="stable")[:_MOST_ENDS]]
    outsiders = np.flatnonzero(component != component[members[0]])
    pairs = forecast.lasting(np.sort(np.stack(np.meshgrid(ends, outsiders), axis=-1).reshape(-1, 2), axis=1))
    order = np.lexsort((pairs.length_km, -pairs.spare_s, is_full[pairs.ends].sum(axis=1)))
    for pair in pairs.ends[order[:_MOST_TRIES]]:
        at_full_ends = [np.flatnonzero((links == end).any(axis=1)) for end in pair[is_full[pair]]]
        for given_up in product(*at_full_ends):
            trial = np.vstack((np.delete(links, list(given_up), axis=0), pair))
            if component_labels(trial, len(ports)).max() < component.max():
                return trial
    return None
