"""This module reads a moving station's positions and times, from GPX or any form of station file."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import chain, islice
from pathlib import Path

import numpy as np

from spacenet.common.arrays import Floats, Ints
from spacenet.errors import InputError
from spacenet.readers.coordinates import is_angle
from spacenet.readers.files.archives import read_document
from spacenet.readers.files.cells import column_key, is_number
from spacenet.readers.files.delimited import find_header, is_comment, trimmed
from spacenet.readers.files.table import Row, Table, read_once, too_wide
from spacenet.readers.files.text import excerpt, unrecognised
from spacenet.readers.files.times import TIME, is_dated, parse_time_s, time_of
from spacenet.readers.files.xml_text import XmlReader
from spacenet.readers.limits import MOST_TRACK_BYTES, MOST_TRACK_POINTS
from spacenet.readers.places.columns import columns_of, names_position
from spacenet.readers.places.files import format_rows
from spacenet.readers.places.positions import check_unused_columns, position_of
from spacenet.readers.places.shapes import Skipped

_WANTED = "a track: GPX, or a table with the columns time, lat and lon"
_GPX = re.compile(r"<(?:\w+:)?gpx[\s>]")
_PLAIN_TITLES = ("time", "lat", "lon", "elevation_m")
_VEHICLE = "mmsi|icao24|(?:vehicle|vessel|ship|aircraft|device)(?:id|name)?"
# This is about a kilometre, which an airliner covers in a few ticks of a clock of whole seconds.
_SAME_PLACE_DEG = 0.01


@dataclass(frozen=True)
class TrackPoints:
    """These arrays give a moving station's position at each of a series of rising times."""

    source: str
    time_s: Floats
    """The times are Unix time if the file has dates, or else seconds from the start of the run."""
    lat_deg: Floats
    lon_deg: Floats
    elevation_m: Floats
    """The elevation is NaN where the file gives none."""
    lines: Ints


def read_track(path: Path, notes: list[str]) -> TrackPoints:
    text, source = read_document(path, MOST_TRACK_BYTES, _holds_track, notes)
    rows = list(islice(_rows(read_once(text, source, notes), source, notes), MOST_TRACK_POINTS + 1))
    if len(rows) > MOST_TRACK_POINTS:
        raise InputError(f"{source}: is past the limit of {MOST_TRACK_POINTS:,} points. Give a part of it.")
    times_s = list(map(_time_s, rows))
    if (count := len(set(times_s))) < 2:
        raise InputError(
            f"{source}: a track needs points at two times or more, and this has {count}. Add some."
        )
    _check_one_vehicle(rows)
    for row, time_s in zip(rows, times_s, strict=True):
        if is_dated(time_s) != is_dated(times_s[0]):
            raise row.error("dates and seconds from the start are mixed. Use one or the other")
    rows = [replace(row, titles=_without_times(row.titles)) for row in rows]
    points = np.column_stack((times_s, list(map(_position, rows)), [row.line for row in rows]))
    check_unused_columns(rows)
    time_s, lat_deg, lon_deg, elevation_m, lines = _one_for_each_time(points, source).T
    return TrackPoints(source, time_s, lat_deg, lon_deg, elevation_m, lines.astype(np.int64))


def _holds_track(text: str) -> bool:
    return bool(
        _GPX.search(text) or find_header(text, lambda cells: names_position(cells) and _has_time(cells))
    )


def _rows(text: str, source: str, notes: list[str]) -> Iterator[Row]:
    if gpx := _GPX.search(text):
        reader = _GpxReader(source)
        reader.read(text, gpx.start() if (prologue := text.find("<?xml", 0, gpx.start())) < 0 else prologue)
        # A file of tracks may have waypoints too, which are not part of the route.
        return iter(next(filter(None, reader.points.values()), []))
    if not find_header(text, names_position) and (start := find_header(text, _is_point)):
        table = Table(text, source, start, None, notes, "a point nor a header with time, lat and lon")
        notes.append(
            f"{source}: has no header, and was read as {','.join(_PLAIN_TITLES[: len(start.cells)])}"
        )
        return map(_titled, table)
    rows, is_table = format_rows(text, source, Skipped(), notes)
    if (first := next(rows, None)) is None and not is_table:
        raise unrecognised(text, source, _WANTED)
    return chain([first] if first else [], rows)


class _GpxReader(XmlReader):
    """This reader collects the points of tracks, of routes and of waypoints, in that order of preference."""

    def __init__(self, source: str) -> None:
        super().__init__(source)
        self.points: dict[str, list[Row]] = {"trkpt": [], "rtept": [], "wpt": []}
        self._open: list[str] = []
        self._values: dict[str, str] = {}
        self._point_line = 0

    def opened(self, tag: str, attributes: dict[str, str]) -> None:
        self._open.append(tag)
        if tag in self.points:
            self._values, self._point_line = attributes, self.line

    def closed(self, tag: str, text: str) -> None:
        self._open.pop()
        if tag in self.points:
            cells = [self._values.get(key, "") for key in ("time", "lat", "lon", "ele")]
            self.points[tag].append(Row(self.source, self._point_line, _PLAIN_TITLES, cells))
        elif tag in ("time", "ele") and self._open[-1] in self.points:
            self._values[tag] = text


def _is_point(cells: list[str]) -> bool:
    """Return whether a row with no header above it could be time,lat,lon."""
    if len(cells) < 3 or is_comment(cells) or not all(map(is_angle, cells[1:3])):
        return False
    try:
        return is_number(cells[0]) or parse_time_s(cells[0]) >= 0
    except ValueError:
        return False


def _titled(row: Row) -> Row:
    if len(trimmed(row.cells)) > len(_PLAIN_TITLES):
        raise too_wide(
            row, "only 4 have a known meaning", "Put a header above the rows, such as time,lat,lon. "
        )
    return replace(row, titles=_PLAIN_TITLES)


def _has_time(titles: Sequence[str]) -> bool:
    return _without_times(tuple(titles)) != tuple(titles)


@lru_cache(maxsize=64)
def _without_times(titles: tuple[str, ...]) -> tuple[str, ...]:
    """Return the titles with those of times blanked, so that `seconds` is not taken for seconds of arc."""
    return tuple("" if re.fullmatch(TIME, column_key(title)) else title for title in titles)


def _time_s(row: Row) -> float:
    if not _has_time(row.titles):
        raise row.error("this is not a point with a time. A track needs the columns time, lat and lon")
    return time_of(row)


def _position(row: Row) -> tuple[float, float, float]:
    lat_deg, lon_deg, elevation_m = position_of(row).place
    return lat_deg, lon_deg, elevation_m if row.cell(columns_of(row.titles).elevation) else np.nan


def _check_one_vehicle(rows: list[Row]) -> None:
    titles = rows[0].titles
    for index in (index for index, title in enumerate(titles) if re.fullmatch(_VEHICLE, column_key(title))):
        named_rows = [row for row in rows if row.titles == titles and row.cell(index)]
        if stray_row := next(
            (row for row in named_rows if row.cell(index) != named_rows[0].cell(index)), None
        ):
            raise stray_row.error(
                f"{excerpt(stray_row.cell(index))} in column {excerpt(titles[index])} is another "
                f"vehicle than {excerpt(named_rows[0].cell(index))}. Give the rows of one"
            )


def _one_for_each_time(points: Floats, source: str) -> Floats:
    """Return the points in order of time, with one point for each time.

    Which of several points at one time is kept does not depend on the order of the rows.
    """
    points = points[np.lexsort(points.T[::-1])]
    gap_s, north_deg, east_deg = np.diff(points[:, :3], axis=0).T
    east_deg = ((east_deg + 180) % 360 - 180) * np.cos(np.radians(points[1:, 1]))
    for row in np.flatnonzero((gap_s == 0) & (np.hypot(north_deg, east_deg) > _SAME_PLACE_DEG))[:1]:
        first, second = sorted(points[row : row + 2, -1])
        raise InputError(
            f"{source}, line {second:.0f}: has the time of line {first:.0f}, but another place. "
            "Give the points of one vehicle, each with its own time."
        )
    return points.compress(np.append(True, gap_s > 0), axis=0)
