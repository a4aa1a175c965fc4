"""Holds the controller's end of the socket to a worker, which carries calls and their answers."""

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
    """This says how far a worker's clocks are ahead of the controller's."""

    monotonic_s: float = 0.0
    wall_s: float = 0.0
    error_s: float = 0.0
    """The reading is wrong by at most this much, which is half of the round trip in which it was taken."""


class WorkerChannel:
    """Sends calls to one worker, from any thread, and matches the answers to them."""

    def __init__(self, stream: socket.socket, loss: str, halt: Callable[[BaseException], None]) -> None:
        """Start to read the worker's answers.

        `loss` is the message of the error if the worker is lost. `halt` is called with that error, and with
        the errors of posted calls.
        """
        self._stream = stream
        self._connection = Connection(stream.dup().detach())
        self._loss = loss
        self._halt = halt
        self._numbers = count(1)
        self._waiting: dict[int, Future[Any]] = {}
        self._sending, self._registering = threading.Lock(), threading.Lock()
        self.is_lost = self._is_closing = False
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()

    def submit(self, name: str, *arguments: Any) -> "Future[Any]":
        """Send a call, and return the future of its answer."""
        answer: Future[Any] = Future()
        with self._registering:
            if self.is_lost:
                answer.set_exception(WorkerLost(self._loss))
                return answer
            self._waiting[number := next(self._numbers)] = answer
        self._send(number, name, arguments)
        return answer

    def call(self, name: str, *arguments: Any) -> Any:
        """Send a call, and wait for its answer."""
        return self.submit(name, *arguments).result()

    def post(self, name: str, *arguments: Any) -> None:
        """Send a call that gets no answer. It is still made before any later call that changes anything."""
        self._send(0, name, arguments)

    def read_clock(self, tries: int) -> ClockReading:
        """Read the worker's clocks by the quickest of several round trips, as NTP does."""

        def read() -> ClockReading:
            sent_s = time.monotonic()
            wall_lead_s = time.time() - time.monotonic()
            monotonic_s, wall_s = self.call("clocks_s")
            middle_s = (sent_s + time.monotonic()) / 2
            return ClockReading(monotonic_s - middle_s, wall_s - middle_s - wall_lead_s, middle_s - sent_s)

        return min((read() for _ in range(tries)), key=lambda reading: reading.error_s)

    def hang_up(self) -> None:
        """Close the sending half of the socket, at which the worker removes what it has made and exits."""
        self._is_closing = True
        with contextlib.suppress(OSError):
            self._stream.shutdown(socket.SHUT_WR)

    def join(self) -> None:
        """Wait until the worker has closed its end, and then close the socket."""
        self._reader.join()
        with self._sending:
            self._connection.close()
        self._stream.close()

    def _send(self, *message: Any) -> None:
        # An error can be ignored here, because the reading thread reports a worker that has gone.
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
            # The halt comes first, so that the run reports the loss, and not whatever fails because of it.
            self._halt(WorkerLost(self._loss))
        with self._registering:
            self.is_lost = True
        for answer in self._waiting.values():
            answer.set_exception(WorkerLost(self._loss))
