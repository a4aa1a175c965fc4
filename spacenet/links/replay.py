"""This module replays a recording on a terminal's link. A recording that is shorter than the run repeats."""

import math
from datetime import datetime
from typing import NamedTuple

import numpy as np

from spacenet.common.arrays import Floats, Ints
from spacenet.links.timetable import DOWN, UP, Timetable
from spacenet.readers.recordings.recording import LinkRecording

_MBPS_PER_PACKET_PER_MS = 1504 * 8 / 1000
"""This is the rate of one transmit opportunity a millisecond. Mahimahi's opportunities carry 1,504 bytes."""


class _RecordedDirection(NamedTuple):
    """This is one direction of a recording, from 0 up to its duration. NaN marks what was not measured."""

    start_s: Floats
    rate_mbps: Floats
    delay_ms: Floats
    loss: Floats


class ReplayedLink:
    """This is a terminal's link that follows a recording. Times are in seconds from the start of the run.

    If the recording covers the run's start in UTC, the replay begins there. Otherwise it begins at 0.
    """

    def __init__(self, recording: LinkRecording, start: datetime) -> None:
        self.recording = recording
        self.period_s = recording.duration_s
        into_s = start.timestamp() - (recording.start_unix_s or math.inf)
        self.skipped_s = into_s if -1 < into_s < self.period_s else 0.0
        """This is how far into the recording the run starts."""
        self._is_round_trip = recording.rtt_ms is not None and not _has_one_way_delays(recording)
        self._directions = [self._spans(DOWN), self._spans(UP)]

    def mean_rates_mbps(self, from_s: float, until_s: float) -> Floats:
        """Return the mean downlink and uplink rates in an interval, or NaN where the recording has none."""
        means = []
        for direction in (DOWN, UP):
            start_s, rows = self._between(direction, from_s, until_s)
            means.append(
                np.average(
                    self._directions[direction].rate_mbps[rows], weights=np.diff(start_s, append=until_s)
                )
            )
        return np.array(means)

    def timetable(
        self, direction: int, from_s: float, until_s: float, steps_s: Floats, path_ms: Floats
    ) -> Timetable:
        """Return one direction's timetable for an interval.

        The recording is of the whole path, so the link adds only the delay that the plan's one-way `path_ms`
        lacks.
        """
        recorded_s, rows = self._between(direction, from_s, until_s)
        start_s = np.union1d(recorded_s, steps_s[slice(*np.searchsorted(steps_s, [from_s, until_s]))])
        rows = rows[np.searchsorted(recorded_s, start_s, side="right") - 1]
        spans = self._directions[direction]
        planned_ms = path_ms[np.maximum(np.searchsorted(steps_s, start_s, side="right") - 1, 0)]
        added_ms = spans.delay_ms[rows] - planned_ms
        if self._is_round_trip and direction == UP:
            added_ms -= np.fmax(planned_ms - self._directions[DOWN].delay_ms[0], 0)
        return Timetable(start_s, spans.rate_mbps[rows], np.fmax(added_ms, 0), spans.loss[rows], np.empty(0))

    def share_quicker_than(self, rtt_ms: float) -> float:
        """Return the share of the recorded round trips that are quicker than `rtt_ms`.

        The link cannot reproduce those if the planned path alone takes `rtt_ms`.
        """
        down, up = self._directions
        return float(np.mean(down.delay_ms + up.delay_ms < rtt_ms)) if len(down.loss) == len(up.loss) else 0.0

    def longest_hole_s(self, duration_s: float) -> float:
        """Return the longest gap between samples that a run meets, or 0 if no gap is unusually long."""
        time_s = self.recording.time_s
        is_met = (time_s[1:] > self.skipped_s) & (time_s[:-1] < self.skipped_s + duration_s)
        hole_s = float(np.diff(time_s)[is_met].max(initial=0))
        return hole_s if hole_s > max(5.0, 10 * self.recording.interval_s) else 0.0

    def _between(self, direction: int, from_s: float, until_s: float) -> tuple[Floats, Ints]:
        """Return when each recorded span in an interval begins, and the span's row in the recording."""
        start_s = self._directions[direction].start_s

        def place(time_s: float) -> int:
            rounds, rest_s = divmod(time_s + self.skipped_s, self.period_s)
            return int(rounds) * len(start_s) + int(np.searchsorted(start_s, rest_s, side="right")) - 1

        rounds, rows = np.divmod(np.arange(place(from_s), place(until_s) + 1), len(start_s))
        begins_s = np.clip(rounds * self.period_s + start_s[rows] - self.skipped_s, from_s, until_s)
        begins_s[0] = from_s
        return begins_s, rows

    def _spans(self, direction: int) -> _RecordedDirection:
        recording = self.recording
        recorded = (recording.down, recording.up)[direction]
        time_s = recording.time_s
        if recorded.opportunities_ms is not None:
            return _from_opportunities(recorded.opportunities_ms)
        if recording.down.opportunities_ms is not None or recording.up.opportunities_ms is not None:
            return _RecordedDirection(np.zeros(1), np.full(1, np.nan), np.full(1, np.nan), np.zeros(1))
        rate_mbps, delay_ms = (
            _filled(values, len(time_s)) for values in (recorded.rate_mbps, recorded.delay_ms)
        )
        loss = np.zeros(len(time_s)) if recorded.loss is None else np.nan_to_num(recorded.loss)
        if self._is_round_trip and recording.rtt_ms is not None:
            # All the varying delay is put on the uplink, so that a probe meets the sample of the time at
            # which it was sent.
            rtt_ms = _filled(recording.rtt_ms, len(time_s))
            delay_ms = (rtt_ms if direction == UP else np.full(len(rtt_ms), rtt_ms.min())) - rtt_ms.min() / 2
            if recording.shows_losses:
                loss = np.isnan(recording.rtt_ms) * float(direction == UP)
            if recording.down.rate_mbps is None and recording.up.rate_mbps is None:
                # A probe describes an instant, so it holds from halfway since the last probe. A rate
                # describes the time until the next sample.
                time_s = np.append(0, (time_s[:-1] + time_s[1:]) / 2)
        return _RecordedDirection(time_s, rate_mbps, delay_ms, loss)


def _has_one_way_delays(recording: LinkRecording) -> bool:
    """Return whether the recording has a delay for each direction that can be trusted.

    A probe's one-way delays, as IRTT gives them, are no better than the clocks at its two ends.
    """
    has_delays = recording.up.delay_ms is not None and recording.down.delay_ms is not None
    return has_delays and not recording.shows_losses


def _filled(values: Floats | None, count: int) -> Floats:
    """Return the values with each gap filled by the value before it, or all NaN if there are no values."""
    if values is None or not len(known := np.flatnonzero(np.isfinite(values))):
        return np.full(count, np.nan)
    return values[known[np.maximum(np.searchsorted(known, np.arange(count), side="right") - 1, 0)]]


def _from_opportunities(opportunities_ms: Ints) -> _RecordedDirection:
    """Return the direction that a Mahimahi trace's transmit opportunities describe.

    Each millisecond gets the rate of its opportunities, so an opportunity that no packet waits for is wasted.
    """
    period_ms = opportunities_ms[-1]
    busy_ms, counts = np.unique(opportunities_ms % period_ms, return_counts=True)
    start_ms = np.union1d(busy_ms, np.append(busy_ms + 1, 0) % period_ms)
    rate_mbps = np.zeros(len(start_ms))
    rate_mbps[np.searchsorted(start_ms, busy_ms)] = counts * _MBPS_PER_PACKET_PER_MS
    return _RecordedDirection(
        start_ms / 1000, rate_mbps, np.full(len(start_ms), np.nan), np.zeros(len(start_ms))
    )
