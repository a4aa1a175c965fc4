"""Defines the columns of a run folder's tables, and writes and reads their rows and the event log."""

import csv
import io
import json
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice, takewhile
from operator import itemgetter
from pathlib import Path
from typing import IO, TypeVar

from spacenet.errors import InputError
from spacenet.planning.events import Record

LINK_DROP_CAUSES = ("queue", "random", "down", "emulator")
"""traffic.csv has a column dropped_CAUSE for each of these, in this order."""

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
    "expected.csv": ("time_s", "source", "destination", "rtt_ms"),
    "forwarding.csv": (
        *("time_s", "source", "destination", "outcome", "share"),
        *("one_way_ms", "planned_one_way_ms", "path"),
    ),
    "routing.csv": ("time_s", "packets", "bytes", "cpu_s", "memory_mb"),
    "link_rates.csv": ("kind", "weather_loss_db", "length_km", "out_mbps", "back_mbps"),
    "ping.csv": ("time_s", "source", "destination", "rtt_ms", "predicted_rtt_ms", "predicted_loss"),
    "iperf.csv": (
        *("time_s", "source", "destination", "mbps", "predicted_mbps"),
        *("datagrams_lost", "jitter_ms", "retransmits"),
    ),
    "traffic.csv": (
        *("time_s", "from", "to", "mbps", "queue_ms", "dropped", "rate_mbps", "packets"),
        *("dropped_queue", "dropped_random", "dropped_down", "dropped_emulator"),
        "marked",
    ),
}
_OPTIONAL = ("predicted_loss", "datagrams_lost", "jitter_ms", "retransmits", "marked")
"""The folders of earlier releases lack these columns, which then read as empty."""

Row = TypeVar("Row")

_APPENDED = ("ping.csv", "iperf.csv", "traffic.csv", "forwarding.csv", "routing.csv", "events.jsonl")
"""These files grow during a run. One may be absent, and a last line with no newline is incomplete."""


def number_cell(value: float | None, decimals: int) -> str:
    return "" if value is None or math.isnan(value) else f"{value:.{decimals}f}"


def write_rows(file: IO[str], rows: Iterable[Sequence[object]]) -> None:
    csv.writer(file, lineterminator="\n").writerows(rows)


def csv_text(rows: Iterable[Sequence[object]]) -> str:
    text = io.StringIO()
    write_rows(text, rows)
    return text.getvalue()


def read_table(path: Path, parse: Callable[..., Row | None], skip: int = 0) -> Iterator[Row]:
    """Yield the result of `parse` for each row after the first `skip`, unless that result is None.

    `parse` gets the row's cells in the order of `COLUMNS`, whatever their order in the file.
    """
    reader = csv.reader(_lines(path))
    try:
        header = next(reader, None)
        if header is None and path.name in _APPENDED:
            return
        header = header or []
        if missing := [name for name in COLUMNS[path.name] if name not in (*header, *_OPTIONAL)]:
            raise ValueError(f"no column is called {missing[0]}")
        indices = [header.index(name) if name in header else -1 for name in COLUMNS[path.name]]
        last, pick = max(indices), itemgetter(*indices)
        for cells in islice(filter(None, reader), skip, None):
            if len(cells) <= last:
                raise ValueError("the row is too short")
            cells.append("")  # A column that the file lacks has index -1, and reads this cell.
            if (row := parse(*pick(cells))) is not None:
                yield row
    except KeyError as error:
        raise damaged(path, f"{error} is not part of this run", reader.line_num) from None
    except (ValueError, csv.Error) as error:
        raise damaged(path, str(error), reader.line_num) from None


def read_events(path: Path) -> list[Record]:
    """Return the events of events.jsonl in order of time."""
    records = []
    for number, line in enumerate(_lines(path), start=1):
        if line.strip():
            try:
                record = json.loads(line)
                records.append({**record, "time_s": finite(record["time_s"]), "kind": str(record["kind"])})
            except (ValueError, KeyError, TypeError):
                raise damaged(path, "not a JSON object with `time_s` and `kind`", number) from None
    return sorted(records, key=lambda record: record["time_s"])


def finite(cell: str) -> float:
    if not math.isfinite(value := float(cell)):
        raise ValueError(f"{cell!r} is not a finite number")
    return value


def finite_or_nan(cell: str) -> float:
    return finite(cell) if cell else math.nan


def damaged(path: Path, problem: str, line: int = 0) -> InputError:
    place = f"{path}, line {line}" if line else path
    return InputError(f"{place}: {problem}. The run folder is damaged: restore the file, or repeat the run.")


def _lines(path: Path) -> Iterator[str]:
    appended = path.name in _APPENDED
    try:
        # An incomplete line may end inside a character, and its bytes must not stop the lines before it from
        # being read.
        with path.open(encoding="utf-8-sig", errors="replace", newline="") as file:
            yield from takewhile(lambda line: line.endswith(("\n", "\r")), file) if appended else file
    except OSError as error:
        if not (appended and isinstance(error, FileNotFoundError)):
            raise damaged(path, f"cannot be read: {error.strerror}") from None
