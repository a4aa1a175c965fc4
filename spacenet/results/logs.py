"""Writes an emulation's `logs/` folder: the controller's log and each daemon's, all bounded in size."""

import contextlib
import logging
import os
import threading
import time
from pathlib import Path

from spacenet.common.caller import give_to_caller, make_folders
from spacenet.results.folder import RunFolder

CONTROLLER_LOG = "controller.log"
_CONTROLLER_BYTES = 4 * 2**20
_DAEMON_BYTES, _ALL_DAEMONS_BYTES = 2**18, 2**25
_TAIL_LINES = 10


class RunLogs(logging.Handler):
    """Appends to a run's logs. A full log is renamed to NAME.1, replacing any earlier one."""

    def __init__(self, folder: RunFolder, daemons: int) -> None:
        super().__init__()
        self._folder = folder
        self._appending = threading.Lock()
        self._daemon_bytes = min(_DAEMON_BYTES, _ALL_DAEMONS_BYTES // max(1, daemons))
        with folder.writing():
            make_folders(folder.path / "logs")
            # The folder is held open, so that root cannot be led elsewhere by a symbolic link put in its
            # place.
            self._descriptor = os.open(folder.path / "logs", os.O_DIRECTORY | os.O_NOFOLLOW)
        self._files = Path(f"/proc/self/fd/{self._descriptor}")
        formatter = logging.Formatter(
            "%(asctime)s.%(msecs)03dZ %(levelname)s %(message)s", "%Y-%m-%dT%H:%M:%S"
        )
        formatter.converter = time.gmtime
        self.setFormatter(formatter)
        # getLogger would return a shared logger. Several runs may share a process, and each file must get
        # only its own run's lines.
        self.controller = logging.Logger("spacenet.emulation", logging.DEBUG)
        self.controller.addHandler(self)

    def emit(self, record: logging.LogRecord) -> None:
        """Write a record to the controller's log, and to the process's own logger if its level allows."""
        if (shared := logging.getLogger(record.name)).isEnabledFor(record.levelno):
            shared.handle(record)
        self.append(CONTROLLER_LOG, self.format(record) + "\n")

    def append(self, name: str, text: str) -> None:
        """Append text to a log.

        If the disk is full, the text is lost without an error, since writing the run's tables reports a full
        disk.
        """
        most_bytes = _CONTROLLER_BYTES if name == CONTROLLER_LOG else self._daemon_bytes
        path, data = self._files / name, text.encode(errors="replace")[-most_bytes:]
        with self._appending, contextlib.suppress(OSError):
            if self._descriptor < 0:
                return
            if path.exists() and path.stat().st_size + len(data) > most_bytes:
                path.replace(self._files / f"{name}.1")
            with open(path, "ab", opener=_open_no_link) as file:
                give_to_caller(path)
                file.write(data)

    def pointer(self, name: str) -> str:
        """Return text for the end of an error message, which gives a log's path and its last lines."""
        lines: list[str] = []
        with contextlib.suppress(OSError), open(self._files / name, "rb", opener=_open_no_link) as file:
            lines = file.read().decode(errors="replace").splitlines()[-_TAIL_LINES:]
        path = self._folder.path / "logs" / name
        return (
            "\n  ".join([f"The end of its log, {path}:", *lines]) if lines else f"Its log, {path}, is empty."
        )

    def close(self) -> None:
        with self._appending:
            if self._descriptor >= 0:
                os.close(self._descriptor)
                self._descriptor = -1
        super().close()


def _open_no_link(path: str, flags: int) -> int:
    return os.open(path, flags | os.O_NOFOLLOW, 0o644)
