"""This module reads a recording from a table of times and any of round trips, rates, delays and losses."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import chain

import numpy as np
from numpy.typing import NDArray

from spacenet.common.arrays import Floats
from spacenet.errors import InputError
from spacenet.readers.files.cells import column_key, is_number
from spacenet.readers.files.table import Row
from spacenet.readers.files.text import excerpt
from spacenet.readers.files.times import SECONDS_PER, TIME, is_dated, time_of
from spacenet.readers.limits import MOST_SAMPLES
from spacenet.readers.recordings.recording import LinkRecording, OneWay
from spacenet.readers.recordings.sequence import count_probes, too_many_samples, with_lost_probes

# Each unit is given as a multiple of the unit that a recording uses: ms, Mbit/s, or a share of 1.
_DELAY_UNITS = {"": 1.0, "msec": 1.0, "sec": 1e3} | {
    unit: 1e3 * seconds for unit, seconds in SECONDS_PER.items()
}
_RATE_UNITS = {"": 1.0} | {
    prefix + suffix: mbps
    for prefix, mbps in (("", 1e-6), ("k", 1e-3), ("m", 1.0), ("g", 1e3))
    for suffix in ("bps", "bits", "bit", "bitspersecond")
}
_LOSS_UNITS = {"": 1.0, "rate": 1.0, "ratio": 1.0, "pct": 0.01, "percent": 0.01}
_RATE, _DELAY, _LOSS = (
    "(?:rate|capacity|throughput|bandwidth|speed)",
    "(?:delay|owd|latency)",
    "(?:packet)?loss",
)
_DIRECTIONS = {"up": "(?:up|uplink|upload|ul)", "down": "(?:down|downlink|download|dl)"}
_QUANTITIES = {
    "rtt": (r"(?:pop)?(?:rtt|ping|(?:ping)?latency|roundtrip(?:time)?)", _DELAY_UNITS),
    "delay": ("delay|owd|onewaydelay", _DELAY_UNITS),
    "rate": ("rate|capacity|throughput|bandwidth|(?=[kmg]b)", _RATE_UNITS),
    "loss": (f"{_LOSS}|(?:pop)?pingdrop", _LOSS_UNITS),
    "lost": ("lost", {"": 1.0}),
    "seq": ("(?:icmp)?seq(?:no|uence)?", {"": 1.0}),
} | {
    f"{direction}_{name}": (f"{words}{quantity}{'?' * (name == 'rate')}|{quantity}{words}", units)
    for direction, words in _DIRECTIONS.items()
    for name, quantity, units in (
        ("rate", _RATE, _RATE_UNITS),
        ("delay", _DELAY, _DELAY_UNITS),
        ("loss", f"(?:{_LOSS})", _LOSS_UNITS),
    )
}
_MISSING = {"", "-", "*", "nan", "na", "n/a", "null", "none", "lost", "timeout", "inf"}
_FLAGS = {"false": 0.0, "no": 0.0, "true": 1.0, "yes": 1.0, "true_up": 1.0, "true_down": 1.0}
_LABELS = ("source|src", "destination|dst|host|target", "session")
_PLAUSIBLE_MS = (0.5, 20_000)  # A median delay outside this, with no unit given, is in another unit.


@dataclass(frozen=True)
class _Measurement:
    """This describes a column that holds a known quantity."""

    index: int
    title: str
    scale: float
    has_unit: bool


def is_header(cells: list[str]) -> bool:
    has_time = any(re.fullmatch(TIME, column_key(cell)) for cell in cells)
    has_values = any(name not in ("seq", "lost") for name, _ in _measurements(tuple(cells)))
    return has_time and has_values and not any(map(is_number, cells))


def read_rows(rows: Iterator[Row], source: str, notes: list[str]) -> LinkRecording:
    time_s, values = _read_columns(rows, source, notes)
    rtt_ms, shows_losses = values.get("rtt"), False
    up, down = (_one_way(values, direction) for direction in _DIRECTIONS)
    if rtt_ms is not None:
        # Programs write 0 or -1 for a probe that got no reply.
        rtt_ms[(rtt_ms <= 0) | (values.get("lost", np.zeros(1)) > 0)] = np.nan
        has_shares = up.loss is not None or down.loss is not None
        shows_losses = not has_shares and ("lost" in values or bool(np.isnan(rtt_ms).any()))
    elif up.delay_ms is not None and down.delay_ms is not None:
        rtt_ms = up.delay_ms + down.delay_ms
    if rtt_ms is not None and "seq" in values and values.keys() <= {"rtt", "seq", "lost"}:
        return _numbered_probes(time_s, rtt_ms, values["seq"], source)
    return LinkRecording(source, time_s, rtt_ms=rtt_ms, shows_losses=shows_losses, up=up, down=down)


def _numbered_probes(sent_s: Floats, rtt_ms: Floats, sequence: Floats, source: str) -> LinkRecording:
    if not (np.abs(sequence) < 1e15).all():
        raise InputError(f"{source}: a row lacks its sequence number. Fill it in, or remove that column.")
    order = np.lexsort((sequence, sent_s))
    numbers = count_probes(sent_s[order], sequence[order].astype(np.int64))
    all_sent_s, row_indices = with_lost_probes(sent_s[order], numbers, source)
    return LinkRecording(
        source,
        all_sent_s,
        rtt_ms=np.where(row_indices < 0, np.nan, rtt_ms[order][row_indices]),
        shows_losses=True,
    )


def _one_way(values: dict[str, Floats], direction: str) -> OneWay:
    """Return the measurements of one direction.

    A rate with no direction is the downlink's. A loss with no direction is that of the round trip, and is
    shared evenly between the two.
    """
    return OneWay(
        rate_mbps=values.get(f"{direction}_rate", values.get("rate") if direction == "down" else None),
        delay_ms=values.get(f"{direction}_delay", values.get("delay")),
        loss=values.get(f"{direction}_loss", 1 - np.sqrt(1 - values["loss"]) if "loss" in values else None),
    )


def _read_columns(rows: Iterator[Row], source: str, notes: list[str]) -> tuple[Floats, dict[str, Floats]]:
    """Return the rows' times, and the values of each quantity that has a value in some row."""
    if (first := next(rows, None)) is None:
        raise InputError(f"{source}: has a header but no rows. Add some.")
    titles: tuple[str, ...] = ()
    flow = [first.text(label) for label in _LABELS[:2]]
    times_s, sessions, samples = [], [], []
    for row in chain([first], rows):
        if row.titles is not titles:
            titles = row.titles
            columns = _checked_columns(row, first)
            labels = list(map(row.index, _LABELS))
        if [row.cell(index) for index in labels[:2]] != flow:
            raise row.error("is of another source or destination than the rows above. Give those of one flow")
        times_s.append(time_of(row))
        if is_dated(times_s[-1]) != is_dated(times_s[0]):
            raise row.error("dates and seconds from the start are mixed. Use one or the other")
        sessions.append(row.cell(labels[2]))
        samples.append([_value(row, name, column) for name, column in columns.items()])
        if len(samples) > MOST_SAMPLES:
            raise too_many_samples(source)
    values = dict(zip(columns, np.array(samples).T, strict=True))
    values = {name: series for name, series in values.items() if name == "rtt" or np.isfinite(series).any()}
    _check_units(values, columns, source)
    if "delay" in values and not values.keys() & {"up_delay", "down_delay"}:
        title = excerpt(columns["delay"].title)
        notes.append(f"{source}: took {title} for the delay in each direction, not the round trip")
    return _end_to_end(np.array(times_s), np.array(sessions), source, notes), values


def _checked_columns(row: Row, first: Row) -> dict[str, _Measurement]:
    columns: dict[str, _Measurement] = {}
    for name, column in _measurements(row.titles):
        if (earlier := columns.setdefault(name, column)) is not column:
            raise row.error(
                f"the columns {excerpt(earlier.title)} and {excerpt(column.title)} mean the same. Remove one"
            )
    if columns.keys() != dict(_measurements(first.titles)).keys():
        raise row.error("has other columns than the rows above. Give one recording in a file")
    return dict(sorted(columns.items()))


@lru_cache(maxsize=64)
def _measurements(titles: tuple[str, ...]) -> list[tuple[str, _Measurement]]:
    measurements = []
    for index, title in enumerate(titles):
        key = column_key(title.replace("%", "pct"))
        for name, (words, units) in _QUANTITIES.items():
            if match := re.fullmatch(f"(?:{words})({'|'.join(units)})", key):
                measurements.append((name, _Measurement(index, title, units[match[1]], bool(match[1]))))
                break
    return measurements


def _value(row: Row, name: str, column: _Measurement) -> float:
    text = row.cell(column.index).lower()
    if text in _MISSING:
        return math.nan
    if text in _FLAGS and name.endswith(("loss", "lost")):
        return _FLAGS[text]
    try:
        scale = column.scale
        if not text[-1].isdigit():  # The cell may have a unit of its own.
            number = text.rstrip("abcdefghijklmnopqrstuvwxyzµμ/%")
            if (unit := column_key(text[len(number) :].replace("%", "pct"))) and unit in _QUANTITIES[name][1]:
                text, scale = number.strip(), _QUANTITIES[name][1][unit]
        value = row.parse_number(text) * scale
        if value < 0 and name != "rtt":
            raise ValueError(f"{excerpt(text)} is negative")
        if value > 1 and name.endswith("loss"):
            raise ValueError(
                f"{excerpt(text)} is more than all packets. For percentages, end the title in _pct"
            )
    except ValueError as error:
        raise row.error(f"in column {excerpt(column.title)}, {error}") from None
    return value


def _check_units(values: dict[str, Floats], columns: dict[str, _Measurement], source: str) -> None:
    """Refuse a column with no unit in its title if its median is implausible in the default unit."""
    for name, column in columns.items():
        if (
            column.has_unit
            or name not in values
            or not len(positive_values := values[name][values[name] > 0])
        ):
            continue
        median = float(np.median(positive_values))
        is_rate = name.endswith("rate")
        least, most = (0, 100_000) if is_rate else _PLAUSIBLE_MS
        if name.endswith(("rtt", "delay", "rate")) and not least <= median <= most:
            unit, likely_unit = ("Mbit/s", "bps") if is_rate else ("ms", "s" if median < least else "us")
            raise InputError(
                f"{source}: the column {excerpt(column.title)} has a median of {median:g}, which is unlikely "
                f"in {unit}. Put its unit in the title, as in {excerpt(f'{column.title}_{likely_unit}')}."
            )


def _end_to_end(time_s: Floats, sessions: NDArray[np.str_], source: str, notes: list[str]) -> Floats:
    """Return the times with the sessions laid end to end, if each session counts from its own start."""
    falls = np.diff(time_s) < 0
    starts = np.flatnonzero(falls & ((sessions[1:] != sessions[:-1]) | (time_s[1:] == time_s[0]))) + 1
    if is_dated(time_s[0]) or not len(starts):
        return time_s
    interval_s = float(np.median(np.abs(np.diff(time_s))))
    parts = [part - part.min() for part in np.split(time_s, starts)]
    offsets_s = np.cumsum([0, *(part.max() + interval_s for part in parts[:-1])])
    notes.append(f"{source}: holds {len(parts):,} sessions, which were laid end to end")
    return np.concatenate([part + offset_s for part, offset_s in zip(parts, offsets_s, strict=True)])
