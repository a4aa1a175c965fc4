"""Orbit Mean-elements Messages (OMM): their fields, whichever format carries them."""

import re
from collections.abc import Mapping
from functools import lru_cache

from sgp4.alpha5 import from_alpha5

from spacenet.orbits.elements import Elements
from spacenet.orbits.records import MALFORMED, Records
from spacenet.scenario.files.cells import column_key, parse_number
from spacenet.scenario.files.text import clean_name, excerpt
from spacenet.scenario.units import parse_date

NUMBERS = {
    "MEAN_MOTION": "mean_motion_rev_per_day",
    "ECCENTRICITY": "eccentricity",
    "INCLINATION": "inclination_deg",
    "RA_OF_ASC_NODE": "raan_deg",
    "ARG_OF_PERICENTER": "argument_of_perigee_deg",
    "MEAN_ANOMALY": "mean_anomaly_deg",
    "BSTAR": "bstar",
}
REQUIRED = ("NORAD_CAT_ID", "EPOCH", *NUMBERS)
# Elements of another theory or frame would give a wrong orbit through SGP4, with no sign of it.
_ASSUMED = {
    "CENTER_NAME": ("earth",),
    "REF_FRAME": ("teme", "temeofdate"),
    "TIME_SYSTEM": ("utc",),
    "MEAN_ELEMENT_THEORY": ("sgp4", "sgpsgp4", "sgp", "sdp4", "sgp4sdp4", "tle"),
}
_FIELDS = {
    column_key(name): name
    for name in (*REQUIRED, *_ASSUMED, "OBJECT_NAME", "EPHEMERIS_TYPE", "FILE_POSITION")
}
_GROUPED = re.compile(r"\d{1,3}(?:[,. ]\d{3}){1,2}")
_ALPHA_5 = re.compile(r"[A-HJ-NP-Z][0-9]{4}")
_keyword = lru_cache(maxsize=64)(column_key)


@lru_cache(maxsize=1024)
def field_named(title: str) -> str | None:
    """The standard's spelling of a field that we read."""
    return _FIELDS.get(column_key(title))


def add_message(records: Records, fields: Mapping[str, str], place: str) -> None:
    try:
        one = _from_fields(fields, records.read)
    except ValueError as error:
        records.reject(MALFORMED, f"{place}: {error}")
    else:
        records.add(one, place)


def _from_fields(fields: Mapping[str, str], file_position: int) -> Elements:
    for key in REQUIRED:
        if not fields.get(key):
            raise ValueError(f"it has no {key}")
    for key, allowed in _ASSUMED.items():
        if fields.get(key) and _keyword(fields[key]) not in allowed:
            raise ValueError(f"its {key} is {excerpt(fields[key])}, and SGP4 needs {allowed[0].upper()}")
    if fields.get("EPHEMERIS_TYPE") == "4":
        raise ValueError("these are SGP4-XP elements, which SGP4 cannot propagate")
    number = _whole_number(fields, "NORAD_CAT_ID")
    return Elements(
        number=number,
        name=clean_name(fields.get("OBJECT_NAME", "")[:200]) or str(number),
        epoch=parse_date(fields["EPOCH"]),
        file_position=_whole_number(fields, "FILE_POSITION")
        if fields.get("FILE_POSITION")
        else file_position,
        **{name: _number(fields, key) for key, name in NUMBERS.items()},
    )


def _number(fields: Mapping[str, str], key: str) -> float:
    try:
        return parse_number(fields[key])
    except ValueError as error:
        raise ValueError(f"its {key} {error}") from None


def _whole_number(fields: Mapping[str, str], key: str) -> int:
    """A spreadsheet may write 44714 as 44714.0, or as 44,714, which must not become 44.714 or 44."""
    text = fields[key]
    if text.isdecimal() and len(text) < 20:
        return int(text)
    if _GROUPED.fullmatch(text):
        return int(re.sub(r"\D", "", text))
    if _ALPHA_5.fullmatch(text):
        return int(from_alpha5(text))
    if not (number := _number(fields, key)).is_integer():
        raise ValueError(f"its {key} {excerpt(text)} is not a whole number")
    return int(number)
