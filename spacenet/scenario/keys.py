"""This module looks up the schema's keys, folds their letter case, and explains pydantic's errors."""

import typing
from functools import cache
from typing import Any, Literal

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from spacenet.errors import InputError, choices
from spacenet.readers.section import KeyPath, KeyProblem, Origin
from spacenet.scenario.schema import Scenario

_PLACES = (("stations",), ("gateways",))

_MOST_PROBLEMS = 5  # This many fit on one screen.
_EXPECTED = {
    "model_type": "a mapping of keys",
    "dict_type": "a mapping",
    "tuple_type": "a list",
    "string_type": "text",
}


@cache
def keys_of(model: type[BaseModel]) -> dict[str, Any]:
    """Return the type of each of the model's keys, by the key's name in YAML."""
    return {field.alias or name: field.annotation for name, field in model.model_fields.items()}


@cache
def model_in(annotation: Any) -> type[BaseModel] | None:
    """Return the first model class in a type such as `tuple[Event, ...]`, or None if there is none."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(model_in, typing.get_args(annotation))), None)


def is_duration(dotted_key: str) -> bool:
    """Return whether a key is written with a unit of time, and held in seconds."""
    *sections, key = dotted_key.split(".")
    model: type[BaseModel] = Scenario
    for section in sections:
        model = model_in(keys_of(model).get(section)) or model
    return f"{key}_s" in model.model_fields


def keys_at(path: KeyPath) -> list[str]:
    """Return the keys that the mapping at `path` may have."""
    model: type[BaseModel] = Scenario
    for depth, part in enumerate(path):
        if path[:depth] not in _PLACES:
            model = model_in(keys_of(model).get(str(part))) or model
    return list(keys_of(model))


def in_lower_case(data: Any, origin: Origin) -> Any:
    """Return a copy of `data` with the schema's keys and choices in lower case.

    Names, paths and commands stay as they are.
    """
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
                first_spelling = next(spelling for spelling in value if str(spelling).lower() == key)
                first_line = origin.lines.get((*path, first_spelling))
                where = f", first on line {first_line}" if first_line else ""
                raise origin.error((*path, given), f"given twice{where}. Remove one")
            if key != given:
                renamed[(*path, given)] = (*path, key)
            folded[key] = fold(inner, keys.get(key), (*path, given))
        return folded

    result = fold(data, Scenario, ())
    origin.rename(renamed)
    return result


def explain(error: ValidationError, origin: Origin) -> InputError:
    """Return an error that gives the file, line, key and cause of pydantic's first few complaints."""
    # A misspelt key also shows as a missing key. The misspelling is the cause, so it is listed first.
    problems = sorted(error.errors(), key=lambda details: details["type"] != "extra_forbidden")
    # When every item of a list is wrong, pydantic also calls the list too short, which would mislead.
    problems = [
        details for details in problems if details["type"] != "too_short" or not details["input"]
    ] or problems
    lines = [origin.describe(*_problem(details)) for details in problems[:_MOST_PROBLEMS]]
    if len(problems) > _MOST_PROBLEMS:
        lines.append(f"... and {len(problems) - _MOST_PROBLEMS} more.")
    return InputError("\n".join(lines))


def _problem(details: ErrorDetails) -> tuple[KeyPath, str]:
    """Return the key that one of pydantic's errors is about, and a message for the user."""
    path, kind, given = details["loc"], details["type"], details["input"]
    context = details.get("ctx", {})
    if kind == "value_error":
        cause = context["error"]
        return (*path, *(cause.path if isinstance(cause, KeyProblem) else ())), str(cause)
    if kind == "extra_forbidden":
        return path, f"unknown key. {choices(str(path[-1]), keys_at(path[:-1]), most=50)}"
    if kind == "missing":
        return path, "this is required, and missing"
    if kind == "literal_error":
        valid = context["expected"].replace("'", "").replace(" or ", ", ").split(", ")
        return path, f"{given!r} is not allowed. {choices(str(given), valid)}"
    wanted = f"should be {_EXPECTED[kind]}" if kind in _EXPECTED else details["msg"].removeprefix("Input ")
    return path, f"{wanted}; found {repr(given)[:60]}"
