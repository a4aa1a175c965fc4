"""Dotted keys, as `--set` gives them, applied to a scenario's data."""

from collections.abc import Iterable
from typing import Any

from spacenet.errors import InputError
from spacenet.scenario.constellation import preset
from spacenet.scenario.limits import MOST_NESTING
from spacenet.scenario.origin import Origin
from spacenet.scenario.section import KeyPath
from spacenet.scenario.station_forms import resolve_stations
from spacenet.scenario.yaml_text import read_yaml


def parse_overrides(assignments: Iterable[str]) -> dict[str, Any]:
    """Overrides from `KEY=VALUE` texts, where each value is YAML."""
    overrides: dict[str, Any] = {}
    for assignment in assignments:
        key, equals, value = assignment.partition("=")
        if not (equals and key.strip()):
            raise InputError(f"--set {assignment}: write KEY=VALUE, such as emulation.nodes=all.")
        # They apply in order, so a key given again must move to the end.
        overrides.pop(key.strip(), None)
        overrides[key.strip()] = read_yaml(value, Origin(f"--set {key}"))
    return overrides


def apply_override(data: dict[str, Any], dotted_key: str, value: Any, origin: Origin) -> None:
    parts = dotted_key.split(".")
    if not all(parts) or len(parts) > MOST_NESTING:
        raise InputError(f"--set {dotted_key}: not a key. Write one like emulation.nodes.")
    is_station = parts[0].lower() == "stations"
    path = tuple(part if is_station and depth == 1 else part.lower() for depth, part in enumerate(parts))
    if path == ("constellation", "elements"):
        _forget_shells(data)
    section = data
    for depth in range(1, len(path)):
        section = _enter(section, path[:depth], dotted_key, origin)
    if path == ("constellation", "shells"):
        section.pop("elements", None)
        section.pop("name", None)
    section[path[-1]] = value
    origin.overridden.add(path)


def _forget_shells(data: dict[str, Any]) -> None:
    """Other elements replace the source, and `select` still applies."""
    old = data.get("constellation")
    kept = old.items() if isinstance(old, dict) else ()
    data["constellation"] = {key: value for key, value in kept if key not in ("shells", "name")}


def _enter(section: dict[str, Any], path: KeyPath, dotted_key: str, origin: Origin) -> dict[str, Any]:
    """The mapping at `path`, written out if the scenario has it in a short form."""
    key = str(path[-1])
    inner = section.get(key)
    if path == ("stations",) and inner:
        inner = resolve_stations(inner, origin)
    if path == ("constellation",) and isinstance(inner, str):
        try:
            inner = preset(inner)
        except ValueError as error:
            raise origin.error(path, str(error)) from None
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
