"""This module reads a recording in any format, and tells the format from the content."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from spacenet.common.arrays import Floats
from spacenet.errors import InputError
from spacenet.readers.files.archives import read_document
from spacenet.readers.files.delimited import find_header
from spacenet.readers.files.table import Table, read_once
from spacenet.readers.files.text import unrecognised
from spacenet.readers.files.times import is_dated
from spacenet.readers.limits import MOST_TABLE_BYTES
from spacenet.readers.recordings import irtt, mahimahi, ping, tables
from spacenet.readers.recordings.recording import LinkRecording

LEAST_SAMPLES = 10
"""A recording with fewer samples is of no use. `LinkRecording.round_trips_ms` lets a caller ask for more."""

# No prober is this quick. Times in days fall below it, because a second is 1.2e-5 days.
_LEAST_INTERVAL_S = 5e-5
_FORMATS = (
    "a recording: the output of `ping -D`, IRTT's JSON, a Mahimahi trace, or a table with a column of times "
    "and one such as rtt_ms or down_mbps"
)


def read_recording(path: Path, notes: list[str]) -> LinkRecording:
    text, source = read_document(path, MOST_TABLE_BYTES, _is_recording, notes)
    if header := find_header(text, tables.is_header):
        rows = Table(read_once(text, source, notes), source, header, tables.is_header, notes)
        recording = tables.read_rows(iter(rows), source, notes)
    elif irtt.SIGNATURE.search(text):
        recording = irtt.read_irtt(text, source, notes)
    elif ping.SIGNATURE.search(text):
        recording = ping.read_ping(text, source, notes)
    elif mahimahi.SIGNATURE.match(text):
        # Even one line is a whole trace, of a steady rate.
        return mahimahi.read_mahimahi(read_once(text, source, notes), source, notes)
    else:
        raise unrecognised(text, source, _FORMATS)
    recording = _in_order(recording, notes)
    _check_enough(recording)
    return recording


def _is_recording(text: str) -> bool:
    signatures = (irtt.SIGNATURE, ping.SIGNATURE, mahimahi.SIGNATURE)
    return bool(find_header(text, tables.is_header)) or any(
        signature.search(text) for signature in signatures
    )


def _series(recording: LinkRecording) -> list[Floats]:
    """Return each series of round trips, rates or delays that the recording has."""
    all_series = [recording.rtt_ms]
    for direction in (recording.up, recording.down):
        all_series += [direction.rate_mbps, direction.delay_ms]
    return [series for series in all_series if series is not None]


def _in_order(recording: LinkRecording, notes: list[str]) -> LinkRecording:
    """Return the recording in order of time, with its times counted from the first sample.

    The repeated samples that overlapping files leave are dropped.
    """
    samples = np.nan_to_num(np.column_stack([recording.time_s, *_series(recording)]), nan=-1)
    kept = np.sort(np.unique(samples, axis=0, return_index=True)[1])
    kept = kept[np.argsort(recording.time_s[kept], kind="stable")]
    # Where several samples share a coarse time, equal values are a coincidence and not repeats.
    if (np.diff(recording.time_s[kept]) == 0).any():
        kept = np.argsort(recording.time_s, kind="stable")
    if repeats := len(samples) - len(kept):
        notes.append(f"{recording.source}: skipped samples that repeat another: {repeats:,}")
    recording = recording.only(kept)
    first_s = float(recording.time_s[0])
    return replace(
        recording, time_s=recording.time_s - first_s, start_unix_s=first_s if is_dated(first_s) else None
    )


def _check_enough(recording: LinkRecording) -> None:
    source, samples = recording.source, len(recording.time_s)
    usable = max((int(np.isfinite(series).sum()) for series in _series(recording)), default=0)
    if usable < LEAST_SAMPLES:
        raise InputError(
            f"{source}: has too little in it: {usable} of its {samples:,} samples have a round trip, a rate "
            f"or a delay, and at least {LEAST_SAMPLES} must. Record for longer, on a link that works."
        )
    if not recording.time_s[-1]:
        raise InputError(f"{source}: all its samples have the same time. Give the time of each.")
    if recording.interval_s < _LEAST_INTERVAL_S:
        raise InputError(
            f"{source}: its samples are {recording.interval_s:.2g} s apart, which suggests a "
            "spreadsheet's times in days. Give dates, or seconds."
        )
