"""`algorithm: file` takes its links from Hypatia's isls.txt, or from a run folder's isls.csv."""

import contextlib
import math
import re
from pathlib import Path

import numpy as np

from spacenet.errors import InputError
from spacenet.links.sight import is_feasible
from spacenet.orbits.constellation import Constellation
from spacenet.readers.files.archives import read_document
from spacenet.readers.files.cells import column_key, is_error_cell, is_number
from spacenet.readers.files.delimited import SEPARATORS, FirstRow, find_start, is_comment
from spacenet.readers.files.table import Row, Table, read_once
from spacenet.readers.files.text import excerpt, is_stored, unrecognised
from spacenet.readers.limits import MOST_TABLE_BYTES
from spacenet.topology.window import ReservedLinks, Window

_SECONDS = "(?:s|secs?|seconds)?"
_COLUMNS = {"start_s": f"start{_SECONDS}", "end_s": f"end{_SECONDS}", "a": "a", "b": "b"}
_HEADER = ",".join(_COLUMNS)
# Under one of these headers, two numbers could be positions or catalogue numbers.
_OTHER_HEADERS = ({"a", "b"}, {"source", "target"}, {"source", "destination"}, {"from", "to"}, {"src", "dst"})
_REMARK = re.compile(r"^([^#\n\d]*+\d[^#\n]*+)(#[^,;\t|\n]*+).*", re.MULTILINE)

_Link = tuple[int, int, int, float, float]
"""A row of the file gives its line number, the link's two ends, and its start and end in seconds."""


class LinkFile:
    """This algorithm takes its links from a file."""

    def __init__(self, path: Path) -> None:
        self._notes: list[str] = []
        table = _find_table(path, self._notes)
        self._source = table.source
        self._by_number = _is_header(table.start.cells)
        self._rows = list(map(_timed_link if self._by_number else _hypatia_link, table))
        # A run may have had no links at all.
        if not (self._rows or is_stored(path)):
            raise InputError(f"{table.source}: has a header but holds no links. Add a row for each.")
        self.links = ReservedLinks.always(np.empty((0, 2), np.int64))
        """This holds all of the file's links, once `match` has found their satellites."""

    def __call__(self, window: Window) -> ReservedLinks:
        if window.time_s == 0:
            self.match(window.constellation)
            self._describe(window)
        end_s = float(self.links.end_s.max(initial=0.0))
        if end_s <= window.time_s:
            window.note(f"The file has no links from {end_s:g} s on.")
        return self.links.between(window.time_s, window.time_s + window.settings.interval_s)

    def match(self, constellation: Constellation) -> None:
        """Find the satellite at each end of each link. Leave out links to satellites that the run dropped."""
        names = constellation.numbers if self._by_number else constellation.file_position
        index = {name: satellite for satellite, name in enumerate(names.tolist())}
        dropped = sum(constellation.dropped.values())
        missing: set[int] = set()
        for line, a, b, _, _ in self._rows:
            for end in {a, b}.difference(index):
                missing.add(end)
                if len(missing) > dropped or not (self._by_number or end < len(index) + dropped):
                    problem = self._no_such_satellite(end, len(index) + dropped)
                    raise InputError(f"{self._source}, line {line}: {problem}.")
        rows = [row for row in self._rows if row[1] in index and row[2] in index]
        links = np.array([(index[row[1]], index[row[2]]) for row in rows], np.int64).reshape(-1, 2)
        start_s, end_s = (np.array([row[column] for row in rows], float) for column in (3, 4))
        self.links = ReservedLinks(links, start_s, end_s)

    def _describe(self, window: Window) -> None:
        for note in self._notes:
            window.note(f"{note}.")
        if left_out := len(self._rows) - len(self.links.links):
            window.note(f"{left_out:,} of the file's links end at satellites that this run does not use.")
        links_at_start = self.links.merged().at(0.0)
        is_up = is_feasible(window.position_km(0.0), links_at_start, window.settings.max_range_km)
        if not is_up.all():
            window.note(
                f"{(~is_up).sum():,} of the file's {len(links_at_start):,} links are down at the start: "
                "out of sight or out of range."
            )

    def _no_such_satellite(self, end: int, records: int) -> str:
        if self._by_number:
            return f"no satellite has catalogue number {end}. Use the elements that the file was made for"
        return (
            f"the elements have no record at position {end}. Positions count from 0, "
            f"and there are {records:,} records"
        )


def _find_table(path: Path, notes: list[str]) -> Table:
    if not path.exists():
        raise InputError(f"{path}: cannot read the links: there is no such file.")
    if path.is_file() and not path.stat().st_size:
        raise InputError(f"{path}: holds no links. Give Hypatia's isls.txt or a run's isls.csv.")
    text, source = read_document(path, MOST_TABLE_BYTES, lambda text: _first_row(text) is not None, notes)
    text = read_once(text, source, notes)
    if "#" in text:
        text = _REMARK.sub(lambda match: match[0] if is_error_cell(match[2].strip('" ')) else match[1], text)
    if not (start := _first_row(text)):
        raise unrecognised(text, source, f"links (Hypatia's isls.txt, or a table of {_HEADER})")
    if not _is_header(start.cells):
        return Table(text, source, start, None, notes, f"a link nor the header {_HEADER}")
    _column_indices(Row(source, start.line, tuple(start.cells), ()))
    return Table(text, source, start, _is_header, notes)


def _column_indices(row: Row) -> list[int]:
    indices = {name: row.index(column) for name, column in _COLUMNS.items()}
    if absent := [name for name, index in indices.items() if index is None]:
        raise row.error(f"no column is called {absent[0]}. Write {_HEADER}, with times in seconds")
    return [index for index in indices.values() if index is not None]


def _first_row(text: str) -> FirstRow | None:
    def is_row(cells: list[str]) -> bool:
        return not is_comment(cells) and any(map(is_number, cells[:1] if len(cells) > 2 else cells))

    header = find_start(text, _is_header) or find_start(text, lambda cells: all(_has_columns(cells)), " ")
    # A header that is commented out describes the rows only if they are as wide as it is.
    row = find_start(text, is_row, SEPARATORS + " ")
    is_remark = header and row and is_comment(header.cells) and len(row.cells) == 2
    return row if is_remark or not header else header


def _has_columns(cells: list[str]) -> list[bool]:
    return [any(re.fullmatch(column, column_key(cell)) for cell in cells) for column in _COLUMNS.values()]


def _is_header(cells: list[str]) -> bool:
    return any(_has_columns(cells)[:2]) or any(pair <= set(map(column_key, cells)) for pair in _OTHER_HEADERS)


def _hypatia_link(row: Row) -> _Link:
    text = " ".join(map(row.cell, range(len(row.cells))))
    ends = text.replace(",", " ").split()
    if len(ends) != 2:
        raise row.error(
            f"{excerpt(text.strip())} is not two positions such as `0 1`. "
            f"For links by catalogue number, begin the file with {_HEADER}"
        )
    return row.line, *_ends(row, *ends), 0.0, math.inf


def _timed_link(row: Row) -> _Link:
    columns = _column_indices(row)
    # An empty end_s means for ever, so a row that stops before that column must not pass for one.
    if max(columns) >= len(row.cells):
        raise row.error(f"has {len(row.cells)} values where the header has {len(row.titles)}")
    start, end, a, b = map(row.cell, columns)
    try:
        start_s = row.parse_number(start)
        end_s = math.inf if end.lower() in ("", "inf", "infinity") else row.parse_number(end)
    except ValueError as error:
        raise row.error(f"{start!r} to {end!r} is not a span of seconds: {error}") from None
    if not 0 <= start_s < end_s:
        raise row.error(f"{start!r} to {end!r} is not a span. Give seconds such as 1.5, 0 <= start_s < end_s")
    return row.line, *_ends(row, a, b), start_s, end_s


def _ends(row: Row, a: str, b: str) -> tuple[int, int]:
    first, second = _satellite(row, a), _satellite(row, b)
    if first == second:
        raise row.error(f"link {a}:{b} breaks C2 (duplex): it needs two different satellites")
    return first, second


def _satellite(row: Row, text: str) -> int:
    """Return the whole number in a cell. pandas writes 1 as 1.0 in a column that has ever had a gap."""
    with contextlib.suppress(ValueError):
        if (number := row.parse_number(text)).is_integer() and 0 <= number < 2**53:
            return int(number)
    raise row.error(f"{excerpt(text)} is not a satellite. Give a whole number, 0 or more")
