"""OMM as a table."""

from spacenet.errors import InputError
from spacenet.orbits.formats.omm_fields import REQUIRED, add_message, field_named
from spacenet.orbits.records import MALFORMED, Records
from spacenet.scenario.files.cells import cell_text
from spacenet.scenario.files.table import Start, find_start, rows_from, titles_above, with_header_apart


def find_header(text: str) -> Start | None:
    return find_start(text, _is_header)


def read_omm_table(text: str, header: Start, source: str) -> Records:
    records = Records(source, "OMM CSV")
    line_ends = text.count("\n")
    records.expect(line_ends - text.count("\n\n") - header.line)
    titles = titles_above(text, header)
    columns: dict[str, int] = {}
    width = 0
    for line, cells in rows_from(with_header_apart(text, header), header, source):
        # Joined files repeat the header, perhaps in another order.
        if line == header.line or (not any(map(str.isdigit, cells)) and _is_header(cells)):
            columns, width = _columns(cells, f"{source}, line {line}"), len(cells)
        elif len(cells) < len(REQUIRED) and (cells[0][:1] == "#" or cells[0] in titles):
            continue
        elif not (records.read or any(map(str.isdigit, "".join(cells)))):
            continue  # A row of units.
        elif len(cells) > width:
            records.reject(MALFORMED, f"line {line}: it has {len(cells)} values for {width} columns")
        elif len(cells) < width and line > line_ends and not text.endswith(header.separator):
            # It may have lost the end of its last number: .12E-3 cut to .12.
            records.reject(MALFORMED, f"line {line}: it is cut short")
        else:
            fields = {name: cells[index] for name, index in columns.items() if index < len(cells)}
            fields["OBJECT_NAME"] = cell_text(fields.get("OBJECT_NAME", ""))
            add_message(records, fields, f"line {line}")
    return records


def _is_header(cells: list[str]) -> bool:
    return len(set(map(field_named, cells)) & set(REQUIRED)) >= 3


def _columns(cells: list[str], place: str) -> dict[str, int]:
    columns = {name: index for index, name in enumerate(map(field_named, cells)) if name}
    if missing := [name for name in REQUIRED if name not in columns]:
        raise InputError(
            f"{place}: the header lacks {', '.join(missing)}, which SGP4 needs. Add the columns."
        )
    return columns
