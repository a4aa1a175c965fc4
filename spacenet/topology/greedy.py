"""Greedy is the paper's baseline. It scores pairs by Eq. 13 at the re-plan, and does not look ahead."""

import numpy as np

from spacenet.common.arrays import Ints, link_keys
from spacenet.topology.matching import best_first
from spacenet.topology.score import churn_bonus, link_score
from spacenet.topology.window import Window


def greedy(window: Window) -> Ints:
    settings = window.settings
    pairs, length_km = window.feasible_pairs()
    if not len(pairs):
        return pairs
    rate_mbps = window.rate_mbps(length_km)
    score = link_score(settings.weights, rate_mbps, length_km, rate_mbps.max(), length_km.max())
    score[np.isin(link_keys(pairs), link_keys(window.links_in_force))] += churn_bonus(settings)
    return pairs[best_first(pairs, score, window.satellites, settings.ports)]
