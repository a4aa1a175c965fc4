"""A clock that jumps ahead whenever every thread of a run is waiting for it."""

import heapq
import math
import threading
from dataclasses import dataclass, field
from itertools import count

from spacenet.emulation.clock import Clock


@dataclass
class Waiter:
    may_go_on: threading.Event = field(default_factory=threading.Event)
    was_notified: bool = False


class FakeClock(Clock):
    """Work takes no time on this clock, and every wait is rounded up to a whole number of ticks.

    A long tick makes the run's polling loops go round less often. The thread that makes the clock counts as
    one of the run's, so time stands still while a test is not waiting.
    """

    def __init__(self, tick_s):
        self._tick_s = tick_s
        self._ticks = 0
        self._running_threads = 1
        self._timeouts = []
        self._order = count()
        self._lock = threading.RLock()
        super().__init__()

    def monotonic_s(self):
        return self._ticks * self._tick_s

    def new_condition(self):
        return FakeCondition(self)

    def start_thread(self, work):
        def counted():
            try:
                work()
            finally:
                self.thread_pauses()

        with self._lock:
            self._running_threads += 1
        return super().start_thread(counted)

    def thread_pauses(self, waiter=None, timeout_s=None):
        """Note that a thread waits or has ended. If it was the last that ran, jump to the next timeout."""
        with self._lock:
            if timeout_s is not None:
                ticks = max(1, math.ceil(timeout_s / self._tick_s - 1e-6))
                heapq.heappush(self._timeouts, (self._ticks + ticks, next(self._order), waiter))
            self._running_threads -= 1
            while not self._running_threads and self._timeouts:
                due_ticks, _, earliest = heapq.heappop(self._timeouts)
                if not earliest.may_go_on.is_set():
                    self._ticks = due_ticks
                    self.wake(earliest)

    def wake(self, waiter, *, is_notified=False):
        with self._lock:
            if not waiter.may_go_on.is_set():
                self._running_threads += 1
                waiter.was_notified = is_notified
                waiter.may_go_on.set()


class FakeCondition(threading.Condition):
    def __init__(self, clock):
        super().__init__()
        self._clock = clock
        self._waiting = []

    def wait(self, timeout=None):
        if timeout is not None and timeout <= 0:
            return False
        waiter = Waiter()
        self._waiting.append(waiter)
        self._clock.thread_pauses(waiter, timeout)
        # This is how a Condition lets go of a lock that it may hold several times over.
        held = self._release_save()
        try:
            assert waiter.may_go_on.wait(120), "a thread of the run blocks on something that is not the clock"
        finally:
            self._acquire_restore(held)
            self._waiting.remove(waiter)
        return waiter.was_notified

    def notify(self, n=1):
        self.notify_all()

    def notify_all(self):
        for waiter in self._waiting:
            self._clock.wake(waiter, is_notified=True)
