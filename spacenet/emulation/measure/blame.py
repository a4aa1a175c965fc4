"""Which of a flow's slow or lost probes were the machine's doing, and not the network's."""

import math
from typing import Any

import numpy as np

from spacenet.common.arrays import Bools
from spacenet.emulation.measure.load import LoadLog
from spacenet.emulation.measure.ping import FlowProbes

_PING_TOLERANCE_MS = 2.0
_NOTABLE_SHARE = 0.05
"""Of the probes. Fewer move neither the median nor the 95th percentile that a run reports."""


def stalled_probes(probes: FlowProbes, loaded: Bools, load: LoadLog) -> tuple[float, str] | None:
    """When and how the CPU disturbed a notable share of probes, outside any transfer."""
    excess_ms = probes.rtt_ms - probes.predicted_rtt_ms
    disturbed = ~loaded & ~np.isnan(probes.predicted_rtt_ms) & ~(excess_ms <= _PING_TOLERANCE_MS)
    blamed = []
    for sent_s, rtt_ms, late_ms in zip(
        *(one[disturbed].tolist() for one in (probes.sent_s, probes.rtt_ms, excess_ms)), strict=True
    ):
        is_lost = math.isnan(rtt_ms)
        if (
            cause := load.drops(sent_s, sent_s)
            if is_lost
            else load.stall(sent_s, sent_s + rtt_ms / 1000, late_ms / 1000)
        ):
            blamed.append((sent_s, cause))
    if len(blamed) <= _NOTABLE_SHARE * len(loaded):
        return None
    return blamed[0][0], f"{len(blamed):,} probes were lost or slow while {blamed[0][1]}"


def overlong_queue(
    probes: FlowProbes, loaded: Bools, load: LoadLog, has_user_programs: bool
) -> tuple[float, str] | None:
    """When, and by how much, probes behind a transfer waited longer than its buffers can hold them.

    Only the machine can have done that, whether its counters show it or not, unless users sent traffic too.
    """
    excess_ms = probes.rtt_ms - probes.predicted_rtt_ms - probes.most_queue_ms
    over = loaded & (excess_ms > _PING_TOLERANCE_MS)
    if over.sum() <= max(1, _NOTABLE_SHARE * loaded.sum()):
        return None
    times_s, median_ms = probes.sent_s[over], float(np.median(excess_ms[over]))
    cause = load.stall(float(probes.sent_s[loaded][0]), float(times_s[-1]), median_ms / 1000)
    if has_user_programs and not cause:
        return None
    what = f"{over.sum():,} probes waited a median of {median_ms:.1f} ms longer than the buffers allow"
    return float(times_s[0]), f"{what}, after {cause or 'a stall'}"


def unexplained_delay(flow: dict[str, Any]) -> list[str]:
    """Not every slow machine shows in its own counters: an emulated processor, for one, looks idle."""
    error_ms = flow["ping"]["idle"]["median_error_ms"]
    if error_ms is None or error_ms <= _PING_TOLERANCE_MS:
        return []
    return [
        f"Round trips from {flow['source']} to {flow['destination']} are a median of {error_ms:.1f} ms off "
        "the plan, outside any transfer. Unless traffic of your own filled the links, the machine is slow."
    ]
