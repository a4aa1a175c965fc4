"""This module lays a repeating step, such as "one plane east", over a shell whose planes may be uneven."""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from spacenet.common.arrays import Bools, Floats, Ints
from spacenet.links.sight import is_feasible
from spacenet.topology.grids.planes import DetectedShell, mean_orbits
from spacenet.topology.window import Window

_SAMPLES = 13  # This gives a sample for every 15° of half an orbit.
_MOST_SKIPPED_PLANES = 2  # This round number limits the search. It is not tuned.
# Where two satellites are equally far ahead and behind, take the one behind: in the plane to the east it is
# the nearer. The odd size keeps the tie from turning up at another of a Walker shell's phasings.
_TIE_BREAK_SLOTS = 0.00317


class GridStep(NamedTuple):
    """A step links every satellite to the one `planes` east and `slots` ahead. It costs two ports."""

    planes: int
    slots: float


class Lattice:
    """This holds the satellites' places round their orbits at one re-plan, and finds a step's links."""

    def __init__(self, window: Window) -> None:
        self.phase_deg = mean_orbits(window.constellation, window.time_s).phase_deg
        rev_per_day = np.median(
            [elements.mean_motion_rev_per_day for elements in window.constellation.elements]
        )
        times_s = window.time_s + np.linspace(0, 86_400 / rev_per_day / 2, _SAMPLES)
        self.track_km = [window.position_km(time_s) for time_s in times_s]
        """The geometry of a link repeats every half orbit, so these samples stand for all time."""
        self._max_range_km = window.settings.max_range_km

    def links(self, shell: DetectedShell, step: GridStep) -> Ints:
        """Return the step's links that are ever feasible. At most one leaves and one reaches a satellite."""
        rings = [self._in_order(plane) for plane in shell.planes]
        if step.planes == 0:
            links = np.concatenate([_along(ring, int(step.slots)) for ring in rings])
            return links[self.feasible(links).any(axis=0)]
        slot_deg = 360 / float(np.median([len(plane) for plane in shell.planes]))
        lead_deg = (step.slots - _TIE_BREAK_SLOTS) * slot_deg
        links = self._across(shell, rings, rings, step.planes, lead_deg)
        links = links[self.feasible(links).any(axis=0)]
        # A satellite that faces a gap in the next plane looks past it.
        for skipped in range(1, _MOST_SKIPPED_PLANES + 1):
            has_link = np.zeros((2, len(self.phase_deg)), bool)
            has_link[[0, 1], links] = True
            west, east = ([ring[~taken[ring]] for ring in rings] for taken in has_link)
            further = self._across(shell, west, east, step.planes + skipped, lead_deg)
            links = np.concatenate((links, further[self.feasible(further).all(axis=0)]))
        return links

    def feasible(self, links: Ints) -> Bools:
        """Return whether each link is feasible, with a row per sample and a column per link."""
        return np.array(
            [is_feasible(position_km, links, self._max_range_km) for position_km in self.track_km]
        )

    def _in_order(self, plane: Ints) -> Ints:
        in_orbit = plane[np.isfinite(self.phase_deg[plane])]
        return in_orbit[np.argsort(self.phase_deg[in_orbit], kind="stable")]

    def _across(
        self, shell: DetectedShell, west: list[Ints], east: list[Ints], planes: int, lead_deg: float
    ) -> Ints:
        """Match each plane's `west` satellites to the `east` ones about `lead_deg` ahead, `planes` away."""
        count = len(shell.planes)
        links = [np.empty((0, 2), np.int64)]
        for plane in range(count if planes < count else 0):
            tails, heads = west[plane], east[(plane + planes) % count]
            if all(shell.joins_next[(plane + crossed) % count] for crossed in range(planes)):
                miss_deg = _wrapped_deg(self.phase_deg[heads] - self.phase_deg[tails, None] - lead_deg)
                rows, columns = linear_sum_assignment(miss_deg**2)
                links.append(np.column_stack((tails[rows], heads[columns])))
        return np.concatenate(links)


def _along(ring: Ints, slots: int) -> Ints:
    """Return the links from each satellite of a plane to the one `slots` ahead, if the plane is big
    enough.
    """
    links = np.column_stack((ring, np.roll(ring, -slots)))
    return links if slots <= math.ceil(len(ring) / 2) and len(ring) > slots else links[:0]


def _wrapped_deg(angle_deg: Floats) -> Floats:
    return (angle_deg + 180) % 360 - 180
