"""Downloads are cached, so that a server is asked at most once in two hours and work goes on offline."""

import contextlib
import hashlib
import http.client
import logging
import os
import re
import time
import urllib.error
import urllib.parse
import urllib.request
from dataclasses import dataclass
from pathlib import Path

from spacenet.common.caller import caller_home, give_to_caller, make_folders
from spacenet.errors import HostError, InputError
from spacenet.orbits.elements import Records
from spacenet.orbits.reading import parse_elements
from spacenet.readers.files.text import excerpt, read_bytes
from spacenet.readers.limits import MIB, MOST_ELEMENT_BYTES
from spacenet.version import __version__

_log = logging.getLogger(__name__)

# A server that is silent this long is down. The deadline lets a catalogue of 5 MB through at 30 kB/s.
SILENCE_S = 20.0
DEADLINE_S = 180.0
_NOT_UPDATED = (
    "the server sends each update only once, and has had none since this address last downloaded it"
)
_CELESTRAK = "https://celestrak.org/NORAD/elements"

# CelesTrak updates its data every two hours, and blocks clients that ask more often.
REFRESH_S = 2 * 3600
# A catalogue loses a few satellites at a time, so a reply that has lost a tenth is taken as cut short.
_SMALLEST_LIKELY_SHARE = 0.9


class DownloadFailed(Exception):
    """A request gave no usable elements. The message is a clause that says why."""

    def __init__(self, cause: str, *, reached: bool = True) -> None:
        super().__init__(cause)
        self.reached = reached
        """This is true if the server saw the request, and so counts it towards its rate limit."""


@dataclass(frozen=True)
class Reply:
    """A reply holds the body of a successful HTTP response."""

    body: bytes
    length_known: bool
    """This is true if the server stated the length or sent chunks. Otherwise a broken connection looks like
    the end of the file.
    """


def url_of(source: str) -> str:
    scheme, _, rest = source.partition(":")
    if scheme.lower() == "celestrak":
        return _celestrak_url(rest.strip().lower())
    try:
        parts = urllib.parse.urlsplit(source)
        is_valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        is_valid = False
    if not is_valid:
        raise InputError(f"{source}: not an http or https URL. For a file, give its path.")
    if parts.username is not None:
        raise InputError(
            "A URL with a user name or a password is not taken. Download the file, and give its path."
        )
    return urllib.parse.quote(source, safe="%/:=&?~#+!$,;'@()*[]", errors="replace")


def _celestrak_url(group: str) -> str:
    """Return the URL of a CelesTrak group, in the OMM format.

    CelesTrak leaves out of its TLEs the catalogue numbers that a TLE cannot hold.
    """
    match = re.fullmatch(r"(supplemental/)?([a-z0-9_-]+)", group)
    if not match:
        raise InputError(f"celestrak:{group}: not the name of a group. Write it like celestrak:starlink.")
    query = "supplemental/sup-gp.php?FILE" if match[1] else "gp.php?GROUP"
    base = os.environ.get("SPACENET_CELESTRAK_URL") or _CELESTRAK
    return url_of(f"{base.rstrip('/')}/{query}={match[2]}&FORMAT=csv")


def download(url: str) -> Reply:
    request = urllib.request.Request(url, headers={"User-Agent": f"spacenet/{__version__}"})
    _log.info("Downloading from %s", request.host.rpartition("@")[2])
    deadline = time.monotonic() + DEADLINE_S
    try:
        with urllib.request.build_opener().open(request, timeout=SILENCE_S) as response:
            return _receive(response, deadline)
    except urllib.error.HTTPError as error:
        explanation = _explanation(error)
        _check_updated(explanation)
        quoted = f": {excerpt(explanation, 160)}" if explanation and not explanation.startswith("<") else ""
        raise DownloadFailed(f"the server answered {error.code} {error.reason}{quoted}") from None
    except urllib.error.URLError as error:
        cause = getattr(error.reason, "strerror", None) or error.reason
        raise DownloadFailed(f"cannot reach the server ({cause})", reached=False) from None
    except TimeoutError:
        raise DownloadFailed(f"timed out: the server was silent for {SILENCE_S:g} s") from None
    except http.client.IncompleteRead:
        raise DownloadFailed("the download was cut short") from None
    except (OSError, ValueError, http.client.HTTPException) as error:
        raise DownloadFailed(f"the connection failed ({excerpt(error, 80)})") from None


def _receive(response: http.client.HTTPResponse, deadline: float) -> Reply:
    if response.status != 200:
        raise DownloadFailed(f"the server answered {response.status} {response.reason}, not a whole file")
    stated_bytes = getattr(response, "length", None)
    body = bytearray()
    while max(stated_bytes or 0, len(body)) <= MOST_ELEMENT_BYTES:
        if time.monotonic() > deadline:
            raise DownloadFailed(f"timed out: the download took more than {DEADLINE_S:g} s")
        if not (chunk := response.read1(MIB)):
            if len(body) < (stated_bytes or 0):
                raise DownloadFailed(
                    f"the download was cut short, at {len(body):,} of {stated_bytes:,} bytes"
                )
            return Reply(bytes(body), stated_bytes is not None or bool(response.chunked))
        body += chunk
    raise DownloadFailed(f"the file is larger than the limit of {MOST_ELEMENT_BYTES // MIB} MiB")


def _explanation(error: urllib.error.HTTPError) -> str:
    """Return the start of an error's body, where CelesTrak explains a refusal in a line of text."""
    try:
        with error:
            return str(error.read1(400), errors="replace").strip()
    except (OSError, AttributeError, http.client.HTTPException):
        return ""


def _check_updated(reply: str) -> None:
    """Raise DownloadFailed if `reply` is CelesTrak's answer to a second download of the same data.

    The text is checked because the status of that answer may be 403 or 200.
    """
    if "has not updated since" in " ".join(reply.split()):
        raise DownloadFailed(_NOT_UPDATED)


@dataclass(frozen=True)
class _CachedCopy:
    """This holds the last good download of a source."""

    body: bytes
    records: Records
    age_s: float


def cache_folder() -> Path:
    if configured := os.environ.get("SPACENET_CACHE"):
        return Path(configured).absolute()
    base = os.environ.get("XDG_CACHE_HOME", "")
    return (Path(base) if os.path.isabs(base) else caller_home() / ".cache") / "spacenet" / "elements"


def fetch_elements(source: str, notes: list[str]) -> Records:
    """Return the records of a URL or of a CelesTrak group.

    The cached copy is used if it is fresh, or if the download fails.
    """
    url = url_of(source)
    slug = re.sub(r"[^a-z0-9]+", "-", source.lower().partition("?")[0])[-40:].strip("-")
    path = cache_folder() / f"{slug}-{hashlib.sha256(url.encode()).hexdigest()[:16]}"
    copy = _read_copy(path, source)
    if copy and copy.age_s < REFRESH_S:
        notes.append(f"Using the cached copy of {source}, {age_text(copy.age_s)} old")
        return copy.records
    try:
        records = _refresh(source, url, path, copy)
    except DownloadFailed as failure:
        if copy is None:
            raise InputError(
                f"{source}: {failure}. There is no cached copy. {_advice(str(failure))}."
            ) from None
        copy.records.warnings.append(
            f"{source}: {failure}. Using the cached copy, {age_text(copy.age_s)} old"
        )
        return copy.records
    notes.append(f"Downloaded {source} to {path}")
    return records


def _advice(cause: str) -> str:
    """Return what the user should do about a failed download.

    The advice is chosen by the words of the cause, because the marker of a failed request keeps nothing else.
    """
    if _NOT_UPDATED in cause:
        return "Try again in two hours, or give the file of that earlier download with --elements"
    if re.search(r"answered (403|429|5\d\d)|rate-limit", cause):
        return "Try again later, or give a file with --elements"
    return "Check the name and the network, or give a file with --elements"


def age_text(age_s: float) -> str:
    if age_s < REFRESH_S:
        return f"{age_s // 60:.0f} min"
    return f"{age_s / 3600:.0f} hours" if age_s < 48 * 3600 else f"{age_s / 86_400:.0f} days"


def _refresh(source: str, url: str, path: Path, copy: _CachedCopy | None) -> Records:
    """Download the source, store it in the cache, and return its records.

    A marker file keeps a failed request from being repeated within REFRESH_S.
    """
    marker = path.with_suffix(".asked")
    with contextlib.suppress(OSError):
        if (age_s := _age_s(marker)) < REFRESH_S:
            cause = marker.read_text(encoding="utf-8", errors="replace")[:500]
            raise DownloadFailed(
                f"asked {age_text(age_s)} ago, and {cause}. The next request is in "
                f"{age_text(REFRESH_S - age_s)}, or once you delete {marker}"
            )
    _store(marker, b"that download has not finished")
    try:
        reply = download(url)
        records = _checked(reply, source, path, copy)
    except DownloadFailed as failure:
        if failure.reached:
            _store(marker, str(failure).encode(errors="replace"))
        else:
            marker.unlink(missing_ok=True)
        raise
    _store(path, reply.body)
    marker.unlink(missing_ok=True)
    return records


def _checked(reply: Reply, source: str, path: Path, copy: _CachedCopy | None) -> Records:
    """Return the reply's records, or raise DownloadFailed if the reply is unusable or seems cut short."""
    _check_updated(reply.body[:400].decode(errors="replace"))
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


def _read_copy(path: Path, source: str) -> _CachedCopy | None:
    """Return the cached copy at `path`, or None if it is missing or damaged."""
    try:
        body = read_bytes(path, MOST_ELEMENT_BYTES)
        return _CachedCopy(body, parse_elements(body, source), _age_s(path))
    except (OSError, InputError):
        return None


def _age_s(path: Path) -> float:
    """Return how far the file's modification time is from now, in either direction.

    After a clock is corrected, a time far in the future must not keep a copy fresh for ever.
    """
    return abs(time.time() - path.stat().st_mtime)


def _store(path: Path, data: bytes) -> None:
    """Write `data` to a new file, and rename that file to `path`.

    Readers then never see a partial file, and root never writes through a symbolic link.
    """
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
