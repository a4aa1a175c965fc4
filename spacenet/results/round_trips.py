"""Computes the statistics that compare two series of round trips, measured, emulated or expected."""

from dataclasses import dataclass

import numpy as np

from spacenet.common.arrays import Floats, Ints

STARLINK_SLOT_S, STARLINK_OFFSET_S = 15.0, 12.0
"""Starlink reassigns satellites at seconds 12, 27, 42 and 57 of each UTC minute."""
SPIKE_WINDOW_S = (-0.25, 0.5)
"""A spike is sought in this window around a slot boundary. The spikes of the Victoria and Seychelles traces
peak from -0.1 s to 0.35 s.
"""
COARSEST_INTERVAL_S = 0.05
"""Probes further apart than half a spike miss its top, so they give no figure for it."""
_LEAST_REPLIES_IN_A_SLOT = 5


@dataclass(frozen=True)
class SlotFigures:
    """What happens at the boundaries between slots, as medians. A figure is None if probes are too few."""

    boundaries: int = 0
    shift_ms: float | None = None
    """How far the median of a slot lies from that of the slot before."""
    spike_ms: float | None = None
    """How far the slowest probe at a boundary lies above the median of the slot that it opens."""
    midway_ms: float | None = None
    """The same measure as `spike_ms`, taken halfway through a slot, to show what jitter alone gives."""


def w1_ms(a_ms: Floats, b_ms: Floats) -> float:
    """Return the Wasserstein distance, which is the area between the two cumulative distributions.

    Lost probes (NaN) are left out.
    """
    a_ms, b_ms = (np.sort(rtt_ms[~np.isnan(rtt_ms)]) for rtt_ms in (a_ms, b_ms))
    edges_ms = np.sort(np.concatenate((a_ms, b_ms)))
    a_share, b_share = (
        np.searchsorted(rtt_ms, edges_ms[:-1], "right") / len(rtt_ms) for rtt_ms in (a_ms, b_ms)
    )
    return float(np.abs(a_share - b_share) @ np.diff(edges_ms))


def slot_figures(
    unix_s: Floats, rtt_ms: Floats, slot_s: float = STARLINK_SLOT_S, offset_s: float = STARLINK_OFFSET_S
) -> SlotFigures:
    """Return the shifts and spikes at slot boundaries. The probes must be in the order of sending."""
    since_s, replies_ms = (column[~np.isnan(rtt_ms)] for column in (unix_s - offset_s, rtt_ms))
    medians_ms = {
        slot: float(np.median(values_ms))
        for slot, values_ms in _grouped(np.floor(since_s / slot_s).astype(np.int64), replies_ms).items()
        if len(values_ms) >= _LEAST_REPLIES_IN_A_SLOT
    }
    if not (later_slots := [slot for slot in medians_ms if slot - 1 in medians_ms]):
        return SlotFigures()
    shift_ms = float(np.median([abs(medians_ms[slot] - medians_ms[slot - 1]) for slot in later_slots]))

    def peak_ms(into_slot_s: float) -> float | None:
        nearest, after_s = from_boundary(since_s - into_slot_s, slot_s)
        is_near = (SPIKE_WINDOW_S[0] <= after_s) & (after_s < SPIKE_WINDOW_S[1])
        near_ms = _grouped(nearest[is_near], replies_ms[is_near])
        peaks_ms = [near_ms[slot].max() - medians_ms[slot] for slot in later_slots if slot in near_ms]
        return float(np.median(peaks_ms)) if peaks_ms else None

    if np.median(np.diff(unix_s)) > COARSEST_INTERVAL_S + 1e-6:
        return SlotFigures(len(later_slots), shift_ms)
    return SlotFigures(len(later_slots), shift_ms, peak_ms(0), peak_ms(slot_s / 2))


def from_boundary(since_s: Floats, slot_s: float) -> tuple[Ints, Floats]:
    """Return, for each time, the slot that opens at the nearest boundary and the offset from it.

    `since_s` may be counted from any boundary.
    """
    nearest = np.round(since_s / slot_s).astype(np.int64)
    return nearest, since_s - nearest * slot_s


def _grouped(sorted_keys: Ints, values: Floats) -> dict[int, Floats]:
    keys, firsts = np.unique(sorted_keys, return_index=True)
    return dict(zip(keys.tolist(), np.split(values, firsts[1:]), strict=False))
