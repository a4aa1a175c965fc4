"""Joins a user's terminal to a program on a node of another machine, through the controller."""

import contextlib
import socket
import sys
import threading
from pathlib import Path

from spacenet.emulation.machines.interface import Machine
from spacenet.emulation.machines.workers import remote_program
from spacenet.emulation.nodes.interface import Stream
from spacenet.emulation.nodes.spec import Program
from spacenet.errors import RunError

_LOOK_EVERY_S = 0.2


class ProgramGateway:
    """Copies bytes between the two halves of `remote_program`."""

    def __init__(self, machine: Machine, path: Path) -> None:
        """`path` must be in a folder that only root can enter."""
        self._machine = machine
        self._path = path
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
        # The user's half reports a connection that breaks, as the end of its program.
        with user, contextlib.suppress(OSError, ValueError, KeyError, RunError):
            node = int(user.recv(remote_program.NODE_DIGITS, socket.MSG_WAITALL))
            far_half = Program([], takes_input=True, script=remote_program.__name__)
            process = self._machine.node(node).spawn(far_half)
            sender = threading.Thread(target=self._send, args=(user, process), daemon=True)
            sender.start()
            try:
                while sender.is_alive() and (data := process.receive(_LOOK_EVERY_S)) != b"":
                    user.sendall(data or b"")
            finally:
                process.close()
                process.wait()
                user.shutdown(socket.SHUT_RDWR)

    def _send(self, user: socket.socket, stream: Stream) -> None:
        with contextlib.suppress(OSError):
            while data := user.recv(65536):
                stream.send(data)
