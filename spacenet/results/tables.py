"""The CSV files of a run folder: their columns, and how values are written in them."""

import csv
import math
from collections.abc import Iterable, Sequence
from typing import IO

COLUMNS = {
    "isls.csv": ("start_s", "end_s", "a", "b"),
    "ground.csv": ("start_s", "end_s", "station", "satellite"),
    "paths.csv": (
        "time_s",
        "source",
        "destination",
        "status",
        "hops",
        "one_way_ms",
        "bottleneck_mbps",
        "path",
    ),
    "ping.csv": ("time_s", "source", "destination", "rtt_ms", "predicted_rtt_ms"),
    "iperf.csv": ("time_s", "source", "destination", "mbps", "predicted_mbps"),
}

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "'")


def text_cell(text: str) -> str:
    """A leading apostrophe keeps a spreadsheet from running a name as a formula."""
    return f"'{text}" if text.startswith(_FORMULA_STARTS) else text


def cell_text(cell: str) -> str:
    """The inverse of `text_cell`."""
    return cell[1:] if cell.startswith("'") and cell[1:].startswith(_FORMULA_STARTS) else cell


def number_cell(value: float | None, decimals: int) -> str:
    return "" if value is None or math.isnan(value) else f"{value:.{decimals}f}"


def write_rows(file: IO[str], rows: Iterable[Sequence[object]]) -> None:
    csv.writer(file, lineterminator="\n").writerows(rows)
