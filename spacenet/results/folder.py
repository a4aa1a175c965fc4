"""A run folder on disk: claiming it, and writing files that belong to the user who called sudo."""

import contextlib
import errno
import logging
import os
import sys
from collections.abc import Iterator
from datetime import UTC, datetime
from itertools import count
from pathlib import Path
from typing import IO

from spacenet.common.caller import give_to_caller, make_folders
from spacenet.errors import HostError, InputError, RunError

_log = logging.getLogger(__name__)


class RunFolder:
    """A folder that one run has claimed, and through which it writes its files."""

    def __init__(self, path: Path, made: list[Path]) -> None:
        self.path = path
        self._made = made

    @classmethod
    def claim(cls, out: str | os.PathLike[str] | None, name: str) -> "RunFolder":
        """Make `out`, or `runs/NAME-TIMESTAMP`. An existing folder is accepted only when it is empty."""
        path = Path("runs") if out is None else Path(out)
        try:
            made = make_folders(path)
            if out is None:
                path = _new_folder(path, f"{name}-{datetime.now(UTC):%Y%m%d-%H%M%S}")
                made.append(path)
            elif any(path.iterdir()):
                raise InputError(f"{path} already holds files, which are left alone. Give another --out.")
            # Only one run can create this file, and creating it shows that the folder takes writes.
            (path / "summary.json").touch(exist_ok=False)
        except OSError as error:
            raise HostError(f"Cannot write to {path}: {error.strerror}. Give another --out.") from None
        return cls(path, made)

    def release_if_unused(self) -> None:
        """Leave no empty folder behind a run with no result. An interruption gets a note of what is left."""
        summary = self.path / "summary.json"
        with contextlib.suppress(OSError):
            if list(self.path.iterdir()) == [summary] and not summary.stat().st_size:
                summary.unlink()
                for folder in reversed(self._made):
                    folder.rmdir()
        if (error := sys.exception()) and not isinstance(error, Exception):
            unfinished = f"{self.path} is unfinished: it holds only the files that were written by then."
            error.add_note(unfinished if any(self.path.glob("*")) else "Nothing was kept.")

    @contextlib.contextmanager
    def replacing(self, name: str) -> Iterator[IO[str]]:
        """Write a whole file. Readers see the old one or the new one, never a part."""
        partial = self.path / f"{name}.partial"
        try:
            with self.writing(), self.create(partial.relative_to(self.path)) as file:
                yield file
            partial.replace(self.path / name)
            _log.debug("Wrote %s", self.path / name)
        finally:
            partial.unlink(missing_ok=True)

    def write(self, name: str, text: str) -> None:
        with self.replacing(name) as file:
            file.write(text)

    def write_bytes(self, name: str, data: bytes) -> None:
        with self.writing(), self.create(name) as file:
            file.buffer.write(data)  # type: ignore[attr-defined]

    def create(self, name: str | Path) -> IO[str]:
        """A new file. Never an existing one: root must not write through a link left in a user's folder."""
        path = self.path / name
        with self.writing():
            make_folders(path.parent)
            file = path.open("x", encoding="utf-8", newline="")
            give_to_caller(path)
        return file

    @contextlib.contextmanager
    def writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            fix = " Free some space, or give another --out." if error.errno == errno.ENOSPC else ""
            raise RunError(f"Cannot write to {self.path}: {error.strerror}.{fix}") from None


def _new_folder(parent: Path, name: str) -> Path:
    for attempt in count(1):
        path = parent / (name if attempt == 1 else f"{name}-{attempt}")
        with contextlib.suppress(FileExistsError):
            path.mkdir()
            break
    give_to_caller(path)
    return path
