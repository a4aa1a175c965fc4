"""This module holds the pairs that one plan may link, and which of them the plan has taken."""

from dataclasses import dataclass

import numpy as np

from spacenet.common.arrays import Bools, Floats, Ints, link_keys, links_from_keys
from spacenet.common.compiled import compiled
from spacenet.links.sight import candidate_pairs
from spacenet.topology.forecast import LinkForecast
from spacenet.topology.spanner.candidate import thinned
from spacenet.topology.window import Window

# This limit is for speed. Up to about 2,400 satellites at 550 km, it leaves out no pair in sight.
_MOST_PAIRS = 400_000
FREE = -1


@dataclass(frozen=True)
class Choice:
    """This table has a sorted row for each pair. A plan's stages change `ports` and `is_fixed` in place."""

    ends: Ints
    lifetime_s: Floats
    """This is how long from now each pair stays feasible, as far as the forecast goes."""
    length_km: Floats
    """This is each pair's mean length until the next plan, while it is feasible."""
    in_force: Bools
    ports: Ints
    """For each satellite, this holds the row that each of its ports has taken, or FREE."""
    is_fixed: Bools
    """This marks the pairs that are taken and must not be traded."""

    @classmethod
    def of(cls, window: Window, forecast: LinkForecast, random: np.random.Generator) -> "Choice":
        """Return a window's usable pairs, with the links in force already taken."""
        in_force = link_keys(window.links_in_force)
        now_km = forecast.track_km[0]
        in_sight = thinned(
            candidate_pairs([now_km], window.settings.max_range_km), now_km, _MOST_PAIRS, random
        )
        keys = np.union1d(link_keys(in_sight), in_force)
        ends = links_from_keys(keys)
        is_old = np.isin(keys, in_force)
        lifetime_s, length_km = forecast.lifetime_s(ends)
        usable = np.where(is_old, lifetime_s >= 0, lifetime_s > window.settings.acquisition_s)
        ports = np.full((window.satellites, window.settings.ports), FREE)
        choice = cls(
            ends[usable],
            lifetime_s[usable],
            length_km[usable],
            is_old[usable],
            ports,
            np.zeros(usable.sum(), bool),
        )
        for row in np.flatnonzero(choice.in_force).tolist():
            choice.take(row)
        return choice

    @property
    def taken(self) -> Ints:
        return np.unique(self.ports[self.ports != FREE])

    def take(self, row: int) -> None:
        replace_link(self.ends, self.ports, row, FREE, row)

    def release(self, row: int) -> None:
        replace_link(self.ends, self.ports, row, row, FREE)


@compiled
def replace_link(ends: Ints, ports: Ints, row: int, old: int, new: int) -> None:
    """At each end of `row`, put `new` in the first port that holds `old`. Do nothing if `row` is FREE."""
    for side in range(2 if row >= 0 else 0):
        satellite = ends[row, side]
        port = 0
        while ports[satellite, port] != old:
            port += 1
        ports[satellite, port] = new
