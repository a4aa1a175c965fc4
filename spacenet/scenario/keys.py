"""The schema's keys, and their spelling in any letter case."""

import typing
from functools import cache
from typing import Any, Literal

from pydantic import BaseModel

from spacenet.scenario.origin import Origin
from spacenet.scenario.schema import Scenario
from spacenet.scenario.section import KeyPath

_STATIONS = ("stations",)


@cache
def keys_of(model: type[BaseModel]) -> dict[str, Any]:
    """The type of each key, by its name in YAML."""
    return {field.alias or name: field.annotation for name, field in model.model_fields.items()}


def model_in(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(model_in, typing.get_args(annotation))), None)


def keys_at(path: KeyPath) -> list[str]:
    """The keys that the mapping at `path` may have."""
    model: type[BaseModel] = Scenario
    for depth, part in enumerate(path):
        if path[:depth] != _STATIONS:
            model = model_in(keys_of(model).get(str(part))) or model
    return list(keys_of(model))


def in_lower_case(data: Any, origin: Origin) -> Any:
    """A copy with the schema's own words in lower case. Names, paths and commands stay as they are."""
    renamed: dict[KeyPath, KeyPath] = {}

    def fold(value: Any, annotation: Any, path: KeyPath) -> Any:
        if isinstance(value, str) and typing.get_origin(annotation) is Literal:
            return value.lower() if value.lower() in typing.get_args(annotation) else value
        model = model_in(annotation)
        if model and isinstance(value, list):
            return [fold(item, model, (*path, index)) for index, item in enumerate(value)]
        if not (model and isinstance(value, dict)):
            return value
        if typing.get_origin(annotation) is dict:
            return {name: fold(place, model, (*path, name)) for name, place in value.items()}
        keys, folded = keys_of(model), {}
        for given, inner in value.items():
            key = str(given).lower() if str(given).lower() in keys else given
            if key in folded:
                first = origin.lines.get(next((*path, one) for one in value if str(one).lower() == key))
                where = f", first on line {first}" if first else ""
                raise origin.error((*path, given), f"given twice{where}. Remove one")
            if key != given:
                renamed[(*path, given)] = (*path, key)
            folded[key] = fold(inner, keys.get(key), (*path, given))
        return folded

    result = fold(data, Scenario, ())
    origin.rename(renamed)
    return result
