"""This package implements DoTD (Ron et al.), as docs/reference/model.md describes it."""

import numpy as np

from spacenet.common.arrays import Ints
from spacenet.links.models import LaserLink, LinkModel, RadioLink
from spacenet.scenario.network import Topology
from spacenet.topology.dotd.lasting import Slots, best_lasting_links
from spacenet.topology.dotd.listed import listed_window_scores
from spacenet.topology.dotd.nearest import NOBODY
from spacenet.topology.dotd.slot import link_slot, partner_table, with_maxima
from spacenet.topology.matching import best_first
from spacenet.topology.score import first_scale
from spacenet.topology.window import Window


def dotd(window: Window) -> Ints:
    """Return the best links among the pairs that stay feasible in every slot up to the horizon."""
    if not must_list_pairs(window.settings, window.link_model):
        return best_lasting_links(play_slots(window), window.settings.ports)
    pairs, score = listed_window_scores(window)
    return pairs[best_first(pairs, score, window.satellites, window.settings.ports)]


def must_list_pairs(settings: Topology, model: LinkModel | None) -> bool:
    """Return whether the settings rule out the quick search. The header of listed.py gives the reasons."""
    return settings.max_slew_deg_per_s is not None or not isinstance(model, RadioLink | LaserLink | None)


def play_slots(window: Window) -> Slots:
    """Choose the links of each slot in turn, and return what is needed to score pairs over the window."""
    satellites = window.satellites
    ports = window.settings.ports
    times_s = window.slot_times_s
    scale = first_scale(window.settings, window.radio)
    history = np.zeros(satellites)
    if isinstance(window.link_model, LaserLink):
        scale = scale._replace(fixed_rate_mbps=window.link_model.fixed_mbps)
    linked = partner_table(window.links_in_force, satellites)
    shape = (len(times_s), satellites)
    partners = np.full((*shape, max(ports, linked.shape[1])), NOBODY, np.int32)
    slots = Slots(np.empty((*shape, 3)), np.empty(shape), partners, np.empty((len(times_s), 2)), scale)
    for slot, time_s in enumerate(times_s):
        window.progress("slots", slot, len(times_s))
        position_km = window.position_km(time_s)
        scale = with_maxima(scale, position_km)
        slots.position_km[slot] = position_km
        slots.history[slot] = history
        slots.maxima[slot] = (scale.max_rate_mbps, scale.max_length_km)
        partners[slot, :, : linked.shape[1]] = linked
        links, worth = link_slot(position_km, scale, linked, history, ports)
        # Eq. 16: each end gains the link's worth and the history of the other end.
        alpha = worth[:, None] + history[links[:, ::-1]]
        history = np.bincount(links.ravel(), alpha.ravel(), satellites) / ports
        linked = partner_table(links, satellites)
    return slots
