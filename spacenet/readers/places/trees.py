"""This module reads station lists from nested data: JSON, GeoJSON, YAML, XML, GPX and KML.

Each format is read into the same kind of tree, which is then searched for stations.
"""

import json.decoder
import json.scanner
import re
import textwrap
from bisect import bisect
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from spacenet.errors import InputError
from spacenet.readers.files.cells import column_key
from spacenet.readers.files.json_text import json_documents, text_decoder
from spacenet.readers.files.table import Row
from spacenet.readers.files.text import excerpt
from spacenet.readers.files.xml_text import XmlReader
from spacenet.readers.limits import MOST_NESTING, MOST_XML_ELEMENTS
from spacenet.readers.places.columns import axes_named, is_about_position, is_name_title, names_position
from spacenet.readers.places.positions import track_file
from spacenet.readers.places.shapes import Skipped, is_wkt, point_row, wkt_rows
from spacenet.readers.section import KeyPath, Origin
from spacenet.readers.yaml_text import read_yaml

_POSITION_KEYS = ("location", "position", "coordinates", "coords", "geo", "point")
_HEIGHT_KEYS = ("elevation", "elev", "ele", "altitude", "alt", "height")
_GEOJSON_SHAPES = {
    name.lower(): name for name in ("LineString", "MultiLineString", "Polygon", "MultiPolygon")
}
_KML_SHAPES = {
    name.lower(): name for name in ("LineString", "LinearRing", "Polygon", "Model", "Track", "MultiTrack")
}
_KML_OTHERS = {name.lower(): name for name in ("NetworkLink", "GroundOverlay", "PhotoOverlay")}
_GPX_OTHERS = {"trk": "track", "rte": "route"}


@dataclass(slots=True)
class _Element:
    """This is an object, a mapping or an XML element. It holds pairs: a dict would hide a repeated key."""

    line: int
    pairs: list[tuple[str, Any]]

    def get(self, key: str) -> Any:
        return next((value for name, value in self.pairs if name.lower() == key), None)

    @property
    def type(self) -> str:
        return column_key(kind) if isinstance(kind := self.get("type"), str) else ""

    def fields(self) -> list[tuple[str, str]]:
        """Return the plain values with their titles.

        The parts of an angle or of a height get titles such as `lat min`.
        """
        titled_values = []
        for key, value in self.pairs:
            if not isinstance(value, _Element | list):
                titled_values.append((key, "" if value is None else str(value)))
            elif isinstance(value, _Element) and not names_position([part for part, _ in value.pairs]):
                if is_about_position(key) or key.lower() in _HEIGHT_KEYS:
                    titled_values += [
                        (f"{key} {part}".removesuffix(" value").strip(), text)
                        for part, text in value.fields()
                    ]
                elif isinstance(text := value.get(""), str):  # This is an XML element with attributes.
                    titled_values.append((key, text))
        return titled_values


def json_rows(text: str, source: str, skipped: Skipped) -> Iterator[Row]:
    """Yield a row for each station in a JSON text.

    This uses the json module's pure-Python scanner, the only one that shows on which line an object begins.
    """
    line_ends = [index for index, character in enumerate(text) if character == "\n"]

    def parse_object(place: tuple[str, int], *arguments: Any) -> tuple[_Element, int]:
        pairs, end = json.decoder.JSONObject(place, *arguments)  # type: ignore[attr-defined]
        return _Element(bisect(line_ends, place[1] - 1) + 1, pairs), end

    decoder: Any = text_decoder(object_pairs_hook=list)
    decoder.parse_object = parse_object
    decoder.scan_once = json.scanner.py_make_scanner(decoder)  # type: ignore[attr-defined]
    for document in json_documents(text, source, decoder):
        yield from _Search(source, skipped, "JSON").rows(document)


def yaml_rows(text: str, source: str, skipped: Skipped) -> Iterator[Row]:
    origin = Origin(source)
    if title := re.match(r"(\s*+)([^\W_][^:\n]*+)\n", text):
        skipped.add("title", title[1].count("\n") + 1)
        text = title[1] + text[title.end(2) :]

    def tree(value: Any, path: KeyPath) -> Any:
        if isinstance(value, dict):
            pairs = [(key, tree(inner, (*path, key))) for key, inner in value.items()]
            return _Element(origin.lines.get(path, 1), pairs)
        return [tree(item, (*path, i)) for i, item in enumerate(value)] if isinstance(value, list) else value

    return _Search(source, skipped, "YAML").rows(tree(read_yaml(textwrap.dedent(text), origin), ()))


def xml_rows(text: str, start: int, source: str, skipped: Skipped) -> Iterator[Row]:
    builder = _XmlTree(source)
    builder.read(text, start)
    return _Search(source, skipped, "XML").rows(builder.stack[0].get("all"))


class _XmlTree(XmlReader):
    """This reader builds a tree, in which attributes and children alike are pairs.

    An element's own text has the empty key.
    """

    def __init__(self, source: str) -> None:
        super().__init__(source)
        self.stack = [_Element(0, [])]
        self._elements = -1  # XmlReader wraps the document in one more element, which is not counted.

    def opened(self, tag: str, attributes: dict[str, str]) -> None:
        self._elements += 1
        if self._elements > MOST_XML_ELEMENTS:
            raise InputError(
                f"{self.source}: is past the limit of {MOST_XML_ELEMENTS:,} XML elements. Give fewer."
            )
        attribute_pairs = [
            (key.rpartition(":")[2], value)
            for key, value in attributes.items()
            if not key.startswith(("xmlns", "xsi:"))
        ]
        self.stack.append(_Element(self.line, attribute_pairs))

    def closed(self, tag: str, text: str) -> None:
        node = self.stack.pop()
        if node.pairs and text:
            node.pairs.append(("", text))
        self.stack[-1].pairs.append((tag, node if node.pairs else text))


@dataclass
class _Search:
    """A search finds the stations in a tree, whatever wraps them, and reports any that is incomplete."""

    source: str
    skipped: Skipped
    format: str

    def rows(self, value: Any) -> Iterator[Row]:
        own_rows = self._own_rows(value, "") if isinstance(value, _Element) else None
        yield from self._inside(value, 1, 1) if own_rows is None else own_rows

    def _inside(self, value: Any, line: int, depth: int) -> Iterator[Row]:
        """Yield the rows of the stations below `value`, and account for what lies beside those stations."""
        if depth > MOST_NESTING + 1:
            raise self._too_deep()
        if isinstance(value, _Element):
            line, children = value.line, value.pairs
        else:
            children = [("", item) for item in value] if isinstance(value, list) else []
        station_keys: set[str] = set()
        without_stations = []
        has_any_station = False
        for key, child in children:
            own_rows = self._own_rows(child, key) if isinstance(child, _Element) else None
            has_no_station = own_rows is None
            for row in self._inside(child, line, depth + 1) if own_rows is None else own_rows:
                has_no_station, has_any_station = False, True
                yield row
            if has_no_station:
                without_stations.append((key, child))
            elif own_rows:
                station_keys.update([f"<{key}>"], (name.lower() for name, _ in child.pairs))
        if station_keys or (has_any_station and isinstance(value, list)):
            for key, child in without_stations:
                self._account_for(key, child, line, station_keys)

    def _account_for(self, key: str, value: Any, line: int, station_keys: set[str]) -> None:
        """Report a value that lies beside stations and has no position.

        It is an error if the value resembles those stations. Otherwise the value is noted as skipped.
        """
        keys = {name.lower() for name, _ in value.pairs} if isinstance(value, _Element) else set()
        line = value.line if isinstance(value, _Element) else line
        is_metadata = key.lower() in ("meta", "metadata", "bounds", "extensions")
        if not is_metadata and (
            keys & station_keys or f"<{key}>" in station_keys or (not key and keys) or self.format == "YAML"
        ):
            what = "this station" if keys else excerpt(key or value)
            raise InputError(
                f"{self.source}, line {line}: {what} has no lat and lon. Add them, or remove it."
            )
        if keys or self.format != "XML":
            self.skipped.add(excerpt(key or value), line)

    def _own_rows(self, node: _Element, key: str) -> list[Row] | None:
        """Return the node's own rows, or None if it is neither a station nor a shape but may hold some."""
        if self.format == "XML":
            tag = key.lower()
            if tag in ("kml", "document", "folder") and any(_elements(node, {"placemark", *_KML_OTHERS})):
                return list(self._kml(node))
            if tag in _GPX_OTHERS:
                self.skipped.add(_GPX_OTHERS[tag], node.line)
                return []
        if isinstance(node.get("geometry"), _Element) or (node.type == "feature" and self.format != "XML"):
            return self._feature(node, node.get("geometry"))
        if node.type in ("point", "multipoint", *_GEOJSON_SHAPES) and isinstance(
            node.get("coordinates"), list
        ):
            return self._feature(node, node)
        fields = node.fields()
        for nested in map(node.get, _POSITION_KEYS):
            if isinstance(nested, _Element) and not names_position([title for title, _ in fields]):
                # In XML, several <location> elements are a list of stations, not one station's position.
                if self.format == "XML" and sum(name.lower() in _POSITION_KEYS for name, _ in node.pairs) > 1:
                    return None
                if nested.type == "point" and nested.get("coordinates"):
                    return self._feature(node, nested)
                fields = [*nested.fields(), *fields] if self.format == "XML" else [*fields, *nested.fields()]
        # An XML tag says what kind of thing the element is, unless it is numbered, as in <S1>.
        if not any(is_name_title(title) for title, _ in fields) and (
            self.format != "XML" or key[-1:].isdigit()
        ):
            fields.append(("name", key))
        row = self._row(node.line, fields)
        if names_position(row.titles) or track_file(row):
            return [row]
        if any(map(is_wkt, row.cells)):
            return list(wkt_rows(row, self.skipped))
        if any(axes_named(row.titles)):
            raise row.error("this station needs both lat and lon. Add the other")
        return None

    def _feature(self, feature: _Element, geometry: Any) -> list[Row]:
        properties = feature.get("properties")
        fields = [*(properties.fields() if isinstance(properties, _Element) else []), *feature.fields()]
        row = self._row(feature.line, fields)
        return [point_row(row, point) for point in self._points(geometry, row, 1)]

    def _points(self, geometry: Any, row: Row, depth: int) -> Iterator[list[str]]:
        if depth > MOST_NESTING:
            raise self._too_deep()
        kind = geometry.type if isinstance(geometry, _Element) else ""
        if kind in _GEOJSON_SHAPES:
            self.skipped.add(_GEOJSON_SHAPES[kind], row.line)
        elif kind == "geometrycollection" and isinstance(parts := geometry.get("geometries"), list):
            for part in parts:
                yield from self._points(part, row, depth + 1)
        else:
            coordinates = geometry.get("coordinates") if kind in ("point", "multipoint") else None
            for point in (
                coordinates
                if kind == "multipoint" and isinstance(coordinates, list) and coordinates
                else [coordinates]
            ):
                if not (
                    isinstance(point, list)
                    and len(point) >= 2
                    and all(isinstance(number, str) for number in point)
                ):
                    raise row.error(
                        "this feature is not a Point with [longitude, latitude]. Fix or remove it"
                    )
                yield point

    def _kml(self, document: _Element) -> Iterator[Row]:
        """Yield a row for each point of a placemark. The latitude in its <LookAt> is only the camera's."""
        for tag, node in _elements(document, {"placemark", *_KML_OTHERS}):
            if tag in _KML_OTHERS:
                self.skipped.add(_KML_OTHERS[tag], node.line)
                continue
            extended = [
                (str(data.get("name")), str(data.get("value") or data.get("") or ""))
                for _, data in _elements(node, {"data", "simpledata"})
            ]
            row = self._row(node.line, [pair for pair in (*node.fields(), *extended) if pair[1]])
            shapes = list(_elements(node, {"point", *_KML_SHAPES}))
            if not shapes:
                raise row.error("this placemark has no point. Add one, or remove it")
            for kind, shape in shapes:
                if kind in _KML_SHAPES:
                    self.skipped.add(_KML_SHAPES[kind], shape.line)
                elif len(point := str(shape.get("coordinates") or "").split(",")) in (2, 3):
                    # A point on the ground has height 0, which must not hide an elevation among its data.
                    yield point_row(row, point[:2] if point[2:] == ["0"] else point)
                else:
                    raise replace(row, line=shape.line).error(
                        "a point's coordinates are longitude,latitude[,height]"
                    )

    def _row(self, line: int, fields: list[tuple[str, str]]) -> Row:
        return Row(self.source, line, tuple(title for title, _ in fields), [text for _, text in fields])

    def _too_deep(self) -> InputError:
        return InputError(
            f"{self.source}: its {self.format} is nested past the limit of {MOST_NESTING} levels. "
            "Give a flatter file."
        )


def _elements(node: _Element, tags: set[str]) -> Iterator[tuple[str, _Element]]:
    """Yield the outermost elements below `node` that have one of the tags, each with its lower-case tag."""
    for tag, child in node.pairs:
        if tag.lower() in tags:
            yield tag.lower(), child if isinstance(child, _Element) else _Element(node.line, [])
        elif isinstance(child, _Element):
            yield from _elements(child, tags)
