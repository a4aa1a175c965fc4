"""This module reads the JSON that `irtt client -o` writes."""

import json
import math
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from spacenet.errors import InputError
from spacenet.readers.files.text import line_at
from spacenet.readers.recordings.recording import LinkRecording, OneWay

SIGNATURE = re.compile(r'"round_trips"\s*:\s*(\[|null)')
_BETWEEN = re.compile(r"[\s,]*")
# Each value of `lost` gives the shares of the loss that go to the uplink and to the downlink. IRTT cannot
# always tell in which direction a packet was lost.
_LOST = {"false": (0, 0), "true_up": (1, 0), "true_down": (0, 1), "true": (0.5, 0.5)}


def read_irtt(text: str, source: str, notes: list[str]) -> LinkRecording:
    probes = list(_probes(text, source))
    if not probes:
        raise InputError(f"{source}: is IRTT's JSON, but lists no round trips. Record it again, without -s.")
    sent_s, rtt_ms, up_ms, down_ms, up_loss, down_loss = np.array(probes).T
    has_delays = bool(np.isfinite(up_ms + down_ms).any())
    if (up_ms < 0).any() or (down_ms < 0).any():
        notes.append(f"{source}: the two clocks disagree, so only round trips are used, not one-way delays")
        has_delays = False
    up = OneWay(delay_ms=up_ms if has_delays else None, loss=up_loss)
    down = OneWay(delay_ms=down_ms if has_delays else None, loss=down_loss)
    return LinkRecording(source, sent_s, rtt_ms=rtt_ms, shows_losses=True, up=up, down=down)


def _probes(text: str, source: str) -> Iterator[tuple[float, ...]]:
    """Yield the values of each probe. They are decoded singly, because an hour as one document takes
    gigabytes.
    """
    decoder = json.JSONDecoder()
    for start in SIGNATURE.finditer(text):
        position = _skip(text, start.end())
        while start[1] == "[" and not text.startswith("]", position):
            try:
                trip, end = decoder.raw_decode(text, position)
                yield _probe(trip)
            except json.JSONDecodeError as error:
                cause = (
                    f"{error.msg}. Fix it there"
                    if "]" in text[error.pos :]
                    else "it is cut short. Get it again"
                )
                raise InputError(f"{source}, line {error.lineno}: not valid JSON: {cause}.") from None
            except (LookupError, TypeError, ValueError, AttributeError, OverflowError, RecursionError):
                raise InputError(
                    f"{source}, line {line_at(text, position)}: this round trip lacks a valid `lost`, "
                    "`delay.rtt` or `timestamps.client.send.wall`. Give the file as IRTT wrote it."
                ) from None
            position = _skip(text, end)


def _probe(trip: Any) -> tuple[float, ...]:
    """Return a probe's send time in s, its RTT and two one-way delays in ms, and its two shares of loss.

    The uplink comes first in each pair. IRTT's own times are in nanoseconds.
    """
    sent_s = float(trip["timestamps"]["client"]["send"]["wall"]) / 1e9
    loss_shares = _LOST[str(trip["lost"]).lower()]
    delay = {"rtt": math.nan} if any(loss_shares) else trip["delay"]
    rtt_ms = float(delay["rtt"]) / 1e6
    if not math.isfinite(sent_s) or not (any(loss_shares) or 0 <= rtt_ms < math.inf):
        raise ValueError
    return (
        sent_s,
        rtt_ms,
        *(float(delay.get(direction, math.nan)) / 1e6 for direction in ("send", "receive")),
        *loss_shares,
    )


def _skip(text: str, position: int) -> int:
    match = _BETWEEN.match(text, position)
    return match.end() if match else position
