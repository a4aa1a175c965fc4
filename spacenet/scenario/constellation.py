"""The `constellation` key names a preset, Walker shells or a source of elements, and selects from it."""

import re
from typing import Annotated, Any, Literal, Self

import yaml
from pydantic import BeforeValidator, Field, ValidationInfo, WithJsonSchema, field_validator, model_validator

from spacenet.errors import choices
from spacenet.readers.files.text import excerpt
from spacenet.readers.limits import MOST_RECORDS
from spacenet.readers.section import KeyProblem, Section, as_list
from spacenet.scenario.bundled import bundled

# A single value in `select` stands for a whole shell. Station-keeping holds the shell's satellites within
# about this much of the value.
SHELL_TOLERANCE = {"altitude_km": 10.0, "inclination_deg": 0.1}
_NUMBERS = re.compile(r"(\d{1,9})(?: *- *(\d{1,9}))?")


def number_range(text: str) -> range:
    """Return the catalogue numbers that a text such as `44714` or `44714-44720` names."""
    match = _NUMBERS.fullmatch(text.strip())
    numbers = range(int(match[1]), int(match[2] or match[1]) + 1) if match else range(0)
    if not numbers:
        raise ValueError(f"{excerpt(text)} is not a catalogue number, or a range such as 44714-44720")
    return numbers


_TEXT = {"type": ["string", "integer"]}
_NUMBER = {"type": "number"}
_Texts = Annotated[
    tuple[str, ...],
    Field(min_length=1),
    BeforeValidator(as_list),
    WithJsonSchema({"anyOf": [_TEXT, {"type": "array", "items": _TEXT, "minItems": 1}]}),
]
_Band = Annotated[
    tuple[float, float],
    WithJsonSchema({"anyOf": [_NUMBER, {"type": "array", "items": _NUMBER, "minItems": 2, "maxItems": 2}]}),
]


class Select(Section):
    """A satellite is selected if it passes every filter given. `count` then draws from the selected ones."""

    name: _Texts | None = None
    numbers: _Texts | None = None
    altitude_km: _Band | None = None
    inclination_deg: _Band | None = None
    count: int | None = Field(default=None, ge=1)
    seed: int = Field(default=0, ge=0, lt=2**63)

    @field_validator("numbers")
    @classmethod
    def _check_numbers(cls, texts: tuple[str, ...] | None) -> tuple[str, ...] | None:
        for text in texts or ():
            number_range(text)
        return texts

    @field_validator(*SHELL_TOLERANCE, mode="before")
    @classmethod
    def _as_band(cls, value: Any, info: ValidationInfo) -> Any:
        """Return the lowest and highest value that pass. A single value is widened to cover its shell."""
        if value is None:
            return None
        try:
            ends = [float(end) for end in as_list(value)]
        except (TypeError, ValueError):
            ends = []
        if len(ends) == 1:
            tolerance = SHELL_TOLERANCE[str(info.field_name)]
            return round(ends[0] - tolerance, 9), round(ends[0] + tolerance, 9)
        if len(ends) != 2 or ends[0] > ends[1]:
            raise ValueError(
                f"{excerpt(value)} is not one number or a range. Write it like [lowest, highest]"
            )
        return ends


class WalkerShell(Section):
    """These keys describe one Walker shell.

    Where `planes` does not divide `satellites`, the first planes each hold one more satellite.
    """

    satellites: int = Field(ge=1, le=100_000)
    planes: int = Field(ge=1)
    altitude_km: float = Field(ge=160, le=50_000)
    inclination_deg: float = Field(ge=0, le=180)
    phasing: int = Field(default=1, ge=0)
    pattern: Literal["delta", "star"] = "delta"
    raan_offset_deg: float = 0.0

    @model_validator(mode="after")
    def _no_empty_plane(self) -> Self:
        if self.planes > self.satellites:
            raise KeyProblem(
                ("planes",),
                f"{self.planes} planes need at least as many satellites. `satellites` counts the whole shell",
            )
        return self


class ConstellationSpec(Section):
    """These keys say where the satellites come from, and which of them to use."""

    name: str | None = None
    shells: tuple[WalkerShell, ...] | None = Field(default=None, min_length=1)
    elements: str | None = Field(default=None, min_length=1)
    select: Select | None = None

    @property
    def source(self) -> str:
        return self.elements or self.name or "Walker shells"

    @model_validator(mode="before")
    @classmethod
    def _expand_preset(cls, value: Any) -> Any:
        """Replace a preset's name by its shells.

        A run folder then stores the shells themselves, and still repeats after the preset has changed.
        """
        return preset(value) if isinstance(value, str) else value

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.shells is None) == (self.elements is None):
            raise ValueError("give either `shells` or `elements`, or the name of a preset")
        if sum(shell.satellites for shell in self.shells or ()) > MOST_RECORDS:
            raise KeyProblem(("shells",), f"past the limit of {MOST_RECORDS:,} satellites. Give fewer")
        return self


def preset(name: str) -> dict[str, Any]:
    presets = bundled("topologies")
    if name.lower() not in presets:
        raise ValueError(
            f"no preset is called {name!r}. {choices(name, presets)} "
            "For a file or a download, write `constellation: {elements: SOURCE}`"
        )
    return {"name": name.lower(), **yaml.safe_load(presets[name.lower()].read_text(encoding="utf-8"))}


def is_download(source: str) -> bool:
    return bool(re.match(r"celestrak:|[a-z][a-z0-9+]+://", source, re.IGNORECASE))
