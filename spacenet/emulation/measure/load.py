"""Records the links' counters and the machine's lateness, and tells when the CPU held packets up.

The CPU was the limit if the emulator dropped more than a handful of packets, or if the shaper was behind for
a tenth of the time that data flowed. It does not matter who sent the data. A machine that is merely busy
was not the limit, and nor was one that a hypervisor took time from without making anything late.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from spacenet.common.arrays import Bools, Floats
from spacenet.emulation.dataplane.state import Hop
from spacenet.emulation.machines.interface import Load
from spacenet.emulation.measure.spool import Spool, SpoolFile

_HANDFUL_PACKETS = 100
_HANDFUL_SHARE = 1e-5
"""Drops are a handful if they are under both limits. The share is of the packets that the links sent."""
_BEHIND_SHARE = 0.1
_WINDOW_S = 10.0
"""Lateness is judged over this much time with data, so that a long run does not hide a short overload."""
_SATURATED_SHARE = 0.9
"""netem does not count its lateness. It is taken to be behind while a core moves packets for this share."""
_BUSY_SHARE = 0.1
"""Backlogs are read once a second. A link that sent for this share of it may have had a queue in between."""
_TICK_S = 0.01
"""/proc/stat counts in ticks of this length, so the difference of two readings may be a tick too much."""
_ACCOUNTING_SHARE = 0.5
"""A cause accounts for a harm if it is at least this share of the harm's size."""


class Shortage(NamedTuple):
    """Says when and how the CPU held packets up."""

    time_s: float
    evidence: str
    """This is a clause for the warning, such as "the emulator dropped 5,406 packets"."""
    is_hypervisors: bool = False
    """This is true if the time that a hypervisor withheld accounts for the shortage."""


class _Intervals(NamedTuple):
    """Holds the intervals between the machine's samples. Each field has an element for each interval."""

    start_s: Floats
    end_s: Floats
    behind_s: Floats
    stolen_s: Floats
    """The hypervisor withheld one core for at least this long."""


class LoadLog:
    """Holds the counters of the machine and of the links over the run.

    The queries read the whole log back from disk, so they are meant for the end of the run.
    """

    def __init__(self, spool_file: SpoolFile) -> None:
        self._intervals = Spool(spool_file, len(_Intervals._fields))
        self._traffic = Spool(spool_file, 4)
        """A second in which data flowed has its start, its end, the packets sent, and 1 if any queued."""
        self._drops = Spool(spool_file, 4)
        """A record has the end of a second, the two nodes of a hop, and the packets dropped there."""
        self._latest_sample: tuple[float, Load] | None = None
        self._counted_until_s = 0.0
        self._has_relay = True
        self._read_back: dict[Spool, Floats] = {}

    def add(self, time_s: float, load: Load) -> None:
        """Record a sample of the machine's counters."""
        self._has_relay = load.relay_behind_s is not None
        if self._latest_sample:
            previous_s, previous = self._latest_sample
            behind_s = _behind_s(previous, load)
            # The relay counts a stall when the stall is over, so it may have begun before the last sample.
            start_s = min(previous_s, time_s - behind_s)
            stolen_s = _most_on_a_core_s(previous.core_stolen_s, load.core_stolen_s)
            self._intervals.append((start_s, time_s, behind_s, stolen_s))
        self._latest_sample = time_s, load

    def add_traffic(self, end_s: float, rows: Sequence[Mapping[str, Any]]) -> None:
        """Record the rows of traffic.csv for the second that ended at `end_s`."""
        if rows:
            packets = sum(row["packets"] for row in rows)
            self._traffic.append((self._counted_until_s, end_s, packets, any(map(_shows_queue, rows))))
        self._counted_until_s = end_s

    def add_drops(self, end_s: float, hop: Hop, packets: int) -> None:
        """Record the packets that the emulator dropped on a hop in the second that ended at `end_s`."""
        self._drops.append((end_s, *hop, packets))

    def shortage(
        self, start_s: float = 0.0, end_s: float = math.inf, hops: Collection[Hop] | None = None
    ) -> Shortage | None:
        """Return how the CPU was the limit in this interval, or None. Drops count on `hops`, or on any."""
        intervals = _Intervals(*self._columns(self._intervals))
        data_start_s, data_end_s, *_ = self._columns(self._traffic)
        is_judged = (start_s < intervals.end_s) & (intervals.start_s < end_s)
        is_judged &= _overlap(intervals.start_s, intervals.end_s, data_start_s, data_end_s)
        intervals = _Intervals(*(column[is_judged] for column in intervals))
        is_late = _in_late_window(intervals)
        dropped, drop_ends_s = self._notable_drops(start_s, end_s, hops)
        clauses, times_s = [], []
        if dropped:
            clauses.append(f"the emulator dropped {dropped:,} packet{'s' * (dropped > 1)}")
            times_s.append(drop_ends_s[0] - 1)
        if is_late.any():
            late_s = _duration(intervals.behind_s[is_late].sum())
            cause = "the relay was behind" if self._has_relay else "a core did nothing but move packets"
            clauses.append(f"{cause} for {late_s}")
            is_behind = intervals.behind_s >= _BEHIND_SHARE * (intervals.end_s - intervals.start_s)
            times_s.append(intervals.start_s[np.argmax(is_late & is_behind)])
        if not clauses:
            return None
        is_harmed = is_late | _overlap(intervals.start_s, intervals.end_s, drop_ends_s - 1, drop_ends_s)
        is_hypervisors = _was_stolen(intervals.behind_s[is_harmed], intervals.stolen_s[is_harmed])
        return Shortage(max(start_s, float(min(times_s))), " and ".join(clauses), is_hypervisors)

    def stalls_behind(self, harm: str, harmed_share: float, times_s: Floats) -> Shortage | None:
        """Return the stalls that account for a harm to a measurement, or None if there were too few.

        The measurement ran at `times_s`, and lost `harmed_share` of its rate or had that share of slow
        probes. A stall is the relay's own lateness or, under netem, time that a hypervisor withheld.
        """
        intervals = _Intervals(*self._columns(self._intervals))
        if not len(intervals.end_s):
            return None
        indices = np.minimum(np.searchsorted(intervals.end_s, times_s), len(intervals.end_s) - 1)
        start_s, end_s, behind_s, stolen_s = (column[np.unique(indices)] for column in intervals)
        stalled_s = behind_s if self._has_relay else stolen_s
        if stalled_s.sum() <= _ACCOUNTING_SHARE * harmed_share * (end_s - start_s).sum():
            return None
        cause = "the relay was behind" if self._has_relay else "a core stood still"
        return Shortage(
            max(0.0, float(start_s[np.argmax(stalled_s > 0)])),
            f"{harm} while {cause} for {_duration(stalled_s.sum())}",
            _was_stolen(stalled_s, stolen_s),
        )

    def met_queue(self, start_s: Floats, end_s: Floats) -> Bools:
        """Return, for each of these intervals, whether the counters of any link show a queue in it."""
        traffic = self._columns(self._traffic)
        queue_start_s, queue_end_s, *_ = traffic[:, traffic[3] > 0]
        # A backlog at the end of one second is still there at the start of the next.
        return _overlap(start_s, end_s, queue_start_s, queue_end_s + 1)

    def _notable_drops(
        self, start_s: float, end_s: float, hops: Collection[Hop] | None
    ) -> tuple[int, Floats]:
        """Return the emulator's drops and the ends of their seconds, or none if they were only a handful."""
        drops = self._columns(self._drops)
        drops = drops[:, (start_s < drops[0]) & (drops[0] < end_s + 1)]
        if hops is not None:
            drops = drops[:, [(a, b) in hops for a, b in drops[1:3].T.astype(np.int64).tolist()]]
        dropped = int(drops[3].sum())
        data_start_s, data_end_s, packets, _ = self._columns(self._traffic)
        sent = packets[(start_s < data_end_s) & (data_start_s < end_s)].sum()
        is_handful = dropped < min(_HANDFUL_PACKETS, _HANDFUL_SHARE * sent)
        return (0, np.empty(0)) if is_handful else (dropped, drops[0])

    def _columns(self, spool: Spool) -> Floats:
        if spool not in self._read_back or self._read_back[spool].shape[1] != len(spool):
            # A search would copy a column that is not contiguous, each time.
            self._read_back[spool] = np.ascontiguousarray(spool.columns())
        return self._read_back[spool]


def _behind_s(before: Load, after: Load) -> float:
    """Return for how long the shaper was behind between two samples."""
    if before.relay_behind_s is not None and after.relay_behind_s is not None:
        return after.relay_behind_s - before.relay_behind_s
    softirq_s = _most_on_a_core_s(before.core_softirq_s, after.core_softirq_s)
    return softirq_s if softirq_s >= _SATURATED_SHARE * (after.clock_s - before.clock_s) else 0.0


def _most_on_a_core_s(before_s: Sequence[float], after_s: Sequence[float]) -> float:
    """Return the time that a counter surely gained on the core where it gained most.

    A packet waits for one core at a time, so a sum over the cores would overstate its wait.
    """
    gains_s = (end_s - start_s for start_s, end_s in zip(before_s, after_s, strict=False))
    return max(0.0, round(max(gains_s, default=0.0) - _TICK_S, 6))


def _shows_queue(row: Mapping[str, Any]) -> bool:
    """Return whether a row of traffic.csv shows that packets may have waited at its link."""
    is_busy = row["mbps"] >= _BUSY_SHARE * row["rate_mbps"]
    return bool(is_busy or row["queue_ms"] or row["dropped_queue"] or row["marked"])


def _overlap(start_s: Floats, end_s: Floats, span_start_s: Floats, span_end_s: Floats) -> Bools:
    """Return whether each interval overlaps any of some spans, whose starts and ends are both in order."""
    begun = np.searchsorted(span_start_s, end_s, "left")
    ended = np.searchsorted(span_end_s, start_s, "right")
    overlaps: Bools = begun > ended
    return overlaps


def _in_late_window(intervals: _Intervals) -> Bools:
    """Return whether each interval is in a window in which the shaper was behind for a notable share.

    The intervals are laid end to end. If they are shorter than a window in all, they make one window.
    """
    elapsed_s = np.concatenate(([0], np.cumsum(intervals.end_s - intervals.start_s)))
    behind_s = np.concatenate(([0], np.cumsum(intervals.behind_s)))
    window_s = min(_WINDOW_S, elapsed_s[-1])
    firsts = np.flatnonzero(elapsed_s[:-1] + window_s <= elapsed_s[-1])
    ends = np.searchsorted(elapsed_s, elapsed_s[firsts] + window_s)
    is_late = behind_s[ends] - behind_s[firsts] > _BEHIND_SHARE * (elapsed_s[ends] - elapsed_s[firsts])
    numbers = np.arange(len(intervals.end_s), dtype=float)
    return _overlap(numbers, numbers + 1, firsts[is_late].astype(float), ends[is_late].astype(float))


def _was_stolen(stalled_s: Floats, stolen_s: Floats) -> bool:
    """Return whether the time that a hypervisor withheld accounts for the stalls of the same intervals."""
    return bool(np.minimum(stalled_s, stolen_s).sum() > _ACCOUNTING_SHARE * stalled_s.sum())


def _duration(time_s: float) -> str:
    return f"{time_s:,.1f} s" if time_s >= 1 else f"{1000 * time_s:.0f} ms"
