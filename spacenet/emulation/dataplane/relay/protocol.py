"""The controller's side of the relay's protocol: the layout of the shared table, and the messages.

program/protocol.h is the relay's side, and docs/internals/relay.md describes both.
"""

import hashlib
import math
import struct
from collections.abc import Iterator

from spacenet.emulation.dataplane.settings import LinkSettings
from spacenet.emulation.dataplane.state import Hop, Link, Spans
from spacenet.links.queues import Queue

TABLE_BYTES = 2**25
ROW = 14
"""The table holds doubles. Each direction of a link has a row of this many, from row 1 on."""
BEHIND_S = 0
"""This is the only cell of row 0."""
DELAY_S, LOSS_SHARE, S_PER_BYTE, SERIALISATION_S_PER_BYTE, BUFFER_BYTES, ADMITS = range(6)
BACKLOG_BYTES, SENT_BYTES = 6, 7
"""The relay's counters begin with these two, and are in the order of the fields of `HopCounts`."""
NOTHING, CONTROL, EVERYTHING = range(3)
"""These are the values of ADMITS, which says what frames a direction carries."""

_SETTINGS, _LINK, _CHANGE, _TIMETABLE = range(1, 5)
_DISCIPLINES = ("drop-tail", "drop-front", "codel", "fq_codel")
_NO_TERMINAL = -1
_SPANS_A_MESSAGE = 1000


def s_per_byte(rate_mbps: float) -> float:
    return 1 / (rate_mbps * 125_000)


def settings_message(settings: LinkSettings) -> bytes:
    control = settings.control_traffic
    return b"".join(
        [
            struct.pack("=II", _SETTINGS, len(control.link_addresses)),
            _queue_rules(settings.queue),
            _queue_rules(settings.terminal_queue),
            bytes(protocol in control.ip_protocols for protocol in range(256)),
            *(bytes.fromhex(address.replace(":", "")) for address in control.link_addresses),
        ]
    )


def link_message(settings: LinkSettings, first_row: int, link: Link, lifetime: int) -> bytes:
    """Return the message that goes with a new link's two devices.

    `lifetime` tells this link from earlier ones between the same nodes, whose losses it must not repeat.
    """
    a, b = link
    # A terminal comes after every satellite, so it is the second end.
    terminal = b if b in settings.terminals else _NO_TERMINAL
    seeds = (
        _seed(settings.seed, hop, purpose) for hop in ((a, b), (b, a)) for purpose in ("probes", lifetime)
    )
    return struct.pack("=IIq", _LINK, first_row, terminal) + b"".join(seeds)


def change_message(row: int) -> bytes:
    """Return the message that makes a row's new settings hold for the frames that already wait."""
    return struct.pack("=II", _CHANGE, row)


def timetable_messages(terminal: int, sender: int, spans: Spans) -> Iterator[bytes]:
    """Yield the messages that extend the timetable of the direction to a terminal (0) or from it (1)."""
    for first in range(0, max(map(len, spans)), _SPANS_A_MESSAGE):
        *columns, opportunities_s = (column[first : first + _SPANS_A_MESSAGE] for column in spans)
        numbers = [
            number
            for start_s, rate_mbps, delay_ms, loss_share in zip(*columns, strict=True)
            for number in (start_s, _span_s_per_byte(rate_mbps), delay_ms / 1000, loss_share)
        ] + opportunities_s
        header = (_TIMETABLE, sender, terminal, len(columns[0]), len(opportunities_s))
        yield struct.pack(f"=IIqII{len(numbers)}d", *header, *numbers)


def _queue_rules(queue: Queue) -> bytes:
    size_packets = min(queue.size_packets or 0, 2**32 - 1)
    return struct.pack(
        "=4I", _DISCIPLINES.index(queue.discipline), size_packets, queue.ecn, queue.frame_bytes
    )


def _seed(run_seed: int, hop: Hop, purpose: str | int) -> bytes:
    """Return a seed that does not depend on which worker has the hop, or on the order of making links."""
    return hashlib.blake2b(f"{run_seed} {hop[0]} {hop[1]} {purpose}".encode(), digest_size=8).digest()


def _span_s_per_byte(rate_mbps: float) -> float:
    if math.isnan(rate_mbps):
        return 0.0
    return s_per_byte(rate_mbps) if rate_mbps > 0 else math.inf
