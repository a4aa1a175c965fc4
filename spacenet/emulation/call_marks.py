"""Marks that say how a method is called when its object is in a worker process.

A call of an unmarked method waits for its result, and the worker makes such calls one at a time, in the order
in which they were sent. machines/proxy.py reads the marks. They change nothing for an object in this process.
A subclass that overrides a method keeps the method's marks.
"""

from collections.abc import Callable
from typing import Any, TypeVar

Method = TypeVar("Method", bound=Callable[..., Any])
Command = TypeVar("Command", bound=Callable[..., None])

UNAWAITED: set[Callable[..., Any]] = set()
CONCURRENT: set[Callable[..., Any]] = set()
RESULTS_IF_LOST: dict[Callable[..., Any], Any] = {}


class Proxied:
    """An object that is never copied to another process. A call that returns one gives the caller a proxy."""


def unawaited(method: Command) -> Command:
    """Let the caller go on at once. The call keeps its place in the order, and its failure ends the run."""
    UNAWAITED.add(method)
    return method


def concurrent(method: Method) -> Method:
    """Give the call a thread of its own, because it may take long and changes no link or route."""
    CONCURRENT.add(method)
    return method


def if_worker_lost(result: object) -> Callable[[Method], Method]:
    """Return `result` in place of an error once the worker has died, so that the run can still wind down."""

    def mark(method: Method) -> Method:
        RESULTS_IF_LOST[method] = result
        return method

    return mark
