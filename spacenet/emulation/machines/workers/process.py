"""A worker's process, which carries out the calls that come over its socket.

However the controller ends, that socket closes, and the worker then removes its nodes and its files.
"""

import contextlib
import math
import os
import queue
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from multiprocessing.connection import Connection
from pathlib import Path

from spacenet.common.code_cache import spare_the_owner
from spacenet.emulation.kernel.priority import put_thread_first, seldom_collecting
from spacenet.emulation.machines.proxy import ObjectServer
from spacenet.emulation.machines.workers.channel import NO_REPLY
from spacenet.emulation.machines.workers.worker import Worker
from spacenet.emulation.teardown import Teardown

_MOST_CONCURRENT_CALLS = 4096


def start_worker(*, in_own_session: bool = False) -> "tuple[socket.socket, subprocess.Popen[bytes]]":
    """Start a worker, and return the socket to it and its process.

    It leaves our process group, so that Ctrl-C reaches only the controller, which ends things in order.
    """
    controllers_end, workers_end = socket.socketpair()
    code = f"import sys; sys.path.insert(0, sys.argv[1]); from {__name__} import main; main()"
    package_parent = str(Path(__file__).parents[4])
    with workers_end:
        arguments = [package_parent, str(workers_end.fileno()), "spacenet-worker"]
        return controllers_end, subprocess.Popen(
            [sys.executable, "-B", "-P", "-c", code, *arguments],
            stdin=subprocess.DEVNULL,
            pass_fds=[workers_end.fileno()],
            env={**os.environ, "OPENBLAS_NUM_THREADS": "1"},
            start_new_session=in_own_session,
            process_group=None if in_own_session else 0,
        )


class _CallLoop:
    """Reads numbered calls, and sends each call's result or error back with its number."""

    def __init__(self, connection: Connection, worker: Worker) -> None:
        self._connection = connection
        self._worker = worker
        self._objects = ObjectServer(worker)
        self._sending = threading.Lock()
        self._ordered_calls: queue.SimpleQueue[Callable[[], None] | None] = queue.SimpleQueue()
        self._is_ending = False

    def run(self) -> None:
        """Make the ordered calls, and the changes that fall due, until the socket closes."""
        threading.Thread(target=self._read, daemon=True).start()
        while not self._is_ending:
            wait_s = max(0.0, self._worker.due_s - time.monotonic())
            try:
                work = self._ordered_calls.get(timeout=None if wait_s == math.inf else wait_s)
            except queue.Empty:
                work = partial(self._answer, NO_REPLY, self._worker.apply_next_part)
            if work:
                work()

    def end(self, *_: object) -> None:
        self._is_ending = True
        self._ordered_calls.put(None)

    def _read(self) -> None:
        threads = ThreadPoolExecutor(_MOST_CONCURRENT_CALLS)
        try:
            with contextlib.suppress(EOFError, OSError):
                while True:
                    number, call = self._connection.recv()
                    work = partial(self._answer, number, self._objects.accept(call))
                    if call.is_concurrent:
                        threads.submit(work)
                    else:
                        self._ordered_calls.put(work)
        finally:
            self.end()

    def _answer(self, number: int, make_call: Callable[[], object]) -> None:
        result, error = None, None
        try:
            result = make_call()
        except Exception as caught:
            error = caught
        if number != NO_REPLY or error:
            self.reply(number, result, error)

    def reply(self, number: int, result: object, error: BaseException | None) -> None:
        # If the controller has gone, nobody is left to tell.
        with self._sending, contextlib.suppress(OSError):
            self._connection.send((number, result, error))


def main() -> None:
    spare_the_owner()
    descriptor = int(sys.argv[2])
    os.set_inheritable(descriptor, False)
    put_thread_first()
    on_exit = Teardown()
    loop = _CallLoop(Connection(descriptor), Worker(on_exit))
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(number, loop.end)
    try:
        with seldom_collecting():
            loop.run()
    finally:
        for error in on_exit.run():
            loop.reply(NO_REPLY, None, error)
    # A normal exit would wait for the threads of calls that will never be answered.
    os._exit(0)
