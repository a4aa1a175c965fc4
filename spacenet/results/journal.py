"""Appends to the files that grow during a run. Each line is written whole, and without buffering."""

import logging
import os
import threading
from collections.abc import Iterable, Sequence

from spacenet.planning.events import Record
from spacenet.results.folder import RunFolder
from spacenet.results.tables import COLUMNS, csv_text
from spacenet.results.writing import event_line, write_table

_TABLES = ("ping.csv", "iperf.csv", "traffic.csv", "forwarding.csv", "routing.csv")


class Journal:
    """Appends probes, throughput, traffic and events to a run folder, from any thread."""

    def __init__(self, folder: RunFolder, log: logging.Logger) -> None:
        self._folder = folder
        self._log = log
        self._lock = threading.Lock()
        self._files = {name: folder.create(name) for name in (*_TABLES, "events.jsonl")}
        for name in _TABLES:
            self.add_rows(name, [COLUMNS[name]])

    def add_rows(self, name: str, rows: Iterable[Sequence[object]]) -> None:
        self._append(name, csv_text(rows))

    def add_event(self, record: Record) -> None:
        self._append("events.jsonl", event_line(record))
        # A step is late because time is short, so spend none on logging it. The summary counts late steps.
        if record["kind"] == "late-step":
            return
        details = {key: value for key, value in record.items() if key not in ("time_s", "kind")}
        self._log.info("%.3f s: %s %s", record["time_s"], record["kind"], details)

    def close(self) -> None:
        for file in self._files.values():
            file.close()

    def replace_table(self, name: str, rows: Iterable[Sequence[object]]) -> None:
        """Rewrite a table as the run ends.

        The final rows are in order, and include the replies that arrived after their rows were first written.
        """
        write_table(self._folder, name, rows)

    def _append(self, name: str, line: str) -> None:
        data = line.encode()
        with self._lock, self._folder.writing():
            descriptor = self._files[name].fileno()
            size = os.lseek(descriptor, 0, os.SEEK_END)
            try:
                while data:
                    data = data[os.write(descriptor, data) :]
            except OSError:
                # Half a row would read as a wrong number.
                os.ftruncate(descriptor, size)
                raise
