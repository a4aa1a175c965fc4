"""This module works out what the titles of a station file's columns or keys mean."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache

from spacenet.readers.coordinates import Axis
from spacenet.readers.files.cells import column_key
from spacenet.readers.files.text import excerpt

_OWNER = "(?:station|site|gateway|groundstation|gs|city|place|location|geo|gps)?"
_IDS = f"{_OWNER}(?:id|code)|gid"
# These are the titles that a column of names may have, the likeliest first.
_NAMES = (
    "name",
    f"{_OWNER}name",
    "station|groundstation|site|gateway|gs",
    "label|title",
    "city|town|place|location",
    _IDS,
)

METRES_PER_UNIT = {
    **dict.fromkeys(("", "m", "meter", "meters", "metre", "metres", "masl"), 1.0),
    "km": 1000.0,
    **dict.fromkeys(("ft", "feet"), 0.3048),
}
_UNIT = "|".join(METRES_PER_UNIT)
_HEIGHT = f"{_OWNER}(?:elevation|elev|ele|altitude|alt|height)"
_ELEVATION = rf"{_HEIGHT}(?:in)?({_UNIT})(?:asl|amsl|float)?"
_MASK = "(?:min(?:imum)?elevation|elevationmask)(?:angle)?(?:in)?deg(?:rees)?|elevationmask"
"""A bare `min_elevation` is not taken for a mask: in tables of places it is the lowest ground, in metres."""

_AXIS_TITLE = re.compile(rf"({_OWNER})([nsew]|.{{2,}}?|)(latitude|lat|longitude|long|lng|lon)(.*)")
_XY_TITLE = re.compile(r"()()([xy])(.*)")
DEGREES = "(?:in|of|decimal|dec|dd|dms|ddm|degrees?|degs?|degmin|degminsec|minsec|wgs84|str|float|value){0,4}"
_MINUTES = "(?:in|decimal|dec|arc){0,2}(?:mins?|mn|minut(?:e|es|en|os|i))(?:of|ofarc)?"
_SECONDS = "(?:in|decimal|dec|arc){0,2}(?:secs?|seconde?s?|sek|sekunden|segundos|secondi)(?:of|ofarc)?"
_HEMISPHERE = (
    "(?:n(?:or)?s|sn|e(?:or)?w|we|north(?:or)?south|east(?:or)?west|hemi?s?|hemispheres?)"
    "(?:ind|indicator|flag|dir|hem|hemisphere)?"
)
DIRECTION = "dir|direction|orientation|ref|side|card|cardinal|compass|quadrant"
_SIGN = "sign|sgn|posneg|plusminus"
# In a title that names an axis, the rest says which part of the angle the column holds, as in `lat_min`,
# `GPSLatitudeRef` or `Longitude (°W)`.
_PARTS = {
    "degrees": f"d|{DEGREES}(?:n|e|north|east)?{DEGREES}",
    "minutes": f"m|mm|{_MINUTES}",
    "seconds": f"s|ss|{_SECONDS}",
    "negated": f"{DEGREES}(?:s|w|south|west){DEGREES}",
    "side": f"h|letter|suffix|mult|multiplier|{_SIGN}|{_HEMISPHERE}|{DIRECTION}",
    "unit": "units?|uom",
}
# These titles name no axis. Two columns of one kind belong to the two axes, in the axes' order.
_PAIRED = {"minutes": f"m|{_MINUTES}", "seconds": f"s|{_SECONDS}", "side": f"{_SIGN}|{DIRECTION}"}
PART_OF_DEGREE = f"{_MINUTES}|{_SECONDS}"
_NEEDS_AXIS = f"{_SIGN}|(?:is)?(?:south|west)(?:ern)?|is(?:north|east)(?:ern)?|negative|.*hemisph.*"
_PART_WORD = f"{PART_OF_DEGREE}|{_NEEDS_AXIS}|{_HEMISPHERE}|{DIRECTION}|neg|d+mm+s*|frac|fraction|offset"
# Under these titles, SE is Sweden and S a radio band.
NO_SIDE = ".*(?:country|state|province|region|district|continent|area|zone|band).*|cc|iso.*"
RENAME = (
    "Give it a title such as lat_min, lon_sec or lon_dir if it is part of the position, or else remove it"
)


@dataclass
class AngleColumns:
    """This holds the indices of the columns that give a latitude, or of those that give a longitude."""

    axis: Axis
    degrees: list[int] = field(default_factory=list)
    """The first of these columns is read. Any others give the whole angle again, and must agree with it."""
    negated: list[int] = field(default_factory=list)
    """These are the columns of `degrees` whose values count to the south or the west."""
    minutes: list[int] = field(default_factory=list)
    seconds: list[int] = field(default_factory=list)
    side: list[int] = field(default_factory=list)
    unit: list[int] = field(default_factory=list)

    def add(self, part: str, index: int) -> None:
        getattr(self, part).append(index)


@dataclass
class Columns:
    """This says what each column of a header is for, by the column's index."""

    angles: tuple[AngleColumns, AngleColumns]
    hemispheres: list[int]
    """In these columns, the letters (N, S, E or W) tell which axis each value is for."""
    name: int | None
    ids: list[int]
    elevation: int | None
    elevation_unit: int | None
    unit_in_title: str
    mask: int | None
    unused: list[int]


def names_position(titles: Sequence[str]) -> bool:
    """Return whether the titles name both a latitude and a longitude."""
    return all(axes_named(tuple(titles)))


@lru_cache(maxsize=256)
def axes_named(titles: tuple[str, ...]) -> tuple[bool, ...]:
    """Return whether the titles name a latitude, and whether they name a longitude."""
    return tuple(bool(angle.degrees) for angle in _angles(titles))


def is_name_title(title: str) -> bool:
    return bool(re.fullmatch("|".join(_NAMES), column_key(title)))


def is_about_position(title: str) -> bool:
    key = title_key(title)
    return bool(
        _part(title) or re.fullmatch(rf"(?:{_NEEDS_AXIS}|{_HEMISPHERE})\d?", key) or _may_be_part(title)
    )


def title_key(title: str) -> str:
    """Return the title as `column_key` spells it, with the marks for minutes and seconds as words."""
    title = re.sub(r"""(?<![^\W_])(?:["″”]|['′’]{2})(?![^\W_])""", "sec", title[:100])
    return column_key(re.sub(r"(?<![^\W_])['′’](?![^\W_])", "min", title))


@lru_cache(maxsize=4096)
def _part(title: str) -> tuple[int, str, str] | None:
    """Return what a title says of its column, or None if it is no part of an angle.

    The result is the axis (0 for latitude), the part of the angle, and a rank that is lowest for the plainest
    title.
    """
    key = title_key(title)
    if match := _AXIS_TITLE.fullmatch(key) or _XY_TITLE.fullmatch(key):
        owner, before, axis, after = match.groups()
        for part, pattern in _PARTS.items():
            # `x_m` is more likely metres on a map than minutes.
            if re.fullmatch(pattern, before + after) and not (len(axis) == 1 and after in ("m", "mm")):
                return int(axis[:3] not in ("lat", "y")), part, "2" if len(axis) == 1 else "1" * bool(owner)
    return None


def mentions_axis(title: str) -> bool:
    return any(re.fullmatch("lat|latitude|lon|long|lng|longitude", word) for word in _words(title))


def _may_be_part(title: str) -> bool:
    return mentions_axis(title) and any(re.fullmatch(_PART_WORD, word) for word in _words(title))


def _words(title: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", title[:100]).lower())


def _angles(titles: tuple[str, ...]) -> tuple[AngleColumns, AngleColumns]:
    """Return the columns of the latitude and of the longitude, from the titles that name an axis.

    `lat` takes precedence over `city_lat`, and either takes precedence over `y`.
    """
    angles = AngleColumns("latitude"), AngleColumns("longitude")
    parts = {
        index: meaning
        for index, title in enumerate(titles)
        if (meaning := _part(title)) and not _is_limit(title, titles)
    }
    for axis, angle in enumerate(angles):
        axis_parts = {index: part[1:] for index, part in parts.items() if part[0] == axis}
        best_rank = min(
            (rank for part, rank in axis_parts.values() if part in ("degrees", "negated")), default="2"
        )
        for index, (part, rank) in axis_parts.items():
            if rank == best_rank or (part not in ("degrees", "negated") and rank != "2"):
                angle.add(part, index)
        if not (angle.degrees or angle.negated):
            # Alone, `Latitude (S)` counts southwards, and `Latitude (N/S)` holds the whole angle.
            if (
                axis == 0
                and angle.seconds
                and title_key(titles[angle.seconds[0]]).endswith(("lats", "latitudes"))
            ):
                angle.negated.append(angle.seconds.pop(0))
            elif angle.side and title_key(titles[angle.side[0]]).endswith(("ns", "ew")):
                angle.degrees.append(angle.side.pop(0))
        angle.degrees = sorted(angle.degrees + angle.negated)
        if angle.minutes:
            angle.degrees.sort(key=lambda index: abs(index + 1 - angle.minutes[0]))
    return angles


def _is_limit(title: str, titles: Sequence[str]) -> bool:
    """Return whether a title names a bound, as `lat_min` does beside `lat_max`, or `south` beside `north`."""
    key = title_key(title)
    opposite = {"south": "north", "west": "east"}.get(key) or key.replace("min", "max")
    return opposite != key and opposite in map(title_key, titles)


def _place_the_rest(titles: tuple[str, ...], angles: tuple[AngleColumns, AngleColumns]) -> dict[int, str]:
    """Add to `angles` the columns whose titles name no axis but come in pairs.

    Return the title key of each column that is left over, by index.
    """
    # pandas and spreadsheets number the titles that repeat: `min`, `min.1`.
    free = {
        index: title_key(title).rstrip("0123456789")
        for index, title in enumerate(titles)
        if not (_part(title) or _is_limit(title, titles))
    }
    for part, pattern in _PAIRED.items():
        pair = [index for index, key in free.items() if re.fullmatch(pattern, key)]
        if len(pair) == 2:
            for angle, index in zip(sorted(angles, key=lambda angle: angle.degrees), pair, strict=True):
                angle.add(part, index)
                del free[index]
    unplaced = [
        index
        for index, key in free.items()
        if not re.fullmatch(_HEMISPHERE, key)
        and (re.fullmatch(_NEEDS_AXIS, key) or _may_be_part(titles[index]))
    ]
    for angle in angles:
        unplaced += angle.minutes[1:] + angle.seconds[bool(angle.minutes) :]
    if unplaced:
        raise ValueError(
            f"cannot tell how the column {excerpt(titles[unplaced[0]])} bears on the position. {RENAME}"
        )
    return free


@lru_cache(maxsize=256)
def columns_of(titles: tuple[str, ...]) -> Columns:
    """Return what each column is for. Raise ValueError if a title may bear on the position but is unclear."""
    keys, angles = list(map(title_key, titles)), _angles(titles)
    free = _place_the_rest(titles, angles)
    hemispheres = [index for index, key in free.items() if re.fullmatch(_HEMISPHERE, key)]

    def find(*patterns: str) -> int | None:
        return next(
            (i for pattern in patterns for i, key in enumerate(keys) if re.fullmatch(pattern, key)), None
        )

    name = find(*_NAMES)
    elevation = find(_ELEVATION)
    unit = find(f"{_HEIGHT}(?:units?|uom)")
    ids = [index for index, key in enumerate(keys) if re.fullmatch(_IDS, key) and index != name]
    mask = find(_MASK)
    unused = [index for index in free if index not in (name, elevation, unit, mask, *ids, *hemispheres)]
    titled = None if elevation is None else re.fullmatch(_ELEVATION, keys[elevation])
    return Columns(angles, hemispheres, name, ids, elevation, unit, titled[1] if titled else "", mask, unused)
