"""Station lists as JSON or GeoJSON."""

import json.decoder
import json.scanner
from bisect import bisect
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from spacenet.errors import InputError
from spacenet.scenario.files.cells import column_key
from spacenet.scenario.files.json_text import json_documents, text_decoder
from spacenet.scenario.limits import MOST_NESTING
from spacenet.scenario.places.columns import Columns, titled_columns
from spacenet.scenario.places.tables import Entry


@dataclass
class _Object:
    """Pairs and not a dict, which would hide a repeated name."""

    line: int
    pairs: list[tuple[str, Any]]

    def get(self, key: str) -> Any:
        return next((value for name, value in self.pairs if name.lower() == key), None)

    @property
    def type(self) -> str:
        return column_key(kind) if isinstance(kind := self.get("type"), str) else ""

    def scalars(self) -> dict[str, str]:
        return {key: value or "" for key, value in self.pairs if value is None or isinstance(value, str)}


def json_entries(text: str, source: str) -> Iterator[Entry]:
    for document in json_documents(text, source, _decoder_with_lines(text)):
        yield from _search(document, "", source, 0)


def _decoder_with_lines(text: str) -> json.JSONDecoder:
    """Only the json module's scanner in Python lets us see where an object begins."""
    line_ends = [index for index, character in enumerate(text) if character == "\n"]

    def parse_object(place: tuple[str, int], *arguments: Any) -> tuple[_Object, int]:
        pairs, end = json.decoder.JSONObject(place, *arguments)  # type: ignore[attr-defined]
        return _Object(bisect(line_ends, place[1] - 1) + 1, pairs), end

    decoder: Any = text_decoder(object_pairs_hook=list)
    decoder.parse_object = parse_object
    decoder.scan_once = json.scanner.py_make_scanner(decoder)  # type: ignore[attr-defined]
    return decoder  # type: ignore[no-any-return]


def _search(value: Any, key: str, source: str, depth: int) -> Iterator[Entry]:
    """The stations in a value, whatever wraps them."""
    if depth > MOST_NESTING:
        raise InputError(
            f"{source}: its JSON is nested past the limit of {MOST_NESTING}. Give a flatter file."
        )
    if isinstance(value, _Object) and (entry := _entry(value, key, source)):
        yield entry
        return
    is_list = isinstance(value, list)
    children = (
        [("", item) for item in value] if is_list else value.pairs if isinstance(value, _Object) else []
    )
    found, barren = False, []
    for name, child in children:
        if isinstance(child, _Object | list):
            entries = list(_search(child, name, source, depth + 1))
            found = found or bool(entries)
            yield from entries
            if not entries and isinstance(child, _Object):
                barren.append(child)
    if is_list and found and barren:
        raise InputError(f"{source}, line {barren[0].line}: this station has no lat and lon. Add them.")


def _entry(item: _Object, key: str, source: str) -> Entry | None:
    if item.get("geometry") or item.type in ("feature", "point"):
        return _feature(item, source)
    fields = item.scalars()
    for nested in map(item.get, ("location", "position", "coordinates", "coords")):
        if isinstance(nested, _Object) and not titled_columns(list(fields)):
            fields.update(nested.scalars())
    columns = titled_columns(list(fields))
    if columns is None:
        if titled_columns([*fields, "lat"]) or titled_columns([*fields, "lon"]):
            raise InputError(
                f"{source}, line {item.line}: this station needs both lat and lon. Add the other."
            )
        return None
    if columns.name is None:
        columns = replace(columns, name=len(fields))
    return item.line, columns, [*fields.values(), key]


def _feature(item: _Object, source: str) -> Entry:
    geometry = item.get("geometry") or item
    is_point = isinstance(geometry, _Object) and geometry.type == "point"
    point = geometry.get("coordinates") if is_point else None
    if not (isinstance(point, list) and len(point) >= 2 and all(isinstance(one, str) for one in point)):
        raise InputError(
            f"{source}, line {item.line}: this feature is not a Point with [longitude, latitude]. "
            "Fix or remove it."
        )
    properties = item.get("properties")
    fields = {**item.scalars(), **(properties.scalars() if isinstance(properties, _Object) else {})}
    given = {"lon": point[0], "lat": point[1], **({"elevation": point[2]} if point[2:] else {})}
    return item.line, titled_columns([*given, *fields]) or Columns(1, 0), [*given.values(), *fields.values()]
