"""Gathers the evidence against the CPU from all of a run's measurements, and gives one verdict."""

from typing import Any

import numpy as np

from spacenet.common.arrays import Bools
from spacenet.emulation.measure.load import LoadLog, Shortage
from spacenet.results.journal import Journal
from spacenet.results.measured import Probes

_PING_TOLERANCE_MS = 2.0
_NOTABLE_SHARE = 0.05
"""A smaller share of the probes moves neither the median nor the 95th percentile that a run reports."""
_ADVICE = "send less, cap the links with emulation.max_rate_mbps, or use a faster or quieter machine"
_HYPERVISOR_ADVICE = "run it again, or on a machine whose cores are its own"


class CpuVerdict:
    """Decides whether the CPU limited a run, so that the run warns once however many flows it has."""

    def __init__(self, load: LoadLog) -> None:
        self._load = load
        self._spoilt: list[tuple[str, Shortage]] = []
        """This holds the name of each measurement that the CPU spoilt, with the evidence."""
        self._slow_flows: list[tuple[float, str]] = []
        """This holds the median excess in ms, and the name, of each flow that is slow for no known cause."""

    def add_transfer(self, name: str, shortage: Shortage | None) -> None:
        if shortage:
            self._spoilt.append((name, shortage))

    def add_probes(self, ends: str, probes: Probes, is_excused: Bools) -> None:
        """Judge the probes of a flow, whose `ends` read "from A to B".

        Probes that are excused, or that may have met a queue, say nothing about the machine.
        """
        answered = probes.only(~is_excused & ~np.isnan(probes.rtt_ms - probes.predicted_rtt_ms))
        returned_s = answered.time_s + answered.rtt_ms / 1000
        judged = answered.only(~self._load.met_queue(answered.time_s, returned_s))
        excess_ms = judged.rtt_ms - judged.predicted_rtt_ms
        slow = int((excess_ms > _PING_TOLERANCE_MS).sum())
        if slow <= max(1, _NOTABLE_SHARE * len(probes)):
            return
        harm = f"{slow:,} probes were slow"
        if shortage := self._load.stalls_behind(harm, slow / len(judged), judged.time_s):
            self._spoilt.append((f"ping {ends}", shortage))
        elif 2 * slow > len(judged):
            self._slow_flows.append((float(np.median(excess_ms)), ends))

    def add_to(self, summary: dict[str, Any], journal: Journal) -> None:
        """Set the run's `cpu_limited`, and add the event and the warning that go with it."""
        finding = self._finding()
        summary["emulation"]["cpu_limited"] = finding is not None
        if finding:
            name, shortage = finding
            cause = ", as the hypervisor withheld this virtual machine's CPU" * shortage.is_hypervisors
            advice = _HYPERVISOR_ADVICE if shortage.is_hypervisors else _ADVICE
            detail = f"{name}: {shortage.evidence}{cause}"
            journal.add_event({"time_s": shortage.time_s, "kind": "cpu-limited", "detail": detail})
            summary["warnings"].append(f"This machine's CPU, not a link, limited {detail}; {advice}.")
        elif self._slow_flows:
            # Not every slow machine shows in its own counters. An emulated processor looks idle, for example.
            excess_ms, ends = max(self._slow_flows)
            summary["warnings"].append(
                f"Round trips {ends}{_and_more(len(self._slow_flows) - 1, 'flow')} are a median of "
                f"{excess_ms:.1f} ms over the plan while no link shows a queue. Unless a qdisc of your own "
                "delays them, the machine is slow."
            )

    def _finding(self) -> tuple[str, Shortage] | None:
        """Return what the CPU limited and the evidence, or None if it limited nothing."""
        if shortage := self._load.shortage():
            return f"this run, first at {int(shortage.time_s):,} s", shortage
        if not self._spoilt:
            return None
        name, shortage = min(self._spoilt, key=lambda spoilt: spoilt[1].time_s)
        return name + _and_more(len(self._spoilt) - 1, "measurement"), shortage


def _and_more(count: int, noun: str) -> str:
    return f" (and {count:,} other {noun}{'s' * (count > 1)})" if count else ""
