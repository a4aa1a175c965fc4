"""One satellite's mean elements, whatever file or generator they came from."""

import math
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta

from sgp4.api import WGS72, Satrec
from sgp4.earth_gravity import wgs72

_SGP4_DAY_ZERO = datetime(1949, 12, 31, tzinfo=UTC)
_RAD_PER_MIN_PER_REV_PER_DAY = 2 * math.pi / 1440


@dataclass(frozen=True, slots=True)
class Elements:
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
    """How many records come before this one in its source, dropped ones included."""

    @property
    def altitude_km(self) -> float:
        """The semi-major axis less the equator's radius: for a circular orbit, its height."""
        rad_per_s = self.mean_motion_rev_per_day * _RAD_PER_MIN_PER_REV_PER_DAY / 60
        return float(math.cbrt(wgs72.mu / rad_per_s**2) - wgs72.radiusearthkm)

    def satrec(self) -> Satrec:
        """SGP4's record. The catalogue number stays outside it, because sgp4 refuses any above 339,999."""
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
