"""From a file or a bundled name, plus overrides, to a checked scenario; and back to YAML."""

import difflib
import os
import re
import textwrap
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from spacenet.errors import InputError, choices
from spacenet.scenario.bundled import bundled
from spacenet.scenario.constellation import is_download
from spacenet.scenario.files.text import excerpt, pasted_once, read_text
from spacenet.scenario.keys import in_lower_case, keys_of
from spacenet.scenario.limits import MOST_SCENARIO_BYTES
from spacenet.scenario.network import split_plugin
from spacenet.scenario.origin import Origin
from spacenet.scenario.overrides import apply_override, parse_overrides
from spacenet.scenario.problems import explain
from spacenet.scenario.schema import Scenario
from spacenet.scenario.station_forms import match_station_names, resolve_stations
from spacenet.scenario.yaml_text import read_yaml, write_yaml

__all__ = ["load_scenario", "parse_overrides", "scenario_yaml"]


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
    _anchor_paths(data, base)
    for key, value in (overrides or {}).items():
        apply_override(data, key, _copied(value), origin)
    data = in_lower_case(data, origin)
    _anchor_paths(data, Path())
    if "stations" in data:
        data["stations"] = resolve_stations(data["stations"], origin)
        data = in_lower_case(data, origin)
        match_station_names(data)
    try:
        scenario = Scenario.model_validate(data)
    except ValidationError as error:
        raise explain(error, origin) from None
    scenario._origin = origin
    return scenario


def scenario_yaml(scenario: Scenario) -> str:
    """Every key with its value, defaults too, so that a later change of default cannot alter a rerun."""
    data = scenario.model_dump(mode="json", by_alias=True)
    for section in (data["constellation"], *data["events"]):
        for key in [key for key, value in section.items() if value is None]:
            del section[key]
    return write_yaml(data)


def _copied(value: Any) -> Any:
    """Plain dicts and lists of our own, so that the caller's are never changed."""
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
    """Words above the first key. A line that starts like a key has lost its colon: that is an error."""
    title = re.match(r"\s*+(\w++)[^:\n]*+\n(?=[^:]*+:)", text)
    if not title or difflib.get_close_matches(title[1].lower(), keys_of(Scenario), cutoff=0.75):
        return text
    origin.notes.append(f"{origin.file}: skipped {excerpt(title[0])} as a title")
    return "\n" * title[0].count("\n") + text[title.end() :]


def _anchor_paths(data: dict[str, Any], base: Path) -> None:
    def anchored(path: Any) -> Any:
        is_path = isinstance(path, os.PathLike) or (isinstance(path, str) and path and "\0" not in path)
        return os.path.abspath(base / os.path.expanduser(path)) if is_path else path

    if "stations" in data:
        data["stations"] = anchored(data["stations"])
    constellation, topology = data.get("constellation"), data.get("topology")
    if isinstance(constellation, dict) and not is_download(str(constellation.get("elements"))):
        constellation["elements"] = anchored(constellation.get("elements"))
    if isinstance(topology, dict):
        topology["path"] = anchored(topology.get("path"))
        algorithm = topology.get("algorithm")
        if plugin := split_plugin(str(algorithm)):
            topology["algorithm"] = f"{anchored(plugin[0])}:{plugin[1]}"
        elif isinstance(algorithm, str) and algorithm.replace("-", "").isalpha():
            topology["algorithm"] = algorithm.lower()
