"""Talks to the kernel over a routing netlink socket in one network namespace.

A step changes thousands of qdiscs. pyroute2 takes 0.8 ms of CPU for each change, and `tc -batch` cannot
move between namespaces, so the few messages needed are packed here. The tests read them back with ip and tc.
"""

import os
import socket
import struct
import threading
from collections.abc import Iterator
from typing import NamedTuple

from spacenet.emulation.kernel.namespaces import in_network

CREATE, REPLACE, DUMP, ECHO = 0x400 | 0x200, 0x400 | 0x100, 0x300, 0x8
_REQUEST, _ERROR, _DONE = 1, 2, 3
_HEADER = struct.Struct("IHHII")


class Message(NamedTuple):
    """This is one request to the kernel."""

    what: str
    """This text finishes the sentence "The kernel refused to ..."."""
    kind: int
    flags: int
    body: bytes


def attribute(kind: int, *parts: bytes) -> bytes:
    """Pack a netlink attribute: its length, its type, and its payload padded to four bytes."""
    payload = b"".join(parts)
    return struct.pack("HH", len(payload) + 4, kind) + payload + bytes(-len(payload) % 4)


def u32(value: int) -> bytes:
    return struct.pack("I", value)


def text(value: str) -> bytes:
    return value.encode() + b"\0"


def attributes(data: bytes) -> Iterator[tuple[int, bytes]]:
    """Yield the type and the payload of each netlink attribute in these bytes."""
    while len(data) >= 4:
        length, kind = struct.unpack_from("HH", data)
        yield kind, data[4:length]
        data = data[length + -length % 4 :]


class Netlink:
    """Sends requests to the kernel, from any thread."""

    def __init__(self, namespace: int) -> None:
        with in_network(namespace):
            self._socket = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE)
        self._socket.setblocking(False)
        self._lock = threading.Lock()

    def send(self, *messages: Message) -> list[bytes]:
        """Carry out the messages in order, and return the bodies of any replies.

        The kernel does the work inside the send call, and the rest of a dump inside each receive call. So
        there is never a reply to wait for.
        """
        packed = b"".join(
            _HEADER.pack(_HEADER.size + len(message.body), message.kind, message.flags | _REQUEST, index, 0)
            + message.body
            for index, message in enumerate(messages)
        )
        with self._lock:
            self._socket.send(packed)
            replies = list(self._replies())
        for reply in replies:
            _, kind, _, index, _ = _HEADER.unpack_from(reply)
            if kind == _ERROR:
                number = -struct.unpack_from("i", reply, _HEADER.size)[0]
                raise OSError(number, f"the kernel refused to {messages[index].what}: {os.strerror(number)}")
        return [reply[_HEADER.size :] for reply in replies]

    def close(self) -> None:
        self._socket.close()

    def _replies(self) -> Iterator[bytes]:
        while True:
            try:
                data = self._socket.recv(32768)
            except BlockingIOError:
                return
            start = 0
            while start < len(data):
                length, kind = struct.unpack_from("IH", data, start)
                if kind != _DONE:
                    yield data[start : start + length]
                start += length + -length % 4
