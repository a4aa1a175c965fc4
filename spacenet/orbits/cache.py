"""Downloaded elements, kept so that a server is asked at most once in two hours and work goes on offline."""

import contextlib
import hashlib
import os
import re
import time
from dataclasses import dataclass
from pathlib import Path

from spacenet.caller import caller_home, give_to_caller, make_folders
from spacenet.errors import HostError, InputError
from spacenet.orbits.download import DownloadFailed, Reply, download, url_of
from spacenet.orbits.formats.reading import parse_elements
from spacenet.orbits.records import Records
from spacenet.scenario.files.text import read_bytes
from spacenet.scenario.limits import MOST_ELEMENT_BYTES

QUIET_S = 2 * 3600
_SMALLEST_LIKELY_SHARE = 0.9


@dataclass(frozen=True)
class _Copy:
    body: bytes
    records: Records
    age_s: float


def cache_folder() -> Path:
    if chosen := os.environ.get("SPACENET_CACHE"):
        return Path(chosen).absolute()
    base = os.environ.get("XDG_CACHE_HOME", "")
    return (Path(base) if os.path.isabs(base) else caller_home() / ".cache") / "spacenet" / "elements"


def fetch_elements(source: str, notes: list[str]) -> Records:
    url = url_of(source)
    slug = re.sub(r"[^a-z0-9]+", "-", source.lower().partition("?")[0])[-40:].strip("-")
    path = cache_folder() / f"{slug}-{hashlib.sha256(url.encode()).hexdigest()[:16]}"
    copy = _read_copy(path, source)
    if copy and copy.age_s < QUIET_S:
        notes.append(f"Using the cached copy of {source}, {age_text(copy.age_s)} old")
        return copy.records
    try:
        records = _refresh(source, url, path, copy)
    except DownloadFailed as failure:
        if copy is None:
            raise InputError(
                f"{source}: {failure}. There is no cached copy. Check the name and the network, "
                "or give a file with --elements."
            ) from None
        copy.records.warnings.append(
            f"{source}: {failure}. Using the cached copy, {age_text(copy.age_s)} old"
        )
        return copy.records
    notes.append(f"Downloaded {source} to {path}")
    return records


def age_text(age_s: float) -> str:
    if age_s < QUIET_S:
        return f"{age_s // 60:.0f} min"
    return f"{age_s / 3600:.0f} hours" if age_s < 48 * 3600 else f"{age_s / 86_400:.0f} days"


def _refresh(source: str, url: str, path: Path, copy: _Copy | None) -> Records:
    """A request leaves a mark until it succeeds, because CelesTrak blocks clients that keep erring."""
    mark = path.with_suffix(".asked")
    with contextlib.suppress(OSError):
        if (age_s := _age_s(mark)) < QUIET_S:
            cause = mark.read_text(encoding="utf-8", errors="replace")[:500]
            raise DownloadFailed(
                f"asked {age_text(age_s)} ago, and {cause}. The next request is in "
                f"{age_text(QUIET_S - age_s)}, or once you delete {mark}"
            )
    _store(mark, b"that download has not finished")
    try:
        reply = download(url)
        records = _checked(reply, source, path, copy)
    except DownloadFailed as failure:
        if failure.reached:
            _store(mark, str(failure).encode(errors="replace"))
        else:
            mark.unlink(missing_ok=True)
        raise
    _store(path, reply.body)
    mark.unlink(missing_ok=True)
    return records


def _checked(reply: Reply, source: str, path: Path, copy: _Copy | None) -> Records:
    try:
        records = parse_elements(reply.body, source)
    except InputError as error:
        raise DownloadFailed(f"the reply was refused{str(error).removeprefix(source)}".rstrip(".")) from None
    if not records.ends_whole:
        raise DownloadFailed("the reply stops inside a record, so it is cut short")
    if copy and records.read < copy.records.read:
        far_fewer = records.read < _SMALLEST_LIKELY_SHARE * copy.records.read
        if copy.body.startswith(reply.body) or (far_fewer and not reply.length_known):
            raise DownloadFailed(
                f"the reply seems cut short, with {records.read:,} records where there were "
                f"{copy.records.read:,}. If that is right, delete {path}*"
            )
    return records


def _read_copy(path: Path, source: str) -> _Copy | None:
    """A damaged copy is as good as none."""
    try:
        body = read_bytes(path, MOST_ELEMENT_BYTES)
        return _Copy(body, parse_elements(body, source), _age_s(path))
    except (OSError, InputError):
        return None


def _age_s(path: Path) -> float:
    """A time far in the future, after a clock was put right, must not keep a copy fresh for ever."""
    return abs(time.time() - path.stat().st_mtime)


def _store(path: Path, data: bytes) -> None:
    """A new file, then a rename: readers never see a part, and root never writes through a link."""
    partial = path.with_name(f"{path.name}.{os.urandom(4).hex()}.partial")
    try:
        make_folders(path.parent)
        with partial.open("xb") as file:
            give_to_caller(partial)
            file.write(data)
        partial.replace(path)
    except OSError as error:
        raise HostError(
            f"Cannot write to the download cache {path.parent}: {error.strerror}. "
            "Set SPACENET_CACHE to a folder that you can write to."
        ) from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()
