"""This module reads every table: CSV, TSV, aligned text or a sheet, whatever stands above the header.

    for row in read_table(path, ["time", "mbps|ratembps"], notes):
        time_s, rate_mbps = row.number("time"), row.number("mbps|ratembps")

A column is named by a regular expression for its title as `column_key` spells it: in lower case, with letters
and digits only. For a file that may be something else, or have no header, use `read_document`,
`delimited.find_start` and `Table`. `places.positions.position_of` reads a position from a row.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import islice, zip_longest
from pathlib import Path

from spacenet.errors import InputError
from spacenet.readers.files.archives import read_document
from spacenet.readers.files.cells import (
    cell_text,
    column_key,
    is_error_cell,
    is_number,
    parse_number,
    without_thousands,
)
from spacenet.readers.files.delimited import (
    MOST_TITLE_LINES,
    FirstRow,
    Fits,
    find_header,
    is_comment,
    lines_above,
    rows_from,
    split_cells,
    trimmed,
    with_header_apart,
)
from spacenet.readers.files.text import excerpt, pasted_once, unrecognised
from spacenet.readers.limits import MOST_ROW_CHARACTERS, MOST_TABLE_BYTES

_UNIT = re.compile(
    r"text|º|(?:deg|degrees?)?[nsew]?|dd?|dms|rad|min(?:ute)?s?|sec(?:ond)?s?|ns|ew|dir|hem(?:isphere)?"
    r"|k?m|met(?:er|re)s|masl|ft|feet|ms|h|[kmg]bps|[kmg]bits|db"
)
# This matches a decimal mark that cannot be a mark for thousands, as in 1.5, 0.125 and 1234.567, but not in
# 1.500.
_SURELY_DECIMAL = re.compile(r"-?(?:\d+([.,])(?:\d\d?|\d{4,})|(?:0|\d{4,})([.,])\d{3})")


@dataclass(frozen=True, slots=True)
class Row:
    """A row is one record of a file, with a title for each of its values."""

    source: str
    line: int
    titles: tuple[str, ...]
    cells: Sequence[str]
    table: "Table | None" = None

    @property
    def has_semicolons(self) -> bool:
        """Return whether semicolons separate the cells, as they do where the comma is the decimal mark."""
        return self.table is not None and self.table.start.separator == ";"

    def cell(self, index: int | None) -> str:
        """Return a cell's text, which is empty if there is no such column or the row stops short of it."""
        text = "" if index is None or index >= len(self.cells) else self.cells[index].strip()
        if is_error_cell(text):
            raise self.error(f"{excerpt(text)} is a spreadsheet's error, not a value. Fix that cell")
        return text

    def refuse_error_cells(self) -> None:
        """Raise an error if any cell holds a spreadsheet's error value, such as #REF!.

        Call this for a row that makes no sense, because such a cell is then the likely cause.
        """
        for index in range(len(self.cells)):
            self.cell(index)

    def index(self, column: str) -> int | None:
        indices = _indices(self.titles, column)
        if len(indices) > 1:
            first, second = (excerpt(self.titles[index]) for index in indices[:2])
            raise self.error(f"the columns {first} and {second} mean the same. Remove or rename one")
        return indices[0] if indices else None

    def text(self, column: str) -> str:
        return self.cell(self.index(column))

    def number(self, column: str) -> float:
        try:
            return self.parse_number(self.text(column))
        except ValueError as error:
            index = self.index(column)
            title = column if index is None else self.titles[index]
            raise self.error(f"in column {excerpt(title)}, {error}") from None

    def parse_number(self, text: str) -> float:
        """Return the number in `text`, or raise ValueError.

        The table's other numbers tell whether `1,500` has decimals or thousands.
        """
        table = self.table
        if table and ("," in text or table.start.separator != ","):
            text = without_thousands(text, lambda: table.decimal_mark, may_use_commas=self.has_semicolons)
        return parse_number(text)

    def error(self, problem: str) -> InputError:
        return InputError(f"{self.source}, line {self.line}: {problem}{'' if problem.endswith('?') else '.'}")


class Table:
    """A table yields the rows from `start` on, without comments, repeated titles and ruled lines.

    `is_header` is None for a table with no header. A stray line above such a table is then an error, whose
    message says that the line "is neither" `expected`.
    """

    def __init__(
        self,
        text: str,
        source: str,
        start: FirstRow,
        is_header: Fits | None,
        notes: list[str],
        expected: str = "a row nor a known header",
    ) -> None:
        self.source = source
        self.start = start
        self._text = with_header_apart(text, start) if is_header else text
        self._is_header = is_header
        self._notes = notes
        self._expected = expected

    def __iter__(self) -> Iterator[Row]:
        titles: tuple[str, ...] = ()
        follows_header = False
        for line, cells in self._content():
            filled = trimmed(cells)
            # Joined files repeat the header, perhaps in another order.
            if self._is_header and (
                not titles or (not any(map(is_number, filled)) and self._is_header(filled))
            ):
                titles, follows_header = tuple(filled), True
            elif follows_header and all(_UNIT.fullmatch(column_key(cell)) for cell in filled):
                titles = tuple(_with_unit(*pair) for pair in zip_longest(titles, filled, fillvalue=""))
            elif not all(re.fullmatch(r"[-=:]*", cell) for cell in filled):
                row = Row(self.source, line, titles, list(map(cell_text, cells)), self)
                follows_header = False
                if titles and len(filled) > len(titles):
                    raise too_wide(row, f"the header has {len(titles)}")
                yield row

    @cached_property
    def decimal_mark(self) -> str:
        """Return the decimal mark that the table's numbers use, or "" if they show neither mark or both."""
        cells = (cell for _, cells in rows_from(self._text, self.start, self.source) for cell in cells)
        marks = {match[1] or match[2] for match in map(_SURELY_DECIMAL.fullmatch, cells) if match}
        return marks.pop() if len(marks) == 1 else ""

    def _content(self) -> Iterator[tuple[int, list[str]]]:
        titles_above = self._titles_above()
        commented_lines = []
        for line, cells in rows_from(self._text, self.start, self.source):
            self._refuse_error_cell(line, cells)
            if line == self.start.line or not (is_comment(cells) or trimmed(cells) in titles_above):
                yield line, cells
            elif is_comment(cells) and self._looks_like_data(cells):
                commented_lines.append(line)
        if commented_lines:
            self._notes.append(
                f"{self.source}: skipped rows that begin with #: {len(commented_lines):,}, "
                f"first on line {commented_lines[0]}"
            )

    def _titles_above(self) -> list[list[str]]:
        """Return the cells of each line above the table. Raise an error if one may be a row of it."""
        titles = []
        for line, text in lines_above(self._text, self.start):
            cells = split_cells(text[:MOST_ROW_CHARACTERS], self.start.separator)
            self._refuse_error_cell(line, cells)
            titles.append(cells)
            if is_comment(cells) or text.startswith("sep=") or not cells:
                continue
            place = f"{self.source}, line {line}"
            if self._is_header and self._looks_like_data(cells):
                raise InputError(f"{place}: is a row above the header. Move the header to the top.")
            if not self._is_header:
                if self.start.separator != " " and len(trimmed(cells[::-1])) > 2:
                    raise InputError(
                        f"{place}: {excerpt(text)} is neither {self._expected}. Fix or remove that line."
                    )
                self._notes.append(f"{place}: skipped {excerpt(text)} as a title")
        return titles

    def _looks_like_data(self, cells: list[str]) -> bool:
        # A row may leave its last value out.
        is_as_wide = 0 <= len(self.start.cells) - len(trimmed(cells)) <= 1
        return is_as_wide and sum(map(is_number, cells)) >= self._numbers_in_a_row

    @cached_property
    def _numbers_in_a_row(self) -> int:
        """Return how many numbers mark a line as data.

        A title may hold one number, so the answer is two if the table's rows have that many.
        """
        top = islice(rows_from(self._text, self.start, self.source), MOST_TITLE_LINES)
        return 1 + any(sum(map(is_number, cells)) > 1 for _, cells in top)

    def _refuse_error_cell(self, line: int, cells: list[str]) -> None:
        """Raise an error if the row starts with a spreadsheet's error, which would pass for a comment."""
        if cells and not is_comment(cells):
            Row(self.source, line, (), cells).cell(0)


def read_table(path: Path, required: Sequence[str], notes: list[str]) -> Iterator[Row]:
    """Yield the rows of a file whose header has the `required` columns. Having no rows is an error."""

    def is_header(cells: list[str]) -> bool:
        return all(_indices(tuple(cells), column) for column in required)

    text, source = read_document(
        path, MOST_TABLE_BYTES, lambda text: bool(find_header(text, is_header)), notes
    )
    text = read_once(text, source, notes)
    if not (header := find_header(text, is_header)):
        names = ", ".join(column.partition("|")[0] for column in required)
        raise unrecognised(text, source, f"a table with the columns {names}")
    row = None
    for row in Table(text, source, header, is_header, notes):
        yield row
    if row is None:
        raise InputError(f"{source}: has a header but no rows. Add some.")


def read_once(text: str, source: str, notes: list[str]) -> str:
    """Return the first half of a text that was pasted twice, with a note. Return any other text whole."""
    once = pasted_once(text)
    if once is text or is_number(once):  # `4 4` is one row.
        return text
    notes.append(f"{source}: holds the same text twice, which was read once")
    return once


def too_wide(row: Row, expected: str, fix: str = "") -> InputError:
    return row.error(
        f"has {len(trimmed(row.cells))} values, and {expected}. {fix}"
        "A name or a number that holds the separator, such as a decimal comma, needs quotes"
    )


@lru_cache(maxsize=256)
def _indices(titles: tuple[str, ...], column: str) -> list[int]:
    return [index for index, title in enumerate(titles) if re.fullmatch(column, column_key(title))]


def _with_unit(title: str, unit: str) -> str:
    """Return a title with the unit from the row below the header appended, as in `height ft`."""
    key = column_key(unit)
    says_nothing = key == "text" or (key and re.split(r"[\W_]+", title.lower().rstrip(")]"))[-1] == key)
    return title if says_nothing else f"{title} {unit}".strip()
