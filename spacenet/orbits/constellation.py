"""This module holds the satellites of a run, and computes where they are at any time."""

from collections.abc import Mapping, Sequence
from datetime import datetime
from functools import cached_property

import numpy as np
from sgp4.api import Satrec, SatrecArray, jday

from spacenet.common.arrays import Floats, Ints
from spacenet.orbits.decay import Lifetimes
from spacenet.orbits.elements import Elements
from spacenet.orbits.frames import teme_to_ecef_km


class Constellation:
    """A constellation holds satellites in order of catalogue number, and indexes them in that order."""

    def __init__(
        self,
        elements: Sequence[Elements],
        start: datetime,
        *,
        synthetic: bool = False,
        dropped: Mapping[str, int] | None = None,
        warnings: Sequence[str] = (),
        notes: Sequence[str] = (),
    ) -> None:
        self.elements = sorted(elements, key=lambda satellite: satellite.number)
        self.numbers: Ints = np.array([satellite.number for satellite in self.elements], dtype=np.int64)
        self.file_position: Ints = np.array(
            [satellite.file_position for satellite in self.elements], dtype=np.int64
        )
        """This is the place of each satellite's record in its source, from 0. A run folder keeps it in
        elements.csv.
        """
        self.start = start
        self.synthetic = synthetic
        self.dropped = dict(dropped or {})
        self.warnings = list(warnings)
        self.notes = list(notes)
        second = start.second + start.microsecond / 1e6
        self._day, self._fraction = jday(start.year, start.month, start.day, start.hour, start.minute, second)

    def __len__(self) -> int:
        return len(self.elements)

    @cached_property
    def _models(self) -> tuple[list[Satrec], SatrecArray, Lifetimes]:
        records = [satellite.satrec() for satellite in self.elements]
        return records, SatrecArray(records), Lifetimes(self.elements, records, self.start)

    def position_teme_km(self, time_s: float, only: Ints | None = None) -> Floats:
        """Return the positions in SGP4's inertial frame: a row for each satellite, or each index in `only`.

        A satellite's row is NaN from the time at which its orbit decays or becomes absurd.
        """
        single_records, records, lifetimes = self._models
        end_s = lifetimes.end_s(time_s)
        if only is not None:
            records, end_s = SatrecArray([single_records[index] for index in only.tolist()]), end_s[only]
        errors, positions_km, _ = records.sgp4(
            np.array([self._day]), np.array([self._fraction + time_s / 86400])
        )
        position_km: Floats = positions_km[:, 0]
        position_km[(errors[:, 0] != 0) | (end_s <= time_s)] = np.nan
        return position_km

    def position_ecef_km(self, time_s: float, only: Ints | None = None) -> Floats:
        """Return the positions that `position_teme_km` gives, rotated into the Earth-fixed frame."""
        return teme_to_ecef_km(
            self.position_teme_km(time_s, only), self._day, self._fraction + time_s / 86400
        )

    def accounts(self) -> dict[str, object]:
        """Return the counts of records as the run folder stores them, where `read = used + dropped`."""
        return {"read": len(self) + sum(self.dropped.values()), "used": len(self), "dropped": self.dropped}

    def decay_warnings(self, until_s: float) -> list[str]:
        end_s = self._models[2].end_s(until_s)
        if not (lost := int((end_s <= until_s).sum())):
            return []
        return [
            f"Satellites that decay during the run and lose their links: {lost:,}. "
            f"The first is {self.numbers[end_s.argmin()]}, at {end_s.min():,.0f} s."
        ]
