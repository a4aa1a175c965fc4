"""Lays out a sweep, which is one comparison for each combination of the values of some keys.

Each point has a digest of its inputs, by which a point that has been run before is recognised.
"""

import hashlib
import json
import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import product
from typing import Any

from pydantic import BaseModel

from spacenet.errors import InputError
from spacenet.experiments.demand import check_demand_size
from spacenet.experiments.remote import input_files
from spacenet.experiments.runner import Variant, variants_of
from spacenet.orbits.constellation import Constellation
from spacenet.orbits.loading import load_constellation
from spacenet.orbits.omm import omm_csv
from spacenet.planning.timeline import load_world
from spacenet.readers.section import Origin
from spacenet.readers.units import instant_text, parse_duration_s
from spacenet.readers.yaml_text import read_yaml
from spacenet.scenario.loading import load_scenario
from spacenet.scenario.schema import Scenario
from spacenet.version import __version__

_MOST_POINTS = 10_000

Cell = float | str
"""A key's value in the tables: a number in the key's own unit, which is seconds for a duration, or text."""


@dataclass(frozen=True)
class Axis:
    """A scenario key and the values that it takes in turn."""

    key: str
    values: list[Any]
    is_repeat: bool
    """Whether the values are samples of one experiment, whose results are averaged."""

    @classmethod
    def parse(cls, text: str, *, is_repeat: bool) -> "Axis":
        flag = "--repeat" if is_repeat else "--vary"
        key, _, listed = (part.strip() for part in text.partition("="))
        if not (key and (values := read_yaml(f"[{listed}]", Origin(f"{flag} {key}")))):
            example = "start=+0h,+7h,+14h" if is_repeat else "topology.acquisition=0s,30s,100s"
            raise InputError(f"{flag} {text}: write KEY=A,B,..., such as {example}.")
        if key.lower() == "topology.algorithm":
            raise InputError(f"{flag} {key}: every point compares the algorithms. List them in --algorithms.")
        key = key if key.lower().startswith("stations.") else key.lower()
        return cls(key, [None if value == "null" else value for value in values], is_repeat)


@dataclass(frozen=True)
class SweepPoint:
    """One comparison of a sweep, with its inputs loaded."""

    cells: dict[str, Cell]
    variants: list[Variant]
    constellation: Constellation
    digest: str
    """A hash of everything that the point's results depend on."""

    @property
    def label(self) -> str:
        return cells_text(self.cells)


def cells_text(cells: Mapping[str, Cell]) -> str:
    return ", ".join(f"{key}={value}" for key, value in cells.items())


def sweep_points(
    source: str | os.PathLike[str],
    overrides: Mapping[str, Any],
    axes: Sequence[Axis],
    algorithms: Sequence[str] | None,
) -> list[SweepPoint]:
    """Load and check every point of a sweep, so that a bad one is refused before any is run."""
    keys = [axis.key for axis in axes]
    if len(set(keys)) < len(keys):
        raise InputError(f"{max(keys, key=keys.count)} is swept twice. Give all its values in one list.")
    if (count := math.prod(len(axis.values) for axis in axes)) > _MOST_POINTS:
        raise InputError(
            f"The sweep has {count:,} points, past the limit of {_MOST_POINTS:,}. Give fewer values."
        )
    loader = _PointLoader(source, overrides, algorithms)
    points = []
    for values in product(*(axis.values for axis in axes)):
        points.append(loader.point(dict(zip(keys, values, strict=True))))
    _check_distinct(points, [axis.key for axis in axes if not axis.is_repeat])
    return points


class _PointLoader:
    """Loads the points of one sweep, and each of their constellations once."""

    def __init__(
        self, source: str | os.PathLike[str], overrides: Mapping[str, Any], algorithms: Sequence[str] | None
    ) -> None:
        self._source = source
        self._overrides = overrides
        self._algorithms = algorithms
        self._constellations: dict[str, Constellation] = {}
        self._first: Scenario | None = None

    def point(self, values: dict[str, Any]) -> SweepPoint:
        is_offset = str(values.get("start")).startswith("+")
        swept = {key: value for key, value in values.items() if not (is_offset and key == "start")}
        fixed = {key: value for key, value in self._overrides.items() if key not in swept}
        scenario = load_scenario(self._source, {**fixed, **swept})
        self._first = self._first or scenario
        # `start: now` must be one instant for the whole sweep.
        start = scenario.start if "start" in swept else self._first.start
        if is_offset:
            start = self._constellation(scenario, start).start + _offset(values["start"])
        constellation = self._constellation(scenario, start)
        scenario = load_world(scenario, constellation)[0].scenario
        check_demand_size(scenario)
        variants = variants_of(scenario, self._algorithms)
        # A user's code cannot be sent to another process, which loads it again.
        scenario.loaded_models.clear()
        cells = {key: _cell(scenario, key, value) for key, value in values.items()}
        return SweepPoint(cells, variants, constellation, _digest(variants, constellation))

    def _constellation(self, scenario: Scenario, start: datetime | None) -> Constellation:
        name = f"{scenario.constellation.model_dump_json()} {start}"
        if name not in self._constellations:
            self._constellations[name] = load_constellation(scenario.constellation, start)
        return self._constellations[name]


def _offset(text: str) -> timedelta:
    try:
        return timedelta(seconds=parse_duration_s(text[1:]))
    except ValueError as error:
        raise InputError(f"start={text}: {error}.") from None


def _cell(scenario: Scenario, key: str, given: Any) -> Cell:
    """Return a swept key's value for the tables: as loaded if it is a number or a time, and else as given."""
    value: Any = scenario
    for part in key.split("."):
        if isinstance(value, BaseModel):
            names = {field.alias or name: name for name, field in type(value).model_fields.items()}
            value = getattr(value, names.get(part.lower(), ""), None)
        else:
            value = value.get(part) if isinstance(value, dict) else None
    if isinstance(value, datetime):
        return instant_text(value)
    if isinstance(value, int | float) and not isinstance(value, bool):
        return int(value) if value == int(value) else value
    return given if isinstance(given, str) else json.dumps(given, ensure_ascii=False)


def _digest(variants: Sequence[Variant], constellation: Constellation) -> str:
    digest = hashlib.sha256(f"{__version__} {omm_csv(constellation.elements)}".encode())
    for variant in variants:
        # A plan does not depend on the emulator's seed, so repeats over that seed are the same run.
        keys = variant.scenario.model_dump_json(exclude={"constellation": True, "emulation": {"seed"}})
        digest.update(keys.encode())
        for path in input_files(variant.scenario):
            digest.update(path.read_bytes())
    return digest.hexdigest()[:20]


def _check_distinct(points: Sequence[SweepPoint], varied: Sequence[str]) -> None:
    """Refuse repeats that are the same run, which would falsely narrow a confidence interval."""
    seen: dict[tuple[Cell, ...], SweepPoint] = {}
    for point in points:
        earlier = seen.setdefault((point.digest, *(point.cells[key] for key in varied)), point)
        if earlier is not point:
            raise InputError(
                f"The points ({earlier.label}) and ({point.label}) are the same run. Remove one. "
                "constellation.select.seed acts only with constellation.select.count, "
                "and emulation.seed only in an emulation."
            )
