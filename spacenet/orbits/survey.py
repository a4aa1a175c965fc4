"""This module makes the report of `spacenet elements` on a source, and finds the source's shells."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from spacenet.errors import InputError
from spacenet.orbits.elements import Elements
from spacenet.orbits.loading import choose_satellites, read_source
from spacenet.readers.units import instant_text, parse_instant
from spacenet.scenario.constellation import SHELL_TOLERANCE, ConstellationSpec

# A shell is as wide as the band that `select` takes around one value, so that the reported inclination and
# altitude select the same shell again.
_REACH = np.array([SHELL_TOLERANCE["inclination_deg"], SHELL_TOLERANCE["altitude_km"]])
# Smaller clusters are strays, and would make the list too long to read.
_FEWEST, _SMALLEST_SHARE = 3, 0.005


def survey(source: str, start: str | None = None) -> dict[str, Any]:
    try:
        instant = None if start is None else parse_instant(start)
    except ValueError as error:
        raise InputError(f"--start: {error}, or `now`.") from None
    # Not validated as a scenario's text is: a file's name may hold any bytes.
    spec = ConstellationSpec.model_construct(elements=source)
    notes: list[str] = []
    records = read_source(spec, notes)
    constellation = choose_satellites(records, spec, instant, notes)
    epochs = [satellite.epoch.replace(microsecond=0) for satellite in constellation.elements]
    return {
        "source": source,
        "format": records.format,
        **constellation.accounts(),
        "first_dropped": records.first_dropped,
        "start": instant_text(constellation.start),
        "epochs": {"first": instant_text(min(epochs)), "last": instant_text(max(epochs))},
        "shells": [asdict(shell) for shell in find_shells(constellation.elements)],
        "notes": constellation.notes,
        "warnings": constellation.warnings,
    }


@dataclass(frozen=True)
class FoundShell:
    """A shell is a cluster of satellites with nearly the same inclination and altitude."""

    satellites: int
    inclination_deg: float
    altitude_km: float


def find_shells(elements: Sequence[Elements]) -> list[FoundShell]:
    """Return the shells that the satellites form, the largest first.

    Each shell is the fullest remaining cell of a histogram, with the satellites within reach of that cell.
    Splitting at gaps would not do: satellites that are still climbing fill the gaps between real shells.
    """
    orbits = np.array([(satellite.inclination_deg, satellite.altitude_km) for satellite in elements]).reshape(
        -1, 2
    )
    cell_ids = np.round(orbits / (_REACH / 2)).astype(np.int64) @ np.array([1 << 40, 1])
    fewest = max(min(_FEWEST, len(orbits)), _SMALLEST_SHARE * len(orbits))
    shells = []
    while len(orbits):
        ids, counts = np.unique(cell_ids, return_counts=True)
        in_fullest_cell = cell_ids == ids[counts.argmax()]
        members = in_fullest_cell | (abs(orbits - np.median(orbits[in_fullest_cell], axis=0)) <= _REACH).all(
            axis=1
        )
        if members.sum() >= fewest:
            inclination_deg, altitude_km = np.median(orbits[members], axis=0).tolist()
            shells.append(FoundShell(int(members.sum()), round(inclination_deg, 2), round(altitude_km)))
        elif counts.max() < fewest / 2:
            break
        orbits, cell_ids = orbits[~members], cell_ids[~members]
    return sorted(shells, key=lambda shell: -shell.satellites)
