"""Tells when this machine's CPU, and not a link, held packets up. A machine that is merely busy has not."""

from collections import Counter
from collections.abc import Collection

import numpy as np

from spacenet.common.arrays import Floats
from spacenet.emulation.dataplane.state import Hop
from spacenet.emulation.machines.interface import Load
from spacenet.emulation.measure.spool import Spool, SpoolFile

# These are shares of the time between two samples. Each is about the least that could cost a transfer a
# tenth of its rate.
_SATURATED_SHARE = 0.9
_BEHIND_SHARE = 0.2
_STOLEN_SHARE = 0.1

_STOLEN = "the hypervisor withheld this virtual machine's CPU"
_RELAY_BEHIND = "the relay could not keep up"
_CORE_SATURATED = "a core did nothing but move packets"
_SHORTAGES = (None, _STOLEN, _RELAY_BEHIND, _CORE_SATURATED)
"""A sample stores its shortage as an index into this."""


class LoadLog:
    """Holds the machine's counters over the run, and the packets that the emulator itself dropped.

    The queries read the whole log back from disk, so they are meant for the end of the run.
    """

    def __init__(self, spool_file: SpoolFile) -> None:
        self._samples = Spool(spool_file, 4)
        """A sample has its time, the stolen time, the relay's time behind, and any shortage before it."""
        self._drops = Spool(spool_file, 4)
        """A record has the end of a second, the two nodes of a hop, and the packets dropped there."""
        self._latest_load: Load | None = None
        self._read_back: dict[Spool, Floats] = {}

    def add(self, time_s: float, load: Load) -> None:
        shortage = _shortage(self._latest_load, load) if self._latest_load else None
        self._latest_load = load
        self._samples.append((time_s, load.stolen_s, load.relay_behind_s, _SHORTAGES.index(shortage)))

    def add_drops(self, end_s: float, hop: Hop, packets: int) -> None:
        """Record the packets that the emulator dropped on a hop in the second that ended at `end_s`."""
        self._drops.append((end_s, *hop, packets))

    def drops(self, start_s: float, end_s: float, hops: Collection[Hop] | None = None) -> str | None:
        """Describe the packets dropped for want of CPU in this interval, on these hops or on any, if any."""
        columns = self._columns(self._drops)
        first = np.searchsorted(columns[0], start_s, "right")
        last = np.searchsorted(columns[0], end_s + 1, "left")
        drops = columns[1:, first:last].T.astype(np.int64).tolist()
        count = sum(packets for a, b, packets in drops if hops is None or (a, b) in hops)
        return f"the emulator fell behind and dropped {count:,} packets" if count else None

    def saturation(self, start_s: float, end_s: float) -> str | None:
        """Describe the commonest shortage, if the CPU was short for at least a third of this interval."""
        *_, shortage_codes = self._samples_spanning(start_s, end_s)
        # The first sample's shortage came before the interval.
        shortages = [_SHORTAGES[int(code)] for code in shortage_codes[1:].tolist() if code]
        if not shortages or 3 * len(shortages) < len(shortage_codes) - 1:
            return None
        return Counter(shortages).most_common(1)[0][0]

    def stall(self, start_s: float, end_s: float, delay_s: float) -> str | None:
        """Describe a stall in this interval that accounts for at least half of a delay, or any saturation."""
        times_s, stolen_s, relay_behind_s, _ = self._samples_spanning(start_s, end_s)
        if len(times_s) and stolen_s[-1] - stolen_s[0] >= delay_s / 2:
            return _STOLEN
        if len(times_s) and relay_behind_s[-1] - relay_behind_s[0] >= delay_s / 2:
            return "the relay was kept waiting"
        return self.saturation(start_s, end_s)

    def _samples_spanning(self, start_s: float, end_s: float) -> Floats:
        """Return the columns of the samples from the last before this interval to the first after it."""
        columns = self._columns(self._samples)
        first = max(0, int(np.searchsorted(columns[0], start_s, "right")) - 1)
        last = np.searchsorted(columns[0], end_s, "left")
        return columns[:, first : last + 1]

    def _columns(self, spool: Spool) -> Floats:
        if spool not in self._read_back or self._read_back[spool].shape[1] != len(spool):
            # A search would copy a column that is not contiguous, each time.
            self._read_back[spool] = np.ascontiguousarray(spool.columns())
        return self._read_back[spool]


def _shortage(before: Load, after: Load) -> str | None:
    """Describe what ran short of CPU between two samples, or return None if nothing did."""
    elapsed_s = after.clock_s - before.clock_s
    if after.stolen_s - before.stolen_s >= _STOLEN_SHARE * elapsed_s:
        return _STOLEN
    if after.relay_behind_s - before.relay_behind_s >= _BEHIND_SHARE * elapsed_s:
        return _RELAY_BEHIND
    cores = zip(before.core_softirq_s, after.core_softirq_s, strict=False)
    is_saturated = any(after_s - before_s >= _SATURATED_SHARE * elapsed_s for before_s, after_s in cores)
    return _CORE_SATURATED if is_saturated else None
