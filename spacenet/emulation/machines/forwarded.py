"""Lets a user's own object stand between a run and a `LocalMachine`.

Such an object need not subclass `Machine`. It only has to hand each call of `answer` on to the local machine
and return the result. Both are plain data, so it may carry them to another process.
"""

from collections.abc import Callable
from concurrent.futures import Future
from pathlib import Path
from typing import Any, Protocol

from spacenet.emulation.machines.interface import Machine, MachineFactory, MachineSettings
from spacenet.emulation.machines.proxy import Call, proxy_for


class Forwarder(Protocol):
    def answer(self, call: Call) -> Any: ...


UsersFactory = Callable[[MachineSettings, Path], Machine | Forwarder]


def as_machine_factory(make: UsersFactory) -> MachineFactory:
    def make_machine(settings: MachineSettings, folder: Path) -> Machine:
        made = make(settings, folder)
        return made if isinstance(made, Machine) else proxy_for(Machine, _ForwarderTransport(made))

    return make_machine


class _ForwarderTransport:
    """Makes every call at once, in the caller's thread."""

    def __init__(self, forwarder: Forwarder) -> None:
        self._forwarder = forwarder

    def submit(self, call: Call) -> "Future[Any]":
        reply: Future[Any] = Future()
        reply.set_result(self._forwarder.answer(call))
        return reply

    def post(self, call: Call) -> None:
        self._forwarder.answer(call)
