"""This module handles single cells: numbers as people type them, and text that a spreadsheet must not run."""

import math
import re
import unicodedata
from collections.abc import Callable

from spacenet.readers.files.text import excerpt

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "'")
_MINUS_SIGNS = str.maketrans("−–—", "---")
# These are the error values of Excel, Sheets and Calc, such as #REF! and Err:502. The listed words are #N/A
# in several languages.
_ERROR_CELL = re.compile(
    r"#[¡¿]?[^\W\d_][\w/.]{1,14}[!?]|#{3,}|Err:\d{3}"
    r"|#(?:N/[ADB]|N\.[AD]\.?|NV|Н/Д|I/T|SAKNAS|PUUTTUU|YOK|HIÁNYZIK|NENÍ_K_DISPOZICI|GETTING_DATA)",
    re.IGNORECASE,
)
_THOUSANDS = re.compile(r"-?[1-9]\d{0,2}([.,' ])\d{3}(?:\1\d{3})*(?!\1)(?:[.,]\d+)?")


def text_cell(text: str) -> str:
    """Return `text` as a cell, with a leading apostrophe if a spreadsheet would run it as a formula."""
    return f"'{text}" if text.startswith(_FORMULA_STARTS) else text


def cell_text(cell: str) -> str:
    """Return a cell's text, without any apostrophe that `text_cell` added."""
    return cell[1:] if cell.startswith("'") and cell[1:].startswith(_FORMULA_STARTS) else cell


def parse_number(text: str) -> float:
    """Return the finite number that `text` gives, with a decimal point or a decimal comma."""
    try:
        number = float(text)
    except ValueError:
        try:
            number = float(plain_signs(unicodedata.normalize("NFKC", text)).replace(",", "."))
        except ValueError:
            number = math.nan
    if not math.isfinite(number):
        raise ValueError(f"{excerpt(text)} is not a number")
    return number


def is_number(text: str) -> bool:
    try:
        parse_number(text)
    except ValueError:
        return False
    return True


def without_thousands(text: str, decimal_marks: Callable[[], str], *, may_use_commas: bool = False) -> str:
    """Return the text of a number without its marks for thousands.

    `3,640` is 3640 beside numbers with decimal points, and 3.64 beside decimal commas. `decimal_marks`
    returns the marks that the numbers around this one use, and is called only if the text is in doubt. If
    they show none, a point is a decimal point, unless the file `may_use_commas` for decimals.
    """
    if not (grouped := _THOUSANDS.fullmatch(text)):
        return text
    mark = grouped[1]
    if mark not in ".," or text[grouped.end(1) :].strip("0123456789"):
        return text.replace(mark, "")
    marks = decimal_marks()
    if not marks and (mark == "," or may_use_commas):
        raise ValueError(f"{text!r} is ambiguous. Write it with no mark for thousands, or with four decimals")
    return text if mark in (marks or ".") else text.replace(mark, "")


def is_error_cell(text: str) -> bool:
    return text.startswith(("#", "E", "e")) and _ERROR_CELL.fullmatch(text) is not None


def plain_signs(text: str) -> str:
    """Return `text` with typographic minus signs and dashes replaced by the ASCII minus."""
    return text.translate(_MINUS_SIGNS)


def column_key(title: str) -> str:
    """Return a title's letters and digits in lower case, so that `Mean Motion` equals `MEAN_MOTION`."""
    return re.sub(r"[\W_]+", "", title[:100]).casefold()
