"""Tests the statistics by which two sets of round trips are compared."""

import numpy as np
import pytest
from scipy.stats import wasserstein_distance

from spacenet.results.round_trips import SlotFigures, slot_figures, w1_ms

MINUTE_S = 1_734_544_800


def test_w1_is_scipys_on_the_replies():
    random = np.random.default_rng(0)
    a_ms, b_ms = random.gamma(2, 9, 500).round(), random.normal(25, 3, 77)
    assert w1_ms(np.append(a_ms, np.nan), b_ms) == pytest.approx(wasserstein_distance(a_ms, b_ms))


def probes(interval_s):
    """Return probes that alternate between 20 and 26 ms, plus 70 ms for 0.1 s after each slot boundary."""
    since_s = np.arange(0.001, 120, interval_s)
    rtt_ms = 20 + 6 * (since_s // 15 % 2) + 70 * (since_s % 15 < 0.1)
    rtt_ms[::97] = np.nan
    return MINUTE_S + 12 + since_s, rtt_ms


def test_shifts_and_spikes_are_found_on_utc():
    unix_s, rtt_ms = probes(0.01)
    assert slot_figures(unix_s, rtt_ms) == SlotFigures(7, 6, 70, 0)
    assert slot_figures(unix_s + 2, rtt_ms, 15, 14) == SlotFigures(7, 6, 70, 0)
    assert slot_figures(unix_s + 2, rtt_ms).spike_ms <= 6


def test_too_few_probes_give_no_figure():
    assert slot_figures(*probes(0.2)) == SlotFigures(7, 6, None)
    assert slot_figures(*(column[:900] for column in probes(0.01))) == SlotFigures()
