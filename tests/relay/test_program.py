"""The whole relay runs here, over its protocol and without root. Socket pairs stand in for TAP devices."""

import contextlib
import ctypes
import mmap
import os
import random
import signal
import socket
import struct
import subprocess
from pathlib import Path

import pytest

from spacenet.emulation.dataplane.counters import HopCounts
from spacenet.emulation.dataplane.relay import build, protocol
from spacenet.emulation.dataplane.settings import LinkSettings
from spacenet.errors import HostError
from tests.relay.frames import datagram
from tests.relay.test_fuzz import odd_frame


@pytest.fixture(scope="module", params=["io_uring", "plain system calls"])
def program(request, compile_checked):
    sources = list(build.SOURCES.glob("*.c"))
    if request.param == "io_uring":
        return compile_checked(sources)
    return compile_checked([*sources, Path(__file__).with_name("no_io_uring.c")], "-Dsyscall=refused_syscall")


def socket_pair():
    return socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)


class Relay:
    def __init__(self, program, folder, stack):
        self._stack = stack
        self.control, relay_end = map(stack.enter_context, socket_pair())
        table = stack.enter_context((folder / "table").open("w+b"))
        table.truncate(protocol.TABLE_BYTES)
        self.table = memoryview(mmap.mmap(table.fileno(), 4096)).cast("d")
        descriptors = (relay_end.fileno(), table.fileno())
        self.process = subprocess.Popen(
            [program, *map(str, descriptors)],
            pass_fds=descriptors,
            stderr=subprocess.PIPE,
            text=True,
            # The relay leaves its memory to the kernel when it ends. The simulator looks for leaks.
            env={"ASAN_OPTIONS": "detect_leaks=0"},
        )
        stack.enter_context(self.process)
        stack.callback(self.process.kill)
        self.control.send(protocol.settings_message(LinkSettings()))

    def link(self):
        """Make a link with no delay and no limit in rows 1 and 2, and return the nodes' two ends."""
        nodes, devices = zip(socket_pair(), socket_pair(), strict=True)
        for row in (1, 2):
            self.table[row * protocol.ROW + protocol.BUFFER_BYTES] = 1e9
            self.table[row * protocol.ROW + protocol.ADMITS] = protocol.EVERYTHING
        for node, device in zip(nodes, devices, strict=True):
            self._stack.enter_context(node).settimeout(20)
            device.setblocking(False)
        message = protocol.link_message(LinkSettings(), 1, (0, 1), 0)
        socket.send_fds(self.control, [message], [device.fileno() for device in devices])
        for device in devices:
            device.close()
        return nodes

    def counts(self):
        return HopCounts(0, *self.table[protocol.ROW + protocol.BACKLOG_BYTES : 2 * protocol.ROW])

    def end(self):
        self.control.close()
        return self.process.wait(20), self.process.stderr.read()


@pytest.fixture
def relay(program, tmp_path):
    with contextlib.ExitStack() as stack:
        yield Relay(program, tmp_path, stack)


def test_odd_frames_arrive_whole_and_in_order_or_are_counted(relay):
    rng = random.Random(0)
    sender, receiver = relay.link()
    too_short = 0
    for _ in range(100):
        # An empty message would mean that the socket is closed.
        burst = [*filter(None, (odd_frame(rng) for _ in range(rng.randrange(40)))), datagram(0)]
        for frame in burst:
            sender.send(frame)
        whole = [frame for frame in burst if len(frame) >= 24]
        too_short += len(burst) - len(whole)
        assert [receiver.recv(70_000) for _ in whole] == whole
    assert relay.counts().dropped_down == too_short > 0
    assert relay.end() == (0, "")


def has_io_uring():
    """Return whether the kernel and its headers have the io_uring that the relay asks for."""
    io_uring_setup, single_issuer_and_deferred_work = 425, 1 << 12 | 1 << 13
    layout = ctypes.create_string_buffer(struct.pack("8xI", single_issuer_and_deferred_work), 120)
    ring = ctypes.CDLL(None).syscall(io_uring_setup, 1, layout)
    if ring >= 0:
        os.close(ring)
    return ring >= 0 and "DEFER_TASKRUN" in Path("/usr/include/linux/io_uring.h").read_text()


def test_frames_that_are_due_together_go_through_io_uring_where_it_is_allowed(relay, request):
    sender, receiver = relay.link()
    sender.send(datagram(0))
    assert receiver.recv(2000) == datagram(0)
    relay.process.send_signal(signal.SIGSTOP)
    os.waitpid(relay.process.pid, os.WUNTRACED)
    for number in range(20):
        sender.send(datagram(number))
    relay.process.send_signal(signal.SIGCONT)
    assert [receiver.recv(2000) for _ in range(20)] == list(map(datagram, range(20)))
    files = [os.readlink(path) for path in Path(f"/proc/{relay.process.pid}/fd").iterdir()]
    is_allowed = request.node.callspec.params["program"] == "io_uring" and has_io_uring()
    assert ("anon_inode:[io_uring]" in files) == is_allowed


def test_a_link_goes_with_either_device_and_its_rows_serve_again(relay):
    first, second = relay.link()
    first.close()
    assert second.recv(100) == b""
    for _ in range(2):
        first, second = relay.link()
        first.send(datagram(1))
        second.send(datagram(2))
        assert (second.recv(2000), first.recv(2000)) == (datagram(1), datagram(2))
    assert relay.end() == (0, "")


@pytest.mark.parametrize(
    "message", [b"\x09\0\0\0", b"\x03", protocol.change_message(2**31), struct.pack("=IIqII", 4, 0, 1, 5, 0)]
)
def test_a_message_outside_the_protocol_ends_the_relay_with_a_reason(relay, message):
    relay.control.send(message)
    assert relay.end() == (1, "It got a message that does not follow its protocol.\n")


@pytest.fixture
def fresh_build(compile_checked, tmp_path, monkeypatch):
    """Return a function that finds or builds the relay in an empty cache, as a new process would."""
    monkeypatch.setattr(build, "code_cache_folder", lambda: tmp_path)
    monkeypatch.delenv("CC", raising=False)
    return build.relay_program.__wrapped__


def test_the_relay_is_compiled_once_and_again_if_it_is_damaged(fresh_build, tmp_path, monkeypatch):
    program = fresh_build()
    assert list(tmp_path.iterdir()) == [program]
    whole_path = os.environ["PATH"]
    monkeypatch.setenv("PATH", str(tmp_path))
    assert fresh_build() == program
    program.write_bytes(program.read_bytes()[:100])
    with pytest.raises(HostError, match=r"needs a C compiler, once\. .*apt-get install gcc"):
        fresh_build()
    monkeypatch.setenv("PATH", whole_path)
    assert fresh_build().stat().st_size > 100


@pytest.mark.parametrize(
    ("compiler", "cause"), [("false", "false failed"), ("/no/cc", "/no/cc cannot be run")]
)
def test_a_compiler_that_does_not_work_is_named(fresh_build, tmp_path, monkeypatch, compiler, cause):
    monkeypatch.setenv("CC", compiler)
    with pytest.raises(HostError, match=f"{cause}.* Unset CC"):
        fresh_build()
    assert list(tmp_path.iterdir()) == []
