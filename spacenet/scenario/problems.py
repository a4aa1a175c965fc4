"""Words pydantic's findings as messages that name the file, line, key and valid choices."""

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from spacenet.errors import InputError, choices
from spacenet.scenario.keys import keys_at
from spacenet.scenario.origin import Origin
from spacenet.scenario.section import KeyPath, KeyProblem

_MOST_PROBLEMS = 5
_EXPECTED = {
    "model_type": "a mapping of keys",
    "dict_type": "a mapping",
    "tuple_type": "a list",
    "string_type": "text",
}


def explain(error: ValidationError, origin: Origin) -> InputError:
    # A misspelt key is also a missing one, and the misspelling is the cause: put it first.
    found = sorted(error.errors(), key=lambda details: details["type"] != "extra_forbidden")
    # A list whose every item is wrong is reported as too short too, which would mislead.
    found = [d for d in found if d["type"] != "too_short" or not d["input"]] or found
    lines = [origin.describe(*_problem(details)) for details in found[:_MOST_PROBLEMS]]
    if len(found) > _MOST_PROBLEMS:
        lines.append(f"... and {len(found) - _MOST_PROBLEMS} more.")
    return InputError("\n".join(lines))


def _problem(details: ErrorDetails) -> tuple[KeyPath, str]:
    path, kind, given = details["loc"], details["type"], details["input"]
    context = details.get("ctx", {})
    if kind == "value_error":
        cause = context["error"]
        return (*path, *(cause.path if isinstance(cause, KeyProblem) else ())), str(cause)
    if kind == "extra_forbidden":
        return path, f"unknown key. {choices(str(path[-1]), keys_at(path[:-1]))}"
    if kind == "missing":
        return path, "this is required, and missing"
    if kind == "literal_error":
        valid = context["expected"].replace("'", "").replace(" or ", ", ").split(", ")
        return path, f"{given!r} is not allowed. {choices(str(given), valid)}"
    wanted = f"should be {_EXPECTED[kind]}" if kind in _EXPECTED else details["msg"].removeprefix("Input ")
    return path, f"{wanted}; found {repr(given)[:60]}"
