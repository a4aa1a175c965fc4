"""Tells when this machine's CPU, and not a link, held packets up. A machine that is merely busy has not."""

import bisect
from collections.abc import Collection
from itertools import pairwise

from spacenet.emulation.dataplane.state import Hop
from spacenet.emulation.machines.interface import Load

# Shares of the time between two samples. Each is about the least that could cost a transfer a tenth.
_SATURATED, _BEHIND, _STOLEN = 0.9, 0.2, 0.1


class LoadLog:
    """The machine's counters over the run, and the packets that the emulator itself dropped."""

    def __init__(self) -> None:
        self._samples: list[tuple[float, Load]] = []
        self._drops: list[tuple[float, Hop, int]] = []

    def add(self, time_s: float, load: Load) -> None:
        self._samples.append((time_s, load))

    def add_drops(self, end_s: float, hop: Hop, packets: int) -> None:
        """For the second that ended then."""
        self._drops.append((end_s, hop, packets))

    def drops(self, start_s: float, end_s: float, hops: Collection[Hop] | None = None) -> str | None:
        """Says so if packets were dropped for want of CPU in this time: on these hops, or on any."""
        first = bisect.bisect_right(self._drops, start_s, key=lambda drop: drop[0])
        last = bisect.bisect_left(self._drops, end_s + 1, key=lambda drop: drop[0])
        count = sum(packets for _, hop, packets in self._drops[first:last] if hops is None or hop in hops)
        return f"the emulator fell behind and dropped {count:,} packets" if count else None

    def saturation(self, start_s: float, end_s: float) -> str | None:
        """What ran out of CPU for at least a third of this time."""
        loads = self._spanning(start_s, end_s)
        causes = [cause for before, after in pairwise(loads) if (cause := _cause(before, after))]
        return max(causes, key=causes.count) if causes and 3 * len(causes) >= len(loads) - 1 else None

    def stall(self, start_s: float, end_s: float, delay_s: float) -> str | None:
        """What stalled in this time for long enough to account for at least half of such a delay."""
        first, last = (loads[0], loads[-1]) if (loads := self._spanning(start_s, end_s)) else (None, None)
        if first and last and last.stolen_s - first.stolen_s >= delay_s / 2:
            return "the hypervisor withheld this virtual machine's CPU"
        if first and last and last.relay_behind_s - first.relay_behind_s >= delay_s / 2:
            return "the relay was kept waiting"
        return self.saturation(start_s, end_s)

    def _spanning(self, start_s: float, end_s: float) -> list[Load]:
        first = max(0, bisect.bisect_right(self._samples, start_s, key=lambda sample: sample[0]) - 1)
        last = bisect.bisect_left(self._samples, end_s, key=lambda sample: sample[0])
        return [load for _, load in self._samples[first : last + 1]]


def _cause(before: Load, after: Load) -> str | None:
    elapsed_s = after.clock_s - before.clock_s
    softirq_s = [now - then for then, now in zip(before.core_softirq_s, after.core_softirq_s, strict=False)]
    if after.stolen_s - before.stolen_s >= _STOLEN * elapsed_s:
        return "the hypervisor withheld this virtual machine's CPU"
    if after.relay_behind_s - before.relay_behind_s >= _BEHIND * elapsed_s:
        return "the relay could not keep up"
    return "a core did nothing but move packets" if max(softirq_s) >= _SATURATED * elapsed_s else None
