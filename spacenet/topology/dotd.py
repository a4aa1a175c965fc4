"""DoTD (Ron et al.), as docs/model.md reads it."""

import numpy as np

from spacenet.arrays import Ints, link_keys, links_from_keys
from spacenet.links.budget import isl_rate_mbps
from spacenet.links.sight import feasible_pairs
from spacenet.topology.matching import best_first
from spacenet.topology.score import churn_bonus, link_score
from spacenet.topology.window import Window


def dotd(window: Window) -> Ints:
    settings, satellites = window.settings, len(window.constellation)
    in_force = linked = link_keys(window.links_in_force)
    history = np.zeros(satellites)
    max_rate_mbps = max_length_km = 0.0
    lasting, total = np.empty(0, np.int64), np.empty((0, 2))
    for slot, time_s in enumerate(window.slot_times_s):
        window.progress("slots", slot, len(window.slot_times_s))
        pairs, length_km = feasible_pairs(window.position_km(time_s), settings.max_range_km)
        if not len(pairs):
            return pairs
        keys, rate_mbps = link_keys(pairs), isl_rate_mbps(window.radio, length_km)
        max_rate_mbps = max(max_rate_mbps, rate_mbps.max())
        max_length_km = max(max_length_km, length_km.max())
        worth = link_score(settings.weights, rate_mbps, length_km, max_rate_mbps, max_length_km)
        worth += churn_bonus(settings) * np.isin(keys, linked)
        # Eq. 14. Column 0 is the pair as its low end sees it, column 1 as its high end does.
        alpha = worth[:, None] + history[pairs[:, ::-1]]
        chosen = best_first(pairs, alpha.max(axis=1), satellites, settings.ports)
        linked = keys[chosen]
        history = np.bincount(pairs[chosen].ravel(), alpha[chosen].ravel(), satellites) / settings.ports
        if slot == 0:
            lasting, total = keys, alpha
        else:
            rows = np.searchsorted(keys, lasting).clip(max=len(keys) - 1)
            still = keys[rows] == lasting
            lasting, total = lasting[still], total[still] + alpha[rows[still]]
    score = total.max(axis=1) / len(window.slot_times_s) + churn_bonus(settings) * np.isin(lasting, in_force)
    pairs = links_from_keys(lasting)
    return pairs[best_first(pairs, score, satellites, settings.ports)]
