"""This module turns every form of `stations` or `gateways` into a mapping from names to places."""

import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from spacenet.readers.files.text import clean_name
from spacenet.readers.limits import MOST_STATIONS
from spacenet.readers.section import KeyPath, Origin, as_list

if TYPE_CHECKING:
    from spacenet.readers.places.cities import City

_FORMS = "Write a station as a city, or as NAME: {lat: ..., lon: ...}"


def resolve_stations(value: Any, origin: Origin, key: str = "stations") -> Any:
    """Return the stations by name, after reading their file, naming a list's items and looking up cities.

    Any other mistake in them is left for the schema to report.
    """
    if isinstance(value, str | os.PathLike):
        return _from_file(Path(value), origin, key)
    if not isinstance(value, Mapping | list | tuple):
        raise origin.error((key,), "give a mapping of stations, a list of cities or the path of a file")
    if len(value) > MOST_STATIONS:
        raise origin.error((key,), f"past the limit of {MOST_STATIONS:,} stations. Give fewer")
    stations: dict[str, Any] = {}
    paths: dict[str, KeyPath] = {}
    for path, given_name, place in _entries(value, origin, key):
        name = clean_name(str(given_name))
        if not name:
            raise origin.error(path, f"a station needs a name. {_FORMS}")
        if name in stations:
            line = origin.lines.get(paths[name])
            where = f", on line {line}" if line and (key,) not in origin.overridden else ""
            raise origin.error(path, f"another station is called {name!r} too{where}. Rename or remove one")
        stations[name] = name if place is None else place
        paths[name] = path
    origin.rename({path: (key, name) for name, path in paths.items()})
    return _with_cities(stations, origin, key)


def resolve_gateways(value: Any, stations: Mapping[str, Any], origin: Origin) -> dict[str, Any]:
    """Return the gateways by name, as `resolve_stations` does, renaming any that has a station's name.

    A public list may well name a gateway after the same town as one of the stations.
    """
    gateways = resolve_stations(value, origin, "gateways") if value else {}
    taken = {name.casefold() for name in stations}
    gateways_by_name = {}
    for given_name, place in gateways.items():
        name = given_name
        while name.casefold() in taken or (name != given_name and name in gateways):
            name += " gateway"
        if name != given_name:
            origin.notes.append(f"Gateway {given_name} is called {name!r}, since a station has its name")
        gateways_by_name[name] = place
    return gateways_by_name


def _from_file(path: Path, origin: Origin, key: str) -> dict[str, Any]:
    from spacenet.readers.places.files import read_stations

    if not os.path.exists(path):
        raise origin.error((key,), f"there is no file {path}. For cities, write a list: [London, Tokyo]")
    stations = read_stations(path, origin.notes, with_roles=key == "stations")
    return {name: station.model_dump(by_alias=True) for name, station in stations.items()}


def _entries(value: Any, origin: Origin, key: str) -> Iterator[tuple[KeyPath, Any, Any]]:
    """Yield the key path, the name and the place of each station. The place is None for a bare name."""
    if isinstance(value, Mapping):
        yield from (((key, name), name, place) for name, place in value.items())
        return
    for index, item in enumerate(value):
        path = (key, index)
        keys = {str(spelling).lower(): spelling for spelling in item} if isinstance(item, Mapping) else {}
        if isinstance(item, str):
            yield path, item, None
        elif "name" in keys and isinstance(item[keys["name"]], str | int):
            yield (
                path,
                item[keys["name"]],
                {spelling: item[spelling] for spelling in item if spelling != keys["name"]} or None,
            )
        elif len(keys) == 1:
            [(name, place)] = item.items()
            yield path, name, place
        else:
            raise origin.error(path, f"a station needs a name. {_FORMS}")


def _with_cities(stations: dict[str, Any], origin: Origin, key: str) -> dict[str, Any]:
    wanted = {(key, name): place for name, place in stations.items() if isinstance(place, str)}
    for (_, name), city in _cities(wanted, origin):
        origin.notes.append(f"Station {name} is {city}")
        stations[str(name)] = {"lat": city.lat_deg, "lon": city.lon_deg}
    return stations


def resolve_track_ends(stations: dict[str, Any], origin: Origin) -> None:
    """Replace each end of a great-circle track by its `lat` and `lon`.

    An end may be given as [lat, lon], as the name of a fixed station, or as a city.
    """
    tracks = {name: entry.get("track") for name, entry in stations.items() if isinstance(entry, dict)}
    fixed = {name.casefold(): stations[name] for name, track in tracks.items() if track is None}
    wanted: dict[KeyPath, str] = {}
    for name, track in tracks.items():
        for end in ("from", "to") if isinstance(track, dict) else ():
            assert track is not None
            if isinstance(place := track.get(end), list) and len(place) == 2:
                track[end] = dict(zip(("lat", "lon"), place, strict=True))
            elif isinstance(place, str) and (station := fixed.get(clean_name(place).casefold())):
                track[end] = {axis: station.get(axis) for axis in ("lat", "lon")}
            elif isinstance(place, str):
                wanted["stations", name, "track", end] = place
    for (_, moving_name, _, side), city in _cities(wanted, origin):
        origin.notes.append(f"Station {moving_name} goes {side} {city}")
        stations[str(moving_name)]["track"][side] = {"lat": city.lat_deg, "lon": city.lon_deg}


def _cities(wanted: Mapping[Any, str], origin: Origin) -> Iterator[tuple[KeyPath, "City"]]:
    """Yield each key path in `wanted` with the city that it names.

    The list of cities is loaded only if a city is wanted.
    """
    if wanted:
        from spacenet.readers.places.cities import Gazetteer

        gazetteer = Gazetteer()
        for path, text in wanted.items():
            try:
                yield path, gazetteer.find(clean_name(text))
            except ValueError as error:
                raise origin.error(path, str(error)) from None


def match_station_names(data: dict[str, Any]) -> None:
    """Where the scenario names a station in another letter case, substitute the station's own spelling."""
    stations = {**data["stations"], **data.get("gateways", {})}
    spellings: dict[str, list[str]] = {}
    for name in stations:
        spellings.setdefault(name.casefold(), []).append(name)

    def matched(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return [matched(item) for item in value]
        if not isinstance(value, str) or value in stations:
            return value
        names = spellings.get(clean_name(value).casefold(), [])
        return names[0] if len(names) == 1 else clean_name(value)

    measure = data.get("measure")
    tests = _mappings(measure.get("iperf")) if isinstance(measure, dict) else []
    events, traffic = _mappings(data.get("events")), _mappings(data.get("traffic"))
    for key, sections in (("flows", [data, *tests]), ("weather", events), ("demands", traffic)):
        for section in sections:
            if key in section:
                section[key] = matched(section[key])


def _mappings(value: Any) -> list[dict[str, Any]]:
    return [item for item in as_list(value) if isinstance(item, dict)]
