"""This module reads Mahimahi's traces. Each line is the time in ms of one transmit opportunity."""

import re
from array import array
from pathlib import Path

import numpy as np

from spacenet.common.arrays import Ints
from spacenet.errors import InputError
from spacenet.readers.files.text import excerpt, filled_lines
from spacenet.readers.limits import MOST_SAMPLES
from spacenet.readers.recordings.recording import LinkRecording, OneWay
from spacenet.readers.recordings.sequence import too_many_samples

PACKET_BYTES = 1504
SIGNATURE = re.compile(
    r"\A\s*+(?:[^\d\s][^\n]*\n\s*+){0,10}(?:\d++[ \t]*+(?:\n\s*+|\Z)){1,5}+(?:\d++\s|\d*+\Z)"
)
_SAMPLE_MS = 100  # The rate is averaged over this long: eight packets at 1 Mbit/s.
_UPLINK = re.compile(r"(?<![a-z])(?:up|uplink|ul)(?![a-z])", re.IGNORECASE)


def read_mahimahi(text: str, source: str, notes: list[str]) -> LinkRecording:
    """Return the recording of one direction. That is the downlink, unless the file's name says up."""
    opportunities_ms = _opportunities_ms(text, source)
    period_ms = int(opportunities_ms[-1])
    if not period_ms:
        raise InputError(f"{source}: is a Mahimahi trace that lasts no time. Its last line must be above 0.")
    if period_ms > MOST_SAMPLES * _SAMPLE_MS:
        raise too_many_samples(source)
    edges_ms = np.append(np.arange(0, period_ms, _SAMPLE_MS), period_ms)
    # An opportunity at 100 ms belongs to the first 100 ms. One at 0 belongs to the last sample, because the
    # trace repeats.
    counts = np.bincount((opportunities_ms - 1) % period_ms // _SAMPLE_MS, minlength=len(edges_ms) - 1)
    direction = OneWay(
        rate_mbps=counts * PACKET_BYTES * 8 / 1000 / np.diff(edges_ms), opportunities_ms=opportunities_ms
    )
    is_up = bool(_UPLINK.search(Path(source).name))
    notes.append(f"{source}: read as a Mahimahi trace of the {'uplink' if is_up else 'downlink'}")
    return LinkRecording(
        source,
        edges_ms[:-1] / 1000,
        up=direction if is_up else OneWay(),
        down=OneWay() if is_up else direction,
    )


def _opportunities_ms(text: str, source: str) -> Ints:
    times_ms = array("q")
    for number, line in filled_lines(text):
        if line.isascii() and line.isdigit() and len(line) < 16:
            if times_ms and int(line) < times_ms[-1]:
                raise InputError(
                    f"{source}, line {number}: {line} is less than the number before, and the times of a "
                    "Mahimahi trace never fall. If these are round trips, give a table with the columns time "
                    "and rtt_ms."
                )
            times_ms.append(int(line))
        elif not line.startswith("#") and (times_ms or not _is_title(line)):
            raise InputError(
                f"{source}, line {number}: {excerpt(line)} is not a whole number of milliseconds, as each "
                "line of a Mahimahi trace is. For round trips, give a table with the columns time and rtt_ms."
            )
    return np.array(times_ms)


def _is_title(line: str) -> bool:
    """Return whether a line is a title. A single word or a quantity's name would be a column's header."""
    return " " in line and not re.search(r"(?i)rtt|ping|latency|delay|bps|bit/s", line)
