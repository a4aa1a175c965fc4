"""Makes up satellites, and writes them in each file format with code that shares nothing with the readers."""

import codecs
import csv
import gzip
import io
import json
from dataclasses import replace
from datetime import UTC, datetime
from xml.sax.saxutils import escape

from sgp4.alpha5 import to_alpha5
from sgp4.io import fix_checksum

from spacenet.orbits.elements import Elements
from spacenet.orbits.loading import load_constellation
from spacenet.scenario.constellation import ConstellationSpec

EPOCH = datetime(2025, 3, 1, 12, tzinfo=UTC)


def satellite(number, **changes):
    elements = Elements(
        number=number,
        name=f"TESTSAT-{number}",
        epoch=EPOCH,
        mean_motion_rev_per_day=15.06391234,
        eccentricity=0.0001234,
        inclination_deg=53.0512,
        raan_deg=number * 37 % 360 + 0.25,
        argument_of_perigee_deg=87.5,
        mean_anomaly_deg=number * 101 % 360 + 0.125,
        bstar=0.00012345,
    )
    return replace(elements, **changes)


def fleet(count, first=70001):
    return [satellite(number) for number in range(first, first + count)]


def tle_lines(record):
    day = (record.epoch - datetime(record.epoch.year, 1, 1, tzinfo=UTC)).total_seconds() / 86400 + 1
    mantissa, exponent = f"{abs(record.bstar):.4e}".split("e")
    sign = "-" if record.bstar < 0 else " "
    bstar = f"{sign}{mantissa.replace('.', '')}{int(exponent) + bool(record.bstar):+d}"
    number = to_alpha5(record.number)
    first = f"1 {number}U 25001A   {record.epoch:%y}{day:012.8f}  .00001000  00000+0 {bstar} 0  999"
    second = (
        f"2 {number} {record.inclination_deg:8.4f} {record.raan_deg:8.4f} "
        f"{round(record.eccentricity * 1e7):07d} "
        f"{record.argument_of_perigee_deg:8.4f} {record.mean_anomaly_deg:8.4f} "
        f"{record.mean_motion_rev_per_day:11.8f}   12"
    )
    return fix_checksum(first), fix_checksum(second)


def as_tle(elements, name="{}\n"):
    return "".join(name.format(record.name) + "\n".join(tle_lines(record)) + "\n" for record in elements)


def omm_fields(record):
    return {
        "OBJECT_NAME": record.name,
        "EPOCH": f"{record.epoch:%Y-%m-%dT%H:%M:%S.%f}",
        "MEAN_MOTION": record.mean_motion_rev_per_day,
        "ECCENTRICITY": record.eccentricity,
        "INCLINATION": record.inclination_deg,
        "RA_OF_ASC_NODE": record.raan_deg,
        "ARG_OF_PERICENTER": record.argument_of_perigee_deg,
        "MEAN_ANOMALY": record.mean_anomaly_deg,
        "NORAD_CAT_ID": record.number,
        "BSTAR": record.bstar,
        "MEAN_MOTION_DOT": 0,
    }


def as_json(elements):
    return json.dumps([omm_fields(record) for record in elements], indent=1, ensure_ascii=False) + "\n"


def as_csv(elements, separator=","):
    text = io.StringIO()
    rows = [omm_fields(record).values() for record in elements]
    csv.writer(text, delimiter=separator, lineterminator="\n").writerows([omm_fields(satellite(1)), *rows])
    return text.getvalue()


def as_kvn(elements):
    messages = [{"CCSDS_OMM_VERS": "2.0", **omm_fields(record)} for record in elements]
    return "".join(f"{key} = {value}\n" for message in messages for key, value in message.items())


def as_xml(elements):
    def message(record):
        tags = "".join(f"<{key}>{escape(str(value))}</{key}>" for key, value in omm_fields(record).items())
        return f"<omm><body><segment>{tags}</segment></body></omm>\n"

    return f'<?xml version="1.0" encoding="UTF-8"?>\n<ndm>\n{"".join(map(message, elements))}</ndm>\n'


WRITERS = {"tle": as_tle, "json": as_json, "csv": as_csv, "kvn": as_kvn, "xml": as_xml}

SAVED_AS = {
    "clean": str.encode,
    "gzip": lambda text: gzip.compress(text.encode()),
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 big-endian": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-le"),
    "windows-1252": lambda text: text.encode("cp1252"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "blank lines": lambda text: ("\n" + text.replace("\n", "\n \n")).encode(),
    "indented": lambda text: "".join(f"    {line} \n" for line in text.splitlines()).encode(),
    "indented with a tab": lambda text: "".join(f"\t{line}\n" for line in text.splitlines()).encode(),
    "no-break spaces": lambda text: text.replace(" ", "\u00a0").encode(),
    "no last line end": lambda text: text.rstrip().encode(),
    "code fence": lambda text: f"```text\n{text}```\n".encode(),
    "title": lambda text: f"Our data, March 2025\n\n{text}".encode(),
    "twice": lambda text: text.encode("utf-8-sig") * 2,
    "twice, with a title": lambda text: f"Our data, March 2025\n{text}".encode() * 2,
    "twice, with no line end": lambda text: text.rstrip().encode() * 2,
}
"""Each entry encodes a text in one of the ways in which people and their programs save or mangle a file."""


def load(folder, content, start=None, **select):
    path = folder / "elements.txt"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_constellation(ConstellationSpec(elements=str(path), select=select or None), start)
