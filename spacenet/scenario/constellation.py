"""The `constellation` key: a preset, Walker shells, or a source of elements."""

from typing import Any, Literal, Self

import yaml
from pydantic import Field, model_validator

from spacenet.errors import choices
from spacenet.scenario.bundled import bundled
from spacenet.scenario.section import KeyProblem, Section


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
    elements: str | None = None

    @model_validator(mode="before")
    @classmethod
    def _expand_preset(cls, value: Any) -> Any:
        """A run folder then stores the shells themselves, and repeats even if the preset changes."""
        if not isinstance(value, str):
            return value
        presets = bundled("topologies")
        if value not in presets:
            raise ValueError(
                f"no preset is called {value!r}. {choices(value, presets)} "
                "For a file, write `constellation: {elements: PATH}`"
            )
        return {"name": value, **yaml.safe_load(presets[value].read_text(encoding="utf-8"))}

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.shells is None) == (self.elements is None):
            raise ValueError("give either `shells` or `elements`, or the name of a preset")
        return self
