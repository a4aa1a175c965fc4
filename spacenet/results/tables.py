"""The CSV files of a run folder: their columns, and how values are written in them."""

import csv
import math
from collections.abc import Iterable, Sequence
from typing import IO

from spacenet.scenario.files.cells import cell_text as cell_text
from spacenet.scenario.files.cells import text_cell as text_cell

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


def number_cell(value: float | None, decimals: int) -> str:
    return "" if value is None or math.isnan(value) else f"{value:.{decimals}f}"


def write_rows(file: IO[str], rows: Iterable[Sequence[object]]) -> None:
    csv.writer(file, lineterminator="\n").writerows(rows)
