"""A station file of any format, told by its content."""

import math

from spacenet.errors import InputError
from spacenet.scenario.files.json_text import json_start
from spacenet.scenario.files.text import pasted_once, unrecognised
from spacenet.scenario.limits import MOST_STATIONS
from spacenet.scenario.places.json_files import json_entries
from spacenet.scenario.places.tables import table_entries
from spacenet.scenario.stations import Station


def parse_stations(text: str, source: str, notes: list[str]) -> dict[str, Station]:
    """Stations in order of name, so that the order of the file's rows never changes a plan."""
    once = pasted_once(text)
    if once is not text:
        notes.append(f"{source}: holds the same text twice, which was read once")
    is_json = json_start(once) is not None
    # A quick count. A GeoJSON feature is three objects.
    if is_json and once.count("{") > 10 * MOST_STATIONS:
        raise _too_many(source)
    found: dict[str, tuple[int, Station]] = {}
    repeats = []
    for line, columns, cells in json_entries(once, source) if is_json else table_entries(once, source, notes):
        try:
            name, station = columns.station(cells)
        except ValueError as error:
            raise InputError(
                f"{source}, line {line}: {error}{'' if str(error).endswith('?') else '.'}"
            ) from None
        if name not in found:
            found[name] = line, station
        elif found[name][1] == station:
            repeats.append(line)
        else:
            raise InputError(
                f"{source}, line {line}: another station is called {name!r} too, on line {found[name][0]}. "
                "Rename one."
            )
        if len(found) > MOST_STATIONS or len(repeats) > MOST_STATIONS:
            raise _too_many(source)
    if not found and is_json:
        raise unrecognised(text, source, "stations with a latitude and a longitude")
    if not found:
        raise InputError(f"{source}: has a header but no stations. Add a row for each.")
    _refuse_totals(found, source)
    if repeats:
        notes.append(
            f"{source}: skipped exact repeats of stations: {len(repeats):,}, first on line {repeats[0]}"
        )
    return {name: found[name][1] for name in sorted(found, key=lambda name: (name.casefold(), name))}


def _refuse_totals(found: dict[str, tuple[int, Station]], source: str) -> None:
    *others, (name, (line, last)) = found.items()
    total_deg = sum(station.lat_deg for _, (_, station) in others)
    if "total" in name.lower() and total_deg and math.isclose(last.lat_deg, total_deg, rel_tol=1e-3):
        raise InputError(
            f"{source}, line {line}: looks like a row of totals. Remove it, or rename the station."
        )


def _too_many(source: str) -> InputError:
    return InputError(f"{source}: is past the limit of {MOST_STATIONS:,} stations. Give fewer.")
