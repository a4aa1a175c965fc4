"""One slot of DoTD: its maxima (Eq. 12) and links (Eq. 14 and 15), without listing the feasible pairs.

In α[i,j] = A[i,j] + Π[j], the history is j's alone. So j's best pair is with its nearest free neighbour, or
with a partner of the slot before. Each satellite bids its best pair, and the highest bid is the next pair
that a sort of them all would reach. Bids only fall as ports fill, so a stale one is renewed when it leads.
"""

import math
from typing import NamedTuple

import numpy as np

from spacenet.common.arrays import Bytes, Floats, Ints, link_keys
from spacenet.common.compiled import compiled, inlined
from spacenet.links.sight import SLACK_KM, feasible_length_km, horizon_km, mark_near
from spacenet.topology.dotd.nearest import NOBODY, FreeSatellites, drop_hidden, hide, nearest, show
from spacenet.topology.score import ScoreScale, pair_rate_mbps, pair_score

_ROUNDING = 1e-12
"""Far more than rounding can add to the score of a longer link."""
_MOST_NEIGHBOURS = 8
"""A bid seeks this many neighbours one by one, enough for the ties of a regular shell, then tries all."""


class _Slot(NamedTuple):
    """The state of one slot while its links are chosen."""

    position_km: Floats
    history: Floats
    linked_before: Ints
    kept_worth: Floats
    """The worth of each link of `linked_before`, with its bonus. NaN if it is not feasible."""
    linked: Ints
    """A partner table with a column per port, so a satellite is full once its last column is taken."""
    new_worth: Floats
    new_other: Ints
    """Each satellite's best link without a bonus, when it last looked. That can only get worse."""
    tried: Ints
    """Room for the neighbours that one bid has hidden."""


class _Bid(NamedTuple):
    """The best link that a satellite has found so far: its worth A, and its other end."""

    worth: float
    other: int


def link_slot(
    position_km: Floats, scale: ScoreScale, linked_before: Ints, history: Floats, ports: int
) -> tuple[Ints, Floats]:
    """The slot's links as sorted (low, high) rows, and the worth A of each."""
    satellites, free = len(position_km), FreeSatellites.of(position_km, _along_x(position_km))
    # Until it looks, a satellite bids more than any link is worth, for itself. Many fill up and never look.
    unseen = np.full(satellites, 1.001), np.where(free.place == NOBODY, NOBODY, np.arange(satellites))
    linked, tried = np.full((satellites, ports), NOBODY, np.int64), np.empty(_MOST_NEIGHBOURS, np.int64)
    slot = _Slot(position_km, history, linked_before, np.empty(linked_before.shape), linked, *unseen, tried)
    links, worth = np.empty((satellites * ports // 2, 2), np.int64), np.empty(satellites * ports // 2)
    bids = unseen[0] + history, unseen[0].copy(), unseen[1].copy()
    count = _auction(slot, scale, free, *bids, np.tile(np.arange(satellites), 2), links, worth)
    rows = np.argsort(link_keys(links[:count]))
    return links.take(rows, 0), worth[rows]


@compiled
def _auction(
    slot: _Slot,
    scale: ScoreScale,
    free: FreeSatellites,
    alpha: Floats,
    bid_worth: Floats,
    wanted: Ints,
    leaders: Ints,
    links: Ints,
    worth: Floats,
) -> int:
    """Fills `links` and `worth`, and returns how many there are.

    Satellite j bids `alpha[j]` for `wanted[j]`. `leaders` is a tournament tree: its second half lists the
    satellites, and node n holds the winner of nodes 2n and 2n + 1, so node 1 holds the highest bidder.
    """
    count, places, shown = 0, len(free.satellite), len(free.satellite)
    _value_old_links(slot, scale)
    for node in range(len(alpha) - 1, 0, -1):
        _update_winner(leaders, node, alpha, wanted)
    while len(alpha) and alpha[leaders[1]] > -math.inf:
        j = leaders[1]
        i = wanted[j]
        if _is_open(slot.linked, i, j):
            links[count, 0], links[count, 1] = (i, j) if i < j else (j, i)
            worth[count] = bid_worth[j]
            count += 1
            shown -= _link(slot, free, i, j)
            if 4 * shown < 3 * places:
                places = drop_hidden(free, places)
        bid_worth[j], wanted[j] = _best_bid(slot, scale, free, places, j)
        alpha[j] = bid_worth[j] + slot.history[j]
        node = (len(alpha) + j) // 2
        while node:
            _update_winner(leaders, node, alpha, wanted)
            node //= 2
    return count


@inlined
def _value_old_links(slot: _Slot, scale: ScoreScale) -> None:
    for j in range(len(slot.linked_before)):
        for port in range(slot.linked_before.shape[1]):
            i = slot.linked_before[j, port]
            if i != NOBODY:
                length_km = feasible_length_km(slot.position_km, i, j, scale.max_range_km)
                worth = pair_score(scale, length_km) + scale.churn_bonus if length_km >= 0 else math.nan
                slot.kept_worth[j, port] = worth


@inlined
def _best_bid(slot: _Slot, scale: ScoreScale, free: FreeSatellites, places: int, j: int) -> _Bid:
    bid = _Bid(-math.inf, NOBODY)
    if slot.linked[j, -1] != NOBODY or free.place[j] == NOBODY:
        return bid
    for port in range(slot.linked_before.shape[1]):
        if _is_open(slot.linked, slot.linked_before[j, port], j):
            bid = _better(bid, _Bid(slot.kept_worth[j, port], slot.linked_before[j, port]), slot.history[j])
    if slot.new_other[j] == NOBODY or bid.worth + slot.history[j] > slot.new_worth[j] + slot.history[j]:
        return bid
    if not _is_open(slot.linked, slot.new_other[j], j):
        slot.new_worth[j], slot.new_other[j] = _best_neighbour(slot, scale, free, places, j)
    return _better(bid, _Bid(slot.new_worth[j], slot.new_other[j]), slot.history[j])


@inlined
def _best_neighbour(slot: _Slot, scale: ScoreScale, free: FreeSatellites, places: int, j: int) -> _Bid:
    """Tries the free satellites from the nearest outward, until none further off could be better."""
    bid, reach_km, tried = _Bid(-math.inf, NOBODY), scale.max_range_km + SLACK_KM, 0
    hide(free, j)
    for i in slot.linked[j]:
        if i != NOBODY and slot.linked[i, -1] == NOBODY:
            hide(free, i)
    while tried < _MOST_NEIGHBOURS:
        i = nearest(free, places, slot.position_km, j, reach_km)
        if i == NOBODY:
            break
        bid, reach_km = _try(slot, scale, bid, reach_km, i, j)
        hide(free, i)
        slot.tried[tried], tried = i, tried + 1
    for place in range(places if tried == _MOST_NEIGHBOURS else 0):
        if (
            abs(free.x_km[place] - slot.position_km[j, 0]) <= reach_km + free.slack_km
            and free.y_km[place] < math.inf
        ):
            bid, reach_km = _try(slot, scale, bid, reach_km, free.satellite[place], j)
    for place in range(tried):
        show(free, slot.tried[place], slot.position_km)
    for i in slot.linked[j]:
        if i != NOBODY and slot.linked[i, -1] == NOBODY:
            show(free, i, slot.position_km)
    show(free, j, slot.position_km)
    return bid


@inlined
def _try(slot: _Slot, scale: ScoreScale, bid: _Bid, reach_km: float, i: int, j: int) -> tuple[_Bid, float]:
    """j's bid once it has also looked at i, and the distance beyond which none can make a better one."""
    length_km = feasible_length_km(slot.position_km, i, j, scale.max_range_km)
    if not 0 <= length_km <= reach_km:
        return bid, reach_km
    history, beyond_km = slot.history[j], length_km + SLACK_KM
    bid = _better(bid, _Bid(pair_score(scale, length_km), i), history)
    # Where the score is flat, as with weights of zero, a distant satellite may still win by its number.
    if beyond_km < reach_km and pair_score(scale, beyond_km) + _ROUNDING + history < bid.worth + history:
        reach_km = beyond_km + SLACK_KM
    return bid, reach_km


@inlined
def _better(bid: _Bid, offer: _Bid, history: float) -> _Bid:
    """By α, rounded as it is. Of two that tie, the lower number wins."""
    ours, theirs = bid.worth + history, offer.worth + history
    return offer if theirs > ours or (theirs == ours and offer.other < bid.other) else bid


@inlined
def _is_open(linked: Ints, i: int, j: int) -> bool:
    if i in (NOBODY, j):
        return False
    return linked[i, -1] == NOBODY and linked[j, -1] == NOBODY and not are_partners(linked, j, i)


@inlined
def _link(slot: _Slot, free: FreeSatellites, i: int, j: int) -> int:
    """Returns how many of the two are then full."""
    _add_partners(slot.linked, i, j)
    full = 0
    for end in (i, j):
        if slot.linked[end, -1] != NOBODY:
            hide(free, end)
            full += 1
    return full


@inlined
def _update_winner(leaders: Ints, node: int, alpha: Floats, wanted: Ints) -> None:
    a, b = leaders[2 * node], leaders[2 * node + 1]
    if alpha[a] == alpha[b]:
        leaders[node] = a if _pair_key(a, wanted[a]) < _pair_key(b, wanted[b]) else b
    else:
        leaders[node] = a if alpha[a] > alpha[b] else b


@inlined
def _pair_key(i: int, j: int) -> int:
    return i << 32 | j if i < j else j << 32 | i


def with_maxima(scale: ScoreScale, position_km: Floats) -> ScoreScale:
    """Eq. 12: the highest rate and the greatest length of any feasible pair so far."""
    shortest_km = _shortest_km(position_km, _along_x(position_km), scale.max_range_km)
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


def _along_x(position_km: Floats) -> Ints:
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
def _longest_km(
    position_km: Floats, order: Ints, instant: Floats, scale: ScoreScale, scratch: Bytes
) -> float:
    """`instant` is in `order`, highest first. Only high ones can beat the longest yet, so few are tried."""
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


def partner_table(links: Ints, satellites: int) -> Ints:
    """Row i holds the satellites linked to i, then NOBODY."""
    table = np.full((satellites, np.bincount(links.ravel(), minlength=1).max()), NOBODY, np.int64)
    _fill(np.ascontiguousarray(links), table)
    return table


@inlined
def are_partners(table: Ints, a: int, b: int) -> bool:
    found = False
    for port in range(table.shape[1]):
        found |= table[a, port] == b
    return found


@inlined
def _add_partners(table: Ints, a: int, b: int) -> None:
    for one, other in ((a, b), (b, a)):
        port = 0
        while table[one, port] != NOBODY:
            port += 1
        table[one, port] = other


@compiled
def _fill(links: Ints, table: Ints) -> None:
    for row in range(len(links)):
        _add_partners(table, links[row, 0], links[row, 1])
