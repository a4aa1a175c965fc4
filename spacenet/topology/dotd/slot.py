"""This module finds one DoTD slot's maxima (Eq. 12) and links (Eq. 14 and 15) without listing every pair.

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
"""This is far more than rounding can add to the score of a longer link."""
_MOST_NEIGHBOURS = 8
"""A bid looks up this many neighbours one by one, and then tries all the rest. The number is enough for the
ties in a regular shell.
"""


class _Slot(NamedTuple):
    """This is the state of one slot while its links are chosen."""

    position_km: Floats
    history: Floats
    linked_before: Ints
    kept_worth: Floats
    """This is the worth of each link of `linked_before`, with its bonus, or NaN if it is not feasible."""
    linked: Ints
    """This partner table has a column per port, so a satellite is full once its last column is taken."""
    new_worth: Floats
    new_partner: Ints
    """With `new_worth`, this is each satellite's best link without a bonus, as of its last search. A later
    search can only find a worse link.
    """
    tried: Ints
    """This is scratch space for the neighbours that one bid has hidden."""


class _Bid(NamedTuple):
    """A bid is the best link that a satellite has found so far: the link's worth A, and its other end."""

    worth: float
    partner: int


def link_slot(
    position_km: Floats, scale: ScoreScale, linked_before: Ints, history: Floats, ports: int
) -> tuple[Ints, Floats]:
    """Return the slot's links as sorted (low, high) rows, and the worth A of each."""
    satellites = len(position_km)
    free = FreeSatellites.of(position_km, _along_x(position_km))
    # Until its first search, a satellite bids for itself, and bids more than any link is worth. Many
    # satellites fill their ports before they lead, and so never search.
    opening_bid = np.full(satellites, 1.001), np.where(free.place == NOBODY, NOBODY, np.arange(satellites))
    linked = np.full((satellites, ports), NOBODY, np.int64)
    tried = np.empty(_MOST_NEIGHBOURS, np.int64)
    slot = _Slot(
        position_km, history, linked_before, np.empty(linked_before.shape), linked, *opening_bid, tried
    )
    links, worth = np.empty((satellites * ports // 2, 2), np.int64), np.empty(satellites * ports // 2)
    bids = opening_bid[0] + history, opening_bid[0].copy(), opening_bid[1].copy()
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
    """Fill in `links` and `worth`, and return the number of links.

    Satellite j bids `alpha[j]` for `wanted[j]`. `leaders` is a tournament tree: its second half lists the
    satellites, and node n holds the winner of nodes 2n and 2n + 1, so node 1 holds the highest bidder.
    """
    count = 0
    places = len(free.satellite)
    shown = len(free.satellite)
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
    """Return satellite j's best link that can still be made, whether it is new or kept from the last slot."""
    bid = _Bid(-math.inf, NOBODY)
    if slot.linked[j, -1] != NOBODY or free.place[j] == NOBODY:
        return bid
    for port in range(slot.linked_before.shape[1]):
        if _is_open(slot.linked, slot.linked_before[j, port], j):
            bid = _better(bid, _Bid(slot.kept_worth[j, port], slot.linked_before[j, port]), slot.history[j])
    if slot.new_partner[j] == NOBODY or bid.worth + slot.history[j] > slot.new_worth[j] + slot.history[j]:
        return bid
    if not _is_open(slot.linked, slot.new_partner[j], j):
        slot.new_worth[j], slot.new_partner[j] = _best_neighbour(slot, scale, free, places, j)
    return _better(bid, _Bid(slot.new_worth[j], slot.new_partner[j]), slot.history[j])


@inlined
def _best_neighbour(slot: _Slot, scale: ScoreScale, free: FreeSatellites, places: int, j: int) -> _Bid:
    """Return j's best new link. Free satellites are tried from the nearest outward, until no further one
    could be better.
    """
    bid = _Bid(-math.inf, NOBODY)
    reach_km = scale.max_range_km + SLACK_KM
    tried = 0
    hide(free, j)
    for i in slot.linked[j]:
        if i != NOBODY and slot.linked[i, -1] == NOBODY:
            hide(free, i)
    while tried < _MOST_NEIGHBOURS:
        i = nearest(free, places, slot.position_km, j, reach_km)
        if i == NOBODY:
            break
        bid, reach_km = _try_neighbour(slot, scale, bid, reach_km, i, j)
        hide(free, i)
        slot.tried[tried] = i
        tried = tried + 1
    for place in range(places if tried == _MOST_NEIGHBOURS else 0):
        if (
            abs(free.x_km[place] - slot.position_km[j, 0]) <= reach_km + free.slack_km
            and free.y_km[place] < math.inf
        ):
            bid, reach_km = _try_neighbour(slot, scale, bid, reach_km, free.satellite[place], j)
    for place in range(tried):
        show(free, slot.tried[place], slot.position_km)
    for i in slot.linked[j]:
        if i != NOBODY and slot.linked[i, -1] == NOBODY:
            show(free, i, slot.position_km)
    show(free, j, slot.position_km)
    return bid


@inlined
def _try_neighbour(
    slot: _Slot, scale: ScoreScale, bid: _Bid, reach_km: float, i: int, j: int
) -> tuple[_Bid, float]:
    """Return j's bid once it has also considered i, and the distance beyond which no bid can be better."""
    length_km = feasible_length_km(slot.position_km, i, j, scale.max_range_km)
    if not 0 <= length_km <= reach_km:
        return bid, reach_km
    history = slot.history[j]
    beyond_km = length_km + SLACK_KM
    bid = _better(bid, _Bid(pair_score(scale, length_km), i), history)
    # Where the score is flat, as with weights of zero, a distant satellite may still win by its number.
    if beyond_km < reach_km and pair_score(scale, beyond_km) + _ROUNDING + history < bid.worth + history:
        reach_km = beyond_km + SLACK_KM
    return bid, reach_km


@inlined
def _better(bid: _Bid, offer: _Bid, history: float) -> _Bid:
    """Return the bid with the higher α, as floating point rounds it. In a tie, the lower partner wins."""
    bid_alpha, offer_alpha = bid.worth + history, offer.worth + history
    offer_wins = offer_alpha > bid_alpha or (offer_alpha == bid_alpha and offer.partner < bid.partner)
    return offer if offer_wins else bid


@inlined
def _is_open(linked: Ints, i: int, j: int) -> bool:
    """Return whether i and j are two satellites that both have a free port and are not yet linked."""
    if i in (NOBODY, j):
        return False
    return linked[i, -1] == NOBODY and linked[j, -1] == NOBODY and not are_partners(linked, j, i)


@inlined
def _link(slot: _Slot, free: FreeSatellites, i: int, j: int) -> int:
    """Link i and j, and return how many of the two then have no free port."""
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
    """Return the scale with the highest rate and greatest length of any feasible pair so far (Eq. 12)."""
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
    """Return the satellites that have a position, in order of x. Neighbours are close in that order."""
    x_km = position_km[:, 0]
    return np.argsort(x_km)[: np.count_nonzero(np.isfinite(x_km))]


@compiled
def _shortest_km(position_km: Floats, order: Ints, max_range_km: float) -> float:
    """Return the length of the shortest feasible pair, or infinity if no pair is feasible."""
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
    """Return the length of the longest feasible pair, or the scale's maximum if that is greater.

    The columns of `instant` follow `order`, with the highest satellite first. Only high satellites can beat
    the longest pair so far, so few pairs are tried.
    """
    longest_km = scale.max_length_km
    end = len(order)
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
    """Return a table whose row i holds the satellites that are linked to i, padded with NOBODY."""
    table = np.full((satellites, np.bincount(links.ravel(), minlength=1).max()), NOBODY, np.int64)
    _fill_partner_table(np.ascontiguousarray(links), table)
    return table


@inlined
def are_partners(table: Ints, a: int, b: int) -> bool:
    is_partner = False
    for port in range(table.shape[1]):
        is_partner |= table[a, port] == b
    return is_partner


@inlined
def _add_partners(table: Ints, a: int, b: int) -> None:
    for satellite, partner in ((a, b), (b, a)):
        port = 0
        while table[satellite, port] != NOBODY:
            port += 1
        table[satellite, port] = partner


@compiled
def _fill_partner_table(links: Ints, table: Ints) -> None:
    for row in range(len(links)):
        _add_partners(table, links[row, 0], links[row, 1])
