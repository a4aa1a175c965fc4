"""This is the interface between the planner and an algorithm, which is a function from a `Window`
to links.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import numpy as np

from spacenet.common.arrays import Bools, Floats, Ints, link_keys, links_from_keys
from spacenet.common.progress import Progress, no_progress
from spacenet.links.budget import isl_rate_mbps
from spacenet.links.models import LinkModel
from spacenet.links.sight import feasible_pairs, is_feasible
from spacenet.links.slew import can_track, orbital_motion, slew_deg_per_s
from spacenet.orbits.constellation import Constellation
from spacenet.scenario.network import Radio, Topology

_MOST_LINES = 20

_ROUNDING_S = 5e-10

Demand = tuple[float, int, int]
"""A demand is a time, and the satellites at which a flow then enters and leaves the constellation."""
TimedLink = tuple[int, int, float, float]
"""A timed link is two satellites, and the times at which their link takes its ports and gives them up."""


@dataclass
class Notes:
    """This holds an algorithm's remarks about a run, for the run's output and its summary.json."""

    lines: list[str] = field(default_factory=list)
    figures: dict[str, int] = field(default_factory=dict)
    """These are the numbers in the lines, for programs that read summary.json."""

    def add(self, text: str, **figures: int) -> None:
        """Add a line and its figures. A line that a later re-plan repeats is kept once."""
        if str(text) not in self.lines and len(self.lines) < _MOST_LINES:
            self.lines.append(str(text))
        self.figures.update(figures)


@dataclass(frozen=True)
class ReservedLinks:
    """These links hold their ports whether or not they are feasible, and are up whenever they are.

    `links[i]` is held for `start_s[i] <= t < end_s[i]`. Plain pairs cannot say that a grid's link will come
    into sight after the re-plan, or that a file changes its links at times of its own.
    """

    links: Ints
    start_s: Floats
    end_s: Floats

    @classmethod
    def always(cls, links: Ints) -> "ReservedLinks":
        """Return these links, reserved from the start of the run for ever."""
        return cls(links, np.zeros(len(links)), np.full(len(links), np.inf))

    def at(self, time_s: float) -> Ints:
        """Return the links that are reserved at a time. After `merged`, they are sorted (low, high) rows."""
        time_s += _ROUNDING_S
        held = (self.start_s <= time_s) & (time_s < self.end_s)
        return self.links if held.all() else self.links[held]

    def between(self, start_s: float, end_s: float) -> "ReservedLinks":
        """Return the reservations that overlap an interval, with their times unchanged."""
        rows = (self.start_s < end_s) & (self.end_s > start_s)
        return ReservedLinks(self.links[rows], self.start_s[rows], self.end_s[rows])

    def clipped(self, start_s: float, end_s: float) -> "ReservedLinks":
        """Return the reservations that overlap an interval, cut down to that interval."""
        part = self.between(start_s, end_s)
        return ReservedLinks(part.links, np.maximum(part.start_s, start_s), np.minimum(part.end_s, end_s))

    @classmethod
    def joined(cls, parts: Iterable["ReservedLinks"]) -> "ReservedLinks":
        """Return the reservations of one or more parts, merged."""
        columns = zip(*((part.links, part.start_s, part.end_s) for part in parts), strict=True)
        return cls(*map(np.concatenate, columns)).merged()

    def merged(self) -> "ReservedLinks":
        """Return the links sorted, low end first, with each link's overlapping intervals joined."""
        if not len(self.links):
            return self
        keys = link_keys(np.sort(self.links, axis=1))
        keys = np.tile(keys, 2)
        times_s = np.concatenate((self.start_s, self.end_s))
        change = np.repeat([1, -1], len(self.links))
        order = np.lexsort((-change, times_s, keys))
        depth = np.cumsum(change[order])
        opens, closes = order[(depth == 1) & (change[order] == 1)], order[depth == 0]
        return ReservedLinks(links_from_keys(keys[opens]), times_s[opens], times_s[closes])


@dataclass(frozen=True)
class Window:
    """This is what an algorithm knows at one re-plan. Satellites are indices, by catalogue number.

    docs/guides/algorithms.md lists the members that a plug-in may rely on.
    """

    time_s: float
    constellation: Constellation
    settings: Topology
    radio: Radio
    links_in_force: Ints
    """These are the links that the previous re-plan chose, as sorted (low, high) rows."""
    progress: Progress = no_progress
    demands: Callable[[], list[Demand]] = list
    """This lists each flow at each step until the next re-plan, if both its stations have a satellite."""
    notes: Notes = field(default_factory=Notes)
    link_model: LinkModel | None = None
    """This is the model of the links in orbit. None stands for the paper's radio."""
    flow_satellites: Callable[[Floats], Ints] = lambda _: np.empty((0, 2), np.int64)
    """Given the satellites' positions, this returns the satellites nearest to the two ends of each flow. It
    leaves out a flow if either end has no satellite.
    """
    run_ends_s: float = math.inf
    """This is when the run ends. No link is needed from then on."""

    @property
    def satellites(self) -> int:
        return len(self.constellation)

    @property
    def slot_times_s(self) -> list[float]:
        """Return the times of the slots: now, a slot later, and so on up to and including the horizon."""
        slots = math.floor(self.settings.horizon_s / self.settings.slot_s + 1e-9) + 1
        return [self.time_s + slot * self.settings.slot_s for slot in range(slots)]

    def position_km(self, time_s: float) -> Floats:
        """Return the Earth-fixed positions at a time, with a row for each satellite."""
        return self.constellation.position_ecef_km(time_s)

    def feasible_pairs(self, *, lasting: bool = False) -> tuple[Ints, Floats]:
        """Return the (low, high) pairs that can be linked now, and their lengths in km.

        With `lasting`, return only the pairs that stay feasible in every slot up to the horizon.
        """
        pairs, length_km = self.pairs_at(self.time_s)
        # The last slot rules out the most pairs, so it goes first.
        for time_s in reversed(self.slot_times_s[1:] if lasting else []):
            is_still_feasible = self.is_feasible(time_s, pairs)
            if not is_still_feasible.all():
                pairs, length_km = pairs[is_still_feasible], length_km[is_still_feasible]
        return pairs, length_km

    def pairs_at(self, time_s: float) -> tuple[Ints, Floats]:
        """Return the (low, high) pairs that can be linked at a time, and their lengths in km."""
        pairs, length_km = feasible_pairs(self.position_km(time_s), self.settings.max_range_km)
        if self.settings.max_slew_deg_per_s is None:
            return pairs, length_km
        can_track_pair = self.can_track(time_s, pairs)
        return pairs[can_track_pair], length_km[can_track_pair]

    def rate_mbps(self, length_km: Floats) -> Floats:
        """Return the rate of links of these lengths under the scenario's model, in the slower direction."""
        if self.link_model is None:
            return isl_rate_mbps(self.radio, length_km)
        rate_mbps: Floats = np.minimum(*self.link_model.rate_mbps(length_km, 0.0).T)
        return rate_mbps

    def is_feasible(self, time_s: float, pairs: Ints) -> Bools:
        """Return, for each pair, whether it is in sight, in range and within the slew limit at a time."""
        in_sight = is_feasible(self.position_km(time_s), pairs, self.settings.max_range_km)
        return in_sight & self.can_track(time_s, pairs)

    def can_track(self, time_s: float, pairs: Ints) -> Bools:
        """Return, for each pair, whether it is within the slew limit at a time."""
        return can_track(self.constellation, time_s, pairs, self.settings.max_slew_deg_per_s)

    def slew_deg_per_s(self, time_s: float, pairs: Ints) -> Floats:
        """Return, for each pair, how fast the faster of its two terminals must turn at a time."""
        return slew_deg_per_s(orbital_motion(self.constellation, time_s), pairs)

    def note(self, text: str) -> None:
        """Add a line to the run's output and to its summary.json."""
        self.notes.add(text)


Algorithm = Callable[[Window], Ints | Iterable[tuple[int, int] | TimedLink] | ReservedLinks]
"""An algorithm returns the pairs to link until the next re-plan, each for all of that time or for a part."""
