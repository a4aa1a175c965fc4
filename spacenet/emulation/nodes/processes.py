"""The streams and processes of the nodes that this process holds."""

import contextlib
import os
import select
import socket
import subprocess
from typing import IO, Any

from spacenet.emulation.kernel.priority import set_process_priority
from spacenet.emulation.nodes.interface import Process, Stream
from spacenet.emulation.nodes.spec import Priority

_CHUNK_BYTES = 65536


class LocalStream(Stream):
    """A socket, or a pipe that can only be read. A daemon's process has neither."""

    def __init__(self, channel: socket.socket | IO[bytes] | None) -> None:
        self._channel = channel

    def send(self, data: bytes) -> None:
        assert isinstance(self._channel, socket.socket), "the program was not started with takes_input"
        try:
            self._channel.sendall(data)
        except OSError as error:
            is_closed = isinstance(error, ConnectionError) or self._channel.fileno() < 0
            if not is_closed:
                raise

    def receive(self, timeout_s: float | None = None) -> bytes | None:
        assert self._channel is not None, "a daemon's output goes to its log"
        # This uses poll, because select fails past descriptor 1,023.
        watch = select.poll()
        watch.register(self._channel, select.POLLIN)
        if not watch.poll(None if timeout_s is None else 1000 * timeout_s):
            return None
        try:
            return os.read(self._channel.fileno(), _CHUNK_BYTES)
        except ConnectionResetError:  # The other end closed with input unread.
            return b""

    def close(self) -> None:
        if self._channel is not None:
            self._channel.close()


class LocalProcess(LocalStream, Process):
    def __init__(self, child: "subprocess.Popen[Any]", connection: socket.socket | None) -> None:
        """`connection` leads to the input and output of a child that takes input."""
        super().__init__(connection or child.stdout)
        self._child = child

    def status(self) -> int | None:
        return self._child.poll()

    def wait(self, timeout_s: float | None = None) -> int | None:
        with contextlib.suppress(subprocess.TimeoutExpired):
            return self._child.wait(timeout_s)
        return None

    def kill(self) -> None:
        self._child.kill()

    def set_priority(self, priority: Priority) -> None:
        if self._child.poll() is None:
            set_process_priority(
                self._child.pid, is_idle=priority is Priority.IDLE, is_high=priority is Priority.HIGH
            )
