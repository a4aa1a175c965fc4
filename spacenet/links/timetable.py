"""What one direction of a terminal's link does to packets, at a finer grain than the plan's steps."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spacenet.common.arrays import Floats, Ints

DOWN, UP = 0, 1
"""As the columns of a ground link's rates."""


@dataclass(frozen=True)
class Timetable:
    """Spans of time, each lasting until the next, and the chances to transmit.

    A packet queues for the span's rate, leaves at the next chance with all others that are ready by then,
    and takes the span's delay on top of the link's own. So packets keep their order, and a flow its rate.
    """

    start_s: Floats
    rate_mbps: Floats
    """0 while packets are held, and NaN for the link's own rate."""
    delay_ms: Floats
    loss: Floats
    opportunities_s: Floats
    """With none left, a packet leaves at once."""

    @classmethod
    def joined(cls, parts: Sequence["Timetable"]) -> "Timetable":
        fields = ("start_s", "rate_mbps", "delay_ms", "loss", "opportunities_s")
        return cls(*(np.concatenate([getattr(part, field) for part in parts]) for field in fields))

    def between(self, from_s: float, until_s: float) -> "Timetable":
        spans = slice(int(self._span(np.array([from_s]))[0]), int(np.searchsorted(self.start_s, until_s)))
        chances = slice(*np.searchsorted(self.opportunities_s, [from_s, until_s]))
        start_s = np.maximum(self.start_s[spans], from_s)
        columns = (self.rate_mbps[spans], self.delay_ms[spans], self.loss[spans])
        return Timetable(start_s, *columns, self.opportunities_s[chances])

    def crossing(self, sent_s: Floats) -> tuple[Floats, Floats]:
        """For small packets on an idle link: when each is through but for the link's own delay, and its loss.

        One that is held past the end of the table is through at infinity.
        """
        ready_s = np.maximum(sent_s, self._open_s[self._span(sent_s)])
        chance = np.searchsorted(self.opportunities_s, ready_s)
        leaves_s, waits = ready_s.copy(), chance < len(self.opportunities_s)
        leaves_s[waits] = self.opportunities_s[chance[waits]]
        span = self._span(ready_s)
        return leaves_s + self.delay_ms[span] / 1000, self.loss[span]

    def _span(self, time_s: Floats) -> Ints:
        return np.maximum(np.searchsorted(self.start_s, time_s, side="right") - 1, 0)

    @cached_property
    def _open_s(self) -> Floats:
        """For each span, the start of the first from it on that holds nothing."""
        return np.minimum.accumulate(np.where(self.rate_mbps == 0, np.inf, self.start_s)[::-1])[::-1]
