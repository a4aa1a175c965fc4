"""Makes and enters namespaces, and mounts file systems.

It calls the C library, because Python has calls for namespaces only from 3.12 on, and none for mounts.
"""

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
from spacenet.emulation.kernel.processes import ChildProcesses, kill_all_that

T = TypeVar("T")

CLONE_NEWNS = 0x20000
CLONE_NEWUTS = 0x4000000
CLONE_NEWPID = 0x20000000
CLONE_NEWNET = 0x40000000
_CLONE_FS = 0x200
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
    """Yield a new proc or sysfs that is mounted nowhere. A sysfs shows the calling thread's network."""
    fsopen, fsconfig, fsmount = 430, 431, 432  # These are the numbers of the system calls.
    close_on_exec = 1
    create = 6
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


def descriptor_file(descriptor: int) -> str:
    """Return the path by which other processes can open what this process holds as `descriptor`."""
    return f"/proc/{os.getpid()}/fd/{descriptor}"


def in_thread(work: Callable[[], T]) -> T:
    """Do `work` in a new thread. Namespaces belong to a thread, so it can enter some and never leave them."""
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(work).result()


def new_network(set_up: Callable[[], None] = lambda: None) -> int:
    """Return the descriptor that keeps a new, empty network namespace alive. `set_up` is called inside it."""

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
    """Holds the descriptors of a node's namespaces."""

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
    their devices go with the descriptors that hold them. So nothing is ever killed by name.
    """

    def __init__(self) -> None:
        self._children = ChildProcesses()
        self._process = in_thread(_start_init)
        self.init_pid = self._process.pid
        self.descriptor = open_namespace(self.init_pid, "pid")
        self._mounts = open_namespace(self.init_pid, "mnt")

    def new_node(self, network: int, host_name: str, mount: Callable[[], None]) -> Namespaces:
        """Make the mount and UTS namespaces that go with a network namespace, and call `mount` in them."""

        def create() -> Namespaces:
            # The nodes' /proc, which this thread is about to see, has no entry for this thread.
            own_namespaces = os.open("/proc/thread-self/ns", os.O_RDONLY)
            try:
                unshare(_CLONE_FS)
                setns(self._mounts)
                setns(network)
                unshare(CLONE_NEWNS | CLONE_NEWUTS)
                socket.sethostname(host_name)
                mount_new("sysfs", "/sys")
                mount()
                mnt, uts = (os.open(kind, os.O_RDONLY, dir_fd=own_namespaces) for kind in ("mnt", "uts"))
                return Namespaces(network, mnt, uts, self.descriptor)
            finally:
                os.close(own_namespaces)

        return in_thread(create)

    def adopt(self, child: "subprocess.Popen[Any]") -> "subprocess.Popen[Any]":
        """Note a child that was started in this namespace, which cannot end until the child is reaped."""
        return self._children.add(child)

    def kill_processes_of(self, node: Namespaces) -> None:
        """Kill the processes of one node, even those that have left their parent to become daemons.

        A process belongs to the node if it has the node's network or the node's host name. One that has
        left both, or has made a PID namespace of its own, lasts until the end of the run.
        """

        def is_in(pid: int, kind: str, descriptor: int) -> bool:
            try:
                return os.path.samestat(os.stat(f"/proc/{pid}/ns/{kind}"), os.fstat(descriptor))
            except OSError:  # The process has ended.
                return False

        kill_all_that(
            lambda pid: (
                is_in(pid, "pid", node.pid) and (is_in(pid, "net", node.net) or is_in(pid, "uts", node.uts))
            )
        )

    def spawn(self, argv: Sequence[str], **options: Any) -> "subprocess.Popen[Any]":
        def start() -> "subprocess.Popen[Any]":
            setns(self.descriptor)
            return self.adopt(subprocess.Popen(argv, **options))

        return in_thread(start)

    def close(self) -> None:
        self._process.kill()
        self._children.wait_for_all()
        # A suspended `spacenet exec` has yet to reap its own child, which is dead all the same.
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._process.communicate(timeout=10)
        os.close(self.descriptor)
        os.close(self._mounts)


def _start_init() -> "subprocess.Popen[bytes]":
    """Start the init of a new PID namespace.

    It mounts the /proc that all nodes then copy, so that their ps and kill agree about process numbers.
    """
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
    if (first_line := init.stdout.readline()) != b"\n":
        init.communicate()
        raise OSError(
            errno.EPERM, f"the nodes' /proc cannot be mounted: {first_line.decode(errors='replace').strip()}"
        )
    return init
