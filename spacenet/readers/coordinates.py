"""This module reads latitudes and longitudes as people write them: `-33.87`, `33.87 S` or `33°52′12″S`."""

import re
from typing import Literal

from spacenet.readers.files.cells import is_number, parse_number, plain_signs
from spacenet.readers.files.text import excerpt

Axis = Literal["latitude", "longitude"]

_HEMISPHERES = {"latitude": "ns", "longitude": "ew"}
_WORDS = re.compile(r"north|south|east|west")
_NUMBER = r"(\d+(?:[.,]\d+)?)"
_ANGLE = re.compile(
    rf"([nsew]?) ?([+-]?) ?{_NUMBER}"
    rf"(?:(?: ?(?:[°º˚d:]|deg|degrees?) ?| )(?:{_NUMBER}"
    rf"(?:(?: ?['′’´:] ?| )(?:{_NUMBER} ?(?:[\"″”]|['′’´]{{2}})?)?)?)?)? ?([nsew]?)"
)


def parse_latitude_deg(value: object) -> float:
    degrees = parse_angle_deg(value, "latitude")
    if abs(degrees) > 90:
        raise ValueError(f"latitude {degrees:g} is not within ±90. Are latitude and longitude swapped?")
    return degrees


def parse_longitude_deg(value: object) -> float:
    degrees = parse_angle_deg(value, "longitude")
    if not -180 <= degrees <= 360:
        raise ValueError(f"longitude {degrees:g} is not between -180 and 360. Give it in degrees east")
    return degrees


def is_angle(text: str) -> bool:
    # A text such as S1 or E12 is far likelier to be a name than an angle.
    return is_number(text) or (_match(text) is not None and not re.fullmatch(r"[A-Za-z]+[ -]?\d+", text))


def parse_angle_deg(value: object, axis: Axis) -> float:
    """Return the angle in degrees, negative to the south and west. Its range is not checked."""
    try:
        return parse_number(str(value))
    except ValueError:
        match = _match(str(value))
    if match is None:
        raise ValueError(f"{excerpt(value)} is not a {axis}. Write it like -33.87, 33.87 S or 33°52'12\"S")
    before, sign, *parts, after = match.groups()
    hemisphere = before + after
    if len(hemisphere) > 1 or (hemisphere and sign == "-"):
        raise ValueError(f"{excerpt(value)} gives its side twice. Keep the sign or one letter")
    if hemisphere not in _HEMISPHERES[axis]:
        raise ValueError(f"{excerpt(value)} is not a {axis}. Are latitude and longitude swapped?")
    numbers = [parse_number(part) for part in parts if part]
    if any(number >= 60 for number in numbers[1:]) or not all(map(float.is_integer, numbers[:-1])):
        raise ValueError(
            f"{excerpt(value)}: minutes and seconds are below 60, and only the last has decimals"
        )
    degrees = sum(number / 60**place for place, number in enumerate(numbers))
    return -degrees if sign == "-" or hemisphere in ("s", "w") else degrees


def _match(text: str) -> re.Match[str] | None:
    words = " ".join(plain_signs(text[:100]).lower().split())
    return _ANGLE.fullmatch(_WORDS.sub(lambda word: word[0][0], words))
