"""Eq. 12: the highest rate and the greatest length of any feasible pair so far, without listing the pairs."""

import math

import numpy as np

from spacenet.arrays import Bytes, Floats, Ints
from spacenet.compiled import compiled
from spacenet.links.sight import SLACK_KM, feasible_length_km, horizon_km, mark_near
from spacenet.topology.score import Scale, pair_rate_mbps


def with_maxima(scale: Scale, position_km: Floats) -> Scale:
    shortest_km = _shortest_km(position_km, along_x(position_km), scale.max_range_km)
    if shortest_km == math.inf:
        return scale
    horizon = horizon_km(position_km)
    order = np.argsort(-horizon)[: np.count_nonzero(horizon >= 0)]
    instant = np.ascontiguousarray(np.vstack((position_km.T, horizon))[:, order])
    scratch = np.empty(len(order), np.uint8)
    return scale._replace(
        max_rate_mbps=max(scale.max_rate_mbps, pair_rate_mbps(scale, shortest_km)),
        max_length_km=_longest_km(position_km, order, instant, scale, scratch),
    )


def along_x(position_km: Floats) -> Ints:
    """The spatial index: the satellites that have a position, in order of x. Neighbours are close in it."""
    x_km = position_km[:, 0]
    return np.argsort(x_km)[: np.count_nonzero(np.isfinite(x_km))]


@compiled
def _shortest_km(position_km: Floats, order: Ints, max_range_km: float) -> float:
    shortest_km, reach_km = math.inf, max_range_km + SLACK_KM
    for place in range(len(order)):
        a = order[place]
        for later in range(place + 1, len(order)):
            b = order[later]
            if position_km[b, 0] - position_km[a, 0] > reach_km:
                break
            length_km = feasible_length_km(position_km, a, b, max_range_km)
            if 0 <= length_km < shortest_km:
                shortest_km, reach_km = length_km, length_km + SLACK_KM
    return shortest_km


@compiled
def _longest_km(position_km: Floats, order: Ints, instant: Floats, scale: Scale, scratch: Bytes) -> float:
    """`instant` is in `order`, highest first. Only the highest can see past the record, so few are tried."""
    longest_km, end = scale.max_length_km, len(order)
    for place in range(len(order)):
        while end > place + 1 and instant[3, place] + instant[3, end - 1] < longest_km:
            end -= 1
        near = scratch[place + 1 : end]
        for k in range(len(near)):
            near[k] = 1
        if mark_near(instant, place, longest_km - SLACK_KM, scale.max_range_km, near):
            for k in range(len(near)):
                if near[k]:
                    a, b = order[place], order[place + 1 + k]
                    length_km = feasible_length_km(position_km, a, b, scale.max_range_km)
                    longest_km = length_km if length_km > longest_km else longest_km
    return longest_km
