"""Runs a user's program on another machine, in two halves. This script needs only the standard library.

With no arguments it is the far half, which starts the program on the node. With the gateway's socket, a node
and a command, it stands in for the program beside the user: it has their streams or terminal, passes signals
on, and ends as the program did.
"""

import contextlib
import fcntl
import json
import os
import queue
import select
import signal
import socket
import struct
import subprocess
import sys
import termios
import threading
import tty
from collections.abc import Callable, Iterator
from typing import Any

NODE_DIGITS = 10
_INPUT, _OUTPUT, _ERRORS, _START, _TAKEN, _SIGNAL, _WINDOW, _STATUS = range(8)
_HEADER = struct.Struct("!BI")
_CHUNK_BYTES = 65536
_MOST_LAST_CHUNKS = 32
"""At most this many are read after the program has ended, because its children may write for ever."""
_FORWARDED = ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGUSR1", "SIGUSR2", "SIGALRM")


class _Frames:
    """Sends and receives messages over one stream. A message is a kind and some bytes."""

    def __init__(self, stream: socket.socket) -> None:
        self._stream = stream
        self._sending = threading.Lock()

    def send(self, kind: int, data: bytes = b"") -> None:
        with self._sending, contextlib.suppress(OSError):
            self._stream.sendall(_HEADER.pack(kind, len(data)) + data, socket.MSG_NOSIGNAL)

    def received(self) -> Iterator[tuple[int, bytes]]:
        with contextlib.suppress(ConnectionError), self._stream.makefile("rb") as file:
            while len(header := file.read(_HEADER.size)) == _HEADER.size:
                kind, size = _HEADER.unpack(header)
                yield kind, file.read(size)


def _in_background(work: Callable[..., None], *arguments: Any) -> None:
    threading.Thread(target=work, args=arguments, daemon=True).start()


def _read(descriptor: int) -> bytes:
    try:
        return os.read(descriptor, _CHUNK_BYTES)
    except OSError:  # This is how a terminal says that its other end has closed.
        return b""


def _write(descriptor: int, data: bytes) -> None:
    while data:
        data = data[os.write(descriptor, data) :]


def _window() -> bytes:
    return fcntl.ioctl(0, termios.TIOCGWINSZ, bytes(8))


def stand_in(path: str, node: str, *argv: str) -> int:
    """Stand in for the program, and return its status as `subprocess` gives it.

    The end of the run kills the program.
    """
    gateway = socket.socket(socket.AF_UNIX)
    is_terminal = os.isatty(0) and os.isatty(1)
    with contextlib.suppress(OSError), contextlib.ExitStack() as stack:
        gateway.connect(path)
        gateway.sendall(node.zfill(NODE_DIGITS).encode())
        frames = _Frames(gateway)
        may_send = threading.Semaphore()
        window = _window().hex() if is_terminal else None
        orders = {"argv": argv, "environment": dict(os.environ), "folder": _folder(), "window": window}
        frames.send(_START, json.dumps(orders).encode())
        for name in _FORWARDED:
            signal.signal(
                signal.Signals[name], lambda number, _: _in_background(frames.send, _SIGNAL, bytes([number]))
            )
        if is_terminal:
            signal.signal(signal.SIGWINCH, lambda *_: _in_background(frames.send, _WINDOW, _window()))
            stack.callback(termios.tcsetattr, 0, termios.TCSADRAIN, termios.tcgetattr(0))
            tty.setraw(0, termios.TCSANOW)
        _in_background(_send_input, frames, may_send)
        for kind, data in frames.received():
            if kind == _STATUS:
                return int(data)
            if kind == _TAKEN:
                may_send.release()
            else:
                _write(kind, data)
    return -signal.SIGKILL


def _folder() -> str:
    with contextlib.suppress(FileNotFoundError):
        return os.getcwd()
    return "/"


def _send_input(frames: _Frames, may_send: threading.Semaphore) -> None:
    """Send the input a chunk at a time, so that a program that does not read fills no buffer on the way."""
    while may_send.acquire() and (data := _read(0)):
        frames.send(_INPUT, data)
    frames.send(_INPUT)


def run_on_node() -> None:
    frames = _Frames(socket.socket(fileno=0))
    received = frames.received()
    orders = json.loads(next(received)[1])
    try:
        program, input_end, outputs = _start(**orders)
    except OSError as error:
        message = f"error: cannot run {orders['argv'][0]} on {socket.gethostname()}: {error.strerror}.\n"
        frames.send(_ERRORS, os.fsencode(message))
        frames.send(_STATUS, b"127" if isinstance(error, FileNotFoundError) else b"126")
        return
    _in_background(_obey, received, frames, program, input_end)
    ended = os.pidfd_open(program.pid)
    last_chunks = 0
    while outputs and last_chunks < _MOST_LAST_CHUNKS:
        ready = select.select([*outputs, ended], [], [])[0]
        last_chunks += _MOST_LAST_CHUNKS if ready == [ended] else ended in ready
        for descriptor in outputs.keys() & ready:
            if data := _read(descriptor):
                frames.send(outputs[descriptor], data)
            else:
                del outputs[descriptor]
    frames.send(_STATUS, str(program.wait()).encode())


def _start(
    argv: list[str], environment: dict[str, str], folder: str, window: str | None
) -> "tuple[subprocess.Popen[bytes], int, dict[int, int]]":
    """Return the started program, the descriptor of its input, and the kind of message for each output."""
    if window:
        input_end, terminal = os.openpty()
        fcntl.ioctl(input_end, termios.TIOCSWINSZ, bytes.fromhex(window))
        streams, outputs = (terminal, terminal, terminal), {input_end: _OUTPUT}
    else:
        (stdin, input_end), (out, stdout), (errors, stderr) = (os.pipe() for _ in range(3))
        streams, outputs = (stdin, stdout, stderr), {out: _OUTPUT, errors: _ERRORS}
    program = subprocess.Popen(
        argv,
        stdin=streams[0],
        stdout=streams[1],
        stderr=streams[2],
        env=environment,
        cwd=folder if os.path.isdir(folder) else "/",
        start_new_session=True,
        preexec_fn=(lambda: fcntl.ioctl(0, termios.TIOCSCTTY, 0)) if window else None,
    )
    for descriptor in set(streams):
        os.close(descriptor)
    return program, input_end, outputs


def _obey(
    received: Iterator[tuple[int, bytes]], frames: _Frames, program: "subprocess.Popen[bytes]", input_end: int
) -> None:
    chunks: queue.SimpleQueue[bytes] = queue.SimpleQueue()
    _in_background(_feed, chunks, frames, input_end)
    with contextlib.suppress(ProcessLookupError):
        for kind, data in received:
            if kind == _INPUT:
                chunks.put(data)
            elif kind == _WINDOW:
                fcntl.ioctl(input_end, termios.TIOCSWINSZ, data)
            elif program.returncode is None:
                os.killpg(program.pid, data[0])
        if program.returncode is None:  # The stand-in was killed.
            os.killpg(program.pid, signal.SIGKILL)


def _feed(chunks: "queue.SimpleQueue[bytes]", frames: _Frames, input_end: int) -> None:
    with contextlib.suppress(OSError):
        while data := chunks.get():
            _write(input_end, data)
            frames.send(_TAKEN)
        if not os.isatty(input_end):
            os.close(input_end)


def main() -> None:
    signal.signal(signal.SIGPIPE, signal.SIG_DFL if sys.argv[1:] else signal.SIG_IGN)
    if not sys.argv[1:]:
        run_on_node()
        os._exit(0)
    if (status := stand_in(*sys.argv[1:])) < 0:
        with contextlib.suppress(OSError):
            signal.signal(-status, signal.SIG_DFL)
        os.kill(os.getpid(), -status)
    os._exit(status)


if __name__ == "__main__":
    main()
