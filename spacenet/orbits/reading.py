"""This module reads elements in any format. It tells the format by the content, never by the file's name."""

from spacenet.errors import InputError
from spacenet.orbits.elements import Records
from spacenet.orbits.omm import (
    KVN_LINE,
    XML_START,
    find_header,
    read_omm_json,
    read_omm_kvn,
    read_omm_table,
    read_omm_xml,
)
from spacenet.orbits.tle import TLE_LINE, read_tle
from spacenet.readers.files.json_text import json_start
from spacenet.readers.files.text import to_text, unrecognised
from spacenet.readers.limits import MOST_ELEMENT_BYTES

# This many characters are searched for the format: far more than any title, and quick to scan.
_HEAD = 100_000


def parse_elements(data: bytes, source: str) -> Records:
    """Return the records in `data`. If none is usable, raise an error that says what the data looks like."""
    text = to_text(data, source, MOST_ELEMENT_BYTES)
    records = _read(text, source)
    if records is None or not records.read:
        if records and records.format == "OMM CSV":
            raise InputError(f"{source}: has a header but no rows. Get the file again.")
        raise unrecognised(text, source, "orbital elements (TLE, or OMM as JSON, CSV, XML or KVN)")
    if not records.elements:
        reason, example = next(iter(records.first_dropped.items()))
        raise InputError(
            f"{source}: none of its {records.read:,} {records.format} records can be used. "
            f"The first is dropped as {reason}, at {example}."
        )
    return records


def _read(text: str, source: str) -> Records | None:
    head = text[:_HEAD]
    if xml := XML_START.search(head):
        return read_omm_xml(text, xml.start(), source)
    if json_start(head) is not None:
        return read_omm_json(text, source)
    if KVN_LINE.search(head):
        return read_omm_kvn(text, source)
    if header := find_header(head):
        return read_omm_table(text, header, source)
    return read_tle(text, source) if TLE_LINE.search(head) else None
