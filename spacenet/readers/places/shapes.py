"""This module reads positions that come as geometry, in GeoJSON, KML or well-known text (WKT).

A point is a station. Other shapes are skipped.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

from spacenet.readers.files.table import Row
from spacenet.readers.files.text import excerpt
from spacenet.readers.places.columns import is_about_position

_SHAPES = r"(?:MULTI)?(?:POINT|LINESTRING|POLYGON|CURVE|SURFACE)|GEOMETRYCOLLECTION|CIRCULARSTRING"
WKT = re.compile(rf"(?:SRID=(\d+); ?)?(?:{_SHAPES}) ?(?:ZM?|M)? ?(?:\(|EMPTY)", re.IGNORECASE)
_WKT_PART = re.compile(rf"({_SHAPES}) ?(ZM?|M)? ?((?:[^A-Z]|E(?=[\d+-]))*+)")
WKT_POINT = re.compile(r"POINT ?(?:ZM?|M)? ?\([ (]*[-+\d.]", re.IGNORECASE)
_SRIDS_IN_DEGREES = (None, "0", "4326", "4979")


@dataclass
class Skipped:
    """This collects the lines of what a file holds besides stations, so that one note can list it all."""

    lines: dict[str, list[int]] = field(default_factory=dict)

    def add(self, what: str, line: int) -> None:
        self.lines.setdefault(what, []).append(line)

    def __str__(self) -> str:
        kinds = [f"{len(lines):,} {what} (first on line {lines[0]})" for what, lines in self.lines.items()]
        return ", ".join(kinds[:5]) + ", ..." * (len(kinds) > 5)


def point_row(properties: Row, point: Sequence[str]) -> Row:
    """Return a row of the properties and the point, which is a longitude, a latitude and perhaps a height.

    The point replaces any position among the properties.
    """
    kept = [
        pair
        for pair in zip(properties.titles, properties.cells, strict=False)
        if not is_about_position(pair[0])
    ]
    height = [("elevation", point[2])] if point[2:] else []
    given = [("lon", point[0]), ("lat", point[1])]
    titles, cells = zip(*given, *height, *kept, strict=True)
    return replace(properties, titles=titles, cells=cells)


def is_wkt(cell: str) -> bool:
    return bool(WKT.match(cell))


def wkt_rows(row: Row, skipped: Skipped) -> Iterator[Row]:
    """Yield a row for each point in the row's cell of well-known text."""
    cells = [cell for cell in row.cells if is_wkt(cell)]
    if len(cells) != 1:
        row.refuse_error_cells()
        raise row.error(f"has {len(cells)} shapes in WKT. Give one, such as POINT (-73.9 40.7)")
    text = " ".join(cells[0].upper().split())
    if (match := WKT.match(text)) and match[1] not in _SRIDS_IN_DEGREES:
        raise row.error(f"SRID {excerpt(match[1])} is not WGS-84. Export the points in EPSG:4326")
    for part in _WKT_PART.finditer(text):
        kind, dimensions, numbers = part.groups()
        if kind.endswith("POINT"):
            points = [point.strip("() ").split() for point in numbers.rstrip(", ").split(",")]
            is_whole = text.count("(") == text.count(")") and (kind != "POINT" or len(points) == 1)
            if not (
                is_whole
                and numbers.rstrip(", ").endswith(")")
                and all(2 <= len(point) <= 4 for point in points)
            ):
                raise row.error(f"{excerpt(cells[0])} is not a point. Write it like POINT (-73.9 40.7)")
            yield from (point_row(row, point[: 2 if dimensions == "M" else 3]) for point in points)
        elif kind != "GEOMETRYCOLLECTION":
            skipped.add(kind, row.line)
