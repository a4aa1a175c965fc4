"""The shells in a set of elements, for people to see and to select by."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from spacenet.orbits.elements import Elements

_CELL_DEG, _CELL_KM = 0.05, 5.0
_REACH_DEG, _REACH_KM = 0.1, 10.0
_FEWEST = 3
_SMALLEST_SHARE = 0.005


@dataclass(frozen=True)
class FoundShell:
    satellites: int
    inclination_deg: float
    altitude_km: float


def find_shells(elements: Sequence[Elements]) -> list[FoundShell]:
    """Largest first. Each is the most crowded spot left, with all that lie within reach of it.

    Splitting at gaps would not do: satellites that are still climbing fill the gaps between real shells.
    """
    orbits = np.array([(one.inclination_deg, one.altitude_km) for one in elements]).reshape(-1, 2)
    cell_ids = np.round(orbits / (_CELL_DEG, _CELL_KM)).astype(np.int64) @ np.array([1 << 40, 1])
    fewest = max(min(_FEWEST, len(orbits)), _SMALLEST_SHARE * len(orbits))
    shells = []
    while len(orbits):
        ids, counts = np.unique(cell_ids, return_counts=True)
        crowd = cell_ids == ids[counts.argmax()]
        members = crowd | (abs(orbits - np.median(orbits[crowd], axis=0)) <= (_REACH_DEG, _REACH_KM)).all(
            axis=1
        )
        if members.sum() >= fewest:
            inclination_deg, altitude_km = np.median(orbits[members], axis=0).tolist()
            shells.append(FoundShell(int(members.sum()), round(inclination_deg, 2), round(altitude_km)))
        elif counts.max() < fewest / 2:
            break
        orbits, cell_ids = orbits[~members], cell_ids[~members]
    return sorted(shells, key=lambda shell: -shell.satellites)
