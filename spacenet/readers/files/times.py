"""This module reads the time of a row in a table: a date, Unix time, or seconds from a start."""

import re
from functools import lru_cache

from spacenet.readers.files.cells import column_key, is_number
from spacenet.readers.files.table import Row
from spacenet.readers.files.text import excerpt
from spacenet.readers.limits import LAST_YEAR, LONGEST_DURATION_S
from spacenet.readers.units import parse_date, parse_duration_s

SECONDS_PER = {"ns": 1e-9, "us": 1e-6, "μs": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0}
"""This gives the seconds in each unit, by the unit's name as `column_key` spells it."""

_STEM = (
    r"(?:sen[dt]|start|gps|utc|base|local)?(?:date)?(?:time(?:stamp)?|unix(?:time)?|epoch)(?:start|utc|gmt|iso|z)?"
    r"|t|ts|utc|when|elapsed(?:time)?|offset|sen[dt]"
)
_UNIT = r"(ns|us|μs|ms|min|h)|millis(?:econds)?|minutes|hours|s|secs?|seconds"
_DATE = r"date(?:utc)?|day"
TIME = rf"time|(?:{_STEM})(?:{_UNIT})?|seconds|{_DATE}"
"""This pattern matches the title of a column of times, and can be given to `read_table`."""

_LONG_UNITS = {"millis": "ms", "milliseconds": "ms", "minutes": "min", "hours": "h"}
_LAST_UNIX_S = (LAST_YEAR + 1 - 1970) * 365.2425 * 86_400


def is_dated(time_s: float) -> bool:
    """Return whether `time_s` is Unix time. No run lasts long enough for its own times to be this large."""
    return time_s > LONGEST_DURATION_S


def time_of(row: Row) -> float:
    """Return the row's time in seconds, from its first column of times, joined with any column of dates."""
    times, dates = _columns(row.titles)
    index = (times or dates)[0]
    text = row.cell(index)
    try:
        if is_number(text) or re.fullmatch(r"[\d ,.']+", text):
            return _in_seconds(row.parse_number(text), column_key(row.titles[index]))
        if times and dates and re.match(r"\d\d?:", text):
            text = f"{row.cell(dates[0])} {text}"
        return parse_time_s(text)
    except ValueError as error:
        raise row.error(f"in column {excerpt(row.titles[index])}, {error}") from None


def parse_time_s(text: str) -> float:
    """Return Unix time for a date, or the seconds in a duration such as `90s` or `0:01:30`."""
    if not text:
        raise ValueError("the time is missing")
    try:
        return parse_date(text).timestamp()
    except ValueError as error:
        try:
            return parse_duration_s(text)
        except ValueError:
            raise ValueError(f"{error}, or give seconds") from None


def _in_seconds(value: float, key: str) -> float:
    match = re.fullmatch(rf"(?:{_STEM})({_UNIT})?", key)
    if match and (unit := match[1]) and key not in ("ts", "times", "timestamps"):
        seconds = value * SECONDS_PER.get(_LONG_UNITS.get(unit, unit), 1.0)
    else:
        # With no unit, the value's size tells whether it is Unix time in seconds, ms, µs or ns.
        seconds = next(
            (value / per_second for per_second in (1, 1e3, 1e6, 1e9) if value / per_second < _LAST_UNIX_S),
            value,
        )
    if not -LONGEST_DURATION_S <= seconds < _LAST_UNIX_S:
        raise ValueError(f"{value:g} is no time in that unit. Put the right unit in the title, as in time_ms")
    return seconds


@lru_cache(maxsize=64)
def _columns(titles: tuple[str, ...]) -> tuple[list[int], list[int]]:
    """Return the indices of the columns of times, and those of the columns of dates."""
    keys = {index: key for index, key in enumerate(map(column_key, titles)) if re.fullmatch(TIME, key)}
    dates = [index for index, key in keys.items() if re.fullmatch(_DATE, key)]
    return [index for index in keys if index not in dates], dates
