"""The satellites of a run and where they are at any time."""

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
    """Satellites in order of catalogue number. A satellite's index is its position in that order."""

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
        self.elements = sorted(elements, key=lambda one: one.number)
        self.numbers: Ints = np.array([one.number for one in self.elements], dtype=np.int64)
        self.file_position: Ints = np.array([one.file_position for one in self.elements], dtype=np.int64)
        """Where each satellite's record is in its source, from 0. A run folder's elements.csv keeps it."""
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
        records = [one.satrec() for one in self.elements]
        return records, SatrecArray(records), Lifetimes(self.elements, records, self.start)

    def position_teme_km(self, time_s: float, only: Ints | None = None) -> Floats:
        """One row per satellite, or per index in `only`. NaN from when its orbit decays or turns absurd."""
        each, records, lifetimes = self._models
        end_s = lifetimes.end_s(time_s)
        if only is not None:
            records, end_s = SatrecArray([each[index] for index in only.tolist()]), end_s[only]
        errors, positions_km, _ = records.sgp4(
            np.array([self._day]), np.array([self._fraction + time_s / 86400])
        )
        position_km: Floats = positions_km[:, 0]
        position_km[(errors[:, 0] != 0) | (end_s <= time_s)] = np.nan
        return position_km

    def position_ecef_km(self, time_s: float, only: Ints | None = None) -> Floats:
        return teme_to_ecef_km(
            self.position_teme_km(time_s, only), self._day, self._fraction + time_s / 86400
        )

    def accounts(self) -> dict[str, object]:
        """`read = used + dropped`, as the run folder stores it."""
        return {"read": len(self) + sum(self.dropped.values()), "used": len(self), "dropped": self.dropped}

    def decay_warnings(self, until_s: float) -> list[str]:
        end_s = self._models[2].end_s(until_s)
        if not (lost := int((end_s <= until_s).sum())):
            return []
        return [
            f"Satellites that decay during the run and lose their links: {lost:,}. "
            f"The first is {self.numbers[end_s.argmin()]}, at {end_s.min():,.0f} s."
        ]
