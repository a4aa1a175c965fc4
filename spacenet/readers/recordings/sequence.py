"""This module finds the lost probes that a list of replies leaves out, from their sequence numbers."""

import numpy as np

from spacenet.common.arrays import Floats, Ints
from spacenet.errors import InputError
from spacenet.readers.limits import MOST_SAMPLES

WRAP = 1 << 16  # ICMP's sequence number has 16 bits.


def count_probes(sent_s: Floats, sequence: Ints) -> Ints:
    """Return numbers for probes in order of time, which count on where `sequence` wraps or starts again."""
    gaps_s, steps = np.diff(sent_s), np.diff(sequence)
    if not (steps > 0).any():
        return np.arange(len(sequence))
    interval_s = max(float(np.median(gaps_s[steps > 0] / steps[steps > 0])), 1e-6)
    # An outage may outlast a whole wrap of the numbers, and then only the clock shows it.
    wraps = np.round((gaps_s / interval_s - steps) / WRAP).astype(np.int64)
    counted = steps + WRAP * np.where(sequence.max() < WRAP, np.maximum(wraps, 0), 0)
    starts_again = (sequence[1:] <= 1) & (steps < 0) & (sequence[:-1] < WRAP - 1000) & (gaps_s > 0.002)
    # A sender falls behind its interval, but never gets far ahead. Printed times are good to a few ms.
    is_too_fast = np.abs(counted) * interval_s > 4 * gaps_s + 2 * interval_s + 0.05
    counted[starts_again | is_too_fast | ((counted < 0) & (gaps_s > 0.005))] = 1
    return np.concatenate(([0], np.cumsum(counted)))


def with_lost_probes(
    sent_s: Floats, numbers: Ints, source: str, before: int = 0, after: int = 0
) -> tuple[Floats, Ints]:
    """Return when every probe was sent, lost ones included, and the index of each in the input.

    A lost probe has the index -1. Of probes with the same number, the first counts. `before` and `after` are
    the counts of lost probes that are known to lie beyond the two ends.
    """
    known_numbers, first_indices = np.unique(numbers, return_index=True)
    if known_numbers[-1] - known_numbers[0] + before + after >= MOST_SAMPLES:
        raise too_many_samples(source)
    all_numbers = np.arange(known_numbers[0] - before, known_numbers[-1] + after + 1)
    interval_s = (
        float(np.median(np.diff(sent_s[first_indices]) / np.diff(known_numbers)))
        if len(known_numbers) > 1
        else 1.0
    )
    probes_beyond_ends = all_numbers - np.clip(all_numbers, known_numbers[0], known_numbers[-1])
    input_indices = np.full(len(all_numbers), -1)
    input_indices[known_numbers - all_numbers[0]] = first_indices
    return np.interp(
        all_numbers, known_numbers, sent_s[first_indices]
    ) + probes_beyond_ends * interval_s, input_indices


def too_many_samples(source: str) -> InputError:
    return InputError(f"{source}: is past the limit of {MOST_SAMPLES:,} samples. Give a part of it.")
