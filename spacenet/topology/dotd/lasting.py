"""In DoTD's last step, the best of the pairs that stay feasible through a whole window get the ports.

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
"""A mean worth of 1 is this many integer units. Worths are summed as integers, because the compiler may
reorder a sum of integers to use vector registers.
"""
_MOST_SNR = 1e30
"""This caps the SNR at 1 km, so that the SNR at a metre still fits single precision."""
_LANES = 16
"""Slots are padded to a multiple of this, so that none is left over for a slow scalar loop."""


class Slots(NamedTuple):
    """This is what DoTD knew as it entered each slot of a window. Each array is indexed by slot first."""

    position_km: Floats
    history: Floats
    linked_before: NDArray[np.int32]
    """These are the partner tables of the preceding slots. The first holds the links in force."""
    maxima: Floats
    """These are the highest rate and the greatest length so far."""
    scale: ScoreScale


def best_lasting_links(slots: Slots, ports: int) -> Ints:
    """Return the links that `best_first` would choose from the `window_score` of every pair."""
    ends_km = [slots.position_km[slot] for slot in {0, len(slots.history) - 1}]
    pairs = candidate_pairs(ends_km, slots.scale.max_range_km)
    ceiling = ceilings(slots, pairs)
    free_ports = np.full(slots.history.shape[1], ports, np.int64)
    batch = len(free_ports) * ports
    chosen = [pairs[:0].copy()]
    while len(pairs):
        least = batch_threshold(ceiling, batch) if len(pairs) > batch else -math.inf
        best = np.flatnonzero(ceiling >= least)
        best = best[np.argsort(-ceiling[best])]
        linked = np.empty_like(best)
        chosen.append(pairs[linked[: _link_best(slots, pairs, ceiling, best, least, free_ports, linked)]])
        count = _keep_waiting(pairs, ceiling, free_ports)
        pairs, ceiling, batch = pairs[:count], ceiling[:count], 2 * batch
    return links_from_keys(np.sort(link_keys(np.concatenate(chosen))))


@compiled
def window_score(slots: Slots, a: int, b: int) -> float:
    """Return the higher of the mean α as seen from each end, plus any bonus for being in force.

    The score is NaN if the pair is infeasible in any slot.
    """
    alpha_from_a = alpha_from_b = 0.0
    for slot in range(len(slots.history)):
        scale = _scale_in(slots, slot)
        length_km = feasible_length_km(slots.position_km[slot], a, b, scale.max_range_km)
        if length_km < 0:
            return math.nan
        worth = pair_score(scale, length_km)
        if are_partners(slots.linked_before[slot], a, b):
            worth += scale.churn_bonus
        alpha_from_a += worth + slots.history[slot, b]
        alpha_from_b += worth + slots.history[slot, a]
    score = (alpha_from_a if alpha_from_a > alpha_from_b else alpha_from_b) / len(slots.history)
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
    slots: Slots, pairs: Ints, ceiling: Floats, rows: Ints, least: float, free_ports: Ints, linked: Ints
) -> int:
    """Settle the `rows` that score at least `least`, best first. Return how many are put in `linked`.

    `rows` is in order of ceiling. A settled pair's ceiling becomes NaN, and that of any other its true score.
    """
    scored = [(0.0, 0)][:0]
    count = 0
    for place in range(len(rows)):
        row = rows[place]
        if free_ports[pairs[row, 0]] and free_ports[pairs[row, 1]]:
            ceiling[row] = window_score(slots, pairs[row, 0], pairs[row, 1])
            if ceiling[row] >= least:
                heapq.heappush(scored, (-ceiling[row], row))
        while scored and (place + 1 == len(rows) or -scored[0][0] > ceiling[rows[place + 1]]):
            row = heapq.heappop(scored)[1]
            a = pairs[row, 0]
            b = pairs[row, 1]
            ceiling[row] = math.nan
            if free_ports[a] and free_ports[b]:
                free_ports[a], free_ports[b], linked[count] = free_ports[a] - 1, free_ports[b] - 1, row
                count += 1
    return count


@compiled
def _keep_waiting(pairs: Ints, ceiling: Floats, free_ports: Ints) -> int:
    """Move the unsettled pairs whose ends both have a free port to the front, and return their number."""
    count = 0
    for row in range(len(pairs)):
        a, b, pair_ceiling = pairs[row, 0], pairs[row, 1], ceiling[row]
        pairs[count, 0], pairs[count, 1], ceiling[count] = a, b, pair_ceiling
        count += (free_ports[a] > 0) & (free_ports[b] > 0) & (not math.isnan(pair_ceiling))
    return count


def ceilings(slots: Slots, pairs: Ints) -> Floats:
    """Return a bound a little above each pair's `window_score`, if it has one. `pairs` must be sorted."""
    scale = slots.scale
    count, satellites = slots.history.shape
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
    """Fill in each pair's ceiling.

    `bonus` is scratch space. It holds what each satellite gains from having been linked to the low end of the
    current pair.
    """
    count = len(slots.history)
    previous_a = NOBODY
    for row in range(len(pairs)):
        a, b = pairs[row, 0], pairs[row, 1]
        if a != previous_a:
            for slot in range(count):
                for partner in slots.linked_before[slot, previous_a]:
                    bonus[partner] = 0
            for slot in range(count):
                for partner in slots.linked_before[slot, a]:
                    bonus[partner] += slots.scale.churn_bonus * (1 / count + (slot == 0))
            previous_a = a
        units = _most_units(track_km[a], track_km[b], terms, snr_at_1_km, slack_km)
        ceiling[row] = units / _UNITS_PER_WORTH + max(base[a], base[b]) + bonus[b]


@inlined
def _most_units(a_km: Singles, b_km: Singles, terms: Singles, snr: np.float32, slack_km: np.float32) -> int:
    """Return a bound on the part of a pair's worth that varies with its length, summed over the slots.

    The rows of `terms` are the units for a bit and for a kilometre, and the most that the bits can be worth.
    The loop has no branch, so that it is vectorised.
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
    """Return at least log2(1 + snr), without taking a logarithm.

    The bound is the float's own exponent, plus a parabola that lies just above the log of its mantissa.
    """
    raw = np.float32(np.float32(1) + snr).view(np.int32)
    rest = np.float32(np.int32(raw & 0x7FFFFF)) * np.float32(2.0**-23)
    curve = np.float32(0.3466) * rest * (np.float32(1) - rest) + np.float32(0.008)
    return min(
        np.float32(np.int32((raw >> 23) - 127)) + rest + curve, snr * np.float32(1.4427) + np.float32(1e-15)
    )
