"""This module makes mean elements for Walker shells, so that they go through SGP4 like real satellites."""

import math
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from itertools import count

from sgp4.earth_gravity import wgs72

from spacenet.orbits.elements import Elements
from spacenet.scenario.constellation import WalkerShell

EPOCH = datetime(2024, 1, 1, tzinfo=UTC)
"""The epoch is fixed, so that a later `start` shows the same constellation at a later time."""


def walker_elements(shells: Sequence[WalkerShell]) -> list[Elements]:
    """Return the elements of every satellite, numbered from 1, shell by shell and plane by plane."""
    numbers = count(1)
    return [satellite for shell in shells for satellite in _shell_elements(shell, numbers)]


def _shell_elements(shell: WalkerShell, numbers: Iterator[int]) -> Iterator[Elements]:
    radius_km = wgs72.radiusearthkm + shell.altitude_km
    rev_per_day = math.sqrt(wgs72.mu / radius_km**3) * 86400 / (2 * math.pi)
    spread_deg = 360 if shell.pattern == "delta" else 180
    for plane in range(shell.planes):
        size = shell.satellites // shell.planes + (plane < shell.satellites % shell.planes)
        for slot in range(size):
            number = next(numbers)
            yield Elements(
                number=number,
                name=f"SAT-{number}",
                epoch=EPOCH,
                mean_motion_rev_per_day=rev_per_day,
                eccentricity=0.0,
                inclination_deg=shell.inclination_deg,
                raan_deg=(shell.raan_offset_deg + spread_deg * plane / shell.planes) % 360,
                argument_of_perigee_deg=0.0,
                mean_anomaly_deg=360 * (slot / size + shell.phasing * plane / shell.satellites) % 360,
                file_position=number - 1,
            )
