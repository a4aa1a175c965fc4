"""This module makes pools of processes that end with the command, even if the command is killed."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from typing import Any, TypeVar

from spacenet.common.code_cache import spare_the_owner
from spacenet.errors import RunError

T = TypeVar("T")


def process_pool(count: int) -> ProcessPoolExecutor:
    # The processes are spawned, because a fork would copy the locks that other threads hold.
    return ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _start)


def call_in_process(function: Callable[[Any], T], argument: Any) -> T:
    """Return `function(argument)`, computed in a new process.

    The work then neither holds up the caller's other threads nor leaves its memory behind.
    """
    with process_pool(1) as pool:
        try:
            return pool.submit(function, argument).result()
        except BrokenProcessPool:
            raise RunError("A plan's process was killed, perhaps for want of memory.") from None


def _start() -> None:
    """Prepare a process of the pool. It ignores Ctrl-C, which the command's own process handles."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    spare_the_owner()
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
