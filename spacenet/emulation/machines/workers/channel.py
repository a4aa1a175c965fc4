"""Holds the controller's end of the socket to a worker, which carries calls and their answers."""

import contextlib
import socket
import threading
from collections.abc import Callable
from concurrent.futures import Future
from itertools import count
from multiprocessing.connection import Connection
from typing import Any

from spacenet.emulation.kernel.priority import put_thread_first
from spacenet.emulation.machines.proxy import Call, WorkerLost

NO_REPLY = 0
"""A call with this number gets an answer only if it fails."""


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
        self._numbers = count(NO_REPLY + 1)
        self._waiting: dict[int, Future[Any]] = {}
        self._sending = threading.Lock()
        self._registering = threading.Lock()
        self.is_lost = self._is_closing = False
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()

    def submit(self, call: Call) -> "Future[Any]":
        """Send a call, and return the future of its answer."""
        answer: Future[Any] = Future()
        with self._registering:
            if self.is_lost:
                answer.set_exception(WorkerLost(self._loss))
                return answer
            self._waiting[number := next(self._numbers)] = answer
        self._send(number, call)
        return answer

    def post(self, call: Call) -> None:
        """Send a call that gets no answer. It is still made before any later call that changes anything."""
        self._send(NO_REPLY, call)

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

    def _send(self, number: int, call: Call) -> None:
        # An error can be ignored here, because the reading thread reports a worker that has gone.
        with self._sending, contextlib.suppress(OSError):
            self._connection.send((number, call))

    def _read(self) -> None:
        put_thread_first()
        with contextlib.suppress(EOFError, OSError):
            while True:
                number, result, error = self._connection.recv()
                if number == NO_REPLY:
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
