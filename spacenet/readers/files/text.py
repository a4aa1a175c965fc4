"""This module turns a file's bytes into plain text, or into an error that says what the file looks like."""

import codecs
import gzip
import io
import re
import unicodedata
import zlib
from collections.abc import Iterator
from pathlib import Path

from spacenet.errors import InputError
from spacenet.readers.limits import MIB

_OTHER_KINDS = {
    b"PK\x03\x04": "a ZIP archive or a spreadsheet. Unpack it, or save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "an Office document. Save it as CSV or plain text",
    b"%PDF-": "a PDF document. Give the data as plain text",
    b"{\\rtf": "rich text (RTF). Save it as plain text",
    b"BZh9": "a bzip2 archive. Unpack it",
    b"\xfd7zXZ": "an xz archive. Unpack it",
    b"version https://git-lfs": "a Git LFS pointer. Fetch the file itself with `git lfs pull`",
}
# UTF-32's marks come first, because the little-endian one begins with UTF-16's.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_XML_ENCODING = re.compile(rb"\s*<\?xml[^>]{0,100}?encoding=[\"']([\w.-]{1,30})")
_WINDOWS_1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
# Western text has accents here and there. Whole words of high bytes are Cyrillic, Chinese and the like.
_OTHER_CODE_PAGE = re.compile(
    r"[\udc80-\udcff][^\x00-\x7f]{3}|[\udca1-\udcff]{3}"
    r"|(?:[\udc82-\udc9f][^\x00-?]){3}|\udc83[@-~]"  # Shift JIS, whose second bytes are often ASCII.
    r"|[\udc81\udc8d\udc8f\udc90\udc9d]"  # These bytes are not in Windows-1252.
    r"|[\udc80-\udcff][\u0250-\u07ff]|[\u0250-\u07ff][\udc80-\udcff]"  # Some bytes form UTF-8 by chance.
)
_SPACES, _INVISIBLE = "\u00a0\u2007\u2009\u202f", "\ufeff\u200b\u200e\u200f"
_FENCE = re.compile(r"^[ \t]*```\w*[ \t]*$", re.MULTILINE)
_HTML = re.compile(r"<(!doctype\s+html|html|head|title|h1)[\s>]", re.IGNORECASE)
# The first element tells a page from XML data, which may hold a <title> or a description in HTML.
_FIRST_TAG = re.compile(r"<([^\W\d][\w:.-]*)")
_HTML_TAGS = (
    "html",
    "head",
    "body",
    "title",
    "meta",
    "link",
    "script",
    "style",
    "div",
    "center",
    "p",
    "br",
    "h1",
)
_RATE_LIMIT = re.compile(r"has not updated since|rate.?limit|too many requests", re.IGNORECASE)
_FILLED_LINE = re.compile(r"\S[^\n]*")
_CONTROLS = re.compile(
    r"\x1b\[[\d;]*m|[\x00-\x08\x0e-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff" + _INVISIBLE + "]"
)


def read_text(path: Path, most_bytes: int) -> str:
    return to_text(read_bytes(path, most_bytes), str(path), most_bytes)


def is_stored(path: Path) -> bool:
    """Return whether a run wrote this file. Such a file must open even if it breaks a rule for new input."""
    has_run_file_name = path.name in ("scenario.yaml", "links.csv", "isls.csv")
    return has_run_file_name and all(
        path.with_name(name).is_file() for name in ("summary.json", "elements.csv")
    )


def read_bytes(path: Path, most_bytes: int) -> bytes:
    """Return a file's bytes, up to a limit. An endless device or pipe is refused like any large file."""
    try:
        with path.open("rb") as file:
            return read_at_most(file, str(path), most_bytes)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}. Check the path.") from None
    except ValueError:
        raise InputError(f"{str(path)!r} cannot be the name of a file.") from None


def read_at_most(file: io.BufferedIOBase, source: str, most_bytes: int) -> bytes:
    data = io.BytesIO()
    while chunk := file.read1(MIB):
        data.write(chunk)
        if data.tell() > most_bytes:
            raise too_large(source, most_bytes)
    return data.getvalue()


def too_large(source: str, most_bytes: int) -> InputError:
    return InputError(f"{source}: is larger than the limit of {most_bytes // MIB} MiB. Give a smaller file.")


def to_text(data: bytes, source: str, most_bytes: int) -> str:
    """Return `data` unpacked, decoded and tidied. Lines keep their numbers and end in a line feed alone."""
    if data.startswith(b"\x1f\x8b"):
        data = _gunzip(data, source, most_bytes)
    for start, kind in _OTHER_KINDS.items():
        if data.startswith(start):
            raise InputError(f"{source}: looks like {kind}.")
    text = _tidy(_decode(data, source))
    if not text or text.isspace():
        raise InputError(f"{source}: is an empty file, as a failed download or export leaves. Get it again.")
    head = text[:2000]
    tag = _FIRST_TAG.search(head)
    if head.lstrip().startswith("<") and _HTML.search(head) and (not tag or tag[1].lower() in _HTML_TAGS):
        raise InputError(
            f"{source}: looks like an HTML page, not data. It may be an error or a login page, or a page "
            "that shows the file. Save the raw file instead."
        )
    # Random bytes are 9% control characters of these kinds. Text has a stray one at most.
    if len(re.findall(r"[\x00-\x08\x0e-\x1a]", head)) > 2 + len(head) // 50:
        raise InputError(f"{source}: looks like binary data, not text. Give a text file, plain or gzipped.")
    return text


def unrecognised(text: str, source: str, wanted: str) -> InputError:
    """Return the error for a text that holds nothing of what was `wanted`."""
    start = excerpt(text, 160)
    if _RATE_LIMIT.search(text[:2000]):
        return InputError(
            f"{source}: looks like a server's rate-limit notice, not data: {start}. "
            "Use the copy that you downloaded before, or download again in two hours."
        )
    return InputError(f"{source}: looks like other text, not {wanted}. It begins {start}.")


def excerpt(value: object, length: int = 40) -> str:
    """Return `value` for use in a message: quoted, shortened and on one line."""
    text = " ".join(str(value)[: 20 * length].split())
    return repr(text if len(text) <= length else text[:length] + "...")


def filled_lines(text: str) -> Iterator[tuple[int, str]]:
    """Yield the number and the stripped text of each line that is not blank."""
    number, position = 1, 0
    for match in _FILLED_LINE.finditer(text):
        number += text.count("\n", position, match.start())
        position = match.end()
        yield number, match[0].rstrip()


def line_at(text: str, position: int) -> int:
    return text.count("\n", 0, position) + 1


def pasted_once(text: str) -> str:
    """Return the first half of a text that is the same thing twice, and any other text as it is."""
    body = text.strip()
    first, second = body[: len(body) // 2].rstrip(), body[len(body) // 2 :].lstrip()
    return text[: text.find(first) + len(first)] + "\n" if first == second else text


def clean_name(name: str) -> str:
    """Return a name as one line of visible text in one Unicode form, so that look-alike names are equal."""
    if not (name.isascii() and name.isprintable()):
        name = unicodedata.normalize("NFC", _CONTROLS.sub("", name))
    return " ".join(name.split())


def _gunzip(data: bytes, source: str, most_bytes: int) -> bytes:
    try:
        return read_at_most(gzip.GzipFile(fileobj=io.BytesIO(data)), f"{source}, unpacked", most_bytes)
    except (OSError, EOFError, zlib.error):
        raise InputError(f"{source}: is a gzip file that is damaged or cut short. Get it again.") from None


def _decode(data: bytes, source: str) -> str:
    if encoding := _marked_encoding(data):
        try:
            return data.decode(encoding)
        except (LookupError, ValueError):
            raise InputError(f"{source}: is not the {encoding} text it seems. Save it as UTF-8.") from None
    try:
        return data.decode()
    except UnicodeDecodeError:
        text = data.decode(errors="surrogateescape")
    if b"\0" not in data[:2000] and (foreign := _OTHER_CODE_PAGE.search(text)):
        raise InputError(
            f"{source}, line {line_at(text, foreign.start())}: the text's encoding is neither UTF-8 nor "
            "Windows-1252, and the file does not say which code page it is. Save it as UTF-8."
        )
    return text.translate(_WINDOWS_1252)


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    # Without its mark, UTF-16 still shows: every other byte of plain letters and digits is zero.
    even, odd = data[0:200:2], data[1:200:2]
    for encoding, high, low in (("utf-16-le", odd, even), ("utf-16-be", even, odd)):
        if high.count(0) > len(high) / 2 and not low.count(0):
            return encoding
    declared = _XML_ENCODING.match(data[:200])
    name = declared[1].decode() if declared else "utf"
    # A declaration that reads as ASCII is not in UTF-16, whatever it says.
    return None if name.lower().startswith("utf") else name


def _tidy(text: str) -> str:
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if not text.isascii():
        for character in _SPACES + _INVISIBLE:
            text = text.replace(character, " " if character in _SPACES else "")
    # DOS tools end a file with Ctrl-Z.
    return (_FENCE.sub("", text) if "```" in text else text).removesuffix("\x1a")
