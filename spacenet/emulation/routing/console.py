"""Talks to a daemon over its command socket, which spares starting a process for each command."""

import abc
from collections import deque
from collections.abc import Callable, Iterable
from typing import ClassVar, NamedTuple

from spacenet.emulation.nodes.interface import Node

_TIMEOUT_S = 100.0
"""A background router of a large network can be kept from the CPU for tens of seconds."""
_RECEIVE_S = 0.25
"""A wait for a reply is made of waits this long, so that the caller can do other things in between."""


class CommandRefusal(Exception):
    """The daemon rejected a command."""


class ConsoleReply(NamedTuple):
    """This holds a daemon's whole answer to one command, and the bytes that came after the answer."""

    text: bytes
    is_refusal: bool
    rest: bytes


class _SentCommand(NamedTuple):
    """This is a command that awaits its reply."""

    text: str
    is_optional: bool = False
    on_success: Callable[[], None] | None = None


class DaemonConsole(abc.ABC):
    """Sends commands to one daemon, and matches its replies to them."""

    end_of_command: ClassVar[bytes]

    def __init__(self, node: Node, path: str) -> None:
        self._stream = node.connect(path)
        self._unanswered: deque[_SentCommand] = deque()
        self._received = b""
        try:
            self._greet()
        except OSError:
            self.close()
            raise

    @abc.abstractmethod
    def _greet(self) -> None:
        """Begin the conversation."""

    @abc.abstractmethod
    def _first_reply(self, received: bytes) -> ConsoleReply | None:
        """Return the first reply in these bytes, or None if it has not yet come in full."""

    @property
    def unanswered(self) -> int:
        return len(self._unanswered)

    def send(
        self, commands: Iterable[str], *, optional: bool = False, on_success: Callable[[], None] | None = None
    ) -> None:
        """Send commands without waiting for the replies, because a busy daemon must not hold up the clock.

        `collect` later raises CommandRefusal for a refused command, unless the commands are `optional`. It
        calls `on_success` for each command that the daemon accepted.
        """
        commands = list(commands)
        self._unanswered += [_SentCommand(command, optional, on_success) for command in commands]
        data = b"".join(command.encode() + self.end_of_command for command in commands)
        self._stream.send(data)

    def collect(self, *, wait: bool, meanwhile: Callable[[], None] = lambda: None) -> str:
        """Take the replies that have come, or with `wait` all that are due, and return the last text.

        `meanwhile` is called several times a second while the daemon is silent. It may raise an error.
        """
        text = ""
        while self._unanswered:
            if reply := self._first_reply(self._received):
                command = self._unanswered.popleft()
                text = reply.text.decode(errors="replace")
                self._received = reply.rest
                if reply.is_refusal and not command.is_optional:
                    raise CommandRefusal(f"`{command.text}`: {text.strip()}")
                if command.on_success and not reply.is_refusal:
                    command.on_success()
                continue
            data = self._wait_for_data(meanwhile) if wait else self._stream.receive(0)
            if data is None:
                break
            if not data:
                raise ConnectionResetError("the daemon closed its socket")
            self._received += data
        return text

    def ask(self, command: str, meanwhile: Callable[[], None]) -> str:
        """Send a command, and wait for its reply. `collect` explains `meanwhile`."""
        self.send([command])
        return self.collect(wait=True, meanwhile=meanwhile)

    def close(self) -> None:
        self._stream.close()

    def _wait_for_data(self, meanwhile: Callable[[], None]) -> bytes:
        for _ in range(round(_TIMEOUT_S / _RECEIVE_S)):
            if (data := self._stream.receive(_RECEIVE_S)) is not None:
                return data
            meanwhile()
        raise TimeoutError(f"no reply in {_TIMEOUT_S:g} s")

    def _expect_greeting(self) -> None:
        """Note that the daemon speaks first, so that its greeting is not taken for a command's reply."""
        self._unanswered.append(_SentCommand("its greeting"))
