"""A terminal's link as a recording has it. A recording that is shorter than the run repeats."""

import math
from datetime import datetime
from typing import NamedTuple

import numpy as np

from spacenet.common.arrays import Floats, Ints
from spacenet.links.timetable import DOWN, UP, Timetable
from spacenet.readers.recordings.recording import LinkRecording

_MBPS_PER_CHANCE_A_MS = 1504 * 8 / 1000
"""Mahimahi's packet."""


class _RecordedWay(NamedTuple):
    """One direction of a recording, from 0 up to its duration. NaN was not measured."""

    start_s: Floats
    rate_mbps: Floats
    delay_ms: Floats
    loss: Floats


class ReplayedLink:
    """Times are in seconds from the start of the run, which is placed on UTC if the recording covers it."""

    def __init__(self, recording: LinkRecording, start: datetime) -> None:
        self.recording, self.period_s = recording, recording.duration_s
        into_s = start.timestamp() - (recording.start_unix_s or math.inf)
        self.skipped_s = into_s if -1 < into_s < self.period_s else 0.0
        """How far into the recording the run starts."""
        self._is_round_trip = recording.rtt_ms is not None and not _has_both_ways(recording)
        self._ways = [self._spans(DOWN), self._spans(UP)]

    def mean_rates_mbps(self, from_s: float, until_s: float) -> Floats:
        """Down and up; NaN where the recording has none."""
        means = []
        for way in (DOWN, UP):
            start_s, rows = self._between(way, from_s, until_s)
            means.append(
                np.average(self._ways[way].rate_mbps[rows], weights=np.diff(start_s, append=until_s))
            )
        return np.array(means)

    def timetable(
        self, way: int, from_s: float, until_s: float, steps_s: Floats, path_ms: Floats
    ) -> Timetable:
        """The recording is of the whole path, so the link adds what the plan's one-way `path_ms` lacks."""
        recorded_s, rows = self._between(way, from_s, until_s)
        start_s = np.union1d(recorded_s, steps_s[slice(*np.searchsorted(steps_s, [from_s, until_s]))])
        rows, spans = rows[np.searchsorted(recorded_s, start_s, side="right") - 1], self._ways[way]
        planned_ms = path_ms[np.maximum(np.searchsorted(steps_s, start_s, side="right") - 1, 0)]
        added_ms = spans.delay_ms[rows] - planned_ms
        if self._is_round_trip and way == UP:
            added_ms -= np.fmax(planned_ms - self._ways[DOWN].delay_ms[0], 0)
        return Timetable(start_s, spans.rate_mbps[rows], np.fmax(added_ms, 0), spans.loss[rows], np.empty(0))

    def share_quicker_than(self, rtt_ms: float) -> float:
        """Of the recorded round trips. No link can make up for a planned path that takes longer."""
        down, up = self._ways
        return float(np.mean(down.delay_ms + up.delay_ms < rtt_ms)) if len(down.loss) == len(up.loss) else 0.0

    def longest_hole_s(self, duration_s: float) -> float:
        """The longest stretch with no sample that a run meets, if it is far longer than usual. Else 0."""
        time_s = self.recording.time_s
        is_met = (time_s[1:] > self.skipped_s) & (time_s[:-1] < self.skipped_s + duration_s)
        hole_s = float(np.diff(time_s)[is_met].max(initial=0))
        return hole_s if hole_s > max(5.0, 10 * self.recording.interval_s) else 0.0

    def _between(self, way: int, from_s: float, until_s: float) -> tuple[Floats, Ints]:
        """When each span begins, and its row."""
        start_s = self._ways[way].start_s

        def place(time_s: float) -> int:
            rounds, rest_s = divmod(time_s + self.skipped_s, self.period_s)
            return int(rounds) * len(start_s) + int(np.searchsorted(start_s, rest_s, side="right")) - 1

        rounds, rows = np.divmod(np.arange(place(from_s), place(until_s) + 1), len(start_s))
        begins_s = np.clip(rounds * self.period_s + start_s[rows] - self.skipped_s, from_s, until_s)
        begins_s[0] = from_s
        return begins_s, rows

    def _spans(self, way: int) -> _RecordedWay:
        recording = self.recording
        one, time_s = (recording.down, recording.up)[way], recording.time_s
        if one.chances_ms is not None:
            return _from_chances(one.chances_ms)
        if recording.down.chances_ms is not None or recording.up.chances_ms is not None:
            return _RecordedWay(np.zeros(1), np.full(1, np.nan), np.full(1, np.nan), np.zeros(1))
        rate_mbps, delay_ms = (_filled(values, len(time_s)) for values in (one.rate_mbps, one.delay_ms))
        loss = np.zeros(len(time_s)) if one.loss is None else np.nan_to_num(one.loss)
        if self._is_round_trip and recording.rtt_ms is not None:
            # All that varies goes on the way up, so that a probe meets the sample of when it was sent.
            rtt_ms = _filled(recording.rtt_ms, len(time_s))
            delay_ms = (rtt_ms if way == UP else np.full(len(rtt_ms), rtt_ms.min())) - rtt_ms.min() / 2
            if recording.shows_losses:
                loss = np.isnan(recording.rtt_ms) * float(way == UP)
            if recording.down.rate_mbps is None and recording.up.rate_mbps is None:
                # A probe tells of an instant, and a rate of the time until the next.
                time_s = np.append(0, (time_s[:-1] + time_s[1:]) / 2)
        return _RecordedWay(time_s, rate_mbps, delay_ms, loss)


def _has_both_ways(recording: LinkRecording) -> bool:
    """A probe's one-way delays, as IRTT gives them, are no better than the clocks of its two ends."""
    delays = recording.up.delay_ms is not None and recording.down.delay_ms is not None
    return delays and not recording.shows_losses


def _filled(values: Floats | None, count: int) -> Floats:
    """A gap takes the value before it."""
    if values is None or not len(known := np.flatnonzero(np.isfinite(values))):
        return np.full(count, np.nan)
    return values[known[np.maximum(np.searchsorted(known, np.arange(count), side="right") - 1, 0)]]


def _from_chances(chances_ms: Ints) -> _RecordedWay:
    """Each millisecond has the rate of its chances, so those that no packet waits for are lost."""
    period_ms = chances_ms[-1]
    busy_ms, counts = np.unique(chances_ms % period_ms, return_counts=True)
    start_ms = np.union1d(busy_ms, np.append(busy_ms + 1, 0) % period_ms)
    rate_mbps = np.zeros(len(start_ms))
    rate_mbps[np.searchsorted(start_ms, busy_ms)] = counts * _MBPS_PER_CHANCE_A_MS
    return _RecordedWay(start_ms / 1000, rate_mbps, np.full(len(start_ms), np.nan), np.zeros(len(start_ms)))
