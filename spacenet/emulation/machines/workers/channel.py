"""The controller's end of the socket to a worker: calls, their answers, and the worker's clock."""

import contextlib
import socket
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from itertools import count
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

from spacenet.emulation.kernel.priority import put_thread_first
from spacenet.errors import RunError


class WorkerLost(RunError):
    """A worker has died, or can no longer be reached."""


class ClockReading(NamedTuple):
    """How far a worker's clocks are ahead of the controller's."""

    monotonic_s: float = 0.0
    wall_s: float = 0.0
    error_s: float = 0.0
    """At most: half of the round trip in which they were read."""


class WorkerChannel:
    """Any thread may call the worker through it."""

    def __init__(self, stream: socket.socket, loss: str, halt: Callable[[BaseException], None]) -> None:
        """`loss` is what to say if it is lost. `halt` hears of that, and of the errors of posted calls."""
        self._stream, self._connection = stream, Connection(stream.dup().detach())
        self._loss, self._halt = loss, halt
        self._numbers = count(1)
        self._waiting: dict[int, Future[Any]] = {}
        self._sending, self._registering = threading.Lock(), threading.Lock()
        self.is_lost = self._is_closing = False
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()

    def submit(self, name: str, *arguments: Any) -> "Future[Any]":
        answer: Future[Any] = Future()
        with self._registering:
            if self.is_lost:
                answer.set_exception(WorkerLost(self._loss))
                return answer
            self._waiting[number := next(self._numbers)] = answer
        self._send(number, name, arguments)
        return answer

    def call(self, name: str, *arguments: Any) -> Any:
        return self.submit(name, *arguments).result()

    def post(self, name: str, *arguments: Any) -> None:
        """Without waiting. It is still made before any later call that changes something."""
        self._send(0, name, arguments)

    def read_clock(self, tries: int) -> ClockReading:
        """By the quickest of several round trips, as NTP does."""

        def read() -> ClockReading:
            sent_s, wall_lead_s = time.monotonic(), time.time() - time.monotonic()
            monotonic_s, wall_s = self.call("clocks_s")
            middle_s = (sent_s + time.monotonic()) / 2
            return ClockReading(monotonic_s - middle_s, wall_s - middle_s - wall_lead_s, middle_s - sent_s)

        return min((read() for _ in range(tries)), key=lambda one: one.error_s)

    def hang_up(self) -> None:
        """The worker then removes what it has made, and exits."""
        self._is_closing = True
        with contextlib.suppress(OSError):
            self._stream.shutdown(socket.SHUT_WR)

    def join(self) -> None:
        self._reader.join()
        with self._sending:
            self._connection.close()
        self._stream.close()

    def _send(self, *message: Any) -> None:
        # The reader reports a worker that has gone.
        with self._sending, contextlib.suppress(OSError):
            self._connection.send(message)

    def _read(self) -> None:
        put_thread_first()
        with contextlib.suppress(EOFError, OSError):
            while True:
                number, result, error = self._connection.recv()
                if not number:
                    self._halt(error)
                elif error:
                    self._waiting.pop(number).set_exception(error)
                else:
                    self._waiting.pop(number).set_result(result)
        if not self._is_closing:
            # First, so that this is the run's error, and not whatever fails because of it.
            self._halt(WorkerLost(self._loss))
        with self._registering:
            self.is_lost = True
        for answer in self._waiting.values():
            answer.set_exception(WorkerLost(self._loss))
