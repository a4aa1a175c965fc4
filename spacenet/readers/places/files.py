"""This module reads a station file of any format, and tells the format from the content."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from spacenet.errors import InputError, choices
from spacenet.readers.files.archives import read_document
from spacenet.readers.files.delimited import find_start
from spacenet.readers.files.json_text import json_start
from spacenet.readers.files.table import Row, read_once
from spacenet.readers.files.text import excerpt, unrecognised
from spacenet.readers.limits import MOST_STATION_BYTES, MOST_STATIONS
from spacenet.readers.places.columns import names_position
from spacenet.readers.places.positions import check_unused_columns, moving_station, names_of, position_of
from spacenet.readers.places.shapes import Skipped
from spacenet.readers.places.tables import table_rows
from spacenet.readers.places.trees import json_rows, xml_rows, yaml_rows
from spacenet.readers.stations import ROLES, Station

_WANTED = "stations with a latitude and a longitude (a table, JSON, GeoJSON, KML, XML, YAML or WKT)"
# This many characters are searched for the format: far more than any title, and quick to scan.
_HEAD = 100_000
# XML may begin below a title of a few lines. After a quote, a tag would instead be markup in a table's cell
# or in a JSON string.
_XML = re.compile(r'(?:\s*+[^\n<"]++\n){0,5}?\s*+(?=<(?:[?!]|[^\W\d][\w:.-]*+[\s/>]))')
_CELLS_AFTER_MARKUP = re.compile(r"[^\n]*</\w++>(?=[^<>\n]*?[,;\t|]\s*+\S)[^<>\n]*+\n")
_YAML = re.compile(
    r"""(?:^[ \t-]*+|[{,] *+)['"]?(?:[\w ]{0,20}lat[\w ()]{0,20}|y|wkt|coordinates)['"]? *:(?:\s|$)""",
    re.I | re.M,
)


@dataclass(frozen=True)
class _Entry:
    """An entry is a station as its file gives it, before stations that share a name are told apart."""

    row: Row
    name: str
    ids: dict[str, str]
    station: Station


def read_stations(path: Path, notes: list[str], *, with_roles: bool = True) -> dict[str, Station]:
    """Return the file's stations in order of name, so that the order of its rows never changes a plan.

    A list of gateways is read without roles.
    """
    text, source = read_document(path, MOST_STATION_BYTES, _holds_stations, notes)
    skipped = Skipped()
    # Twice the limit is read, which leaves room for as many exact repeats as stations.
    rows = list(islice(_rows(read_once(text, source, notes), source, skipped, notes), 2 * MOST_STATIONS + 1))
    if len(rows) > 2 * MOST_STATIONS:
        raise _too_many(source)
    if not rows:
        raise InputError(f"{source}: holds no points, only {skipped}. Give each station as a point.")
    roles = _roles(rows, notes) if with_roles else [None] * len(rows)
    entries = [_entry(row, role, path.parent) for row, role in zip(rows, roles, strict=True)]
    fixed = [entry for entry in entries if not entry.station.track]
    check_unused_columns([entry.row for entry in fixed])
    _refuse_totals(fixed)
    stations = _by_name(entries, source, notes)
    if len(stations) > MOST_STATIONS:
        raise _too_many(source)
    if skipped.lines:
        notes.append(f"{source}: skipped what is no station: {skipped}")
    return {name: stations[name] for name in sorted(stations, key=lambda name: (name.casefold(), name))}


def _holds_stations(text: str) -> bool:
    """Return whether `text` is a list of stations. A faulty list counts, so that its fault is reported."""
    try:
        return next(format_rows(text, "", Skipped(), [])[0], None) is not None
    except InputError:
        return True


def _rows(text: str, source: str, skipped: Skipped, notes: list[str]) -> Iterator[Row]:
    rows, is_table = format_rows(text, source, skipped, notes)
    row = None
    for row in rows:
        yield row
    if row is None and not skipped.lines:
        if is_table:
            raise InputError(f"{source}: has a header but no stations. Add a row for each.")
        raise unrecognised(text, source, _WANTED)


def format_rows(text: str, source: str, skipped: Skipped, notes: list[str]) -> tuple[Iterator[Row], bool]:
    """Return the rows of a text in any format, and whether that format is a table."""
    head = text[:_HEAD]
    if (start := _xml_start(head)) is not None:
        return xml_rows(text, start, source, skipped), False
    is_yaml = _YAML.search(head) is not None
    if (start := json_start(text)) is not None and not (is_yaml and _is_flow_yaml(head[start:])):
        # This is a quick estimate of the count. A GeoJSON feature is three objects.
        if text.count("{") > 10 * MOST_STATIONS:
            raise _too_many(source)
        return json_rows(text, source, skipped), False
    if is_yaml and not find_start(head, lambda cells: names_position(cells) and ": " not in "".join(cells)):
        return yaml_rows(text, source, skipped), False
    rows = table_rows(text, source, skipped, notes)
    return rows or iter(()), rows is not None


def _xml_start(head: str) -> int | None:
    """Return where the XML begins, or None if the text is no XML, or is a table with markup in a cell."""
    if not (xml := _XML.match(head)) or not re.search(r"</|/>|<\?xml", head):
        return None
    is_row = _CELLS_AFTER_MARKUP.match(head, xml.end()) or find_start(xml[0], names_position)
    return None if is_row else xml.end()


def _is_flow_yaml(text: str) -> bool:
    """Return whether `text` is YAML that begins like JSON, which shows in a first key without quotes."""
    return re.match(r"[\s\[]*+\{\s*+\w", text) is not None


def _roles(rows: list[Row], notes: list[str]) -> list[str | None]:
    """Return each row's role. A `role` column with none of SpaceNet's roles is ignored, with a note."""
    roles = [row.text("role").lower() or None for row in rows]
    if not set(roles) & set(ROLES):
        if any(roles):
            notes.append(f"{rows[0].source}: skipped the column of roles, since none is {', '.join(ROLES)}")
        return [None] * len(rows)
    for row, role in zip(rows, roles, strict=True):
        if role and role not in ROLES:
            raise row.error(f"{excerpt(role)} is not a role. {choices(role, ROLES)} Or leave it empty")
    return roles


def _entry(row: Row, role: str | None, folder: Path) -> _Entry:
    station = moving_station(row, folder) or position_of(row)
    station = station.model_copy(update={"role": role}) if role else station
    name, ids = names_of(row)
    # A station with no name is named by its place, not its row, so that the rows' order never matters.
    return _Entry(row, name or _place_text(station), ids, station)


def _by_name(entries: list[_Entry], source: str, notes: list[str]) -> dict[str, Station]:
    """Return the stations by name. Exact repeats are dropped, and stations that share a name get labels."""
    namesakes: dict[str, dict[Station, _Entry]] = {}
    repeats = []
    for entry in entries:
        places = namesakes.setdefault(entry.name, {})
        if entry.station in places:
            repeats.append(entry.row.line)
        places[entry.station] = min(
            places.get(entry.station, entry), entry, key=lambda candidate: list(candidate.ids.values())
        )
    stations = {name: next(iter(places)) for name, places in namesakes.items() if len(places) == 1}
    renamed = []
    for name, places in namesakes.items():
        group = list(places.values())
        for entry, label in zip(group, _labels(group), strict=True) if len(group) > 1 else ():
            renamed.append(f"{name} ({label})")
            if stations.setdefault(renamed[-1], entry.station) != entry.station:
                raise entry.row.error(f"another station is called {excerpt(name)} too. Rename one")
    if repeats:
        notes.append(
            f"{source}: skipped exact repeats of stations: {len(repeats):,}, first on line {repeats[0]}"
        )
    if renamed:
        listed = ", ".join(map(repr, sorted(renamed)[:6])) + ", ..." * (len(renamed) > 6)
        notes.append(f"{source}: told apart {len(renamed):,} stations that share a name, as {listed}")
    return stations


def _labels(namesakes: list[_Entry]) -> list[str]:
    """Return a label for each of the stations that share a name.

    The label is the first kind of id that differs for all of them, or else the station's place.
    """
    options = [[entry.ids.get(title, "") for entry in namesakes] for title in namesakes[0].ids]
    options.append([_place_text(entry.station) for entry in namesakes])
    with_heights = [f"{_place_text(entry.station)} {entry.station.elevation_m:g} m" for entry in namesakes]
    return next((labels for labels in options if len(set(labels) - {""}) == len(namesakes)), with_heights)


def _place_text(station: Station) -> str:
    if station.track:
        return Path(station.track.file or "").stem
    lat, lon, _ = station.place
    return f"{abs(lat):.10g}{'NS'[lat < 0]} {abs(lon):.10g}{'EW'[lon < 0]}"


def _refuse_totals(entries: list[_Entry]) -> None:
    """Raise an error if the last entry is a spreadsheet's row of totals."""
    if not entries:
        return
    *earlier, last = entries
    total_deg = sum(entry.station.place[0] for entry in earlier)
    if (
        "total" in last.name.lower()
        and total_deg
        and math.isclose(last.station.place[0], total_deg, rel_tol=1e-3)
    ):
        raise last.row.error("looks like a row of totals. Remove it, or rename the station")


def _too_many(source: str) -> InputError:
    return InputError(f"{source}: is past the limit of {MOST_STATIONS:,} stations. Give fewer.")
