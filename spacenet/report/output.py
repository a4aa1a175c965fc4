"""Writes reports and exports. Each file is written whole or not at all, and belongs to sudo's caller."""

import contextlib
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO

from spacenet.common.caller import give_to_caller, make_folders
from spacenet.errors import HostError, InputError

_PAGE_MARK = b'<meta name="generator" content="SpaceNet'


@contextlib.contextmanager
def writing(what: object) -> Iterator[None]:
    """Turn an OSError raised inside the block into a HostError that names what was being written."""
    try:
        yield
    except BrokenPipeError:
        # The reader, such as `head`, has closed the pipe. That is not an error to report.
        raise
    except OSError as error:
        raise HostError(f"Cannot write {what}: {error.strerror}. Give another --out.") from None


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """Yield a file that replaces `path` once it is complete. A symbolic link there is never followed."""
    partial = path.parent / f".{path.name}.{os.getpid()}.partial"
    try:
        with writing(path):
            make_folders(path.parent)
            with partial.open("xb") as file:
                give_to_caller(partial)
                yield file
            partial.replace(path)
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def write_page(path: Path, html: str) -> None:
    """Write the report page. An earlier report is replaced, but any other file is left alone."""
    if not _is_report(path):
        check_unused(path)
    with replacing(path) as file:
        file.write(html.encode(errors="replace"))


def write_folder(folder: Path, files: Mapping[str, str]) -> None:
    for name, text in files.items():
        with replacing(folder / name) as file:
            file.write(text.encode())


def check_unused(path: Path, *, folder: bool = False) -> None:
    """Check that `path` does not exist, or is an empty file or folder of the kind wanted."""
    with writing(path):
        if not path.exists():
            return
        if not (path.is_dir() if folder else path.is_file()):
            raise InputError(f"{path} is not a {'folder' if folder else 'plain file'}. Give another --out.")
        if any(path.iterdir()) if folder else path.stat().st_size:
            raise InputError(f"{path} is not empty, and is left alone. Remove it, or give another --out.")


def _is_report(path: Path) -> bool:
    with contextlib.suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                return _PAGE_MARK in file.read(1024)
    return False
