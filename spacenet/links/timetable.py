"""A timetable says what one direction of a terminal's link does to packets, more finely than the plan's
steps.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spacenet.common.arrays import Floats, Ints

DOWN, UP = 0, 1
"""The directions are numbered as the columns of a ground link's rates are."""


@dataclass(frozen=True)
class Timetable:
    """This holds spans of time, each lasting until the next, and the times of the transmit opportunities.

    A packet queues for the span's rate, and leaves at the next opportunity with all the other packets that
    are ready by then. It then takes the span's delay on top of the link's own. So packets keep their order,
    and a flow keeps its rate.
    """

    start_s: Floats
    rate_mbps: Floats
    """This is 0 while packets are held, and NaN where the link's own rate applies."""
    delay_ms: Floats
    loss: Floats
    opportunities_s: Floats
    """These are the transmit opportunities. Once none is left, a packet leaves at once."""

    @classmethod
    def joined(cls, parts: Sequence["Timetable"]) -> "Timetable":
        fields = ("start_s", "rate_mbps", "delay_ms", "loss", "opportunities_s")
        return cls(*(np.concatenate([getattr(part, field) for part in parts]) for field in fields))

    def between(self, from_s: float, until_s: float) -> "Timetable":
        spans = slice(int(self._span(np.array([from_s]))[0]), int(np.searchsorted(self.start_s, until_s)))
        opportunities = slice(*np.searchsorted(self.opportunities_s, [from_s, until_s]))
        start_s = np.maximum(self.start_s[spans], from_s)
        columns = (self.rate_mbps[spans], self.delay_ms[spans], self.loss[spans])
        return Timetable(start_s, *columns, self.opportunities_s[opportunities])

    def crossing(self, sent_s: Floats) -> tuple[Floats, Floats]:
        """Return when each small packet gets through an idle link, and its probability of being lost.

        The time leaves out the link's own delay. It is infinite for a packet that is held past the end of the
        table.
        """
        ready_s = self._ready_s(sent_s)
        opportunity = np.searchsorted(self.opportunities_s, ready_s)
        leaves_s = ready_s.copy()
        waits = opportunity < len(self.opportunities_s)
        leaves_s[waits] = self.opportunities_s[opportunity[waits]]
        span = self._span(ready_s)
        return leaves_s + self.delay_ms[span] / 1000, self.loss[span]

    def rate_met_mbps(self, sent_s: Floats, own_rate_mbps: float) -> Floats:
        """Return the rate at which each packet leaves an idle link, once any hold has ended."""
        rate_mbps = self.rate_mbps[self._span(self._ready_s(sent_s))]
        return np.where(rate_mbps > 0, rate_mbps, own_rate_mbps)

    def _ready_s(self, sent_s: Floats) -> Floats:
        return np.maximum(sent_s, self._open_s[self._span(sent_s)])

    def _span(self, time_s: Floats) -> Ints:
        return np.maximum(np.searchsorted(self.start_s, time_s, side="right") - 1, 0)

    @cached_property
    def _open_s(self) -> Floats:
        """Return, for each span, the start of the first span from it onward that does not hold packets."""
        return np.minimum.accumulate(np.where(self.rate_mbps == 0, np.inf, self.start_s)[::-1])[::-1]
