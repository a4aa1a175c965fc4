"""The claim of a run's own threads on the CPU."""

import contextlib
import gc
import os
import threading
from collections.abc import Iterator

_NICENESS = -15
"""Ahead of the daemons, even those of high priority, so that their work does not make a step late."""
_OBJECTS_A_COLLECTION = 300_000
"""More than two steps of all Starlink."""


def put_thread_first() -> None:
    """For every thread of a run: one that is kept waiting with Python's lock holds up all others."""
    with contextlib.suppress(PermissionError):  # Containers may forbid it.
        os.setpriority(os.PRIO_PROCESS, threading.get_native_id(), _NICENESS)


def drop_thread_priority() -> None:
    """Before it starts a program, which would inherit it."""
    if os.getpriority(os.PRIO_PROCESS, thread := threading.get_native_id()) == _NICENESS:
        os.setpriority(os.PRIO_PROCESS, thread, 0)


@contextlib.contextmanager
def seldom_collecting() -> Iterator[None]:
    """A step makes three tuples a link, none in a cycle. To look for cycles would double its time."""
    before = gc.get_threshold()
    gc.set_threshold(_OBJECTS_A_COLLECTION)
    try:
        yield
    finally:
        gc.set_threshold(*before)
