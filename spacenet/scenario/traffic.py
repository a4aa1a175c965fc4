"""The `traffic` key gives the demand between stations that `compare` offers to each topology."""

import os
from collections import Counter
from collections.abc import Collection
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from spacenet.errors import choices
from spacenet.readers.files.cells import column_key
from spacenet.readers.files.table import Row, read_table
from spacenet.readers.files.text import clean_name, excerpt
from spacenet.readers.limits import MOST_DEMANDS
from spacenet.readers.section import KeyProblem, Origin, Section

TRAFFIC_MODELS = ("gravity", "uniform")

_SOURCE, _DESTINATION = "source|src|from|origin", "destination|dst|dest|to|target"
_RATE = "mbps|(?:demand|rate|traffic|load)?[kmg](?:bps|bits|bitps|bitpers)"
_MBPS_PER_UNIT = {"k": 1e-3, "m": 1.0, "g": 1e3}
_MOST_MBPS = 1e12


class Traffic(Section):
    """Traffic is either a model of the demand between all the stations, or a list of demands."""

    model: Literal["gravity", "uniform"] | None = None
    demands: tuple[tuple[str, str, Annotated[float, Field(ge=0, le=_MOST_MBPS)]], ...] | None = Field(
        default=None, max_length=MOST_DEMANDS
    )
    total_gbps: float | None = Field(default=None, gt=0, le=_MOST_MBPS / 1000)

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.model is None) == (self.demands is None):
            raise ValueError("give either `model` or `demands`, or write gravity, uniform or a file's path")
        if self.demands is not None and not any(mbps for _, _, mbps in self.demands):
            raise KeyProblem(("demands",), "there is no demand above 0. Add one")
        return self


def resolve_traffic(value: Any, stations: Collection[str], origin: Origin) -> Any:
    """Return the `traffic` section in its long form, with the demands of any file that it names.

    A run folder's scenario then holds the demands itself, and does not need the file.
    """
    keys = {"model": value} if isinstance(value, str) else value
    if not (isinstance(keys, dict) and isinstance(name := keys.get("model"), str)):
        return value
    if name.lower() in TRAFFIC_MODELS:
        return keys | {"model": name.lower()}
    if not os.path.exists(name):
        hint = choices(Path(name).name, TRAFFIC_MODELS)
        raise origin.error(("traffic",), f"there is no file {name}, and no such model. {hint}")
    return keys | {"model": None, "demands": _read_demands(Path(name), stations, origin.notes)}


def _read_demands(path: Path, stations: Collection[str], notes: list[str]) -> list[list[Any]]:
    folded = Counter(name.casefold() for name in stations)
    names = {name.casefold(): name for name in stations if folded[name.casefold()] == 1}
    names |= {name: name for name in stations}
    demands: dict[tuple[str, str], float] = {}
    repeats = to_itself = 0
    for row in read_table(path, [_SOURCE, _DESTINATION, _RATE], notes):
        pair = _station(row, _SOURCE, names), _station(row, _DESTINATION, names)
        mbps = _mbps(row)
        if pair[0] == pair[1]:
            to_itself += mbps > 0
            continue
        repeats += pair in demands
        demands[pair] = demands.get(pair, 0.0) + mbps
        if len(demands) > MOST_DEMANDS:
            raise row.error(f"past the limit of {MOST_DEMANDS:,} demands. Give fewer")
    if repeats:
        notes.append(f"{path}: rows that repeat a source and destination, and were added to it: {repeats:,}")
    if to_itself:
        notes.append(f"{path}: rows from a station to itself, which were skipped: {to_itself:,}")
    return [[*pair, mbps] for pair, mbps in demands.items()]


def _station(row: Row, column: str, names: dict[str, str]) -> str:
    text = clean_name(row.text(column))
    if name := names.get(text) or names.get(text.casefold()):
        return name
    hint = choices(text, dict.fromkeys(names.values()))
    raise row.error(f"no station is called {excerpt(text)}. {hint}".strip().removesuffix("."))


def _mbps(row: Row) -> float:
    title = column_key(row.titles[row.index(_RATE) or 0])
    mbps = row.number(_RATE) * _MBPS_PER_UNIT[title[title.rindex("b") - 1]]
    if not 0 <= mbps <= _MOST_MBPS:
        raise row.error(f"{excerpt(row.text(_RATE))} is not a demand. Give 0 to {_MOST_MBPS:g} Mbit/s")
    return mbps
