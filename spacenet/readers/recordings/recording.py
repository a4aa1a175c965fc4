"""What a recording holds, whichever program made it."""

from dataclasses import dataclass, replace

import numpy as np

from spacenet.common.arrays import Bools, Floats, Ints
from spacenet.errors import InputError


@dataclass(frozen=True)
class OneWay:
    """One direction of a link at each sample. None is never measured, and NaN is not measured then."""

    rate_mbps: Floats | None = None
    delay_ms: Floats | None = None
    loss: Floats | None = None
    """The share of packets lost, from 0 to 1."""
    chances_ms: Ints | None = None
    """From Mahimahi: when a packet of 1,504 bytes may leave. The list repeats after its last time."""


@dataclass(frozen=True)
class LinkRecording:
    """Samples of a link in order of time. Up is from the terminal."""

    source: str
    time_s: Floats
    """From the first sample. For a probe, when it was sent."""
    start_unix_s: float | None = None
    """None if the file does not say when it was made."""
    rtt_ms: Floats | None = None
    """NaN for a probe that was lost."""
    shows_losses: bool = False
    """False if the file may list only the replies, so that its loss is unknown rather than zero."""
    up: OneWay = OneWay()
    down: OneWay = OneWay()

    @property
    def interval_s(self) -> float:
        """The usual time between samples."""
        gaps_s = np.diff(np.unique(self.time_s))
        return float(np.median(gaps_s)) if len(gaps_s) else 0.0

    @property
    def duration_s(self) -> float:
        """The last sample lasts as long as the others."""
        if (
            chances_ms := self.up.chances_ms if self.down.chances_ms is None else self.down.chances_ms
        ) is None:
            return float(self.time_s[-1]) + self.interval_s
        return float(chances_ms[-1]) / 1000

    @property
    def loss(self) -> float | None:
        """The share of round trips that fail, if the file shows it."""
        if self.rtt_ms is not None and self.shows_losses:
            return float(np.isnan(self.rtt_ms).mean())
        ways = [np.nan_to_num(way.loss) for way in (self.up, self.down) if way.loss is not None]
        return float(1 - np.prod(1 - np.array(ways), axis=0).mean()) if ways else None

    def only(self, rows: Bools | Ints) -> "LinkRecording":
        def pick(values: Floats | None) -> Floats | None:
            return None if values is None else values[rows]

        up, down = (
            OneWay(pick(way.rate_mbps), pick(way.delay_ms), pick(way.loss)) for way in (self.up, self.down)
        )
        return replace(self, time_s=self.time_s[rows], rtt_ms=pick(self.rtt_ms), up=up, down=down)

    def round_trips_ms(self, purpose: str, least_replies: int, least_s: float = 0) -> Floats:
        """`rtt_ms`, if there is enough of it for `purpose`, which is worded like "to fit a profile"."""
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
