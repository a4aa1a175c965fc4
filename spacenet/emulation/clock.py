"""The clock of a run.

Everything above the machine reads the time and waits through a `Clock`. A test can therefore pass in a
subclass that jumps ahead, and emulate a day in seconds.
"""

import threading
import time
from collections.abc import Callable

from spacenet.emulation.kernel.priority import put_thread_first


class Clock:
    """Tells the time in seconds from the start of the plan, and tells the run's threads when to end."""

    def __init__(self) -> None:
        self.zero_s: float | None = None
        """The reading of `monotonic_s` at which the plan started."""
        self.halted = False
        self.error: BaseException | None = None
        """The error that halted the run, if one did."""
        self.errors_after_halt: list[BaseException] = []
        self._halting = self.new_condition()

    # A fake clock overrides the next three methods. The others are built on them.

    def monotonic_s(self) -> float:
        """Return the time on this machine's monotonic clock, which also runs before the plan starts."""
        return time.monotonic()

    def new_condition(self) -> threading.Condition:
        """Return a condition variable whose timeouts are measured on this clock."""
        return threading.Condition()

    def start_thread(self, work: Callable[[], None]) -> threading.Thread:
        thread = threading.Thread(target=work, daemon=True)
        thread.start()
        return thread

    def start(self) -> None:
        self.zero_s = self.monotonic_s()

    def now_s(self) -> float:
        """Return the time of the plan, which stays at 0 until `start`."""
        return 0.0 if self.zero_s is None else self.monotonic_s() - self.zero_s

    def to_monotonic_s(self, time_s: float) -> float:
        """Return the reading that `monotonic_s` has at this time of the plan."""
        assert self.zero_s is not None
        return self.zero_s + time_s

    def sleep(self, duration_s: float) -> None:
        """Wait for the whole duration, even if the run halts."""
        with (never_notified := self.new_condition()):
            never_notified.wait(duration_s)

    def wait_until(self, time_s: float | None) -> bool:
        """Wait until a time of the plan, or for ever if it is None. Return False if the run halted first."""
        with self._halting:
            if not self.halted:
                self._halting.wait(None if time_s is None else max(0.0, time_s - self.now_s()))
            return not self.halted

    def halt(self, error: BaseException | None = None) -> None:
        """End the run. Only the first call's error is the cause; later errors are kept apart."""
        with self._halting:
            if not self.halted:
                self.error = error
            elif error is not None:
                self.errors_after_halt.append(error)
            self.halted = True
            self._halting.notify_all()

    def in_background(self, work: Callable[[], None]) -> threading.Thread:
        """Start a thread whose failure halts the run."""

        def guarded() -> None:
            put_thread_first()
            try:
                work()
            except BaseException as error:
                self.halt(error)

        return self.start_thread(guarded)
