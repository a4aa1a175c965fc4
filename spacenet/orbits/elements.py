"""This module defines mean elements, and counts which of a source's records are kept or dropped, and why."""

import math
from collections import Counter
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta

from sgp4.api import WGS72, Satrec
from sgp4.earth_gravity import wgs72

from spacenet.errors import InputError
from spacenet.readers.limits import MOST_RECORDS

_SGP4_DAY_ZERO = datetime(1949, 12, 31, tzinfo=UTC)
_RAD_PER_MIN_PER_REV_PER_DAY = 2 * math.pi / 1440

MALFORMED = "malformed"
BAD_CHECKSUM = "bad checksum"
DUPLICATE = "duplicate"
NOT_SELECTED = "not selected"
DECAYED = "decayed"
ABSURD = "absurd"
REASONS = (MALFORMED, BAD_CHECKSUM, DUPLICATE, NOT_SELECTED, DECAYED, ABSURD)

_BOUNDS = {
    "number": (0, 999_999_999),
    "mean_motion_rev_per_day": (1e-6, 100),
    "eccentricity": (0, 1 - 1e-12),
    "inclination_deg": (0, 180),
    "raan_deg": (-360, 360),
    "argument_of_perigee_deg": (-360, 360),
    "mean_anomaly_deg": (-360, 360),
    "bstar": (-1e9, 1e9),
    "file_position": (0, 999_999_999),
}


@dataclass(frozen=True, slots=True)
class Elements:
    """These are one satellite's mean elements, whatever file or generator they came from."""

    number: int
    name: str
    epoch: datetime
    mean_motion_rev_per_day: float
    eccentricity: float
    inclination_deg: float
    raan_deg: float
    argument_of_perigee_deg: float
    mean_anomaly_deg: float
    bstar: float = 0.0
    file_position: int = field(default=0, compare=False)
    """This many records come before this one in its source, dropped ones included."""

    @property
    def altitude_km(self) -> float:
        """Return the semi-major axis less the equator's radius, which is the height of a circular orbit."""
        rad_per_s = self.mean_motion_rev_per_day * _RAD_PER_MIN_PER_REV_PER_DAY / 60
        return float(math.cbrt(wgs72.mu / rad_per_s**2) - wgs72.radiusearthkm)

    def satrec(self) -> Satrec:
        """Return SGP4's record of this orbit.

        The catalogue number is left out of it, because the sgp4 library refuses any above 339,999.
        """
        record = Satrec()
        record.sgp4init(
            WGS72,
            "i",
            0,
            (self.epoch - _SGP4_DAY_ZERO) / timedelta(days=1),
            self.bstar,
            0.0,  # SGP4 does not use the derivatives of mean motion.
            0.0,
            self.eccentricity,
            math.radians(self.argument_of_perigee_deg),
            math.radians(self.inclination_deg),
            math.radians(self.mean_anomaly_deg),
            self.mean_motion_rev_per_day * _RAD_PER_MIN_PER_REV_PER_DAY,
            math.radians(self.raan_deg),
        )
        return record


@dataclass
class Records:
    """This holds one source's records: the elements that are kept, and the count dropped for each reason."""

    source: str
    format: str
    elements: list[Elements] = field(default_factory=list)
    dropped: Counter[str] = field(default_factory=Counter)
    first_dropped: dict[str, str] = field(default_factory=dict)
    """For each reason, this says where to find the first record that was dropped for it."""
    warnings: list[str] = field(default_factory=list)
    read: int = 0
    ends_whole: bool = True
    """This is false when the text stops inside a record, as half a download does."""

    def add(self, satellite: Elements, place: str) -> None:
        for name, (low, high) in _BOUNDS.items():
            if not low <= getattr(satellite, name) <= high:
                self.reject(MALFORMED, f"{place}: {name} cannot be {getattr(satellite, name)}")
                return
        self._count()
        self.elements.append(satellite)
        self.ends_whole = True

    def reject(self, reason: str, example: str) -> None:
        """Count a record that could not be read."""
        self._count()
        self.drop(reason, example)
        self.ends_whole = reason != MALFORMED

    def drop(self, reason: str, example: str) -> None:
        self.dropped[reason] += 1
        self.first_dropped.setdefault(reason, example)

    def expect(self, count: int) -> None:
        """Refuse the source if `count` records are past the limit.

        Readers call this with a quick estimate, so that a huge file is refused before it is parsed.
        """
        if count > MOST_RECORDS:
            raise InputError(f"{self.source}: is past the limit of {MOST_RECORDS:,} records. Give fewer.")

    def _count(self) -> None:
        self.read += 1
        self.expect(self.read)
