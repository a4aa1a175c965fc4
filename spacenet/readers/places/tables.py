"""This module reads station lists from tables, with or without a header, and with angles or with WKT."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice, pairwise

from spacenet.readers.coordinates import is_angle
from spacenet.readers.files.cells import column_key, is_number
from spacenet.readers.files.delimited import (
    MOST_TITLE_LINES,
    FirstRow,
    find_header,
    find_start,
    is_comment,
    trimmed,
)
from spacenet.readers.files.table import Row, Table, too_wide
from spacenet.readers.files.text import filled_lines
from spacenet.readers.limits import MOST_STATIONS
from spacenet.readers.places.columns import is_name_title, names_position
from spacenet.readers.places.shapes import WKT, WKT_POINT, Skipped, is_wkt, wkt_rows

_ADD_HEADER = "Put a header above the rows, such as name,lat,lon,elevation_m"
_HYPATIA_WITH_XYZ = 8  # Hypatia has this many columns when Earth-fixed coordinates follow the elevation.
_ENDS_IN_SRID = re.compile(r"SRID=\d+$", re.IGNORECASE)
_WKT_TITLES = ("wkt", "geometry", "geom", "thegeom", "wktgeom", "shape", "point")


def table_rows(text: str, source: str, skipped: Skipped, notes: list[str]) -> Iterator[Row] | None:
    """Return the rows of the table of places in `text`, or None if it has no such table."""
    header, data = find_header(text, names_position), find_header(text, _holds_place)
    # A title such as "Latitude and longitude of our sites" is no header for a table with commas.
    if header and not (header.separator == " " and data and data.separator != " "):
        return iter(Table(text, source, header, names_position, notes))
    if WKT_POINT.search(text) and (table := _wkt_table(text, source, notes)):
        return (point for row in table for point in wkt_rows(row if row.titles else _named(row), skipped))
    expected = "a station nor a header with columns called lat and lon"
    return _without_header(Table(text, source, data, None, notes, expected)) if data else None


def _holds_place(cells: list[str]) -> bool:
    return not is_comment(cells) and any(map(all, pairwise(map(is_angle, cells))))


def _wkt_table(text: str, source: str, notes: list[str]) -> Table | None:
    """Return the table in `text` that has a column of WKT shapes, or None if there is none.

    The header tells the separator best, because a shape's own text has commas and may have a semicolon.
    """

    def is_header(cells: list[str]) -> bool:
        is_titled = any(is_name_title(cell) or column_key(cell) in _WKT_TITLES for cell in cells)
        return is_titled and sum(map(bool, cells)) > 1 and not any(map(_holds_shape, cells))

    def is_row(cells: list[str]) -> bool:
        is_cut = any(_ENDS_IN_SRID.search(cell) for cell in cells)
        return any(map(_is_whole_shape, cells)) and sum(map(bool, cells)) > 1 and not is_cut

    top = islice(filled_lines(text), MOST_TITLE_LINES)
    line, content = next((pair for pair in top if _holds_shape(pair[1])), (0, ""))
    if (header := find_start(text, is_header)) and header.line < line:
        return Table(text, source, header, is_header, notes)
    if not (data := find_start(text, is_row)) and _is_whole_shape(content.strip('"')):
        data = FirstRow(line, "\t", [content])  # Each line has one shape, and no other column.
    return Table(text, source, data, None, notes) if data and data.line <= line else None


def _holds_shape(text: str) -> bool:
    return WKT.search(text) is not None


def _is_whole_shape(cell: str) -> bool:
    return is_wkt(cell) and cell.count("(") == cell.count(")") and cell.upper().endswith((")", "EMPTY"))


def _named(row: Row) -> Row:
    """Return a row that has no header, with the title `name` on one of the cells beside its shape.

    The name is the first text, or else the first number.
    """
    candidates = [index for index, cell in enumerate(row.cells) if cell and not is_wkt(cell)]
    name = min(candidates, key=lambda index: is_number(row.cells[index]), default=None)
    return replace(row, titles=tuple("name" if index == name else "" for index in range(len(row.cells))))


def _without_header(table: Table) -> Iterator[Row]:
    rows = list(islice(table, 2 * MOST_STATIONS + 1))
    known_titles = _guess_titles(rows)
    width = max(len(trimmed(row.cells)) for row in rows)
    titles = known_titles + ("",) * (width - len(known_titles))
    for row in rows:
        is_hypatia = known_titles[0] == "id" and len(trimmed(row.cells)) == _HYPATIA_WITH_XYZ
        # Decimal commas between commas would otherwise read as another place altogether.
        if not is_hypatia and any(map(is_angle, row.cells[len(known_titles) :])):
            raise too_wide(row, f"only {len(known_titles)} have a known meaning", _ADD_HEADER + ". ")
        yield replace(row, titles=titles)


def _guess_titles(rows: list[Row]) -> tuple[str, ...]:
    """Return the titles for a table with no header, or raise an error that asks for a header.

    The two layouts that are known are `[id,] name, lat, lon[, elevation]` and `lat, lon[, name]`.
    """
    cells = [trimmed(row.cells) for row in rows]
    first = cells[0]
    textual = [any(i < len(row) and not is_angle(row[i]) for row in cells) for i in range(len(first))]
    table_layout = "".join("t" if is_text else "n" for is_text in textual)
    # A layout has "t" for each column of text and "n" for each of numbers. The first row's layout is tried
    # too, so that a mistyped number further down is reported on its own line.
    for layout in (table_layout, "".join("n" if is_angle(cell) else "t" for cell in first)):
        for beginning, titles in (("tnn", ("name", "lat", "lon")), ("ntnn", ("id", "name", "lat", "lon"))):
            if layout.startswith(beginning):
                has_elevation = len(titles) >= len(first) or is_angle(first[len(titles)])
                return (*titles, "elevation") if has_elevation else titles
        # A lone N, S, E or W after the angles is no name.
        if layout == "nn" or (layout == "nnt" and first[2].upper() not in ("N", "S", "E", "W")):
            return ("lat", "lon", "name")[: len(layout)]
    rows[0].refuse_error_cells()
    raise rows[0].error(f"cannot tell which columns are which. {_ADD_HEADER}")
