"""From a file or a bundled name, plus overrides, to a checked scenario; and back to YAML."""

import copy
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import yaml
from pydantic import ValidationError

from spacenet.errors import InputError, choices
from spacenet.scenario.bundled import bundled
from spacenet.scenario.network import split_plugin
from spacenet.scenario.origin import Origin
from spacenet.scenario.problems import explain
from spacenet.scenario.schema import Scenario
from spacenet.scenario.yaml_text import read_yaml


def load_scenario(
    source: str | os.PathLike[str] | Mapping[str, Any], overrides: Mapping[str, Any] | None = None
) -> Scenario:
    """Load a YAML file, a bundled name such as `s4`, or a mapping with the same keys as the file.

    `overrides` maps dotted keys to values, as `--set` does. Paths in a file are relative to that file;
    paths in a mapping or an override are relative to the working directory.
    """
    if isinstance(source, Mapping):
        data, origin = copy.deepcopy(dict(source)), Origin()
    else:
        path = _find(source)
        origin = Origin(str(path))
        data = _read(path, origin)
        _anchor_paths(data, path.parent)
    for key, value in (overrides or {}).items():
        _override(data, key, copy.deepcopy(value), origin)
    _anchor_paths(data, Path.cwd())
    try:
        scenario = Scenario.model_validate(data)
    except ValidationError as error:
        raise explain(error, origin) from None
    scenario._origin = origin
    return scenario


def parse_overrides(assignments: Iterable[str]) -> dict[str, Any]:
    """Overrides from `KEY=VALUE` texts, where each value is YAML."""
    overrides = {}
    for assignment in assignments:
        key, equals, value = assignment.partition("=")
        if not (equals and key.strip()):
            raise InputError(f"--set {assignment}: write KEY=VALUE, such as emulation.nodes=all.")
        overrides[key.strip()] = read_yaml(value, Origin(f"--set {key}"))
    return overrides


def scenario_yaml(scenario: Scenario) -> str:
    """Every key with its value, defaults too, so that a later change of default cannot alter a rerun."""
    data = scenario.model_dump(mode="json", by_alias=True)
    for section in (data["constellation"], *data["events"]):
        for key in [key for key, value in section.items() if value is None]:
            del section[key]
    return yaml.safe_dump(data, sort_keys=False, allow_unicode=True, default_flow_style=None, width=110)


def _find(source: str | os.PathLike[str]) -> Path:
    path, names = Path(source), bundled("configs")
    if path.exists() and not path.is_dir():
        return path
    if str(source) in names:
        return names[str(source)]
    if (path / "scenario.yaml").is_file():
        return path / "scenario.yaml"
    raise InputError(f"{source}: no such scenario file or bundled scenario. {choices(path.stem, names)}")


def _read(path: Path, origin: Origin) -> dict[str, Any]:
    try:
        text = path.read_text(encoding="utf-8-sig")
    except (OSError, UnicodeDecodeError) as error:
        raise InputError(f"{path}: cannot be read as text: {error}.") from None
    data = read_yaml(text, origin)
    if not isinstance(data, dict):
        raise InputError(
            f"{path}: not a scenario. It needs at least the keys `constellation` and `stations`."
        )
    return data


def _override(data: dict[str, Any], dotted_key: str, value: Any, origin: Origin) -> None:
    *parents, last = dotted_key.split(".")
    section: Any = data
    for depth, key in enumerate(parents):
        if (
            isinstance(section.get(key), list)
            and len(section[key]) == 1
            and isinstance(section[key][0], dict)
        ):
            section = section[key][0]
            continue
        if isinstance(section.get(key), list):
            whole = ".".join(parents[: depth + 1])
            raise InputError(f"--set {dotted_key}: `{whole}` is a list. Set all of it: {whole}=[...].")
        if not isinstance(section.get(key), dict):
            section[key] = {}
            origin.overridden.add(tuple(parents[: depth + 1]))
        section = section[key]
    if dotted_key == "constellation.elements":
        section.pop("shells", None)
        section.pop("name", None)
    section[last] = value
    origin.overridden.add((*parents, last))


def _anchor_topology(topology: Any, base: Path) -> None:
    if not isinstance(topology, dict):
        return
    if isinstance(topology.get("path"), str | os.PathLike):
        topology["path"] = os.path.abspath(base / os.path.expanduser(topology["path"]))
    if plugin := split_plugin(str(topology.get("algorithm"))):
        topology["algorithm"] = f"{os.path.abspath(base / os.path.expanduser(plugin[0]))}:{plugin[1]}"


def _anchor_paths(data: dict[str, Any], base: Path) -> None:
    _anchor_topology(data.get("topology"), base)
    constellation = data.get("constellation")
    if isinstance(constellation, dict) and isinstance(constellation.get("elements"), str | os.PathLike):
        constellation["elements"] = os.path.abspath(base / os.path.expanduser(constellation["elements"]))
