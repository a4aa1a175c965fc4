"""DoTD's last step: the best of the pairs that stay feasible through a whole window get the ports.

A pair's score needs a logarithm in every slot, and few pairs can win. So each pair first gets a ceiling, a
quick bound from above. Its true score is worked out only if both of its ends are still free when the search,
going down the ceilings, reaches it.
"""

import heapq
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from spacenet.common.arrays import Floats, Ints, Singles, link_keys, links_from_keys
from spacenet.common.compiled import compiled, inlined
from spacenet.links.budget import NEAREST_KM
from spacenet.links.sight import candidate_pairs, feasible_length_km
from spacenet.topology.dotd.nearest import NOBODY, SINGLE_ROUNDING
from spacenet.topology.dotd.slot import are_partners
from spacenet.topology.matching import batch_threshold
from spacenet.topology.score import ScoreScale, pair_score

_UNITS_PER_WORTH = 1 << 29
"""Of a mean worth. The sum is of integers, because the compiler may reorder those into vector registers."""
_MOST_SNR = 1e30
"""At 1 km. At a metre, this still fits single precision."""
_LANES = 16
"""Slots are padded to a multiple of this, so that none is left over for a slow scalar loop."""


class Slots(NamedTuple):
    """What DoTD knew as it entered each slot of a window. The first index of each array is the slot."""

    position_km: Floats
    history: Floats
    linked_before: NDArray[np.int32]
    """Partner tables. The first holds the links in force."""
    maxima: Floats
    """The highest rate and the greatest length so far."""
    scale: ScoreScale


def best_lasting_links(slots: Slots, ports: int) -> Ints:
    """What `best_first` would choose from the `window_score` of every pair."""
    ends_km = [slots.position_km[slot] for slot in {0, len(slots.history) - 1}]
    pairs = candidate_pairs(ends_km, slots.scale.max_range_km)
    ceiling, free = ceilings(slots, pairs), np.full(slots.history.shape[1], ports, np.int64)
    batch, chosen = len(free) * ports, [pairs[:0].copy()]
    while len(pairs):
        least = batch_threshold(ceiling, batch) if len(pairs) > batch else -math.inf
        best = np.flatnonzero(ceiling >= least)
        best = best[np.argsort(-ceiling[best])]
        linked = np.empty_like(best)
        chosen.append(pairs[linked[: _link_best(slots, pairs, ceiling, best, least, free, linked)]])
        count = _keep_waiting(pairs, ceiling, free)
        pairs, ceiling, batch = pairs[:count], ceiling[:count], 2 * batch
    return links_from_keys(np.sort(link_keys(np.concatenate(chosen))))


@compiled
def window_score(slots: Slots, a: int, b: int) -> float:
    """The higher of a pair's two mean α, and any bonus for being in force. NaN if it is ever infeasible."""
    low_sees = high_sees = 0.0
    for slot in range(len(slots.history)):
        scale = _scale_in(slots, slot)
        length_km = feasible_length_km(slots.position_km[slot], a, b, scale.max_range_km)
        if length_km < 0:
            return math.nan
        worth = pair_score(scale, length_km)
        if are_partners(slots.linked_before[slot], a, b):
            worth += scale.churn_bonus
        low_sees += worth + slots.history[slot, b]
        high_sees += worth + slots.history[slot, a]
    score = (low_sees if low_sees > high_sees else high_sees) / len(slots.history)
    return score + slots.scale.churn_bonus if are_partners(slots.linked_before[0], a, b) else score


@inlined
def _scale_in(slots: Slots, slot: int) -> ScoreScale:
    range_km, bandwidth_mhz, snr, capacity, latency, bonus, _, _, fixed_mbps = slots.scale
    rate_mbps, length_km = slots.maxima[slot, 0], slots.maxima[slot, 1]
    return ScoreScale(
        range_km, bandwidth_mhz, snr, capacity, latency, bonus, rate_mbps, length_km, fixed_mbps
    )


@compiled
def _link_best(
    slots: Slots, pairs: Ints, ceiling: Floats, rows: Ints, least: float, free: Ints, linked: Ints
) -> int:
    """Settles, best first, those of `rows` that score at least `least`. Returns how many are `linked`.

    `rows` is in order of ceiling. A settled pair's ceiling becomes NaN, and that of any other its true score.
    """
    scored, count = [(0.0, 0)][:0], 0
    for place in range(len(rows)):
        row = rows[place]
        if free[pairs[row, 0]] and free[pairs[row, 1]]:
            ceiling[row] = window_score(slots, pairs[row, 0], pairs[row, 1])
            if ceiling[row] >= least:
                heapq.heappush(scored, (-ceiling[row], row))
        while scored and (place + 1 == len(rows) or -scored[0][0] > ceiling[rows[place + 1]]):
            row = heapq.heappop(scored)[1]
            a, b, ceiling[row] = pairs[row, 0], pairs[row, 1], math.nan
            if free[a] and free[b]:
                free[a], free[b], linked[count] = free[a] - 1, free[b] - 1, row
                count += 1
    return count


@compiled
def _keep_waiting(pairs: Ints, ceiling: Floats, free: Ints) -> int:
    """Moves the unsettled pairs whose ends both have a free port to the front, and counts them."""
    count = 0
    for row in range(len(pairs)):
        a, b, most = pairs[row, 0], pairs[row, 1], ceiling[row]
        pairs[count, 0], pairs[count, 1], ceiling[count] = a, b, most
        count += (free[a] > 0) & (free[b] > 0) & (not math.isnan(most))
    return count


def ceilings(slots: Slots, pairs: Ints) -> Floats:
    """For sorted pairs, a little more than the `window_score` of each that has one."""
    scale, (count, satellites) = slots.scale, slots.history.shape
    padded = -(-count // _LANES) * _LANES
    track_km = np.zeros((satellites, 3, padded), np.float32)
    track_km[:, :, :count] = slots.position_km.transpose(1, 2, 0)
    np.nan_to_num(track_km, copy=False)
    slack_km = SINGLE_ROUNDING * max(float(track_km.max(initial=0)), -float(track_km.min(initial=0)))
    per_mbps, per_km = np.divide(1, slots.maxima, out=np.zeros((count, 2)), where=slots.maxima > 0).T
    # In a slot, a pair's worth is at most `fixed` + `per_bit` × log2(1 + SNR) - `per_km` × length.
    per_bit = scale.capacity_weight * scale.bandwidth_mhz * per_mbps * (not scale.fixed_rate_mbps)
    fixed = scale.latency_weight + scale.capacity_weight * scale.fixed_rate_mbps * per_mbps
    fixed += per_bit * math.log2(max(1, scale.snr_at_1_km / _MOST_SNR))
    terms = np.zeros((3, padded), np.float32)
    terms[:, :count] = (
        np.array((per_bit, scale.latency_weight * per_km, np.ones(count))) * _UNITS_PER_WORTH / count
    )
    base = slots.history.mean(axis=0) * (1 + 1e-9) + fixed.mean() + SINGLE_ROUNDING + count / _UNITS_PER_WORTH
    ceiling = np.empty(len(pairs))
    radio = np.float32(min(scale.snr_at_1_km, _MOST_SNR)), np.float32(slack_km)
    _fill_ceilings(slots, track_km, terms, *radio, base, np.zeros(satellites + 1), pairs, ceiling)
    return ceiling


@compiled
def _fill_ceilings(
    slots: Slots,
    track_km: Singles,
    terms: Singles,
    snr_at_1_km: np.float32,
    slack_km: np.float32,
    base: Floats,
    bonus: Floats,
    pairs: Ints,
    ceiling: Floats,
) -> None:
    """`bonus` holds what each satellite gains from having been linked to the low end of the present pair."""
    count, before = len(slots.history), NOBODY
    for row in range(len(pairs)):
        a, b = pairs[row, 0], pairs[row, 1]
        if a != before:
            for slot in range(count):
                for partner in slots.linked_before[slot, before]:
                    bonus[partner] = 0
            for slot in range(count):
                for partner in slots.linked_before[slot, a]:
                    bonus[partner] += slots.scale.churn_bonus * (1 / count + (slot == 0))
            before = a
        units = _most_units(track_km[a], track_km[b], terms, snr_at_1_km, slack_km)
        ceiling[row] = units / _UNITS_PER_WORTH + max(base[a], base[b]) + bonus[b]


@inlined
def _most_units(a_km: Singles, b_km: Singles, terms: Singles, snr: np.float32, slack_km: np.float32) -> int:
    """The part of a pair's worth that varies with its length, summed over the slots. It has no branch.

    The rows of `terms` are the units for a bit and for a kilometre, and the most that the bits can be worth.
    """
    units = np.int32(0)
    for slot in range(terms.shape[1]):
        dx, dy, dz = (
            a_km[0, slot] - b_km[0, slot],
            a_km[1, slot] - b_km[1, slot],
            a_km[2, slot] - b_km[2, slot],
        )
        least_km = np.sqrt(dx * dx + dy * dy + dz * dz) - slack_km
        clamped_km = max(least_km, np.float32(NEAREST_KM))
        bits = _most_bits(np.divide(snr, clamped_km * clamped_km))
        worth = min(terms[0, slot] * bits, terms[2, slot]) - terms[1, slot] * least_km
        units = np.int32(units + np.int32(worth))
    return int(units)


@inlined
def _most_bits(snr: np.float32) -> np.float32:
    """At least log2(1 + snr): the float's own exponent, and a parabola just above the log of its mantissa."""
    raw = np.float32(np.float32(1) + snr).view(np.int32)
    rest = np.float32(np.int32(raw & 0x7FFFFF)) * np.float32(2.0**-23)
    curve = np.float32(0.3466) * rest * (np.float32(1) - rest) + np.float32(0.008)
    return min(
        np.float32(np.int32((raw >> 23) - 127)) + rest + curve, snr * np.float32(1.4427) + np.float32(1e-15)
    )
