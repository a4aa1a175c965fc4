"""Gives a new device its address only once the node's daemons have heard of the device.

FRR 8's zebra reads devices and addresses in two threads. If it comes to the address first, as it may on a
busy machine, it drops it for good, and no protocol ever uses that link (FRRouting/frr#13288). To announce
the address again later is no cure: that restarts the adjacencies on it.
"""

import contextlib
import heapq
import threading
import time
from collections.abc import Collection, Sequence
from itertools import count

from spacenet.emulation.dataplane.medium import End
from spacenet.emulation.kernel.netlink import Message
from spacenet.emulation.kernel.priority import put_thread_first
from spacenet.emulation.kernel.statistics import has_unread_device_news

_FIRST_LOOK_S = 0.002
_PATIENCE_S = 3.0
"""The wait ends then, in case a listener never reads. A planned link is made 4 s before its lifetime."""


class AddressSetter:
    """Sets the addresses of new devices. It waits for the daemons in its own thread, so no step waits."""

    def __init__(self) -> None:
        self._waiting: list[tuple[float, int, float, End, Sequence[Message]]] = []
        """This is a heap of: the time of the next look, a tie-breaker, the wait's start, and the request."""
        self._order = count()
        self._changed = threading.Condition()
        self._node_in_hand: int | None = None
        """The thread has taken a request of this node off the heap, and is working on it."""
        self._error: Exception | None = None
        """The thread keeps its error here, for the next call to raise."""
        self._is_closed = False
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def add(self, end: End, messages: Sequence[Message], is_urgent: bool) -> None:
        """Send the messages that set a device's addresses, once the node's daemons have heard of the device.

        Only an urgent request is looked at in the caller's thread. In a large run even a look takes
        milliseconds, as the kernel goes through the sockets of all nodes.
        """
        self._raise_any_error()
        if is_urgent and not has_unread_device_news(end.namespace):
            end.netlink.send(*messages)
        else:
            self._look_again(time.monotonic(), end, messages)

    def cancel(self, nodes: Collection[int]) -> None:
        """Drop the requests of nodes that are about to stop, whose descriptors may then be used again."""
        with self._changed:
            self._changed.wait_for(lambda: self._node_in_hand not in nodes)
            self._waiting = [request for request in self._waiting if request[3].node not in nodes]
            heapq.heapify(self._waiting)

    def close(self) -> None:
        with self._changed:
            self._is_closed = True
            self._changed.notify_all()
        self._thread.join()
        self._raise_any_error()

    def _raise_any_error(self) -> None:
        error, self._error = self._error, None
        if error:
            raise error

    def _look_again(self, since_s: float, end: End, messages: Sequence[Message]) -> None:
        now_s = time.monotonic()
        due_s = now_s + max(_FIRST_LOOK_S, (now_s - since_s) / 2)
        with self._changed:
            heapq.heappush(self._waiting, (due_s, next(self._order), since_s, end, messages))
            self._changed.notify_all()

    def _run(self) -> None:
        put_thread_first()
        while True:
            with self._changed:
                while not self._is_closed and (wait_s := self._wait_s()) != 0:
                    self._changed.wait(wait_s)
                if self._is_closed:
                    return
                _, _, since_s, end, messages = heapq.heappop(self._waiting)
                self._node_in_hand = end.node
            try:
                self._look(since_s, end, messages)
            except Exception as error:
                self._error = error
            finally:
                with self._changed:
                    self._node_in_hand = None
                    self._changed.notify_all()

    def _look(self, since_s: float, end: End, messages: Sequence[Message]) -> None:
        if time.monotonic() - since_s < _PATIENCE_S and has_unread_device_news(end.namespace):
            self._look_again(since_s, end, messages)
        else:
            with contextlib.suppress(OSError):  # The link has gone.
                end.netlink.send(*messages)

    def _wait_s(self) -> float | None:
        return max(0.0, self._waiting[0][0] - time.monotonic()) if self._waiting else None
