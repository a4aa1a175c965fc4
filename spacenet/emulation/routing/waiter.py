"""Waits for the routers at the start of a run, in such a way that the user can always give the start up.

Ctrl-C, SIGTERM and `spacenet stop` all take effect by making the progress function raise an error. So no
wait of the start may go on for more than a moment without reporting its progress.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

from spacenet.common.progress import Progress
from spacenet.emulation.clock import Clock

T = TypeVar("T")

_SHORTEST_PAUSE_S, _LONGEST_PAUSE_S = 0.02, 0.25
_PAUSE_TO_POLL = 10
"""Within those limits, a pause is this many times as long as the poll before it.

With many nodes, polling is itself costly, and takes the CPU from the daemons that are being waited for.
"""


class _DeadlinePassed(Exception):
    """Ends a wait, even from within a poll."""


class Waiter:
    """Polls until things are ready, up to one deadline."""

    def __init__(
        self, clock: Clock, deadline_s: float, meanwhile: Callable[[], object], progress: Progress
    ) -> None:
        """`deadline_s` is a time on the monotonic clock. `meanwhile` is called throughout each wait."""
        self.deadline_s = deadline_s
        self.progress = progress
        self._clock = clock
        self._meanwhile = meanwhile
        self._position = ("", 0, 0)
        """This holds the stage that is being waited for, the items that are ready, and the items in all."""

    def until_each(self, stage: str, items: Sequence[T], is_ready: Callable[[T], bool]) -> Sequence[T]:
        """Poll one item until it is ready, then the next. Return the items that are left at the deadline.

        If `is_ready` can block, it must call `keep_watch` several times a second while it does.
        """
        for done, item in enumerate(items):
            self._position = (stage, done, len(items))
            try:
                self._poll_until_ready(item, is_ready)
            except _DeadlinePassed:
                return items[done:]
            self.progress(stage, done + 1, len(items))
        return []

    def until_time(self, stage: str, due_s: float) -> None:
        """Wait until a time on the monotonic clock. The deadline does not apply."""
        while (left_s := due_s - self._clock.monotonic_s()) > 0:
            self._meanwhile()
            self.progress(stage, 0, 1)
            self._clock.sleep(min(left_s, _LONGEST_PAUSE_S))
        self.progress(stage, 1, 1)

    def keep_watch(self) -> None:
        """Do the work of `meanwhile` and report the progress. Past the deadline, end `until_each`."""
        self._meanwhile()
        self.progress(*self._position)
        if self._clock.monotonic_s() > self.deadline_s:
            raise _DeadlinePassed

    def _poll_until_ready(self, item: T, is_ready: Callable[[T], bool]) -> None:
        while True:
            began_s = self._clock.monotonic_s()
            if is_ready(item):
                return
            self.keep_watch()
            pause_s = _PAUSE_TO_POLL * (self._clock.monotonic_s() - began_s)
            self._clock.sleep(min(_LONGEST_PAUSE_S, max(_SHORTEST_PAUSE_S, pause_s)))
