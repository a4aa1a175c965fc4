"""This module makes the scenario's JSON Schema from the classes that check a scenario."""

import json
from typing import Any

from spacenet.scenario.bundled import bundled
from spacenet.scenario.schema import EMPTY_MEANS_DEFAULT, Scenario

_NULL = {"type": "null"}
_TEXT = {"type": "string"}
_BOUNDS = {
    "ge": "minimum",
    "gt": "exclusiveMinimum",
    "le": "maximum",
    "lt": "exclusiveMaximum",
    "multiple_of": "multipleOf",
}


def json_schema_text() -> str:
    schema = _for_yaml(Scenario.model_json_schema(by_alias=True))
    _add_short_forms(schema)
    head = {"$schema": "https://json-schema.org/draft/2020-12/schema", "title": "SpaceNet scenario"}
    del schema["description"]
    return json.dumps({**head, **schema}, indent=2, ensure_ascii=False) + "\n"


def _for_yaml(node: Any) -> Any:
    """Return a copy of a part of pydantic's schema, adapted to an editor of YAML.

    Text may also be a number, because an editor reads `fail: 48473` as one. Titles are dropped, because they
    only repeat the key.
    """
    if isinstance(node, list):
        return [_for_yaml(item) for item in node]
    if not isinstance(node, dict):
        return node
    plain = {
        _BOUNDS.get(key, key): _for_yaml(value)
        for key, value in node.items()
        # A section's default would be written with our field names, which are not its keys.
        if key != "title" and not (key == "default" and isinstance(value, dict | list))
    }
    if plain.get("type") == "string" and not {"enum", "const", "examples"} & set(plain):
        plain["type"] = ["string", "number"]
    return plain


def _add_short_forms(schema: dict[str, Any]) -> None:
    """Add the forms that loading expands before validation, such as a preset's name or a list of cities."""
    keys, sections = schema["properties"], schema["$defs"]
    keys["constellation"] = {"anyOf": [{"enum": list(bundled("topologies"))}, keys["constellation"]]}
    station = sections["Station"]
    station["properties"]["track"]["anyOf"].append(_TEXT)
    for end in ("from", "to"):
        sections["Track"]["properties"][end]["anyOf"] += [
            _TEXT,
            {"type": "array", "minItems": 2, "maxItems": 2},
        ]
    named_station = {
        **station,
        "properties": {"name": {"type": ["string", "number"]}, **station["properties"]},
        "required": ["name"],
    }
    station["anyOf"] = [{"required": ["lat", "lon"]}, {"required": ["track"]}]
    station_mapping = {
        **keys["stations"],
        "additionalProperties": {"anyOf": [{"$ref": "#/$defs/Station"}, _TEXT, _NULL]},
    }
    station_list = {
        "type": "array",
        "minItems": 1,
        "items": {"anyOf": [_TEXT, named_station, {**station_mapping, "maxProperties": 1}]},
    }
    keys["stations"] = {
        "description": "Places or cities, or a file's path.",
        "anyOf": [station_mapping, station_list, _TEXT],
    }
    keys["gateways"] = {"anyOf": [*keys["stations"]["anyOf"], {"type": "object", "maxProperties": 0}]}
    keys["access"] = {"anyOf": [keys["access"], _TEXT]}
    for key in EMPTY_MEANS_DEFAULT:
        keys[key] = {"anyOf": [keys[key], _NULL]}
    keys["traffic"]["anyOf"].append(_TEXT)
    sections["Traffic"]["properties"]["model"]["anyOf"].append(_TEXT)
    links = sections["LinkSpecs"]["properties"]
    links.update({kind: {"anyOf": [spec, _TEXT]} for kind, spec in links.items()})
    measure = sections["Measure"]["properties"]
    measure["iperf"] = {"anyOf": [measure["iperf"]["items"], measure["iperf"], _NULL]}
