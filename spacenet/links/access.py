"""This module draws each slot of a terminal's link under an access profile, and makes its timetable.

A draw depends on the seed, the terminal's name and the slot's number on UTC, and on nothing else. So a
longer run, another step or one more terminal leaves it as it was.
"""

import enum
import math
import zlib
from datetime import datetime
from functools import lru_cache

import numpy as np

from spacenet.common.arrays import Floats
from spacenet.links.timetable import UP, Timetable
from spacenet.scenario.access import Access

_GAP_SHAPE = 2.0
"""This is the shape of the gamma distribution of the gaps between transmit opportunities. In the Victoria
trace, a slot's 10th, 50th, 90th and 99th percentiles are typically 5.2, 8.7 and 13.7 ms apart. This shape
gives 4.2, 9.5 and 12.5 ms.
"""
_FIRST_UNIX_S = -(2**33)
"""This is earlier than any run, so that a slot's number in a seed is never negative."""


class Draw(enum.IntEnum):
    """Each kind of draw has its own random stream, so that changing one parameter leaves the others alone."""

    SATELLITE, KEEP, RATES, LEVEL, HOLD, GAPS, STALLS, LOSS = range(8)


class SlottedLink:
    """This is one terminal's link, slot by slot. Times are in seconds from the start of the run."""

    def __init__(self, access: Access, name: str, start: datetime) -> None:
        self._access = access
        self._name_hash = zlib.crc32(name.encode(errors="replace"))
        self._offset_s = access.slot_offset_s - start.timestamp()
        self._slot_table = lru_cache(maxsize=16)(self._make_slot_table)
        self.rates_mbps = lru_cache(maxsize=16)(self._draw_rates_mbps)

    def slot_at(self, time_s: float) -> int:
        return math.floor((time_s - self._offset_s + 1e-6) / self._access.slot_s)

    def boundary_s(self, slot: int) -> float:
        """Return the time at which a slot begins."""
        return round(slot * self._access.slot_s + self._offset_s, 6)

    def random(self, slot: int, draw: Draw) -> np.random.Generator:
        return np.random.default_rng([self._access.seed, self._name_hash, slot - _FIRST_UNIX_S, draw])

    def satellite_lots(self, slot: int, satellites: int) -> Floats:
        """Return a random lot for each satellite. Some slots reuse the lots of the slot before.

        The lots are exponential, so taking the least lot ÷ weight picks a satellite with a probability in
        proportion to its weight.
        """
        while self.random(slot, Draw.KEEP).random() < self._access.keep_share:
            slot -= 1
        return self.random(slot, Draw.SATELLITE).exponential(size=satellites)

    def timetable(self, direction: int, from_s: float, until_s: float) -> Timetable:
        first, last = (self.slot_at(at_s + self._access.hold_lead_ms / 1000) for at_s in (from_s, until_s))
        tables = [self._slot_table(slot, direction) for slot in range(first, last + 1)]
        return Timetable.joined(tables).between(from_s, until_s)

    def _draw_rates_mbps(self, slot: int) -> Floats:
        """Return a slot's downlink and uplink rates. NaN leaves a rate to the link's model."""
        access = self._access
        rates_mbps = np.array([access.down_mbps, access.up_mbps], float)
        rates_mbps *= self.random(slot, Draw.RATES).lognormal(0, [access.down_sigma, access.up_sigma])
        return rates_mbps

    def _make_slot_table(self, slot: int, direction: int) -> Timetable:
        """Return the timetable from the start of the hold that leads into a slot to the next such hold."""
        access = self._access
        hold_s = access.hold_ms / 1000 * self.random(slot, Draw.HOLD).lognormal(0, access.hold_sigma)
        pauses_s = np.array([[0.0, hold_s], *(self._stalls_s(slot) if direction == UP else ())])
        start_s = np.unique(pauses_s[pauses_s < access.slot_s])
        is_held = ((pauses_s[:, :1] <= start_s) & (start_s < pauses_s[:, 1:])).any(axis=0)
        zero_s = self.boundary_s(slot) - access.hold_lead_ms / 1000
        return Timetable(
            zero_s + start_s,
            np.where(is_held, 0.0, np.nan),
            np.full(len(start_s), self._extra_rtt_ms(slot) / 2),
            np.zeros(len(start_s)),
            zero_s + self._opportunities_s(slot, direction),
        )

    def _extra_rtt_ms(self, slot: int) -> float:
        access = self._access
        random = self.random(slot, Draw.LEVEL)
        level_ms = access.level_ms * random.exponential()
        is_detour = random.random() < access.detour_share
        return (
            access.fixed_ms
            + level_ms
            + is_detour * access.detour_ms * random.lognormal(0, access.detour_sigma)
        )

    def _stalls_s(self, slot: int) -> Floats:
        """Return the start and end of each of a slot's stalls, which arrive as a Poisson process."""
        access = self._access
        random = self.random(slot, Draw.STALLS)
        count = random.poisson(access.stalls_per_s * access.slot_s)
        start_s = random.uniform(0, access.slot_s, count)
        length_s = access.stall_ms / 1000 * random.lognormal(0, access.stall_sigma, count)
        return np.column_stack((start_s, start_s + length_s))

    def _opportunities_s(self, slot: int, direction: int) -> Floats:
        """Return the times of the transmit opportunities within a slot.

        The downlink may send in every frame. The uplink waits for a grant, which comes in only some frames.
        """
        access = self._access
        frame_s = self._access.frame_ms / 1000
        if direction != UP or not access.gap_ms:
            return np.arange(0, access.slot_s - 1e-9, frame_s) if frame_s else np.empty(0)
        random = self.random(slot, Draw.GAPS)
        gap_s = access.gap_ms / 1000 * random.lognormal(0, access.gap_sigma)
        count = math.ceil(1.2 * access.slot_s / gap_s) + 30
        opportunities_s = np.cumsum(random.gamma(_GAP_SHAPE, gap_s / _GAP_SHAPE, count))
        opportunities_s = (
            np.unique(np.ceil(opportunities_s / frame_s)) * frame_s if frame_s else opportunities_s
        )
        return opportunities_s[opportunities_s < access.slot_s]
