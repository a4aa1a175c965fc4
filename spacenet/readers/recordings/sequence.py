"""The probes that a list of replies leaves out, as their sequence numbers show."""

import numpy as np

from spacenet.common.arrays import Floats, Ints
from spacenet.errors import InputError
from spacenet.readers.limits import MOST_SAMPLES

WRAP = 1 << 16  # ICMP's sequence number has 16 bits.


def count_probes(sent_s: Floats, sequence: Ints) -> Ints:
    """Numbers for probes in order of time, that go on where `sequence` wraps round or starts again."""
    gaps_s, steps = np.diff(sent_s), np.diff(sequence)
    if not (steps > 0).any():
        return np.arange(len(sequence))
    interval_s = max(float(np.median(gaps_s[steps > 0] / steps[steps > 0])), 1e-6)
    # An outage may outlast a whole turn of the numbers, and then only the clock shows it.
    turns = np.round((gaps_s / interval_s - steps) / WRAP).astype(np.int64)
    counted = steps + WRAP * np.where(sequence.max() < WRAP, np.maximum(turns, 0), 0)
    starts_again = (sequence[1:] <= 1) & (steps < 0) & (sequence[:-1] < WRAP - 1000) & (gaps_s > 0.002)
    # A sender falls behind its interval, but never gets far ahead. Printed times are good to a few ms.
    is_too_fast = np.abs(counted) * interval_s > 4 * gaps_s + 2 * interval_s + 0.05
    counted[starts_again | is_too_fast | ((counted < 0) & (gaps_s > 0.005))] = 1
    return np.concatenate(([0], np.cumsum(counted)))


def with_lost_probes(
    sent_s: Floats, numbers: Ints, source: str, before: int = 0, after: int = 0
) -> tuple[Floats, Ints]:
    """When every probe was sent, and the place of each in the input, or -1. The first of duplicates counts.

    `before` and `after` are lost probes that are known to lie beyond the ends.
    """
    known, first = np.unique(numbers, return_index=True)
    if known[-1] - known[0] + before + after >= MOST_SAMPLES:
        raise too_many_samples(source)
    every = np.arange(known[0] - before, known[-1] + after + 1)
    interval_s = float(np.median(np.diff(sent_s[first]) / np.diff(known))) if len(known) > 1 else 1.0
    beyond = every - np.clip(every, known[0], known[-1])
    places = np.full(len(every), -1)
    places[known - every[0]] = first
    return np.interp(every, known, sent_s[first]) + beyond * interval_s, places


def too_many_samples(source: str) -> InputError:
    return InputError(f"{source}: is past the limit of {MOST_SAMPLES:,} samples. Give a part of it.")
