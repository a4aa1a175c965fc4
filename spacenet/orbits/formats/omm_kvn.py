"""OMM as KVN: lines of KEY = VALUE."""

import re

from spacenet.orbits.formats.omm_fields import REQUIRED, add_message, field_named
from spacenet.orbits.records import Records
from spacenet.scenario.files.text import filled_lines

KVN_LINE = re.compile(r"^[ \t]*+(?:CCSDS_OMM_VERS|MEAN_MOTION)[ \t]*+=", re.MULTILINE | re.IGNORECASE)
_BEGINNING = "CCSDS_OMM_VERS"
_LINES_A_RECORD = 28


def read_omm_kvn(text: str, source: str) -> Records:
    records = Records(source, "OMM KVN")
    records.expect(max(text.count(_BEGINNING), text.count("\n") // _LINES_A_RECORD))
    fields: dict[str, str] = {}
    first_line, last_key = 0, None
    for number, line in filled_lines(text):
        key, _, value = line.partition("=")
        name = field_named(key[:100])
        # The version can also follow the last value of a file that lacked its line end.
        begins = _BEGINNING in line[:200].upper() and not line.upper().startswith("COMMENT")
        if name in fields or (begins and not name):
            _end_message(records, fields, first_line)
            first_line = 0
        if name or begins:
            first_line = first_line or number
        if name:
            # A number may be followed by its unit in brackets. A name may hold brackets of its own.
            value = value.partition(_BEGINNING)[0]
            fields[name] = (value.partition("[")[0] if name in REQUIRED else value).strip()
        last_key = name
    if last_key in REQUIRED and not text.endswith("\n"):
        records.warnings.append(f"{source} ends with no line end after {last_key}. It may be cut short")
    _end_message(records, fields, first_line)
    return records


def _end_message(records: Records, fields: dict[str, str], first_line: int) -> None:
    if first_line:
        add_message(records, fields, f"line {first_line}")
    fields.clear()
