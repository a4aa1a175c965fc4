"""Namespaces and mounts. Python has calls for the first only from 3.12 on, and none for the second."""

import contextlib
import ctypes
import errno
import os
import socket
import subprocess
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from spacenet.emulation.kernel.priority import drop_thread_priority

T = TypeVar("T")

CLONE_NEWNS, CLONE_NEWPID, CLONE_NEWNET, _CLONE_FS = 0x20000, 0x20000000, 0x40000000, 0x200
CLONE_NEWUTS = 0x4000000
_MS_BIND, _MS_REC, _MS_PRIVATE = 0x1000, 0x4000, 0x40000


def _call(name: str, *arguments: object) -> int:
    if (result := int(getattr(ctypes.CDLL(None, use_errno=True), name)(*arguments))) < 0:
        number = ctypes.get_errno()
        raise OSError(number, f"{name}: {os.strerror(number)}")
    return result


def unshare(flags: int) -> None:
    _call("unshare", flags)


def setns(descriptor: int) -> None:
    _call("setns", descriptor, 0)


def bind(source: Path, target: str) -> None:
    _call("mount", os.fsencode(source), os.fsencode(target), None, ctypes.c_ulong(_MS_BIND), None)


def mount_new(kind: str, target: str) -> None:
    _call("mount", kind.encode(), os.fsencode(target), kind.encode(), ctypes.c_ulong(0), None)


@contextlib.contextmanager
def detached(kind: str) -> Iterator[Path]:
    """A new proc or sysfs, which is mounted nowhere. A sysfs shows the calling thread's network namespace."""
    fsopen, fsconfig, fsmount, close_on_exec, create = 430, 431, 432, 1, 6
    with contextlib.ExitStack() as stack:
        stack.callback(os.close, context := _call("syscall", fsopen, kind.encode(), close_on_exec))
        _call("syscall", fsconfig, context, create, None, None, 0)
        stack.callback(os.close, mount := _call("syscall", fsmount, context, close_on_exec, 0))
        yield Path(f"/proc/self/fd/{mount}")


@contextlib.contextmanager
def sysfs_of(network: int) -> Iterator[Path]:
    with contextlib.ExitStack() as stack:
        with in_network(network):
            sysfs = stack.enter_context(detached("sysfs"))
        yield sysfs


def open_namespace(pid: int | str, kind: str) -> int:
    return os.open(f"/proc/{pid}/ns/{kind}", os.O_RDONLY)


def in_thread(work: Callable[[], T]) -> T:
    """Namespaces belong to a thread, so one that is thrown away can enter them and never return."""
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(work).result()


def new_network(set_up: Callable[[], None] = lambda: None) -> int:
    """An empty network namespace, which lives as long as the descriptor. `set_up` is called inside it."""

    def create() -> int:
        unshare(CLONE_NEWNET)
        set_up()
        return open_namespace("thread-self", "net")

    return in_thread(create)


@contextlib.contextmanager
def in_network(descriptor: int) -> Iterator[None]:
    """Sockets, TAP devices and /proc/sys/net files opened in this block belong to that namespace."""
    home = open_namespace("thread-self", "net")
    try:
        setns(descriptor)
        yield
    finally:
        setns(home)
        os.close(home)


class Namespaces(NamedTuple):
    """Descriptors of a node's namespaces."""

    net: int
    mnt: int
    uts: int
    pid: int

    def run(self, work: Callable[[], T]) -> T:
        """Do `work` inside the node, in the caller's working directory. What it starts runs on the node."""

        def enter() -> T:
            drop_thread_priority()
            unshare(_CLONE_FS)
            try:
                directory = os.getcwd()
            except FileNotFoundError:
                directory = "/"
            for descriptor in self:
                setns(descriptor)
            with contextlib.suppress(OSError):
                os.chdir(directory)
            return work()

        return in_thread(enter)


class PidNamespace:
    """A PID namespace that holds every process of a run.

    Its init waits on a pipe from the controller. However the controller ends, SIGKILL included, the pipe
    closes, init exits, and the kernel kills the rest, even programs that daemonised. Network namespaces and
    their devices go with the descriptors that hold them. So nothing is ever killed by name or by number.
    """

    def __init__(self) -> None:
        self._children: list[subprocess.Popen[Any]] = []
        self._process = in_thread(_start_init)
        self.init_pid = self._process.pid
        self.descriptor = open_namespace(self.init_pid, "pid")
        self._mounts = open_namespace(self.init_pid, "mnt")

    def new_node(self, network: int, host_name: str, mount: Callable[[], None]) -> Namespaces:
        """Mounts and a host name to go with a network namespace. `mount` is called inside them."""

        def create() -> Namespaces:
            # The /proc that this thread is about to see has no entry for it.
            own = os.open("/proc/thread-self/ns", os.O_RDONLY)
            try:
                unshare(_CLONE_FS)
                setns(self._mounts)
                setns(network)
                unshare(CLONE_NEWNS | CLONE_NEWUTS)
                socket.sethostname(host_name)
                mount_new("sysfs", "/sys")
                mount()
                mnt, uts = (os.open(kind, os.O_RDONLY, dir_fd=own) for kind in ("mnt", "uts"))
                return Namespaces(network, mnt, uts, self.descriptor)
            finally:
                os.close(own)

        return in_thread(create)

    def adopt(self, child: "subprocess.Popen[Any]") -> "subprocess.Popen[Any]":
        """The namespace cannot end until the controller has reaped the children that it put there."""
        self._children.append(child)
        return child

    def spawn(self, argv: Sequence[str], **options: Any) -> "subprocess.Popen[Any]":
        def start() -> "subprocess.Popen[Any]":
            setns(self.descriptor)
            return self.adopt(subprocess.Popen(argv, **options))

        return in_thread(start)

    def close(self) -> None:
        self._process.kill()
        for child in self._children:
            child.wait()
        # A suspended `spacenet exec` has yet to reap its own child, which is dead all the same.
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._process.communicate(timeout=10)
        os.close(self.descriptor)
        os.close(self._mounts)


def _start_init() -> "subprocess.Popen[bytes]":
    """It mounts the /proc that all nodes then copy, so that their ps and kill agree about process numbers."""
    unshare(CLONE_NEWPID | CLONE_NEWNS)
    _call("mount", None, b"/", None, ctypes.c_ulong(_MS_REC | _MS_PRIVATE), None)
    # bash reaps the orphans that it inherits while it waits.
    script = "mount -n -t proc proc /proc && echo && while read -r _; do :; done"
    init = subprocess.Popen(
        ["bash", "--norc", "-c", script, "spacenet-init"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        start_new_session=True,
        cwd="/",
    )
    assert init.stdout is not None
    if (said := init.stdout.readline()) != b"\n":
        init.communicate()
        raise OSError(
            errno.EPERM, f"the nodes' /proc cannot be mounted: {said.decode(errors='replace').strip()}"
        )
    return init
