"""The account of a source's records: each one is kept, or dropped for a reason."""

from collections import Counter
from dataclasses import dataclass, field

from spacenet.errors import InputError
from spacenet.orbits.elements import Elements
from spacenet.scenario.limits import MOST_RECORDS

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


@dataclass
class Records:
    source: str
    format: str
    elements: list[Elements] = field(default_factory=list)
    dropped: Counter[str] = field(default_factory=Counter)
    first_dropped: dict[str, str] = field(default_factory=dict)
    """For each reason, where to find an example."""
    warnings: list[str] = field(default_factory=list)
    read: int = 0
    ends_whole: bool = True
    """False when the text stops inside a record, as half a download does."""

    def add(self, one: Elements, place: str) -> None:
        for name, (low, high) in _BOUNDS.items():
            if not low <= getattr(one, name) <= high:
                self.reject(MALFORMED, f"{place}: {name} cannot be {getattr(one, name)}")
                return
        self._count()
        self.elements.append(one)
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
        """Readers call this with a quick count, so that a huge file is refused before it is parsed."""
        if count > MOST_RECORDS:
            raise InputError(f"{self.source}: is past the limit of {MOST_RECORDS:,} records. Give fewer.")

    def _count(self) -> None:
        self.read += 1
        self.expect(self.read)
