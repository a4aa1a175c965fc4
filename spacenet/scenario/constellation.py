"""The `constellation` key: a preset, Walker shells, or a source of elements."""

import re
from typing import Any, Literal, Self

import yaml
from pydantic import Field, model_validator

from spacenet.errors import choices
from spacenet.scenario.bundled import bundled
from spacenet.scenario.limits import MOST_RECORDS
from spacenet.scenario.section import KeyProblem, Section
from spacenet.scenario.select import Select


class Shell(Section):
    """A Walker shell. Where `planes` does not divide `satellites`, the first planes hold one more."""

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
    name: str | None = None
    shells: tuple[Shell, ...] | None = Field(default=None, min_length=1)
    elements: str | None = Field(default=None, min_length=1)
    select: Select | None = None

    @property
    def source(self) -> str:
        return self.elements or self.name or "Walker shells"

    @model_validator(mode="before")
    @classmethod
    def _expand_preset(cls, value: Any) -> Any:
        """A run folder then stores the shells themselves, and repeats even if the preset changes."""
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
