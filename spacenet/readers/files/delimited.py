"""Finds where a table starts in a text, and splits its lines into cells. `table.py` gives them meaning."""

import csv
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

from spacenet.errors import InputError
from spacenet.readers.files.cells import is_error_cell, is_number
from spacenet.readers.limits import MOST_COLUMNS, MOST_ROW_CHARACTERS

Fits = Callable[[list[str]], bool]
"""A function of this type tests whether a row's cells are the ones that the caller is looking for."""

# The comma comes after the separators that files with decimal commas use.
SEPARATORS = "\t;,|"
# This leaves room for a licence notice, and bounds the search in a file that is no table.
MOST_TITLE_LINES = 100
_TOO_LONG = f"past the limit of {MOST_COLUMNS:,} columns or {MOST_ROW_CHARACTERS:,} letters"
_LINE = re.compile(r"[^\n]+\n?")


@dataclass(frozen=True)
class FirstRow:
    """This is the first row of a table, which is the table's header if it has one."""

    line: int
    separator: str
    cells: list[str]


def find_header(text: str, fits: Fits) -> FirstRow | None:
    """Return the first line near the top whose cells fit, trying spaces as the separator last.

    Spaces come last because a title such as "Latitude and longitude" splits into a header's words.
    """
    return find_start(text, fits) or find_start(text, fits, " ")


def find_start(text: str, fits: Fits, separators: str = SEPARATORS) -> FirstRow | None:
    """Return the first line near the top whose cells fit, when split by any of the separators."""
    for number, line in islice(_lines(text), MOST_TITLE_LINES):
        for separator in separators:
            if (
                separator in line
                and len(line) < MOST_ROW_CHARACTERS
                and fits(cells := split_cells(line, separator))
            ):
                return FirstRow(number, separator, cells)
    return None


def rows_from(text: str, start: FirstRow, source: str) -> Iterator[tuple[int, list[str]]]:
    """Yield the line number and the cells of the first row and of every row below it that is not empty."""
    row_line_numbers: list[int] = []

    def feed() -> Iterator[str]:
        for number, line in _lines(text):
            if number >= start.line:
                row_line_numbers.append(number)
                if (
                    len(line.rstrip("\n")) > MOST_ROW_CHARACTERS
                    or line.count(start.separator) >= MOST_COLUMNS
                ):
                    raise csv.Error(_TOO_LONG)
                yield _unindented(line, start.separator)

    try:
        for row in csv.reader(feed(), delimiter=start.separator, skipinitialspace=True):
            # A quote that never closes would swallow the rows below it.
            if len(row_line_numbers) > 1 and any(start.separator in cell.partition("\n")[2] for cell in row):
                raise csv.Error("a quote opens here and does not close")
            if any(cells := [cell.strip() for cell in row]):
                yield row_line_numbers[0], cells
            row_line_numbers.clear()
    except csv.Error as error:
        raise InputError(
            f"{source}, line {row_line_numbers[0]}: not a row of a table: {error}. Fix that line."
        ) from None


def is_comment(cells: list[str]) -> bool:
    """Return whether a row is a comment, which begins with `#`.

    `#1` is a name and `#N/A` is an error, so neither is a comment. Nor is `####` if numbers follow it: a
    spreadsheet shows that for a number too wide for its cell.
    """
    if not (cells and cells[0].startswith("#")) or cells[0][1:2].isdigit():
        return False
    return not is_error_cell(cells[0]) or (not cells[0].strip("#") and not any(map(is_number, cells)))


def trimmed(cells: Sequence[str]) -> list[str]:
    """Return the cells without the empty ones at the end."""
    kept = list(cells)
    while kept and not kept[-1]:
        kept.pop()
    return kept


def lines_above(text: str, start: FirstRow) -> list[tuple[int, str]]:
    top = islice(_lines(text), MOST_TITLE_LINES)
    return [(number, line.strip(" \n")) for number, line in top if number < start.line]


def with_header_apart(text: str, start: FirstRow) -> str:
    """Return `text` without any copy of the header that is stuck to the end of a row.

    Joining files that lack a last line end leaves such copies.
    """
    header = next(line for number, line in _lines(text) if number == start.line).strip()
    return re.sub(rf"{re.escape(header)}(?<=[^\s#]{re.escape(header)})$", "", text, flags=re.MULTILINE)


def split_cells(line: str, separator: str) -> list[str]:
    cells = next(csv.reader([_unindented(line, separator)], delimiter=separator, skipinitialspace=True))
    return trimmed([cell.strip() for cell in cells])


def _lines(text: str) -> Iterator[tuple[int, str]]:
    """Yield each line that is not blank, with its number.

    The lines are not stripped, because a leading tab marks an empty cell.
    """
    number, position = 1, 0
    for match in _LINE.finditer(text):
        number += text.count("\n", position, match.start())
        position = match.start()
        if match[0].startswith("##"):
            # Split at its spaces, the heading `### 2 sites` would begin with an error cell.
            yield number, re.sub(r"^#++ (?=\w)", "# ", match[0])
        elif not match[0].isspace():
            yield number, match[0]


def _unindented(line: str, separator: str) -> str:
    """Return a line without its indentation, after which the csv module would take a quote for text."""
    return line.lstrip(" " if separator == "\t" else " \t")
