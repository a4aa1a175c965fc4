"""This module reads a station's position and name from a row's values.

No column that may bear on the position is passed over: it is used, or an error names it.
"""

import os
import re
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path

from spacenet.readers.coordinates import Axis, parse_angle_deg, parse_latitude_deg, parse_longitude_deg
from spacenet.readers.files.cells import column_key, is_number, parse_number, plain_signs, without_thousands
from spacenet.readers.files.table import Row
from spacenet.readers.files.text import clean_name, excerpt
from spacenet.readers.places.columns import (
    DEGREES,
    DIRECTION,
    METRES_PER_UNIT,
    NO_SIDE,
    PART_OF_DEGREE,
    RENAME,
    AngleColumns,
    Columns,
    columns_of,
    mentions_axis,
    title_key,
)
from spacenet.readers.stations import HIGHEST_M, LOWEST_M, Station, Track

# The compass points are in English, French, German, Italian, Portuguese and Spanish. A lone O is left out,
# because it may be west or east.
_COMPASS = {
    "n": "north(?:ern)?|nord(?:en)?|norte",
    "s": "south(?:ern)?|s[uü]d(?:en)?|su[rl]",
    "w": "west(?:ern|en)?|o[uv]est|oeste",
    "e": "east(?:ern)?|l?este?|ost(?:en)?",
}
_COMPASS_WORD = re.compile(
    "".join(f"(?P<{key}>{words})|" for key, words in _COMPASS.items()) + r"hemisphere|[\W_]"
)
_SIGNS = {"+": 1, "1": 1, "+1": 1, "1.0": 1, "-": -1, "-1": -1, "-1.0": -1}
_LETTERS: dict[Axis, tuple[str, str]] = {"latitude": ("n", "s"), "longitude": ("e", "w")}
_AGREEMENT_DEG = 0.06  # Two columns for one angle may differ by rounding to a tenth of a degree.
_HEIGHT = re.compile(rf"(.*?) ?({'|'.join(METRES_PER_UNIT)})")


def position_of(row: Row) -> Station:
    """Return the station at the position that a row gives. The row's titles must pass `names_position`.

    The caller must also give all the rows to `check_unused_columns`.
    """
    try:
        columns = columns_of(row.titles)
        lat, lon = (_angle_deg(row, angle, columns.hemispheres) for angle in columns.angles)
        return Station(
            lat=parse_latitude_deg(lat),
            lon=parse_longitude_deg(lon),
            elevation_m=_elevation_m(row, columns),
            min_elevation_deg=_mask_deg(row, columns),
        )
    except ValueError as error:
        raise row.error(str(error)) from None


def moving_station(row: Row, folder: Path) -> Station | None:
    """Return a moving station if the row names a track's file, relative to `folder`, or else None."""
    if not (file := track_file(row)):
        return None
    try:
        columns = columns_of(row.titles)
        if any(row.cell(index) for angle in columns.angles for index in angle.degrees):
            raise ValueError("has both a position and a track. Remove one")
        track = Track(file=os.path.abspath(folder / os.path.expanduser(file)))
        return Station(
            track=track, elevation_m=_elevation_m(row, columns), min_elevation_deg=_mask_deg(row, columns)
        )
    except ValueError as error:
        raise row.error(str(error)) from None


def track_file(row: Row) -> str:
    """Return the row's `track` if it looks like a file's name, or else an empty text.

    In other lists, a `track` is a heading or a railway platform.
    """
    text = row.text("track")
    return text if re.search(r"\.(?:csv|tsv|txt|gpx|xlsx|json|xml|gz|zip)$", text, re.IGNORECASE) else ""


def names_of(row: Row) -> tuple[str, dict[str, str]]:
    """Return the row's name, which may be empty, and its ids and codes by their titles.

    The ids can tell apart stations that share a name.
    """
    columns = columns_of(row.titles)
    ids = {row.titles[index]: clean_name(_raw(row, index)) for index in columns.ids}
    return clean_name(row.cell(columns.name)), ids


def check_unused_columns(rows: Sequence[Row]) -> None:
    """Refuse a column whose title is not recognised, but whose values look like part of the position."""
    by_header: dict[tuple[str, ...], list[Row]] = {}
    for row in rows:
        by_header.setdefault(row.titles, []).append(row)
    for titles, group in by_header.items():
        columns = columns_of(titles)
        for index in columns.unused:
            if suspect := _moved_by_sides(group, columns, index):
                raise suspect.error(f"{_cell_named(suspect, index)} may be a hemisphere. {RENAME}")
        if (minutes := _unread_minutes(group, columns)) is not None:
            raise group[0].error(
                f"{_cell_named(group[0], minutes)} may be minutes or seconds of arc. {RENAME}"
            )


def _angle_deg(row: Row, angle: AngleColumns, hemispheres: list[int]) -> float:
    for index in angle.unit:
        if not re.fullmatch(DEGREES, column_key(row.cell(index))):
            raise ValueError(f"{_cell_named(row, index)} is not degrees. Give the {angle.axis} in degrees")
    first, *repeats = angle.degrees
    degrees = _signed_deg(row, angle, first, hemispheres)
    for index in filter(row.cell, repeats):
        try:
            agrees = (
                abs((_signed_deg(row, angle, index, hemispheres) - degrees + 180) % 360 - 180)
                <= _AGREEMENT_DEG
            )
        except ValueError:
            agrees = False
        if not agrees:
            raise ValueError(
                f"{_cell_named(row, index)} is not the {angle.axis} of column {excerpt(row.titles[first])}, "
                f"{degrees:g}. {RENAME}"
            )
    return degrees


def _signed_deg(row: Row, angle: AngleColumns, index: int, hemispheres: list[int]) -> float:
    """Return the angle in one column of degrees, with the minutes, seconds and side from other columns."""
    text = row.cell(index)
    degrees = parse_angle_deg(text, angle.axis)
    sign = _own_sign(text)
    size_deg = _with_minutes(row, angle, abs(degrees)) if index == angle.degrees[0] else abs(degrees)
    if index in angle.negated:
        if sign and is_number(text):
            raise ValueError(
                f"{_cell_named(row, index)} gives its side twice. Remove the sign, or the title's side"
            )
        sign = sign or -1
    for column in (*angle.side, *hemispheres):
        side = _side(row, column, angle.axis, is_own=column in angle.side)
        if side and sign and side != sign:
            raise ValueError(
                f"{_cell_named(row, column)} contradicts the {angle.axis} {excerpt(text)}. Fix one"
            )
        sign = sign or side
    blank = [column for column in (*angle.side, *hemispheres) if not row.cell(column)]
    other_axis = "ew|we|eorw|east" if angle.axis == "latitude" else "ns|sn|nors|north"
    for column in blank if size_deg and not sign else ():
        if not re.match(other_axis, title_key(row.titles[column])):
            raise ValueError(
                f"column {excerpt(row.titles[column])} is empty. Give the side of the {angle.axis}"
            )
    return -size_deg if sign < 0 or degrees < 0 else size_deg


def _own_sign(text: str) -> int:
    """Return -1 or 1 for the side that a cell of degrees states, or 0 if the cell leaves the side open.

    The sign is taken from the text, because -0 degrees may have minutes after it.
    """
    text = plain_signs(text).lower()
    if re.search(r"^[-sw]|[sw]$|south|west", unicodedata.normalize("NFKC", text)):
        return -1
    return int(bool(re.search(r"^[ne]|[ne]$|north|east", text)))


def _with_minutes(row: Row, angle: AngleColumns, size_deg: float) -> float:
    is_whole = size_deg.is_integer()
    for place, index in enumerate(angle.minutes + angle.seconds, 1):
        text = row.cell(index).rstrip("'′’\"″” ") or "0"
        number = parse_number(text) if is_number(text) else -1.0
        if not 0 <= number < 60 or (number and not is_whole):
            raise ValueError(
                f"{_cell_named(row, index)} cannot be part of the {angle.axis}: minutes and seconds are "
                "from 0 to below 60, and follow a whole number. Fix it, or rename the column"
            )
        size_deg, is_whole = size_deg + number / 60**place, is_whole and number.is_integer()
    return size_deg


def _letters(text: str) -> str:
    """Return the compass letters in `text`: `s` for `southern hemisphere`, and `nw` for `North-West`."""
    return _COMPASS_WORD.sub(lambda match: match.lastgroup or "", text[:100].lower())


def _side(row: Row, index: int, axis: Axis, *, is_own: bool) -> int:
    """Return 1 for north or east, -1 for south or west, and 0 if the cell gives no side for this axis."""
    text = plain_signs(row.cell(index))
    if not text or (is_own and text in _SIGNS):
        return _SIGNS.get(text, 0)
    positive, negative = _LETTERS[axis]
    letters = _letters(text)
    if not (letters and re.fullmatch(f"[{positive}{negative}]" if is_own else "[ns]?[ew]?", letters)):
        valid = f"{positive.upper()} or {negative.upper()}" if is_own else "N, S, E or W"
        raise ValueError(f"{_cell_named(row, index)} is not a hemisphere. Write {valid}")
    return (positive in letters) - (negative in letters)


def _moved_by_sides(rows: list[Row], columns: Columns, index: int) -> Row | None:
    """Return the first row whose position would change if this column were read as hemispheres or signs.

    Return None if there is no such row, or if the column as a whole cannot be read in that way.
    """
    marks = _as_sides([plain_signs(_raw(row, index)) for row in rows], rows[0].titles[index])
    for angle, negative in zip(columns.angles, ("-|s[ew]?", "-|o|[ns]?w"), strict=True):
        marked = [(row, bool(re.fullmatch(negative, mark))) for row, mark in zip(rows, marks, strict=False)]
        if any(says_negative for _, says_negative in marked) and not _has_side_column(
            rows, angle, columns.hemispheres
        ):
            signs = [
                (row, says_negative, _own_sign(row.cell(angle.degrees[0]))) for row, says_negative in marked
            ]
            # If any row's own sign contradicts the column, the column is about something else.
            is_contradicted = any(
                sign and says_negative != (sign < 0) and _raw(row, index)
                for row, says_negative, sign in signs
            )
            if not is_contradicted and (
                moved := [row for row, says_negative, sign in signs if says_negative and not sign]
            ):
                return moved[0]
    return None


def _as_sides(texts: list[str], title: str) -> list[str]:
    """Return each value of a column as compass letters or a sign, or [] if it holds something else."""
    key = title_key(title)
    if mentions_axis(title) and set(texts) <= {"", *_SIGNS}:
        return ["-" if _SIGNS.get(text) == -1 else "+" for text in texts]
    marks = [text if text in "+-" else _letters(text) or "?" for text in texts]
    # A column that mixes N with E holds regions or bearings.
    kinds = "".join(f"{mark} " for mark in set(marks) - {""})
    is_one_kind = re.fullmatch(r"([ns] )+|([ewo] )+|([ns][ew] )+|[+-] [+-] ", kinds)
    return marks if re.fullmatch(DIRECTION, key) or (is_one_kind and not re.fullmatch(NO_SIDE, key)) else []


def _has_side_column(rows: list[Row], angle: AngleColumns, hemispheres: list[int]) -> bool:
    sides = (_side(row, index, angle.axis, is_own=False) for index in hemispheres for row in rows)
    return bool(angle.side or angle.negated or any(sides))


def _unread_minutes(rows: list[Row], columns: Columns) -> int | None:
    """Return the index of an unused column that could hold minutes or seconds of arc, or None.

    Such a column goes with whole degrees, and shows by its title or by its place after each angle.
    """

    def are_whole_degrees(row: Row) -> Iterator[bool]:
        return (
            parse_angle_deg(row.cell(angle.degrees[0]), angle.axis).is_integer() for angle in columns.angles
        )

    def is_below_60(index: int) -> bool:
        texts = (_raw(row, index).rstrip("'′’ ") or "0" for row in rows)
        return all(is_number(text) and 0 <= parse_number(text) < 60 for text in texts)

    titles = rows[0].titles
    for index in columns.unused:
        is_titled = re.fullmatch(rf"(?:{PART_OF_DEGREE})\d*", title_key(titles[index]))
        if is_titled and any(any(are_whole_degrees(row)) for row in rows):
            return index
    after = [angle.degrees[0] + 1 for angle in columns.angles if not angle.minutes]
    pair = [index for index in columns.unused if index in after or mentions_axis(titles[index])]
    pair = list(filter(is_below_60, pair))
    return pair[0] if len(pair) >= 2 and all(all(are_whole_degrees(row)) for row in rows) else None


def _elevation_m(row: Row, columns: Columns) -> float:
    if columns.elevation is None or not (text := row.cell(columns.elevation)):
        return 0.0
    match = _HEIGHT.fullmatch(text[:100].lower())
    number, unit = (match[1], match[2]) if match else (text, "")
    unit = unit or column_key(row.cell(columns.elevation_unit)) or columns.unit_in_title
    if unit not in METRES_PER_UNIT:
        raise ValueError(f"the elevation's unit {excerpt(unit)} is not known. Write m, km or ft")
    if unit != "km":
        angles = "".join(
            row.cell(index)
            for angle in columns.angles
            for index in angle.degrees + angle.minutes + angle.seconds
        )
        # The decimal point in a WKT shape says nothing about the table's own numbers.
        if row.has_semicolons and "," not in angles and is_number(number):
            number = str(row.parse_number(number))
        number = without_thousands(number, lambda: "".join(set(angles) & set(".,")))
    if not is_number(number):
        raise ValueError(f"the elevation {excerpt(text)} is not a number. Give metres, or leave it empty")
    metres = parse_number(number) * METRES_PER_UNIT[unit]
    if not LOWEST_M <= metres <= HIGHEST_M:
        raise ValueError(f"the elevation {metres:g} m is not between {LOWEST_M} and {HIGHEST_M:,} m. Fix it")
    return metres


def _mask_deg(row: Row, columns: Columns) -> float | None:
    if columns.mask is None or not (text := row.cell(columns.mask).removesuffix("°")):
        return None
    if not is_number(text) or abs(mask_deg := parse_number(text)) > 90:
        raise ValueError(
            f"the elevation mask {excerpt(text)} is not from -90 to 90. Give degrees, or nothing"
        )
    return mask_deg


def _raw(row: Row, index: int) -> str:
    """Return a cell's text, even a spreadsheet's error, which is harmless in an unused column."""
    return row.cells[index].strip() if index < len(row.cells) else ""


def _cell_named(row: Row, index: int) -> str:
    title = row.titles[index]
    return f"{excerpt(_raw(row, index))} in column {excerpt(title) if title else index + 1}"
