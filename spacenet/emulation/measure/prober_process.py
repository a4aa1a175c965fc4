"""Sends every flow's ICMP echoes on a schedule, and prints the kernel's time of each event.

It runs as a script with the standard library alone. Its arguments are raw sockets, one in each source node.
A line of its output is `sent`, `unsent` or `reply`, then the flow, the probe's number and the run's time.
"""

import contextlib
import json
import os
import select
import socket
import struct
import sys
import time
from collections.abc import Iterator

_SO_SNDBUFFORCE, _SO_RCVBUFFORCE, _SO_TIMESTAMPING = 32, 33, 37
_RX_SOFTWARE, _SOFTWARE, _TX_SCHED, _OPT_TSONLY = 1 << 3, 1 << 4, 1 << 8, 1 << 11
_SOL_RAW, _ICMP_FILTER, _ECHO_REPLY, _ECHO_REQUEST = 255, 1, 0, 8
_ECHO_REPLY_6, _ECHO_REQUEST_6 = 129, 128
_BUFFER_BYTES = 2**23

# An echo is as long as ping's. Its identifier is 0, which no ping uses, so that this script and a user's
# ping do not take each other's replies.
_ECHO = struct.Struct("!BxHHH8sIQ36x")
_MARK = b"SpaceNet"
_MOST_STAGGER_S = 0.0005
"""The flows' probes leave up to this far apart, so that they do not queue behind one another."""


class EchoSchedule:
    """Sends the echoes of all flows on time, and receives their replies."""

    def __init__(
        self, sockets: list[socket.socket], flows: list[tuple[int | None, str]], zero_s: float
    ) -> None:
        """Take each flow as the index of its source's socket and the address of its destination.

        The index is None if another prober sends that flow.
        """
        self._sources = sockets
        self._source_of_descriptor = {source.fileno(): source for source in sockets}
        self._flows = flows
        self._zero_s = zero_s
        self._epoll = select.epoll()
        for source in sockets:
            self._epoll.register(source, select.EPOLLIN)
        self._wall_lead_ns = _wall_lead_ns()

    def run(self, interval_s: float, count: int) -> None:
        """Send `count` probes of each flow, even those that are overdue, and then go on receiving."""
        stagger_s = min(_MOST_STAGGER_S, interval_s / len(self._flows))
        for number in range(count):
            for flow, (socket_index, address) in enumerate(self._flows):
                if socket_index is not None:
                    self._receive_until(self._zero_s + number * interval_s + flow * stagger_s)
                    self._send(self._sources[socket_index], address, flow, number)
        self._receive_until(None)

    def _send(self, source: socket.socket, address: str, flow: int, number: int) -> None:
        fields = (0, (number + 1) % 2**16, _MARK, flow, number)
        checksum = 0xFFFF - int.from_bytes(_ECHO.pack(_ECHO_REQUEST, 0, *fields)) % 0xFFFF
        # The kernel fills in the checksum of ICMPv6.
        type_and_checksum = (_ECHO_REQUEST_6, 0) if ":" in address else (_ECHO_REQUEST, checksum % 0xFFFF)
        kind = "sent"
        sent_ns = time.time_ns()
        try:
            source.sendto(_ECHO.pack(*type_and_checksum, *fields), (address, 0))
        except OSError:  # There is no route.
            kind = "unsent"
        for _, stamp_ns in _messages(source, socket.MSG_ERRQUEUE):
            sent_ns = max(sent_ns, stamp_ns)
        self._print(kind, flow, number, sent_ns)

    def _receive_until(self, time_s: float | None) -> None:
        while True:
            sys.stdout.flush()
            wait_s = None if time_s is None else max(0.0, time_s - time.monotonic())
            # epoll counts its time-out in milliseconds, select in microseconds.
            if select.select([self._epoll], [], [], wait_s)[0]:
                for descriptor, _ in self._epoll.poll(0):
                    self._receive(self._source_of_descriptor[descriptor])
            if time_s is not None and time.monotonic() >= time_s:
                return

    def _receive(self, source: socket.socket) -> None:
        for packet, stamp_ns in _messages(source, 0):
            echo = packet[-_ECHO.size :]
            if len(echo) == _ECHO.size and (fields := _ECHO.unpack(echo))[4] == _MARK:
                self._print("reply", fields[5], fields[6], stamp_ns)

    def _print(self, kind: str, flow: int, number: int, wall_ns: int) -> None:
        # The kernel stamps by the wall clock, which may be set while the run goes on.
        if abs(time.time_ns() - time.monotonic_ns() - self._wall_lead_ns) > 50_000:
            self._wall_lead_ns = _wall_lead_ns()
        sys.stdout.write(
            f"{kind} {flow} {number} {(wall_ns - self._wall_lead_ns) / 1e9 - self._zero_s:.7f}\n"
        )


def _wall_lead_ns() -> int:
    """Return how far the wall clock is ahead of the monotonic clock.

    This is the largest of several readings, since an interruption between the two clocks only lowers one.
    """
    return max(time.time_ns() - time.monotonic_ns() for _ in range(5))


def _messages(source: socket.socket, flags: int) -> Iterator[tuple[bytes, int]]:
    """Yield each waiting packet with the kernel's timestamp.

    The kernel begins to stamp a moment after it is asked to, so the first packets may get the present time.
    """
    with contextlib.suppress(BlockingIOError):
        while True:
            packet, ancillary, _, _ = source.recvmsg(256, 256, flags)
            stamps = [
                struct.unpack_from("ll", data) for _, kind, data in ancillary if kind == _SO_TIMESTAMPING
            ]
            yield packet, stamps[0][0] * 10**9 + stamps[0][1] if stamps else time.time_ns()


def _opened(descriptor: int) -> socket.socket:
    """Return the raw socket, set to receive only echo replies and to stamp packets in both directions."""
    source = socket.socket(fileno=descriptor)
    source.setblocking(False)
    if source.family == socket.AF_INET6:
        blocked = [~(1 << _ECHO_REPLY_6 % 32) if word == _ECHO_REPLY_6 // 32 else -1 for word in range(8)]
        source.setsockopt(socket.IPPROTO_ICMPV6, _ICMP_FILTER, struct.pack("8i", *blocked))
    else:
        source.setsockopt(_SOL_RAW, _ICMP_FILTER, ~(1 << _ECHO_REPLY))
    source.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPING, _RX_SOFTWARE | _SOFTWARE | _TX_SCHED | _OPT_TSONLY)
    with contextlib.suppress(PermissionError):
        for option in (_SO_SNDBUFFORCE, _SO_RCVBUFFORCE):
            source.setsockopt(socket.SOL_SOCKET, option, _BUFFER_BYTES)
    return source


def main() -> None:
    sockets = [_opened(int(argument)) for argument in sys.argv[1:]]
    os.write(1, b"\n")
    orders = json.loads(input())
    EchoSchedule(sockets, orders["flows"], orders["zero_s"]).run(orders["interval_s"], orders["count"])


if __name__ == "__main__":
    main()
