"""Joins a user's terminal to a program on a node of another machine, through the controller."""

import contextlib
import socket
import sys
import threading
from pathlib import Path

from spacenet.emulation.machines.interface import Machine
from spacenet.emulation.machines.workers import remote_program
from spacenet.emulation.nodes.spec import Program
from spacenet.errors import RunError

_LOOK_EVERY_S = 0.2


class ProgramGateway:
    """Copies bytes between the two halves of `remote_program`."""

    def __init__(self, machine: Machine, path: Path) -> None:
        """`path` must be in a folder that only root can enter."""
        self._machine, self._path = machine, path
        self._listener = socket.create_server(str(path), family=socket.AF_UNIX)
        self._thread = threading.Thread(target=self._accept, daemon=True)
        self._thread.start()

    def command(self, node: int) -> list[str]:
        return [sys.executable, "-I", "-S", remote_program.__file__, str(self._path), str(node)]

    def close(self) -> None:
        self._listener.shutdown(socket.SHUT_RDWR)
        self._thread.join()
        self._listener.close()

    def _accept(self) -> None:
        with contextlib.suppress(OSError):
            while True:
                threading.Thread(target=self._serve, args=[self._listener.accept()[0]], daemon=True).start()

    def _serve(self, user: socket.socket) -> None:
        with user, contextlib.suppress(OSError, ValueError, KeyError, RunError):
            node = int(user.recv(remote_program.NODE_DIGITS, socket.MSG_WAITALL))
            stream = self._machine.spawn(node, Program([], takes_input=True, script=remote_program.__name__))
            sender = threading.Thread(target=self._send, args=(user, stream), daemon=True)
            sender.start()
            try:
                while sender.is_alive() and (data := self._machine.receive(stream, _LOOK_EVERY_S)) != b"":
                    user.sendall(data or b"")
            finally:
                self._machine.disconnect(stream)
                self._machine.wait(stream)
                user.shutdown(socket.SHUT_RDWR)

    def _send(self, user: socket.socket, stream: int) -> None:
        with contextlib.suppress(OSError):
            while data := user.recv(65536):
                self._machine.send(stream, data)
