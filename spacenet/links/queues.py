"""This module sizes a link's buffer, and the GSO packets that suit that buffer."""

import numpy as np

from spacenet.common.arrays import Floats, Ints
from spacenet.common.rates import ETHERNET_HEADER_BYTES
from spacenet.scenario.experiment import Emulation
from spacenet.scenario.schema import Scenario

_LEAST_PACKETS = 3
"""TCP sends up to three packets for one acknowledgement. With less room it loses some at any window."""


def frame_bytes(settings: Emulation) -> int:
    """Return the size of a full packet, as a link's rate and buffer count it."""
    return settings.mtu + ETHERNET_HEADER_BYTES


def terminal_queue(scenario: Scenario) -> Emulation:
    """Return the settings for a terminal's link, where the access profile may size the buffer."""
    if scenario.access.queue_s is None:
        return scenario.emulation
    size = {"queue_s": scenario.access.queue_s, "queue_bytes": None, "queue_packets": None}
    return scenario.emulation.model_copy(update=size)


def buffer_bytes(settings: Emulation, rate_mbps: Floats) -> Floats:
    """Return the buffer size of links of these rates. A buffer given in packets holds full-size ones."""
    if settings.queue_packets is not None:
        return np.full_like(rate_mbps, settings.queue_packets * frame_bytes(settings))
    if settings.queue_bytes is not None:
        return np.full_like(rate_mbps, settings.queue_bytes)
    return np.maximum(np.rint(rate_mbps * 125_000 * settings.queue_s), _LEAST_PACKETS * frame_bytes(settings))


def gso_segments(settings: Emulation, buffers_bytes: Ints) -> Ints:
    """Return how many TCP segments a GSO packet may hold on links with these buffers.

    A GSO packet takes at most an eighth of the buffer, because a full buffer drops it whole. The number is a
    power of two from 1 to 64, so that it seldom changes.
    """
    fitting = np.clip(buffers_bytes / (8 * frame_bytes(settings)), 1, 64)
    return np.exp2(np.floor(np.log2(fitting))).astype(np.int64)
