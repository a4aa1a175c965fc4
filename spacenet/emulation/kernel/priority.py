"""Sets the claims of a run's threads and processes on the CPU."""

import contextlib
import gc
import os
import threading
from collections.abc import Iterator

_NICENESS = -15
"""A run's threads go ahead of all daemons, so that the daemons' work does not make a step late."""
_HIGH_PROGRAM_NICENESS = -10
_OBJECTS_A_COLLECTION = 300_000
"""This is more objects than two steps of all Starlink make."""


def put_thread_first() -> None:
    """Raise the calling thread's priority.

    Every thread of a run needs this, because a thread that waits for the CPU while it holds Python's global
    lock holds up all the others.
    """
    with contextlib.suppress(PermissionError):  # Containers may forbid it.
        os.setpriority(os.PRIO_PROCESS, threading.get_native_id(), _NICENESS)


@contextlib.contextmanager
def thread_put_first() -> Iterator[None]:
    """Raise the calling thread's priority for this block alone, as is right for a thread of the user's."""
    thread = threading.get_native_id()
    niceness = os.getpriority(os.PRIO_PROCESS, thread)
    put_thread_first()
    try:
        yield
    finally:
        os.setpriority(os.PRIO_PROCESS, thread, niceness)


def drop_thread_priority() -> None:
    """Undo `put_thread_first`, so that a program that this thread starts does not inherit the priority."""
    if os.getpriority(os.PRIO_PROCESS, thread := threading.get_native_id()) == _NICENESS:
        os.setpriority(os.PRIO_PROCESS, thread, 0)


def set_process_priority(pid: int, *, is_idle: bool, is_high: bool) -> None:
    """Set the priority of a process that leads its process group, as far as the machine allows."""
    with contextlib.suppress(PermissionError):
        os.sched_setscheduler(pid, os.SCHED_IDLE if is_idle else os.SCHED_OTHER, os.sched_param(0))
        if is_high:
            os.setpriority(os.PRIO_PGRP, pid, _HIGH_PROGRAM_NICENESS)


@contextlib.contextmanager
def seldom_collecting() -> Iterator[None]:
    """Run the garbage collector rarely.

    A step makes three tuples for each link, none in a cycle, and to look for cycles would double its time.
    """
    before = gc.get_threshold()
    gc.set_threshold(_OBJECTS_A_COLLECTION)
    try:
        yield
    finally:
        gc.set_threshold(*before)
