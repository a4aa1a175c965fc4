"""This module reads two- and three-line element sets (TLEs)."""

import re
from collections.abc import Iterator
from dataclasses import replace
from datetime import UTC, datetime, timedelta

from sgp4.alpha5 import from_alpha5

from spacenet.orbits.elements import BAD_CHECKSUM, MALFORMED, Elements, Records
from spacenet.readers.files.text import clean_name, filled_lines

_LENGTH = 69
_ORBIT_LENGTH = 63  # The second line is this long without its count of revolutions and its checksum.
_NUMBER = r"(?:[A-HJ-NP-Z]\d{4}|\d{1,5})"
TLE_LINE = re.compile(rf"^[ \t]*+[12][ \t]++{_NUMBER}[A-Z]?[ \t][^\n]{{30}}", re.MULTILINE | re.IGNORECASE)
# The columns are checked here, because sgp4's fast parser silently reads a damaged field as some number.
# Within its columns, a number may have any count of decimals.
_CATALOGUE = r"([ \dA-HJ-NP-Z][ \d]{4})"
_FIRST = re.compile(
    rf"1 {_CATALOGUE}. .{{8}} ([ \d]\d)([ \d.]{{12}}) .{{10}} .{{8}} "
    r"([ +-])([ \d]{5})([ +-]\d|  )(?: ([ \d])(?: .{0,4}| .{4}\d)?)?",
    re.ASCII,
)
_ANGLE = r"([ \d.+-]{8})"
_SECOND = re.compile(
    rf"2 {_CATALOGUE} {_ANGLE} {_ANGLE} ([ \d]{{7}}) {_ANGLE} {_ANGLE} ([ \d.]{{11}})(?:.{{5}}\d?)?", re.ASCII
)
# A drag term under 1e-10 has an exponent of two digits, which pushes its digits into the sign's column.
_TINY_DRAG = re.compile(r"(?<=^.{53})(\d{5})-(\d\d)")
_COUNT_HEADER = re.compile(r"\s*(\d{1,4})[ \t]+(\d{1,4})[ \t]*\n")
_CHECKSUM_VALUES = bytes(int(c) if c in "0123456789" else c == "-" for c in map(chr, range(256)))
_SGP4_XP = "4"


def read_tle(text: str, source: str) -> Records:
    records = Records(source, "TLE")
    records.expect(text.count("\n") // 6)
    records.expect(max(text.count("\n1 "), text.count("\n2 ")))
    name, first, first_line_number = "", "", 0
    for line_number, line in _lines(text, records):
        kind = _kind(line)
        if kind == "2":
            _add(records, name, first, line, f"line {first_line_number if first else line_number}")
            name = first = ""
            continue
        if first:
            records.reject(MALFORMED, f"line {first_line_number}: no second line follows")
            name = first = ""
        if kind == "1":
            first, first_line_number = line, line_number
        else:
            name = line
    if first:
        records.reject(MALFORMED, f"line {first_line_number}: no second line follows")
    elif name:
        records.ends_whole = False
    _forget_title(records)
    _check_count_header(records, text)
    return records


def parse_tle(name: str, first: str, second: str, file_position: int = 0) -> Elements:
    """Return the elements in a TLE's two lines, or raise ValueError with the cause. Checksums are ignored."""
    tiny_drag = _TINY_DRAG.search(first)
    first_fields = _FIRST.fullmatch(_without_tiny_drag(first))
    second_fields = _SECOND.fullmatch(second)
    if not (first_fields and second_fields):
        raise ValueError(f"its {'second' if first_fields else 'first'} line does not have a TLE's columns")
    number, year, day, sign, digits, exponent, model = first_fields.groups()
    if tiny_drag:
        digits, exponent = tiny_drag[1], f"-{tiny_drag[2]}"
    if _catalogue_number(number) != _catalogue_number(second_fields[1]):
        raise ValueError("its two lines are of different satellites")
    if model == _SGP4_XP:
        raise ValueError("these are SGP4-XP elements, which SGP4 cannot propagate")
    if _decimal(day) >= 367:
        raise ValueError(f"its epoch is on day {day}")
    catalogue_number = _catalogue_number(number)
    new_year = datetime(int(year) + (2000 if int(year) < 57 else 1900), 1, 1, tzinfo=UTC)
    return Elements(
        number=catalogue_number,
        name=clean_name(name.removeprefix("0 ")) or str(catalogue_number),
        epoch=new_year + timedelta(days=_decimal(day) - 1),
        mean_motion_rev_per_day=_decimal(second_fields[7]),
        eccentricity=float("0." + second_fields[4].replace(" ", "0")),
        inclination_deg=_decimal(second_fields[2]),
        raan_deg=_decimal(second_fields[3]),
        argument_of_perigee_deg=_decimal(second_fields[5]),
        mean_anomaly_deg=_decimal(second_fields[6]),
        bstar=float(f"{sign}0.{digits.replace(' ', '0')}e{exponent.strip() or 0}"),
        file_position=file_position,
    )


def _without_tiny_drag(first: str) -> str:
    return _TINY_DRAG.sub(" 00000+0", first)


def _catalogue_number(field: str) -> int:
    if not re.fullmatch(_NUMBER, field.strip()):
        raise ValueError(f"{field!r} is not a catalogue number")
    return int(from_alpha5(field.strip().zfill(5)))


def _decimal(field: str) -> float:
    try:
        return float(field)
    except ValueError:
        raise ValueError(f"{field!r} is not a number") from None


def _lines(text: str, records: Records) -> Iterator[tuple[int, str]]:
    """Yield the number and the text of each line that is not blank or a comment."""
    for index, (number, line) in enumerate(filled_lines(text)):
        records.expect(index // 4)
        if len(line) > _LENGTH and (_SECOND.fullmatch(line[:_LENGTH]) or _FIRST.fullmatch(line[:_LENGTH])):
            # Joining files that lack a last line end puts the next line after this one. Text that follows a
            # space is only a remark.
            line, rest = line[:_LENGTH], line[_LENGTH:]
            yield number, line
            line = "" if rest[0].isspace() else rest
        if line and not line.startswith("#"):
            yield number, line[:200]


def _kind(line: str) -> str:
    """Return `1`, `2` or `name` for the kind of line. A line that was cut short still counts as 1 or 2."""
    if line[0] in "12" and line[1:2] in (" ", "\t") and (len(line) > 30 or re.match(r".\s+\w\d{4}", line)):
        return line[0]
    return "name"


def _add(records: Records, name: str, first: str, second: str, place: str) -> None:
    if not first:
        records.reject(MALFORMED, f"{place}: no first line comes before it")
        return
    # A paste would have closed every gap. So if a double space remains and one line is short by a character,
    # that character was lost. Such a line is not padded: having lost a zero, it would pass its checksum.
    lost_a_character = {len(first), len(second)} == {_LENGTH - 1, _LENGTH} and "  " in first
    if not (lost_a_character or len(first) == len(second) == _LENGTH):
        first, second = _in_columns(first, second)
    first, second = first.upper(), second.upper()
    try:
        satellite = parse_tle(name, first, second, records.read)
    except ValueError as error:
        records.reject(MALFORMED, f"{place}: {error}")
        return
    # Some tools write no checksums. A second line that alone lacks one may have lost a digit of the orbit.
    if _ORBIT_LENGTH < len(second) < len(first) == _LENGTH:
        records.reject(MALFORMED, f"{place}: one of its lines is cut short")
    elif not all(_checksum_holds(line) for line in (first, second) if len(line) == _LENGTH):
        records.reject(BAD_CHECKSUM, f"{place}: satellite {satellite.number}")
    else:
        records.add(satellite, place)


def _checksum_holds(line: str) -> bool:
    return sum(line[:-1].encode().translate(_CHECKSUM_VALUES)) % 10 == int(line[-1])


def _in_columns(first: str, second: str) -> tuple[str, str]:
    """Return the lines with the spaces put back that a paste from a web page ran together.

    The caller then tests the result by its checksums.
    """
    first_words, second_words = first.split(), second.split()
    if not _FIRST.fullmatch(_without_tiny_drag(first.upper())) and len(first_words) in (8, 9):
        designator = first_words[2] if len(first_words) == 9 else ""
        epoch, dot, ddot, bstar, model, serial = first_words[-6:]
        first = (
            f"1 {first_words[1]:>6} {designator:8} {epoch} {dot:>10} {ddot:>8} {bstar:>8} {model} {serial:>5}"
        )
    if not _SECOND.fullmatch(second.upper()) and len(second_words) in (8, 9):
        whole, _, tail = second_words[7].partition(".")
        inclination, raan, eccentricity, perigee, anomaly = second_words[2:7]
        angles = f"{inclination:>8} {raan:>8} {eccentricity} {perigee:>8} {anomaly:>8}"
        second = (
            f"2 {second_words[1]:>5} {angles} {whole:>2}.{tail[:8]}{tail[8:] + ''.join(second_words[8:]):>6}"
        )
    return first, second


def _forget_title(records: Records) -> None:
    """Take back the first satellite's name if no other has one, because that line was the file's title."""
    names = {satellite.name for satellite in records.elements if satellite.name != str(satellite.number)}
    if len(names) == 1 and len(records.elements) > 1 and records.elements[1].name not in names:
        records.elements = [
            replace(satellite, name=str(satellite.number)) if satellite.name in names else satellite
            for satellite in records.elements
        ]


def _check_count_header(records: Records, text: str) -> None:
    """Warn if the file holds fewer satellites than its first line announces.

    Hypatia's files begin with the number of planes and the number of satellites in each.
    """
    if (header := _COUNT_HEADER.match(text[:200])) and records.read < int(header[1]) * int(header[2]):
        records.warnings.append(
            f"{records.source} announces {header[1]} × {header[2]} satellites, but holds {records.read:,}. "
            "It may be cut short"
        )
