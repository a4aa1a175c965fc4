"""This module loads a scenario, applies `--set` overrides, checks the result, and writes it as YAML."""

import difflib
import os
import re
import textwrap
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from spacenet.errors import InputError, choices
from spacenet.readers.files.text import excerpt, is_stored, pasted_once, read_text
from spacenet.readers.limits import MOST_NESTING, MOST_SCENARIO_BYTES
from spacenet.readers.section import KeyPath, Origin
from spacenet.readers.units import STORED
from spacenet.readers.yaml_text import read_yaml, write_yaml, write_yaml_table
from spacenet.scenario.access import ACCESS_KEYS, is_profile_name, resolve_access
from spacenet.scenario.bundled import bundled
from spacenet.scenario.constellation import is_download, preset
from spacenet.scenario.keys import explain, in_lower_case, keys_of
from spacenet.scenario.network import split_plugin
from spacenet.scenario.schema import Scenario
from spacenet.scenario.station_forms import (
    match_station_names,
    resolve_gateways,
    resolve_stations,
    resolve_track_ends,
)
from spacenet.scenario.traffic import TRAFFIC_MODELS, resolve_traffic

_MANY_STATIONS = 500  # PyYAML takes 0.2 s to write this many.


def load_scenario(
    source: str | os.PathLike[str] | Mapping[str, Any], overrides: Mapping[str, Any] | None = None
) -> Scenario:
    """Load a YAML file, a bundled name such as `s4`, or a mapping with the same keys as the file.

    `overrides` maps dotted keys to values, as `--set` does. Paths in a file are relative to that file;
    paths in a mapping or an override are relative to the working directory.
    """
    if isinstance(source, Mapping):
        origin, base = Origin(), Path()
        data = in_lower_case(_copied(source), origin)
    else:
        path = _find(source)
        origin, base = Origin(str(path)), path.parent
        data = in_lower_case(_read(path, origin), origin)
    _make_paths_absolute(data, base)
    for key, value in (overrides or {}).items():
        _apply_override(data, key, _copied(value), origin)
    data = in_lower_case(data, origin)
    _make_paths_absolute(data, Path())
    data["access"] = resolve_access(data.get("access"), origin)
    if "stations" in data:
        data["stations"] = resolve_stations(data["stations"], origin)
        data["gateways"] = resolve_gateways(data.get("gateways"), data["stations"], origin)
        data = in_lower_case(data, origin)
        resolve_track_ends(data["stations"], origin)
        data["traffic"] = resolve_traffic(data.get("traffic"), data["stations"], origin)
        match_station_names(data)
    scenario = _validated(data, origin, stored=not isinstance(source, Mapping) and is_stored(path))
    scenario._origin = origin
    return scenario


def scenario_yaml(scenario: Scenario) -> str:
    """Return the scenario as YAML. Defaults are written too, so that changing one cannot alter a rerun."""
    data = scenario.model_dump(mode="json", by_alias=True)
    for section in (data["constellation"], *data["stations"].values(), *data["events"]):
        for key in [key for key, value in section.items() if value is None]:
            del section[key]
    if len(scenario.stations) > _MANY_STATIONS:
        stations = data.pop("stations")
        return write_yaml(data) + write_yaml_table("stations", stations)
    return write_yaml(data)


def _validated(data: dict[str, Any], origin: Origin, *, stored: bool) -> Scenario:
    """Return the scenario that `data` describes, or raise an error that names the key at fault.

    If a run folder `stored` the data, it may keep values that are refused as new input. An override is always
    new input.
    """
    try:
        return Scenario.model_validate(data)
    except ValidationError as error:
        if not stored or any(origin.is_overridden(details["loc"]) for details in error.errors()):
            raise explain(error, origin) from None
    try:
        return Scenario.model_validate(data, context=STORED)
    except ValidationError as error:
        raise explain(error, origin) from None


def _copied(value: Any) -> Any:
    """Return a copy made of plain dicts and lists, so that the caller's data is never changed."""
    if isinstance(value, Mapping):
        return {key: _copied(inner) for key, inner in value.items()}
    return [_copied(item) for item in value] if isinstance(value, list | tuple) else value


def _find(source: str | os.PathLike[str]) -> Path:
    path, names = Path(source), bundled("configs")
    if os.path.exists(path) and not path.is_dir():
        return path
    if str(source).lower() in names:
        return names[str(source).lower()]
    if os.path.isfile(path / "scenario.yaml"):
        return path / "scenario.yaml"
    raise InputError(f"{source}: no such scenario file or bundled scenario. {choices(path.stem, names)}")


def _read(path: Path, origin: Origin) -> dict[str, Any]:
    text = read_text(path, MOST_SCENARIO_BYTES)
    data = read_yaml(textwrap.dedent(_without_title(pasted_once(text), origin)), origin)
    if not isinstance(data, dict):
        raise InputError(
            f"{path}: not a scenario, which has at least the keys `constellation` and `stations`. "
            f"It begins {excerpt(text)}. A file of orbital elements goes after --elements."
        )
    return data


def _without_title(text: str, origin: Origin) -> str:
    """Blank out a title above the first key, unless it looks like a key that has lost its colon."""
    title = re.match(r"\s*+(\w++)[^:\n]*+\n(?=[^:]*+:)", text)
    if not title or difflib.get_close_matches(title[1].lower(), keys_of(Scenario), cutoff=0.75):
        return text
    origin.notes.append(f"{origin.file}: skipped {excerpt(title[0])} as a title")
    return "\n" * title[0].count("\n") + text[title.end() :]


def _make_paths_absolute(data: dict[str, Any], base: Path) -> None:
    """Replace every path in `data` by an absolute one. A relative path starts from `base`."""

    def absolute(path: Any) -> Any:
        is_path = isinstance(path, os.PathLike) or (isinstance(path, str) and path and "\0" not in path)
        return os.path.abspath(base / os.path.expanduser(path)) if is_path else path

    for key in data.keys() & {"stations", "gateways"}:
        data[key] = absolute(data[key])
    for place in _places_in(data.get("stations")):
        place.update({key: absolute(place[key]) for key in place if str(key).lower() == "trace"})
        for key in [key for key in place if str(key).lower() == "track"]:
            track = {"file": place[key]} if isinstance(place[key], str | os.PathLike) else place[key]
            if isinstance(track, dict):
                place[key] = {
                    name: absolute(track[name]) if str(name).lower() == "file" else track[name]
                    for name in track
                }
    access = data.get("access")
    holder, key = (access, "profile") if isinstance(access, dict) else (data, "access")
    if key in holder and not is_profile_name(holder[key], base):
        holder[key] = absolute(holder[key])
    traffic = data.get("traffic")
    holder, key = (traffic, "model") if isinstance(traffic, dict) else (data, "traffic")
    if key in holder and str(holder[key]).lower() not in TRAFFIC_MODELS:
        holder[key] = absolute(holder[key])
    constellation, topology = data.get("constellation"), data.get("topology")
    if isinstance(constellation, dict) and not is_download(str(constellation.get("elements"))):
        constellation["elements"] = absolute(constellation.get("elements"))
    if isinstance(topology, dict):
        topology["path"] = absolute(topology.get("path"))
        algorithm = topology.get("algorithm")
        if plugin := split_plugin(str(algorithm)):
            topology["algorithm"] = f"{absolute(plugin[0])}:{plugin[1]}"
        elif isinstance(algorithm, str) and algorithm.replace("-", "").isalpha():
            topology["algorithm"] = algorithm.lower()
    emulation = data.get("emulation")
    if isinstance(emulation, dict) and (plugin := split_plugin(str(emulation.get("routing")))):
        emulation["routing"] = f"{absolute(plugin[0])}:{plugin[1]}"
    links = data["links"] if isinstance(data.get("links"), dict) else {}
    for kind, spec in links.items():
        holder, key = (spec, "model") if isinstance(spec, dict) else (links, kind)
        if plugin := split_plugin(str(holder.get(key))):
            holder[key] = f"{absolute(plugin[0])}:{plugin[1]}"


def _places_in(stations: Any) -> Iterator[dict[Any, Any]]:
    """Yield every mapping inside `stations`, in whichever form the stations are written."""
    entries = stations.values() if isinstance(stations, dict) else stations
    for entry in entries if isinstance(stations, dict | list) else ():
        if isinstance(entry, dict):
            yield entry
            yield from (place for place in entry.values() if isinstance(place, dict))


def parse_overrides(assignments: Iterable[str]) -> dict[str, Any]:
    """Return the overrides that `KEY=VALUE` texts give. Each value is read as YAML."""
    overrides: dict[str, Any] = {}
    for assignment in assignments:
        key, equals, value = assignment.partition("=")
        if not (equals and key.strip()):
            raise InputError(f"--set {assignment}: write KEY=VALUE, such as emulation.nodes=all.")
        # Overrides apply in order, so a key that is given again must move to the end.
        overrides.pop(key.strip(), None)
        overrides[key.strip()] = read_yaml(value, Origin(f"--set {key}"))
    return overrides


def _apply_override(data: dict[str, Any], dotted_key: str, value: Any, origin: Origin) -> None:
    parts = dotted_key.split(".")
    if not all(parts) or len(parts) > MOST_NESTING:
        raise InputError(f"--set {dotted_key}: not a key. Write one like emulation.nodes.")
    is_station = parts[0].lower() in ("stations", "gateways")
    path = tuple(part if is_station and depth == 1 else part.lower() for depth, part in enumerate(parts))
    if path == ("constellation", "elements"):
        _forget_shells(data)
    section = data
    for depth in range(1, len(path)):
        section = _enter(section, path[:depth], dotted_key, origin)
    if path == ("constellation", "shells"):
        section.pop("elements", None)
        section.pop("name", None)
    if path == ("access", "profile") and section.keys() >= set(ACCESS_KEYS):
        # A run folder lists every parameter of its profile, and those values would hide the new profile's.
        section = data["access"] = {"seed": section["seed"]}
    section[path[-1]] = value
    origin.overridden.add(path)


def _forget_shells(data: dict[str, Any]) -> None:
    """Remove the preset or the shells, which setting `elements` replaces. `select` is kept."""
    old = data.get("constellation")
    kept = old.items() if isinstance(old, dict) else ()
    data["constellation"] = {key: value for key, value in kept if key not in ("shells", "name")}


def _enter(section: dict[str, Any], path: KeyPath, dotted_key: str, origin: Origin) -> dict[str, Any]:
    """Return the mapping at `path`, first expanding it if the scenario has it in a short form."""
    key = str(path[-1])
    inner = section.get(key)
    if path in (("stations",), ("gateways",)) and inner:
        inner = resolve_stations(inner, origin, key)
    if path == ("access",) and isinstance(inner, str):
        inner = {"profile": inner}
    if path == ("constellation",) and isinstance(inner, str):
        try:
            inner = preset(inner)
        except ValueError as error:
            raise origin.error(path, str(error)) from None
    if path in (("traffic",), ("links", "isl"), ("links", "ground")) and isinstance(inner, str):
        inner = {"model": inner}
    if isinstance(inner, list):
        if len(inner) == 1 and isinstance(inner[0], dict):
            origin.overridden.add((*path, 0, *dotted_key.lower().split(".")[len(path) :]))
            return inner[0]
        whole = ".".join(map(str, path))
        raise InputError(f"--set {dotted_key}: `{whole}` is a list. Set all of it: {whole}=[...].")
    if not isinstance(inner, dict):
        inner = {}
        origin.overridden.add(path)
    section[key] = inner
    return inner
