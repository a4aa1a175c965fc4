"""This is the slower form of DoTD, which lists every feasible pair in every slot.

The quick search needs a score that never rises with length, and takes any pair in sight for feasible.
A user's link model may break the first assumption, and a slew limit breaks the second. This form makes
neither assumption.
"""

import numpy as np

from spacenet.common.arrays import Floats, Ints, link_keys, links_from_keys
from spacenet.topology.matching import best_first
from spacenet.topology.score import churn_bonus, link_score
from spacenet.topology.window import Window


def listed_window_scores(window: Window) -> tuple[Ints, Floats]:
    """Return the sorted pairs that are feasible in every slot, and the higher of each pair's two scores."""
    settings = window.settings
    times_s = window.slot_times_s
    history = np.zeros(window.satellites)
    linked = window.links_in_force
    max_rate_mbps = max_length_km = 0.0
    lasting = np.empty(0, np.int64)
    total = np.empty((0, 2))
    for slot, time_s in enumerate(times_s):
        window.progress("slots", slot, len(times_s))
        pairs, length_km = window.pairs_at(time_s)
        keys = link_keys(pairs)
        rate_mbps = window.rate_mbps(length_km)
        max_rate_mbps = rate_mbps.max(initial=max_rate_mbps)
        max_length_km = length_km.max(initial=max_length_km)
        worth = link_score(settings.weights, rate_mbps, length_km, max_rate_mbps, max_length_km)
        worth[_find(link_keys(linked), keys)[1]] += churn_bonus(settings)
        # Column 0 is the pair as its low end sees it, column 1 as its high end does.
        alpha = worth[:, None] + history[pairs[:, ::-1]]
        if slot:
            stays, rows = _find(lasting, keys)
            lasting, total = lasting[stays], total[stays] + alpha[rows]
        else:
            lasting, total = keys, alpha
        rows = best_first(pairs, np.maximum(*alpha.T), window.satellites, settings.ports)
        linked = pairs[rows]
        history = np.bincount(linked.ravel(), alpha[rows].ravel(), window.satellites) / settings.ports
    score = np.maximum(*total.T) / len(times_s)
    score[_find(link_keys(window.links_in_force), lasting)[1]] += churn_bonus(settings)
    return links_from_keys(lasting), score


def _find(wanted: Ints, ascending: Ints) -> tuple[Ints, Ints]:
    """Return the indices in `wanted` of the keys that both arrays have, and their indices in `ascending`."""
    place = np.searchsorted(ascending, wanted)
    shared = np.flatnonzero(np.append(ascending, -1)[place] == wanted)
    return shared, place[shared]
