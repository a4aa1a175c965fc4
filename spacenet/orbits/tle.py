"""Two- and three-line element sets."""

from datetime import UTC, datetime, timedelta

from sgp4.alpha5 import from_alpha5
from sgp4.io import compute_checksum

from spacenet.orbits.elements import Elements, Records

_LINE_LENGTH = 69


def read_tle(text: str) -> Records:
    records = Records()
    name, first = "", ""
    for line in filter(None, map(str.strip, text.splitlines())):
        kind = line[0] if line[:2] in ("1 ", "2 ") and len(line) > 30 else "name"
        if kind == "2":
            _add(records, name, first, line)
            name, first = "", ""
            continue
        if first:
            records.dropped["malformed"] += 1
            name = ""
        name, first = (name, line) if kind == "1" else (line.removeprefix("0 "), "")
    if first:
        records.dropped["malformed"] += 1
    return records


def _add(records: Records, name: str, first: str, second: str) -> None:
    if len(first) < _LINE_LENGTH or len(second) < _LINE_LENGTH or first[2:7] != second[2:7]:
        records.dropped["malformed"] += 1
    elif any(str(compute_checksum(line)) != line[68] for line in (first, second)):
        records.dropped["bad checksum"] += 1
    else:
        try:
            records.elements.append(parse_tle(name, first, second, records.read))
        except ValueError:
            records.dropped["malformed"] += 1


def parse_tle(name: str, first: str, second: str, file_position: int = 0) -> Elements:
    """Read the columns strictly: sgp4's fast parser turns a damaged field into a number without a word."""
    number = from_alpha5(first[2:7].replace(" ", "0"))
    year = int(first[18:20])
    new_year = datetime(year + (2000 if year < 57 else 1900), 1, 1, tzinfo=UTC)
    return Elements(
        number=number,
        name=name or str(number),
        epoch=new_year + timedelta(days=float(first[20:32]) - 1),
        mean_motion_rev_per_day=float(second[52:63]),
        eccentricity=float("0." + second[26:33].replace(" ", "0")),
        inclination_deg=float(second[8:16]),
        raan_deg=float(second[17:25]),
        argument_of_perigee_deg=float(second[34:42]),
        mean_anomaly_deg=float(second[43:51]),
        bstar=float(f"{first[53].strip()}0.{first[54:59].replace(' ', '0')}e{first[59:61].strip() or 0}"),
        file_position=file_position,
    )
