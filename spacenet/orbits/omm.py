"""This module reads Orbit Mean-elements Messages (OMM) as CSV, JSON, KVN and XML.

It also writes the CSV form, which run folders use.
"""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Mapping
from functools import lru_cache
from typing import Any

from sgp4.alpha5 import from_alpha5

from spacenet.errors import InputError
from spacenet.orbits.elements import MALFORMED, Elements, Records
from spacenet.readers.files.cells import cell_text, column_key, is_error_cell, parse_number, text_cell
from spacenet.readers.files.delimited import (
    FirstRow,
    find_start,
    is_comment,
    lines_above,
    rows_from,
    trimmed,
    with_header_apart,
)
from spacenet.readers.files.json_text import json_documents, text_decoder
from spacenet.readers.files.text import clean_name, excerpt, filled_lines
from spacenet.readers.files.xml_text import XmlReader
from spacenet.readers.limits import MOST_NESTING
from spacenet.readers.units import parse_date

NUMBERS = {
    "MEAN_MOTION": "mean_motion_rev_per_day",
    "ECCENTRICITY": "eccentricity",
    "INCLINATION": "inclination_deg",
    "RA_OF_ASC_NODE": "raan_deg",
    "ARG_OF_PERICENTER": "argument_of_perigee_deg",
    "MEAN_ANOMALY": "mean_anomaly_deg",
    "BSTAR": "bstar",
}
REQUIRED = ("NORAD_CAT_ID", "EPOCH", *NUMBERS)
# Elements of another theory or frame would silently give a wrong orbit through SGP4.
_ASSUMED = {
    "CENTER_NAME": ("earth",),
    "REF_FRAME": ("teme", "temeofdate"),
    "TIME_SYSTEM": ("utc",),
    "MEAN_ELEMENT_THEORY": ("sgp4", "sgpsgp4", "sgp", "sdp4", "sgp4sdp4", "tle"),
}
_FIELDS = {
    column_key(name): name
    for name in (*REQUIRED, *_ASSUMED, "OBJECT_NAME", "EPHEMERIS_TYPE", "FILE_POSITION")
}
_GROUPED = re.compile(r"\d{1,3}(?:[,. ]\d{3}){1,2}")
_ALPHA_5 = re.compile(r"[A-HJ-NP-Z][0-9]{4}")
_keyword = lru_cache(maxsize=64)(column_key)

KVN_LINE = re.compile(r"^[ \t]*+(?:CCSDS_OMM_VERS|MEAN_MOTION)[ \t]*+=", re.MULTILINE | re.IGNORECASE)
_KVN_FIRST_KEY = "CCSDS_OMM_VERS"
_KVN_LINES_PER_RECORD = 28  # CelesTrak writes about this many. It is only used to estimate the count.

XML_START = re.compile(
    r"^[ \t]*+<(?:\?xml|!--|!DOCTYPE|(?:\w+:)?(?:ndm|omm)\b)", re.MULTILINE | re.IGNORECASE
)


@lru_cache(maxsize=1024)
def _field_named(title: str) -> str | None:
    """Return the standard's spelling of a field's title, or None if SpaceNet does not read that field."""
    return _FIELDS.get(column_key(title))


def _add_message(records: Records, fields: Mapping[str, str], place: str) -> None:
    try:
        satellite = _from_fields(fields, records.read)
    except ValueError as error:
        records.reject(MALFORMED, f"{place}: {error}")
    else:
        records.add(satellite, place)


def _from_fields(fields: Mapping[str, str], file_position: int) -> Elements:
    for key in REQUIRED:
        if not fields.get(key):
            raise ValueError(f"it has no {key}")
    for key, allowed in _ASSUMED.items():
        if fields.get(key) and _keyword(fields[key]) not in allowed:
            raise ValueError(f"its {key} is {excerpt(fields[key])}, and SGP4 needs {allowed[0].upper()}")
    if fields.get("EPHEMERIS_TYPE") == "4":
        raise ValueError("these are SGP4-XP elements, which SGP4 cannot propagate")
    number = _whole_number(fields, "NORAD_CAT_ID")
    return Elements(
        number=number,
        name=clean_name(fields.get("OBJECT_NAME", "")[:200]) or str(number),
        epoch=parse_date(fields["EPOCH"]),
        file_position=_whole_number(fields, "FILE_POSITION")
        if fields.get("FILE_POSITION")
        else file_position,
        **{name: _number(fields, key) for key, name in NUMBERS.items()},
    )


def _number(fields: Mapping[str, str], key: str) -> float:
    try:
        return parse_number(fields[key])
    except ValueError as error:
        raise ValueError(f"its {key} {error}") from None


def _whole_number(fields: Mapping[str, str], key: str) -> int:
    """Return a field's value as an integer.

    A spreadsheet may write 44714 as 44714.0, or as 44,714, which must not become 44.714 or 44.
    """
    text = fields[key]
    if text.isdecimal() and len(text) < 20:
        return int(text)
    if _GROUPED.fullmatch(text):
        return int(re.sub(r"\D", "", text))
    if _ALPHA_5.fullmatch(text):
        return int(from_alpha5(text))
    if not (number := _number(fields, key)).is_integer():
        raise ValueError(f"its {key} {excerpt(text)} is not a whole number")
    return int(number)


def find_header(text: str) -> FirstRow | None:
    return find_start(text, _is_header)


def read_omm_table(text: str, header: FirstRow, source: str) -> Records:
    records = Records(source, "OMM CSV")
    line_ends = text.count("\n")
    records.expect(line_ends - text.count("\n\n") - header.line)
    # Joined files repeat their title.
    titles = {line.partition(header.separator)[0].strip('"\t ') for _, line in lines_above(text, header)}
    columns: dict[str, int] = {}
    width = 0
    for line, row in rows_from(with_header_apart(text, header), header, source):
        cells = trimmed(row)
        # Joined files repeat the header, perhaps in another order.
        if line == header.line or (not any(map(str.isdigit, cells)) and _is_header(cells)):
            columns, width = _columns(cells, f"{source}, line {line}"), len(cells)
        elif len(cells) < len(REQUIRED) and (is_comment(cells) or cells[0] in titles):
            continue
        elif is_error_cell(cells[0]) and "FILE_POSITION" not in columns:
            # A FILE_POSITION column marks a run folder's own file, whose names are those that the run used.
            records.reject(MALFORMED, f"line {line}: {excerpt(cells[0])} is a spreadsheet's error")
        elif not (records.read or any(map(str.isdigit, "".join(cells)))):
            continue  # This is a row of units.
        elif len(cells) > width:
            records.reject(MALFORMED, f"line {line}: it has {len(cells)} values for {width} columns")
        elif len(cells) < width and line > line_ends and not text.endswith(header.separator):
            # The row may have lost the end of its last number, as when .12E-3 is cut to .12.
            records.reject(MALFORMED, f"line {line}: it is cut short")
        else:
            fields = {name: cells[index] for name, index in columns.items() if index < len(cells)}
            fields["OBJECT_NAME"] = cell_text(fields.get("OBJECT_NAME", ""))
            _add_message(records, fields, f"line {line}")
    return records


def _is_header(cells: list[str]) -> bool:
    return len(set(map(_field_named, cells)) & set(REQUIRED)) >= 3


def _columns(cells: list[str], place: str) -> dict[str, int]:
    columns = {name: index for index, name in enumerate(map(_field_named, cells)) if name}
    if missing := [name for name in REQUIRED if name not in columns]:
        raise InputError(
            f"{place}: the header lacks {', '.join(missing)}, which SGP4 needs. Add the columns."
        )
    return columns


def omm_csv(elements: Iterable[Elements]) -> str:
    """Return the elements as OMM CSV. Numbers are written in full, so that they read back exactly."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["OBJECT_NAME", "NORAD_CAT_ID", "EPOCH", *NUMBERS, "FILE_POSITION"])
    for satellite in elements:
        epoch = satellite.epoch.strftime("%Y-%m-%dT%H:%M:%S.%f")
        numbers = [getattr(satellite, name) for name in NUMBERS.values()]
        writer.writerow(
            [text_cell(satellite.name), satellite.number, epoch, *numbers, satellite.file_position]
        )
    return text.getvalue()


def read_omm_csv(text: str, source: str = "elements.csv") -> Records:
    """Return the records in a text that `omm_csv` wrote."""
    header = find_header(text)
    return read_omm_table(text, header, source) if header else Records(source, "OMM CSV")


def read_omm_json(text: str, source: str) -> Records:
    records = Records(source, "OMM JSON")
    records.expect(text.count("{") - 1)
    for document in json_documents(text, source, text_decoder()):
        for message in _json_messages(document, 0):
            place = f"record {records.read + 1}"
            if isinstance(message, dict):
                _add_message(records, _json_fields(message), place)
            else:
                records.reject(MALFORMED, f"{place}: it is not a JSON object")
    return records


def _json_messages(value: Any, depth: int) -> Iterator[Any]:
    """Yield the messages at any depth of a JSON value.

    In a list that holds messages, every other item is yielded too, so that no record is lost uncounted.
    """
    if _is_message(value):
        yield value
    elif isinstance(value, list) and any(map(_is_message, value)):
        yield from value
    elif isinstance(value, list | dict) and depth < MOST_NESTING:
        for inner in value.values() if isinstance(value, dict) else value:
            yield from _json_messages(inner, depth + 1)


def _is_message(value: Any) -> bool:
    return isinstance(value, dict) and len(_json_fields(value).keys() - {"EPOCH", "OBJECT_NAME"}) > 0


def _json_fields(message: dict[str, Any]) -> dict[str, str]:
    return {
        name: value.strip()
        for key, value in message.items()
        if isinstance(value, str) and (name := _field_named(key))
    }


def read_omm_kvn(text: str, source: str) -> Records:
    records = Records(source, "OMM KVN")
    records.expect(max(text.count(_KVN_FIRST_KEY), text.count("\n") // _KVN_LINES_PER_RECORD))
    fields: dict[str, str] = {}
    first_line, last_key = 0, None
    for line_number, line in filled_lines(text):
        key, _, value = line.partition("=")
        name = _field_named(key[:100])
        # Where files were joined and one lacked its last line end, the version follows a value on its line.
        begins_message = _KVN_FIRST_KEY in line[:200].upper() and not line.upper().startswith("COMMENT")
        if name in fields or (begins_message and not name):
            _end_kvn_message(records, fields, first_line)
            first_line = 0
        if name or begins_message:
            first_line = first_line or line_number
        if name:
            # A number may be followed by its unit in brackets. A name may hold brackets of its own.
            value = value.partition(_KVN_FIRST_KEY)[0]
            fields[name] = (value.partition("[")[0] if name in REQUIRED else value).strip()
        last_key = name
    if last_key in REQUIRED and not text.endswith("\n"):
        records.warnings.append(f"{source} ends with no line end after {last_key}. It may be cut short")
    _end_kvn_message(records, fields, first_line)
    return records


def _end_kvn_message(records: Records, fields: dict[str, str], first_line: int) -> None:
    if first_line:
        _add_message(records, fields, f"line {first_line}")
    fields.clear()


def read_omm_xml(text: str, start: int, source: str) -> Records:
    reader = _OmmXml(source)
    reader.records.expect(text.count("<omm"))
    reader.read(text, start)
    return reader.records


class _OmmXml(XmlReader):
    """This reader adds a record for each `segment` element."""

    def __init__(self, source: str) -> None:
        super().__init__(source)
        self.records = Records(source, "OMM XML")
        self._fields: dict[str, str] = {}
        self._first_line = 0

    def opened(self, tag: str, attributes: dict[str, str]) -> None:
        if tag.lower() == "segment":
            self._fields, self._first_line = {}, self.line

    def closed(self, tag: str, text: str) -> None:
        if name := _field_named(tag):
            self._fields[name] = text
        elif tag.lower() == "segment":
            _add_message(self.records, self._fields, f"line {self._first_line}")
