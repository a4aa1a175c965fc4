"""The `constellation.select` key: which of a source's satellites to fly."""

import re
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, ValidationInfo, WithJsonSchema, field_validator

from spacenet.scenario.files.text import excerpt
from spacenet.scenario.section import Section

# One value stands for a shell, whose satellites are spread by about this much.
_TOLERANCE = {"altitude_km": 10.0, "inclination_deg": 0.1}
_NUMBERS = re.compile(r"(\d{1,9})(?: *- *(\d{1,9}))?")


def number_range(text: str) -> range:
    """The catalogue numbers of `44714` or `44714-44720`."""
    match = _NUMBERS.fullmatch(text.strip())
    numbers = range(int(match[1]), int(match[2] or match[1]) + 1) if match else range(0)
    if not numbers:
        raise ValueError(f"{excerpt(text)} is not a catalogue number, or a range such as 44714-44720")
    return numbers


def _as_list(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


_TEXT = {"type": ["string", "integer"]}
_NUMBER = {"type": "number"}
_Texts = Annotated[
    tuple[str, ...],
    Field(min_length=1),
    BeforeValidator(_as_list),
    WithJsonSchema({"anyOf": [_TEXT, {"type": "array", "items": _TEXT, "minItems": 1}]}),
]
_Band = Annotated[
    tuple[float, float],
    WithJsonSchema({"anyOf": [_NUMBER, {"type": "array", "items": _NUMBER, "minItems": 2, "maxItems": 2}]}),
]


class Select(Section):
    """A satellite must pass every filter given. `count` then draws from those that did."""

    name: _Texts | None = None
    numbers: _Texts | None = None
    altitude_km: _Band | None = None
    inclination_deg: _Band | None = None
    count: int | None = Field(default=None, ge=1)
    seed: int = Field(default=0, ge=0, lt=2**63)

    @field_validator("numbers")
    @classmethod
    def _are_numbers(cls, texts: tuple[str, ...] | None) -> tuple[str, ...] | None:
        for text in texts or ():
            number_range(text)
        return texts

    @field_validator(*_TOLERANCE, mode="before")
    @classmethod
    def _band(cls, value: Any, info: ValidationInfo) -> Any:
        if value is None:
            return None
        try:
            ends = [float(end) for end in _as_list(value)]
        except (TypeError, ValueError):
            ends = []
        if len(ends) == 1:
            tolerance = _TOLERANCE[str(info.field_name)]
            return round(ends[0] - tolerance, 9), round(ends[0] + tolerance, 9)
        if len(ends) != 2 or ends[0] > ends[1]:
            raise ValueError(
                f"{excerpt(value)} is not one number or a range. Write it like [lowest, highest]"
            )
        return ends
