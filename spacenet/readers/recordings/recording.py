"""These classes hold a recording of a link, whichever program made it."""

from dataclasses import dataclass, replace

import numpy as np

from spacenet.common.arrays import Bools, Floats, Ints
from spacenet.errors import InputError


@dataclass(frozen=True)
class OneWay:
    """This holds the measurements of one direction of a link, with a value for each sample.

    A field is None if it was never measured, and has NaN at a sample where it was not measured.
    """

    rate_mbps: Floats | None = None
    delay_ms: Floats | None = None
    loss: Floats | None = None
    """This is the share of packets lost, from 0 to 1."""
    opportunities_ms: Ints | None = None
    """These are Mahimahi's transmit opportunities: the times at which a packet of 1,504 bytes may leave. The
    list repeats after its last time.
    """


@dataclass(frozen=True)
class LinkRecording:
    """A recording holds samples of a link in order of time. `up` is the direction away from the terminal."""

    source: str
    time_s: Floats
    """Times count from the first sample. A probe's time is when it was sent."""
    start_unix_s: float | None = None
    """This is the Unix time of the first sample, or None if the file does not say when it was made."""
    rtt_ms: Floats | None = None
    """A probe that was lost has NaN as its round trip."""
    shows_losses: bool = False
    """This is false if the file may list only the replies, so that its loss is unknown rather than zero."""
    up: OneWay = OneWay()
    down: OneWay = OneWay()

    @property
    def interval_s(self) -> float:
        """Return the median time between samples."""
        gaps_s = np.diff(np.unique(self.time_s))
        return float(np.median(gaps_s)) if len(gaps_s) else 0.0

    @property
    def duration_s(self) -> float:
        """Return how long the recording lasts, counting one usual interval for the last sample.

        A Mahimahi trace lasts until its last transmit opportunity.
        """
        opportunities_ms = (
            self.up.opportunities_ms if self.down.opportunities_ms is None else self.down.opportunities_ms
        )
        if opportunities_ms is None:
            return float(self.time_s[-1]) + self.interval_s
        return float(opportunities_ms[-1]) / 1000

    @property
    def loss(self) -> float | None:
        """Return the share of round trips that fail, or None if the file does not show it."""
        if self.rtt_ms is not None and self.shows_losses:
            return float(np.isnan(self.rtt_ms).mean())
        losses = [
            np.nan_to_num(direction.loss) for direction in (self.up, self.down) if direction.loss is not None
        ]
        return float(1 - np.prod(1 - np.array(losses), axis=0).mean()) if losses else None

    def only(self, rows: Bools | Ints) -> "LinkRecording":
        """Return a recording of just the samples that `rows` selects, without transmit opportunities."""

        def pick(values: Floats | None) -> Floats | None:
            return None if values is None else values[rows]

        up, down = (
            OneWay(pick(direction.rate_mbps), pick(direction.delay_ms), pick(direction.loss))
            for direction in (self.up, self.down)
        )
        return replace(self, time_s=self.time_s[rows], rtt_ms=pick(self.rtt_ms), up=up, down=down)

    def round_trips_ms(self, purpose: str, least_replies: int, least_s: float = 0) -> Floats:
        """Return `rtt_ms`, or raise an error if there is too little of it for `purpose`.

        `purpose` is worded for the message, as in "to fit a profile".
        """
        fix = "Record for longer, as with: ping -D -i 0.01 -w 600 HOST"
        if self.rtt_ms is None:
            raise InputError(
                f"{self.source}: holds no round trips, and they are needed {purpose}. "
                "Give the output of `ping -D`, IRTT's JSON, or a table with the columns time and rtt_ms."
            )
        if (replies := int(np.isfinite(self.rtt_ms).sum())) < least_replies:
            raise InputError(
                f"{self.source}: has too few replies {purpose}: {replies:,}, of {least_replies:,} "
                f"needed. {fix}"
            )
        if self.duration_s < least_s:
            raise InputError(
                f"{self.source}: is too short {purpose}: {self.duration_s:.3g} s, of {least_s:g} s "
                f"needed. {fix}"
            )
        return self.rtt_ms
