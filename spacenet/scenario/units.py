"""Durations and instants, as people write them."""

import math
import re
from datetime import UTC, datetime
from typing import Annotated

from pydantic import BeforeValidator, Field, PlainSerializer

_SECONDS_PER_UNIT = {
    **dict.fromkeys(("us", "µs"), 1e-6),
    "ms": 1e-3,
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("m", "min", "mins", "minute", "minutes"), 60.0),
    **dict.fromkeys(("h", "hr", "hour", "hours"), 3600.0),
    **dict.fromkeys(("d", "day", "days"), 86400.0),
}
_TERM = re.compile(r"\s*(\d+(?:\.\d*)?|\.\d+)\s*([a-zµ]+)\s*")


def parse_duration_s(value: object) -> float:
    """Seconds from `90`, `90s`, `2 min` or `1h30m`."""
    text = str(value).strip().lower()
    try:
        seconds = float(text)
    except ValueError:
        terms = _TERM.findall(text)
        known = terms and not _TERM.sub("", text) and all(unit in _SECONDS_PER_UNIT for _, unit in terms)
        seconds = sum(float(n) * _SECONDS_PER_UNIT[unit] for n, unit in terms) if known else math.nan
    if not math.isfinite(seconds):
        raise ValueError(f"{value!r} is not a duration. Write it like 200ms, 90s, 2min or 1h30m")
    return round(seconds, 9)


def number_text(value: float) -> str:
    """A time or other number to nine decimals, with no trailing zeros and no exponent."""
    return f"{value:.9f}".rstrip("0").rstrip(".")


def parse_instant(value: object) -> datetime:
    """A UTC instant from ISO 8601 or `now`. A time with no zone is UTC, never the machine's own zone."""
    text = str(value).strip()
    if text.lower() == "now":
        return datetime.now(UTC).replace(microsecond=0)
    try:
        instant = datetime.fromisoformat(text)
    except ValueError:
        raise ValueError(f"{text!r} is not a date. Write it like 2024-06-10T08:23:00Z, or `now`") from None
    return instant.replace(tzinfo=UTC) if instant.tzinfo is None else instant.astimezone(UTC)


def instant_text(instant: datetime) -> str:
    return instant.isoformat().replace("+00:00", "Z")


Seconds = Annotated[
    float,
    Field(ge=0),
    BeforeValidator(parse_duration_s),
    PlainSerializer(lambda seconds: f"{number_text(seconds)}s", when_used="json"),
]
PositiveSeconds = Annotated[Seconds, Field(gt=0)]
Instant = Annotated[datetime, BeforeValidator(parse_instant)]
