"""Calls the methods of objects that live in another process.

A proxy has the static type of the object that it stands for, so mypy checks every call as if the object were
here. Arguments and results cross as plain data, except that a `Proxied` result, or each in a list of them,
stays where it is, and the caller gets a proxy for it. call_marks.py says which calls are waited for, and in
what order they are made.
"""

from collections import deque
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future
from functools import cache
from itertools import count
from typing import Any, Generic, NamedTuple, ParamSpec, Protocol, TypeVar, cast

from spacenet.emulation import call_marks
from spacenet.errors import RunError

P = ParamSpec("P")
T = TypeVar("T")

_ROOT = 0


class WorkerLost(RunError):
    """Raised once a worker has died, or can no longer be reached."""


class Call(NamedTuple):
    """Asks for a method to be called on the object that has the number `target`."""

    target: int
    method: str
    arguments: Sequence[Any]
    keywords: Mapping[str, Any]
    is_concurrent: bool
    dropped: Sequence[int]
    """The caller no longer has a proxy for the objects with these numbers."""


class _Reference(NamedTuple):
    """Stands in a reply for a `Proxied` result."""

    number: int
    kind: type


class Transport(Protocol):
    """Carries calls to an `ObjectServer`."""

    def submit(self, call: Call) -> "Future[Any]": ...

    def post(self, call: Call) -> None:
        """Send a call whose result nobody wants."""


class ObjectServer:
    """Keeps the objects that a caller has proxies for, and carries out the calls on them."""

    def __init__(self, root: object) -> None:
        self._objects = {_ROOT: root}
        self._numbers = count(_ROOT + 1)

    def accept(self, call: Call) -> Callable[[], Any]:
        """Return a function that makes the call. It holds on to the object, so it may be run later."""
        target = self._objects[call.target]
        for number in call.dropped:
            del self._objects[number]
        return lambda: self._as_reply(getattr(target, call.method)(*call.arguments, **call.keywords))

    def _as_reply(self, result: object) -> object:
        if isinstance(result, list) and result and isinstance(result[0], call_marks.Proxied):
            return [self._as_reply(element) for element in result]
        if not isinstance(result, call_marks.Proxied):
            return result
        number = next(self._numbers)
        self._objects[number] = result
        return _Reference(number, type(result))


def proxy_for(kind: Callable[..., T], transport: Transport) -> T:
    """Return a proxy for the root object, of class `kind`, of the server that the transport leads to."""
    # The annotation is not `type[T]`, because mypy would then refuse an abstract class.
    assert isinstance(kind, type)
    return cast(T, _Proxy(_Reference(_ROOT, kind), transport, deque()))


def begin(method: Callable[P, T], *arguments: P.args, **keywords: P.kwargs) -> "PendingCall[T]":
    """Call a proxy's method without waiting yet, so that several workers can work at once."""
    assert isinstance(method, _RemoteMethod)
    return method.begin(arguments, keywords)


class PendingCall(Generic[T]):
    def __init__(self, reply: "Future[Any]", proxy: "_Proxy") -> None:
        self._reply = reply
        self._proxy = proxy

    def result(self) -> T:
        """Wait for the call to end, and return its result or raise its error. Call this only once."""
        return cast(T, self._with_proxies(self._reply.result()))

    def _with_proxies(self, reply: object) -> object:
        if isinstance(reply, list) and reply and isinstance(reply[0], _Reference):
            return [self._with_proxies(element) for element in reply]
        if isinstance(reply, _Reference):
            return _Proxy(reply, self._proxy._transport, self._proxy._dropped)
        return reply


class _Proxy:
    def __init__(self, reference: _Reference, transport: Transport, dropped: deque[int]) -> None:
        self._reference = reference
        self._transport = transport
        self._dropped = dropped

    def __getattr__(self, name: str) -> "_RemoteMethod":
        if not callable(getattr(self._reference.kind, name)):
            raise AttributeError(f"{name} is no method, so a proxy cannot reach it")
        return _RemoteMethod(self, name)

    def __del__(self) -> None:
        # This may run in the middle of a send, so the news travels with the next call.
        if self._reference.number != _ROOT:
            self._dropped.append(self._reference.number)


class _RemoteMethod:
    def __init__(self, proxy: _Proxy, name: str) -> None:
        self._proxy = proxy
        self._name = name
        self._definitions = _definitions(proxy._reference.kind, name)

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        if not call_marks.UNAWAITED.isdisjoint(self._definitions):
            return self._proxy._transport.post(self._call(arguments, keywords))
        try:
            return self.begin(arguments, keywords).result()
        except WorkerLost:
            for definition in call_marks.RESULTS_IF_LOST.keys() & self._definitions:
                return call_marks.RESULTS_IF_LOST[definition]
            raise

    def begin(self, arguments: Sequence[Any], keywords: Mapping[str, Any]) -> PendingCall[Any]:
        return PendingCall(self._proxy._transport.submit(self._call(arguments, keywords)), self._proxy)

    def _call(self, arguments: Sequence[Any], keywords: Mapping[str, Any]) -> Call:
        dropped = []
        try:
            while True:
                dropped.append(self._proxy._dropped.popleft())
        except IndexError:  # To test for emptiness first would race with other threads.
            pass
        is_concurrent = not call_marks.CONCURRENT.isdisjoint(self._definitions)
        return Call(self._proxy._reference.number, self._name, arguments, keywords, is_concurrent, dropped)


@cache
def _definitions(kind: type, name: str) -> frozenset[Callable[..., Any]]:
    """Return the method as the class and each of its bases define it. Any of them may carry a mark."""
    return frozenset(vars(base)[name] for base in kind.__mro__ if name in vars(base))
