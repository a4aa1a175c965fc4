"""Tells which of a flow's slow or lost probes were the machine's doing, and not the network's."""

import math
from typing import Any

import numpy as np

from spacenet.common.arrays import Bools
from spacenet.emulation.measure.load import LoadLog
from spacenet.emulation.measure.ping import FlowProbes

_PING_TOLERANCE_MS = 2.0
_NOTABLE_SHARE = 0.05
"""A smaller share of the probes moves neither the median nor the 95th percentile that a run reports."""


def stalled_probes(probes: FlowProbes, loaded: Bools, load: LoadLog) -> tuple[float, str] | None:
    """Return when and how the CPU disturbed a notable share of the probes outside transfers, if it did."""
    excess_ms = probes.rtt_ms - probes.predicted_rtt_ms
    disturbed = ~loaded & ~np.isnan(probes.predicted_rtt_ms) & ~(excess_ms <= _PING_TOLERANCE_MS)
    blamed = []
    columns = (column[disturbed].tolist() for column in (probes.time_s, probes.rtt_ms, excess_ms))
    for sent_s, rtt_ms, late_ms in zip(*columns, strict=True):
        if math.isnan(rtt_ms):
            cause = load.drops(sent_s, sent_s)
        else:
            cause = load.stall(sent_s, sent_s + rtt_ms / 1000, late_ms / 1000)
        if cause:
            blamed.append((sent_s, cause))
    if len(blamed) <= _NOTABLE_SHARE * len(loaded):
        return None
    first_s, first_cause = blamed[0]
    return first_s, f"{len(blamed):,} probes were lost or slow while {first_cause}"


def overlong_queue(
    probes: FlowProbes, loaded: Bools, load: LoadLog, has_user_programs: bool
) -> tuple[float, str] | None:
    """Return when, and by how much, probes behind a transfer waited longer than the buffers allow, if so.

    Only the machine can have done that, whether its counters show it or not, unless users sent traffic too.
    """
    excess_ms = probes.rtt_ms - probes.predicted_rtt_ms - probes.most_queue_ms
    is_overlong = loaded & (excess_ms > _PING_TOLERANCE_MS)
    if is_overlong.sum() <= max(1, _NOTABLE_SHARE * loaded.sum()):
        return None
    times_s = probes.time_s[is_overlong]
    median_ms = float(np.median(excess_ms[is_overlong]))
    cause = load.stall(float(probes.time_s[loaded][0]), float(times_s[-1]), median_ms / 1000)
    if has_user_programs and not cause:
        return None
    finding = f"{len(times_s):,} probes waited a median of {median_ms:.1f} ms longer than the buffers allow"
    return float(times_s[0]), f"{finding}, after {cause or 'a stall'}"


def unexplained_delay(flow: dict[str, Any]) -> list[str]:
    """Return a warning if the flow's idle round trips are far off the plan.

    Not every slow machine shows in its own counters. An emulated processor, for example, looks idle.
    """
    error_ms = flow["ping"]["idle"]["median_error_ms"]
    if error_ms is None or error_ms <= _PING_TOLERANCE_MS:
        return []
    return [
        f"Round trips from {flow['source']} to {flow['destination']} are a median of {error_ms:.1f} ms off "
        "the plan, outside any transfer. Unless traffic of your own filled the links, the machine is slow."
    ]
