"""The one interface between the planner and an algorithm: a function from a `Window` to links."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from spacenet.arrays import Floats, Ints
from spacenet.orbits.constellation import Constellation
from spacenet.progress import Progress, no_progress
from spacenet.scenario.network import Radio, Topology


@dataclass(frozen=True)
class Window:
    """What an algorithm knows at one re-plan. Satellites are indices, in order of catalogue number."""

    time_s: float
    constellation: Constellation
    settings: Topology
    radio: Radio
    links_in_force: Ints
    """Sorted (low, high) rows: what the previous re-plan chose."""
    progress: Progress = no_progress

    @property
    def slot_times_s(self) -> list[float]:
        """Now, a slot later, and so on up to and including the horizon."""
        slots = math.floor(self.settings.horizon_s / self.settings.slot_s + 1e-9) + 1
        return [self.time_s + slot * self.settings.slot_s for slot in range(slots)]

    def position_km(self, time_s: float) -> Floats:
        """Earth-fixed positions, one row per satellite."""
        return self.constellation.position_ecef_km(time_s)


Algorithm = Callable[[Window], Ints | Iterable[tuple[int, int]]]
"""Returns the pairs to link until the next re-plan."""
