"""Holding signals back while the network is half built or half taken down."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator


class Abandoned(BaseException):
    """Work given up at a safe point because a signal is waiting."""


@contextlib.contextmanager
def signals_held() -> Iterator[Callable[[], None]]:
    """The first SIGINT, SIGTERM or SIGHUP reaches its handler when the block ends.

    Yields a function to call at safe points, which ends the block early if one is waiting.
    """
    waiting: list[int] = []

    def safe_point() -> None:
        if waiting:
            raise Abandoned

    is_main = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP) if is_main else ()
    handlers = {n: signal.getsignal(n) for n in numbers if signal.getsignal(n) not in (signal.SIG_IGN, None)}
    for number in handlers:
        signal.signal(number, lambda caught, _: waiting.append(caught))
    try:
        yield safe_point
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if waiting:
            signal.raise_signal(waiting[0])
