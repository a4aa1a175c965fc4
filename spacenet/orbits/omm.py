"""Orbit Mean-elements Messages (OMM) as CSV, the form in which a run folder keeps its elements."""

import csv
import io
from collections.abc import Iterable, Mapping

from spacenet.orbits.elements import Elements, Records
from spacenet.scenario.units import parse_instant

_NUMBERS = {
    "MEAN_MOTION": "mean_motion_rev_per_day",
    "ECCENTRICITY": "eccentricity",
    "INCLINATION": "inclination_deg",
    "RA_OF_ASC_NODE": "raan_deg",
    "ARG_OF_PERICENTER": "argument_of_perigee_deg",
    "MEAN_ANOMALY": "mean_anomaly_deg",
    "BSTAR": "bstar",
}


def read_omm_csv(text: str) -> Records:
    records = Records()
    for row in csv.DictReader(io.StringIO(text)):
        try:
            records.elements.append(_from_fields(row, records.read))
        except (KeyError, TypeError, ValueError):
            records.dropped["malformed"] += 1
    return records


def omm_csv(elements: Iterable[Elements]) -> str:
    """Numbers are written in full, so that reading them back gives the very same orbits."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["OBJECT_NAME", "NORAD_CAT_ID", "EPOCH", *_NUMBERS, "FILE_POSITION"])
    for one in elements:
        epoch = one.epoch.strftime("%Y-%m-%dT%H:%M:%S.%f")
        numbers = [getattr(one, name) for name in _NUMBERS.values()]
        writer.writerow([one.name, one.number, epoch, *numbers, one.file_position])
    return text.getvalue()


def _from_fields(fields: Mapping[str, str], file_position: int) -> Elements:
    return Elements(
        number=int(fields["NORAD_CAT_ID"]),
        name=fields["OBJECT_NAME"],
        epoch=parse_instant(fields["EPOCH"]),
        file_position=int(fields.get("FILE_POSITION", file_position)),
        **{name: float(fields[key]) for key, name in _NUMBERS.items()},
    )
