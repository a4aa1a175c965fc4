"""This module reads the text of a file that may be a ZIP archive, as an xlsx workbook or a KMZ is."""

import contextlib
import csv
import io
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from datetime import timedelta
from pathlib import Path
from xml.parsers import expat

from spacenet.errors import InputError
from spacenet.readers.files.text import excerpt, read_bytes, to_text, too_large
from spacenet.readers.files.xml_text import XmlReader
from spacenet.readers.limits import MOST_ARCHIVE_MEMBERS, MOST_COLUMNS

_SHEET_ROWS = 1 << 20  # The xlsx format allows no more rows than this.


def read_document(
    path: Path, most_bytes: int, fits: Callable[[str], bool], notes: list[str]
) -> tuple[str, str]:
    """Return the file's text, and what to call the file in messages.

    A sheet becomes tab-separated text, with a line for each row. Of several sheets or files in an archive,
    the one whose text `fits` is read.
    """
    data, source = read_bytes(path, most_bytes), str(path)
    if not data.startswith(b"PK\x03\x04"):
        return to_text(data, source, most_bytes), source
    parts = _unpack(data, source, most_bytes)
    if not parts:
        raise InputError(f"{source}: holds no data. Save or pack it again.")
    chosen = list(parts) if len(parts) == 1 else [name for name, text in parts.items() if fits(text)]
    if len(chosen) != 1:
        problem = "several parts that could be meant" if chosen else "no part with the columns needed"
        raise InputError(
            f"{source}: holds {problem}: {_listed(chosen or parts)}. Give one as a file of its own."
        )
    if skipped := [name for name in parts if name not in chosen]:
        notes.append(f"{source}: read {chosen[0]}, and skipped {_listed(skipped)}")
    return parts[chosen[0]], f"{source}, {chosen[0]}"


def _listed(names: Iterable[str]) -> str:
    first, *rest = names
    return ", ".join([first, *rest[:4], *(["..."] if rest[4:] else [])])


def _unpack(data: bytes, source: str, most_bytes: int) -> dict[str, str]:
    """Return the text of each sheet or file in the archive, by a label for messages."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = _members(archive, source, most_bytes)
            is_workbook = "xl/workbook.xml" in archive.namelist()
            contents = [(member.filename, archive.read(member)) for member in members]
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, ValueError, NotImplementedError):
        raise _damaged(source) from None
    if is_workbook:
        for name, content in contents:
            with contextlib.suppress(expat.ExpatError, LookupError, ValueError):  # Pictures are members too.
                _WorkbookCheck(f"{source}, {name}").parser.Parse(content, True)
    parts = {}
    size = 0
    for name, text in (
        _sheets(data, source, most_bytes) if is_workbook else _files(contents, source, most_bytes)
    ):
        parts[name] = text
        if (size := size + len(text)) > most_bytes:
            raise too_large(f"{source}, unpacked", most_bytes)
    return parts


def _members(archive: zipfile.ZipFile, source: str, most_bytes: int) -> list[zipfile.ZipInfo]:
    """Return the archive's members that are worth reading, after checking that they are within the limits."""
    if len(archive.infolist()) > MOST_ARCHIVE_MEMBERS:
        raise InputError(
            f"{source}: is past the limit of {MOST_ARCHIVE_MEMBERS:,} files in an archive. Unpack it."
        )
    names = set(archive.namelist())
    if names & {"mimetype", "[Content_Types].xml", "Index/Document.iwa"} and "xl/workbook.xml" not in names:
        raise InputError(f"{source}: is an office document, but no xlsx workbook. Save it as xlsx or CSV.")
    members = [
        member
        for member in archive.infolist()
        if member.file_size and not member.filename.startswith("__MACOSX/")
    ]
    # The rest of a KMZ is icons and overlays.
    members = [member for member in members if member.filename.lower().endswith(".kml")] or members
    # zipfile stops at a member's stated size, but only with these two methods is its memory bounded while it
    # unpacks.
    methods = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
    if any(member.flag_bits & 1 or member.compress_type not in methods for member in members):
        raise InputError(f"{source}: is encrypted, or packed by an unusual method. Unpack it.")
    if sum(member.file_size for member in members) > most_bytes:
        raise too_large(f"{source}, unpacked", most_bytes)
    return members


def _files(contents: list[tuple[str, bytes]], source: str, most_bytes: int) -> Iterator[tuple[str, str]]:
    for name, content in contents:
        label = f"file {excerpt(name, 200)}"
        yield label, to_text(content, f"{source}, {label}", most_bytes)


class _WorkbookCheck(XmlReader):
    """This reader checks a workbook's XML against the limits before openpyxl reads it.

    It also refuses a formula that has no stored result.
    """

    _cell: dict[str, str]
    _lacks_result = False

    def opened(self, tag: str, attributes: dict[str, str]) -> None:
        if tag == "c":
            self._cell, self._lacks_result = attributes, False

    def closed(self, tag: str, text: str) -> None:
        if tag in ("f", "v"):
            self._lacks_result = tag == "f" or (self._lacks_result and not text)
        elif tag == "c" and self._lacks_result and self._cell.get("t") != "str":
            raise InputError(
                f"{self.source}: the formula in cell {excerpt(self._cell.get('r'))} has no stored result. "
                "Open the workbook in a spreadsheet program, and save it again."
            )


def _sheets(data: bytes, source: str, most_bytes: int) -> Iterator[tuple[str, str]]:
    import openpyxl

    try:
        # openpyxl warns of styles and extensions that it would lose on saving.
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True, keep_links=False)
            for sheet in book.worksheets:
                label = f"sheet {excerpt(sheet.title)}"
                # Some programs state too small a range, and openpyxl would stop at its end.
                sheet.reset_dimensions()
                text = _sheet_text(sheet.iter_rows(values_only=True), f"{source}, {label}", most_bytes)
                if text.strip():
                    yield label, to_text(text.encode(errors="replace"), f"{source}, {label}", most_bytes)
    except InputError:
        raise
    except Exception:  # openpyxl has no error of its own: a damaged part raises whatever it runs into.
        raise _damaged(source) from None


def _sheet_text(values: Iterable[tuple[object, ...]], source: str, most_bytes: int) -> str:
    rows: list[list[str]] = []
    size = width = 0
    for row in values:
        if len(row) > MOST_COLUMNS or len(rows) == _SHEET_ROWS:
            raise InputError(
                f"{source}, line {len(rows) + 1}: past the limit of {MOST_COLUMNS:,} columns or "
                f"{_SHEET_ROWS:,} rows. Delete the cells out there."
            )
        rows.append(list(map(_cell_text, row)))
        size += sum(map(len, rows[-1]))
        width = max(width, len(row))
        if size + width * len(rows) > most_bytes:
            raise too_large(source, most_bytes)
    if width == 1:  # This is a CSV that the spreadsheet did not split into columns.
        return "".join(f"{''.join(row)}\n" for row in rows)
    text = io.StringIO()
    csv.writer(text, delimiter="\t").writerows(row + [""] * (width - len(row)) for row in rows)
    return text.getvalue()


def _cell_text(value: object) -> str:
    if isinstance(value, timedelta):
        # A time is written as the sheet shows it, since degrees, minutes and seconds are often typed as one.
        minutes, seconds = divmod(abs(value.total_seconds()), 60)
        return f"{'-' * (value.days < 0)}{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    return "" if value is None else " ".join(str(value).split())


def _damaged(source: str) -> InputError:
    return InputError(
        f"{source}: is a ZIP archive or a spreadsheet that is damaged or cut short. Get it again."
    )
