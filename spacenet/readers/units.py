"""This module reads durations and instants as people write them, and defines the schema's types for them.

It is here because the readers parse times in files by the same rules, and may not import `spacenet.scenario`.
"""

import math
import re
from datetime import UTC, date, datetime, timedelta
from typing import Annotated

from pydantic import AfterValidator, BeforeValidator, PlainSerializer, ValidationInfo, WithJsonSchema

from spacenet.readers.files.text import excerpt
from spacenet.readers.limits import FIRST_YEAR, LAST_YEAR, LONGEST_DURATION_S

STORED = "stored"
"""A run folder's own scenario is validated with this as pydantic's context."""

_SECONDS_PER_UNIT = {
    **dict.fromkeys(("us", "µs"), 1e-6),
    "ms": 1e-3,
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("m", "min", "mins", "minute", "minutes"), 60.0),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 3600.0),
    **dict.fromkeys(("d", "day", "days"), 86400.0),
}
_TERM = re.compile(r"\s*((?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?)\s*([a-zµ]+)\s*")
# All three parts are required, because 08:23 could be hours and minutes, or minutes and seconds.
_CLOCK = re.compile(r"^(\d+):([0-5]\d):([0-5]\d(?:\.\d+)?)$")
_DATE = re.compile(r"(\d{4})[-/](\d\d?)[-/](\d\d?)(?:[T ]+(\d\d?)(?=:))?")
_DAY_OF_YEAR = re.compile(r"(\d{4})-(\d{3})(?=T|$)")


def parse_duration_s(value: object) -> float:
    """Return the seconds in a duration such as `90`, `90s`, `2 min` or `1h30m`."""
    text = str(value.total_seconds() if isinstance(value, timedelta) else value).strip().lower()
    try:
        seconds = float(text)
    except ValueError:
        text = _CLOCK.sub(r"\1h\2m\3s", text) if len(text) < 100 else ""
        terms = _TERM.findall(text)
        is_valid = terms and not _TERM.sub("", text) and all(unit in _SECONDS_PER_UNIT for _, unit in terms)
        seconds = (
            sum(float(amount) * _SECONDS_PER_UNIT[unit] for amount, unit in terms) if is_valid else math.nan
        )
    if not math.isfinite(seconds):
        raise ValueError(f"{excerpt(value)} is not a duration. Write it like 200ms, 90s, 2min or 1h30m")
    if seconds > LONGEST_DURATION_S:
        raise ValueError(f"{excerpt(value)} is past the limit of {LONGEST_DURATION_S // 86_400:,} days")
    return round(seconds, 9)


def number_text(value: float) -> str:
    """Return a time or other number as text, to nine decimals, with no trailing zeros and no exponent."""
    return f"{value:.9f}".rstrip("0").rstrip(".")


def parse_instant(value: object) -> datetime:
    """Return the UTC instant that an ISO 8601 text or the word `now` names."""
    text = str(value).strip()
    return datetime.now(UTC).replace(microsecond=0) if text.lower() == "now" else parse_date(text)


def parse_date(text: str) -> datetime:
    """Return a date and time in UTC. A time with no zone is taken as UTC, never as the machine's zone."""
    try:
        try:
            instant = datetime.fromisoformat(text)
        except ValueError:
            instant = datetime.fromisoformat(_as_iso(text[:100].upper()))
    except (ValueError, OverflowError):
        raise ValueError(
            f"{excerpt(text)} is not a date with the year first. Write it like 2024-06-10T08:23:00Z"
        ) from None
    if not FIRST_YEAR <= instant.year <= LAST_YEAR:
        raise ValueError(f"{excerpt(text)} is not between the years {FIRST_YEAR} and {LAST_YEAR}")
    return instant.replace(tzinfo=UTC) if instant.tzinfo is None else instant.astimezone(UTC)


def _as_iso(text: str) -> str:
    """Rewrite as ISO 8601 the looser forms of date that YAML, spreadsheets and CCSDS allow."""
    text = re.sub(r" *(UTC|GMT|Z)$", "", text)
    text = re.sub(r"(:\d\d(?:\.\d+)?) *([+-])(\d)(?=:|$)", r"\1\g<2>0\3", text)
    if match := _DAY_OF_YEAR.match(text):
        day = date(int(match[1]), 1, 1) + timedelta(days=int(match[2]) - 1)
        return f"{day}{text[match.end() :]}" if day.year == int(match[1]) else text
    if match := _DATE.match(text):
        hour = f"T{match[4]:0>2}" if match[4] else ""
        return f"{match[1]}-{match[2]:0>2}-{match[3]:0>2}{hour}{text[match.end() :].replace(' ', '')}"
    return text


def instant_text(instant: datetime) -> str:
    return instant.isoformat().replace("+00:00", "Z")


def at_least(least_s: float, *, unless_stored: bool = False) -> AfterValidator:
    """Return a validator that puts a lower bound on a duration.

    `Field(ge=...)` will not do, because in a shared type it would replace a key's own bound. `unless_stored`
    is for a bound that a release did not enforce, so that its run folders still open.
    """

    def check(seconds: float, info: ValidationInfo) -> float:
        if seconds < least_s and not (unless_stored and info.context == STORED):
            raise ValueError(f"should be {number_text(least_s)}s or more; found {number_text(seconds)}s")
        return seconds

    return AfterValidator(check)


def _above_zero(seconds: float) -> float:
    if seconds <= 0:
        raise ValueError(f"should be greater than 0; found {number_text(seconds)}s")
    return seconds


_Duration = Annotated[
    float,
    BeforeValidator(parse_duration_s),
    PlainSerializer(lambda seconds: f"{number_text(seconds)}s", when_used="json"),
    WithJsonSchema({"type": ["string", "number"], "minimum": 0, "examples": ["90s", "2min", "1h30m"]}),
]
Seconds = Annotated[_Duration, at_least(0)]
PositiveSeconds = Annotated[_Duration, AfterValidator(_above_zero)]
Instant = Annotated[
    datetime,
    BeforeValidator(parse_instant),
    WithJsonSchema({"type": "string", "examples": ["2024-06-10T08:23:00Z", "now"]}),
]
