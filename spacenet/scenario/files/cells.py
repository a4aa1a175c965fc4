"""Single values in tables: numbers as people type them, and text that a spreadsheet must not run."""

import math
import re
import unicodedata

from spacenet.scenario.files.text import excerpt

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "'")
_MINUS_SIGNS = str.maketrans("−–—", "---")


def text_cell(text: str) -> str:
    """A leading apostrophe keeps a spreadsheet from running a name as a formula."""
    return f"'{text}" if text.startswith(_FORMULA_STARTS) else text


def cell_text(cell: str) -> str:
    """The inverse of `text_cell`."""
    return cell[1:] if cell.startswith("'") and cell[1:].startswith(_FORMULA_STARTS) else cell


def parse_number(text: str) -> float:
    """A finite number, with a decimal point or a decimal comma."""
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


def plain_signs(text: str) -> str:
    return text.translate(_MINUS_SIGNS)


def column_key(title: str) -> str:
    """`Mean Motion`, `meanMotion` and `MEAN_MOTION` are one column."""
    return re.sub(r"[\W_]+", "", title[:100]).casefold()
