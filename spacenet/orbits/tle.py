"""Two- and three-line element sets."""

import re
from collections.abc import Iterator
from dataclasses import replace
from datetime import UTC, datetime, timedelta

from sgp4.alpha5 import from_alpha5

from spacenet.orbits.elements import BAD_CHECKSUM, MALFORMED, Elements, Records
from spacenet.readers.files.text import clean_name, filled_lines

_LENGTH = 69
_ORBIT_LENGTH = 63  # Of the second line, without its count of revolutions and its checksum.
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
    name, first, first_number = "", "", 0
    for number, line in _lines(text, records):
        kind = _kind(line)
        if kind == "2":
            _add(records, name, first, line, f"line {first_number if first else number}")
            name = first = ""
            continue
        if first:
            records.reject(MALFORMED, f"line {first_number}: no second line follows")
            name = first = ""
        if kind == "1":
            first, first_number = line, number
        else:
            name = line
    if first:
        records.reject(MALFORMED, f"line {first_number}: no second line follows")
    elif name:
        records.ends_whole = False
    _forget_title(records)
    _check_count_header(records, text)
    return records


def parse_tle(name: str, first: str, second: str, file_position: int = 0) -> Elements:
    """Raises ValueError with the cause. Checksums are not looked at."""
    tiny = _TINY_DRAG.search(first)
    one, two = _FIRST.fullmatch(_without_tiny_drag(first)), _SECOND.fullmatch(second)
    if not (one and two):
        raise ValueError(f"its {'second' if one else 'first'} line does not have a TLE's columns")
    number, year, day, sign, digits, exponent, model = one.groups()
    if tiny:
        digits, exponent = tiny[1], f"-{tiny[2]}"
    if _catalogue_number(number) != _catalogue_number(two[1]):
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
        mean_motion_rev_per_day=_decimal(two[7]),
        eccentricity=float("0." + two[4].replace(" ", "0")),
        inclination_deg=_decimal(two[2]),
        raan_deg=_decimal(two[3]),
        argument_of_perigee_deg=_decimal(two[5]),
        mean_anomaly_deg=_decimal(two[6]),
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
    for index, (number, line) in enumerate(filled_lines(text)):
        records.expect(index // 4)
        if len(line) > _LENGTH and (_SECOND.fullmatch(line[:_LENGTH]) or _FIRST.fullmatch(line[:_LENGTH])):
            # Joining files that lack a last line end puts the next line here. After a space, it is a remark.
            line, rest = line[:_LENGTH], line[_LENGTH:]
            yield number, line
            line = "" if rest[0].isspace() else rest
        if line and not line.startswith("#"):
            yield number, line[:200]


def _kind(line: str) -> str:
    """`1`, `2` or `name`. A line that was cut short is still a line of elements."""
    if line[0] in "12" and line[1:2] in (" ", "\t") and (len(line) > 30 or re.match(r".\s+\w\d{4}", line)):
        return line[0]
    return "name"


def _add(records: Records, name: str, first: str, second: str, place: str) -> None:
    if not first:
        records.reject(MALFORMED, f"{place}: no first line comes before it")
        return
    # A paste would have closed every gap. Padding a line that has lost a zero would pass its checksum.
    lost_one = {len(first), len(second)} == {_LENGTH - 1, _LENGTH} and "  " in first
    if not (lost_one or len(first) == len(second) == _LENGTH):
        first, second = _in_columns(first, second)
    first, second = first.upper(), second.upper()
    try:
        one = parse_tle(name, first, second, records.read)
    except ValueError as error:
        records.reject(MALFORMED, f"{place}: {error}")
        return
    # Some tools write no checksums. A second line that alone lacks one may have lost a digit of the orbit.
    if _ORBIT_LENGTH < len(second) < len(first) == _LENGTH:
        records.reject(MALFORMED, f"{place}: one of its lines is cut short")
    elif not all(_checksum_holds(line) for line in (first, second) if len(line) == _LENGTH):
        records.reject(BAD_CHECKSUM, f"{place}: satellite {one.number}")
    else:
        records.add(one, place)


def _checksum_holds(line: str) -> bool:
    return sum(line[:-1].encode().translate(_CHECKSUM_VALUES)) % 10 == int(line[-1])


def _in_columns(first: str, second: str) -> tuple[str, str]:
    """Put back the spaces that a paste from a web page ran together. The checksums then test the result."""
    one, two = first.split(), second.split()
    if not _FIRST.fullmatch(_without_tiny_drag(first.upper())) and len(one) in (8, 9):
        designator = one[2] if len(one) == 9 else ""
        epoch, dot, ddot, bstar, model, serial = one[-6:]
        first = f"1 {one[1]:>6} {designator:8} {epoch} {dot:>10} {ddot:>8} {bstar:>8} {model} {serial:>5}"
    if not _SECOND.fullmatch(second.upper()) and len(two) in (8, 9):
        whole, _, tail = two[7].partition(".")
        angles = f"{two[2]:>8} {two[3]:>8} {two[4]} {two[5]:>8} {two[6]:>8}"
        second = f"2 {two[1]:>5} {angles} {whole:>2}.{tail[:8]}{tail[8:] + ''.join(two[8:]):>6}"
    return first, second


def _forget_title(records: Records) -> None:
    """In a file without names, a line above the first record is a title."""
    names = {one.name for one in records.elements if one.name != str(one.number)}
    if len(names) == 1 and len(records.elements) > 1 and records.elements[1].name not in names:
        records.elements = [
            replace(one, name=str(one.number)) if one.name in names else one for one in records.elements
        ]


def _check_count_header(records: Records, text: str) -> None:
    """Hypatia's files begin with the number of planes and the satellites in each."""
    if (header := _COUNT_HEADER.match(text[:200])) and records.read < int(header[1]) * int(header[2]):
        records.warnings.append(
            f"{records.source} announces {header[1]} × {header[2]} satellites, but holds {records.read:,}. "
            "It may be cut short"
        )
