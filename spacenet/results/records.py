"""Reads the JSON file that describes a folder, and checks what the readers rely on."""

import json
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError

from spacenet.errors import InputError
from spacenet.results.tables import damaged
from spacenet.version import __version__


class NotPlannedYet(InputError):
    """The folder was claimed by a run that has not written its plan, or never did."""


class _SatelliteCounts(BaseModel):
    """The `satellites` key of a summary."""

    used: int


class _StepCounts(BaseModel, extra="allow"):
    """How many steps a flow spent in each status."""

    __pydantic_extra__: dict[str, int]
    ok: int


class _TransferFigures(BaseModel):
    """An entry of a flow's `iperf`."""

    source: str
    destination: str
    at_s: float
    duration_s: float
    protocol: str
    mbps: float | None
    predicted_mbps: float | None
    status: str | None = None
    planned_s: float | None = None
    datagrams_sent: float | None = None
    datagrams_lost: float | None = None
    jitter_ms: float | None = None
    retransmits: float | None = None


class _FlowFigures(BaseModel):
    """An entry of `flows`."""

    source: str
    destination: str
    steps: _StepCounts
    one_way_ms: float | None
    hops: float | None
    bottleneck_mbps: float | None
    iperf: list[_TransferFigures] | None = None


class _EmulationFigures(BaseModel):
    """The `emulation` key of a summary."""

    ready_s: float | None = None
    late_steps: int | None = None
    skipped_steps: int | None = None
    steps_done: int | None = None
    drops: dict[str, int] | None = None
    marked: int | None = None
    live: list[int] | None = None


class CommonSummary(BaseModel):
    """The keys that a run's and a comparison's JSON share. Keys that are not named here are allowed."""

    name: str
    start: str
    source: str
    synthetic: bool
    satellites: _SatelliteCounts
    max_rate_mbps: float | None = None
    warnings: list[str]
    notes: list[str] = []


class RunSummary(CommonSummary):
    """The keys of summary.json that the readers rely on."""

    algorithm: str
    complete: bool
    flows: list[_FlowFigures]
    emulation: _EmulationFigures | None = None


def read_record(file: Path, newest_format: int, shape: type[BaseModel]) -> dict[str, Any]:
    """Read a folder's JSON file, and check it against `shape`.

    The format number is checked first, since a file from a newer release need not have this shape.
    """
    try:
        record = json.loads(_text(file))
    except ValueError as error:
        raise damaged(file, f"not valid JSON: {error}") from None
    if not isinstance(record, dict) or type(record.get("format")) is not int:
        raise InputError(f"{file}: has no `format` number, so SpaceNet did not write it. Give a run folder.")
    if record["format"] > newest_format:
        raise InputError(
            f"{file.parent} has format {record['format']}, from a newer SpaceNet. This one ({__version__}) "
            f"reads formats up to {newest_format}. Upgrade SpaceNet to open it."
        )
    try:
        shape.model_validate(record, strict=True)
    except ValidationError as error:
        key = ".".join(map(str, error.errors()[0]["loc"]))
        raise damaged(file, f"`{key}` is missing or of the wrong type") from None
    return record


def _text(file: Path) -> str:
    try:
        text = file.read_text(encoding="utf-8-sig", errors="replace")
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(_not_a_run(file.parent)) from None
    except OSError as error:
        raise InputError(f"{file}: cannot be read: {error.strerror}.") from None
    if not text:
        raise NotPlannedYet(
            f"{file.parent} has no plan yet. Wait for the run to write it, or repeat the run."
        )
    return text


def _not_a_run(folder: Path) -> str:
    """Return the error message for a folder that has no summary."""
    runs_inside = sorted(file.parent for file in folder.glob("*/summary.json"))
    if runs_inside:
        return f"{folder} is a folder of runs. Name one of them, such as {runs_inside[-1]}."
    cause = "is not a run folder: it has no summary.json" if folder.exists() else "does not exist"
    return f"{folder} {cause}. Give a folder that `spacenet plan`, `emulate` or `compare` wrote."
