"""This module finds when a satellite's elements stop describing an orbit.

SGP4 shrinks an orbit by the square of a polynomial in time. After the decay that polynomial turns negative,
so the satellite rises again and flies off into space, and SGP4 reports no error.
"""

import math
from collections.abc import Sequence
from datetime import datetime, timedelta

import numpy as np
from sgp4.api import Satrec
from sgp4.earth_gravity import wgs72

from spacenet.common.arrays import Floats
from spacenet.orbits.elements import ABSURD, DECAYED, Elements

LOWEST_PERIGEE_KM = 80.0
"""A re-entering satellite breaks up at about this height."""
MOST_GROWTH = 1.1
"""The semi-major axis may grow by this factor. That is about 700 km in a low orbit, which no drag term
explains.
"""
FARTHEST_KM = 1.5e6
"""Beyond this distance, an object orbits the Sun and not the Earth."""

_LOWEST_RADII = 1 + LOWEST_PERIGEE_KM / wgs72.radiusearthkm
_UNDER_GROUND = 6  # This is SGP4's error code for a satellite below the surface.
# Decay is tested at these shares of the elements' age. SGP4 keeps a decayed satellite under ground for longer
# than it flew, so one of these times finds the satellite there before it rises again.
_SHARES_OF_AGE = (0.5, 0.75, 1.0)
# Decay is tested an hour into a run, which covers most runs, and then at times 30% apart, which is
# too close to step over the time under ground.
_FIRST_TEST_S, _TEST_GROWTH = 3600.0, 1.3
_PRECISION_S = 0.01  # The time of decay is found to a hundredth of the default step.


def drop_reason_at(satellite: Elements, instant: datetime) -> str | None:
    """Return the reason why a satellite has no usable orbit at an instant, or None if it has one."""
    record = satellite.satrec()
    age_min = (instant - satellite.epoch) / timedelta(minutes=1)
    for share in _SHARES_OF_AGE:
        if reason := _drop_reason(record, share * age_min):
            return reason
    return None


def _drop_reason(record: Satrec, age_min: float) -> str | None:
    error, position_km, _ = record.sgp4_tsince(age_min)
    # The mean perigee falls steadily. The height itself would dip and recover once an orbit.
    is_low = error == _UNDER_GROUND or (not error and record.am * (1 - record.em) < _LOWEST_RADII)
    if (
        not (error or is_low)
        and record.am < MOST_GROWTH * record.a
        and math.hypot(*position_km) < FARTHEST_KM
    ):
        return None
    # With positive drag, SGP4 fails only after the decay. With negative drag the orbit rises, so a
    # failure means absurd elements, unless the perigee was too low from the start.
    drag = record.bstar * age_min
    return DECAYED if drag > 0 or (is_low and (drag == 0 or record.altp + 1 < _LOWEST_RADII)) else ABSURD


class Lifetimes:
    """This class finds when each satellite is lost for good. It looks only as far ahead as it is asked to."""

    def __init__(self, elements: Sequence[Elements], records: Sequence[Satrec], start: datetime) -> None:
        self._records = records
        self._age_s = [(start - satellite.epoch).total_seconds() for satellite in elements]
        self._end_s: Floats = np.full(len(records), np.inf)
        self._known_s = 0.0

    def end_s(self, until_s: float) -> Floats:
        """Return when each satellite is lost, in seconds after the start. For most, that is infinity.

        Every loss up to `until_s` is included. A later loss may still show as infinity.
        """
        # Decay is tested at fixed times, so the result never depends on the order of the calls.
        while self._known_s < until_s:
            ahead_s = max(_FIRST_TEST_S, _TEST_GROWTH * self._known_s)
            for index in np.flatnonzero(np.isinf(self._end_s)).tolist():
                if self._is_lost(index, ahead_s):
                    self._end_s[index] = self._bisect(index, self._known_s, ahead_s)
            self._known_s = ahead_s
        return self._end_s

    def _is_lost(self, index: int, time_s: float) -> bool:
        return _drop_reason(self._records[index], (self._age_s[index] + time_s) / 60) is not None

    def _bisect(self, index: int, flying_s: float, lost_s: float) -> float:
        while lost_s - flying_s > _PRECISION_S:
            middle_s = (flying_s + lost_s) / 2
            flying_s, lost_s = (flying_s, middle_s) if self._is_lost(index, middle_s) else (middle_s, lost_s)
        return lost_s
