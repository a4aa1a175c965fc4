"""Claims a run folder on disk, and writes files into it that belong to the user who called sudo."""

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

    def __init__(self, path: Path, created_folders: list[Path]) -> None:
        self.path = path
        self._created_folders = created_folders

    @classmethod
    def claim(cls, out: str | os.PathLike[str] | None, name: str) -> "RunFolder":
        """Create and claim `out`, or by default `runs/NAME-TIMESTAMP`. An existing folder must be empty."""
        path = Path("runs") if out is None else Path(out)
        try:
            created_folders = make_folders(path)
            if out is None:
                path = _new_folder(path, f"{name}-{datetime.now(UTC):%Y%m%d-%H%M%S}")
                created_folders.append(path)
            elif any(path.iterdir()):
                raise InputError(f"{path} already holds files, which are left alone. Give another --out.")
            # Only one run can create this file, and creating it shows that the folder takes writes.
            (path / "summary.json").touch(exist_ok=False)
        except OSError as error:
            raise HostError(f"Cannot write to {path}: {error.strerror}. Give another --out.") from None
        return cls(path, created_folders)

    def release_if_unused(self) -> None:
        """Remove the folder if the run wrote nothing into it.

        If an interruption such as Ctrl-C is being handled, add a note to it that says what is left on disk.
        """
        summary = self.path / "summary.json"
        with contextlib.suppress(OSError):
            if list(self.path.iterdir()) == [summary] and not summary.stat().st_size:
                summary.unlink()
                for folder in reversed(self._created_folders):
                    folder.rmdir()
        if (error := sys.exception()) and not isinstance(error, Exception):
            unfinished = f"{self.path} is unfinished: it holds only the files that were written by then."
            error.add_note(unfinished if any(self.path.glob("*")) else "Nothing was kept.")

    @contextlib.contextmanager
    def replacing(self, name: str) -> Iterator[IO[str]]:
        """Yield a file that replaces `name` once it is complete, so that no reader sees a partial file."""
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
        """Create a file for writing, and fail if it exists.

        Otherwise root could be made to write through a symbolic link left in a user's folder.
        """
        path = self.path / name
        with self.writing():
            make_folders(path.parent)
            file = path.open("x", encoding="utf-8", newline="")
            give_to_caller(path)
        return file

    @contextlib.contextmanager
    def writing(self) -> Iterator[None]:
        """Turn an OSError raised inside the block into a RunError that names the folder."""
        try:
            yield
        except OSError as error:
            fix = " Free some space, or give another --out." if error.errno == errno.ENOSPC else ""
            raise RunError(f"Cannot write to {self.path}: {error.strerror}.{fix}") from None


def _new_folder(parent: Path, name: str) -> Path:
    """Create `parent/name`, with a number appended if that name is taken, and return its path."""
    for attempt in count(1):
        path = parent / (name if attempt == 1 else f"{name}-{attempt}")
        with contextlib.suppress(FileExistsError):
            path.mkdir()
            break
    give_to_caller(path)
    return path
