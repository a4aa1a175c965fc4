"""A run's time, and the news that it must end."""

import threading
import time
from collections.abc import Callable


class Clock:
    """Seconds since the start of the plan, on the monotonic clock. Shared by all of a run's threads."""

    def __init__(self) -> None:
        self.error: BaseException | None = None
        self._zero_s: float | None = None
        self._halted = threading.Event()

    def start(self) -> None:
        self._zero_s = time.monotonic()

    def now_s(self) -> float:
        return 0.0 if self._zero_s is None else time.monotonic() - self._zero_s

    def from_wall_s(self, wall_s: float) -> float:
        """For a recent timestamp that another program took."""
        return self.now_s() - (time.time() - wall_s)

    @property
    def halted(self) -> bool:
        return self._halted.is_set()

    def halt(self, error: BaseException | None = None) -> None:
        """The first error is the cause. What fails after a halt only follows from it."""
        if not self.halted:
            self.error = error
        self._halted.set()

    def wait_until(self, time_s: float | None) -> bool:
        """False if the run halted first."""
        return not self._halted.wait(None if time_s is None else max(0.0, time_s - self.now_s()))

    def in_background(self, work: Callable[[], None]) -> threading.Thread:
        """A thread whose failure ends the run."""

        def guarded() -> None:
            try:
                work()
            except BaseException as error:
                self.halt(error)

        thread = threading.Thread(target=guarded, daemon=True)
        thread.start()
        return thread
