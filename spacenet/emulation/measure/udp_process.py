"""Acts as either end of a UDP transfer. It runs as a script with the standard library alone.

The two ends are told the same time, so they need no control channel for loss or an outage to break.
Each prints a line of JSON for every second.
"""

import contextlib
import json
import math
import os
import select
import socket
import struct
import time
from collections import Counter

_SO_SNDBUFFORCE, _SO_RCVBUFFORCE, _SO_TIMESTAMPNS, _SO_MEMINFO = 32, 33, 35, 55
_UDP_SEGMENT, _UDP_GRO = 103, 104
_BUFFER_BYTES = 2**25
_HEADER = struct.Struct("!qI")
"""This holds when a datagram left, by the wall clock in nanoseconds, and the second in which it was due."""
_TIMESPEC = struct.Struct("ll")


def send(
    address: str,
    port: int,
    start_s: float,
    seconds: int,
    gap_s: float,
    most_late_s: float,
    payload_bytes: int,
    streams: int,
    gso_segments: int,
) -> None:
    """Send a datagram every `gap_s`, and print how many were sent and skipped in each second.

    A datagram that is over `most_late_s` late is skipped, because catching up would overflow a buffer.
    Up to `gso_segments` datagrams leave as one GSO packet.
    """
    sockets = [_socket(address, _SO_SNDBUFFORCE) for _ in range(streams)]
    try:
        for stream in sockets if gso_segments > 1 else ():
            stream.setsockopt(socket.IPPROTO_UDP, _UDP_SEGMENT, payload_bytes)
    except OSError:
        gso_segments = 1
    payload = memoryview(bytearray(gso_segments * payload_bytes))
    number = 0
    for second in range(seconds):
        first = number
        skipped = 0
        end = math.ceil((second + 1) / gap_s)
        while number < end:
            late_s = time.monotonic() - start_s - number * gap_s
            if late_s > most_late_s:
                overdue = min(end - number, math.ceil((late_s - most_late_s / 2) / gap_s))
                number += overdue
                skipped += overdue
                continue
            size = min(gso_segments, end - number) * payload_bytes
            number += size // payload_bytes
            if late_s < 0:
                time.sleep(-late_s)
            sent_ns = time.time_ns()
            for offset in range(0, size, payload_bytes):
                _HEADER.pack_into(payload, offset, sent_ns, second)
            try:  # noqa: SIM105 - a context manager costs as much as the sending
                sockets[number // gso_segments % streams].sendto(payload[:size], (address, port))
            except OSError:  # With no route the datagram is lost, like any other in an outage.
                pass
        _print({"sent": number - first - skipped, "skipped": skipped})


def receive(own_address: str, port: int, start_s: float) -> None:
    """Print what arrived in each second, by the second in which it was sent, and RFC 3550's jitter."""
    source = _socket(own_address, _SO_RCVBUFFORCE)
    source.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
    with contextlib.suppress(
        OSError
    ):  # Before Linux 5.0, the kernel splits GSO packets before they get here.
        source.setsockopt(socket.IPPROTO_UDP, _UDP_GRO, 1)
    source.bind((own_address, port))
    _print({})
    end_s = start_s + 1
    jitter_ns = 0.0
    last_transit_ns = None
    arrived: Counter[int] = Counter()
    while True:
        now_s, second, transit_ns, datagrams = _next_frame(source, end_s)
        while now_s >= end_s:
            overflowed = struct.unpack("9I", source.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, 36))[8]
            _print({"arrived": list(arrived.items()), "jitter_ms": jitter_ns / 1e6, "overflowed": overflowed})
            end_s += 1
            arrived = Counter()
        if second is not None:
            arrived[second] += datagrams
            if last_transit_ns is not None:
                jitter_ns += (abs(transit_ns - last_transit_ns) - jitter_ns) / 16
            last_transit_ns = transit_ns


def _next_frame(source: socket.socket, until_s: float) -> tuple[float, int | None, int, int]:
    """Return the next packet's time of arrival, second of sending, time in transit and number of datagrams.

    If no packet comes by `until_s`, the second is None.
    """
    header = bytearray(_HEADER.size)
    while True:
        try:
            size, ancillary, _, _ = source.recvmsg_into([header], 128, socket.MSG_TRUNC)
        except BlockingIOError:
            if not select.select([source], [], [], max(0.0, until_s - time.monotonic()))[0]:
                return until_s, None, 0, 0
            continue
        if size >= _HEADER.size:
            ancillary_of = {kind: data for _, kind, data in ancillary}
            sent_ns, second = _HEADER.unpack(header)
            whole_s, part_ns = _TIMESPEC.unpack(ancillary_of[_SO_TIMESTAMPNS])
            datagrams = (
                size // struct.unpack("i", ancillary_of[_UDP_GRO])[0] if _UDP_GRO in ancillary_of else 1
            )
            stamp_ns = whole_s * 10**9 + part_ns
            return time.monotonic() - (time.time_ns() - stamp_ns) / 1e9, second, stamp_ns - sent_ns, datagrams


def _socket(address: str, buffer_option: int) -> socket.socket:
    family = socket.AF_INET6 if ":" in address else socket.AF_INET
    opened = socket.socket(family, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
    with contextlib.suppress(PermissionError):
        opened.setsockopt(socket.SOL_SOCKET, buffer_option, _BUFFER_BYTES)
    return opened


def _print(record: dict[str, object]) -> None:
    print(json.dumps(record), flush=True)


def main() -> None:
    os.write(1, b"\n")
    orders = json.loads(input())
    try:
        (send if "address" in orders else receive)(**orders)
    except OSError as error:
        _print({"error": error.strerror})


if __name__ == "__main__":
    main()
